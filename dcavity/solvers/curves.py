"""The density and the other variables along λ, by a named method or by the choice of "auto"."""

import logging
import math
from dataclasses import replace

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers import auto
from dcavity.solvers.methods import method_named
from dcavity.solvers.request import Cost, Outline, Progress, Request, Solution

_LONG_SECONDS = 3.0  # "auto" says what it expects beyond this


def solve_curves(
    operator: Operator, request: Request, progress: Progress | None = None
) -> Solution:
    """The variables along λ, from the method that the request names or that "auto" chooses."""
    if request.method == "auto":
        return _by_choice(operator, request, progress)
    method = method_named(request.method)
    arrays = method.solve(operator, request, progress)
    return Solution(arrays, {"method": request.method} | method.settings(request))


def curves_cost(outline: Outline, request: Request) -> Cost:
    """The time and memory of `solve_curves`."""
    if request.method != "auto":
        return method_named(request.method).cost(outline, request)
    choice = next(auto.choices(outline, request), None)
    return choice.cost if choice else method_named("cavity").cost(outline, request)


def _by_choice(operator: Operator, request: Request, progress: Progress | None) -> Solution:
    """The result of the quickest right method that solves every point, or else the most."""
    outline, tried = Outline.of(operator), []
    for choice in auto.choices(outline, request):
        if request.is_one_off:
            _announce(outline, choice)
        tried.append(solve_curves(operator, choice.request, progress))
        if tried[-1].arrays["converged"].all():
            break
    if tried:
        arrays, attrs = max(tried, key=lambda each: each.arrays["converged"].sum())
        error = float(np.nansum(arrays.get("rho_stderr", 0)) / (np.nansum(arrays["rho"]) or 1))
    else:
        arrays, attrs = solve_curves(operator, replace(request, method="cavity"), progress)
        error = math.nan
    return Solution(arrays, attrs | {"chosen_by": "auto", "expected_error": error})


def _announce(outline: Outline, choice: auto.Choice) -> None:
    """Say what a long solve will take, before it starts."""
    request = choice.request
    # Peaks take two widths, but one diagonalisation serves both.
    seconds = choice.cost.seconds * (2 if request.atoms_only and request.method != "exact" else 1)
    if seconds > _LONG_SECONDS:
        time = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        text = f"auto chose the {request.method} method, and expects about {time} on one core."
        if 3 * curves_cost(outline, replace(request, method="cavity")).seconds < seconds:
            text += " If the graph is random, method='cavity' (--method cavity) is much quicker."
        logging.getLogger("dcavity").warning(text)
