"""A bootstrap works with every method, and copies after `xarray.concat` get a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis_stores import check, compute, lines, plotted
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dcavity
from dcavity import AccuracyWarning, InputError
from dcavity.ensembles import Lattice, Poisson

GRID = (-1.1, 1.1, 3)
PICKS = np.array([[0, 0, 3, 5, 3, 0], [4, 1, 1, 2, 5, 0]])
STATISTICS = {
    "mean": lambda a: a.mean(),
    "histogram": lambda a: a.histogram(),
    "continuous": lambda a: a.histogram(continuous=True),
    "counted": lambda a: a.histogram(method="cavity"),
    "broadened": lambda a: a.broadened(),
    "cumulative": lambda a: a.cumulative(),
    "moments": lambda a: a.moments(),
    "variance": lambda a: a.count_variance(-1.1),
    "exact variance": lambda a: a.count_variance(-1, 1, method="exact"),
    "gap ratio": lambda a: a.gap_ratio(),
    "distance": lambda a: a.distance(),
}
twice = pytest.mark.parametrize("renumber", [False, True])


def join(*parts, renumber=False):
    ds = xr.concat(parts, "sample")
    return ds.assign_coords(sample=np.arange(ds.sizes["sample"])) if renumber else ds


def is_warned_of(ds):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*same samples twice", AccuracyWarning)
        ds.dcavity.mean()
    assert all(each.filename == __file__ for each in caught)
    return bool(caught)


def resampled(ds):
    return ds.isel(sample=xr.DataArray(PICKS, dims=("boot", "sample")))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("repeats") / f"{seed}.zarr" for seed in (0, 1)]
    for seed, path in enumerate(paths):
        ensemble = Poisson(n=30, c=[2, 3], weights="gaussian", width=1)
        compute(path, ensemble, GRID, seed=seed, epsilon=[0, 0.2], resolvent=True)
    return paths


@pytest.fixture(scope="module")
def runs(stores):
    return [dcavity.open_results(store).load() for store in stores]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:small components")
@pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)
def test_each_row_of_a_bootstrap_gives_what_it_gives_alone(runs, statistic):
    rows = [statistic(runs[0].isel(sample=row).dcavity) for row in PICKS]
    for ds in (runs[0], runs[0].chunk(sample=4)):
        found = statistic(resampled(ds).dcavity).compute()
        for k, row in enumerate(rows):
            xr.testing.assert_allclose(found.isel(boot=k), row, atol=1e-7)


def test_repeated_samples_count_each_time_and_make_no_dirac_peaks(runs):
    one = runs[0].sel(c=3, epsilon=0.2)
    picked = one.isel(sample=PICKS[0]).dcavity
    check(picked.mean(), "rho", one.rho.values[PICKS[0]])
    bins = [np.histogram(e, np.linspace(-1.65, 1.65, 4))[0] / 33 for e in one.eigenvalues.values]
    check(picked.histogram(continuous=True), "rho", np.array(bins)[PICKS[0]])


@pytest.mark.slow
def test_a_bootstrap_is_plotted_exported_and_rebuilt(stores, tmp_path):
    one = dcavity.open_results(stores).sel(c=3, epsilon=0.2)
    boot, means = resampled(one), one.rho.values[PICKS].mean(axis=1)
    assert_allclose(lines(plotted(boot))["boot = 1"].get_ydata(), means[1])
    figure = boot.dcavity.facets()
    pyplot.close(figure)
    assert len(figure.axes) == 2 and figure.get_suptitle().endswith("; 6 samples")
    assert_allclose(pd.read_csv(boot.dcavity.to_csv(tmp_path / "a.csv")).rho, means.ravel())
    for ds in (boot, one.isel(sample=PICKS[0])):
        levels = np.linalg.eigvalsh(ds.dcavity.matrix(3).toarray())
        assert_allclose(levels, one.eigenvalues[3], atol=1e-12)
    assert not is_warned_of(one.isel(sample=np.repeat(np.arange(6), 2)))
    with pytest.raises(InputError, match="Call that dimension 'sample'"):
        one.isel(sample=xr.DataArray(PICKS, dims=("boot", "draw"))).dcavity.mean()


@twice
def test_a_copy_is_warned_of_wherever_it_lies(runs, renumber):
    a, b = runs
    for parts in [(a, a), (a, b, a), (a, b, b), (a, a.isel(sample=[4]))]:
        assert is_warned_of(join(*parts, renumber=renumber))
    both = join(a, b, renumber=renumber).sel(c=2, epsilon=0.2)
    check(both.dcavity.mean(), "rho", [*a.rho[0, 1], *b.rho[0, 1]])


def test_overlapping_parts_are_warned_of_and_separate_ones_are_not(runs):
    a = runs[0]
    assert is_warned_of(join(a.isel(sample=slice(4)), a.isel(sample=slice(3, 6))))
    assert is_warned_of(join(a, a).sortby("sample"))
    assert not is_warned_of(join(a.isel(sample=slice(3, 6)), a.isel(sample=slice(3))))
    early = a.assign(done=a.done & (a["sample"] < 3))
    assert not is_warned_of(join(early, a.assign(done=~early.done)))
    assert not is_warned_of(join(a, a).drop_vars("fingerprint"))


def test_fingerprints_that_agree_by_chance_pass(runs):
    a, b = runs
    assert not is_warned_of(join(a, b.assign(fingerprint=a.fingerprint)))


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [Lattice(n=9, weights="unit"), Poisson(n=3, c=1)])
def test_ensembles_of_few_matrices_pass(tmp_path, ensemble):
    a, b = (compute(tmp_path / f"{k}.zarr", ensemble, GRID, seed=k, samples=40) for k in (0, 1))
    assert np.intersect1d(a.fingerprint, b.fingerprint).size
    assert not is_warned_of(join(a, b))
