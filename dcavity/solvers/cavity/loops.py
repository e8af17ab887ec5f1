"""How far a graph is from the tree that the cavity method takes it for, from a few random walks."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcavity.operators import Operator
from dcavity.solvers.cavity.graph import build_graph
from dcavity.solvers.jit.compiled import kernel

# A walk ends once it has chosen among so many paths: longer loops weigh little.
_PATHS, _LEAST_STEPS, _MOST_STEPS = 60, 3, 32
_MODULUS, _MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator
_signed: Any = np.int64  # numba would make a float of a signed plus an unsigned integer


class Loops(NamedTuple):
    """The chance that a short walk closes a loop, beyond what a random graph would give.

    A loop counts less for weak edges, unequal energies and a large ε. On lattices and real
    networks the relative error of the density is about as large, within a factor of three.
    """

    excess: float
    stderr: float

    @property
    def at_least(self) -> float:
        return self.excess - 2 * self.stderr


def short_loops(operator: Operator, epsilon: float, walks: int, *, compiled: bool = True) -> Loops:
    """Send out `walks` walks, the same ones each time."""
    graph = operator.derived(build_graph)
    width = epsilon / graph.unit / (1 + operator.gram)
    walk = _walk if compiled else _walk.__wrapped__  # type: ignore[attr-defined]
    pattern = graph.pattern if compiled else [each.astype(np.int64) for each in graph.pattern]
    energies = np.zeros_like(graph.offset) if operator.gram else graph.offset
    roots = graph.counted
    closed, excess, square = walk(*pattern, graph.w2.data, energies, roots, width, walks)
    if not closed:
        return Loops(0.0, 0.0)
    stderr = math.sqrt(max(square - excess**2, 0) / walks)
    return Loops(
        max(excess, 0) + min(_mean_field(operator, graph.w2, graph.unit, width), closed), stderr
    )


def loops_beyond(limit: float, operator: Operator, epsilon: float, *, compiled: bool) -> float:
    """`Loops.excess` if it is surely above `limit`, or else 0. Few walks settle most graphs."""
    for walks in (100, 1000):
        loops = short_loops(operator, epsilon, walks, compiled=compiled)
        if loops.at_least > limit:
            return min(loops.excess, 1.0)
        if loops.excess + loops.stderr < limit:
            break
    return 0.0


def _mean_field(operator: Operator, w2: sp.csr_array, unit: float, width: float) -> float:
    """The share of Σ w² that lies in the entries' mean, which makes one outlier and no band."""
    matrix = operator.matrix
    total = matrix.data.sum()
    if operator.gram:
        mean_square = 2 * abs(total) ** 2 / unit
    else:
        mean_square = (abs(total - matrix.diagonal().sum()) / unit) ** 2
    share = mean_square / (matrix.shape[0] * matrix.shape[1] * w2.data.sum())
    return float(share) / (1 + width) ** 3


@kernel
def _walk(
    indptr: np.ndarray,
    indices: np.ndarray,
    w2: np.ndarray,
    energy: np.ndarray,
    roots: int,
    epsilon: float,
    walks: int,
) -> tuple[float, float, float]:
    """The mean weight of the loops closed, and the mean and mean square of that beyond chance."""
    state, closed, total, squares = 1, 0.0, 0.0, 0.0
    for _ in range(walks):
        state = state * _MULTIPLIER % _MODULUS
        root = node = state * roots // _MODULUS
        first, last = _signed(indptr[root]), _signed(indptr[root + 1])
        previous, paths, weight, excess = -1, 1, 1.0, 0.0
        for step in range(_MOST_STEPS if last > first + 1 else 0):
            start = _signed(indptr[node])
            degree = _signed(indptr[node + 1]) - start
            choices = degree - (step > 0)
            if choices == 0 or (step > _LEAST_STEPS and paths > _PATHS):
                break
            link, closes = -1, False
            if step >= 2:  # the root's neighbours are in order
                low, high = first, last
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if indices[middle] <= node else (low, middle)
                link, closes = low, indices[low] == node
            if not closes:
                state = state * _MULTIPLIER % _MODULUS
                link = start + state * choices // _MODULUS
                if indices[link] == previous:
                    link = start + degree - 1
            # The amplitude of this step, as a share of that on a clean regular tree.
            seen, mean = min(degree, 4), w2[link]
            for other in range(start, start + seen):
                mean += w2[other]
            detuning = (energy[node] - energy[root]) ** 2 + epsilon * epsilon
            field = epsilon / 2 + math.sqrt(degree * mean / (seen + 1) + detuning / 4)
            weight *= min(math.sqrt(degree * w2[link]) / field, 1.0)
            if step >= 2:
                # Chance loops cancel, but for about one in as many as a node has neighbours.
                sides = 2 * (step % 2) if roots < energy.size else 1  # rows join columns only
                chance = min(sides * (last - first - 1) * choices / indices.size, 1.0)
                excess += weight * (closes - chance * (1 - 1 / degree))
            if closes:
                closed += weight
                break
            previous, node = node, _signed(indices[link])
            paths *= choices if step else 1
        total, squares = total + excess, squares + excess * excess
    return closed / walks, total / walks, squares / walks


def mixing_size(operator: Operator) -> float:
    """The size of a random graph that has as many long loops as this one. Infinite on a forest.

    Among m nodes about one node of a random graph, about m² / 2N further edges close loops. A
    lattice, a chain of communities or a set of small components has many more.
    """
    graph = operator.derived(build_graph)
    nodes = len(graph.slope)
    component = connected_components(graph.w2, connection="strong")[1]
    size = np.bincount(component)
    has_loops = np.bincount(component, np.diff(graph.w2.indptr)) >= 2 * size
    if not has_loops.any():
        return math.inf
    roots = np.random.default_rng(0).choice(np.flatnonzero(has_loops[component]), 24)
    seen = np.full(nodes, -1, np.int64)
    ball = np.empty(int(5 * nodes**0.5) + 1, np.int64)
    measured = _meetings(*graph.pattern, roots.astype(np.int64), seen, ball)
    return nodes / max(measured, np.count_nonzero(has_loops))


@kernel
def _meetings(
    indptr: np.ndarray, indices: np.ndarray, roots: np.ndarray, seen: np.ndarray, ball: np.ndarray
) -> float:
    """The loops in balls about the `roots`, as a multiple of those in a random graph."""
    found, expected = 0, 0.0
    for turn in range(roots.size):
        # `seen` is 2 turn for a node in the ball, and one more once its edges have been followed.
        ball[0], seen[roots[turn]] = roots[turn], 2 * turn
        size, done, open_ends = 1, 0, 0
        while done < size < ball.size:
            node = ball[done]
            seen[node], done = 2 * turn + 1, done + 1
            for link in range(indptr[node], indptr[node + 1]):
                other = indices[link]
                if seen[other] <= 2 * turn and size < ball.size:
                    expected += open_ends / indices.size
                    if seen[other] == 2 * turn:
                        found += 1
                    else:
                        ball[size], seen[other] = other, 2 * turn
                        size += 1
                        open_ends += _signed(indptr[other + 1]) - _signed(indptr[other]) - 1
                    open_ends = max(open_ends - (done > 1), 0)
    return found / max(expected, 1e-9)
