"""The cavity recursion on SIMD lanes, as passes along a `Schedule`.

Row s of `u` is the latest message w² Δ on the edge with slot s, for LANES values of z. A node has
up to three links in each direction as a rule, so those cases are spelt out.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.cavity.numba_engine.schedule import AHEAD, SHARED_ROWS, Links, Schedule
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import (
    abs2,
    binary_exponent,
    exchange,
    imag,
    inverse_binary_power,
    is_negative,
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
# The half-plane is turned by this angle, so that a negative real number lies outside it whatever
# the sign of its zero.
_TILT = 1e-30


class Core(NamedTuple):
    """What a sweep works on, all in one precision. The `Schedule` explains most of it.

    Tr (z − A)⁻¹ is the derivative of ln det(z − A), so the trees add to it without being visited:
    the trace is Σ Δ_p d(field_p)/dz over the core, plus what the trees have on their own.
    """

    earlier: Links
    later: Links
    row: np.ndarray
    rest: np.ndarray
    u: np.ndarray
    fields: np.ndarray  # local terms less the messages from trees
    slopes: np.ndarray  # d(field)/dz, and in one more row the trees' own trace
    seen: np.ndarray  # Im of the trace at the last look, for each block of nodes
    after: np.ndarray  # room for one node's partial sums
    first_node: int
    nodes: int
    first_slot: int  # the rows of u before this one belong to trees
    slots: int
    rows: int
    block_bits: int  # a block has 2 to this power of nodes


class Trace(NamedTuple):
    """Im Tr (z − A)⁻¹ in each lane, and how it has moved since the last look."""

    total: Any
    squares: Any  # of the blocks' parts
    moved: Any
    moved_squares: Any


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
def inwards(graph: Schedule, z: Any, core: Core, du: np.ndarray) -> None:
    """Solve the trees from their leaves, and fold them into the fields and slopes of the core.

    `du` is room for the derivatives of the trees' messages.
    """
    leaves, u, zero = graph.tree_nodes, core.u, 0.0 * z
    own_trace, unit = zero, join(splat(1.0), splat(0.0))
    store(core.fields, 0, zero)
    store(core.fields, 1, z)
    store(core.slopes, 0, zero)
    store(core.slopes, 1, unit)
    for step in range(leaves + graph.rows - SHARED_ROWS):
        row = step - leaves + SHARED_ROWS
        p = step if step < leaves else item(graph.owner, row)
        field, slope = _local_term(graph, p, z), item(graph.slope, p) * unit
        for link in range(item(graph.children.first, p), item(graph.children.first, p + 1)):
            field = field - _message(graph.children, link, u, _AFTER)
            slope = slope - _message(graph.children, link, du, _AFTER)
        if step >= leaves:
            store(core.fields, row, field)
            store(core.slopes, row, slope)
            continue
        delta = 1.0 / field
        own_trace = own_trace + slope * delta
        for link in range(item(graph.later.first, p), item(graph.later.first, p + 1)):  # its parent
            message = item(graph.later.w2, link) * delta
            store(u, item(graph.later.slot, link), message)
            store(du, item(graph.later.slot, link), zero - message * (slope * delta))
    store(core.slopes, graph.rows, own_trace)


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
def backward(core: Core, look: bool) -> Trace:
    """Update the core's messages to earlier nodes. With `forward`, that makes a sweep.

    The trace is found on the way, if asked to `look` at it.
    """
    squares = moved = moved_squares = block = zero = real(load(core.fields, 0))
    total = imag(load(core.slopes, core.rows))
    for p in range(core.nodes - 1, core.first_node - 1, -1):
        field = _receive(core.later, p, core.u, _field(core, p), _HERE)
        if look:
            full = _receive(core.earlier, p, core.u, field, _HERE)
            slope, place = load(core.slopes, item(core.row, p)), p - core.first_node
            block = block + (imag(slope) * real(full) - real(slope) * imag(full)) / abs2(full)
            if place >> core.block_bits << core.block_bits == place:
                change = block - exchange(core.seen, place >> core.block_bits, block)
                total, squares = total + block, squares + block * block
                moved, moved_squares, block = moved + change, moved_squares + change * change, zero
        _reply(core.earlier, p, core.u, core.u, field, _BEFORE, core.after)
    return Trace(total, squares, moved, moved_squares)


@part
def forward(core: Core) -> None:
    """Update the core's messages to later nodes."""
    for p in range(core.first_node, core.nodes):
        field = _receive(core.earlier, p, core.u, _field(core, p), _AFTER)
        _reply(core.later, p, core.u, core.u, field, _HERE, core.after)


@part
def outwards(
    graph: Schedule, z: Any, core: Core, down: np.ndarray, delta: np.ndarray, keep: bool
) -> tuple[Any, Any]:
    """A last backward pass, out to the leaves. Returns Σ Δ and Σ (Im Δ)² over the counted nodes.

    Messages towards the leaves go to `down`. If asked to `keep` Δ, it goes to row p of `delta`.
    """
    u, after, total, squares = core.u, core.after, 0.0 * z, splat(0.0)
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
        if keep:
            store(delta, p, found)
    return total, squares


@part
def determinant(graph: Schedule, u: np.ndarray, delta: np.ndarray, result: np.ndarray) -> None:
    """det(z − A) over the product of all w², from the messages that `outwards` leaves.

    With e_j the links of node j to earlier nodes in the core, and i an earlier neighbour:

        ln det = Σ_core (e_j − 1) ln Δ_j − Σ_core ln Δ_{j→i} − Σ_trees ln Δ_{child→parent}

    A logarithm for each term would cost more than the solve, so the terms are multiplied. `result`
    gets a numerator and a denominator of order one, and as a third complex number the powers of two
    and the half turns about the origin that were taken out of their ratio.
    """
    above = below = join(splat(1.0), splat(0.0)), join(splat(0.0), splat(0.0))
    for p in range(graph.nodes):
        earlier = item(graph.earlier.first, p + 1) - item(graph.earlier.first, p)
        is_child = p < graph.tree_nodes and item(graph.later.first, p + 1) > item(
            graph.later.first, p
        )
        if earlier == 0 and not is_child:
            below = _times(below, load(delta, p))
        for _ in range(earlier - 1):
            above = _times(above, load(delta, p))
    for s in range(graph.slots):
        below = _times(below, load(u, s))
    store(result, 0, above[0])
    store(result, 1, below[0])
    store(result, 2, above[1] - below[1])


@inline
def _times(product: Any, factor: Any) -> Any:
    """Multiply by a factor whose argument lies in [0, π]."""
    value = product[0] * factor
    size = abs(real(value)) + abs(imag(value))
    turned = is_negative(imag(value) + _TILT * real(value))
    rescale = (1.0 - 2.0 * turned) * inverse_binary_power(size)
    return rescale * value, product[1] + join(binary_exponent(size), turned)
