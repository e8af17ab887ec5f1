"""Every format must give the matrix that was saved in it, and refuse what it cannot hold."""

import gzip
import io
import pickle
import sys

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from graphs import shared
from saving import tar_of, written, zip_of

from dcavity import AccuracyWarning, InputError, read_matrix, spectral_density

# A path with an isolated node, which formats that count their nodes must keep.
A = np.array([[0, 1.5, 0, 0], [1.5, 0, 2e-05, 0], [0, 2e-05, 0, 0], [0, 0, 0, 0]])
NAMES = ["Zoë", "b", "c d", "e"]
GRAPH = nx.relabel_nodes(nx.from_numpy_array(A), dict(enumerate(NAMES)))
MARKET = written(scipy.io.mmwrite, sp.coo_array(A))
GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>{}<graphml>
<key id="w" for="edge" attr.name="Weight" attr.type="double"><default>1.5</default></key>
<key id="p" for="node" attr.name="_pos" attr.type="vector_float"/>
<graph edgedefault="undirected"><node id="0"><data key="p">1, 2</data></node>
<node id="1"/><node id="2"/><node id="3">{}</node>
<edge source="0" target="1"/><edge source="1" target="2"><data key="w">2e-05</data></edge>
</graph></graphml>"""
GEPHI = """<?xml version='1.0' encoding='UTF-8'?>
<gexf xmlns="http://gexf.net/1.3" version="1.3" xmlns:viz="http://gexf.net/1.3/viz">
<meta lastmodifieddate="2024-01-05"><creator>Gephi 0.10</creator></meta>
<graph defaultedgetype="undirected" mode="static"><attributes class="node" mode="static">
<attribute id="m" title="Module" type="listinteger"/></attributes><nodes>
<node id="7" label="Zoë"><attvalues><attvalue for="m" value="[1, 2]"/></attvalues>
<viz:size value="4.0"/></node><node id="3" label="b"/><node id="5" label="c d"/>
<node id="1" label="e"/></nodes><edges><edge id="0" source="7" target="3" weight="1.5"/>
<edge id="1" source="3" target="5" weight="2.0E-5"/></edges></graph></gexf>"""
OCTAVE = "# Created by Octave 9\n# name: n\n# type: scalar\n4\n\n\n# name: A\n# type: "


def saved(write, graph=GRAPH):
    return written(lambda file: write(graph, file)).decode()


def dense(matrix):
    return matrix.tocsr().toarray()


TEXTS = {
    "GML": saved(nx.write_gml),
    "GML of igraph": 'Creator "igraph"\nVersion 1\ngraph\n[\n# a "remark\n'
    + "".join(f'node [ id {k} name "{name}" _x NaN y -Inf ]\n' for k, name in enumerate(NAMES))
    + "edge [ source 0 target 1 value 1.5 ]\nedge [ source 2 target 1 value 2e-05 ]\n]\n",
    "GraphML": saved(nx.write_graphml),
    "GraphML with a default": GRAPHML.format("", ""),
    "GEXF": saved(nx.write_gexf),
    "GEXF 1.3": saved(nx.write_gexf).replace("www.gexf.net/1.2draft", "gexf.net/1.3"),
    "GEXF of Gephi": GEPHI,
    "Pajek": saved(nx.write_pajek),
    "Pajek without names": "% remark\n*Network x\n*Vertices 4\n*Arcs\n*Edges\n1 2 1.5 c Blue\n"
    "2 3 2e-05\n*Partition p\n*Vertices 4\n1\n1\n2\n2\n",
    "Pajek matrix": "*Vertices 4\n*Matrix\n" + written(np.savetxt, A).decode(),
    "METIS": "% remark\n4 2 1\n2 1.5\n1 1.5 3 2e-05\n2 2e-05\n\n",
    "METIS with masses": "4 2 011 2\n7 7 2 1.5\n7 7 1 1.5 3 2e-05\n7 7 2 2e-05\n7 7\n",
    "DIMACS": "c remark\np edge 4 2\ne 1 2 1.5\ne 3 2 2e-05\n",
    "DIMACS arcs": "p sp 4 4\na 1 2 1.5\na 2 1 1.5\na 3 2 2e-05\na 2 3 2e-05\n",
    "multiline adjacency": saved(nx.write_multiline_adjlist, nx.from_numpy_array(A)),
    "Harwell-Boeing": "Title\n  3  1  1  1  0\nRSA  4  4  2  0\n(5I1) (2I1) (1P,2D8.2)\n"
    "12333\n23\n1.50D+002.00D-05\n",
    "Rutherford-Boeing": "Title\n  3  1  1  1\nrsa  4  4  2  0\n(40I2) (40I2) (3E9.1)\n"
    " 1 2 3 3 3\n 2 3\n  1.5E+00  2.0-005\n",
    "Octave": OCTAVE + "matrix\n# rows: 4\n# columns: 4\n" + written(np.savetxt, A).decode(),
    "Octave sparse": OCTAVE + "sparse matrix\n# nnz: 4\n# rows: 4\n# columns: 4\n"
    "2 1 1.5\n1 2 1.5\n3 2 2e-05\n2 3 2e-05\n",
    "Matrix Market": MARKET.decode(),
    "dense table": pd.DataFrame(A, NAMES, NAMES).to_csv(),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_a_text_format_reads_alike_in_any_encoding_and_line_ending(read, kind):
    for encoding, ending in [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\r"),
        ("cp1252", "\r"),
    ]:
        matrix = read(TEXTS[kind].replace("\n", ending).encode(encoding))
        np.testing.assert_array_equal(dense(matrix), A)
        if "Zo" in TEXTS[kind]:
            assert matrix.labels.tolist() == NAMES


def test_no_break_spaces_do_not_hide_a_format(read):
    np.testing.assert_array_equal(dense(read(TEXTS["Octave sparse"].replace(" ", "\u00a0"))), A)


@pytest.mark.parametrize("kind", TEXTS)
def test_a_text_format_fails_only_with_a_message(read, kind, recwarn):
    text, refused = TEXTS[kind], 0
    for cut in range(1, len(text), len(text) // 25):
        for content in text[:cut], text[:cut] + "9" + text[cut + 1 :]:
            try:
                read(content)
            except InputError:
                refused += 1
    assert refused > 10
    assert {warning.category for warning in recwarn} <= {AccuracyWarning}


@pytest.mark.parametrize(
    ("name", "edges", "largest"),
    [
        ("lesmis.gml", 254, 65.026),
        ("lesmis.graphml", 254, 65.026),
        ("lesmis.graph", 254, 65.026),
        ("lesmis.net", 254, 12.006),
        ("bcsstk01.rsa", 176, 3.01518e9),
    ],
)
def test_public_samples(name, edges, largest):
    matrix = dense(read_matrix(shared(name)))
    assert np.count_nonzero(np.triu(matrix, 1)) == edges
    assert np.linalg.eigvalsh(matrix, "U")[-1] == pytest.approx(largest, rel=1e-4)


def test_harwell_boeing_agrees_with_scipy(read):
    matrix = sp.random_array((30, 30), density=0.2, rng=0, format="csc")
    matrix.data -= 0.5
    text = io.StringIO()
    scipy.io.hb_write(text, matrix)
    np.testing.assert_allclose(dense(read(text.getvalue())), matrix.toarray(), rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("T\n3 1 1 1 0\nCHA 2 2 1 0\n(3I2) (1I2) (2F4.1)\n 1 2 2\n 2\n 1.0 2.0\n", 1 + 2j),
        ("T\n2 1 1 0 0\nPSA 2 2 1 0\n(3I2) (1I2)\n 1 2 2\n 2\n", 1),
        (
            "T\n4 1 1 1 1\nRSA 2 2 1 0\n(3I2) (1I2) (1F4.1) (2F4.1)\nF 1 0\n 1 2 2\n 2\n3.\n1 1\n",
            3,
        ),
        (OCTAVE + "complex matrix\n# rows: 2\n# columns: 2\n (0,0) (1,-2)\n (1,2) (0,0)\n", 1 + 2j),
        (OCTAVE + "bool matrix\n# ndims: 2\n 2 2\n0\n1\n1\n0\n", 1),
        (OCTAVE + "matrix\n# rows: 1\n# columns: 3\n 1 2 7\n", 7),
    ],
)
def test_other_fields(read, content, expected):
    assert dense(read(content)).tolist() == [[0, np.conj(expected)], [expected, 0]]


def test_lists_of_neighbours(read):
    graph = nx.disjoint_union(nx.gnm_random_graph(13, 15, seed=2), nx.empty_graph(2))
    rows = [" ".join(str(other + 1) for other in graph[node]) for node in graph]
    numbered = [f"{node + 1} {row}" for node, row in enumerate(rows)]
    for content, options in [
        (saved(nx.write_adjlist, graph), {}),
        ("\n".join(numbered), {"name": "graph.adjlist"}),
        ("\n".join(numbered), {"format": "adjacency"}),
        ("\n".join(f"{node}: {list(graph[node])}" for node in graph), {}),
        ("\n".join(nx.generate_multiline_adjlist(graph)), {}),
        ("\n".join(["*Vertices 15", "*Edgeslist", *numbered]), {}),
        ("\n".join(["15 15", *rows, ""]), {}),
        ("\n".join(["p tw 15 15", *(f"{i + 1} {j + 1}" for i, j in graph.edges)]), {}),
    ]:
        np.testing.assert_array_equal(dense(read(content, **options)), nx.to_numpy_array(graph))


def test_an_edge_list_is_not_taken_for_metis(read):
    assert read("3 1\n1 2\n2 3\n", "triangle.graph").tocsr().nnz == 6
    assert read("5 3\n2 3\n1 3\n1 2\n", header=False, size=5).tocsr().nnz == 8


def test_a_two_mode_pajek_network_is_bipartite(read):
    matrix = read("*Vertices 5 2\n*Edges\n1 3\n2 5 4\n")
    assert dense(matrix).tolist() == [[1, 0, 0], [0, 0, 4]]
    assert matrix.column_labels.tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    "write", [nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_edgelist]
)
def test_the_weights_come_from_the_attribute_that_the_summary_names(read, write):
    content = saved(write, nx.Graph([(0, 1, {"Value": 3.0, "length": 7.0})]))
    for options, weight, note in [
        ({}, 3, "'Value'"),
        ({"weight": "LENGTH"}, 7, "'length'"),
        ({"weight": "none"}, 1, "unit weights"),
    ]:
        matrix = read(content, **options)
        assert dense(matrix)[0, 1] == weight
        assert note in matrix.notes[1]
    with pytest.raises(InputError, match=r"no edge has.*'length'"):
        read(content, weight="cost")
    with pytest.warns(AccuracyWarning, match=r"'length'.*--weight"):
        assert dense(read(content.replace("Value", "time")))[0, 1] == 1


def test_a_graph_in_python_says_if_its_weights_go_by_another_name():
    graph = nx.Graph([("a", "b", {"value": 3})])
    with pytest.warns(AccuracyWarning, match=r"read_matrix.*'value'"):
        spectral_density(graph, [0.0], epsilon=1, method="exact")
    assert dense(read_matrix(graph))[0, 1] == 3


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_pajek])
def test_directed_and_parallel_edges_are_not_settled_in_silence(read, write):
    content = saved(write, nx.DiGraph([(0, 1), (1, 2), (2, 0)]))
    with pytest.raises(InputError, match=r"directed.*changes the spectrum"):
        spectral_density(read(content))
    matrix = read(content, symmetrize="max")
    np.testing.assert_array_equal(dense(matrix), 1 - np.eye(3))
    assert "changes the spectrum" in matrix.notes[-1]

    content = saved(write, nx.MultiGraph([(0, 1, {"weight": 2.0}), (1, 0, {"weight": 2.0})]))
    with pytest.warns(AccuracyWarning, match=r"parallel.*--duplicates"):
        assert dense(read(content))[0, 1] == 4
    assert dense(read(content, duplicates="merge"))[0, 1] == 2


def test_numpy_files(read):
    csr, coo = sp.csr_array(A), sp.coo_array(A)
    parts = {"data": csr.data, "indices": csr.indices, "indptr": csr.indptr, "shape": A.shape}
    for content in [
        written(np.save, A),
        gzip.compress(written(np.save, np.asfortranarray(A).astype(">f8"))),
        written(np.savez, A),
        written(np.savez_compressed, H=A, energies=np.ones(4), n=4),
        written(np.savez, **{f"adj_{name}": part for name, part in parts.items()}),
        written(np.savez, data=coo.data, row=coo.row, col=coo.col, shape=A.shape),
    ]:
        np.testing.assert_array_equal(dense(read(content)), A)
    np.testing.assert_array_equal(dense(read(written(np.savez, a=A, b=-A), variable="b")), -A)
    edges = np.array(nx.cycle_graph(5).edges)
    for array in edges, edges.T:
        matrix = read(written(np.save, array), format="edges")
        np.testing.assert_array_equal(dense(matrix), nx.to_numpy_array(nx.cycle_graph(5)))


def mat73(fill):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def test_matlab_hdf5(read):
    x = np.arange(6.0).reshape(2, 3)

    def fill(file):
        columns, group = sp.csc_array(x), file.create_group("Problem/A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group.update(data=columns.data, ir=columns.indices.astype("u8"), jc=columns.indptr)
        file["Problem/title"] = np.ones((4, 2), "u2")
        file["Problem/title"].attrs["MATLAB_class"] = np.bytes_("char")
        file["Z"] = np.rec.fromarrays([x.T, -x.T], names="real,imag")

    np.testing.assert_array_equal(dense(read(mat73(fill))), x)
    np.testing.assert_array_equal(dense(read(mat73(fill), variable="Z")), x - 1j * x)
    with pytest.raises(InputError, match=r"holds Problem\.A, Z\.$"):
        read(mat73(fill), variable="Problem.title")


def test_spreadsheets(read):
    edges = nx.to_pandas_edgelist(GRAPH)
    order = np.argsort(NAMES[:3])
    matrix = read(written(edges.to_excel, startrow=2, startcol=1, engine="openpyxl"))
    np.testing.assert_array_equal(dense(matrix), A[np.ix_(order, order)])
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as book:
        edges.to_excel(book, sheet_name="edges")
        pd.DataFrame(A, NAMES, NAMES).to_excel(book, sheet_name="matrix", startrow=1, startcol=1)
    with pytest.raises(InputError, match=r"--variable.*'edges', 'matrix'"):
        read(buffer.getvalue())
    np.testing.assert_array_equal(dense(read(buffer.getvalue(), variable="matrix")), A)


@pytest.mark.parametrize("pack", [zip_of, tar_of, lambda files: tar_of(files, "bz2")])
@pytest.mark.parametrize(
    "files",
    [
        {"x/x_b.mtx": "b", "x/x.mtx": MARKET, "x/x_nodename.txt": "names"},
        {"x/README.x": "", "x/meta.x": "", "x/out.x": "% sym w\n% 2 4 4\n1 2 1.5\n2 3 2e-05\n"},
        {"x.txt": "About x", "x.gml": TEXTS["GML"], "__MACOSX/._x.gml": "?"},
        {"nodes.csv": "a", "edges.csv": TEXTS["dense table"]},
        {"readme.html": "<html>", "../x.mtx.gz": gzip.compress(MARKET)},
    ],
    ids=["SuiteSparse", "KONECT", "Newman", "Netzschleuder", "one file"],
)
def test_an_archive_of_one_matrix(read, tmp_path, pack, files):
    np.testing.assert_array_equal(dense(read(pack(files))), A)
    assert [path.name for path in tmp_path.iterdir()] == ["matrix"]


def test_an_archive_of_several_asks(read):
    content = zip_of({"a.mtx": MARKET, "a_2.csv": "1,2\n"})
    with pytest.raises(InputError, match=r"--variable.*'a\.mtx', 'a_2\.csv'"):
        read(content)
    assert read(content, variable="a_2.csv").shape == (2, 2)


def test_nothing_outside_the_file_is_followed(read, tmp_path):
    (outside := tmp_path / "outside").write_bytes(MARKET)
    entity = f'<!DOCTYPE graphml [<!ENTITY x SYSTEM "{outside.as_uri()}">]>'

    def link(file):
        file["A"] = h5py.ExternalLink(str(outside), "/A")

    def storage(file):
        file.create_dataset("A", (2, 2), "u1", external=[(str(outside), 0, 4)])

    for content, message in [
        (GRAPHML.format(entity, "&x;"), "not followed"),
        (GRAPHML.format('<!DOCTYPE graphml [<!ENTITY x "xx">]>', "&x;"), "not followed"),
        (tar_of({"x.mtx": (str(outside),)}), "holds no matrix"),
        (mat73(link), "outside the file"),
        (mat73(storage), "outside the file"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("p edge 4 3\ne 1 2\n", "promises 3 edges"),
        ("p edge 4 1\ne 1 5\n", "line 2.*from 1 to 4"),
        ("p min 4 1\na 1 2 0 4 2\n", "line 2.*one weight"),
        ("*Vertices 2\n1 a\n2 b\n", "no .Edges"),
        ("*Vertices 2\n*Edges\n1 2 1,5\n", "line 3"),
        ("*Vertices 2\n*Edges\n1 2\n*Network b\n*Vertices 3\n", "line 5.*one plain network"),
        (TEXTS["Harwell-Boeing"].replace("RSA", "RSE"), "not assembled"),
        (TEXTS["Harwell-Boeing"].replace("\n23\n", "\n25\n"), "row index"),
        (TEXTS["Harwell-Boeing"].replace("1.50D", " 150D"), "without a point"),
        (TEXTS["Octave sparse"].replace("nnz: 4", "nnz: 5"), "promises"),
        (TEXTS["GML"].replace("1.5", '"high"'), "'high'.*--weight"),
        (GRAPHML.format("", '<graph><node id="x"/></graph>'), "nests"),
        (GRAPHML.format("", "").replace("</graphml>", "<graph/></graphml>"), "2 graphs"),
        (zip_of({"inner.tar": tar_of({"x.mtx": MARKET})}), "another archive"),
        (zip_of({"x.mtx": MARKET})[:-9], "truncated"),
        (tar_of({"x.mtx": MARKET}, "")[:600], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_a_faulty_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_faulty_metis_file_is_refused(read):
    for content, message in ("4 3\n2\n1 3\n2\n\n", "promises 3"), ("3 2\n2\n1 3\n1\n", "both its"):
        with pytest.raises(InputError, match=message):
            read(content, "mesh.graph")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("digraph G {\n a -> b;\n b -> c;\n}\n", "Graphviz"),
        ('{\n"nodes": [1, 2],\n"links": []}', "JSON"),
        ("DL n=3\nformat = edgelist1\ndata:\n1 2\n", "UCINET"),
        ("LEDA.GRAPH\nstring\nint\n", "LEDA"),
        ("nodedef>name VARCHAR\na\n", "GDF"),
        (">>graph6<<A_\n", "graph6"),
        ("p cnf 3 2\n1 -3 0\n2 3 0\n", "cnf"),
        ("<!DOCTYPE html>\n<html>\n<p>Not found</p></html>", "web page"),
        ('<?xml version="1.0"?>\n<gxl></gxl>', "<gxl>"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 12\n", "Git LFS"),
        (pickle.dumps(A), "pickle"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (b"PAR1\x15\0", "Parquet"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), "R data"),
        (zip_of({"mimetype": "", "content.xml": ""}), "OpenDocument"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 13 else "",
)
def test_another_format_is_refused_by_name(read, content, name):
    with pytest.raises(InputError, match=f"{name}.*The formats read are.*GraphML"):
        read(content)


@pytest.mark.parametrize(
    ("module", "content"),
    [
        ("networkx", TEXTS["GML"]),
        ("defusedxml", TEXTS["GraphML"]),
        ("h5py", b"MATLAB 7.3 MAT-file"),
        ("openpyxl", zip_of({"xl/workbook.xml": ""})),
    ],
    ids=["gml", "graphml", "mat", "xlsx"],
)
def test_a_missing_library_names_the_extra(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module}.*dcavity\[formats\]"):
        read(content)
