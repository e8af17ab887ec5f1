"""Diagonalisation and its reductions, against numpy's on the whole matrix and closed forms."""

import signal
import threading
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import OPERATORS, adjacency, dense_operator

from dcavity import AccuracyWarning, DcavityError, InputError, spectral_density
from dcavity.ensembles import Poisson
from dcavity.operators import build_operator
from dcavity.solvers import exact
from dcavity.solvers.exact import lapack
from dcavity.solvers.exact.blocks import cores
from dcavity.solvers.exact.dense import broaden, eigenstates, eigenvalues
from dcavity.solvers.request import Outline, Request


def medley():
    """Small and large components, bipartite or not and with twin leaves, in a shuffled order."""
    graphs = [
        nx.gnm_random_graph(200, 90, seed=0),
        nx.barabasi_albert_graph(150, 1, seed=0),
        nx.dual_barabasi_albert_graph(120, 1, 3, 0.7, seed=0),
        nx.grid_2d_graph(9, 9),
        nx.star_graph(70),
        nx.cycle_graph(67),
    ]
    matrix = adjacency(nx.disjoint_union_all(graphs))
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


def with_flux(matrix):
    upper, rng = sp.triu(matrix, format="csr"), np.random.default_rng(1)
    upper.data = rng.normal(size=upper.nnz) + 1j * rng.normal(size=upper.nnz)
    return upper + upper.conj().T


