"""Harwell-Boeing and Rutherford-Boeing files.

`scipy.io.hb_read` takes only the real unsymmetric kind, which leaves out most of the collection.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.entries import Entries, from_entries
from dcavity.readers.files import check_shape
from dcavity.readers.matrix import LabelledMatrix, count
from dcavity.readers.numbers import numbers_in
from dcavity.readers.options import Reading
from dcavity.readers.text import check_lines, line_at, numbered_lines

_NUMBER = r"[ \t]+(\d{1,18})"
_HEADER = re.compile(
    rf"(?im)^[ \t]*\d+{_NUMBER * 3}(?:{_NUMBER})?\s*\n"
    rf"[ \t]*([rcpiq][suhzr][ae]){_NUMBER * 3}.*\n\s*(\(.*)$"
)
# Such as (16I5) and (1P,4D20.12): a scale, the fields on a line, their width and their decimals.
_FORMAT = re.compile(r"(?i)\((?:(-?\d)P,?)?(\d*)\(?[IEDFG][SN]?([1-9]\d?)(?:\.(\d\d?))?[^()]*\)+")
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


def is_harwell_boeing(text: str) -> bool:
    """Whether the lines of counts, type and Fortran formats stand at the top."""
    return _HEADER.search(text, 0, 2**10) is not None


def read_harwell_boeing(text: str, reading: Reading) -> LabelledMatrix:
    """Read an assembled matrix of any field and symmetry. Right-hand sides are left out."""
    check_lines(text)
    header = _HEADER.search(text, 0, 2**10)
    assert header is not None
    *cards, right_sides = (int(number or 0) for number in header.groups()[:4])
    kind, shape, stored = header[5].upper(), (int(header[6]), int(header[7])), int(header[8])
    if kind[2] == "E":
        raise InputError(f"this Harwell-Boeing matrix, of type {kind}, is not assembled.")
    check_shape(shape, stored)
    symmetry, pattern = _SYMMETRIES.get(kind[1], "general"), kind[0] in "PQ"
    if symmetry != "general" and shape[0] != shape[1]:
        raise InputError(f"a {symmetry} matrix must be square.")
    last = line_at(text, header.end())
    formats = _FORMAT.findall(header[9].replace(" ", ""))
    if len(formats) < 3 - pattern:
        raise InputError(f"line {last} should give Fortran formats such as (16I5) and (4E20.12).")

    lines = islice(numbered_lines(text, last + 1), int(right_sides > 0), None)
    starts = _section(lines, cards[0], formats[0], shape[1] + 1) - 1
    row = _section(lines, cards[1], formats[1], stored) - 1
    values = np.ones(stored)
    if not pattern:
        values = _section(lines, cards[2], formats[2], stored * (1 + (kind[0] == "C")))
    if starts[0] != 0 or starts[-1] != stored or (np.diff(starts) < 0).any():
        raise InputError(f"the column pointers do not rise from 1 to {stored + 1}.")
    if ((row < 0) | (row >= shape[0]) | (row % 1 != 0)).any():
        raise InputError(f"a row index is not among 1 to {shape[0]}.")
    column = np.repeat(np.arange(shape[1]), np.diff(starts.astype(np.int64)))
    values = values.view(complex) if kind[0] == "C" else values

    def describe(k: int) -> str:
        return f"entry ({row[k] + 1:.0f}, {column[k] + 1}) is {values[k]}"

    reading.notes.append(f"Harwell-Boeing, type {kind}, {count(stored, 'entry', 'entries')}")
    entries = Entries(row.astype(np.int64), column, values, shape, describe)
    return from_entries(entries, symmetry, pattern, reading)


def _section(
    lines: Iterator[tuple[int, str]], cards: int, form: tuple[str, ...], expected: int
) -> np.ndarray:
    """The numbers on the next `cards` lines."""
    scale, fields, width = int(form[0] or 0), int(form[1] or 1), int(form[2])
    values: list[float] = []
    for number, line in islice(lines, cards):
        wanted = min(fields, expected - len(values))
        # Fields may touch, but many writers do not keep to the width that they state.
        words = line.split()
        if len(words) != wanted or max(map(len, words)) > width:
            cut = (line[k * width : (k + 1) * width] for k in range(min(wanted, len(line))))
            words = [word.replace(" ", "") for word in cut]
        found = numbers_in(words, number, line)
        if int(form[3] or 0) and any(x and "." not in w for x, w in zip(found, words, strict=True)):
            raise InputError(
                f"line {number} has a number without a point, which Fortran would divide by "
                f"10^{form[3]} and other programs would not. Write the point."
            )
        if scale:  # It applies only to numbers without an exponent.
            plain = (not re.search(r"[\d.][-+eEdD]", word) for word in words)
            found = [x / 10.0 ** (scale * p) for x, p in zip(found, plain, strict=True)]
        values += found
    if len(values) != expected:
        raise InputError(
            f"the header promises {expected:,} numbers in a section that holds {len(values):,}: "
            "the file is truncated, or its header is wrong."
        )
    return np.array(values)
