"""The connected components of an operator's graph."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcavity.operators import Operator
from dcavity.solvers.exact.blocks import components

_LARGE_COMPONENT = 16  # nodes, from which a component can have extended states
_SAME = 1e-10  # levels this close, in units of the typical weight, are copies of one


def component_sizes(operator: Operator) -> np.ndarray:
    """The number of eigenvalues in each connected component."""
    graph = operator.matrix != 0
    if operator.gram:  # two rows of X are joined by a column that they share
        graph = sp.block_array([[None, graph], [graph.T, None]])
    return np.bincount(connected_components(graph, directed=False)[1][: operator.size])


def other_components(operator: Operator) -> float:
    """The fraction of the nodes in large components that lie outside the largest one."""
    sizes = operator.derived(component_sizes)
    large = sizes[sizes >= _LARGE_COMPONENT]
    return float(1 - large.max() / large.sum()) if large.size else 0.0


def small_component_levels(operator: Operator) -> np.ndarray:
    """The ascending eigenvalues of the small components, if there is a large one beside them."""
    largest = operator.derived(component_sizes).max()
    if largest < _LARGE_COMPONENT:
        return np.empty(0)
    stacks = [stack for _, stack in components(operator).stacks if stack.shape[-1] < largest]
    return np.sort(np.concatenate([[], *(np.linalg.eigvalsh(stack).ravel() for stack in stacks)]))


def foreign_levels(operator: Operator) -> float:
    """The fraction of the eigenvalues that are levels of small components, and not degenerate."""
    levels = small_component_levels(operator)
    is_apart = np.diff(levels, prepend=-np.inf, append=np.inf) > _SAME * operator.typical
    return np.count_nonzero(is_apart[:-1] & is_apart[1:]) / operator.size
