"""A store's files behind an fsspec URL, with the methods of a `Folder`."""

import importlib.metadata
import logging
import random
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dcavity.errors import InputError

logger = logging.getLogger("dcavity")

# Inside an array's folder, because Zarr warns of strangers in a group's.
SCRATCH = "done/.dcavity"
_MAX_CONFLICTS = 8
_CONFLICT, _PRECONDITION_FAILED = 409, 412  # the first: another request was under way
_FIRST_PAUSE_SECONDS = 0.05


class Bucket:
    """A store behind an fsspec URL. Any can be read; S3 can also be written."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url.rstrip("/")
        self._honours_conditions: bool | None = None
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

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        """As `Folder.update`, by writing on condition that the object is still the one read."""
        address = self._address(key)
        conflicts = 0
        with self._as_os_error():
            while True:
                tag = self._tag(address)
                content = change(None if tag is None else self.read(key))
                if content is None:
                    return
                condition = {"IfNoneMatch": "*"} if tag is None else {"IfMatch": tag}
                try:
                    self._fs.call_s3("put_object", **address, Body=content, **condition)
                except OSError as error:
                    if _status(error) == _CONFLICT and conflicts < _MAX_CONFLICTS:
                        time.sleep(random.uniform(0, _FIRST_PAUSE_SECONDS * 2**conflicts))
                        conflicts += 1
                    elif self._tag(address) == tag:  # so no rival was the cause
                        raise
                else:
                    return

    def is_vacant(self) -> bool:
        is_unnamed = self.read("zarr.json") is None
        return is_unnamed and all(key.startswith(SCRATCH) for key in self.keys())

    def free_bytes(self) -> int | None:
        return None

    def require_writable(self) -> None:
        """Only a write tells, and `has_locks` makes several."""
        self.has_locks()

    def has_locks(self) -> bool:
        """Whether conditional writes, which stand in for locks, hold from this process.

        They are tried, since a service may ignore a condition without a word, and s3fs drops one
        that its botocore does not know. A single run needs none, so this warns and goes on.
        """
        if self._honours_conditions is None:
            ignored = self._ignored_conditions()
            self._honours_conditions = not ignored
            if ignored:
                logger.warning(
                    "Conditional writes (%s) have no effect on %s, so runs that overlap can "
                    "overwrite each other's samples. They need a service that supports them, and "
                    "botocore 1.35.69 or later (this is %s).",
                    ", ".join(ignored),
                    self.location,
                    importlib.metadata.version("botocore"),
                )
        return self._honours_conditions

    @contextmanager
    def staged(self) -> Iterator["Bucket"]:
        yield self

    def tidy(self) -> None:
        """An interrupted upload leaves nothing behind."""

    def _ignored_conditions(self) -> list[str]:
        """Write a scratch object on two true conditions, and then on two false ones."""
        key = f"{SCRATCH}/runs/{uuid.uuid4().hex}"
        address, ignored = self._address(key), []
        try:
            self.update(key, lambda _: b"first")
            with self._as_os_error():
                stale = self._tag(address)
                self.update(key, lambda _: b"second")
                for header, value in [("If-None-Match", "*"), ("If-Match", stale)]:
                    condition = {header.replace("-", ""): value}
                    try:
                        self._fs.call_s3("put_object", **address, Body=b"third", **condition)
                        ignored.append(header)
                    except OSError as error:
                        if _status(error) not in (_CONFLICT, _PRECONDITION_FAILED):
                            raise
        finally:
            with suppress(OSError):  # a run needs no right to delete
                self.delete(key)
        return ignored

    def _address(self, key: str) -> dict[str, str]:
        if "s3" not in self._fs.protocol:
            raise InputError(f"a store is written to a folder or to s3://, not to {self.location}.")
        bucket, name, _ = self._fs.split_path(f"{self._root}/{key}")
        return {"Bucket": bucket, "Key": name}

    def _tag(self, address: dict[str, str]) -> str | None:
        with suppress(FileNotFoundError):
            return self._fs.call_s3("head_object", **address)["ETag"]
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


def _status(error: OSError) -> int | None:
    """The HTTP status behind one of s3fs's errors."""
    answer = getattr(error.__cause__, "response", None) or {}
    return answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
