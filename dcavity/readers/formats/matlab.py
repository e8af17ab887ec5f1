"""MATLAB's .mat files of every version, and the text that Octave's `save` writes."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.entries import choose_variable
from dcavity.readers.files import check_shape, check_unpacked, damaged, library, parser_errors
from dcavity.readers.matrix import LabelledMatrix
from dcavity.readers.numbers import numbers_in
from dcavity.readers.options import Reading
from dcavity.readers.tables.from_frame import read_array
from dcavity.readers.text import MAX_ROW, check_lines, content_lines, line_at
from dcavity.resources import require_memory

# Versions 4 to 7. scipy believes the sizes and indices that they state, so these are checked first.

# Codes of the MAT-file format: types of element, then classes of array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_MAT_HEADER = 128
_PIECE = 2**13  # zlib makes at most 8 MiB of it


def is_mat4(data: bytes) -> bool:
    """Whether the data begin like a variable of version 4, which has no mark."""
    for machine, order in enumerate("<>" if len(data) > 20 else ""):
        kind, _, _, is_complex, length = struct.unpack_from(order + "5I", data)
        # The digits of `kind`: byte order, 0, type of number, and full, text or sparse.
        if re.fullmatch(rf"{machine}0[0-5][0-2]", f"{kind:04}") and is_complex < 2:
            return re.fullmatch(rb"[!-~][ -~]*\0+", data[20 : 20 + length]) is not None
    return False


def is_mat5(data: bytes) -> bool:
    """Whether the data begin like a MAT-file of version 5 to 7."""
    return data[124:128] in (b"\0\1IM", b"\1\0MI") or data.startswith(b"MATLAB 5.0 MAT-file")


def read_mat(data: bytes, reading: Reading) -> LabelledMatrix:
    """Read the one matrix among the variables."""
    with parser_errors(".mat"):
        warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
        stream = _inflated(data) if is_mat5(data) else io.BytesIO(data)
        found = dict(_mat_matrices(scipy.io.loadmat(stream, spmatrix=False)))
        name = choose_variable({name: value.shape for name, value in found.items()}, reading)
        return read_array(found[name], f"MATLAB .mat, variable {name}", reading)


def _mat_matrices(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every numerical matrix with its dotted name, those inside structs included."""
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            fields = dict(zip(value.dtype.names, value.item(), strict=True))
            yield from _mat_matrices(fields, f"{prefix}{name}.")
        elif value.ndim == 2 and value.dtype.kind in "biufc":
            yield prefix + name, value


def _inflated(data: bytes) -> io.BytesIO:
    """The same MAT-file without compression, once every size in it has been checked."""
    order = "<" if data[126:128] == b"IM" else ">"
    plain = io.BytesIO()
    plain.write(data[:_MAT_HEADER])
    for code, body in _elements(memoryview(data)[_MAT_HEADER:], order):
        if code == _COMPRESSED:
            code, body = next(_elements(_inflate(body, order, plain.tell()), order))
        _check_array(body, order)
        plain.write(struct.pack(order + "II", code, len(body)))
        plain.write(body)
    plain.seek(0)
    return plain


def _inflate(body: memoryview, order: str, held: int) -> memoryview:
    """One compressed element, if there is room for the length that its tag states."""
    inflater = zlib.decompressobj()
    element = bytearray(inflater.decompress(body[:_PIECE]))
    length = struct.unpack_from(order + "II", element)[1]
    check_unpacked(held + length)
    for start in range(_PIECE, len(body), _PIECE):
        if len(element) > length + 16:
            raise damaged(f"an element claims {length:,} bytes, but unpacks to more")
        element += inflater.decompress(body[start : start + _PIECE])
    if not inflater.eof:
        raise damaged("a compressed element is cut short")
    return memoryview(element)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start < len(data):
        code, length = struct.unpack_from(order + "II", data, start)
        if code >> 16:  # Up to four bytes share their tag's eight.
            yield code & 0xFFFF, data[start + 4 : start + 4 + min(code >> 16, 4)]
            start += 8
            continue
        if length > len(data) - start - 8:
            raise damaged(f"an element claims {length:,} bytes, more than the file holds")
        yield code, data[start + 8 : start + 8 + length]
        start += 8 + length + (0 if code == _COMPRESSED else -length % 8)


