"""Distributions of scipy.stats, the giant component, and ranges."""

import json

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats
from trees import relative_l1

from dcavity import AccuracyWarning, InputError, laws, spectral_density
from dcavity.diagnostics.surprises import warn_of_surprises
from dcavity.ensembles import Covariance, Custom, DegreeTable, Poisson, Regular, as_ensemble

PARETO = {"distribution": "pareto", "b": 1.5}


def signed_chain(rng, n=20, **_):
    hopping = rng.normal(size=n - 1)
    return sp.diags_array([hopping, hopping], offsets=[-1, 1])


def test_tables_are_drawn_from_and_multiplied_by_scale_and_width():
    gamma = {"distribution": "gamma", "a": 2, "loc": -1}
    matrix = Regular(n=4000, c=3, weights=PARETO, scale=2, disorder=gamma, width=3).sample(0)
    factor = Covariance(n=2000, d=4, alpha=1, weights=PARETO).sample(0)
    for values, law in (
        (sp.triu(matrix, 1).data, stats.pareto(1.5, scale=2)),
        (matrix.diagonal(), stats.gamma(2, loc=-3, scale=3)),
        (factor.data, stats.pareto(1.5, scale=0.5)),
    ):
        assert stats.kstest(values, law.cdf).pvalue > 1e-3


def test_a_table_of_disorder_acts_without_a_width():
    matrix = Regular(n=100, c=3, disorder={"distribution": "binom", "n": 2.0, "p": 0.5}).sample(0)
    assert set(matrix.diagonal()) == {0, 1, 2}


def test_every_spelling_of_a_distribution_is_one_ensemble():
    spellings = stats.pareto(1.5, scale=2), {"scale": 2.0, "b": np.float64(1.5)} | PARETO
    first, second = (Poisson(n=9, c=3, weights=weights) for weights in spellings)
    assert first == second == as_ensemble(json.loads(json.dumps(first.settings())))
    swept = Poisson(n=9, c=3, weights=["unit", PARETO]).swept
    assert swept == {"weights": ("unit", '{"distribution": "pareto", "b": 1.5}')}


def test_cauchy_disorder_broadens_the_clean_density_as_lloyd_found():
    lam = np.linspace(-4, 4, 16)
    matrix = Regular(n=50_000, c=3, disorder="cauchy", width=0.5).sample(0)
    found = spectral_density(matrix, lam, epsilon=0.1).rho
    assert relative_l1(found, laws.kesten_mckay(lam, 3, epsilon=0.6)) < 0.01


@pytest.mark.parametrize(
    ("weights", "named"),
    [
        ("pareto", "weights = 'pareto': must be 'bimodal'.*distribution ="),
        ({"b": 1}, "must be 'bimodal'"),
        ({"distribution": "paretto"}, "Did you mean 'pareto'"),
        ({"distribution": "gaussian"}, "Did you mean 'norm'"),
        ({"distribution": "wishart"}, "no distribution 'wishart' of one variable"),
        ({"distribution": "pareto"}, "needs the keyword 'b'"),
        (PARETO | {"alpha": 1}, "no keyword 'alpha'. It takes b, loc, scale"),
        ({"distribution": "poisson", "mu": 1, "scale": 2}, "no keyword 'scale'"),
        (PARETO | {"b": -1}, "not defined for b = -1"),
        (PARETO | {"scale": 0}, "not defined for"),
        (PARETO | {"b": "1"}, "b must be a number"),
        (PARETO | {"b": np.nan}, "b must be a number"),
        (PARETO | {"b": [1, 2]}, "To sweep, list whole tables"),
        (PARETO | {"b": 1e-4}, "too large"),
        (stats.rv_histogram(([1], [0, 1]))(), "Custom"),
    ],
)
def test_bad_distributions_are_named(weights, named):
    with pytest.raises(InputError, match=named):
        Poisson(n=9, c=3, weights=weights)


