"""Exact reductions of an operator to smaller dense problems."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcavity.operators import Operator

# Components up to this size are diagonalised together with all others of their size.
SMALL = 64


class Components(NamedTuple):
    """The connected components, each with the positions of its nodes in the whole."""

    # For each small size: the nodes by component, and the dense matrices by component.
    stacks: list[tuple[np.ndarray, np.ndarray]]
    large: list[tuple[np.ndarray, Operator]]


class Core(NamedTuple):
    """What is left to diagonalise of a large component, if only its eigenvalues are wanted."""

    operator: Operator
    known: np.ndarray  # the eigenvalues that were split off
    # If set, the other eigenvalues are this ± each singular value of the operator's matrix.
    centre: float | None = None


def labels(operator: Operator) -> np.ndarray:
    """The number of each node's connected component."""
    graph = _pattern(operator.matrix)
    if operator.gram:
        graph = sp.block_array([[None, graph], [graph.T, None]], format="csr")
    return connected_components(graph, directed=False)[1][: operator.size]


def components(operator: Operator) -> Components:
    """Split an operator, whose spectrum is the union of its components' spectra."""
    matrix, label = operator.matrix, operator.derived(labels)
    size = np.bincount(label)[label]
    order = np.lexsort((label, size))
    size, matrix = size[order], matrix[order]
    if not operator.gram:
        matrix = matrix[:, order]
    found, start = Components([], []), 0
    while start < operator.size:
        side = int(size[start])
        end = int(np.searchsorted(size, side, "right")) if side <= SMALL else start + side
        rows = matrix[start:end] if operator.gram else matrix[start:end, start:end]
        if side <= SMALL:
            found.stacks.append((order[start:end].reshape(-1, side), _stack(operator, rows, side)))
        else:
            rows = rows[:, np.unique(rows.indices)] if operator.gram else rows
            part = Operator(rows.sorted_indices(), operator.gram, operator.hollow)
            found.large.append((order[start:end], part))
        start = end
    return found


def cores(operator: Operator) -> list[Core]:
    """What is left to diagonalise of each large component."""
    return [_core(part) for _, part in operator.derived(components).large]


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


def _stack(operator: Operator, rows: sp.csr_array, side: int) -> np.ndarray:
    """The dense blocks of successive components of one size."""
    entries = (rows @ rows.conj().T if operator.gram else rows).tocoo()
    stack = np.zeros((rows.shape[0], side), rows.dtype)
    kept = entries.row != entries.col if operator.hollow else slice(None)
    stack[entries.row[kept], entries.col[kept] % side] = entries.data[kept]
    return stack.reshape(-1, side, side)


def _core(part: Operator) -> Core:
    """Split off the eigenvalues of a connected operator that need no diagonalisation."""
    rows, columns = part.matrix.shape
    if part.gram:
        if part.hollow or rows <= columns:
            return Core(part, np.empty(0))
        # Xᴴ X has the non-zero eigenvalues of X Xᴴ.
        adjoint = Operator(sp.csr_array(part.matrix.conj().T), gram=True)
        return Core(adjoint, np.zeros(rows - columns))
    matrix, known = _merge_leaves(part.matrix)
    diagonal = matrix.diagonal().real
    centre = float(np.median(diagonal))
    # The diagonal of a normalised Laplacian is 1 only to rounding.
    is_constant = np.ptp(diagonal) <= 1e-15 * abs(centre)
    side = _larger_side(matrix) if is_constant else None
    if side is None:
        return Core(Operator(matrix), known)
    between = matrix[side][:, ~side]
    unpaired = np.full(between.shape[0] - between.shape[1], centre)
    return Core(Operator(between), np.concatenate([known, unpaired]), centre)


def _merge_leaves(matrix: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """Rotate the leaves that share a neighbour and a diagonal entry, so that all but one come off.

    The last keeps the norm of their weights. Returns the rest, and the eigenvalues that came off.
    """
    n, diagonal = matrix.shape[0], matrix.diagonal().real
    leaves = np.flatnonzero(np.diff(matrix.indptr) == np.where(diagonal != 0, 2, 1))
    start = matrix.indptr[leaves]
    edge = np.where(matrix.indices[start] == leaves, start + 1, start)  # not the diagonal entry
    # A complex number holds both the neighbour and the diagonal entry, for `unique` to compare.
    kinds = matrix.indices[edge] + 1j * diagonal[leaves]
    _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
    if len(first) == len(leaves):
        return matrix, np.empty(0)
    weight, norm = np.abs(matrix.data[edge]), np.zeros(len(first))
    np.hypot.at(norm, kind, weight)
    target, factor = np.arange(n), np.ones(n, matrix.dtype)
    target[leaves], factor[leaves] = leaves[first][kind], matrix.data[edge] / norm[kind]
    kept = target == np.arange(n)
    rotation = sp.csr_array((factor, (np.cumsum(kept) - 1)[target], np.arange(n + 1)))
    edges = rotation.conj().T @ (matrix - sp.diags_array(diagonal)) @ rotation
    return sp.csr_array(edges + sp.diags_array(diagonal[kept])), diagonal[~kept]


def _larger_side(matrix: sp.csr_array) -> np.ndarray | None:
    """The nodes on the larger side of a connected graph, if it is bipartite."""
    n, entries = matrix.shape[0], matrix.tocoo()
    i, j = (index[entries.row != entries.col] for index in entries.coords)
    # Two copies of the nodes, with each edge led across, stay apart unless there is an odd loop.
    cover = sp.csr_array((np.ones(len(i)), (i, j + n)), (2 * n, 2 * n))
    count, label = connected_components(cover, directed=False)
    if count == 1:
        return None
    side = label[:n] == label[0]
    return side if 2 * side.sum() >= n else ~side
