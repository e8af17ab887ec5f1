"""Reuse older stores: find what they hold of an experiment, copy it, and solve only the rest."""

import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from dcavity.console import counted
from dcavity.ensembles import Custom, Ensemble
from dcavity.experiment import Experiment
from dcavity.experiment.grid import positions_on
from dcavity.experiment.measure import Measurements
from dcavity.experiment.model import OF_THE_MATRIX
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.spot_checks import OTHER_FORM, spot_check
from dcavity.sample import kind_of, kinds_of, sample_cost
from dcavity.store.chunks import Chunk, Point, Sample, Store
from dcavity.store.damage import Audit, audit, each_chunk, find_damage, set_flags
from dcavity.store.files import Files, Location, files_at
from dcavity.store.metadata import (
    Document,
    digests_in,
    experiment_of,
    has_earlier_auto,
    other_spelling,
    require_root,
    versions_in,
)
from dcavity.variables import Option, Variable

logger = logging.getLogger("dcavity")

_COPYING = 0.01  # of a solve: to draw a matrix, check it and copy its results
# These methods solve each λ alone. What auto and Lanczos give depends on the whole grid.
_POINTWISE = ("cavity", "elimination", "exact")
_SOLVER_SETTINGS = ("method", "engine", "tol", "resolvent", "localization")


@dataclass(frozen=True, eq=False)
class Source:
    """An older store, and where the new experiment's values lie in it."""

    store: Store
    points: dict[Point, Point]  # for each shared point of the new sweep, the old one
    epsilons: dict[int, int]  # for each shared ε, its old position by its new one
    lam: np.ndarray  # for each new λ its old position, or −1
    has_same_grid: bool
    settings: frozenset[str]  # the keys of `OF_THE_MATRIX` whose variables it gives
    peaks: list[int]  # the old position of every new peak, if it gives them
    obstacle: str  # why its matrices, or its densities, are of no use; or empty

    @property
    def is_useful(self) -> bool:
        return bool(self.points and (self.epsilons or self.settings))


class Part(NamedTuple):
    """Something still to solve: a smaller experiment, and its places in the whole one."""

    experiment: Experiment
    epsilons: list[int]
    lam: np.ndarray


Found = list[tuple[Source, Sample]]


class OlderStores:
    """The stores that a run reuses. They are only read, and workers check again what they take."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._experiment, self._sweep, self._digests = plan.experiment, plan.sweep, plan.digests
        self._ledger = ledger
        self._done: dict[Source, np.ndarray] = {}
        self._efforts: dict[tuple[Point, tuple[Source, ...]], float] = {}
        self.writers: dict[str, list[dict[str, str]]] = {}  # library versions, by store

    @classmethod
    def survey(cls, plan: Plan, ledger: Ledger, locations: Iterable[Location]) -> Self:
        """Find what the stores at these locations hold of the samples that the ledger lacks."""
        older = cls(plan, ledger)
        for files in {each.location: each for each in map(files_at, locations)}.values():
            if files.location != plan.files.location and ledger.missing():
                older.add(files, thorough=plan.share.parts == 1)
        return older

    @property
    def sources(self) -> list[Source]:
        """The useful stores. First come those with the same grid, which equal a fresh run."""
        return sorted(self._done, key=lambda source: not source.has_same_grid)

    def add(self, files: Files, *, thorough: bool) -> None:
        """Find what a store holds. Unless `thorough`, its damage is left for the workers."""
        root, name, experiment = require_root(files), files.location, self._experiment
        store = Store(files, root)
        new = self._ledger.store or self._ledger.schema
        source = _overlap(experiment, new.variables, root, store)
        if spelling := other_spelling(experiment_of(root), experiment):
            logger.warning("Not all of %s can be reused: %s.", name, spelling)
        if not source.is_useful:
            cause = source.obstacle or "it holds nothing that this experiment asks for"
            logger.warning("Nothing is reused from %s: %s.", name, cause)
            return
        if source.obstacle:
            logger.warning("No densities are reused from %s: %s.", name, source.obstacle)
        done = np.zeros((*store.sweep, store.samples), bool)
        points, samples = set(source.points.values()), experiment.samples
        chunks = [c for c in store.started() if c.point in points and store.span(c).start < samples]
        if not thorough:
            for chunk, flags in each_chunk(store.flags, chunks):
                set_flags(done, chunk, flags)
        elif damage := find_damage(store, chunks, done):
            _, faults = next(iter(damage.values()))
            logger.warning("%s is damaged: %s. What it lost is not reused.", name, faults[0])
        is_same_code = self._digests.get("measure") in digests_in(root).get("measure", ())
        if new.measurements != store.measurements:
            source = _without_measurements(source, OTHER_FORM)
        elif not is_same_code:
            source = _without_measurements(source, "the code of measure may have changed since")
        for point in source.points.keys() & self._ledger.missing():
            here, theirs = self._sweep[point], source.points[point]
            form = store.measurements if "measure" in source.settings else Measurements()
            found = spot_check(here, store, theirs, done[theirs], form)
            if found and found.is_measured:
                source = _without_measurements(source, str(found))
            elif found:
                logger.warning("%s holds other matrices%s: %s.", name, here.where, found)
                done[theirs] = False
        if source.is_useful:
            self._done[source], self.writers[name] = done, versions_in(root)
        if thorough:
            _mention_what_is_left(source, set(store.started()) - set(chunks), done, samples)

    def holders(self, point: Point, index: int) -> tuple[Source, ...]:
        """The stores that have this sample."""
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
            here = self._sweep[point]
            parts = remainder(self._experiment, here.ensemble, holders)
            seconds = sum(sample_cost(part.experiment, here.ensemble).seconds for part in parts)
            fraction = min(seconds / here.seconds, 1)
            self._efforts[point, holders] = _COPYING + (1 - _COPYING) * fraction
        return self._efforts[point, holders]


def _without_measurements(source: Source, cause: str) -> Source:
    """The same source, from which no measurements are copied. The user is told why."""
    if "measure" in source.settings:
        logger.warning(
            "No measurements are reused from %s: %s.", source.store.files.location, cause
        )
    return replace(source, settings=source.settings - {"measure"})


def _mention_what_is_left(source: Source, others: set[Chunk], done: np.ndarray, taken: int) -> None:
    """Warn of an older store's samples beyond the first `taken`, or in the `others` chunks."""
    left = int(done[..., taken:].sum())
    left += sum(int(flags.sum()) for _, flags in each_chunk(source.store.flags, others))
    if left:
        logger.warning(
            "This run leaves %s of %s behind, since it does not ask for them. Keep that store if "
            "you need them.",
            counted(left, "sample"),
            source.store.files.location,
        )


