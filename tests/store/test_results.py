"""Open one store or several, and save what was opened."""

import json
import logging
import os
import shutil

import numpy as np
import pytest
import xarray as xr
from running import as_first_release, assert_right, compute, edit_root, prepare, tiny, with_model

import dcavity
from dcavity.errors import InputError
from dcavity.sample import draw, fingerprint

ENSEMBLE = {"kind": "poisson", "n": 12, "c": 1.5, "weights": ["unit", "gaussian"]}
SEEDS = {"a": 5, "b": 2**40, "c": 2**100}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seeds")
    for samples, (name, seed) in zip((5, 2, 3), SEEDS.items(), strict=True):
        prepare(tiny(samples, seed=seed, ensemble=ENSEMBLE), folder / name)
        compute(tiny(2, seed=seed, ensemble=ENSEMBLE), folder / name)
    return [folder / name for name in SEEDS]


@pytest.mark.slow
def test_joined_stores_keep_every_sample_and_its_origin(stores):
    joined, parts = dcavity.open_results(stores), list(map(xr.open_zarr, stores))
    np.testing.assert_array_equal(joined["sample"], np.arange(10))
    np.testing.assert_array_equal(joined.rho, np.concatenate([each.rho for each in parts], 1))
    assert joined.done.sum() == 12
    for sample in np.flatnonzero(joined.done.sel(weights="unit")):
        one = joined.sel(weights="unit", sample=sample)
        experiment = tiny(seed=int(one.sample_seed.item()), ensemble=ENSEMBLE | {"weights": "unit"})
        matrix = draw(experiment, experiment.ensemble, one.sample_index.item())
        assert fingerprint(matrix) == one.fingerprint
    xr.testing.assert_identical(dcavity.open_results(stores[:1]), dcavity.open_results(stores[0]))


def test_joined_stores_carry_the_warnings_of_each(stores, tmp_path):
    doubt = {"kind": "loops", "parameters": {}, "epsilon": 1.0, "share": 0.4, "message": "Loops."}
    copy = shutil.copytree(stores[1], tmp_path / "copy")
    edit_root(copy, lambda root: root["attributes"].update(warnings=json.dumps([doubt])))
    assert json.loads(dcavity.open_results([stores[0], copy]).attrs["warnings"]) == [doubt]


@pytest.mark.slow
def test_stores_that_must_not_be_joined(stores, tmp_path):
    prepare(tiny(9, ensemble=ENSEMBLE), tmp_path / "longer")
    prepare(tiny(2, seed=7, epsilon=0.5, ensemble=ENSEMBLE), tmp_path / "other")
    for store, weights in zip(stores, ("unit", "gaussian"), strict=False):
        chosen = dcavity.open_results(store).sel(weights=[weights])
        chosen.to_zarr(tmp_path / weights, consolidated=False)
    for paths, message in [
        ([tmp_path / "unit", tmp_path / "gaussian"], "other values of weights"),
        ([stores[0], stores[1], stores[0]], "same matrices"),
        ([stores[0], tmp_path / "longer"], "same matrices"),
        ([stores[0], tmp_path / "other"], r"epsilon is 1.0 in .*a and 0.5 in .*other"),
        ([stores[0], 3], "named by a path"),
        ([], "empty"),
    ]:
        with pytest.raises(InputError, match=message):
            dcavity.open_results(paths)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3])
def test_results_can_be_saved_with_no_extra_library(stores, tmp_path, count):
    results = dcavity.open_results(stores[:count])
    results.to_netcdf(tmp_path / "all.nc", engine="scipy")
    results.to_zarr(tmp_path / "all.zarr", consolidated=False)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "all.nc"), results)
    xr.testing.assert_identical(dcavity.open_results(tmp_path / "all.zarr"), results)


