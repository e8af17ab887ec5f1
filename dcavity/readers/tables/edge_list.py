"""Edge lists, as SNAP, KONECT, networkx, pandas and spreadsheets write them."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.entries import ConflictError, Entries, assemble, is_reciprocal
from dcavity.readers.files import check_shape
from dcavity.readers.matrix import LabelledMatrix, count, option, quote
from dcavity.readers.numbers import tidy_columns
from dcavity.readers.options import Reading
from dcavity.readers.symmetry import KEEP_DIRECTIONS
from dcavity.readers.tables.cells import (
    MISSING,
    Row,
    Table,
    is_number,
    may_be_plain,
    read_labels,
    read_weights,
)
from dcavity.readers.tables.columns import RAGGED, choose_columns, doubt_columns, doubt_square
from dcavity.readers.tables.header import Layout, find_layout, has_known_ends
from dcavity.readers.tables.isolated_nodes import (
    add_isolated,
    ask_about_size_line,
    check_size_line,
    closing_size,
    stated_size,
)
from dcavity.readers.text import check_lines, line_start
from dcavity.resources import require_memory

_KONECT = re.compile(r"%\s*(sym|asym|bip)\s+\w+\s*")
_KONECT_SIZE = re.compile(r"%\s*(\d{1,99})\s+(\d{1,99})\s+(\d{1,99})\s*")
_SNAP_SIZE = re.compile(r"#\s*Nodes:\s*\d+\s+Edges:\s*(\d{1,99})\s*")
# Peak memory for a line of plain numbers, and for any other.
_BYTES_PER_LINE, _BYTES_PER_TEXT_LINE = 150, 300


def read_edge_list(table: Table, reading: Reading, weights: str | None) -> LabelledMatrix:
    """Read lines of two nodes and perhaps a weight. `weights` tells whence they are, if known."""
    check_lines(table.text)
    top = next(table.lines(), (0, ""))[0]
    opening = replace(table, first=1).remarks(top)[:2]
    konect = next((found[1] for _, line in opening if (found := _KONECT.fullmatch(line))), None)
    layout = find_layout(table, False if konect and reading.header is None else reading.header)
    options = replace(reading, weight=None) if weights else reading
    if konect and reading.columns is None:  # A fourth column holds times.
        weighted = layout.width > 2 and options.weight is None
        options = replace(options, columns=(1, 2, 3) if weighted else (1, 2))
    chosen = choose_columns(layout, options)
    body = replace(table, first=layout.sample[0].line)
    # KONECT leaves out a weight of 1 if no time follows it, even after any number of lines.
    padded = bool(konect) and not (layout.names or reading.columns or reading.weight)
    cells = None if reading.text_labels else _plain_numbers(body, layout, chosen, reading)
    if cells is None:
        chosen = [0, 1, 2] if padded else chosen
        _check_first_row(body, layout, reading)
        cells = _text_cells(body, layout, chosen, options.columns is not None, padded)
    remarks = table.remarks(body.first)
    _check_complete(remarks, cells, konect)

    def describe(edge: int) -> str:
        rows = (row for row in body.rows() if row.cells != layout.header)
        row = next(islice(rows, edge, None))
        return f"line {row.line} is {quote(' '.join(row.cells))}"

    edges = count(len(cells[0]), "row")
    reading.notes.append(f"edge list, {edges}, {table.separator_name}-separated")
    titles = [
        (row.line, " ".join(row.cells)) for row in layout.above if not _is_names_row(row, layout)
    ]
    if titles:
        first = quote(titles[0][1])
        reading.notes.append(f"skipped {count(len(titles), 'line')} above the edges, from {first}")
    sizes = (_KONECT_SIZE.fullmatch(line) for _, line in remarks if konect)
    listed = EdgeColumns(
        cells,
        layout,
        chosen,
        describe,
        remarks=sorted(remarks + titles),
        separator=table.separator,
        konect=konect,
        sizes=next(((int(found[2]), int(found[3])) for found in sizes if found), None),
        weights=weights,
    )
    matrix = from_edge_columns(listed, reading)
    if reading.comments is None:
        named = matrix.labels is not None and matrix.labels.dtype == object
        _check_comments(table, layout, chosen, named=named)
    return matrix


def _is_names_row(row: Row, layout: Layout) -> bool:
    return layout.names in (row.cells, ["", *row.cells])


def _require_memory(body: Table, per_line: int) -> None:
    # Lines at the top tell the length of the rest.
    lines = body.text.count("\n", 0, 2**20) * max(len(body.text) / 2**20, 1)
    require_memory(per_line * min(lines, len(body.text) // 4), "This edge list")


def _plain_numbers(
    body: Table, layout: Layout, chosen: list[int], reading: Reading
) -> list[np.ndarray] | None:
    """The columns of a table of nothing but plain numbers, quickly. None for any other table."""
    if len(chosen) > 2 and not may_be_plain(body.separator, reading):
        return None
    _require_memory(body, _BYTES_PER_LINE)
    start = line_start(body.text, body.first)
    tidy = tidy_columns(body.text, start, layout.width, body.separator)
    if tidy is not None and all(tidy[k].dtype.kind == "i" for k in chosen[:2]):
        return [tidy[k] for k in chosen[:2]] + [np.asarray(tidy[k], float) for k in chosen[2:]]
    types = [(str(k), np.int64 if k in chosen[:2] else np.float64) for k in range(layout.width)]
    try:
        # Older releases of numpy read the node 1.5 as 1, unless their warning is an error.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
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
    padded = re.compile(rf"0(?<![^\s{re.escape(body.separator)}]0)\d").search(body.text, start)
    return cells if np.isfinite(cells[2:]).all() and not padded else None


def _check_first_row(body: Table, layout: Layout, reading: Reading) -> None:
    """Refuse a first row that is no edge like the others, and ends with their number."""
    first = layout.sample[0]
    is_odd = len(first.cells) != layout.width and len(first.cells) in (2, 3) and not reading.columns
    is_odd &= not layout.header  # Below the names of the columns, it is a row that lacks a cell.
    if is_odd and all(cell.isdecimal() and len(cell) < 19 for cell in first.cells):
        rest = [len(row.cells) for row in islice(body.rows(), 1, None)]
        if len(set(rest)) == 1 and len(rest) / max(int(first.cells[-1]), 1) in (1, 2):
            raise InputError(ask_about_size_line(first))


def _text_cells(
    body: Table, layout: Layout, chosen: list[int], ragged: bool, padded: bool
) -> list[np.ndarray]:
    """The chosen columns as text. Rows may be `ragged`, or be `padded` with a weight of 1."""
    _require_memory(body, _BYTES_PER_TEXT_LINE)
    width, needed = layout.width, max(chosen) + 1
    # Between spaces, a missing cell would shift the others.
    least = width if body.separator == " " and not ragged else needed
    flat: list[str] = []
    for line, cells in body.rows():
        if cells == layout.header:
            continue
        if padded and len(cells) == 2:
            cells.append("1")
        if len(cells) < least or (len(cells) > width and not ragged):
            raise InputError(
                f"line {line}, {quote(' '.join(cells))}, has {count(len(cells), 'cell')} where "
                f"{width} are expected. If the file is not truncated, see {option('columns')}, "
                f"{option('separator')} or, for a title, {option('skip_rows')}."
                + f" {RAGGED}"
                * (layout.names is None)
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


def _check_comments(table: Table, layout: Layout, chosen: list[int], named: bool) -> None:
    """Refuse a comment that may be an edge, such as one between hashtags."""
    marks = re.escape(table.comments)
    last = max(map(table.text.rfind, table.comments))
    if not re.compile(rf"[{marks}][^\s{marks}]").search(table.text, 0, last + 2):
        return
    table = replace(table, text=table.text[: table.text.find("\n", last) + 1 or None])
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
    names = [cells[0][1:], *cells[1:]]
    return names == layout.names and (not layout.hint or has_known_ends(names))


# From the chosen columns to a matrix. DataFrames and arrays join here.

_NETWORK = re.compile(r"(?i)\b((un)?directed|nodes|vertices)\b")
_DIRECTED = re.compile(
    r"(?i)(?<!not )(?<![\w-])directed\b(?!\W*(false|no|0)\b)(?!.*unordered pair)|\bdigraph\b"
)
_UNDIRECTED = re.compile(r"(?i)(?<!not )\bundirected\b(?!\W*(false|no|0)\b)")


@dataclass(frozen=True)
class EdgeColumns:
    """The chosen columns of a table as numbers or text, and what the table says about them."""

    cells: list[np.ndarray]
    layout: Layout
    chosen: list[int]
    describe: Callable[[int], str]
    remarks: list[tuple[int, str]] = field(default_factory=list)
    separator: str = ","
    konect: str | None = None
    sizes: tuple[int, int] | None = None
    # Whence the weights are, if the table did not leave that to a guess.
    weights: str | None = None

    def where(self, cell: int) -> str:
        """The line of an edge, or of a node in the two columns put end to end."""
        return self.describe(cell % len(self.cells[0])).partition(" is ")[0]

    def says(self, word: re.Pattern[str]) -> bool:
        """Whether a remark or a cell of the first edge holds a word such as "directed"."""
        cells = [cell for cell in self.layout.sample[0].cells if cell.lower().endswith("directed")]
        in_cell = any(map(word.fullmatch, cells))
        return in_cell or any(word.search(line) for _, line in self.remarks)

    @property
    def says_directed(self) -> bool:
        return self.konect == "asym" or self.says(_DIRECTED)


def from_edge_columns(listed: EdgeColumns, reading: Reading) -> LabelledMatrix:
    """Label the nodes, question what was guessed, and assemble the matrix."""
    cells, edges = listed.cells, len(listed.cells[0])
    _note_columns(listed, reading)
    weight = _weights(listed, reading) if cells[2:] else np.ones(edges)
    bipartite = listed.konect == "bip" if reading.bipartite is None else reading.bipartite
    groups = cells[:2] if bipartite else [np.concatenate(cells[:2])]
    sides = [read_labels(group, reading, listed.where) for group in groups]

    values = cells[:2]
    if any(column.dtype == object for column in values):
        values = np.split(np.concatenate([labels[index] for labels, index in sides]), 2)
    values += [weight] * (len(cells) > 2)
    suspicion = _doubt_guesses(listed, values, bipartite, reading)
    raised = len(reading.doubts)
    sides = _with_isolated(listed, sides, values, reading)
    if suspicion:  # Gaps among numbers that may be no nodes would only distract.
        del reading.doubts[raised:]

    labels, column_labels = sides[0][0], sides[1][0] if bipartite else None
    row, column = (sides[0][1], sides[1][1]) if bipartite else np.split(sides[0][1], 2)
    entries = Entries(row, column, weight, (len(labels), len(sides[-1][0])), listed.describe)
    is_directed = not bipartite and _keeps_directions(listed, reading)
    matrix = _assemble(entries, listed, bipartite, is_directed, suspicion, reading)
    if bipartite:
        reading.notes.append("bipartite: {:,} + {:,} nodes".format(*matrix.shape))
    elif is_directed:
        return reading.result(matrix, labels)
    mirrored = not bipartite and _note_direction(entries, matrix, listed, reading)
    is_guess = mirrored and reading.bipartite is None and listed.konect != "sym"
    return LabelledMatrix(matrix, tuple(reading.notes), labels, column_labels, is_guess)


def _weights(listed: EdgeColumns, reading: Reading) -> np.ndarray:
    """The numbers in the column of weights, or in those of their real and imaginary parts."""
    parts = listed.cells[2:]
    if any(part.dtype == object for part in parts):
        # One decimal mark must fit both columns.
        text = np.concatenate(
            [p if p.dtype == object else p.astype(str) for p in parts], dtype=object
        )
        parts = np.split(read_weights(text, listed.separator, reading, listed.where), len(parts))
    return parts[0] + 1j * parts[1] if parts[1:] and parts[1].any() else parts[0]


def _keeps_directions(listed: EdgeColumns, reading: Reading) -> bool:
    """Whether a line is the one entry A_ij, and not an edge that also stands for A_ji."""
    if reading.directed and listed.konect == "sym":
        reading.notes.append(
            "the file says that its edges have no direction, so each goes both ways"
        )
    elif reading.directed:
        reading.notes.append("directed: each edge goes from its first node to its second")
        if listed.says(_UNDIRECTED) and not (listed.says_directed or reading.symmetrize):
            reading.doubts.append(
                "the file calls its edges undirected, but each was read in one direction only. If "
                "they go both ways, leave out --plane and --directed (directed=True in Python)."
            )
        return True
    # The mean halves an edge that has no partner. For sum and max, directions make no difference.
    is_halved = reading.symmetrize == "mean" and listed.says_directed
    return is_halved or reading.symmetrize == "geometric"


def _note_columns(listed: EdgeColumns, reading: Reading) -> None:
    layout, chosen = listed.layout, listed.chosen
    nodes = f"nodes in columns {layout.title(chosen[0])} and {layout.title(chosen[1])}"
    weights = f"weights in column {layout.title(chosen[2])}" if chosen[2:] else "unit weights"
    if chosen[3:]:
        weights += f", and their imaginary parts in column {layout.title(chosen[3])}"
    reading.notes.append(f"{nodes}, {listed.weights or weights}")
    ignored = [layout.title(k) for k in range(layout.width) if k not in chosen and layout.cells(k)]
    if ignored:
        reading.notes.append(f"ignored column{'s' * (len(ignored) > 1)} {', '.join(ignored[:10])}")


def _doubt_guesses(
    listed: EdgeColumns, values: list[np.ndarray], bipartite: bool, reading: Reading
) -> list[str]:
    """Add the doubts about the first row and the columns, and return them."""
    layout, known = listed.layout, len(reading.doubts)
    if listed.konect or listed.weights:
        return []
    is_bare = not (layout.above or layout.names) and layout.unit == "line"
    if is_bare and reading.header is None:
        check_size_line(layout.sample[0], values, reading)
    is_guess = reading.columns is None and reading.weight is None and len(listed.chosen) < 4
    if is_guess and (doubt := doubt_columns(layout, listed.chosen, values, bipartite)):
        reading.doubts.append(doubt)
    is_network = reading.bipartite is not None or reading.symmetrize or reading.size
    is_network = is_network or reading.directed
    is_network = is_network or any(_NETWORK.search(line) for _, line in listed.remarks)
    if not (is_network or reading.doubts[known:]) and (
        doubt := doubt_square(layout, listed.chosen, values)
    ):
        reading.doubts.append(doubt)
    return reading.doubts[known:]


def _with_isolated(
    listed: EdgeColumns,
    sides: list[tuple[np.ndarray, np.ndarray]],
    values: list[np.ndarray],
    reading: Reading,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each kind of node at the size that the user or the file states."""
    edges, present = len(values[0]), [len(labels) for labels, _ in sides]
    bipartite = len(sides) == 2
    stated = listed.sizes
    if reading.size:
        if not bipartite and len(set(reading.size)) > 1:
            raise InputError(f"two sizes need {option('bipartite')}.")
        sizes = [*reading.size, None]
    elif stated or (
        not listed.layout.header and (stated := _size_from_corner(values, sides, reading))
    ):
        check_shape(stated, edges)
        sizes = list(map(max, stated if bipartite else [max(stated)], present))
    elif bipartite:
        # Two kinds that share one numbering leave gaps in each other.
        labels = [labels for labels, _ in sides]
        is_shared = (
            object not in (labels[0].dtype, labels[1].dtype)
            and not np.isin(labels[0], labels[1]).any()
        )
        sizes = [*present] if is_shared else [None, None]
    else:
        sizes = [stated_size(listed.remarks, sides[0][0], edges, reading)]
    return [add_isolated(*side, size, reading) for side, size in zip(sides, sizes, strict=False)]


