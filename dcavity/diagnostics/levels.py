"""What goes wrong where ε is far below the spacing of levels, and no loop is to blame.

At a small ε a localised state shows only if it happens to lie within ε of a point, so a mean needs
enough of them. An extended state has no meaningful `ipr` there.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcavity.diagnostics import limits
from dcavity.diagnostics.findings import Finding, percent
from dcavity.diagnostics.loops import rounded_up, smooth_epsilon
from dcavity.operators import Operator
from dcavity.solvers import solving
from dcavity.solvers.entries import row_norm
from dcavity.solvers.request import Request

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
        """Whether the mean rests on so few levels that its error bar is wrong too."""
        # If most samples have a level there, the mean is noisy, but its error bar shows that.
        return 0 < self.levels(epsilon) < min(limits.LEVELS, self.samples / 2)

    def enough_epsilon(self, operator: Operator) -> float:
        """An ε at which the mean rests on enough levels."""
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
