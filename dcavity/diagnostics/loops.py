"""The error that loops cause in the cavity method: clear a graph as random, or else compare.

An error is the relative L1 distance Σ|ρ − ρ_true| / Σρ_true over the grid. Broadening only brings
two densities closer, so an error found at a larger ε than the user's is a lower bound.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcavity.diagnostics import limits
from dcavity.diagnostics.findings import Finding, percent
from dcavity.diagnostics.screen import Looks, screen
from dcavity.operators import Operator
from dcavity.solvers import auto, solving
from dcavity.solvers.cavity.graph import build_graph, is_forest
from dcavity.solvers.entries import row_norm
from dcavity.solvers.methods import METHODS
from dcavity.solvers.request import Arrays, Outline, Progress, Request

_REFERENCES = [name for name in METHODS if name != "cavity"]
_SLACK = 2.0  # Lanczos then leaves a noise of 2 %, which puts an error off by under 1 %
# At an ε of so many row norms over N, the single levels of a random graph put its density
# off by about 2.5 %.
_SMOOTH = 20
_FEWEST_NODES = 64  # a smaller graph has nothing but single levels
_SOME_POINTS, _SOME_NODES = 128, (1024, 64, 16)
_BALLS, _BALL = 5, 1000  # a piece of a graph is so many balls of so many nodes
# In row norms. Above the first ε loops fade, so a comparison may overspend to stay there.
_COARSE, _COARSEST, _OVERSPEND = 0.1, 1.0, 4


class LoopError(NamedTuple):
    """What a comparison found, at the broadening `epsilon`. NaN if it could not be made."""

    total: float
    epsilon: float
    local: float = 0.0  # of the local densities, if any were asked for
    piece: float = math.nan  # of a piece of the graph, if the whole needed a larger ε

    @property
    def worst(self) -> float:
        return float(np.max([self.total, self.local]))


def is_cleared(operator: Operator, request: Request, seconds: float) -> bool:
    """Whether the graph looks random, as a whole and around the nodes that are asked for."""
    compiled, nodes = request.engine == "numba", request.nodes
    looks = screen(operator, compiled=compiled)
    if looks is Looks.LOOPY:
        return False
    is_some = nodes is not None and len(nodes) < operator.size
    if is_some and screen(operator, nodes, compiled=compiled) > looks:
        return False
    if looks is Looks.RANDOM:
        return True
    # Where walks cannot tell, the eigenvalues do. The error of a random graph is that of its single
    # levels, which is small at the smooth ε and grows as 1/ε.
    spectrum = Request(diagonalize=True)
    is_slow = solving.cost(Outline.of(operator), spectrum).seconds > seconds
    if is_slow or operator.size < _FEWEST_NODES:
        return False
    ends = np.quantile(solving.solve(operator, spectrum).arrays["eigenvalues"], [0.01, 0.99])
    whole = Request(lam=np.linspace(ends[0], ends[1], _SOME_POINTS), method="exact")
    for sharper in (1, 4):
        reference = replace(whole, epsilon=smooth_epsilon(operator) / sharper)
        if not _compare([operator], reference, request.engine).total < sharper * limits.ERROR:
            return False
    return True


def smooth_epsilon(operator: Operator, samples: int = 1) -> float:
    """The ε at which single levels hardly show in the mean of so many samples."""
    epsilon = min(_SMOOTH / operator.size / samples**0.5, 0.5) * operator.derived(row_norm)
    return float(f"{epsilon:.2g}")


def estimate(
    operators: Sequence[Operator],
    request: Request,
    seconds: float,
    found: Arrays | None = None,
    progress: Progress | None = None,
) -> LoopError:
    """The error that loops cause in the cavity density, by comparison with a method that is right.

    It is found at the request's ε, or at the nearest larger one that `seconds` allow. Of several
    operators, it is the error of their mean.

    `found` is the cavity result for this very request, if there is one operator and it is at hand.
    """
    if all(each.derived(is_forest) for each in operators):
        return LoopError(0.0, request.epsilon)
    request = replace(request, slack=_SLACK * len(operators) ** 0.5)
    error = _within_budget(operators, request, 3 / 4 * seconds, found, progress)
    is_large = operators[0].size > _BALLS * _BALL
    reached = math.inf if math.isnan(error.total) else error.epsilon
    if is_large and reached > request.epsilon and not error.worst > limits.ERROR:
        # Long loops may hide at the larger ε, but a piece of the graph allows a small one.
        piece = _piece(operators[0])
        epsilon = max(request.epsilon, smooth_epsilon(piece))
        if epsilon < reached:
            asked = replace(request, epsilon=epsilon, nodes=None, localization=False, slack=_SLACK)
            return error._replace(piece=_within_budget([piece], asked, limits.SECONDS / 2).total)
    return error


def estimate_at_peaks(
    operators: Sequence[Operator], request: Request, seconds: float, found: Arrays | None = None
) -> LoopError:
    """The error that loops cause in the cavity weights of Dirac peaks.

    If no other method can weigh them in time, it is that of the broadened density at the peaks.
    """
    if all(each.derived(is_forest) for each in operators):
        return LoopError(0.0, 0.0)
    narrow = solving.at_peaks(request, operators[0].typical)
    if not (choice := _reference(operators, narrow, seconds / 2)):
        wider = replace(narrow, epsilon=0.0, atoms_only=False, slack=_SLACK)
        return _within_budget(operators, wider, seconds)

    def weights(method: str) -> np.ndarray:
        asked = replace(request, method=method)
        return np.array([solving.solve(each, asked).arrays["peak_weight"] for each in operators])

    cavity = found["peak_weight"][None] if found else weights("cavity")
    true = weights(choice.method)
    # A peak that is not there must count as much as one that is missed.
    return LoopError(_distance(cavity, true, whole=np.maximum(cavity, true)), 0.0)


def findings_of(error: LoopError, request: Request, subject: str, remedy: str) -> list[Finding]:
    """The finding, if there is one. `subject` is "this graph" or the like."""
    kind, epsilon = ("peaks", None) if request.peaks else ("loops", request.epsilon)
    what = "peak weights" if request.peaks else "density"
    if math.isnan(error.worst) and math.isnan(error.piece):
        message = (
            f"The cavity {what} may be far off: the loops of {subject} are not those of a random "
            f"graph, and their effect could not be checked. {remedy}"
        )
        return [Finding("unverified", message, 0.0, epsilon)]
    if error.piece > limits.ERROR:
        message = (
            f"Loops in {subject} put the cavity density of a piece, of about "
            f"{_BALLS * _BALL:,} nodes, off by {percent(error.piece)}. The whole is too large to "
            f"check at this ε, and is likely to be as far off. {remedy}"
        )
        return [Finding(kind, message, error.piece, epsilon)]
    if not error.worst > limits.ERROR:
        return []
    is_bound = error.epsilon > (epsilon or 0)
    about = "at least" if is_bound else "about"
    if request.peaks and is_bound:  # the weights were out of reach
        what, about = "density at these peaks", "about"
    parts = {f"cavity {what}": error.total, "local densities": error.local}
    sizes = ", and ".join(
        f"the {name} off by {about} {percent(size)}"
        for name, size in parts.items()
        if size > limits.ERROR
    )
    if is_bound:
        sizes += f" (found at the larger ε = {error.epsilon:g})"
    return [Finding(kind, f"Loops in {subject} put {sizes}. {remedy}", error.worst, epsilon)]


def unverified(request: Request, remedy: str) -> Finding:
    """What to say if "auto" had only the cavity method, on a graph with loops."""
    cause = "no other method fits in memory and within a day"
    if request.epsilon == 0:
        cause = "no other method takes ε = 0"
    subject = "The peak weights are" if request.peaks else "The result is"
    message = (
        f"{subject} unverified: {cause}, so auto took the cavity method, which ignores loops and "
        f"misses outliers. {remedy}"
    )
    return Finding("unverified", message, 0.0, None if request.peaks else request.epsilon)


def rounded_up(value: float) -> float:
    """The least of 1, 2 or 5 times a power of ten that is no smaller."""
    power = math.floor(math.log10(value))
    return next(x for digit in (1, 2, 5, 10, 20) if (x := float(f"{digit}e{power}")) >= value)


def _within_budget(
    operators: Sequence[Operator],
    request: Request,
    seconds: float,
    found: Arrays | None = None,
    progress: Progress | None = None,
) -> LoopError:
    """The error at the least ε, and on the most nodes, that a right method solves in time."""
    first, outline = operators[0], Outline.of(operators[0])
    for epsilon, allowed in _epsilons(first, request.epsilon, seconds):
        # Nothing is narrower than ε, so two points for each ε see everything.
        cells = np.floor(2 * (request.lam - request.lam.min()) / epsilon)
        _, points, weight = np.unique(cells, return_index=True, return_counts=True)
        for rows in _node_samples(first, request):
            nodes = rows if request.nodes is None or rows is None else request.nodes[rows]
            asked = Request(
                lam=request.lam[points],
                epsilon=epsilon,
                nodes=nodes,
                engine=request.engine,
                slack=request.slack,
                seed=request.seed,
                threads=request.threads,
            )
            known, again = None, 0.0
            if found and epsilon == request.epsilon and (rows is None or "rho_local" in found):
                known = {"rho": found["rho"][points]}
                if rows is not None:
                    known["rho_local"] = found["rho_local"][np.ix_(rows, points)]
            else:  # the compiled engine's time, since no budget is meant for the other
                again = solving.cost(outline, replace(asked, engine="numba")).seconds
            if choice := _reference(operators, asked, allowed - again * len(operators)):
                return _compare(operators, choice, request.engine, weight, known, progress)
    return LoopError(math.nan, request.epsilon, math.nan if request.by_node else 0.0)


def _epsilons(operator: Operator, epsilon: float, seconds: float) -> Iterator[tuple[float, float]]:
    """The broadenings to try in turn, each with the seconds that it may take."""
    unit = operator.derived(row_norm)
    epsilon = epsilon or smooth_epsilon(operator)
    while True:
        yield epsilon, seconds * (_OVERSPEND if epsilon >= _COARSE * unit else 1)
        if (epsilon := rounded_up(max(1.5 * epsilon, 1e-3 * unit))) > _COARSEST * unit:
            return


def _node_samples(operator: Operator, request: Request) -> list[np.ndarray | None]:
    """Ever fewer of the nodes asked for, by their places in the request."""
    if not request.by_node:
        return [None]
    count = operator.size if request.nodes is None else len(request.nodes)
    order = np.random.default_rng(0).choice(count, min(count, _SOME_NODES[0]), replace=False)
    return [order[:size] for size in sorted({min(n, count) for n in _SOME_NODES}, reverse=True)]


def _reference(operators: Sequence[Operator], request: Request, seconds: float) -> Request | None:
    """The request with the quickest method that is right, if that solves them all in time."""
    plain = replace(request, resolvent=False, localization=False, max_sweeps=None)
    choices = auto.choices(Outline.of(operators[0]), plain, _REFERENCES, seconds / len(operators))
    return next((choice.request for choice in choices), None)


def _compare(
    operators: Sequence[Operator],
    reference: Request,
    engine: str,
    weight: np.ndarray | float = 1.0,
    known: Arrays | None = None,
    progress: Progress | None = None,
) -> LoopError:
    """The distance of the cavity density from that of the `reference` method."""
    again = replace(reference, method="cavity", engine=engine)
    cavity = [known or solving.solve(each, again).arrays for each in operators]
    true = [
        solving.solve(each, replace(reference, seed=reference.seed + k), progress).arrays
        for k, each in enumerate(operators)
    ]

    def distance(name: str, noise: np.ndarray | float) -> float:
        pair = (np.array([each[name] for each in side]) for side in (cavity, true))
        return _distance(*pair, weight=weight, noise=noise)

    local = 0.0 if reference.nodes is None else distance("rho_local", 0.0)
    return LoopError(distance("rho", true[0].get("rho_stderr", 0.0)), reference.epsilon, local)


def _distance(
    cavity: np.ndarray,
    true: np.ndarray,
    *,
    whole: np.ndarray | None = None,
    weight: np.ndarray | float = 1.0,
    noise: np.ndarray | float = 0.0,
) -> float:
    """The distance of two means over the first axis, as a fraction of `whole`, or of `true`.

    Noise alone would make them differ, so a point's difference d counts as √(d² − σ²). For
    Gaussian noise that is off by at most 0.35 σ on average, against 0.8 σ for |d|. σ is the
    scatter between samples, or for one sample `noise`. Unsolved points are left out.
    """
    difference, samples = cavity - true, len(true)
    variance = difference.var(axis=0) / (samples - 1) if samples > 1 else np.square(noise)
    beyond = weight * np.sqrt(np.maximum(difference.mean(axis=0) ** 2 - variance, 0))
    if not (solved := ~np.isnan(beyond)).any():
        return math.nan
    total = (weight * (true if whole is None else whole).mean(axis=0))[solved].sum()
    return float(beyond[solved].sum() / total) if total else 0.0


def _piece(operator: Operator) -> Operator:
    """The nodes nearest to some random ones, with 1 / |w| as the length of an edge."""
    w2, taken = operator.derived(build_graph).w2, set[int]()
    for centre in np.random.default_rng(0).choice(operator.size, _BALLS * _BALL).tolist():
        queue, enough = [(0.0, centre)], min(len(taken) + _BALL, _BALLS * _BALL)
        while queue and len(taken) < enough:
            distance, node = heapq.heappop(queue)
            if node not in taken:
                taken.add(node)
                row = slice(w2.indptr[node], w2.indptr[node + 1])
                reached = (distance + w2.data[row] ** -0.5).tolist(), w2.indices[row].tolist()
                for each in zip(*reached, strict=True):
                    heapq.heappush(queue, each)
    return operator.part(np.array(sorted(node for node in taken if node < operator.size)))
