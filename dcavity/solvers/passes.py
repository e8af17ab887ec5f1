"""The cavity recursion on SIMD lanes, as passes along a `Schedule`.

Row s of `u` is the latest message w² Δ on the edge with slot s, for LANES values of z. A node has
one or two links in each direction as a rule, so those cases are spelt out.
"""

from typing import Any

import numpy as np

from dcavity.solvers.compiled import inline
from dcavity.solvers.lanes import item, join, load, prefetch, real, sqrt, store
from dcavity.solvers.schedule import AHEAD, Links, Schedule


@inline
def _message(links: Links, link: int, u: np.ndarray, ahead: int) -> Any:
    if ahead:
        prefetch(u, item(links.slot, link + ahead))
    return load(u, item(links.slot, link))


@inline
def _send(links: Links, link: int, u: np.ndarray, field: Any) -> None:
    store(u, item(links.slot, link), item(links.w2, link) / field)


@inline
def _receive(links: Links, p: int, u: np.ndarray, field: Any, ahead: int) -> Any:
    """The field less the messages on these links of the node at position p."""
    start, stop = item(links.first, p), item(links.first, p + 1)
    if stop > start:
        field = field - _message(links, start, u, ahead)
        if stop > start + 1:
            field = field - _message(links, start + 1, u, ahead)
            for link in range(start + 2, stop):
                field = field - _message(links, link, u, ahead)
    return field


@inline
def _reply(links: Links, p: int, u: np.ndarray, field: Any, ahead: int, after: np.ndarray) -> None:
    """Replace the message on each of these links by w² / (field − the messages on the others)."""
    start, stop = item(links.first, p), item(links.first, p + 1)
    if stop == start + 1:
        _message(links, start, u, ahead)
        _send(links, start, u, field)
    elif stop == start + 2:
        first, second = _message(links, start, u, ahead), _message(links, start + 1, u, ahead)
        _send(links, start, u, field - second)
        _send(links, start + 1, u, field - first)
    elif stop > start:
        # Suffix and prefix sums: adding all and taking one back would cancel.
        rest = _message(links, stop - 1, u, ahead) + _message(links, stop - 2, u, ahead)
        for link in range(stop - 3, start, -1):
            store(after, link - start, rest)
            rest = rest + _message(links, link, u, ahead)
        first = _message(links, start, u, ahead)
        _send(links, start, u, field - rest)
        field = field - first
        for link in range(start + 1, stop - 2):
            message = _message(links, link, u, 0)
            _send(links, link, u, field - load(after, link - start))
            field = field - message
        first, second = _message(links, stop - 2, u, 0), _message(links, stop - 1, u, 0)
        _send(links, stop - 2, u, field - second)
        _send(links, stop - 1, u, field - first)


@inline
def _local_term(graph: Schedule, p: int, z: Any) -> Any:
    return item(graph.slope, p) * z - item(graph.offset, p)


@inline
def inwards(graph: Schedule, z: Any, u: np.ndarray, fields: np.ndarray, after: np.ndarray) -> None:
    """Solve the trees from their leaves, fold them into the core's `fields`, and start the core."""
    earlier, later = graph.earlier, graph.later
    for p in range(graph.node.size):
        field = _receive(graph.children, p, u, _local_term(graph, p, z), AHEAD)
        start, stop = item(later.first, p), item(later.first, p + 1)
        if p < graph.tree_nodes:
            if stop > start:
                _send(later, start, u, field)
            continue
        store(fields, p - graph.tree_nodes, field)
        if stop > start:
            # Start from the solution if all nodes were like this one. Outside that band the
            # modulus keeps Im u > 0, because at ε = 0 a real start would stay real.
            others = stop - start + item(earlier.first, p + 1) - item(earlier.first, p) - 1
            half = 0.5 * real(field)
            delta = 1.0 / join(half, -sqrt(abs(others * item(later.w2, start) - half * half)))
            for link in range(start, stop):
                store(u, item(later.slot, link), item(later.w2, link) * delta)


@inline
def sweep(graph: Schedule, u: np.ndarray, fields: np.ndarray, after: np.ndarray) -> None:
    """Update every message of the core once: a backward pass, then a forward pass."""
    for p in range(graph.node.size - 1, graph.tree_nodes - 1, -1):
        field = _receive(graph.later, p, u, load(fields, p - graph.tree_nodes), 0)
        _reply(graph.earlier, p, u, field, -AHEAD, after)
    for p in range(graph.tree_nodes, graph.node.size):
        field = _receive(graph.earlier, p, u, load(fields, p - graph.tree_nodes), AHEAD)
        _reply(graph.later, p, u, field, 0, after)


@inline
def outwards(graph: Schedule, z: Any, u: np.ndarray, delta: np.ndarray, after: np.ndarray) -> None:
    """A last backward pass, out to the leaves, that writes Δ_i to row i of `delta`."""
    for p in range(graph.node.size - 1, -1, -1):
        field = _receive(graph.later, p, u, _local_term(graph, p, z), 0)
        to_core = _receive(graph.children, p, u, field, -AHEAD)
        to_children = _receive(graph.earlier, p, u, field, -AHEAD)
        store(delta, item(graph.node, p), 1.0 / _receive(graph.children, p, u, to_children, 0))
        _reply(graph.earlier, p, u, to_core, 0, after)
        _reply(graph.children, p, u, to_children, 0, after)
