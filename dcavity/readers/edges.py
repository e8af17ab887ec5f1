"""Edge lists, as SNAP, KONECT, networkx, pandas and spreadsheets write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.cells import MISSING, is_number, read_labels, read_weights
from dcavity.readers.layout import Layout, choose_columns, find_layout
from dcavity.readers.matrix import LabelledMatrix, count, option, quote
from dcavity.readers.pairs import assemble
from dcavity.readers.table import SAMPLE_ROWS, Table, open_table
from dcavity.resources import require_memory

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+\w+\s*")
_KONECT_SIZE = re.compile(r"%\s*(\d{1,99})\s+\d+\s+\d+\s*")
_SNAP_SIZE = re.compile(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,99})\s*")
_NETWORKX_DATA = re.compile(r"(?m)\{('.*)?\}[ \t]*$")
_NETWORKX_WEIGHT = re.compile(r"'weight': (?:np\.\w+\()?([^,)}]+)")
_BYTES_PER_LINE = 300


@dataclass(frozen=True)
class Dialect:
    """The user's options, which `read_matrix` describes. None leaves a matter to the file."""

    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    columns: Sequence[str | int] | None = None
    comments: str | None = None
    text_labels: bool = False
    bipartite: bool | None = None


def read_edge_list(text: str, dialect: Dialect, rule: str | None) -> LabelledMatrix:
    """Read lines of two nodes and perhaps a weight."""
    require_memory(_BYTES_PER_LINE * min(text.count("\n"), len(text) // 4), "This edge list")
    if "{" in text[: 2**16]:
        text = _NETWORKX_DATA.sub(_weight_of_networkx_data, text)
    comments = "#%" if dialect.comments is None else dialect.comments
    table = open_table(
        text, separator=dialect.separator, comments=comments, skip_rows=dialect.skip_rows
    )
    remarks = list(islice(replace(table, first=1).lines(commented=True), SAMPLE_ROWS))
    konect = next((found[1] for _, line in remarks[:2] if (found := _KONECT.fullmatch(line))), None)

    layout = find_layout(table, False if konect and dialect.header is None else dialect.header)
    columns = dialect.columns
    if konect and columns is None:
        columns = (1, 2, 3)[: max(layout.width, 2)]  # A fourth column holds times.
    chosen = choose_columns(layout, columns)
    body = replace(table, first=layout.sample[0].line)
    cells = None if dialect.text_labels else _plain_numbers(body, layout, chosen, dialect.decimal)
    if cells is None:
        cells = _text_cells(body, layout, chosen, ragged=columns is not None)
    edges = len(cells[0])
    _check_complete(
        [item for item in remarks if table.first <= item[0] < body.first], cells, konect
    )

    def describe(edge: int) -> str:
        rows = (row for row in body.rows() if row.cells != layout.names)
        row = next(islice(rows, edge % edges, None))
        return f"line {row.line} is {quote(' '.join(row.cells))}"

    def where(edge: int) -> str:
        return describe(edge).partition(" is ")[0]

    notes = _account(table, layout, chosen, edges)
    weight = cells[2] if len(cells) == 3 else np.ones(edges)
    if weight.dtype == object:
        weight, more = read_weights(weight, dialect.decimal, table.separator, where)
        notes += more

    bipartite = konect == "bip" if dialect.bipartite is None else dialect.bipartite
    if bipartite:
        labels, row, more = read_labels(cells[0], dialect.text_labels, where)
        column_labels, column, others = read_labels(cells[1], dialect.text_labels, where)
        notes += [*(more or others), f"bipartite: {len(labels):,} + {len(column_labels):,} nodes"]
        shape = (len(labels), len(column_labels))
    else:
        labels, ends, more = read_labels(np.concatenate(cells[:2]), dialect.text_labels, where)
        row, column, column_labels, shape = ends[:edges], ends[edges:], None, (len(labels),) * 2
        notes += more + ["took directed edges as undirected"] * (konect == "asym")
        if dialect.header is None and not (konect or layout.names) and labels.dtype != object:
            _check_size_line(layout, labels[row], labels[column], weight)
    if dialect.comments is None:
        _check_comments(table, layout, chosen, named=labels.dtype == object)
    mirror = None if bipartite else np.positive
    matrix, more = assemble(row, column, weight, shape, mirror=mirror, rule=rule, describe=describe)
    return LabelledMatrix(matrix, (*notes, *more), labels, column_labels)


def _weight_of_networkx_data(data: re.Match[str]) -> str:
    weight = _NETWORKX_WEIGHT.search(data[0])
    return weight[1] if weight else "1"


def _plain_numbers(
    body: Table, layout: Layout, chosen: list[int], decimal: str | None
) -> list[np.ndarray] | None:
    """The columns of a table of nothing but plain numbers, quickly. None for any other table."""
    if len(chosen) == 3 and (decimal == "," or (decimal is None and body.separator == ";")):
        return None
    types = [(str(k), np.int64 if k in chosen[:2] else np.float64) for k in range(layout.width)]
    try:
        numbers = np.loadtxt(
            (line for _, line in body.lines()),
            dtype=types,
            delimiter=None if body.separator.isspace() else body.separator,
            comments=None,
            ndmin=1,
        )
    except ValueError:
        return None
    cells = [numbers[str(k)] for k in chosen]
    # 007 and 7 are different labels.
    padded = re.search(rf"0(?<![^\s{re.escape(body.separator)}]0)\d", body.text)
    return cells if np.isfinite(cells[-1]).all() and not padded else None


def _text_cells(body: Table, layout: Layout, chosen: list[int], ragged: bool) -> list[np.ndarray]:
    width, needed = layout.width, max(chosen) + 1
    # Between spaces, a missing cell would shift the others.
    least = width if body.separator == " " and not ragged else needed
    flat: list[str] = []
    for line, cells in body.rows():
        if cells == layout.names:  # Files joined together repeat their header.
            continue
        if len(cells) < least or (len(cells) > width and not ragged):
            raise InputError(
                f"line {line}, {quote(' '.join(cells))}, has {count(len(cells), 'cell')} where "
                f"{width} are expected. If the file is not truncated, see {option('columns')}, "
                f"{option('separator')} or, for a title, {option('skip_rows')}."
            )
        edge = [cells[k] for k in chosen]
        if not all(edge):
            raise InputError(
                f"line {line}: column {layout.title(chosen[edge.index('')])} is empty."
            )
        flat += edge
    return list(np.array(flat, dtype=object).reshape(-1, len(chosen)).T)


def _check_complete(
    remarks: list[tuple[int, str]], cells: list[np.ndarray], konect: str | None
) -> None:
    """Hold a file to the number of edges that its header states."""
    edges = len(cells[0])
    both_ways = 2 * edges - np.count_nonzero(cells[0] == cells[1])
    for number, line in remarks:
        stated = (_KONECT_SIZE if konect else _SNAP_SIZE).fullmatch(line)
        if stated and int(stated[1]) > edges and (konect or int(stated[1]) != both_ways):
            raise InputError(
                f"line {number} promises {int(stated[1]):,} edges, but the file holds {edges:,}: "
                "it is truncated. If it was cut on purpose, skip that line with "
                f"{option('skip_rows')}."
            )


def _check_size_line(
    layout: Layout, one: np.ndarray, other: np.ndarray, weight: np.ndarray
) -> None:
    """Refuse a first edge that reads like "nodes edges" or "rows columns entries"."""
    rest = len(one) - 1
    if rest < 8:  # In so short a list that happens by chance.
        return
    counts_edges = (
        other[0] == rest if layout.width == 2 else one[0] == other[0] and weight[0] == rest
    )
    if counts_edges and one[0] >= max(one[1:].max(), other[1:].max()):
        raise InputError(
            f"line {layout.sample[0].line} may give the numbers of nodes and edges. If it does, "
            f"skip it with {option('skip_rows')}; if not, give --no-header (header=False)."
        )


def _check_comments(table: Table, layout: Layout, chosen: list[int], named: bool) -> None:
    """Refuse a comment that may be an edge, such as one between hashtags."""
    marks = re.escape(table.comments)
    if not re.search(rf"[{marks}][^\s{marks}]", table.text):
        return
    for number, line in table.lines(commented=True):
        cells = table.split(line.replace('"', ""))
        if len(cells) != layout.width or not re.match(rf"[{marks}]\w", cells[0]):
            continue
        is_edge = (
            named and not _is_header(cells, layout) and all(is_number(cells[k]) for k in chosen[2:])
        )
        if is_edge or MISSING.fullmatch(cells[0]):
            raise InputError(
                f"line {number}, {quote(line.strip())}, may be a comment or an edge. Give the "
                f"characters that begin a comment with {option('comments')}, or '' for none."
            )


def _is_header(cells: list[str], layout: Layout) -> bool:
    return [cells[0][1:], *cells[1:]] == layout.names


def _account(table: Table, layout: Layout, chosen: list[int], edges: int) -> list[str]:
    nodes = f"nodes in columns {layout.title(chosen[0])} and {layout.title(chosen[1])}"
    weights = f"weights in column {layout.title(chosen[2])}" if chosen[2:] else "unit weights"
    notes = [
        f"edge list, {count(edges, 'row')}, {table.separator_name}-separated",
        f"{nodes}, {weights}",
    ]
    titles = [row for row in layout.above if row.cells != layout.names]
    if titles:
        first = quote(" ".join(titles[0].cells))
        notes.append(f"skipped {count(len(titles), 'line')} above the edges, from {first}")
    ignored = [layout.title(k) for k in range(layout.width) if k not in chosen and layout.cells(k)]
    if ignored:
        notes.append(f"ignored column{'s' * (len(ignored) > 1)} {', '.join(ignored[:10])}")
    return notes
