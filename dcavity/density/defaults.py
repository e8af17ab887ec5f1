"""A broadening and a grid that suit an operator's scale and cover its spectrum."""

import math
from functools import cached_property

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers import entries
from dcavity.solvers.lanczos.pilot import spectral_range

# A Lorentzian has 2 % of its mass further than this many ε from its centre.
_TAIL = 32
_MAX_POINTS, _TAIL_POINTS = 4000, 96
# Outliers have set ε if it exceeds this fraction of the norm of most rows.
_OUTLYING = 0.2


class Extent:
    """Where an operator's eigenvalues lie. Each figure is computed when it is first needed."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """The least and the greatest eigenvalue."""
        return spectral_range(self._operator)

    @cached_property
    def support(self) -> tuple[float, float]:
        """An interval that holds both the spectrum and the cavity density."""
        low, high = entries.tree_range(self._operator)
        return min(low, self.spectrum[0]), max(high, self.spectrum[1])

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the eigenvalues, or their size if they are all equal."""
        return entries.spread(self._operator)

    @cached_property
    def bulk(self) -> tuple[float, float, float] | None:
        """The spread and ends of most of the spectrum, if a few rows set `spread` and `support`."""
        centre, radii = entries.row_radii(self._operator)
        if not radii.any():
            return None
        median, usual, large = np.quantile(radii[radii > 0], [0.5, 0.75, 0.98])
        if self._whole_epsilon() <= _OUTLYING * usual:
            return None
        reach, (low, high) = min(20 * median, 3 * large), self.support
        # Beside a huge outlier, the other end of `support` is so rough that it may miss the bulk.
        start = max(centre - reach, low) if low <= centre else centre - reach
        stop = min(centre + reach, high) if high >= centre else centre + reach
        return float(median), start, stop

    def _whole_epsilon(self) -> float:
        """About a fiftieth of the spread, unless that would make an even grid too long."""
        return max(self.spread / 50, (self.support[1] - self.support[0]) / 1000)

    def epsilon(self, lam: np.ndarray | None = None) -> float:
        """A broadening that shows the shape of the density."""
        epsilon = _round(self.bulk[0] / 50 if self.bulk else self._whole_epsilon())
        # A grid that looks at a detail needs a broadening that shows it.
        window = 0.0 if lam is None else float(np.ptp(lam))
        is_detail = 0 < window < 40 * _round(self._whole_epsilon())
        return min(_round(window / 200), epsilon) if is_detail else epsilon

    def grid(self, epsilon: float) -> np.ndarray:
        """Evenly spaced points, close enough to resolve `epsilon` if 4,000 can do so.

        Where outliers make that impossible, the steps grow geometrically beyond the bulk.
        """
        low, high = self.support
        if high - low <= _MAX_POINTS * epsilon or not self.bulk:
            return self._even(low, high, self.spread, epsilon)
        spread, start, stop = self.bulk
        lam = self._even(start, stop, spread, epsilon)
        step = lam[1] - lam[0]
        below, above = _tail(step, lam[0] - low), _tail(step, high - lam[-1])
        return np.concatenate([lam[0] - below[::-1], lam, lam[-1] + above])

    @staticmethod
    def _even(low: float, high: float, spread: float, epsilon: float) -> np.ndarray:
        margin = max(_TAIL * epsilon, 0.02 * max(high - low, spread))
        width = high - low + 2 * margin
        wanted = epsilon or width / 400
        if width <= 400 * epsilon:  # few points, so twice as many cost little
            wanted = epsilon / 2
        step = round_step(max(wanted, 2 * width / _MAX_POINTS))
        # Multiples of the step include 0 and pair λ with −λ, which often halves the work.
        first, last = math.floor((low - margin) / step / 4), math.ceil((high + margin) / step / 4)
        lam = step * np.arange(4 * first, 4 * last + 1)
        return np.round(lam, 2 - math.floor(math.log10(step)))


def _tail(step: float, distance: float) -> np.ndarray:
    """Distances from the end of an even grid, out to beyond the last eigenvalue."""
    if distance <= 0:
        return np.empty(0)
    return np.geomspace(step, 1.25 * distance + 2 * step, _TAIL_POINTS)


def _round(value: float) -> float:
    """The nearest of 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    digit = min((1, 2, 5, 10), key=lambda d: abs(math.log(d * 10.0**power / value)))
    return float(f"{digit}e{power}")


def round_step(value: float) -> float:
    """The largest of 1, 2, 2.5 or 5 times a power of ten that does not exceed `value`."""
    power = math.floor(math.log10(value))
    steps = (float(f"{digit}e{power}") for digit in (0.5, 1, 2, 2.5, 5, 10))
    return max(step for step in steps if step <= value * (1 + 1e-9))
