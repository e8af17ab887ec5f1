"""From a seed to the arrays of one sample.

Each kind of sample is a subclass of `SampleKind`. `Experiment.kind_at` picks the kind at a point
of the sweep, and the functions here put a question to the kinds of a whole experiment.
"""

import math
from collections import defaultdict
from typing import Any

from dcavity.diagnostics.findings import Finding
from dcavity.ensembles import Custom, Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.measure import Measurements
from dcavity.experiment.streams import draw, fingerprint
from dcavity.sample.kind import SampleKind
from dcavity.sample.matrix import TRIALS, Matrix
from dcavity.sample.plane import Plane
from dcavity.sample.population import Population
from dcavity.solvers.request import Arrays, Cost

__all__ = ["SampleKind", "draw", "fingerprint"]

SAME_PEAK = 1e-9  # positions that differ by less, relative to their size, differ by rounding
KINDS: dict[str, type[SampleKind]] = {kind.name: kind for kind in (Matrix, Plane, Population)}
# The kinds of doubt that are found from a store's data each time, and not read from a record.
SHOWN_DOUBTS = frozenset(doubt for kind in KINDS.values() for doubt in kind.shown_doubts)


def kind_of(experiment: Experiment, ensemble: Ensemble) -> SampleKind:
    """The samples at one point of the sweep."""
    return KINDS[experiment.kind_at(getattr(ensemble, "n", None))](experiment, ensemble)


def kinds_of(experiment: Experiment) -> list[type[SampleKind]]:
    """Each kind of sample that an experiment has."""
    return [kind for name, kind in KINDS.items() if name in experiment.kinds]


def points_by_kind(experiment: Experiment) -> dict[type[SampleKind], list[SampleKind]]:
    """The samples at each point of the sweep, grouped by their kind."""
    points = defaultdict(list)
    for _, ensemble in experiment.ensemble.points():
        samples = kind_of(experiment, ensemble)
        points[type(samples)].append(samples)
    return points


def solve_sample(experiment: Experiment, ensemble: Ensemble, index: int, **options: Any) -> Arrays:
    """Everything that the store keeps of one sample. See `SampleKind.solve`."""
    return kind_of(experiment, ensemble).solve(index, **options)


def sample_cost(experiment: Experiment, ensemble: Ensemble) -> Cost:
    """The modelled time and memory of one sample."""
    return kind_of(experiment, ensemble).cost()


def find_peaks(experiment: Experiment) -> list[float]:
    """The positions of the Dirac peaks over the whole sweep. They depend on the seed alone."""
    points = [point for group in points_by_kind(experiment).values() for point in group]
    positions: list[float] = []
    for position in sorted(each for point in points for each in point.peak_positions()):
        if not (positions and math.isclose(position, positions[-1], rel_tol=SAME_PEAK)):
            positions.append(position)
    return positions


def check_experiment(experiment: Experiment) -> list[Finding]:
    """The doubts that trial samples raise about an experiment."""
    groups = points_by_kind(experiment)
    return [doubt for kind, points in groups.items() for doubt in kind.doubts_before(points)]


def quicker_method_hint(experiment: Experiment) -> str:
    """A sentence that names a much quicker method, or nothing if there is none."""
    hints = (kind.quicker_method(points) for kind, points in points_by_kind(experiment).items())
    return " ".join(filter(None, hints))


def trial_measurements(experiment: Experiment) -> Measurements:
    """Learn what the user's function returns, from a sample of the smallest matrices."""
    if not experiment.measure:
        return Measurements()
    experiment.resolve_measure()
    points = [point for group in points_by_kind(experiment).values() for point in group]
    matrices = [point for point in points if point.has_matrix]
    smallest = min(matrices, key=lambda point: point.ensemble.footprint())
    errors = []
    for index in range(TRIALS):
        try:
            returned = smallest.measure(index)
        except (Exception, SystemExit) as error:
            errors.append(error)
        else:
            return Measurements.of(returned)[0]
    raise InputError(
        f"measure = {experiment.measure!r} cannot be tried: each of the first {TRIALS} samples "
        f"fails, the first with {type(errors[0]).__name__}: {errors[0]}"
    ) from errors[0]


def warm_up(experiment: Experiment) -> None:
    """Do now what only the first sample would: import the user's functions, compile kernels."""
    if experiment.measure:
        experiment.resolve_measure()
    for points in points_by_kind(experiment).values():
        for point in points:
            if isinstance(point.ensemble, Custom):
                point.ensemble.resolve()
        points[-1].warm_up()
