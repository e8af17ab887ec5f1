"""Mean curves with error bands on one Axes, beside diagonalisation and the laws that apply."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dcavity.analysis import spectrum, statistics
from dcavity.analysis.figure import CAVITY, COLORS, EXACT, LAW
from dcavity.analysis.labels import axis_label, point_label
from dcavity.analysis.stored import coordinate, ensemble_of, finished
from dcavity.analysis.theory import Law, laws_for
from dcavity.errors import InputError
from dcavity.settings import suggest

MOST_CURVES = 24
_MOST_MARKERS = 300
_DASHES = {"EMA": ":", "SDA": "--", "SEMA": "--", "Kesten–McKay": "--"}


def layout(ds: xr.Dataset, name: str, x: str | None) -> tuple[str, list[str]]:
    """The horizontal dimension, and the other dimensions that tell curves apart."""
    values = finished(ds, name)
    dims = [str(dim) for dim in values.dims if dim != "sample"]
    if not values.size:
        raise InputError("the selection is empty, so there is nothing to plot")
    if not dims:
        raise InputError(f"the selection leaves one value of {name}, and no axis to plot it along")
    if x is None:
        along = [dim for dim in dims if dim in ("lam", "peak") and ds.sizes[dim] > 1]
        x = along[0] if along else max(reversed(dims), key=ds.sizes.__getitem__)
    elif x not in dims:
        raise InputError(f"x = {x!r} is not a dimension of {name}. {suggest(x, dims)}")
    return x, [dim for dim in dims if dim != x]


def selections(ds: xr.Dataset, dims: Sequence[str]) -> Iterator[xr.Dataset]:
    """The dataset at each combination of values of these dimensions."""
    for position in np.ndindex(*(ds.sizes[dim] for dim in dims)):
        yield ds.isel(dict(zip(dims, position, strict=True)))


def draw(
    ax: Axes,
    ds: xr.Dataset,
    name: str = "rho",
    *,
    x: str | None = None,
    log: bool = False,
    exact: bool = True,
    laws: bool | str | Sequence[str] = True,
) -> None:
    """Draw labelled curves and set the axes. The caller adds the legend and the title."""
    x, dims = layout(ds, name, x)
    count = int(np.prod([ds.sizes[dim] for dim in dims]))
    if count > MOST_CURVES:
        raise InputError(f"that would be {count} curves. Select fewer values of {', '.join(dims)}.")
    is_density = name == "rho" and x == "lam"
    means = statistics.average(finished(ds, name), "mean").compute()
    drawn: dict[tuple[Law, float], Line2D] = {}
    curves = zip(selections(ds, dims), selections(means, dims), _colors(ds, dims), strict=True)
    for one, mean, color in curves:
        label = point_label(one, dims) if count > 1 else "cavity"
        _draw_mean(ax, mean, x, color, label)
        if is_density and exact and "eigenvalues" in ds:
            _draw_exact(ax, one, color if count > 1 else EXACT, stems=count == 1)
        for law in laws_for(ensemble_of(one), laws) if is_density and laws else []:
            key = law, float(coordinate(one, "epsilon"))
            if key in drawn:
                drawn[key].set_color(LAW)  # it belongs to no one curve
            else:
                drawn[key] = draw_law(ax, *key, ds["lam"].values, color if count > 1 else LAW)
    ax.set(xlabel=axis_label(x), ylabel=axis_label(name))
    if x == "lam":
        ax.set_xmargin(0)
    _set_range(ax, means["mean"].transpose(..., x), log)


def legend_entries(axes: Sequence[Axes]) -> dict[str, Any]:
    """One handle for each label on these axes: the curves first, then what they are set beside."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            if label not in entries:
                entries[label] = handle
            elif isinstance(handle, Line2D) and handle.get_color() != entries[label].get_color():
                entries[label] = Line2D([], [])  # it stands for curves of several colours
                entries[label].update_from(handle)
                entries[label].set_color(LAW)
    return dict(sorted(entries.items(), key=lambda item: item[1].get_gid() == "reference"))


def _colors(ds: xr.Dataset, dims: Sequence[str]) -> list[Any]:
    count = int(np.prod([ds.sizes[dim] for dim in dims]))
    ordered = len(dims) == 1 and ds[dims[0]].dtype.kind in "if" and count > 3
    if ordered or count > len(COLORS):
        return list(map(tuple, mpl.colormaps["viridis"](np.linspace(0, 0.9, count))))
    return [CAVITY, *COLORS[1:]][:count]


