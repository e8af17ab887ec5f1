"""The order in which the numba engine visits nodes.

Along a path that keeps its direction in that order, news travels any distance in a single pass.
So trees come first, from their leaves, and the core is ordered to give every node about as many
earlier neighbours as later ones. That halves the number of sweeps on a random graph.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.cavity.graph import CavityGraph
from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import item
from dcavity.solvers.jit.pointers import bare, fetch, past

_DISTINCT = 8  # larger numbers of earlier or later neighbours are not told apart
# A node's record, which a large graph fetches from memory in one go. Its rank is −1 once it is
# placed, and its level is the length of the longest path that leads up to it.
_RANK, _LEVEL, _START, _STOP, _RECORD = range(5)
_AHEAD = 12  # entries of a queue


class _Work(NamedTuple):
    indices: np.ndarray
    records: np.ndarray
    placed: np.ndarray  # the nodes as they were lined up, and in that order:
    level: np.ndarray
    shape: np.ndarray  # the numbers of earlier and later neighbours
    queue: np.ndarray  # a stretch for each rank, with its nodes from `head` up to `tail`
    head: np.ndarray
    tail: np.ndarray


def order_nodes(graph: CavityGraph) -> tuple[np.ndarray, int]:
    """The nodes in visiting order, and how many of them lie outside the 2-core."""
    # Kernels that allocate take longer to compile.
    indptr, indices = graph.pattern
    n, degree = indptr.size - 1, indptr[1:] - indptr[:-1]
    records = np.zeros((n, _RECORD), np.int32)
    records[:, _RANK], records[:, _START], records[:, _STOP] = degree, indptr[:-1], indptr[1:]
    # A node can reach the ranks within its degree of the middle.
    reach = np.bincount(degree)[::-1].cumsum()
    room = np.concatenate([reach, reach[-2::-1]])
    head = room.cumsum() - room
    queue = np.zeros(head[-1] + room[-1] + _AHEAD, np.uint32)
    placed, level, shape, spare, counts = np.zeros((5, n + _DISTINCT**2), np.uint32)
    work = _Work(indices, records, placed, level, shape, queue, head, head.copy())
    order = np.arange(n, dtype=np.uint32)
    trees = _order(work, n, reach.size - 1, order, spare, counts)
    return placed[order], trees


@kernel
def _order(
    arrays: _Work, n: int, middle: int, order: np.ndarray, spare: np.ndarray, counts: np.ndarray
) -> int:
    work, order, spare, counts = bare(arrays), bare(order), bare(spare), bare(counts)
    trees = _strip_leaves(work, n)
    _balance(work, trees, n, middle)
    # Nodes of one level are not neighbours, so their order changes no number. The processor can
    # overlap their work, and predicts its branches best when equal shapes follow each other.
    for start, stop in ((np.int64(0), trees), (trees, n)):
        _sort(order, start, stop, work.shape, spare, counts)
        _sort(spare, start, stop, work.level, order, counts)
    return trees


@inline
def _strip_leaves(work: _Work, n: int) -> Any:
    """Line up the nodes outside the 2-core, leaves first. A rank is the degree that is left."""
    count = done = np.int64(0)
    for i in range(n):
        work.placed[count] = i
        count += work.records[_RECORD * i + _RANK] <= 1
    while done < count:
        _fetch_ahead(work, past(work.placed, done))
        node = past(work.records, _RECORD * item(work.placed, done))
        start, stop, later = item(node, _START), item(node, _STOP), item(node, _RANK)
        _place(work, node, done, stop - start - later, later)
        done += 1
        for entry in range(start, stop):
            other = past(work.records, _RECORD * item(work.indices, entry))
            if other[_RANK] > 0:
                other[_RANK] -= 1
                _follow(node, other)
                work.placed[count] = work.indices[entry]
                count += other[_RANK] == 1
    return count


@inline
def _balance(work: _Work, count: int, n: int, middle: int) -> None:
    """Line up the other nodes greedily, by the excess of placed over unplaced neighbours.

    A rank is now that excess plus `middle`. A queue's entry goes stale when its node's rank rises.
    """
    for i in range(n):
        node = past(work.records, _RECORD * i)
        if node[_RANK] >= 0:
            node[_RANK], node[_LEVEL] = middle - node[_RANK], 0
            _enqueue(work, i, item(node, _RANK))
    best = 2 * middle
    while count < n:
        head = item(work.head, best)
        if head == work.tail[best]:
            best -= 1
            continue
        work.head[best], i = head + 1, item(work.queue, head)
        _fetch_ahead(work, past(work.queue, head))
        node = past(work.records, _RECORD * i)
        if node[_RANK] != best:
            continue
        excess, later = best - middle, np.int64(0)
        for entry in range(item(node, _START), item(node, _STOP)):
            other = past(work.records, _RECORD * item(work.indices, entry))
            if other[_RANK] >= 0:
                fetch(work.indices, item(other, _START))
                later, rank = later + 1, item(other, _RANK) + 2
                other[_RANK], best = rank, rank if rank > best else best
                _follow(node, other)
                _enqueue(work, item(work.indices, entry), rank)
        work.placed[count] = i
        _place(work, node, count, later + excess, later)
        count += 1


@inline
def _fetch_ahead(work: _Work, queue: np.ndarray) -> None:
    """Fetch in three stages what a queue's next nodes need: record, edges, neighbours' records."""
    fetch(work.records, _RECORD * item(queue, _AHEAD))
    node = past(work.records, _RECORD * item(queue, 2 * _AHEAD // 3))
    fetch(work.indices, item(node, _START))
    node = past(work.records, _RECORD * item(queue, _AHEAD // 3))
    start, last = item(node, _START), item(node, _STOP) - 1
    if start <= last:
        for entry in range(start, start + 4):
            fetch(work.records, _RECORD * item(work.indices, entry if entry < last else last))


@inline
def _enqueue(work: _Work, i: int, rank: int) -> None:
    work.queue[work.tail[rank]] = i
    work.tail[rank] += 1


@inline
def _follow(node: np.ndarray, other: np.ndarray) -> None:
    other[_LEVEL] = other[_LEVEL] if other[_LEVEL] > node[_LEVEL] else node[_LEVEL] + 1


@inline
def _place(work: _Work, node: np.ndarray, place: int, earlier: int, later: int) -> None:
    top = _DISTINCT - 1
    shape = (earlier if earlier < top else top) * _DISTINCT + (later if later < top else top)
    work.level[place], work.shape[place], node[_RANK] = node[_LEVEL], shape, -1


@part
def _sort(
    places: np.ndarray,
    start: int,
    stop: int,
    key: np.ndarray,
    result: np.ndarray,
    ends: np.ndarray,
) -> None:
    """A stable counting sort of a range of places. `ends` holds zeros, before and after."""
    top = 0
    for p in range(start, stop):
        k = item(key, item(places, p))
        ends[k] += 1
        top = k if k > top else top
    ends[0] += start
    for k in range(top):
        ends[k + 1] += ends[k]
    for p in range(stop - 1, start - 1, -1):
        ends[key[places[p]]] -= 1
        result[ends[key[places[p]]]] = places[p]
    for k in range(top + 1):
        ends[k] = 0
