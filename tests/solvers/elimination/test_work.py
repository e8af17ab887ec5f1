"""What elimination knows of its work, and how it shares out, reports and gives up that work."""

import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs import adjacency

import dcavity
from dcavity import resources
from dcavity.operators import build_operator
from dcavity.solvers import elimination
from dcavity.solvers.elimination import costs, dissection, engine, graph
from dcavity.solvers.elimination.ordering import find_panels
from dcavity.solvers.jit.lanes import LANES
from dcavity.solvers.request import Outline, Request

LAM = np.linspace(-3, 4, 21)
REQUEST = Request(lam=LAM, epsilon=0.05, method="elimination")


def lattice(*sides):
    return adjacency(nx.grid_graph(sides))


def poisson(n):
    return dcavity.ensembles.Poisson(n=n, c=3).sample(0)


def eliminate(matrix, lam=LAM, **options):
    options = {"epsilon": 0.05} | options
    return dcavity.spectral_density(matrix, lam, method="elimination", **options)


@pytest.mark.parametrize("seed", range(5))
def test_the_counts_are_those_of_a_dense_factor(seed):
    matrix = adjacency(nx.gnm_random_graph(60, 30 + 25 * seed, seed=seed))
    order = np.random.default_rng(seed).permutation(60)
    panels = find_panels(*graph.neighbours(matrix), order, shortest=61)
    dense = 60 * np.eye(60) - matrix.toarray()
    counts = np.count_nonzero(np.linalg.cholesky(dense[np.ix_(order, order)]), axis=0)
    np.testing.assert_array_equal(panels.entries[panels.order.argsort()], counts[order.argsort()])


def test_a_forest_gains_no_edges():
    panels = costs.panels_of(build_operator(adjacency(nx.random_labeled_tree(500, seed=0))))
    assert panels.products == 499
    assert graph.POINTS_AT_ONCE == LANES


def test_metis_gives_one_order_in_any_thread_or_process(monkeypatch):
    pytest.importorskip("pymetis")
    links = graph.neighbours(lattice(30, 30))
    with ThreadPoolExecutor(2) as pool:
        orders = list(pool.map(lambda _: dissection.nested_dissection(*links), range(4)))
    monkeypatch.setattr(dissection, "_BRIEF_ENTRIES", 0)
    orders.append(dissection.nested_dissection(*links))
    assert sorted(orders[0]) == list(range(900)) and (np.array(orders) == orders[0]).all()


def test_threads_and_slices_give_the_same_bits(monkeypatch):
    options = {"epsilon": 1e-4, "local": True, "resolvent": True, "localization": True}
    one = eliminate(lattice(6, 6, 6), threads=1, **options)
    monkeypatch.setattr(engine, "_SLICE", 1e-4)
    assert set(one.sweeps.values) == {1, 2}
    assert one.identical(eliminate(lattice(6, 6, 6), threads=3, **options))


def test_progress_moves_inside_a_batch_and_can_stop_it(monkeypatch):
    monkeypatch.setattr(engine, "_SLICE", 1e-4)
    seen = []
    eliminate(lattice(7, 7, 7), LAM[:8], progress=lambda *report: seen.append(report))
    assert seen == sorted(seen) and {done for done, _ in seen} == set(range(9))

    def interrupt(done, total):
        seen.append(done)
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        eliminate(lattice(7, 7, 7), LAM[:8], progress=interrupt)
    assert seen[-1] == 1


@pytest.mark.slow
def test_ctrl_c_ends_a_long_batch():
    code = """
import signal, threading, dcavity
signal.signal(signal.SIGINT, signal.default_int_handler)
seen = [0]
def interrupt(done, total):
    if done and not seen[-1]:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    seen.append(done)
matrix = dcavity.ensembles.Poisson(n=7000, c=3).sample(0)
try:
    dcavity.spectral_density(matrix, range(8), epsilon=1, method="elimination", progress=interrupt)
except KeyboardInterrupt:
    print(seen[-1])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert 1 <= int(done.stdout) < 4


def test_what_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 10**8)
    with pytest.raises(dcavity.InputError, match=r"elimination on this graph needs .* lanczos"):
        eliminate(poisson(20_000))
    with pytest.raises(dcavity.InputError, match="cavity method"):
        eliminate(poisson(20_000), local=[0])
    with pytest.raises(dcavity.InputError, match="epsilon > 0"):
        eliminate(poisson(20), epsilon=0)


@pytest.mark.slow
def test_points_are_flagged_if_more_digits_do_not_fit(monkeypatch, caplog):
    matrix = lattice(100, 100)
    room = 1.5 * costs.thread_bytes(build_operator(matrix), 1)
    monkeypatch.setattr(resources, "available_memory", lambda: room)
    with pytest.warns(dcavity.AccuracyWarning):
        found = eliminate(matrix, [0, 9], epsilon=1e-7)
    assert found.converged.values.tolist() == [False, True] and "more digits" in caplog.text


def test_the_memory_is_foreseen():
    matrix = lattice(60, 60)
    eliminate(lattice(9, 9))  # compile first
    tracemalloc.start()
    eliminate(matrix, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < peak / elimination.cost(Outline.of(build_operator(matrix)), REQUEST).memory < 1.1


@pytest.mark.slow
def test_the_floor_lies_below_the_cost_and_tells_expanders_from_lattices():
    floors = []
    for matrix in (poisson(22_500), lattice(150, 150), lattice(12, 12, 12), sp.eye_array(9)):
        outline = Outline.of(build_operator(matrix))
        floors.append(elimination.least_seconds(outline, REQUEST))
        assert 0 < floors[-1] <= elimination.cost(outline, REQUEST).seconds
    assert floors[0] > 5 * floors[1]


@pytest.mark.slow
def test_the_floor_needs_no_numba_and_the_kernel_no_special_processor(tmp_path):
    code = """
import sys, numpy as np, dcavity
from dcavity.operators import build_operator
from dcavity.solvers import elimination
from dcavity.solvers.request import Outline, Request
matrix, lam = dcavity.ensembles.Poisson(n=150, c=8).sample(0), np.linspace(-3, 3, 7)
elimination.least_seconds(Outline.of(build_operator(matrix)), Request(lam=lam))
assert "numba" not in sys.modules
found, exact = (
    dcavity.spectral_density(matrix, lam, epsilon=0.1, method=method, local=True).rho_local
    for method in ("elimination", "exact")
)
np.testing.assert_allclose(found, exact, rtol=1e-9)
"""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Compiling") == 1 and "elimination kernel" in done.stderr
