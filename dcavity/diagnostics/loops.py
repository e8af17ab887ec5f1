"""The part of the cavity method's error that no number of samples averages out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from dcavity.diagnostics.doubt import Finding
from dcavity.ensembles import Ensemble
from dcavity.experiment import Experiment
from dcavity.operators import Operator
from dcavity.sample import trial_operators
from dcavity.solvers import auto, solving
from dcavity.solvers.cavity.graph import build_graph, is_forest
from dcavity.solvers.request import Outline, Request

# Of `Loops.excess`: enough to measure the error, and enough to warn whatever is measured.
_SOME_LOOPS, _MANY_LOOPS = 0.02, 0.045
# Errors worth a warning: from short loops, and from the levels of a spectrum that never varies.
_LOOP_ERROR, _LEVEL_ERROR = 0.02, 0.05
_POINTS, _MOST_SAMPLES = 101, 8


def loop_findings(experiment: Experiment, ensemble: Ensemble, seconds: float) -> Iterator[Finding]:
    """One for each ε at which the mean density would be wrong."""
    from dcavity.solvers.cavity.loops import loops_beyond

    first = next(trial_operators(experiment, ensemble, 3), None)
    if first is None or first.derived(is_forest):
        return
    outline, lam = Outline.of(first), experiment.grid.lam
    lam = lam[:: -(-lam.size // _POINTS)]
    trial = Request(lam=lam, diagonalize=True, engine=experiment.engine)
    count = min(int(seconds / solving.cost(outline, trial).seconds), _MOST_SAMPLES)

    @cache
    def samples() -> list[Operator]:
        return list(trial_operators(experiment, ensemble, count))

    for epsilon in experiment.epsilons:
        request = replace(experiment.request(epsilon), is_one_off=False)
        if experiment.is_auto and epsilon:
            if next(auto.choices(outline, request), None) is None:
                error = min(auto.expected_error(outline, replace(request, method="cavity")), 1)
                yield Finding(epsilon, error, _none_is_right(error))
            continue
        remedy = "Set method = 'auto'" + ("." if epsilon else " and a positive epsilon.")
        loops = loops_beyond(_SOME_LOOPS, first, epsilon, compiled=experiment.engine == "numba")
        if loops and (count < 1 or not samples()):
            yield Finding(epsilon, loops, _unmeasured(loops, remedy))
        elif loops:
            # At this width single levels move the mean of the samples by about half a percent.
            smooth = min(100 / (first.size * len(samples()) ** 0.5), 0.25) * first.typical
            error = _error(samples(), replace(trial, epsilon=max(epsilon, smooth)), certainty=1)
            if error > _LOOP_ERROR:
                yield Finding(epsilon, error, _measured(error, epsilon < smooth, remedy))
            elif loops > _MANY_LOOPS:
                yield Finding(epsilon, loops, _unmeasured(loops, remedy))
        elif epsilon and count >= 2 and _is_one_graph(experiment, ensemble, first):
            error = _error(samples(), replace(trial, epsilon=epsilon), certainty=4 + 40 / count**2)
            if error > _LEVEL_ERROR:
                yield Finding(epsilon, error, _measured(error, False, remedy))


def _error(operators: list[Operator], request: Request, certainty: float) -> float:
    """The relative L1 distance of the two means, less `certainty` times its standard error."""
    cavity, true = (
        np.array([solving.solve(each, asked).arrays["rho"] for each in operators])
        for asked in (request, replace(request, method="exact"))
    )
    solved = ~np.isnan(cavity + true).any(axis=0)
    if not solved.any():
        return 0.0
    difference = (cavity - true)[:, solved]
    variance = difference.var(axis=0) / max(len(operators) - 1, 1)
    beyond = np.sqrt(np.maximum(difference.mean(axis=0) ** 2 - certainty**2 * variance, 0))
    return float(beyond.sum() / true[:, solved].mean(axis=0).sum())


def _is_one_graph(experiment: Experiment, ensemble: Ensemble, first: Operator) -> bool:
    """Whether samples differ in signs at most. Then even long loops leave levels that stay put."""
    *_, other = trial_operators(experiment, ensemble, 3)
    one, two = first.derived(build_graph), other.derived(build_graph)
    pairs = (one.w2.indices, two.w2.indices), (one.w2.data, two.w2.data), (one.offset, two.offset)
    return all(np.array_equal(*pair) for pair in pairs)


def _measured(error: float, is_lower_bound: bool, remedy: str) -> str:
    size = f"{'at least' if is_lower_bound else 'about'} {error:.0%}"
    return f"Loops put the cavity density off by {size}, however many samples are taken. {remedy}"


def _unmeasured(loops: float, remedy: str) -> str:
    return (
        f"The graphs have short loops ({loops:.0%} of short walks close one). The cavity method "
        f"ignores them, and may be off by as much, however many samples are taken. {remedy}"
    )


def _none_is_right(error: float) -> str:
    return (
        f"No method is within {auto.ACCURACY:.0%} in the memory and time at hand, so the cavity "
        f"method runs, and each sample may be off by {error:.0%}. Raise epsilon or lower n."
    )
