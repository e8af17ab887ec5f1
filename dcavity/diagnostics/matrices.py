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

    With `thorough` it is measured on any graph, with more time and less noise.
    """
    arrays, attrs = solution
    found = _unconverged(request, arrays, attrs["method"])
    if request.extremes:
        found += _unconverged_extremes(arrays, operator.size)
    if attrs["method"] != "cavity":  # the others see every loop and every level
        return found, loops.LoopError(0.0, request.epsilon) if thorough else None
    request = replace(request, method="cavity", extremes=0)
    solve = solving.cost(Outline.of(operator), replace(request, engine="numba")).seconds
    seconds = max(limits.SOLVES * solve, limits.SECONDS)

    remedy = (
        f"{option('method', 'auto')} takes a method that sees them, such as elimination or lanczos"
    )
    remedy += ", if ε is positive." if request.epsilon == 0 else "."
    if math.isnan(attrs.get("expected_error", 0)):
        remedy = _remedy_for_auto(request)
        found.append(loops.unverified(request, remedy))

    error = None
    if thorough:
        seconds = max(seconds, limits.SECONDS_ON_REQUEST)
        error = loops.measure([operator], request, seconds, arrays, slack=2, progress=progress)
    elif loops.is_cleared(operator, request, seconds):
        pass
    elif request.peaks:
        error = loops.measure_peaks([operator], request, seconds, arrays)
    else:
        error = loops.measure([operator], request, seconds, arrays)
    if error:
        said = loops.in_words(error, request, "this graph", remedy)
        if thorough and not said and error.epsilon > request.epsilon:
            message = (
                f"ε = {request.epsilon:g} is too small to check, so the loop error is that at the "
                f"larger ε = {error.epsilon:g}. It grows as ε shrinks."
            )
            said = [Finding("unverified", message, 0.0, request.epsilon)]
        found += said

    if request.epsilon == 0 and not levels.holds_the_count(operator, request, arrays["rho"]):
        if fraction := levels.localized_fraction(iter([operator]), request, seconds):
            remedy = f"Give {option('epsilon')} a value above the spacing of levels, such as "
            remedy += f"{loops.smooth_epsilon(operator):g}, or count them with --resolvent "
            found.append(levels.lacks_localized(fraction, remedy + "(resolvent=True in Python)."))
    elif request.localization:
        found += levels.ipr_below_spacing(operator, request, arrays["rho"])
    return found, error


def _remedy_for_auto(request: Request) -> str:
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
