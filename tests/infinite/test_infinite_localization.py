"""Population dynamics at small ε and its variables of localisation, against exact results."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

from dcavity import AccuracyWarning, infinite_size_density, laws
from dcavity.ensembles import (
    BlockModel,
    Covariance,
    DegreeTable,
    PlantedPartition,
    Poisson,
    Regular,
)
from dcavity.infinite.distributions import density_table
from dcavity.operators import build_operator
from dcavity.solvers import solving
from dcavity.solvers.population import density
from dcavity.solvers.population.series import mean_and_error
from dcavity.solvers.request import Request

SMALL = {"population": 1000, "sweeps": 60}
ANDERSON = Regular(n=4, c=3, weights="unit")
DIMERS = DegreeTable(n=2, table={1: 1})
BLOCKS = BlockModel(n=40_000, fractions=[1, 3], affinity=[[8, 1], [1, 1]])


def assert_within_errors(result, name, expected, *, at_most):
    """Within four standard errors, which must be small enough for that to mean something."""
    error = result[f"{name}_stderr"]
    assert (abs(result[name] - expected) <= 4 * error + 1e-7 * abs(expected)).all()
    assert (error < at_most * abs(expected)).all()


def growth(ensemble, lam, **options):
    return infinite_size_density(ensemble, lam, epsilon=1, localization=True, **SMALL | options)


def test_localised_states_keep_their_density():
    result = infinite_size_density(ANDERSON.at(width=[20, 30]), 0, epsilon=[1e-8, 1e-12], **SMALL)
    assert_allclose(result.rho[..., 0], [[0.0485] * 2, [0.0329] * 2], rtol=0.005)


@pytest.mark.parametrize("disorder", ["cauchy", stats.t(1)], ids=["named", "table"])
def test_lloyds_result_holds_for_localised_states_too(disorder):
    lam = np.array([0, 2.5, 4, 1000])
    ensemble = ANDERSON.at(disorder=disorder, width=1.5, scale=0.5)
    result = infinite_size_density(ensemble, lam, epsilon=1e-9, **SMALL)
    expected = 2 * laws.kesten_mckay(2 * lam, 3, epsilon=3)
    assert_within_errors(result, "rho", expected, at_most=0.02)


@pytest.mark.parametrize(
    ("ensemble", "law", "share", "ipr"),
    [
        (Poisson(n=9, c=0, disorder=stats.gamma(0.5)), stats.gamma(0.5), 1, 1),
        (DIMERS.at(weights="gaussian", scale=2), stats.norm(0, 2), 1, 0.5),
        (DIMERS.at(weights=stats.pareto(0.3, scale=0.1)), stats.pareto(0.3, scale=0.1), 0.5, 0.5),
        (DIMERS.at(weights=stats.expon(), operator="laplacian"), stats.expon(0, 2), 0.5, 0.5),
    ],
)
def test_single_sites_and_pairs_show_their_distribution(ensemble, law, share, ipr):
    lam = np.array([0.3, 2, 9])  # the last is rarer than one root in the Gaussian run
    result = infinite_size_density(ensemble, lam, epsilon=1e-14, localization=True, **SMALL)
    assert_allclose(result.rho, share * law.pdf(lam), rtol=1e-3)
    assert_allclose(result.ipr, ipr, rtol=1e-3)
    assert (result.growth == -np.inf).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=9, c=3, weights=stats.t(2, loc=0.5), disorder=stats.beta(2, 0.7), width=2),
        Poisson(n=9, c=2, weights=stats.lognorm(1), operator="laplacian", width=1),
        Covariance(n=9, d=3, alpha=0.6, weights="gaussian", diagonal=False),
    ],
    ids=["matrix", "laplacian", "covariance"],
)
def test_integrating_leaves_the_mean_where_plain_sampling_works(ensemble, monkeypatch):
    def limit(integrate):
        monkeypatch.setattr(density, "_rests_on_resonances", lambda *_: np.full(3, integrate))
        return infinite_size_density(
            ensemble, [-0.3, 1, 3], epsilon=0.2, localization=True, **SMALL
        )

    plain, integrated = limit(False), limit(True)
    assert (plain.rho != integrated.rho).all()
    assert_allclose(integrated.rho, plain.rho, rtol=0.025)
    assert_allclose(integrated.ipr, plain.ipr, rtol=0.025)


@pytest.mark.slow
def test_errors_in_the_tail_of_a_gaussian_graph_are_the_scatter_between_seeds():
    ensemble, options = Poisson(n=9, c=4, weights="gaussian"), {"population": 1000, "sweeps": 40}
    runs = [
        infinite_size_density(ensemble, [2.2, 2.5], epsilon=1e-5, seed=seed, **options)
        for seed in range(20)
    ]
    runs = xr.concat(runs, "seed")
    assert_allclose(runs.rho.std("seed", ddof=1) / runs.rho_stderr.median("seed"), 1, atol=0.5)
    assert (runs.rho_stderr < 0.1 * runs.rho).all()


def test_a_few_members_that_carry_the_mean_draw_a_warning():
    with pytest.warns(AccuracyWarning, match="1 of 3 points, such as lam = 4.4, a few members"):
        result = infinite_size_density(Poisson(n=9, c=3), [0.5, 4.4, 20], epsilon=1e-6, **SMALL)
    assert result.reliable.values.tolist() == [True, False, True]


def test_a_population_that_has_not_settled_draws_a_warning():
    with pytest.warns(AccuracyWarning, match="still drifting"):
        infinite_size_density(ANDERSON.at(width=30), 0, epsilon=1e-60, localization=True, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ensemble",
    [
        BLOCKS.at(width=1),
        BLOCKS.at(component="giant", weights="gaussian"),
        BLOCKS.at(component="giant", affinity=[[16, 0], [0, 1.5]]),
        PlantedPartition(n=40_000, blocks=3, c_in=4, c_out=1, disorder="cauchy", width=0.2),
        DegreeTable(n=60_000, table={0: 1, 1: 6, 4: 2}, component="giant"),
        Regular(n=60_000, c=3, weights=stats.bernoulli(0.6), component="giant"),
    ],
    ids=lambda ensemble: ensemble.kind,
)
def test_every_variable_is_that_of_a_large_graph(ensemble):
    lam = np.array([0.0, 0.7, 1.9])
    request = Request(lam=lam, epsilon=0.1, localization=True)
    graph = solving.solve(build_operator(ensemble.sample(0)), request).arrays
    limit = infinite_size_density(ensemble, lam, epsilon=0.1, localization=True, **SMALL)
    for name in ("rho", "rho_typical", "ipr"):
        assert_allclose(limit[name], graph[name], rtol=0.04)
    assert (abs(limit.ln_rho_histogram - graph["ln_rho_histogram"]).sum("ln_rho") < 0.05).all()


@pytest.mark.slow
def test_growth_on_a_chain_is_minus_twice_lloyds_lyapunov_exponent():
    lam = np.array([0, 1.5, 3])
    lyapunov = np.arccosh((np.hypot(lam + 2, 0.5) + np.hypot(lam - 2, 0.5)) / 4)
    chain = Regular(n=4, c=2, weights="unit", disorder="cauchy", width=0.5)
    laplacian = chain.at(operator="laplacian", scale=3, width=1.5)
    for ensemble, shifted in ((chain, lam), (laplacian, 3 * (2 - lam))):
        result = growth(ensemble, shifted, population=10_000, sweeps=40)
        assert_within_errors(result, "growth", -2 * lyapunov, at_most=0.05)


@pytest.mark.slow
def test_growth_is_positive_in_a_clean_band_and_known_outside():
    rate = growth(ANDERSON, [0, 2, 4]).growth
    assert (rate[:2] > 0.2).all()
    assert rate[2] == pytest.approx(np.log(2 * (1 - 0.5**0.5) ** 2))
    inside, outside = growth(Covariance(n=99, d=12, alpha=0.5), [1, 8]).growth
    assert inside > 0 > outside


@pytest.mark.slow
def test_growth_follows_the_component_where_it_is_largest():
    apart = growth(BLOCKS.at(fractions=[1, 1], affinity=[[12, 0], [0, 3]]), [0.7, 4.5])
    assert_allclose(apart.growth, growth(Poisson(n=9, c=6), [0.7, 4.5]).growth, atol=0.15)


@pytest.mark.slow
def test_growth_changes_sign_and_the_edge_rises_with_the_population():
    small = growth(ANDERSON.at(width=[13, 15.5, 18.5]), 0, population=100, sweeps=1000).growth
    large = growth(ANDERSON.at(width=15.5), 0, population=10_000, sweeps=200).growth
    assert small[0] > 0 > small[1] > small[2]
    assert large > 0


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.pareto(0.3), stats.arcsine(), stats.dgamma(2), stats.levy()]
)
def test_a_density_table_follows_scipy(law):
    x = law.ppf(np.linspace(1e-4, 1 - 1e-4, 500))
    table = density_table(Poisson(n=9, c=1, weights=law).weights, 2.0)
    assert_allclose(np.interp(2 * x, *table), law.pdf(x) / 2, rtol=1e-4)


@pytest.mark.parametrize("law", [stats.poisson(2), stats.vonmises(1)])
def test_a_density_that_is_not_that_of_the_draws_is_not_used(law):
    assert not density_table(Poisson(n=9, c=1, weights=law).weights, 1.0).size


@pytest.mark.parametrize("memory", [0.0, 0.8, -0.8])
def test_the_error_of_an_autoregressive_series(memory):
    series = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(400, 200)), 0)
    assert np.median(mean_and_error(series)[1]) == pytest.approx(1 / (1 - memory) / 20, rel=0.1)
