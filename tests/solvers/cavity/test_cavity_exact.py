"""Cases in which the cavity method is exact: forests, and closed forms on regular graphs."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from trees import forests, random_tree, resolvent_diagonal

from dcavity import spectral_density
from dcavity.ensembles import Regular

pytestmark = pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")

LAM = np.linspace(-4, 4, 11)
ROUNDING = 1e-9


def assert_local(matrix, dense, engine, epsilon=0.05, **options):
    result = spectral_density(matrix, LAM, epsilon=epsilon, engine=engine, local=True, **options)
    expected = resolvent_diagonal(dense, LAM, epsilon).imag / np.pi
    assert_allclose(result.rho_local, expected, rtol=ROUNDING)
    assert_allclose(result.rho, expected.mean(axis=0), rtol=ROUNDING)


@pytest.mark.slow
@given(forests(), st.sampled_from([1e-3, 0.05, 2.0]))
def test_forests_match_the_dense_inverse(engine, matrix, epsilon):
    assert_local(matrix, matrix, engine, epsilon)


@pytest.mark.slow
@given(forests())
def test_complex_hermitian_forests(engine, matrix):
    phases = np.exp(1j * np.arange(len(matrix)))
    hermitian = phases[:, None] * matrix * phases.conj()
    assert_local(hermitian, hermitian, engine)


@pytest.mark.slow
@given(forests(weights=st.floats(0.1, 3)))
def test_laplacians_of_forests_match_networkx(engine, matrix):
    graph = nx.from_numpy_array(matrix)
    assert_local(matrix, nx.laplacian_matrix(graph), engine, operator="laplacian")
    normalized = nx.normalized_laplacian_matrix(graph)
    assert_local(matrix, normalized, engine, operator="normalized-laplacian")


@pytest.mark.slow
@given(forests(diagonal=False))
def test_gram_operators_of_bipartite_forests(engine, matrix):
    side = nx.bipartite.color(nx.from_numpy_array(matrix))
    rows = np.array([side[i] == side[0] for i in range(len(matrix))])
    factor = matrix[rows][:, ~rows]
    gram = factor @ factor.T
    assert_local(factor, gram, engine, operator="gram")
    assert_local(factor, gram - np.diag(gram.diagonal()), engine, operator="hollow-gram")


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [1e-8, 1e-10, 1e-13])
def test_huge_messages_do_not_cancel(engine, epsilon):
    tree = random_tree(400, seed=0)
    values, vectors = np.linalg.eigh(tree.toarray())
    mass = (vectors[:, np.abs(values) < 1e-9] ** 2).sum(axis=1)
    result = spectral_density(tree, [0.0], epsilon=epsilon, engine=engine, local=True)
    assert_allclose(np.pi * epsilon * result.rho_local[:, 0], mass, atol=1e-9)


def test_huge_messages_do_not_cancel_in_the_core(engine):
    # All neighbours of a ring's node but one send O(ε), and that one, a leaf, sends O(1/ε).
    sun = nx.corona_product(nx.cycle_graph(12), nx.empty_graph(1))
    result = spectral_density(sun, [0.0], epsilon=1e-10, engine=engine)
    # On the infinite comb, Im Δ(−iε) is ε on the spine and 3ε on the teeth.
    assert_allclose(result.rho, 2e-10 / np.pi, rtol=1e-4)


@pytest.mark.parametrize("c", [2, 3, 6])
def test_regular_graphs_give_kesten_mckay_on_the_axis(engine, c):
    lam = np.array([-5, -1.9, -1, 0, 0.3, 1, 2**0.5, 4.6])
    band = np.clip(4 * (c - 1) - lam**2, 0, None)
    expected = c * np.sqrt(band) / (2 * np.pi * (c**2 - lam**2))
    result = spectral_density(Regular(n=60, c=c).sample(0), lam, epsilon=0, engine=engine)
    assert_allclose(result.rho, expected, rtol=2e-5)


@pytest.mark.parametrize(("c", "epsilon"), [(3, 0.0), (6, 0.0), (6, 0.005)])
def test_a_grid_that_is_all_band_edge_is_within_the_tolerance(c, epsilon):
    edge = 2 * np.sqrt(c - 1)
    lam = edge + np.linspace(-0.02, 0.02, 64)
    z = lam - 1j * (epsilon or 1e-300)
    message = (z - np.sqrt(z - edge) * np.sqrt(z + edge)) / (2 * (c - 1))
    expected = (1 / (z - c * message)).imag / np.pi
    found = spectral_density(Regular(n=1000, c=c).sample(0), lam, epsilon=epsilon).rho.values
    assert np.abs(found - expected).sum() < 1e-6 * expected.sum()


def test_a_forest_has_no_continuous_part(engine):
    result = spectral_density(random_tree(300, 1), np.arange(-3, 4), epsilon=0, engine=engine)
    assert (result.rho == 0).all()
    assert not np.signbit(result.rho).any()


@pytest.mark.slow
def test_a_hub(engine):
    k, lam, epsilon = 20_000, np.array([0.0, 3.0, 20_000**0.5]), 0.01
    values = np.array([-(k**0.5), 0, k**0.5])[:, None]
    lorentzians = epsilon / np.pi / ((lam - values) ** 2 + epsilon**2)
    expected = np.array([1, k - 1, 1]) @ lorentzians / (k + 1)
    result = spectral_density(nx.star_graph(k), lam, epsilon=epsilon, engine=engine)
    assert_allclose(result.rho, expected, rtol=1e-8)


def test_a_long_path(engine):
    n, epsilon = 5000, 1e-5
    path = sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])
    values = 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))[:, None]
    expected = (epsilon / np.pi / ((LAM - values) ** 2 + epsilon**2)).mean(axis=0)
    assert_allclose(spectral_density(path, LAM, epsilon=epsilon, engine=engine).rho, expected)


@pytest.mark.parametrize("matrix", [np.zeros((1, 1)), np.zeros((5, 5)), np.diag([1.0, -2, 1])])
def test_matrices_without_edges(engine, matrix):
    assert_local(matrix, matrix, engine)
