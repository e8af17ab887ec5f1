"""The look at trial samples speaks up where the mean would be wrong, and only there."""

import re

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import adjacency, distance, honeycomb, rings, subdivided, true_density, weak_links
from trees import random_tree

from dcavity import Experiment, load_experiment, spectral_density
from dcavity.ensembles import Custom, Lattice, Poisson, Regular, WattsStrogatz
from dcavity.sample import check_experiment, quicker_method_hint, solve_sample


def doubts(ensemble, epsilon=0.0, grid=(-4, 4, 100), samples=20, **settings):
    grid = dict(zip(("start", "stop", "points"), grid, strict=True))
    settings |= {"samples": samples, "ensemble": ensemble, "epsilon": epsilon, "grid": grid}
    return warnings_of(Experiment(**settings))


def warnings_of(experiment):
    return [each for each in check_experiment(experiment) if not each.is_note]


def clustered(rng):
    return adjacency(nx.powerlaw_cluster_graph(500, 2, 0.8, seed=int(rng.integers(2**30))))


def jittered(matrix, rng):
    return matrix + sp.diags_array(rng.uniform(-0.05, 0.05, matrix.shape[0]))


def tree(rng, n):
    return random_tree(n, rng)


def binary_alloy(rng):
    sites = sp.diags_array(rng.choice([-0.7, 0.7], 5000))
    return sites + sp.diags_array([np.ones(4999)] * 2, offsets=[-1, 1])


@pytest.mark.parametrize(
    "name", ["poisson-bimodal", "poisson-peaks", "poisson-gaussian", "covariance"]
)
@pytest.mark.slow
def test_the_papers_presets_are_quiet(name):
    assert warnings_of(load_experiment(name)) == []


@pytest.mark.parametrize(
    "ensemble",
    [
        Lattice(n=900, dimensions=2, weights="unit", dilution=0.1),
        Lattice(n=512, dimensions=3, weights="unit", width=3),
        Lattice(n=150**2, dimensions=2, weights="unit"),
        WattsStrogatz(n=600, c=4, rewiring=0.2, weights="unit"),
        Custom(clustered),
        Custom(lambda rng: weak_links(honeycomb(16, 16), seed=rng)),
        Custom(lambda rng: jittered(subdivided(honeycomb(12, 12), 2), rng)),
        Custom(lambda rng: jittered(rings(40, 20), rng)),
    ],
    ids=["diluted", "anderson", "large", "small world", "custom", "weak links", "long", "rings"],
)
@pytest.mark.slow
def test_short_loops_are_reported(ensemble):
    (doubt,) = doubts(ensemble, 0.05)
    assert (doubt.kind, doubt.epsilon) == ("loops", 0.05)
    assert "method = 'auto'" in doubt.message
    assert doubts(ensemble, 0.05, method="elimination") == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Loops in this graph")
def test_the_reported_error_is_the_true_one():
    ensemble, lam = Lattice(n=900, dimensions=2, weights="unit"), np.linspace(-4, 4, 100)
    matrix = ensemble.sample(0)
    true = distance(spectral_density(matrix, lam, epsilon=0.3).rho, true_density(matrix, lam, 0.3))
    assert doubts(ensemble, 0.3)[0].fraction == pytest.approx(true, rel=0.01)


@pytest.mark.slow
def test_a_dense_graph_is_wrong_with_unit_weights_only():
    (doubt,) = doubts(Poisson(n=500, c=100, weights=["unit", "bimodal"]), 0.5, (-21, 21, 40))
    assert doubt.parameters == {"weights": "unit"}
    assert doubt.fraction == pytest.approx(0.13, abs=0.02)


@pytest.mark.slow
def test_levels_count_only_where_they_do_not_average_out():
    ring = Lattice(n=400, dimensions=1, weights="unit")
    assert [doubt.epsilon for doubt in doubts(ring, [0.001, 0.1])] == [0.001]
    assert doubts(ring.at(width=1), 0.01) == []
    assert [doubt.kind for doubt in doubts(Custom(tree, n=50), 1e-6)] == ["few_levels"]
    assert doubts(Poisson(n=300, c=3), 0.001) == []


