"""A table in text, read as a list of edges or as a whole matrix."""

import re
from copy import deepcopy
from itertools import islice

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.entries import ConflictError
from dcavity.readers.matrix import LabelledMatrix, option, quote
from dcavity.readers.network import choose_attribute
from dcavity.readers.options import Reading
from dcavity.readers.tables import dense
from dcavity.readers.tables.cells import Table, is_number, normalised, open_table, whole_number
from dcavity.readers.tables.dense import Block
from dcavity.readers.tables.edge_list import read_edge_list
from dcavity.readers.text import MAX_ROW, as_western, check_lines, content_lines, line_at


def read_table(text: str, reading: Reading) -> LabelledMatrix:
    """Read rows of cells as what the user says they are, or else as what they look like."""
    check_lines(text, MAX_ROW)
    text, weights = as_plain_table(text, reading)
    table = open_table(text, reading)
    said_edges = reading.format or reading.columns or reading.weight or reading.text_labels
    if reading.format != "dense" and (said_edges or weights or reading.duplicates):
        return read_edge_list(table, reading, weights)
    block = dense.find_block(table, reading.header)
    if reading.format == "dense":
        if block is None:
            raise InputError("a dense table needs at least two rows and columns of numbers.")
        return _read_dense(block, reading)
    if block is not None and block.is_square and block.width <= 3:
        return _read_small(table, block, reading)
    if block is not None and block.width > 3 and _is_matrix(block, reading):
        if dense.begins_with_counter(block):
            reading.doubts.append(
                f"column 1, from line {block.sample[0].line} on, was taken for entries, but looks "
                "like row numbers. If it is, call it 'id' in a header; if not, give "
                f"{option('format', 'dense')}."
            )
        return _read_dense(block, reading)
    return read_edge_list(table, reading, None)


def _read_dense(block: Block, reading: Reading) -> LabelledMatrix:
    values, rows = dense.read_block(block, reading)
    rows, columns = (
        names and [normalised(as_western(name, [])) for name in names]
        for names in (rows, block.names)
    )
    return dense.from_dense(values, rows, columns, "dense table", reading)


def _has_same_names(block: Block) -> bool:
    firsts = {normalised(row.cells[0]) for row in block.sample}
    return (
        block.has_row_names
        and len(firsts) > 1
        and firsts <= set(map(normalised, block.names or ()))
    )


def _is_matrix(block: Block, reading: Reading) -> bool:
    """Whether four or more columns of numbers are a matrix, not edges with more facts."""
    if _has_same_names(block) and (block.is_square or not block.sample[0].cells[0].isdecimal()):
        return True
    if dense.name_edges(block.names or []):
        return False
    if block.is_square and block.width > 6:
        return True
    rows = [row.cells[block.has_row_names :] for row in block.sample]
    if not all(len(cells) == block.width and all(map(is_number, cells)) for cells in rows):
        return False
    columns = ({whole_number(cell) for cell in column} for column in zip(*rows, strict=True))
    could_be_nodes = sum(None not in column and not column <= {0, 1} for column in columns)
    if could_be_nodes < 2 - block.has_row_names and len(rows) > 2:
        return True
    return block.is_square and dense.is_symmetric(dense.read_block(block, deepcopy(reading))[0])


