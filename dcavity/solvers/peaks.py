"""Dirac peaks: where they are, in one matrix or in an ensemble, and how much they weigh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from dcavity.operators import Operator
from dcavity.solvers import auto
from dcavity.solvers.curves import curves_cost, solve_curves
from dcavity.solvers.exact.costs import ROUNDING
from dcavity.solvers.exact.dense import spectra
from dcavity.solvers.methods import method_named
from dcavity.solvers.request import Outline, Request, Solution

LEAST_WEIGHT = 1e-3  # of the peaks that are searched for

# The ε that weighs a peak, in units of the typical weight: far below the spacing of levels.
_PEAK_EPSILON = 1e-10
_DOUBLE, _SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
# The least such ε, relative to a number that was rounded to double or to single precision, and to
# a diagonal entry that is a rounded sum.
_ABOVE_DOUBLE, _ABOVE_SINGLE, _ABOVE_SUM = 450 * _DOUBLE, 30 * _SINGLE, 1000 * _DOUBLE
# On a peak, rounding alone moves the cavity messages by 1e-6 in each sweep. The weights settle
# long before the messages do.
_TOL = 1e-3
# Where a peak lies on the edge of a band, the cavity method does not converge in so many sweeps,
# and needs an ε that is so much wider.
_PATIENCE, _WIDER = 1000, 1e4
_MATCHED_ROWS = 10**5  # beyond these, a matching is no quicker than the iteration

# A search solves at about this many points, over the least weight of a peak, to this tolerance.
_SEARCH_POINTS, _SEARCH_TOL = 8.0, 1e-2
_CENTRAL = 2e-4  # in units of the typical weight
_BRIEF_SECONDS = 1.0  # a search by a method that sees loops may always take this long
# The samples of an ensemble should hold so many eigenvalues of the lightest peak. A peak is kept
# unless its number falls short of that expected by so many standard deviations.
_EXPECTED_COPIES, _DEVIATIONS = 32, 3.0


def at_peaks(request: Request, scale: float) -> Request:
    """The request for the density at the peaks, on a matrix with weights of this size."""
    epsilon = request.peak_epsilon or _PEAK_EPSILON * scale
    return replace(request, lam=np.array(request.peaks), epsilon=epsilon, peaks=(), atoms_only=True)


def weigh_peaks(operator: Operator, request: Request) -> Solution:
    """`peak_weight`, the limit of π ε ρ(λ) as ε → 0 at each peak. It is NaN where that failed."""
    narrow = replace(at_peaks(request, operator.typical), tol=max(request.tol, _TOL))
    widths = _widths(operator, request, narrow.lam)
    copies = np.full(widths.size, np.nan)
    attrs: dict[str, Any] = {}

    def count(asked: Request, chosen: np.ndarray, epsilon: float) -> np.ndarray:
        nonlocal attrs
        method = attrs.get("method", request.method)  # one method behind all the weights
        asked = replace(asked, lam=asked.lam[chosen], epsilon=epsilon, method=method)
        arrays, said = solve_curves(operator, asked)
        attrs = attrs or said
        return np.pi * epsilon * arrays["rho"] * operator.size

    def weigh_the_rest(widths: np.ndarray, max_sweeps: int | None) -> None:
        is_left, limited = np.isnan(copies), replace(narrow, max_sweeps=max_sweeps)
        for width in np.unique(widths[is_left]).tolist():
            chosen = np.flatnonzero(is_left & (widths == width))
            copies[chosen] = count(limited, chosen, width)
            # Unless it is a whole number of eigenvalues, some of it belongs to the surroundings.
            mixed = chosen[abs(copies[chosen] - np.rint(copies[chosen])) > 1e-4]
            if mixed.size:
                # A peak's weight does not depend on ε. A continuous density adds a multiple of ε,
                # which can be taken out, and a band edge one of √ε.
                sharp, blurred = copies[mixed], count(limited, mixed, 4 * width)
                copies[mixed] = np.where(sharp < 0.75 * blurred, 0, (4 * sharp - blurred) / 3)

    is_default = request.peak_epsilon is None
    if request.method == "cavity" and is_default and operator.size <= _MATCHED_ROWS:
        attrs = {"method": "cavity"} | method_named("cavity").settings(narrow)
        if (is_central := narrow.lam == _centre(operator)).any():
            copies[is_central] = _unmatched_rows(operator)
    may_widen = is_default and not operator.derived(_is_single)
    weigh_the_rest(widths, _PATIENCE if may_widen and request.method == "cavity" else None)
    if may_widen and attrs["method"] == "cavity":
        weigh_the_rest(_WIDER * widths, None)
    whole = np.rint(copies) + 0.0  # never −0.0
    weights = np.where(abs(copies - whole) < 0.01, whole, copies) / operator.size
    return Solution({"peak_weight": weights}, attrs | {"epsilon": float(widths.min())})


def find_peaks(operator: Operator, request: Request, least: float = LEAST_WEIGHT) -> np.ndarray:
    """The ascending positions of the peaks that hold at least this fraction of the eigenvalues.

    A single eigenvalue is no peak. Of the request, `method`, `peak_epsilon` and `threads` count.
    Peaks that loops make are included unless `search_method` is the cavity method, so the cavity
    method may give some of these positions no weight. A search by the cavity method finds only one
    of two peaks that lie within 1e-6 of the typical weight.
    """
    return _search(operator, [operator], _searching(operator, request, least), least)


def find_ensemble_peaks(
    operators: Sequence[Operator], request: Request, least: float = LEAST_WEIGHT
) -> np.ndarray:
    """The ascending positions of the peaks that recur in `samples_wanted` samples of an ensemble.

    A peak that holds the fraction `least` on average may have one eigenvalue in a sample, or none.
    So the samples are searched as one matrix, down to a lower weight that allows for chance.
    """
    rows = np.cumsum([each.size for each in operators])
    searched = operators[: 1 + int(np.searchsorted(rows, _EXPECTED_COPIES / least))]
    joined = sp.csr_array(sp.block_diag([each.matrix for each in searched]))
    whole = replace(operators[0], matrix=joined)
    least *= max(1 - _DEVIATIONS / math.sqrt(least * whole.size), 0.4)
    request = _searching(whole, request, least)
    positions = _search(whole, searched, request, least)
    if len(operators) == 1 or not positions.size:
        return positions
    request = replace(request, peaks=tuple(positions))
    copies = np.rint([_multiplicities(each, request) for each in operators])
    recurs = np.count_nonzero(copies, axis=0) >= 2
    # A simple eigenvalue that all samples share, such as the top of a regular graph, is no peak.
    is_simple = (copies == 1).all(axis=0)
    return positions[recurs & ~is_simple]


def samples_wanted(rows: int, least: float = LEAST_WEIGHT) -> int:
    """How many samples with this many eigenvalues `find_ensemble_peaks` needs."""
    return max(math.ceil(_EXPECTED_COPIES / (least * rows)), 2)


def search_method(operator: Operator, request: Request, least: float = LEAST_WEIGHT) -> str:
    """The method with which `find_peaks` looks: the quickest right one, if that is affordable.

    The Lanczos method cannot reach a small enough ε, so it never searches.
    """
    if request.method == "exact":
        return "exact"
    points = int(_SEARCH_POINTS * min(1 / least, operator.size))
    search = Request(
        lam=np.linspace(0, operator.scale, points),
        epsilon=float(_widths(operator, request, np.zeros(1))[0]),
        atoms_only=True,
    )
    outline, among = Outline.of(operator), ("cavity", "exact", "elimination")
    blind = curves_cost(outline, replace(search, atoms_only=False))
    affordable = max(2 * blind.seconds, _BRIEF_SECONDS)
    # Diagonalisation shows the peaks at once, and so needs no grid.
    if any(auto.choices(outline, replace(search, lam=np.zeros(1)), ["exact"], affordable)):
        return "exact"
    if request.method == "cavity":
        choices = auto.choices(outline, search, among, affordable)
    else:
        choices = auto.choices(outline, search, among)
    if choice := next(choices, None):
        return choice.request.method
    return "elimination" if request.method == "elimination" else "cavity"


def _searching(operator: Operator, request: Request, least: float) -> Request:
    """The request with which to search."""
    method = search_method(operator, request, least)
    return Request(
        method=method, peak_epsilon=request.peak_epsilon, threads=request.threads, tol=_TOL
    )


def _search(
    whole: Operator, blocks: Sequence[Operator], request: Request, least: float
) -> np.ndarray:
    """The positions of the peaks of an operator that consists of these diagonal blocks."""
    copies = max(math.ceil(least * whole.size - 1e-9), 2)
    if request.method == "exact":
        parts = [part for block in blocks for part in block.derived(spectra)]
        return _repeated_levels(whole, parts, request, copies)
    return _narrow_down(whole, request, copies)


def _multiplicities(operator: Operator, request: Request) -> np.ndarray:
    return weigh_peaks(operator, request).arrays["peak_weight"] * operator.size


def _centre(operator: Operator) -> float:
    """The λ at which H − λ has no diagonal, or 0 for X Xᴴ. NaN if there is none."""
    if operator.gram:
        return math.nan if operator.hollow else 0.0
    diagonal = operator.matrix.diagonal().real
    return float(diagonal[0]) if (diagonal == diagonal[0]).all() else math.nan


def _unmatched_rows(operator: Operator) -> int:
    """The eigenvalues that the cavity method puts at `_centre`, where its iteration is slowest.

    The peak there lives on sets of nodes that outnumber their neighbours, and it holds the largest
    such excess. By König's theorem, so many rows are left over by a
    largest matching of rows to columns, whatever the weights.
    """
    edges = operator.matrix
    if not operator.gram and (centre := _centre(operator)):
        edges = sp.csr_array(edges - centre * sp.eye_array(operator.size))
    return int(np.sum(maximum_bipartite_matching(edges, perm_type="column") < 0))


def _widths(operator: Operator, request: Request, positions: np.ndarray) -> np.ndarray:
    """The ε that weighs a peak at each position: wide enough to cover its levels' rounding."""
    is_default = request.peak_epsilon is None
    epsilon = request.peak_epsilon or _PEAK_EPSILON * operator.typical
    rounding, step = _ABOVE_DOUBLE, 100.0
    if is_default and operator.derived(_is_single):
        epsilon, rounding, step = _ABOVE_SINGLE * operator.typical, _ABOVE_SINGLE, 4.0
    # Widths rise in steps, because each distinct one costs a solve.
    needed = np.maximum(rounding * np.abs(positions) / epsilon, 1)
    widths = epsilon * step ** np.ceil(np.log(needed) / np.log(step))
    if not is_default or operator.gram:
        return widths
    if operator.matrix.diagonal().any():
        blur = operator.derived(_rounding_of_zero)
        widths[np.abs(positions) <= blur] = max(epsilon, blur)
    else:
        # Huge weights also make eigenvalues as small as their inverses. At 0 nothing is rounded.
        widths[positions == 0] *= max(operator.typical / operator.scale, 1e-20) ** 2
    return widths


