"""The resolvent and the density by degree as N → ∞, against closed forms and large graphs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from dcavity.ensembles import BlockModel, Covariance, DegreeTable, Poisson, Regular
from dcavity.infinite.populations import Part
from dcavity.operators import build_operator
from dcavity.solvers import solving
from dcavity.solvers.request import Request

N = 50_000
NAMES = "green_real", "log_det", "integrated"


def limit(ensemble, lam, epsilon, population=2000, **options):
    request = Request(lam=np.array(lam, float), epsilon=epsilon, resolvent=True, **options)
    return Part("density", ensemble, request, population, 60).solve()


def assert_within_errors(found, name, expected, at_most):
    error = found[f"{name}_stderr"]
    assert (abs(found[name] - expected) <= 4 * error + 1e-9).all()
    assert (error < at_most).all()


@pytest.mark.parametrize("epsilon", [0.1, 1e-9])
@pytest.mark.parametrize("operator", ["matrix", "normalized-laplacian"])
def test_cauchy_disorder_gives_the_clean_graph_further_from_the_axis(operator, epsilon):
    """Lloyd's result. At this disorder the states are localised."""
    lam, gamma = np.array([-7, 0, 2.5, 30]), 6
    z = lam - 1j * (epsilon + gamma)
    message = (z - np.sqrt(z - 8**0.5) * np.sqrt(z + 8**0.5)) / 4
    delta = 1 / (z - 3 * message)
    ln_det = -np.log(delta) - 1.5 * np.log(1 - message**2)
    centre, unit = (0, 1) if operator == "matrix" else (1, 1 / 3)
    ensemble = Regular(
        n=np.inf, c=3, weights="unit", disorder="cauchy", width=gamma * unit, operator=operator
    )
    found = limit(ensemble, centre + unit * lam, epsilon * unit)
    assert_within_errors(found, "rho", delta.imag / np.pi / unit, 0.001 / unit)
    assert_within_errors(found, "green_real", delta.real / unit, 0.003 / unit)
    assert_within_errors(found, "log_det", ln_det.real + np.log(unit), 0.006)
    assert_within_errors(found, "integrated", 1 + ln_det.imag / np.pi, 0.003)


@pytest.mark.parametrize("operator", ["matrix", "laplacian"])
def test_the_real_part_on_pairs_is_a_principal_value(operator):
    lam = np.array([0.4, 1.5, 4])
    dimers = DegreeTable(n=np.inf, table={1: 1}, weights="gaussian", operator=operator)

    def of_gaussian(sigma):
        return 2**0.5 / sigma * special.dawsn(lam / (2**0.5 * sigma))

    expected = of_gaussian(1) if operator == "matrix" else (1 / lam + of_gaussian(2)) / 2
    assert_within_errors(limit(dimers, lam, 1e-12), "green_real", expected, 0.006)


def test_the_count_jumps_by_the_zero_modes_of_a_poisson_graph():
    c = 2
    q = optimize.brentq(lambda q: q - np.exp(-c * np.exp(-c * q)), 0, 1)
    mass = q + np.exp(-c * q) * (1 + c * q) - 1
    found = limit(Poisson(n=np.inf, c=c), [-1e-7, 0, 1e-7], 1e-13, 5000)
    assert_within_errors(found, "integrated", 0.5 + mass / 2 * np.array([-1, 0, 1]), 0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=N, c=3, weights=stats.bernoulli(0.7), width=1, scale=1.5),
        Poisson(n=N, c=2, weights=stats.expon(), operator="laplacian", component="giant"),
        Poisson(n=N, c=2, weights=stats.expon(), operator="normalized-laplacian", width=0.5),
        Poisson(n=N, c=3, weights=stats.bernoulli(0.6), operator="normalized-laplacian"),
        BlockModel(
            n=N,
            fractions=[1, 3],
            affinity=[[8, 1], [1, 1]],
            weights="unit",
            operator="normalized-laplacian",
            component="giant",
        ),
        Covariance(n=N, d=3, alpha=0.6, weights=stats.norm(0, 1.6)),
        Covariance(n=N, d=3, alpha=1.5, weights="gaussian", diagonal=False),
    ],
    ids=lambda ensemble: f"{ensemble.kind}-{getattr(ensemble, 'operator', ensemble.solved_as)}",
)
def test_the_variables_are_those_of_a_large_graph(ensemble):
    lam, options = np.array([-0.6, 0.1, 1.0, 1.7]), {"localization": True, "max_degree": 4}
    request = Request(lam=lam, epsilon=0.1, resolvent=True, **options)
    graph = solving.solve(build_operator(ensemble.sample(0), ensemble.solved_as), request).arrays
    found = limit(ensemble, lam, 0.1, **options)
    for name in NAMES:
        assert_allclose(found[name], graph[name], atol=0.03 if name == "green_real" else 0.012)
    assert_allclose(found["rho_by_degree"], graph["rho_by_degree"], rtol=0.05, atol=0.002)
    assert_allclose(found["rho_by_degree"].sum(axis=0), found["rho"])
