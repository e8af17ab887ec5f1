"""The one way in to the methods, for single matrices, peak weights and samples alike."""

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.solvers import extremes
from dcavity.solvers.curves import curves_cost, solve_curves
from dcavity.solvers.exact.dense import eigenvalues, eigenvalues_cost
from dcavity.solvers.methods import METHODS, method_named
from dcavity.solvers.peaks import at_peaks, weigh_peaks
from dcavity.solvers.request import Cost, Outline, Progress, Request, Solution, require_choice

__all__ = ["Solution", "at_peaks", "cost", "require_answerable", "solve"]


def require_answerable(request: Request) -> None:
    """Refuse a request that no matrix could make valid."""
    require_choice("method", request.method, (*METHODS, "auto"))
    if request.method != "auto" and (refusal := method_named(request.method).refusal(request)):
        raise InputError(refusal)
    if request.probes is not None and request.method != "lanczos":
        raise InputError("probes applies to the lanczos method only.")


def solve(operator: Operator, request: Request, progress: Progress | None = None) -> Solution:
    """Everything that `request` asks for.

    After "auto", the attribute `expected_error` is the relative standard error of the density, and
    0 for a method without noise. It is NaN if only the cavity method could answer, on a graph with
    loops.
    """
    require_answerable(request)
    found = weigh_peaks(operator, request) if request.peaks else Solution({}, {})
    if request.lam.size:
        arrays, attrs = solve_curves(operator, request, progress)
        found = Solution(found.arrays | arrays, attrs)
    if request.diagonalize:
        found.arrays["eigenvalues"] = operator.derived(eigenvalues)
    if request.extremes:
        found.arrays.update(extremes.solve(operator, int(request.extremes), int(request.seed)))
    return found


def cost(outline: Outline, request: Request) -> Cost:
    """The time and memory of `solve`."""
    parts = [curves_cost(outline, request)] if request.lam.size else []
    if request.diagonalize:
        parts.append(eigenvalues_cost(outline))
    if request.extremes:
        parts.append(extremes.cost(outline, request.extremes))
    if request.peaks:
        # The cavity method's cost needs no matrix, and so no scale.
        scale = 1.0 if request.method == "cavity" else outline.operator.typical
        parts += 2 * [curves_cost(outline, at_peaks(request, scale))]
    return Cost(sum(part.seconds for part in parts), max(part.memory for part in parts))