def _size_from_corner(
    values: list[np.ndarray], sides: list[tuple[np.ndarray, np.ndarray]], reading: Reading
) -> tuple[int, int] | None:
    size = closing_size(values, bipartite=len(sides) == 2)
    if size is None or all(len(labels) == n for (labels, _), n in zip(sides, size, strict=False)):
        return None
    if min(labels[0] for labels, _ in sides) in (0, 1):
        reading.notes.append("took the zero in the last corner for the size, as spconvert does")
        return size
    reading.doubts.append(
        "a zero in the last corner may give the size, as for spconvert. If it does, give "
        f"{option('size', size[0])}; if not, --size {len(sides[0][0])}."
    )
    return len(sides[0][0]), len(sides[-1][0])


def _assemble(
    entries: Entries,
    listed: EdgeColumns,
    bipartite: bool,
    is_directed: bool,
    suspicion: list[str],
    reading: Reading,
) -> sp.csr_array:
    repeats = reading.duplicates or reading.pair_rule or "merge"
    # A hopping in two columns comes back as its conjugate.
    reverse = np.conjugate if len(listed.chosen) == 4 else np.positive
    mirror = None if bipartite or is_directed else reverse
    try:
        matrix, notes = assemble(
            entries, mirror=mirror, repeats=repeats, opposites=reading.pair_rule or repeats
        )
    except ConflictError as error:
        # Combining the weights would hide the likelier cause.
        if suspicion:
            raise ConflictError(error.fact, f"The likely cause: {suspicion[0]}") from None
        if listed.konect or listed.weights or listed.layout.names or reading.columns:
            raise
        one, other, third = (column + 1 for column in listed.chosen)
        raise ConflictError(
            error.fact,
            f"If column {third} holds times or types, ignore it with "
            f"{option('columns', f'{one},{other}')}. "
            + f"If these are the entries of a rectangular matrix, give {option('bipartite')}. "
            * (not bipartite)
            + error.advice,
        ) from None
    reading.notes += notes
    return matrix


