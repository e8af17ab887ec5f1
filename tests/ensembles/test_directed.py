"""Graphs whose edges have directions and unequal weights."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from dcavity import InputError, laws
from dcavity.ensembles import (
    BlockModel,
    Covariance,
    Custom,
    DegreeTable,
    Lattice,
    PlantedPartition,
    Poisson,
    PowerLaw,
    Regular,
    WattsStrogatz,
)

GRAPHS = [
    Poisson(n=100, c=3),
    Regular(n=100, c=3),
    DegreeTable(n=100, table={1: 1, 4: 1}),
    PowerLaw(n=100, exponent=2, k_max=9),
    PlantedPartition(n=100, c_in=5, c_out=1),
    BlockModel(n=100, fractions=[1, 2], affinity=[[1, 4], [4, 2]]),
    Lattice(n=100),
    WattsStrogatz(n=100, c=4, rewiring=0.2),
]
POSITIVE = {"distribution": "expon"}


@pytest.mark.parametrize("plain", GRAPHS, ids=lambda each: each.kind)
def test_every_graph_can_be_directed_and_is_not_by_default(plain):
    plain = plain.at(width=1)
    given = plain.at(reciprocity=1, correlation=1)
    assert given.is_hermitian
    assert given.settings() == plain.settings()
    assert not {"reciprocity", "correlation"} & (plain.parameters() | plain.settings()).keys()
    assert_array_equal(given.sample(0).toarray(), plain.sample(0).toarray())
    symmetric = plain.at(width=0).sample(0).toarray()
    oriented = plain.at(width=0, reciprocity=0).sample(0).toarray()
    assert not (oriented * oriented.T).any()
    assert_array_equal(oriented + oriented.T, symmetric)
    opposed = plain.at(width=0, correlation=-1).sample(0).toarray()
    assert_array_equal(opposed, -opposed.T)
    assert_array_equal(abs(opposed), abs(symmetric))


@pytest.mark.parametrize(("reciprocity", "correlation"), [(0.3, 0.6), (0.7, -0.4), (1, 0)])
def test_directions_and_weights_have_their_chances(reciprocity, correlation):
    ensemble = Poisson(
        n=20_000, c=4, weights=POSITIVE, reciprocity=reciprocity, correlation=correlation
    )
    matrix = ensemble.sample(0)
    i, j = sp.triu(abs(matrix) + abs(matrix.T)).nonzero()
    up, down = matrix[i, j], matrix[j, i]
    both = up * down != 0
    assert_allclose(
        [both.mean(), (up == 0).mean()], [reciprocity, (1 - reciprocity) / 2], atol=0.01
    )
    assert_allclose((up == down)[both].mean(), max(correlation, 0), atol=0.015)
    assert_allclose((up == -down)[both].mean(), max(-correlation, 0), atol=0.015)
    assert ((up + down)[~both] > 0).all()
    free = both & (abs(up) != abs(down))
    assert abs(np.corrcoef(up[free], down[free])[0, 1]) < 0.04
    assert_allclose([up[free].mean(), down[free].mean()], 1, atol=0.04)


def test_a_negative_correlation_favours_no_node():
    """Otherwise predators would always be the nodes with higher numbers: a cascade."""
    matrix = Poisson(n=5000, c=4, weights="unit", correlation=-1).sample(0)
    assert abs(sp.triu(matrix).data.mean()) < 0.03


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"reciprocity": [1, 0.5]}, False),
        ({"correlation": 0.99}, False),
        ({"correlation": [0, 1], "weights": "unit"}, True),
        ({"correlation": -0.1, "weights": "unit"}, False),
        ({"correlation": 0, "weights": ["unit", "bimodal"]}, False),
    ],
)
def test_is_hermitian_says_what_the_samples_are(settings, expected):
    ensemble = Poisson(n=2000, c=4, **settings)
    samples = [point.sample(0) for _, point in ensemble.points()]
    assert ensemble.is_hermitian is expected
    assert all((each != each.T).nnz == 0 for each in samples) is expected
    assert Covariance(n=9, d=2, alpha=1).is_hermitian


def test_the_laplacians_are_those_of_a_markov_process_and_a_random_walk():
    ensemble = Poisson(n=60, c=4, weights=POSITIVE, reciprocity=0.3, correlation=0)
    rates = ensemble.sample(0).toarray()
    leaving = rates.sum(axis=1)
    assert rates[:, leaving == 0].any()  # some nodes can be entered, but not left
    assert_allclose(ensemble.at(operator="laplacian").sample(0).toarray(), np.diag(leaving) - rates)
    walk = rates + np.diag(leaving == 0)
    root = np.sqrt(walk.sum(axis=1, keepdims=True))
    normalized = ensemble.at(operator="normalized-laplacian").sample(0).toarray()
    assert_allclose(normalized / root * root.T, np.eye(60) - walk / root**2, atol=1e-14)


def test_the_giant_component_is_the_largest_strong_one():
    ensemble = Poisson(n=200, c=3, weights="unit", reciprocity=0.2)
    whole = ensemble.sample(0).toarray()
    graph = nx.from_numpy_array(whole, create_using=nx.DiGraph)
    nodes = sorted(max(nx.strongly_connected_components(graph), key=len))
    assert 50 < len(nodes) < len(max(nx.weakly_connected_components(graph), key=len))
    giant = ensemble.at(component="giant")
    assert_array_equal(giant.sample(0).toarray(), whole[np.ix_(nodes, nodes)])
    generator = giant.at(operator="laplacian").sample(0).toarray()
    assert (abs(np.linalg.eigvals(generator)) < 1e-9).sum() == 1  # one stationary state


def test_large_degrees_fill_the_ellipse():
    ensemble = Poisson(n=400, c=100, reciprocity=0.5, correlation=-0.6)
    z = np.linalg.eigvals(ensemble.sample(0).toarray())
    law = {"correlation": -0.6 * 2 * 0.5 / 1.5, "j": (100 * 1.5 / 2) ** 0.5}
    assert (laws.elliptic(z.real / 1.05, z.imag / 1.05, **law) > 0).mean() > 0.99
    assert_allclose((laws.elliptic(2 * z.real, 2 * z.imag, **law) > 0).mean(), 0.25, atol=0.02)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"reciprocity": 1.5}, "reciprocity"),
        ({"correlation": -2}, "correlation"),
        ({"correlation": -1, "weights": "unit", "operator": "normalized-laplacian"}, "negative"),
    ],
)
def test_impossible_directions_are_refused(settings, named):
    with pytest.raises(InputError, match=named):
        Poisson(n=9, c=3, **settings)


def test_a_users_parameters_may_have_the_same_names():
    def diagonal(rng, reciprocity, correlation, is_hermitian):
        return np.diag([reciprocity, correlation, is_hermitian])

    ensemble = Custom(diagonal, reciprocity=1, correlation=[7, 8], is_hermitian=[0, 3])
    assert ensemble.settings()["reciprocity"] == 1
    assert [*ensemble.points()][-1][1].sample(0).diagonal().tolist() == [1, 8, 3]


def test_a_default_stays_one_through_a_sweep():
    for _, point in PlantedPartition(n=[10, 20], c_in=3, c_out=1).at(c_in=4).points():
        assert point.model_fields_set == {"n", "c_in", "c_out"}
        assert "weights" in point.at(weights="bimodal").at(n=30).model_fields_set
