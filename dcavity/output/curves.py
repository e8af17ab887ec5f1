"""Means with their errors on one Axes, as curves, with their colours and legend entries.

Whatever is drawn comes as a Dataset with ``name`` and, if it has an error, ``name_stderr``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dcavity.output.labels import axis_label, literal, value_text
from dcavity.output.plot import DOUBTED
from dcavity.output.scales import is_numeric
from dcavity.output.style import COLORS, LAW
from dcavity.results import variable_of

FEW_CURVES = 4  # up to which there is room for diagonalisation and the laws
REFERENCE = "reference"  # the gid of lines that a legend lists after the curves
ERROR = "± one standard error"  # the gid of every band and bar, and its entry in the legend

_FEW_POINTS = 30  # up to which the values of a parameter get markers and bars


def draw_curve(ax: Axes, mean: xr.Dataset, name: str, x: str, color: Any, label: str) -> Line2D:
    """One mean along `x`: a line with a band, or markers with bars."""
    numeric = is_numeric(mean[x])
    mean = mean.sortby(x) if numeric else mean
    if numeric and mean[x].values[-1] == np.inf:
        _draw_limit(ax, mean.isel({x: -1}), name, color)
        mean = mean.isel({x: slice(-1)})
    at = mean[x].values if numeric else [literal(value_text(v)) for v in mean[x].values.tolist()]
    joined = numeric and x != "peak"
    band = joined and len(at) > (1 if x in ("lam", "lam_imag", "ln_rho") else _FEW_POINTS)
    look: Any = {
        "linestyle": "-" if joined else "none",
        "marker": "" if band else "o",
        "markersize": 4,
    }
    (line,) = ax.plot(at, mean[name].values, color=color, label=label, zorder=3, **look)
    line.sticky_edges.y.append(0)
    draw_errors(ax, at, mean, name, color, band=band)
    if DOUBTED in mean and (doubted := mean[DOUBTED].values).any():
        cross_out(ax, np.array(at)[doubted], mean[name].values[doubted])
    return line


def _draw_limit(ax: Axes, mean: xr.Dataset, name: str, color: Any) -> None:
    """The value at n = inf, as the level that the finite sizes approach."""
    value, error = float(mean[name]), float(mean.get(f"{name}_stderr", np.nan))
    if np.isfinite(value):
        ax.axhline(value, color=color, linestyle="--", label="n = ∞", gid=REFERENCE)
    if np.isfinite(error):
        ax.axhspan(value - error, value + error, color=color, alpha=0.25, linewidth=0)


def cross_out(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Mark the points at which a population is in doubt."""
    ax.plot(x, y, "x", color=LAW, markersize=5, zorder=4, label="not reliable", gid=REFERENCE)


def draw_errors(ax: Axes, at: Any, mean: xr.Dataset, name: str, color: Any, *, band: bool) -> None:
    """A band or bars of one standard error to either side, as every figure shows them."""
    if f"{name}_stderr" not in mean or mean[f"{name}_stderr"].isnull().all():
        return
    y, error = mean[name].values, mean[f"{name}_stderr"].values
    least = 0 if variable_of(mean, name).look.from_zero else -np.inf
    ends = np.maximum(y - error, least), y + error
    if band:
        ax.fill_between(at, *ends, color=color, alpha=0.25, linewidth=0, gid=ERROR)
    else:
        ax.vlines(at, *ends, color=color, linewidth=0.7, gid=ERROR)


def legend_entries(axes: Sequence[Axes]) -> dict[str, Any]:
    """One handle for each label on these axes: curves, what they are set beside, and the errors."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            if label not in entries:
                entries[label] = handle
            elif isinstance(handle, Line2D) and handle.get_color() != entries[label].get_color():
                entries[label] = Line2D([], [])  # it stands for curves of several colours
                entries[label].update_from(handle)
                entries[label].set(color=LAW, gid=handle.get_gid())
    entries = dict(sorted(entries.items(), key=lambda item: item[1].get_gid() == REFERENCE))
    errors = [each for ax in axes for each in ax.collections if each.get_gid() == ERROR]
    if any(isinstance(each, PolyCollection) for each in errors):
        entries[ERROR] = Patch(color=LAW, alpha=0.25, linewidth=0)
    elif errors:
        entries[ERROR] = Line2D([], [], color=LAW, marker="|", markersize=9, linestyle="none")
    return entries


def curve_colors(ds: xr.Dataset, dims: Sequence[str], ax: Axes) -> list[Any]:
    """A colour for each combination of values of `dims`, that no line on `ax` has yet if possible.

    A long sweep goes from dark to light.
    """
    count = math.prod(ds.sizes[dim] for dim in dims)
    used = {to_hex(line.get_color()) for line in ax.lines}
    shades = _shades(count, "plasma" if to_hex(_shades(count)(0)) in used else "viridis")
    if is_ordered(ds, dims) and count > FEW_CURVES:
        return [shades(rank) for rank in ds[dims[0]].values.argsort().argsort()]
    if count > len(COLORS):
        return [shades(k) for k in range(count)]
    palette = [*COLORS, *map(to_hex, mpl.color_sequences["Dark2"])]
    return sorted(palette, key=lambda color: to_hex(color) in used)[:count]


def is_ordered(ds: xr.Dataset, dims: Sequence[str]) -> bool:
    """Whether these dimensions are a single one whose values are numbers."""
    return len(dims) == 1 and is_numeric(ds[dims[0]])


def _shades(count: int, name: str = "viridis") -> ListedColormap:
    return ListedColormap(mpl.colormaps[name](np.linspace(0, 0.9, count)))


def add_color_bar(ax: Axes, values: xr.DataArray, ds: xr.Dataset) -> None:
    """One shade for each value, by rank, so that any spacing of the sweep reads well."""
    shades = ScalarMappable(Normalize(-0.5, values.size - 0.5), _shades(values.size))
    bar = ax.figure.colorbar(shades, ax=ax, label=axis_label(str(values.name), ds))
    ranks = np.linspace(0, values.size - 1, 6).round().astype(int)
    bar.set_ticks(ranks.tolist(), labels=[f"{value:.4g}" for value in np.sort(values)[ranks]])
