"""The store: its layout, what it refuses, and what it survives. No cluster is needed here."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import assert_right, compute, contents, edit_root, prepare, tiny, with_model

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.runner.plan import Share
from dcavity.runner.worker import Assignment
from dcavity.store.chunks import Chunk
from dcavity.store.files import Folder
from dcavity.store.schema import Schema
from dcavity.store.status import read_status

VERSION_1 = Path(__file__).parents[1] / "data" / "store-v1"


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "results.zarr"


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(Schema, "chunk_length", lambda _: 4)


def edit_attributes(store, change):
    edit_root(store, lambda root: change(root["attributes"]))


@pytest.mark.slow
def test_every_variable_has_its_dimensions_and_type(store):
    experiment = tiny(
        3,
        ensemble={"kind": "poisson", "n": [8, 12], "c": 1.5, "weights": ["unit", "bimodal"]},
        epsilon=[0.5, 1.0],
        diagonalize=True,
        peaks=[0.0, 1.0],
        localization=True,
        max_degree=2,
    )
    compute(experiment, store)
    stored = assert_right(store, experiment)

    curve = ("epsilon", "sample", "lam")
    assert {name: (array.dims[2:], array.dtype.name) for name, array in stored.items()} == {
        "rho": (curve, "float64"),
        "converged": (curve, "bool"),
        "sweeps": (curve, "int32"),
        "rho_typical": (curve, "float64"),
        "ipr": (curve, "float64"),
        "ipr_void": (curve, "bool"),
        "rho_by_degree": (("epsilon", "sample", "degree", "lam"), "float64"),
        "ln_rho_histogram": (("epsilon", "sample", "ln_rho", "lam"), "float64"),
        "eigenvalues": (("sample", "index"), "float64"),
        "peak_weight": (("sample", "peak"), "float64"),
        "fingerprint": (("sample",), "int64"),
        "done": (("sample",), "bool"),
    }
    assert stored.done.dims == ("n", "weights", "sample")
    assert stored.c.item() == 1.5
    assert stored.eigenvalues.sel(n=8, weights="unit", sample=0).count() == 8
    assert dcavity.load_experiment(json.loads(stored.attrs["experiment"])) == experiment
    assert json.loads(stored.attrs["versions"])["numpy"] == np.__version__
    xr.testing.assert_identical(xr.open_zarr(store, consolidated=False), stored)
    xr.testing.assert_identical(dcavity.open_results(store), stored)


def test_missing_samples_read_as_missing(store):
    prepare(tiny(), store)
    stored = xr.open_zarr(store)
    assert stored.epsilon.ndim == 0
    assert stored.rho.isnull().all()
    assert not stored.done.any()
    assert not stored.converged.any()


@pytest.mark.slow
def test_open_results_hides_data_whose_flag_is_not_set(store):
    compute(tiny(6), store)
    (store / "done/c/1").unlink()
    results, raw = dcavity.open_results(store), xr.open_zarr(store)
    assert raw.rho.notnull().all()
    assert results.rho.chunks is not None
    assert {name: a.dtype for name, a in results.items()} == {n: a.dtype for n, a in raw.items()}

    compute(tiny(6), store)  # nor does a dataset change after it was opened
    xr.testing.assert_equal(results.isel(sample=slice(4)), raw.isel(sample=slice(4)))
    hidden = results.isel(sample=slice(4, None))
    assert hidden.rho.isnull().all()
    assert not (hidden.done.any() or hidden.converged.any() or hidden.sweeps.any())


@pytest.mark.slow
def test_growing_equals_a_fresh_run_and_shrinking_changes_nothing(store, tmp_path):
    assert [compute(tiny(n), store).written for n in (1, 3, 6)] == [1, 2, 3]
    compute(tiny(6), tmp_path / "fresh")
    grown, fresh = contents(store), contents(tmp_path / "fresh")
    assert {path.relative_to(store): data for path, data in grown.items()} == {
        path.relative_to(tmp_path / "fresh"): data for path, data in fresh.items()
    }
    assert compute(tiny(5), store).written == 0
    assert contents(store) == grown


def test_the_sample_coordinate_grows_across_its_own_chunks(store):
    for samples in (5, 8192, 20_000):
        prepare(tiny(samples), store)
        np.testing.assert_array_equal(xr.open_zarr(store)["sample"], np.arange(samples))


@pytest.mark.slow
def test_writers_of_different_sizes_keep_each_other_s_samples(tmp_path, monkeypatch):
    """The larger writer runs whole before each of the smaller one's file updates in turn."""
    update = Folder.update
    for moment in range(5):
        store, calls = tmp_path / str(moment), itertools.count()
        small = Assignment(tiny(3), prepare(tiny(3), store))
        batch = small.solve((), [0, 1, 2])

        def interleaved(self, key, change, moment=moment, calls=calls, store=store):
            if next(calls) == moment:
                compute(tiny(9), store)
            update(self, key, change)

        with monkeypatch.context() as patch:
            patch.setattr(Folder, "update", interleaved)
            small.write(Chunk((), 0), [batch])
        assert assert_right(store, tiny(9)).sizes["sample"] == 9


