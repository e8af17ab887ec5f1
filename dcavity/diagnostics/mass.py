"""How much of the spectrum a density's curve shows, and where the rest is.

A cause is named alone only if something shows it: the count `integrated`, a grid that resolves ε,
or what trial samples left as notes. Otherwise the words name each cause that remains possible.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dcavity.diagnostics import findings, limits
from dcavity.diagnostics.findings import percent

Subject = Literal["run", "matrix", "infinite"]

# At a step of so many ε, the trapezoid rule is off by 1 % of a Lorentzian's weight.
_COARSE_STEP = 1.2
_WINDOW = 0.6  # a grid that holds less than this was meant to show a detail
_LEAST_SHOWN = 0.0005  # a smaller share would be written as 0.0 %
_TRIAL_NOISE = 0.03  # of a share that a few trial samples gave
WEIGH_PEAKS = {
    "run": 'Set peaks = "auto" to weigh the peaks.',
    "matrix": 'dcavity.peak_weights(matrix, "auto") weighs the peaks.',
    "infinite": "A positive epsilon shows the peaks.",
}
_WIDEN = "Widen the grid."
_BROADEN = "A positive epsilon shows them."


@dataclass(frozen=True)
class Mass:
    """The shares of the eigenvalues, which add up to 1, and their account in words."""

    curve: float
    peaks: float | None  # in weighed Dirac peaks that the curve lacks
    reason: str  # a few words on the rest; empty if there is next to none
    sentence: str  # the shares, the reason and what to set

    @property
    def rest(self) -> float:
        """What is in neither. It is negative if the grid overestimates the curve's integral."""
        return 1 - self.curve - (self.peaks or 0)

    @property
    def line(self) -> str:
        """The account in a few words, such as "curve 91.5 %, peaks 8.3 %, rest 0.2 %"."""
        shares = [f"curve {_share(self.curve)}"]
        if self.peaks is not None:
            shares.append(f"peaks {_share(self.peaks)}")
        if self.rest > -_LEAST_SHOWN:
            shares.append(f"rest {_share(abs(self.rest))}")
        line = ", ".join(shares)
        return f"{line} ({self.reason})" if self.reason else line


class _Cause(NamedTuple):
    share: float
    brief: str
    place: str  # completes "The rest lies ..."
    advice: str


