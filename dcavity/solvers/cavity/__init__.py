"""The cavity method: exact on forests, close on large random graphs, blind to loops.

With z = λ − iε, the diagonal Δ_i of (z − A)⁻¹ follows from one message on each directed edge:

    Δ_{i→j} = 1 / (z − A_ii − Σ_{l ∈ ∂i, l ≠ j} |A_il|² Δ_{l→i})
    Δ_i     = 1 / (z − A_ii − Σ_{l ∈ ∂i} |A_il|² Δ_{l→i})            ρ(λ) = Σ_i Im Δ_i / (π N)

Rogers, Pérez Castillo, Kühn and Takeda, Phys. Rev. E 78, 031116 (2008), arXiv:0803.1553.

`graph` brings every operator into that form, `density` chooses the points and judges the results,
and one of two engines iterates until the rules of `convergence` are met.
"""

from typing import Any

from dcavity.solvers import costs
from dcavity.solvers.cavity.density import solve
from dcavity.solvers.request import Cost, Outline, Request

__all__ = ["cost", "least_seconds", "refusal", "settings", "solve"]


def refusal(request: Request) -> str:
    return ""


def cost(outline: Outline, request: Request) -> Cost:
    size = outline.nodes + outline.entries
    per_message = costs.CAVITY_SCIPY_MESSAGE
    if request.engine == "numba":  # messages that outgrow the cache take longer
        per_message = costs.CAVITY_MESSAGE * min(1 + size / 4e6, 2)
        if request.by_node:
            per_message *= 3
    if outline.entries < 2 * outline.nodes:  # mostly trees, which need no iteration
        per_message /= 3
    points = max(request.lam.size, 16) * (3 if request.atoms_only else 1)
    memory = 400 * size
    if request.by_node:
        memory += 800 * outline.nodes
    if request.nodes is not None:
        memory += 16 * len(request.nodes) * request.lam.size
    return Cost(per_message * size * points, memory)


def least_seconds(outline: Outline, request: Request) -> float:
    return cost(outline, request).seconds


def settings(request: Request) -> dict[str, Any]:
    return {"engine": request.engine, "tol": float(request.tol)}
