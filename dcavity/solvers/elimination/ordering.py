"""In which order to eliminate the nodes, so that few new edges arise."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from dcavity.errors import DcavityError
from dcavity.operators import Operator
from dcavity.solvers.elimination.dissection import nested_dissection
from dcavity.solvers.elimination.graph import build_graph, neighbours
from dcavity.solvers.elimination.panels import Panels, find_panels
from dcavity.solvers.jit.compiled import kernel

# Minimum degree is the better order for most networks, but its own time can grow as N².
_FEW_ENTRIES = 30_000
# Products for each entry of the matrix, from which on a second opinion is worth its time.
_MUCH_WORK = 500
_SHORTEST = 32  # rows. Single real columns have a path of their own, which is quicker below this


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
    tried = [panels_for(_minimum_degree(pattern))] if pattern.nnz <= _FEW_ENTRIES else []
    if tried and tried[0].products <= _MUCH_WORK * pattern.nnz:
        return tried[0]
    try:
        tried.append(panels_for(nested_dissection(*neighbours(pattern))))
    except OSError as error:
        raise DcavityError(f"the nodes could not be ordered for elimination. {error}") from None
    return min(tried, key=lambda panels: panels.products)._replace(dissected=pattern.nnz)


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
