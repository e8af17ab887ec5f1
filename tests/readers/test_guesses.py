"""Plain tables must be read rightly, or else say what is in doubt and which option settles it."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from saving import written

from dcavity import AccuracyWarning, InputError, read_matrix, spectral_density
from dcavity.readers import numbers

GRAPH = nx.gnm_random_graph(12, 30, seed=1)
ADJACENCY = nx.to_numpy_array(GRAPH)
EDGES = np.random.default_rng(0).permutation(list(GRAPH.edges)).tolist()
SQUARE = np.random.default_rng(0).integers(-9, 9, (6, 6)) / 4
SQUARE += SQUARE.T


def rows(template, header=""):
    """The graph's edges i, j, with their number k from 0, n from 1, and a Unix time t."""
    lines = (
        template.format(i=i, j=j, k=k, n=k + 1, t=1600000000 + k * 7919 % 1009, y=1990 + k % 7)
        for k, (i, j) in enumerate(EDGES)
    )
    return "\n".join([header, *lines] if header else lines) + "\n"


def dense(matrix):
    return matrix.tocsr().toarray()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"V1" "V2"', '"{n}" {i} {j}'),
        ("from to", "{n} {i} {j}"),
        ("V1 V2", "{n} {i} {j}"),
        ('"ego","alter"', '"{t}",{i},{j}'),
        ('"X","V1","V2"', '"{n}",{i},{j}'),
        ("X,from,to", "{n},{i},{j}"),
        ("...1,X,a,b", "{n},{n},{i},{j}"),
        ("index,a,b", "{k},{i},{j}"),
        ("Unnamed: 0,a,b", "{k},{i},{j}"),
        ("source,target,epoch", "{i},{j},{k}"),
        ("source,target,created_at", "{i},{j},{t}"),
        ("source,target,edgeType", "{i},{j},{y}"),
        ("timestamp,a,b", "{t},{i},{j}"),
        ("a,day,b", "{i},{n},{j}"),
        ("# source, target, _graphml_edge_id", "{i},{j},{k}"),
        ("# user1 user2 timestamp", "{i} {j} {t}"),
        ("% columns: time, ego, alter", "{t} {i} {j}"),
        ("#ego\talter\tyear", "{i}\t{j}\t{y}"),
        ("# node_a node_b edge type", "{i} {j} {k}"),
        ("# id,friend,weight", "{i},{j},1"),
        ("", "({i}, {j})"),
        ("# a very small network", "{i} {j} 1"),
    ],
)
def test_a_column_named_as_no_weight_is_ignored(read, header, row):
    np.testing.assert_array_equal(dense(read(rows(row, header))), ADJACENCY)


@pytest.mark.parametrize(
    ("header", "row", "doubt", "columns"),
    [
        ("", "{i} {j} {t}", "Unix times", "1,2"),
        ("", "{i} {j} {t}000", "Unix times", "1,2"),
        ("", "{i} {j} {t}.25", "Unix times", "1,2"),
        ("", "{i} {j} {y}", "years", "1,2"),
        ("", "{i} {j} {y}0131", "dates", "1,2"),
        ("", "{i} {j} {k}", "a counter", "1,2"),
        ("", "{i} {j} {k}.5", "a clock", "1,2"),
        ("source,target,phase", "{i},{j},{y}", "its name", "1,2"),
        ("# ego alter type", "{i} {j} 2", "line 1 seems to call it 'type'", "1,2"),
        ("", "{k},{i},{j}", "for nodes", "2,3"),
        ("", "{t} {i} {j}", "for nodes", "2,3"),
        ("when,ego,alter", "{n}0,{i},{j}", "for nodes", "2,3"),
        ("", "e{k} {i} {j}", "holds words", "2,3"),
        ("", "{i} link{k} {j}", "holds words", "1,3"),
    ],
)
def test_a_doubtful_column_is_not_used_in_silence(read, header, row, doubt, columns):
    content = rows(row, header)
    with pytest.warns(AccuracyWarning, match=f"{doubt}.*line.*--columns {columns} "):
        guessed = read(content)
    np.testing.assert_array_equal(dense(read(content, columns=columns)), ADJACENCY)
    confirmed = read(content, columns="1,2,3", size=guessed.shape[0])
    np.testing.assert_array_equal(dense(confirmed), dense(guessed))


