"""The time and memory of the Lanczos method, from a forecast of its steps and probes."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcavity.operators import Operator
from dcavity.solvers import costs
from dcavity.solvers.lanczos import pilot
from dcavity.solvers.lanczos.pilot import Jacobi
from dcavity.solvers.lanczos.probes import MARGIN, TARGET_ERROR, TARGET_NOISE, population
from dcavity.solvers.lanczos.quadrature import BLOCK, CUT, MAX_STEPS, ladder, workspace
from dcavity.solvers.request import Cost, Outline, Request

# Each local density costs a run over the whole matrix. This bounds nodes × rows.
MAX_LOCAL_WORK = 10**9
# The bytes of the vectors at which an entry is cached, has spilled over, and is distant.
_BYTES = (2**22, 2**24, 2**27)
# The pilot resolves a broadening at which its error is this small beside the density.
_RESOLVED = 0.2


def nodes_to_run(size: int, request: Request) -> np.ndarray:
    """The nodes whose Δ_i is needed, in ascending order."""
    if request.localization:
        return np.arange(size)
    return np.empty(0, int) if request.nodes is None else np.unique(request.nodes)


def local_memory(count: int, request: Request) -> int:
    """The bytes of the results for single nodes, and of what is made from them."""
    return (64 if request.localization else 32) * count * request.lam.size


def least_seconds(outline: Outline, request: Request) -> float:
    """About what `cost` itself takes, and so the least for which it is worth asking."""
    return costs.LANCZOS + costs.LANCZOS_PILOT_ITEM * (outline.nodes + outline.entries)


def cost(outline: Outline, request: Request) -> Cost:
    """What a solve takes. The time is infinite if it would be refused or would not converge."""
    operator, points = outline.operator, request.lam.size
    nodes, work = len(nodes_to_run(operator.size, request)), pilot.work(operator)
    resolution = pilot.resolution(operator, request.epsilon)
    itemsize = pilot.precision(operator, request).itemsize
    rows = outline.nodes * operator.matrix.dtype.itemsize // 8
    memory = 40 * work + local_memory(nodes, request)
    if nodes * operator.size > MAX_LOCAL_WORK or resolution > pilot.DOUBLE_RESOLUTION:
        return Cost(math.inf, memory)

    steps, probes = forecast(operator, request.lam, request.epsilon)
    probes = min(request.probes or max(probes, 1), population(operator.size))
    blocks = math.ceil(probes / BLOCK) * (nodes < operator.size)
    wider = ladder(resolution)[0] if request.resolvent else np.empty(0)
    memory += workspace(rows, itemsize, points * (1 + wider.size)) + 32 * BLOCK * blocks * points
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
    seconds += block * (blocks + 1.1 * math.ceil(nodes / BLOCK))
    return Cost(float(seconds), memory)


class Forecast(NamedTuple):
    steps: np.ndarray  # at points that stand for the grid, if the spectrum were continuous
    probes: float


def forecast(operator: Operator, lam: np.ndarray, epsilon: float) -> Forecast:
    """The error falls as exp(−ε × steps × a constant), which a wider broadening η reveals."""
    jacobi, n = operator.derived(pilot.pilot), operator.size
    low, high = jacobi.range()
    unit = max(high - low, epsilon, jacobi.beta.max())
    jacobi = Jacobi((jacobi.alpha - low) / unit, jacobi.beta / unit)
    many = np.sort(lam)[:: -(-lam.size // 512)]
    many = np.clip(many - low, -1e9 * unit, 1e9 * unit) / unit
    some = many[np.linspace(0, many.size - 1, min(many.size, 25)).astype(int)]
    ladder = np.geomspace(epsilon / unit, 1, 2 + int(2 * np.log2(unit / epsilon)))
    error = _error(jacobi, some - 1j * ladder[:, None])
    rung = np.argmax(error <= _RESOLVED, axis=0)
    eta, error = ladder[rung], np.clip(error[rung, np.arange(some.size)], 1e-300, _RESOLVED)
    steps = 1.08 * len(jacobi.alpha) * eta / ladder[0] * np.log(CUT / 2) / np.log(error / 2)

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
    unlimited = (noise.sum() / mean.sum() * max(1 / TARGET_NOISE, worst / TARGET_ERROR)) ** 2
    return Forecast(steps, unlimited / (1 + unlimited / population(n)))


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
    """The mean over the nodes of the size of the edges beside the diagonal entry, up to 1."""
    if operator.gram or not (diagonal := operator.matrix.diagonal().real).any():
        return 1.0
    entries = operator.matrix.tocoo()
    edges = np.linalg.norm(entries.data[entries.row != entries.col]) / operator.size**0.5
    return float((edges / np.maximum(np.abs(diagonal - np.median(diagonal)), edges or 1)).mean())
