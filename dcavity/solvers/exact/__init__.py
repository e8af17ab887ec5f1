"""Dense diagonalisation: right on any graph, at N³ in time and N² in memory.

With the eigenvalues λ_k and unit eigenvectors ψ_k from LAPACK (Anderson et al., LAPACK Users'
Guide, 1999),

    Δ_i = Σ_k |ψ_k(i)|² / (z − λ_k),        Σ_i Δ_i = Σ_k 1 / (z − λ_k).
"""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dcavity.operators import Operator
from dcavity.solvers.exact.costs import ROUNDING, cost, least_seconds, points_at_once
from dcavity.solvers.exact.dense import States, eigenstates, spectra
from dcavity.solvers.groups import solve_groups
from dcavity.solvers.local import LocalVariables
from dcavity.solvers.methods import broadening_refusal
from dcavity.solvers.request import Arrays, Progress, Request

__all__ = ["cost", "least_seconds", "refusal", "settings", "solve"]


def refusal(request: Request) -> str:
    return broadening_refusal("exact", request)


def settings(request: Request) -> dict[str, Any]:
    return {}


def solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    local_variables = LocalVariables(operator, request)

    def solve_group(start: int, end: int) -> Arrays:
        z = request.lam[start:end] - 1j * request.epsilon
        distance = z - levels[:, None]
        green = (1 / distance).mean(axis=0)
        found = {"rho": green.imag / np.pi}
        if request.resolvent:
            found["green_real"] = green.real
            found["log_det"] = np.log(np.abs(distance)).mean(axis=0)
            found["integrated"] = np.angle(-distance).mean(axis=0) / np.pi
        if request.by_node:
            real_too = request.localization or request.resolvent
            found |= local_variables(*_diagonal(states, z, real_too=real_too))
        converged = _is_resolved(distance, rounding[:, None], request)
        return found | {"converged": converged, "sweeps": np.zeros(end - start, np.int32)}

    with threadpool_limits(request.threads):
        if request.by_node:
            states = operator.derived(eigenstates)
            parts = [each.levels for each in states]
        else:
            parts = operator.derived(spectra)
        levels = np.concatenate([part.ravel() for part in parts])
        rounding = np.concatenate([_rounding(part) for part in parts])
        points = request.lam.size
        width = points_at_once(levels.size, request)
        found = solve_groups(
            solve_group,
            [*range(0, points, width), points],
            np.arange(points),
            threads=1,
            is_brief=True,
            stop=np.zeros(1, bool),
            progress=progress,
        )
    return found | {"eigenvalues": np.sort(levels)}


def _rounding(levels: np.ndarray) -> np.ndarray:
    """How far each level may be off, which the norm of its component decides."""
    size = levels.shape[-1]
    if size == 1:  # the level of an isolated node is exact
        return np.zeros(levels.size)
    return np.repeat(ROUNDING * np.abs(levels).max(axis=-1), size)


def _is_resolved(distance: np.ndarray, rounding: np.ndarray, request: Request) -> np.ndarray:
    """Whether the density at each point stays within 1 %, wherever the levels truly lie."""
    if rounding.max() < 1e-3 * request.epsilon:
        return np.ones(distance.shape[1], bool)
    gap = np.abs(distance.real)
    most = (1 / (np.maximum(gap - rounding, 0) - 1j * request.epsilon)).imag
    least = (1 / (gap + rounding - 1j * request.epsilon)).imag
    if request.by_node:  # A node may see one level alone.
        return (most <= 1.02 * least).all(axis=0)
    return most.sum(axis=0) <= 1.02 * least.sum(axis=0)


def _diagonal(
    states: list[States], z: np.ndarray, *, real_too: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Re Δ_i and Im Δ_i, by node and point."""
    re, im = np.zeros((2, sum(each.nodes.size for each in states), len(z)))
    for nodes, levels, weights in states:
        green = 1 / (z - levels[..., None])
        im[nodes] = weights @ green.imag.copy()
        if real_too:
            re[nodes] = weights @ green.real.copy()
    return re, im
