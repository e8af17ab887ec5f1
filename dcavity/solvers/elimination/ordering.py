"""An order of the nodes in which few new edges arise, and the shape of L that follows from it.

Column j of L lists the neighbours that node j has left when it is eliminated. The first of them is
its parent in the elimination tree (Liu 1990), which gives the shape in nearly linear time however
full L is.
"""

import functools
import logging
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from dcavity.errors import DcavityError
from dcavity.operators import Operator
from dcavity.solvers.elimination.dissection import has_metis, nested_dissection
from dcavity.solvers.elimination.graph import build_graph, neighbours
from dcavity.solvers.jit.compiled import kernel

# Minimum degree is the better order for most networks, but its own time can grow as N².
_FEW_ENTRIES = 30_000
# Products for each entry of the matrix, from which on a second opinion is worth its time.
_MUCH_WORK = 500
# Without METIS, a graph with this many entries or products takes seconds longer.
_SLOW_ENTRIES, _SLOW_PRODUCTS = 10**6, 10**8
_SHORTEST = 32  # rows. Single real columns have a path of their own, which is quicker below this
_WIDEST = 24  # columns: a square block of them, and a strip of another, stay in the cache
_PADDING = 0.05  # the fraction of explicit zeros that a column may take on to join a panel


class Panels(NamedTuple):
    """Runs of columns of L that are stored with one pattern, as dense rectangles."""

    order: np.ndarray  # the node of each column
    first: np.ndarray  # each panel's first column, and the number of columns
    below: np.ndarray  # its rows below its own columns
    parent: np.ndarray  # the first of those rows, or the number of columns
    dissected: int = 0  # the entries of the matrix that went through nested dissection

    @property
    def width(self) -> np.ndarray:
        return np.diff(self.first)

    @property
    def entries(self) -> np.ndarray:
        return self.width * (self.width + self.below)

    @property
    def squares(self) -> np.ndarray:
        """Σ c² for each panel, with c the entries of a column below the diagonal."""
        width, below = self.width.astype(float), self.below.astype(float)
        return width * (below * (below + width - 1) + (width - 1) * (2 * width - 1) / 6)

    @property
    def products(self) -> float:
        """Σ c²: the walk back takes so many products, and the elimination half as many."""
        return float(self.squares.sum())


def order_panels(operator: Operator) -> Panels:
    """The best of the orders that are worth trying. It does not depend on the request."""
    graph = operator.derived(build_graph)
    links = neighbours(graph.weights)
    # Trees go first, from their leaves: that joins nothing, and is the cavity recursion.
    leaves, in_core = _peel(*links)
    core = np.flatnonzero(in_core)

    def panels_for(order: np.ndarray) -> Panels:
        shortest = _SHORTEST if graph.sides == 1 else 0
        return find_panels(*links, np.r_[leaves, core[order]], shortest)

    if not core.size:
        return panels_for(core)
    pattern = graph.weights[core][:, core] if leaves.size else graph.weights
    if not has_metis():
        if pattern.nnz > _SLOW_ENTRIES:
            _recommend_metis()
        panels = panels_for(_minimum_degree(pattern))
        if panels.products > _SLOW_PRODUCTS:
            _recommend_metis()
        return panels
    tried = [panels_for(_minimum_degree(pattern))] if pattern.nnz <= _FEW_ENTRIES else []
    if tried and tried[0].products <= _MUCH_WORK * pattern.nnz:
        return tried[0]
    try:
        tried.append(panels_for(nested_dissection(*neighbours(pattern))))
    except OSError as error:
        raise DcavityError(f"the nodes could not be ordered for elimination. {error}") from None
    return min(tried, key=lambda panels: panels.products)._replace(dissected=pattern.nnz)


@functools.cache  # once for each process
def _recommend_metis() -> None:
    logging.getLogger("dcavity").warning(
        "pymetis is not installed, so elimination orders the nodes by minimum degree. The result "
        "is as exact, but on a graph this large it can take several times as long. To get the "
        "better order, `pip install pymetis`, which may need a C++ compiler."
    )


