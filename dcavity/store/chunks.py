"""Read and write the chunks of a store.

A write merges its samples into what each file already holds, and sets their ``done`` flags last.
A sample's numbers never vary, so files only ever gain samples, whoever writes in whatever order.
A file that is out of date is therefore blank, with only fill values, for a sample marked done.
A few results really are blank, such as a sample that converged nowhere. A note in ``done/blank``
tells them from lost ones.

A file is little-endian values, compressed by Zstandard, then a CRC-32C. These are standard Zarr 3
codecs, which workers apply themselves, because a merge needs a lock that Zarr does not take.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import Zstd

from dcavity.errors import DcavityError, InputError
from dcavity.store.files import Files
from dcavity.store.metadata import (
    Document,
    arrays_of,
    measurements_of,
    variables_of,
)
from dcavity.variables import Variable

Point = tuple[int, ...]  # a position along each swept parameter
Sample = Mapping[str, np.ndarray]

_BLANKS = "done/blank"
_LEVEL = 1
CODECS: list[dict[str, Any]] = [
    {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": False}},
    {"name": "crc32c"},
]


class DamagedChunkError(DcavityError):
    """A chunk is absent where it is needed, or is not what was written."""


class Chunk(NamedTuple):
    """Consecutive samples at one point of the sweep. Each variable has one file for them."""

    point: Point
    number: int

    @property
    def name(self) -> str:
        return "-".join(map(str, (*self.point, self.number)))


class Store:
    """Reads and writes the chunks of a store. It holds no data, so workers can be sent it."""

    def __init__(self, files: Files, root: Document) -> None:
        if not is_ours(root):
            raise InputError(
                f"{files.location} was rewritten by another program. open_results reads it, "
                "but dcavity cannot add to it or check it."
            )
        self.files = files
        self.variables, self.measurements = variables_of(root), measurements_of(root)
        arrays = {name: arrays_of(root)[name] for name in self.variables}
        # Release 0.1 had no setting `method`, and did not note which results are blank.
        self.is_first_release = "method" not in json.loads(root["attributes"]["experiment"])
        *sweep, self.samples = arrays["done"]["shape"]
        self.sweep = tuple(sweep)
        self.length = _chunk_shape(arrays["done"])[-1]
        # A block is a chunk without the axes of the sweep; its samples lie along one axis.
        self._shapes = {name: _chunk_shape(array)[len(sweep) :] for name, array in arrays.items()}
        self._axes = {
            name: array["dimension_names"].index("sample") - len(sweep)
            for name, array in arrays.items()
        }
        self.data_variables = [name for name in arrays if name != "done"]

    def span(self, chunk: Chunk) -> range:
        """The indices of the samples that a chunk has room for."""
        return range(chunk.number * self.length, (chunk.number + 1) * self.length)

    def key(self, name: str, chunk: Chunk) -> str:
        """The path of a variable's chunk within the store."""
        inner = [0] * len(self._shapes[name])
        inner[self._axes[name]] = chunk.number
        return "/".join(map(str, (name, "c", *chunk.point, *inner)))

    def started(self) -> Iterator[Chunk]:
        """The chunks that have a file of ``done`` flags."""
        for key in self.files.keys("done/c"):
            parts = key.split("/")[2:]
            if len(parts) == len(self.sweep) + 1 and all(part.isdigit() for part in parts):
                chunk = Chunk(tuple(map(int, parts[:-1])), int(parts[-1]))
                if self.span(chunk).start < self.samples:
                    yield chunk

    def read(self, name: str, chunk: Chunk) -> np.ndarray:
        """One variable's chunk, with the samples along the first axis."""
        key = self.key(name, chunk)
        content = self.files.read(key)
        if content is None:
            raise DamagedChunkError(f"{key} is missing")
        try:
            return np.moveaxis(self._decode(name, content), self._axes[name], 0)
        except DamagedChunkError:
            raise DamagedChunkError(f"{key} is damaged") from None

    def flags(self, chunk: Chunk) -> np.ndarray:
        """A chunk's ``done`` flags, taken on trust. Those that cannot be read count as not set."""
        with suppress(DamagedChunkError):
            return self.read("done", chunk)
        return np.zeros(self.length, bool)

    def noted_blank(self, name: str, chunk: Chunk) -> list[int]:
        """The rows of a variable's chunk that were written, and are blank all the same."""
        return _parse_blanks(self.files.read(f"{_BLANKS}/{chunk.name}.json")).get(name, [])

    def forget(self, chunk: Chunk, lost: np.ndarray) -> None:
        """Clear the flags of the ``lost`` rows, and remove the files that cannot be read."""

        def clear(old: bytes | None) -> bytes:
            with suppress(DamagedChunkError):
                return encode(self._decode("done", old or b"") & ~lost)
            return encode(np.zeros_like(lost))

        if lost.all():
            self.files.delete(self.key("done", chunk))
        else:
            self.files.update(self.key("done", chunk), clear)
        for name in self.data_variables:
            try:
                self.read(name, chunk)
            except DamagedChunkError:
                self.files.delete(self.key(name, chunk))

    def check_fits(self, sample: Sample) -> None:
        """Refuse a sample with more eigenvalues than the store has room for."""
        for name, values in sample.items():
            is_padded = name in self.variables and self.variables[name].is_padded
            if is_padded and len(values) > (room := self._shapes[name][-1]):
                raise InputError(
                    f"the matrix has {len(values)} eigenvalues, but the store has room for "
                    f"{room}, the size of the trial matrix"
                )

    def write(self, chunk: Chunk, samples: Mapping[int, Sample]) -> None:
        """Add samples, given by index, to a chunk. A variable that one leaves out stays blank."""
        if not samples:
            return
        blanks: dict[str, list[int]] = {}
        for name in self.data_variables:
            self.files.update(self.key(name, chunk), partial(self._merge, name, chunk, samples))
            for index, sample in samples.items():
                if name not in sample or is_blank(self.variables[name], sample[name][None])[0]:
                    blanks.setdefault(name, []).append(index % self.length)
        if blanks:
            self.files.update(f"{_BLANKS}/{chunk.name}.json", partial(_merge_blanks, blanks))
        self.files.update(self.key("done", chunk), partial(self._merge, "done", chunk, samples))

    def _decode(self, name: str, content: bytes) -> np.ndarray:
        return decode(content, self.variables[name].dtype, self._shapes[name])

    def _merge(
        self, name: str, chunk: Chunk, samples: Mapping[int, Sample], old: bytes | None
    ) -> bytes:
        """The content of a variable's file, after these samples are added to the `old` one."""
        variable = self.variables[name]
        block = np.full(self._shapes[name], variable.fill, dtype=variable.dtype)
        if old is not None:
            try:
                block = self._decode(name, old)
            except DamagedChunkError:
                self.files.delete(self.key("done", chunk))  # its other samples are lost
        rows = np.moveaxis(block, self._axes[name], 0)
        for index, sample in samples.items():
            row = index % self.length
            if name == "done":
                rows[row] = True
            elif name not in sample:
                continue
            elif variable.is_padded:
                rows[row, : len(sample[name])] = sample[name]
            else:
                rows[row] = np.reshape(sample[name], rows.shape[1:])
        return encode(block)


