"""The weighted graph whose nodes are eliminated, and the points that its symmetry spares."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcavity.operators import Operator
from dcavity.solvers.request import Request

POINTS_AT_ONCE = 8  # `lanes.LANES`, which cannot be had without importing numba
# In units of ε. The two halves of a symmetric grid differ by rounding.
_SAME_POINT = 1e-10


class Graph(NamedTuple):
    """The matrix M(z) = diag(t) − weights, whose inverse holds the resolvent.

    The first `counted` nodes have t_i = z − offset_i and carry the density. The others are the
    columns of X in X Xᴴ, with t_i = 1.
    """

    weights: sp.csr_array
    offset: np.ndarray
    counted: int

    @property
    def nodes(self) -> int:
        return int(self.weights.shape[0])

    @property
    def sides(self) -> int:
        """The triangles to keep: M is symmetric only if the weights are real."""
        return 2 if self.weights.dtype.kind == "c" else 1


def build_graph(operator: Operator) -> Graph:
    """The graph of H, or the bipartite graph of X for X Xᴴ."""
    matrix, n = operator.matrix, operator.size
    if operator.gram:
        weights = sp.block_array([[None, matrix], [matrix.conj().T, None]], format="csr")
        return Graph(weights, -operator.row_squares if operator.hollow else np.zeros(n), n)
    diagonal = np.array(matrix.diagonal().real)
    if diagonal.any():
        matrix = sp.csr_array(matrix - sp.diags_array(diagonal))
    return Graph(matrix, diagonal, n)


def neighbours(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Where each row starts, and the columns, in the one type that the kernels take."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def may_mirror(operator: Operator) -> bool:
    """Whether the diagonal is constant, as it must be for `mirror_centre` to find a centre."""
    return not operator.gram and bool(np.ptp(operator.derived(build_graph).offset) == 0)


def mirror_centre(operator: Operator) -> float | None:
    """The λ about which all densities are even, on a bipartite graph with a constant diagonal."""
    if not may_mirror(operator):
        return None
    graph = operator.derived(build_graph)
    # Two copies of the nodes, joined crosswise, fall apart in two exactly if a graph is bipartite.
    (first, neighbour), n = neighbours(graph.weights), graph.nodes
    links = np.r_[neighbour + n, neighbour], np.r_[first, first[1:] + first[-1]]
    cover = sp.csr_array((np.ones(2 * neighbour.size), *links), (2 * n, 2 * n))
    side = connected_components(cover, connection="strong")[1]
    return float(graph.offset[0]) if (side[:n] != side[n:]).all() else None


def distinct_points(operator: Operator, request: Request) -> tuple[np.ndarray, ...]:
    """The values of λ that have to be solved, and two arrays along the grid.

    The first says which of these values serves each point, and the second whether it does so as the
    point's mirror image.
    """
    lam = request.lam
    centre = operator.derived(mirror_centre) if lam.size > POINTS_AT_ONCE else None
    if centre is not None:
        x, resolution = lam - centre, _SAME_POINT * request.epsilon
        if np.spacing(np.abs(x).max()) <= resolution:
            distance = np.round(abs(x) / resolution)
            _, chosen, source = np.unique(distance, return_index=True, return_inverse=True)
            return lam[chosen], source, (x < 0) != (x[chosen][source] < 0)
    points, source = np.unique(lam, return_inverse=True)
    return points, source, np.zeros(lam.size, bool)