@pytest.mark.slow
def test_shares_cover_everything_once(store):
    experiment = tiny(9, ensemble={"kind": "poisson", "n": 5, "c": [0.5, 1]})
    written = [compute(experiment, store, Share(i, 4)).written for i in (3, 1, 4, 2, 1)]
    assert sum(written) == 18
    assert min(written[:4]) > 0
    assert written[4] == 0
    assert_right(store, experiment)


@pytest.mark.slow
@pytest.mark.parametrize("folder_exists", [False, True])
def test_a_kill_between_any_two_writes_is_recoverable(tmp_path, monkeypatch, folder_exists):
    """Each copy is what SIGKILL would leave while creating, filling or extending the store."""
    store, copies, replace = tmp_path / "live" / "store", [], Folder._replace
    (store if folder_exists else store.parent).mkdir(parents=True)

    def copy_then_replace(self, key, content):
        copies.append(shutil.copytree(store.parent, tmp_path / str(len(copies))) / "store")
        replace(self, key, content)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "_replace", copy_then_replace)
        compute(tiny(2), store)
        if not folder_exists:
            compute(tiny(4), store)

    assert len(copies) > 25
    for copy in copies:
        if copy.exists() and not folder_exists:
            assert_right(copy, tiny(4), complete=False)
        compute(tiny(4), copy)
        stored = assert_right(copy, tiny(4))
        xr.testing.assert_identical(xr.open_zarr(copy, consolidated=False, chunks=None), stored)
        np.testing.assert_array_equal(stored.lam, tiny().grid.lam)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "harm", "recomputed"),
    [
        ("rho/c/1/0", flip_a_bit, 2),
        ("rho/c/1/0", Path.unlink, 2),
        ("sweeps/c/1/0", lambda path: path.write_bytes(b""), 2),
        ("converged/c/0/0", lambda path: path.write_bytes(path.read_bytes()[:-3]), 4),
        ("done/c/1", flip_a_bit, 2),
        ("lam/c/0", Path.unlink, 0),
        ("sample/c/0", flip_a_bit, 0),
    ],
)
def test_verify_finds_damage_and_the_next_run_mends_it(store, key, harm, recomputed):
    compute(tiny(6), store)
    sound = contents(store)
    assert read_status(store, verify=True).damage == []
    harm(store / key)
    assert [fault.split()[0] for fault in read_status(store, verify=True).damage] == [key]
    assert compute(tiny(6), store).written == recomputed
    assert contents(store) == sound


@pytest.mark.slow
@pytest.mark.parametrize("harm", [flip_a_bit, Path.unlink])
def test_growing_does_not_seal_damage_into_the_last_chunk(store, harm):
    compute(tiny(3), store)
    harm(store / "rho/c/0/0")
    compute(tiny(6), store)
    assert_right(store, tiny(6))


def test_damaged_flags_get_a_message(store):
    compute(tiny(2), store)
    flip_a_bit(store / "done/c/0")
    with pytest.raises(DcavityError, match="--verify"):
        dcavity.open_results(store)


def test_another_experiment_is_refused_with_the_differences(store):
    compute(tiny(2), store)
    before = contents(store)
    other = tiny(9, seed=6, ensemble=tiny().ensemble.at(c=2))
    with pytest.raises(InputError, match=r"seed is 5 there and 6 here; ensemble\.c is 1\.5 there"):
        dcavity.run(other, store)
    assert contents(store) == before


