"""One matrix in the complex plane: its inputs, grids, refusals and doubts."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from graphs import shared
from planes import chain, complex_tree, directed

from dcavity import AccuracyWarning, InputError, read_matrix, spectral_density
from dcavity.diagnostics.plane import check_ensemble
from dcavity.ensembles import Lattice
from dcavity.solvers import plane

GRID = np.linspace(-3, 3, 13)
CYCLE = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]


def plane_density(matrix, lam=None, lam_imag="auto", **settings):
    return spectral_density(matrix, lam, lam_imag=lam_imag, **settings)


def total(ds):
    return float((ds.rho * plane.cell_areas(ds.lam.values, ds.lam_imag.values)).sum())


def lattice(seed=0):
    return Lattice(n=400, reciprocity=0.7, correlation=0).sample(seed)


@pytest.mark.parametrize(
    "convert", [list, np.array, sp.coo_matrix, lambda a: nx.DiGraph(np.array(a))]
)
def test_every_input_keeps_its_directions(convert):
    ds = plane_density(convert(CYCLE), extremes=1)
    roots = np.sort(np.exp(2j * np.pi * np.arange(3) / 3).round(12))
    np.testing.assert_allclose(ds.eigenvalues + 1j * ds.eigenvalues_imag, roots)
    assert ds.rho.dims == ("lam_imag", "lam")
    assert ds.rightmost.item() == pytest.approx(1)
    assert ds.attrs["method"] == "exact" and ds.epsilon == 0


def test_a_table_of_edges_is_directed_unless_it_was_read_otherwise():
    table = pd.DataFrame({"source": ["a", "b", "c"], "target": ["b", "c", "a"]})
    assert plane_density(table).eigenvalues_imag.max() == pytest.approx(3**0.5 / 2)
    with pytest.warns(AccuracyWarning, match="directed=True"):
        plane_density(read_matrix(table))


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix",
    [
        lambda: directed(600, 4),
        lambda: 1e-20 * directed(600, 8, weights="unit"),
        lambda: directed(200, 4, reciprocity=1, correlation=-1) - 1000 * sp.eye_array(200),
        lambda: 1j * chain(20, 1) + 5j * sp.eye_array(20),
        lambda: np.zeros((3, 3)),
        lambda: [[2]],
    ],
)
def test_chosen_grids_hold_all_eigenvalues_in_square_cells(matrix):
    ds = plane_density(matrix())
    assert total(ds) == pytest.approx(1, abs=0.002)
    assert ds.attrs["fraction_on_grid"] == pytest.approx(total(ds))
    steps = np.r_[np.diff(ds.lam), np.diff(ds.lam_imag)]
    np.testing.assert_allclose(steps, steps[0], rtol=1e-6)
    assert all(15 <= size <= 150 for size in ds.rho.shape)


@pytest.mark.slow
def test_one_grid_is_chosen_to_suit_the_other():
    matrix, fine = directed(200, 4), np.linspace(-4, 4, 81)
    for ds in (plane_density(matrix, fine), plane_density(matrix, None, fine)):
        np.testing.assert_allclose(np.r_[np.diff(ds.lam), np.diff(ds.lam_imag)], 0.1)
        assert total(ds) == pytest.approx(1)
    assert plane_density(matrix, fine[60:]).attrs["fraction_on_grid"] < 0.1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "lanczos"}, "does not work in the complex plane"),
        ({"operator": "gram"}, "no meaning in the complex plane"),
        ({"resolvent": True}, "resolvent has no meaning"),
        ({"local": [0]}, "local has no meaning"),
        ({"symmetrize": "mean"}, "symmetrize has no meaning"),
        ({"epsilon": -1}, "epsilon must be"),
        ({"lam_imag": "all"}, "'auto' or"),
        ({"lam_imag": [1j, 2j]}, "real numbers"),
        ({"lam_imag": [0]}, "two points"),
        ({"lam": [0, 1, 1]}, "twice"),
        ({"lam": [0, np.nan]}, "finite"),
        ({"matrix": np.ones((2, 3))}, "square"),
        ({"matrix": "web.net"}, "directed=True"),
    ],
)
def test_refusals_name_the_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        plane_density(**{"matrix": CYCLE} | settings)


@pytest.mark.slow
def test_loops_are_doubted_only_where_the_cavity_method_meets_them():
    with pytest.warns(AccuracyWarning, match="blind to loops.*method='auto'"):
        ds = plane_density(lattice(), GRID, GRID)
    assert "unverified" in ds.attrs["warnings"]
    assert "warnings" not in plane_density(lattice(), GRID, GRID, method="auto").attrs
    assert plane_density(directed(450, 4), GRID, GRID).attrs["method"] == "cavity"


def test_an_ensemble_is_judged_by_a_few_matrices():
    request = plane.PlaneRequest(lam=GRID, lam_imag=GRID)
    [doubt] = check_ensemble(map(lattice, itertools.count()), request)
    assert doubt.kind == "unverified"
    assert check_ensemble((directed(2000, 4, k) for k in itertools.count()), request) == []


def test_eigenvalues_that_crowd_the_edges_are_doubted():
    # The diagonal puts the eigenvalues of a tree just beside the edges, at random along them.
    rng = np.random.default_rng(0)
    places = rng.uniform(-3, 3, 1000) + 1j * (rng.choice(GRID[1:] - 0.25, 1000) + 0.003)
    with pytest.warns(AccuracyWarning, match="neighbouring cell"):
        plane_density(1e-5 * complex_tree(1000) + sp.diags_array(places), GRID, GRID)


def test_cells_that_failed_are_counted():
    with pytest.warns(AccuracyWarning, match="169 of 169 cells did not converge"):
        plane_density(directed(2000, 4), GRID, GRID, max_sweeps=2)


@pytest.mark.parametrize(
    ("matrix", "settings", "advice"),
    [
        (chain(200, 0.25), {}, "slightest noise"),
        (chain(2000, 0.25), {}, "slightest noise"),
        (chain(2000, 0.25), {"epsilon": 1e-6}, "epsilon=0"),
        (chain(30, 0.25), {"epsilon": 1e-3}, "epsilon=0"),
        (chain(200, 0.25) + 0.1 * sp.eye_array(200, k=2), {"method": "exact"}, "perturbed"),
    ],
)
def test_matrices_far_from_normal_are_doubted(matrix, settings, advice):
    grid = np.linspace(-1.5, 1.5, 31)
    with pytest.warns(AccuracyWarning, match=f"far from normal.*{advice}"):
        ds = plane_density(matrix, grid, grid, **settings)
    assert total(ds) == pytest.approx(1, abs=0.01)


def test_short_chains_and_rings_are_not():
    ring = chain(200, 0.25) + sp.eye_array(200, k=-199) + 0.25 * sp.eye_array(200, k=199)
    for matrix in (ring, chain(20, 0.8)):
        assert "warnings" not in plane_density(matrix).attrs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rightmost", "zeros"),
    [
        ("mushroom-body-left.csv", 158.417681, 83),
        ("wiki-Vote.txt.gz", 45.144695, 5830),
        ("olm1000.mtx", 4.510194, 0),
    ],
)
def test_real_matrices(name, rightmost, zeros):
    matrix = read_matrix(shared(name), directed=True)
    ds = plane_density(matrix, method="auto", extremes=1)
    assert ds.attrs["method"] == "exact" and total(ds) == pytest.approx(1)
    assert ds.rightmost.item() == pytest.approx(rightmost, abs=1e-6)
    assert np.count_nonzero(np.hypot(ds.eigenvalues, ds.eigenvalues_imag) < 1e-4) == zeros
    alone = plane.solve(plane.square_matrix(matrix.tocsr()), plane.PlaneRequest(extremes=1))
    assert alone.arrays["rightmost"][0] == pytest.approx(rightmost, abs=1e-6)
