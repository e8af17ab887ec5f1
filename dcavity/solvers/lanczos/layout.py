"""Any operator as one real sparse matrix, in the order in which the kernel reads it fastest."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from dcavity.operators import Operator
from dcavity.solvers.lanczos.pilot import centre_and_bound, work

AHEAD = 32  # entries by which a large matrix's vectors are fetched early
GROUP = 4  # rows that are summed side by side
# Threads share a step in slabs of at least this much work. Their number, and with it every
# rounding, depends on the matrix alone.
_SLAB_WORK = 300_000
_WINDOW = 2**10


class Layout(NamedTuple):
    """A row for each node, and for X Xᴴ those of Xᴴ below them, which are applied first.

    The operator's centre is taken off, and the rest is divided by `unit`. The entries of a group
    of rows take turns, and its shorter rows are padded (the sliced ELLPACK format).
    """

    first: np.ndarray  # entry of each group
    column: np.ndarray
    value: np.ndarray  # only one, if all are equal
    unit: float
    place: np.ndarray  # the row of each node
    coordinates: np.ndarray  # `place`, with the rows of imaginary parts in between if there are any
    slabs: np.ndarray  # their first groups, for each pass of a step

    @property
    def rows(self) -> int:
        return GROUP * (len(self.first) - 1)

    @property
    def node_groups(self) -> int:
        """The number of groups that hold nodes. Those of Xᴴ follow them."""
        return -(-len(self.coordinates) // GROUP)


def lay_out(operator: Operator) -> Layout:
    centre, bound = operator.derived(centre_and_bound)
    # A power of four rounds nothing, and neither does its root.
    unit = 4.0 ** np.ceil(np.log2(max(bound, 1e-300)) / 2)
    matrix, n = operator.matrix, operator.size
    if operator.gram:
        factor, diagonal = matrix / unit**0.5, None
        if operator.hollow:
            diagonal = sp.diags_array(-operator.row_squares / unit)
        matrix = sp.block_array([[diagonal, factor], [factor.conj().T, None]], format="csr")
    else:
        matrix = (matrix - centre * sp.eye_array(n) if centre else matrix) / unit
    parts = 2 if matrix.dtype.kind == "c" else 1
    if parts == 2:  # x + iy acts on a vector's real and imaginary part as [[x, −y], [y, x]].
        matrix = sp.kron(matrix.real, np.eye(2), "csr") + sp.kron(matrix.imag, [[0, -1], [1, 0]])
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()

    outer = parts * n
    # The rows of each kind fill whole groups. A last, empty one gives short rows their zeros.
    place = np.empty(matrix.shape[0], np.uint32)
    place[_quick_order(matrix, outer)] = np.arange(len(place))
    place[outer:] += -outer % GROUP
    edges = -(-outer // GROUP), int(place.max()) // GROUP + 1
    first, column, value = _interleave(matrix, place, edges[1] + 1)

    count = 2 ** int(np.log2(np.clip(work(operator) / _SLAB_WORK, 1, 64)))
    effort = first + 4 * GROUP * np.arange(len(first))
    slabs = [
        np.searchsorted(effort, np.linspace(effort[start], effort[end], count + 1))
        for start, end in (edges, (0, edges[0]))
    ]
    slabs.append(np.arange(count + 1) * edges[0] // count)
    places = place[:outer:parts], place[:outer]
    return Layout(first, column, value, float(unit), *places, np.array(slabs, np.int64))


def _interleave(
    matrix: sp.csr_array, place: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    length, padded = np.diff(matrix.indptr), np.zeros(GROUP * groups, np.int64)
    padded[place] = length
    first = GROUP * np.append(0, padded.reshape(groups, GROUP).max(axis=1).cumsum())
    offset = first[place // GROUP] + place % GROUP - GROUP * matrix.indptr[:-1].astype(np.int64)
    position = np.repeat(offset, length) + GROUP * np.arange(matrix.nnz)
    column = np.full(first[-1] + AHEAD, GROUP * groups - 1, np.uint32)
    column[position] = place[matrix.indices]
    if not matrix.nnz or matrix.data.min() == matrix.data.max():
        return first, column, np.resize(matrix.data, 1)
    value = np.zeros(first[-1])
    value[position] = matrix.data
    return first, column, value


def _quick_order(matrix: sp.csr_array, outer: int) -> np.ndarray:
    """An order of the rows that keeps neighbours close, for the cache, and equal lengths together.

    The first `outer` rows stay ahead of the others.
    """
    length = np.diff(matrix.indptr)
    reached = breadth_first_order(matrix, length.argmax(), return_predecessors=False)
    others = np.ones(len(length), bool)
    others[reached] = False
    order = np.concatenate([reached, np.flatnonzero(others)])
    order = np.concatenate([order[order < outer], order[order >= outer]])
    window = np.arange(len(order)) // _WINDOW + (order >= outer)
    return order[np.argsort(window << 32 | length[order], kind="stable")]
