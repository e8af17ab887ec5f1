"""A curve says how much of the spectrum it holds, and gives the true reason for the rest."""

import numpy as np
import pytest
from scipy.optimize import fixed_point

from dcavity import AccuracyWarning, Experiment, spectral_density
from dcavity.diagnostics.findings import as_attributes, in_words
from dcavity.diagnostics.mass import account
from dcavity.ensembles import Covariance, Lattice, Poisson, Regular
from dcavity.sample import check_experiment, solve_sample

LEVELS = np.linspace(-1, 1, 2001)


def lorentzians(lam, epsilon, levels=LEVELS):
    """The density and the count of these eigenvalues."""
    offsets = lam[:, None] - levels
    rho = (epsilon / np.pi / (offsets**2 + epsilon**2)).mean(axis=1)
    return rho, (0.5 + np.arctan(offsets / epsilon) / np.pi).mean(axis=1)


def triangle(weight, stop=1.0):
    lam = np.linspace(-1, stop, 201)
    return lam, weight * (1 - abs(lam))


def tried(ensemble, grid, epsilon=0.0, **settings):
    """The account of a mean over a few samples, and the trial's findings."""
    lam = np.linspace(*grid)
    experiment = Experiment(samples=100, ensemble=ensemble, grid=lam, epsilon=epsilon, **settings)
    found = check_experiment(experiment)
    rho = np.nanmean([solve_sample(experiment, ensemble, k)["rho"].ravel() for k in range(6)], 0)
    return account(lam, rho, epsilon, attrs=as_attributes(found, lam)), found


def test_a_whole_curve_or_a_few_points_need_no_word():
    assert account(*triangle(0.99), 0.0) is None
    assert account([0.0, 1.0], [0.1, 0.1], 0.1) is None
    lam = np.linspace(-3, 3, 601)
    assert account(lam, lorentzians(lam, 0.02)[0], 0.02, peaks=0.3) is None


def test_the_shares_add_up_in_any_order_of_the_grid_and_across_nan():
    lam, rho = triangle(0.915)
    rho[30] = np.nan
    order = np.random.default_rng(0).permutation(lam.size)
    found = account(lam[order], rho[order], 0.0, peaks=0.083)
    assert found.line == "curve 91.5 %, peaks 8.3 %, rest 0.2 %"
    rho[:80] = np.nan
    assert account(lam, rho, 0.0).reason == "unsolved points"


@pytest.mark.parametrize(
    ("grid", "epsilon", "levels", "reason", "advice"),
    [
        ((-2, 2, 101), 0.3, LEVELS, "Lorentzian tails", "lower epsilon"),
        ((-2, 0.6, 301), 0.01, LEVELS, "beyond the grid", "Widen"),
        ((-2, 2, 401), 0.01, np.r_[LEVELS, LEVELS[::9] + 50], "beyond the grid", "Widen"),
        ((-2, 2, 40), 0.001, np.r_[LEVELS, np.zeros(400)], "grid too coarse for ε", "4,002"),
        ((-2, 2, 41), 0.001, np.r_[LEVELS, np.zeros(400)], "grid too coarse for ε", "4,002"),
    ],
    ids=["tails", "cut", "distant band", "steps over a peak", "lands on a peak"],
)
def test_the_reason_at_a_positive_epsilon(grid, epsilon, levels, reason, advice):
    lam = np.linspace(*grid)
    rho, count = lorentzians(lam, epsilon, levels)
    found = account(lam, rho, epsilon, integrated=count)
    assert found.reason == reason and advice in found.sentence


def test_a_window_on_a_detail_gets_its_share_and_no_advice():
    lam = np.linspace(0, 0.2, 41)
    found = account(lam, lorentzians(lam, 0.01)[0], 0.01)
    assert found.line == "curve 9.9 %, rest 90.1 % (beyond the grid)"
    assert "Widen" not in found.sentence


