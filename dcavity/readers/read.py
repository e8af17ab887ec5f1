"""`read_matrix`: recognise a file by its content and hand it to its reader.

This is the one place that tells the formats apart. What bears no mark of one is a plain table.
"""

import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pandas as pd

from dcavity.errors import AccuracyWarning, InputError
from dcavity.readers.files import extract_matrix_file, is_tar, load_bytes, zip_names
from dcavity.readers.formats.graph_lines import (
    dimacs_problem,
    is_adjacency_list,
    is_metis,
    is_pajek,
    read_adjacency_list,
    read_dimacs,
    read_metis,
    read_pajek,
)
from dcavity.readers.formats.graph_markup import is_gml, read_gexf, read_gml, read_graphml, xml_root
from dcavity.readers.formats.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from dcavity.readers.formats.matlab import (
    is_mat4,
    is_mat5,
    is_mat73,
    is_octave,
    read_mat,
    read_mat73,
    read_octave,
)
from dcavity.readers.formats.matrix_market import (
    is_matrix_market,
    read_matrix_market,
    read_without_banner,
)
from dcavity.readers.formats.numpy_files import read_npy, read_npz
from dcavity.readers.formats.spreadsheet import read_xlsx
from dcavity.readers.matrix import LabelledMatrix, option
from dcavity.readers.network import from_graph
from dcavity.readers.options import Reading
from dcavity.readers.tables.from_frame import read_frame
from dcavity.readers.tables.from_text import read_table
from dcavity.readers.text import decode, line_at


class Format(NamedTuple):
    """A kind of input, its reader, and its options besides `directed`, `symmetrize` and `size`."""

    name: str
    read: Callable[[Any, Reading], LabelledMatrix]
    options: tuple[str, ...]


_EDGE_OPTIONS = ("format", "columns", "weight", "duplicates", "text_labels", "bipartite")
# Whoever describes the lines of a file means it to be read as a table.
_LINES = ("separator", "header", "skip_rows", "columns", "comments")
_ARRAY, _SHEET = (*_EDGE_OPTIONS, "variable"), (*_EDGE_OPTIONS, *_LINES, "decimal")
_ENTRIES, _NETWORK = ("encoding", "duplicates"), ("encoding", "duplicates", "weight")

MARKET = Format("Matrix Market", read_matrix_market, _ENTRIES)
HARWELL_BOEING = Format("Harwell-Boeing", read_harwell_boeing, _ENTRIES)
NPY = Format(".npy", read_npy, _EDGE_OPTIONS)
NPZ = Format(".npz", read_npz, _ARRAY)
MAT = Format("MATLAB .mat", read_mat, _ARRAY)
MAT_HDF5 = MAT._replace(read=read_mat73)
OCTAVE = Format("Octave text", read_octave, (*_ARRAY, "encoding"))
GML = Format("GML", read_gml, _NETWORK)
GRAPHML = Format("GraphML", read_graphml, _NETWORK)
GEXF = Format("GEXF", read_gexf, _NETWORK)
PAJEK = Format("Pajek", read_pajek, _NETWORK)
DIMACS = Format("DIMACS", read_dimacs, _NETWORK)
METIS = Format("METIS", read_metis, (*_NETWORK, "format", "skip_rows"))
ADJACENCY = Format(
    "adjacency list", read_adjacency_list, (*METIS.options, "comments", "text_labels")
)
XLSX = Format(".xlsx", read_xlsx, (*(o for o in _SHEET if o != "separator"), "variable"))
TABLE = Format("plain table", read_table, (*_SHEET, "encoding"))
BARE_MTX = TABLE._replace(read=read_without_banner)

