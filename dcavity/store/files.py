"""Atomic reads and updates of single files, in a folder or behind an fsspec URL.

Every change to a store is a call of ``update``: read one file, change it, replace it, with no
other writer in between. That is all it takes for runs to share a store.
"""

import errno
import os
import shutil
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dcavity.errors import InputError
from dcavity.store.bucket import SCRATCH, Bucket, is_desktop_file

if sys.platform != "win32":
    import fcntl

Location = str | os.PathLike[str]
Change = Callable[[bytes | None], bytes | None]

# POSIX locks belong to the process, so its threads take turns by other means.
_THREAD_LOCK = threading.Lock()
# On Linux the last two are one number, but not on macOS.
_UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
_PARTIAL = ".partial"
_ABANDONED_SECONDS = 3600


class Folder:
    """A store on a local or shared file system."""

    def __init__(self, path: Location) -> None:
        self.path = Path(path).expanduser().resolve()
        self.location = str(self.path)

    def read(self, key: str) -> bytes | None:
        """The content of a file, or None if there is none."""
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def keys(self, prefix: str = "") -> Iterator[str]:
        """The paths, within the store, of all files under a folder."""
        for folder, _, names in os.walk(self.path / prefix):
            parent = Path(folder).relative_to(self.path)
            yield from ((parent / name).as_posix() for name in names if _counts(name))

    def delete(self, key: str) -> None:
        (self.path / key).unlink(missing_ok=True)

    def update(self, key: str, change: Change) -> None:
        """Replace a file by ``change(its content or None)``, unless that returns None."""
        self._make_parents(key)
        with self._locked(key), _flushed((self.path / key).parent):
            content = change(self.read(key))
            if content is not None:
                self._replace(key, content)

    def is_vacant(self) -> bool:
        """Whether a store may be created here without touching anything else."""
        if not self.path.is_dir():
            return not self.path.exists()
        names = {entry.name for entry in self.path.iterdir() if _counts(entry.name)}
        # Another run that is just starting may have left its scratch files, which lie in "done".
        return names <= {"done"} and all(key.startswith(SCRATCH) for key in self.keys())

    def free_bytes(self) -> int | None:
        """The free space on the store's file system."""
        return shutil.disk_usage(self._nearest()).free

    def require_writable(self) -> None:
        """Raise unless this user may create the store, or write to each of its arrays."""
        for folder in (self._nearest(), *self.path.glob("*/"), *self.path.glob(SCRATCH)):
            if not os.access(folder, os.W_OK):
                raise PermissionError(f"{folder} is read-only")

    def _nearest(self) -> Path:
        """The store's folder, or else the nearest folder above it that exists."""
        return next(path for path in (self.path, *self.path.parents) if path.exists())

    def has_locks(self) -> bool:
        """Whether the file system has locks, without which runs must not overlap."""
        with self._locked("") as held:
            return held

    @contextmanager
    def staged(self) -> Iterator["Folder"]:
        """Where to build a new store. A new folder gets its name only once it is whole."""
        if self.path.exists():
            yield self
            return
        draft = Folder(self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex}.draft"))
        draft.path.mkdir(parents=True)
        try:
            yield draft
            with _flushed(self.path.parent):
                draft.path.rename(self.path)
        except OSError:
            if not self.path.exists():  # otherwise another run was quicker
                raise
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)

    def tidy(self) -> None:
        """Remove the half-written files of writers that were killed long ago."""
        for path in (*self.path.rglob(f".*{_PARTIAL}"), *self.path.glob(f"{SCRATCH}/partial/*")):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()

    @contextmanager
    def _locked(self, key: str) -> Iterator[bool]:
        """Lock one key, and yield whether the file system could.

        One byte of an empty file stands for each key. The kernel frees a dead process's locks.
        """
        self._make_parents(f"{SCRATCH}/lock")
        with _THREAD_LOCK, (self.path / SCRATCH / "lock").open("ab") as lock:
            held = False
            if sys.platform != "win32":
                try:
                    fcntl.lockf(lock, fcntl.LOCK_EX, 1, zlib.crc32(key.encode()) >> 1)
                    held = True
                except OSError as error:
                    if error.errno not in (errno.ENOLCK, *_UNSUPPORTED):
                        raise
            yield held

    def _replace(self, key: str, content: bytes) -> None:
        # Beside its place: Lustre takes a global lock for a rename from one folder to another.
        target = self.path / key
        partial = target.with_name(f".{uuid.uuid4().hex}{_PARTIAL}")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                _sync(file.fileno())  # or a power cut could keep a flag and lose its data
            partial.replace(target)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def _make_parents(self, key: str) -> None:
        # Never the store itself: a worker that cannot see it must not start one of its own.
        if not (self.path / key).parent.is_dir():
            for parent in reversed(Path(key).parents[:-1]):
                if not (self.path / parent).is_dir():
                    with _flushed((self.path / parent).parent):
                        (self.path / parent).mkdir(exist_ok=True)


def _counts(name: str) -> bool:
    """Whether a file is content, and neither half written nor left by a file manager."""
    is_partial = name.startswith(".") and name.endswith(_PARTIAL)
    return not is_partial and not is_desktop_file(name)


def _sync(handle: int) -> None:
    """Put a file or folder on disk. On macOS, fsync leaves it in the drive's own cache."""
    if sys.platform != "win32" and hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTTY, *_UNSUPPORTED):  # as on a share
                raise
    os.fsync(handle)


@contextmanager
def _flushed(folder: Path) -> Iterator[None]:
    """Put a folder's new names on disk, or a power cut could keep a later rename and lose these.

    Opening the folder first also makes an NFS client drop what it remembers of the names in it.
    """
    if sys.platform == "win32":
        yield
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        yield
        try:
            _sync(handle)
        except OSError as error:
            if error.errno not in (errno.EINVAL, *_UNSUPPORTED):  # not every file system can
                raise
    finally:
        os.close(handle)


Files = Folder | Bucket


def files_at(location: Location) -> Files:
    """The folder or bucket that a path or URL names."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"a store is named by a path or a URL, not by {location!r}.")
    name = os.fspath(location).removeprefix("file://")
    return Bucket(name) if "://" in name else Folder(name)
