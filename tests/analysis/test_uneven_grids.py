"""Histograms, integrals and plots on logarithmic and listed grids, and with outliers."""

import numpy as np
import pytest
from analysis_stores import check, compute, lines, plotted
from numpy.testing import assert_allclose

from dcavity import InputError
from dcavity.analysis.bins import is_logarithmic
from dcavity.analysis.eigenvalues import fraction_up_to, remove_peaks
from dcavity.ensembles import Covariance, Poisson, Regular

LOG = {"start": 1e-3, "stop": 10, "points": 9, "spacing": "log"}


@pytest.fixture(scope="module")
def logarithmic(tmp_path_factory):
    store = tmp_path_factory.mktemp("uneven") / "a.zarr"
    return compute(store, Covariance(n=60, d=4, alpha=1), LOG, epsilon=[0, 0.1]).load()


def binned(ds, edges):
    return [np.histogram(e, edges)[0] / e.size / np.diff(edges) for e in ds.eigenvalues.values]


def test_bins_of_a_logarithmic_grid(logarithmic):
    whole = logarithmic.dcavity.histogram()
    check(whole, "rho", binned(logarithmic, 10 ** np.linspace(-3.25, 1.25, 10)))
    assert_allclose(logarithmic.isel(lam=[7, 2]).dcavity.histogram().rho, whole.rho[[7, 2]])


def test_bins_of_listed_values(tmp_path):
    ds = compute(tmp_path / "a.zarr", Regular(n=40, c=3, width=1), [2, -3, 0.5, 0, -1]).load()
    check(ds.dcavity.histogram(), "rho", binned(ds, [-4, -2, -0.5, 0.25, 1.25, 2.75]))
    assert plotted(ds).get_xscale() == "linear"


def test_integrals_and_the_distance_weigh_each_point_by_its_bin(logarithmic):
    one = logarithmic.sel(epsilon=0.1)
    lam, rho = one.lam.values, one.rho.values
    check(one.dcavity.moments(1), "moment", np.trapezoid(rho * lam, lam))
    check(one.dcavity.cumulative().isel(lam=-1), "rho_cumulative", np.trapezoid(rho, lam))
    exact = (1 / (lam[:, None] - 0.1j - one.eigenvalues.values.ravel())).imag.mean(axis=1) / np.pi
    expected = abs(rho.mean(axis=0) - exact) @ lam / (exact @ lam)  # a bin is as wide as λ is large
    assert_allclose(one.dcavity.distance().distance, expected)


@pytest.mark.slow
def test_the_cavity_method_is_within_the_noise_on_an_uneven_grid(tmp_path):
    values = [-2.5, -2.4, -1.5, -1.3, 0, 0.1, 0.2, 1.4, 2.4, 2.5]
    ds = compute(tmp_path / "a.zarr", Regular(n=200, c=3), values, samples=30, epsilon=0)
    found = ds.dcavity.distance().compute()
    assert found.compared > 0.7 and abs(found.distance - found.noise) < 3 * found.noise_std


def test_a_plot_follows_the_grid(logarithmic):
    ax = plotted(logarithmic.sel(epsilon=0))
    assert ax.get_xscale() == "log"
    assert_allclose(ax.get_xlim(), [1e-3, 10])
    assert (lines(ax)["SEMA"].get_xdata() < 0.1).mean() == pytest.approx(0.5, abs=0.01)


def test_a_dirac_peak_is_marked_on_an_uneven_grid(tmp_path):
    pairs = compute(tmp_path / "a.zarr", Regular(n=10, c=1), [-3, -1, 0.5, 1.5, 4], epsilon=0)
    assert_allclose(lines(plotted(pairs))["Dirac peak (right axis)"].get_xdata(), [-1, 1])


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        (np.geomspace(1, 2, 5), True),
        (-np.geomspace(1e-6, 1, 5), True),
        ([100, 1000, 10**6], True),
        ([0.001, 0.01, 0.1, 0.5, 1], True),
        (np.linspace(1e-3, 10, 50), False),
        (np.linspace(1e9, 1e9 + 1, 5), False),
        ([2, 3, 5], False),
        ([0, 0.01, 0.1, 1], False),
    ],
)
def test_which_points_are_logarithmic(points, expected):
    assert is_logarithmic(np.array(points)) is expected


def test_an_outlier_does_not_make_distinct_eigenvalues_equal():
    pool = np.sort(np.random.default_rng(0).normal(size=(20, 500)))
    pool[:, 0], pool[3, -1] = -9, 1e11
    assert (np.isinf(remove_peaks(pool, np.arange(20))) == (pool == -9)).all()
    assert_allclose(fraction_up_to(pool[3], np.array([0.0])), (pool[3] <= 0).mean())


@pytest.mark.slow
def test_a_distribution_is_labelled_and_selected_by_its_table(tmp_path):
    tables = [{"distribution": "pareto", "b": b} for b in (1.5, 2.5)]
    ensemble = Poisson(n=30, c=1.5, weights=tables, component="giant")
    ds = compute(tmp_path / "a.zarr", ensemble, (-40, 40, 9)).load()
    assert "weights = pareto(b=2.5)" in lines(plotted(ds))
    levels = np.linalg.eigvalsh(ds.dcavity.matrix(2, weights=tables[1]).toarray())
    assert levels.size < 30
    one = ds.isel(weights=1, sample=2)
    assert_allclose(one.dcavity.cumulative(method="exact").rho_cumulative[5], np.mean(levels <= 10))


@pytest.mark.slow
def test_a_value_is_selected_as_it_is_printed(tmp_path):
    widths = {"start": 1, "stop": 10, "points": 4, "spacing": "log"}
    ds = compute(tmp_path / "a.zarr", Regular(n=10, c=3, width=widths), samples=1)
    assert plotted(ds.isel(lam=20)).get_xscale() == "log"
    levels = np.linalg.eigvalsh(ds.dcavity.matrix(0, width=2.15443).toarray())
    assert_allclose(levels, ds.eigenvalues[1, 0])
    with pytest.raises(InputError, match=r"1\.0, 2\.15443, 4\.64159"):
        ds.dcavity.matrix(0, width=2.15)