@pytest.mark.slow
def test_a_long_sweep_gets_one_doubt_for_all_its_points():
    widths = np.linspace(0, 3, 400).tolist()
    (doubt,) = doubts(Lattice(n=900, dimensions=2, weights="unit", width=widths), 0.2)
    assert doubt.parameters == {} and "points tried" in doubt.message


@pytest.mark.parametrize(
    ("ensemble", "grid", "least"),
    [
        (Regular(n=4000, c=3, weights="unit", width=30), (-1.5, -1.5, 1), 0.8),
        (Poisson(n=1000, c=1.5, weights="gaussian"), (-3, 3, 100), 0.42),  # the finite clusters
        (Lattice(n=1000, dimensions=1, weights="unit", width=2), (-3, 3, 50), 0.99),
        (Custom(binary_alloy), (-3, 3, 50), 0.9),
    ],
    ids=["anderson", "gaussian", "ring", "alloy"],
)
@pytest.mark.slow
def test_weight_in_localised_states_is_reported(ensemble, grid, least):
    (doubt,) = doubts(ensemble, [0.0, 0.1], grid)
    assert (doubt.kind, doubt.epsilon) == ("localized", 0.0)
    assert least < doubt.fraction <= 1
    assert f"{100 * doubt.fraction:.0f} %" in doubt.message and "resolvent" in doubt.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=1000, c=[0.7, 1.5]),
        Poisson(n=1000, c=3, weights="unit", operator="laplacian"),
        Regular(n=1000, c=3, weights="unit", width=3),
        Lattice(n=1000, dimensions=1, weights="unit"),
    ],
    ids=["clusters", "laplacian", "weak disorder", "clean ring"],
)
def test_bands_and_recurring_peaks_are_not_taken_for_localised_states(ensemble):
    assert {doubt.kind for doubt in doubts(ensemble)} <= {"unweighed"}


@pytest.mark.slow
def test_too_few_levels_are_reported_and_the_advice_mends_the_mean():
    anderson, point = Regular(n=500, c=3, weights="unit", width=25), (0.5, 0.5, 1)
    (doubt,) = doubts(anderson, 1e-5, point, samples=40)
    advice = re.search(r"Set epsilon = (.*), or samples = (.*)\.", doubt.message)
    epsilon, samples = float(advice[1]), int(advice[2])
    assert doubt.kind == "few_levels"
    assert doubts(anderson, epsilon, point, 40) == doubts(anderson, 1e-5, point, samples) == []
    assert f"epsilon = {epsilon:g}" in doubts(anderson, 0.0, point, 40)[0].message
    mended = Experiment(samples=40, ensemble=anderson, epsilon=epsilon, grid=[0.5])
    mean = np.mean([solve_sample(mended, anderson, k)["rho"] for k in range(40)])
    assert mean == pytest.approx(0.040, rel=0.3)


@pytest.mark.slow
def test_extended_states_need_levels_only_where_a_method_sees_them():
    anderson, point = Regular(n=500, c=3, weights="unit", width=5), (0.5, 0.5, 1)
    assert doubts(anderson, 1e-5, point) == []
    assert [doubt.kind for doubt in doubts(anderson, 1e-5, point, method="exact")] == ["few_levels"]
    assert doubts(anderson, 1e-5, (9, 10, 5), method="exact") == []
    assert [doubt.kind for doubt in doubts(anderson, 1e-5, point, localization=True)] == [
        "level_spacing"
    ]
    assert doubts(anderson, 0.05, point, localization=True) == []


def test_a_flat_band_is_missed_in_the_peaks():
    flat = Custom(lambda rng: adjacency(nx.line_graph(nx.random_regular_graph(3, 100, seed=rng))))
    found = {doubt.kind: doubt for doubt in doubts(flat, 0.3, peaks=[-2])}
    assert found["peaks"].fraction == pytest.approx(1)


def test_auto_says_what_it_has_not_verified():
    random = Poisson(n=1000, c=3)
    assert [(d.kind, d.epsilon) for d in doubts(random, [0, 0.1], method="auto")] == [
        ("unverified", 0)
    ]
    experiment = Experiment(samples=900, ensemble=random, epsilon=0.01, grid=[0.5], method="auto")
    assert "method = 'cavity'" in quicker_method_hint(experiment)
    assert quicker_method_hint(experiment.replace(method="cavity")) == ""
