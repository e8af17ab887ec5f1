"""What a run is asked to do: the points of its sweep, their cost, and its part of the work."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

from dcavity.ensembles import Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.measure import Measurements
from dcavity.resources import require_memory
from dcavity.sample import SampleKind, find_peaks, kind_of, sample_cost, trial_measurements
from dcavity.solvers.request import Cost, is_real
from dcavity.store import metadata
from dcavity.store.chunks import Point
from dcavity.store.failures import at
from dcavity.store.files import Files, Location, files_at
from dcavity.store.repair import on_stored_grid
from dcavity.store.schema import Schema
from dcavity.store.status import Target

_MOST_SAMPLES = 10**10  # over a whole sweep: a run keeps a byte for each
_GRID_BYTES = 250  # for each value of a sample's density, to lay out a store and to summarise it


class Share(NamedTuple):
    """Part ``number`` of ``parts``, counted from 1, as given by ``--share``."""

    number: int = 1
    parts: int = 1


@dataclass(frozen=True)
class SweepPoint:
    """One combination of the swept parameters.

    Its cost is found when it is first needed, since that may take a draw of the user's function.
    """

    samples: SampleKind
    parameters: dict[str, object]  # only those that are swept

    @property
    def ensemble(self) -> Ensemble:
        return self.samples.ensemble

    @property
    def where(self) -> str:
        return at(self.parameters)

    @cached_property
    def cost(self) -> Cost:
        """The modelled time and memory of one sample."""
        return sample_cost(self.samples.experiment, self.ensemble)

    @property
    def seconds(self) -> float:
        return self.cost.seconds

    @property
    def memory(self) -> int:
        return self.cost.memory

    @cached_property
    def memory_advice(self) -> str:
        return self.samples.memory_advice(self.memory)


@dataclass(frozen=True)
class Plan:
    """All that is settled before the store is read. What changes later is in the `Ledger`."""

    experiment: Experiment
    files: Files
    share: Share
    target: Target | None
    sweep: Mapping[Point, SweepPoint]
    digests: Mapping[str, str]  # of the user's functions, before this run has called them
    notes: Mapping[str, str] = field(default_factory=dict)  # further attributes for a new store

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        store: Location,
        share: tuple[int, int] | None = None,
        until_error: float | None = None,
    ) -> Self:
        """The plan for a run. An existing store decides the rounding of λ and "auto" peaks."""
        share = Share(*share) if share else Share()
        target = None if until_error is None else _target(experiment, share, until_error)
        _require_modest_counts(experiment, target)
        files, swept = files_at(store), experiment.ensemble.swept
        digests, notes = experiment.digests(), {}
        if digests:
            notes[metadata.CODE] = json.dumps({role: [each] for role, each in digests.items()})
        experiment = on_stored_grid(files, experiment.without_trials())
        if experiment.peaks == "auto":
            notes[metadata.PEAKS] = "auto"
            stored = _stored_peaks(files)
            peaks = find_peaks(experiment) if stored is None else stored
            experiment = experiment.replace(peaks=peaks)
        sweep = {
            point: SweepPoint(
                kind_of(experiment, ensemble),
                {name: swept[name][i] for name, i in zip(swept, point, strict=True)},
            )
            for point, ensemble in experiment.ensemble.points()
        }
        return cls(experiment, files, share, target, sweep, digests, notes)

    @cached_property
    def measurements(self) -> Measurements:
        """The form of what the user's `measure` returns for a trial sample."""
        return trial_measurements(self.experiment)

    @cached_property
    def schema(self) -> Schema:
        """The layout of a new store. This draws a sample at every point of a custom ensemble."""
        seconds = tuple(here.seconds for here in self.sweep.values())
        for here in self.sweep.values():
            here.samples.require_solvable()
        rows = max(here.samples.rows() for here in self.sweep.values())
        schema = Schema(self.experiment, rows, seconds, self.measurements, self.notes)
        schema.require_free_names()
        return schema


def _stored_peaks(files: Files) -> tuple[float, ...] | None:
    """The positions that "auto" found for a store, if any. They stay as the store grows."""
    with suppress(metadata.LostRootError):
        if (root := metadata.read_root(files)) and metadata.PEAKS in root["attributes"]:
            return metadata.experiment_of(root).peak_positions
    return None


def _target(experiment: Experiment, share: Share, until_error: float) -> Target:
    if not (is_real(until_error) and 0 < until_error < 1):
        raise InputError(
            f"until_error is a relative error between 0 and 1, such as 0.005, not {until_error!r}."
        )
    if share.parts > 1:
        raise InputError(
            "--until-error needs one run that sees every sample, which a share does not. "
            "Use --cluster or --scheduler."
        )
    if experiment.grid is None:
        raise InputError("until_error is an error of the density, so it needs a grid.")
    return Target(float(until_error), experiment.samples)


def _require_modest_counts(experiment: Experiment, target: Target | None) -> None:
    """Refuse from the counts alone what would take minutes or gigabytes to refuse later."""
    values = experiment.grid_values
    require_memory(_GRID_BYTES * values, f"a density of {values:,} values", "Lower grid.points.")
    total = experiment.samples * math.prod(map(len, experiment.ensemble.swept.values()))
    if total > _MOST_SAMPLES and not target:
        raise InputError(
            f"the experiment has {total:,} samples in all, and a store takes at most "
            f"{_MOST_SAMPLES:,}. Lower samples, or sweep fewer values."
        )
