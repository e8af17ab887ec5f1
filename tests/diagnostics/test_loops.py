"""The reported loop error, against the true distance from diagonalisation."""

import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import (
    OPERATORS,
    adjacency,
    distance,
    honeycomb,
    laves,
    rings,
    shared,
    subdivided,
    true_density,
    true_local,
    weak_links,
    weighted_tree,
    with_leaves,
)

from dcavity import AccuracyWarning, read_matrix, spectral_density
from dcavity.density import as_operator
from dcavity.diagnostics import loops
from dcavity.diagnostics.findings import percent
from dcavity.diagnostics.screen import screen
from dcavity.ensembles import Covariance, Poisson, PowerLaw, Regular

GRAPHS = {
    "clustered": adjacency(nx.powerlaw_cluster_graph(400, 2, 0.9, seed=0)),
    "tree-like": adjacency(nx.gnm_random_graph(400, 400, seed=0)),
}
LAM = np.linspace(-4, 6, 51)


@pytest.fixture(params=["diagonalised", "sampled"])
def reference(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(loops, "_REFERENCES", ["lanczos"])


def checked(matrix, lam=LAM, epsilon=0.2, **options):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        result = spectral_density(matrix, lam, epsilon=epsilon, check=True, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.slow
def test_the_estimate_meets_its_bound(reference, graph, operator):
    true = true_density(GRAPHS[graph], LAM, 0.2, operator)
    for seed in range(2):
        result, said = checked(GRAPHS[graph], operator=operator, seed=seed)
        assert result.loop_error == pytest.approx(distance(result.rho, true), abs=0.01, rel=0.3)
        assert result.loop_error_epsilon == 0.2
        assert ("method='auto'" in said) == (result.loop_error > 0.05)


@pytest.mark.parametrize(
    ("name", "known"),
    [("out.opsahl-powergrid", 0.059), ("minnesota.mat", 0.047), ("jagmesh7.mtx", 0.56)],
)
def test_public_networks(name, known):
    result, _ = checked(read_matrix(shared(name)), np.linspace(-6, 6, 241), 0.05)
    assert result.loop_error == pytest.approx(known, abs=0.01, rel=0.3)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("epsilon", [1e-6, 0.1])
def test_a_forest_has_none_at_any_broadening(operator, epsilon):
    result, said = checked(weighted_tree(), LAM + 0.01, epsilon, operator=operator)
    assert (result.loop_error, said) == (0, "")


def test_one_loop_beside_isolated_nodes_is_not_a_forest():
    graph = nx.cycle_graph(3)
    graph.add_nodes_from(range(10))
    assert checked(graph)[0].loop_error > 0.05


def test_noise_is_discounted():
    graph = nx.path_graph(3000)
    graph.add_edge(0, 2)
    assert checked(graph, np.linspace(-2, 2, 81), 0.1)[0].loop_error < 0.01


@pytest.mark.parametrize("epsilon", [0, 1e-14])
def test_too_small_a_broadening_is_checked_at_a_larger_one(monkeypatch, epsilon):
    monkeypatch.setattr(loops, "_REFERENCES", ["exact"])
    matrix = GRAPHS["clustered"]
    result, said = checked(matrix, LAM + 0.01, epsilon)
    wider = result.loop_error_epsilon
    assert result.epsilon == epsilon < wider
    assert f"larger ε = {wider:g}" in said
    cavity = checked(matrix, LAM + 0.01, wider)[0].rho
    true = distance(cavity, true_density(matrix, LAM + 0.01, wider))
    assert result.loop_error == pytest.approx(true, rel=0.3)


def test_a_long_uneven_grid_is_weighted_as_a_whole():
    matrix, lam = GRAPHS["clustered"], np.r_[np.linspace(-1.5, -1, 3000), LAM]
    result, _ = checked(matrix, lam)
    true = distance(result.rho, true_density(matrix, lam, 0.2))
    assert result.loop_error == pytest.approx(true, rel=0.1)


def test_what_cannot_be_checked_is_not_passed(monkeypatch):
    monkeypatch.setattr(loops, "_REFERENCES", [])
    with pytest.warns(AccuracyWarning, match="could not be checked"):
        assert np.isnan(spectral_density(GRAPHS["clustered"], LAM).loop_error)


@pytest.mark.slow
def test_long_loops_are_not_lost_at_the_larger_broadening():
    lam = np.linspace(-2, 2, 16)
    with pytest.warns(AccuracyWarning, match="a piece"):
        result = spectral_density(rings(250, 1200), lam, epsilon=0.01)
    assert result.loop_error < 0.05 < distance(result.rho, true_density(rings(250, 1), lam, 0.01))


LOOPY = {
    "lattice": lambda: nx.grid_2d_graph(30, 30),
    "honeycomb": lambda: nx.hexagonal_lattice_graph(15, 15),
    "line graph": lambda: nx.line_graph(nx.random_regular_graph(3, 400, seed=0)),
    "small world": lambda: nx.watts_strogatz_graph(1000, 4, 0.3, seed=0),
    "dense": lambda: Poisson(n=500, c=100, weights="unit").sample(0),
    "rings": lambda: nx.disjoint_union_all([nx.cycle_graph(12)] * 9),
    "triangle": lambda: nx.cycle_graph(3),
    "second neighbours": lambda: (a := honeycomb(20, 20)) + 0.04 * a @ a,
    "loops of 12": lambda: subdivided(honeycomb(14, 14), 2),
    "rings of 40": lambda: rings(40, 20),
    "small crystal": lambda: laves(5),
    "weak links": lambda: weak_links(honeycomb(20, 20)),
    "weak links between leaves": lambda: weak_links(with_leaves(honeycomb(12, 12), 3)),
    "union": lambda: sp.block_diag([honeycomb(10, 10), Regular(n=1000, c=3).sample(0)]),
    "rank one": lambda: np.outer(*2 * [np.random.default_rng(0).choice([-0.1, 0.1], 200)]),
}


@pytest.mark.parametrize("graph", LOOPY)
@pytest.mark.slow
def test_loops_are_reported_without_the_check(graph):
    matrix = as_operator(LOOPY[graph]())[0].matrix
    with pytest.warns(AccuracyWarning, match="Loops in this graph.*method='auto'") as said:
        result = spectral_density(matrix, LAM, epsilon=0.03)
    true = distance(result.rho, true_density(matrix, LAM, 0.03))
    assert result.loop_error == pytest.approx(true, abs=0.01)
    assert f"about {percent(result.loop_error)}" in str(said[0].message)
    assert said[0].filename == __file__


def test_the_screen_needs_no_compiler():
    for matrix in (honeycomb(12, 12), Poisson(n=400, c=3, weights="gaussian").sample(0)):
        operator = as_operator(matrix)[0]
        assert screen(operator, compiled=False) is screen(operator)


def test_a_small_region_is_checked_if_its_nodes_are_asked_for():
    region, lam = honeycomb(6, 6), np.linspace(-3, 3, 13)
    matrix = sp.block_diag([Regular(n=30_000, c=3).sample(0), region])
    with pytest.warns(AccuracyWarning, match="local densities off by about"):
        result = spectral_density(matrix, lam, epsilon=0.2, local=range(30_000, 30_072))
    true = distance(result.rho_local, true_local(region, lam, 0.2))
    assert result.local_loop_error == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=1000, c=3, weights="unit"),
        Poisson(n=500, c=100),
        Regular(n=1000, c=4),
        PowerLaw(n=2000, exponent=2.5, k_max=60, weights="unit"),
        Covariance(n=1000, d=12, alpha=0.3),
    ],
    ids=lambda ensemble: ensemble.kind,
)
@pytest.mark.slow
def test_random_graphs_draw_no_warning(ensemble):
    for seed in range(10):
        with warnings.catch_warnings(action="error"):
            options = {"epsilon": 0.01, "operator": ensemble.solved_as}
            assert spectral_density(ensemble.sample(seed), [0.4], **options).converged.all()


@pytest.mark.parametrize("nodes", [True, [5, 3, 200]])
@pytest.mark.slow
def test_the_local_error_is_reported(nodes):
    matrix, lam = GRAPHS["clustered"], LAM[::5]
    result, said = checked(matrix, lam, local=nodes)
    true = distance(result.rho_local, true_local(matrix, lam, 0.2)[result.node])
    assert result.local_loop_error == pytest.approx(true)
    assert f"local densities off by about {percent(true)}" in said


@pytest.mark.slow
def test_a_sample_of_the_nodes_stands_for_all(monkeypatch):
    monkeypatch.setattr(loops, "_SOME_NODES", (64,))
    matrix, lam = GRAPHS["clustered"], LAM[::5]
    result, _ = checked(matrix, lam, local=True)
    true = distance(result.rho_local, true_local(matrix, lam, 0.2))
    assert result.local_loop_error == pytest.approx(true, rel=0.2)
