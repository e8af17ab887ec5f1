"""Stores with n = inf, alone and beside finite sizes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis_stores import check, command, compute, lines, plotted, words
from numpy.testing import assert_allclose

import dcavity
from dcavity import InputError
from dcavity.ensembles import Regular
from dcavity.output.figures import draw_facets
from dcavity.output.style import new_figure

SETTINGS = {"localization": True, "samples": 3, "limit": {"population": 500, "sweeps": 40}}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("sizes") / "a.zarr"
    ensemble = Regular(n=[40, 400, np.inf], c=3, weights="unit", width=12)
    compute(path, ensemble, (-7, 7, 15), resolvent=True, extremes=1, **SETTINGS)
    return path


@pytest.fixture(scope="module")
def sizes(store):
    return dcavity.open_results(store)


@pytest.mark.slow
def test_what_has_no_meaning_at_a_size_is_empty_there(sizes):
    a = sizes.dcavity
    check(a.mean().sel(n=400), "rho", sizes.rho.values[1])
    assert "n = ∞" not in words(plotted(a.gap_ratio(), "gap_ratio").figure)
    for found in (a.histogram(continuous=True), a.broadened(), a.gap_ratio(), a.count_variance(0)):
        samples = found.compute().samples
        assert not samples.sel(n=np.inf).any() and samples.sel(n=400).all()
    assert a.distance().distance.isnull().values.tolist() == [False, False, True]
    assert a.mean("growth").samples.max("lam").values.tolist() == [0, 0, 3]
    assert a.matrix(0, n=400).shape == (400, 400)
    with pytest.raises(InputError, match="has no matrix"):
        a.matrix(0, n=np.inf)
    with pytest.raises(InputError, match="no values at the selected n"):
        plotted(sizes.sel(n=np.inf), "highest")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rho", "ipr", "integrated", "transfer_eigenvalue", "growth"])
def test_the_error_is_never_below_that_of_the_populations_themselves(sizes, name):
    limit = sizes.sel(n=np.inf).load()
    values, own = limit[name].values, limit[f"{name}_stderr"].values
    scatter = values.std(axis=0, ddof=1) / np.sqrt(3)
    combined = np.sqrt((own**2).sum(axis=0) / (3 if name == "growth" else 9))
    assert (combined > scatter).any()
    found = sizes.dcavity.mean(name).sel(n=np.inf)
    assert_allclose(found[name], values.mean(axis=0))
    assert_allclose(found[f"{name}_stderr"], np.maximum(scatter, combined))
    assert_allclose(limit.isel(sample=1).dcavity.mean(name)[f"{name}_stderr"], own[1])
    limit[f"{name}_stderr"][:] = np.nan  # as in a store that had none
    check(limit.dcavity.mean(name), name, values)


@pytest.mark.slow
def test_one_panel_shows_all_sizes(sizes):
    draw_facets(figure := new_figure(), sizes, "rho", by=None)
    (ax,) = figure.axes
    drawn = lines(ax)
    assert "n = 400 (cavity)" in drawn
    limit = sizes.rho.sel(n=np.inf).mean("sample")
    assert_allclose(drawn["n = ∞ (population dynamics)"].get_ydata(), limit)
    along = lines(plotted(sizes.sel(lam=0)))
    assert_allclose(along["n = ∞"].get_ydata(), limit.sel(lam=0))
    assert "n\xa0=\xa0∞" in plotted(sizes, "growth").get_title()


@pytest.mark.slow
def test_a_table_names_the_method_at_each_size(store, tmp_path):
    command("export", store, "-o", tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv").groupby("n").first()
    assert table.method.tolist() == ["cavity", "cavity", "population dynamics"]
    command("export", store, "-o", tmp_path / "a.csv", "--select", "n=inf")
    assert set(pd.read_csv(tmp_path / "a.csv").n) == {np.inf}


@pytest.mark.slow
def test_a_population_in_doubt_is_crossed_out_and_warned_of(sizes):
    drifting = (sizes.n == np.inf) & (sizes.lam == 2) & sizes.done
    ds = sizes.assign(drifting=drifting, few_members=drifting & False).load()
    ax = plotted(ds)
    assert lines(ax)["not reliable"].get_xdata().tolist() == [2]
    assert "still drifting" in words(ax.figure)
    assert "still drifting" in words(plotted(ds.sel(lam=2)).figure)
    by_degree = lines(plotted(ds.sel(n=np.inf, lam=2), "rho_by_degree"))
    assert by_degree["not reliable"].get_xdata().tolist() == ds.degree.values.tolist()
    assert "drifting" not in words(plotted(ds.sel(n=400)).figure)


@pytest.mark.slow
def test_the_edge_ignores_finite_sizes(sizes):
    """The reference is that of an independent program with 50,000 members."""
    for ds in (sizes, sizes.isel(sample=0)):
        found = ds.dcavity.mobility_edge("lam")
        assert (
            abs(found.mobility_edge - [-5.64, 5.64]) < 4 * found.mobility_edge_stderr + 0.01
        ).all()
        assert (found.mobility_edge_stderr < 0.1).all()
    rows = sizes.isel(sample=xr.DataArray([[0, 0, 1], [2, 1, 0]], dims=("boot", "sample")))
    edges = rows.dcavity.mobility_edge("lam").mobility_edge
    assert_allclose(edges[1], sizes.dcavity.mobility_edge("lam").mobility_edge)
    with pytest.raises(InputError, match="n = inf"):
        sizes.sel(n=400).dcavity.mobility_edge("lam")


@pytest.mark.slow
def test_the_command_draws_the_phase_diagram_of_a_sweep(tmp_path):
    ensemble = Regular(n=np.inf, c=3, weights="unit", width=[12, 22])
    compute(tmp_path / "a.zarr", ensemble, (0, 6, 3), **SETTINGS | {"diagonalize": False})
    for options, is_drawn in (((), True), (("--variable", "rho"), False)):
        command("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.svg", *options)
        assert ("mobility edge" in (tmp_path / "a.svg").read_text(encoding="utf-8")) is is_drawn
