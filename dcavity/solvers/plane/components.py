"""A square matrix as its strong components, whose eigenvalues together are the matrix's.

Entries between components change no eigenvalue, but they make chains along which rounding or η
would scatter the eigenvalues. So they are dropped before anything else is done.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dcavity.errors import InputError
from dcavity.operators import (
    LARGEST,
    OPERATORS,
    SMALLEST,
    Operator,
    canonical_matrix,
    require_range,
)
from dcavity.resources import require_memory
from dcavity.solvers.exact.dense import dense_matrix
from dcavity.solvers.exact.dense import eigenvalues as hermitian_eigenvalues
from dcavity.solvers.exact.lapack import call_aside
from dcavity.solvers.request import require_choice

PLANE_OPERATORS = ("matrix", "laplacian")

_STACKED = 32  # components of up to so many nodes are diagonalised many at a time
_STACK_ENTRIES = 2**21
_WORK_PER_ROW = 160  # ample for LAPACK's blocked algorithms
_ROUNDING = 1e-14  # of a matrix that is Hermitian but for the last digits
_REVERSIBLE = 1e-13  # the same for the logarithms of a balance, relative to their size


def square_matrix(matrix: Any, operator: str = "matrix") -> sp.csr_array:
    """Validate a sparse or dense `matrix`, which is never modified, and form A or D − A.

    D holds the row sums of A, so that −(D − A) generates the Markov process with the rates A_ij.
    """
    require_choice("operator", operator, OPERATORS)
    if operator not in PLANE_OPERATORS:
        raise InputError(
            f"operator = {operator!r} has no meaning in the complex plane. "
            f"Choose from: {', '.join(PLANE_OPERATORS)}."
        )
    result = canonical_matrix(matrix)
    rows, columns = result.shape
    if rows != columns:
        raise InputError(
            f"the matrix is {rows} × {columns}, and only a square one has eigenvalues."
        )
    require_range(result, SMALLEST, LARGEST)
    if operator == "laplacian":
        edges = off_diagonal(result)  # a self-loop cancels, and would only add rounding
        return canonical_matrix(sp.diags_array(edges.sum(axis=1)) - edges)
    return result


def off_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix without its diagonal."""
    return sp.csr_array(matrix - sp.diags_array(matrix.diagonal()))