def _is_single(operator: Operator) -> bool:
    """`Operator.is_single_precision`, with a short cut for the whole numbers of most ensembles."""
    data = operator.matrix.data
    return not np.array_equal(data, np.rint(data)) and operator.is_single_precision


def _rounding_of_zero(operator: Operator) -> float:
    """An ε that covers a zero mode in which the diagonal cancels its row, as in a Laplacian."""
    diagonal = abs(operator.matrix.diagonal())
    edges = abs(operator.matrix).sum(axis=1) - diagonal
    return _ABOVE_SUM * float(np.minimum(diagonal, edges).max())


def _repeated_levels(
    operator: Operator, parts: list[np.ndarray], request: Request, copies: int
) -> np.ndarray:
    """The positions at which at least so many eigenvalues of the components' spectra agree."""
    levels = np.concatenate([part.ravel() for part in parts])
    # A level is known to within the rounding of the largest one in its component.
    errors = [np.repeat(ROUNDING * abs(part).max(axis=-1), part.shape[-1]) for part in parts]
    order = levels.argsort()
    levels, error = levels[order], np.concatenate(errors)[order]
    reach = np.maximum(_widths(operator, request, levels) / 4, error)
    is_apart = np.diff(levels) > np.minimum(reach[1:], reach[:-1])
    groups = np.split(levels, np.flatnonzero(is_apart) + 1)
    positions = np.array([np.median(group) for group in groups if group.size >= copies])
    return _tidied(operator, request, positions)


