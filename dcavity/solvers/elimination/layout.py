"""Where each entry of L lies in memory, and where each panel's products go."""

from typing import NamedTuple

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.elimination.graph import build_graph, neighbours
from dcavity.solvers.elimination.ordering import inverse, order_panels
from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import item


class Layout(NamedTuple):
    """Panels lie one after another, column by column. `table` holds these lists of numbers:

    - At 0, the address of each column's top, and from n on the numbers 0, 1, 2, …
    - Just before `lists[p]`, the columns of panel p. From there on, four lists with a number for
      each of its rows below, which `row_below` reads.
    - After these, for each run of those rows that are the columns of one later panel, the places in
      that panel of all rows from the run's start on.
    """

    order: np.ndarray
    first: np.ndarray
    below: np.ndarray
    lists: np.ndarray
    table: np.ndarray
    diagonal: np.ndarray  # the address of each column's diagonal entry
    lower: np.ndarray  # the weights that lie below the diagonal
    place: np.ndarray  # and their addresses
    size: int  # of one triangle
    largest: int  # of one panel


@inline
def panel_at(layout: Layout, p: int) -> tuple[int, int, int, int]:
    """A panel's first column, its width, its rows below, and where its lists start."""
    first = item(layout.first, p)
    return first, item(layout.first, p + 1) - first, item(layout.below, p), item(layout.lists, p)


@inline
def row_below(table: np.ndarray, lists: int, below: int, k: int) -> tuple[int, int, int, int]:
    """The number of a panel's k-th row below, `column`, `places`, and the end of its run.

    The entry that joins the rows i ≥ k below has the address ``column + table[places + i]``.
    """
    at = lists + k
    return (
        item(table, at),
        item(table, at + below),
        item(table, at + 2 * below),
        item(table, at + 3 * below),
    )


def build_layout(operator: Operator) -> Layout:
    panels = operator.derived(order_panels)
    order, first, below, parent = panels[:4]
    n, width, entries = order.size, panels.width, panels.entries
    height = width + below
    panel = np.repeat(np.arange(width.size), width)
    inside = np.arange(n) - first[panel]
    top = (entries.cumsum() - entries)[panel] + inside * height[panel]
    links = neighbours(operator.derived(build_graph).weights)
    starts = np.append(0, height.cumsum())
    rows, place, runs = _fill(*links, order, inverse(order), first, parent, panel, starts, top)
    ends = np.append(n + height.max(), width + 4 * below + runs).cumsum()
    lists, table = ends[:-1] + width, np.empty(ends[-1], np.int64)
    table[:n], table[n : ends[0]] = top, np.arange(height.max())
    _write_lists(first, panel, starts, rows, lists, table)
    lower, sizes = np.flatnonzero(place >= 0), (int(entries.sum()), int(entries.max()))
    return Layout(order, first, below, lists, table, top + inside, lower, place[lower], *sizes)


@kernel
def _fill(
    first_entry: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    column: np.ndarray,
    first: np.ndarray,
    parent: np.ndarray,
    panel: np.ndarray,
    starts: np.ndarray,
    top: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each panel's rows, each lower weight's address or −1, and the room for each panel's runs.

    Row i is in every panel on the way up the tree from an earlier neighbour to i.
    """
    rows, place = np.empty(starts[-1], np.int64), np.empty(neighbour.size, np.int64)
    end, runs = np.empty(parent.size, np.int64), np.empty(parent.size, np.int64)
    for p in range(parent.size):
        end[p], runs[p] = starts[p], 0
    for i in range(order.size):
        rows[end[panel[i]]] = i
        end[panel[i]] += 1
        for entry in range(first_entry[order[i]], first_entry[order[i] + 1]):
            j = column[neighbour[entry]]
            place[entry] = -1
            if j < i:
                p = panel[j]
                while rows[end[p] - 1] != i:
                    if rows[end[p] - 1] < first[panel[i]]:
                        runs[p] += starts[p + 1] - end[p]
                    rows[end[p]] = i
                    end[p] += 1
                    p = panel[parent[p]]
                place[entry] = top[j] + end[panel[j]] - 1 - starts[panel[j]]
    return rows, place, runs


@kernel
def _write_lists(
    first: np.ndarray,
    panel: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    lists: np.ndarray,
    table: np.ndarray,
) -> None:
    for p in range(lists.size):
        top = starts[p] + first[p + 1] - first[p]
        at, below = lists[p], starts[p + 1] - top
        for k in range(starts[p] - top, below):
            table[at + k] = rows[top + k]
        start, free = 0, at + 4 * below
        while start < below:
            target, end = panel[rows[top + start]], start
            found = starts[target]
            for k in range(start, below):
                while rows[found] != rows[top + k]:
                    found += 1
                table[free + k - start] = found - starts[target]
                end += rows[found] < first[target + 1]
            for k in range(start, end):
                table[at + below + k] = table[rows[top + k]]
                table[at + 2 * below + k], table[at + 3 * below + k] = free - start, end
            start, free = end, free + below - start