MEDLEY = medley()
TWO_ENERGIES = sp.diags_array(np.arange(MEDLEY.shape[0]) % 2.0)
CASES = {name: (MEDLEY, name) for name in OPERATORS} | {
    "complex": (with_flux(MEDLEY), "matrix"),
    "complex with a diagonal": (with_flux(MEDLEY) + TWO_ENERGIES, "matrix"),
    "tall": (with_flux(MEDLEY)[:, :500], "gram"),
    "wide": (with_flux(MEDLEY)[:500], "hollow-gram"),
    "zero": (sp.csr_array((5, 5)), "matrix"),
    "no columns": (sp.csr_array((5, 0)), "gram"),
}
SLOW = ("complex", "complex with a diagonal", "tall", "wide", "normalized-laplacian")


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] if case in SLOW else []) for case in CASES]
)
def test_the_reductions_change_nothing(case):
    matrix, operator = CASES[case]
    levels, vectors = np.linalg.eigh(dense_operator(matrix, operator))
    np.testing.assert_allclose(eigenvalues(build_operator(matrix, operator)), levels, atol=1e-12)
    lam = np.array([-1, 0, 0.3, 2])
    options = {"local": True, "localization": True, "resolvent": True, "operator": operator}
    found = spectral_density(matrix, lam, epsilon=0.01, method="exact", **options)
    distance = lam - 0.01j - levels[:, None]
    green, log = np.abs(vectors) ** 2 @ (1 / distance), np.log(distance).mean(axis=0)
    np.testing.assert_allclose(found.rho_local, green.imag / np.pi, rtol=1e-8)
    np.testing.assert_allclose(found.green_real, green.real.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(found.log_det, log.real, atol=1e-11)
    np.testing.assert_allclose(found.integrated, 1 + log.imag / np.pi, atol=1e-11)
    ipr = 0.01 * (np.abs(green) ** 2).sum(axis=0) / green.imag.sum(axis=0)
    np.testing.assert_allclose(found.ipr, ipr, rtol=1e-8)


@pytest.mark.parametrize("operator", ["matrix", "normalized-laplacian"])
def test_the_reductions_are_made(operator):
    graph = nx.disjoint_union(nx.star_graph(500), nx.grid_2d_graph(11, 11))
    found = cores(build_operator(adjacency(graph), operator))
    assert [core.operator.matrix.shape for core in found] == [(61, 60), (1, 1)]


@pytest.mark.slow
@pytest.mark.parametrize("n", [65, 129, 130, 200])
@pytest.mark.parametrize("form", [lambda matrix: matrix, with_flux])
def test_the_ways_of_large_matrices(form, n, monkeypatch):
    monkeypatch.setattr(lapack, "TWO_STAGES", 0)
    monkeypatch.setattr(lapack, "_STRIP", 48)
    monkeypatch.setattr(lapack, "_AT_ONCE", 40)
    monkeypatch.setattr(lapack, "_LONG", 0)
    matrix = form(adjacency(nx.random_regular_graph(6, n, seed=0)))
    levels, vectors = np.linalg.eigh(matrix.toarray())
    np.testing.assert_allclose(eigenvalues(build_operator(matrix)), levels, atol=1e-12)
    (states,) = eigenstates(build_operator(matrix))
    np.testing.assert_allclose(states.weights, np.abs(vectors) ** 2, atol=1e-10)


@pytest.mark.parametrize("shape", [(20, 20), (70, 49), (100, 100)])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_singular_values_through_a_band(imaginary, shape, monkeypatch):
    monkeypatch.setattr(lapack, "_SINGULAR_TWO_STAGES", 0)
    x, y = np.random.default_rng(0).normal(size=(2, *shape))
    found = lapack.singular_values(np.asfortranarray(x + imaginary * y))
    np.testing.assert_allclose(found, np.linalg.svdvals(x + imaginary * y), atol=1e-12)


def test_a_bipartite_graph_keeps_its_levels_near_zero():
    """The end states of a dimerised chain lie at ±0.75 × 2⁻⁴⁰. Squaring would leave 1e-8."""
    hopping = np.resize([0.5, 1], 79)
    levels = eigenvalues(build_operator(sp.diags_array([hopping, hopping], offsets=[1, -1])))
    np.testing.assert_allclose(levels[39:41], np.array([-0.75, 0.75]) * 2.0**-40, atol=1e-15)


@pytest.mark.parametrize("local", [False, True])
def test_points_that_an_outlier_blurs_are_flagged(local):
    """A site at 1e11 cuts a ring into a chain, and rounds its levels by about 1e-5."""
    ring, outlier = adjacency(nx.cycle_graph(100)), sp.diags_array(1e11 * (np.arange(100) == 40))
    chain = 2 * np.cos(np.pi * np.arange(1, 100) / 100)
    lam, options = np.array([chain[20], chain[20] + 3e-5, 3]), {"method": "exact", "local": local}
    with pytest.warns(AccuracyWarning, match="2 of 3 points"):
        found = spectral_density(ring + outlier, lam, epsilon=1e-6, **options)
    true = [np.nan, np.nan, 0.99 * broaden(chain, lam, 1e-6)[2]]
    np.testing.assert_allclose(found.rho, true, rtol=1e-4)
    apart = sp.block_diag([ring, [[1e11]]])
    assert spectral_density(apart, lam, epsilon=1e-6, **options).converged.all()
    request = Request(lam=lam, epsilon=1e-6, method="exact")
    assert exact.cost(Outline.of(build_operator(ring + outlier)), request).seconds == np.inf
    assert exact.cost(Outline.of(build_operator(apart)), request).seconds < 1


def test_many_components_need_no_large_matrix():
    dimers = sp.kron(sp.eye_array(100_000), [[0, 1], [1, 0]])
    np.testing.assert_allclose(eigenvalues(build_operator(dimers)), np.repeat([-1, 1], 100_000))


@pytest.mark.slow
def test_what_cannot_fit_is_refused():
    chain = sp.diags_array([np.ones(10**6 - 1)] * 2, offsets=[1, -1])
    with pytest.raises(InputError, match="diagonalising a dense 1000000 × 1000000"):
        eigenvalues(build_operator(chain))


def test_a_failure_of_lapack_is_raised(monkeypatch):
    monkeypatch.setattr(lapack, "_LONG", 0)
    with pytest.raises(DcavityError, match="dpotrf gave INFO = 1"):
        lapack.call_aside("potrf", "L", 2, lapack.zeros(2, 2, float))


@pytest.mark.parametrize("nodes", [None, np.arange(3)])
@pytest.mark.parametrize("form", [lambda matrix: matrix, with_flux])
def test_the_memory_is_what_the_cost_says(form, nodes):
    operator = build_operator(form(Poisson(n=700, c=6).sample(0)))
    request = Request(lam=np.zeros(1), method="exact", nodes=nodes)
    promised = exact.cost(Outline.of(operator), request).memory
    tracemalloc.start()
    exact.solve(operator, request, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * promised < peak < promised


def test_other_threads_run_during_a_call():
    """Only a thread that runs in the midst of the call can see the product half written."""
    a, product = lapack.zeros(1200, 1200, float) + 1, lapack.zeros(1200, 1200, float)
    arguments = ("gemm", "N", "N", 1200, 1200, 1200, 1.0, a, a, 0.0, product)
    thread = threading.Thread(target=lapack.call, args=arguments)
    thread.start()
    half_written = False
    while thread.is_alive():
        half_written |= product[0, 0] > 0 and product[-1, -1] < 1200
    assert half_written


def test_ctrl_c_does_not_wait_for_a_long_call(monkeypatch):
    def long_call(*_):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(10)
        ended.set()

    release, ended = threading.Event(), threading.Event()
    monkeypatch.setattr(lapack, "call", long_call)
    monkeypatch.setattr(lapack, "_LONG", 100)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            spectral_density(nx.cycle_graph(101), [0.0], epsilon=0.1, method="exact")
        assert not ended.is_set()
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)
