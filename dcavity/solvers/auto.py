"""The methods that are sure to be right on a matrix, in the order of their modelled time."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from dcavity.resources import available_memory
from dcavity.solvers.cavity.graph import is_forest
from dcavity.solvers.methods import METHODS, method_named
from dcavity.solvers.request import Cost, Outline, Request

# Diagonalising so many rows is over long before a kernel would be compiled.
_SMALL = 1024
_HOPELESS_SECONDS = 86_400.0
# The models of two methods can misjudge their ratio by a factor of two or so. Within that factor an
# exact method goes before one with noise.
_HANDICAPS = {"lanczos": 2.0}
_LITTLE = 2**28  # bytes; below this, the memory at hand has no say in the choice


class Choice(NamedTuple):
    request: Request
    cost: Cost


def choices(
    outline: Outline,
    request: Request,
    among: Sequence[str] = METHODS,
    seconds: float = _HOPELESS_SECONDS,
) -> Iterator[Choice]:
    """The methods that are right and can answer within `seconds`, the quickest first.

    A method is right if it is exact or has error bars of its own. The cavity method is exact on
    forests alone.

    Finding a method's cost can take longer than another's solve, so each enters the queue with
    a cheap lower bound, and is looked at only if that comes first.
    """

    def is_feasible(cost: Cost) -> bool:
        fits = cost.memory < _LITTLE or cost.memory < available_memory()
        return fits and cost.seconds < seconds

    requests = {name: replace(request, method=name) for name in among}
    able = [name for name in among if not method_named(name).refusal(requests[name])]
    side = outline.rows
    if outline.kind == "gram" and not request.by_node:
        side = min(side, outline.nodes - outline.rows)
    if request.is_one_off and side <= _SMALL and "exact" in able:
        able.remove("exact")
        if is_feasible(cost := method_named("exact").cost(outline, requests["exact"])):
            yield Choice(requests["exact"], cost)
    if "cavity" in able and not outline.operator.derived(is_forest):
        able.remove("cavity")

    queue: list[tuple[float, str, Cost | None]] = []

    def enqueue(name: str, expected: float, cost: Cost | None) -> None:
        if expected < seconds:
            heapq.heappush(queue, (_HANDICAPS.get(name, 1) * expected, name, cost))

    for name in able:
        enqueue(name, method_named(name).least_seconds(outline, requests[name]), None)
    while queue:
        _, name, known = heapq.heappop(queue)
        if known is not None:
            yield Choice(requests[name], known)
        elif is_feasible(cost := method_named(name).cost(outline, requests[name])):
            enqueue(name, cost.seconds, cost)
