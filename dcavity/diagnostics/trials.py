"""Look at trial samples before a run, for what would make its mean wrong in silence."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import TypeVar

import numpy as np

from dcavity.diagnostics import levels, limits, loops, mass, real_axis
from dcavity.diagnostics.findings import Finding, place_in_words
from dcavity.diagnostics.screen import Looks, screen
from dcavity.ensembles import Custom, Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.streams import trial_operators
from dcavity.operators import Operator
from dcavity.resources import available_memory
from dcavity.solvers import auto, costs, solving
from dcavity.solvers.request import Cost, Outline, Request

# The trials take this fraction of the run, but no less than `limits.SECONDS`.
_OF_THE_RUN, _MOST_SECONDS = 0.04, 60.0
# Loops are checked on so many samples up to this size. Larger ones average their own levels.
_MOST_SAMPLES, _ROWS = 8, 500
_SCREENED = 3  # of those samples
_CUSTOM_POINTS = 3
# One check of loops needs so long, and a sweep gets at least so many whatever they cost.
_LEAST_SECONDS, _FEWEST_COMPARED = 0.25, 6

_Point = TypeVar("_Point")


def check_matrices(
    experiment: Experiment, points: list[Ensemble], cost: Callable[[Ensemble], Cost]
) -> list[Finding]:
    """The doubts at these points of a sweep. If there are many, evenly spread ones stand for all.

    Notes come with them, for the points that were tried. `cost` gives a sample's cost at a point.
    """
    found: list[Finding] = []
    few = spread(points, 5)
    total = len(points) * np.mean([cost(each).seconds for each in few])
    budget = float(np.clip(_OF_THE_RUN * experiment.samples * total, limits.SECONDS, _MOST_SECONDS))
    least = costs.TRIAL + (costs.TRIAL_ON_AXIS if 0 in experiment.epsilons else 0)
    least += costs.TRIAL_ITEM * float(np.mean([_size(each) for each in few]))
    chosen = spread(points, max(int(budget / least), 2))
    fitting = [each for each in chosen if 150 * _size(each) < available_memory()]
    if len(fitting) < len(chosen):
        logging.getLogger("dcavity").warning("Too little memory here for trial samples.")
    screened, in_depth = _SCREENED, fitting
    if isinstance(experiment.ensemble, Custom) and len(fitting) > _CUSTOM_POINTS:
        # A user's draw may take minutes, so most points of a sweep are judged by a single one.
        in_depth = spread(fitting, _CUSTOM_POINTS)
        if not _never_vary(list(trial_operators(experiment, fitting[-1], 2))):
            screened = 1
    doubted = [each for each in fitting if _needs_a_look(experiment, each, screened)]
    compared = spread(doubted, max(int(budget / _LEAST_SECONDS), _FEWEST_COMPARED))
    swept = experiment.ensemble.swept
    for check, tried, is_complete in (
        (_loops, compared, len(compared) == len(doubted)),
        (_levels, in_depth, len(in_depth) == len(fitting)),
    ):
        said = [
            replace(finding, parameters={name: each.parameters()[name] for name in swept})
            for each in tried
            for finding in check(experiment, each, max(budget / len(tried), least))
        ]
        is_complete &= len(chosen) == len(points)
        doubts = [each for each in said if not each.is_note]
        found += doubts if is_complete else _for_all_points(doubts, len(tried))
        found += [each for each in said if each.is_note]
    return found


def _needs_a_look(experiment: Experiment, ensemble: Ensemble, count: int) -> bool:
    """Whether the cavity method may run on a graph that the screen alone does not clear."""
    if experiment.method != "cavity":
        return experiment.is_auto
    first = list(trial_operators(experiment, ensemble, min(_samples(ensemble), count)))
    compiled = experiment.engine == "numba"
    return _never_vary(first) or any(
        screen(each, compiled=compiled) is not Looks.RANDOM for each in first
    )


def _loops(experiment: Experiment, ensemble: Ensemble, seconds: float) -> Iterator[Finding]:
    """For each ε, and for the peaks, the error of the cavity method that no samples average out."""
    count, seconds = _samples(ensemble), max(seconds, _LEAST_SECONDS)
    drawn = trial_operators(experiment, ensemble, count + 2)
    if not (first := list(islice(drawn, min(count, _SCREENED)))):
        return
    plain = Request(lam=experiment.lam, engine=experiment.engine)
    requests = [replace(plain, epsilon=epsilon) for epsilon in experiment.epsilons]
    if experiment.peak_positions:
        requests.append(Request(peaks=experiment.peak_positions))

    @cache
    def doubted() -> list[Operator]:
        """The samples to compare. One will do if all are the same, and then its levels count."""
        if _never_vary(first):
            return first[:1]
        if all(loops.is_cleared(each, plain, seconds / 2 / len(first)) for each in first):
            return []
        return first + list(islice(drawn, count - len(first)))

    errors: dict[float, loops.LoopError] = {}
    for request in requests:
        also = "" if request.epsilon else " and a positive epsilon"
        remedy = f"More samples do not help. Set method = 'auto'{also}."
        if experiment.is_auto:
            if all(_has_right_method(experiment, request, each) for each in first):
                continue
            remedy = "Raise epsilon or lower n." if request.epsilon else "Set a positive epsilon."
            yield loops.unverified(request, "Lower n." if request.peaks else remedy)
        if not (samples := doubted()):
            continue
        if request.peaks:
            error = loops.estimate_at_peaks(samples, request, seconds)
        else:
            # The single levels of samples that differ average out, and must not count.
            epsilon = request.epsilon
            if len(samples) > 1 or count == 1:
                epsilon = max(epsilon, loops.smooth_epsilon(samples[0], len(samples)))
            if epsilon not in errors:
                each = max(seconds / len(requests), _LEAST_SECONDS)
                errors[epsilon] = loops.estimate(samples, replace(request, epsilon=epsilon), each)
            error = errors[epsilon]
        yield from loops.findings_of(error, request, "these graphs", remedy)


def _has_right_method(experiment: Experiment, request: Request, operator: Operator) -> bool:
    asked = experiment.request(request.epsilon)
    if request.peaks:
        asked = solving.at_peaks(request, operator.typical)
    return any(auto.choices(Outline.of(operator), replace(asked, is_one_off=False)))


def _levels(experiment: Experiment, ensemble: Ensemble, seconds: float) -> Iterator[Finding]:
    """For each ε, what follows from its being far below the spacing of levels or of the grid."""
    if not experiment.epsilons:
        return
    rows, lam = ensemble.footprint().rows, experiment.lam
    # Any other method would cost the run's start a compilation, so a small sample is diagonalised.
    is_cavity = experiment.method == "cavity"
    sizes = (real_axis.ROWS, 1000) if is_cavity or 0 in experiment.epsilons else (400, 343)
    drawn = trial_operators(experiment, _smaller(ensemble, sizes), 4)
    if (first := next(drawn, None)) is None:
        return
    request = Request(lam=lam, engine=experiment.engine, method="cavity" if is_cavity else "auto")
    others = cache(lambda: list(drawn))
    broad = cache(lambda: levels.broad_density(first, request))
    lacking = cache(lambda: real_axis.lacking(iter([first, *others()]), request, seconds))

    def in_single_levels() -> float:
        """The fraction of the eigenvalues that show as levels at chance positions, not as bands."""
        if is_cavity:
            return lacking().much_localized
        return 0.0 if _never_vary([first, *others()]) else 1.0

    for epsilon in experiment.epsilons:
        # Only a count can tell whether a coarse grid steps over the rest or ends before it.
        is_coarse = epsilon > 0 and is_cavity and mass.is_coarse(lam, epsilon)
        if is_coarse and (beyond := real_axis.beyond_grid(first, request, epsilon)) is not None:
            yield Finding.note("beyond_grid", beyond, epsilon)
        if epsilon >= levels.broad_epsilon(first):
            continue
        mean = levels.Mean(rows, experiment.samples, levels.usual(broad()))
        if epsilon == 0:
            count = "use" if experiment.resolvent else "set resolvent = true and use"
            enough = mean.enough_epsilon(first)
            yield from lacking().findings(
                real_axis.beyond_grid(first, request),
                broaden=f"Set epsilon = {enough:g} or more, or {count} `integrated`.",
                weigh=None if experiment.peaks else mass.WEIGH_PEAKS["run"],
            )
            continue
        if mean.has_too_few(epsilon) and (fraction := in_single_levels()):
            yield mean.too_few(epsilon, fraction, first)
        if experiment.localization and is_cavity:
            asked = replace(request, epsilon=epsilon)
            yield from levels.ipr_below_spacing(first, asked, broad(), rows)


def _smaller(ensemble: Ensemble, sizes: tuple[int, int]) -> Ensemble:
    """The ensemble at one of these sizes, a square and a cube. Densities hardly depend on n."""
    rows, n = ensemble.footprint().rows, ensemble.parameters().get("n")
    if rows > 1.5 * sizes[0] and n == rows:
        for size in sizes:
            with suppress(InputError):
                return ensemble.at(n=size)
    return ensemble


def _samples(ensemble: Ensemble) -> int:
    return max(int(_MOST_SAMPLES * min(_ROWS / ensemble.footprint().rows, 1) ** 0.5), 1)


def _never_vary(samples: list[Operator]) -> bool:
    """Whether there are several, and all are the same matrix."""
    if len(samples) < 2:
        return False
    first, *others = (each.matrix for each in samples)
    return all(
        np.array_equal(getattr(first, part), getattr(each, part))
        for each in others
        for part in ("indices", "indptr", "data")
    )


def _size(ensemble: Ensemble) -> int:
    _, nodes, entries = ensemble.footprint()
    return nodes + entries


def spread(points: Sequence[_Point], count: int) -> list[_Point]:
    places = np.linspace(0, len(points) - 1, min(count, len(points)))
    return [points[k] for k in places.round().astype(int)]


def _for_all_points(findings: list[Finding], tried: int) -> list[Finding]:
    """One finding of each kind and ε for the whole sweep, since untried points may have it too."""
    general = []
    for key in dict.fromkeys((each.kind, each.epsilon) for each in findings):
        alike = [each for each in findings if (each.kind, each.epsilon) == key]
        worst = max(alike, key=lambda each: each.fraction)
        where = place_in_words(worst.parameters)
        count = f"This holds at {len(alike)} of the {tried} points tried, and most at {where}."
        general.append(replace(worst, message=f"{worst.message} {count}", parameters={}))
    return general
