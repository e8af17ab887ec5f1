"""Tables that hold a whole matrix, with or without the names of its rows and columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.entries import to_sparse
from dcavity.readers.matrix import LabelledMatrix, count, option, quote
from dcavity.readers.network import as_labels
from dcavity.readers.numbers import real_table
from dcavity.readers.options import Reading
from dcavity.readers.tables.cells import (
    MISSING,
    Row,
    Table,
    is_number,
    may_be_plain,
    read_weights,
    whole_number,
)
from dcavity.readers.tables.header import (
    WEIGHT,
    bare_name,
    complex_parts,
    has_known_ends,
    is_no_weight,
    matching,
)
from dcavity.resources import require_memory

_BYTES_PER_CELL = 80
_UNIT = "\x01"  # Parts the cells of a row, which take far less room as one string.


@dataclass(frozen=True)
class Block:
    """Where the numbers of a table stand: in `width` cells after the first `left` of each row."""

    body: Table
    sample: list[Row]
    left: int
    width: int
    names: list[str] | None
    has_row_names: bool
    is_square: bool


def find_block(table: Table, header: bool | None) -> Block | None:
    """The block of numbers under any titles and names, or None if the table is not of numbers."""
    rows = table.sample()
    if len(rows) < 2:
        return None
    margin = next(k for k, cell in enumerate(rows[-1].cells) if cell)
    rows = [Row(line, cells if any(cells[:margin]) else cells[margin:]) for line, cells in rows]
    width = max(len(row.cells) for row in rows[len(rows) // 2 :])

    def is_entries(cells: list[str]) -> bool:
        numbers = sum(bool(is_number(cell) or MISSING.fullmatch(cell)) for cell in cells[1:100])
        is_short = len(cells) < width and cells == firsts[-len(cells) :]
        is_names = is_short or (not cells[0] and (not numbers or _are_ids(cells[1:])))
        return (
            2 * numbers >= min(width, 100) - 1 and len(cells) > min(2, width - 1) and not is_names
        )

    firsts = [row.cells[0] for row in rows]
    start = next((k for k, row in enumerate(rows) if is_entries(row.cells)), None)
    if start is None or width < 2 or not is_entries(rows[-1].cells):
        return None
    lines = replace(table, first=rows[start].line).lines()
    filled = (line for _, line in lines if line.strip(f' \t"{table.separator}'))
    height = sum(1 for _ in islice(filled, width + 2))
    top = rows[start].cells
    if header:
        height, start = height + start - 1, 1
    elif header is None and _are_numbers_as_names(top, firsts[start + 1 :], width, height):
        height, start = height - 1, start + 1
    if not (sample := rows[start:]):
        return None
    above = rows[start - 1].cells if start and header is not False else []
    names = above if len(above) in (width - 1, width) and len(above) > 1 else None
    firsts = firsts[start:]
    # One word among numbers is a fault, not a name.
    has_row_names = 2 * sum(not is_number(cell) for cell in firsts) > len(firsts)
    if names and not has_row_names:
        corner = bare_name(names[0])
        is_numbered = height == width - 1 and _is_counter(firsts)
        is_short = len(names) < width and (is_numbered or len(set(firsts)) == len(firsts))
        has_row_names = is_short or is_numbered or corner in ("", "id", "unnamed0", "index")
        has_row_names |= height == width - 1 and names[1 : len(firsts) + 1] == firsts
    elif not has_row_names:
        has_row_names = height == width - 1 > 3 and _is_counter(firsts)
    if (width := width - has_row_names) < 2:
        return None
    names = names[-width:] if names and len(names) >= width else None
    body = replace(table, first=sample[0].line)
    return Block(body, sample, margin + has_row_names, width, names, has_row_names, height == width)


def begins_with_counter(block: Block) -> bool:
    """Whether the first column of entries counts 0, 1, 2 or 1, 2, 3, as row numbers would."""
    numbers = [str(whole_number(row.cells[0])) for row in block.sample]
    return not (block.is_square or block.has_row_names) and _is_counter(numbers)


def _are_ids(cells: list[str]) -> bool:
    """Whether cells can name columns: they differ, and any numbers among them are whole."""
    numbers = (cell for cell in cells if is_number(cell))
    return len(set(cells)) == len(cells) and all(cell.lstrip("-").isdecimal() for cell in numbers)


def _is_counter(cells: list[str]) -> bool:
    return any(cells == [str(base + k) for k in range(len(cells))] for base in (0, 1))


def _are_numbers_as_names(top: list[str], firsts: list[str], width: int, height: int) -> bool:
    """Whether a first row of numbers names the columns, as that of pandas does."""
    if len(top) == width - 1:
        return top[: len(firsts)] == firsts
    if not is_number(top[0]) and not MISSING.fullmatch(top[0]):
        return height == width and top[1 : len(firsts) + 1] == firsts and _are_ids(top[1:])
    return height == width + 1 and width > 3 and _is_counter(top)


def read_block(block: Block, reading: Reading) -> tuple[np.ndarray, list[str] | None]:
    """The numbers, and the names of their rows."""
    body, left, width = block.body, block.left, block.width
    for line, remark in replace(body, first=1).lines(commented=True):
        if MISSING.fullmatch(remark.replace(body.separator, " ").split()[0]):
            raise InputError(f"line {line} begins with {quote(remark)}, a spreadsheet's error.")
    is_plain = may_be_plain(body.separator, reading)
    if is_plain and not left:
        separator = None if body.separator == " " else body.separator
        if (plain := real_table((line for _, line in body.lines()), width, separator)) is not None:
            return plain, None
    lines, names, texts = [], [], []
    for line, cells in body.rows():
        if len(cells) != left + width or not all(cells[left:]):
            raise InputError(
                f"line {line}, {quote(' '.join(cells))}, does not hold the {width} entries of a "
                "row of this matrix: the file is truncated, or a cell is empty."
            )
        lines.append(line)
        names += [cells[left - 1]] * block.has_row_names
        texts.append(_UNIT.join(cells[left:]))
    if is_plain and (plain := real_table(texts, width, _UNIT)) is not None:
        return plain, names or None
    require_memory(_BYTES_PER_CELL * width * len(lines), "This table")
    words = np.array(_UNIT.join(texts).split(_UNIT), object)
    values = read_weights(
        words, body.separator, reading, lambda k: f"line {lines[k // width]}", advice=""
    )
    return values.reshape(-1, width), names or None


def from_dense(
    values: np.ndarray,
    rows: Sequence[Any] | None,
    columns: Sequence[Any] | None,
    kind: str,
    reading: Reading,
    *,
    digits: bool = True,
) -> LabelledMatrix:
    """The matrix, with its columns in the order of its rows if they have the same names."""
    is_square = values.shape[0] == values.shape[1]
    reading.notes.append(f"{kind}, {count(len(values), 'row')} of {values.shape[1]:,} entries")
    if rows and columns and list(rows) != list(columns) and not reading.bipartite:
        place = {name: k for k, name in enumerate(columns)}
        # Rows and columns may well both be numbered.
        are_named = is_square or not all(str(name).isdecimal() for name in columns)
        if is_square and len(place) == len(rows) and set(rows) == set(place):
            values = values[:, [place[name] for name in rows]]
            reading.notes.append("put the columns in the order of the rows")
        elif are_named and not set(rows).isdisjoint(place):
            odd = min(map(str, set(rows) ^ set(place)), default=rows[0])
            reading.doubts.append(
                f"rows and columns share some names, but not {quote(odd)}, and were taken as they "
                f"stand. If they are two kinds of node, give {option('bipartite')}."
            )
    rows = rows or (columns if is_square and not reading.bipartite else None)

    def labelled(names: Sequence[Any] | None) -> np.ndarray | None:
        is_unique = names and len(set(names)) == len(names)
        return as_labels(names, digits=digits) if names and is_unique else None

    matrix, labels, others = to_sparse(values), labelled(rows), labelled(columns)
    if not reading.bipartite:
        return reading.result(matrix, labels)
    labels = np.arange(values.shape[0]) if labels is None else labels
    return reading.result(matrix, labels, np.arange(values.shape[1]) if others is None else others)


def is_symmetric(values: np.ndarray) -> bool:
    """Whether an array is Hermitian, to the digits that a table may have kept."""
    if values.shape[0] != values.shape[1]:
        return False
    return bool(np.allclose(values, values.conj().T, rtol=1e-3, atol=0))


def name_edges(names: Sequence[str]) -> bool:
    """Whether column names speak of edges."""
    telling = matching(WEIGHT, names) or any(map(is_no_weight, names[1:]))
    telling = telling or (len(names) <= 4 and bool(complex_parts(names)))
    return len(names) < 20 and (has_known_ends(names) or bool(telling))