def _overlap(
    new: Experiment, variables: dict[str, Variable], root: Document, store: Store
) -> Source:
    """What the older `store` can give of the `variables` of `new`."""
    old = experiment_of(root)
    theirs = {_identity(old, ensemble): point for point, ensemble in old.ensemble.points()}
    points = {
        point: theirs[identity]
        for point, ensemble in new.ensemble.points()
        if new.seed == old.seed and (identity := _identity(new, ensemble)) in theirs
    }
    lam = positions_on(old.lam, new.lam) if old.grid and new.grid else np.full(new.lam.size, -1)
    has_same_grid = np.array_equal(lam, np.arange(old.lam.size))
    is_pointwise = new.method in _POINTWISE and all(kind.is_pointwise for kind in kinds_of(new))
    is_unverified = has_earlier_auto(root)
    if new.seed != old.seed:
        obstacle = "its seed differs"
    elif not points:
        obstacle = "it has no ensemble with the same parameters"
        if not new.kinds & old.kinds:
            obstacle = "its samples are of another kind"
        elif "limit" in new.settings() and "limit" in old.settings():
            obstacle += " and the same [limit]"
    elif new.grid is None:
        obstacle = ""
    elif old.grid is None:
        obstacle = "it has no grid"
    elif not set(new.epsilons) & set(old.epsilons):
        obstacle = "it has none of these epsilon"
    elif (lam < 0).all() or not (has_same_grid or is_pointwise):
        obstacle = "its grid differs"
    elif not np.array_equal(new.lam_imag, old.lam_imag):
        obstacle = "its grid_imag differs"
    else:
        obstacle = _other_solve(new, variables, old, store)
        if is_unverified and not obstacle:
            obstacle = "it was begun when method = 'auto' still took the cavity method on trust"
    epsilons = [] if obstacle else [each for each in new.epsilons if each in old.epsilons]

    settings = {name for name in OF_THE_MATRIX if getattr(new, name) == getattr(old, name)}
    settings = {name for name in settings - {"peaks"} if getattr(new, name)}
    if new.eigenstates != old.eigenstates:  # these are the defaults of `sample.eigenstates()`
        settings.discard("measure")
    # Peaks are solved together, so their last digits depend on one another.
    has_peaks = new.method == old.method and set(new.peaks) == set(old.peaks) and not is_unverified
    # The first release let one huge entry, as a user's function may draw, spoil a peak's weight.
    if store.is_first_release and isinstance(old.ensemble, Custom):
        has_peaks = False
    peaks = [old.peak_positions.index(each) for each in new.peak_positions] if has_peaks else []
    return Source(
        store,
        points,
        {new.epsilons.index(each): old.epsilons.index(each) for each in epsilons},
        lam,
        has_same_grid,
        frozenset(settings | {"peaks"} if peaks else settings),
        peaks,
        obstacle,
    )


def _other_solve(
    new: Experiment, variables: dict[str, Variable], old: Experiment, store: Store
) -> str:
    """Why the older store's densities are not those of `new`, or nothing if they are."""
    names = (*_SOLVER_SETTINGS, "max_degree") if new.localization else _SOLVER_SETTINGS
    for name in names:
        if getattr(new, name) != getattr(old, name):
            return f"it has {name} = {json.dumps(getattr(old, name))}"
    for name, variable in variables.items():
        is_needed = variable.follows_epsilon and old.kinds.intersection(variable.kinds)
        if is_needed and store.variables.get(name) != variable:
            return f"it has no {name}"
    return ""