_FORMATS_READ = (
    "The formats read are edge lists, adjacency lists and dense tables in text or .xlsx, Matrix "
    "Market, Harwell-Boeing, .npy, .npz, MATLAB .mat (versions 4 to 7.3), Octave text, GML, "
    "GraphML, GEXF, Pajek, METIS and DIMACS, each perhaps in gzip, bzip2, xz, zip or tar."
)
_OTHER_BYTES = {
    "an HDF5 file that MATLAB did not write": rb"\x89HDF",
    "netCDF": rb"CDF[\x01\x02\x05]",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Arrow or Feather": rb"ARROW1\x00|FEA1\x00",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "R data": rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "an old Excel or Office file": rb"\xd0\xcf\x11\xe0",
    "a SQLite database": rb"SQLite format 3",
    "Octave's binary format": rb"Octave-1-[LB]",
    "graph-tool's .gt": rb"\xe2\x9b\xbe gt",
    "a PETSc binary matrix": rb"\x00\x12\x7b\x50",
    "a PDF": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "compressed with LZ4": rb"\x04\x22\x4d\x18",
    "compressed with Unix compress": rb"\x1f\x9d",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
}
_OTHER_ZIPS = {
    "an OpenDocument file": r"content\.xml",
    "a Word document": r"word/document\.xml",
    "a binary Excel workbook": r"xl/workbook\.bin",
    "a PyTorch file": r".*/data\.pkl",
}
_OTHER_TEXTS = {
    "Graphviz DOT": r"(?is)(\s|//[^\n]*+|/\*.*?\*/)*+(strict\s+)?(di)?graph\b[^\n{]{0,99}\s*\{",
    "JSON": r'\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])',
    "UCINET DL": r"(?i)\s*dl[\s,]+n[rcm]?\s*=",
    "LEDA": r"(\s|#.*+)*+LEDA\.GRAPH",
    "Tulip": r'\s*\(tlp\s+"',
    "GDF": r"(?i)\s*nodedef>",
    "VNA": r"(?i)\s*\*(node|tie) data",
    "graph6 or sparse6": r">>(di)?(graph|sparse)6<<",
    "the LEMON graph format": r"(\s|#.*+)*+@nodes\s",
    "TSPLIB": r"NAME\s*:(.*\n){1,9}\s*DIMENSION\s*:",
    "a Git LFS pointer, not the file itself": r"version https://git-lfs",
}
_OTHER_SUFFIXES = {
    ".g6": "graph6",
    ".s6": "sparse6",
    ".lgl": "LGL",
    ".hgr": "a hypergraph of hMETIS",
}
# A title, the numbers of orbitals and of lattice vectors, their degeneracies, and a first hopping.
_WANNIER90 = re.compile(
    r"(.*\n)?([ \t]*\d+[ \t]*\n){2}([ \t\d]+\n)++[ \t]*(-?\d+[ \t]+){5}(-?\d*\.\d+\S*\s+){2}"
)
_HYPERGRAPHS_AND_FORMULAS = ("cnf", "wcnf", "sat", "hs", "htd")


def _recognise(data: bytes, name: str, reading: Reading) -> tuple[Format, bytes | str]:
    """The format of a file's unpacked content, and what its reader takes: bytes or text."""
    if _is_archive(data):
        name, data = extract_matrix_file(data, reading)
        if _is_archive(data):
            raise InputError("the archive holds another archive. Unpack the outer one.")
    suffix = PurePath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    if (binary := _binary_format(data)) is not None:
        return binary, data
    # Octave, and MATLAB with -ascii, give text the suffix .mat too.
    if suffix in (".npy", ".npz", ".xlsx") or (suffix == ".mat" and b"\0\0\0\0" in data[: 2**12]):
        versions = " of MATLAB 4 to 7.3" * (suffix == ".mat")
        raise InputError(
            f"the file is truncated, or is not a {suffix} file{versions}. {_FORMATS_READ}"
        )
    text = decode(data, reading.encoding)
    if "\0" in text:
        raise InputError(
            f"line {line_at(text, text.index(chr(0)))} holds binary data. {_FORMATS_READ}"
        )
    # A no-break space is a space, except within a table's names and numbers.
    spaced = text.replace("\u00a0", " ")
    kind = _text_format(spaced, suffix, reading)
    return kind, text if kind is TABLE else spaced


def _refuse(what: str) -> InputError:
    return InputError(f"this is {what}, which is not read. {_FORMATS_READ}")


def _is_archive(data: bytes) -> bool:
    is_zip = zip_names(data) is not None and _binary_format(data) is None
    return is_zip or is_tar(data)


