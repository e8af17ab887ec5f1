"""The Lanczos method against dense linear algebra and closed forms, on graphs full of loops."""

import itertools
import os
import subprocess
import sys
import threading

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import OPERATORS, adjacency, distance, shared, true_density, true_local

from dcavity import AccuracyWarning, InputError, read_matrix, spectral_density
from dcavity.ensembles import Poisson
from dcavity.operators import build_operator
from dcavity.solvers.exact.dense import broaden
from dcavity.solvers.lanczos import cost, layout
from dcavity.solvers.lanczos.costs import forecast, holding
from dcavity.solvers.lanczos.probes import Sampler
from dcavity.solvers.request import Outline, Request

CLUSTERED = adjacency(nx.powerlaw_cluster_graph(300, 2, 0.9, seed=0))
LAM = np.linspace(-4, 6, 51)


def lanczos(matrix, lam=LAM, epsilon=0.2, **options):
    return spectral_density(matrix, lam, epsilon=epsilon, method="lanczos", **options)


@pytest.mark.parametrize("operator", OPERATORS)
def test_the_defaults_reach_one_percent(operator):
    true = true_density(CLUSTERED, LAM, 0.2, operator)
    assert distance(lanczos(CLUSTERED, operator=operator).rho, true) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["jagmesh7.mtx", "zenios.mtx", "array_symmetric.mtx", "coordinate_hermitian_row.mtx"]
)
def test_public_matrices(name):
    matrix, lam = read_matrix(shared(name)), np.linspace(-6, 6, 61)
    true = true_density(matrix.tocsr(), lam, 0.05)
    assert distance(lanczos(matrix, lam, 0.05).rho, true) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("probes", [16, 256])
def test_the_standard_error_is_the_scatter_about_the_truth(probes):
    true = true_density(CLUSTERED, LAM, 0.2)
    results = [lanczos(CLUSTERED, probes=probes, seed=seed) for seed in range(12)]
    scores = np.array([(result.rho - true) / result.rho_stderr for result in results])
    assert 0.8 < np.sqrt(np.mean(scores**2)) < 1.25
    assert abs(scores.mean()) < 0.2


