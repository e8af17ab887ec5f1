"""The cavity recursion on SIMD lanes, as passes along a `Schedule`.

Row s of `u` is the latest message w² Δ on the edge with slot s, for LANES values of z.
"""

from typing import Any

import numpy as np

from dcavity.solvers.compiled import inline
from dcavity.solvers.lanes import join, load, prefetch, real, splat, sqrt, store
from dcavity.solvers.schedule import Schedule

# Beyond so many slots the messages have left the cache, and are fetched some links ahead.
_CACHED_SLOTS, _AHEAD = 4096, 48


@inline
def _receive(graph: Schedule, u: np.ndarray, field: Any, start: int, stop: int) -> Any:
    """The field less the messages on these links."""
    for link in range(start, stop):
        field = field - load(u, graph.slot[link])
    return field


@inline
def _reply(
    graph: Schedule, u: np.ndarray, field: Any, start: int, stop: int, after: np.ndarray
) -> None:
    """Replace the message on each of these links by w² / (field − the messages on the others)."""
    slot, w2 = graph.slot, graph.w2
    if stop - start == 1:
        store(u, slot[start], w2[start] / field)
    elif stop - start == 2:
        first, second = load(u, slot[start]), load(u, slot[start + 1])
        store(u, slot[start], w2[start] / (field - second))
        store(u, slot[start + 1], w2[start + 1] / (field - first))
    elif stop > start:
        # Suffix and prefix sums: adding all and taking one back would cancel.
        rest = load(u, slot[stop - 1])
        for link in range(stop - 2, start, -1):
            store(after, link - start, rest)
            rest = rest + load(u, slot[link])
        store(after, 0, rest)
        for link in range(start, stop - 1):
            message = load(u, slot[link])
            store(u, slot[link], w2[link] / (field - load(after, link - start)))
            field = field - message
        store(u, slot[stop - 1], w2[stop - 1] / field)


@inline
def _fetch(graph: Schedule, u: np.ndarray, start: int, stop: int, ahead: int) -> None:
    if graph.slots > _CACHED_SLOTS:
        for link in range(max(start + ahead, 0), min(stop + ahead, graph.slot.size)):
            prefetch(u, graph.slot[link])


@inline
def inwards(graph: Schedule, z: Any, u: np.ndarray, fields: np.ndarray, after: np.ndarray) -> None:
    """Solve the trees from their leaves, fold them into the core's `fields`, and start the core."""
    for p in range(graph.node.size):
        start, core, later, stop = _links(graph, p)
        _fetch(graph, u, start, stop, _AHEAD)
        field = _receive(graph, u, graph.slope[p] * z - graph.offset[p], start, core)
        if p < graph.tree_nodes:
            _reply(graph, u, field, later, stop, after)
            continue
        store(fields, p - graph.tree_nodes, field)
        # The solution if all nodes were like this one. The modulus keeps Im u > 0 outside its
        # band, because at ε = 0 a real start would stay real.
        half = 0.5 * real(field)
        for link in range(later, stop):
            root = sqrt(abs((stop - core - 1) * graph.w2[link] - half * half))
            store(u, graph.slot[link], graph.w2[link] / join(half, -root))


@inline
def sweep(graph: Schedule, u: np.ndarray, fields: np.ndarray, after: np.ndarray) -> None:
    """Update every message of the core once: a backward pass, then a forward pass."""
    for p in range(graph.node.size - 1, graph.tree_nodes - 1, -1):
        start, core, later, stop = _links(graph, p)
        _fetch(graph, u, start, stop, -_AHEAD)
        field = _receive(graph, u, load(fields, p - graph.tree_nodes), later, stop)
        _reply(graph, u, field, core, later, after)
    for p in range(graph.tree_nodes, graph.node.size):
        start, core, later, stop = _links(graph, p)
        _fetch(graph, u, start, stop, _AHEAD)
        field = _receive(graph, u, load(fields, p - graph.tree_nodes), core, later)
        _reply(graph, u, field, later, stop, after)


@inline
def outwards(graph: Schedule, z: Any, u: np.ndarray, delta: np.ndarray, after: np.ndarray) -> None:
    """A last backward pass, out to the leaves, that writes Δ_i to row i of `delta`."""
    for p in range(graph.node.size - 1, -1, -1):
        start, _, later, stop = _links(graph, p)
        _fetch(graph, u, start, stop, -_AHEAD)
        field = _receive(graph, u, graph.slope[p] * z - graph.offset[p], later, stop)
        store(delta, graph.node[p], 1.0 / _receive(graph, u, field, start, later))
        _reply(graph, u, field, start, later, after)


@inline
def _links(graph: Schedule, p: int) -> tuple[Any, Any, Any, Any]:
    bounds, k = graph.bounds, np.uint64(3 * p)
    one = np.uint64(1)
    return (
        np.int64(bounds[k]),
        np.int64(bounds[k + one]),
        np.int64(bounds[k + one + one]),
        np.int64(bounds[k + one + one + one]),
    )
