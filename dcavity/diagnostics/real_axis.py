"""What the density at ε = 0 lacks.

It holds only the bands, while the count of eigenvalues holds every state. Of the difference, the
eigenvalues that repeat make Dirac peaks, and the rest belong to localised states.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from dcavity.diagnostics import limits
from dcavity.diagnostics.findings import Finding, percent
from dcavity.operators import Operator
from dcavity.solvers import solving
from dcavity.solvers.cavity.graph import build_graph
from dcavity.solvers.entries import row_norm, vary_continuously
from dcavity.solvers.request import Outline, Request

ROWS = 1024  # enough for a fraction or a broad density
_FEWEST_LEVELS = 4  # less is chance
_SAME = 1e-9  # in units of the weights: eigenvalues this close are one peak
_SMALL_CLUSTER = 100
_TOO_FEW = 0.01  # of the eigenvalues, to be worth a diagonalisation that tells what they are
_REFINED, _PIECES = 6, 16
_NONE = np.zeros(3)  # what `_count_levels` would give without a matrix


class Lacking(NamedTuple):
    """The fractions of the eigenvalues on a grid that are in no band."""

    at_zero: float
    other_peaks: float
    localized: float
    levels: float  # how many eigenvalues these are fractions of

    @property
    def much_localized(self) -> float:
        """The fraction in localised states if it is worth a warning, and otherwise 0."""
        is_much = self.localized >= limits.ERROR and self.localized * self.levels >= _FEWEST_LEVELS
        return self.localized if is_much else 0.0

    def findings(self, beyond: float | None, *, broaden: str, weigh: str | None) -> list[Finding]:
        """The warnings, and the notes from which `mass` explains the curve's integral.

        `beyond` is the share of the eigenvalues beyond the grid, or None if the grid is no curve.
        `broaden` and `weigh` say how to see the localised states and the peaks. `weigh` is None if
        the peaks are weighed already.
        """
        found = []
        if fraction := self.much_localized:
            message = (
                f"About {percent(fraction)} of the eigenvalues on this grid belong to localised "
                "states, which rho lacks at epsilon = 0, or to bands too narrow for a grid. "
                f"{broaden}"
            )
            found.append(Finding("localized", message, fraction, 0.0))
        if beyond is None:
            return found
        peaks = (self.at_zero + self.other_peaks) * (1 - beyond)
        localized = self.localized * (1 - beyond)
        # A peak at 0 alone is the matrix's lack of rank, which surprises nobody.
        if weigh and peaks > limits.PEAKS and self.other_peaks > limits.ERROR:
            message = (
                f"About {percent(peaks)} of the eigenvalues lie in Dirac peaks, which rho lacks at "
                f"epsilon = 0. {weigh}"
            )
            found.append(Finding("unweighed", message, peaks, 0.0))
        shares = {"beyond_grid": beyond, "in_peaks": peaks, "in_localized": localized}
        return found + [Finding.note(kind, share, 0.0) for kind, share in shares.items()]


def beyond_grid(operator: Operator, request: Request, epsilon: float = 0.0) -> float | None:
    """The share of the cavity spectrum beyond the grid's ends, or None if it is no curve."""
    if request.lam.size < limits.CURVE_POINTS:
        return None
    margin = 100 * _SAME * operator.typical  # so that a peak at an end counts as on the grid
    ends = np.array([request.lam.min() - margin, request.lam.max() + margin])
    counting = replace(_counting(request, ends), epsilon=epsilon)
    below_start, below_stop = solving.solve(operator, counting).arrays["integrated"]
    share = float(1 - below_stop + below_start)
    return None if np.isnan(share) else max(share, 0.0)


def lacks_little(operator: Operator, request: Request, rho: np.ndarray) -> bool:
    """Whether the density integrates to the count on its grid, but for a peak at 0.

    This costs four points at most, and spares most matrices `lacking`.
    """
    lam, order = np.unique(request.lam, return_index=True)
    if lam.size < 32:
        return False
    sides = [side for side in (lam < 0, lam > 0) if np.count_nonzero(side) > 1]
    bands = sum(np.trapezoid(np.nan_to_num(rho[order][side]), lam[side]) for side in sides)

    def is_near(count: float) -> bool:
        return bool(abs(count - bands) <= 0.8 * limits.ERROR * count)

    if is_near(1):
        return True
    ends = np.concatenate([lam[side][[0, -1]] for side in sides])
    rough = replace(_counting(request, ends), tol=1e-2)
    counts = solving.solve(operator, rough).arrays["integrated"]
    return is_near(np.diff(counts)[::2].sum())