class _Pole(NamedTuple):
    """A maximum of the density, at the smallest ε at which it could be followed."""

    epsilon: float
    position: float
    weight: float


def _narrow_down(operator: Operator, request: Request, copies: int) -> np.ndarray:
    """The positions of the peaks of so many eigenvalues, from ever narrower cells of the axis.

    A peak in a cell of half-width ε adds at least half of its weight to π ε ρ at the middle. So a
    cell with less is dropped, and the others are cut into four. The continuous part fades with ε.
    """
    least = (copies - 0.5) / operator.size
    # The cavity method converges too slowly beside some peaks to tell closer ones apart.
    is_coarse = request.method == "cavity" and request.peak_epsilon is None
    finest = _WIDER * _PEAK_EPSILON * operator.typical if is_coarse else 0.0
    epsilon, middles, poles = _spectral_bound(operator) or 1.0, np.zeros(1), []
    while middles.size:
        parents, epsilon = np.repeat(middles, 4), epsilon / 4
        middles = parents + epsilon * np.tile([-3, -1, 1, 3], middles.size)
        mass = np.pi * epsilon * _rough_density(operator, request, middles, epsilon)
        is_heavy = mass >= 0.4 * least  # a half, with room for the tolerance
        is_narrow = epsilon <= np.maximum(_widths(operator, request, middles), finest)
        is_flank = np.zeros(mass.size, bool)
        are_adjacent = np.diff(middles) < 3 * epsilon
        is_flank[:-1] |= are_adjacent & (mass[1:] > mass[:-1])
        is_flank[1:] |= are_adjacent & (mass[1:] < mass[:-1])
        tops = middles[is_heavy & is_narrow & ~is_flank]
        poles += _follow(operator, request, tops, epsilon, least)
        # Where a solve fails, the last cell that was solved must show the way.
        poles += _follow(operator, request, np.unique(parents[np.isnan(mass)]), 4 * epsilon, least)
        middles = middles[is_heavy & ~is_narrow]
    distinct: list[float] = []
    for pole in sorted(poles):  # the most precise first
        is_new = all(abs(pole.position - other) > 2 * pole.epsilon for other in distinct)
        if is_new and pole.weight >= least:
            distinct.append(pole.position)
    return _tidied(operator, request, np.sort(distinct))


