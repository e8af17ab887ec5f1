"""The rightmost eigenvalues, against all eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from planes import directed, solve

from dcavity.solvers import plane
from dcavity.solvers.plane import costs

N = 480


@pytest.fixture(autouse=True)
def no_dense_rescue(monkeypatch):
    monkeypatch.setattr(costs, "AFFORDABLE", 0.0)


def rightmost(matrix, count):
    arrays = solve(matrix, extremes=count).arrays
    return arrays["rightmost"] + 1j * arrays["rightmost_imag"]


def assert_rightmost(found, values):
    np.testing.assert_allclose(found.real, np.sort(values.real)[::-1][: found.size], atol=1e-8)
    assert max(abs(values - each).min() for each in found) < 1e-8


def eigenvalues(matrix):
    return np.linalg.eigvals(matrix.toarray())


MATRICES = {
    "disc": lambda: directed(N, 8),
    "outlier": lambda: directed(N, 30, weights="unit"),
    "complex": lambda: directed(N, 6) + 1j * directed(N, 3, seed=1),
    "generator": lambda: -plane.square_matrix(directed(N, 8, weights="unit"), "laplacian"),
    "symmetric": lambda: directed(N, 6, reciprocity=1, correlation=1),
    "tall ellipse": lambda: directed(N, 6, reciprocity=1, correlation=-0.95) - sp.eye_array(N),
    "circle": lambda: sp.eye_array(N, k=1) + sp.eye_array(N, k=1 - N),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_they_are_the_rightmost(name):
    matrix = MATRICES[name]()
    assert_rightmost(rightmost(matrix, 5), eigenvalues(matrix))


@pytest.mark.slow
def test_repeated_eigenvalues_of_one_component_come_as_often_as_they_occur():
    small = directed(8, 5, weights="gaussian")
    values = eigenvalues(small)
    sums = (values + values[:, None] + values[:, None, None]).ravel()
    assert_rightmost(rightmost(sp.kronsum(sp.kronsum(small, small), small), 12), sums)


@pytest.mark.slow
def test_a_large_matrix():
    one, other = (directed(120, 4, seed, reciprocity=1, weights="gaussian") for seed in (0, 1))
    products = np.outer(eigenvalues(one), eigenvalues(other)).ravel()
    assert_rightmost(rightmost(sp.kron(one, other), 5), products)


@pytest.mark.slow
def test_on_the_imaginary_axis_the_outermost_pairs_come_first():
    matrix = directed(2 * N, 1.8, reciprocity=1, correlation=-1)
    top = np.linalg.eigvalsh(1j * matrix.toarray())[::-1]
    found = rightmost(matrix - 2 * sp.eye_array(2 * N), 4)
    np.testing.assert_allclose(found, -2 + 1j * top[[0, -1, 1, -2]], atol=1e-8)


def test_pairs_stay_together_and_ranks_beyond_the_size_are_nan():
    turn = [[1, 2], [-2, 1]]
    found = rightmost(sp.block_diag([turn, sp.csr_array([[3]]), turn]), 6)
    np.testing.assert_allclose(found[:5], [3, 1 + 2j, 1 - 2j, 1 + 2j, 1 - 2j])
    assert np.isnan(found[5].real) and np.isnan(found[5].imag)


@pytest.mark.slow
def test_a_stiff_matrix_is_diagonalised_if_affordable_and_else_nan(monkeypatch):
    matrix = directed(N, 8) - sp.diags_array(10 ** np.random.default_rng(0).uniform(0, 5, N))
    assert np.isnan(rightmost(matrix, 2)).all()
    monkeypatch.undo()
    assert_rightmost(rightmost(matrix, 2), eigenvalues(matrix))