def _binary_format(data: bytes) -> Format | None:
    if (names := zip_names(data)) is not None:
        for what, pattern in _OTHER_ZIPS.items():
            if any(re.fullmatch(pattern, name) for name in names):
                raise _refuse(what)
        if "xl/workbook.xml" in names:
            return XLSX
        is_npz = {"format.npy", "data.npy"} <= set(names) or all(n.endswith(".npy") for n in names)
        return NPZ if is_npz else None
    if data.startswith(b"\x93NUMPY"):
        return NPY
    if is_mat73(data):
        return MAT_HDF5
    if is_mat5(data) or is_mat4(data):
        return MAT
    for what, magic in _OTHER_BYTES.items():
        if re.match(magic, data):
            raise _refuse(what)
    return None


def _text_format(text: str, suffix: str, reading: Reading) -> Format:
    if is_matrix_market(text):
        return MARKET
    if suffix == ".mtx" and {"format", *_LINES}.isdisjoint(reading.given):
        return BARE_MTX
    if reading.format in ("metis", "adjacency"):
        return METIS if reading.format == "metis" else ADJACENCY
    if (root := xml_root(text)) in ("graphml", "gexf"):
        return GRAPHML if root == "graphml" else GEXF
    if is_gml(text):
        return GML
    if not set(_LINES).isdisjoint(reading.given):
        return TABLE
    if is_octave(text):
        return OCTAVE
    if reading.format is not None:
        return TABLE
    if root is not None and re.search(rf"(?i)<\?xml|<!doctype|</{root}>", text):
        raise _refuse("a web page" if root.lower() == "html" else f"XML of the kind <{root}>")
    for what, pattern in _OTHER_TEXTS.items():
        if re.compile(pattern).match(text, 0, 2**12):
            raise _refuse(what)
    if _WANNIER90.match(text, 0, 2**20):
        raise InputError(
            "this is a Wannier90 Hamiltonian (_hr.dat). It lists the hoppings from one unit cell "
            "of an infinite crystal, and so is not yet a matrix. First lay the hoppings out on a "
            "finite lattice. Then pass that matrix, or save its entries as lines of 'i j re im'."
        )
    if suffix in _OTHER_SUFFIXES:
        raise _refuse(_OTHER_SUFFIXES[suffix])
    if problem := dimacs_problem(text):
        if problem in _HYPERGRAPHS_AND_FORMULAS:
            raise _refuse(f"a DIMACS problem of the kind {problem!r}")
        return DIMACS
    if is_pajek(text):
        return PAJEK
    if is_harwell_boeing(text):
        return HARWELL_BOEING
    if suffix == ".adjlist" or is_adjacency_list(text):
        return ADJACENCY
    return METIS if is_metis(text, named=suffix in (".graph", ".metis", ".chaco")) else TABLE


_OPTION_SCOPES = {
    "variable": "files that hold several matrices",
    "encoding": "text files",
    "weight": "networks and tables",
}
_FRAME = Format("DataFrame", read_frame, _EDGE_OPTIONS)
_GRAPH = Format(
    "networkx graph",
    lambda graph, reading: from_graph(graph, "networkx graph", reading, file=False),
    ("weight", "duplicates"),
)


