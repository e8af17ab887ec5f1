"""Networks in a markup language: GML, GraphML and Gephi's GEXF."""

import io
import re
from typing import Any
from xml.etree.ElementTree import tostring

from dcavity.errors import InputError
from dcavity.readers.files import MARKUP_OVERHEAD, check_unpacked, library, refusing_damage
from dcavity.readers.matrix import LabelledMatrix, count
from dcavity.readers.network import from_graph
from dcavity.readers.options import Reading
from dcavity.readers.text import as_western

# GML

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
    with refusing_damage("GML"):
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


# GraphML and GEXF

_ROOT = re.compile(
    r"(?s)(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE(?:\[.*?\]|[^>])*+>)*+<(?:\w+:)?([A-Za-z]+)[\s>]"
)


def xml_root(text: str) -> str | None:
    """The name of the outermost element, if the text begins like XML."""
    found = _ROOT.match(text, 0, 2**16)
    return found[1] if found else None


def _parse_xml(text: str, kind: str, namespace: str, reading: Reading) -> Any:
    """The tree, with the format's own elements in the `namespace` that networkx expects."""
    defused = library("defusedxml", kind)
    check_unpacked(len(text), MARKUP_OVERHEAD)
    fromstring = library("defusedxml.ElementTree", kind).fromstring
    with refusing_damage(kind):
        try:
            root = fromstring(as_western(text, reading.notes).lstrip())
        except defused.DefusedXmlException:
            raise InputError(
                "the XML declares entities or external references, which are not followed."
            ) from None
    own = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        if element.tag[: element.tag.find("}") + 1] == own:
            element.tag = f"{{{namespace}}}{element.tag[len(own) :]}"
    if (graphs := len(root.findall("{*}graph"))) != 1:
        raise InputError(f"the {kind} file holds {count(graphs, 'graph')}, where one is needed.")
    # networkx lets an edge replace another of the same id or key.
    for number, edge in enumerate(root.iterfind(".//{*}edge")):
        edge.set("id", str(number))
    return root


def from_whole_graph(graph: Any, root: Any, kind: str, reading: Reading) -> LabelledMatrix:
    """The matrix, unless networkx has passed over part of the file."""
    edges, nodes = len(root.findall(".//{*}edge")), root.findall(".//{*}node")
    if graph.number_of_edges() < edges or any(node.get("id") not in graph for node in nodes):
        raise InputError(f"the {kind} file nests graphs within nodes. Save it as a flat graph.")
    return from_graph(graph, kind, reading)


def read_graphml(text: str, reading: Reading) -> LabelledMatrix:
    """Read the one graph of a GraphML file."""
    networkx = library("networkx", "GraphML")
    root = _parse_xml(text, "GraphML", "http://graphml.graphdrawing.org/xmlns", reading)
    for key in root.findall("{*}key"):
        if "attr.name" not in key.attrib and "yfiles.type" not in key.attrib:
            key.set("attr.name", key.get("id", ""))
        if key.get("attr.type") != "boolean":  # networkx knows none of graph-tool's vectors.
            key.set("attr.type", "string")
        if key.get("for", "all") == "all":  # networkx would not give edges its default.
            key.set("for", "edge")
    with refusing_damage("GraphML"):
        graph = networkx.parse_graphml(tostring(root), force_multigraph=True)
    return from_whole_graph(graph, root, "GraphML", reading)


def read_gexf(text: str, reading: Reading) -> LabelledMatrix:
    """Read a GEXF file of any version."""
    networkx = library("networkx", "GEXF")
    root = _parse_xml(text, "GEXF", "http://www.gexf.net/1.2draft", reading)
    for attribute in root.iterfind(".//{*}attribute"):
        if attribute.get("type") != "boolean":  # networkx knows few of the later types.
            attribute.set("type", "string")
    with refusing_damage("GEXF"):
        graph = networkx.read_gexf(io.BytesIO(tostring(root)))
    return from_whole_graph(graph, root, "GEXF", reading)
