"""Directed networks and complex hoppings."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from graphs import shared
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmwrite
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcavity import AccuracyWarning, InputError, read_matrix, spectral_density

WEB = np.array([[0, 4, 0, 0], [2, 0, 6, 0], [0, 0, 0, 2], [0, 0, 0, 0]], float)
GRAPH = nx.from_numpy_array(WEB, create_using=nx.DiGraph)
EDGES = "a b 4\nb a 2\nb c 6\nc d 2\n"
FLUX = np.array([[0, 1, -1j], [1, 0, 1], [1j, 1, 0]])
HOPPINGS = "1 2 1.0 0.0\n2 3 1.0 0.0\n3 1 0.0 1.0\n"


@pytest.fixture
def dense(tmp_path):
    def read_text(text, **options):
        (path := tmp_path / "input.txt").write_text(text)
        return read_matrix(path, **options).tocsr().toarray()

    return read_text


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.txt", nx.write_weighted_edgelist),
        ("a.txt", nx.write_edgelist),
        ("a.txt", nx.write_multiline_adjlist),
        ("a.gml", nx.write_gml),
        ("a.graphml", nx.write_graphml),
        ("a.gexf", nx.write_gexf),
        ("a.net", nx.write_pajek),
        ("a.csv", lambda graph, path: nx.to_pandas_edgelist(graph).to_csv(path)),
        ("a.xlsx", lambda graph, path: nx.to_pandas_edgelist(graph).to_excel(path)),
        ("a.csv", lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path)),
        ("a.mtx", lambda _, path: mmwrite(path, coo_array(WEB))),
        ("a.npy", lambda _, path: np.save(path, WEB)),
        ("a.gr", lambda _, path: path.write_text("p sp 4 4\na 1 2 4\na 2 1 2\na 2 3 6\na 3 4 2\n")),
    ],
)
def test_an_edge_from_i_to_j_is_entry_ij(tmp_path, name, write):
    write(GRAPH, tmp_path / name)
    assert_array_equal(read_matrix(tmp_path / name, directed=True).tocsr().toarray(), WEB)


def test_objects_and_lists_of_neighbours_keep_their_directions(dense):
    for source in (GRAPH, nx.to_pandas_edgelist(GRAPH), nx.to_pandas_adjacency(GRAPH)):
        assert_array_equal(read_matrix(source, directed=True).tocsr().toarray(), WEB)
    assert_array_equal(dense("0: 1\n1: 0 2\n2: 3\n3:\n", directed=True), WEB != 0)
    swapped = "to,from,weight\n1,0,4\n0,1,2\n2,1,6\n3,2,2\n"
    assert_array_equal(dense(swapped, directed=True), WEB)


def test_edges_that_say_they_have_no_direction(dense):
    path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert_array_equal(dense("% sym unweighted\n1 2\n2 3\n", directed=True), path)
    assert_array_equal(dense("*Vertices 3\n*Edges\n1 2\n2 3\n", directed=True), path)
    assert_array_equal(read_matrix(nx.path_graph(3), directed=True).tocsr().toarray(), path)
    with pytest.warns(AccuracyWarning, match="calls its edges undirected"):
        assert_array_equal(dense("# Undirected graph\n1 2\n2 3\n", directed=True), np.triu(path))


def test_three_rows_of_three_numbers_may_be_a_directed_matrix(dense):
    cycle = [[0, 2, 0], [0, 0, 5], [4, 0, 0]]
    assert_array_equal(dense("1 2 2\n2 3 5\n3 1 4\n", directed=True), cycle)
    assert_array_equal(2 * dense("0 1 0\n0 0 2.5\n2 0 0\n", directed=True, format="dense"), cycle)
    with pytest.warns(AccuracyWarning, match="3 × 3 matrix"):
        dense("0 2 0\n0 0 3\n4 0 0\n", directed=True)


@pytest.mark.parametrize(
    ("title", "directed"),
    [("# Directed graph\n", False), ("% asym positive\n", False), ("", True)],
)
def test_the_rules_for_a_directed_list_are_those_for_its_matrix(dense, title, directed):
    rules = {"mean": (WEB + WEB.T) / 2, "sum": WEB + WEB.T, "max": np.maximum(WEB, WEB.T)}
    for rule, expected in rules.items():
        assert_array_equal(dense(title + EDGES, symmetrize=rule, directed=directed), expected)


def test_a_row_of_group_names_does_not_hide_a_column_of_nodes(dense):
    with pytest.warns(AccuracyWarning, match="column 2 has no name"):
        dense("Details\t\tValues\n# From\tTo\tWeight\n" + EDGES.replace(" ", "\t"), directed=True)


def test_refusals_offer_the_plane_first(dense):
    with pytest.raises(InputError, match=r"--plane.*directed=True.*--symmetrize"):
        dense(EDGES)
    with pytest.warns(AccuracyWarning, match=r"--plane.*--symmetrize"):
        dense("# Directed graph\na b\nb c\n")
    for matrix in (WEB, GRAPH, np.triu(WEB), WEB[:2, :2]):
        with pytest.raises(InputError, match=r"--plane.*lam_imag='auto'.*--symmetrize"):
            spectral_density(matrix)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("i j re im\n" + HOPPINGS, {}),
        ("# m n Re(t) Im(t)\n" + HOPPINGS, {}),
        ("site1 site2 t_real t_imag\n" + HOPPINGS + "1 3 0 -1\n", {}),
        ("i;j;Im;Re\n1;2;0;1,0\n2;3;0;1\n3;1;1,0;0\n", {}),
        ("i j re im\n" + HOPPINGS.replace("1.0", "0.1D+01").replace("0.0", "0.0d+00"), {}),
        (HOPPINGS, {"columns": "1,2,3,4"}),
    ],
)
def test_a_complex_hopping_comes_back_as_its_conjugate(dense, text, options):
    assert_array_equal(dense(text, **options), FLUX)


def test_other_uses_of_complex_columns(dense):
    frame = pd.DataFrame({"i": [1, 2, 3], "j": [2, 3, 1], "re": [1, 1, 0], "im": [0, 0, 1]})
    assert_array_equal(read_matrix(frame).tocsr().toarray(), FLUX)
    one_way = [[0, 1, 0], [0, 0, 1], [1j, 0, 0]]
    assert_array_equal(dense("i j re im\n" + HOPPINGS, directed=True), one_way)
    assert_array_equal(dense("i j re im\n" + HOPPINGS, weight="none"), 1 - np.eye(3))
    with pytest.raises(InputError, match="conflicting"):
        dense("i j re im\n" + HOPPINGS + "1 3 0 1\n")
    with pytest.raises(InputError, match="1,2,3,4"):
        dense(HOPPINGS)
    with pytest.raises(InputError, match=r"line 3.*finite"):
        dense("i j re im\n1 2 1 0\n2 3 nan 0\n")


@pytest.mark.parametrize("vectors", [3, 3000])
def test_a_wannier90_hamiltonian_is_named(dense, vectors):
    degeneracies = "".join("    1" * min(15, vectors - k) + "\n" for k in range(0, vectors, 15))
    hoppings = "".join(f" {k - 1:4} 0 0 1 1   -0.500000    0.000000\n" for k in range(vectors))
    with pytest.raises(InputError, match=r"Wannier90.*finite lattice"):
        dense(f" written on 1Jan2020 at 12:00:00\n   1\n   {vectors}\n{degeneracies}{hoppings}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "strong", "rightmost"),
    [
        ("mushroom-body-left.csv", 209, 126, 158.417681),
        ("wiki-Vote.txt.gz", 7115, 1300, 45.144695),
        ("olm1000.mtx", 1000, 1000, 4.510194),
    ],
)
def test_public_directed_matrices(name, size, strong, rightmost):
    # The numbering of wiki-Vote has gaps, which are no nodes.
    matrix = read_matrix(shared(name), directed=True, size=size).tocsr()
    labels = connected_components(matrix, connection="strong")[1]
    core = np.flatnonzero(labels == np.bincount(labels).argmax())
    assert (matrix.shape[0], core.size) == (size, strong)
    assert_allclose(np.linalg.eigvals(matrix[core][:, core].toarray()).real.max(), rightmost, 1e-6)
