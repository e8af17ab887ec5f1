"""Matrix Market files.

numpy parses the entries, because `scipy.io.mmread` (1.17) reads 1,5 as 1 and 1.5D+03 as 1.5,
doubles a symmetric file that lists both triangles, and can crash on a damaged last line.
"""

import re
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.files import check_shape, numbered_lines
from dcavity.readers.matrix import LabelledMatrix, count, quote
from dcavity.readers.pairs import assemble, symmetrized

_BANNER = re.compile(r"(?im)^[ \t]*%{1,2}[ \t]*MatrixMarket[ \t]+(?=matrix|vector)(.*)$")
# How many numbers make one value.
_FIELDS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS: dict[str, Callable[[np.ndarray], np.ndarray] | None] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


def is_matrix_market(text: str) -> bool:
    """Whether a banner stands near the top."""
    return _BANNER.search(text, 0, 2**16) is not None


def read_matrix_market(text: str, rule: str | None) -> LabelledMatrix:
    """Read the coordinate or array form, with any field and symmetry."""
    form, field, symmetry = _banner(text)
    size_line, sizes = _sizes(text, 3 if form == "coordinate" else 2)
    shape = (sizes[0], sizes[1])
    if symmetry != "general" and shape[0] != shape[1]:
        raise InputError(f"line {size_line}: a {symmetry} matrix must be square.")
    # The array form lists a triangle, and a skew-symmetric one leaves out its diagonal.
    offset = int(symmetry == "skew-symmetric")
    if form == "coordinate":
        promised = sizes[2]
    elif symmetry == "general":
        promised = shape[0] * shape[1]
    else:
        promised = (shape[0] - offset) * (shape[0] - offset + 1) // 2
    check_shape(shape, promised)

    def describe(entry: int) -> str:
        number, line = next(islice(_content(text, size_line + 1), entry, None))
        return f"line {number} is {quote(line.strip())}"

    indices = 2 if form == "coordinate" else 0
    table = _entries(text, size_line + 1, indices + _FIELDS[field])
    if len(table) != promised:
        raise InputError(
            f"line {size_line} promises {count(promised, 'entry', 'entries')}, but the file holds "
            f"{len(table):,}: it is truncated, or its header is wrong."
        )
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"{describe(int(finite.argmin()))}, but entries must be finite.")

    if form == "coordinate":
        index = table[:, :2]
        if not (valid := ((index >= 1) & (index <= shape) & (index % 1 == 0)).all(axis=1)).all():
            raise InputError(
                f"{describe(int(valid.argmin()))}, but rows run from 1 to {shape[0]} "
                f"and columns from 1 to {shape[1]}."
            )
        row, column = index.T.astype(np.int64) - 1
    elif symmetry == "general":
        column, row = np.divmod(np.arange(promised), shape[0])
    else:
        column, row = np.triu_indices(shape[0], offset)
    values = np.ones(promised) if field == "pattern" else table[:, indices]
    if field == "complex":
        values = values + 1j * table[:, -1]

    matrix, notes = assemble(
        row, column, values, shape, mirror=_MIRRORS[symmetry], rule=rule, describe=describe
    )
    is_hermitian = symmetry == "hermitian" or (symmetry == "symmetric" and field != "complex")
    if rule is not None and not is_hermitian and shape[0] == shape[1]:
        matrix = symmetrized(sp.csr_array(matrix), rule)
        notes.append(f"symmetrised by {rule}")
    kind = f"Matrix Market, {form} {field} {symmetry}, {count(promised, 'entry', 'entries')}"
    return LabelledMatrix(matrix, (kind, *notes))


def _banner(text: str) -> tuple[str, str, str]:
    found = _BANNER.search(text)
    match found[1].lower().split() if found else []:
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _FIELDS and symmetry in _MIRRORS and (form, field) != ("array", "pattern")
        ):
            return form, field, symmetry
    raise InputError(
        "a Matrix Market file begins like '%%MatrixMarket matrix coordinate real symmetric', "
        f"not {quote(found[0] if found else next(numbered_lines(text))[1])}."
    )


def _content(text: str, first: int = 1) -> Iterator[tuple[int, str]]:
    return (item for item in numbered_lines(text, first) if item[1].lstrip()[0] != "%")


def _sizes(text: str, expected: int) -> tuple[int, list[int]]:
    for number, line in _content(text):
        words = line.partition("%")[0].split()
        if len(words) != expected or not all(w.isdecimal() and len(w) < 100 for w in words):
            names = "rows, columns and entries" if expected == 3 else "rows and columns"
            raise InputError(f"line {number} should give the numbers of {names}: {quote(line)}.")
        return number, [int(word) for word in words]
    raise InputError("the file is truncated: it ends before the line that gives its size.")


def _entries(text: str, first: int, width: int) -> np.ndarray:
    """The numbers from line `first` on, one row for each entry."""
    if next(_content(text, first), None) is None:
        return np.empty((0, width))
    try:
        table = np.loadtxt((line for _, line in numbered_lines(text, first)), comments="%", ndmin=2)
        if table.shape[1] == width:
            return table
    except ValueError:
        pass  # Go line by line, to read Fortran's exponents or to name the fault.
    return np.fromiter((_entry(*item, width) for item in _content(text, first)), (float, (width,)))


def _entry(number: int, line: str, width: int) -> list[float]:
    words = line.partition("%")[0].lower().replace("d", "e").replace("−", "-").split()
    try:
        if len(words) == width and "_" not in line:
            return [float(word) for word in words]
    except ValueError:
        pass
    raise InputError(
        f"line {number} should hold {count(width, 'number')} written like 12 or -1.5e3, but is "
        f"{quote(line.strip())}: the file is truncated or does not match its banner."
    )
