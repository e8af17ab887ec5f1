"""What goes wrong where ε is far below the spacing of levels, and no loop is to blame.

At ε = 0 the density holds only the bands, while the count of eigenvalues holds every state. Of the
difference, the Dirac peaks that recur are no surprise, and the rest lies in localised states. At a
small ε those show only if one happens to lie within ε of a point, so a mean needs enough of them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from dcavity.diagnostics import limits
from dcavity.diagnostics.findings import Finding, percent
from dcavity.diagnostics.loops import rounded_up, row_norm, smooth_epsilon
from dcavity.operators import Operator
from dcavity.solvers import solving
from dcavity.solvers.cavity.graph import build_graph
from dcavity.solvers.request import Outline, Request

ROWS = 1024  # enough for a fraction or a broad density
_FEWEST_LEVELS = 4  # less is chance
_SAME = 1e-9  # in units of the weights: eigenvalues this close are one peak
_SMALL_CLUSTER = 100
_REFINED, _PIECES = 6, 16
_BROAD_POINTS, _IPR_POINTS = 48, 8
_MARGIN = 3  # advice aims at so many times the least that would do
_OF_THE_GRID = 0.25  # a doubt must bear on this fraction of the density


class Mean(NamedTuple):
    """A mean over `samples` matrices, at a point where the true density is `rho`."""

    rows: int
    samples: int
    rho: float

    def levels(self, epsilon: float) -> float:
        """The eigenvalues within ε of the point, in all samples together."""
        return self.rows * self.samples * math.pi * epsilon * self.rho

    def has_too_few(self, epsilon: float) -> bool:
        """If most samples have a level there, the mean is noisy, but its error bar shows that."""
        return 0 < self.levels(epsilon) < min(limits.LEVELS, self.samples / 2)

    def enough_epsilon(self, operator: Operator) -> float:
        if not self.rho:
            return rounded_up(broad_epsilon(operator))
        return rounded_up(_MARGIN * limits.LEVELS / self.levels(1.0))

    def too_few(self, epsilon: float, fraction: float, operator: Operator) -> Finding:
        """The finding, if this `fraction` of the eigenvalues shows as single levels."""
        samples = rounded_up(self.samples * _MARGIN * limits.LEVELS / self.levels(epsilon))
        cause = f"{percent(fraction)} of the states are localised, and" if fraction < 1 else "Here"
        message = (
            f"Too few levels lie within epsilon = {epsilon:g} of a point. {cause} a mean over "
            f"{self.samples:,} samples rests on about {self.levels(epsilon):.2g} levels, where it "
            f"needs {limits.LEVELS}. It is likely to be far too low, and so is its error bar. Set "
            f"epsilon = {self.enough_epsilon(operator):g}, or samples = {samples:.0f}."
        )
        return Finding("few_levels", message, fraction, epsilon)


def broad_epsilon(operator: Operator) -> float:
    """An ε that holds many levels of this one matrix."""
    return max(0.1 * operator.derived(row_norm), smooth_epsilon(operator))


def broad_density(operator: Operator, request: Request) -> np.ndarray:
    """A rough density on the grid that no single level disturbs, and 0 where there are none."""
    lam = np.unique(request.lam)
    some = lam[np.unique(np.linspace(0, lam.size - 1, _BROAD_POINTS).astype(int))]
    broad, broader = (
        solving.solve(operator, replace(request, lam=some, epsilon=width)).arrays["rho"]
        for width in (broad_epsilon(operator), 2 * broad_epsilon(operator))
    )
    # The Lorentzian tails of distant levels grow as ε, and cancel here.
    rho = 2 * broad - broader
    return np.interp(request.lam, some, np.where(rho > broad / 2, rho, 0))


def usual(rho: np.ndarray) -> float:
    """The value below which the points of the grid hold `_OF_THE_GRID` of its density."""
    ascending = np.sort(np.nan_to_num(rho))
    held = ascending.cumsum()
    return float(ascending[np.searchsorted(held, _OF_THE_GRID * held[-1])])


def ipr_below_spacing(
    operator: Operator, request: Request, rho: np.ndarray, rows: int | None = None
) -> list[Finding]:
    """The finding, if the cavity method's `ipr` of extended states only reflects ε.

    `rho` is the density on the grid, and `rows` the size in question if it is not the operator's.
    """
    rows, rho = rows or operator.size, np.nan_to_num(rho)
    held = np.cumsum(rho * (rows * request.epsilon * rho < 1))
    if held[-1] <= _OF_THE_GRID * rho.sum():
        return []
    points = np.unique(held.searchsorted(held[-1] * (np.arange(_IPR_POINTS) + 0.5) / _IPR_POINTS))
    asked = Request(lam=request.lam[points], localization=True, engine=request.engine)
    narrow, wide = (
        solving.solve(operator, replace(asked, epsilon=width)).arrays["ipr"]
        for width in (request.epsilon, 4 * request.epsilon)
    )
    is_extended = wide > 2.5 * narrow  # that of localised states does not depend on ε
    fraction = float(is_extended.mean() * held[-1] / rho.sum())
    if fraction <= _OF_THE_GRID:
        return []
    spacing = 1 / (rows * rho[points][is_extended].min())
    factor = float(f"{spacing / request.epsilon:.2g}")
    message = (
        f"epsilon = {request.epsilon:g} is below the spacing of levels, about {spacing:.2g}, where "
        f"states are extended. There `ipr` falls with epsilon and is too small, by a factor of "
        f"about {factor:,g}. Set epsilon = {rounded_up(spacing):g} or more."
    )
    return [Finding("level_spacing", message, fraction, request.epsilon)]


def lacks_localized(fraction: float, remedy: str) -> Finding:
    message = (
        f"About {percent(fraction)} of the eigenvalues on this grid belong to localised states, "
        f"which rho lacks at epsilon = 0. {remedy}"
    )
    return Finding("localized", message, fraction, 0.0)


def holds_the_count(operator: Operator, request: Request, rho: np.ndarray) -> bool:
    """Whether the density at ε = 0 integrates to the count on its grid, but for a peak at 0.

    This costs four points at most, and spares most matrices `localized_fraction`.
    """
    lam, order = np.unique(request.lam, return_index=True)
    sides = [side for side in (lam < 0, lam > 0) if np.count_nonzero(side) > 1]
    if lam.size < 32:
        return False
    ends = np.concatenate([lam[side][[0, -1]] for side in sides])
    bands = sum(np.trapezoid(np.nan_to_num(rho[order][side]), lam[side]) for side in sides)

    def is_near(count: float) -> bool:
        return bool(abs(count - bands) <= 0.8 * limits.ERROR * count)

    rough = replace(_counting(request, ends), tol=1e-2)
    return is_near(1) or is_near(
        np.diff(solving.solve(operator, rough).arrays["integrated"])[::2].sum()
    )


def localized_fraction(samples: Iterator[Operator], request: Request, seconds: float) -> float:
    """The fraction of the eigenvalues on the grid that are in neither a band nor a recurring peak.

    It is 0 unless it is worth a warning.
    """
    first = next(samples)
    lam, unit = request.lam, max(first.typical, first.derived(row_norm))
    margin = max(0.3 * unit - np.ptp(lam), 0) / 2
    low, high = lam.min() - margin, lam.max() + margin
    each = 4 * solving.cost(Outline.of(first), _counting(request, np.zeros(256))).seconds
    bins = int(np.clip(256 * seconds / each, 48, 256))
    operators = [first, *islice(samples, int(np.clip(seconds / each - 1, 0, 3)))]
    # Peaks lie at round numbers, and edges must not.
    edges = np.linspace(low, high, bins + 1) + (high - low) / bins / np.pi**3
    has_peaks = not _is_generic(first)
    solved = [_without_small_clusters(each) for each in operators] if has_peaks else operators
    found = [_levels(each, _counting(request, edges)) for each in solved if each.size]
    levels, lacking = np.sum(found, axis=0) if found else (0.0, 0.0)
    # The small clusters are taken to be spread over the grid like the rest.
    levels *= sum(each.size for each in operators) / max(sum(each.size for each in solved), 1)
    if has_peaks and lacking > limits.ERROR * levels:
        more = [_without_small_clusters(each) for each in samples]
        recurring = _recurring([each for each in solved + more if each.size], edges[0], edges[-1])
        lacking -= recurring * sum(each.size for each in solved)
    if lacking < max(limits.ERROR * levels, _FEWEST_LEVELS):
        return 0.0
    return float(min(lacking / levels, 1))


def _counting(request: Request, lam: np.ndarray) -> Request:
    return Request(
        lam=lam,
        epsilon=0.0,
        resolvent=True,
        engine=request.engine,
        max_sweeps=300,
        threads=request.threads,
    )


def _levels(operator: Operator, request: Request) -> tuple[float, float]:
    """The eigenvalues between the ends of the grid, and those of them in no band and not at 0."""

    def count(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = solving.solve(operator, replace(request, lam=edges)).arrays
        bands = np.diff(edges) * (found["rho"][1:] + found["rho"][:-1]) / 2
        inside = np.diff(found["integrated"]) * operator.size
        return inside, inside - bands * operator.size

    # The density diverges at 0 and at the edges of bands, so the worst bins are cut finer.
    edges, zero = request.lam, 10 * _SAME * operator.typical
    if edges[0] < 0 < edges[-1]:
        near = np.geomspace(zero, (edges[1] - edges[0]) / 2, _PIECES // 2)
        edges = np.union1d(edges, np.r_[-near, near])
    worst = np.argsort(-np.nan_to_num(np.abs(count(edges)[1])))[:_REFINED]
    finer = np.linspace(edges[worst], edges[worst + 1], _PIECES + 1)[1:-1].ravel()
    edges = np.union1d(edges, finer[np.abs(finer) > zero])
    inside, lacking = count(edges)
    lacking[(edges[:-1] < 0) & (edges[1:] > 0)] = 0
    # An edge that happens to lie on a level must not cancel the other bins.
    lacking = np.maximum(lacking, -np.maximum(inside, 1))
    solved = ~np.isnan(lacking)
    return float(inside[solved].sum()), float(lacking[solved].sum())


def _is_generic(operator: Operator) -> bool:
    """Whether its entries vary continuously, so that no peak but that at 0 can recur."""
    graph = operator.derived(build_graph)
    if not operator.gram and np.unique(graph.offset).size > graph.counted / 2:
        return True
    is_plain = operator.gram or (graph.even and graph.centre == 0)
    return is_plain and np.unique(graph.w2.data).size > graph.w2.nnz / 4


def _without_small_clusters(operator: Operator) -> Operator:
    """With entries from a finite set, each small cluster recurs, and so do its eigenvalues."""
    component = connected_components(operator.derived(build_graph).w2, connection="strong")[1]
    least = min(_SMALL_CLUSTER, component.size / 2)
    return operator.part(np.flatnonzero(np.bincount(component)[component][: operator.size] > least))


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