def _rough_density(
    operator: Operator, request: Request, lam: np.ndarray, epsilon: float
) -> np.ndarray:
    """The density at these points, to a few per cent."""
    rough = replace(request, epsilon=epsilon, tol=_SEARCH_TOL, max_sweeps=_PATIENCE)
    # The cavity method is quickest if it watches the density alone. Close to the centre it would
    # then wait for a slow mode, which does not matter to a peak.
    is_central = np.hypot(lam - _centre(operator), epsilon) < _CENTRAL * operator.typical
    atoms_only = is_central | (request.method != "cavity")
    rho = np.empty(lam.size)
    for flag in np.unique(atoms_only).tolist():
        asked = replace(rough, lam=lam[atoms_only == flag], atoms_only=flag)
        rho[atoms_only == flag] = solve_curves(operator, asked).arrays["rho"]
    return rho


def _follow(
    operator: Operator, request: Request, lam: np.ndarray, epsilon: float, least: float
) -> list[_Pole]:
    """Follow the maximum of the density beside each λ as ε shrinks, unless its weight fades.

    Near a pole 1 / ρ is a parabola, whose vertex three points give.
    """
    poles, last = [], [_Pole(epsilon, position, 0.0) for position in lam.tolist()]
    while last:
        lam = np.array([pole.position for pole in last])
        points = np.concatenate([lam - epsilon, lam, lam + epsilon])
        rho = _rough_density(operator, request, points, epsilon).reshape(3, -1)
        with np.errstate(all="ignore"):
            left, middle, right = 1 / (np.pi * epsilon * rho)
            step = (left - right) / (2 * (left - 2 * middle + right))
            weight = 1 / (middle - step * (left - right) / 4)
        is_solved = np.isfinite(rho).all(axis=0)
        is_near = (abs(step) <= 2) & (weight >= 0.8 * least)
        is_final = epsilon <= _widths(operator, request, lam)
        poles += [pole for pole, solved in zip(last, is_solved, strict=True) if not solved]
        last = []
        for k in np.flatnonzero(is_solved & is_near):
            moved = _Pole(epsilon, float(lam[k] + epsilon * step[k]), float(weight[k]))
            (poles if is_final[k] else last).append(moved)
        epsilon /= 20
    return poles


def _spectral_bound(operator: Operator) -> float:
    """A number that no eigenvalue exceeds in size."""
    sizes = abs(operator.matrix)
    rows = float(sizes.sum(axis=1).max())
    return rows * float(sizes.sum(axis=0).max(initial=0)) if operator.gram else rows


def _tidied(operator: Operator, request: Request, positions: np.ndarray) -> np.ndarray:
    """The distinct positions, with those that rounding alone parts from 0, 1.5 or √2 put there."""
    widths = _widths(operator, request, positions)
    tidy: list[float] = []
    for position, width in zip(positions.tolist(), widths.tolist(), strict=True):
        root = math.copysign(math.sqrt(float(f"{position**2:.3g}")), position)
        plain = [x for x in (float(f"{position:.4g}"), root) if abs(x - position) < width / 100]
        position = 0.0 if abs(position) <= width else [*plain, position][0]
        if not tidy or position - tidy[-1] > width:
            tidy.append(position)
    return np.array(tidy)
