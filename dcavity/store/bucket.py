"""A store's files behind an fsspec URL, with the methods of a `Folder`."""

import importlib.metadata
import logging
import random
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from dcavity.errors import InputError

logger = logging.getLogger("dcavity")

# Inside an array's folder, because Zarr warns of strangers in a group's.
SCRATCH = "done/.dcavity"
_MAX_CONFLICTS = 8
_FIRST_PAUSE_SECONDS = 0.05
_CONFLICT = 409  # another request was under way
_REFUSALS = (412, 501)  # the condition is false, or the service has no such condition
_IF_ABSENT, _IF_UNCHANGED = "If-None-Match", "If-Match"


def is_desktop_file(name: str) -> bool:
    """Whether this is a file that macOS, Windows or KDE puts into any folder that it shows."""
    return name in (".DS_Store", "Thumbs.db", "desktop.ini", ".directory") or name.startswith("._")


class _Conditions(NamedTuple):
    """How a service takes conditional writes. The defaults are what Amazon documents."""

    useless: tuple[str, ...] = ()  # the headers that it ignores or refuses
    takes_quotes: bool = True  # Ceph gives its ETags in quotes, but may match them only without

    def on(self, tag: str | None) -> dict[str, str]:
        """The arguments for writing only over the object of this ETag, or only if there is none."""
        if tag is None:
            return {} if _IF_ABSENT in self.useless else {"IfNoneMatch": "*"}
        if _IF_UNCHANGED in self.useless:
            return {}
        return {"IfMatch": tag if self.takes_quotes else tag.strip('"')}


class Bucket:
    """A store behind an fsspec URL. Any can be read; S3 can also be written."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url.rstrip("/")
        self._conditions: _Conditions | None = None  # until they have been tried
        self._has_warned = False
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
        keys = (path.removeprefix(self._root).lstrip("/") for path in paths)
        return (key for key in keys if not is_desktop_file(key.rpartition("/")[2]))

    def delete(self, key: str) -> None:
        with self._as_os_error():
            self._fs.rm_file(f"{self._root}/{key}")

    def update(self, key: str, change: Callable[[bytes | None], bytes | None]) -> None:
        """Replace an object by ``change(its content or None)``, unless that returns None.

        It is written on condition that it is still the one read, and otherwise read again.
        """
        address = self._address(key)
        conflicts = 0
        with self._as_os_error():
            while True:
                tag = self._tag(address)
                content = change(None if tag is None else self.read(key))
                if content is None:
                    return
                known = self._conditions
                condition = (known or _Conditions()).on(tag)
                try:
                    self._fs.call_s3("put_object", **address, Body=content, **condition)
                    return
                except OSError as error:
                    if _status(error) == _CONFLICT and conflicts < _MAX_CONFLICTS:
                        time.sleep(random.uniform(0, _FIRST_PAUSE_SECONDS * 2**conflicts))
                        conflicts += 1
                    elif self._tag(address) != tag:
                        continue  # a rival was quicker
                    elif known is None and _status(error) in _REFUSALS:
                        self._conditions = self._try_conditions()
                    else:
                        raise

    def is_vacant(self) -> bool:
        is_unnamed = self.read("zarr.json") is None
        return is_unnamed and all(key.startswith(SCRATCH) for key in self.keys())

    def free_bytes(self) -> int | None:
        return None

    def require_writable(self) -> None:
        """Raise unless this user may write here. Only a write tells, and `has_locks` makes some."""
        self.has_locks()

    def has_locks(self) -> bool:
        """Whether conditional writes, which stand in for locks, hold from this process.

        They are tried, since a service may ignore a condition without a word, and s3fs drops one
        that its botocore does not know. A single run needs none, so this warns and goes on.
        """
        if self._conditions is None:
            self._conditions = self._try_conditions()
        if self._conditions.useless and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Conditional writes (%s) have no effect on %s, so runs that overlap can overwrite "
                "each other's samples. Start one at a time, or use a service that supports such "
                "writes, and botocore 1.35.69 or later (this is %s).",
                ", ".join(self._conditions.useless),
                self.location,
                importlib.metadata.version("botocore"),
            )
        return not self._conditions.useless

    @contextmanager
    def staged(self) -> Iterator["Bucket"]:
        yield self

    def tidy(self) -> None:
        """Do nothing, since an interrupted upload leaves nothing behind."""

    def _try_conditions(self) -> _Conditions:
        """Write a scratch object on each condition, once when it is true and once when false."""
        key = f"{SCRATCH}/runs/{uuid.uuid4().hex}"
        address, useless = self._address(key), []

        def is_written(content: bytes, condition: dict[str, str]) -> bool:
            try:
                self._fs.call_s3("put_object", **address, Body=content, **condition)
            except OSError as error:
                if condition and _status(error) in (_CONFLICT, *_REFUSALS):
                    return False
                raise
            return True

        try:
            with self._as_os_error():
                absent = _Conditions().on(None)
                if not is_written(b"first", absent) or is_written(b"second", absent):
                    useless.append(_IF_ABSENT)
                    is_written(b"second", {})  # the next condition needs an object
                tag = self._tag(address)
                for takes_quotes in (True, False):
                    unchanged = _Conditions(takes_quotes=takes_quotes).on(tag)
                    if is_written(b"third", unchanged):
                        if not is_written(b"fourth", unchanged):
                            return _Conditions(tuple(useless), takes_quotes)
                        break
                return _Conditions((*useless, _IF_UNCHANGED))
        finally:
            with suppress(OSError):  # a run needs no right to delete
                self.delete(key)

    def _address(self, key: str) -> dict[str, str]:
        """The arguments by which S3's calls name an object."""
        if "s3" not in self._fs.protocol:
            raise InputError(f"a store is written to a folder or to s3://, not to {self.location}.")
        bucket, name, _ = self._fs.split_path(f"{self._root}/{key}")
        return {"Bucket": bucket, "Key": name}

    def _tag(self, address: dict[str, str]) -> str | None:
        """An object's ETag, which changes with its content, or None if there is no object."""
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
