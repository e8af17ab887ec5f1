"""What a user must know before trusting the result for one matrix."""

import math
from dataclasses import replace

import numpy as np

from dcavity.diagnostics import levels, limits, loops, mass, real_axis
from dcavity.diagnostics.findings import Finding
from dcavity.operators import Operator
from dcavity.readers.matrix import option
from dcavity.solvers import solving
from dcavity.solvers.request import Arrays, Outline, Progress, Request

_RESOLVENT = "--resolvent (resolvent=True in Python)"


def check_solution(
    operator: Operator,
    request: Request,
    solution: solving.Solution,
    *,
    thorough: bool = False,
    progress: Progress | None = None,
) -> tuple[list[Finding], loops.LoopError | None]:
    """The doubts about a density or about peak weights, and the loop error if it was checked.

    With `thorough` it is checked on any graph, with more time. Notes may come with the doubts.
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
        error = loops.estimate([operator], request, seconds, arrays, progress)
    elif not loops.is_cleared(operator, request, limits.SECONDS):
        estimate = loops.estimate_at_peaks if request.peaks else loops.estimate
        error = estimate([operator], request, _allowed(operator, request), arrays)
    if error:
        said = loops.findings_of(error, request, "this graph", _remedy(request, is_unverified))
        found += said or (_unchecked(error, request.epsilon) if thorough else [])
    return found + _too_narrow(operator, request, arrays, thorough), error


def check_default_grid(lam: np.ndarray, rho: np.ndarray, epsilon: float) -> list[Finding]:
    """The doubt about a grid that dcavity chose, if the curve on it does not integrate to 1."""
    if epsilon == 0 or np.isnan(rho).any():  # each has a warning of its own
        return []
    if (found := mass.account(lam, rho, epsilon, subject="matrix")) is None:
        return []
    message = (
        f"The density integrates to {found.curve:.3f}, not 1: the default grid cannot resolve "
        f"every peak as narrow as ε = {epsilon:g}. Raise {option('epsilon')}, or count the "
        f"eigenvalues in `integrated` with {_RESOLVENT}."
    )
    return [Finding("grid", message, abs(found.rest), epsilon)]


def _unchecked(error: loops.LoopError, epsilon: float) -> list[Finding]:
    """What a user who asked for the check must know, if it fell short."""
    remedy = f"Raise {option('epsilon')} for a result that is checked."
    if math.isnan(error.worst):
        return [Finding("unchecked", f"The graph is too large to check for loops. {remedy}")]
    message = (
        f"ε = {epsilon:g} is too small to check, so the loop error is that at the larger "
        f"ε = {error.epsilon:g}. It grows as ε shrinks. {remedy}"
    )
    # At ε = 0 no check is possible, and the attribute `loop_error_epsilon` says what stood in.
    return [Finding("unchecked", message)] if error.epsilon > epsilon > 0 else []


def _allowed(operator: Operator, request: Request) -> float:
    """The seconds that a check may take."""
    solve = replace(request, method="cavity", engine="numba", extremes=0)
    return max(limits.SOLVES * solving.cost(Outline.of(operator), solve).seconds, limits.SECONDS)


def _too_narrow(
    operator: Operator, request: Request, arrays: Arrays, thorough: bool
) -> list[Finding]:
    """What the cavity method gets wrong because ε is below the spacing of levels."""
    if request.localization:
        return levels.ipr_below_spacing(operator, request, arrays["rho"])
    if request.epsilon > 0:
        return []
    if not thorough and real_axis.lacks_little(operator, request, arrays["rho"]):
        return []
    broaden = f"Broaden them, as with {option('epsilon', loops.smooth_epsilon(operator))}"
    return real_axis.lacking(iter([operator]), request, _allowed(operator, request)).findings(
        real_axis.beyond_grid(operator, request),
        broaden=f"{broaden}, or count them in `integrated` with {_RESOLVENT}.",
        weigh=f"{broaden}. {mass.WEIGH_PEAKS['matrix']}",
    )


def _remedy(request: Request, has_no_other_method: bool) -> str:
    """What to do about the error from loops."""
    if not has_no_other_method:
        condition = "" if request.epsilon else ", if ε is positive"
        return f"{option('method', 'auto')} takes a method that sees them{condition}."
    if request.peaks:
        return "Trust them only if the graph is random, or weigh the peaks of a smaller one."
    if request.epsilon == 0:
        return f"Give {option('epsilon')} a positive value."
    if request.by_node:
        return f"Raise {option('epsilon')}, or ask for fewer nodes."
    return f"Raise {option('epsilon')}."


def _unconverged(request: Request, arrays: Arrays, method: str) -> list[Finding]:
    """The peaks or points that the method could not solve."""
    if request.peaks:
        failed = np.array(request.peaks)[np.isnan(arrays["peak_weight"])].tolist()
        message = (
            f"The peak weight did not converge at λ = {failed}, and is NaN there. Try another "
            "method, or give epsilon a larger value than the default."
        )
        return [Finding("unconverged", message)] if failed else []
    converged = arrays["converged"]
    if converged.all():
        return []
    count = f"{np.count_nonzero(~converged):,} of {converged.size:,} points did not converge"
    if method not in ("cavity", "lanczos"):
        message = (
            f"{count}: rounding errors are too large there, so the density is NaN. "
            f"Raise {option('epsilon')}."
        )
        return [Finding("unconverged", message)]
    message = (
        f"{count}, and the density there is NaN. "
        f"Raise {option('epsilon')} or {option('max_sweeps')}."
    )
    if request.epsilon == 0 and 0 in request.lam[~converged]:
        message += " At λ = 0 the density may be infinite, so leave that point out of the grid."
    return [Finding("unconverged", message)]


def _unconverged_extremes(arrays: Arrays, size: int) -> list[Finding]:
    """The extreme eigenvalues that failed. Ranks beyond the matrix's size do not count."""
    values = np.concatenate([arrays["lowest"][:size], arrays["highest"][:size]])
    message = (
        f"{np.isnan(values).sum():,} of {values.size:,} extreme eigenvalues did not converge, and "
        "are NaN. Their levels lie too close for an iterative solver, or a huge entry rounds them "
        f"away. Take them from `eigenvalues`, which {option('method', 'exact')} gives."
    )
    return [Finding("extremes", message)] if np.isnan(values).any() else []
