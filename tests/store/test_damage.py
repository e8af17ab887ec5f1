"""A damaged store gives the right numbers or one line, and the next run mends it."""

import errno
import json
import os
import random
import shutil
import stat
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from running import as_first_release, assert_right, compute, contents, prepare, tiny

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.runner.summary import summary
from dcavity.sample import solve_sample
from dcavity.store.chunks import Chunk
from dcavity.store.files import Folder
from dcavity.store.status import read_status

SETTINGS = {"diagonalize": True, "peaks": [0.0], "epsilon": [0.5, 1.0]}


@pytest.fixture(autouse=True)
def in_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    """A store of 2 samples, and the same grown to 6. Chunks hold 4."""
    early, late = (tmp_path_factory.mktemp(name) / "store" for name in ("early", "late"))
    prepare(tiny(2, **SETTINGS), early)
    compute(tiny(2, **SETTINGS), early)
    shutil.copytree(early, late)
    compute(tiny(6, **SETTINGS), late)
    return early, late


def files_of(store):
    return {path.relative_to(store): data for path, data in contents(store).items() if data}


def read_or_refuse(store, truth):
    """Whether the store was refused. If not, all that it calls done is right."""
    try:
        found = dcavity.open_results(store).load()
    except DcavityError as error:
        assert "status --verify" in str(error) and "\n" not in str(error)
        return True
    done = np.flatnonzero(found.done)
    xr.testing.assert_equal(found.isel(sample=done), truth.isel(sample=done))
    return False


@pytest.mark.slow
@pytest.mark.parametrize("is_released", [False, True])
def test_each_file_deleted_cut_or_reverted(stages, tmp_path, is_released):
    early, late = (shutil.copytree(each, tmp_path / each.parent.name) for each in stages)
    if is_released:
        as_first_release(early), as_first_release(late)
    rng, old, sound = random.Random(3), files_of(early), files_of(late)
    truth, refusals = dcavity.open_results(late).load(), 0
    harms = [(key, old[key]) for key in sorted(old) if old[key] != sound[key]]
    if not is_released:  # which differs only in how it tells an old file
        cut = {key: data[: rng.randrange(len(data))] for key, data in sorted(sound.items())}
        harms += [(key, rng.choice([None, data])) for key, data in cut.items()]
    for key, content in harms:
        (late / key).unlink()
        if content is not None:
            (late / key).write_bytes(content)
        refused = read_or_refuse(late, truth)
        refusals += refused
        if key != Path("zarr.json") or not refused:
            found = read_status(late, verify=rng.random() < 0.5)
            assert found.damage or not refused, key
            assert found.verified or not refused or "--verify" in summary(found, "x")[-1]
        compute(tiny(6, **SETTINGS), late)
        mended = files_of(late)
        assert mended.keys() == sound.keys()
        for each in sound:
            parse = json.loads if each.suffix == ".json" else bytes
            assert parse(mended[each]) == parse(sound[each]), (key, each)
    assert refusals >= (6 if is_released else 25)


def test_a_copy_cut_short_keeps_just_what_it_has(stages, tmp_path):
    early, late = stages
    copy = shutil.copytree(early, tmp_path / "copy")
    shutil.copytree(late / "done", copy / "done", dirs_exist_ok=True)
    for path in late.rglob("zarr.json"):
        shutil.copy(path, copy / path.relative_to(late))
    found = read_status(copy)
    assert (found.done, found.samples) == (2, 6)
    assert "rho/c/0/0/0 lacks samples that are marked done" in found.damage
    assert not any("converged." in line for line in summary(found, "copy"))
    assert compute(tiny(6, **SETTINGS), copy).written == 4


@pytest.mark.slow
@pytest.mark.parametrize("is_released", [False, True])
def test_results_that_really_are_blank_are_no_damage(tmp_path, monkeypatch, is_released):
    def spoiled(experiment, ensemble, index, **options):
        sample = solve_sample(experiment, ensemble, index, **options)
        if index == 2:
            sample["converged"][:], sample["rho"][:] = False, np.nan
        if index == 1:
            sample["peak_weight"][:] = np.nan
        return sample

    monkeypatch.setattr("dcavity.runner.worker.solve_sample", spoiled)
    compute(tiny(3, **SETTINGS), tmp_path)
    if is_released:
        as_first_release(tmp_path)
    found = read_status(tmp_path, verify=True)
    assert (found.done, found.unconverged, found.damage) == (3, 8, [])
    assert dcavity.open_results(tmp_path).rho.count("sample").max() == 2


