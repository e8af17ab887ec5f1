"""The resolvent, the determinant and the count of eigenvalues, against diagonalisation."""

import numpy as np
import pytest
import scipy.sparse as sp
from graphs import OPERATORS, dense_operator, weighted_tree
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from trees import forests, random_tree, resolvent_diagonal

from dcavity import spectral_density
from dcavity.ensembles import Covariance, Poisson, Regular

pytestmark = pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")

LAM = np.linspace(-4.1, 4.3, 23)


def from_levels(matrix, lam, epsilon, operator="matrix"):
    distance = lam[:, None] - np.linalg.eigvalsh(dense_operator(matrix, operator))
    return {
        "green_real": (distance / (distance**2 + epsilon**2)).mean(axis=1),
        "log_det": np.log(np.hypot(distance, epsilon)).mean(axis=1),
        "integrated": np.arctan2(epsilon, -distance).mean(axis=1) / np.pi,
    }


@pytest.mark.parametrize("epsilon", [0.0, 1e-7, 0.3])
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("factor", [1.0, 1e-6])
def test_exact_on_a_tree(engine, operator, epsilon, factor):
    unit = {"normalized-laplacian": 1, "gram": factor**2, "hollow-gram": factor**2}.get(
        operator, factor
    )
    tree, lam, epsilon = factor * weighted_tree(), unit * LAM, unit * epsilon
    options = {"epsilon": epsilon, "operator": operator, "engine": engine}
    found = spectral_density(tree, lam, resolvent=True, **options)
    true = from_levels(tree, lam, epsilon, operator)
    assert_allclose(found.integrated, true["integrated"], atol=1e-12)
    assert_allclose(found.log_det, true["log_det"], atol=1e-6)
    assert_allclose(unit * found.green_real, unit * true["green_real"], rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@given(forests(weights=st.sampled_from([1.0, -1.0, 2.0])))
def test_a_peak_on_the_grid_counts_from_that_point_on(engine, matrix):
    lam, levels = np.arange(-6, 7) / 2, np.linalg.eigvalsh(matrix)
    found = spectral_density(matrix, lam, epsilon=0, resolvent=True, engine=engine)
    assert_allclose(found.integrated, (levels <= lam[:, None] + 1e-11).mean(axis=1), atol=1e-12)
    on_a_level = np.abs(levels - lam[:, None]).min(axis=1) < 1e-11
    assert_array_equal(found.green_real.isnull(), on_a_level)
    assert_array_equal(found.log_det.isnull(), on_a_level)


def test_local_real_parts_change_sign_at_mirrored_points(engine):
    tree, lam = random_tree(30, 0), np.linspace(-2, 2, 9)
    found = spectral_density(tree, lam, epsilon=0.1, local=True, resolvent=True, engine=engine)
    expected = resolvent_diagonal(tree.toarray(), lam, 0.1).real
    assert_allclose(found.green_real_local, expected, atol=1e-12)


def test_a_product_of_many_factors_does_not_overflow(engine):
    chain = sp.diags_array([np.ones(2999)] * 2, offsets=[-1, 1])
    levels = 2 * np.cos(np.pi * np.arange(1, 3001) / 3001)
    lam = np.array([-1e9, 0.7, 1e9])
    found = spectral_density(chain, lam, epsilon=1e-3, resolvent=True, engine=engine)
    assert_allclose(found.log_det, np.log(np.abs(lam[:, None] - 1e-3j - levels)).mean(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.0, 1e-7])
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=1000, c=3),
        Poisson(n=1000, c=1.5, weights="gaussian"),
        Regular(n=1000, c=3, weights="unit", width=30),
        Covariance(n=1000, d=4, alpha=0.5),
    ],
    ids=["bimodal", "gaussian", "anderson", "covariance"],
)
def test_within_two_eigenvalues_on_random_graphs(engine, ensemble, epsilon):
    matrix, lam = ensemble.sample(0), LAM if engine == "numba" else LAM[5::6]
    options = {"epsilon": epsilon, "operator": ensemble.solved_as, "engine": engine}
    found = spectral_density(matrix, lam, resolvent=True, **options)
    true = from_levels(matrix, lam, epsilon, ensemble.solved_as)
    assert found.converged.all()
    assert_allclose(found.integrated, true["integrated"], atol=2 / 1000)
    assert_allclose(found.log_det, true["log_det"], atol=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("c", [2, 3])
def test_the_count_survives_where_the_density_diverges(c):
    flagged = 0
    for seed in range(20):
        matrix = Poisson(n=500, c=c).sample(seed)
        result = spectral_density(matrix, [0.0], epsilon=0, resolvent=True)
        below = np.count_nonzero(np.linalg.eigvalsh(matrix.toarray()) < 1e-9)
        assert abs(500 * result.integrated[0] - below) <= 2
        flagged += not result.converged[0]
    assert flagged


@pytest.mark.slow
def test_the_engines_agree_and_the_density_keeps_its_bits():
    matrix = Poisson(n=300, c=4, weights="gaussian").sample(1)
    options = {"epsilon": 0.1, "resolvent": True}
    compiled = spectral_density(matrix, LAM, **options)
    plain = spectral_density(matrix, LAM, engine="scipy", tol=1e-12, **options)
    for name in ("green_real", "log_det", "integrated"):
        assert_allclose(compiled[name], plain[name], atol=1e-6)
    assert_array_equal(compiled.rho, spectral_density(matrix, LAM, epsilon=0.1).rho)


def test_an_edge_too_weak_to_square_changes_nothing(engine):
    ring = random_tree(20, 0).toarray()
    true = from_levels(ring, LAM, 0.1)
    ring[18, 19] = ring[19, 18] = ring[18, 19] or 1e-200
    found = spectral_density(ring, LAM, epsilon=0.1, resolvent=True, engine=engine)
    assert_allclose(found.log_det, true["log_det"], atol=1e-6)