@pytest.mark.parametrize("graph", [nx.path_graph(40), nx.random_labeled_tree(40, seed=0), GRAPH])
@pytest.mark.parametrize("values", [[1], [-1, 1], [1, 2, 3], [0.5, 1.25, 1e9]])
def test_ordinary_weights_raise_no_doubt(read, graph, values):
    rng = np.random.default_rng(0)
    graph = nx.Graph((i, j, {"weight": rng.choice(values)}) for i, j in graph.edges)
    matrix = read("\n".join(nx.generate_edgelist(graph, data=["weight"])))
    np.testing.assert_array_equal(dense(matrix), nx.to_numpy_array(graph, sorted(graph)))


def test_a_ring_as_lists_of_neighbours_is_doubted(read):
    content = "".join(f"{k} {(k - 1) % 9} {(k + 1) % 9}\n" for k in range(9))
    with pytest.warns(AccuracyWarning, match="--format adjacency"):
        read(content)
    ring = nx.to_numpy_array(nx.cycle_graph(9))
    np.testing.assert_array_equal(dense(read(content, format="adjacency")), ring)


def test_a_column_named_t_may_be_hoppings(read):
    with pytest.warns(AccuracyWarning, match=r"hopping.*--columns"):
        read("i,j,t\n0,1,-2.7\n")
    assert dense(read("i,j,t\n0,1,-2.7\n", weight="T"))[0, 1] == -2.7


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("1 2 1600000001\n2 1 1600000900\n", r"Unix times.*--columns 1,2(?!.*--symmetrize)"),
        ("u,v,phase\n1,2,5\n2,1,7\n", r"'phase'.*--columns 1,2(?!.*--symmetrize)"),
        ("u,v,weight\n1,2,5\n1,2,7\n", r"--duplicates sum(?!.*--symmetrize)"),
        ("u,v,weight\n1,2,5\n2,1,7\n", r"directed.*--symmetrize.*changes the spectrum"),
        ("0 1 5\n1 0 7\n", r"--columns 1,2.*--bipartite.*--symmetrize"),
        ("0 1 2 3 4\n1 2 3 4\n2 3 4\n3 4\n", "--format adjacency"),
    ],
)
def test_advice_addresses_the_likely_cause(read, content, advice):
    with pytest.raises(InputError, match=advice):
        read(content)


def test_duplicates_settles_an_edge_list(read):
    content = "u v w\n0 1 2\n0 1 2\n1 0 2\n1 2 5\n"
    cases = [({}, 2), ({"duplicates": "sum"}, 6), ({"duplicates": "sum", "symmetrize": "mean"}, 3)]
    for options, weight in [*cases, ({"duplicates": "merge", "symmetrize": "sum"}, 4)]:
        assert dense(read(content, **options))[1].tolist() == [weight, 0, 5]
    with pytest.warns(AccuracyWarning, match=r"both directions.*--symmetrize mean"):
        read("0 1\n1 0\n", duplicates="sum")


@pytest.mark.parametrize("header", ["% asym unweighted", "# Directed graph: web.txt"])
def test_a_directed_list_says_that_its_spectrum_changes(read, header):
    with pytest.warns(AccuracyWarning, match="changes the spectrum"):
        read(rows("{i} {j}", header))
    assert "changes the spectrum" in read(rows("{i} {j}", header), symmetrize="max").notes[-1]
    np.testing.assert_array_equal(dense(read(rows("{i} {j}\n{j} {i}", header))), ADJACENCY)


def test_konect_may_leave_out_weights(read):
    body = "".join(f"{k} {k + 1}\n" for k in range(1, 300))
    matrix = dense(read(f"% sym positive\n{body}300 301 2.5 1600000000\n"))
    assert (matrix[0, 1], matrix[299, 300]) == (1, 2.5)


@pytest.mark.parametrize(
    "header",
    [
        "# Nodes: 20 Edges: 30",
        "% sym unweighted\n% 30 20 20",
        "# number of vertices = 20",
        "# 20 nodes",
        "# A graph with 20 nodes and 30 edges",
        "# N=20, c=3",
        "# shape: (20, 20)",
        "# 20 30",
        "% 20 20 30",
        "20",
        "nodes 20 edges 30",
    ],
)
def test_a_stated_size_is_honoured(read, header):
    matrix = read(rows("{i} {j}", header))
    np.testing.assert_array_equal(dense(matrix), np.pad(ADJACENCY, (0, 8)))
    assert matrix.labels.tolist() == list(range(20))


