"""The order in which the numba engine visits nodes.

Along a path that keeps its direction in that order, news travels any distance in a single pass.
So trees come first, from their leaves, and the core is ordered to give every node about as many
earlier neighbours as later ones. That halves the number of sweeps on a random graph.
"""

from typing import NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import item
from dcavity.solvers.jit.pointers import bare

_DISTINCT = 8  # larger numbers of earlier or later neighbours are not told apart


class _Work(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    degree: np.ndarray
    node: np.ndarray
    level: np.ndarray  # the length of the longest path that leads up to a node
    shape: np.ndarray  # its numbers of earlier and later neighbours
    spare: np.ndarray
    counts: np.ndarray
    ends: np.ndarray  # the head and tail of each rank's queue
    queue: np.ndarray  # a node and the next entry; entry 0 stands for none


def order_nodes(indptr: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, int]:
    """The nodes in visiting order, and how many of them lie outside the 2-core."""
    # Kernels that allocate take longer to compile.
    n, degree = indptr.size - 1, (indptr[1:] - indptr[:-1]).view(np.int32)
    node, widest = np.empty(n, np.uint32), int(degree.max())
    rows = np.zeros((4, n + _DISTINCT**2), np.uint32)
    ends, queue = np.zeros(4 * widest + 2, np.uint32), np.empty(2 * n + indices.size + 2, np.uint32)
    work = _Work(indptr, indices, degree, node, rows[0], rows[1], rows[2], rows[3], ends, queue)
    return node, _order(work, n, widest)


@kernel
def _order(arrays: _Work, n: int, widest: int) -> int:
    work = bare(arrays)
    trees = _strip_leaves(work, n)
    _balance(work, trees, n, widest)
    # Nodes of one level are not neighbours, so their order changes no number. The processor can
    # overlap their work, and predicts its branches best when equal shapes follow each other.
    for start, stop in ((np.int64(0), trees), (trees, n)):
        _sort(work.node, start, stop, work.shape, work.spare, work.counts)
        _sort(work.spare, start, stop, work.level, work.node, work.counts)
    return trees


@inline
def _strip_leaves(work: _Work, n: int) -> int:
    """Line up the nodes outside the 2-core, leaves first. Their `degree` becomes −1."""
    indptr, degree, node = work.indptr, work.degree, work.node
    count = done = 0
    for i in range(n):
        if degree[i] <= 1:
            node[count] = i
            count += 1
    while done < count:
        i = item(node, done)
        start, stop = item(indptr, i), item(indptr, i + 1)
        work.shape[i] = _shape(stop - start - degree[i], item(degree, i))
        degree[i] = -1
        done += 1
        for entry in range(start, stop):
            j = work.indices[entry]
            if degree[j] > 0:
                degree[j] -= 1
                if work.level[j] <= work.level[i]:
                    work.level[j] = work.level[i] + 1
                if degree[j] == 1:
                    node[count] = j
                    count += 1
    return count


@inline
def _balance(work: _Work, count: int, n: int, middle: int) -> None:
    """Line up the other nodes greedily, by the excess of placed over unplaced neighbours.

    A node's rank is that excess plus `middle`, and −1 once it is placed. Each rank has a queue,
    whose entries go stale when a node's rank rises.
    """
    rank, level, ends, used = work.degree, work.level, work.ends, np.int64(1)
    for i in range(n):
        if rank[i] >= 0:
            rank[i], level[i] = middle - rank[i], 0
            used = _enqueue(i, item(rank, i), ends, work.queue, used)
    best = 2 * middle
    while count < n:
        head = item(ends, 2 * best)
        if head == 0:
            best -= 1
            continue
        i, ends[2 * best] = item(work.queue, 2 * head), work.queue[2 * head + 1]
        if rank[i] != best:
            continue
        excess, later = best - middle, np.int64(0)
        work.node[count], rank[i] = i, -1
        count += 1
        for entry in range(item(work.indptr, i), item(work.indptr, i + 1)):
            j = item(work.indices, entry)
            if rank[j] >= 0:
                later += 1
                rank[j] += 2
                if level[j] <= level[i]:
                    level[j] = level[i] + 1
                if rank[j] > best:
                    best = item(rank, j)
                used = _enqueue(j, item(rank, j), ends, work.queue, used)
        work.shape[i] = _shape(later + excess, later)


@inline
def _enqueue(i: int, rank: int, ends: np.ndarray, queue: np.ndarray, used: int) -> int:
    queue[2 * used], queue[2 * used + 1] = i, 0
    if ends[2 * rank] == 0:
        ends[2 * rank] = used
    else:
        queue[2 * item(ends, 2 * rank + 1) + 1] = used
    ends[2 * rank + 1] = used
    return used + 1


@inline
def _shape(earlier: int, later: int) -> int:
    top = _DISTINCT - 1
    return (earlier if earlier < top else top) * _DISTINCT + (later if later < top else top)


@part
def _sort(
    nodes: np.ndarray,
    start: int,
    stop: int,
    key: np.ndarray,
    result: np.ndarray,
    ends: np.ndarray,
) -> None:
    """A stable counting sort of a range of nodes. `ends` holds zeros, before and after."""
    top = 0
    for p in range(start, stop):
        k = item(key, item(nodes, p))
        ends[k] += 1
        top = k if k > top else top
    ends[0] += start
    for k in range(top):
        ends[k + 1] += ends[k]
    for p in range(stop - 1, start - 1, -1):
        ends[key[nodes[p]]] -= 1
        result[ends[key[nodes[p]]]] = nodes[p]
    for k in range(top + 1):
        ends[k] = 0
