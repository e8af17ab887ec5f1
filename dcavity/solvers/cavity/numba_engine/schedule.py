"""Where the numba engine keeps each message, and how a node finds it.

Nodes stand in a line (see `ordering`). A forward pass sends each node's messages to its later
neighbours, and a backward pass to its earlier ones. A message is used up before the reply is
sent, so both use one slot.
"""

from typing import NamedTuple

import numpy as np

from dcavity.solvers.cavity.graph import CavityGraph
from dcavity.solvers.cavity.numba_engine.ordering import order_nodes
from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import item
from dcavity.solvers.jit.pointers import bare, fetch

# Messages are fetched from memory so many links before they are needed.
AHEAD = 48
SHARED_ROWS = 2
# While the schedule is built, an index is fetched the first number of steps before it is needed,
# and what it points to the second.
_FAR, _NEAR = 24, 12
_SMALL_OFFSET = 8.0  # a larger one would cancel too many digits of z in single precision


class Links(NamedTuple):
    """Ends of edges. The node at position p has those from ``first[p]`` up to ``first[p + 1]``.

    The first and last AHEAD entries are padding.
    """

    first: np.ndarray
    slot: np.ndarray
    w2: np.ndarray


class Schedule(NamedTuple):
    """A graph in visiting order: the nodes of trees, leaves first, and then the core.

    Most nodes of the core have no trees, and their field is slope × z less a small offset. They
    all use the rows 0 and 1 of the fields, which spares a sweep a fifth of its traffic.
    """

    node: np.ndarray  # by position: the node's number in the graph, and its local term
    slope: np.ndarray
    offset: np.ndarray
    row: np.ndarray  # by position: its row of the fields, and the offset that this row lacks
    rest: np.ndarray
    owner: np.ndarray  # by row: the position that has it to itself
    children: Links  # to earlier nodes in trees
    earlier: Links  # to earlier nodes in the core
    later: Links  # to later nodes; these are in the order of their slots
    tree_nodes: int
    nodes: int
    tree_slots: int  # the slots after these belong to the core
    slots: int
    rows: int


def build_schedule(graph: CavityGraph) -> Schedule:
    """Order the nodes of a graph and give each edge its slot."""
    empty = empty_schedule(*order_nodes(graph), slots=graph.w2.nnz // 2)
    given = _Given(*graph.pattern, graph.w2.data, graph.slope, graph.offset)
    position, target = np.empty_like(empty.node), np.zeros_like(empty.later.slot)
    tree_slots, rows = _fill(given, empty, position, target)
    return empty._replace(tree_slots=tree_slots, rows=rows)


def empty_schedule(node: np.ndarray, tree_nodes: int, slots: int) -> Schedule:
    """A schedule of these nodes whose links and terms are all zero."""
    n = node.size
    first, (row, owner) = np.zeros((3, n + 1), np.uint32), np.zeros((2, n + SHARED_ROWS), np.uint32)
    slot, w2 = np.zeros((2, slots + 2 * AHEAD), np.uint32), np.zeros((2, slots + 2 * AHEAD))
    # The links to children and to earlier nodes lie in the same arrays, one after the other.
    children, earlier = Links(first[0], slot[0], w2[0]), Links(first[1], slot[0], w2[0])
    links = children, earlier, Links(first[2], slot[1], w2[1])
    slope, offset, rest = np.zeros((3, n))
    sizes = tree_nodes, n, 0, slots, SHARED_ROWS
    return Schedule(node, slope, offset, row, rest, owner, *links, *sizes)


class _Given(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    w2: np.ndarray
    slope: np.ndarray
    offset: np.ndarray


@kernel
def _fill(
    given: _Given, schedule: Schedule, position: np.ndarray, target: np.ndarray
) -> tuple[int, int]:
    """Fill the schedule's arrays of zeros. Returns its `tree_slots` and `rows`."""
    given, graph, position, target = bare(given), bare(schedule), bare(position), bare(target)
    n, later = graph.nodes, graph.later
    last, last_entry = n - 1, 2 * graph.slots - 1
    for p in range(n):
        fetch(position, item(graph.node, _soon(p, _FAR, last)))
        position[graph.node[p]] = p
    # Number the edges by their earlier node. `target` gets the position of each later node.
    for i in range(n):
        fetch(later.first, item(position, _soon(i, _FAR, last)))
        count = 0
        for entry in range(item(given.indptr, i), item(given.indptr, i + 1)):
            fetch(position, item(given.indices, _soon(entry, AHEAD, last_entry)))
            count += position[given.indices[entry]] > position[i]
        later.first[position[i] + 1] = count
    _accumulate(later.first, n, np.int64(AHEAD))
    for i in range(n):
        fetch(later.first, item(position, _soon(i, _FAR, last)))
        link = item(later.first, item(position, _soon(i, _NEAR, last)))
        fetch(target, link)
        fetch(later.w2, link)
        link = item(later.first, item(position, i))
        for entry in range(item(given.indptr, i), item(given.indptr, i + 1)):
            fetch(position, item(given.indices, _soon(entry, AHEAD, last_entry)))
            if position[given.indices[entry]] > position[i]:
                target[link], later.w2[link] = position[given.indices[entry]], given.w2[entry]
                link += 1
    for slot in range(graph.slots):
        later.slot[AHEAD + slot] = slot
    split = item(later.first, graph.tree_nodes)
    _other_ends(later, target, n, np.int64(AHEAD), split, graph.children)
    _other_ends(later, target, n, split, AHEAD + graph.slots, graph.earlier)

    rows = SHARED_ROWS
    for p in range(n):
        fetch(given.slope, item(graph.node, _soon(p, _FAR, last)))
        fetch(given.offset, item(graph.node, _soon(p, _FAR, last)))
        slope, offset = given.slope[graph.node[p]], given.offset[graph.node[p]]
        graph.slope[p], graph.offset[p] = slope, offset
        if p < graph.tree_nodes:
            continue
        if graph.children.first[p + 1] > graph.children.first[p] or abs(offset) > _SMALL_OFFSET:
            graph.row[p], graph.owner[rows] = rows, p
            rows += 1
        else:
            graph.row[p], graph.rest[p] = slope > 0, offset
    return split - AHEAD, rows


@inline
def _soon(index: int, steps: int, last: int) -> int:
    return index + steps if index + steps < last else last


@inline
def _accumulate(first: np.ndarray, n: int, start: int) -> None:
    first[0] += start
    for p in range(n):
        first[p + 1] += first[p]


@inline
def _other_ends(
    later: Links, target: np.ndarray, n: int, start: int, stop: int, links: Links
) -> None:
    """Give the later nodes of these links their own ends of them."""
    for link in range(start, stop):
        fetch(links.first, item(target, link + _FAR))
        links.first[target[link]] += 1
    _accumulate(links.first, n, start)
    for link in range(stop - 1, start - 1, -1):
        fetch(links.first, item(target, link - _FAR))
        end = item(links.first, item(target, link - _NEAR)) - 1
        fetch(links.slot, end)
        fetch(links.w2, end)
        end = item(links.first, item(target, link)) - 1
        links.first[target[link]] = end
        links.slot[end], links.w2[end] = link - AHEAD, later.w2[link]