def _minimum_degree(pattern: sp.csr_array) -> np.ndarray:
    """Liu's multiple minimum degree. SciPy offers it only as part of a factorisation."""
    n = pattern.shape[0]
    links = pattern.indices.astype(np.intc), pattern.indptr.astype(np.intc)
    dominant = sp.csc_array((np.full(pattern.nnz, 1e-9), *links), (n, n)) + sp.eye_array(n)
    diagonal_only = spilu(
        dominant.tocsc(),
        drop_tol=1,
        drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    return np.argsort(diagonal_only.perm_c)


@kernel
def _peel(first: np.ndarray, neighbour: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that go when leaves are removed again and again, and whether each node stays."""
    n = first.size - 1
    degree, queue, stays = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.bool_)
    done = queued = 0
    for i in range(n):
        degree[i] = first[i + 1] - first[i]
        stays[i] = degree[i] > 1
        if not stays[i]:
            queue[queued] = i
            queued += 1
    while done < queued:
        for entry in range(first[queue[done]], first[queue[done] + 1]):
            i = neighbour[entry]
            degree[i] -= 1
            if degree[i] == 1:
                queue[queued], stays[i] = i, False
                queued += 1
        done += 1
    return queue[:queued], stays


def find_panels(
    first: np.ndarray, neighbour: np.ndarray, order: np.ndarray, shortest: int
) -> Panels:
    """The panels of an order that joins the same nodes as `order` does.

    A panel of fewer than `shortest` rows is left as single columns.
    """
    parent = _parents(first, neighbour, order, inverse(order))
    count = np.zeros(order.size, np.int64)
    order, parent, count = _in_postorder(order, parent, count)
    count = _count(first, neighbour, order, inverse(order), parent)
    order, parent, count = _in_postorder(order, parent, count)
    starts = np.flatnonzero(_starts_panel(parent, count, _WIDEST, _PADDING))
    is_start = np.repeat(count[starts] < shortest, np.diff(starts, append=order.size))
    is_start[starts] = True
    starts = np.append(np.flatnonzero(is_start), order.size)
    last = starts[1:] - 1
    return Panels(order, starts, count[last] - 1, parent[last])


def inverse(permutation: np.ndarray) -> np.ndarray:
    """The position of each number in a permutation."""
    result = np.empty_like(permutation)
    result[permutation] = np.arange(permutation.size)
    return result


def _in_postorder(
    order: np.ndarray, parent: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, ...]:
    new = _postorder(parent, count)
    old = inverse(new[:-1])
    return order[old], new[parent[old]], count[old]


@kernel
def _parents(
    first: np.ndarray, neighbour: np.ndarray, order: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """The elimination tree. The parent of a root is n."""
    n = order.size
    parent, ancestor = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        parent[i] = ancestor[i] = n
        for entry in range(first[order[i]], first[order[i] + 1]):
            j = column[neighbour[entry]]
            while j < i:
                above, ancestor[j] = ancestor[j], i
                if above == n:
                    parent[j] = i
                j = above
    return parent


@kernel
def _postorder(parent: np.ndarray, count: np.ndarray) -> np.ndarray:
    """New numbers that keep each subtree together, with its fullest child next to a parent."""
    n = parent.size
    size, fullest = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    new, free = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    for j in range(n + 1):
        size[j], fullest[j] = 1, -1
    for j in range(n):
        size[parent[j]] += size[j]
        if fullest[parent[j]] < 0 or count[j] >= count[fullest[parent[j]]]:
            fullest[parent[j]] = j
    for j in range(n, -1, -1):
        if j == n:
            new[j] = n
        elif j == fullest[parent[j]]:
            new[j] = new[parent[j]] - 1
        else:
            new[j] = free[parent[j]]
            free[parent[j]] -= size[j]
        if fullest[j] >= 0:
            free[j] = new[j] - 1 - size[fullest[j]]
    return new


@kernel
def _count(
    first: np.ndarray,
    neighbour: np.ndarray,
    order: np.ndarray,
    column: np.ndarray,
    parent: np.ndarray,
) -> np.ndarray:
    """The entries in each column of L, for a tree in postorder (Gilbert, Ng and Peyton 1994).

    A row of L is a union of paths up the tree. Mark +1 where a path starts, and −1 where it meets
    the one before and above where they end: the sum over a subtree counts the rows at its root.
    """
    n = order.size
    count, root = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    latest = np.empty(n, np.int64)  # where the last path of each row started
    for j in range(n):
        count[j], root[j], latest[j] = 1, j, -1
    for j in range(n):
        count[parent[j]] -= 1
        if latest[j] >= 0:
            count[j] -= 1  # the row's other paths already reach its diagonal
        for entry in range(first[order[j]], first[order[j] + 1]):
            i = column[neighbour[entry]]
            if i > j:
                count[j] += 1
                meeting, latest[i] = latest[i], j
                if meeting >= 0:
                    while root[meeting] != meeting:
                        root[meeting] = root[root[meeting]]
                        meeting = root[meeting]
                    count[meeting] -= 1
        root[j] = parent[j]
    for j in range(n):
        count[parent[j]] += count[j]
    return count[:n]


@kernel
def _starts_panel(parent: np.ndarray, count: np.ndarray, widest: int, padding: float) -> np.ndarray:
    n = parent.size
    starts = np.empty(n, np.bool_)
    last = n - 1
    for j in range(n - 2, -1, -1):
        height = count[last] + last - j
        joins = parent[j] <= last < j + widest and height - count[j] <= padding * height
        starts[j + 1] = not joins
        if not joins:
            last = j
    starts[0] = True
    return starts
