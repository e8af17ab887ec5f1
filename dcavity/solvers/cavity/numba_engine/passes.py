"""The cavity recursion on SIMD lanes, as passes along a `Schedule`.

Row s of `u` is the latest message w² Δ on the edge with slot s, for LANES values of z. A node has
up to three links in each direction as a rule, so those cases are spelt out.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.cavity.numba_engine.determinant import one, times
from dcavity.solvers.cavity.numba_engine.schedule import AHEAD, SHARED_ROWS, Links, Schedule
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import (
    exchange,
    imag,
    item,
    join,
    load,
    prefetch,
    real,
    splat,
    sqrt,
    store,
)

# Where to prefetch. For plain constants numba would compile each function once for each value.
_BEFORE, _HERE, _AFTER = np.array([-AHEAD, 0, AHEAD], np.int64)
# A graph of more nodes than this is watched in groups of 2 ** _GROUP_BITS, to spare memory traffic.
_GROUPED, _GROUP_BITS = 4096, 4


class Core(NamedTuple):
    """What a sweep works on, all in one precision. The `Schedule` explains most of it."""

    earlier: Links
    later: Links
    row: np.ndarray
    rest: np.ndarray
    u: np.ndarray
    fields: np.ndarray  # local terms less the messages from trees
    after: np.ndarray  # room for one node's partial sums
    first_node: int
    nodes: int
    first_slot: int  # the rows of u before this one belong to trees
    slots: int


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
            if stop > start + 2:
                field = field - _message(links, start + 2, u, ahead)
                for link in range(start + 3, stop):
                    field = field - _message(links, link, u, ahead)
    return field


@inline
def _reply(
    links: Links, p: int, u: np.ndarray, out: np.ndarray, field: Any, ahead: int, after: np.ndarray
) -> None:
    """Answer the message on each of these links by w² / (field − the messages on the others)."""
    start, stop = item(links.first, p), item(links.first, p + 1)
    if stop == start + 1:
        _message(links, start, u, ahead)
        _send(links, start, out, field)
    elif stop == start + 2:
        first, second = _message(links, start, u, ahead), _message(links, start + 1, u, ahead)
        _send(links, start, out, field - second)
        _send(links, start + 1, out, field - first)
    elif stop == start + 3:
        first, second = _message(links, start, u, ahead), _message(links, start + 1, u, ahead)
        third = _message(links, start + 2, u, ahead)
        _send(links, start, out, field - third - second)
        _send(links, start + 1, out, field - third - first)
        _send(links, start + 2, out, field - first - second)
    elif stop > start:
        # Suffix and prefix sums: adding all and taking one back would cancel.
        rest = _message(links, stop - 1, u, ahead) + _message(links, stop - 2, u, ahead)
        for link in range(stop - 3, start, -1):
            store(after, link - start, rest)
            rest = rest + _message(links, link, u, ahead)
        first = _message(links, start, u, ahead)
        _send(links, start, out, field - rest)
        field = field - first
        for link in range(start + 1, stop - 2):
            message = _message(links, link, u, _HERE)
            _send(links, link, out, field - load(after, link - start))
            field = field - message
        first, second = _message(links, stop - 2, u, _HERE), _message(links, stop - 1, u, _HERE)
        _send(links, stop - 2, out, field - second)
        _send(links, stop - 1, out, field - first)


@inline
def _local_term(graph: Schedule, p: int, z: Any) -> Any:
    return item(graph.slope, p) * z - item(graph.offset, p)


@inline
def _field(core: Core, p: int) -> Any:
    return load(core.fields, item(core.row, p)) - item(core.rest, p)


@part
def inwards(graph: Schedule, z: Any, core: Core, trees: np.ndarray, multiply: bool) -> None:
    """Solve the trees from their leaves, and fold them into the fields of the core's nodes.

    The two rows of `trees` get the product of their messages Δ, if asked to `multiply` them.
    """
    product, leaves, u = one(), graph.tree_nodes, core.u
    store(core.fields, 0, 0.0 * z)
    store(core.fields, 1, z)
    for step in range(leaves + graph.rows - SHARED_ROWS):
        row = step - leaves + SHARED_ROWS
        p = step if step < leaves else item(graph.owner, row)
        field = _receive(graph.children, p, u, _local_term(graph, p, z), _AFTER)
        if step >= leaves:
            store(core.fields, row, field)
            continue
        if item(graph.later.first, p + 1) > item(graph.later.first, p):
            _send(graph.later, item(graph.later.first, p), u, field)
        if multiply:
            product = times(product, 1.0 / field)
    store(trees, 0, product[0])
    store(trees, 1, product[1])


@inline
def guess(core: Core) -> None:
    """Give each node the messages that it would send if all nodes were like it."""
    earlier, later = core.earlier, core.later
    for p in range(core.first_node, core.nodes):
        start, stop = item(later.first, p), item(later.first, p + 1)
        if stop > start:
            others = stop - start + item(earlier.first, p + 1) - item(earlier.first, p) - 1
            half = 0.5 * real(_field(core, p))
            # Outside that band the modulus keeps Im u > 0: at ε = 0 a real start would stay real.
            delta = 1.0 / join(half, -sqrt(abs(others * item(later.w2, start) - half * half)))
            for link in range(start, stop):
                store(core.u, item(later.slot, link), item(later.w2, link) * delta)


@part
def backward(core: Core) -> None:
    """Update the core's messages to earlier nodes. With `forward`, that makes a sweep."""
    for p in range(core.nodes - 1, core.first_node - 1, -1):
        field = _receive(core.later, p, core.u, _field(core, p), _HERE)
        _reply(core.earlier, p, core.u, core.u, field, _BEFORE, core.after)


