"""Sound files that libraries decline, matrices beside other data, and lists that may mislead."""

import gzip
import struct

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp
from saving import tar_of, written, zip_of

from dcavity import AccuracyWarning, InputError

PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0.0]])
EDGES = "1 2\n2 3\n3 4\n"
XY = np.arange(8.0).reshape(4, 2)


def dense(matrix):
    return matrix.tocsr().toarray()


def gexf(edge="", inside="", *, graph="", declared="", node=""):
    """The path a, b, c, with something added to the first node and the first edge."""
    return f"""<gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://www.gexf.net/1.2draft/viz">
    <graph {graph}>{declared}<nodes><node id="a">{node}</node><node id="b"/><node id="c"/></nodes>
    <edges><edge source="a" target="b" {edge}>{inside}</edge>
    <edge source="b" target="c" type="undirected"/></edges></graph></gexf>"""


def graphml(edge="", inside="", *, graph="undirected", declared="", node=""):
    return f"""<graphml>{declared}<graph edgedefault="{graph}">
    <node id="a">{node}</node><node id="b"/><node id="c"/>
    <edge source="a" target="b" {edge}>{inside}</edge>
    <edge source="b" target="c" directed="false"/></graph></graphml>"""


def attvalues(key, *values):
    items = (f'<attvalue for="{key}" value="{v}" start="{t}"/>' for t, v in enumerate(values))
    return f"<attvalues>{''.join(items)}</attvalues>"


def dynamic(key, title):
    attribute = f'<attribute id="{key}" title="{title}" type="double"/>'
    return f'<attributes class="edge" mode="dynamic">{attribute}</attributes>'


FLAG = '<key id="k" for="{}" attr.name="{}" attr.type="boolean">{}</key>'


