"""Networks written line by line: Pajek, DIMACS, METIS and adjacency lists."""

import re
from collections.abc import Iterator
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.files import MARKUP_OVERHEAD, check_unpacked
from dcavity.readers.matrix import LabelledMatrix, count, option
from dcavity.readers.network import Edges, as_labels, from_edges, numbered, weigh
from dcavity.readers.numbers import nodes_in, numbers_in
from dcavity.readers.options import Reading
from dcavity.readers.tables.cells import read_labels
from dcavity.readers.tables.from_text import TUPLE, attributes_in
from dcavity.readers.tables.isolated_nodes import add_isolated
from dcavity.readers.text import MAX_ROW, as_western, check_lines, content_lines, show_line

# Pajek. networkx reads neither *Edgeslist nor a file that does not list its vertices.

_VERTICES = re.compile(r"(?im)^[ \t]*\*vertices[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?")
_VERTEX = re.compile(r'\s*(\S+)\s*(?:"([^"]*)"|(\S*))')
_LISTS = ("*edges", "*arcs", "*edgeslist", "*arcslist")
# A project file goes on with numbers for each vertex, which are no part of the matrix.
_ATTACHMENTS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def is_pajek(text: str) -> bool:
    """Whether *Vertices stands near the top."""
    return _VERTICES.search(text, 0, 2**14) is not None


def read_pajek(text: str, reading: Reading) -> LabelledMatrix:
    """Read the edges, arcs, lists and matrices of one network."""
    check_lines(text, MAX_ROW)
    check_unpacked(len(text), MARKUP_OVERHEAD)
    text = as_western(text, reading.notes)
    size, left = 0, 0
    names: dict[int, str] = {}
    edges, arcs, cells = Edges(), Edges(), list[float]()
    section, sections = "", set()
    for number, line in content_lines(text, "%#"):
        words = line.split()
        if words[0][0] == "*":
            title = words[0].lower()
            if title == "*vertices" and section in _ATTACHMENTS:
                continue
            if title == "*vertices" and not size and (stated := _VERTICES.match(line)):
                size, left = int(stated[1]), int(stated[2] or 0)
            elif title not in (*_LISTS, *_ATTACHMENTS, "*matrix", "*network") and size:
                raise InputError(f"{show_line(number, line)}: only one plain network is read.")
            section = title
            sections.add(title)
        elif section == "*vertices" and (vertex := _VERTEX.match(line)):
            names[nodes_in([vertex[1]], size, number, line)[0]] = vertex[2] or vertex[3] or words[0]
        elif section == "*matrix":
            cells += numbers_in(words, number, line)
        elif section in _LISTS:
            _add_pajek_line(
                edges if "edges" in section else arcs, section, words, size, number, line
            )
    if not sections & {*_LISTS, "*matrix"}:
        raise InputError(
            "the Pajek file holds no matrix, since it has no *Edges, *Arcs or *Matrix. It may be a "
            "partition or a vector, or be truncated."
        )
    if "*matrix" in sections:
        _add_pajek_matrix(edges if left else arcs, cells, size, left)

    labels = numbered(size, len(names) + len(edges) + len(arcs))
    if names:
        given = [names.get(node, str(node + 1)) for node in range(size)]
        labels = as_labels(given) if len(set(given)) == size else labels
    # A list of neighbours may well name each edge from both ends.
    parallel = "*edgeslist" not in sections
    whole = from_edges("Pajek", labels, edges, arcs, reading, parallel=parallel)
    return _two_mode(whole, labels, left) if 0 < left < size else whole


def _add_pajek_line(
    edges: Edges, section: str, words: list[str], size: int, number: int, line: str
) -> None:
    if section.endswith("list"):
        one, *others = nodes_in(words, size, number, line)
        edges.add(one, others, [], number)
        return
    words = words[words[0].endswith(":") :]  # The number of a relation.
    if len(words) < 2:
        raise InputError(f"{show_line(number, line)}, but an edge has two nodes.")
    one, other = nodes_in(words[:2], size, number, line)
    # Drawing options such as "c Blue", or times in brackets, may follow with or without a weight.
    weight = [
        word for word in words[2:3] if not re.fullmatch(r"(?i)(?!nan|inf|na$)[a-z\[].*", word)
    ]
    edges.add(one, [other], numbers_in(weight, number, line), number)


