"""Does a graph close loops as a random graph with its weights would?

A walk on the 2-core never turns back, and picks edges in proportion to w². Were the graph wired
at random, each step would land on the walk's own path with a known probability: the path's unused
w² over the graph's total. A walk ends when it closes, or when these add up to 0.03. The
closed walks are then as many as the sum of the probabilities, whatever the size and degrees.
Walks last of the order of √N steps, so long loops are seen too.

The screen only decides whether to compare with an exact method. It never states an error.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.cavity.graph import CavityGraph, build_graph

# Closures are also counted over the first steps alone. A lattice inside a large random graph has
# too many within the first of these, and a small crystal has none within the second.
_HAZARDS = np.array([0.001, 0.01, 0.03])
# Standard deviations of too many closures: worth more walks, worth a second look, and beyond doubt.
_SOME, _MANY, _TOO_MANY = 1.5, 2.5, 6.0
# A walk leaves the weaker edges unused, so their number makes a closure likelier than their weight
# says. This factor allows for Gaussian weights.
_UNEVEN = 1.4
_NEGLIGIBLE = 0.01  # of the w² of the edges that walks take
# The chance that a random graph has a given edge. Above this, the signs around its many loops
# matter, and walks do not see them.
_DENSE = 0.05
# A smaller crystal can close as often as a random graph.
_FEWEST_NODES, _FEWEST_ON_LOOPS = 900, 150
# The smallest part with loops that shows depends on the number of walks alone. At this size it is
# a few nodes in a thousand, too few to matter, so a larger graph gets no more walks.
_MOST_WALKS_AT = 10**6
_TO_THE_CORE = 3  # steps; a node that lies deeper in a tree hardly feels the loops
_WEAK, _STEPS_BACK = 0.2, 8  # a walk that has only weak edges ahead goes back to stronger ones
_MULTIPLIER, _INCREMENT, _MASK = 1664525, 1013904223, 2**32 - 1  # a congruential generator
_index: Any = np.uint32  # numba tests every signed index for being negative


class Looks(IntEnum):
    RANDOM = 0
    UNCLEAR = 1  # too small or too dense for walks to tell, or a little off
    LOOPY = 2


def screen(operator: Operator, nodes: np.ndarray | None = None, *, compiled: bool = True) -> Looks:
    """What the graph looks like, as a whole or around these `nodes`. The walks are seeded."""
    graph = operator.derived(build_graph)
    looks = _screen(graph, 0.0, nodes, compiled)
    # Many weak edges change no density, but make a lattice look more random than it is.
    some = graph.w2.data[:: graph.w2.nnz // 256 + 1]
    least = _NEGLIGIBLE * float(some @ some) / (float(some.sum()) or 1)
    if looks is not Looks.LOOPY and 4 * np.count_nonzero(some < least) > some.size:
        return max(looks, _screen(graph, least, nodes, compiled))
    return looks


def _screen(graph: CavityGraph, least: float, nodes: np.ndarray | None, compiled: bool) -> Looks:
    """What the graph looks like without the edges whose w² is below `least`."""
    walk = _compiled() if compiled else _walk
    starts = np.array(np.arange(graph.counted) if nodes is None else nodes, np.uint32)
    walks = 224 + int(2 * min(graph.counted, _MOST_WALKS_AT) ** 0.5)
    tally = np.zeros((3, _HAZARDS.size))
    for count in (walks, walks + 1, 3 * walks):  # more only while those so far leave a doubt
        core, density = walk(*graph.pattern, graph.w2.data, least, starts, count, _HAZARDS, tally)
        if not core:
            return Looks.RANDOM
        closed, expected, steps = tally.tolist()
        # Chance has three parts: the walks, the model, and the few short loops of one graph.
        excess = max(
            (found - mean) / math.sqrt(2 + mean + (mean / 15) ** 2 + (taken / core / 2) ** 2)
            for found, mean, taken in zip(closed, expected, steps, strict=True)
        )
        if excess > _TOO_MANY:
            return Looks.LOOPY
        lacks_short_loops = nodes is None and closed[1] < expected[1] / 6 - 0.2
        if excess < _SOME and not lacks_short_loops:
            break
    if lacks_short_loops and not closed[-1] and expected[-1] > 20:
        return Looks.LOOPY
    is_small = graph.counted < _FEWEST_NODES or core < _FEWEST_ON_LOOPS
    matters = expected[-1] > walks * _HAZARDS[-1] / 3  # or most nodes are far from any loop
    is_a_little_off = excess > _MANY or lacks_short_loops
    walks_cannot_tell = (is_small and matters) or density > _DENSE
    return Looks.UNCLEAR if is_a_little_off or walks_cannot_tell else Looks.RANDOM


@cache
def _compiled() -> Callable[..., Any]:
    from dcavity.solvers.jit.compiled import kernel  # this imports numba

    return kernel(_walk)


def _walk(
    indptr: np.ndarray,
    indices: np.ndarray,
    w2: np.ndarray,
    least: float,
    starts: np.ndarray,
    walks: int,
    hazards: np.ndarray,
    tally: np.ndarray,
) -> tuple[int, float]:
    """Add to `tally`, for each hazard, the closures, their expected number and the steps.

    Return the size of the 2-core, and the mean chance that a random graph has a walk's first edge.
    """
    n = indptr.size - 1
    degree, inwards = np.empty(n, np.int32), np.empty(n, np.uint32)
    mark, parent, unused = np.empty(n, np.int32), np.empty(n, np.uint32), np.empty(n)
    for node in range(n):
        degree[node], inwards[node], mark[node] = 0, node, -1
        for link in range(indptr[node], indptr[node + 1]):
            degree[node] += w2[link] >= least
    for leaf in range(n):  # peel the trees, and keep the way from each node towards the core
        node = _index(leaf)
        while degree[node] == 1:
            link = indptr[node]
            while degree[indices[link]] == 0 or w2[link] < least:
                link = _index(link + 1)
            degree[node], inwards[node] = 0, indices[link]
            node = indices[link]
            degree[node] -= 1
    core, ends, total = 0, 0, 0.0
    is_in_core = np.empty(n, np.bool_)  # smaller than `degree`, so more of it stays in the cache
    for node in range(n):
        is_in_core[node] = degree[node] > 0
        core, ends = core + int(is_in_core[node]), ends + int(degree[node])
    is_open = np.empty(w2.size, np.bool_)  # in the core, and not yet taken by the present walk
    for link in range(w2.size):
        is_open[link] = is_in_core[indices[link]] & (w2[link] >= least)
    for node in range(n):
        for link in range(indptr[node], indptr[node + 1]):
            is_open[link] &= is_in_core[node]
            total += w2[link] * is_open[link]

    state, density, taken = walks, 0.0, np.empty(64 + int(4 * math.sqrt(n)), np.uint32)
    for walk in range(walks if core else 0):
        state = (state * _MULTIPLIER + _INCREMENT) & _MASK
        node = starts[(state * starts.size) >> 32]
        for _ in range(_TO_THE_CORE):
            node = inwards[node]
        mark[node], parent[node], unused[node] = walk, node, 0.0
        risk, open_weight, came_by, open_ends, steps, scale = 0.0, 0.0, 0.0, 0, 0, 0
        while scale < hazards.size:
            first, last, previous = indptr[node], indptr[_index(node + 1)], parent[node]
            ahead = 0.0
            for link in range(first, last):
                ahead += w2[link] * (is_open[link] & (indices[link] != previous))
            open_weight += ahead - unused[node]
            unused[node] = ahead
            if steps == 1 and came_by:
                strengths = (ahead + came_by) * (unused[previous] + came_by)
                density += min(strengths / (total * came_by), 1.0) / walks
            if ahead < _WEAK * came_by:  # nearly a dead end
                behind, came_by = node, 0.0
                for _ in range(_STEPS_BACK):
                    if _WEAK * unused[behind] <= ahead:
                        behind = parent[behind]
                if _WEAK * unused[behind] > ahead:
                    node = behind
                    continue
            if ahead == 0:
                break

            state = (state * _MULTIPLIER + _INCREMENT) & _MASK
            drawn, below, chosen = ahead * ((state + 0.5) * 0.5**32), 0.0, first
            for link in range(first, _index(last - 1)):
                below += w2[link] * (is_open[link] & (indices[link] != previous))
                chosen = _index(chosen + (below < drawn))
            # No edge doubles another, so neither this node nor the last can be landed on.
            by_weight = max(open_weight - ahead - unused[previous], 0.0) / total
            by_number = (open_ends - degree[previous] + 2) / ends
            hazard = min(max(by_number, by_weight), _UNEVEN * by_weight)
            other, came_by = indices[chosen], w2[chosen] * is_open[chosen]
            taken[steps], is_open[chosen], steps = chosen, False, steps + 1
            closes = mark[other] == walk or steps == taken.size
            risk, open_weight = risk + hazard, open_weight - came_by
            while scale < hazards.size and (closes or risk >= hazards[scale]):
                tally[0, scale] += closes
                tally[1, scale] += risk
                tally[2, scale] += steps
                scale += 1
            open_ends += degree[node] - 2
            unused[node] -= came_by
            mark[other], parent[other], unused[other] = walk, node, 0.0
            node = other
        for step in range(steps):
            is_open[taken[step]] = True
    return core, density
