"""From whatever the user holds to an operator and the labels of its nodes."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.operators import OPERATORS, Operator, build_operator
from dcavity.readers.matrix import LabelledMatrix
from dcavity.readers.pairs import HOW_TO_SYMMETRIZE, check_rule, symmetrized

_GRAMS = ("gram", "hollow-gram")


def as_operator(
    matrix: Any, operator: str = "matrix", symmetrize: str | None = None
) -> tuple[Operator, np.ndarray | None]:
    """Return the operator and the labels of its nodes, None if these are just 0, 1, 2, ..."""
    check_rule(symmetrize)
    labels = None
    # Whoever holds a graph has imported networkx, so it need not be a dependency.
    networkx = sys.modules.get("networkx")
    if isinstance(matrix, LabelledMatrix):
        matrix, labels = _from_file(matrix, whole_graph=operator not in _GRAMS)
    elif networkx is not None and isinstance(matrix, networkx.Graph):
        matrix, labels = _from_graph(networkx, matrix)
    elif isinstance(matrix, str) or hasattr(matrix, "__fspath__"):
        raise InputError(f"read the file first: dcavity.read_matrix({str(matrix)!r}).")
    elif isinstance(matrix, list | tuple):
        try:
            matrix = np.array(matrix)
        except ValueError:
            raise InputError("the rows of the matrix differ in length.") from None
    if symmetrize is not None:
        matrix = symmetrized(_entries(matrix), symmetrize)
    try:
        return build_operator(matrix, operator), labels
    except InputError as error:
        if operator in OPERATORS and _is_asymmetric(matrix):
            raise InputError(f"{error}. {HOW_TO_SYMMETRIZE}") from None
        raise


def _entries(matrix: Any) -> sp.csr_array:
    """A validated copy of a matrix of any shape and symmetry."""
    return build_operator(matrix, "gram").matrix


def _is_asymmetric(matrix: Any) -> bool:
    try:
        entries = _entries(matrix)
    except InputError:
        return False
    return entries.shape[0] == entries.shape[1] and (entries != entries.conj().T).nnz > 0


def _from_file(read: LabelledMatrix, whole_graph: bool) -> tuple[sp.csr_array, np.ndarray | None]:
    matrix = read.tocsr()
    if read.labels is None or read.column_labels is None or not whole_graph:
        return matrix, read.labels
    # Both kinds of node in a bipartite list may be numbered from 1.
    labels = [f"left:{label}" for label in read.labels]
    labels += [f"right:{label}" for label in read.column_labels]
    return sp.block_array([[None, matrix], [matrix.T, None]], format="csr"), np.array(
        labels, object
    )


def _from_graph(networkx: Any, graph: Any) -> tuple[sp.csr_array, np.ndarray]:
    if not len(graph):
        raise InputError("the graph has no nodes, so it has no spectrum.")
    for one, other, weight in graph.edges(data="weight", default=1):
        if not isinstance(weight, int | float | complex | np.number | np.bool_):
            raise InputError(
                f"the edge {one!r} – {other!r} has the weight {weight!r}, not a number."
            )
    labels = np.fromiter(graph, dtype=object, count=len(graph))
    if all(type(label) is int and abs(label) < 2**63 for label in labels):
        labels = labels.astype(np.int64)
    is_complex = any(np.iscomplexobj(w) for w in {w for *_, w in graph.edges(data="weight")})
    return networkx.to_scipy_sparse_array(graph, dtype=complex if is_complex else float), labels


def select_nodes(local: Any, labels: np.ndarray | None, size: int) -> np.ndarray | None:
    """The positions of the nodes whose local density is wanted, None if there are none."""
    if local is None or isinstance(local, bool | np.bool_):
        return np.arange(size) if local else None
    if isinstance(local, str) or not isinstance(local, Iterable):
        raise InputError(f"local must be True or a list of nodes, such as [{local!r}].")
    wanted = local.tolist() if hasattr(local, "tolist") else list(local)
    if hasattr(local, "to_numpy"):  # The elements of a DataArray are DataArrays.
        wanted = local.to_numpy().tolist()
    if not isinstance(wanted, list) or not wanted:
        raise InputError("local must be True or a list of at least one node.")
    index = None if labels is None else {label: k for k, label in enumerate(labels.tolist())}
    positions: dict[int, None] = {}
    for node in wanted:
        if isinstance(node, bool | np.bool_):
            raise InputError("local takes the labels of nodes, not a mask.")
        if index is not None:
            position = index.get(node) if node.__hash__ else None
        else:
            position = (
                int(node) if isinstance(node, int | np.integer) and 0 <= node < size else None
            )
        if position is None:
            known = (
                f"0 to {size - 1}" if labels is None else f"{str(labels[:3].tolist())[1:-1]}, ..."
            )
            raise InputError(f"there is no node {node!r}. The nodes are {known}")
        if position in positions:
            raise InputError(f"the node {node!r} is listed twice.")
        positions[position] = None
    return np.array(list(positions))
