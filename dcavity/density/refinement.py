"""More points for a default grid, where the count of eigenvalues shows that it misses mass.

Over each cell of the grid, the rise of `integrated` is the true integral of the density. A cell
whose trapezoid differs from it is cut up, until the cells resolve ε.
"""

from dataclasses import replace

import numpy as np

from dcavity.diagnostics import limits
from dcavity.operators import Operator
from dcavity.solvers.entries import row_norm
from dcavity.solvers.request import Request
from dcavity.solvers.solving import Solution, solve

_MOST_ADDED, _MOST_ROUNDS, _PIECES = 8000, 40, 4
_SUSPECT, _AIM = limits.MASS / 2, limits.MASS / 4
_PROBES = 16  # for the Lanczos method, whose noise does not matter in finding a band


def refined_grid(operator: Operator, request: Request, solution: Solution) -> np.ndarray | None:
    """The request's ascending grid with more points, or None if it needs none or none would do."""
    lam, rho = request.lam, np.nan_to_num(solution.arrays["rho"])
    # At ε = 0 nothing resolves a Dirac peak, but a twentieth of the hopping resolves a band.
    finest = 1.01 * request.epsilon or operator.derived(row_norm) / 20
    steps, held = np.diff(lam), _trapezoids(lam, rho)
    in_tails = held[steps > max(finest, 1.5 * steps.min())].sum()
    if abs(1 - held.sum()) < _SUSPECT and in_tails < _SUSPECT:
        return None
    if request.epsilon == 0 and steps.max() <= finest:
        return None

    method = solution.attrs["method"]
    counting = replace(request, method=method, resolvent=True, extremes=0)
    counting = replace(counting, nodes=None, localization=False)
    if method == "lanczos":
        counting = replace(counting, probes=_PROBES)
    lam, rho, count = np.empty((3, 0))
    added = request.lam
    for _ in range(_MOST_ROUNDS):
        arrays = solve(operator, replace(counting, lam=added)).arrays
        lam, order = np.unique(np.r_[lam, added], return_index=True)
        rho, count = np.r_[rho, arrays["rho"]][order], np.r_[count, arrays["integrated"]][order]
        added = np.setdiff1d(np.r_[_within(lam, rho, count, finest), _beyond(lam, count)], lam)
        if not added.size or lam.size + added.size > request.lam.size + _MOST_ADDED:
            break
    is_better = abs(1 - np.nansum(_trapezoids(lam, rho))) < max(abs(1 - held.sum()), limits.MASS)
    return lam if lam.size > request.lam.size and (is_better or not added.size) else None


def _within(lam: np.ndarray, rho: np.ndarray, count: np.ndarray, finest: float) -> np.ndarray:
    """Points that cut up the worst cells, and leave the others with an error of `_AIM` in all."""
    errors = np.nan_to_num(np.abs(np.diff(count) - _trapezoids(lam, rho)))
    errors[np.diff(lam) <= finest] = 0
    if errors.sum() <= _AIM:
        return np.empty(0)
    ascending = np.argsort(errors)
    worst = ascending[errors[ascending].cumsum() > _AIM / 2]
    return np.linspace(lam[worst], lam[worst + 1], _PIECES + 1)[1:-1].ravel()


def _beyond(lam: np.ndarray, count: np.ndarray) -> list[float]:
    """A point far beyond each end of the grid that leaves out too much."""
    points = []
    if count[0] > _SUSPECT:
        points.append(lam[0] - np.ptp(lam) / 4)
    if 1 - count[-1] > _SUSPECT:
        points.append(lam[-1] + np.ptp(lam) / 4)
    return points


def _trapezoids(lam: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return np.diff(lam) * (rho[1:] + rho[:-1]) / 2
