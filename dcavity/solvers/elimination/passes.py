"""Eliminate the nodes, M = L D U, then walk back to G = M⁻¹ on the pattern of L.

    L_ij = M_ij / D_j,  D_j = M_jj                M_ik ← M_ik − L_ij M_jk   (i, k > j)
    G_ij = − Σ_{k > j} G_ik L_kj   (i > j)        Δ_j = 1/D_j − Σ_{k > j} U_jk G_kj

The walk back is that of Takahashi, Fagan and Chin (1973). All of it happens in place. A single
real column follows these formulas as they stand, and `blocked.py` does all other panels.
"""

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
from dcavity.solvers.elimination.blocked import Work, eliminate_panel, keep, walk_back_panel
from dcavity.solvers.elimination.layout import Layout, panel_at, row_below
from dcavity.solvers.elimination.rounding import Probes, gather, leave, revisit, settle, spread
from dcavity.solvers.jit.lanes import item, join, load, splat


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
            eliminate_panel(layout, work, probes, p)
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
            walk_back_panel(layout, work, probes, p)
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
        keep(work, node, inverse, delta)