@pytest.mark.parametrize("header", ["# Cut from a web of 5,000 nodes", "# Nodes: 5"])
def test_a_size_that_may_be_another_graphs_is_doubted(read, header):
    with pytest.warns(AccuracyWarning, match=r"line 1.*--size"):
        assert read(rows("{i} {j}", header)).shape == (12, 12)


def test_the_closing_line_of_spconvert_gives_the_size(read):
    assert read("1 2 1\n2 1 1\n6 6 0\n").labels.tolist() == [1, 2, 3, 4, 5, 6]
    assert read("1 2 1\n2 1 3\n6 4 0\n", bipartite=True).shape == (6, 4)
    assert read("u,v,w\n1,2,1\n60,40,0\n", bipartite=True).shape == (2, 2)
    with pytest.warns(AccuracyWarning, match=r"spconvert.*--size 60"):
        assert read("10 20 1\n60 60 0\n").shape == (3, 3)


@pytest.mark.parametrize(
    "content", [rows("{i} {j}\n{j} {i}", "15 30"), rows("{i} {j} 1\n{j} {i} 1", "15 15 30")]
)
def test_a_size_line_is_doubted(read, content):
    with pytest.warns(AccuracyWarning, match=r"line 1.*--skip-rows 1.*--size 15"):
        read(content)
    matrix = read(content, skip_rows=1, size=15)
    np.testing.assert_array_equal(dense(matrix), np.pad(ADJACENCY, (0, 3)))


def test_gaps_are_reported_and_size_fills_them(read):
    graph = nx.gnm_random_graph(200, 120, seed=0)
    content = "\n".join(nx.generate_edgelist(graph, data=False))
    with pytest.warns(AccuracyWarning, match=r"gaps.*--size"):
        matrix = read(content)
    assert matrix.shape[0] == 200 - nx.number_of_isolates(graph)
    assert "--size" in " ".join(matrix.notes)
    np.testing.assert_array_equal(dense(read(content, size=200)), nx.to_numpy_array(graph))


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("1 3\n", [1, 2, 3, 4]),
        ("70 90\n", [70, 90, 91, 92]),
        ("from,to\na,b\n", ["a", "b", "isolated:1", "isolated:2"]),
    ],
)
def test_size_labels_the_nodes_that_it_adds(read, content, labels):
    assert read(content, size=4).labels.tolist() == labels


@pytest.mark.parametrize("size", [11, 0, -3, 2.5, True, "1,000", (20, 30), 10**17])
def test_an_impossible_size_is_refused(read, size):
    with pytest.raises(InputError, match="size"):
        read(rows("{i} {j}"), size=size)


@pytest.mark.slow
def test_triplets_under_a_gram_operator_are_doubted(read):
    content, lam = "0 0 1\n1 0 1\n1 1 1\n2 1 1\n", np.linspace(0, 3, 4)
    settings = {"operator": "gram", "method": "exact", "epsilon": 0.1}
    with pytest.warns(AccuracyWarning, match="--bipartite"):
        spectral_density(read(content), lam, **settings)
    spectral_density(read(content, bipartite=False), lam, **settings)
    rho = spectral_density(read(content, bipartite=True), lam, **settings).rho
    true = (0.1 / np.pi / ((lam[:, None] - [0, 1, 3]) ** 2 + 0.01)).mean(axis=1)
    np.testing.assert_allclose(rho, true)


def tables(matrix):
    names = [f"gene {chr(97 + k)}" for k in range(len(matrix))]
    named, plain = pd.DataFrame(matrix, names, names), pd.DataFrame(matrix)
    r = pd.DataFrame(matrix, range(1, len(matrix) + 1), [f"V{k + 1}" for k in range(len(matrix))])
    return {
        "savetxt": written(np.savetxt, matrix),
        "aligned": written(np.savetxt, matrix, "%8.2f", header="the couplings"),
        "size above": f"{len(matrix)}\n" + plain.to_csv(index=False, header=False, sep=" "),
        "both names": named.to_csv(),
        "corner": named.to_csv(index_label="gene", sep="\t"),
        "shuffled columns": named.iloc[:, ::-1].to_csv(),
        "column names": named.to_csv(index=False),
        "row names": named.to_csv(header=False),
        "decimal commas": "A title\n\n" + named.to_csv(sep=";", decimal=","),
        "pandas": plain.to_csv(),
        "pandas without index": plain.to_csv(index=False),
        "index without header": plain.to_csv(header=False),
        "numbered": plain.to_csv(index_label="id"),
        "write.csv": r.to_csv(quoting=2),
        "write.table": r.to_csv(sep=" ", index_label=False, quoting=2),
    }


