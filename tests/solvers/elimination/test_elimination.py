"""Elimination against dense linear algebra."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import OPERATORS, adjacency, dense_operator, shared, true_local

import dcavity

LAM = np.linspace(-3, 3, 13)


def eliminate(matrix, lam=LAM, **options):
    options = {"epsilon": 0.05, "local": True} | options
    return dcavity.spectral_density(matrix, lam, method="elimination", **options)


def with_flux(matrix, seed=0):
    upper = sp.triu(matrix, 1, format="csr").astype(complex)
    upper.data *= np.exp(2j * np.pi * np.random.default_rng(seed).random(upper.nnz))
    return sp.csr_array(upper + upper.conj().T)


GRAPHS = {
    "karate": nx.Graph(nx.karate_club_graph().edges),  # unit weights, like the others
    "lattice": nx.grid_graph([4, 5, 4]),
    "dense core": nx.gnm_random_graph(130, 900, seed=0),  # several full panels
    "pieces": nx.disjoint_union_all(
        [nx.complete_graph(7), nx.empty_graph(3), nx.star_graph(9), nx.cycle_graph(6)]
    ),
    "tree": nx.random_labeled_tree(40, seed=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.3, 1e-3])
@pytest.mark.parametrize("flux", [False, True])
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", GRAPHS)
def test_every_variable_agrees_with_dense_algebra(name, operator, flux, epsilon):
    matrix = adjacency(GRAPHS[name])
    matrix = with_flux(matrix) if flux else matrix
    if operator.endswith("gram"):
        matrix = matrix[:, 5:]
    h = dense_operator(matrix, operator)
    if flux and operator.endswith("laplacian"):  # the degrees are those of |A|
        h = dense_operator(abs(matrix), operator) * np.exp(1j * np.angle(matrix.toarray()))
    found = eliminate(matrix, epsilon=epsilon, operator=operator, resolvent=True)
    levels, vectors = np.linalg.eigh(h)
    distance = LAM - 1j * epsilon - levels[:, None]
    delta = abs(vectors) ** 2 @ (1 / distance)
    np.testing.assert_allclose(found.rho_local, delta.imag / np.pi, rtol=1e-9)
    np.testing.assert_allclose(found.green_real + 1j * np.pi * found.rho, delta.mean(0), rtol=1e-9)
    np.testing.assert_allclose(found.log_det, np.log(abs(distance)).mean(0), atol=1e-9)
    np.testing.assert_allclose(found.integrated, 1 + np.angle(distance).mean(0) / np.pi, atol=1e-9)
    assert found.attrs["method"] == "elimination"


@pytest.mark.parametrize("operator", ["matrix", "gram"])
def test_localization_and_chosen_nodes_agree_with_diagonalisation(operator):
    matrix = adjacency(GRAPHS["lattice"]) + sp.diags_array(np.random.default_rng(0).normal(size=80))
    options = {"epsilon": 0.01, "operator": operator, "localization": True, "local": [7, 2]}
    found = eliminate(matrix, **options)
    exact = dcavity.spectral_density(matrix, LAM, method="exact", **options)
    for name in ("rho_local", "rho_typical", "ipr", "rho_by_degree", "ln_rho_histogram"):
        np.testing.assert_allclose(found[name], exact[name], rtol=1e-9)


@pytest.mark.parametrize("operator", ["matrix", "hollow-gram"])
@pytest.mark.parametrize("scale", [1e-130, 3e-7, 1e130])
def test_any_scale(scale, operator):
    matrix = adjacency(GRAPHS["karate"])
    scaled = matrix * (scale if operator == "matrix" else scale**0.5)
    found = eliminate(scaled, scale * LAM, epsilon=0.05 * scale, operator=operator, resolvent=True)
    plain = eliminate(matrix, operator=operator, resolvent=True)
    np.testing.assert_allclose(scale * found.rho_local.values, plain.rho_local, rtol=1e-9)
    np.testing.assert_allclose(found.log_det.values - np.log(scale), plain.log_det, atol=1e-9)


def test_a_far_site_and_a_far_centre_cost_no_digits():
    matrix = adjacency(GRAPHS["karate"]).toarray()
    expected, lam = true_local(matrix, LAM, 0.01), LAM + 2.0**40
    shifted = eliminate(matrix + 2.0**40 * np.eye(34), lam, epsilon=0.01)
    np.testing.assert_allclose(shifted.rho_local, expected, rtol=1e-9)
    matrix[0, 0] = 1e11
    found = eliminate(matrix, epsilon=0.01)
    np.testing.assert_allclose(found.rho_local, true_local(matrix, LAM, 0.01), rtol=1e-9)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("n", [1, 5])
def test_an_empty_matrix_is_one_lorentzian(n, operator):
    found = eliminate(sp.csr_array((n, n)), operator=operator)
    np.testing.assert_allclose(found.rho, 0.05 / np.pi / (LAM**2 + 0.05**2), rtol=1e-13)


@pytest.mark.parametrize("centre", [0, 0.7])
def test_mirror_points_in_any_order(centre):
    matrix = with_flux(adjacency(GRAPHS["lattice"])) + centre * sp.eye_array(80)
    lam = np.random.default_rng(0).permutation(np.r_[centre + np.linspace(-4, 4, 30), LAM, LAM[:2]])
    found = eliminate(matrix, lam, resolvent=True)
    exact = dcavity.spectral_density(
        matrix, lam, epsilon=0.05, method="exact", local=True, resolvent=True
    )
    for name in ("rho_local", "green_real", "integrated", "log_det"):
        np.testing.assert_allclose(found[name], exact[name], rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_a_large_lattice_has_its_closed_form():
    side, lam = 130, np.array([0, 0.3, 3.9, 6])  # large enough for nested dissection
    path = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    found = eliminate(sp.kronsum(path, path), lam, epsilon=1e-3, local=False)
    chain = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    levels = np.add.outer(chain, chain).reshape(-1, 1)
    expected = (1 / (lam - 1e-3j - levels)).imag.mean(axis=0) / np.pi
    np.testing.assert_allclose(found.rho, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_real_mesh():
    matrix = dcavity.read_matrix(shared("jagmesh7.mtx"))
    exact = dcavity.spectral_density(matrix, LAM, epsilon=1e-3, method="exact", local=True)
    found = eliminate(matrix, epsilon=1e-3)
    np.testing.assert_allclose(found.rho_local, exact.rho_local, rtol=1e-9)