def test_without_evidence_every_possible_cause_is_named():
    for stop in (1.0, 0.5):
        sentence = account(*triangle(0.8, stop), 0.0).sentence
        assert all(cause in sentence for cause in ("Dirac peaks", "localised states", "grid"))
    assert "auto" not in account(*triangle(0.8), 0.0, subject="infinite").sentence


def test_a_peak_at_the_first_point_is_not_taken_to_lie_beyond_the_grid():
    lam, rho = triangle(0.3)
    found = account(lam + 1, rho, 0.0, integrated=np.linspace(0.7, 1, lam.size))
    assert found.reason.startswith("peaks") and "Widen" not in found.sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ensemble", "grid", "epsilon", "reason"),
    [
        (Poisson(n=500, c=3), (-4.5, 4.5, 100), 0, "Dirac peaks"),
        (Poisson(n=500, c=3), (-2.5, 2.5, 100), 0, "beyond the grid; Dirac peaks"),
        (Poisson(n=500, c=3), (-4.5, 4.5, 100), 0.005, "grid too coarse for ε"),
        (Covariance(n=600, d=12, alpha=0.3), (0, 3.2, 81), 0, "Dirac peaks"),
        (Regular(n=300, c=3, weights="unit", width=60), (-33, 33, 60), 0, "localised states"),
        (Lattice(n=400, dimensions=1, weights="unit"), (-3, 3, 50), 0, "grid too coarse"),
    ],
    ids=["peaks", "short", "coarse", "rank", "localised", "band edges"],
)
def test_trial_samples_give_the_reason(ensemble, grid, epsilon, reason):
    assert tried(ensemble, grid, epsilon)[0].reason == reason


def test_the_noted_peaks_are_at_least_the_known_mass_at_zero():
    q = fixed_point(lambda q: np.exp(-3 * np.exp(-3 * q)), 0.0, method="iteration")
    at_zero = q + np.exp(-3 * q) * (1 + 3 * q) - 1
    found, notes = tried(Poisson(n=1000, c=3), (-4.5, 4.5, 100))
    (peaks,) = (each.fraction for each in notes if each.kind == "in_peaks")
    assert at_zero - 0.01 < peaks < found.rest + 0.01
    assert in_words(notes) == [] and 'peaks = "auto"' in found.sentence


@pytest.mark.slow
def test_half_of_the_spectrum_in_peaks_is_a_warning_until_they_are_weighed():
    sparse, grid = Poisson(n=500, c=1.5), (-4, 4, 100)
    found, said = tried(sparse, grid)
    (doubt,) = (each for each in said if not each.is_note)
    assert doubt.fraction == pytest.approx(found.rest, abs=0.07)
    assert 'Dirac peaks, which rho lacks at epsilon = 0. Set peaks = "auto"' in doubt.message
    assert in_words(tried(sparse, grid, peaks=[0])[1]) == []
    with pytest.warns(AccuracyWarning, match="lie in Dirac peaks"):
        spectral_density(sparse.sample(0), np.linspace(*grid), epsilon=0)


@pytest.mark.slow
def test_notes_hold_for_their_own_point_and_the_whole_grid_alone():
    lam = np.linspace(-4, 4, 50)
    ensemble = Poisson(n=300, c=3, weights="unit", width=[0, 60])
    attrs = as_attributes(check_experiment(Experiment(samples=9, ensemble=ensemble, grid=lam)), lam)
    rho = 0.9 * (4 - abs(lam)) / 16
    assert account(lam, rho, 0, attrs=attrs, point={"width": 0.0}).reason == "Dirac peaks"
    assert account(lam, rho, 0, attrs=attrs, point={"width": 60.0}).reason == "beyond the grid"
    assert " or " in account(lam, rho, 0, attrs=attrs).reason
    assert " or " in account(lam[9:], rho[9:], 0, attrs=attrs, point={"width": 0.0}).reason
