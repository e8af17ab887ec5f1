"""Dirac peaks and localisation, against dense eigenvalues and eigenvectors."""

from dataclasses import replace
from types import SimpleNamespace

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
from dcavity.operators import build_operator
from dcavity.sample import draw, solve_sample
from dcavity.solvers import peaks
from dcavity.solvers.request import Request


@pytest.mark.slow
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


@pytest.mark.parametrize("c", [1.5, pytest.param(3.0, marks=pytest.mark.slow)])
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


@pytest.mark.slow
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


@pytest.mark.parametrize("n", [200, pytest.param(1600, marks=pytest.mark.slow)])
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


def dense_peaks(matrix, operator="matrix"):
    """The position and weight of each level with two eigenvalues or more, by numpy alone."""
    dense = matrix.toarray()
    if "gram" in operator:
        dense = dense @ dense.conj().T
        if operator == "hollow-gram":
            np.fill_diagonal(dense, 0)
    levels = np.linalg.eigvalsh(dense)
    groups = np.split(levels, np.flatnonzero(np.diff(levels) > 1e-9) + 1)
    return np.array([(each.mean(), each.size / levels.size) for each in groups if each.size > 1]).T


SPARSE = Poisson(n=300, c=1.3, weights="unit")


@pytest.mark.parametrize("method", ["auto", "exact", "elimination"])
@pytest.mark.parametrize(
    "ensemble",
    [
        SPARSE,
        SPARSE.at(operator="laplacian"),
        SPARSE.at(operator="normalized-laplacian"),
        Covariance(n=300, d=2, alpha=0.5),
        Covariance(n=300, d=2, alpha=0.5, diagonal=False),
    ],
)
def test_auto_finds_every_repeated_level(ensemble, method):
    matrix, operator = ensemble.sample(0), ensemble.solved_as
    found = peak_weights(matrix, "auto", operator=operator, method=method)
    assert_allclose([found.peak, found], dense_peaks(matrix, operator), atol=1e-13)
    assert 0 in found.peak.values


@pytest.mark.parametrize("method", ["cavity", "elimination"])
@pytest.mark.parametrize("scale", [1e-9, 0.3, 1e9j])
def test_bisection_finds_the_peaks_of_a_forest_to_full_precision(monkeypatch, method, scale):
    monkeypatch.setattr(peaks, "search_method", lambda *_: method)
    upper = scale * sp.triu(sp.block_diag([random_tree(n, seed=n) for n in range(1, 20)]))
    forest = upper + upper.conj().T
    found = peaks.find_peaks(build_operator(forest), Request())
    assert_allclose(found / abs(scale), dense_peaks(forest / abs(scale))[0], atol=1e-14)


def test_the_least_weight_of_a_peak_is_one_in_a_thousand():
    levels = np.concatenate([[-1.5] * 5, [-1] * 4, np.linspace(1, 2, 4991)])
    assert peak_weights(sp.diags_array(levels), "auto").to_series().to_dict() == {-1.5: 0.001}
    assert peak_weights(sp.diags_array(levels[9:99]), "auto").size == 0


def test_a_flat_band_is_found_or_warned_of():
    graph = nx.line_graph(nx.random_regular_graph(3, 100, seed=0))
    assert peak_weights(graph, "auto", method="auto").to_series().to_dict() == {-2: 1 / 3}
    with pytest.warns(AccuracyWarning, match="method='auto'"):
        assert peak_weights(graph, "auto").size == 0


def test_a_search_that_is_blind_to_loops_says_so(monkeypatch):
    monkeypatch.setattr(peaks, "auto", SimpleNamespace(choices=lambda *_: iter([])))
    with pytest.warns(AccuracyWarning, match="cannot find the peaks"):
        peak_weights(nx.line_graph(nx.random_regular_graph(3, 400, seed=0)), "auto")


@pytest.mark.parametrize("seed", range(3))
def test_the_matching_gives_what_the_iteration_would(seed):
    request = Request(peaks=(0.0,))
    for ensemble in (Poisson(n=300, c=3), Covariance(n=300, d=3, alpha=1.1)):
        operator = build_operator(ensemble.sample(seed), ensemble.solved_as)
        iterated = peaks.weigh_peaks(operator, replace(request, peak_epsilon=1e-10))
        matched = peaks.weigh_peaks(operator, request)
        assert_allclose(matched.arrays["peak_weight"], iterated.arrays["peak_weight"], atol=1e-5)


def test_peaks_that_reach_into_the_loops_converge():
    request = Request(peaks=(1.0, 2**0.5, (1 + 5**0.5) / 2))
    for seed in range(40):
        operator = build_operator(Poisson(n=1000, c=1.5).sample(seed))
        assert np.isfinite(peaks.weigh_peaks(operator, request).arrays["peak_weight"]).all()


@pytest.mark.parametrize("operator", ["laplacian", "normalized-laplacian"])
@pytest.mark.parametrize("method", ["auto", "exact", "elimination"])
def test_zero_modes_of_a_laplacian_whose_weights_span_many_decades(operator, method):
    points = np.random.default_rng(0).normal(size=(80, 2)) + 12 * (np.arange(80) < 40)[:, None]
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=-1)) - np.eye(80)
    for at in (0, "auto"):
        found = peak_weights(kernel, at, operator=operator, method=method)
        assert found.to_series().to_dict() == {0: 2 / 80}


def ensemble_peaks(ensemble, least):
    seeds = range(peaks.samples_wanted(ensemble.footprint().rows, least))
    operators = [build_operator(ensemble.sample(seed)) for seed in seeds]
    return peaks.find_ensemble_peaks(operators, Request(), least).tolist()


@pytest.mark.slow
def test_an_ensemble_has_peaks_that_single_samples_lack():
    def rare_level(rng):
        return np.diag(np.where(rng.random(50) < 0.01, 0.3, rng.random(50)))

    assert ensemble_peaks(Custom(rare_level), least=0.01) == [0.3]


@pytest.mark.slow
def test_levels_that_do_not_recur_or_are_simple_are_no_peaks_of_an_ensemble():
    def wandering_band(rng):
        return np.diag([rng.random()] * 199 + [7])

    assert ensemble_peaks(Custom(wandering_band), least=0.004) == []
    assert ensemble_peaks(Poisson(n=400, c=1.5, weights="gaussian"), least=0.01) == [0]
    assert ensemble_peaks(Poisson(n=400, c=1.5), least=0.02) == [-1, 0, 1]
