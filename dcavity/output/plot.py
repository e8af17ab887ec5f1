"""Mean curves with error bands on one Axes, beside diagonalisation and the laws that apply."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from dcavity.analysis import statistics
from dcavity.analysis.stored import coordinate, ensemble_of, experiment_of, finished, selections
from dcavity.analysis.theory import Law, laws_for
from dcavity.errors import InputError
from dcavity.output.axes import cut_tall_peak, follow_spacing, set_log_range
from dcavity.output.distribution import draw_map, is_map, occupied
from dcavity.output.figure import COLORS, EXACT, LAW
from dcavity.output.labels import axis_label, literal, method_label, point_label, value_text
from dcavity.output.references import REFERENCE, draw_all_states, draw_exact, draw_law
from dcavity.settings import suggest

_FEW_CURVES = 4  # up to which there is room for diagonalisation and the laws
_MOST_LABELS = 16
_SIGNED = ("green_real", "log_det")
_UNPEAKED = ("integrated", "log_det")


def layout(ds: xr.Dataset, name: str, x: str | None) -> tuple[str, list[str]]:
    """The horizontal dimension, and the other dimensions that tell curves or maps apart."""
    values = finished(ds, name)
    dims = [str(dim) for dim in values.dims if dim != "sample"]
    if not values.size:
        raise InputError("the selection is empty, so there is nothing to plot")
    if not dims:
        raise InputError(f"the selection leaves one value of {name}, and no axis to plot it along")
    if is_map(ds, name, x):
        return "lam", [dim for dim in dims if dim not in ("lam", "ln_rho")]
    if x is None:
        along = [dim for dim in ("ln_rho", "lam", "peak") if dim in dims and ds.sizes[dim] > 1]
        x = along[0] if along else max(reversed(dims), key=ds.sizes.__getitem__)
    elif x not in dims:
        raise InputError(f"x = {x!r} is not a dimension of {name}. {suggest(x, dims)}")
    return x, [dim for dim in dims if dim != x]


def draw(
    ax: Axes,
    ds: xr.Dataset,
    name: str = "rho",
    *,
    x: str | None = None,
    log: bool = False,
    exact: bool | None = None,
    laws: bool | str | Sequence[str] | None = None,
) -> None:
    """Draw labelled curves and set the axes. The caller adds the legend and the title."""
    as_map, (x, dims) = is_map(ds, name, x), layout(ds, name, x)
    count = int(np.prod([ds.sizes[dim] for dim in dims]))
    labelled = count <= _MOST_LABELS
    if as_map and count > 1:
        raise InputError(
            f"that would be {count} maps. Make panels by {', '.join(dims)}, or select."
        )
    if not labelled and not _is_ordered(ds, dims):
        raise InputError(f"that would be {count} curves. Select fewer values of {', '.join(dims)}.")
    if log and name in _SIGNED:
        raise InputError(f"{name} takes both signs, so it has no logarithmic axis")
    means = statistics.mean(ds, name).compute()
    if as_map:
        draw_map(ax, means[name].squeeze(dims), log=log)
        return
    follow_spacing(ax, ds[x].values)
    colors, signed = _colors(ds, dims), name in _SIGNED or bool((means[name] < -1e-9).any())
    labels = _curve_labels(ds, name, dims) if labelled else [""] * count
    for mean, color, label in zip(selections(means, dims), colors, labels, strict=True):
        _draw_mean(ax, mean, name, x, signed=signed, color=color, label=label)
    beside = 0.0
    if x == "lam" and name in statistics.DIAGONALISED:
        beside = _draw_references(ax, list(selections(ds, dims)), name, colors, exact, laws)
    if not labelled:
        _add_color_bar(ax, ds[dims[0]])
    ax.set(xlabel=axis_label(x), ylabel=axis_label(name))
    if x == "lam":
        ax.set_xmargin(0)
    elif x == "ln_rho":
        ax.set_xlim(occupied(means[name]))
    if log:
        set_log_range(ax, means[name], beside)
        return
    if not signed:
        ax.update_datalim([(1, 0)], updatex=False)
    ax.autoscale_view()
    if x == "lam" and name not in _UNPEAKED:
        cut_tall_peak(ax, means[name].transpose(..., x), beside)


def _curve_labels(ds: xr.Dataset, name: str, dims: Sequence[str]) -> list[str]:
    """One curve goes by its method, several by their points, and by their methods if those vary."""
    points = list(selections(ds, dims))
    methods = [method_label(one, name) for one in points]
    if len(points) == 1:
        return methods
    return [
        point_label(one, dims) + f" ({method})" * (len(set(methods)) > 1)
        for one, method in zip(points, methods, strict=True)
    ]


def _draw_references(
    ax: Axes,
    points: list[xr.Dataset],
    name: str,
    colors: list[Any],
    exact: bool | None,
    laws: bool | str | Sequence[str] | None,
) -> float:
    """Draw what belongs beside each curve. Returns the height that the axis must reach for it."""
    few, alone, heights = len(points) <= _FEW_CURVES, len(points) == 1, [0.0]
    laws = name == "rho" and (few if laws is None else laws)
    drawn: dict[tuple[Law, float], Line2D] = {}
    for ds, color in zip(points, colors, strict=True):
        if (few and "eigenvalues" in ds) if exact is None else exact:
            heights.append(draw_exact(ax, ds, name, EXACT if alone else color, stems=alone))
        counted = experiment_of(ds).resolvent and "integrated" in ds and ds.sizes["lam"] > 1
        if alone and name == "rho" and counted and not float(coordinate(ds, "epsilon")):
            heights.append(draw_all_states(ax, ds))
        for law in laws_for(ensemble_of(ds), laws) if laws else []:
            key = law, float(coordinate(ds, "epsilon"))
            if key in drawn:
                drawn[key].set_color(LAW)  # it belongs to no one curve
            else:
                drawn[key] = draw_law(ax, *key, ds["lam"].values, LAW if alone else color)
    return max(heights)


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
                entries[label].set(color=LAW, gid=handle.get_gid())
    return dict(sorted(entries.items(), key=lambda item: _is_reference(item[1])))


def _is_reference(handle: Any) -> bool:
    return isinstance(handle, Line2D) and handle.get_gid() == REFERENCE


def _colors(ds: xr.Dataset, dims: Sequence[str]) -> list[Any]:
    count = int(np.prod([ds.sizes[dim] for dim in dims]))
    if _is_ordered(ds, dims) and count > _FEW_CURVES:
        return [_shades(count)(rank) for rank in ds[dims[0]].values.argsort().argsort()]
    return list(COLORS[:count] if count <= len(COLORS) else map(_shades(count), range(count)))


def _is_ordered(ds: xr.Dataset, dims: Sequence[str]) -> bool:
    return len(dims) == 1 and ds[dims[0]].dtype.kind in "if"


def _shades(count: int) -> ListedColormap:
    return ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def _add_color_bar(ax: Axes, values: xr.DataArray) -> None:
    """One shade for each value, by rank, so that any spacing of the sweep reads well."""
    shades = ScalarMappable(Normalize(-0.5, values.size - 0.5), _shades(values.size))
    bar = ax.figure.colorbar(shades, ax=ax, label=axis_label(str(values.name)))
    ranks = np.linspace(0, values.size - 1, 6).round().astype(int)
    bar.set_ticks(ranks.tolist(), labels=[f"{value:.4g}" for value in np.sort(values)[ranks]])


def _draw_mean(ax: Axes, mean: xr.Dataset, name: str, x: str, *, signed: bool, **look: Any) -> None:
    numeric, color = mean[x].dtype.kind in "if", look["color"]
    mean = mean.sortby(x) if numeric else mean
    at = mean[x].values if numeric else [literal(value_text(v)) for v in mean[x].values.tolist()]
    y, error = mean[name].values, mean[f"{name}_stderr"].values
    if x in ("lam", "ln_rho") and len(at) > 1:
        (line,) = ax.plot(at, y, zorder=3, **look)
        lower = y - error if signed else (y - error).clip(0)
        ax.fill_between(at, lower, y + error, color=color, alpha=0.25, linewidth=0)
    else:
        joined = "-" if numeric and x != "peak" else "none"
        (line,) = ax.plot(at, y, "o", linestyle=joined, markersize=4, **look)
        ax.errorbar(at, y, error, fmt="none", color=color, capsize=2)
    if not signed:
        line.sticky_edges.y.append(0)
