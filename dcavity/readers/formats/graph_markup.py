"""Networks in a markup language: GML, GraphML and Gephi's GEXF."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from dcavity.errors import InputError
from dcavity.readers.files import MARKUP_OVERHEAD, check_unpacked, library, parser_errors
from dcavity.readers.matrix import LabelledMatrix
from dcavity.readers.network import Changing, Link, from_graph, from_links
from dcavity.readers.options import Reading
from dcavity.readers.text import as_western

# GML, through networkx

_OPENING = re.compile(r'(?:\s|#.*+|[A-Za-z]\w*+[ \t]+(?:"[^"]*"|[\d.]++))*+graph\s*\[')
_TOKEN = re.compile(
    r'(?P<string>"[^"]*")|(?P<comment>#.*)|(?<![\w.])'
    r"(?:(?P<bare>\d+(?=[eE][-+]?\d))|(?P<key>_)|(?P<special>(?i:nan|inf))\b)"
)


def is_gml(text: str) -> bool:
    """Whether `graph [` follows nothing but comments and keys such as Creator."""
    return _OPENING.match(text, 0, 2**16) is not None


def read_gml(text: str, reading: Reading) -> LabelledMatrix:
    """Read the one graph of a file."""
    networkx = library("networkx", "GML")
    check_unpacked(len(text), MARKUP_OVERHEAD)
    text = _TOKEN.sub(_legible, as_western(text, reading.notes))
    if (opening := _OPENING.match(text)) is None:
        raise InputError("a GML file begins with 'graph ['.")
    # networkx refuses parallel edges unless the file declares them.
    text = f"{opening[0]} multigraph 1 {text[opening.end() :]}"
    with parser_errors("GML"):
        graph = networkx.parse_gml(text.split("\n"), label=None)
    return from_graph(graph, "GML", reading)


def _legible(found: re.Match[str]) -> str:
    """A token as networkx needs it. Above all, it takes 1e-05 for the number 1 and a key e."""
    token = found[0]
    return {
        "string": token.replace("\n", " "),
        "comment": "",
        "bare": f"{token}.0",
        "key": "x_",
        "special": token.upper(),
    }[str(found.lastgroup)]


# GraphML and GEXF. networkx declines sound files over parts that are no concern of the matrix,
# such as colours and times, and over graphs with both directed and undirected edges.

_ROOT = re.compile(
    r"(?s)(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE(?:\[.*?\]|[^>])*+>)*+<(?:\w+:)?([A-Za-z]+)[\s>]"
)


def xml_root(text: str) -> str | None:
    """The name of the outermost element, if the text begins like XML."""
    found = _ROOT.match(text, 0, 2**16)
    return found[1] if found else None


class _Attribute(NamedTuple):
    """What a file declares about an attribute of its nodes or edges."""

    name: str
    type: str = "string"
    default: str | None = None

    def value(self, text: str) -> str:
        flags = {"true": "1", "false": "0"} if self.type == "boolean" else {}
        return flags.get(text.strip().lower(), text)


def read_graphml(text: str, reading: Reading) -> LabelledMatrix:
    """Read the one graph of a GraphML file."""
    root, graph = _parse_xml(text, "GraphML", reading)
    declared: dict[str, dict[str, _Attribute]] = {"node": {}, "edge": {}}
    for key in root.iterfind("{*}key"):
        name = key.get("attr.name", key.get("id", ""))
        attribute = _Attribute(name, key.get("attr.type", ""), key.findtext("{*}default"))
        for owner, attributes in declared.items():
            if key.get("for", "all") in (owner, "all"):
                attributes[key.get("id", "")] = attribute
            else:  # Some writers declare every key for one kind of element.
                attributes.setdefault(key.get("id", ""), attribute._replace(default=None))

    def data_of(element: Element, owner: str) -> dict[str, Any]:
        items = [item for item in element.iterfind("{*}data") if not len(item)]
        data = _values(((item.get("key", ""), item.text or "") for item in items), declared[owner])
        if (label := element.find(f"{{*}}data/*/{{*}}{owner.title()}Label")) is not None:  # yEd's
            data["label"] = label.text
        return data

    nodes: dict[str, dict[str, Any]] = {}
    links: list[Link] = []
    defaults = _defaults(declared["edge"])

    def add(graph: Element) -> None:
        if graph.find("{*}hyperedge") is not None:
            raise InputError("the GraphML file has hyperedges, which are no entries of a matrix.")
        for node in graph.iterfind("{*}node"):
            nodes.setdefault(_required(node, "id"), {}).update(data_of(node, "node"))
            if node.get("yfiles.foldertype") == "group":
                for group in node.iterfind("{*}graph"):
                    add(group)
        for edge in graph.iterfind("{*}edge"):
            said = edge.get("directed", "").strip().lower()
            is_directed = said in ("true", "1") if said else is_directed_graph
            links.append(_link(edge, defaults | data_of(edge, "edge"), is_directed, nodes))

    is_directed_graph = graph.get("edgedefault") == "directed"
    add(graph)
    inner, edges = graph.findall(".//{*}graph/{*}node"), root.findall(".//{*}graph/{*}edge")
    if len(edges) > len(links) or any(node.get("id") not in nodes for node in inner):
        raise InputError("the GraphML file nests graphs within nodes. Save it as a flat graph.")
    reading.notes += ["counted each group of nodes as one more node"] * bool(inner)
    return from_links(nodes, links, "GraphML", reading)


def read_gexf(text: str, reading: Reading) -> LabelledMatrix:
    """Read a GEXF file of any version. A dynamic graph has every edge that it has at some time."""
    _, graph = _parse_xml(text, "GEXF", reading)
    declared: dict[str, dict[str, _Attribute]] = {"node": {}, "edge": {}}
    for group in graph.iterfind("{*}attributes"):
        for item in group.iterfind("{*}attribute"):
            key = item.get("id", "")
            name = key if key == "weight" else item.get("title", key)
            attribute = _Attribute(name, item.get("type", ""), item.findtext("{*}default"))
            declared.get(group.get("class", ""), {})[key] = attribute

    def data_of(element: Element, owner: str, built_in: tuple[str, ...]) -> dict[str, Any]:
        # Version 1.0 has `id` where later ones have `for`.
        items = element.iterfind("{*}attvalues/{*}attvalue")
        pairs = [(item.get("for", item.get("id", "")), item.get("value", "")) for item in items]
        pairs += [(name, element.attrib[name]) for name in built_in if name in element.attrib]
        return _values(pairs, declared[owner])

    nodes = {
        _required(node, "id"): data_of(node, "node", ()) | {"label": node.get("label")}
        for node in _gexf_nodes(graph)
    }
    links, defaults = [], _defaults(declared["edge"])
    is_directed_graph = graph.get("defaultedgetype") == "directed"
    for edge in graph.iterfind(".//{*}edges/{*}edge"):
        kind = edge.get("type")
        data = defaults | data_of(edge, "edge", ("weight", "cardinal", "label"))
        is_directed = kind == "directed" or (is_directed_graph and kind != "undirected")
        links.append(link := _link(edge, data, is_directed, nodes))
        if kind == "mutual" and is_directed and link.one != link.other:
            links.append(link._replace(one=link.other, other=link.one))
    if graph.get("mode") == "dynamic":
        reading.notes.append("took the nodes and edges of all times together")
    return from_links(nodes, links, "GEXF", reading)


def _gexf_nodes(parent: Element) -> Iterator[Element]:
    for node in parent.iterfind("{*}nodes/{*}node"):
        yield from _gexf_nodes(node)
        yield node


def _parse_xml(text: str, kind: str, reading: Reading) -> tuple[Element, Element]:
    """The outermost element, and its one graph."""
    defused = library("defusedxml", kind)
    check_unpacked(len(text), MARKUP_OVERHEAD)
    fromstring = library("defusedxml.ElementTree", kind).fromstring
    with parser_errors(kind):
        try:
            root = fromstring(as_western(text, reading.notes).lstrip())
        except defused.DefusedXmlException:
            raise InputError(
                "the XML declares entities or external references, which are not followed."
            ) from None
    if not (graphs := root.findall("{*}graph")):
        raise InputError(f"the {kind} file holds no matrix, since it has no <graph>.")
    if len(graphs) > 1:
        raise InputError(f"the {kind} file holds {len(graphs)} graphs, where one is needed.")
    return root, graphs[0]


def _values(pairs: Iterable[tuple[str, str]], declared: dict[str, _Attribute]) -> dict[str, Any]:
    """An element's attributes by name, from pairs of an attribute's id and a value."""
    found: dict[str, Changing] = {}
    for key, text in pairs:
        attribute = declared.get(key) or _Attribute(key)
        found.setdefault(attribute.name, Changing()).append(attribute.value(text))
    return {name: values if len(values) > 1 else values[0] for name, values in found.items()}


def _defaults(declared: dict[str, _Attribute]) -> dict[str, str]:
    return {item.name: item.value(item.default) for item in declared.values() if item.default}


def _link(edge: Element, data: dict[str, Any], is_directed: bool, nodes: dict[str, Any]) -> Link:
    """An edge, whose ends join the `nodes` if the file has not listed them."""
    one, other = _required(edge, "source"), _required(edge, "target")
    nodes.setdefault(one, {})
    nodes.setdefault(other, {})
    return Link(one, other, data, is_directed)


def _required(element: Element, name: str) -> str:
    if name not in element.attrib:
        raise InputError(f"one <{element.tag.rpartition('}')[2]}> has no {name}.")
    return element.attrib[name]
