"""The extreme eigenvalues and their ipr, against dense linear algebra and closed forms."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import OPERATORS, adjacency, dense_operator

from dcavity.ensembles import Poisson
from dcavity.operators import build_operator
from dcavity.solvers import extremes
from dcavity.solvers.request import Outline


@pytest.fixture
def searched(monkeypatch):
    """Search even small components, and let no diagonalisation mend a failure."""
    monkeypatch.setattr(extremes, "_DENSE", 0)
    monkeypatch.setattr(extremes, "_DENSE_AT_NEED", 0)


def solve(matrix, k, operator="matrix", seed=0):
    return extremes.solve(build_operator(matrix, operator), k, seed)


def assert_as_dense(matrix, k, operator="matrix", seeds=1):
    levels, vectors = np.linalg.eigh(dense_operator(matrix, operator))
    norm = np.abs(levels).max()
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    is_single = np.minimum(gaps[1:], gaps[:-1]) > 1e-10 * norm
    ipr = np.where(is_single, np.sum(np.abs(vectors) ** 4, axis=0), np.nan)
    for seed in range(seeds):
        found = solve(matrix, k, operator, seed)
        for name, step in (("lowest", 1), ("highest", -1)):
            np.testing.assert_allclose(found[name], levels[::step][:k], rtol=0, atol=1e-11 * norm)
            np.testing.assert_allclose(found[f"{name}_ipr"], ipr[::step][:k], rtol=1e-5)


def with_flux(matrix):
    upper = sp.triu(matrix, format="csr").astype(complex)
    upper.data *= np.exp(1j * np.arange(upper.nnz) ** 2)
    return upper + upper.conj().T


def chain(n):
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1])


def torus(*sides):
    return adjacency(nx.grid_graph(sides, periodic=True))


RANDOM = adjacency(nx.gnm_random_graph(300, 450, seed=0))
CONNECTED = adjacency(nx.powerlaw_cluster_graph(200, 2, 0.5, seed=0))
PHASES = sp.diags_array(np.exp(1j * np.arange(144) ** 2))
CASES = {name: (RANDOM, name) for name in OPERATORS} | {
    "complex": (with_flux(RANDOM), "matrix"),
    "complex torus": (PHASES @ torus(12, 12) @ PHASES.conj(), "matrix"),
    "torus": (torus(6, 6, 6), "laplacian"),
    "ring": (torus(301), "matrix"),
    "hypercube": (adjacency(nx.hypercube_graph(7)), "matrix"),
    "clique": (1 - np.eye(100), "matrix"),
    "star": (adjacency(nx.star_graph(200)), "laplacian"),
    "tree": (adjacency(nx.balanced_tree(3, 4)), "normalized-laplacian"),
    "twins": (sp.kron(CONNECTED[:100, :100], np.ones((2, 2))), "normalized-laplacian"),
    "copies": (sp.block_diag([CONNECTED] * 3), "laplacian"),
    "tall": (with_flux(CONNECTED)[:, :120], "gram"),
    "wide": (with_flux(CONNECTED)[:120], "hollow-gram"),
    "repeated rows": (sp.vstack([CONNECTED[:80], CONNECTED[:3]]), "gram"),
    "rank one": (np.ones((90, 100)), "gram"),
    "orthogonal rows": (np.fft.fft(np.eye(128)), "gram"),
    "chain": (chain(500), "laplacian"),
    "flat band": (adjacency(nx.line_graph(nx.random_regular_graph(3, 200, seed=0))), "matrix"),
    "hubs": (adjacency(nx.barabasi_albert_graph(300, 1, seed=0)), "laplacian"),
    "huge entries": (CONNECTED + sp.diags_array(1e4 * (np.arange(200) % 97 == 0)), "matrix"),
    "tiny": (1e-120 * CONNECTED, "matrix"),
    "shifted": (CONNECTED + 1e4 * sp.eye_array(200), "matrix"),
    "zero": (sp.csr_array((9, 9)), "matrix"),
    "no columns": (sp.csr_array((9, 0)), "gram"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_search_finds_every_level_as_often_as_it_occurs(case, searched):
    matrix, operator = CASES[case]
    assert_as_dense(matrix, 6, operator)


@pytest.mark.parametrize("case", ["laplacian", "complex", "copies", "wide"])
def test_small_components_are_diagonalised(case):
    matrix, operator = CASES[case]
    assert_as_dense(matrix, 40, operator)


@pytest.mark.parametrize("k", [1, 2])
def test_a_twin_beyond_the_last_rank_is_seen(k, searched):
    assert_as_dense(torus(101), k)


@pytest.mark.parametrize("splitting", [1e-2, 1e-5, 1e-7, 1e-14])
@pytest.mark.parametrize("k", [1, 3, 12])
def test_levels_that_are_nearly_degenerate(splitting, k, searched):
    energies = sp.diags_array(splitting * np.random.default_rng(0).standard_normal(196))
    assert_as_dense(torus(14, 14) + energies, k, seeds=3)


def test_no_seed_overlooks_a_twin(searched):
    assert_as_dense(torus(61), 3, seeds=50)


def test_a_periodic_lattice_beyond_dense_algebra():
    line = 2 * np.cos(2 * np.pi * np.arange(70) / 70)
    ring = torus(70)
    found = solve(sp.kronsum(ring, ring), 10)
    levels = np.sort(np.add.outer(line, line).ravel())
    np.testing.assert_allclose(found["lowest"], levels[:10], rtol=1e-12)
    np.testing.assert_allclose(found["highest_ipr"], [1 / 4900] + 9 * [np.nan], rtol=1e-8)


@pytest.mark.parametrize(("distance", "zeros"), [(20, 2), (9, 1)])
def test_the_zero_modes_of_a_gaussian_kernel_on_two_clouds(distance, zeros):
    points = np.random.default_rng(0).standard_normal((300, 2))
    points[:150, 0] += distance
    kernel = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2)) - np.eye(300)
    found = solve(kernel, 4, "laplacian")["lowest"]
    levels = np.linalg.eigvalsh(dense_operator(kernel, "laplacian"))
    np.testing.assert_array_equal(found[:zeros], 0)
    np.testing.assert_allclose(found[zeros:], levels[zeros:4], rtol=0, atol=1e-11)


@pytest.mark.parametrize("decades", [5, 20, 60])
def test_the_zero_modes_of_weights_over_many_decades(decades):
    upper = sp.triu(CONNECTED, format="csr").astype(float)
    upper.data = 10 ** np.random.default_rng(0).uniform(-decades, 0, upper.nnz)
    matrix = sp.block_diag([upper + upper.T] * 2)
    found = solve(matrix, 3, "laplacian")["lowest"]
    levels = np.linalg.eigvalsh(dense_operator(matrix, "laplacian"))
    np.testing.assert_array_equal(found[:2], 0)
    assert found[2] == pytest.approx(levels[2], abs=1e-13)


def test_a_huge_edge_hides_all_but_the_zero_mode():
    edge = sp.coo_array(([1e17, 1e17], ([0, 1], [1, 0])), (200, 200))
    np.testing.assert_array_equal(solve(CONNECTED + edge, 2, "laplacian")["lowest"], [0, np.nan])


def test_ranks_beyond_the_matrix_are_nan():
    found = solve(np.diag([3.0, 1, 2]), 4)
    np.testing.assert_array_equal(found["lowest"], [1, 2, 3, np.nan])
    np.testing.assert_array_equal(found["highest_ipr"], [1, 1, 1, np.nan])


def test_what_has_not_converged_is_nan(searched, monkeypatch):
    """An impurity's level is found at once, and the band behind it is not."""
    monkeypatch.setattr(extremes, "_STEPS", 100)
    monkeypatch.setattr(extremes, "_SECONDS", 0)
    matrix = sp.kronsum(chain(100), chain(70)) + sp.diags_array(1e3 * (np.arange(7000) == 3550))
    found = solve(matrix, 3)
    np.testing.assert_allclose(found["highest"], [1000.004, np.nan, np.nan], rtol=1e-9)
    assert np.isnan(found["lowest"]).all() and np.isnan(found["highest_ipr"][1:]).all()


def test_a_failed_search_of_a_moderate_matrix_is_mended(monkeypatch):
    monkeypatch.setattr(extremes, "_most_steps", lambda *_: 10)
    assert_as_dense(torus(21, 21), 3)


def test_what_rounding_hides_is_nan():
    found = solve(CONNECTED + sp.diags_array(1e13 * (np.arange(200) == 7)), 2)
    np.testing.assert_allclose(found["highest"], [1e13, np.nan])
    assert np.isnan(found["lowest"]).all()


@pytest.mark.parametrize("case", ["matrix", "complex torus"])
def test_the_bits_depend_on_the_seed_alone(case, searched):
    first, other, again = (solve(CASES[case][0], 3, seed=seed) for seed in (2**100, 1, 2**100))
    np.testing.assert_equal(first, again)
    np.testing.assert_allclose(first["highest"], other["highest"], rtol=1e-12)


def test_the_memory_is_what_the_cost_says():
    operator = build_operator(Poisson(n=10_000, c=4).sample(0))
    solve(torus(301), 1)  # Loading the kernels takes memory too.
    tracemalloc.start()
    found = extremes.solve(operator, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(found["lowest_ipr"]).all()
    assert 0.5 < peak / extremes.cost(Outline.of(operator), 5).memory < 1
