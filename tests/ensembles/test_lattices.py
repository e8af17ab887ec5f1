"""Lattices and small worlds, against closed forms, networkx and diagonalisation."""

import functools

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from trees import relative_l1

from dcavity import InputError
from dcavity.ensembles import Lattice, WattsStrogatz
from dcavity.solvers.exact.dense import broaden


def levels(ensemble, seed=0):
    return np.linalg.eigvalsh(ensemble.sample(seed).toarray())


@pytest.mark.parametrize(("dimensions", "side"), [(1, 3), (1, 40), (2, 3), (2, 12), (3, 5)])
@pytest.mark.parametrize(
    ("boundary", "operator", "chain"),
    [
        ("periodic", "matrix", lambda k, side: 2 * np.cos(2 * np.pi * k / side)),
        ("open", "matrix", lambda k, side: 2 * np.cos(np.pi * (k + 1) / (side + 1))),
        ("open", "laplacian", lambda k, side: 2 - 2 * np.cos(np.pi * k / side)),
    ],
)
def test_a_clean_lattice_has_plane_waves(dimensions, side, boundary, operator, chain):
    options = {"boundary": boundary, "operator": operator, "weights": "unit"}
    lattice = Lattice(n=side**dimensions, dimensions=dimensions, **options)
    expected = functools.reduce(np.add.outer, [chain(np.arange(side), side)] * dimensions)
    assert_allclose(levels(lattice), np.sort(expected, axis=None), atol=1e-12)


def test_dilution_removes_bonds_independently():
    clean = Lattice(n=200**2, weights="unit")
    diluted = clean.at(dilution=0.3).sample(0)
    assert (clean.sample(0) - diluted).min() == 0
    degree = diluted.sum(axis=1)
    assert_allclose([degree.mean(), degree.var()], [4 * 0.7, 4 * 0.7 * 0.3], rtol=0.02)


def test_the_square_lattice_percolates_at_one_half():
    above, below = (Lattice(n=200**2, dilution=p, component="giant") for p in (0.45, 0.55))
    assert above.sample(0).shape[0] > 0.8 * 200**2
    assert below.sample(0).shape[0] < 0.1 * 200**2


def test_a_small_world_without_rewiring_is_a_circulant():
    phases = 2 * np.pi * np.arange(30) / 30
    expected = sum(2 * np.cos(step * phases) for step in (1, 2, 3))
    ring = WattsStrogatz(n=30, c=6, rewiring=0, weights="unit")
    assert_allclose(levels(ring), np.sort(expected), atol=1e-12)


@pytest.mark.parametrize(("n", "c"), [(3, 2), (5, 4), (6, 4), (12, 10), (50, 6)])
def test_a_small_world_stays_simple_and_keeps_its_edges(n, c):
    for seed in range(10):
        matrix = WattsStrogatz(n=n, c=c, rewiring=1, weights="unit").sample(seed)
        assert matrix.nnz == matrix.sum() == n * c
        assert not matrix.diagonal().any()
        assert matrix.sum(axis=1).min() >= c / 2


@pytest.mark.slow
def test_small_worlds_have_the_spectrum_of_those_of_networkx():
    ensemble, lam = WattsStrogatz(n=400, c=4, rewiring=0.2, weights="unit"), np.linspace(-4, 5, 40)
    ours = np.concatenate([levels(ensemble, seed) for seed in range(10)])
    graphs = (nx.watts_strogatz_graph(400, 4, 0.2, seed) for seed in range(10))
    theirs = np.concatenate([np.linalg.eigvalsh(nx.to_numpy_array(graph)) for graph in graphs])
    assert relative_l1(broaden(ours, lam, 0.2), broaden(theirs, lam, 0.2)) < 0.015


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Lattice(n=1000), r"961 \(side 31\) or 1024"),
        (lambda: Lattice(n=4), "side of 3"),
        (lambda: Lattice(n=16, dimensions=4), "dimensions = 4"),
        (lambda: Lattice(n=16, dilution=1.5), "dilution"),
        (lambda: WattsStrogatz(n=10, c=3, rewiring=0), "even"),
        (lambda: WattsStrogatz(n=4, c=4, rewiring=0), "less than n"),
    ],
)
def test_impossible_graphs_are_named(make, named):
    with pytest.raises(InputError, match=named):
        make()
