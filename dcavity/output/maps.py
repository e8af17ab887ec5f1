"""Maps over two dimensions on the real axis: the phase diagram, and the distribution of ln ρ_i."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from dcavity.analysis.bins import edges_around
from dcavity.analysis.mobility_edge import mobility_edge
from dcavity.output.curves import ERROR, REFERENCE, cross_out
from dcavity.output.labels import axis_label
from dcavity.output.plot import DOUBTED, Plot
from dcavity.output.scales import follow_spacing, occupied, scale_in_words
from dcavity.output.style import LAW

_NO_STATES = "#777777"


def draw_distribution(ax: Axes, plot: Plot) -> None:
    """The fraction of the nodes as a colour, with λ across and ln ρ_i upwards."""
    mean = plot.mean[plot.name]
    norm = LogNorm() if plot.log and (mean > 0).any() else Normalize(0)
    _draw_map(ax, plot, mean.where(mean > 0), cmap="viridis_r", norm=norm)
    ax.set_ylim(occupied(mean))


def draw_phases(ax: Axes, plot: Plot) -> None:
    """Λ as a colour where there are states, and the line Λ = 1 with the errors of the edges."""
    x, y = plot.along
    edges = [mobility_edge(plot.mean, dim) for dim in plot.along]
    transfer = plot.mean.sortby([y, x]).transpose(y, x)
    value, has_states = transfer["transfer_eigenvalue"], transfer["has_states"]
    seen = abs(np.log(value.values[has_states.values & (value.values > 0)]))
    reach = math.exp(max(np.quantile(seen, 0.95) if seen.size else 0, 0.01))
    value = value.where(value != 0, 1 / reach)  # Λ is 0 without a giant component
    logarithm = value.copy(data=np.log(value.values))
    norm = LogNorm(1 / reach, reach)
    bar = _draw_map(ax, plot, value.where(has_states), cmap="coolwarm", norm=norm)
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
        cross_out(ax, transfer[x].values[columns], transfer[y].values[rows])


def _zeros(ax: Axes, values: xr.DataArray, x: str, y: str) -> np.ndarray:
    """The x and the y of the lines on which `values` is zero, with NaN between two lines."""
    if not ((values > 0).any() and (values < 0).any()):
        return np.empty((2, 0))
    contour = ax.contour(values[x], values[y], values, levels=[0])
    contour.remove()
    parts = [np.vstack([line, [np.nan] * 2]) for line in contour.allsegs[0] if len(line)]
    return np.vstack([np.empty((0, 2)), *parts]).T


def _draw_map(ax: Axes, plot: Plot, values: xr.DataArray, **look: Any) -> Colorbar:
    """Values as colours, with the axes and the colour bar that they need. Returns the bar."""
    x, y = plot.along
    follow_spacing(ax, values[x])
    follow_spacing(ax, values[y], "y")
    mesh = _fill_cells(ax, values, x, y, **look)
    ax.set_xlabel(axis_label(x, plot.ds) + scale_in_words(ax.xaxis))
    ax.set_ylabel(axis_label(y, plot.ds) + scale_in_words(ax.yaxis))
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    return ax.figure.colorbar(mesh, ax=ax, label=axis_label(str(values.name)))


def _fill_cells(ax: Axes, values: xr.DataArray, x: str, y: str, **look: Any) -> QuadMesh:
    values = values.sortby([y, x]).transpose(y, x)
    edges = (edges_around(values[dim].values) for dim in (x, y))
    return ax.pcolormesh(*edges, np.ma.masked_invalid(values.values), rasterized=True, **look)
