"""Means with their errors on one Axes, as curves or as a map, and the scales of the axes.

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
from matplotlib.collections import PolyCollection, QuadMesh
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, SymmetricalLogLocator

from dcavity.analysis.bins import edges_around, is_logarithmic
from dcavity.output.labels import axis_label, literal, value_text
from dcavity.output.style import COLORS, LAW
from dcavity.results import variable_of
from dcavity.variables import LN_RHO_STEP

FEW_CURVES = 4  # up to which there is room for diagonalisation and the laws
REFERENCE = "reference"  # the gid of lines that a legend lists after the curves
ERROR = "± one standard error"  # the gid of every band and bar, and its entry in the legend
DOUBTED = "in doubt"  # the flag beside a mean for points to cross out. No variable has a space

_NO_STATES = "#777777"
_FEW_POINTS = 30  # up to which the values of a parameter get markers and bars


def draw_curve(ax: Axes, mean: xr.Dataset, name: str, x: str, color: Any, label: str) -> None:
    """One mean along `x`: a line with a band, or markers with bars."""
    numeric = is_numeric(mean[x])
    mean = mean.sortby(x) if numeric else mean
    if numeric and mean[x].values[-1] == np.inf:
        _draw_limit(ax, mean.isel({x: -1}), name, color)
        mean = mean.isel({x: slice(-1)})
    at = mean[x].values if numeric else [literal(value_text(v)) for v in mean[x].values.tolist()]
    joined = numeric and x != "peak"
    band = joined and len(at) > (1 if x in ("lam", "ln_rho") else _FEW_POINTS)
    look: Any = {
        "linestyle": "-" if joined else "none",
        "marker": "" if band else "o",
        "markersize": 4,
    }
    (line,) = ax.plot(at, mean[name].values, color=color, label=label, zorder=3, **look)
    line.sticky_edges.y.append(0)
    draw_errors(ax, at, mean, name, color, band=band)
    if DOUBTED in mean and (doubted := mean[DOUBTED].values).any():
        _cross_out(ax, np.array(at)[doubted], mean[name].values[doubted])


def _draw_limit(ax: Axes, mean: xr.Dataset, name: str, color: Any) -> None:
    """The value at n = inf, as the level that the finite sizes approach."""
    value, error = float(mean[name]), float(mean.get(f"{name}_stderr", np.nan))
    if np.isfinite(value):
        ax.axhline(value, color=color, linestyle="--", label="n = ∞", gid=REFERENCE)
    if np.isfinite(error):
        ax.axhspan(value - error, value + error, color=color, alpha=0.25, linewidth=0)


def _cross_out(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    ax.plot(x, y, "x", color=LAW, markersize=5, zorder=4, label="not reliable", gid=REFERENCE)


def draw_errors(ax: Axes, at: Any, mean: xr.Dataset, name: str, color: Any, *, band: bool) -> None:
    """One standard error to either side, which is what every figure shows and its legend names."""
    if f"{name}_stderr" not in mean or mean[f"{name}_stderr"].isnull().all():
        return
    y, error = mean[name].values, mean[f"{name}_stderr"].values
    least = 0 if variable_of(mean, name).look.from_zero else -np.inf
    ends = np.maximum(y - error, least), y + error
    if band:
        ax.fill_between(at, *ends, color=color, alpha=0.25, linewidth=0, gid=ERROR)
    else:
        ax.vlines(at, *ends, color=color, linewidth=0.7, gid=ERROR)


def is_numeric(labels: xr.DataArray) -> bool:
    return labels.dtype.kind in "iuf"


def draw_distribution(ax: Axes, mean: xr.DataArray, *, log: bool) -> None:
    """The fraction of the nodes as a colour, with λ across and ln ρ_i upwards."""
    norm = LogNorm() if log and (mean > 0).any() else Normalize(0)
    _draw_map(ax, mean.where(mean > 0), "lam", "ln_rho", cmap="viridis_r", norm=norm)
    ax.set_ylim(occupied(mean))


def draw_phases(ax: Axes, transfer: xr.Dataset, edges: list[xr.Dataset], x: str, y: str) -> None:
    """Λ as a colour where there are states, and the line Λ = 1 with the errors of `edges`."""
    transfer = transfer.sortby([y, x]).transpose(y, x)
    value, has_states = transfer["transfer_eigenvalue"], transfer["has_states"]
    seen = abs(np.log(value.values[has_states.values & (value.values > 0)]))
    reach = math.exp(max(np.quantile(seen, 0.95) if seen.size else 0, 0.01))
    value = value.where(value != 0, 1 / reach)  # Λ is 0 without a giant component
    logarithm = value.copy(data=np.log(value.values))
    norm = LogNorm(1 / reach, reach)
    bar = _draw_map(ax, value.where(has_states), x, y, cmap="coolwarm", norm=norm)
    ticks = [float(f"{tick:.3g}") for tick in reach ** np.array([-0.7, 0, 0.7])]
    bar.set_ticks(ticks, labels=[f"{ticks[0]}\nlocalised", "1", f"{ticks[2]}\nextended"])
    bar.minorticks_off()
    if (empty := ~has_states & value.notnull()).any():
        _fill_cells(ax, empty.where(empty), x, y, cmap=ListedColormap([_NO_STATES]))
        ax.plot([], [], "s", color=_NO_STATES, label="no states found", gid=REFERENCE)
    sure, whole = (_zeros(ax, logarithm.where(kept), x, y) for kept in (has_states, True))
    ax.plot(*sure, color=LAW, label="mobility edge" if sure.size else "")
    if not np.array_equal(sure, whole, equal_nan=True):
        ax.plot(*whole, ":", color=LAW, label=r"$\Lambda$ = 1 without states")
    draw_bars: list[Any] = [ax.hlines, ax.vlines]
    for edge, dim, bars in zip(edges, (y, x), draw_bars, strict=True):
        arrays = xr.broadcast(edge[dim], edge["mobility_edge"], edge["mobility_edge_stderr"])
        place, at, error = (array.values.ravel() for array in arrays)
        if np.isfinite(error).any():
            bars(place, at - error, at + error, color=LAW, linewidth=0.7, gid=ERROR)
    if DOUBTED in transfer and (doubted := (transfer[DOUBTED] & has_states).values).any():
        rows, columns = np.nonzero(doubted)
        _cross_out(ax, transfer[x].values[columns], transfer[y].values[rows])


def _zeros(ax: Axes, values: xr.DataArray, x: str, y: str) -> np.ndarray:
    """The x and the y of the lines on which `values` is zero, with NaN between two lines."""
    if not ((values > 0).any() and (values < 0).any()):
        return np.empty((2, 0))
    contour = ax.contour(values[x], values[y], values, levels=[0])
    contour.remove()
    parts = [np.vstack([line, [np.nan] * 2]) for line in contour.allsegs[0] if len(line)]
    return np.vstack([np.empty((0, 2)), *parts]).T


def _draw_map(ax: Axes, values: xr.DataArray, x: str, y: str, **look: Any) -> Any:
    """Values as colours, with the axes and the colour bar that they need. Returns the bar."""
    follow_spacing(ax, values[x].values)
    if is_logarithmic(values[y].values) and (values[y] > 0).all():
        ax.set_yscale("log")
    mesh = _fill_cells(ax, values, x, y, **look)
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y), xlim=ax.get_xlim(), ylim=ax.get_ylim())
    return ax.figure.colorbar(mesh, ax=ax, label=axis_label(str(values.name)))


def _fill_cells(ax: Axes, values: xr.DataArray, x: str, y: str, **look: Any) -> QuadMesh:
    values = values.sortby([y, x]).transpose(y, x)
    edges = (edges_around(values[dim].values) for dim in (x, y))
    return ax.pcolormesh(*edges, np.ma.masked_invalid(values.values), rasterized=True, **look)


def occupied(mean: xr.DataArray) -> tuple[float, float]:
    """The range of ln ρ_i that holds nodes, which is a small part of the fixed bins."""
    held = (mean > 0).any([dim for dim in mean.dims if dim != "ln_rho"]).values
    centres = mean["ln_rho"].values[held if held.any() else slice(None)]
    return centres.min() - 2 * LN_RHO_STEP, centres.max() + 2 * LN_RHO_STEP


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


def curve_colors(ds: xr.Dataset, dims: Sequence[str]) -> list[Any]:
    """A colour for each combination of values of `dims`. A long sweep goes from dark to light."""
    count = math.prod(ds.sizes[dim] for dim in dims)
    if is_ordered(ds, dims) and count > FEW_CURVES:
        return [_shades(count)(rank) for rank in ds[dims[0]].values.argsort().argsort()]
    return list(COLORS[:count] if count <= len(COLORS) else map(_shades(count), range(count)))


def is_ordered(ds: xr.Dataset, dims: Sequence[str]) -> bool:
    return len(dims) == 1 and is_numeric(ds[dims[0]])


def _shades(count: int) -> ListedColormap:
    return ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def add_color_bar(ax: Axes, values: xr.DataArray) -> None:
    """One shade for each value, by rank, so that any spacing of the sweep reads well."""
    shades = ScalarMappable(Normalize(-0.5, values.size - 0.5), _shades(values.size))
    bar = ax.figure.colorbar(shades, ax=ax, label=axis_label(str(values.name)))
    ranks = np.linspace(0, values.size - 1, 6).round().astype(int)
    bar.set_ticks(ranks.tolist(), labels=[f"{value:.4g}" for value in np.sort(values)[ranks]])


def follow_spacing(ax: Axes, points: np.ndarray) -> None:
    """Make the horizontal axis logarithmic if the points are, or beyond a bulk with outliers."""
    if points.dtype.kind not in "iuf":
        return
    points = np.unique(points[np.isfinite(points)])
    steps = np.diff(points)
    if is_logarithmic(points):
        if points[0] > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=abs(points).min() / 10)
    elif steps.size > 2 and steps.max() > 10 * np.median(steps):
        compress_beyond(ax, abs(points[1:][steps < 1.5 * np.median(steps)]).max(), points[[0, -1]])
    elif points.dtype.kind != "f":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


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


def bulk_height(curve: np.ndarray) -> float:
    """How high a curve is apart from its peaks, and where it is not next to zero."""
    heights = abs(np.nan_to_num(curve))
    seen = heights[heights > 0.01 * np.quantile(heights, 0.95, method="lower")]
    return float(np.quantile(seen, 0.9)) if seen.size else 0.0


def set_log_range(ax: Axes, mean: xr.DataArray, beside: float) -> None:
    """A logarithmic vertical axis that holds the mean, and what reaches the height ``beside``."""
    positive = mean.values[(mean.values > 0) & np.isfinite(mean.values)]
    positive = np.append(positive, beside) if beside else positive
    if positive.size:
        # Outside the spectrum an unbroadened density is zero within the solver's tolerance.
        depth = 1e-5 if "epsilon" not in mean.coords or (mean["epsilon"] == 0).any() else 1e-12
        depth = depth if mean.name in ("rho", "rho_by_degree") else 0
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
