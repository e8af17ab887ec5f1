"""The two passes of `passes.py` for a whole panel, as products of blocks.

The pool holds the panels of one side, then spare room. Side 0 is the lower triangle. A complex
matrix also has side 1, the lower triangle of the transpose; for a real one, side 0 is its own other
side.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.elimination.arithmetic import (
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
from dcavity.solvers.elimination.layout import Layout, panel_at, row_below
from dcavity.solvers.elimination.products import subtract_product
from dcavity.solvers.elimination.rounding import Probes, gather, leave, revisit, settle, spread
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import item, store


class Work(NamedTuple):
    """One thread's memory. Results are by node, and are kept only where there is a row for them."""

    pool: np.ndarray
    sides: int
    last_side: int  # where it starts in the pool
    inverse_pivot: np.ndarray
    delta: np.ndarray


@inline
def keep(work: Work, node: int, inverse: Any, delta: Any) -> None:
    if node < len(work.inverse_pivot):
        store(work.inverse_pivot, node, rounded(inverse))
    if node < len(work.delta):
        store(work.delta, node, rounded(delta))


@part
def eliminate_panel(layout: Layout, work: Work, probes: Probes, p: int) -> None:
    keep_loops_rolled()
    pool, table, count, last = work.pool, layout.table, layout.order.size, work.last_side
    first, width, below, lists = panel_at(layout, p)
    height, spare = width + below, layout.size - item(table, first)
    for j in range(width):
        for side in range(work.sides if j else 0):
            own, other = side * last, last - side * last
            column, factor = (own, count + j, first + j), (own, count + j, first)
            unscaled = (other + spare, count + j, first)
            subtract_product(pool, table, column, factor, unscaled, (height - j, np.intp(1), j))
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
            subtract_product(pool, table, target, factor, unscaled, (below - k, end - k, width))
        k = end


@part
def walk_back_panel(layout: Layout, work: Work, probes: Probes, p: int) -> None:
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
            subtract_product(pool, table, block, green, factor, (below - k, width, end - k))
            green, factor = (other, columns, places + end), (own + spare, first, row + end - k)
            subtract_product(pool, table, block, green, factor, (end - k, width, below - end))
            k = end

    for j in range(width - 1, -1, -1):
        inside, one = width - j - 1, np.intp(1)
        for side in range(work.sides if inside else 0):
            own, other = side * last, last - side * last
            block, green = (own, count + j + 1, first + j), (own, count + j + 1, first + j + 1)
            factor = (own + spare, first + j, count + j + 1)
            subtract_product(pool, table, block, green, factor, (inside + below, one, inside))
            green = (other, first + j + 1, count + width)
            factor = (own + spare, first + j, count + width)
            subtract_product(pool, table, block, green, factor, (inside, one, below))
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
        keep(work, node, inverse, delta)
