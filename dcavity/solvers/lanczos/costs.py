"""The time and memory of the Lanczos method, from a forecast of its steps and probes."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcavity.operators import Operator
from dcavity.solvers import costs
from dcavity.solvers.exact.blocks import labels
from dcavity.solvers.lanczos import pilot
from dcavity.solvers.lanczos.pilot import Jacobi
from dcavity.solvers.lanczos.probes import (
    MARGIN,
    TARGET_ERROR,
    loosest_cut,
    population,
    target_noise,
)
from dcavity.solvers.lanczos.quadrature import BLOCK, MAX_STEPS, ladder, workspace
from dcavity.solvers.request import Cost, Outline, Request

# The bytes of the vectors at which an entry is cached, has spilled over, and is distant.
_BYTES = (2**22, 2**24, 2**27)
# The pilot resolves a broadening at which its error is this small beside the density.
_RESOLVED = 0.2


def nodes_to_run(size: int, request: Request) -> np.ndarray:
    """The nodes whose Δ_i is needed, in ascending order."""
    if request.localization:
        return np.arange(size)
    return np.empty(0, int) if request.nodes is None else np.unique(request.nodes)


def holding(operator: Operator, nodes: np.ndarray) -> tuple[Operator, np.ndarray]:
    """The part of the operator that these nodes are connected to, and their positions in it.

    It is the whole operator unless that part is less than half of it.
    """
    if len(nodes) <= BLOCK:  # One block takes hardly longer than finding the components.
        return operator, nodes
    label = operator.derived(labels)
    kept = np.flatnonzero(np.isin(label, label[nodes]))
    if 2 * kept.size > operator.size:
        return operator, nodes
    rows = operator.matrix[kept]
    rows = rows[:, np.unique(rows.indices) if operator.gram else kept]
    return Operator(rows, operator.gram, operator.hollow), np.searchsorted(kept, nodes)


def local_memory(count: int, request: Request) -> int:
    """The bytes of the results for single nodes, and of what is made from them."""
    return (64 if request.localization else 32) * count * request.lam.size


def least_seconds(outline: Outline, request: Request) -> float:
    """The time that `cost` itself takes. No solve is quicker than that."""
    return costs.LANCZOS + costs.LANCZOS_PILOT_ITEM * (outline.nodes + outline.entries)


def cost(outline: Outline, request: Request) -> Cost:
    """What a solve takes. The time is infinite if it would be refused or would not converge."""
    operator = outline.operator
    nodes, runs = nodes_to_run(operator.size, request), []
    if len(nodes):
        runs.append(_runs(holding(operator, nodes)[0], request, len(nodes)))
    if len(nodes) < operator.size:
        runs.append(_runs(operator, request, None))
    memory = local_memory(len(nodes), request) + max(each.memory for each in runs)
    return Cost(sum(each.seconds for each in runs), memory)


def _runs(operator: Operator, request: Request, nodes: int | None) -> Cost:
    """The cost of the recursions from so many single `nodes`, or from the probes if it is None."""
    points, work = request.lam.size, pilot.work(operator)
    resolution = pilot.resolution(operator, request.epsilon)
    itemsize = pilot.precision(operator, request).itemsize
    rows = Outline.of(operator).nodes * operator.matrix.dtype.itemsize // 8
    memory = 40 * work
    if resolution > pilot.DOUBLE_RESOLUTION:
        return Cost(math.inf, memory)

    steps, probes = forecast(operator, request)
    probes = min(request.probes or max(probes, 1), population(operator.size))
    blocks = math.ceil((nodes or probes) / BLOCK)
    wider = ladder(resolution)[0] if request.resolvent else np.empty(0)
    memory += workspace(rows, itemsize, points * (1 + wider.size))
    if nodes is None:  # Each probe's density is kept.
        memory += 32 * BLOCK * blocks * points
    # A small matrix runs out of eigenvalues after a few N steps, with hubs up to thrice as many.
    exhausted = operator.size * (1.2 + 0.5 * np.log1p(steps.max() / operator.size))
    if min(steps.max(), 3 * exhausted) > (request.max_sweeps or MAX_STEPS):
        return Cost(math.inf, memory)

    steps = np.maximum(np.minimum(steps, exhausted), 12)
    entries = costs.LANCZOS_CACHED_ENTRY, costs.LANCZOS_SPILLED_ENTRY, costs.LANCZOS_DISTANT_ENTRY
    entry = np.interp(np.log(2 * BLOCK * itemsize * rows), np.log(_BYTES), entries)
    levels = points * (steps.mean() + np.maximum(1.5 * steps.mean() / wider, 12).sum())
    block = entry * (itemsize / 4) ** 0.8 * work * steps.max() + costs.LANCZOS_LEVEL * levels
    block += costs.LANCZOS_STRETCH * (3 + 16 * np.log1p(steps.max() / 200))
    # A single node's own density must be right, and not only a mean, which takes more steps.
    seconds = costs.LANCZOS + costs.LANCZOS_SETUP_ENTRY * work
    seconds += block * blocks * (1.1 if nodes else 1)
    return Cost(float(seconds), memory)


class Forecast(NamedTuple):
    steps: np.ndarray  # at points that stand for the grid, if the spectrum were continuous
    probes: float


def forecast(operator: Operator, request: Request) -> Forecast:
    """The steps and probes that a solve will take, judged from the few steps of the pilot.

    The error falls as exp(−ε × steps × a constant). The pilot has converged at some wider
    broadening η, which reveals that constant.
    """
    jacobi, n = operator.derived(pilot.pilot), operator.size
    (low, high), lam, epsilon = jacobi.range(), request.lam, request.epsilon
    unit = max(high - low, epsilon, jacobi.beta.max())
    jacobi = Jacobi((jacobi.alpha - low) / unit, jacobi.beta / unit)
    many = np.sort(lam)[:: -(-lam.size // 512)]
    many = np.clip(many - low, -1e9 * unit, 1e9 * unit) / unit
    some = many[np.linspace(0, many.size - 1, min(many.size, 25)).astype(int)]
    ladder = np.geomspace(epsilon / unit, 1, 2 + int(2 * np.log2(unit / epsilon)))
    error = _error(jacobi, some - 1j * ladder[:, None])
    rung = np.argmax(error <= _RESOLVED, axis=0)
    eta, error = ladder[rung], np.clip(error[rung, np.arange(some.size)], 1e-300, _RESOLVED)
    steps_to_a_fold = 1.08 * len(jacobi.alpha) * eta / ladder[0] / -np.log(error / 2)

    # A probe's variance is 2/N² times the sum of squares off the diagonal of Im G, which grows
    # as 1/ε. Strong disorder moves most of it onto the diagonal.
    levels, vectors = scipy.linalg.eigh_tridiagonal(jacobi.alpha, jacobi.beta[:-1])
    eta = np.interp(many, some, eta)
    im = (1 / (many - 1j * eta - levels[:, None])).imag
    mean, square = vectors[0] ** 2 @ im, vectors[0] ** 2 @ im**2
    variance = np.maximum(eta / ladder[0] * square - mean**2, 0) * _hopping(operator)
    # Real probes do not see the imaginary half of a complex matrix's entries.
    noise = np.sqrt((1 if operator.matrix.dtype.kind == "c" else 1.7) / n * variance)
    independent = np.clip(np.ptp(lam) / epsilon / 4, 1, lam.size)
    worst = 0.8 + 0.6 * MARGIN / independent**0.5
    target = min(target_noise(request), request.slack * TARGET_ERROR / worst)
    one = noise.sum() / mean.sum()
    probes = 1 / ((target / max(one, 1e-9)) ** 2 + 1 / population(n))
    left = one * max(1 / (BLOCK * math.ceil(probes / BLOCK)) - 1 / population(n), 0) ** 0.5
    return Forecast(steps_to_a_fold * np.log(2 / loosest_cut(request, left)), probes)


def _error(jacobi: Jacobi, z: np.ndarray) -> np.ndarray:
    """The radius of Weyl's disc over the density, as in `kernels`."""
    green, residual2, feedback = 0 * z, 1 + 0 * z, 0 * z
    for alpha, beta in zip(*jacobi, strict=True):
        inverse = 1 / (z - alpha - feedback)
        feedback = beta**2 * inverse
        green += residual2 * inverse
        residual2 *= inverse * feedback
    half = 0.5 / (feedback.imag - z.imag)
    return half * np.abs(residual2) / np.maximum(green.imag + half * residual2.real, 1e-200)


def _hopping(operator: Operator) -> float:
    """The typical edge over a node's own energy, at most 1, as a mean over the nodes."""
    if operator.gram or not (diagonal := operator.matrix.diagonal().real).any():
        return 1.0
    entries = operator.matrix.tocoo()
    edges = np.linalg.norm(entries.data[entries.row != entries.col]) / operator.size**0.5
    return float((edges / np.maximum(np.abs(diagonal - np.median(diagonal)), edges or 1)).mean())
