"""Each ensemble draws from the distribution that it names."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats
from trees import relative_l1

from dcavity import InputError, laws
from dcavity.ensembles import (
    BlockModel,
    Covariance,
    Custom,
    DegreeTable,
    PlantedPartition,
    Poisson,
    PowerLaw,
    Regular,
)
from dcavity.ensembles.draws import edges_within
from dcavity.solvers.exact.dense import broaden

UNLIKELY = 1e-3


def degrees(matrix):
    return np.diff(matrix.indptr)


def assert_simple(matrix):
    assert (matrix != matrix.T).nnz == 0
    assert not matrix.diagonal().any()
    assert (np.abs(matrix.data) == 1).all()


@pytest.mark.slow
def test_all_graphs_on_three_nodes_have_their_probability():
    ensemble, rng, p = Poisson(n=3, c=1.2, weights="unit"), np.random.default_rng(0), 0.4
    drawn = [
        ensemble.sample(rng).toarray()[np.tril_indices(3, -1)] @ [1, 2, 4] for _ in range(3000)
    ]
    edges = np.array([graph.bit_count() for graph in range(8)])
    expected = 3000 * p**edges * (1 - p) ** (3 - edges)
    assert stats.chisquare(np.bincount(np.array(drawn, int)), expected).pvalue > UNLIKELY


def test_pairs_are_numbered_exactly_in_a_billion_nodes():
    i, j = edges_within(np.random.default_rng(0), 10**9, 2e-13)
    assert i.size == pytest.approx(1e5, rel=0.02)
    assert (j >= 0).all() and (j < i).all() and (i < 10**9).all()


@pytest.mark.slow
def test_poisson_moments():
    matrix = Poisson(n=200_000, c=3).sample(0)
    assert_simple(matrix)
    square = matrix @ matrix
    moments = [(power**2).sum() / 200_000 for power in (matrix, square, square @ matrix)]
    assert_allclose(moments, [3, 3 + 2 * 9, 3 + 6 * 9 + 5 * 27], rtol=0.02)
    assert abs(matrix.data.mean()) < 0.006


def test_gaussian_weights_and_their_scale():
    weights = sp.triu(Poisson(n=20_000, c=4, weights="gaussian", scale=3).sample(0)).data
    assert stats.kstest(weights, stats.norm(0, 3 / 2).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize(
    ("disorder", "law"), [("uniform", stats.uniform(-2, 4)), ("gaussian", stats.norm(0, 4))]
)
def test_disorder_is_added_after_the_operator(disorder, law):
    matrix = Regular(n=5000, c=3, disorder=disorder, width=4, operator="laplacian").sample(0)
    assert stats.kstest(matrix.sum(axis=1), law.cdf).pvalue > UNLIKELY


def test_covariance_factor():
    factor = Covariance(n=40_000, d=12, alpha=0.3, weights="gaussian").sample(0)
    assert factor.shape == (40_000, 12_000)
    for counts, mean in ((degrees(factor), 3.6), (degrees(factor.tocsc()), 12)):
        assert_allclose([counts.mean(), counts.var()], mean, rtol=0.04)
    assert stats.kstest(factor.data * 12**0.5, stats.norm.cdf).pvalue > UNLIKELY


@pytest.mark.parametrize(("n", "c"), [(1, 0), (4, 3), (5, 2), (6, 2), (9, 4), (40, 19), (40, 30)])
def test_regular_graphs_are_simple_and_regular(n, c):
    for seed in range(20):
        matrix = Regular(n=n, c=c).sample(seed)
        assert_simple(matrix)
        assert (degrees(matrix) == c).all()


@pytest.mark.slow
def test_the_eigenvalues_of_a_regular_graph_follow_kesten_mckay():
    values = np.linalg.eigvalsh(Regular(n=1500, c=4, weights="unit").sample(0).toarray())
    lam = np.linspace(-3.8, 3.8, 50)
    assert relative_l1(broaden(values, lam, 0.1), laws.kesten_mckay(lam, 4, epsilon=0.1)) < 0.015
    assert values[-2] < 2 * 3**0.5 + 0.05  # an expander, as almost every regular graph is


@pytest.mark.parametrize(
    ("ensemble", "shares"),
    [
        (DegreeTable(n=50_001, table={1: 2, 2: 1, 4: 1}), [0, 2, 1, 0, 1]),
        (PowerLaw(n=50_000, exponent=2, k_min=2, k_max=4), [0, 0, 1 / 4, 1 / 9, 1 / 16]),
    ],
)
def test_degree_distributions(ensemble, shares):
    matrix = ensemble.sample(0)
    assert_simple(matrix)
    assert_allclose(np.bincount(degrees(matrix)) / ensemble.n, shares / np.sum(shares), atol=0.007)


def test_loops_and_repeated_edges_are_erased():
    matrix = DegreeTable(n=12, table={9: 1}).sample(0)
    assert_simple(matrix)
    assert degrees(matrix).mean() < 9


@pytest.mark.parametrize(
    ("ensemble", "split", "affinity"),
    [
        (PlantedPartition(n=40_000, c_in=7, c_out=2), 20_000, [[7, 2], [2, 7]]),
        (
            BlockModel(n=40_000, fractions=[1, 3], affinity=[[20, 4], [4, 0]]),
            10_000,
            [[20, 4], [4, 0]],
        ),
    ],
)
def test_block_models(ensemble, split, affinity):
    matrix = ensemble.sample(0)
    assert_simple(matrix)
    blocks = slice(split), slice(split, None)
    found = [[abs(matrix[a, b]).mean() * 40_000 for b in blocks] for a in blocks]
    assert_allclose(found, affinity, rtol=0.03)
    assert degrees(matrix).mean() == pytest.approx(ensemble.mean_degree, rel=0.02)


def test_a_sweep_lists_every_combination():
    ensemble = Poisson(c=np.array([3, 4]), n=range(10, 40, 10), weights=["unit"])
    assert ensemble.swept == {"n": (10, 20, 30), "weights": ("unit",), "c": (3.0, 4.0)}
    assert dict(ensemble.points())[2, 0, 1] == Poisson(n=30, c=4, weights="unit")
    with pytest.raises(InputError, match=r"\.at\(n=10\)"):
        ensemble.sample(0)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Poisson(n=[10, 3], c=3), "c = 3 must be less than n = 3"),
        (lambda: Poisson(n=10, c=[3, 3.0]), "c lists a value twice"),
        (lambda: Poisson(n=10, c=[]), "c = "),
        (lambda: Poisson(n=10, c=np.nan), "c = nan"),
        (lambda: Poisson(n=10.5, c=3), "n = 10.5"),
        (lambda: Poisson(n=10, c=3, operator="normalized-laplacian"), "weights"),
        (lambda: Poisson(n=10**9, c=1000).sample(0), "needs .* TiB"),
        (lambda: Regular(n=5, c=3), "both odd"),
        (lambda: Covariance(n=10, d=2, alpha=0.01), "alpha"),
        (lambda: DegreeTable(n=5, table={1: 1, 3: 1}), "odd"),
        (lambda: DegreeTable(n=5, table={1: -1}), "table"),
        (lambda: PowerLaw(n=9, exponent=2, k_min=5, k_max=4), "k_min"),
        (lambda: BlockModel(n=9, fractions=[1, 1], affinity=[[1, 2], [3, 1]]), "not symmetric"),
        (lambda: BlockModel(n=9, fractions=[1, 1], affinity=[[1]]), "2 × 2"),
        (lambda: Custom("no colon"), "module:function"),
        (lambda: Custom("nowhere:draw").sample(0), "cannot be imported"),
        (lambda: Custom(lambda rng: None, n=3).sample(0), "cannot take"),
        (lambda: Custom(lambda rng: None).sample(0), "returned NoneType"),
    ],
)
def test_bad_parameters_are_named(make, named):
    with pytest.raises(InputError, match=named):
        make()