@pytest.mark.parametrize("stranger", ["thesis.tex", "done/list.txt", "zarr.json"])
def test_a_folder_with_anything_else_is_left_untouched(store, stranger):
    (store / stranger).parent.mkdir(parents=True)
    (store / stranger).write_text('{"zarr_format": 3, "node_type": "group"}')
    before = contents(store)
    for path in (store, store / stranger):
        with pytest.raises(InputError, match="not a dcavity store"):
            dcavity.run(tiny(), path)
        with pytest.raises(InputError, match="not a dcavity store"):
            dcavity.open_results(path)
    assert contents(store) == before


@pytest.mark.slow
def test_a_copy_made_by_xarray_is_read_but_not_extended(store, tmp_path):
    compute(tiny(4), store)
    results = dcavity.open_results(store)
    results.drop_encoding().to_zarr(tmp_path / "copy", consolidated=False)
    before = contents(tmp_path / "copy")
    xr.testing.assert_identical(dcavity.open_results(tmp_path / "copy"), results)
    with pytest.raises(InputError, match="rewritten by another program"):
        dcavity.run(tiny(6), tmp_path / "copy")
    assert contents(tmp_path / "copy") == before


def test_an_edited_function_is_refused(store, tmp_path, monkeypatch):
    experiment = with_model(tmp_path, 2)
    compute(experiment, store)
    before, chain = contents(store), experiment.ensemble.resolve()
    monkeypatch.setattr(f"{chain.__module__}.chain", lambda rng, n: 2 * chain(rng, n))
    with pytest.raises(InputError, match="function was edited"):
        dcavity.run(experiment.replace(samples=4), store)
    assert contents(store) == before


def test_inspecting_a_store_imports_no_function(store):
    def rename(attributes):
        settings = json.loads(attributes["experiment"])
        settings["ensemble"] = {"kind": "custom", "function": "explosive:draw"}
        attributes["experiment"] = json.dumps(settings)

    compute(tiny(2), store)
    edit_attributes(store, rename)
    Path("explosive.py").write_text("raise SystemExit('imported')")
    assert dcavity.open_results(store).done.all()
    assert read_status(store).done == 2


@pytest.mark.slow
def test_a_store_from_before_a_setting_existed_resumes(store):
    def make_older(attributes):
        settings = json.loads(attributes["experiment"])
        del settings["max_degree"], settings["ensemble"]["width"]
        attributes.update(experiment=json.dumps(settings), versions='{"dcavity": "0.0.1"}')

    compute(tiny(2), store)
    edit_attributes(store, make_older)
    compute(tiny(4), store)
    [later] = json.loads(assert_right(store, tiny(4)).attrs["later_versions"])
    assert later["dcavity"] == dcavity.__version__


def test_a_newer_format_is_refused(store):
    compute(tiny(2), store)
    edit_attributes(store, lambda attributes: attributes.update(format_version=2))
    for use in (dcavity.open_results, read_status, lambda path: dcavity.run(tiny(4), path)):
        with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
            use(store)


@pytest.mark.slow
def test_the_version_1_store_opens_and_extends(store):
    """Never regenerate this store: it stands for those that users already have."""
    shutil.copytree(VERSION_1, store)
    old = dcavity.open_results(store).load()
    experiment = dcavity.load_experiment(json.loads(old.attrs["experiment"])).replace(samples=5)
    assert compute(experiment, store).written == 4
    compute(experiment, "fresh")
    extended = dcavity.open_results(store)
    xr.testing.assert_equal(extended.isel(sample=slice(3)), old)
    xr.testing.assert_allclose(
        extended.drop_vars("sweeps"),
        dcavity.open_results("fresh")[list(old.data_vars)].drop_vars("sweeps"),
        rtol=1e-5,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (tiny(10**10, grid=np.arange(1e4)), "samples = .* disk"),
        (tiny(1, diagonalize=True, ensemble=tiny().ensemble.at(n=10**6)), "memory.*diagonalize"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_before_it_starts(store, experiment, message):
    with pytest.raises(InputError, match=message):
        dcavity.run(experiment, store)
    assert not any(store.parent.iterdir())
