"""Which samples older stores hold, and how much work they spare a run."""

import logging
from collections.abc import Sequence

import numpy as np

from dcavity.experiment import Experiment
from dcavity.runner.overlap import Source, overlap
from dcavity.runner.plan import SweepPoint, changed_matrix
from dcavity.runner.reuse import remainder
from dcavity.sample import sample_cost
from dcavity.store.audit import each_chunk, set_flags, survey
from dcavity.store.chunks import Point, Store
from dcavity.store.files import Files
from dcavity.store.metadata import experiment_of, require_root, versions_in

logger = logging.getLogger("dcavity")

_COPYING = 0.01  # of a solve: to draw a matrix, check it and copy its results


class Stock:
    """The older stores of a run. They are only read, and workers check again what they take."""

    def __init__(
        self, experiment: Experiment, sweep: dict[Point, SweepPoint], names: list[str]
    ) -> None:
        self._experiment, self._sweep, self._names = experiment, sweep, names
        self._done: dict[Source, np.ndarray] = {}
        self._efforts: dict[tuple[Point, tuple[Source, ...]], float] = {}
        self.writers: dict[str, list[dict[str, str]]] = {}  # library versions, by store

    @property
    def sources(self) -> list[Source]:
        """Those with the same grid come first: they have the bits of a fresh run."""
        return sorted(self._done, key=lambda source: not source.has_same_grid)

    def add(self, files: Files, *, thorough: bool) -> None:
        """Take stock of a store. Unless `thorough`, its damage is left for the workers to find."""
        root, name = require_root(files), files.location
        store = Store(files, root)
        source = overlap(self._experiment, self._names, experiment_of(root), store)
        if not source.is_useful:
            logger.warning("Nothing is reused from %s: %s.", name, source.obstacle)
            return
        if source.obstacle:
            logger.warning("No densities are reused from %s: %s.", name, source.obstacle)
        done = np.zeros((*store.sweep, store.samples), bool)
        points, samples = set(source.points.values()), self._experiment.samples
        chunks = [c for c in store.started() if c.point in points and store.span(c).start < samples]
        if not thorough:
            for chunk, flags in each_chunk(store.flags, chunks):
                set_flags(done, chunk, flags)
        elif damage := survey(store, chunks, done):
            _, faults = next(iter(damage.values()))
            logger.warning("%s is damaged: %s. What it lost is not reused.", name, faults[0])
        for point, theirs in source.points.items():
            here = self._sweep[point]
            if evidence := changed_matrix(self._experiment, here, store, theirs, done[theirs]):
                logger.warning("%s holds other matrices%s: %s.", name, here.where, evidence)
                done[theirs] = False
        self._done[source], self.writers[name] = done, versions_in(root)

    def holders(self, point: Point, index: int) -> tuple[Source, ...]:
        return tuple(
            source
            for source, done in self._done.items()
            if point in source.points
            and index < done.shape[-1]
            and done[source.points[point]][index]
        )

    def effort(self, point: Point, indices: Sequence[int]) -> float:
        """The work that these samples still need, in fresh samples."""
        if not self._done:
            return len(indices)
        return sum(self._effort(point, self.holders(point, index)) for index in indices)

    def _effort(self, point: Point, holders: tuple[Source, ...]) -> float:
        if not holders:
            return 1.0
        if (point, holders) not in self._efforts:
            here, parts = self._sweep[point], remainder(self._experiment, holders)
            seconds = sum(sample_cost(part.experiment, here.ensemble).seconds for part in parts)
            self._efforts[point, holders] = _COPYING + (1 - _COPYING) * min(
                seconds / here.seconds, 1
            )
        return self._efforts[point, holders]
