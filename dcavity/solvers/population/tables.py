"""Piecewise linear probability densities, as kernels look them up."""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import inline
from dcavity.solvers.jit.lanes import LANES, is_negative, lane, only_if, splat
from dcavity.solvers.population.real_lanes import either, read

_BUCKETS_PER_POINT = 8


class Table(NamedTuple):
    """A density p(x), which is zero outside the range of x. Without points, there is none.

    A bisection would take most of a kernel's time. So t = (x − centre) / spread is squeezed to
    t / (1 + |t|), and `guide` holds the cell at which each of many equal parts of that begins.
    """

    x: np.ndarray
    p: np.ndarray
    slope: np.ndarray
    guide: np.ndarray
    centre: float
    spread: float


def table_of(density: np.ndarray) -> Table:
    """The table for a density that is given as rows x and p(x)."""
    x, p = density
    if not x.size:
        return Table(x, p, p, np.empty(0, np.uint32), 0.0, 1.0)
    low, centre, high = x[[x.size // 8, x.size // 2, -x.size // 8]]
    t = (x - centre) / (high - low)
    starts = np.linspace(-1, 1, _BUCKETS_PER_POINT * x.size + 1)
    cells = np.searchsorted(t / (1 + abs(t)), starts).clip(1, x.size - 2) - 1
    return Table(x, p, np.diff(p) / np.diff(x), cells.astype(np.uint32), centre, high - low)


@inline
def cell_of(edges: np.ndarray, x: float) -> int:
    """The cell that holds x, or the nearest, by a bisection that compiles without branches."""
    cell, count = np.uint64(0), np.uint64(edges.size - 1)
    while count > 1:
        half = count >> np.uint64(1)
        cell += half * np.uint64(edges[cell + half] <= x)
        count -= half
    return np.int64(cell)  # type: ignore[return-value]


@inline
def _from_bucket(table: Table, x: float, bucket: float) -> float:
    one, cell = np.uint64(1), np.uint64(table.guide[np.uint32(np.int32(bucket))])
    cell += np.uint64(table.x[cell + one] <= x)
    if not table.x[cell] <= x < table.x[cell + one]:
        cell = np.uint64(cell_of(table.x, x))
    return table.p[cell] + (x - table.x[cell]) * table.slope[cell]


@inline
def density_at(table: Table, x: float) -> float:
    if not table.x[0] < x < table.x[-1]:
        return 0.0
    t = (x - table.centre) / table.spread
    return _from_bucket(table, x, (table.guide.size - 1) / 2 * (1 + t / (1 + abs(t))))


@inline
def density_in_lanes(table: Table, x: Any, space: np.ndarray) -> Any:
    """p(x) in every lane. `space` has room for LANES numbers."""
    is_inside = is_negative(table.x[0] - x) * is_negative(x - splat(table.x[-1]))
    x = either(is_inside, x, splat(table.centre))
    t = 1 / table.spread * (x - splat(table.centre))
    buckets = (table.guide.size - 1) / 2 * (1.0 + t / (1.0 + abs(t)))
    for k in range(LANES):
        space[k] = _from_bucket(table, lane(x, k), lane(buckets, k))
    return only_if(is_inside, read(space, 0))
