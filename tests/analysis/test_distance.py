"""The distance to diagonalisation: at the noise when all is well, above it when not."""

import numpy as np
import pytest
import xarray as xr
from analysis_stores import compute
from numpy.testing import assert_allclose

from dcavity.ensembles import Custom, Poisson, Regular


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    store = tmp_path_factory.mktemp("distance") / "a.zarr"
    return compute(store, Poisson(n=400, c=3), (-4, 4, 41), samples=96, epsilon=[0, 0.05]).load()


def excess(ds):
    """By how many of its own standard deviations the distance exceeds the noise."""
    found = ds.dcavity.distance()
    return ((found.distance - found.noise) / found.noise_std).values


def triangles(rng, n):
    return np.kron(np.diag(1 + rng.random(n // 3)), 1 - np.eye(3))


def test_distance_is_the_relative_l1_norm(results):
    one = results.sel(epsilon=0.05)
    z = one.lam.values[:, None] - 0.05j
    exact = (1 / (z - one.eigenvalues.values.ravel())).imag.mean(axis=1) / np.pi
    expected = abs(one.rho.values.mean(axis=0) - exact).sum() / exact.sum()
    assert_allclose(one.dcavity.distance().distance, expected)


def test_the_cavity_method_is_within_the_noise(results):
    """Also at ε = 0, although the grid holds the Dirac peaks at 0 and ±1."""
    assert (abs(excess(results)) < 3).all()
    found = results.dcavity.distance()
    assert 0.8 < found.compared[0] < 1 and found.compared[1] == 1
    assert found.noise[1] < 0.8 * found.noise_unpaired[1]


def test_a_plain_histogram_would_not_do(results):
    one = results.sel(epsilon=0)
    naive = abs(one.dcavity.mean().rho - (bins := one.dcavity.histogram().rho)).sum() / bins.sum()
    assert naive > 3 * one.dcavity.distance().distance


def test_small_errors_stand_out(results):
    factor = xr.DataArray([1.05, 1.015], dims="epsilon")
    assert (excess(results.assign(rho=results.rho * factor)) > 5).all()
    assert (excess(results.assign(rho=results.rho.roll(lam=1))) > 5).all()
    assert excess(results.sel(epsilon=0.05).assign_coords(epsilon=0.06)) > 5


@pytest.mark.slow
def test_short_loops_stand_out(tmp_path):
    ds = compute(tmp_path / "a.zarr", Custom(triangles, n=30), samples=20)
    assert ds.dcavity.distance().distance > 0.5 and excess(ds) > 10


@pytest.mark.slow
def test_band_edges_are_not_held_against_the_method(tmp_path):
    """The first and last bins lie mostly outside the band, and reach into it."""
    ds = compute(tmp_path / "a.zarr", Regular(n=400, c=3), (-2.9, 2.9, 16), samples=40, epsilon=0)
    assert abs(excess(ds.load())) < 3


@pytest.mark.slow
def test_noise_predicts_the_distance_and_its_scatter(results):
    """Replace the solver by diagonalisation plus unbiased noise, correlated along λ."""
    one = results.sel(epsilon=0.05, sample=slice(29))
    z = one.lam.values[:, None, None] - 0.05j
    exact = (1 / (z - one.eigenvalues.values)).imag.mean(axis=2).T / np.pi
    error = 1e-3 * np.random.default_rng(0).normal(size=(200, *exact.shape)).cumsum(axis=2)
    trials = one.assign(rho=(("trial", "sample", "lam"), exact + error)).dcavity.distance()
    assert_allclose(trials.noise.mean(), trials.distance.mean(), rtol=0.1)
    assert_allclose(trials.noise_std.mean(), trials.distance.std(), rtol=0.15)


def test_one_sample_has_no_noise_level(results):
    found = results.isel(sample=[0]).dcavity.distance()
    assert found.distance.isnull().all() and found.noise.isnull().all()
