"""C ← C − X Yᵀ for blocks whose entries are lanes. Nearly all the time of a large solve is here.

A block is three numbers (base, down, across): its entry (i, j) is the number at
``base + table[down + i] + table[across + j]``. So one product serves a dense panel, its transpose
and entries that are scattered over a later panel.
"""

from typing import Any

import numpy as np

from dcavity.solvers.elimination.arithmetic import get, keep_loops_rolled, less, put
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import item

Block = tuple[int, int, int]

_DEPTH = 32  # four rows of X of this length stay in the first cache


@part
def subtract_product(
    pool: np.ndarray, table: np.ndarray, c: Block, x: Block, y: Block, shape: Block
) -> None:
    """`shape` holds the rows of C, its columns, and the columns of X and Y."""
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
