"""Does a graph close loops as a random graph with its weights would?

A walk on the 2-core never turns back, and picks edges in proportion to w². Were the graph wired
at random, each step would land on the walk's own path with a known probability: the path's unused
w² over the graph's total. A walk ends when it closes, or when these add up to 0.03. The
closed walks are then as many as the sum of the probabilities, whatever the size and degrees.
Walks last of the order of √N steps, so long loops are seen too.

The screen only decides whether to measure. It never states an error.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from typing import Any

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.cavity.graph import build_graph

# Closures are also counted over the first steps alone. A lattice inside a large random graph has
# too many within the first of these, and a small crystal has none within the second.
_HAZARDS = np.array([0.001, 0.01, 0.03])
# A random graph stays within so many standard deviations, and beyond twice that it is none.
_DEVIATIONS = 3.0
# The chance that a random graph has a given edge. Above this, the signs around its many loops
# matter, and walks do not see them.
_DENSE = 0.05
_FEWEST_NODES = 150  # on loops; a smaller lattice closes as often as a random graph
_TO_THE_CORE = 3  # steps; a node that lies deeper in a tree hardly feels the loops
_WEAK, _STEPS_BACK = 0.2, 8  # a walk that has only weak edges ahead goes back to stronger ones
_MULTIPLIER, _INCREMENT, _MASK = 1664525, 1013904223, 2**32 - 1  # a congruential generator
_signed: Any = np.int64  # numba would make a float of a signed plus an unsigned integer


class Looks(Enum):
    RANDOM = auto()
    UNCLEAR = auto()  # too small or too dense for walks to tell, or a little off
    LOOPY = auto()


def screen(operator: Operator, nodes: np.ndarray | None = None, *, compiled: bool = True) -> Looks:
    """What the graph looks like, as a whole or around these `nodes`. The walks are seeded."""
    graph = operator.derived(build_graph)
    walk = _compiled() if compiled else _walk
    pattern = graph.pattern if compiled else [each.astype(np.int64) for each in graph.pattern]
    starts = np.arange(graph.counted) if nodes is None else np.array(nodes, np.int64)
    walks = 256 + int(2 * graph.counted**0.5)
    tally = np.zeros((3, _HAZARDS.size))
    for count in (walks, walks + 1, 3 * walks):  # more only while those so far leave a doubt
        core, density = walk(*pattern, graph.w2.data, starts, count, _HAZARDS, tally)
        if not core:
            return Looks.RANDOM
        closed, expected, steps = tally.tolist()
        # Chance has three parts: the walks, the model, and the few short loops of one graph.
        excess = max(
            (found - mean) / math.sqrt(2 + mean + (mean / 10) ** 2 + (taken / core / 2) ** 2)
            for found, mean, taken in zip(closed, expected, steps, strict=True)
        )
        if excess > 2 * _DEVIATIONS:
            return Looks.LOOPY
        is_short = nodes is None and closed[1] < expected[1] / 6 - 0.2
        if excess < _DEVIATIONS / 2 and not is_short:
            break
    if nodes is None and not closed[-1] and expected[-1] > 20:  # every loop is long
        return Looks.LOOPY
    is_small = core < _FEWEST_NODES and expected[-1] > count * _HAZARDS[-1] / 3
    if excess > _DEVIATIONS or is_short or is_small or density > _DENSE:
        return Looks.UNCLEAR
    return Looks.RANDOM


@cache
def _compiled() -> Callable[..., Any]:
    from dcavity.solvers.jit.compiled import kernel  # this imports numba

    return kernel(_walk)


def _walk(
    indptr: np.ndarray,
    indices: np.ndarray,
    w2: np.ndarray,
    starts: np.ndarray,
    walks: int,
    hazards: np.ndarray,
    tally: np.ndarray,
) -> tuple[int, float]:
    """Add to `tally`, for each hazard, the closures, their expected number and the steps.

    Return the size of the 2-core, and the mean chance that a random graph has a walk's first edge.
    """
    n = indptr.size - 1
    degree, inwards = np.empty(n, np.int32), np.empty(n, np.int32)
    mark, parent, unused = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n)
    for node in range(n):
        degree[node], inwards[node], mark[node] = indptr[node + 1] - indptr[node], node, -1
    for leaf in range(n):
        node = leaf
        while degree[node] == 1:
            link = _signed(indptr[node])
            while degree[indices[link]] == 0:
                link += 1
            degree[node], inwards[node] = 0, indices[link]
            node = _signed(indices[link])
            degree[node] -= 1
    core, ends, total = 0, 0, 0.0
    weight = np.empty(w2.size)  # of the edges in the core that the present walk has not taken
    for node in range(n):
        core, ends = core + (degree[node] > 0), ends + degree[node]
        for link in range(indptr[node], indptr[node + 1]):
            weight[link] = w2[link] * ((degree[node] > 0) & (degree[indices[link]] > 0))
            total += weight[link]

    state, density, taken = walks, 0.0, np.empty(64 + int(4 * math.sqrt(n)), np.int64)
    for walk in range(walks if core else 0):
        state = (state * _MULTIPLIER + _INCREMENT) & _MASK
        node = starts[(state * starts.size) >> 32]
        for _ in range(_TO_THE_CORE):
            node = _signed(inwards[node])
        mark[node], parent[node], unused[node] = walk, node, 0.0
        risk, open_weight, open_ends, came_by, steps = 0.0, 0.0, 0, 0.0, 0
        scale = 0
        while scale < hazards.size:
            first, last, previous = _signed(indptr[node]), _signed(indptr[node + 1]), parent[node]
            ahead = 0.0
            for link in range(first, last):
                ahead += weight[link] * (indices[link] != previous)
            open_weight += ahead - unused[node]
            unused[node] = ahead
            if steps == 1 and came_by:
                strengths = (ahead + came_by) * (unused[previous] + came_by)
                density += min(strengths / (total * came_by), 1.0) / walks
            if ahead < _WEAK * came_by:
                behind, came_by = node, 0.0
                for _ in range(_STEPS_BACK):
                    if _WEAK * unused[behind] <= ahead:
                        behind = _signed(parent[behind])
                if _WEAK * unused[behind] > ahead:
                    node = behind
                    continue
            if ahead == 0:
                break

            state = (state * _MULTIPLIER + _INCREMENT) & _MASK
            drawn, below, chosen = ahead * ((state + 0.5) * 0.5**32), 0.0, first
            for link in range(first, last - 1):
                below += weight[link] * (indices[link] != previous)
                chosen += below < drawn
            # No edge doubles another, so neither this node nor the last can be landed on. A walk
            # leaves the weaker edges unused; if weights are independent, their number counts.
            by_weight = max(open_weight - ahead - unused[previous], 0.0) / total
            by_number = (open_ends - degree[previous] + 2) / ends
            hazard = min(max(by_number, by_weight), 2 * by_weight)
            other, came_by = _signed(indices[chosen]), weight[chosen]
            taken[steps], weight[chosen], steps = chosen, 0.0, steps + 1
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
            weight[taken[step]] = w2[taken[step]]
    return core, density