@part
def forward(core: Core) -> None:
    """Update the core's messages to later nodes."""
    for p in range(core.first_node, core.nodes):
        field = _receive(core.earlier, p, core.u, _field(core, p), _AFTER)
        _reply(core.later, p, core.u, core.u, field, _HERE, core.after)


@part
def outwards(
    graph: Schedule,
    z: Any,
    core: Core,
    down: np.ndarray,
    seen: np.ndarray,
    delta: np.ndarray,
    keep: bool,
    sums: np.ndarray,
) -> None:
    """A backward pass, out to the leaves. If asked to `keep` Δ, it goes to row p of `delta`.

    Messages towards the leaves go to `down`, so that the pass can be repeated, and `seen` remembers
    Σ Im Δ for each group of nodes. `sums` gets three rows of sums over the counted nodes: Δ;
    (Im Δ)² and the change of Im Δ; each group's change squared.
    """
    u, after, shift = core.u, core.after, _GROUP_BITS * (graph.nodes > _GROUPED)
    squares = moved = moved_squares = group = zero = splat(0.0)
    total = join(zero, zero)
    for p in range(graph.nodes - 1, -1, -1):
        in_core = p >= graph.tree_nodes
        field = _receive(graph.later, p, u if in_core else down, _local_term(graph, p, z), _HERE)
        if in_core:
            to_core = _receive(graph.children, p, u, field, _BEFORE)
            field = _receive(graph.earlier, p, u, field, _BEFORE)
            _reply(graph.earlier, p, u, u, to_core, _HERE, after)
        found = 1.0 / _receive(graph.children, p, u, field, _BEFORE)
        _reply(graph.children, p, u, down, field, _HERE, after)
        if item(graph.slope, p):  # 1 on counted nodes, else 0
            total, squares = total + found, squares + imag(found) * imag(found)
            group = group + imag(found)
        if p >> shift << shift == p:
            change = group - exchange(seen, p >> shift, group)
            moved, moved_squares, group = moved + change, moved_squares + change * change, zero
        if keep:
            store(delta, p, found)
    store(sums, 0, total)
    store(sums, 1, join(squares, moved))
    store(sums, 2, join(moved_squares, moved_squares))
