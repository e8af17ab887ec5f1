"""How far loops take the cavity density from the true one: Σ|ρ_cavity − ρ| / Σρ on the grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcavity.density.defaults import Extent
from dcavity.operators import Operator
from dcavity.solvers.auto import Choice, choices
from dcavity.solvers.cavity.graph import is_forest
from dcavity.solvers.exact import dense
from dcavity.solvers.lanczos.probes import Sampler
from dcavity.solvers.request import Outline, Progress, Request
from dcavity.solvers.solving import solve

LOOP_ERROR_LIMIT = 0.05
# Up to this size, diagonalisation is as quick as enough probes and has no noise.
DENSE_SIZE = 2500
# Bounds on the cost. Lanczos takes up to 3 steps for each ε in the bandwidth.
_RESOLUTIONS = (250, 2500)
_WORK_PER_PROBE = 2e8
_MAX_PROBES = 256
_MAX_POINTS = 2000
# If checking all local densities would take longer, a sample of the nodes stands for them.
_LOCAL_SECONDS, _SAMPLED_NODES = 5.0, 64


@dataclass(frozen=True)
class LoopError:
    """The estimate, the ε at which it holds, and a generous bound on its own error."""

    value: float
    epsilon: float
    uncertainty: float = 0.0

    @property
    def is_precise(self) -> bool:
        """Whether it is within 0.01 or 30 % of the true figure."""
        return self.uncertainty <= max(0.01, 0.3 * (self.value - self.uncertainty))


def estimate_loop_error(
    operator: Operator,
    extent: Extent,
    lam: np.ndarray,
    epsilon: float,
    rho: np.ndarray,
    *,
    resolve: Callable[[np.ndarray, float], np.ndarray],
    seed: int,
    progress: Progress | None,
) -> LoopError:
    """Compare `rho` with a method that sees loops.

    If `epsilon` is too small for that, `resolve(lam, epsilon)` gives the cavity density at a
    larger one. Points at which the cavity method did not converge are left out.
    """
    if operator.derived(is_forest):
        return LoopError(0.0, epsilon)
    bandwidth = extent.spectrum[1] - extent.spectrum[0]
    work = operator.matrix.nnz * (1 + operator.gram) + 4 * operator.size
    smallest = bandwidth / np.clip(_WORK_PER_PROBE / work, *_RESOLUTIONS)
    too_small = epsilon <= smallest
    if too_small:
        epsilon = max(float(f"{1.05 * smallest:.2g}"), extent.epsilon())
    kept, weight = _thinned(lam, epsilon)
    lam, rho = lam[kept], resolve(lam[kept], epsilon) if too_small else rho[kept]
    solved = ~np.isnan(rho)
    if not solved.any():
        return LoopError(np.nan, epsilon)
    lam, rho, weight = lam[solved], rho[solved], weight[solved]

    side = operator.size if operator.hollow else min(operator.matrix.shape)
    if side <= DENSE_SIZE:
        true = dense.broaden(operator.derived(dense.eigenvalues), lam, epsilon)
        return LoopError(float(weight @ np.abs(rho - true) / (weight @ true)), epsilon)
    request = Request(lam=lam, epsilon=epsilon, seed=seed, max_sweeps=10 * _RESOLUTIONS[1])
    sampler = Sampler(operator, request)
    batch = sampler.batch

    def report(fraction: float) -> None:
        # It ends as soon as it can, so the total is that of the batches begun.
        if progress is not None:
            rounds = sampler.probes // batch
            progress(round((rounds + fraction) * len(lam)), (rounds + 1) * len(lam))

    while True:
        sampler.add(batch, report)
        if not sampler.converged.all():
            return LoopError(np.nan, epsilon)
        error = _discounted(sampler, rho, weight, epsilon)
        if error.is_precise or sampler.probes >= _MAX_PROBES:
            return error


def estimate_local_error(
    operator: Operator, request: Request, epsilon: float, local: np.ndarray | None
) -> float:
    """Σ|ρ_i − true ρ_i| / Σ true ρ_i over the nodes of `request`, or over a random sample of them.

    `local` holds their cavity densities at the request's own ε, if there are any.
    """
    if operator.derived(is_forest):
        return 0.0
    nodes = np.arange(operator.size) if request.nodes is None else request.nodes
    kept = _thinned(request.lam, epsilon)[0]
    plain = Request(lam=request.lam[kept], epsilon=epsilon, threads=request.threads)
    outline, rows = Outline.of(operator), np.arange(len(nodes))

    def quickest(rows: np.ndarray) -> Choice | None:
        found = choices(outline, replace(plain, nodes=nodes[rows]))
        return next((each for each in found if each.request.method != "cavity"), None)

    choice = quickest(rows)
    if len(rows) > _SAMPLED_NODES and (choice is None or choice.cost.seconds > _LOCAL_SECONDS):
        rows = np.random.default_rng(request.seed).choice(rows, _SAMPLED_NODES, replace=False)
        choice = quickest(rows)
    if choice is None:
        return np.nan
    true = solve(operator, choice.request).arrays["rho_local"]
    if local is None or epsilon != request.epsilon:
        again = replace(choice.request, method="cavity", engine=request.engine)
        found = solve(operator, again).arrays["rho_local"]
    else:
        found = local[rows][:, kept]
    solved = ~np.isnan(found + true)
    return (
        float(np.abs(found - true)[solved].sum() / true[solved].sum()) if solved.any() else np.nan
    )


def _thinned(lam: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
    """Indices of points that stand for a long grid, and for how many each stands."""
    if len(lam) <= _MAX_POINTS:
        return np.arange(len(lam)), np.ones(len(lam))
    # Nothing is narrower than ε, so two points for each ε see everything.
    return np.unique(np.floor(2 * lam / epsilon), return_index=True, return_counts=True)[1:]


def _discounted(sampler: Sampler, rho: np.ndarray, weight: np.ndarray, epsilon: float) -> LoopError:
    """The distance with the noise σ taken out of each point's difference d: √(d² − σ²).

    For Gaussian noise that is off by at most 0.35 σ on average, against 0.8 σ for |d|.
    """
    true, noise = sampler.samples.mean(axis=0), sampler.stderr(sampler.samples)
    share, difference = weight / (weight @ true), rho - true
    value = share @ np.sqrt(np.maximum(difference**2 - noise**2, 0))
    # Neighbouring points share their noise, so the scatter of the sum comes from whole probes.
    scatter = sampler.stderr(sampler.samples @ (share * np.sign(difference)))
    return LoopError(float(value), epsilon, float(0.35 * share @ noise + 4 * scatter))
