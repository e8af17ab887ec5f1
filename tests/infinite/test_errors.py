"""Errors that reach the truth, and flags where they cannot, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from dcavity.ensembles import Covariance, Poisson, Regular
from dcavity.infinite.populations import Part
from dcavity.solvers.request import Request

INF = np.inf
REGULAR = Regular(n=INF, c=3, weights="unit")
POPULATION, SWEEPS = 500, 100
ALL = {"localization": True, "resolvent": True}


def solve(ensemble, lam, epsilon, subject="density", sweeps=SWEEPS, **options):
    request = Request(lam=np.array(lam, float), epsilon=epsilon, **options)
    return Part(subject, ensemble, request, POPULATION, sweeps).solve()


def is_reliable(found):
    return ~(found["few_members"] | found["drifting"])


def assert_reaches(found, name, truth, errors=2):
    assert (abs(found[name] - truth) <= errors * found[f"{name}_stderr"]).all(), name


def clean_delta(c, z):
    message = (z - np.sqrt(z - 2 * (c - 1) ** 0.5) * np.sqrt(z + 2 * (c - 1) ** 0.5)) / (2 * c - 2)
    return 1 / (z - c * message)


@pytest.mark.slow
def test_no_variable_is_known_better_than_one_part_in_the_roots():
    found, floor = solve(REGULAR, [0.5, 4], 0.1, **ALL), 0.999 / (POPULATION * SWEEPS)
    for name in ("rho", "rho_typical", "ipr", "green_real"):
        assert (found[f"{name}_stderr"] > floor * abs(found[name])).all(), name
    for name in ("log_det", "integrated", "ln_rho_histogram"):
        assert (found[f"{name}_stderr"] > floor).all(), name
    assert (found["rho_by_degree_stderr"] > floor * found["rho"]).all()
    assert (found["rho_stderr"] < 10 * floor * found["rho"]).all()
    assert is_reliable(found).all()


@pytest.mark.parametrize("law", [stats.norm(), stats.laplace(), stats.t(5)])
def test_the_count_in_a_tail_that_no_root_reached(law):
    lam = np.concatenate([law.ppf([1e-6, 1e-8]), law.isf([1e-6])])
    found = solve(Poisson(n=INF, c=0, disorder=law), lam, 1e-13, resolvent=True)
    assert_reaches(found, "integrated", law.cdf(lam))
    assert_reaches(found, "rho", law.pdf(lam))
    assert is_reliable(found).all()


@pytest.mark.parametrize("c", [2, 5])
def test_levels_of_hubs_that_no_population_met(c):
    """A hub of k neighbours has a level near k + 1, which the disorder spreads to the next."""
    degrees = stats.poisson(c).isf([1e-6, 1e-8, 1e-11])
    ensemble = Poisson(n=INF, c=c, weights="unit", operator="laplacian", width=1)
    found = solve(ensemble, degrees + 1, 1e-13, localization=True, max_degree=40)
    assert_reaches(found, "rho", stats.poisson(c).pmf(degrees), 1)
    of_hubs = found["rho_by_degree_stderr"][degrees.astype(int), range(3)]
    assert (of_hubs > stats.poisson(c).pmf(degrees)).all()
    assert not is_reliable(found).any()


def test_a_rare_value_that_nothing_drawn_foretells():
    sites = Poisson(n=INF, c=0, disorder=stats.bernoulli(1e-6), width=100)
    truth = (1e-6 / 0.1 + 0.1 / 100**2) / np.pi
    assert_reaches(solve(sites, [100], 0.1), "rho", truth)


def test_the_weight_of_tail_states_on_their_neighbours():
    """A level lies at λ = V + Σ(λ), and far out Σ is a series in 1 / λ."""
    lam = np.array([15.0, 18.0])
    sites = REGULAR.at(disorder=stats.laplace(scale=1), width=1)
    found = solve(sites, lam, 1e-30, sweeps=200)
    variance = 2 + 2  # of a neighbour's energy, and from its two further neighbours
    energy = lam - 3 / lam - 3 * variance / lam**3
    truth = stats.laplace.pdf(energy) * (1 + 3 / lam**2)
    assert_reaches(found, "rho", truth)


@pytest.mark.parametrize(
    ("ensemble", "lam"),
    [
        (REGULAR.at(width=12), [-9, 9, 12]),
        (REGULAR.at(disorder=stats.bernoulli(0.3), width=8), [3.5, 4, 5]),
        (Poisson(n=INF, c=3, weights=stats.expon(), operator="laplacian"), [-2, -0.1]),
        (Covariance(n=INF, d=3, alpha=0.5), [-0.3, 100]),
    ],
    ids=["beyond", "between", "laplacian", "covariance"],
)
def test_gaps_are_reliable_at_a_tiny_epsilon(ensemble, lam):
    found = solve(ensemble, lam, 1e-7, **ALL)
    assert is_reliable(found).all()
    assert (found["rho_stderr"] < 0.1 * found["rho"]).all()


def test_a_real_part_of_zero_is_reliable():
    found = solve(REGULAR.at(disorder=stats.bernoulli(0.5), width=8), [4], 1e-3, **ALL)
    assert abs(found["green_real"]) < 3 * found["green_real_stderr"]
    assert is_reliable(found).all()


@pytest.mark.parametrize(
    "ensemble",
    [REGULAR.at(width=4), Poisson(n=INF, c=3), REGULAR.at(disorder="gaussian", width=1)],
    ids=["anderson", "discrete", "gaussian"],
)
def test_no_reliable_point_has_an_error_above_its_value(ensemble):
    found = solve(ensemble, np.linspace(2.5, 8.5, 16), 1e-8, localization=True)
    exceeds = [found[f"{name}_stderr"] > found[name] for name in ("rho", "rho_typical", "ipr")]
    assert np.any(exceeds)
    assert not (np.any(exceeds, axis=0) & is_reliable(found)).any()


@pytest.mark.parametrize("epsilon", [1e-9, 1e-5, 1e-3, 0.1])
@pytest.mark.parametrize("c", [2, 3])
def test_a_clean_graph_is_right_or_has_not_settled(c, epsilon):
    lam = 2 * (c - 1) ** 0.5 * np.array([0.3, 0.8, 0.99, 0.9999, 1.0001, 1.01, 1.3])
    delta = clean_delta(c, lam - 1j * epsilon)
    found = solve(REGULAR.at(c=c), lam, epsilon, **ALL)
    settled = {name: values[..., ~found["drifting"]] for name, values in found.items()}
    delta = delta[~found["drifting"]]
    assert_reaches(settled, "rho", delta.imag / np.pi, 3)
    assert_reaches(settled, "rho_typical", delta.imag / np.pi, 3)
    assert_reaches(settled, "green_real", delta.real, 3)
    assert_reaches(settled, "ipr", epsilon * abs(delta) ** 2 / delta.imag, 3)
    # In its band, a chain forgets only at the rate ε.
    assert found["drifting"][:2].tolist() == [c == 2 and epsilon < 0.1] * 2
    assert not found["drifting"][-1]


def test_the_density_of_a_chain_settles_although_single_messages_do_not():
    lam = np.array([0.6, 1.6])
    found = solve(REGULAR.at(c=2), lam, 1e-6)
    assert is_reliable(found).all()
    assert_reaches(found, "rho", 1 / np.pi / np.sqrt(4 - lam**2), 4)


def test_the_error_of_growth_covers_the_shortfall_of_a_finite_population():
    found = solve(REGULAR.at(width=18.17), [0], 1, "growth", 1000)  # at the edge it is zero
    assert found["growth"] < -0.1
    assert_reaches(found, "growth", 0)
    assert found["growth_stderr"] < 0.5
