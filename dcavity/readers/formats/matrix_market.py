"""Matrix Market files."""

import re
from collections.abc import Callable, Iterator
from itertools import islice, takewhile

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.entries import MIRRORS, Entries, from_entries
from dcavity.readers.files import check_shape
from dcavity.readers.matrix import LabelledMatrix, count, option, quote
from dcavity.readers.numbers import numbers_in, real_table, tidy_columns
from dcavity.readers.options import Reading
from dcavity.readers.tables.from_text import read_table
from dcavity.readers.text import check_lines, content_lines, line_start, numbered_lines, show_line

_BANNER = re.compile(r"(?im)^[ \t]*%{1,2}[ \t]*MatrixMarket[ \t]+(?=matrix|vector)(.*)$")
_EXPECTED_BANNER = (
    "a Matrix Market file begins like '%%MatrixMarket matrix coordinate real symmetric'"
)
# How many numbers make one value.
_FIELDS = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}


def is_matrix_market(text: str) -> bool:
    """Whether a banner stands near the top."""
    return _BANNER.search(text, 0, 2**16) is not None


def read_without_banner(text: str, reading: Reading) -> LabelledMatrix:
    """Read a file named .mtx as an edge list, if a comment gives its size and counts its lines.

    Otherwise its first line may be a size, which would pass for an edge.
    """
    lines = sum(1 for _ in content_lines(text, "%#"))
    top = takewhile(lambda item: item[1].lstrip()[0] in "%#", numbered_lines(text))
    stated = (_whole_numbers(line.lstrip("# \t"), 3) for _, line in top)
    if not (sizes := next((found for found in stated if found and found[2] == lines), None)):
        raise InputError(
            f"{_EXPECTED_BANNER}, not {quote(next(numbered_lines(text))[1])}, and no comment gives "
            f"the size for its {count(lines, 'line')}. If it lists edges, give "
            f"{option('format', 'edges')}."
        )
    reading.format = "edges"
    if sizes[0] != sizes[1]:
        check_shape((sizes[0], sizes[1]), lines)
        reading.bipartite, reading.size = True, reading.size or (sizes[0], sizes[1])
    return read_table(text, reading)


def read_matrix_market(text: str, reading: Reading) -> LabelledMatrix:
    """Read the coordinate or array form, with any field and symmetry."""
    check_lines(text)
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
        return show_line(*next(islice(_content(text, size_line + 1), entry, None)))

    if form == "coordinate":
        row, column, values = _coordinates(text, size_line + 1, field, shape, describe)
    else:
        values = _values(_columns(text, size_line + 1, _FIELDS[field]))
    if len(values) != promised:
        raise InputError(
            f"line {size_line} promises {count(promised, 'entry', 'entries')}, but the file holds "
            f"{len(values):,}: it is truncated, or its header is wrong."
        )
    if form == "array" and symmetry == "general":
        column, row = np.divmod(np.arange(promised), shape[0])
    elif form == "array":
        column, row = np.triu_indices(shape[0], offset)

    reading.notes.append(
        f"Matrix Market, {form} {field} {symmetry}, {count(promised, 'entry', 'entries')}"
    )
    entries = Entries(row, column, values, shape, describe)
    return from_entries(entries, symmetry, field == "pattern", reading)


def _banner(text: str) -> tuple[str, str, str]:
    found = _BANNER.search(text)
    assert found is not None
    match found[1].lower().split():
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _FIELDS and symmetry in MIRRORS and (form, field) != ("array", "pattern")
        ):
            return form, field, symmetry
    raise InputError(f"{_EXPECTED_BANNER}, not {quote(found[0])}.")


def _content(text: str, first: int = 1) -> Iterator[tuple[int, str]]:
    return content_lines(text, "%", first)


def _whole_numbers(line: str, expected: int) -> list[int] | None:
    words = line.lstrip("% \t").partition("%")[0].split()
    fits = len(words) == expected and all(w.isdecimal() and len(w) < 100 for w in words)
    return [int(word) for word in words] if fits else None


def _sizes(text: str, expected: int) -> tuple[int, list[int]]:
    """The line that gives the size, and its numbers."""
    commented = None
    for number, line in numbered_lines(text):
        sizes = _whole_numbers(line, expected)
        if line.lstrip()[0] == "%":
            commented = (number, sizes) if sizes and expected == 3 else commented
            continue
        if commented:  # Some collections put the size in a comment. The count tells.
            lines = sum(1 for _ in _content(text))
            if commented[1][2] == lines and (sizes is None or sizes[2] != lines - 1):
                return commented
        if sizes is None:
            names = "rows, columns and entries" if expected == 3 else "rows and columns"
            raise InputError(f"line {number} should give the numbers of {names}: {quote(line)}.")
        return number, sizes
    raise InputError("the file is truncated: it ends before the line that gives its size.")


def _coordinates(
    text: str, first: int, field: str, shape: tuple[int, int], describe: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width, start = 2 + _FIELDS[field], line_start(text, first)
    separator = "\t" if "\t" in text[start : start + 40] else " "
    row, column, *values = tidy_columns(text, start, width, separator) or _columns(
        text, first, width
    )
    for index, size in zip((row, column), shape, strict=True):
        invalid = (index < 1) | (index > size)
        if invalid.any() or (index.dtype.kind == "f" and (invalid := index % 1 != 0).any()):
            raise InputError(
                f"{describe(int(invalid.argmax()))}, but rows run from 1 to {shape[0]} "
                f"and columns from 1 to {shape[1]}."
            )
    kind = np.int32 if max(shape) < 2**31 else np.int64
    row, column = (index.astype(kind, copy=False) - 1 for index in (row, column))
    return row, column, _values(values) if values else np.ones(len(row))


def _values(columns: list[np.ndarray]) -> np.ndarray:
    return np.asarray(columns[0], float) if len(columns) == 1 else columns[0] + 1j * columns[1]


def _columns(text: str, first: int, width: int) -> list[np.ndarray]:
    """The `width` columns of numbers from line `first` on."""
    if next(_content(text, first), None) is None:
        return [np.empty(0)] * width
    table = real_table((line for _, line in numbered_lines(text, first)), width)
    if table is None:  # Go line by line, to read Fortran's exponents or to name the fault.
        rows = (_entry(*item, width) for item in _content(text, first))
        table = np.fromiter(rows, (float, (width,)))
    return list(table.T)


def _entry(number: int, line: str, width: int) -> list[float]:
    words = line.partition("%")[0].split()
    if len(words) != width:
        raise InputError(
            f"{show_line(number, line)}, but should hold {count(width, 'number')}: the file is "
            "truncated or does not match its banner."
        )
    return numbers_in(words, number, line)
