"""`dcavity.eigenstates` against dense algebra and closed forms."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import spectra
import xarray as xr
from graphs import OPERATORS, adjacency, dense_operator, subdivided
from spectra import chain
from threadpoolctl import threadpool_limits

from dcavity import AccuracyWarning, InputError, eigenstates, resources
from dcavity.ensembles import Lattice, Poisson, Regular
from dcavity.operators import build_operator
from dcavity.solvers import eigenstates as solver
from dcavity.solvers.request import Outline

ANDERSON = Regular(n=600, c=3, weights="unit", width=5).sample(1)


def compare(matrix, at, count, method, operator="matrix"):
    ds, dense = eigenstates(matrix, at, count, operator=operator), dense_operator(matrix, operator)
    assert (ds.method, ds.unresolved) == (method, 0)
    spectra.compare(ds, dense, *np.linalg.eigh(dense))
    return ds


@pytest.mark.slow
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize(("n", "method"), [(150, "exact"), (650, "shift-invert")])
def test_every_operator(operator, n, method):
    graph = Poisson(n=n, c=3, weights="unit").sample(0)
    matrix = spectra.reweighted(graph, lambda k: np.random.default_rng(0).lognormal(0, 0.3, k))
    compare(matrix, [0, 0.7], 8, method, operator)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", spectra.KINDS)
def test_hard_families(kind, seed):
    matrix, operator, truth, at = spectra.draw(kind, 600, seed)
    spectra.compare(eigenstates(matrix, at, (20, 1)[seed], operator=operator), *truth)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["matrix", "gram", "hollow-gram"])
def test_complex_entries(operator):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(900))
    matrix = spectra.reweighted(ANDERSON, lambda _: phases)
    matrix = matrix if operator == "matrix" else matrix[:, :500]
    assert compare(matrix, [0, 1], 12, "shift-invert", operator).vector.dtype == complex


def test_a_chain_has_standing_waves():
    n = 5000
    ds = eigenstates(chain(n), [0.3, 50], 5, q=2)
    levels = np.sort(2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)))
    nearest = [np.sort(levels[np.argsort(abs(levels - 0.3))[:5]]), levels[-5:]]
    np.testing.assert_allclose(ds.energy, nearest, atol=1e-13)
    np.testing.assert_allclose(ds.vector_moment, 1.5 / (n + 1), rtol=1e-8)
    np.testing.assert_allclose(ds.vector_entropy, np.log(2 * (n + 1) / np.e), rtol=1e-6)


@pytest.mark.slow
def test_a_flat_band_has_more_copies_than_are_asked_for():
    lieb = subdivided(Lattice(n=196, weights="unit").sample(0), 2)
    ds = compare(lieb, [0, 0.01], 20, "shift-invert")
    assert abs(ds.energy).max() < 1e-14
    assert ds.degenerate == 40


@pytest.mark.slow
def test_all_copies_are_found_although_they_outnumber_a_block():
    # The centre of this lattice has 50 copies, and the next levels 4 or 8.
    ds = compare(Lattice(n=676, weights="unit").sample(0), 0, 53, "shift-invert")
    assert (abs(ds.energy) < 1e-12).sum() == 50


@pytest.mark.parametrize("other", [ANDERSON, None], ids=["large", "isolated"])
def test_a_copy_in_another_component_makes_the_last_level_degenerate(other):
    level = eigenstates(ANDERSON, 0, 1).energy.item()
    matrix = sp.block_diag([ANDERSON, [[level]] if other is None else other])
    ds = eigenstates(matrix, 0, 1)
    assert ds.energy.item() == pytest.approx(level, abs=1e-13)
    assert ds.degenerate == 1
    assert ds.vector_moment.isnull().all()


def test_of_two_equally_far_levels_the_lower_is_taken():
    for n in (100, 1000):
        assert eigenstates(chain(n), 0, 1).energy.item() == pytest.approx(
            -2 * np.sin(np.pi / 2 / (n + 1))
        )


@pytest.mark.slow
@pytest.mark.parametrize("potential", [1e13, 1e30])
def test_a_huge_potential_makes_a_vacancy(potential):
    parts = [Regular(n=n, c=4, weights="unit", width=5).sample(0) for n in (740, 60)]
    matrix, is_vacant = sp.block_diag(parts), np.arange(800) % 20 == 7
    ds = eigenstates(matrix + sp.diags_array(potential * is_vacant), 0, 8).isel(node=~is_vacant)
    dense = matrix.toarray()[~is_vacant][:, ~is_vacant]
    spectra.compare(ds, dense, *np.linalg.eigh(dense))


@pytest.mark.parametrize("n", [100, 700])
def test_levels_that_a_huge_entry_rounds_away_are_nan_and_counted(n):
    weights = np.where(np.arange(n - 1) % 7, 1, 1e15)
    matrix = spectra.reweighted(chain(n), lambda _: weights)
    with pytest.warns(AccuracyWarning, match="4 of 4 eigenstates could not be resolved"):
        ds = eigenstates(matrix, 0.5, 4, operator="laplacian")
    assert ds.unresolved == 4
    assert all(ds[name].isnull().all() for name in ds.data_vars)


def test_no_level_is_given_that_a_blurred_one_may_undercut():
    blurred = spectra.reweighted(chain(30), lambda k: np.where(np.arange(k) % 7, 1, 1e17))
    with pytest.warns(AccuracyWarning, match="2 of 2"):
        eigenstates(sp.block_diag([blurred, chain(40)]), 0.5, 2, operator="laplacian")


def test_a_moment_that_rounding_could_decide_is_nan():
    matrix = Lattice(n=1000, dimensions=1, weights="unit", width=20).sample(0)
    with pytest.warns(AccuracyWarning, match="up to q = 0.05"):
        ds = eigenstates(matrix, 0, 4, q=[0.05, 0.5, 1])
    assert ds.vector_moment.sel(q=0.05).isnull().all()
    assert ds.vector_moment.sel(q=0.5).notnull().all()
    np.testing.assert_allclose(ds.vector_moment.sel(q=1), 1)


@pytest.mark.slow
def test_states_beyond_the_size_are_nan_and_no_failure():
    ds = compare(chain(5), [0, 1e300], 7, "exact")
    assert ds.energy.notnull().sum("state").values.tolist() == [5, 5]
    assert ds.vector.isel(state=slice(5, None)).isnull().all()
    compare(ANDERSON, 0, 601, "exact")


@pytest.mark.parametrize("operator", OPERATORS)
def test_an_empty_matrix(operator):
    ds = eigenstates(sp.csr_array((2000, 2000)), [0, 1], 3, operator=operator)
    assert (ds.energy == 0).all()
    assert ds.degenerate == 6
    assert eigenstates([[0]], 0, 1, operator=operator).vector_moment.values.tolist() == [
        [[1, 1, 1]]
    ]


def test_labels_are_kept():
    graph = nx.Graph([("left", "hub"), ("hub", ("right", 1)), ("hub", 3)])
    ds = eigenstates(graph, 2, 1).squeeze()
    assert ds.node.values.tolist() == ["left", "hub", ("right", 1), 3]
    np.testing.assert_allclose(ds.vector, np.sqrt([1 / 6, 1 / 2, 1 / 6, 1 / 6]))
    assert eigenstates(adjacency(graph), ds.energy, 1).energy == pytest.approx(3**0.5)


def test_a_result_depends_on_neither_threads_nor_other_energies():
    matrix = Lattice(n=576, weights="unit").sample(0)
    with threadpool_limits(2):
        ds = eigenstates(matrix, [1, 0.5], 4, seed=3)
    xr.testing.assert_equal(eigenstates(matrix, 0.5, 4, seed=3), ds.isel(at=[1]))
    other = eigenstates(matrix, [1, 0.5], 4, seed=4)
    np.testing.assert_allclose(other.energy, ds.energy, atol=1e-13)
    assert not np.allclose(other.vector, ds.vector)  # another basis of the same levels


@pytest.mark.parametrize(
    "wrong",
    [
        {"at": np.nan},
        {"at": []},
        {"at": [1, 1]},
        {"at": 1j},
        {"count": 0},
        {"count": 2.5},
        {"count": True},
        {"q": 0},
        {"q": [2, -1]},
        {"seed": -1},
        {"operator": "laplace"},
    ],
    ids=str,
)
def test_bad_settings_are_named(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))}"):
        eigenstates(chain(3), **wrong)


@pytest.mark.slow
def test_what_cannot_fit_is_refused_with_a_size_that_can(monkeypatch):
    free = 100 * 2**20
    monkeypatch.setattr(resources, "available_memory", lambda: free)
    monkeypatch.setattr(solver.costs, "available_memory", lambda: free)

    def memory(n):
        operator = build_operator(Regular(n=n, c=3).sample(0))
        return solver.cost(Outline.of(operator), (0,), 32).memory

    with pytest.raises(InputError, match=r"dense core .* fit up to about N = ") as refusal:
        eigenstates(Regular(n=30_000, c=3).sample(0))
    size = int(str(refusal.value).rpartition("= ")[2].strip(".").replace(",", ""))
    assert memory(size) < free < memory(2 * size)
    with pytest.raises(InputError, match="Ask for fewer"):
        eigenstates(chain(3000), count=2000)