def account(
    lam: ArrayLike,
    rho: ArrayLike,
    epsilon: float,
    *,
    peaks: float | None = None,
    integrated: ArrayLike | None = None,
    attrs: Mapping[str, Any] | None = None,
    point: Mapping[Any, Any] | None = None,
    subject: Subject = "run",
) -> Mass | None:
    """The account of one curve, or None if it holds about all eigenvalues or has too few points.

    Parameters
    ----------
    lam, rho
        The grid, in any order, and the mean density on it. NaN is bridged.
    epsilon
        The broadening.
    peaks
        The total weight of the Dirac peaks that were weighed. At ε > 0 the curve holds them.
    integrated
        The mean fraction of the eigenvalues below each λ.
    attrs, point
        The result's attributes, which hold the notes of its trial samples, and the values of the
        swept parameters. A Dataset's coordinates will do.
    subject
        What the curve belongs to, which decides the advice.

    Examples
    --------
    >>> lam = np.linspace(-1, 1, 101)
    >>> account(lam, 0.9 * (1 - abs(lam)), 0.0, peaks=0.098).line
    'curve 90.0 %, peaks 9.8 %, rest 0.2 %'
    """
    grid, order = np.unique(lam, return_index=True)
    density = np.asarray(rho, float)[order]
    solved = ~np.isnan(density)
    if np.count_nonzero(solved) < limits.CURVE_POINTS:
        return None
    curve = float(np.trapezoid(density[solved], grid[solved]))
    if epsilon > 0 or peaks is None or np.isnan(peaks):
        peaks = None
    rest = 1 - curve - (peaks or 0)
    held = f"The curve holds {_share(curve)} of the eigenvalues"
    held += "." if peaks is None else f", and Dirac peaks hold {_share(peaks)}."
    if abs(rest) <= limits.MASS:
        return Mass(curve, peaks, "", held) if (peaks or 0) >= _LEAST_SHOWN else None
    if np.mean(solved) < 0.9:
        text = "That is a rough figure, since the density is NaN at many points."
        return Mass(curve, peaks, "unsolved points", f"{held} {text}")
    if rest < 0:
        return _too_much(curve, peaks, grid, epsilon)

    notes = findings.notes_at(attrs or {}, {**(point or {}), "epsilon": epsilon}, grid)
    beyond = notes.get("beyond_grid")
    if integrated is not None:
        counted = _beyond(grid, np.asarray(integrated, float)[order], epsilon)
        beyond = beyond if np.isnan(counted) else counted
    if epsilon > 0:
        causes = _broadened(grid[solved], density[solved], epsilon, rest, beyond)
    else:
        causes = _on_axis(grid[solved], density[solved], rest, beyond, peaks, notes, subject)
    causes = sorted(causes, reverse=True)
    causes = causes[:1] + [each for each in causes[1:] if each.share > max(rest / 5, 0.01)]
    if len(causes) == 1:
        lead = "The rest" if causes[0].share > 0.9 * rest else "Most of the rest"
        texts = [f"{lead} lies {causes[0].place}.", causes[0].advice]
    else:
        texts = [
            text
            for each in causes
            for text in (f"About {percent(min(each.share, rest))} lie {each.place}.", each.advice)
        ]
    reason = "; ".join(each.brief for each in causes)
    return Mass(curve, peaks, reason, " ".join(filter(None, [held, *texts])))


def is_coarse(lam: np.ndarray, epsilon: float) -> bool:
    """Whether the grid can step over a peak as narrow as ε."""
    return bool(np.diff(np.sort(lam)).max(initial=0) > _COARSE_STEP * epsilon)


def _beyond(grid: np.ndarray, integrated: np.ndarray, epsilon: float) -> float:
    """The share beyond the grid's ends, or NaN if the count cannot tell."""
    if epsilon == 0 and grid[0] == 0 and integrated[0] > limits.MASS / 2:
        return np.nan  # a peak at the first point is counted as if it lay below
    return float(1 - integrated[-1] + integrated[0])


def _too_much(curve: float, peaks: float | None, grid: np.ndarray, epsilon: float) -> Mass:
    total = f"The curve integrates to {_share(curve)}"
    if peaks is not None:
        total += f" and Dirac peaks hold {_share(peaks)}"
    total += ", which is more than there is."
    if epsilon == 0:
        text = "The grid is too coarse for the density's sharpest features. Use more points."
        return Mass(curve, peaks, "grid too coarse", f"{total} {text}")
    if not is_coarse(grid, epsilon):
        return Mass(curve, peaks, "noise", f"{total} The grid resolves epsilon, so that is noise.")
    text = f"The grid is too coarse for peaks as narrow as epsilon. {_resolve(grid, epsilon)}"
    return Mass(curve, peaks, "grid too coarse for ε", f"{total} {text}")


def _broadened(
    grid: np.ndarray, rho: np.ndarray, epsilon: float, rest: float, beyond: float | None
) -> list[_Cause]:
    """Where the rest is at ε > 0, when the density holds every state."""
    if not is_coarse(grid, epsilon):
        beyond = rest
    outside = rest if beyond is None else beyond
    tails = _lorentzian_tails(grid, rho, epsilon)
    between = "in peaks as narrow as epsilon, which the grid steps over"
    advice = _resolve(grid, epsilon)
    if beyond is None and tails < 0.6 * rest:
        if _is_cut(grid, rho):
            return [_perhaps_beyond(rest, "between its points", between)]
        return [
            _Cause(
                rest,
                "between the grid's points or beyond",
                f"{between}, or beyond its ends",
                advice,
            )
        ]
    if tails >= 0.6 * outside:
        place = "in the Lorentzian tails that epsilon spreads beyond the grid"
        first = _Cause(outside, "Lorentzian tails", place, "Widen the grid, or lower epsilon.")
    else:
        first = _beyond_the_grid(outside)
    return [first, _Cause(rest - outside, "grid too coarse for ε", between, advice)]


