"""The one way in to the methods, for single matrices, peak weights and samples alike."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.solvers import auto
from dcavity.solvers.exact.dense import eigenvalues, eigenvalues_cost
from dcavity.solvers.methods import METHODS, method_named
from dcavity.solvers.peaks import peaks_request, weigh_peaks
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request, require_choice

_LONG_SECONDS = 120.0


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

    After "auto", the attribute `expected_error` is above `auto.ACCURACY` if no method was within
    that. The result is then the cavity method's.
    """
    require_answerable(request)
    found = Solution({}, {})
    if request.peaks:
        weights, attrs = weigh_peaks(_curves, operator, request)
        found = Solution({"peak_weight": weights}, attrs)
    if request.lam.size:
        arrays, attrs = _curves(operator, request, progress)
        found = Solution(found.arrays | arrays, attrs)
    if request.diagonalize:
        found.arrays["eigenvalues"] = operator.derived(eigenvalues)
    return found


def _curves(operator: Operator, request: Request, progress: Progress | None = None) -> Solution:
    if request.method == "auto":
        return _by_choice(operator, request, progress)
    method = method_named(request.method)
    arrays = method.solve(operator, request, progress)
    return Solution(arrays, {"method": request.method} | method.settings(request))


def _by_choice(operator: Operator, request: Request, progress: Progress | None) -> Solution:
    outline, best = Outline.of(operator), None

    def attempt(chosen: Request) -> Solution:
        arrays, attrs = _curves(operator, chosen, progress)
        error = auto.expected_error(outline, chosen, arrays["rho"])
        return Solution(arrays, attrs | {"chosen_by": "auto", "expected_error": error})

    for chosen, (seconds, _) in auto.choices(outline, request):
        if seconds > _LONG_SECONDS and request.is_one_off:
            logging.getLogger("dcavity").info(
                "The quickest method within 1 %% is %s, at roughly %.0f minutes on one core.",
                chosen.method,
                seconds / 60,
            )
        found = attempt(chosen)
        if found.attrs["expected_error"] > auto.ACCURACY:
            continue
        if found.arrays["converged"].all():
            return found
        if best is None or found.arrays["converged"].sum() > best.arrays["converged"].sum():
            best = found
    return best or attempt(replace(request, method="cavity"))


def cost(outline: Outline, request: Request) -> Cost:
    """What `solve` takes."""
    parts = [_curves_cost(outline, request)] if request.lam.size else []
    if request.diagonalize:
        parts.append(eigenvalues_cost(outline))
    if request.peaks:
        # The cavity method's cost needs no matrix, and so no scale.
        scale = 1.0 if request.method == "cavity" else outline.operator.typical
        parts += 2 * [_curves_cost(outline, peaks_request(request, scale))]
    return Cost(sum(part.seconds for part in parts), max(part.memory for part in parts))


def _curves_cost(outline: Outline, request: Request) -> Cost:
    if request.method != "auto":
        return method_named(request.method).cost(outline, request)
    choice = next(auto.choices(outline, request), None)
    return choice.cost if choice else method_named("cavity").cost(outline, request)
