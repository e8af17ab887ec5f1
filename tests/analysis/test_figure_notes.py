"""What figures say about the share of the spectrum, and that their text can be read."""

import re

import numpy as np
import pytest
import xarray as xr
from analysis_stores import compute, lines, plotted, words
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dcavity
from dcavity.ensembles import DegreeTable, Poisson, Regular
from dcavity.output.figures import draw_facets, result_figure
from dcavity.output.style import new_figure

PEAKS = "Dirac peak (right axis)"


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    path = tmp_path_factory.mktemp("shares") / "a.zarr"
    settings = {"epsilon": [0, 0.1], "peaks": [0, 1, 0.3], "samples": 4}
    return compute(path, Poisson(n=300, c=[2, 3]), (-4.5, 4.5, 100), **settings).load()


def shares(figure):
    found = re.findall(r"curve (\S+) %(?:, peaks (\S+) %)?", words(figure))
    return [[float(each or "nan") / 100 for each in pair] for pair in found]


def test_stored_peaks_are_drawn_on_their_own_axis_and_counted(sparse):
    one = sparse.sel(c=3, epsilon=0)
    ax, weights = plotted(one), one.peak_weight.mean("sample")
    heads, (_, right) = lines(ax)[PEAKS], ax.figure.axes
    assert_allclose(heads.get_data(), [[0, 1], weights[:2]])
    assert heads.get_transform() == right.transData and right.get_ylim()[1] < 2 * weights[0]
    curve = one.rho.mean("sample").integrate("lam")
    assert_allclose(shares(ax.figure), [[curve, weights.sum()]], atol=6e-4)
    assert_allclose(shares(plotted(one.dcavity.mean()).figure)[0][0], curve, atol=6e-4)


def test_peaks_come_from_the_eigenvalues_that_recur(sparse):
    one = sparse.sel(c=3, epsilon=0).drop_vars("peak_weight")
    at, weights = lines(plotted(one))[PEAKS].get_data()
    for position in (-1, 0, 1):
        expected = (abs(one.eigenvalues - position) < 1e-9).mean()
        assert_allclose(weights[abs(at - position) < 1e-9], [expected])


def test_a_whole_curve_says_nothing_and_a_cut_one_says_why(sparse):
    broad = sparse.sel(c=3, epsilon=0.1)
    assert not shares(plotted(broad.dcavity.histogram()).figure)
    for ds in (broad.sel(lam=slice(-2, 2)), broad.sel(lam=slice(-2, 2)).dcavity.histogram()):
        figure = plotted(ds).figure
        assert len(figure.axes) == 1 and "(beyond the grid)" in words(figure)
    matrix = dcavity.spectral_density(np.diag([0.0, 9]), np.linspace(-2, 2, 99), epsilon=0.1)
    assert_allclose(shares(result_figure(matrix))[0][0], 0.486, atol=0.002)


@pytest.mark.slow
def test_each_facet_has_its_share_and_all_have_one_scale_or_say_so(sparse):
    ds = sparse.sel(epsilon=0)
    draw_facets(figure := new_figure(), ds, "rho", by=None)
    curves = ds.rho.mean("sample").integrate("lam")
    assert_allclose(np.array(shares(figure))[:, 0], curves, atol=6e-4)
    left, right, *of_peaks = (ax.get_ylim() for ax in figure.axes)
    assert left == right and len(set(of_peaks)) == 1 and "different vertical" not in words(figure)
    ds = ds.assign(rho=ds.rho * xr.DataArray([1, 100], dims="c"))
    draw_facets(figure := new_figure(), ds, "rho", by=None)
    assert "different vertical scales" in words(figure)


@pytest.mark.slow
def test_two_calls_on_one_axes_can_be_told_apart(sparse):
    ax = Figure().add_subplot()
    for c in (2, 3):
        sparse.sel(c=c, epsilon=0).dcavity.plot(ax=ax)
    first, second = (lines(ax)[f"c\xa0=\xa0{c}"] for c in (2, 3))
    assert to_hex(first.get_color()) != to_hex(second.get_color())
    assert "c\xa0=" not in ax.get_title() and len(shares(ax.figure)) == 2
    ax.figure.draw_without_rendering()
    for text in ax.texts:
        box = text.get_window_extent()
        assert not box.overlaps(ax.bbox) and ax.figure.bbox.contains(*box.min)


@pytest.mark.slow
def test_an_ipr_without_states_is_left_out(tmp_path):
    clean, grid = Regular(n=200, c=3, weights="unit"), [0.0, 1, 4, 5]
    settings = {"epsilon": 0.05, "localization": True}
    ds = compute(tmp_path / "a.zarr", clean, grid, samples=2, **settings)
    assert ds.dcavity.mean("ipr").ipr_void.values.tolist() == [False, False, True, True]
    assert_allclose(ds.dcavity.mean("ipr").ipr, ds.ipr.mean("sample"))
    for result in (ds, dcavity.spectral_density(clean.sample(0), grid, **settings)):
        ax = plotted(result, "ipr")
        assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, False, True, True]
        assert "2 of 4 points are left out" in words(ax.figure)


@pytest.mark.slow
def test_titles_and_axes_read_plainly(tmp_path):
    ensemble = DegreeTable(n=20, table={1: 1, 3: 3}, width=[1, 2, 4, 8, 16], scale=0.123456)
    ds = compute(tmp_path / "a.zarr", ensemble, [0.0], samples=1).isel(lam=0)
    ax = ds.dcavity.plot(ax=Figure(figsize=(3, 3)).add_subplot())
    assert "degrees 1 (25 %) and 3 (75 %)" in words(ax.figure) and "{" not in ax.get_title()
    title = ax.get_title().split("\n")
    assert len(title) > 2 and not ax.title.get_wrap()
    assert all(line.count("$") % 2 == 0 for line in title)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("linear", "disorder $W$")


@pytest.mark.slow
def test_a_matrix_with_tall_peaks_gets_a_linear_axis_and_labels_clear_of_the_curve():
    lam = np.linspace(-2, 2, 401)
    result = dcavity.spectral_density(np.diag([-1.0, 1, 1]), lam, epsilon=0.01, method="exact")
    (ax,) = result_figure(result).axes
    ax.figure.draw_without_rendering()
    assert ax.get_yscale() == "linear"
    assert [text.get_text() for text in ax.texts] == ["↑ 21.2", "↑ 10.6"]
    for text in ax.texts:
        assert ax.bbox.y1 < text.get_window_extent().y0 < text.get_window_extent().y1
        assert text.get_window_extent().y1 < ax.title.get_window_extent().y0