def read_matrix(
    path: str | os.PathLike[str] | Any,
    *,
    directed: bool = False,
    symmetrize: str | None = None,
    duplicates: str | None = None,
    size: int | tuple[int, int] | str | None = None,
    weight: str | None = None,
    format: str | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    columns: Sequence[str | int] | None = None,
    comments: str | None = None,
    text_labels: bool = False,
    bipartite: bool | None = None,
) -> LabelledMatrix:
    """Read a matrix or a network from a file, a pandas DataFrame or a networkx graph.

    The format is recognised from the content, inside any compression or archive. Most files need
    no option: where one is ambiguous, an error or a warning names the line and the option that
    settles it.

    Parameters
    ----------
    path : str, path, pandas.DataFrame or networkx.Graph
        An edge list, adjacency list or dense table in text or .xlsx; or a file of Matrix Market,
        Harwell-Boeing, numpy, scipy, MATLAB, Octave, GML, GraphML, GEXF, Pajek, METIS or DIMACS.
    directed : bool
        Read each edge of an edge list or adjacency list in one direction only: an edge from i to j
        is A_ij. Other formats state their own directions, and always keep them.
    symmetrize : {"mean", "sum", "max", "geometric"}, optional
        How to combine A_ij with A_ji, or the weights that an edge list gives for one pair.
        "geometric" takes √(A_ij A_ji), which keeps the spectrum of a reversible Markov matrix.
    duplicates : {"sum", "merge"}, optional
        Whether repeated entries add up, or are one entry. By default those of a matrix with values
        add up, and those of a pattern or an edge list merge.
    size : int or (int, int), optional
        The number of nodes in a list, isolated ones included. For a bipartite list, that of the
        first kind, or of both.
    weight : str, optional
        The attribute or column that holds the weights, or "none" for unit weights. By default
        "weight" or else "value", in any letter case.
    format : {"edges", "dense", "adjacency", "metis"}, optional
        What a table or an array holds, since these bear no mark of it.
    variable : str, optional
        The matrix in a file that holds several: a variable such as "W" or "Problem.A", a sheet,
        or a file in an archive.
    encoding : str, optional
        The code page of a text file, such as "cp1251".
    separator : str, optional
        What parts the cells of a table: one character, "tab" or "space". This option and those
        below apply to tables only.
    decimal : {".", ","}, optional
        The decimal mark of the weights.
    header : bool, optional
        Whether the first row names the columns.
    skip_rows : int
        The number of lines to ignore at the top of the file.
    columns : sequence of str or int, optional
        The two columns of nodes, then the column of weights if there is one, or the two columns of
        their real and imaginary parts. Give names, or positions counted from 1.
    comments : str, optional
        The characters that begin a comment line. By default # and %.
    text_labels : bool
        Keep the labels as text, even those that look like numbers.
    bipartite : bool, optional
        Whether the two columns hold different kinds of node. The matrix then has a row for each
        of the first kind and a column for each of the second. KONECT's files say so themselves.

    Returns
    -------
    LabelledMatrix
        It has `.shape`, `.tocsr()`, `.labels` and `.notes`, and `spectral_density` accepts it.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large.

    Warns
    -----
    AccuracyWarning
        If the file may mean another matrix than the one returned.
    """
    reading = Reading(
        directed=directed,
        symmetrize=symmetrize,
        duplicates=duplicates,
        size=size,
        weight=weight,
        format=format,
        variable=variable,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        skip_rows=skip_rows,
        columns=columns,
        comments=comments,
        text_labels=text_labels,
        bipartite=bipartite,
    )
    is_file = isinstance(path, str | os.PathLike)
    name = str(path) if is_file else f"the {type(path).__name__}"
    try:
        matrix = _read(*_source(path, reading), reading)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    for doubt in reading.doubts:
        warnings.warn(f"{name}: {doubt}", AccuracyWarning, stacklevel=2)
    return matrix


def is_graph(source: Any) -> bool:
    """Whether this is a networkx graph."""
    # Whoever holds one has imported networkx, so it need not be a dependency.
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(source, networkx.Graph)


def _source(source: Any, reading: Reading) -> tuple[Format, Any]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        return _recognise(load_bytes(path), path.name, reading)
    if isinstance(source, pd.DataFrame):
        return _FRAME, source
    if is_graph(source):
        return _GRAPH, source
    raise InputError("expected the path of a file, a pandas DataFrame or a networkx graph.")


def _read(kind: Format, content: Any, reading: Reading) -> LabelledMatrix:
    for name in reading.given:
        if name not in ("directed", "symmetrize", "size", *kind.options):
            scope = _OPTION_SCOPES.get(name, "edge lists and other tables")
            raise InputError(f"{option(name)} applies to {scope}, not to this {kind.name} input.")
    matrix = kind.read(content, reading)
    if reading.size and reading.size != matrix.shape[: len(reading.size)]:
        raise InputError(
            f"{option('size')} applies to lists that leave out isolated nodes, but this matrix "
            "states its own size, {:,} × {:,}.".format(*matrix.shape)
        )
    return matrix
