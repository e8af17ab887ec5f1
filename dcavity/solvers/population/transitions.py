"""Matrices that move mass from the cells of one quantity to the cells of another.

LANES neighbouring source cells are treated at once. Vectors over cells are therefore padded with
zeros to a multiple of LANES, and have a row for each block of nodes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import LANES, lane, larger, splat
from dcavity.solvers.population.real_lanes import empty_lanes, read, smaller, write
from dcavity.solvers.population.recursion import Cells, Edges
from dcavity.solvers.population.tables import cell_of

_MOST_STEPS = 2000
_FLAT = 3e-4  # neighbouring cells of a term become one if their densities agree to this


class Transitions(NamedTuple):
    """One matrix for each block, or one that serves all."""

    weights: np.ndarray  # by block, group of source cells, target cell and lane
    spans: np.ndarray  # by block and group: the range of targets, beyond which nothing is stored

    def forward(self, mass: np.ndarray) -> np.ndarray:
        """Where this mass on the source cells goes."""
        moved = np.empty((len(mass), self.weights.shape[2]))
        _apply(self, mass, moved, False)
        return moved

    def backward(self, function: np.ndarray) -> np.ndarray:
        """The weighted sum, from each source cell, of a function on the target cells."""
        means = np.empty((len(function), self.weights.shape[1] * LANES))
        _apply(self, function, means, True)
        return means


def padded(values: np.ndarray) -> np.ndarray:
    """A vector over cells, in the form that `Transitions` takes."""
    *rows, cells = values.shape
    longer = np.zeros((*rows, cells + -cells % LANES))
    longer[..., :cells] = values
    return longer


def adding(before: np.ndarray, terms: Sequence[Cells], after: np.ndarray) -> Transitions:
    """The chance that adding a random term leads from each cell `before` to each cell `after`."""
    found = _empty(len(terms), before, after)
    groups = found.weights.shape[1]
    sources = np.minimum(np.arange(groups * LANES), before.size - 2)
    # The outer cells also collect all that lies beyond them.
    targets = np.concatenate([[-1e300], after[1:-1], [1e300]])
    lefts, rights = before[sources], before[sources + 1]
    for term, weights, spans in zip(terms, *found, strict=True):
        _add(lefts, rights, *_joined_where_flat(*term), targets, weights, spans)
    return found


def crossing(fields: np.ndarray, edges: Sequence[Edges], messages: np.ndarray) -> Transitions:
    """The mean of √|M′| over the part of each cell of a that goes to each cell of −x."""
    found = _empty(len(edges), fields, messages)
    for quadrature, weights, spans in zip(edges, *found, strict=True):
        _cross_edges(fields, messages, *quadrature, weights, spans)
    return found


def _empty(blocks: int, before: np.ndarray, after: np.ndarray) -> Transitions:
    groups, target_groups = (-(-(edges.size - 1) // LANES) for edges in (before, after))
    spans = np.zeros((blocks, groups, 2), np.int64)
    return Transitions(empty_lanes(blocks, groups, target_groups * LANES), spans)


def top_eigenvalue(
    step: tuple[np.ndarray, Transitions, Transitions],
    start: np.ndarray,
    norm: np.ndarray,
    tolerance: float,
    *,
    backward: bool = False,
) -> tuple[float, float, np.ndarray]:
    """By power iteration: the value, how far it has lately moved if unsettled, and the vector.

    The `step` is a matrix between the blocks and then two transitions. The vector stays on the
    cells that can be reached from the start and have a `norm`. Outside a spectrum the others hold
    the repelling fixed point, which no path visits.
    """
    vector, values = start / (start * norm).sum(), np.empty(_MOST_STEPS)
    last = _iterate(*step, vector, norm, tolerance, backward, values)
    if last == _MOST_STEPS:
        return float(values[-1]), float(np.ptp(values[_MOST_STEPS // 2 :])), vector
    return (float(values[last]) if values[last] > 0 else 0.0), 0.0, vector


@inline
def _sum(x: Any) -> float:
    total = 0.0
    for k in range(LANES):
        total += lane(x, k)
    return total


@part
def _push(matrix: Transitions, mass: np.ndarray, moved: np.ndarray, sums: np.ndarray) -> None:
    _, groups, targets, _ = matrix.weights.shape
    for block in range(len(mass)):
        own = block % len(matrix.weights)
        for cell in range(targets):
            write(sums, cell, splat(0.0))
        for group in range(groups):
            source, row = read(mass, block * groups + group), (own * groups + group) * targets
            if _sum(source) > 0:
                for cell in range(matrix.spans[own, group, 0], matrix.spans[own, group, 1]):
                    write(sums, cell, read(sums, cell) + source * read(matrix.weights, row + cell))
        for cell in range(targets):
            moved[block, cell] = _sum(read(sums, cell))


@part
def _pull(matrix: Transitions, function: np.ndarray, means: np.ndarray) -> None:
    _, groups, targets, _ = matrix.weights.shape
    for block in range(len(function)):
        own = block % len(matrix.weights)
        for group in range(groups):
            total, row = splat(0.0), (own * groups + group) * targets
            for cell in range(matrix.spans[own, group, 0], matrix.spans[own, group, 1]):
                total = total + function[block, np.uint64(cell)] * read(matrix.weights, row + cell)
            write(means, block * groups + group, total)


@part
def _mix(matrix: np.ndarray, vectors: np.ndarray, mixed: np.ndarray) -> None:
    for a in range(len(matrix)):
        for cell in range(vectors.shape[1]):
            total = 0.0
            for b in range(len(matrix)):
                total += matrix[a, b] * vectors[b, cell]
            mixed[a, cell] = total


@kernel
def _apply(matrix: Transitions, vector: np.ndarray, image: np.ndarray, backward: bool) -> None:
    if backward:
        _pull(matrix, vector, image)
    else:
        _push(matrix, vector, image, np.empty(image.shape[1] * LANES))


@kernel
def _iterate(
    branching: np.ndarray,
    nodes: Transitions,
    edges: Transitions,
    vector: np.ndarray,
    norm: np.ndarray,
    tolerance: float,
    backward: bool,
    values: np.ndarray,
) -> int:
    """The step at which the vector has settled, or the number of `values` if it never does."""
    blocks, cells = vector.shape
    between, image = np.empty((blocks, cells)), np.empty((blocks, cells))
    fields, transposed = np.empty((blocks, nodes.weights.shape[2])), branching.T.copy()
    space = np.empty((max(cells, fields.shape[1]) + 1) * LANES)
    sums = space[-space.ctypes.data // 8 % LANES :]  # aligned, like the weights
    for step in range(values.size):
        if backward:
            _pull(edges, vector, fields)
            _pull(nodes, fields, between)
            _mix(transposed, between, image)
        else:
            _mix(branching, vector, between)
            _push(nodes, between, fields, sums)
            _push(edges, fields, image, sums)
        value = moved = 0.0
        for block in range(blocks):
            for cell in range(cells):
                value += image[block, cell] * norm[block, cell]
        values[step] = value
        if not value > 0:
            return step
        for block in range(blocks):
            for cell in range(cells):
                change = image[block, cell] * (1 / value) - vector[block, cell]
                moved += abs(change) * norm[block, cell]
                # A full step would swing for ever on a bipartite tree.
                vector[block, cell] += 0.7 * change if norm[block, cell] else -vector[block, cell]
        if moved < tolerance:
            return step
    return values.size


@kernel
def _joined_where_flat(
    low: np.ndarray, high: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same distribution in fewer cells."""
    low, high, mass, count, first_density = low.copy(), high.copy(), mass.copy(), 0, np.nan
    for j in range(mass.size):
        density = mass[j] / (high[j] - low[j])
        if abs(density / first_density - 1) < _FLAT and low[j] == high[count - 1]:
            high[count - 1], mass[count - 1] = high[j], mass[count - 1] + mass[j]
        else:
            low[count], high[count], mass[count] = low[j], high[j], mass[j]
            count, first_density = count + 1, density
    return low[:count], high[:count], mass[:count]


