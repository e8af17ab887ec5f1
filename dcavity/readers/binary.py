"""scipy's .npz and MATLAB's .mat files.

scipy reads both, but believes the sizes and indices that they state. These are checked first.
"""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.files import check_shape, check_unpacked
from dcavity.readers.matrix import LabelledMatrix, count, option
from dcavity.readers.pairs import drop_zeros, symmetrized

# Codes of the MAT-file format: types of element, then classes of array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_MAT_HEADER = 128
_PIECE = 2**13  # zlib makes at most 8 MiB of it


def is_mat(data: bytes) -> bool:
    """Whether the data begin like a MAT-file of version 5 or later."""
    return data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_npz(data: bytes, packed: int, rule: str | None) -> LabelledMatrix:
    """Read what `scipy.sparse.save_npz` wrote. `packed` is the size of the file on disk."""
    with _refusing_damage(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            raise InputError(
                "this zip archive was not written by scipy.sparse.save_npz. Save a spreadsheet "
                "as CSV; unpack any other archive and name the file inside."
            )
        check_unpacked(sum(member.file_size for member in archive.infolist()), packed)
        for member in archive.infolist():
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
                raise ValueError(f"{member.filename} claims a size of {shape}, more than it holds")
        return _checked(sp.load_npz(io.BytesIO(data)), "scipy .npz", rule)


def read_mat(data: bytes, packed: int, variable: str | None, rule: str | None) -> LabelledMatrix:
    """Read `variable`, or else SuiteSparse's Problem.A, or else the only matrix."""
    if 2 in data[124:126]:
        raise InputError("this is a MATLAB 7.3 (HDF5) file. Save it again with save(..., '-v7').")
    with _refusing_damage(".mat"):
        found = dict(_matrices(scipy.io.loadmat(_inflated(data, packed), spmatrix=False)))
        name = variable or _obvious_variable(found)
        if name not in found:
            raise InputError(
                f"choose a matrix with {option('variable')}: the file holds "
                f"{', '.join(found) or 'none'}."
            )
        return _checked(found[name], f"MATLAB .mat, variable {name}", rule)


@contextmanager
def _refusing_damage(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            yield
    except InputError:
        raise
    except Exception as error:  # The parsers raise a dozen kinds of error on damaged input.
        raise InputError(f"the {kind} file is truncated or damaged ({error}).") from error


def _checked(matrix: Any, kind: str, rule: str | None) -> LabelledMatrix:
    check_shape(matrix.shape, matrix.data.size if sp.issparse(matrix) else matrix.size)
    if hasattr(matrix, "check_format"):
        # A wild index would make scipy write outside its arrays.
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
    matrix = sp.csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    notes = [f"{kind}, {count(matrix.nnz, 'entry', 'entries')}", *drop_zeros(matrix)]
    if rule is not None:
        matrix = symmetrized(matrix, rule)
        notes.append(f"symmetrised by {rule}")
    return LabelledMatrix(matrix, tuple(notes))


def _matrices(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every numerical matrix with its dotted name, those inside structs included."""
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            fields = dict(zip(value.dtype.names, value.item(), strict=True))
            yield from _matrices(fields, f"{prefix}{name}.")
        elif value.ndim == 2 and value.dtype.kind in "biufc":
            yield prefix + name, value


def _obvious_variable(found: dict[str, Any]) -> str | None:
    if "Problem.A" in found:
        return "Problem.A"
    names = [name for name, value in found.items() if min(value.shape) > 1] or list(found)
    return names[0] if len(names) == 1 else None


def _inflated(data: bytes, packed: int) -> io.BytesIO:
    """The same MAT-file without compression, once every size in it has been checked."""
    order = "<" if data[126:128] == b"IM" else ">"
    plain, consumed = io.BytesIO(), 0
    plain.write(data[:_MAT_HEADER])
    for code, body in _elements(memoryview(data)[_MAT_HEADER:], order):
        if code == _COMPRESSED:
            inflater, element = zlib.decompressobj(), bytearray()
            for start in range(0, len(body), _PIECE):
                element += inflater.decompress(body[start : start + _PIECE])
                check_unpacked(plain.tell() + len(element), min(consumed + start + _PIECE, packed))
            if not inflater.eof:
                raise ValueError("a compressed element is cut short")
            consumed += len(body)
            code, body = next(_elements(memoryview(element), order))
        _check_array(body, order)
        plain.write(struct.pack(order + "II", code, len(body)))
        plain.write(body)
    plain.seek(0)
    return plain


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start < len(data):
        code, length = struct.unpack_from(order + "II", data, start)
        if code >> 16:  # Up to four bytes share their tag's eight.
            yield code & 0xFFFF, data[start + 4 : start + 4 + min(code >> 16, 4)]
            start += 8
            continue
        if length > len(data) - start - 8:
            raise ValueError(f"an element claims {length:,} bytes, more than the file holds")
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
            raise ValueError(f"an array claims a size of {shape}, more than the file holds")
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
        raise ValueError("an array lacks its values")
