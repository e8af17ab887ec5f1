"""The one way in to the methods, for single matrices, peak weights and samples alike."""

import logging
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.solvers import auto, extremes
from dcavity.solvers.exact.dense import eigenvalues, eigenvalues_cost
from dcavity.solvers.methods import METHODS, method_named
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request, require_choice

_LONG_SECONDS = 3.0  # "auto" says what it expects beyond this
# The ε that weighs a peak, in units of the typical weight: far below the spacing of levels.
_PEAK_EPSILON = 1e-10
_ABOVE_ROUNDING = 450  # the least such ε, in units of the rounding of a double
_ABOVE_SINGLE_ROUNDING = 30


class Solution(NamedTuple):
    """Named arrays, and the method and settings behind them."""

    arrays: Arrays
    attrs: dict[str, Any]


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
    found = _weigh_peaks(operator, request) if request.peaks else Solution({}, {})
    if request.lam.size:
        arrays, attrs = _curves(operator, request, progress)
        found = Solution(found.arrays | arrays, attrs)
    if request.diagonalize:
        found.arrays["eigenvalues"] = operator.derived(eigenvalues)
    if request.extremes:
        found.arrays.update(extremes.solve(operator, int(request.extremes), int(request.seed)))
    return found


def cost(outline: Outline, request: Request) -> Cost:
    """What `solve` takes."""
    parts = [_curves_cost(outline, request)] if request.lam.size else []
    if request.diagonalize:
        parts.append(eigenvalues_cost(outline))
    if request.extremes:
        parts.append(extremes.cost(outline, request.extremes))
    if request.peaks:
        # The cavity method's cost needs no matrix, and so no scale.
        scale = 1.0 if request.method == "cavity" else outline.operator.typical
        parts += 2 * [_curves_cost(outline, at_peaks(request, scale))]
    return Cost(sum(part.seconds for part in parts), max(part.memory for part in parts))


def _curves(operator: Operator, request: Request, progress: Progress | None = None) -> Solution:
    if request.method == "auto":
        return _by_choice(operator, request, progress)
    method = method_named(request.method)
    arrays = method.solve(operator, request, progress)
    return Solution(arrays, {"method": request.method} | method.settings(request))


def _curves_cost(outline: Outline, request: Request) -> Cost:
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
        tried.append(_curves(operator, choice.request, progress))
        if tried[-1].arrays["converged"].all():
            break
    if tried:
        arrays, attrs = max(tried, key=lambda each: each.arrays["converged"].sum())
        error = float(np.nansum(arrays.get("rho_stderr", 0)) / (np.nansum(arrays["rho"]) or 1))
    else:
        arrays, attrs = _curves(operator, replace(request, method="cavity"), progress)
        error = math.nan
    return Solution(arrays, attrs | {"chosen_by": "auto", "expected_error": error})


def _announce(outline: Outline, choice: auto.Choice) -> None:
    request = choice.request
    # Peaks take two widths, but one diagonalisation serves both.
    seconds = choice.cost.seconds * (2 if request.atoms_only and request.method != "exact" else 1)
    if seconds > _LONG_SECONDS:
        time = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        text = f"auto chose the {request.method} method, and expects about {time} on one core."
        if 3 * _curves_cost(outline, replace(request, method="cavity")).seconds < seconds:
            text += " If the graph is random, method='cavity' (--method cavity) is much quicker."
        logging.getLogger("dcavity").warning(text)


def at_peaks(request: Request, scale: float) -> Request:
    """The request for the density at the peaks, on a matrix with weights of this size."""
    epsilon = request.peak_epsilon or _PEAK_EPSILON * scale
    return replace(request, lam=np.array(request.peaks), epsilon=epsilon, peaks=(), atoms_only=True)


def _weigh_peaks(operator: Operator, request: Request) -> Solution:
    """The limit of π ε ρ(λ) as ε → 0 at each peak, NaN where it failed."""
    narrow = at_peaks(request, operator.typical)
    widths = _peak_widths(operator, narrow)
    weight, blurred = np.empty((2, widths.size))
    attrs: dict[str, Any] = {}
    for width in np.unique(widths).tolist():
        for found, epsilon in ((weight, width), (blurred, 4 * width)):
            each = replace(narrow, lam=narrow.lam[widths == width], epsilon=epsilon)
            arrays, said = _curves(operator, each)
            found[widths == width] = np.pi * epsilon * arrays["rho"]
            attrs = attrs or said | {"epsilon": width}
            narrow = replace(narrow, method=said["method"])  # one method behind all of them
    # An atom's weight does not depend on ε. A continuous density adds a multiple of ε, which can
    # be taken out, and a band edge one of √ε.
    weight = np.where(weight < 0.75 * blurred, 0.0, (4 * weight - blurred) / 3)
    return Solution({"peak_weight": weight}, attrs)


def _peak_widths(operator: Operator, narrow: Request) -> np.ndarray:
    """The ε for each position: wide enough to cover the rounding of its eigenvalues."""
    epsilon, rounding = narrow.epsilon, _ABOVE_ROUNDING * float(np.finfo(float).eps)
    is_single = narrow.peak_epsilon is None and operator.is_single_precision
    if is_single:
        rounding = _ABOVE_SINGLE_ROUNDING * float(np.finfo(np.float32).eps)
        epsilon = rounding * operator.typical
    least = rounding * np.abs(narrow.lam) / epsilon
    # Few distinct widths, since each costs two solves.
    step = 4.0 if is_single else 100.0
    widths = epsilon * step ** np.ceil(np.log(np.maximum(least, 1)) / np.log(step))
    if narrow.peak_epsilon is None and not (operator.gram or operator.matrix.diagonal().any()):
        # Huge weights also make eigenvalues as small as their inverses. At 0 nothing is rounded.
        widths[narrow.lam == 0] *= max(operator.typical / operator.scale, 1e-20) ** 2
    return widths