def _check_array(body: memoryview, order: str) -> None:
    if not body:
        return
    parts = _elements(body, order)
    (flags,) = struct.unpack_from(order + "I", next(parts)[1])
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    if kind != _OPAQUE:
        shape = np.frombuffer(next(parts)[1], order + "i4").tolist()
        if min(shape) < 0 or (kind != _SPARSE and math.prod(shape) > len(body)):
            raise damaged(f"an array claims a size of {shape}, more than the file holds")
    plain = 0
    for code, part in parts:
        if code == _MATRIX and kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            _check_array(part, order)
        elif code in _PLAIN_TYPES:
            plain += 1
        else:
            raise ValueError(f"unknown type of element, {code}")
    # A name, two arrays of indices if sparse, the values, and their imaginary parts.
    if _SPARSE - 1 <= kind < _FUNCTION and plain < 2 + 2 * (kind == _SPARSE) + is_complex:
        raise damaged("an array lacks its values")


# Version 7.3, which is HDF5

_NUMERIC = {"double", "single", "logical"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def is_mat73(data: bytes) -> bool:
    """Whether the data begin like a MAT-file of version 7.3."""
    return data[124:128] in (b"\0\2IM", b"\2\0MI") or data.startswith(b"MATLAB 7.3 MAT-file")


def read_mat73(data: bytes, reading: Reading) -> LabelledMatrix:
    """Read the one matrix among the variables."""
    h5py = library("h5py", "MATLAB 7.3")
    if b"\x89HDF" not in data:
        raise damaged("no HDF5 data follow its header")
    with parser_errors(".mat"), h5py.File(io.BytesIO(data), "r") as file:
        found = {
            name: (item, shape) for name, item, shape in _mat73_matrices(h5py, file, "", set())
        }
        name = choose_variable({name: shape for name, (_, shape) in found.items()}, reading)
        item, shape = found[name]
        if isinstance(item, h5py.Dataset):
            array = _dataset_values(item).T  # MATLAB stores by columns.
        else:
            parts = _members(h5py, item)
            values, rows = (
                _dataset_values(parts[k]) if k in parts else np.empty(0) for k in ("data", "ir")
            )
            starts = _dataset_values(parts["jc"]).ravel().astype(np.int64)
            array = sp.csc_array((values.ravel(), rows.ravel().astype(np.int64), starts), shape)
        return read_array(array, f"MATLAB 7.3, variable {name}", reading)


def _members(h5py: Any, group: Any) -> dict[str, Any]:
    """What a group holds itself. A link could lead to another file, so none is followed."""
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError(f"{name!r} is a link, which may lead outside the file.")
    return {name: group[name] for name in group if not name.startswith("#")}


def _mat73_matrices(
    h5py: Any, group: Any, prefix: str, seen: set[Any]
) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """Every numerical matrix with its dotted name and shape, those inside structs included."""
    for name, item in _members(h5py, group).items():
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(item, h5py.Dataset):
            if item.ndim == 2 and kind in _NUMERIC and item.dtype.kind != "O":
                yield prefix + name, item, item.shape[::-1]
        elif "MATLAB_sparse" in item.attrs:
            rows = int(np.ravel(item.attrs["MATLAB_sparse"])[0])
            yield prefix + name, item, (rows, _members(h5py, item)["jc"].size - 1)
        elif item.id not in seen:
            seen.add(item.id)
            yield from _mat73_matrices(h5py, item, f"{prefix}{name}.", seen)


def _dataset_values(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name!r} keeps its numbers outside the file.")
    check_unpacked(dataset.size * dataset.dtype.itemsize)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


# Octave's text

_VARIABLE = re.compile(
    r"(?m)^[ \t]*[#%] name: (\S+)\s*\n[ \t]*[#%] type: (?:global )?(.*)"
    r"((?:\s*\n[ \t]*[#%] (?:nnz|rows|columns|ndims): \d{1,18})*)"
)
_DIMENSIONS = re.compile(r"\s*(\d{1,18})[ \t]+(\d{1,18})")


class _OctaveVariable(NamedTuple):
    kind: str
    shape: tuple[int, int]
    facts: dict[str, int]
    body: slice


def is_octave(text: str) -> bool:
    """Whether a variable's name and type stand near the top, as Octave writes them."""
    first = _VARIABLE.search(text, 0, 2**12)
    return first is not None and (bool(first[3]) or "Created by Octave" in text[: 2**12])


def read_octave(text: str, reading: Reading) -> LabelledMatrix:
    """Read the one full, sparse or diagonal matrix among the variables."""
    check_lines(text, MAX_ROW)
    found = _octave_variables(text)
    name = choose_variable({name: variable.shape for name, variable in found.items()}, reading)
    array = _octave_array(text, name, found[name])
    rows, columns = array.shape
    # Such a matrix, saved as text, is an edge list like any other.
    is_list = found[name].kind == "matrix" and rows != columns and columns in (2, 3)
    if is_list and reading.format is None and not (array[:, :2] % 1).any():
        reading.format = "edges"
    return read_array(array, f"Octave text, variable {name}", reading)


def _octave_variables(text: str) -> dict[str, _OctaveVariable]:
    heads = list(_VARIABLE.finditer(text))
    found: dict[str, _OctaveVariable] = {}
    for head, end in zip(heads, [*(h.start() for h in heads[1:]), len(text)], strict=True):
        kind, start = head[2].strip(), head.end()
        facts = {fact: int(value) for fact, value in re.findall(r"(\w+): (\d+)", head[3])}
        if not kind.endswith("matrix") or "permutation" in kind:
            continue
        if facts.get("ndims") == 2 and (stated := _DIMENSIONS.match(text, start)):
            shape, start = (int(stated[1]), int(stated[2])), stated.end()
        elif "rows" in facts and "columns" in facts:
            shape = facts["rows"], facts["columns"]
        else:
            continue
        # Fields of structs and elements of cells may share a name.
        name = head[1] if head[1] not in found else f"{head[1]}#{len(found) + 1}"
        found[name] = _OctaveVariable(kind, shape, facts, slice(start, end))
    return found


def _octave_array(text: str, name: str, variable: _OctaveVariable) -> Any:
    kind, shape, facts, body = variable
    require_memory(20 * (body.stop - body.start), "This Octave file")
    above = line_at(text, body.start) - 1
    numbers: list[float] = []
    for number, line in content_lines(text[body], "#%"):
        words = (re.sub("[(,)]", " ", line) if "complex" in kind else line).split()
        numbers += numbers_in(words, above + number, line)

    indices, parts = 2 * ("sparse" in kind), 1 + ("complex" in kind)
    full = min(shape) if "diagonal" in kind else shape[0] * shape[1]
    entries = facts.get("nnz", 0) if indices else full
    if len(numbers) != entries * (indices + parts):
        raise InputError(
            f"the header of {name} promises {entries * (indices + parts):,} numbers, but "
            f"{len(numbers):,} follow: the file is truncated, or its header is wrong."
        )
    check_shape(shape, entries)
    table = np.array(numbers).reshape(entries, indices + parts)
    values = table[:, indices] + 1j * table[:, -1] if parts == 2 else table[:, indices]
    if indices:
        index = table[:, :2]
        if ((index < 1) | (index > shape) | (index % 1 != 0)).any():
            raise InputError(f"an index of {name} lies outside {shape[0]} × {shape[1]}.")
        return sp.coo_array((values, tuple(index.T.astype(np.int64) - 1)), shape)
    if "diagonal" in kind:
        return sp.diags_array(values, shape=shape)
    return values.reshape(shape, order="F" if "ndims" in facts else "C")