@inline
def _area_below(x: Any, narrow: Any, wide: Any, curvature: Any) -> Any:
    """`wide` times the chance that the sum of two uniform variables of these widths is below x."""
    # With the signs reversed, since lanes have a maximum but no minimum.
    minus_x = larger(-larger(x, splat(0.0)), -(narrow + wide))
    minus_rising, falling = larger(minus_x, -narrow), larger(-wide - minus_x, splat(0.0))
    bend = (minus_rising - falling) * (minus_rising + falling) * curvature
    return minus_rising - minus_x + bend


@kernel
def _add(
    lefts: np.ndarray,
    rights: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    mass: np.ndarray,
    after: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
) -> None:
    groups, targets, _ = weights.shape
    zero = splat(0.0)
    for group in range(groups if mass.size else 0):
        left, row = read(lefts, group), group * targets
        width = read(rights, group) - left
        leftmost, rightmost = lefts[group * LANES], rights[group * LANES + LANES - 1]
        first = last = cell_of(after, leftmost + low[0])
        spans[group, 0], spans[group, 1] = first, cell_of(after, rightmost + high[-1]) + 1
        for cell in range(first, spans[group, 1]):
            write(weights, row + cell, zero)
        for j in range(mass.size):
            while after[np.uint64(first + 1)] <= leftmost + low[j]:
                first += 1
            while after[np.uint64(last + 1)] <= rightmost + high[j]:
                last += 1
            start, other = low[j] + left, splat(high[j] - low[j])
            narrow, wide = smaller(width, other), larger(width, other)
            curvature, factor, done = 0.5 / (1e-300 + narrow), mass[j] / wide, zero
            for cell in range(first, last + 1):
                end = after[np.uint64(cell + 1)] if cell < last else 1e300
                upto = larger(_area_below(end - start, narrow, wide, curvature), done)
                write(weights, row + cell, read(weights, row + cell) + factor * (upto - done))
                done = upto


