"""The order in which the numba engine visits nodes, and where it keeps their messages.

Nodes are put in a line. A forward pass sends each node's messages to its later neighbours, and a
backward pass to its earlier ones. A message is used up before the reply is sent, so both share
one slot. Along a path that keeps its direction, news travels any distance in a single pass; hence
the order tries to give every node as many earlier neighbours as later ones.
"""

from typing import NamedTuple

import numpy as np

from dcavity.solvers.compiled import inline, kernel
from dcavity.solvers.graph import CavityGraph


class Schedule(NamedTuple):
    """A graph in visiting order: the nodes of trees, leaves first, and then the core.

    The links of the node at position p run from ``bounds[3 p]`` to ``bounds[3 p + 3]``: first
    those to earlier tree nodes, from ``bounds[3 p + 1]`` those to earlier core nodes, and from
    ``bounds[3 p + 2]`` those to later nodes.
    """

    node: np.ndarray  # by position: the node's number in the graph, and its local term
    slope: np.ndarray
    offset: np.ndarray
    bounds: np.ndarray
    slot: np.ndarray  # by link
    w2: np.ndarray
    tree_nodes: int
    tree_slots: int  # the slots after these belong to the core
    slots: int


def build_schedule(graph: CavityGraph) -> Schedule:
    """Order the nodes of a graph."""
    w2 = graph.w2
    indptr, indices = w2.indptr.astype(np.int64), w2.indices.astype(np.int32, copy=False)
    node, bounds, slot, weights, trees, tree_slots = _arrange(indptr, indices, w2.data)
    local = graph.slope[node], graph.offset[node]
    return Schedule(node, *local, bounds, slot, weights, trees, tree_slots, w2.nnz // 2)


@inline
def _strip_leaves(
    indptr: np.ndarray, indices: np.ndarray, degree: np.ndarray, node: np.ndarray
) -> int:
    """Line up the nodes outside the 2-core, leaves first. Their `degree` becomes −1."""
    count = 0
    for first in range(degree.size):
        i = first
        while i <= first and 0 <= degree[i] <= 1:  # a later node has its own turn
            node[count], degree[i] = i, -1
            count += 1
            for link in range(indptr[i], indptr[i + 1]):
                if degree[indices[link]] > 0:
                    i = indices[link]
                    degree[i] -= 1
                    break
    return count


@inline
def _order_core(
    indptr: np.ndarray,
    indices: np.ndarray,
    rank: np.ndarray,
    node: np.ndarray,
    top: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Fill `node` greedily, by the excess of placed over unplaced neighbours.

    `rank` is that excess plus a constant, or −1 once placed. Each rank has a linked stack of
    (node, next entry) that starts at `top`; entries that have gone stale are skipped.
    """
    used = 0
    for i in range(rank.size):
        if rank[i] >= 0:
            stack[used, 0], stack[used, 1], top[rank[i]] = i, top[rank[i]], used
            used += 1
    best, count = top.size - 1, 0
    while count < node.size:
        if top[best] < 0:
            best -= 1
            continue
        i, top[best] = stack[top[best], 0], stack[top[best], 1]
        if rank[i] != best:
            continue
        node[count], rank[i] = i, -1
        count += 1
        for link in range(indptr[i], indptr[i + 1]):
            j = indices[link]
            if rank[j] >= 0:
                rank[j] += 2
                stack[used, 0], stack[used, 1], top[rank[j]] = j, top[rank[j]], used
                used += 1
                best = max(best, rank[j])


@kernel
def _arrange(indptr: np.ndarray, indices: np.ndarray, w2: np.ndarray) -> tuple:
    n, links = indptr.size - 1, indices.size
    node, degree = np.empty(n, np.int32), np.empty(n, np.int32)
    widest = 0
    for i in range(n):
        degree[i] = indptr[i + 1] - indptr[i]
        widest = max(widest, degree[i])
    trees = _strip_leaves(indptr, indices, degree, node)
    for i in range(n):
        degree[i] = widest - degree[i] if degree[i] >= 0 else -1
    top, stack = np.full(2 * widest + 1, -1, np.int32), np.empty((n + links // 2, 2), np.int32)
    _order_core(indptr, indices, degree, node[trees:], top, stack)

    position, bounds = np.empty(n, np.int32), np.zeros(3 * n + 1, np.uint32)
    for p in range(n):
        position[node[p]] = p
        bounds[3 * p + 3] = bounds[3 * p] + indptr[node[p] + 1] - indptr[node[p]]
        bounds[3 * p + 2] = bounds[3 * p]
    # Each node numbers its edges to later nodes, and adds them to those nodes' earlier links.
    slot, weights = np.empty(links, np.uint32), np.empty(links)
    slots = tree_slots = 0
    for p in range(n):
        if p <= trees:
            for q in range(p, n if p == trees else p + 1):
                bounds[3 * q + 1] = bounds[3 * q + 2]
        here = np.int64(bounds[3 * p + 2])
        for link in range(indptr[node[p]], indptr[node[p] + 1]):
            q = position[indices[link]]
            if q > p:
                there = bounds[3 * q + 2]
                slot[here] = slot[there] = slots
                weights[here] = weights[there] = w2[link]
                bounds[3 * q + 2] += 1
                here += 1
                slots += 1
        if p < trees:
            tree_slots = slots
    return node, bounds, slot, weights, trees, tree_slots