@pytest.mark.parametrize(
    ("text", "ab", "ba"),
    [
        (gexf('type="undirected"', graph='defaultedgetype="directed"'), 1, 1),
        (gexf('type="directed" weight="3"'), 3, 0),
        (gexf('type="mutual" weight="3"', graph='defaultedgetype="directed"'), 3, 3),
        (gexf(node='<attvalues><attvalue id="0" value="red"/></attvalues>'), 1, 1),
        (gexf(node='<viz:color hex="#ff0000"/><viz:size/>'), 1, 1),
        (gexf('start="2009-03-01T10:00:00"', graph='timeformat="dateTime"'), 1, 1),
        (gexf("", '<spells><spell start="1"/></spells>', graph='timeformat="double"'), 1, 1),
        (gexf(declared='<attributes class="graph"/>'), 1, 1),
        (gexf("", attvalues("0", 2, 2.0), declared=dynamic("0", "Weight")), 2, 2),
        (graphml('directed="false"', graph="directed"), 1, 1),
        (graphml('directed="true"'), 1, 0),
        (graphml(declared=FLAG.format("node", "x", ""), node='<data key="k"> true </data>'), 1, 1),
        (graphml(declared=FLAG.format("node", "x", "<default/>")), 1, 1),
        (
            graphml("", '<data key="k"> False</data>', declared=FLAG.format("edge", "weight", "")),
            0,
            0,
        ),
        (graphml("", '<data key="weight">\n 2.5\n</data>'), 2.5, 2.5),
        (graphml(node='<port name="north"/>', edge='sourceport="north"'), 1, 1),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
def test_sound_xml_is_read(read, text, ab, ba):
    matrix = read(text)
    assert matrix.labels.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(dense(matrix), [[0, ab, 0], [ba, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize(
    "text",
    [
        gexf("", attvalues("weight", 9, 2), declared=dynamic("weight", "Weight")),
        gexf("", attvalues("7", 9, 2), declared=dynamic("7", "value")),
        gexf('weight="2"', attvalues("weight", 9)),
        graphml("", '<data key="weight">9</data><data key="weight">2</data>'),
    ],
    ids=["built in", "declared", "beside a fixed one", "GraphML"],
)
def test_weights_that_change_are_pointed_out(read, text):
    with pytest.warns(AccuracyWarning, match="changes over time.*on 1 edge.*'9', '2'"):
        assert dense(read(text))[0, 1] == 2
    assert dense(read(text, weight="none"))[0, 1] == 1


@pytest.mark.parametrize("matrix", [PATH, sp.csc_array(PATH), PATH.astype("i2"), PATH * (1 + 2j)])
def test_matlab_4(read, matrix):
    content = written(scipy.io.savemat, {"title": "a path", "A": matrix}, format="4")
    np.testing.assert_array_equal(dense(read(content)), sp.csr_array(matrix).toarray())
    with pytest.raises(InputError, match="Not enough bytes"):
        read(content[:-4], "cut.mat")


def test_matlab_4_of_a_big_endian_machine(read):
    content = struct.pack(">5i", 1000, 4, 4, 0, 2) + b"A\0" + PATH.astype(">f8").tobytes()
    np.testing.assert_array_equal(dense(read(content, "old.mat")), PATH)


def test_what_a_library_declines_is_not_blamed_on_the_file(read):
    archive = zip_of({"path.txt": EDGES})
    deflate64 = archive.replace(b"\x14\0\0\0\x08\0", b"\x14\0\0\0\x09\0")
    for content in deflate64, "graph [ node [ id 1 shape round ] ]":
        with pytest.raises(InputError, match="could not be read") as refusal:
            read(content)
        assert "damaged" not in str(refusal.value)


def test_mtx_with_its_size_in_a_comment_and_no_banner(read):
    for options in {}, {"format": "edges"}:
        matrix = read("% 5 5 3\n2 1\n3 2\n4 3\n", "path.mtx", **options)
        np.testing.assert_array_equal(dense(matrix), np.pad(PATH, (0, 1)))
    wide = read("% made in 2020\n% 2 4 3\n1 1 5\n2 1 6\n2 3 2\n", "wide.mtx")
    np.testing.assert_array_equal(dense(wide), [[5, 0, 0, 0], [6, 0, 2, 0]])
    with pytest.raises(InputError, match="size for its 2 lines"):
        read("% 5 5 3\n2 1\n3 2\n", "cut.mtx")


def workbook(sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


@pytest.mark.parametrize(
    ("content", "passed"),
    [
        (zip_of({"g.net": "*Vertices 4\n*Edges\n" + EDGES, "g.clu": "*Vertices 4\n1"}), "g.clu"),
        (zip_of({"g.txt": EDGES, "g.xyz.gz": gzip.compress(b"0 0 0\n")}), "g.xyz"),
        (tar_of({"g.graph": "4 3\n2\n1 3\n2 4\n3\n", "g.graph.part.2": "0\n"}), "part.2"),
        (tar_of({"lfr/network.dat": EDGES, "lfr/community.dat": "1 1\n"}), "community"),
        (zip_of({"eu-core.txt": EDGES, "eu-core-department-labels.txt": "1 1\n"}), "labels"),
        (written(scipy.io.savemat, {"xy": XY, "W": sp.csc_array(PATH)}), "xy"),
        (written(scipy.io.savemat, {"G": {"W": PATH, "coords": XY.T}}), "G.coords"),
        (written(scipy.io.savemat, {"W": PATH, "block": [1, 1, 2, 2]}), "block"),
        (written(np.savez, adjacency=PATH, positions=XY, groups=np.eye(4, 3)), "groups"),
        (workbook({"Nodes": XY.tolist(), "Ties": [[1, 2], [2, 3], [3, 4]]}), "Nodes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_matrix_beside_coordinates_or_a_partition_is_taken(read, content, passed):
    matrix = read(content)
    np.testing.assert_array_equal(dense(matrix), PATH)
    assert passed in matrix.notes[0].partition("passing over")[2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(scipy.io.savemat, {"text": "words"}), "holds no matrix"),
        (written(scipy.io.savemat, {"n": 4, "x": [1, 2], "e": np.ones((0, 0))}), "holds no matrix"),
        (written(np.savez, x=[1, 2], y=[3, 4]), "holds no matrix"),
        (zip_of({"readme.html": "<p>"}), "holds no matrix, only 'readme.html'"),
        (zip_of({"g.clu": "*Vertices 1\n1", "coordinates.csv": "0,0"}), "holds no matrix"),
        (zip_of({"g.clu": "*Vertices 1\n1"}), "holds no matrix"),
        (workbook({}), "holds no matrix"),
        (written(scipy.io.savemat, {"A": PATH, "B": PATH, "xy": XY}), "choose a matrix"),
        (written(np.savez, data=np.ones((9, 5)), small=PATH), "choose a matrix"),
        (zip_of({"random.txt": EDGES, "two_clusters.txt": EDGES}), "choose a file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_choice_is_asked_for_only_if_there_is_one(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def lines(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize("shape", [(30, 8), (8, 30), (100, 85), (200, 4)])
@pytest.mark.parametrize("header", ["", "row col value\n"])
def test_rectangular_triplets_are_not_mirrored_in_silence(read, shape, header):
    matrix = sp.coo_array(np.random.default_rng(1).random(shape) < 0.4, dtype=float)
    text = header + lines(matrix.row + 1, matrix.col + 1, matrix.data)
    with pytest.warns(AccuracyWarning, match="rectangular matrix, give --bipartite"):
        mirrored = read(text)
    assert mirrored.shape[0] == mirrored.shape[1]
    np.testing.assert_array_equal(dense(read(text, bipartite=True, size=shape)), dense(matrix))


def test_a_few_rectangular_triplets(read):
    text = "0 0 1\n1 0 1\n2 1 1\n3 1 1\n4 0 1\n5 2 1\n"
    with pytest.warns(AccuracyWarning, match="runs to 5 and column 2 to 2.*--bipartite"):
        assert read(text).shape == (6, 6)
    assert read(text, bipartite=False).shape == read("from to weight\n" + text).shape == (6, 6)


@pytest.mark.parametrize(
    "graph",
    [
        nx.balanced_tree(3, 4),
        nx.star_graph(20),
        nx.complete_bipartite_graph(3, 20),
        nx.barabasi_albert_graph(200, 2, seed=1),
        nx.gnp_random_graph(200, 0.05, seed=1),
    ],
    ids=["tree", "star", "bipartite", "scale-free", "random"],
)
def test_a_triangle_of_a_network_is_no_rectangle(read, graph):
    one, other = np.array(graph.edges).T
    weights = np.random.default_rng(1).normal(size=len(one))
    assert read(lines(one, other, weights)).shape == (len(graph), len(graph))


def test_a_name_is_one_node_however_its_accent_is_typed(read):
    matrix = read(",Bob,Zoe\u0308,Ann\nAnn,1,0,0\nBob,0,2,1\nZo\u00eb,2,0,0\n")
    np.testing.assert_array_equal(dense(matrix), [[0, 1, 0], [1, 0, 2], [0, 2, 0]])


def test_the_geometric_rule_keeps_the_spectrum_of_a_listed_markov_chain(read):
    markov = sp.coo_array(np.array([[0.5, 0.5, 0], [0.1, 0, 0.9], [0, 1, 0]]))
    listed = lines(markov.row + 1, markov.col + 1, markov.data)
    expected = np.sort(np.linalg.eigvals(markov.toarray()))
    for text in "from to weight\n" + listed, "*Vertices 3\n*Arcs\n" + listed:
        matrix = read(text, symmetrize="geometric")
        np.testing.assert_allclose(np.linalg.eigvalsh(dense(matrix)), expected)
        assert "changes the spectrum" not in repr(matrix)
    triangle = written(scipy.io.mmwrite, sp.coo_array(PATH), symmetry="symmetric")
    np.testing.assert_array_equal(dense(read(triangle, symmetrize="geometric")), PATH)


def test_the_geometric_rule_warns_of_a_saved_chain_that_is_not_reversible(read):
    circling = np.array([[0, 0.9, 0.1], [0.1, 0, 0.9], [0.9, 0.1, 0]])
    with pytest.warns(AccuracyWarning, match="not reversible"):
        read(written(np.save, circling), symmetrize="geometric")