def _add_pajek_matrix(edges: Edges, cells: list[float], size: int, left: int) -> None:
    rows, columns = left or size, size - left
    if len(cells) != rows * columns:
        raise InputError(f"*Matrix holds {len(cells):,} numbers, not {rows} × {columns}.")
    for one, row in enumerate(np.reshape(cells, (rows, columns))):
        edges.add(one, (np.flatnonzero(row) + left).tolist(), row[row != 0].tolist(), 0)


def _two_mode(whole: LabelledMatrix, labels: np.ndarray, left: int) -> LabelledMatrix:
    """The block between the two kinds of vertex, if it holds every edge."""
    matrix = whole.tocsr()
    block = matrix[:left, left:]
    if matrix.nnz != 2 * block.nnz or (block != matrix[left:, :left].T).nnz:
        return whole
    notes = (*whole.notes, f"bipartite: {left:,} + {len(labels) - left:,} nodes")
    return LabelledMatrix(block, notes, labels[:left], labels[left:])


# DIMACS, and the variant of the PACE challenges, whose edges have no letter

_PROBLEM = re.compile(r"\s*p\s+([A-Za-z]+)\s+(\d{1,18})\s+(\d{1,18})(\s.*)?")
_DIMACS_COMMENTS = "c#%"


def dimacs_problem(text: str) -> str | None:
    """The kind of problem, if the first line after the comments is like `p edge 6 5`."""
    found = _PROBLEM.fullmatch(next(content_lines(text, _DIMACS_COMMENTS), (0, ""))[1])
    return found[1].lower() if found else None