def _note_direction(
    entries: Entries, matrix: sp.csr_array, listed: EdgeColumns, reading: Reading
) -> bool:
    """Say if a directed network was made undirected. Return whether any edge was mirrored."""
    row, column = entries[:2]
    above, below = int(np.count_nonzero(row < column)), int(np.count_nonzero(row > column))
    pairs = (matrix.nnz - int(np.count_nonzero(matrix.diagonal()))) // 2
    is_two_way = above == below == pairs or (above + below > pairs and is_reciprocal(entries))
    if is_two_way and pairs and reading.duplicates == "sum" and not reading.symmetrize:
        reading.doubts.append(
            "every pair is listed in both directions, and these were added up too. To count them "
            f"once, give {option('symmetrize', 'mean')} as well."
        )
    if is_two_way and not reading.symmetrize:
        return False
    fact = "took directed edges as undirected, which changes the spectrum"
    if listed.says_directed:
        reading.notes.append(fact)
        if not reading.symmetrize:
            reading.doubts.append(
                f"{fact}. {KEEP_DIRECTIONS} To accept an undirected network, give "
                f"{option('symmetrize', 'max')}."
            )
    elif above and below and above + below > pairs and listed.konect != "sym":
        reading.notes.append(
            "if the edges are directed, taking them both ways changes the spectrum"
        )
    return True