def test_old_files_cannot_pass_for_a_sample_that_did_not_converge(stages, tmp_path):
    early, late = stages
    copy = shutil.copytree(late, tmp_path / "copy")
    for key in ("rho/c/0/0/0", "converged/c/0/0/0"):
        shutil.copy(early / key, copy / key)
    assert read_status(copy).done == 4


@pytest.mark.slow
def test_a_run_recomputes_what_a_rival_without_locks_overwrote(tmp_path, monkeypatch):
    store = prepare(tiny(4), tmp_path)
    compute(tiny(1), tmp_path)
    late_write = [(tmp_path / "rho/c/0/0").read_bytes()]
    write = type(store).write

    def overtaken(self, chunk, samples):
        write(self, chunk, samples)
        if late_write:
            (tmp_path / "rho/c/0/0").write_bytes(late_write.pop())

    monkeypatch.setattr(type(store), "write", overtaken)
    assert compute(tiny(4), tmp_path).written == 6
    assert_right(tmp_path, tiny(4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "evidence"),
    [
        ({"seed": 6}, "seed or the ensemble"),
        ({"epsilon": [0.5, 2.0]}, "its epsilon is not"),
        ({"grid": {"start": -2, "stop": 2, "points": 5}}, "another shape"),
        ({"diagonalize": False}, "it has eigenvalues"),
        ({"localization": True}, "it lacks degree"),
        ({"method": "exact", "engine": "numba"}, "another method"),
    ],
)
def test_a_lost_root_is_rebuilt_only_by_its_own_experiment(tmp_path, change, evidence):
    experiment = tiny(2, ensemble={"kind": "regular", "n": 6, "c": 3}, **SETTINGS)
    compute(experiment, tmp_path)
    (tmp_path / "zarr.json").unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"cannot be rebuilt: .*{evidence}"):
        compute(experiment.replace(**change), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_released_store_is_rebuilt_and_keeps_its_samples(tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "data" / "store-v1", tmp_path / "store")
    old = dcavity.open_results(store).load()
    (store / "zarr.json").unlink()
    with pytest.raises(InputError, match=r"zarr.json is missing.*dcavity run"):
        dcavity.open_results(store)
    experiment = dcavity.load_experiment(json.loads(old.attrs["experiment"]))
    assert compute(experiment.replace(samples=1), store).written == 0
    xr.testing.assert_equal(dcavity.open_results(store), old)


def test_each_rename_stays_in_its_folder_and_is_flushed_before_the_next(tmp_path, monkeypatch):
    store, events, fsync, replace = prepare(tiny(1), tmp_path), [], os.fsync, Path.replace

    def flush(handle):
        status = os.fstat(handle)
        events.append(status.st_ino if stat.S_ISDIR(status.st_mode) else "file")
        fsync(handle)

    def rename(source, target):
        assert source.parent == target.parent
        events.append(target)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", flush)
    monkeypatch.setattr(Path, "replace", rename)
    store.write(Chunk((), 0), {0: solve_sample(tiny(), tiny().ensemble, 0)})
    renames = [k for k, event in enumerate(events) if isinstance(event, Path)]
    assert len(renames) == 5 and events[renames[-1]] == tmp_path / "done/c/0"
    for k in renames:
        assert (events[k - 1], events[k + 1]) == ("file", events[k].parent.stat().st_ino)
    assert (tmp_path / "rho").stat().st_ino in events  # which gained the folder c


def test_a_file_system_that_cannot_flush_a_folder_still_works(tmp_path, monkeypatch):
    def flush(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", flush)
    Folder(tmp_path).update("a/b", lambda _: b"kept")
    assert (tmp_path / "a/b").read_bytes() == b"kept"


@pytest.mark.slow
def test_files_that_a_killed_writer_left_are_ignored_and_swept_up(tmp_path):
    litter = [tmp_path / ".a.partial", tmp_path / "done/c/.b.partial"]
    litter[0].touch()
    compute(tiny(1), tmp_path)
    litter[1].touch()
    os.utime(litter[0], (0, 0))
    compute(tiny(2), tmp_path)
    assert [path.exists() for path in litter] == [False, True]  # a new one may be in use
    assert read_status(tmp_path).damage == []
