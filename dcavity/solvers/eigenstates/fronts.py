"""The tree of dense matrices, called fronts, in which the nodes are eliminated.

A front holds some columns of L and the rows below them. What is left of it once these columns are
gone is added to its parent (Duff and Reid, ACM Trans. Math. Softw. 9, 302, 1983).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.solvers.elimination.graph import build_graph, neighbours
from dcavity.solvers.elimination.ordering import inverse, order_panels
from dcavity.solvers.jit.compiled import inline, kernel

# Columns that are eliminated at once. More make BLAS quicker, but their own block is diagonalised.
_NARROWEST, _WIDEST, _ROWS_TO_A_COLUMN = 32, 256, 30


class Tree(NamedTuple):
    """The sizes of the fronts, with children before their parent. It does not hold any entry."""

    order: np.ndarray  # the node of each column
    first: np.ndarray  # each front's first column, and the number of columns
    below: np.ndarray  # the number of its rows below its own columns
    parent: np.ndarray  # the number of fronts, for a root

    @property
    def width(self) -> np.ndarray:
        return np.diff(self.first)

    @property
    def entries(self) -> int:
        """The numbers in the factors, if no pivot has to wait."""
        width = self.width
        panel = np.clip((width + self.below) // _ROWS_TO_A_COLUMN, _NARROWEST, _WIDEST)
        return int(width @ (self.below + (width + np.minimum(width, panel)) // 2))

    @property
    def room(self) -> int:
        """The most numbers in one front and in all that wait for their parents."""
        left = self.below * (self.below + 1) // 2
        taken = np.bincount(self.parent, left, self.parent.size + 1)[:-1]
        waiting = np.append(0, np.cumsum(left - taken)[:-1])
        return int((waiting + (self.width + self.below) ** 2).max())


class Fronts(NamedTuple):
    """A tree with the rows of each front, and the matrix in its order, as the kernels take them."""

    first: np.ndarray
    children: np.ndarray  # how many each front has
    row_starts: np.ndarray
    rows: np.ndarray  # those below each front's own columns, ascending
    entry_starts: np.ndarray  # the strict lower triangle, by columns
    entry_rows: np.ndarray
    entries: np.ndarray


def build_tree(operator: Operator) -> Tree:
    """Merge the panels of our elimination order wherever one larger front is quicker than two."""
    panels = operator.derived(order_panels)
    count = panels.below.size
    panel = np.append(np.repeat(np.arange(count), panels.width), count)
    parent = panel[panels.parent]
    top = _merge(panels.width, panels.below, parent)
    is_top = top == np.arange(count)
    front = np.append((np.cumsum(is_top) - 1)[top], is_top.sum())
    by_column = front[panel[:-1]]
    order = panels.order[np.argsort(by_column, kind="stable")]
    first = np.append(0, np.bincount(by_column).cumsum())
    return Tree(order, first, panels.below[is_top], front[parent[is_top]])


def build_fronts(operator: Operator) -> Fronts:
    tree, weights = operator.derived(build_tree), operator.derived(build_graph).weights
    column, entries = inverse(tree.order), weights.tocoo()
    i, j = column[entries.row], column[entries.col]
    lower = sp.csr_array((entries.data[i > j], (i[i > j], j[i > j])), weights.shape)
    starts = np.append(0, tree.below.cumsum())
    front = np.repeat(np.arange(tree.below.size), tree.width)
    rows = _list_rows(*neighbours(lower), front, tree.parent, starts)
    children = np.bincount(tree.parent)[: tree.below.size]
    by_column = lower.tocsc()
    return Fronts(tree.first, children, starts, rows, *neighbours(by_column), by_column.data)


@inline
def panel_width(height: int) -> int:
    return min(max(height // _ROWS_TO_A_COLUMN, _NARROWEST), _WIDEST)


@inline
def _effort(width: int, below: int) -> float:
    """The nanoseconds that a search spends on a front: three factorisations and thirty solves."""
    w, height, panel = float(width), float(width + below), float(min(width, _NARROWEST))
    products = w * (below * height + w * w / 3)
    entries = w * (below + (w + panel) / 2)
    return 4000 + 300 * w * panel + 0.09 * products + 50 * entries + 200 * height + 4 * height**2


@kernel
def _merge(width: np.ndarray, below: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The last panel of the front that each panel joins. Overwrites `width`."""
    count = parent.size
    top = np.empty(count, np.int64)
    for p in range(count):
        top[p], above = p, parent[p]
        if above < count:
            apart = _effort(width[p], below[p]) + _effort(width[above], below[above])
            if _effort(width[p] + width[above], below[above]) < apart:
                top[p] = above
                width[above] += width[p]
    for p in range(count - 1, -1, -1):
        top[p] = top[top[p]]
    return top


@kernel
def _list_rows(
    first_entry: np.ndarray,
    earlier: np.ndarray,
    front: np.ndarray,
    parent: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """Row i is in every front on the way up the tree from an earlier neighbour to its own."""
    rows, end = np.empty(starts[-1], np.int64), np.empty(parent.size, np.int64)
    for f in range(parent.size):
        end[f] = starts[f]
    for i in range(front.size):
        for entry in range(first_entry[i], first_entry[i + 1]):
            f = front[earlier[entry]]
            while f != front[i] and (end[f] == starts[f] or rows[end[f] - 1] != i):
                rows[end[f]] = i
                end[f] += 1
                f = parent[f]
    return rows
