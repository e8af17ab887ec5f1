"""numpy's .npy and .npz files, and scipy's sparse .npz. Pickled objects are never loaded."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from dcavity.readers.entries import choose_variable
from dcavity.readers.files import check_unpacked, damaged, parser_errors
from dcavity.readers.matrix import LabelledMatrix
from dcavity.readers.options import Reading
from dcavity.readers.tables.from_frame import read_array

# How people name the parts of a sparse matrix in np.savez, perhaps after a prefix such as adj_.
_PARTS = (("data", "indices", "indptr", "shape"), ("data", "row", "col", "shape"))


def read_npy(data: bytes, reading: Reading) -> LabelledMatrix:
    """Read what `numpy.save` wrote."""
    with parser_errors(".npy"):
        _shape(io.BytesIO(data), len(data))
        return read_array(np.load(io.BytesIO(data)), "numpy .npy", reading)


def read_npz(data: bytes, reading: Reading) -> LabelledMatrix:
    """Read what `scipy.sparse.save_npz` or `numpy.savez` wrote."""
    with parser_errors(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        shapes = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    shapes[member.filename[:-4]] = _shape(stream, member.file_size)
        if {"format", "shape", "data"} <= set(shapes) and reading.variable is None:
            return read_array(sp.load_npz(io.BytesIO(data)), "scipy .npz", reading)

        sparse = {
            prefix.rstrip("_.") or "data": [prefix + part for part in parts]
            for prefix in (name.removesuffix("data") for name in shapes)
            for parts in _PARTS
            if all(prefix + part in shapes for part in parts)
        }
        matrices = {name: shape for name, shape in shapes.items() if len(shape) == 2}
        with np.load(io.BytesIO(data)) as arrays:
            matrices |= {name: tuple(arrays[parts[3]].tolist()) for name, parts in sparse.items()}
            name = choose_variable(matrices, reading)
            array = _sparse(arrays, sparse[name]) if name in sparse else arrays[name]
        return read_array(array, f"numpy .npz, array {name}", reading)


def _shape(stream: IO[bytes], size: int) -> tuple[int, ...]:
    """The shape that a header states, which numpy would allocate on trust."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > size - stream.tell():
        raise damaged(f"an array claims a size of {shape}, more than the file holds")
    return shape


def _sparse(arrays: Any, parts: list[str]) -> Any:
    values, one, other, shape = (arrays[part] for part in parts)
    shape = tuple(shape.tolist())
    if parts[1].endswith("row"):
        return sp.coo_array((values, (one, other)), shape)
    by_rows = len(other) == shape[0] + 1
    return (sp.csr_array if by_rows else sp.csc_array)((values, one, other), shape)
