"""Matrices and dense answers for the tests of single matrices."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from dcavity.ensembles import Regular

OPERATORS = ["matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram"]


def shared(name):
    """The path of a public matrix. The test is skipped where there is none."""
    path = Path(__file__).parents[2] / "shared" / "matrices" / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared/matrices")
    return path


def adjacency(graph):
    return nx.to_scipy_sparse_array(graph, dtype=float)


def honeycomb(rows, columns):
    return adjacency(nx.hexagonal_lattice_graph(rows, columns, periodic=True))


def laves(side):
    """The cubic crystal of degree 3 whose shortest loops have 10 sites."""
    bonds = [(0, 1, (0, 0, 0)), (0, 2, (0, 0, 0)), (0, 3, (0, 0, 0))]
    bonds += [(1, 2, (1, 0, 0)), (2, 3, (0, 1, 0)), (3, 1, (0, 0, 1))]
    cells = np.arange(side**3).reshape(side, side, side)
    half = sp.csr_array((4 * side**3,) * 2)
    for a, b, shift in bonds:
        ends = 4 * cells.ravel() + a, 4 * np.roll(cells, shift, (0, 1, 2)).ravel() + b
        half += sp.csr_array((np.ones(side**3), ends), half.shape)
    return half + half.T


def rings(length, count):
    return sp.csr_array(sp.block_diag([adjacency(nx.cycle_graph(length))] * count))


def subdivided(matrix, pieces):
    """Each edge becomes a path of so many."""
    result = nx.Graph()
    for a, b in zip(*sp.triu(matrix).nonzero(), strict=True):
        nx.add_path(result, [a, *((a, b, k) for k in range(pieces - 1)), b])
    return adjacency(result)


def with_leaves(matrix, count):
    stalks = sp.hstack([sp.eye_array(matrix.shape[0])] * count)
    return sp.block_array([[matrix, stalks], [stalks.T, None]], format="csr")


def weak_links(matrix, weight=0.01, seed=0):
    return matrix + weight * Regular(n=matrix.shape[0], c=10, weights="unit").sample(seed)


def with_twins(matrix, count):
    """So many further nodes repeat another's neighbours. Each makes an eigenvalue 0."""
    nodes = np.r_[np.arange(matrix.shape[0]), np.arange(count)]
    return matrix[nodes][:, nodes]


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