def _read_small(table: Table, block: Block, reading: Reading) -> LabelledMatrix:
    """A square of two or three rows, which may be as many edges. It is, if it can be."""
    is_numbered = all(name.isdecimal() for name in block.names or ())
    if _has_same_names(block) and not is_numbered:
        return _read_dense(block, reading)
    try:
        values = dense.read_block(block, deepcopy(reading))[0]
    except InputError:
        return read_edge_list(table, reading, None)
    is_binary = bool(np.isin(values, (0, 1)).all())
    is_padded = any(re.match(r"0\d", cell) for row in block.sample for cell in row.cells)
    is_marked = any(re.match(r"%\s*(a?sym|bip)\s", line) for _, line in table.remarks(3))
    is_said = reading.size or reading.bipartite or dense.name_edges(block.names or [])
    may_be_matrix = is_binary or dense.is_symmetric(values)
    # A directed matrix need not be symmetric.
    if reading.directed and block.width == 3 and not block.has_row_names:
        ends, weights = values[:, :2], values[:, 2]
        are_nodes = (ends >= 0).all() and not (ends % 1).any() and (ends[:, 0] != ends[:, 1]).all()
        may_be_matrix = may_be_matrix or not (are_nodes and weights.all())
    if is_padded or is_marked or is_said or not may_be_matrix:
        return read_edge_list(table, reading, None)

    first = block.sample[0]
    doubt = (
        f"the table from line {first.line}, {quote(' '.join(first.cells))}, may be {block.width} "
        f"edges or a {block.width} × {block.width} matrix, and was read as {{}}. Say which with "
        f"{option('format')}: edges or dense."
    )
    trial = deepcopy(reading)
    try:
        matrix = read_edge_list(table, trial, None)
    except InputError as error:
        is_evident = is_binary or (values % 1).any()
        if block.width == 2 and not (is_evident or isinstance(error, ConflictError)):
            raise
        if not is_evident and not block.has_row_names:
            reading.doubts.append(doubt.replace("{}", "a matrix"))
        return _read_dense(block, reading)
    if is_binary and (block.width == 3 or _has_same_names(block)):
        return _read_dense(block, reading)  # Three edges among the nodes 0 and 1 are no network.
    # Any path of two edges is a symmetric square.
    (a, b), (_, c) = values[:2, :2]
    is_path = block.width == 2 and 0 <= a < b and (c > b or c == a)
    reading.doubts += trial.doubts if is_path else [doubt.replace("{}", "edges")]
    return matrix


# What networkx writes into its lists: tuples as nodes, and dicts of attributes

TUPLE = r"\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*\))*\))*\)"
_TWO_TUPLES = re.compile(rf"(?m)^[ \t]*({TUPLE})([ \t,;|]+)({TUPLE})")
_BRACKETED = re.compile(r"(?m)^[ \t]*[(\[]([^][()\n]*,[^][()\n]*)[)\]],?[ \t]*$")
_DATA = re.compile(r"""(?m)"?\{('.*)?\}"?[ \t]*$""")
_VALUE = r"""(?:np\.\w+\()?('[^']*'|"[^"]*"|\{[^{}]*\}|\([^()]*\)|\[[^][]*\]|[^,)}]*)"""
_ITEM = re.compile(rf"'([^']*)': {_VALUE}")


def attributes_in(line: str) -> dict[str, str]:
    """The attributes in the dict that ends a line, as text.

    >>> attributes_in("0 1 {'Weight': np.float64(3.0), 'to': {'weight': 2}}")["Weight"]
    '3.0'
    """
    items = _ITEM.findall(line.partition("{")[2])
    flags = {"True": "1", "False": "0"}
    return {name: flags.get(value, value.strip("'")) for name, value in items}


def as_plain_table(text: str, reading: Reading) -> tuple[str, str | None]:
    """The text with quoted tuples, and weights in place of dicts. Also say whence the weights are.

    That is None if the text holds no dicts.
    """
    head = text[: 2**16]
    lines = [line for _, line in islice(content_lines(head, "#%"), 20)]
    if "(" in head and _TWO_TUPLES.search(head):
        text = _TWO_TUPLES.sub(r'"\1"\2"\3"', text)
    elif lines and all(map(_BRACKETED.fullmatch, lines)):  # Edges as Python prints them.
        text = _BRACKETED.sub(r"\1", text)
    if "{" not in head or not _DATA.search(head):
        return text, None
    dicts = {found[0]: attributes_in(found[0]) for found in _DATA.finditer(text)}
    samples = {name: value for data in dicts.values() for name, value in data.items()}
    attribute = choose_attribute(samples, reading)

    def weight(found: re.Match[str]) -> str:
        value = dicts[found[0]].get(attribute, "1") if attribute else "1"
        if not re.fullmatch(r"[-+.\deE]+", value):
            raise InputError(
                f"line {line_at(text, found.start())}: the {attribute} {quote(value)} is not a "
                f"finite number. Name another attribute with {option('weight')}."
            )
        return value

    source = f"weights from the attribute {quote(attribute)}" if attribute else "unit weights"
    return _DATA.sub(weight, text), source
