"""The weight that the density at ε = 0 lacks because it lies in localised states.

The count of eigenvalues holds every state, and the density only the bands. Of the difference, the
Dirac peaks that recur in every sample are no surprise. The rest is continuous in the ensemble.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from dcavity.diagnostics.doubt import Finding
from dcavity.ensembles import Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.operators import Operator
from dcavity.sample import trial_operators
from dcavity.solvers import solving
from dcavity.solvers.cavity.graph import build_graph
from dcavity.solvers.request import Outline, Request

_SHARE = 0.05
_FEWEST_LEVELS = 4  # less is chance
# The share does not depend on the size, so larger ensembles are tried at this one.
_ROWS = 1024
_SAME = 1e-9  # in units of the weights: eigenvalues this close are one peak
_SMALL_CLUSTER = 100
_REFINED, _PIECES = 6, 16


def missing_weight(experiment: Experiment, ensemble: Ensemble, seconds: float) -> Finding | None:
    """The share of the eigenvalues on the grid that are in neither a band nor a recurring peak."""
    samples = trial_operators(experiment, _smaller(ensemble), 4)
    if (first := next(samples, None)) is None:
        return None
    lam, unit = experiment.grid.lam, first.typical
    margin = max(0.3 * unit - np.ptp(lam), 0) / 2
    low, high = lam.min() - margin, lam.max() + margin
    request = Request(epsilon=0.0, resolvent=True, engine=experiment.engine, max_sweeps=300)
    each = 4 * solving.cost(Outline.of(first), replace(request, lam=np.zeros(256))).seconds
    bins = int(np.clip(256 * seconds / each, 48, 256))
    operators = [first, *islice(samples, int(np.clip(seconds / each - 1, 0, 3)))]
    # Peaks lie at round numbers, and edges must not.
    edges = np.linspace(low, high, bins + 1) + (high - low) / bins / np.pi**3
    has_peaks = not _is_generic(first)
    solved = [_without_small_clusters(each) for each in operators] if has_peaks else operators
    found = [_levels(each, replace(request, lam=edges)) for each in solved if each.size]
    levels, lacking = np.sum(found, axis=0) if found else (0.0, 0.0)
    # The small clusters are taken to be spread over the grid like the rest.
    levels *= sum(each.size for each in operators) / max(sum(each.size for each in solved), 1)
    if has_peaks and lacking > _SHARE * levels:
        more = [_without_small_clusters(each) for each in samples]
        recurring = _recurring([each for each in solved + more if each.size], edges[0], edges[-1])
        lacking -= recurring * sum(each.size for each in solved)
    if lacking < max(_SHARE * levels, _FEWEST_LEVELS):
        return None
    share = float(min(lacking / levels, 1))
    remedy = "" if experiment.resolvent else "set resolvent = true and "
    return Finding(
        0.0,
        share,
        f"About {share:.0%} of the eigenvalues on this grid belong to localised states, which rho "
        f"lacks at epsilon = 0. Set epsilon > 0, or {remedy}use `integrated`.",
    )


def _smaller(ensemble: Ensemble) -> Ensemble:
    rows, n = ensemble.footprint().rows, ensemble.parameters().get("n")
    if rows > 1.5 * _ROWS and n == rows:
        for size in (_ROWS, 1000):  # a square and a cube
            with suppress(InputError):
                return ensemble.at(n=size)
    return ensemble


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
    return float(np.nansum(inside)), float(np.nansum(lacking))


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
    return _part(
        operator, np.flatnonzero(np.bincount(component)[component][: operator.size] > least)
    )


def _part(operator: Operator, rows: np.ndarray) -> Operator:
    matrix = operator.matrix[rows]
    return replace(operator, matrix=sp.csr_array(matrix if operator.gram else matrix[:, rows]))


def _recurring(operators: list[Operator], low: float, high: float) -> float:
    """The share of the eigenvalues that lie between `low` and `high`, not at 0, and repeat."""
    spectra = []
    for operator in operators[:3]:
        if operator.size > 2 * _ROWS:  # a compact piece has the same peaks, if heavier ones
            order = reverse_cuthill_mckee(operator.derived(build_graph).w2, symmetric_mode=True)
            operator = _part(operator, np.sort(order[order < operator.size][-_ROWS:]))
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
