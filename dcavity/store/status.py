"""How far a store has got, whether its chunks are sound, and how well it fixes the density."""

import json
import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcavity.diagnostics.findings import Finding
from dcavity.errors import DcavityError
from dcavity.experiment import Experiment
from dcavity.sample import kind_of, kinds_of
from dcavity.solvers.methods import METHODS
from dcavity.store import create, repair
from dcavity.store.chunks import Chunk, Point, Store
from dcavity.store.damage import Audit, audit, each_chunk, read_done, set_flags
from dcavity.store.failures import Failure, read_failures
from dcavity.store.files import Location, files_at
from dcavity.store.metadata import experiment_of, require_root, trial_findings
from dcavity.store.results import open_results


class Target(NamedTuple):
    """What a run with ``until_error`` aims at."""

    error: float
    samples: int  # the most at any point


@dataclass(frozen=True)
class Status:
    """A store at one moment. Samples are counted over every point of the sweep."""

    store: str
    experiment: Experiment
    done_by_point: np.ndarray
    samples: int
    grid_points: int  # values of rho in the samples that are done
    unconverged: int
    missing_extremes: int  # extreme eigenvalues that are NaN
    missing_states: int  # values of `energy` that are NaN
    solved_by: dict[str, int]  # what auto chose, once for each sample and ε
    findings: list[Finding]
    target: Target | None
    errors: np.ndarray  # Σ stderr / Σ ρ at each point of the sweep
    failures: list[Failure]
    damage: list[str]
    verified: bool

    @property
    def done(self) -> int:
        return int(self.done_by_point.sum())

    @property
    def is_complete(self) -> bool:
        if self.target is None:
            return self.done == self.samples
        is_met = self.errors <= self.target.error
        return bool((is_met | (self.done_by_point >= self.target.samples)).all())


def read_status(location: Location, *, verify: bool = False) -> Status:
    """Read and check every chunk, and count what is done, converged and failed.

    With ``verify``, also mark the samples whose data is lost as not done, and rewrite damaged
    coordinates and copies of metadata.
    """
    files = files_at(location)
    root = require_root(files)
    store, experiment = Store(files, root), experiment_of(root)
    points = experiment.ensemble.points()
    with_matrix = {point for point, each in points if kind_of(experiment, each).has_matrix}
    done = np.zeros((*store.sweep, store.samples), dtype=bool)
    counts: Counter[str] = Counter()
    sums: dict[Point, Any] = defaultdict(lambda: np.zeros((3, 1, 1)))
    damage, lost = repair.coordinate_faults(files, root), {}
    count = partial(_count, store, with_matrix)
    for chunk, (found, some, more) in each_chunk(count, store.started()):
        set_flags(done, chunk, found.sound)
        counts.update(some)
        sums[chunk.point] = sums[chunk.point] + more
        damage += found.faults
        if found.faults:
            lost[chunk] = found.lost
    if verify:
        damage += [f"{key} is missing or not current" for key in create.lagging_copies(files, root)]
        try:
            for chunk, rows in lost.items():
                store.forget(chunk, rows)
            repair.restore_coordinates(files, root)
            create.copy_metadata(files, root)
        except OSError as error:
            raise DcavityError(f"{damage[0]}, and cannot be marked for repair: {error}") from None
    findings = trial_findings(root)
    if not damage:
        findings += shown_findings(location, experiment)
    target = root["attributes"].get("until_error")
    errors = [relative_error(sums[point]) for point in np.ndindex(store.sweep)]
    return Status(
        store=files.location,
        experiment=experiment,
        done_by_point=done.sum(axis=-1),
        samples=done.size,
        grid_points=counts["points"],
        unconverged=counts["points"] - counts["converged"],
        missing_extremes=counts["missing extremes"],
        missing_states=counts["missing states"],
        solved_by={name: counts[name] for name in METHODS if counts[name]},
        findings=findings,
        target=Target(**json.loads(target)) if target else None,
        errors=np.reshape(errors, store.sweep),
        failures=read_failures(files, done),
        damage=damage,
        verified=verify,
    )


def shown_findings(location: Location, experiment: Experiment) -> list[Finding]:
    """The doubts that follow from a store's data."""
    kinds = [kind for kind in kinds_of(experiment) if kind.shown_doubts]
    return [doubt for kind in kinds for doubt in kind.doubts_after(open_results(location))]


def _count(
    store: Store, with_matrix: set[Point], chunk: Chunk
) -> tuple[Audit, dict[str, int], Any]:
    """A chunk's audit without its data, its counts, and its sums of the density."""
    found = audit(store, chunk)
    sound = np.flatnonzero(found.sound[: store.samples - store.span(chunk).start])
    if not sound.size:
        return found._replace(rows={}), {}, 0
    rows = {name: found.rows[name][sound] for name in found.rows}
    ours = {name: rows[name] for name in rows if not store.variables[name].is_measured}
    counts: Counter[str] = Counter()
    if chunk.point in with_matrix:
        for name in ours.keys() & {"lowest", "highest", "rightmost"}:
            counts["missing extremes"] += int(np.isnan(ours[name]).sum())
        counts["missing states"] += int(np.isnan(ours.get("energy", 0.0)).sum())
    if "rho" not in ours:
        return found._replace(rows={}), counts, 0
    counts.update(points=ours["converged"].size, converged=int(ours["converged"].sum()))
    if "solved_by" in ours:
        chosen = _by_epsilon(store, ours["solved_by"])[..., 0]
        counts.update({name: int((chosen == k).sum()) for k, name in enumerate(METHODS)})
    return found._replace(rows={}), counts, power_sums(_by_epsilon(store, ours["rho"]))


def _by_epsilon(store: Store, rows: np.ndarray) -> np.ndarray:
    """Values on the grid along three axes: the samples, ε, and all points of the grid."""
    points = math.prod(rows.shape[-len(store.variables["rho"].dims) :])
    return rows.reshape(len(rows), -1, points)


def power_sums(rho: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares over the first axis, leaving out NaN."""
    values = np.nan_to_num(rho)
    return np.stack([(~np.isnan(rho)).sum(0), values.sum(0), (values**2).sum(0)])


def stored_sums(store: Store, point: Point, flags: np.ndarray) -> np.ndarray:
    """The `power_sums` of the density over the samples whose flags are set."""
    sums = np.zeros((3, 1, 1))
    for number in np.unique(np.flatnonzero(flags) // store.length).tolist():
        chosen = flags[number * store.length :][: store.length]
        rho = read_done(store, "rho", Chunk(point, number), chosen)[np.flatnonzero(chosen)]
        sums = sums + power_sums(_by_epsilon(store, rho))
    return sums


def relative_error(sums: np.ndarray) -> float:
    """Σ stderr / Σ ρ over λ, at the ε where it is largest. Infinite if that is undefined."""
    count, total, squares = sums
    known = count > 1
    count = np.where(known, count, 2)
    mean = np.where(known, total / count, 0)
    variance = np.where(known, squares - count * mean**2, 0).clip(0) / (count * (count - 1))
    if not (mean.sum(-1) > 0).all():
        return math.inf
    return float((np.sqrt(variance).sum(-1) / mean.sum(-1)).max())


def samples_for(target: float, error: float, samples: int) -> int | None:
    """How many samples in all bring the error to the target, as it falls like 1/√samples."""
    return math.ceil(samples * (error / target) ** 2) if error < math.inf else None