@pytest.mark.slow
def test_every_kind_of_variable_is_read_lazily_and_saved(tmp_path, monkeypatch):
    compute(
        tiny(2, method="auto", engine="numba", resolvent=True, localization=True), tmp_path / "a"
    )
    with monkeypatch.context() as patch:
        patch.setattr("dcavity.store.results.read_done", None)
        results = dcavity.open_results(tmp_path / "a")
    results.to_netcdf(tmp_path / "a.nc", engine="scipy")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), xr.open_zarr(tmp_path / "a"))


@pytest.mark.slow
def test_a_long_store_is_read_in_several_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("dcavity.store.results._BLOCK_BYTES", 600)
    experiment = tiny(19, epsilon=[1.0, 2.0], diagonalize=True)
    prepare(experiment, tmp_path)
    compute(experiment.replace(samples=18), tmp_path)
    results = dcavity.open_results(tmp_path)
    assert results.rho.chunksizes["sample"] == (4, 4, 4, 4, 3)
    xr.testing.assert_identical(results, assert_right(tmp_path, experiment, complete=False))
    monkeypatch.setattr("dcavity.store.results._BLOCK_BYTES", 800)
    assert dcavity.open_results(tmp_path).rho.chunksizes["sample"] == (8, 8, 3)
    xr.testing.assert_identical(dcavity.open_results(tmp_path), results)


@pytest.mark.parametrize("name", ["a::b.zarr", "a [1]*.zarr"])
def test_odd_names(tmp_path, name):
    compute(tiny(2), tmp_path / name)
    assert dcavity.open_results(tmp_path / name).rho.notnull().all()


def test_a_zipped_store_gets_a_hint(stores, tmp_path):
    archive = shutil.make_archive(tmp_path / "a.zarr", "zip", stores[0])
    for use in (dcavity.open_results, lambda path: dcavity.run(tiny(), path)):
        with pytest.raises(InputError, match="unzip"):
            use(archive)


def test_a_read_only_store_is_refused_before_any_worker_starts(stores, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    monkeypatch.setattr("dcavity.runner.backends.local.Local.start", None)
    with pytest.raises(InputError, match=r"read-only.*--reuse"):
        dcavity.run(tiny(5, ensemble=ENSEMBLE), stores[0])
    assert dcavity.run(tiny(2, ensemble=ENSEMBLE), stores[0]).done.sum() == 4


@pytest.mark.slow
def test_a_run_says_when_other_libraries_wrote_earlier_samples(tmp_path, caplog):
    compute(tiny(1), tmp_path)
    compute(tiny(2), tmp_path)
    assert not caplog.records
    edit_root(tmp_path, lambda root: root["attributes"].update(versions='{"numpy": "1.0"}'))
    compute(tiny(3), tmp_path)
    [record] = caplog.records
    assert record.levelno == logging.WARNING
    assert f"numpy 1.0 (here {np.__version__})" in record.message


@pytest.mark.slow
def test_a_released_store_with_localization_opens_extends_and_joins(tmp_path):
    experiment = tiny(2, localization=True, max_degree=2)
    compute(experiment, tmp_path / "old")
    compute(experiment.replace(seed=6), tmp_path / "new")
    as_first_release(tmp_path / "old")
    assert compute(experiment.replace(samples=3), tmp_path / "old").written == 1
    joined = dcavity.open_results([tmp_path / "new", tmp_path / "old"])
    assert "ln_rho_histogram" not in joined and "ln_rho" not in joined.coords
    expected = dcavity.sample.solve_sample(experiment, experiment.ensemble, 2)["ipr"][0]
    np.testing.assert_array_equal(joined.ipr.sel(sample=4), expected)


def test_a_parameter_may_bear_the_name_of_a_variable_that_is_not_stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chain = with_model(tmp_path, 1).ensemble.resolve()
    ensemble = dcavity.ensembles.Custom(lambda rng, **_: chain(rng, 4), ipr=[1, 2], solved_by="me")
    prepare(tiny(3, ensemble=ensemble), "out")
    compute(tiny(2, ensemble=ensemble), "out")
    results = dcavity.open_results("out")
    assert (results.ipr.values.tolist(), results.solved_by.item()) == ([1, 2], "me")
    assert dcavity.store.status.read_status("out", verify=True).done == 4
