"""From the nodes and edges that a file or a networkx graph states outright to a matrix."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.entries import Entries, assemble
from dcavity.readers.files import check_shape
from dcavity.readers.matrix import LabelledMatrix, count, option, quote
from dcavity.readers.numbers import to_number
from dcavity.readers.options import Reading
from dcavity.readers.tables.header import is_no_weight


@dataclass
class Edges:
    """Edges between nodes counted from 0, gathered as a file is read."""

    one: list[int] = field(default_factory=list)
    other: list[int] = field(default_factory=list)
    weight: list[complex] = field(default_factory=list)
    line: list[int] = field(default_factory=list)
    weighted: bool = False

    def __len__(self) -> int:
        return len(self.one)

    def add(self, one: int, others: list[int], weights: Sequence[complex], line: int) -> None:
        """Join `one` to `others`, by unit weights if none are given."""
        self.one += [one] * len(others)
        self.other += others
        self.weight += weights or [1.0] * len(others)
        self.line += [line] * len(others)
        self.weighted |= bool(weights)

    def entries(self, size: int, reading: Reading, name: Callable[[int], str]) -> Entries:
        """The edges as arrays. `name` gives a node as the file knows it."""
        check_shape((size, size), len(self))

        def describe(k: int) -> str:
            where = f"line {self.line[k]}" if self.line[k] else "one edge"
            return f"{where} gives {name(self.one[k])} – {name(self.other[k])} {self.weight[k]:g}"

        weight = np.ones(len(self)) if reading.unweighted else np.array(self.weight) * 1.0
        one, other = np.array(self.one, np.int64), np.array(self.other, np.int64)
        return Entries(one, other, weight, (size, size), describe)


def from_edges(
    kind: str,
    labels: np.ndarray,
    edges: Edges,
    arcs: Edges,
    reading: Reading,
    *,
    parallel: bool,
    attribute: str | None = None,
) -> LabelledMatrix:
    """The matrix of undirected `edges` and directed `arcs`.

    In a format that allows `parallel` edges their weights add up. In others a repeat is one edge.
    """
    size = len(labels)
    if reading.weight and not (reading.unweighted or attribute):
        raise InputError(f"these edges have no named attributes: {option('weight')} can be 'none'.")
    weighted = (edges.weighted or arcs.weighted) and not reading.unweighted
    counts = [count(len(edges), "edge")] * (bool(edges) or not arcs)
    counts += [count(len(arcs), "directed edge")] * bool(arcs)
    source = f"the attribute {quote(attribute)}" if attribute else "the file"
    reading.notes += [
        f"{kind}, {count(size, 'node')}, {', '.join(counts)}",
        f"weights from {source}" if weighted else "unit weights",
    ]
    rule = reading.duplicates or ("sum" if parallel and weighted else "merge")
    parts = []
    for listed, mirror in (edges, np.positive), (arcs, None):
        entries = listed.entries(size, reading, lambda node: quote(labels[node]))
        opposites = rule if parallel else reading.pair_rule or rule
        part, notes = assemble(entries, mirror=mirror, repeats=rule, opposites=opposites)
        parts.append(part)
        reading.notes += notes
        if parallel and not reading.duplicates and notes and "repeated" in notes[0]:
            reading.doubts.append(
                f"some edges are parallel: {notes[0]}. Say whether they add up with "
                f"{option('duplicates')}: sum or merge."
            )
    if not arcs:
        return LabelledMatrix(parts[0], tuple(reading.notes), labels)
    if reading.symmetrize == "geometric":
        return reading.result(parts[0] + parts[1], labels)
    directed = reading.result(parts[1], labels)
    return LabelledMatrix(parts[0] + directed.tocsr(), directed.notes, labels)


def numbered(size: int, entries: int) -> np.ndarray:
    """The labels 1 to `size`, for a file that has room for so many `entries`."""
    check_shape((size, size), entries)
    return np.arange(1, size + 1)


def as_labels(names: Sequence[Any], *, digits: bool = True) -> np.ndarray:
    """Integers if all names are, or with `digits` are written as such. Otherwise the names."""
    whole = re.compile(r"0|-?[1-9][0-9]{0,17}")
    kinds = (int, np.integer, str) if digits else (int, np.integer)
    if all(isinstance(name, kinds) and whole.fullmatch(str(name)) for name in names):
        return np.array([int(name) for name in names], np.int64)
    return np.fromiter(names, object, len(names))


def choose_attribute(samples: dict[str, Any], reading: Reading) -> str | None:
    """The attribute of the edges that holds their weights, given one value of each."""
    if reading.unweighted:
        return None
    for wanted in [reading.weight] if reading.weight else ["weight", "value"]:
        matches = [name for name in samples if name.casefold() == wanted.casefold()]
        if len(matches) > 1 and reading.weight not in matches:
            reading.doubts.append(
                f"the edges have the attributes {_listed(matches)}. Say which holds the weights "
                f"with {option('weight')}."
            )
        if matches:
            return wanted if wanted in matches else matches[0]
    if reading.weight:
        raise InputError(
            f"no edge has the attribute {reading.weight!r}. They have {_listed(samples) or 'none'}."
        )
    numeric = [name for name, value in samples.items() if _as_weight(value) is not None]
    if others := [name for name in numeric if not is_no_weight(name)]:
        reading.doubts.append(
            f"every edge got the weight 1, although they have {_listed(others)}. Name the "
            f"weights with {option('weight')}, or give 'none' there."
        )
    return None


def _listed(names: Iterable[str]) -> str:
    return ", ".join(quote(name) for name in list(names)[:10])


class Changing(list[str]):
    """The several values that one attribute has, as at different times. The last one counts."""

    def __str__(self) -> str:
        return self[-1]


def _as_weight(value: Any) -> complex | None:
    if isinstance(value, Changing):
        value = str(value)
    if isinstance(value, complex | np.complexfloating):
        return complex(value) if np.isfinite(value) else None
    try:
        return to_number(value if isinstance(value, str) else repr(float(value)))
    except (ValueError, TypeError, OverflowError):
        return None


def weigh(data: list[dict[Any, Any]], reading: Reading) -> tuple[str | None, list[list[complex]]]:
    """The attribute that holds the weights, and for each edge its weight or an empty list."""
    samples = {k: value for edge in data for k, value in edge.items() if isinstance(k, str)}
    attribute = choose_attribute(samples, reading)
    weights: list[list[complex]] = []
    for edge in data:
        if attribute is None or attribute not in edge:
            weights.append([])
        elif (weight := _as_weight(edge[attribute])) is not None:
            weights.append([weight])
        else:
            raise InputError(
                f"an edge has the {attribute} {quote(edge[attribute])}, which is not a finite "
                f"number. Name another attribute with {option('weight')}, or give 'none' there."
            )
    several = (value for edge in data if isinstance(value := edge.get(attribute), Changing))
    if changing := [values for values in several if len(set(map(_as_weight, values))) > 1]:
        reading.doubts.append(
            f"the {attribute} changes over time, or is given more than once, on "
            f"{count(len(changing), 'edge')}. One has {_listed(changing[0])}, and of such values "
            "the last was taken. Export the network at one time, or give "
            f"{option('weight', 'none')}."
        )
    if attribute and (without := weights.count([])):
        reading.notes.append(
            f"{count(without, 'edge')} without {quote(attribute)} got the weight 1"
        )
    return attribute, weights


class Link(NamedTuple):
    """An edge between two ids of nodes, with its attributes."""

    one: Any
    other: Any
    data: dict[Any, Any]
    is_directed: bool


def from_graph(graph: Any, kind: str, reading: Reading, *, file: bool = True) -> LabelledMatrix:
    """The matrix of a networkx graph."""
    defaults = graph.graph.get("edge_default") if file else None
    defaults = defaults if isinstance(defaults, dict) else {}
    is_directed = graph.is_directed()
    links = [Link(a, b, defaults | data, is_directed) for a, b, data in graph.edges(data=True)]
    return from_links(dict(graph.nodes(data=True)), links, kind, reading, file=file)


def from_links(
    nodes: dict[Any, dict[Any, Any]],
    links: list[Link],
    kind: str,
    reading: Reading,
    *,
    file: bool = True,
) -> LabelledMatrix:
    """The matrix of nodes and edges with attributes. The nodes of a `file` go by label or name."""
    if not nodes:
        raise InputError("the graph has no nodes, so it has no spectrum.")
    index = {node: k for k, node in enumerate(nodes)}
    names = list(nodes)
    for key in ("name", "label") if file else ():
        given = [str(data[key]) for data in nodes.values() if data.get(key) is not None]
        names = given if len(set(given)) == len(nodes) else names
    attribute, weights = weigh([link.data for link in links], reading)
    edges, arcs = Edges(), Edges()
    for (one, other, _, is_directed), weight in zip(links, weights, strict=True):
        (arcs if is_directed else edges).add(index[one], [index[other]], weight, 0)
    labels = as_labels(names, digits=file)
    return from_edges(kind, labels, edges, arcs, reading, parallel=True, attribute=attribute)
