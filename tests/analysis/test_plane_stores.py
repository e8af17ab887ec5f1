"""Means, histograms, tables and maps in the complex plane, against numpy's own histogram."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis_stores import check, command, compute, lines, plotted, words
from numpy.testing import assert_allclose

import dcavity
from dcavity import InputError
from dcavity.density.plane import plane_density
from dcavity.ensembles import Poisson
from dcavity.output.figures import draw_facets, result_figure
from dcavity.output.files import save
from dcavity.output.style import new_figure

AREA = 0.25


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plane") / "a.zarr"
    ensemble = Poisson(n=[60, 120], c=[2, 20], weights="gaussian", reciprocity=0.5, correlation=0.6)
    settings = {"grid_imag": np.linspace(-1.5, 1.5, 7), "epsilon": 0, "method": "exact"}
    compute(path, ensemble, (-2.5, 2.5, 11), extremes=1, **settings)
    return path


@pytest.fixture(scope="module")
def plane(store):
    return dcavity.open_results(store).load()


def test_the_histogram_is_that_of_the_rebuilt_matrices(plane):
    edges = np.linspace(-1.75, 1.75, 8), np.linspace(-2.75, 2.75, 12)
    spectra = [np.linalg.eigvals(plane.dcavity.matrix(k, n=60, c=20).toarray()) for k in range(6)]
    rows = np.array([np.histogram2d(z.imag, z.real, edges)[0] for z in spectra]) / 60 / AREA
    for ds in (plane, plane.chunk(sample=4, index=50)):
        check(ds.dcavity.histogram().sel(n=60, c=20), "rho", rows)
    check(plane.dcavity.mean().sel(n=60, c=20), "rho", rows)
    cut = plane.sel(n=60, c=20).isel(lam=[6, 4], lam_imag=3)
    check(cut.dcavity.histogram(), "rho", rows[:, 3, [6, 4]])


def test_the_distance_is_the_relative_l1_norm(plane):
    one = plane.sel(n=120, c=20)
    other = one.assign(rho=one.rho.copy(data=plane.rho.sel(n=60, c=20).values))
    exact = one.dcavity.histogram().rho
    found = other.chunk(sample=4).dcavity.distance().compute()
    assert_allclose(found.distance, abs(other.rho.mean("sample") - exact).sum() / exact.sum())
    assert abs(found.distance - found.noise) < 3 * found.noise_std and found.compared == 1
    assert_allclose(plane.dcavity.distance().distance, 0, atol=1e-12)


@pytest.mark.slow
def test_the_commands(store, plane, tmp_path):
    command("export", store, "-o", tmp_path / "a.csv", "--select", "n=60", "--select", "c=20")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table)[:3] == ["lam_imag", "lam", "rho"] and set(table.method) == {"exact"}
    assert_allclose(table.exact, plane.rho.sel(n=60, c=20).mean("sample").values.ravel())
    command("plot", store, "-o", tmp_path / "a.svg", "--log")
    assert "elliptic law" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_the_map_has_equal_scales_the_eigenvalues_and_the_ellipse(plane):
    one = plane.sel(n=120, c=20)
    ax = plotted(one)
    (mesh,) = ax.collections
    assert ax.get_aspect() == 1 and mesh.colorbar
    assert_allclose(mesh.get_array(), one.rho.mean("sample"))
    x, y = lines(ax)["eigenvalues of 5 samples"].get_data()
    assert_allclose(x, one.eigenvalues[:5].values.ravel())
    width, height = np.max(lines(ax)["elliptic law"].get_data(), axis=1)
    # In a uniform ellipse, the mean square of a coordinate is a quarter of its half-axis squared.
    assert_allclose([width, height], [2 * x.std(), 2 * y.std()], rtol=0.1)
    assert not plotted(one, exact=False, laws=False).lines


def test_the_peak_at_zero_washes_nothing_out_and_missing_cells_are_stated(plane):
    sparse = plane.sel(n=120, c=2)
    rho, ax = sparse.rho.mean("sample"), plotted(sparse)
    assert ax.collections[0].norm.vmax < 1.5 * rho.drop_sel(lam_imag=0).max() < rho.max() / 5
    assert f"real axis hold {100 * AREA * rho.sel(lam_imag=0).sum():.1f} %" in words(ax.figure)
    half = sparse.sel(lam=slice(0.5, None))
    share = 100 * AREA * half.rho.mean("sample").sum()
    assert f"cells {share:.1f} %, rest" in words(plotted(half).figure)


@pytest.mark.slow
def test_facets_cuts_and_the_rightmost_eigenvalue(plane):
    draw_facets(figure := new_figure(), plane, "rho", by=None)
    assert [ax.get_aspect() for ax in figure.axes] == [1] * 4
    cut = plane.sel(n=60, c=20, lam_imag=0.5)
    assert_allclose(plotted(cut).lines[0].get_ydata(), cut.rho.mean("sample"))
    assert "curve" not in words(plotted(cut).figure)
    dots = plotted(plane.sel(n=120, c=2), "eigenvalues").lines[0].get_ydata()
    assert_allclose(dots, plane.eigenvalues_imag.sel(n=120, c=2).values.ravel())
    drawn = plotted(plane.sel(c=20), "rightmost").lines[0].get_data()
    assert_allclose(drawn, [[60, 120], plane.eigenvalues.sel(c=20).max("index").mean("sample")])


@pytest.mark.parametrize(
    "call",
    [
        lambda a: a.broadened(0.1),
        lambda a: a.cumulative(),
        lambda a: a.moments(method="exact"),
        lambda a: a.count_variance(0, 1),
        lambda a: a.gap_ratio(),
        lambda a: a.fractal_dimension(),
        lambda a: a.mobility_edge("lam"),
        lambda a: a.histogram(continuous=True),
        lambda a: a.mean("highest"),
    ],
)
def test_what_has_no_meaning_in_the_plane_is_refused(plane, call):
    with pytest.raises(InputError, match="no meaning in the complex plane"):
        call(plane.dcavity)


@pytest.mark.slow
def test_the_result_of_one_matrix_is_saved(tmp_path):
    result = plane_density(np.random.default_rng(0).normal(size=(30, 30)), method="exact")
    (ax,) = result_figure(result).axes
    assert_allclose(ax.collections[0].get_array(), result.rho)
    assert_allclose(lines(ax)["eigenvalues"].get_ydata(), result.eigenvalues_imag)
    save(result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv").set_index(["lam_imag", "lam"])
    assert_allclose(table.rho.to_xarray(), result.rho)
    save(result, tmp_path / "a.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr").load(), result)
