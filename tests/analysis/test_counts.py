"""The resolvent's variables, counts and the distribution of ln ρ, against dense linear algebra."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis_stores import check, command, compute, lines, plotted
from numpy.testing import assert_allclose

from dcavity import InputError
from dcavity.ensembles import Custom, Regular

GRID = [-3, -1.7, -1, -0.2, 0, 0.5, 1, 3]


def forest(rng, n):
    """Isolated nodes and pairs, which put Dirac peaks on 0 and ±1, and a chain of random length."""
    hops = np.concatenate([[0, 0, 1, 0, 1, 0], rng.normal(size=rng.integers(5, n - 6))])
    return np.diag(hops, 1) + np.diag(hops, -1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("counts") / "a.zarr"
    compute(path, Custom(forest, n=18), GRID, epsilon=[0, 0.2], resolvent=True, samples=8)
    return path


@pytest.fixture(scope="module")
def forests(store):
    return xr.open_zarr(store).load()


@pytest.fixture(scope="module")
def spectra(forests):
    return [np.linalg.eigvalsh(forests.dcavity.matrix(k).toarray()).round(10) for k in range(8)]


def test_the_histogram_and_the_cumulative_hold_every_eigenvalue(forests, spectra):
    sharp = forests.sel(epsilon=0).drop_vars("eigenvalues")
    below = np.array([(levels[:, None] <= GRID).mean(axis=0) for levels in spectra])
    bins = sharp.dcavity.histogram(method="cavity")
    check(bins, "rho", np.diff(below) / np.diff(GRID), atol=1e-4)
    assert_allclose([bins.lam_left, bins.lam_right], [GRID[:-1], GRID[1:]])
    assert_allclose(bins.lam, (bins.lam_left + bins.lam_right) / 2)
    for add_peaks in (False, True):
        check(sharp.dcavity.cumulative(add_peaks=add_peaks), "rho_cumulative", below, atol=1e-4)
    coarse = sharp.isel(lam=[0, 4, 7]).dcavity.histogram(method="cavity")
    check(coarse, "rho", np.diff(below[:, [0, 4, 7]]) / 3, atol=1e-4)
    steps = lines(plotted(sharp))["all states, counted"]
    assert_allclose(steps.get_ydata()[:-1], bins.rho)


@pytest.mark.parametrize("method", ["cavity", "exact"])
def test_the_variance_of_the_count(forests, spectra, method):
    sharp = forests.sel(epsilon=0).dcavity
    counts = np.array([[((e > -1) & (e <= stop)).sum() for stop in GRID[3:]] for e in spectra])
    curve = sharp.count_variance(-1, method=method)
    check(curve, "count", counts, atol=1e-3)
    assert_allclose(curve.count_variance, counts.var(axis=0, ddof=1), atol=1e-2)
    xr.testing.assert_allclose(sharp.count_variance(-1, 1, method=method), curve.sel(lam=1))


def test_the_error_of_the_variance_is_its_scatter(forests):
    """Poisson counts of variance 50, on top of so many eigenvalues that powers would cancel."""
    counts = 10**6 + np.random.default_rng(0).poisson(50, size=(1000, 100))
    ds = xr.Dataset(
        {
            "integrated": (("trial", "sample", "lam"), counts[..., None] * [0, 1e-7]),
            "matrix_size": ("sample", np.full(100, 10**7)),
            "done": True,
        },
        {"lam": [0.0, 1.0]},
        forests.attrs,
    )
    found = ds.dcavity.count_variance(0, 1)
    assert_allclose(found.count_variance.mean(), 50, rtol=0.02)
    assert_allclose(found.count_variance_stderr.mean(), found.count_variance.std(), rtol=0.08)
    assert (
        ds.isel(sample=slice(3)).dcavity.count_variance(0, 1).count_variance_stderr.isnull().all()
    )


def test_counts_are_lazy_and_leave_out_what_is_not_done(forests):
    part = forests.assign(done=forests["sample"] > 2).chunk(sample=3)
    for call in (lambda a: a.histogram(method="cavity"), lambda a: a.count_variance(-1)):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
            lazy = call(part.dcavity)
        expected = call(forests.isel(sample=slice(3, None)).dcavity)
        xr.testing.assert_allclose(dask.compute(lazy)[0], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["green_real", "log_det", "integrated"])
def test_the_resolvent_is_plotted_and_exported(store, forests, spectra, tmp_path, name):
    gaps = [np.array(GRID) - 0.2j - levels[:, None] for levels in spectra]
    terms = {
        "green_real": lambda z: (1 / z).real,
        "log_det": lambda z: np.log(abs(z)),
        "integrated": lambda z: 1 + np.angle(z) / np.pi,
    }
    expected = np.mean([terms[name](z).mean(axis=0) for z in gaps], axis=0)
    command("export", store, "-o", tmp_path / "a.csv", "--variable", name)
    table = pd.read_csv(tmp_path / "a.csv").query("epsilon > 0")
    ax = plotted(forests.sel(epsilon=0.2), name)
    for found in (table[name], table.exact, *(line.get_ydata() for line in ax.get_lines())):
        assert_allclose(found, expected, atol=1e-5)
    assert set(lines(ax)) == {"cavity", "diagonalisation"}
    assert ax.get_ylim()[0] <= expected.min() and ax.get_ylim()[1] >= expected.max()
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.min(), (table[name] - table[f"{name}_stderr"]).min(), atol=1e-12)


@pytest.mark.slow
def test_the_distribution_of_the_local_density(tmp_path):
    settings = {"localization": True, "method": "exact", "samples": 3}
    ds = compute(tmp_path / "a.zarr", Regular(n=20, c=3, width=[2, 9]), (-3, 3, 7), **settings)
    edges, shares = np.append(ds.ln_rho - 0.25, ds.ln_rho[-1] + 0.25), []
    for k in range(3):
        green = np.linalg.inv((1 - 0.2j) * np.eye(20) - ds.dcavity.matrix(k, width=9).toarray())
        shares.append(np.histogram(np.log(green.diagonal().imag / np.pi), edges)[0] / 20)
    name, mean = "ln_rho_histogram", np.mean(shares, axis=0)
    ax = plotted(ds.sel(lam=1), name)
    assert_allclose(lines(ax)["width = 9"].get_ydata(), mean)
    assert np.ptp(ax.get_xlim()) < 12
    (mesh,) = plotted(ds.sel(width=9), name).collections
    assert_allclose(mesh.get_array().filled(0)[:, 4], mean)
    with pytest.raises(InputError, match="2 maps"):
        plotted(ds, name)
    command("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.png", "--variable", name)
    table = pd.read_csv(ds.dcavity.to_csv(tmp_path / "a.csv", name))
    assert_allclose(table.query("width == 9 and lam == 1")[name], mean)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ds: ds.drop_vars("eigenvalues").dcavity.histogram(), "method='cavity'"),
        (lambda ds: ds.dcavity.histogram(method="cavity", continuous=True), "continuous"),
        (lambda ds: ds.dcavity.histogram(method="lanczos"), "'cavity' or 'exact'"),
        (lambda ds: ds.isel(lam=[2]).dcavity.histogram(method="cavity"), "two values"),
        (lambda ds: ds.dcavity.count_variance(-1, 0.4), r"lam = 0\.4, only .* 0\.5"),
        (lambda ds: ds.dcavity.count_variance(1, -1), "less than"),
        (lambda ds: ds.dcavity.count_variance([0, 1]), "one finite number"),
        (lambda ds: ds.dcavity.count_variance(3), "above start"),
        (lambda ds: plotted(ds, "green_real", log=True), "both signs"),
    ],
)
def test_misuse_is_named(forests, call, cause):
    with pytest.raises(InputError, match=cause):
        call(forests)
