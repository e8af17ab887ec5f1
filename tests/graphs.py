"""Matrices and dense answers for the tests of single matrices."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

OPERATORS = ["matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram"]


def shared(name):
    """The path of a public matrix. The test is skipped where there is none."""
    path = Path(__file__).parents[2] / "shared" / "matrices" / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared/matrices")
    return path


def adjacency(graph):
    return nx.to_scipy_sparse_array(graph, dtype=float)


def weighted_tree(n=30, seed=0):
    """A random tree with positive weights, and one isolated node."""
    upper = sp.triu(adjacency(nx.random_labeled_tree(n - 1, seed=seed)), format="csr")
    upper.data = np.random.default_rng(seed).uniform(0.5, 1.5, upper.nnz)
    upper.resize(n, n)
    return sp.csr_array(upper + upper.T)


def dense_operator(matrix, operator="matrix"):
    a = matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
    if operator.endswith("gram"):
        product = a @ a.conj().T
        return product - np.diag(np.diag(product)) * (operator == "hollow-gram")
    if operator == "matrix":
        return a
    degree = a.sum(axis=1)
    laplacian = np.diag(degree) - a
    root = np.sqrt(np.where(degree > 0, degree, 1))
    return laplacian if operator == "laplacian" else laplacian / np.outer(root, root)


def true_local(matrix, lam, epsilon, operator="matrix"):
    """Local densities by inversion, with a row for each node."""
    h = dense_operator(matrix, operator)
    inverses = [np.linalg.inv((x - 1j * epsilon) * np.eye(len(h)) - h) for x in lam]
    return np.array([np.diag(inverse).imag for inverse in inverses]).T / np.pi


def true_density(matrix, lam, epsilon, operator="matrix"):
    eigenvalues = np.linalg.eigvalsh(dense_operator(matrix, operator))
    return (1 / (np.asarray(lam)[:, None] - 1j * epsilon - eigenvalues)).imag.mean(axis=1) / np.pi


def distance(rho, true):
    return float(np.abs(rho - true).sum() / true.sum())
