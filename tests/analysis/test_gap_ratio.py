"""The gap ratio on Gaussian ensembles and on independent levels."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from analysis_stores import command, compute, lines, plotted
from numpy.testing import assert_allclose

from dcavity import AccuracyWarning, InputError
from dcavity.ensembles import Custom, PlantedPartition, Poisson

INDEPENDENT, REAL, COMPLEX = 2 * np.log(2) - 1, 0.5307, 0.5996
SETTINGS = {"method": "exact", "samples": 12}


def gaussian(rng, n, is_complex=False):
    matrix = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if is_complex else 0)
    return (matrix + matrix.conj().T) / np.sqrt(2 * n)


def kramers(rng):
    """A connected matrix whose levels all come in pairs."""
    a, b = gaussian(rng, 20, is_complex=True), rng.normal(size=(20, 20)) / 10
    return np.block([[a, b - b.T], [b.T - b, a.conj()]])


def draw(rng, form):
    if form == "independent":
        return np.diag(rng.uniform(-2, 2, 200))
    if form == "degenerate":  # Dirac peaks in every bin
        return scipy.linalg.block_diag(
            gaussian(rng, 140), np.diag(np.linspace(-2, 2, 30).repeat(2))
        )
    if form == "pairs":
        return kramers(rng)
    if form == "two blocks":
        return scipy.linalg.block_diag(gaussian(rng, 100), gaussian(rng, 100))
    return gaussian(rng, 200, form == "complex")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("gaps") / "a.zarr"
    forms = ["independent", "real", "complex", "degenerate", "two blocks"]
    compute(path, Custom(draw, form=forms), (-1, 1, 3), **SETTINGS)
    return path


@pytest.fixture(scope="module")
def levels(store):
    return xr.open_zarr(store).load()


@pytest.mark.parametrize(
    ("form", "expected"),
    [("independent", INDEPENDENT), ("real", REAL), ("complex", COMPLEX), ("degenerate", REAL)],
)
def test_the_known_values(levels, form, expected):
    one = levels.sel(form=form)
    for found in (one.dcavity.gap_ratio(), one.sel(lam=0).chunk(sample=5).dcavity.gap_ratio(4)):
        assert (abs(found.gap_ratio - expected) < 3.5 * found.gap_ratio_stderr).all()
        assert (found.gap_ratio_stderr < 0.025).all() and (found.samples == 12).all()


def test_each_level_counts_once_in_its_own_bin(levels):
    one = levels.sel(form="real")
    gaps = np.diff(one.eigenvalues.values)
    ratios = np.minimum(gaps[:, 1:] / gaps[:, :-1], gaps[:, :-1] / gaps[:, 1:])
    inside = abs(one.eigenvalues.values[:, 1:-1] - 1) < 0.5
    assert_allclose(one.dcavity.gap_ratio().gap_ratio.sel(lam=1), ratios[inside].mean())


@pytest.mark.slow
def test_bins_of_few_levels_have_no_bias_and_the_right_error(levels):
    """A sample has three levels in the bin on average, and sometimes none."""
    spectra = np.sort(np.random.default_rng(0).uniform(-2, 2, (300, 40, 200)))
    variables = {"eigenvalues": (("trial", "sample", "index"), spectra), "done": True}
    ds = xr.Dataset(variables | {"other_components": 0.0}, {"lam": 0.0}, levels.attrs)
    found = ds.dcavity.gap_ratio(window=0.06)
    scatter = found.gap_ratio.std()
    assert abs(found.gap_ratio.mean() - INDEPENDENT) < 3 * scatter / np.sqrt(300)
    assert_allclose(found.gap_ratio_stderr.mean(), scatter, rtol=0.1)


@pytest.mark.slow
def test_components_that_mix_their_levels_are_warned_of(levels, tmp_path):
    with pytest.warns(AccuracyWarning, match="50 % of their nodes.* form = two blocks.$"):
        ax = plotted(levels, "gap_ratio")
    assert "mix their levels" in ax.texts[0].get_text()
    apart = PlantedPartition(n=100, c_in=10, c_out=[0, 2], weights="gaussian")
    ds = compute(tmp_path / "a.zarr", apart, (-1, 1, 3), method="exact", samples=2)
    with pytest.warns(AccuracyWarning, match="c_out = 0.$"):
        ds.dcavity.gap_ratio()
    ds.sel(c_out=2).dcavity.gap_ratio()
    with pytest.warns(AccuracyWarning, match="does not say"):
        levels.drop_vars("other_components").dcavity.gap_ratio()


@pytest.mark.slow
def test_small_components_are_warned_of_at_the_energies_where_they_have_levels(tmp_path):
    ensemble = Poisson(n=300, c=3, weights="unit", width=1)
    ds = compute(tmp_path / "a.zarr", ensemble, [0.3, 3], method="exact")
    with pytest.warns(AccuracyWarning, match="small components.*component = 'giant'"):
        ds.sel(lam=0.3).dcavity.gap_ratio(window=0.4)
    ds.sel(lam=3).dcavity.gap_ratio(window=0.4)


def test_levels_in_pairs_give_nan_and_the_reason(tmp_path):
    ds = compute(tmp_path / "a.zarr", Custom(draw, form="pairs"), (-1, 1, 3), method="exact")
    with pytest.warns(AccuracyWarning, match="100 % of the distinct levels.* in pairs"):
        assert ds.dcavity.gap_ratio().gap_ratio.isnull().all()


def test_it_is_plotted_and_exported_like_any_variable(store, levels, tmp_path):
    one = levels.sel(form="real")
    expected = one.dcavity.gap_ratio()
    for ds in (one, expected):
        drawn = lines(plotted(ds, "gap_ratio"))
        assert_allclose(next(iter(drawn.values())).get_ydata(), expected.gap_ratio)
        assert_allclose(drawn["localised"].get_ydata(), INDEPENDENT)
        assert_allclose(drawn["extended, real"].get_ydata(), REAL)
    options = "--variable", "gap_ratio", "--select", "form=real"
    command("export", store, "-o", tmp_path / "a.csv", *options)
    assert_allclose(pd.read_csv(tmp_path / "a.csv").gap_ratio_stderr, expected.gap_ratio_stderr)


def test_misuse_is_named(levels, tmp_path):
    with pytest.raises(InputError, match="window must be"):
        levels.dcavity.gap_ratio(window=0)
    single = compute(tmp_path / "a.zarr", Poisson(n=10, c=3), [0.0], samples=1)
    with pytest.raises(InputError, match="window="):
        single.dcavity.gap_ratio()