@inline
def _widen(weights: np.ndarray, spans: np.ndarray, group: int, cell: int) -> None:
    """Make the span of a group hold this cell, with zeros in the part that is new."""
    if spans[group, 0] == spans[group, 1]:
        spans[group, 0] = spans[group, 1] = cell
    while cell < spans[group, 0]:
        spans[group, 0] -= 1
        write(weights, group * weights.shape[1] + spans[group, 0], splat(0.0))
    while cell >= spans[group, 1]:
        write(weights, group * weights.shape[1] + spans[group, 1], splat(0.0))
        spans[group, 1] += 1


@kernel
def _cross_edges(
    fields: np.ndarray,
    messages: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    delta: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
) -> None:
    """The integral of √|M′| over a is the integral of |w| / |x − alpha| over x."""
    for i in range(fields.size - 1):
        group, k = divmod(i, LANES)
        for q in range(mass.size):
            pole, w = -delta[q], weight[q]
            factor = mass[q] * w / (fields[i + 1] - fields[i])
            for left, right in (
                (fields[i], min(fields[i + 1], pole)),
                (max(fields[i], pole), fields[i + 1]),
            ):
                if not left < right:
                    continue
                start = -(alpha[q] * left + beta[q]) / (left - pole) if left != pole else -np.inf
                end = -(alpha[q] * right + beta[q]) / (right - pole) if right != pole else np.inf
                start, end = max(start, messages[0]), min(end, messages[-1])
                nearest = w * w / max(abs(left - pole), abs(right - pole))
                cell = cell_of(messages, start)
                while start < end:
                    stop = min(end, messages[cell + 1])
                    distance = max(nearest, min(abs(start + alpha[q]), abs(stop + alpha[q])))
                    _widen(weights, spans, group, cell)
                    weights[group, cell, k] += factor * math.log1p((stop - start) / distance)
                    cell, start = cell + 1, stop