def _identity(experiment: Experiment, ensemble: Ensemble) -> str:
    """A text that is equal for two points of a sweep if they have the same samples."""
    # A function may have been renamed. The fingerprints tell whether it draws the same.
    settings = {name: value for name, value in ensemble.settings().items() if name != "function"}
    return json.dumps([settings, kind_of(experiment, ensemble).identity()], sort_keys=True)


def look_up(
    sources: Sequence[Source], point: Point, index: int, fingerprint: Callable[[], int]
) -> Found:
    """The sound copies of a sample, if they are of the matrix that is drawn for it now."""
    found: Found = []
    for source in sources:
        if point in source.points and index < source.store.samples:
            number, row = divmod(index, source.store.length)
            chunk = _audited(source, Chunk(source.points[point], number))
            if chunk.sound[row]:
                found.append((source, {name: rows[row] for name, rows in chunk.rows.items()}))
    drawn = fingerprint() if found else None
    return [(source, sample) for source, sample in found if sample["fingerprint"] == drawn]


@lru_cache(maxsize=4)
def _audited(source: Source, chunk: Chunk) -> Audit:
    return audit(source.store, chunk)


def remainder(experiment: Experiment, ensemble: Ensemble, sources: Sequence[Source]) -> list[Part]:
    """What is left to solve of a sample that these sources hold."""
    lam = experiment.lam
    lacking = np.ones((len(experiment.epsilons), lam.size), bool)
    for source in sources:
        lacking[list(source.epsilons)] &= source.lam < 0
    alike: dict[bytes, list[int]] = defaultdict(list)
    for k in np.flatnonzero(lacking.any(axis=1)).tolist():
        alike[lacking[k].tobytes()].append(k)
    given = {name for source in sources for name in source.settings}
    rest = dict(OF_THE_MATRIX)
    if kind_of(experiment, ensemble).has_matrix:
        rest |= {name: getattr(experiment, name) for name in OF_THE_MATRIX.keys() - given}
    if rest["measure"]:
        rest["eigenstates"] = experiment.eigenstates  # the defaults of `sample.eigenstates()`
    groups = list(alike.values())  # of the ε that lack the same λ
    if not groups and any(rest.values()):
        groups = [[]]  # every density is there, but something that needs no ε is not
    parts = []
    for places in groups:
        wanted = np.flatnonzero(lacking[places[:1]])
        smaller = experiment.replace(grid=lam[wanted]) if 0 < wanted.size < lam.size else experiment
        epsilon = tuple(experiment.epsilons[k] for k in places)
        # `model_copy` skips the validation, which would refuse an empty list of ε.
        parts.append(Part(smaller.model_copy(update={"epsilon": epsilon, **rest}), places, wanted))
        rest = OF_THE_MATRIX  # what needs no ε is solved in the first part only
    return parts


def assemble(
    experiment: Experiment, store: Store, found: Found, solved: list[tuple[Part, Sample]]
) -> Sample:
    """One sample for `store`, from its copies and its solved parts. Earlier copies come first."""
    whole: dict[str, np.ndarray] = {}
    curves = {name: each for name, each in store.variables.items() if each.follows_epsilon}

    def place(sample: Sample, epsilons: dict[int, int], lam: np.ndarray, own: np.ndarray) -> None:
        """Copy a sample's curves from its positions `own` to the positions `lam` of the whole."""
        if not epsilons:
            return
        for name in curves.keys() & sample.keys():
            # A store has no axis for a single ε.
            values = sample[name].reshape(-1, *sample[name].shape[-len(curves[name].dims) :])
            if name not in whole:
                shape = len(experiment.epsilons), *values.shape[1:-1], experiment.lam.size
                whole[name] = np.full(shape, curves[name].fill, values.dtype)
            for new, old in epsilons.items():
                whole[name][new][..., lam] = values[old][..., own]

    for source, sample in reversed(found):
        # A user's function may have taken, in one store, a name that is ours in the other.
        theirs = source.store.variables
        sample = {k: v for k, v in sample.items() if theirs[k] == store.variables.get(k)}
        lam = np.flatnonzero(source.lam >= 0)
        place(sample, source.epsilons, lam, source.lam[lam])
        for name in sample.keys() - curves.keys():
            variable, values = theirs[name], sample[name]
            if variable.source and variable.source not in source.settings:
                continue
            if variable.is_padded:  # to the largest matrix of the older store
                values = values[~np.isnan(values)]
            whole[name] = values[source.peaks] if variable.source is Option.PEAKS else values
    for (_, epsilons, lam), sample in solved:
        place(sample, {new: k for k, new in enumerate(epsilons)}, lam, np.arange(lam.size))
        whole |= {name: values for name, values in sample.items() if name not in curves}
    return whole
