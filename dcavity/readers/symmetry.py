"""Matrices that are not symmetric: how to make them so, and when not to."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import AccuracyWarning, InputError
from dcavity.readers.matrix import option

RULES = ("mean", "sum", "max", "geometric")
PLANE = (
    "--plane (spectral_density with lam_imag='auto' in Python) gives its density in the complex "
    "plane."
)
KEEP_DIRECTIONS = (
    "--plane keeps the directions and gives the density in the complex plane (read_matrix with "
    "directed=True, then lam_imag='auto' in Python)."
)
HOW_TO_SYMMETRIZE = (
    f"{option('symmetrize')} makes it undirected by mean, sum or max, which changes the spectrum. "
    "For a reversible Markov matrix, geometric keeps it."
)
REVERSIBLE = (
    "But it is a symmetric matrix with rescaled rows, as a reversible Markov matrix is, so its "
    f"eigenvalues are real. {option('symmetrize', 'geometric')} keeps them, and gives a curve."
)
# Products around a loop may differ by this fraction, which allows for entries of six digits.
_ROUNDING = 1e-4
SKEW = (
    "the matrix is skew-symmetric, so its eigenvalues are imaginary and its symmetric part is "
    f"zero. {PLANE} For a curve instead, multiply it by 1j in Python, which makes it Hermitian."
)


def check_rule(rule: str | None) -> None:
    """Refuse an unknown way to symmetrise."""
    if rule is not None and rule not in RULES:
        raise InputError(f"symmetrize must be one of {', '.join(RULES)}, not {rule!r}.")


def require_real(values: Any) -> None:
    """Refuse to take the maximum of complex numbers."""
    if np.iscomplexobj(values):
        raise InputError("complex entries have no maximum: symmetrize by mean or sum.")


def is_skew(matrix: sp.csr_array) -> bool:
    """Whether a square matrix that is not zero equals minus its adjoint."""
    return bool(matrix.data.any()) and not (matrix + matrix.conj().T).data.any()


def symmetrized(matrix: sp.csr_array, rule: str) -> sp.csr_array:
    """Combine A_ij with the conjugate of A_ji, leaving the real part of the diagonal as it is."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            "only a square matrix can be symmetrised, not {} × {}.".format(*matrix.shape)
        )
    if rule != "max" and is_skew(matrix):
        raise InputError(SKEW)
    if rule == "geometric":
        return _geometric(matrix)
    lower, upper = sp.tril(matrix, -1, format="csr"), sp.triu(matrix, 1, format="csr").conj().T
    both = lower + upper
    if rule == "mean":
        both = both / 2
    elif rule == "max":
        require_real(matrix)
        twice = (lower != 0).multiply(upper != 0)
        both = both - both.multiply(twice) + lower.maximum(upper).multiply(twice)
    return sp.csr_array(both + both.conj().T + sp.diags_array(matrix.diagonal().real))


def is_reversible(matrix: sp.csr_array) -> bool:
    """Whether rescaling its nodes makes a square matrix Hermitian, and so keeps its eigenvalues.

    By Kolmogorov's criterion, the products around every loop must agree both ways.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    edges, reverse = _pairs(matrix)
    if not (_agree_in_sign(edges.data, reverse).all() and np.isreal(matrix.diagonal()).all()):
        return False
    n, (row, column) = matrix.shape[0], edges.coords
    steps = np.log(np.abs(edges.data)) - np.log(np.abs(reverse))
    # Sum the steps along a spanning forest, which an extra node n joins into one tree.
    roots = np.unique(connected_components(abs(edges), directed=False)[1], return_index=True)[1]
    links = np.r_[row, np.full(roots.size, n)], np.r_[column, roots]
    tree = sp.csr_array((np.ones(links[0].size), links), (n + 1, n + 1))
    parent = breadth_first_order(tree, n)[1]
    parent[n], height = n, np.zeros(n + 1)
    is_branch = parent[column] == row
    height[column[is_branch]] = steps[is_branch]
    while (parent != n).any():
        height, parent = height + height[parent], parent[parent]
    return bool((np.abs(height[column] - height[row] - steps) <= _ROUNDING).all())


def _geometric(matrix: sp.csr_array) -> sp.csr_array:
    """√(A_ij A_ji), with the sign or phase of the pair."""
    edges, reverse = _pairs(matrix)
    if (bad := np.flatnonzero(~_agree_in_sign(edges.data, reverse))).size:
        i, j = edges.row[bad[0]], edges.col[bad[0]]
        raise InputError(
            "a geometric mean needs both entries of each pair, with a positive product, but entry "
            f"[{i}, {j}] is {matrix[i, j]} and [{j}, {i}] is {matrix[j, i]} (counted from 0). "
            "Symmetrize by mean, sum or max, which changes the spectrum."
        )
    if not is_reversible(matrix):
        warnings.warn(
            "The geometric mean changes this matrix's spectrum, because the matrix is not "
            "reversible: the products of its entries around a loop differ in the two directions.",
            AccuracyWarning,
            stacklevel=5,
        )
    edges.data = edges.data * (np.abs(reverse) ** 0.5 / np.abs(edges.data) ** 0.5)
    lower = sp.tril(edges, -1)
    return sp.csr_array(lower + lower.conj().T + sp.diags_array(matrix.diagonal().real))


def _pairs(matrix: sp.csr_array) -> tuple[sp.coo_array, np.ndarray]:
    """The entries A_ij off the diagonal, and A_ji for each."""
    edges = sp.coo_array(matrix - sp.diags_array(matrix.diagonal(), dtype=matrix.dtype))
    return edges, matrix[edges.col, edges.row] if edges.nnz else np.empty(0)


def _agree_in_sign(entries: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    return np.abs(np.sign(entries) * np.sign(reverse) - 1) <= _ROUNDING


def explain_asymmetry(matrix: sp.csr_array, fact: str) -> str:
    """Add to the `fact` that a square matrix is not Hermitian its likely cause and remedy."""
    if is_skew(matrix):
        return SKEW
    if abs(matrix - matrix.conj().T).max() <= 1e-4 * abs(matrix).max():
        return f"{fact}. If that is rounding, {option('symmetrize', 'mean')} removes it."
    if is_reversible(matrix):
        return f"{fact}. {PLANE} {REVERSIBLE}"
    if np.iscomplexobj(matrix.data) and (matrix != matrix.T).nnz == 0:
        return (
            f"{fact}. It is complex symmetric, so its eigenvalues are not real. {PLANE} "
            "Symmetrising would keep its real part only, which changes the spectrum."
        )
    if not (sp.tril(matrix, -1).nnz and sp.triu(matrix, 1).nnz):
        return (
            f"{fact}. {PLANE} It holds one triangle only: if that stands for both, "
            f"{option('symmetrize', 'sum')} mirrors it. For a directed network that changes the "
            "spectrum."
        )
    return (
        f"{fact}. {PLANE} If the network is directed, {HOW_TO_SYMMETRIZE} For the spectrum of X Xᵀ "
        "choose the operator 'gram'."
    )
