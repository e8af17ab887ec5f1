"""How far a store has got, whether its chunks are sound, and how well it fixes the density."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcavity.diagnostics.findings import Finding
from dcavity.diagnostics.mass import Mass, account
from dcavity.errors import DcavityError
from dcavity.experiment import Experiment
from dcavity.moments import mean_of, merge, moments_of, stderr_of
from dcavity.sample import kind_of, kinds_of
from dcavity.solvers.methods import METHODS
from dcavity.store import create, repair
from dcavity.store.chunks import Chunk, Point, Store
from dcavity.store.damage import Audit, audit, each_chunk, read_done, set_flags
from dcavity.store.failures import Failure, read_failures
from dcavity.store.files import Location, files_at
from dcavity.store.metadata import experiment_of, require_root, trial_findings
from dcavity.store.results import open_results

NO_SAMPLES = np.zeros((1, 1, 3))  # the moments of an empty set of samples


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
    masses: list[tuple[dict[str, Any], Mass]]  # by swept parameters and ε, where they are not 1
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
    moments: dict[Point, dict[str, np.ndarray]] = defaultdict(dict)
    damage, lost = repair.coordinate_faults(files, root), {}
    count = partial(_count, store, with_matrix)
    for chunk, (found, its_counts, its_moments) in each_chunk(count, store.started()):
        set_flags(done, chunk, found.sound)
        counts.update(its_counts)
        for name, part in its_moments.items():
            moments[chunk.point][name] = joined(moments[chunk.point].get(name, NO_SAMPLES), part)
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
    errors = [
        relative_error(moments[point].get("rho", NO_SAMPLES)) for point in np.ndindex(store.sweep)
    ]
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
        masses=list(_masses(experiment, root["attributes"], moments)),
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
) -> tuple[Audit, dict[str, int], dict[str, np.ndarray]]:
    """Read a chunk. Gives its audit, its counts, and the moments of its densities and peaks."""
    found = audit(store, chunk)
    sound = np.flatnonzero(found.sound[: store.samples - store.span(chunk).start])
    if not sound.size:
        return found._replace(rows={}), {}, {}
    rows = {name: found.rows[name][sound] for name in found.rows}
    ours = {name: rows[name] for name in rows if not store.variables[name].is_measured}
    counts: Counter[str] = Counter()
    if chunk.point in with_matrix:
        for name in ours.keys() & {"lowest", "highest", "rightmost"}:
            counts["missing extremes"] += int(np.isnan(ours[name]).sum())
        counts["missing states"] += int(np.isnan(ours.get("energy", 0.0)).sum())
    if "rho" not in ours:
        return found._replace(rows={}), counts, {}
    counts.update(points=ours["converged"].size, converged=int(ours["converged"].sum()))
    if "solved_by" in ours:
        chosen = _by_epsilon(store, ours["solved_by"])[..., 0]
        counts.update({name: int((chosen == k).sum()) for k, name in enumerate(METHODS)})
    averaged = {
        name: _by_epsilon(store, ours[name]) for name in ours.keys() & {"rho", "integrated"}
    }
    if "peak_weight" in ours:
        averaged["peak_weight"] = ours["peak_weight"]
    moments = {name: moments_of(values) for name, values in averaged.items()}
    return found._replace(rows={}), counts, moments


def _masses(
    experiment: Experiment, attributes: dict[str, Any], moments: dict[Point, dict[str, np.ndarray]]
) -> Iterator[tuple[dict[str, Any], Mass]]:
    """The share of the eigenvalues under each mean curve that does not hold nearly all."""
    if experiment.grid is None or experiment.variables["rho"].dims != ("lam",):
        return
    for point, ensemble in experiment.ensemble.points():
        means = {name: mean_of(each) for name, each in moments[point].items()}
        if not means:
            continue
        place = {name: ensemble.parameters()[name] for name in experiment.ensemble.swept}
        for k, epsilon in enumerate(experiment.epsilons):
            mass = account(
                experiment.lam,
                means["rho"][k],
                epsilon,
                peaks=float(means["peak_weight"].sum()) if "peak_weight" in means else None,
                integrated=means["integrated"][k] if "integrated" in means else None,
                attrs=attributes,
                point=place,
                subject="run" if kind_of(experiment, ensemble).has_matrix else "infinite",
            )
            if mass:
                yield place | {"epsilon": epsilon}, mass


def _by_epsilon(store: Store, rows: np.ndarray) -> np.ndarray:
    """Values on the grid along three axes: the samples, ε, and all points of the grid."""
    points = math.prod(rows.shape[-len(store.variables["rho"].dims) :])
    return rows.reshape(len(rows), -1, points)


def joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The moments of two sets of samples together."""
    return other if one is NO_SAMPLES else merge(np.stack([one, other]))


def with_stored(moments: np.ndarray, store: Store, point: Point, flags: np.ndarray) -> np.ndarray:
    """The moments of the density, joined with those of the samples whose flags are set."""
    for number in np.unique(np.flatnonzero(flags) // store.length).tolist():
        chosen = flags[number * store.length :][: store.length]
        rho = read_done(store, "rho", Chunk(point, number), chosen)[np.flatnonzero(chosen)]
        moments = joined(moments, moments_of(_by_epsilon(store, rho)))
    return moments


def relative_error(moments: np.ndarray) -> float:
    """Σ stderr / Σ ρ over λ, at the ε where it is largest. Infinite if that is undefined."""
    error = stderr_of(moments)
    total = np.where(np.isnan(error), 0, mean_of(moments)).sum(-1)
    return float((np.nansum(error, axis=-1) / total).max()) if (total > 0).all() else math.inf


def samples_for(target: float, error: float, samples: int) -> int | None:
    """How many samples in all bring the error to the target, as it falls like 1/√samples."""
    return math.ceil(samples * (error / target) ** 2) if error < math.inf else None
