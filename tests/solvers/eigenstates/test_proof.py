"""The counts of the factorisation, and that the search relies on them."""

import numpy as np
import pytest
import spectra
from graphs import dense_operator, subdivided

from dcavity import AccuracyWarning, eigenstates
from dcavity.ensembles import Lattice, Poisson, Regular
from dcavity.operators import build_operator
from dcavity.solvers.eigenstates import search
from dcavity.solvers.eigenstates.factors import Factoriser

SQUARE = Lattice(n=400, weights="unit").sample(0)
MATRICES = {
    "square": (SQUARE, "matrix"),
    "lieb": (subdivided(Lattice(n=144, weights="unit").sample(0), 2), "matrix"),
    "poisson": (Poisson(n=500, c=3, weights="unit").sample(0), "matrix"),
    "gram": (SQUARE[:, :300], "gram"),
    "hollow": (SQUARE[:300], "hollow-gram"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_counts_and_solves_beside_eigenvalues(name):
    matrix, operator = MATRICES[name]
    dense = dense_operator(matrix, operator) / 4
    levels, factoriser = np.linalg.eigvalsh(dense), Factoriser(build_operator(matrix, operator), 4)
    given = np.random.default_rng(0).normal(size=(11, len(dense)))
    for shift in (-1e-12, 1e-12, 1e-5, 0.25 - 1e-12, 0.25 + 1e-12, 0.4321, -9):
        factors = factoriser.factorise(shift, keep=True)
        assert factors.below == (levels < shift).sum()
        solved = factors.solve(given)
        residual = np.linalg.norm(solved @ dense - shift * solved - given, axis=1)
        assert (residual < factors.error * factors.stiffness(solved)).all()
        assert factors.error < 1e-11


def lose(monkeypatch, level, times):
    """Make the first so many rounds of the iteration overlook one level."""
    iterate, rounds = search.iterate, []

    def careless(*arguments):
        found = iterate(*arguments)
        rounds.append(found)
        is_kept = (abs(found.energy - level) > 1e-9) | (len(rounds) > times)
        states = ("energy", "vectors", "residual", "stiffness")
        return found._replace(**{name: getattr(found, name)[is_kept] for name in states})

    monkeypatch.setattr(search, "iterate", careless)
    return rounds


@pytest.fixture(scope="module")
def anderson():
    """A matrix whose unit of energy is 1, and its eight levels nearest to 0."""
    matrix = spectra.reweighted(Regular(n=600, c=3).sample(0), np.random.default_rng(0).random) / 2
    levels = np.linalg.eigvalsh(matrix.toarray())
    return matrix, levels[np.argsort(abs(levels))[:8]]


@pytest.mark.parametrize("lost", [0, 3, 7])
def test_a_level_that_the_iteration_misses_is_noticed_and_found(monkeypatch, anderson, lost):
    matrix, nearest = anderson
    rounds = lose(monkeypatch, nearest[lost], 1)
    np.testing.assert_allclose(eigenstates(matrix, 0, 8).energy[0], np.sort(nearest), atol=1e-14)
    assert len(rounds) > 1


@pytest.mark.slow
def test_nothing_is_returned_beyond_a_level_that_stays_missing(monkeypatch, anderson):
    matrix, nearest = anderson
    lose(monkeypatch, nearest[3], np.inf)
    with pytest.warns(AccuracyWarning, match="5 of 8"):
        ds = eigenstates(matrix, 0, 8)
    np.testing.assert_allclose(ds.energy[0, :3], np.sort(nearest[:3]), atol=1e-14)