@pytest.mark.parametrize("matrix", [SQUARE, ADJACENCY.astype(int)], ids=["real", "adjacency"])
@pytest.mark.parametrize("spelling", tables(SQUARE))
def test_a_dense_table_is_a_matrix(read, spelling, matrix):
    np.testing.assert_array_equal(dense(read(tables(matrix)[spelling])), matrix)


@pytest.mark.parametrize(
    "content",
    [
        "0 1 0\n1 0 1\n0 1 0\n",
        '"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"3",0,1,0\n',
        ",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n",
        ",0,1,2\n0,0,1,0\n1,1,0,1\n2,0,1,0\n",
    ],
)
def test_a_small_table_that_is_no_network_is_a_matrix(read, content):
    np.testing.assert_array_equal(dense(read(content)), nx.to_numpy_array(nx.path_graph(3)))


@pytest.mark.parametrize("content", ["4,1,2\n1,5,3\n2,3,6\n", "2,-1\n-1,2\n"])
def test_a_small_symmetric_square_is_doubted(read, content):
    with pytest.warns(AccuracyWarning, match=r"line 1.*--format"):
        guessed = read(content)
    np.testing.assert_array_equal(dense(read(content, format="edges")), dense(guessed))
    expected = np.loadtxt(io.StringIO(content), delimiter=",")
    np.testing.assert_array_equal(dense(read(content, format="dense")), expected)


def test_a_rectangle_is_a_matrix_if_it_can_be_nothing_else(read):
    np.testing.assert_array_equal(dense(read(written(np.savetxt, SQUARE[:4] / 7))), SQUARE[:4] / 7)
    content = written(np.savetxt, 4 * SQUARE[:4], "%d")
    with pytest.raises(InputError, match=r"--columns.*--format dense"):
        read(content)
    np.testing.assert_array_equal(dense(read(content, format="dense")), 4 * SQUARE[:4])


def test_a_row_of_a_matrix_may_be_longer_than_a_line_of_a_list(read):
    matrix = np.random.default_rng(0).normal(size=(3, 4000))
    np.testing.assert_array_equal(dense(read(written(np.savetxt, matrix))), matrix)


@pytest.mark.parametrize("corner", ["NaN", "", "#DIV/0!", "about 3"])
@pytest.mark.parametrize("matrix", [SQUARE, ADJACENCY], ids=["real", "adjacency"])
def test_a_faulty_corner_does_not_turn_entries_into_names(read, corner, matrix):
    content = written(np.savetxt, matrix, "%g", ",").decode()
    with pytest.raises(InputError, match="line 1"):
        read(corner + content[content.index(",") :])


def test_row_numbers_are_not_taken_for_entries_in_silence(read):
    frame = pd.DataFrame(SQUARE[:4] / 7)
    with pytest.warns(AccuracyWarning, match=r"row numbers.*'id'"):
        read(frame.to_csv(header=False))
    np.testing.assert_array_equal(
        dense(read("id,a,b,c,d,e,f\n" + frame.to_csv(header=False))), frame
    )


def test_a_row_of_totals_is_doubted(read):
    with pytest.warns(AccuracyWarning, match="but not 'Total'"):
        read(tables(SQUARE)["both names"] + "Total,1,2,3,4,5,6\n")


def test_a_gap_in_a_dense_table_is_refused(read):
    lines = written(np.savetxt, ADJACENCY, "%d").decode().splitlines()
    for line, faulty in (0, "0 NA" + lines[0][3:]), (4, lines[4][2:]):
        with pytest.raises(InputError, match=f"line {line + 1}"):
            read("\n".join([*lines[:line], faulty, *lines[line + 1 :]]))


@pytest.mark.parametrize("name", ["weight", "Weight", "VALUE"])
def test_weights_in_networkx_dicts(read, name):
    graph = nx.grid_2d_graph(2, 3)
    nx.set_edge_attributes(graph, {e: {"t": 5, name: k + 2.5} for k, e in enumerate(graph.edges)})
    matrix = read("\n".join(nx.generate_edgelist(graph)))
    assert matrix.labels.tolist() == [str(node) for node in graph]
    assert f"attribute {name!r}" in matrix.notes[1]
    np.testing.assert_array_equal(dense(matrix), nx.to_numpy_array(graph, weight=name))


