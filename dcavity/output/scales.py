"""The scales, ranges and ticks of axes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, NullLocator, SymmetricalLogLocator

from dcavity.analysis.bins import is_logarithmic
from dcavity.output.labels import value_text
from dcavity.results import variable_of
from dcavity.variables import LN_RHO_STEP

PEAK_HEIGHT = "peak height"  # the gid of the label above a peak that is cut off

_DECADES = 100  # the ratio of the ends from which round values of a parameter get a log axis
_FEW_TICKS = 8
_LABELLED_PEAKS = 5
_SHARED_RANGE = 4  # panels share a vertical range unless that shrinks one more than so many times


def is_numeric(labels: xr.DataArray) -> bool:
    return labels.dtype.kind in "iuf"


def follow_spacing(ax: Axes, labels: xr.DataArray, side: str = "x") -> None:
    """Give an axis the scale and the ticks that suit the values of this coordinate."""
    if not is_numeric(labels):
        return
    axis: Axis = getattr(ax, f"{side}axis")
    points = np.unique(labels.values[np.isfinite(labels.values)])
    steps = np.diff(points)
    is_grid = labels.name == "lam"
    if _wants_log_axis(str(labels.name), points):
        ax.set(**{f"{side}scale": "log"})
        if not is_grid and points.size <= _FEW_TICKS:
            rounded = [round(x) if x > 100 else float(f"{x:.3g}") for x in points.tolist()]
            axis.set_ticks(points, [value_text(x) for x in rounded])
            axis.set_minor_locator(NullLocator())
    elif is_grid and is_logarithmic(points):
        ax.set_xscale("symlog", linthresh=abs(points).min() / 10)
    elif is_grid and steps.size > 2 and steps.max() > 10 * np.median(steps):
        compress_beyond(ax, abs(points[1:][steps < 1.5 * np.median(steps)]).max(), points[[0, -1]])
    elif not is_grid:
        is_whole = bool((points % 1 == 0).all())
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=is_whole))


def _wants_log_axis(name: str, points: np.ndarray) -> bool:
    """Whether these ascending values of a coordinate were chosen on a logarithmic scale."""
    if points.size < 2 or points[0] <= 0:
        return False
    ratio = points[-1] / points[0]
    if name == "n_between" or (name == "n" and ratio >= 4):
        return True  # sizes act through ln N
    if not is_logarithmic(points):
        return False
    # A short list such as 1, 2, 4, 8 reads better on a linear axis. A logarithmic range does not.
    is_round = all(float(f"{point:.3g}") == point for point in points)
    return name in ("lam", "epsilon") or ratio >= _DECADES or not is_round


def compress_beyond(ax: Axes, bulk: float, ends: np.ndarray) -> None:
    """Give the range up to ±`bulk` two thirds of the axis, however far its ends lie."""
    if not 0 < 2 * bulk < abs(ends).max():
        return
    decades = max(np.log10(abs(ends).max() / bulk), 1)
    ax.set_xscale("symlog", linthresh=bulk, linscale=2 * decades)
    inner = np.array(MaxNLocator(4, symmetric=True).tick_values(-bulk, bulk))
    ticks = [x for x in (*inner[abs(inner) < 0.9 * bulk], *ends) if ends[0] <= x <= ends[1]]
    ax.set_xticks(ticks, [value_text(float(f"{tick:.3g}")) for tick in ticks])
    ax.xaxis.set_minor_locator(SymmetricalLogLocator(base=10, linthresh=bulk))


def scale_in_words(axis: Axis) -> str:
    """What the label of an axis must add, if the axis is not linear."""
    if axis.get_scale() == "symlog":
        return f" (log scale beyond ±{axis.get_transform().linthresh:.3g})"  # type: ignore[attr-defined]
    return " (log scale)" if axis.get_scale() == "log" else ""


def share_vertical_range(axes: Sequence[Axes], *, always: bool = False) -> bool:
    """Give panels one vertical range, unless that would flatten one. Returns whether they have."""
    ranges = np.array([ax.get_ylim() for ax in axes])
    low, high = ranges.min(), ranges.max()
    is_log = all(ax.get_yscale() == "log" for ax in axes)
    if not (always or is_log) and high - low > _SHARED_RANGE * np.diff(ranges).min():
        return False
    for ax in axes:
        ax.set_ylim(low, high)
    return True


def occupied(mean: xr.DataArray) -> tuple[float, float]:
    """The range of ln ρ_i that holds nodes, which is a small part of the fixed bins."""
    held = (mean > 0).any([dim for dim in mean.dims if dim != "ln_rho"]).values
    centres = mean["ln_rho"].values[held if held.any() else slice(None)]
    return centres.min() - 2 * LN_RHO_STEP, centres.max() + 2 * LN_RHO_STEP


def bulk_height(curve: np.ndarray) -> float:
    """How high a curve is apart from its peaks, and where it is not next to zero."""
    heights = abs(np.nan_to_num(curve))
    seen = heights[heights > 0.01 * np.quantile(heights, 0.95, method="lower")]
    return float(np.quantile(seen, 0.9)) if seen.size else 0.0


def set_log_range(ax: Axes, mean: xr.DataArray, beside: float) -> None:
    """A logarithmic vertical axis that holds the mean, and what reaches the height ``beside``."""
    positive = mean.values[(mean.values > 0) & np.isfinite(mean.values)]
    positive = np.append(positive, beside) if beside else positive
    if not positive.size:
        return
    depth = 0.0
    if variable_of(mean, str(mean.name)).look.has_noise_floor:
        is_broadened = "epsilon" in mean.coords and (mean["epsilon"] > 0).all()
        depth = 1e-12 if is_broadened else 1e-5
    highest = positive.max()
    ax.set(yscale="log", ylim=(max(positive.min() / 2, depth * highest), 2 * highest))


def cut_tall_peaks(ax: Axes, mean: xr.DataArray, beside: float) -> None:
    """Cut off peaks that would flatten everything else, and print their heights above the frame."""
    curves = np.nan_to_num(mean.values.reshape(-1, mean.shape[-1]))
    bulk = max(beside, *map(bulk_height, curves))
    if not 0 < 4 * bulk < abs(curves).max():
        return
    top = 2.2 * bulk
    ax.set_ylim(-top if curves.min() < -0.01 * bulk else 0, top)
    lam = mean["lam"].values
    heights = curves[abs(curves).argmax(axis=0), np.arange(lam.size)]
    places = ax.xaxis.get_transform().transform(lam)
    unlabelled = np.where(abs(heights) > 1.2 * top, abs(heights), 0)
    beside_tallest = np.pad(abs(heights), 1)
    unlabelled[abs(heights) < np.maximum(beside_tallest[:-2], beside_tallest[2:])] = 0
    for _ in range(_LABELLED_PEAKS):
        k = unlabelled.argmax()
        if not unlabelled[k]:
            return
        ax.annotate(
            f"{'↑' if heights[k] > 0 else '↓'} {heights[k]:.3g}",
            (lam[k], 1),
            (0, 2),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=8,
            gid=PEAK_HEIGHT,
        )
        unlabelled[abs(places - places[k]) < 0.12 * np.ptp(places)] = 0  # no room for a label