def read_dimacs(text: str, reading: Reading) -> LabelledMatrix:
    """Read edges (`e`) and arcs (`a`), each with a weight or without."""
    check_lines(text)
    check_unpacked(len(text), MARKUP_OVERHEAD // 2)
    lines = content_lines(text, _DIMACS_COMMENTS)
    first, header = next(lines)
    size, promised = map(int, header.split()[2:4])
    edges, arcs = Edges(), Edges()
    for number, line in lines:
        words = line.split()
        letter = words.pop(0) if words[0].isalpha() else "e"
        if letter in ("n", "v", "d", "x"):  # Facts about nodes and about the generator.
            continue
        if letter not in ("e", "a") or len(words) not in (2, 3):
            raise InputError(
                f"{show_line(number, line)}, but a DIMACS edge is 'e' or 'a', two nodes and "
                "perhaps one weight."
            )
        one, other = nodes_in(words[:2], size, number, line)
        weight = numbers_in(words[2:], number, line)
        (arcs if letter == "a" else edges).add(one, [other], weight, number)
    held = len(edges) + len(arcs)
    counts = f"line {first} promises {count(promised, 'edge')}, but the file holds {held:,}"
    if held < promised:
        if arcs or 2 * held != promised:
            raise InputError(f"{counts}: it is truncated, or its header is wrong.")
        reading.doubts.append(f"{counts}. Unless it counts both directions, it is truncated.")
    labels = numbered(size, held)
    return from_edges("DIMACS", labels, edges, arcs, reading, parallel=False)


# METIS and Chaco: a line of counts, then the neighbours of each node on a line

_METIS_HEADER = re.compile(r"\s*(\d{1,18})\s+(\d{1,18})(?:\s+([01]{1,3})(?:\s+(\d{1,3}))?)?\s*")


class _MetisHeader(NamedTuple):
    line: int
    nodes: int
    edges: int
    facts: int  # Numbers about the node itself, which begin its line.
    step: int  # 2 if a weight follows each neighbour.


def _metis_header(text: str, first: int = 1) -> _MetisHeader | None:
    number, line = next(content_lines(text, "%#", first), (0, ""))
    if (found := _METIS_HEADER.fullmatch(line)) is None:
        return None
    has_sizes, has_masses, has_weights = map(int, (found[3] or "").zfill(3))
    facts = has_sizes + has_masses * int(found[4] or 1)
    return _MetisHeader(number, int(found[1]), int(found[2]), facts, 1 + has_weights)


def _metis_rows(text: str, header: _MetisHeader) -> Iterator[tuple[int, str]]:
    # A blank line is a node without neighbours.
    return content_lines(text, "%#", header.line + 1, blank=True)


def is_metis(text: str, named: bool) -> bool:
    """Whether the file is sound METIS, or is `named` so and cannot be an edge list.

    The format has no mark, but no edge list meets all its counts and symmetries by chance.
    """
    if (header := _metis_header(text)) is None:
        return False
    lines = islice(content_lines(text, "%#", header.line + 1), 200)
    widths = [len(line.split(None, 99)) for _, line in lines]
    if named and (len(set(widths)) > 1 or max(widths, default=0) not in (2, 3)):
        return True
    numbers = header.nodes * header.facts + 2 * header.edges * header.step
    is_regular = len(widths) == 200 and len(set(widths)) == 1
    if not widths or (is_regular and not named and widths[0] * header.nodes != numbers):
        return False
    try:
        edges = _metis_edges(text, header)
    except InputError:
        return False
    is_whole = sum(1 for _ in _metis_rows(text, header)) >= header.nodes
    return named or (is_whole and not any(map(int.__eq__, edges.one, edges.other)))


def read_metis(text: str, reading: Reading) -> LabelledMatrix:
    """Read the graph with the weights of its edges. Those of its nodes are left out."""
    if (header := _metis_header(text, reading.skip_rows + 1)) is None:
        raise InputError("a METIS file begins with its numbers of nodes and edges.")
    edges = _metis_edges(text, header)
    labels = numbered(header.nodes, len(edges))
    if header.facts:
        reading.notes.append("ignored the weights of the nodes")
    return from_edges("METIS", labels, edges, Edges(), reading, parallel=False)


def _metis_edges(text: str, header: _MetisHeader) -> Edges:
    """Each edge once."""
    check_lines(text, MAX_ROW)
    check_unpacked(len(text), MARKUP_OVERHEAD)
    edges = Edges()
    for node, (number, line) in enumerate(_metis_rows(text, header)):
        words = line.split()
        if words and node >= header.nodes:
            raise InputError(
                f"{show_line(number, line)}, but the {count(header.nodes, 'node')} of this METIS "
                "file have had their lines. A blank line counts as a node."
            )
        words = words[header.facts :]
        if len(words) % header.step:
            raise InputError(f"{show_line(number, line)}, but each neighbour needs a weight.")
        weights = numbers_in(words[1::2], number, line) if header.step == 2 else []
        edges.add(
            node, nodes_in(words[:: header.step], header.nodes, number, line), weights, number
        )
    loops = sum(map(int.__eq__, edges.one, edges.other))
    if 2 * header.edges not in (len(edges), len(edges) + loops):
        raise InputError(
            f"line {header.line} promises {count(header.edges, 'edge')}, but the METIS file holds "
            f"{len(edges) / 2:g}: it is truncated, or its header is wrong."
        )
    if set(zip(edges.one, edges.other, edges.weight, strict=True)) != set(
        zip(edges.other, edges.one, edges.weight, strict=True)
    ):
        raise InputError("in a METIS file each edge stands alike on the lines of both its nodes.")
    is_first = list(map(int.__le__, edges.one, edges.other))
    columns = (edges.one, edges.other, edges.weight, edges.line)
    one, other, weight, lines = (list[Any](compress(column, is_first)) for column in columns)
    return Edges(one, other, weight, lines, edges.weighted)


# Adjacency lists: a node and its neighbours on each line, or networkx's multiline form

_NETWORKX_STAMP = re.compile(r"(?m)^# GMT \w{3} \w{3} ")
_NODE = re.compile(rf'{TUPLE}|"[^"]*"|[^\s,;]+')
_NUMBER_AND_COLON = re.compile(r"\s*\d+\s*:(\s.*)?")
_Row = tuple[int, list[str]]


def is_adjacency_list(text: str) -> bool:
    """Whether networkx has stamped the file, or its lines are like `3: 1 4` or `4 {}`."""
    lines = [line for _, line in islice(content_lines(text, "#%"), 50)]
    return bool(lines) and (
        _NETWORKX_STAMP.search(text, 0, 2**12) is not None
        or all(_NUMBER_AND_COLON.fullmatch(line) for line in lines)
        or _is_multiline(lines)
    )


def _is_multiline(lines: list[str]) -> bool:
    split = (line.partition("{") for line in lines if line.rstrip().endswith("}"))
    has_lone_node = any(len(_NODE.findall(node)) == 1 for node, *_ in split)
    return has_lone_node and "{" not in lines[0]


def read_adjacency_list(text: str, reading: Reading) -> LabelledMatrix:
    """Read a graph. Unless it is directed, an edge may stand at one of its ends or at both."""
    check_lines(text, MAX_ROW)
    check_unpacked(len(text), MARKUP_OVERHEAD)
    comments = "#%" if reading.comments is None else reading.comments
    lines = list(content_lines(text, comments, reading.skip_rows + 1))
    multiline = _is_multiline([line for _, line in lines])
    data: list[dict[str, str]] = []
    rows = list(_multiline(iter(lines), data) if multiline else _single_lines(lines))
    if not rows:
        raise InputError("the file holds no nodes.")
    attribute, weights = weigh(data, reading)

    cells = np.array([node.strip('"') for _, row in rows for node in row], object)
    numbers = np.repeat([number for number, _ in rows], [len(row) for _, row in rows])
    labels, index = read_labels(cells, reading, lambda k: f"line {numbers[k]}")
    heads = {row[0] for _, row in rows}
    if len(heads) < len(rows) and not multiline and reading.format is None:
        reading.doubts.append(
            "a node begins several lines of this adjacency list. If it is an edge list, give "
            f"{option('format', 'edges')}; if not, adjacency."
        )
    if reading.size or len(heads) < len(labels):  # Otherwise every node has its line.
        labels, index = add_isolated(labels, index, reading.size and reading.size[0], reading)
    edges, nodes, listed = Edges(), iter(index.tolist()), iter(weights)
    for number, row in rows:
        one, *others = islice(nodes, len(row))
        edges.add(one, others, next(listed) if multiline and others else [], number)
    edges, arcs = (Edges(), edges) if reading.directed else (edges, Edges())
    return from_edges(
        "adjacency list", labels, edges, arcs, reading, parallel=False, attribute=attribute
    )


def _single_lines(lines: list[tuple[int, str]]) -> Iterator[_Row]:
    for number, line in lines:
        line = re.sub(r"^(\s*[^\s:]+)\s*:(\s|$)", r"\1 ", line.partition(" # ")[0])
        if nodes := _NODE.findall(line.replace("[", " ").replace("]", " ")):
            yield number, nodes


def _multiline(lines: Iterator[tuple[int, str]], data: list[dict[str, str]]) -> Iterator[_Row]:
    """A row for each node and for each edge, whose attributes go to `data`."""
    for number, line in lines:
        found = re.fullmatch(r"\s*(.*[^\s,;])[\s,;]+(\d{1,9})\s*", line)
        if found is None:
            raise InputError(f"{show_line(number, line)}, but should give a node and its degree.")
        node, neighbours = found[1], list(islice(lines, int(found[2])))
        if len(neighbours) < int(found[2]):
            raise InputError(f"{show_line(number, line)}, but the file is truncated.")
        yield number, [node]
        for below, neighbour in neighbours:
            data.append(attributes_in(neighbour))
            yield below, [node, neighbour.partition("{")[0].strip(" \t,;")]
