"""`ipr_void` marks the points without states, for matrices and in the limit."""

import numpy as np
import pytest
from scipy import stats

from dcavity.ensembles import Covariance, DegreeTable, Poisson, Regular
from dcavity.infinite.populations import Part
from dcavity.operators import build_operator
from dcavity.solvers import solving
from dcavity.solvers.request import Request

REGULAR = Regular(n=400, c=3, weights="unit")
DIMERISED = np.diag(np.tile([1, 0.5], 200)[:-1], 1)  # its bands are 0.5 < |λ| < 1.5


def void(matrix, lam, epsilon, method="exact", operator="matrix"):
    request = Request(lam=np.array(lam, float), epsilon=epsilon, localization=True, method=method)
    return solving.solve(build_operator(matrix, operator), request).arrays["ipr_void"]


def void_in_the_limit(ensemble, lam, epsilon):
    request = Request(lam=np.array(lam, float), epsilon=epsilon, localization=True)
    return Part("density", ensemble, request, 500, 60).solve()["ipr_void"]


@pytest.mark.parametrize("method", ["cavity", "elimination", "lanczos", "exact"])
@pytest.mark.parametrize("scale", [1, 1e-30])
def test_gaps_are_void_and_bands_are_not(method, scale):
    lam = scale * np.array([-4, 3.5, 50, 0, 1.3, 2.7])
    found = void(scale * REGULAR.sample(0), lam, 0.02 * scale, method)
    assert found.tolist() == [True] * 3 + [False] * 3
    lam = scale * np.array([0, 0.02, -0.2, 1.8, 0.55, -1, 1.45])
    found = void(scale * (DIMERISED + DIMERISED.T), lam, 0.01 * scale, method)
    assert found.tolist() == [True] * 4 + [False] * 3


@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=300, c=0, disorder="gaussian", width=1),
        Poisson(n=300, c=3),
        Poisson(n=300, c=4, weights=stats.cauchy()),
        Poisson(n=300, c=6, weights="unit", operator="laplacian"),
        Regular(n=300, c=3, width=30),
        Regular(n=300, c=3, disorder=stats.bernoulli(0.1), width=10),
        Covariance(n=300, d=40, alpha=0.3),
    ],
    ids=["sites", "poisson", "cauchy", "laplacian", "anderson", "alloy", "covariance"],
)
def test_no_level_is_void_and_every_point_far_from_the_levels_is(ensemble):
    matrix, epsilon = ensemble.sample(0), 0.003
    levels = np.linalg.eigvalsh(build_operator(matrix, ensemble.solved_as).apply(np.eye(300)))
    assert not void(matrix, levels, epsilon, operator=ensemble.solved_as).any()
    lam = np.linspace(levels[0] - 1, levels[-1] + 1, 300)
    far = lam[abs(lam - levels[:, None]).min(axis=0) > 25 * epsilon]
    assert void(matrix, far, epsilon, operator=ensemble.solved_as).all()


@pytest.mark.parametrize(
    ("ensemble", "epsilon", "empty", "occupied"),
    [
        (REGULAR, 0.01, [-4, 3], [0, 2.8]),
        (REGULAR, 1e-7, [2.9], [1, 2.8]),
        (REGULAR.at(width=30), 1e-9, [19], [0, 14]),
        (REGULAR.at(disorder="gaussian", width=1), 0.01, [7], [0, 3.5]),
        (REGULAR.at(disorder="gaussian", width=1), 1e-14, [12], [6]),
        (DegreeTable(n=2, table={1: 1}), 0.01, [0, 0.5, 2], [-1, 1]),
        (Covariance(n=99, d=40, alpha=0.1), 0.001, [0.2, 0.3, 0.35, 3], [0, 1]),
    ],
    ids=["clean", "narrow", "localised", "tail", "far-tail", "pairs", "covariance"],
)
def test_voids_in_the_limit(ensemble, epsilon, empty, occupied):
    found = void_in_the_limit(ensemble, empty + occupied, epsilon)
    assert found.tolist() == [True] * len(empty) + [False] * len(occupied)
