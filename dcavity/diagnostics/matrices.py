"""What a user must know before trusting the result for one matrix."""

import math
from dataclasses import replace

import numpy as np

from dcavity.diagnostics import levels, limits, loops
from dcavity.diagnostics.findings import Finding
from dcavity.operators import Operator
from dcavity.readers.matrix import option
from dcavity.solvers import solving
from dcavity.solvers.request import Arrays, Outline, Progress, Request


def check_solution(
    operator: Operator,
    request: Request,
    solution: solving.Solution,
    *,
    thorough: bool = False,
    progress: Progress | None = None,
) -> tuple[list[Finding], loops.LoopError | None]:
    """The doubts about a density or about peak weights, and the loop error if it was measured.

    With `thorough` it is measured on any graph, with more time.
    """
    arrays, attrs = solution
    found = _unconverged(request, arrays, attrs["method"])
    if request.extremes:
        found += _unconverged_extremes(arrays, operator.size)
    if attrs["method"] != "cavity":  # the others see every loop and every level
        return found, loops.LoopError(0.0, request.epsilon) if thorough else None
    is_unverified, error = math.isnan(attrs.get("expected_error", 0)), None
    if is_unverified:
        found.append(loops.unverified(request, _remedy(request, is_unverified)))
    if thorough:
        seconds = max(_allowed(operator, request), limits.SECONDS_ON_REQUEST)
        error = loops.measure([operator], request, seconds, arrays, progress)
    elif not loops.is_cleared(operator, request, limits.SECONDS):
        measure = loops.measure_peaks if request.peaks else loops.measure
        error = measure([operator], request, _allowed(operator, request), arrays)
    if error:
        said = loops.findings_of(error, request, "this graph", _remedy(request, is_unverified))
        found += said or (_unchecked(error, request.epsilon) if thorough else [])
    return found + _too_narrow(operator, request, arrays), error


def _unchecked(error: loops.LoopError, epsilon: float) -> list[Finding]:
    """What a user who asked for the check must know, if it fell short."""
    if math.isnan(error.worst):
        return [Finding("unchecked", "The graph is too large to check at any useful ε.")]
    message = (
        f"ε = {epsilon:g} is too small to check, so the loop error is that at the larger "
        f"ε = {error.epsilon:g}. It grows as ε shrinks."
    )
    return [Finding("unchecked", message)] if error.epsilon > epsilon else []


def _allowed(operator: Operator, request: Request) -> float:
    """The seconds that a check may take."""
    solve = replace(request, method="cavity", engine="numba", extremes=0)
    return max(limits.SOLVES * solving.cost(Outline.of(operator), solve).seconds, limits.SECONDS)


def _too_narrow(operator: Operator, request: Request, arrays: Arrays) -> list[Finding]:
    """What the cavity method gets wrong because ε is below the spacing of levels."""
    if request.localization:
        return levels.ipr_below_spacing(operator, request, arrays["rho"])
    if request.epsilon or levels.holds_the_count(operator, request, arrays["rho"]):
        return []
    fraction = levels.localized_fraction(iter([operator]), request, _allowed(operator, request))
    remedy = (
        f"Broaden them, as with {option('epsilon', loops.smooth_epsilon(operator))}, or count them "
        "in `integrated` with --resolvent (resolvent=True in Python)."
    )
    return [levels.lacks_localized(fraction, remedy)] if fraction else []


def _remedy(request: Request, has_no_other_method: bool) -> str:
    if not has_no_other_method:
        condition = "" if request.epsilon else ", if ε is positive"
        return f"{option('method', 'auto')} takes a method that sees them{condition}."
    if request.peaks:
        return "They can be trusted only if the graph is random, and to a few eigenvalues."
    if request.epsilon == 0:
        return f"Give {option('epsilon')} a positive value."
    return f"Raise {option('epsilon')}{', or ask for fewer nodes' * request.by_node}."


def _unconverged(request: Request, arrays: Arrays, method: str) -> list[Finding]:
    if request.peaks:
        failed = np.array(request.peaks)[np.isnan(arrays["peak_weight"])].tolist()
        message = f"The peak weight did not converge at λ = {failed}, and is NaN there."
        return [Finding("unconverged", message)] if failed else []
    converged = arrays["converged"]
    if not (count := converged.size - np.count_nonzero(converged)):
        return []
    message = f"{count:,} of {converged.size:,} points did not converge"
    if method in ("cavity", "lanczos"):
        message += ", and the density there is NaN. "
        message += f"Raise {option('epsilon')} or {option('max_sweeps')}."
    else:
        message += (
            f": rounding errors are too large there, so it is NaN. Raise {option('epsilon')}."
        )
    return [Finding("unconverged", message)]


def _unconverged_extremes(arrays: Arrays, size: int) -> list[Finding]:
    """Ranks beyond the matrix's size are NaN too, but that is no failure."""
    values = np.concatenate([arrays["lowest"][:size], arrays["highest"][:size]])
    message = (
        f"{np.isnan(values).sum():,} of {values.size:,} extreme eigenvalues did not converge, and "
        "are NaN. Their levels lie too close for an iterative solver, or a huge entry rounds them "
        f"away. {option('method', 'exact')} gives all eigenvalues."
    )
    return [Finding("extremes", message)] if np.isnan(values).any() else []