def test_the_giant_component_is_the_largest_one_of_non_zero_weights():
    ensemble = Poisson(n=500, c=3, weights={"distribution": "bernoulli", "p": 0.5})
    whole = ensemble.sample(0).toarray()
    nodes = sorted(max(nx.connected_components(nx.from_numpy_array(whole)), key=len))
    assert 100 < len(nodes) < 400
    assert_allclose(ensemble.at(component="giant").sample(0).toarray(), whole[np.ix_(nodes, nodes)])
    normalized = ensemble.at(component="giant", operator="normalized-laplacian").sample(0)
    assert (np.linalg.eigvalsh(normalized.toarray()) < 1e-12).sum() == 1


@pytest.mark.parametrize(
    ("ensemble", "named"),
    [
        (Poisson(n=9, c=[2, 3], operator=["matrix", "laplacian"]), "both signs"),
        (Poisson(n=9, c=3, operator="laplacian", weights=stats.uniform(-1, 5)), "both signs"),
        (Custom(signed_chain, operator="laplacian"), "both signs"),
        (Poisson(n=9, c=3, disorder="cauchy"), "width is 0"),
    ],
)
def test_surprises_warn_once(ensemble, named):
    with pytest.warns(AccuracyWarning, match=named) as caught:
        warn_of_surprises(ensemble)
    assert len(caught) == 1


def test_component_is_swept_like_any_parameter_and_changes_no_older_settings():
    points = [point for _, point in Poisson(n=9, c=3, component=["all", "giant"]).points()]
    assert [point.parameters()["component"] for point in points] == ["all", "giant"]
    assert points[0] == Poisson(n=9, c=3)
    assert "component" not in points[0].settings() | Poisson(n=9, c=3).parameters()


def test_ordinary_settings_are_no_surprise(recwarn):
    warn_of_surprises(Poisson(n=9, c=3, operator="laplacian", weights=["unit", PARETO]))
    warn_of_surprises(Poisson(n=9, c=3, disorder="cauchy", width=[0, 1]))
    warn_of_surprises(Custom(signed_chain))
    assert not recwarn


def test_a_range_is_the_list_that_one_would_type():
    sizes = {"start": 100, "stop": 10_000, "points": 5, "spacing": "log"}
    ranged = Poisson(n=sizes, c={"start": 0.5, "stop": 0.1, "points": 5})
    assert ranged == Poisson(n=[100, 316, 1000, 3162, 10_000], c=[0.5, 0.4, 0.3, 0.2, 0.1])
    three = {"start": 1, "stop": 3, "points": 3}
    custom = Custom(signed_chain, n=sizes, k=three, x=three | {"stop": 2}, y=three | {"stop": 3.0})
    assert repr([custom.n[1], custom.k, custom.x, custom.y]) == repr(
        [316, (1, 2, 3), (1.0, 1.5, 2.0), (1.0, 2.0, 3.0)]
    )
    assert not DegreeTable(n=10, table={1: 1, 2: 1}).swept


@pytest.mark.parametrize(
    ("c", "named"),
    [
        ({"start": 2, "stop": 4}, "c: the setting 'points' is missing"),
        ({"start": 2, "stop": 4, "step": 1}, "c: unknown setting 'step'"),
        ({"start": 2, "stop": 4, "points": 9}, "whole numbers"),
        ({"start": 2, "stop": 4, "points": 1}, "cannot run from 2 to 4"),
        ({"start": 0, "stop": 4, "points": 3, "spacing": "log"}, "cannot reach or cross 0"),
    ],
)
def test_bad_ranges_are_named(c, named):
    with pytest.raises(InputError, match=named):
        Regular(n=10, c=c)


def test_new_options_leave_their_names_to_a_users_function():
    names = "component", "dimensions", "boundary", "dilution", "rewiring", "spacing", "values"
    assert Custom(signed_chain, **dict.fromkeys(names, 1)).sample(0).shape == (20, 20)
