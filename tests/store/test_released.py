"""Stores that releases 0.2.0 and 0.3.0 wrote still extend, join and are reused.

The two of 0.2.0 have 41 points from −4 to 4, which that release rounded as numpy does.
"""

import json
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import compute, quiet_run, tiny

from dcavity import AccuracyWarning, load_experiment, open_results
from dcavity.store.status import read_status

RELEASED = np.linspace(-4, 4, 41)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for release in ("0.2.0", "0.3.0"):
        shutil.unpack_archive(Path(__file__).parents[1] / "data" / f"stores-{release}.zip")


def experiment_in(store, **changes):
    return load_experiment(json.loads(open_results(store).attrs["experiment"]) | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "stop", "points"), [("-4", "4", 41), ("-0.3", "0.7", 11), ("1e-20", "5e-20", 9)]
)
def test_new_grids_hold_the_values_that_one_would_type(start, stop, points):
    step = (Decimal(stop) - Decimal(start)) / (points - 1)
    typed = [float(Decimal(start) + k * step) for k in range(points)]
    compute(tiny(1, grid={"start": float(start), "stop": float(stop), "points": points}), "new")
    assert open_results("new").lam.values.tolist() == typed


def test_logarithmic_grids_do_too():
    grid = {"start": 3e-5, "stop": 3, "points": 6, "spacing": "log"}
    assert tiny(grid=grid).grid.lam.tolist() == [3e-5, 3e-4, 3e-3, 0.03, 0.3, 3]


@pytest.mark.slow
@pytest.mark.parametrize("lost", [None, "zarr.json", "lam/c/0"])
def test_it_extends_on_its_own_grid(lost, monkeypatch):
    old, experiment = open_results("lanczos.zarr").load(), experiment_in("lanczos.zarr", samples=3)
    if lost:
        Path("lanczos.zarr", lost).unlink()
        monkeypatch.setattr("dcavity.runner.checks._require_same_solver", lambda *_: None)
    assert compute(experiment, "lanczos.zarr").written == 1
    grown = open_results("lanczos.zarr")
    np.testing.assert_array_equal(grown.lam, RELEASED)
    xr.testing.assert_equal(grown.isel(sample=[0, 1]), old)
    assert not read_status("lanczos.zarr", verify=True).damage


@pytest.mark.slow
def test_it_is_reused_and_joined():
    old = open_results("lanczos.zarr")
    assert compute(experiment_in("lanczos.zarr"), "copy", reuse=["lanczos.zarr"]).reused == {
        "whole": 2
    }
    np.testing.assert_array_equal(open_results("copy").rho.sel(lam=0.2), old.rho.isel(lam=21))
    compute(experiment_in("lanczos.zarr", seed=9), "other")
    assert open_results(["other", "lanczos.zarr"]).rho.sel(lam=0.2).notnull().sum() == 4


@pytest.mark.slow
def test_a_store_of_the_earlier_auto_extends_with_a_note_and_gives_no_densities(caplog):
    experiment = experiment_in("auto.zarr", samples=3)
    with pytest.warns(AccuracyWarning, match="earlier"):
        quiet_run(experiment, "auto.zarr").execute()
    assert open_results("auto.zarr").done.values.tolist() == [True] * 3
    assert compute(experiment, "new", reuse=["auto.zarr"]).reused == {"in part": 3}
    assert "took the cavity method on trust" in caplog.text


@pytest.mark.parametrize("store", [pytest.param("sizes.zarr", marks=pytest.mark.slow), "own.zarr"])
def test_stores_without_digests_or_own_errors_extend_join_and_are_reused(store):
    old, experiment = open_results(store).load(), experiment_in(store, samples=3)
    points = old.done.size // 2
    assert compute(experiment, store).written == points
    grown = open_results(store).load()
    xr.testing.assert_equal(grown.isel(sample=[0, 1]), old)
    compute(experiment, "fresh")
    fresh = open_results("fresh").load()
    np.testing.assert_allclose(grown.rho, fresh.rho, rtol=1e-5)
    assert grown.dcavity.mean().rho_stderr.notnull().all()
    compute(experiment.replace(seed=1), "other")
    assert set(open_results([store, "other"])) == set(old)
    compute(experiment.replace(epsilon=[0.5, 1]), "wider", reuse=[store])
    np.testing.assert_allclose(open_results("wider").rho.sel(epsilon=0.5), fresh.rho, rtol=1e-5)


def test_a_measurement_keeps_a_name_that_the_package_took_later():
    old, experiment = open_results("own.zarr").load(), experiment_in("own.zarr")
    compute(experiment, "fresh")
    compute(experiment.replace(epsilon=[0.5, 1]), "wider", reuse=["fresh"])
    for name in ("energy", "ipr_void"):
        np.testing.assert_allclose(open_results("wider")[name], old[name], rtol=1e-14)
