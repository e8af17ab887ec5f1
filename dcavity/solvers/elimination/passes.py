"""The kernels that turn M into L D U, and L into G = M⁻¹ on its own pattern, all in place.

A single real column follows the formulas of this package's docstring as they stand. All other
panels go by products of blocks.

The pool holds the panels of one side, then spare room. Side 0 is the lower triangle. A complex
matrix also has side 1, the lower triangle of the transpose; for a real one, side 0 is its own other
side.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.elimination.layout import Layout, panel_at, row_below
from dcavity.solvers.elimination.rounding import Probes, gather, leave, revisit, settle, spread
from dcavity.solvers.jit.arithmetic import (
    get,
    keep_loops_rolled,
    less,
    put,
    reciprocal,
    rounded,
    times,
    widened,
    zero,
)
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import item, join, load, splat, store

# (base, down, across): the entry (i, j) is at ``base + table[down + i] + table[across + j]``. So
# one product serves a dense panel, its transpose and entries that are scattered over a later panel.
Block = tuple[int, int, int]

_DEPTH = 32  # four rows of X of this length stay in the first cache


class Work(NamedTuple):
    """One thread's memory. Results are by node, and are kept only where there is a row for them."""

    pool: np.ndarray
    sides: int
    last_side: int  # where it starts in the pool
    inverse_pivot: np.ndarray
    delta: np.ndarray


def assemble(
    layout: Layout, work: Work, weights: np.ndarray, offset: np.ndarray, z: np.ndarray
) -> None:
    """Write M(z) into a pool of zeros. `weights` has real and imaginary parts, by `place`."""
    keep_loops_rolled()
    pool, one = work.pool, join(splat(1.0), splat(0.0))
    for entry in range(layout.place.size):
        re, im = splat(-item(weights, 2 * entry)), splat(item(weights, 2 * entry + 1))
        put(pool, item(layout.place, entry) + work.last_side, widened(pool, join(re, im)))
        put(pool, item(layout.place, entry), widened(pool, join(re, -im)))
    for j in range(layout.order.size):
        node, term = item(layout.order, j), widened(pool, one)
        if node < offset.size:
            term = less(widened(pool, load(z, 0)), widened(pool, item(offset, node) * one), term)
        put(pool, item(layout.diagonal, j), term)


def eliminate(layout: Layout, work: Work, probes: Probes, start: int, end: int) -> None:
    """Turn these panels into L, with 1/D on the diagonal, and update the later ones."""
    keep_loops_rolled()
    pool, table = work.pool, layout.table
    for p in range(start, end):
        j, width, below, lists = panel_at(layout, p)
        if width > 1 or work.sides > 1:
            _eliminate_panel(layout, work, probes, p)
            continue
        top = item(table, j)
        pivot = get(pool, top)
        inverse = reciprocal(pivot)
        put(pool, top, inverse)
        source = leave(probes, j, pivot, inverse)
        for k in range(below):
            row, column, places, _ = row_below(table, lists, below, k)
            factor = times(get(pool, top + 1 + k), inverse)
            for i in range(k, below):
                at = column + item(table, places + i)
                put(pool, at, less(get(pool, at), get(pool, top + 1 + i), factor))
            put(pool, top + 1 + k, factor)
            spread(probes, source, row, factor, factor)


def walk_back(layout: Layout, work: Work, probes: Probes, start: int, end: int) -> None:
    """Turn these panels from L into G. All later ones hold G already."""
    keep_loops_rolled()
    pool, table = work.pool, layout.table
    pending = layout.size + layout.largest  # partial sums of G, which are zero between columns
    for p in range(end - 1, start - 1, -1):
        j, width, below, lists = panel_at(layout, p)
        if width > 1 or work.sides > 1:
            _walk_back_panel(layout, work, probes, p)
            continue
        top, node = item(table, j), item(layout.order, j)
        delta = inverse = get(pool, top)
        sums = revisit(probes, j, inverse)
        for k in range(below):
            row, column, places, _ = row_below(table, lists, below, k)
            factor, diagonal = get(pool, top + 1 + k), get(pool, column + item(table, places + k))
            green = less(get(pool, pending + k), diagonal, factor)
            put(pool, pending + k, widened(pool, zero()))
            for i in range(k + 1, below):
                between = get(pool, column + item(table, places + i))
                green = less(green, between, get(pool, top + 1 + i))
                put(pool, pending + i, less(get(pool, pending + i), between, factor))
            put(pool, top + 1 + k, green)
            delta = less(delta, factor, green)
            sums = gather(probes, sums, row, (factor, factor), (green, green))
        put(pool, top, delta)
        settle(probes, sums, j, rounded(delta), node < probes.counted)
        _keep(work, node, inverse, delta)