def test_a_seed_fixes_the_result():
    first, again, other = (lanczos(CLUSTERED, probes=8, seed=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first.rho.equals(other.rho)


def test_all_probes_together_give_the_trace():
    result = lanczos(CLUSTERED, probes=10**6)
    np.testing.assert_allclose(result.rho, true_density(CLUSTERED, LAM, 0.2), rtol=1e-3)


def test_the_steps_follow_the_broadening():
    n, lam = 4000, np.array([0.0, 1.0])
    ring, eigenvalues = nx.cycle_graph(n), 2 * np.cos(2 * np.pi * np.arange(n) / n)
    steps = []
    for epsilon in (0.1, 0.01):
        result = lanczos(ring, lam, epsilon, local=[7], probes=2)
        true = (1 / (lam[:, None] - 1j * epsilon - eigenvalues)).imag.mean(axis=1) / np.pi
        np.testing.assert_allclose(result.rho_local[0], true, rtol=1e-3)
        steps.append(int(result.sweeps.max()))
    assert steps[1] > 8 * steps[0]


@pytest.mark.slow
def test_local_densities_see_the_loops():
    result = lanczos(CLUSTERED, LAM[::10], local=[0, 299], probes=2)
    true = true_local(CLUSTERED, LAM[::10], 0.2)[[0, 299]]
    np.testing.assert_allclose(result.rho_local, true, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["matrix", "hollow-gram"])
def test_nodes_run_on_their_own_components(operator):
    matrix, nodes = sp.block_diag([CLUSTERED, SMALL], format="csr"), np.arange(399, 379, -1)
    assert holding(build_operator(matrix, operator), nodes[::-1])[0].size == 100
    found = lanczos(matrix, local=nodes, probes=2, operator=operator).rho_local
    np.testing.assert_allclose(found, true_local(matrix, LAM, 0.2, operator)[nodes], rtol=1e-3)


@pytest.mark.slow
def test_a_large_matrix_hides_its_truncation_under_its_noise():
    side, lam = 2 * np.cos(np.pi * np.arange(1, 101) / 101), np.linspace(-4, 4, 101)
    true = broaden(np.add.outer(side, side).ravel(), lam, 0.05)
    lattice = adjacency(nx.grid_2d_graph(100, 100))
    results = [lanczos(lattice, lam, 0.05, seed=seed) for seed in range(8)]
    scores = np.array([(result.rho - true) / result.rho_stderr for result in results])
    assert 0.75 < np.sqrt(np.mean(scores**2)) < 1.1
    assert max(distance(result.rho, true) for result in results) < 0.01
    assert results[0].sweeps.max() < 0.9 * lanczos(lattice, lam, 0.05, probes=16).sweeps.max()


@pytest.mark.slow
@pytest.mark.parametrize("lam", [[0.0], [1.3], np.linspace(-1, 1, 5)])
def test_the_default_is_within_one_percent_on_a_few_points(lam):
    """Their errors do not average: a standard error of 0.7 % would fail one seed in six."""
    lattice, side = adjacency(nx.grid_2d_graph(50, 50)), 2 * np.cos(np.pi * np.arange(1, 51) / 51)
    true = broaden(np.add.outer(side, side).ravel(), np.array(lam), 0.4)
    errors = [distance(lanczos(lattice, lam, 0.4, seed=seed).rho, true) for seed in range(30)]
    assert 0.003 < max(errors) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("sites", [2, 3])
def test_the_default_is_within_one_percent_on_a_state_of_a_few_sites(sites):
    """A probe sees such a state with one of only two weights."""
    clique = 20 * (1 - np.eye(sites)) / (sites - 1)
    matrix, lam = sp.block_diag([clique, sp.csr_array((500, 500))]), np.linspace(18, 22, 21)
    true = broaden(np.append(np.linalg.eigvalsh(clique), np.zeros(500)), lam, 0.02)
    assert max(distance(lanczos(matrix, lam, 0.02, seed=s).rho, true) for s in range(12)) < 0.01


def with_flux(matrix):
    upper = sp.triu(matrix, format="csr").astype(complex)
    upper.data *= np.exp(1j * np.arange(upper.nnz))
    return upper + upper.conj().T


SMALL = CLUSTERED[:100, :100]
EVERY_KIND = [(SMALL, operator) for operator in OPERATORS] + [
    (with_flux(SMALL), "matrix"),
    (with_flux(SMALL)[:, :70], "gram"),
    (with_flux(SMALL)[:70], "hollow-gram"),
    (sp.csr_array((3, 3)), "matrix"),
    (np.array([[2.0]]), "matrix"),
]


def assert_resolvent(found, true, tolerance):
    assert (abs(found.green_real - true.green_real) < 1e-3 * np.pi * true.rho + tolerance).all()
    np.testing.assert_allclose(found.log_det, true.log_det, atol=5e-4 + tolerance, rtol=0)
    np.testing.assert_allclose(found.integrated, true.integrated, atol=2e-4 + tolerance, rtol=0)


@pytest.mark.parametrize(("matrix", "operator"), EVERY_KIND)
def test_every_variable_of_every_operator(matrix, operator):
    options = {"operator": operator, "resolvent": True, "localization": True, "local": [0]}
    true = spectral_density(matrix, LAM, epsilon=0.05, method="exact", **options)
    found = lanczos(matrix, LAM, 0.05, **options)
    for name in ("rho", "rho_local", "rho_typical", "rho_by_degree"):
        np.testing.assert_allclose(found[name], true[name], rtol=1e-3)
    np.testing.assert_allclose(found.ipr, true.ipr, rtol=3e-3)
    assert_resolvent(found, true, 0)
    traced = lanczos(matrix, LAM, 0.05, operator=operator, resolvent=True, probes=128)
    np.testing.assert_allclose(traced.rho, true.rho, rtol=1e-3)
    assert_resolvent(traced, true, 0)


def test_the_count_from_a_few_probes_is_as_noisy_as_stated():
    true = spectral_density(CLUSTERED, LAM, epsilon=0.2, method="exact", resolvent=True)
    found = [lanczos(CLUSTERED, probes=16, resolvent=True, seed=seed) for seed in range(10)]
    scatter = np.sqrt(np.mean([(each.integrated - true.integrated) ** 2 for each in found]))
    assert 0.2 < scatter * np.sqrt(2 * 300 * 16) < 1


@pytest.mark.parametrize(
    ("shift", "outlier", "factor"),
    [(1e9, 0, 1), (0, 39, 1), (0, 1e4, 1), (0, 1e11, 1), (0, 0, 1e-120), (1e6, -1e6, 1e120)],
)
def test_the_bound_holds_on_any_scale(shift, outlier, factor):
    """Site 0 has the energy `outlier`. If that is far off, the others see the graph without it."""
    energy = sp.diags_array(np.where(np.arange(100) == 0, outlier, 0.0))
    if outlier > 1e9:
        true = np.vstack([0 * LAM, true_local(SMALL[1:, 1:], LAM, 0.05)])
    else:
        true = true_local(SMALL + energy, LAM, 0.05)
    matrix = factor * (SMALL + energy + shift * sp.eye_array(100))
    found = lanczos(matrix, factor * (LAM + shift), factor * 0.05, local=range(1, 100), probes=128)
    np.testing.assert_allclose(found.rho_local * factor, true[1:], rtol=1e-3)
    np.testing.assert_allclose(found.rho * factor, true.mean(axis=0), rtol=1e-3)


def test_what_double_precision_cannot_resolve_is_refused():
    matrix = SMALL + sp.diags_array(1e16 * (np.arange(100) == 0))
    with pytest.raises(InputError, match="times as wide as ε"):
        lanczos(matrix)


def test_a_hub_loses_no_digits_in_single_precision():
    leaves, epsilon = 30_000, 0.22
    star = sp.coo_array((np.ones(leaves), (np.zeros(leaves, int), 1 + np.arange(leaves))))
    star.resize(leaves + 1, leaves + 1)
    lam = leaves**0.5 + epsilon * np.linspace(-2, 2, 9)
    true = broaden(np.array([-1, 1]) * leaves**0.5, lam, epsilon)
    found = lanczos(star + star.T, lam, epsilon, local=[0, 1], probes=2).rho_local
    np.testing.assert_allclose(found[0], true, rtol=1e-3)


def test_a_clique_keeps_the_bound_where_its_roundings_add_up():
    lam = 74 + 0.019 * np.linspace(-2, 2, 9)
    found = lanczos(np.full((200, 200), 0.37), lam, 0.019, probes=256).rho
    np.testing.assert_allclose(found, broaden(74.0 * (np.arange(200) == 0), lam, 0.019), rtol=1e-3)


@pytest.mark.parametrize("epsilon", [1e-200, 1e200])
def test_any_broadening_of_a_single_level(epsilon):
    found = lanczos(np.eye(3), [1, 2], epsilon, resolvent=True)
    green = 1 / (np.array([0, 1]) - 1j * epsilon)
    np.testing.assert_allclose(found.rho, green.imag / np.pi, rtol=1e-3, atol=1e-300 / epsilon)
    np.testing.assert_allclose(found.green_real, green.real, rtol=1e-3, atol=1e-300)
    assert found.sweeps.max() < 50


def test_points_far_away_and_a_huge_seed():
    lam = np.array([-1e300, -1e6, 1e3])
    found = lanczos(SMALL, lam, resolvent=True, seed=2**200)
    np.testing.assert_allclose(found.rho[1:], true_density(SMALL, lam[1:], 0.2), rtol=1e-3)
    np.testing.assert_allclose(found.log_det, np.log(abs(lam)), rtol=1e-4)
    np.testing.assert_allclose(found.integrated, [0, 0, 1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("matrix", "operator"), [(CLUSTERED, "matrix"), EVERY_KIND[7]])
def test_threads_change_no_bit(matrix, operator, large, monkeypatch):
    if large:  # The ways of a large matrix: steps shared in slabs, prefetching and windows.
        monkeypatch.setattr(layout, "_SLAB_WORK", 400)
        monkeypatch.setattr("dcavity.solvers.lanczos.kernels.CACHED_ROWS", 0)
        monkeypatch.setattr(layout, "_WINDOW", 16)
    options = {"operator": operator, "resolvent": True, "local": range(20), "epsilon": 1}
    one, three = (lanczos(matrix, threads=threads, **options) for threads in (1, 3))
    assert one.identical(three)
    assert distance(one.rho, true_density(matrix, LAM, 1, operator)) < 0.01
    np.testing.assert_allclose(one.rho_local, true_local(matrix, LAM, 1, operator)[:20], rtol=1e-3)


def test_threads_change_no_bit_where_some_points_fail():
    with pytest.warns(AccuracyWarning, match="did not converge"):
        one, three = (lanczos(CLUSTERED, max_sweeps=75, threads=threads) for threads in (1, 3))
    assert 0 < one.converged.sum() < LAM.size
    assert (one.sweeps[~one.converged] == 75).all()
    assert one.identical(three)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "threads"), [(20_000, 1), (20_000, 2), (200_000, 2)])
def test_an_interrupt_ends_an_endless_solve(n, threads):
    def interrupt(done, total):
        if next(calls) == 3:
            raise KeyboardInterrupt

    calls, before = itertools.count(), threading.active_count()
    options = {"max_sweeps": 10**9, "threads": threads, "progress": interrupt}
    with pytest.raises(KeyboardInterrupt):
        lanczos(Poisson(n=n, c=3).sample(0), LAM, 1e-7, **options)
    assert threading.active_count() <= before


@pytest.mark.parametrize(
    ("graph", "operator"),
    [
        (nx.grid_2d_graph(50, 50), "matrix"),
        (nx.powerlaw_cluster_graph(2000, 2, 0.5, seed=0), "matrix"),
        (nx.gnm_random_graph(2000, 3000, seed=0), "laplacian"),
    ],
)
def test_the_forecast_of_steps_and_probes(graph, operator):
    built = build_operator(adjacency(graph), operator)
    sampler = Sampler(built, Request(lam=LAM, epsilon=0.1))
    sampler.add_enough(lambda _: None)
    steps, probes = forecast(built, Request(lam=LAM, epsilon=0.1))
    assert steps.max() == pytest.approx(sampler.steps.max(), rel=0.25)
    assert probes == pytest.approx(sampler.probes, rel=0.4)


def test_the_cost_is_infinite_where_there_is_no_answer():
    outline = Outline.of(build_operator(Poisson(n=40_000, c=3).sample(0)))
    assert cost(outline, Request(lam=LAM, epsilon=0.1)).seconds < 10
    for hopeless in ({"epsilon": 1e-5}, {"epsilon": 1e-14}):
        assert cost(outline, Request(lam=LAM, **hopeless)).seconds == np.inf
    assert cost(outline, Request(lam=LAM, epsilon=0.1, max_sweeps=20)).seconds == np.inf


@pytest.mark.slow
def test_only_a_solve_needs_numba_and_it_is_right_on_a_generic_processor(tmp_path):
    code = """
import sys, numpy as np, dcavity
from dcavity.operators import build_operator
from dcavity.solvers import lanczos, request
matrix = dcavity.ensembles.Poisson(n=100, c=4).sample(0)
true = dcavity.spectral_density(matrix, method="exact")
lanczos.cost(request.Outline.of(build_operator(matrix)), request.Request(lam=true.lam.values))
assert "numba" not in sys.modules
found = dcavity.spectral_density(matrix, method="lanczos", probes=128)
np.testing.assert_allclose(found.rho, true.rho, rtol=1e-3)
"""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert done.stderr.count(b"Compiling") == done.stderr.count(b"Compiling the lanczos") == 1