def lacking(samples: Iterator[Operator], request: Request, seconds: float) -> Lacking:
    """What the bands lack on the request's grid, in as many of the samples as `seconds` allow."""
    first = next(samples)
    lam, unit = request.lam, max(first.typical, first.derived(row_norm))
    margin = max(0.3 * unit - np.ptp(lam), 0) / 2
    low, high = lam.min() - margin, lam.max() + margin
    each = 4 * solving.cost(Outline.of(first), _counting(request, np.zeros(256))).seconds
    bins = int(np.clip(256 * seconds / each, 48, 256))
    operators = [first, *islice(samples, int(np.clip(seconds / each - 1, 0, 3)))]
    # Peaks lie at round numbers, and the bins' edges must not.
    shift = (high - low) / bins / np.pi**3
    edges = np.linspace(low - shift, high + np.e * shift, bins + 1)

    small: list[Operator] = []
    if has_peaks := not vary_continuously(first):
        parts = [_split_clusters(each) for each in operators]
        operators = [part for part, _ in parts if part.size]
        small = [part for _, part in parts if part.size]
    request = _counting(request, edges)
    levels, at_zero, localized = sum((_count_levels(each, request) for each in operators), _NONE)
    more, more_at_zero, peaks = sum((_count_levels(each, request) for each in small), _NONE)
    levels, at_zero = levels + more, at_zero + more_at_zero
    if has_peaks and localized > _TOO_FEW * levels:
        others = [_split_clusters(each)[0] for each in samples]
        recurring = _recurring([each for each in operators + others if each.size], *edges[[0, -1]])
        repeated = min(recurring * sum(each.size for each in operators), localized)
        peaks, localized = peaks + repeated, localized - repeated
    elif has_peaks:
        peaks, localized = peaks + max(localized, 0), 0.0
    fractions = np.clip(np.array([at_zero, peaks, localized]) / max(levels, 1), 0, 1).tolist()
    return Lacking._make([*fractions, float(levels)])


def _counting(request: Request, lam: np.ndarray) -> Request:
    return Request(
        lam=lam,
        epsilon=0.0,
        resolvent=True,
        engine=request.engine,
        max_sweeps=300,
        threads=request.threads,
    )


def _count_levels(operator: Operator, request: Request) -> np.ndarray:
    """How many eigenvalues lie on the grid, how many at 0, and how many others in no band."""

    def count(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges that could be solved, the eigenvalues between them, and those in no band."""
        found = solving.solve(operator, replace(request, lam=edges)).arrays
        is_solved = ~np.isnan(found["rho"] + found["integrated"])
        edges, rho = edges[is_solved], found["rho"][is_solved]
        inside = np.diff(found["integrated"][is_solved]) * operator.size
        return edges, inside, inside - np.diff(edges) * (rho[1:] + rho[:-1]) / 2 * operator.size

    # The density diverges at 0 and at the edges of bands, so the worst bins are cut finer.
    edges, zero = request.lam, 10 * _SAME * operator.typical
    if edges[0] < 0 < edges[-1]:
        near = np.geomspace(zero, (edges[1] - edges[0]) / 2, _PIECES // 2)
        edges = np.union1d(edges, np.r_[-near, near])
    edges, _, in_no_band = count(edges)
    if not in_no_band.size:
        return _NONE
    worst = np.argsort(-np.abs(in_no_band))[:_REFINED]
    finer = np.linspace(edges[worst], edges[worst + 1], _PIECES + 1)[1:-1].ravel()
    edges, inside, in_no_band = count(np.union1d(edges, finer[np.abs(finer) > zero]))
    # An edge that happens to lie on a level must not cancel the other bins.
    in_no_band = np.maximum(in_no_band, -np.maximum(inside, 1))
    holds_zero = (edges[:-1] < 0) & (edges[1:] > 0)
    return np.array([inside.sum(), in_no_band[holds_zero].sum(), in_no_band[~holds_zero].sum()])


def _split_clusters(operator: Operator) -> tuple[Operator, Operator]:
    """The operator on the large clusters, and on the small ones.

    With entries from a finite set, each small cluster recurs, and so do its eigenvalues.
    """
    component = connected_components(operator.derived(build_graph).w2, connection="strong")[1]
    sizes = np.bincount(component)[component][: operator.size]
    is_large = sizes > min(_SMALL_CLUSTER, component.size / 2)
    return operator.part(np.flatnonzero(is_large)), operator.part(np.flatnonzero(~is_large))


def _recurring(operators: list[Operator], low: float, high: float) -> float:
    """The fraction of the eigenvalues that lie between `low` and `high`, not at 0, and repeat."""
    spectra = []
    for operator in operators[:3]:
        if operator.size > 2 * ROWS:  # a compact piece has the same peaks, if heavier ones
            order = reverse_cuthill_mckee(operator.derived(build_graph).w2, symmetric_mode=True)
            operator = operator.part(np.sort(order[order < operator.size][-ROWS:]))
        spectra.append(solving.solve(operator, Request(diagonalize=True)).arrays["eigenvalues"])
    same = _SAME * operators[0].typical
    if all(
        each.shape == spectra[0].shape and np.allclose(each, spectra[0], 0, same)
        for each in spectra
    ):
        spectra = spectra[:1]  # one matrix over and over, whose single levels are no peaks
    pool = np.sort(np.concatenate(spectra))
    close = np.diff(pool) < same
    repeats = np.r_[close, False] | np.r_[False, close]
    return float(np.mean(repeats & (pool > low) & (pool < high) & (np.abs(pool) > 10 * same)))
