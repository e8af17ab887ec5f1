"""The connected components of an operator's graph."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcavity.operators import Operator

_LARGE_COMPONENT = 16  # nodes


def component_sizes(operator: Operator) -> np.ndarray:
    """The number of eigenvalues in each connected component."""
    graph = operator.matrix != 0
    if operator.gram:  # two rows of X are joined by a column that they share
        graph = sp.block_array([[None, graph], [graph.T, None]])
    return np.bincount(connected_components(graph, directed=False)[1][: operator.size])


def other_components(operator: Operator) -> float:
    """The fraction of the nodes in large components that lie outside the largest one."""
    sizes = component_sizes(operator)
    large = sizes[sizes >= _LARGE_COMPONENT]
    return float(1 - large.max() / large.sum()) if large.size else 0.0
