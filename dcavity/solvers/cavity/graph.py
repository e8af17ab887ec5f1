"""The weighted graph on which every operator obeys one recursion."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator

# In units of the typical weight. A weaker edge changes nothing, but its square would vanish.
_WEAKEST = 1e-100


@dataclass(frozen=True)
class CavityGraph:
    """Squared weights w²_ij and local terms t_i = slope_i z − offset_i.

    Energies are counted from `centre` in units of `unit`, so that weights are of order one
    whatever the scale of the matrix. The first `counted` nodes carry the density.
    """

    w2: sp.csr_array
    slope: np.ndarray
    offset: np.ndarray
    counted: int
    unit: float
    centre: float = 0.0
    even: bool = False  # the density is symmetric about the centre

    @cached_property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The `indptr` and `indices` of `w2`, in the one type that kernels are compiled for."""
        indptr, indices = (
            each.astype(np.int32, copy=False).view(np.uint32)
            for each in (self.w2.indptr, self.w2.indices)
        )
        return np.require(indptr, requirements=["C", "W"]), np.require(
            indices, requirements=["C", "W"]
        )


class Goal(NamedTuple):
    """What an engine is asked for."""

    tol: float
    max_sweeps: int
    by_node: bool  # return every Δ_i
    total_only: bool  # only the density itself need be within the tolerance
    determinant: bool


class Resolvent(NamedTuple):
    """What an engine returns for a group of points."""

    re_total: np.ndarray  # Σ Δ_i over the counted nodes
    im_total: np.ndarray
    squares: np.ndarray  # Σ (Im Δ_i)²
    converged: np.ndarray
    sweeps: np.ndarray
    ln_det: np.ndarray = np.empty(0)  # of z − A, on request
    re_delta: np.ndarray = np.empty(0)  # Δ_i, on request: (counted nodes, points)
    im_delta: np.ndarray = np.empty(0)


def build_graph(operator: Operator) -> CavityGraph:
    """The graph of H, or the bipartite graph of X for X Xᴴ."""
    return _bipartite(operator) if operator.gram else _symmetric(operator)


def is_forest(operator: Operator) -> bool:
    """Whether the graph on which the messages pass has no loops, so that they are exact."""
    from scipy.sparse.csgraph import connected_components

    w2 = operator.derived(build_graph).w2
    nodes, edges = w2.shape[0], w2.nnz // 2
    return edges < nodes and edges == nodes - connected_components(w2, connection="strong")[0]


def _squared(matrix: sp.csr_array, unit: float) -> sp.csr_array:
    data = np.abs(matrix.data)
    data /= unit
    squared = copy.copy(matrix)  # shares the indices, and skips the constructor's checks
    squared.data = np.square(np.maximum(data, _WEAKEST, out=data), out=data)
    return squared


def _symmetric(operator: Operator) -> CavityGraph:
    n, diagonal = operator.size, operator.matrix.diagonal().real
    if diagonal.any():
        operator = Operator(sp.csr_array(operator.matrix - sp.diags_array(diagonal)))
    matrix = operator.matrix
    even = bool((diagonal == diagonal[0]).all())
    centre = float(diagonal[0]) if even else 0.0
    unit = operator.typical if matrix.nnz else float(np.abs(diagonal).max() or 1)
    offset = (diagonal - centre) / unit
    return CavityGraph(_squared(matrix, unit), np.ones(n), offset, n, unit, centre, even)


def _bipartite(operator: Operator) -> CavityGraph:
    rows, columns = operator.matrix.shape
    unit = operator.typical
    right = _squared(operator.matrix, unit**0.5)
    below = right.tocsc()
    w2 = sp.csr_array(
        (
            np.concatenate([right.data, below.data]),
            np.concatenate([right.indices + np.int64(rows), below.indices]),
            np.concatenate([right.indptr, below.indptr[1:] + np.int64(right.nnz)]),
        ),
        shape=(rows + columns, rows + columns),
    )
    dropped = operator.row_squares / unit if operator.hollow else np.zeros(rows)
    slope = np.concatenate([np.ones(rows), np.zeros(columns)])
    return CavityGraph(w2, slope, -np.concatenate([dropped, np.ones(columns)]), rows, unit)
