"""Forests, on which the cavity method is exact, and dense answers to compare with."""

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st


def random_tree(n, seed):
    rng = np.random.default_rng(seed)
    child = np.arange(1, n)
    half = sp.coo_array((np.ones(n - 1), (child, rng.integers(child))), shape=(n, n))
    return sp.csr_array(half + half.T)


@st.composite
def forests(draw, weights=None, diagonal=True):
    """A dense symmetric matrix whose graph is a forest, with its nodes shuffled."""
    weights = st.floats(0.1, 3) | st.floats(-3, -0.1) if weights is None else weights
    n = draw(st.integers(1, 25))
    matrix = np.zeros((n, n))
    for child in range(1, n):
        if (parent := draw(st.integers(-1, child - 1))) >= 0:
            matrix[child, parent] = matrix[parent, child] = draw(weights)
    if diagonal and draw(st.booleans()):
        matrix += np.diag(draw(st.lists(weights, min_size=n, max_size=n)))
    order = draw(st.permutations(range(n)))
    return matrix[np.ix_(order, order)]


def resolvent_diagonal(matrix, lam, epsilon):
    """Δ_i by dense inversion, of shape (node, lam)."""
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    identity = np.eye(len(matrix))
    inverses = (np.linalg.inv((x - 1j * epsilon) * identity - matrix) for x in lam)
    return np.array([inverse.diagonal() for inverse in inverses]).T


def relative_l1(found, expected):
    return float(np.abs(found - expected).sum() / np.sum(expected))
