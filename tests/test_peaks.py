"""Dirac peaks and localisation, against dense eigenvalues and eigenvectors."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from trees import forests, random_tree

from dcavity import AccuracyWarning, Experiment, InputError, peak_weights
from dcavity.ensembles import Covariance, Custom, Poisson
from dcavity.sample import draw, solve_sample


@given(forests(weights=st.sampled_from([1.0, -1.0, 2.0])))
def test_weights_on_forests_are_multiplicities(engine, matrix):
    at = np.array([0, 1, -1, 2**0.5, (1 + 5**0.5) / 2, 0.123])
    expected = (np.abs(np.linalg.eigvalsh(matrix)[:, None] - at) < 1e-11).mean(axis=0)
    found = peak_weights(matrix, at, engine=engine).values
    assert_allclose(found, expected, atol=1e-6)
    assert (found[expected == 0] == 0).all()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_weights_on_a_large_tree_at_any_scale(engine, scale):
    tree, at = random_tree(400, seed=0), np.array([0.0, 1.0])
    expected = (np.abs(np.linalg.eigvalsh(tree.toarray())[:, None] - at) < 1e-9).mean(axis=0)
    assert_allclose(peak_weights(scale * tree, scale * at, engine=engine), expected, atol=1e-6)


@pytest.mark.parametrize("c", [1.5, 3.0])
def test_the_mass_at_zero_of_a_poisson_graph(c):
    q = 0.0
    for _ in range(1000):
        q = np.exp(-c * np.exp(-c * q))
    expected = q + np.exp(-c * q) * (1 + c * q) - 1
    found = peak_weights(Poisson(n=100_000, c=c).sample(1), 0).item()
    assert found == pytest.approx(expected, abs=0.003)  # one graph scatters by about 0.001


@pytest.mark.filterwarnings("ignore:Loops in this graph")
def test_bands_and_their_edges_weigh_nothing():
    assert (peak_weights(nx.cycle_graph(30), [0.3, 2.0, 5.0]) == 0).all()


def test_the_null_space_of_a_covariance_matrix(engine):
    factor = Covariance(n=400, d=12, alpha=0.3).sample(0)
    assert peak_weights(factor, 0, operator="gram", engine=engine).item() == pytest.approx(0.7)


def test_positions_are_checked():
    with pytest.raises(InputError, match="at = "):
        peak_weights(np.eye(2), [np.nan])


def disordered_forest(rng):
    trees = sp.block_diag([random_tree(n, rng) for n in (30, 8, 1)])
    return trees + sp.diags_array(rng.uniform(-2, 2, 39))


def one_sample(engine, epsilon, start, stop, points):
    experiment = Experiment(
        samples=1,
        epsilon=epsilon,
        localization=True,
        max_degree=3,
        engine=engine,
        ensemble=Custom(disordered_forest),
        grid={"start": start, "stop": stop, "points": points},
    )
    matrix = draw(experiment, experiment.ensemble, 0).toarray()
    return experiment.grid.lam, matrix, solve_sample(experiment, experiment.ensemble, 0)


def test_localisation_measures_match_dense_eigenvectors(engine):
    lam, matrix, found = one_sample(engine, 0.02, -3, 3, 13)
    values, vectors = np.linalg.eigh(matrix)
    delta = vectors**2 @ (1 / (lam - 0.02j - values[:, None]))
    local = delta.imag / np.pi
    degree = np.minimum(np.count_nonzero(matrix, axis=1) - 1, 3)
    by_degree = [local[degree == k].sum(axis=0) / len(matrix) for k in range(4)]
    assert_allclose(found["rho_typical"][0], np.exp(np.log(local).mean(axis=0)))
    assert_allclose(found["ipr"][0], 0.02 * (abs(delta) ** 2).sum(axis=0) / delta.imag.sum(axis=0))
    assert_allclose(found["rho_by_degree"][0], by_degree)
    assert_allclose(found["rho_by_degree"][0].sum(axis=0), found["rho"][0], rtol=1e-13)


@pytest.mark.parametrize("level", [0, 11, 25])
def test_on_an_eigenvalue_the_ipr_is_that_of_its_eigenvector(engine, level):
    values, vectors = np.linalg.eigh(one_sample(engine, 1.0, 0, 0, 1)[1])
    found = one_sample(engine, 1e-7, values[level], values[level], 1)[2]
    assert found["ipr"].item() == pytest.approx((vectors[:, level] ** 4).sum(), rel=1e-6)


@pytest.mark.parametrize("n", [200, 1600])
def test_auto_sees_a_flat_band(n):
    graph = nx.line_graph(nx.random_regular_graph(3, n, seed=0))
    found = peak_weights(graph, [-2, 0.3], method="auto")
    assert_allclose(found, [1 / 3, 0], atol=1e-4)
    assert found.method != "cavity"
    with pytest.warns(AccuracyWarning, match=r"off by about (100|9.) %.*method='auto'"):
        peak_weights(graph, -2)


@pytest.mark.parametrize("method", ["auto", "exact", "elimination"])
def test_the_null_space_of_the_karate_club(method):
    matrix = nx.to_numpy_array(nx.karate_club_graph(), weight=None)
    assert peak_weights(matrix, 0, method=method).item() == pytest.approx(10 / 34, abs=1e-4)


@pytest.mark.parametrize("method", ["cavity", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_outliers_do_not_set_the_resolution(method, seed):
    graph = nx.random_labeled_tree(1000, seed=seed)
    tree, rng = nx.to_scipy_sparse_array(graph, dtype=float), np.random.default_rng(seed)
    # On a tree the rank is twice the size of a largest matching, whatever the weights.
    nullity = 1 - len(nx.bipartite.maximum_matching(graph)) / 1000
    upper = sp.triu(tree, format="csr")
    upper.data = 1 + rng.pareto(0.3, upper.nnz)
    assert peak_weights(upper + upper.T, 0, method=method) == pytest.approx(nullity, abs=1e-4)
    walled = tree + sp.diags_array(1e11 * (np.arange(1000) == 0))
    found = peak_weights(walled, [0, 1e11], method=method)
    assert_allclose(found, [nullity, 0.001], atol=0.00101)


def test_epsilon_sets_the_resolution():
    close = np.diag([1.0, 1.0 + 1e-7, 3.0, 4.0])
    assert peak_weights(close, 1).item() == pytest.approx(0.25, abs=1e-4)
    assert peak_weights(close, 1, epsilon=1e-4).item() == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(InputError, match="epsilon"):
        peak_weights(close, 1, epsilon=0)
