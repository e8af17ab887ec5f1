"""Where the edges of a table begin, and which columns hold them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from dcavity.errors import InputError
from dcavity.readers.cells import MISSING, is_number
from dcavity.readers.matrix import option, quote
from dcavity.readers.table import SAMPLE_ROWS, Row, Table

# Column names, in lower case and without punctuation.
_END = "(node|vertex)?(id|name|label)?"
_SOURCE = re.compile(f"(source|src|from|origin|von|quelle){_END}|(node|vertex|id|name)[1a]|u|i|row")
_TARGET = re.compile(
    f"(target|tgt|dst|dest|destination|to|nach|ziel){_END}|(node|vertex|id|name)[2b]|v|j|col|column"
)
_WEIGHT = re.compile(r"(edge)?(weight|gewicht|poids|peso).*")
_LIKE_WEIGHT = re.compile("w|value|strength|count|coupling")
_NO_WEIGHT = re.compile(
    r".*(time|date|year|stamp).*|t|ts|unixts|key|type|label|layer|(edge)?id|index"
)
_ROW_NUMBER = re.compile(r"|unnamed\d+")


@dataclass(frozen=True)
class Layout:
    """The rows above the edges, the column names if there are any, and the first edges."""

    above: list[Row]
    names: list[str] | None
    sample: list[Row]

    @property
    def width(self) -> int:
        return len(self.names) if self.names else _usual_width(self.sample)

    def cells(self, column: int) -> list[str]:
        """What one column of the sample holds."""
        return [cell for row in self.sample for cell in row.cells[column : column + 1] if cell]

    def title(self, column: int) -> str:
        """A column as the user knows it."""
        return quote(self.names[column]) if self.names else str(column + 1)


def find_layout(table: Table, header: bool | None) -> Layout:
    """Tell titles and column names from edges. `header` says whether the first row has names."""
    rows = list(islice(table.rows(), SAMPLE_ROWS))
    top = rows[0].cells if rows else []
    if (
        min(len(top), len(rows)) > 2
        and not is_number(top[0])
        and top[1 : len(rows)] == [row.cells[0] for row in rows[1:]]
    ):
        raise InputError(
            "this is a table of a whole matrix, not an edge list. Save it with scipy.io.mmwrite."
        )
    start = int(header) if header is not None else _first_edge(table, rows) if rows else 0
    if start >= len(rows):
        raise InputError("the file holds no edges.")
    above, sample = rows[:start], rows[start:]
    width = _usual_width(sample)
    known = [row.cells for row in above if _has_known_names(row.cells)]
    fitting = [row.cells for row in above if header or len(row.cells) == width]
    names = next(reversed(known or fitting), None)
    if names is None and header is None:
        names = _commented_names(table, sample[0].line, width)
    if names and len(names) == width - 1 and table.separator != ",":
        numbers = [row.cells[0] for row in sample]
        if numbers == [str(k + 1) for k in range(len(sample))] and '"1"' in table.text[: 2**12]:
            names = ["", *names]  # R quotes its row numbers and gives them no name.
    return Layout(above, names, sample)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _matching(pattern: re.Pattern[str], names: Sequence[str]) -> list[int]:
    return [k for k, name in enumerate(names) if pattern.fullmatch(_key(name))]


def _has_known_names(cells: list[str]) -> bool:
    return bool(_matching(_SOURCE, cells) and _matching(_TARGET, cells))


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]


def _commented_names(table: Table, before: int, width: int) -> list[str] | None:
    """Column names in a comment, as SNAP and numpy.savetxt write them."""
    for number, line in islice(table.lines(commented=True), SAMPLE_ROWS):
        if number < before and '"' not in line:
            cells = table.split(line.lstrip(table.comments + " "))
            if len(cells) == width and _has_known_names(cells):
                return cells
    return None


def _first_edge(table: Table, rows: list[Row]) -> int:
    width = _usual_width(rows)
    later = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == width]
    numeric = [k for k in range(width) if 2 * sum(is_number(c[k]) for c in later) > len(later)]
    numbered_nodes = numeric[:2] == [0, 1]

    def holds_numbers(cells: list[str]) -> bool:
        return any(is_number(cells[k]) for k in numeric if k < len(cells))

    def recurs(row: Row) -> bool:
        """Whether a word of this row is a node further down."""
        words = {c for c in row.cells if c and not is_number(c) and table.text.count(c) > 1}
        if numbered_nodes or not words:
            return False
        rest = replace(table, first=row.line + 1).rows()
        return any(r.cells != row.cells and not words.isdisjoint(r.cells[:2]) for r in rest)

    # Whatever stands above well-known column names is a title, unless it is a whole edge.
    start = 0
    for k, row in enumerate(rows[:20]):
        if _has_known_names(row.cells) and not holds_numbers(row.cells) and not recurs(row):
            start = k + 1
            break
        if len(row.cells) == width and numeric and all(is_number(row.cells[c]) for c in numeric):
            if numbered_nodes or recurs(row):
                break
        elif not numeric and len(row.cells) == width and recurs(row):
            break
    named = start > 0

    for k, row in enumerate(rows[start:], start):
        cells = row.cells
        if not named and cells[cells[0] == "" :] == [
            str(c) for c in range(width - (cells[0] == ""))
        ]:
            return k + _is_pandas_header(row, rows[k + 1 :], numbered_nodes)
        # Only a row of units can stand between the names and the edges.
        if named and (not numeric or any(map(is_number, cells))):
            return k
        if named and not numbered_nodes and all(cells[:2]):
            return k
        if numbered_nodes:
            if all(map(is_number, cells[:2])) or (len(cells) == width and holds_numbers(cells)):
                return k
        elif recurs(row) or (len(cells) == width and holds_numbers(cells)):
            return k
        elif len(cells) == width and all(cells[:2]):
            if any(MISSING.fullmatch(cells[c]) or re.search(r"\d", cells[c]) for c in numeric):
                return k
            if not numeric and len(rows) > 1:
                raise _doubtful_header(row)
            if not numeric:
                return k
    return len(rows)


def _is_pandas_header(row: Row, rest: list[Row], numbered_nodes: bool) -> bool:
    """pandas calls unnamed columns 0, 1, 2, which could also be an edge."""
    if row.cells[0] == "" or not numbered_nodes:
        return row.cells[0] == "" or not any(is_number(c) for r in rest for c in r.cells[:2])
    if len(row.cells) == 3 and len(rest) > 2 and all("." in r.cells[-1] for r in rest):
        raise _doubtful_header(row)
    return False


def _doubtful_header(row: Row) -> InputError:
    return InputError(
        f"line {row.line}, {quote(' '.join(row.cells))}, may be column names or an edge. Say which "
        "with --header or --no-header (header= in Python)"
        + (f", and skip any title with {option('skip_rows')}." if row.line > 1 else ".")
    )


def choose_columns(layout: Layout, columns: Sequence[str | int] | None) -> list[int]:
    """The positions of the two nodes and, if there is one, of the weight."""
    if columns is not None:
        chosen = [_position(layout, column) for column in columns]
        if len(chosen) not in (2, 3) or len(set(chosen)) < len(chosen):
            raise InputError(
                "columns must name the two nodes and then, if there is one, the weight."
            )
        return chosen
    filled = [k for k in range(layout.width) if layout.cells(k)]
    if layout.names is not None:
        found = _by_name(layout, layout.names, filled)
    else:
        found = filled if len(filled) in (2, 3) else None
    if found is None:
        row = layout.sample[0]
        raise InputError(
            f"line {row.line} has the cells {quote(' | '.join(row.cells))}. Say which are the two "
            f"nodes and the weight with {option('columns')}, or give {option('separator')}."
        )
    return found


def _position(layout: Layout, column: str | int) -> int:
    names = [name.casefold() for name in layout.names or []]
    if isinstance(column, str) and column.strip().casefold() in names and not column.isdecimal():
        return names.index(column.strip().casefold())
    if str(column).strip().isdecimal() and 1 <= int(column) <= layout.width:
        return int(column) - 1
    choices = "".join(f"{quote(name)}, " for name in layout.names or [] if name)
    raise InputError(f"there is no column {column!r}: use {choices}1 to {layout.width}.")


def _by_name(layout: Layout, names: list[str], filled: list[int]) -> list[int] | None:
    def is_numeric(column: int) -> bool:
        cells = layout.cells(column)
        return 2 * sum(bool(re.match(r"\W{0,2}\d", cell)) for cell in cells) >= len(cells)

    filled = [k for k in filled if not _ROW_NUMBER.fullmatch(_key(names[k]))]
    weights = _matching(_WEIGHT, names)
    sources, targets = _matching(_SOURCE, names), _matching(_TARGET, names)
    known = len(sources) == len(targets) == 1
    nodes = sources + targets if known else [k for k in filled if k not in weights][:2]
    if len(nodes) < 2 or len(weights) > 1:
        return None
    rest = [k for k in filled if k not in nodes + weights]
    if not known and rest and _NO_WEIGHT.fullmatch(_key(names[nodes[0]])):
        return None
    rest = [k for k in rest if not _NO_WEIGHT.fullmatch(_key(names[k]))]
    numeric = [k for k in rest if is_numeric(k)]
    # With one column to spare it is the weight. With more, any two might be the nodes.
    like_nodes = not known and any(is_numeric(k) == is_numeric(nodes[1]) for k in rest)
    if like_nodes and (weights or rest != numeric or len(rest) > 1):
        return None
    if weights or not numeric:
        return nodes + weights
    if len(numeric) == 1 and (len(filled) == 3 or _LIKE_WEIGHT.fullmatch(_key(names[numeric[0]]))):
        return nodes + numeric
    return None
