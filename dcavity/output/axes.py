"""The scales and ranges of a plot's axes."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dcavity.analysis.bins import is_logarithmic


def follow_spacing(ax: Axes, points: np.ndarray) -> None:
    """Give logarithmically spaced points a logarithmic horizontal axis."""
    if points.dtype.kind not in "if" or not is_logarithmic(points):
        return
    if points[0] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=abs(points).min() / 10)


def bulk_height(curve: np.ndarray) -> float:
    """How high a curve is apart from its peaks, and where it is not next to zero."""
    heights = abs(np.nan_to_num(curve))
    seen = heights[heights > 0.01 * np.quantile(heights, 0.95, method="lower")]
    return float(np.quantile(seen, 0.9)) if seen.size else 0.0


def set_log_range(ax: Axes, mean: xr.DataArray, beside: float) -> None:
    """A logarithmic vertical axis that holds the mean, and what reaches the height ``beside``."""
    positive = mean.values[mean.values > 0]
    positive = np.append(positive, beside) if beside else positive
    if positive.size:
        # Outside the spectrum an unbroadened density is zero within the solver's tolerance.
        depth = 1e-5 if "epsilon" not in mean.coords or (mean["epsilon"] == 0).any() else 1e-12
        highest = positive.max()
        ax.set(yscale="log", ylim=(max(positive.min() / 2, depth * highest), 2 * highest))


def cut_tall_peak(ax: Axes, mean: xr.DataArray, beside: float) -> None:
    """One tall peak would flatten everything else: cut it off and print its height."""
    curves = np.nan_to_num(mean.values.reshape(-1, mean.shape[-1]))
    bulk, tallest = max(beside, *map(bulk_height, curves)), abs(curves).argmax()
    height = curves.flat[tallest]
    if abs(height) <= 4 * bulk:
        return
    ax.set_ylim(-2.2 * bulk if curves.min() < -0.01 * bulk else 0, 2.2 * bulk)
    side = np.sign(height)
    ax.annotate(
        f"{'↑' if side > 0 else '↓'} {height:.3g}",
        (mean["lam"].values[tallest % mean.shape[-1]], side * 2.2 * bulk),
        (6, -6 * side),
        textcoords="offset points",
        va="top" if side > 0 else "bottom",
        fontsize=8,
    )
