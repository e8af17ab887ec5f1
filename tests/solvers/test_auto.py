"""`method="auto"` is within 1 % of dense linear algebra, or says that it is not."""

import re
import subprocess
import sys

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
    shared,
    subdivided,
    true_density,
    true_local,
    weak_links,
    with_twins,
)
from trees import random_tree

from dcavity import AccuracyWarning, InputError, peak_weights, read_matrix, spectral_density
from dcavity.ensembles import Lattice, Poisson, Regular
from dcavity.solvers import auto

LAM = np.linspace(-6, 6, 61)


def by_auto(matrix, lam=LAM, epsilon=0.05, **options):
    return spectral_density(matrix, lam, epsilon=epsilon, method="auto", **options)


GRAPHS = {
    "lattice": lambda: Lattice(n=1600, dimensions=2, weights="unit").sample(0),
    "geometric": lambda: adjacency(nx.random_geometric_graph(1500, 0.04, seed=0)),
    "random": lambda: Poisson(n=1500, c=3).sample(0),
    "dense": lambda: Poisson(n=1100, c=150, weights="unit").sample(0) / 10,
    "copies": lambda: sp.block_diag([Regular(n=200, c=3).sample(0)] * 12),
    "long loops": lambda: subdivided(adjacency(nx.grid_2d_graph(10, 10, periodic=True)), 9),
    "weak links": lambda: weak_links(honeycomb(20, 30)),
    "crystal": lambda: laves(7),
    "tree": lambda: random_tree(1500, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_density_is_within_one_percent(graph):
    matrix = GRAPHS[graph]()
    result = by_auto(matrix)
    assert distance(result.rho, true_density(matrix, LAM, 0.05)) < 0.01
    assert result.chosen_by == "auto"
    same = spectral_density(matrix, LAM, epsilon=0.05, method=result.method)
    np.testing.assert_array_equal(result.rho, same.rho)


@pytest.mark.slow
@pytest.mark.parametrize("operator", OPERATORS)
def test_local_densities_are_within_one_percent(operator):
    matrix, lam = Poisson(n=1100, c=2.5, weights="unit").sample(0), np.array([0.3, 1.1])
    result = by_auto(matrix, lam, local=True, operator=operator)
    assert distance(result.rho_local, true_local(matrix, lam, 0.05, operator)) < 0.01


def test_the_cavity_method_is_taken_on_forests_alone():
    assert by_auto(random_tree(20_000, 0), epsilon=1e-3).attrs["method"] == "cavity"
    result = by_auto(Poisson(n=20_000, c=3).sample(0), epsilon=0.1)
    assert result.method == "lanczos"
    assert result.expected_error == pytest.approx(result.rho_stderr.sum() / result.rho.sum())


@pytest.mark.slow
def test_a_few_twins_show_in_a_narrow_window():
    matrix, lam = with_twins(Regular(n=2000, c=3, weights="unit").sample(0), 8), np.array([0.0])
    assert distance(by_auto(matrix, lam, 0.01).rho, true_density(matrix, lam, 0.01)) < 0.01
    assert peak_weights(matrix, 0, method="auto").item() == pytest.approx(8 / 2008, rel=1e-4)


def test_the_zero_mode_of_a_laplacian_is_weighed():
    matrix = Regular(n=1500, c=3, weights="unit").sample(0)
    found = peak_weights(matrix, 0, operator="laplacian", method="auto")
    assert found.item() == pytest.approx(1 / 1500, rel=1e-4)


def test_a_long_solve_is_announced(monkeypatch, caplog):
    monkeypatch.setattr("dcavity.solvers.curves._LONG_SECONDS", 0)
    by_auto(GRAPHS["random"]())
    assert re.search(r"expects about \d+ s.*random, method='cavity'", caplog.text)


@pytest.mark.parametrize("name", ["minnesota.mat", "out.opsahl-powergrid", "jagmesh7.mtx"])
def test_networks_with_small_cuts_get_elimination(name):
    assert by_auto(read_matrix(shared(name)), local=True).method == "elimination"


def test_an_exact_method_wins_where_the_estimates_are_close():
    roads = read_matrix(shared("minnesota.mat"))
    assert spectral_density(roads, method="auto").method == "elimination"


def test_it_says_when_no_method_is_right(monkeypatch):
    matrix = Poisson(n=3000, c=4).sample(0)
    with pytest.warns(AccuracyWarning, match="unverified.*ε = 0"):
        assert by_auto(matrix, [0.5], epsilon=0).method == "cavity"
    assert by_auto(nx.star_graph(3), [0.5], epsilon=0).expected_error == 0
    monkeypatch.setattr(auto, "_LITTLE", 0)
    monkeypatch.setattr(auto, "available_memory", lambda: 0)
    with pytest.warns(AccuracyWarning, match="unverified.*memory"):
        assert np.isnan(by_auto(matrix).expected_error)


def test_probes_belong_to_one_method():
    with pytest.raises(InputError, match="lanczos"):
        by_auto(np.eye(2), probes=4)


@pytest.mark.slow
def test_a_small_matrix_needs_no_compiler():
    code = """
import sys, dcavity
matrix = dcavity.ensembles.Lattice(n=400, dimensions=2, weights="unit").sample(0)
assert dcavity.spectral_density(matrix, method="auto", local=True).method == "exact"
assert dcavity.peak_weights(matrix, 0, method="auto") > 0
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
