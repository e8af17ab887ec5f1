"""Where the edges of a table begin, what its columns are called, and what those names mean."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from dcavity.errors import InputError
from dcavity.readers.matrix import option, quote
from dcavity.readers.tables.cells import MISSING, Row, Table, is_number, whole_number

# The patterns match names in lower case and without punctuation.
_END = "(node|vertex)?(id|name|label)?"
SOURCE = re.compile(
    f"(source|src|from|origin|sender|von|quelle){_END}|(node|vertex|id|name)[1a]|u|i|row"
)
TARGET = re.compile(
    f"(target|tgt|dst|dest|destination|to|receiver|recipient|nach|ziel){_END}"
    "|(node|vertex|id|name)[2b]|v|j|col|column"
)
WEIGHT = re.compile(r"(edge)?(weight|gewicht|poids|peso).*")
LIKE_WEIGHT = re.compile(
    r"w|wt|wgt|val|values?|(edge)?strength|stärke|counts?|coupling|hopping|amplitude|entry|data"
    r"|[ahjtw]ij|[jvx]"
)
# What pandas and R call a column of row numbers: always, and if it does hold such numbers.
UNNAMED = re.compile(r"|unnamed\d+")
ROW_NUMBER = re.compile(r"x\d?|index|idx|level0|row(id|names?|number|num|no)|rn|nr|no")
# A first column of such a name may or may not hold nodes.
GENERIC = re.compile(r"t|key|type|label|layer|(edge)?id|index")
_TIME = re.compile(r"(time|date|year).*|.*(time|date|year|stamp)s?|ts|unixts")
_TIME_WORDS = {"time", "date", "year", "timestamp", "epoch", "month", "week", "day", "hour"}
_TIME_WORDS |= {"created", "updated", "snapshot", "datetime"}
_TAG_WORDS = {"id", "eid", "idx", "index", "key", "type", "kind", "class", "category", "label"}
_TAG_WORDS |= {"layer", "edgeid", "edgetype", "etype"}


def bare_name(name: str) -> str:
    """A name in lower case and without punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def matching(pattern: re.Pattern[str], names: Sequence[str]) -> list[int]:
    """The positions of the names that fit a pattern."""
    return [k for k, name in enumerate(names) if pattern.fullmatch(bare_name(name))]


def has_known_ends(names: Sequence[str]) -> bool:
    """Whether the names include well-known ones for both ends of an edge."""
    return bool(matching(SOURCE, names) and matching(TARGET, names))


def are_a_pair(one: str, other: str) -> bool:
    """Whether two names differ as those of an edge's ends do, like user1 and user2."""
    a, b = bare_name(one), bare_name(other)
    unlike = [x + y for x, y in zip(a, b, strict=False) if x != y]
    return len(a) == len(b) and len(unlike) == 1 and unlike[0] in ("01", "12", "ab", "ij", "uv")


def complex_parts(names: Sequence[str]) -> list[int]:
    """The positions of the one pair of names like re and im, or none.

    >>> complex_parts(["i", "j", "Im(t)", "Re(t)"]), complex_parts(["a", "b", "h_real", "h_imag"])
    ([3, 2], [2, 3])
    """
    bare = [bare_name(name) for name in names]
    pairs = {
        (k, bare.index(partner))
        for k, name in enumerate(bare)
        for real, imag in (("re", "im"), ("real", "imag"), ("real", "imaginary"), ("real", "im"))
        for partner in (re.sub(f"^{real}", imag, name), re.sub(f"{real}$", imag, name))
        if partner != name and partner in bare
    }
    return list(pairs.pop()) if len(pairs) == 1 else []


def is_time(name: str) -> bool:
    """Whether a name is that of a time or a date."""
    return bool(_TIME.fullmatch(bare_name(name))) or not _TIME_WORDS.isdisjoint(_words(name))


def is_no_weight(name: str) -> bool:
    """Whether a name is that of a time, an id or a type.

    >>> [is_no_weight(name) for name in ("_graphml_edge_id", "createdAt", "sentiment")]
    [True, True, False]
    """
    return is_time(name) or bare_name(name) == "t" or not _TAG_WORDS.isdisjoint(_words(name)[-1:])


@dataclass(frozen=True)
class Layout:
    """The rows above the edges, the column names if there are any, and the first edges."""

    above: list[Row]
    names: list[str] | None
    sample: list[Row]
    # A comment that names the columns, or may do so.
    hint: Row | None = None
    unit: str = "line"

    @property
    def width(self) -> int:
        return len(self.names) if self.names else _usual_width(self.sample)

    @property
    def header(self) -> list[str] | None:
        """The names, if a row gave them. Files joined together repeat that row."""
        return None if self.hint else self.names

    def cells(self, column: int) -> list[str]:
        """What one column of the sample holds."""
        return [cell for row in self.sample for cell in row.cells[column : column + 1] if cell]

    def rises(self, column: int) -> bool:
        """Whether a column of the sample holds rising whole numbers, as row numbers are."""
        cells = self.cells(column)
        numbers = [number for cell in cells if (number := whole_number(cell)) is not None]
        return len(numbers) == len(cells) and all(a < b for a, b in pairwise(numbers))

    def title(self, column: int) -> str:
        """A column as the user knows it."""
        return quote(self.names[column]) if self.names and self.names[column] else str(column + 1)


