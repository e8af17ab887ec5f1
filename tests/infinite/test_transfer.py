"""The transfer eigenvalue, against the published edge, closed forms, equivalences and graphs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.linalg import LinearOperator, eigsh

from dcavity.ensembles import BlockModel, Covariance, DegreeTable, Poisson, Regular
from dcavity.infinite.populations import Part
from dcavity.operators import build_operator
from dcavity.solvers.population import transfer
from dcavity.solvers.request import Request

INF, N = np.inf, 50_000
ANDERSON = Regular(n=INF, c=3, weights="unit")
POSITIVE = stats.uniform(0.5, 1)


def solve(ensemble, lam, population=2000, sweeps=40, seed=0):
    request = Request(lam=np.atleast_1d(lam).astype(float), seed=seed)
    return Part("transfer", ensemble, request, population, sweeps).solve()


def value_and_error(*arguments, **options):
    found = solve(*arguments, **options)
    assert not found["unresolved"].any()
    return found["transfer_eigenvalue"], found["transfer_eigenvalue_stderr"]


def assert_agree(one, other, at_most=0.01):
    """Within four standard errors, which must be small enough for that to mean something."""
    error = np.hypot(one[1], other[1])
    assert (abs(one[0] - other[0]) <= 4 * error).all()
    assert (error < at_most * one[0]).all()


def test_the_anderson_transition_is_at_the_published_disorder():
    below, above = (value_and_error(ANDERSON.at(width=w), 0, 10_000, 100) for w in (18.14, 18.2))
    assert below[0] - 3 * below[1] > 1 > above[0] + 3 * above[1]


def test_outside_a_clean_band_it_is_known_and_there_are_no_states():
    lam = np.array([-2.9, 2.85, 3, 4, 50])
    found = solve(ANDERSON, [*lam, 0, 2.8], population=200, sweeps=100)
    expected = (abs(lam) - np.sqrt(lam**2 - 8)) / 2
    assert_allclose(found["transfer_eigenvalue"][:5], expected, rtol=1e-5)
    assert (found["transfer_eigenvalue"][5:] > 1.3).all()
    assert found["has_states"].tolist() == [False] * 5 + [True] * 2


def test_states_are_found_in_a_far_tail_but_not_in_a_gap():
    assert solve(ANDERSON.at(width=2), [3.3, 3.9])["has_states"].tolist() == [True, False]
    binary = ANDERSON.at(disorder=stats.bernoulli(0.5), width=8)
    assert solve(binary, [0, 4, 8])["has_states"].tolist() == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=N, c=12, weights=POSITIVE, width=2),
        DegreeTable(n=N, table={4: 1, 9: 1}, weights=stats.binom(2, 0.8)),
        BlockModel(n=N, fractions=[1, 3], affinity=[[40, 8], [8, 4]], weights="unit"),
        Covariance(n=N, d=12, alpha=0.7, weights=POSITIVE),
        Covariance(n=N, d=10, alpha=0.7, weights=POSITIVE, diagonal=False),
        DegreeTable(n=N, table={6: 1, 9: 1}, weights=POSITIVE, width=2, operator="laplacian"),
        DegreeTable(
            n=N, table={4: 1, 9: 1}, weights=POSITIVE, width=0.3, operator="normalized-laplacian"
        ),
    ],
    ids=["matrix", "zero-weights", "blocks", "gram", "hollow", "laplacian", "normalized"],
)
def test_it_is_one_at_the_perron_eigenvalue_of_a_large_graph(ensemble):
    """Beyond the bulk all G_ij have one sign, so Λ = 1 is where Σ_j G_ij has its pole."""
    operator = build_operator(ensemble.sample(0), ensemble.solved_as)
    end = "SA" if "laplacian" in getattr(ensemble, "operator", "") else "LA"
    matrix = LinearOperator((N, N), operator.apply, dtype=float)
    perron = eigsh(matrix, 1, which=end, v0=np.ones(N), tol=1e-4)[0]
    found = solve(ensemble, perron)
    assert found["transfer_eigenvalue"] == pytest.approx(1, abs=0.012)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ensemble", "lam", "twin", "its_lam"),
    [
        (ANDERSON.at(width=12, operator="laplacian"), 3 + 5.6, ANDERSON.at(width=12), 5.6),
        (ANDERSON.at(width=4, operator="normalized-laplacian"), 2, ANDERSON.at(width=12), 3),
        (
            BlockModel(n=INF, fractions=[1, 3], affinity=[[0, 12], [12, 12]], weights="gaussian"),
            3,
            BlockModel(
                n=INF,
                fractions=[2, 1, 1],
                affinity=[[12, 12, 12], [12, 12, 12], [12, 12, 0]],
                weights="gaussian",
            ),
            3,
        ),
        (
            Covariance(n=INF, d=3, alpha=0.5, weights=stats.norm()),
            3.9**2 / 3,
            BlockModel(
                n=INF, fractions=[2, 1], affinity=[[0, 4.5], [4.5, 0]], weights=stats.norm()
            ),
            3.9,
        ),
        (Poisson(n=INF, c=5, weights=stats.bernoulli(0.6)), 3.5, Poisson(n=INF, c=3), 3.5),
        (
            BlockModel(n=INF, fractions=[1, 3], affinity=[[24, 0], [0, 4]], component="giant"),
            3.5,
            Poisson(n=INF, c=3),
            3.5,
        ),
    ],
    ids=["laplacian", "normalized", "blocks", "covariance", "dilution", "giant"],
)
def test_equivalent_ensembles_agree(ensemble, lam, twin, its_lam):
    assert_agree(value_and_error(ensemble, lam, 5000), value_and_error(twin, its_lam, 5000, seed=1))


@pytest.mark.parametrize("scale", [1e-20, 3e15])
def test_the_scale_of_heavy_tailed_weights_does_not_matter(scale):
    def at(scale):
        weights = stats.pareto(0.5, scale=scale)
        return value_and_error(Poisson(n=INF, c=3, weights=weights), 20 * scale)

    assert_agree(at(scale), at(1))


def test_a_pole_of_the_finite_branches_leaves_it_continuous():
    value, error = value_and_error(Poisson(n=INF, c=2), [1, 1 + 1e-4, 2, 2 + 1e-4])
    assert_agree((value[::2], error[::2]), (value[1::2], error[1::2]))


@pytest.mark.parametrize(
    ("ensemble", "lam"),
    [
        (Regular(n=INF, c=11, disorder="cauchy", width=30), 0),
        (Poisson(n=INF, c=4, weights="gaussian"), 2.82),
    ],
    ids=["heavy-tails", "poisson"],
)
def test_finer_cells_and_more_members_stay_within_the_error(ensemble, lam, monkeypatch):
    fine = value_and_error(ensemble, lam, 20_000)
    monkeypatch.setattr(transfer, "FINEST", 4)
    coarse = solve(ensemble, lam, 500, seed=1)
    assert_agree(fine, (coarse["transfer_eigenvalue"], coarse["transfer_eigenvalue_stderr"]), 0.03)


def test_without_an_infinite_component_it_is_zero():
    found = solve(Poisson(n=INF, c=0.8, width=1), [0.3, 50])
    assert found["transfer_eigenvalue"].tolist() == [0, 0]
    assert found["has_states"].tolist() == [True, False]