def _draw_mean(ax: Axes, mean: xr.Dataset, x: str, color: Any, label: str) -> None:
    numeric = mean[x].dtype.kind in "if"
    mean = mean.sortby(x) if numeric else mean
    at = mean[x].values if numeric else [str(value) for value in mean[x].values]
    y, error = mean["mean"].values, mean["mean_stderr"].values
    if x == "lam" and len(at) > 1:
        (line,) = ax.plot(at, y, color=color, label=label, zorder=3)
        ax.fill_between(at, (y - error).clip(0), y + error, color=color, alpha=0.25, linewidth=0)
    else:
        joined = "-" if numeric and x != "peak" else "none"
        (line,) = ax.plot(at, y, "o", linestyle=joined, markersize=4, color=color, label=label)
        ax.errorbar(at, y, error, fmt="none", color=color, capsize=2)
    line.sticky_edges.y.append(0)


def _draw_exact(ax: Axes, ds: xr.Dataset, color: Any, *, stems: bool) -> None:
    """Like with like: the same Lorentzian at ε > 0, and no Dirac peaks at ε = 0."""
    lam = ds["lam"].values
    if float(coordinate(ds, "epsilon")):
        rho = statistics.broadened(ds, None)["rho"].values
    else:
        rho = statistics.histogram(ds, continuous=True)["rho"].values
    look: dict[str, Any] = {"color": color, "label": "diagonalisation", "gid": "reference"}
    if lam.size > _MOST_MARKERS:
        ax.plot(lam, rho, linewidth=3.5, alpha=0.45, **look)
    else:
        ax.plot(lam, rho, "s", markersize=3.5, fillstyle="none", markeredgewidth=0.7, **look)
    if stems and not float(coordinate(ds, "epsilon")):
        _draw_peaks(ax, ds, color)


def _draw_peaks(ax: Axes, ds: xr.Dataset, color: Any) -> None:
    """Mark along the top the heavier Dirac peaks, which neither curve holds."""
    whole, part = (statistics.histogram(ds, continuous=c)["rho"].values for c in (False, True))
    heavy = (whole - part) * spectrum.bin_width(ds) > 5e-4
    if heavy.any():
        ax.plot(
            ds["lam"].values[heavy],
            np.full(heavy.sum(), 0.015),
            "^",
            markersize=4,
            color=color,
            transform=ax.get_xaxis_transform(),
            label="Dirac peak, left out",
            gid="reference",
        )


def draw_law(ax: Axes, law: Law, epsilon: float, lam: np.ndarray, color: Any) -> Line2D:
    """A law as a thin broken line over the range of ``lam``."""
    fine = np.linspace(lam.min(), lam.max(), 2001)
    line = Line2D(fine, law(fine, epsilon), color=color, label=law.label, gid="reference")
    line.set(linestyle=_DASHES.get(law.label, "-."), linewidth=1, zorder=4)
    ax.add_artist(line)  # unlike plot(), this keeps a law's singularities out of the axis range
    return line


def _set_range(ax: Axes, mean: xr.DataArray, log: bool) -> None:
    positive = mean.values[mean.values > 0]
    if not positive.size:
        return
    highest = positive.max()
    if log:
        # Outside the spectrum an unbroadened density is zero within the solver's tolerance.
        depth = 1e-5 if "epsilon" not in mean.coords or (mean["epsilon"] == 0).any() else 1e-12
        ax.set(yscale="log", ylim=(max(positive.min() / 2, depth * highest), 2 * highest))
        return
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    if mean.dims[-1] != "lam":
        return
    # One tall peak would flatten everything else: cut it off and print its height.
    curves = mean.values.reshape(-1, mean.shape[-1])
    seen = [curve[curve > 1e-3 * highest] for curve in curves]
    bulk = max(np.quantile(values, 0.9) for values in seen if values.size)
    if highest > 4 * bulk:
        ax.set_ylim(0, 2.2 * bulk)
        at = mean["lam"].values[np.nanargmax(curves) % mean.shape[-1]]
        text = {"xytext": (6, -6), "textcoords": "offset points", "va": "top", "fontsize": 8}
        ax.annotate(f"↑ {highest:.3g}", (at, 2.2 * bulk), **text)  # type: ignore[arg-type]
