"""Folders as macOS and other desktops treat them, with their answers imitated."""

import errno
import importlib.util
import os

import pytest
from running import assert_right, compute, tiny

from dcavity.errors import InputError
from dcavity.store import files
from dcavity.store.status import read_status

fcntl = pytest.importorskip("fcntl")
ENOTSUP, F_FULLFSYNC = 45, 51  # as on macOS, where EOPNOTSUPP is another number


def failing(number):
    def fail(*_):
        raise OSError(number, "no")

    return fail


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(errno, "ENOTSUP", ENOTSUP)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    spec = importlib.util.spec_from_file_location("files_on_macos", files.__file__)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.Folder(tmp_path)


def test_a_write_is_flushed_out_of_the_drive_s_cache(folder, monkeypatch):
    flushed = []
    monkeypatch.setattr(fcntl, "fcntl", lambda handle, how: flushed.append((os.fstat(handle), how)))
    folder.update("file", lambda _: b"kept")
    inodes = [each.st_ino for each, how in flushed if how == F_FULLFSYNC]
    assert inodes[-2:] == [(folder.path / "file").stat().st_ino, folder.path.stat().st_ino]
    monkeypatch.setattr(fcntl, "fcntl", failing(errno.EIO))
    with pytest.raises(OSError, match="no"):
        folder.update("file", lambda _: b"lost")


def test_a_share_without_locks_or_full_flushes_is_written(folder, monkeypatch):
    flushed = []
    monkeypatch.setattr(fcntl, "lockf", failing(ENOTSUP))
    monkeypatch.setattr(fcntl, "fcntl", failing(ENOTSUP))
    monkeypatch.setattr(os, "fsync", flushed.append)
    folder.update("file", lambda _: b"kept")
    assert folder.read("file") == b"kept" and flushed and not folder.has_locks()


@pytest.mark.slow
def test_a_file_manager_s_own_files_are_overlooked(tmp_path):
    for name in (".DS_Store", "._.DS_Store", "Thumbs.db"):
        (tmp_path / name).write_bytes(b"\0\1")
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="not empty"):
        compute(tiny(1), tmp_path)
    (tmp_path / "notes.txt").unlink()
    compute(tiny(1), tmp_path)
    (tmp_path / "done/.dcavity/failures").mkdir(exist_ok=True)
    for place in list(tmp_path.rglob("*/")):
        if place.is_dir():
            (place / ".DS_Store").write_bytes(b"\0\1")
    assert compute(tiny(2), tmp_path).written == 1
    assert not read_status(tmp_path, verify=True).damage
    assert_right(tmp_path, tiny(2))
