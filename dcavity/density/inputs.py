"""From whatever the user holds to an operator and the labels of its nodes."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from dcavity.errors import AccuracyWarning, InputError
from dcavity.operators import OPERATORS, Operator, build_operator
from dcavity.readers.matrix import LabelledMatrix, option
from dcavity.readers.read import is_graph, read_matrix
from dcavity.readers.symmetry import check_rule, explain_asymmetry, symmetrized

_GRAMS = ("gram", "hollow-gram")


def as_operator(
    matrix: Any, operator: str = "matrix", symmetrize: str | None = None
) -> tuple[Operator, np.ndarray | None]:
    """Return the operator and the labels of its nodes, None if these are just 0, 1, 2, ..."""
    check_rule(symmetrize)
    labels = None
    if isinstance(matrix, pd.DataFrame):
        matrix, symmetrize = read_matrix(matrix, symmetrize=symmetrize), None
    if isinstance(matrix, LabelledMatrix):
        matrix, labels = from_file(matrix, whole_graph=operator not in _GRAMS)
    elif is_graph(matrix):
        matrix, labels = from_graph(matrix)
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
        if operator in OPERATORS and operator not in _GRAMS:
            raise InputError(_with_likely_cause(matrix, str(error))) from None
        raise


def _entries(matrix: Any) -> sp.csr_array:
    """A validated copy of a matrix of any shape and symmetry."""
    return build_operator(matrix, "gram").matrix


def _with_likely_cause(matrix: Any, refusal: str) -> str:
    try:
        entries = _entries(matrix)
    except InputError:
        return refusal
    rows, columns = entries.shape
    if rows != columns and min(rows, columns) in (2, 3):
        return f"{refusal} If it is a list of edges, read it with {option('format', 'edges')}."
    if rows == columns and (entries != entries.conj().T).nnz:
        return explain_asymmetry(entries, refusal)
    return refusal


def from_file(read: LabelledMatrix, whole_graph: bool) -> tuple[sp.csr_array, np.ndarray | None]:
    matrix = read.tocsr()
    if read._mirrored and not whole_graph:
        warnings.warn(
            "the table was read as the edges of an undirected network, so X is its symmetric "
            f"matrix. If it lists the entries of X, read it with {option('bipartite')}; if it is X "
            f"itself, with {option('format', 'dense')}; if the network is meant, with "
            "--no-bipartite (bipartite=False).",
            AccuracyWarning,
            stacklevel=4,
        )
    if read.labels is None or read.column_labels is None or not whole_graph:
        return matrix, read.labels
    # Both kinds of node in a bipartite list may be numbered from 1.
    labels = [f"left:{label}" for label in read.labels]
    labels += [f"right:{label}" for label in read.column_labels]
    whole = sp.block_array([[None, matrix], [matrix.conj().T, None]], format="csr")
    return whole, np.array(labels, object)


def from_graph(graph: Any) -> tuple[sp.csr_array, np.ndarray]:
    """The matrix as networkx defines it."""
    import networkx

    if not len(graph):
        raise InputError("the graph has no nodes, so it has no spectrum.")
    for one, other, weight in graph.edges(data="weight", default=1):
        if not isinstance(weight, int | float | complex | np.number | np.bool_):
            raise InputError(
                f"the edge {one!r} – {other!r} has the weight {weight!r}, not a number."
            )
    names = {name for *_, data in graph.edges(data=True) for name in data}
    others = [name for name in names if str(name).lower() in ("weight", "value")]
    if others and "weight" not in names:
        warnings.warn(
            f"every edge got the weight 1, although they have the attribute {others[0]!r}. Pass "
            f"read_matrix(graph, weight={others[0]!r}) to use it, or weight='none' to ignore it.",
            AccuracyWarning,
            stacklevel=4,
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