def is_blank(variable: Variable, rows: np.ndarray) -> np.ndarray:
    """Which of a variable's samples hold nothing but its fill value."""
    unset = np.isnan(rows) if rows.dtype.kind == "f" else rows == variable.fill
    return unset.all(axis=tuple(range(1, rows.ndim)))


def _parse_blanks(content: bytes | None) -> dict[str, list[int]]:
    with suppress(ValueError):  # without the note, its samples count as lost
        return json.loads(content or b"")
    return {}


def _merge_blanks(blanks: dict[str, list[int]], old: bytes | None) -> bytes:
    known = _parse_blanks(old)
    merged = {name: sorted({*rows, *known.get(name, ())}) for name, rows in blanks.items()}
    return json.dumps(known | merged, sort_keys=True).encode()


def is_ours(root: Document) -> bool:
    """Whether a store is laid out as dcavity writes it, unlike a copy that xarray saved."""
    variables, arrays = variables_of(root), arrays_of(root)
    return "done" in variables and all(
        _is_ours(variables[name], arrays[name]) for name in variables
    )


def _chunk_shape(array: Document) -> tuple[int, ...]:
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"])


def _is_ours(variable: Variable, array: Document) -> bool:
    """Whether an array has the codecs and the chunks that this module writes."""
    dims = array.get("dimension_names") or ()
    if "sample" not in dims or array["data_type"] != variable.dtype:
        return False
    after = dims.index("sample") + 1
    codecs = [codec["name"] for codec in array["codecs"]]
    whole = _chunk_shape(array)[after:] == tuple(array["shape"][after:])
    return whole and codecs == ["bytes", "zstd", "crc32c"]


def encode(block: np.ndarray) -> bytes:
    values = block.astype(block.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = bytes(Zstd(_LEVEL).encode(values))
    return packed + _checksum(packed)


def decode(content: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = unpack(content)
        return np.frombuffer(values, np.dtype(dtype).newbyteorder("<")).reshape(shape).copy()
    except (RuntimeError, ValueError) as error:
        raise DamagedChunkError(str(error)) from None


def unpack(content: bytes) -> bytes:
    if not is_intact(content):
        raise DamagedChunkError("the checksum does not match")
    return Zstd().decode(content[:-4])


def is_intact(content: bytes | None) -> bool:
    """Whether a file is there and matches its checksum."""
    return content is not None and len(content) > 4 and _checksum(content[:-4]) == content[-4:]


def _checksum(packed: bytes) -> bytes:
    return google_crc32c.value(packed).to_bytes(4, "little")
