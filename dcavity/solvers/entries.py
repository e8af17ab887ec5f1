"""What an operator's entries tell of its spectrum, without solving it."""

import math

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.solvers.cavity.graph import build_graph
from dcavity.solvers.lanczos.pilot import spectral_range


def spread(operator: Operator) -> float:
    """The standard deviation of the eigenvalues, or their size if they are all equal."""
    scale = operator.scale
    if operator.gram:  # exact on a tree, and near enough elsewhere
        squares = abs(operator.matrix).power(2) / scale
        variance = 0.0 if operator.hollow else (operator.row_squares / scale).var()
        outside = (squares.sum(axis=0) ** 2).sum() - (squares.data**2).sum()
    else:
        variance = (operator.matrix.diagonal().real / scale).var()
        outside = (np.abs(_off_diagonal(operator).data / scale) ** 2).sum()
    deviation = math.sqrt(variance + max(outside, 0) / operator.size)
    return scale * deviation if deviation > 1e-10 else scale


def row_radii(operator: Operator) -> tuple[float, np.ndarray]:
    """A centre of the spectrum, and about how far from it each row's states lie."""
    if operator.gram:
        return 0.0, operator.row_squares
    diagonal = operator.matrix.diagonal().real
    centre = float(np.median(diagonal))
    squares = abs(_off_diagonal(operator)).power(2).sum(axis=1)
    return centre, np.sqrt(squares + (diagonal - centre) ** 2)


def row_norm(operator: Operator) -> float:
    """The norm of the median row's edges, which neither outliers nor many weak edges move."""
    graph = operator.derived(build_graph)
    squares = graph.w2.sum(axis=1)[: graph.counted]
    median = float(np.median(squares[squares > 0])) if graph.w2.nnz else 1.0
    return graph.unit * (median if operator.gram else median**0.5)


def tree_range(operator: Operator) -> tuple[float, float]:
    """Bounds on the spectrum of the tree that the cavity method takes the graph for.

    It can reach further than the graph's own: a triangle's is [−2, 2] against {−1, 2}. On a
    tree, signs do not matter, and the edges have a norm of at most twice that of the longest row.
    """
    if operator.gram:
        magnitudes = abs(operator.matrix)
        rows, columns = operator.row_squares, magnitudes.power(2).sum(axis=0)
        by_norms = (math.sqrt(rows.max()) + math.sqrt(columns.max(initial=0))) ** 2
        high = spectral_range(Operator(magnitudes, gram=True, hollow=operator.hollow))[1]
        low = -min(float(rows.max()), high) if operator.hollow else 0.0
        return low, min(high, by_norms)
    diagonal, edges = operator.matrix.diagonal().real, abs(_off_diagonal(operator))
    reach = 2 * math.sqrt(edges.power(2).sum(axis=1).max())

    def top(sign: int) -> float:
        unsigned = Operator(sp.csr_array(edges + sp.diags_array(sign * diagonal)))
        return min(spectral_range(unsigned)[1], float((sign * diagonal).max()) + reach)

    high = top(1)
    low = -top(-1) if diagonal.any() else -high
    return low, high


def vary_continuously(operator: Operator) -> bool:
    """Whether the entries take so many values that no Dirac peak but that at 0 can recur."""
    graph = operator.derived(build_graph)
    if not operator.gram and np.unique(graph.offset).size > graph.counted / 2:
        return True
    has_no_diagonal = operator.gram or (graph.even and graph.centre == 0)
    return has_no_diagonal and np.unique(graph.w2.data).size > graph.w2.nnz / 4


def _off_diagonal(operator: Operator) -> sp.csr_array:
    return sp.csr_array(operator.matrix - sp.diags_array(operator.matrix.diagonal()))