def find_layout(table: Table, header: bool | None) -> Layout:
    """Tell titles and column names from edges. `header` says whether the first row has names."""
    rows = table.sample()
    start = int(header) if header is not None else _first_edge(table, rows) if rows else 0
    if start >= len(rows):
        raise InputError("the file holds no edges.")
    above, sample = rows[:start], rows[start:]
    width = _usual_width(sample)
    known = [row.cells for row in above if has_known_ends(row.cells)]
    fitting = [row.cells for row in above if header or len(row.cells) == width]
    names = next(reversed(known or fitting), None)
    layout = Layout(above, names, sample)
    if above and header is not False and _has_row_names(table, above[-1].cells, layout):
        return replace(layout, names=["", *above[-1].cells])
    return _with_commented_names(table, layout) if names is None and header is None else layout


def _has_row_names(table: Table, names: list[str], layout: Layout) -> bool:
    """R gives its column of row names no name, so that the header is one cell short."""
    first = layout.cells(0)
    if not 2 <= len(names) == _usual_width(layout.sample) - 1 or len(set(first)) < len(first):
        return False
    if names[:2] in (["V1", "V2"], ["X1", "X2"]):
        return True
    lines = dict(islice(replace(table, first=layout.above[-1].line).lines(), 2))
    quoted = [line.lstrip().startswith('"') for line in lines.values()]
    is_numbered = all(map(str.isdecimal, first))
    if is_numbered and quoted[-1] and (quoted[0] or has_known_ends(names)):
        return True
    # The spare cell could be a weight that the header leaves out, or follow a decimal comma.
    if not has_known_ends(names) or first != [str(k + 1) for k in range(len(first))]:
        return False
    is_chain = layout.cells(1)[:-1] == first[1:]
    has_three_nodes = len(first) > 4 and not is_chain and all(map(str.isdecimal, layout.cells(2)))
    return table.separator != "," and (len(names) > 2 or has_three_nodes)


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]


def _with_commented_names(table: Table, layout: Layout) -> Layout:
    """Take column names from a comment, as SNAP and numpy.savetxt write them."""
    hint = None
    for number, line in reversed(table.remarks(layout.sample[0].line)):
        words = re.sub(r"^\w+( \w+)?:\s+", "", line.lstrip().lstrip(table.comments + " ")).strip(
            "()[]<> "
        )
        for mark in dict.fromkeys([",", ";", "\t", table.separator, " "]):
            cells = [cell.strip(" \t\"'<>") for cell in words.split(None if mark == " " else mark)]
            cells = cells[not cells[0] and len(cells) > layout.width :] if cells else cells
            if mark == " " and layout.width == 3 and len(cells) == 4 and _are_ends(*cells[:2]):
                cells[2:] = [" ".join(cells[2:])]
            if len(cells) != layout.width or any(map(is_number, cells)):
                continue
            is_terse = all(re.fullmatch(r"[\w.-]+", cell) for cell in cells[:2])
            is_paired = any(map(are_a_pair, cells, cells[1:]))
            is_paired = is_paired or bool(complex_parts(cells))
            if has_known_ends(cells) or (is_terse and (is_paired or mark != " ")):
                return replace(layout, names=cells, hint=Row(number, cells))
            # Any three words could be prose.
            if is_terse and (any(map(is_no_weight, cells)) or matching(WEIGHT, cells)):
                hint = hint or Row(number, cells)
    return replace(layout, hint=hint)


def _are_ends(one: str, other: str) -> bool:
    return has_known_ends([one, other]) or are_a_pair(one, other)


def _first_edge(table: Table, rows: list[Row]) -> int:
    width = _usual_width(rows)
    later = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == width]
    numeric = [k for k in range(width) if 2 * sum(is_number(c[k]) for c in later) > len(later)]
    numbered_nodes = numeric[:2] == [0, 1]

    def holds_numbers(cells: list[str]) -> bool:
        return any(is_number(cells[k]) for k in numeric if k < len(cells))

    def recurs(row: Row) -> bool:
        """Whether a word of this row is a node further down."""
        if numbered_nodes:
            return False
        words = {c for c in row.cells if c and not is_number(c) and table.text.count(c) > 1}
        if not words:
            return False
        rest = replace(table, first=row.line + 1).rows()
        return any(r.cells != row.cells and not words.isdisjoint(r.cells[:2]) for r in rest)

    # Whatever stands above well-known column names is a title, unless it is a whole edge.
    start = 0
    for k, row in enumerate(rows[:20]):
        if has_known_ends(row.cells) and not holds_numbers(row.cells) and not recurs(row):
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
        if not named and k < 2 and len(cells) == 1 and cells[0].isdecimal():
            continue  # The number of nodes or of edges.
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