@inline
def _keep(work: Work, node: int, inverse: Any, delta: Any) -> None:
    if node < len(work.inverse_pivot):
        store(work.inverse_pivot, node, rounded(inverse))
    if node < len(work.delta):
        store(work.delta, node, rounded(delta))


@part
def _eliminate_panel(layout: Layout, work: Work, probes: Probes, p: int) -> None:
    keep_loops_rolled()
    pool, table, count, last = work.pool, layout.table, layout.order.size, work.last_side
    first, width, below, lists = panel_at(layout, p)
    height, spare = width + below, layout.size - item(table, first)
    for j in range(width):
        for side in range(work.sides if j else 0):
            own, other = side * last, last - side * last
            column, factor = (own, count + j, first + j), (own, count + j, first)
            unscaled = (other + spare, count + j, first)
            _subtract_product(pool, table, column, factor, unscaled, (height - j, np.intp(1), j))
        top = item(table, first + j)
        pivot = get(pool, top + j)
        inverse = reciprocal(pivot)
        put(pool, top + j, inverse)
        source = leave(probes, first + j, pivot, inverse)
        for i in range(j + 1, height):
            lower, upper = get(pool, top + i), get(pool, top + i + last)
            put(pool, top + i + spare, lower)
            put(pool, top + i + spare + last, upper)
            lower, upper = times(lower, inverse), times(upper, inverse)
            put(pool, top + i, lower)
            put(pool, top + i + last, upper)
            spread(probes, source, item(table, lists - width + i), lower, upper)

    k = np.intp(0)
    while k < below:
        _, _, places, end = row_below(table, lists, below, k)
        for side in range(work.sides):
            own, other, row = side * last, last - side * last, count + width + k
            target, factor = (own, places + k, lists + below + k), (own, row, first)
            unscaled = (other + spare, row, first)
            _subtract_product(pool, table, target, factor, unscaled, (below - k, end - k, width))
        k = end


@part
def _walk_back_panel(layout: Layout, work: Work, probes: Probes, p: int) -> None:
    """It leaves G above the panel's diagonal too."""
    keep_loops_rolled()
    pool, table, count, last = work.pool, layout.table, layout.order.size, work.last_side
    first, width, below, lists = panel_at(layout, p)
    height, spare = width + below, layout.size - item(table, first)
    for side in range(work.sides):
        own, other = side * last, last - side * last
        for at in range(own + item(table, first), own + item(table, first) + width * height):
            put(pool, at + spare, get(pool, at))
            put(pool, at, widened(pool, zero()))
        k = np.intp(0)
        while k < below:
            _, _, places, end = row_below(table, lists, below, k)
            row, columns = count + width + k, lists + below + k
            block, green = (own, row, first), (own, places + k, columns)
            factor = (own + spare, first, row)
            _subtract_product(pool, table, block, green, factor, (below - k, width, end - k))
            green, factor = (other, columns, places + end), (own + spare, first, row + end - k)
            _subtract_product(pool, table, block, green, factor, (end - k, width, below - end))
            k = end

    for j in range(width - 1, -1, -1):
        inside, one = width - j - 1, np.intp(1)
        for side in range(work.sides if inside else 0):
            own, other = side * last, last - side * last
            block, green = (own, count + j + 1, first + j), (own, count + j + 1, first + j + 1)
            factor = (own + spare, first + j, count + j + 1)
            _subtract_product(pool, table, block, green, factor, (inside + below, one, inside))
            green = (other, first + j + 1, count + width)
            factor = (own + spare, first + j, count + width)
            _subtract_product(pool, table, block, green, factor, (inside, one, below))
        top, node = item(table, first + j), item(layout.order, first + j)
        delta = inverse = get(pool, top + j + spare)
        sums = revisit(probes, first + j, inverse)
        for i in range(j + 1, height):
            factors = get(pool, top + i + spare), get(pool, top + i + spare + last)
            entries = get(pool, top + i), get(pool, top + i + last)
            delta = less(delta, factors[1], entries[0])
            sums = gather(probes, sums, item(table, lists - width + i), factors, entries)
            if i < width:
                put(pool, item(table, first + i) + j, entries[1])
                put(pool, item(table, first + i) + j + last, entries[0])
        put(pool, top + j, delta)
        put(pool, top + j + last, delta)
        settle(probes, sums, first + j, rounded(delta), node < probes.counted)
        _keep(work, node, inverse, delta)


