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
from typing import Any

from dcavity.errors import InputError

if sys.platform != "win32":
    import fcntl

Location = str | os.PathLike[str]
Change = Callable[[bytes | None], bytes | None]

# Inside an array's folder, because Zarr warns of strangers in a group's.
SCRATCH = "done/.dcavity"

# POSIX locks belong to the process, so its threads take turns by other means.
_THREAD_LOCK = threading.Lock()
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_ABANDONED_SECONDS = 3600


class Folder:
    """A store on a local or shared file system."""

    def __init__(self, path: Location) -> None:
        self.path = Path(path).expanduser().resolve()
        self.location = str(self.path)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def keys(self, prefix: str = "") -> Iterator[str]:
        for folder, _, names in os.walk(self.path / prefix):
            parent = Path(folder).relative_to(self.path)
            yield from ((parent / name).as_posix() for name in names)

    def delete(self, key: str) -> None:
        (self.path / key).unlink(missing_ok=True)

    def update(self, key: str, change: Change) -> None:
        """Replace a file by ``change(its content or None)``, unless that returns None."""
        with self._locked(key):
            content = change(self.read(key))
            if content is not None:
                self._replace(key, content)

    def is_vacant(self) -> bool:
        """Whether a store may be created here without touching anything else."""
        if not self.path.is_dir():
            return not self.path.exists()
        return all(entry.name == "done" for entry in self.path.iterdir()) and all(
            key.startswith(SCRATCH) for key in self.keys()
        )

    def free_bytes(self) -> int | None:
        existing = next(path for path in (self.path, *self.path.parents) if path.exists())
        return shutil.disk_usage(existing).free

    def has_locks(self) -> bool:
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
            draft.path.rename(self.path)
        except OSError:
            if not self.path.exists():  # otherwise another run was quicker
                raise
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)

    def tidy(self) -> None:
        """Remove the half-written files of writers that were killed long ago."""
        for key in self.keys(f"{SCRATCH}/partial"):
            with suppress(FileNotFoundError):
                if time.time() - (self.path / key).stat().st_mtime > _ABANDONED_SECONDS:
                    self.delete(key)

    @contextmanager
    def _locked(self, key: str) -> Iterator[bool]:
        # One byte of an empty file stands for each key. The kernel frees a dead process's locks.
        self._make_parents(f"{SCRATCH}/lock")
        with _THREAD_LOCK, (self.path / SCRATCH / "lock").open("ab") as lock:
            held = False
            if sys.platform != "win32":
                try:
                    fcntl.lockf(lock, fcntl.LOCK_EX, 1, zlib.crc32(key.encode()) >> 1)
                    held = True
                except OSError as error:
                    if error.errno not in _NO_LOCKS:
                        raise
            yield held

    def _replace(self, key: str, content: bytes) -> None:
        partial = f"{SCRATCH}/partial/{uuid.uuid4().hex}"
        self._make_parents(partial)
        self._make_parents(key)
        try:
            with (self.path / partial).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could keep a flag and lose its data
            (self.path / partial).replace(self.path / key)
        except BaseException:
            self.delete(partial)
            raise

    def _make_parents(self, key: str) -> None:
        # Never the store itself: a worker that cannot see it must not start one of its own.
        if not (self.path / key).parent.is_dir():
            for parent in reversed(Path(key).parents[:-1]):
                (self.path / parent).mkdir(exist_ok=True)


class Bucket:
    """A store behind an fsspec URL. Any can be read; S3 can also be written."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url.rstrip("/")
        try:
            self._fs, self._root = fsspec.url_to_fs(self.location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            advice = " Install dcavity's 's3' extra." if url.startswith("s3") else ""
            raise InputError(f"cannot reach the store {url}: {error}.{advice}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the URL travels. Each worker finds its own credentials.
        return Bucket, (self.location,)

    def read(self, key: str) -> bytes | None:
        with self._as_os_error(), suppress(FileNotFoundError):
            return self._fs.cat_file(f"{self._root}/{key}")
        return None

    def keys(self, prefix: str = "") -> Iterator[str]:
        paths = []
        with self._as_os_error(), suppress(FileNotFoundError):
            paths = self._fs.find(f"{self._root}/{prefix}".rstrip("/"))
        return (path.removeprefix(self._root).lstrip("/") for path in paths)

    def delete(self, key: str) -> None:
        with self._as_os_error():
            self._fs.rm_file(f"{self._root}/{key}")

    def update(self, key: str, change: Change) -> None:
        """As `Folder.update`, by writing on condition that the object is still the one read."""
        if "s3" not in self._fs.protocol:
            raise InputError(f"a store is written to a folder or to s3://, not to {self.location}.")
        bucket, name, _ = self._fs.split_path(f"{self._root}/{key}")
        with self._as_os_error():
            while True:
                tag = self._tag(bucket, name)
                content = change(None if tag is None else self.read(key))
                if content is None:
                    return
                condition = {"IfNoneMatch": "*"} if tag is None else {"IfMatch": tag}
                try:
                    self._fs.call_s3(
                        "put_object", Bucket=bucket, Key=name, Body=content, **condition
                    )
                except OSError:
                    if self._tag(bucket, name) == tag:  # so no rival was the cause
                        raise
                else:
                    return

    def is_vacant(self) -> bool:
        return next(self.keys(), None) is None

    def free_bytes(self) -> int | None:
        return None

    def has_locks(self) -> bool:
        return True

    @contextmanager
    def staged(self) -> Iterator["Bucket"]:
        yield self

    def tidy(self) -> None:
        """An interrupted upload leaves nothing behind."""

    def _tag(self, bucket: str, name: str) -> str | None:
        with suppress(FileNotFoundError):
            return self._fs.call_s3("head_object", Bucket=bucket, Key=name)["ETag"]
        return None

    @contextmanager
    def _as_os_error(self) -> Iterator[None]:
        # Missing credentials and dead endpoints come as botocore's own exceptions.
        try:
            yield
        except Exception as error:
            if type(error).__module__.startswith("botocore"):
                raise OSError(str(error)) from error
            raise


Files = Folder | Bucket


def files_at(location: Location) -> Files:
    """The folder or bucket that a path or URL names."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(f"a store is named by a path or a URL, not by {location!r}.")
    name = os.fspath(location).removeprefix("file://")
    return Bucket(name) if "://" in name else Folder(name)