def _on_axis(
    grid: np.ndarray,
    rho: np.ndarray,
    rest: float,
    beyond: float | None,
    peaks: float | None,
    notes: dict[str, float],
    subject: Subject,
) -> list[_Cause]:
    """Where the rest is at ε = 0, when the density holds only the bands."""
    lacked = "which the density lacks at epsilon = 0"
    other = "Dirac peaks" if peaks is None else "other Dirac peaks"
    weigh = WEIGH_PEAKS[subject] if peaks is None else ""
    either = f"in {other} or localised states, {lacked}"
    brief = "peaks or localised states"
    if beyond is None:
        if _is_cut(grid, rho):
            return [_perhaps_beyond(rest, f"in {brief}", either)]
        place = f"{either}, unless the grid is too short or too coarse"
        return [_Cause(rest, f"{brief}, or missed by the grid", place, weigh or _BROADEN)]
    if "in_peaks" not in notes:
        either += ", unless the grid is too coarse"
        return [_beyond_the_grid(beyond), _Cause(rest - beyond, brief, either, weigh or _BROADEN)]
    in_peaks = max(notes["in_peaks"] - (peaks or 0), 0)
    # Narrow bands, which a mean over many samples does show, look localised to a trial.
    localized = min(notes["in_localized"], rest - beyond - in_peaks)
    causes = [
        _beyond_the_grid(beyond),
        _Cause(in_peaks, other, f"in {other}, {lacked}", weigh),
        _Cause(localized, "localised states", f"in localised states, {lacked}", _BROADEN),
    ]
    unexplained = rest - sum(max(each.share, 0) for each in causes)
    if unexplained > min(_TRIAL_NOISE, rest / 2):
        place = "in narrow bands or divergences, which the grid does not resolve"
        causes.append(_Cause(unexplained, "grid too coarse", place, "Use more points."))
    return causes


def _beyond_the_grid(share: float) -> _Cause:
    advice = _WIDEN if share < 1 - _WINDOW else ""
    return _Cause(share, "beyond the grid", "beyond the ends of the grid", advice)


def _perhaps_beyond(share: float, brief: str, place: str) -> _Cause:
    """The grid ends within a band, but nothing shows that this is the only cause."""
    return _beyond_the_grid(share)._replace(
        brief=f"beyond the grid, or {brief}",
        place=f"beyond the grid, which ends before the density does, or {place}",
    )


def _is_cut(grid: np.ndarray, rho: np.ndarray) -> bool:
    """Whether the density at an end of the grid is still a tenth of its mean."""
    return bool(max(rho[0], rho[-1]) * np.ptp(grid) > 0.1 * np.trapezoid(rho, grid))


def _lorentzian_tails(grid: np.ndarray, rho: np.ndarray, epsilon: float) -> float:
    """The share that ε would spread beyond the grid, if every eigenvalue lay under the curve."""
    lost = (np.arctan2(epsilon, grid - grid[0]) + np.arctan2(epsilon, grid[-1] - grid)) / np.pi
    return float(np.trapezoid(lost * rho, grid) / (np.trapezoid(rho, grid) or 1))


def _resolve(grid: np.ndarray, epsilon: float) -> str:
    """How to make the grid's step no larger than ε."""
    advice = f"Raise epsilon to {np.diff(grid).max():.2g}"
    points = int(np.ptp(grid) / epsilon) + 2
    return f"{advice}, or use {points:,} even points." if points < 20_000 else f"{advice}."


def _share(fraction: float) -> str:
    return f"{100 * fraction:.1f} %"