@part
def _subtract_product(
    pool: np.ndarray, table: np.ndarray, c: Block, x: Block, y: Block, shape: Block
) -> None:
    """C ← C − X Yᵀ, where a large solve spends nearly all its time.

    `shape` holds the rows of C, its columns, and the columns of X and Y.
    """
    keep_loops_rolled()
    rows, columns, depth = shape
    if pool.ndim == 2:  # pairs are limited by arithmetic, not by memory
        for _ in range(2):
            tiled = rows & -4
            for start in range(0, depth, _DEPTH):
                for i in range(0, tiled, 4):
                    strips = _four_rows(table, c, i), _four_rows(table, x, i)
                    _in_tiles(pool, table, strips, (c, x, y), columns, start, depth)
            # The rows left over are tiled as the columns of the transposed product.
            c, x, y = (c[0], c[2], c[1] + tiled), y, (x[0], x[1] + tiled, x[2])
            rows, columns = columns, rows - tiled
            if not columns:
                return
    for i in range(rows):
        c_row, x_row = c[0] + item(table, c[1] + i), x[0] + item(table, x[1] + i)
        for j in range(columns):
            at, y_row = c_row + item(table, c[2] + j), y[0] + item(table, y[1] + j)
            total = get(pool, at)
            for k in range(depth):
                factor = get(pool, x_row + item(table, x[2] + k))
                total = less(total, factor, get(pool, y_row + item(table, y[2] + k)))
            put(pool, at, total)


@inline
def _in_tiles(
    pool: np.ndarray,
    table: np.ndarray,
    strips: Any,
    blocks: Any,
    columns: int,
    start: int,
    depth: int,
) -> None:
    """Keep four rows and two columns of C in registers, so that each load serves several sums."""
    keep_loops_rolled()
    (c_rows, x_rows), (c, x, y), end = strips, blocks, min(start + _DEPTH, depth)
    for j in range(0, columns - 1, 2):
        c0, c1 = item(table, c[2] + j), item(table, c[2] + j + 1)
        y0, y1 = y[0] + item(table, y[1] + j), y[0] + item(table, y[1] + j + 1)
        left, right = _get_four(pool, c_rows, c0), _get_four(pool, c_rows, c1)
        for k in range(start, end):
            a, at = _get_four(pool, x_rows, item(table, x[2] + k)), item(table, y[2] + k)
            left = _less_four(left, a, get(pool, y0 + at))
            right = _less_four(right, a, get(pool, y1 + at))
        _put_four(pool, c_rows, c0, left)
        _put_four(pool, c_rows, c1, right)
    if columns & 1:
        c0, y0 = item(table, c[2] + columns - 1), y[0] + item(table, y[1] + columns - 1)
        left = _get_four(pool, c_rows, c0)
        for k in range(start, end):
            a = _get_four(pool, x_rows, item(table, x[2] + k))
            left = _less_four(left, a, get(pool, y0 + item(table, y[2] + k)))
        _put_four(pool, c_rows, c0, left)


@inline
def _four_rows(table: np.ndarray, block: Block, i: int) -> Any:
    base, at = block[0], block[1] + i
    return (
        base + item(table, at),
        base + item(table, at + 1),
        base + item(table, at + 2),
        base + item(table, at + 3),
    )


@inline
def _get_four(pool: np.ndarray, rows: Any, column: int) -> Any:
    return (
        get(pool, rows[0] + column),
        get(pool, rows[1] + column),
        get(pool, rows[2] + column),
        get(pool, rows[3] + column),
    )


@inline
def _put_four(pool: np.ndarray, rows: Any, column: int, values: Any) -> None:
    put(pool, rows[0] + column, values[0])
    put(pool, rows[1] + column, values[1])
    put(pool, rows[2] + column, values[2])
    put(pool, rows[3] + column, values[3])


@inline
def _less_four(c: Any, a: Any, b: Any) -> Any:
    return less(c[0], a[0], b), less(c[1], a[1], b), less(c[2], a[2], b), less(c[3], a[3], b)