def frames():
    edges = pd.DataFrame(EDGES, columns=["source", "target"])
    names = list("abcdefghijkl")
    named = pd.DataFrame(ADJACENCY, names, names)
    return {
        "adjacency": nx.to_pandas_adjacency(GRAPH),
        "names": named,
        "shuffled columns": named.iloc[:, ::-1],
        "column names": named.reset_index(drop=True),
        "booleans": named > 0,
        "nullable": named.astype("Int64"),
        "read_csv": pd.read_csv(io.StringIO(named.to_csv())),
        "read_csv of numbers": pd.read_csv(io.StringIO(pd.DataFrame(ADJACENCY).to_csv())),
        "edges": edges,
        "unnamed edges": pd.DataFrame(EDGES, dtype=float),
        "edges with more": edges.assign(time=range(30), Weight=1.0).iloc[:, ::-1],
        "named nodes": edges.map(names.__getitem__).astype("category"),
    }


@pytest.mark.parametrize("kind", frames())
def test_a_dataframe_is_a_matrix_or_a_list_of_edges(kind):
    frame = frames()[kind]
    np.testing.assert_array_equal(dense(read_matrix(frame)), ADJACENCY)
    pd.testing.assert_frame_equal(frame, frames()[kind])


def test_spectral_density_takes_a_dataframe():
    settings = {"lam": [0.0, 1.0], "epsilon": 0.2, "method": "exact"}
    result = spectral_density(frames()["names"], local=["c"], **settings)
    true = spectral_density(ADJACENCY, local=[2], **settings)
    np.testing.assert_allclose(result.rho_local, true.rho_local)
    assert result.node.values.tolist() == ["c"]
    gram = spectral_density(pd.DataFrame(SQUARE[:4]), operator="gram", **settings)
    np.testing.assert_allclose(
        gram.rho, spectral_density(SQUARE[:4] @ SQUARE[:4].T, **settings).rho
    )


def test_a_hole_in_a_dataframe_is_refused():
    with pytest.raises(InputError, match=r"row 'a'.*fillna"):
        read_matrix(frames()["names"].replace(0, np.nan))
    with pytest.raises(InputError, match=r"row 1 .*'weight' is empty"):
        read_matrix(pd.DataFrame({"u": [0, 1], "v": [1, 2], "weight": [1, None]}))


@pytest.mark.parametrize("weights", [np.arange(300), np.linspace(-1, 1, 300)])
def test_the_quick_parser_joins_its_pieces(monkeypatch, weights):
    monkeypatch.setattr(numbers, "_CHUNK", 100)
    monkeypatch.setattr(numbers, "_BLOCK", 300)
    columns = [np.arange(300) % 7, np.arange(300) % 11, weights]
    text = "".join(f"{i},{j},{w}\n" for i, j, w in zip(*columns, strict=True))
    np.testing.assert_array_equal(numbers.tidy_columns(text, 0, 3, ","), columns)
    assert numbers.tidy_columns(text + "1,2,3,5\n", 0, 3, ",") is None


@pytest.mark.slow
@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_the_quick_parser_agrees_with_python_or_declines(separator):
    nodes = ["0", "7", "12", "007", "1.5", "-3", "", "2147483647", "2" * 20]
    weights = ["0", "3", "-.5", "1e-3", "0.1234567890123456789", "1,5", "1.5D3", "1.2.3", "1-2"]
    weights += ["1e", "nan", "1e999", "", "1 2", "2147483647", "5 ", "7e19", "."]
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(1000):
        cells = [[*rng.choice(nodes[:3], 2), rng.choice(weights[:5])] for _ in range(3)]
        for column in rng.integers(3, size=rng.integers(3)):
            cells[rng.integers(3)][column] = rng.choice(weights if column == 2 else nodes)
        lines = [separator.join(row) for row in cells]
        if (columns := numbers.tidy_columns("\n".join(lines), 0, 3, separator)) is not None:
            words = [line.split("," if separator == "," else None) for line in lines]
            expected = [[int(i), int(j), float(w)] for i, j, w in words]
            np.testing.assert_array_equal(np.transpose(columns), expected)
            assert not any("007" in line for line in lines)
            accepted += 1
    assert accepted > 400


def test_a_short_row_below_a_header_is_no_size_line(read):
    with pytest.raises(InputError, match="2 cells where 3 are expected"):
        read("source,target,weight\n1,2,\n2,3,1.5\n3,1,2\n3,4,1\n5,4,3\n")