class Components:
    """The strong components of a matrix, from the smallest to the largest.

    It keeps the eigenvalues that it has found, so that several solves and their checks share them.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self.size = int(matrix.shape[0])
        self.count, labels = csgraph.connected_components(_pattern(matrix), connection="strong")
        sizes = np.bincount(labels)
        order = np.lexsort((labels, sizes[labels]))
        position = np.empty(self.size, np.int32)
        position[order] = np.arange(self.size)
        entries = matrix.tocoo()
        inside = labels[entries.row] == labels[entries.col]
        places = position[entries.row[inside]], position[entries.col[inside]]
        self.given = sp.csr_array((entries.data[inside], places), shape=matrix.shape)
        self.sizes = np.sort(sizes)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self._eigenvalues = np.empty(0, complex)
        self._alone: dict[int, np.ndarray] = {}
        self.diagonalised = 0  # the number of components whose eigenvalues are known

    def up_to(self, size: float) -> int:
        """The number of components with at most `size` nodes."""
        return int(np.searchsorted(self.sizes, size, "right"))

    def block(self, first: int, stop: int | None = None, *, balanced: bool = True) -> sp.csr_array:
        """The block-diagonal matrix of these components, by default of the first alone."""
        start, end = self.starts[first], self.starts[first + 1 if stop is None else stop]
        return (self.balanced if balanced else self.given)[start:end, start:end]

    @cached_property
    def labels(self) -> np.ndarray:
        """The component of each node."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def is_tree(self) -> np.ndarray:
        """Whether each component has no loops, apart from the two directions of an edge."""
        edges = _pattern(off_diagonal(self.given))
        ends = np.add.reduceat(np.diff((edges + edges.T).indptr), self.starts[:-1])
        return ends == 2 * (self.sizes - 1)

    @cached_property
    def balanced(self) -> sp.csr_array:
        """A similar matrix, with |A_ij| = |A_ji| wherever a diagonal scaling can achieve that.

        It can on reversible Markov chains, and on every edge that lies on no loop. A long chain
        with unequal hoppings then keeps its eigenvalues, which rounding would otherwise scatter.
        """
        given = self.given
        rows, columns = np.repeat(np.arange(self.size), np.diff(given.indptr)), given.indices
        forth = abs(given.data)
        back = abs(given[columns, rows]) if given.nnz else forth
        ratios = (np.log(np.where(back > 0, back, forth)) - np.log(forth)) / 2
        if not ratios.any():
            return given
        parent = spanning_forest(given, self.labels)[1]
        is_step = (parent[columns] == rows) & (rows != columns)
        level = np.zeros(self.size)
        level[columns[is_step]] = ratios[is_step]
        level = _sums_from_roots(level, parent)
        misfit = abs(ratios - level[columns] + level[rows]) / (10 + abs(level[rows]))
        is_reversible = np.ones(self.count, bool)
        is_reversible[self.labels[rows[(back == 0) | (misfit > _REVERSIBLE)]]] = False
        is_free = is_reversible[self.labels[rows]] | _is_bridge(rows, columns, parent)
        data = np.where(
            is_free & (ratios != 0), given.data / forth * np.sqrt(forth * back), given.data
        )
        return sp.csr_array((data, columns, given.indptr), shape=given.shape)

    def eigenvalues_of(self, component: int) -> np.ndarray:
        """The eigenvalues of one component."""
        if component not in self._alone:
            self._alone[component] = dense_eigenvalues(self.block(component))
        return self._alone[component]

    def eigenvalues(self, count: int) -> np.ndarray:
        """The eigenvalues of the first `count` components, in the order of the components."""
        found, first = [self._eigenvalues], self.diagonalised
        while first < count:
            size = int(self.sizes[first])
            if size > _STACKED:
                stop = first + 1
                found.append(self.eigenvalues_of(first))
            else:
                stop = min(count, self.up_to(size), first + _STACK_ENTRIES // size**2)
                found.append(_stack_eigenvalues(stacked(self.block(first, stop), size)))
            first = stop
        self._eigenvalues, self.diagonalised = np.concatenate(found), first
        return self._eigenvalues[: self.starts[count]]


def stacked(blocks: sp.csr_array, size: int) -> np.ndarray:
    """The dense blocks of a block-diagonal matrix whose blocks all have this size."""
    entries = blocks.tocoo()
    stack = np.zeros((blocks.shape[0] // size, size, size), blocks.dtype)
    stack[entries.row // size, entries.row % size, entries.col % size] = entries.data
    return stack


def as_hermitian(block: sp.csr_array) -> tuple[complex, complex, sp.csr_array] | None:
    """(c, u, H) with `block` = c + u H, H Hermitian and u = 1 or i, if there are such.

    The eigenvalues then lie exactly on a horizontal or a vertical line.
    """
    corner, identity = complex(block[0, 0]), sp.eye_array(block.shape[0], format="csr")
    for shift, turn in ((1j * corner.imag, 1), (corner.real, 1j)):
        turned = (block - shift * identity if shift else block) / turn
        if (abs(turned - turned.conj().T) - _ROUNDING * abs(turned)).max() <= 0:
            return shift, turn, canonical_matrix((turned + turned.conj().T) / 2)
    return None


def dense_eigenvalues(block: sp.csr_array) -> np.ndarray:
    """All eigenvalues of one component."""
    if line := as_hermitian(block):
        shift, turn, hermitian = line
        levels = hermitian_eigenvalues(Operator(hermitian))
        if turn == 1j and not np.iscomplexobj(block.data):  # exact conjugate pairs
            levels = (levels - levels[::-1]) / 2
        return shift + turn * levels + 0j
    size, dtype = block.shape[0], block.dtype
    what = f"diagonalising a strong component of {size:,} nodes"
    advice = "The cavity method and `extremes` need no dense matrix."
    require_memory(dtype.itemsize * size**2, what, advice)
    # scipy's own call would hold the GIL, and silence a Dask worker.
    dense, parts, unused = (
        dense_matrix(Operator(block)),
        np.empty((2, size), dtype),
        np.empty((1, 1)),
    )
    outputs, real_work = ([parts[0]], [np.empty(2 * size)]) if dtype.kind == "c" else (parts, [])
    work = np.empty(_WORK_PER_ROW * (size + 100), dtype)
    call_aside("geev", "N", "N", size, dense, *outputs, unused, unused, work, work.size, *real_work)
    return parts[0] if dtype.kind == "c" else parts[0] + 1j * parts[1]


def _stack_eigenvalues(stack: np.ndarray) -> np.ndarray:
    """The eigenvalues of small dense blocks, exactly on a line if a symmetry holds them there."""
    values, shift = np.linalg.eigvals(stack).astype(complex), stack[:, :1, :1].real
    centred = stack - shift * np.eye(stack.shape[1])
    adjoint = centred.conj().swapaxes(1, 2)
    values.imag[(centred == adjoint).all(axis=(1, 2))] = 0
    is_skew = (centred == -adjoint).all(axis=(1, 2))
    values.real[is_skew] = shift[is_skew, 0]
    return values.ravel()


def spanning_forest(edges: sp.csr_array, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in breadth-first order and their parents. A component's root is its own parent."""
    size, roots = labels.size, np.unique(labels, return_index=True)[1]
    # One more node, which leads to every root, lets one search cover all components.
    indices = np.concatenate([edges.indices, roots]).astype(np.int32)
    indptr = np.append(edges.indptr, indices.size).astype(np.int32)
    joined = sp.csr_array((np.ones(indices.size), indices, indptr), shape=(size + 1, size + 1))
    order, parent = csgraph.breadth_first_order(joined, size)
    parent[roots] = roots
    return order[1:], parent[:size]


def _sums_from_roots(steps: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The sum of `steps` over each node and its ancestors, where a root's own step is 0."""
    while (parent != parent[parent]).any():  # each round doubles the length of the paths
        steps, parent = steps + steps[parent], parent[parent]
    return steps


def _is_bridge(rows: np.ndarray, columns: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Whether each entry lies on no loop, given a spanning forest.

    Each entry outside the forest marks its two ends with 64 random bits. The marks below a node
    cancel only if no such entry leaves its subtree.
    """
    size, goes_down, goes_up = parent.size, parent[columns] == rows, parent[rows] == columns
    is_outside = ~(goes_down | goes_up)
    bits = np.random.default_rng(0).integers(2**63, size=np.count_nonzero(is_outside))
    marks = np.zeros(size + 1, np.int64)
    for ends in (rows, columns):
        np.bitwise_xor.at(marks, ends[is_outside], bits)
    above = np.append(np.where(parent == np.arange(size), size, parent), size)
    while (above < size).any():  # each round doubles the depth that is summed
        np.bitwise_xor.at(marks, above, marks.copy())
        above = above[above]
    return ~is_outside & (marks[np.where(goes_down, columns, rows)] == 0)


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
