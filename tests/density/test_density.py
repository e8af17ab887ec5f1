"""`spectral_density`: its inputs, operators, defaults and local densities."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from graphs import (
    OPERATORS,
    adjacency,
    dense_operator,
    distance,
    true_density,
    true_local,
    weighted_tree,
)

from dcavity import AccuracyWarning, InputError, read_matrix, spectral_density

LAM = np.array([0.3, -1.1, 0.0, 2.0, 0.9])
CHAIN = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(10**6, 10**6))
WAYS = {
    "numba": {"tol": 1e-10},
    "scipy": {"engine": "scipy", "tol": 1e-10},
    "elimination": {"method": "elimination"},
    "exact": {"method": "exact"},
    "lanczos": {"method": "lanczos"},
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("operator", OPERATORS)
def test_every_method_and_operator_is_right_on_a_tree(operator, way):
    tree = weighted_tree()
    true = true_local(tree, LAM, 0.1, operator)
    options = {"epsilon": 0.1, "operator": operator, **WAYS[way]}
    rtol = 1e-3 if way == "lanczos" else 1e-7
    everywhere = spectral_density(tree, LAM, local=True, **options)
    np.testing.assert_allclose(everywhere.rho_local, true, rtol=rtol)
    np.testing.assert_allclose(everywhere.rho, true.mean(axis=0), rtol=rtol)
    some = spectral_density(tree, LAM, local=[29, 4], **options)
    np.testing.assert_allclose(some.rho_local, true[[29, 4]], rtol=rtol)
    np.testing.assert_allclose(some.rho, true.mean(axis=0), rtol=rtol)
    assert some.node.values.tolist() == [29, 4]
    assert some.rho_local.dims == ("node", "lam")
    assert some.converged.all()
    np.testing.assert_array_equal(some.lam, LAM)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("operator", ["matrix", "gram"])
def test_complex_entries(operator, way):
    upper = sp.triu(weighted_tree(), format="csr").astype(complex)
    upper.data *= np.exp(1j * np.arange(upper.nnz))
    matrix = upper + upper.conj().T if operator == "matrix" else upper[:, :20]
    result = spectral_density(matrix, LAM, epsilon=0.1, operator=operator, **WAYS[way])
    np.testing.assert_allclose(result.rho, true_density(matrix, LAM, 0.1, operator), rtol=1e-3)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, complex])
@pytest.mark.parametrize(
    "form",
    [np.array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array, sp.dok_array, sp.dia_array],
)
def test_any_container_is_accepted_and_left_alone(form, dtype):
    dense = adjacency(nx.star_graph(4)).toarray().astype(dtype)
    matrix = form(dense)
    result = spectral_density(matrix, LAM, epsilon=0.1, operator="laplacian")
    true = true_density(dense.real.astype(float), LAM, 0.1, "laplacian")
    np.testing.assert_allclose(result.rho, true, rtol=1e-5)
    assert matrix.dtype == dtype
    np.testing.assert_array_equal(sp.csr_array(matrix).toarray(), dense)


@pytest.mark.parametrize(
    "labels", [["c", "a", "b"], [(0, 1), (1, 1), (2, 0)], [30, 10, 20], [1, "x", 2.5]]
)
def test_a_graph_keeps_its_labels_weights_and_self_loops(labels):
    first, second, third = labels
    graph = nx.Graph([(first, second, {"weight": 2}), (second, third), (third, third)])
    true = true_local([[0, 2, 0], [2, 0, 1], [0, 1, 1]], LAM, 0.1)
    assert spectral_density(graph, LAM, local=True).node.values.tolist() == labels
    result = spectral_density(graph, LAM, epsilon=0.1, local=[third, first])
    np.testing.assert_allclose(result.rho_local, true[[2, 0]], rtol=1e-5)


def test_an_asymmetric_matrix_needs_a_rule():
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 1)])
    with pytest.raises(InputError, match=r"\[0, 1\].*symmetrize"):
        spectral_density(graph)
    result = spectral_density(graph, LAM, epsilon=0.1, symmetrize="mean")
    true = true_density([[0, 0.5, 0], [0.5, 0, 1], [0, 1, 0]], LAM, 0.1)
    np.testing.assert_allclose(result.rho, true, rtol=1e-5)


def test_a_bipartite_list_is_a_graph_or_a_factor(tmp_path):
    (tmp_path / "out.x").write_text("% bip unweighted\n1 1\n1 2\n2 1\n1 3\n")
    read, x = read_matrix(tmp_path / "out.x"), np.array([[1, 1, 1], [1, 0, 0]])
    graph = spectral_density(read, LAM, epsilon=0.1, local=["right:1"])
    whole = np.block([[np.zeros((2, 2)), x], [x.T, np.zeros((3, 3))]])
    np.testing.assert_allclose(graph.rho_local, true_local(whole, LAM, 0.1)[[2]], rtol=1e-5)
    gram = spectral_density(read, LAM, epsilon=0.1, operator="gram", local=[2])
    np.testing.assert_allclose(gram.rho_local, true_local(x, LAM, 0.1, "gram")[[1]], rtol=1e-5)


SPECTRA = {
    "empty": (sp.csr_array((5, 5)), "matrix"),
    "empty gram": (sp.csr_array((5, 3)), "gram"),
    "one entry": (np.array([[-7.0]]), "matrix"),
    "identity": (sp.eye_array(40), "matrix"),
    "far from zero": (weighted_tree() + 1e6 * sp.eye_array(30), "matrix"),
    "hub": (adjacency(nx.star_graph(400)), "matrix"),
    "hub laplacian": (adjacency(nx.star_graph(400)), "laplacian"),
    "triangle": (adjacency(nx.cycle_graph(3)), "matrix"),
    "complete": (adjacency(nx.complete_graph(20)), "matrix"),
    "negative": (-adjacency(nx.complete_graph(20)), "matrix"),
} | {name: (adjacency(nx.gnm_random_graph(100, 150, seed=1)), name) for name in OPERATORS}


@pytest.mark.filterwarnings("ignore:Loops in this graph")
@pytest.mark.parametrize("method", ["cavity", "exact"])
@pytest.mark.parametrize("case", SPECTRA)
def test_the_defaults_cover_and_resolve_the_spectrum(case, method):
    matrix, operator = SPECTRA[case]
    result = spectral_density(matrix, operator=operator, method=method)
    eigenvalues = np.linalg.eigvalsh(dense_operator(matrix, operator))
    assert result.lam[0] < eigenvalues[0] <= eigenvalues[-1] < result.lam[-1]
    assert 0.975 < result.rho.integrate("lam") < 1.005
    assert 100 < result.lam.size < 2500


@pytest.mark.parametrize("method", ["cavity", "lanczos", "exact"])
@pytest.mark.parametrize(("operator", "power"), [("matrix", 1), ("gram", 2)])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_defaults_follow_the_scale(factor, operator, power, method):
    plain = spectral_density(weighted_tree(), operator=operator, method=method)
    scaled = spectral_density(factor * weighted_tree(), operator=operator, method=method)
    assert float(scaled.epsilon) / factor**power == pytest.approx(float(plain.epsilon))
    np.testing.assert_allclose(scaled.lam / factor**power, plain.lam, atol=1e-9)
    np.testing.assert_allclose(scaled.rho * factor**power, plain.rho, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Loops in this graph")
def test_either_default_adapts_to_the_other_setting():
    hub = adjacency(nx.star_graph(400))
    assert spectral_density(hub, np.linspace(0, 2, 201), operator="laplacian").epsilon == 0.01
    for epsilon in (0.005, 5):
        result = spectral_density(weighted_tree(), epsilon=epsilon)
        assert 0.975 < result.rho.integrate("lam") < 1.005
    ring = spectral_density(nx.random_regular_graph(3, 50, seed=0), epsilon=0)
    assert ring.rho.integrate("lam") == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("way", ["numba", "scipy", "lanczos"])
def test_unconverged_points_are_flagged_and_counted(way):
    graph = nx.gnm_random_graph(200, 400, seed=0)
    with pytest.warns(AccuracyWarning, match="of 2 points did not converge") as caught:
        result = spectral_density(
            graph, [0.5, 1e3], epsilon=0.01, max_sweeps=4, local=[0], **WAYS[way]
        )
    failed = ~result.converged.values
    assert failed[0]
    assert str(caught[0].message).startswith(f"{failed.sum()} of")
    np.testing.assert_array_equal(np.isnan(result.rho), failed)
    np.testing.assert_array_equal(np.isnan(result.rho_local[0]), failed)


@pytest.mark.parametrize("method", ["cavity", "lanczos"])
def test_progress_rises_to_its_total(method):
    calls = []
    tree = weighted_tree(8000)
    spectral_density(tree, method=method, progress=lambda *call: calls.append(call))
    assert len(calls) > 2
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1]


def test_a_result_can_set_up_the_next():
    first = spectral_density(weighted_tree(), local=[3, 1])
    second = spectral_density(
        weighted_tree(), first.lam, epsilon=first.epsilon, local=first.node, method="exact"
    )
    np.testing.assert_allclose(first.rho_local, second.rho_local, rtol=1e-4)
    np.testing.assert_allclose(
        second.eigenvalues, np.linalg.eigvalsh(weighted_tree().toarray()), atol=1e-12
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": []}, "empty"),
        ({"lam": [0, np.nan]}, "NaN"),
        ({"lam": [[0, 1]]}, "one-dimensional"),
        ({"lam": [1j]}, "real"),
        ({"epsilon": -1}, "epsilon"),
        ({"epsilon": np.nan}, "epsilon"),
        ({"epsilon": [0.1, 0.2]}, "epsilon"),
        ({"epsilon": 0, "method": "lanczos"}, "epsilon > 0"),
        ({"epsilon": 0, "method": "exact"}, "epsilon > 0"),
        ({"method": "kpm"}, "method"),
        ({"engine": "cuda"}, "engine"),
        ({"operator": "adjacency"}, "operator"),
        ({"symmetrize": True}, "symmetrize"),
        ({"tol": 0}, "tol"),
        ({"threads": 0}, "threads"),
        ({"seed": None}, "seed"),
        ({"probes": 8}, "lanczos"),
        ({"local": [2]}, "no node 2"),
        ({"local": [-1]}, "no node -1"),
        ({"local": [0, 0]}, "twice"),
        ({"local": np.array([True, False])}, "mask"),
        ({"local": 1}, "list"),
        ({"matrix": np.ones((2, 3))}, "gram"),
        ({"matrix": [[0, np.nan], [np.nan, 0]]}, "NaN"),
        ({"matrix": [[0, 1], [1]]}, "length"),
        ({"matrix": "network.mtx"}, "read_matrix"),
        ({"matrix": nx.Graph()}, "no nodes"),
        ({"matrix": nx.Graph([(0, 1, {"weight": "2"})])}, "not a number"),
        ({"matrix": CHAIN, "method": "exact", "lam": 0, "epsilon": 1}, "TiB"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        spectral_density(**{"matrix": np.eye(2)} | options)


@pytest.mark.parametrize("outlier", [1e3, 1e11])
@pytest.mark.parametrize("place", [(0, 0), (0, 299)])
def test_one_outlier_does_not_set_the_defaults(outlier, place):
    matrix = weighted_tree(300).toarray()
    plain = float(spectral_density(matrix).epsilon)
    matrix[place] = matrix[place[::-1]] = outlier
    result = spectral_density(matrix)
    assert plain / 2.5 <= result.epsilon <= plain
    assert result.lam[-1] > outlier and result.lam.size < 2500
    assert (np.diff(result.lam) > 0).all()
    assert 0.97 < result.rho.integrate("lam") < 1.005


def alloy(*energies):
    """A path on which every fifth site has one of these energies."""
    sites = np.zeros(400)
    sites[::5] = np.resize(energies, 80)
    return adjacency(nx.path_graph(400)) + sp.diags_array(sites)


DISTANT_BANDS = {
    "clique": (adjacency(nx.lollipop_graph(70, 330)), "laplacian"),
    "two cliques": (adjacency(nx.barbell_graph(45, 310)), "laplacian"),
    "gram": (adjacency(nx.lollipop_graph(60, 340)), "hollow-gram"),
    "alloy": (alloy(1e3), "matrix"),
    "three metals": (alloy(-300, 1e8), "matrix"),
    # Here a few Lanczos steps put the spectrum's lower end inside the band, and above it.
    "many levels": (alloy(*np.geomspace(1e2, 1e6, 40)), "matrix"),
    "more levels": (alloy(*np.geomspace(1e2, 1e10, 80)), "matrix"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Loops in this graph")
@pytest.mark.parametrize(
    ("case", "method"),
    [
        *((case, "exact") for case in DISTANT_BANDS),
        ("alloy", "cavity"),
        pytest.param("alloy", "lanczos", marks=pytest.mark.slow),
        pytest.param("alloy", "elimination", marks=pytest.mark.slow),
    ],
)
def test_the_default_grid_finds_bands_beyond_the_bulk(case, method):
    matrix, operator = DISTANT_BANDS[case]
    result = spectral_density(matrix, operator=operator, method=method)
    assert result.rho.integrate("lam") == pytest.approx(1, abs=0.012)
    true = true_density(matrix, result.lam.values, float(result.epsilon), operator)
    assert distance(result.rho, true) < 0.01


@pytest.mark.slow
def test_a_refined_grid_keeps_all_that_was_asked_for():
    matrix = alloy(1e3)
    result = spectral_density(matrix, extremes=1, local=[0, 1])
    values, vectors = np.linalg.eigh(matrix.toarray())
    z = result.lam.values - 1j * float(result.epsilon)
    true = vectors[:2] ** 2 @ (1 / (z - values[:, None])).imag / np.pi
    np.testing.assert_allclose(result.rho_local, true, rtol=1e-3)
    assert result.highest.item() == pytest.approx(values[-1])


@pytest.mark.slow
def test_the_default_grid_resolves_single_levels_or_says_that_it_cannot():
    few = spectral_density(weighted_tree(), epsilon=1e-9, method="exact")
    assert few.rho.integrate("lam") == pytest.approx(1, abs=0.02)
    with pytest.warns(AccuracyWarning, match="integrates to .*, not 1.*Raise --epsilon"):
        many = spectral_density(weighted_tree(600), epsilon=1e-9, method="exact")
    assert many.lam.size < 13_000


def test_lam_imag_gives_the_density_in_the_plane():
    rotation, cells = np.array([[0, 1], [-1, 0]]), [-1, 0, 1]
    result = spectral_density(rotation, cells, lam_imag=cells)
    np.testing.assert_allclose(result.rho, [[0, 0.5, 0], [0, 0, 0], [0, 0.5, 0]], atol=1e-12)
    chosen = spectral_density(rotation, lam_imag="auto", progress=True)
    assert chosen.rho.integrate(["lam", "lam_imag"]) == pytest.approx(1)
    with pytest.raises(InputError, match="resolvent has no meaning"):
        spectral_density(rotation, lam_imag="auto", resolvent=True)


@pytest.mark.slow
def test_heavy_tails_do_not_set_the_default_broadening():
    upper = sp.triu(weighted_tree(2000), format="csr")
    upper.data = 1 + np.random.default_rng(0).pareto(0.5, upper.nnz)  # their median is 4
    assert 0.05 <= spectral_density(upper + upper.T).epsilon <= 0.5


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("operator", ["matrix", "laplacian", "gram"])
def test_localisation_measures(way, operator):
    tree = weighted_tree()
    result = spectral_density(
        tree, LAM, epsilon=0.1, operator=operator, localization=True, **WAYS[way]
    )
    ln_rho = np.log(true_local(tree, LAM, 0.1, operator))
    np.testing.assert_allclose(result.rho_typical, np.exp(ln_rho.mean(axis=0)), rtol=1e-3)
    np.testing.assert_allclose(result.rho_by_degree.sum("degree"), result.rho, rtol=1e-3)
    edges = np.append(result.ln_rho - 0.25, np.inf)
    shares = np.array([np.histogram(column, edges)[0] / 30 for column in ln_rho.T]).T
    np.testing.assert_allclose(result.ln_rho_histogram, shares)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("method", ["cavity", "elimination", "lanczos", "exact"])
def test_local_densities_with_the_resolvent_give_the_complex_diagonal(method, operator):
    tree, lam, nodes = 3 * weighted_tree(), np.array([-1.3, 0.4, 1.3]), [7, 2, 29]
    options = {"method": method, "operator": operator, "local": nodes, "resolvent": True}
    result = spectral_density(tree, lam, epsilon=0.3, **options)
    h = dense_operator(tree, operator)
    true = np.array([np.linalg.inv((x - 0.3j) * np.eye(30) - h).diagonal()[nodes] for x in lam]).T
    found = result.green_real_local + 1j * np.pi * result.rho_local
    np.testing.assert_allclose(found, true, rtol=5e-3 if method == "lanczos" else 1e-6)


def test_extremes_come_with_any_method_and_failures_are_counted(monkeypatch):
    tree = weighted_tree()
    levels = np.linalg.eigvalsh(tree.toarray())
    result = spectral_density(tree, [0.5], extremes=32)
    np.testing.assert_allclose(result.lowest[:30], levels, atol=1e-12)
    np.testing.assert_allclose(result.highest.sel(rank=1), levels[-2])
    assert result.lowest[30:].isnull().all()
    failed = {"lowest": np.array([-2, np.nan]), "highest": np.array([2.0, 1.0])}
    monkeypatch.setattr("dcavity.solvers.extremes.solve", lambda *_: failed)
    with pytest.warns(AccuracyWarning, match="1 of 4 extreme eigenvalues did not converge"):
        spectral_density(tree, [0.5], extremes=2)
    for bad in (True, -1, 2.5):
        with pytest.raises(InputError, match="extremes"):
            spectral_density(tree, extremes=bad)


@pytest.mark.parametrize("labels", [[(0, 0), (0, 1), (1, 1)], [1, "a", (2, 3)], ["a", "b", "c"]])
def test_labels_of_any_kind_are_saved_as_their_text(tmp_path, labels):
    result = spectral_density(nx.path_graph(labels), [0.0, 1.0], epsilon=0.1, local=True)
    assert result.node.values.tolist() == labels
    result.to_zarr(tmp_path / "a.zarr", consolidated=False)
    saved = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    assert saved.node.values.tolist() == [str(label) for label in labels]
