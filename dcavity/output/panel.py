"""One panel: the curves or the map of a `Plot`, what belongs beside them, and the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dcavity.analysis.mobility_edge import TRANSFER
from dcavity.analysis.shares import dirac_peaks, share_of
from dcavity.analysis.stored import has_samples, holds, is_in_plane
from dcavity.errors import InputError
from dcavity.output import curves, maps, references, scales
from dcavity.output.labels import (
    REAL_PART,
    axis_label,
    literal,
    method_label,
    point_label,
    variable_label,
)
from dcavity.output.peaks import draw_peaks
from dcavity.output.plane import draw_plane
from dcavity.output.plot import PLANE_AXES, Plot
from dcavity.output.style import EXACT, PEAK
from dcavity.results import Origin, origin_of

_MOST_LABELS = 16
_MOST_SHARES = 6  # lines below a panel. Of more curves, only the two extremes are described


class Drawn(NamedTuple):
    """The curves of a panel, and what its reader must be told about them."""

    lines: list[Line2D]
    remarks: list[str]


def draw(ax: Axes, plot: Plot) -> Drawn:
    """Draw labelled curves or a map, and set the axes."""
    count, free = plot.count(plot.free), ", ".join(plot.free)
    if len(plot.along) == 1:
        has_color_bar = curves.is_ordered(plot.mean, plot.free)
        if count > _MOST_LABELS and has_samples(plot.ds) and not has_color_bar:
            raise InputError(f"that would be {count} curves. Select fewer values of {free}.")
        return _draw_curves(ax, plot)
    if count > 1:
        raise InputError(f"that would be {count} maps. Make panels by {free}, or select.")
    (plot,) = plot.split(plot.free)
    if plot.along == PLANE_AXES:
        return Drawn([], draw_plane(ax, plot))
    if plot.name == TRANSFER:
        maps.draw_phases(ax, plot)
    else:
        maps.draw_distribution(ax, plot)
    return Drawn([], [])


def _draw_curves(ax: Axes, plot: Plot) -> Drawn:
    name, (x,), values = plot.name, plot.along, plot.mean[plot.name]
    look = plot.variable.look
    if plot.log and look.is_signed:
        raise InputError(f"{name} takes both signs, so it has no logarithmic axis")
    points, is_first = list(plot.split(plot.free)), not ax.lines
    colors = curves.curve_colors(plot.mean, plot.free, ax)
    scales.follow_spacing(ax, values[x])
    lines = [
        curves.draw_curve(ax, one.mean, name, x, color, label)
        for one, color, label in zip(points, colors, _curve_labels(plot, points), strict=True)
    ]
    # A single curve can give other colours to what lies beside it.
    is_alone = is_first and len(points) == 1
    is_section = is_in_plane(plot.ds) and x in PLANE_AXES
    is_spectrum = x == "lam" and not is_section and not plot.variable.is_measured
    beside = _draw_beside(ax, plot, points, colors, is_alone) if is_spectrum else 0.0
    if len(points) > _MOST_LABELS and curves.is_ordered(plot.mean, plot.free):
        curves.add_color_bar(ax, values[plot.free[0]], plot.ds)
    references.draw_levels(ax, look.levels)
    xlabel = REAL_PART if is_section and x == "lam" else axis_label(x, plot.ds)
    ax.set(xlabel=xlabel + scales.scale_in_words(ax.xaxis), ylabel=variable_label(values))
    _set_ranges(ax, plot, beside)
    remarks = _left_out(plot)
    if is_spectrum and name == "rho":
        remarks += _account_for_all(ax, plot, points, [PEAK] if is_alone else colors)
    return Drawn(lines, remarks)


def _set_ranges(ax: Axes, plot: Plot, beside: float) -> None:
    """Fit the axes to the curves, and to what reaches the height `beside`."""
    (x,), values, look = plot.along, plot.mean[plot.name], plot.variable.look
    if x == "lam":
        ax.set_xmargin(0.02 if plot.name == "rho" and holds(plot.ds, "highest") else 0)
        ax.update_datalim([(end, 0) for end in values[x].values[[0, -1]]], updatey=False)
    elif x == "ln_rho":
        ax.set_xlim(scales.occupied(values))
    if plot.log:
        scales.set_log_range(ax, values, beside)
        return
    if look.from_zero:
        ax.update_datalim([(1, 0)], updatex=False)
    ax.autoscale_view()
    if x == "lam" and look.has_spikes:
        scales.cut_tall_peaks(ax, values.sortby(x).transpose(..., x), beside)


def _draw_beside(
    ax: Axes, plot: Plot, points: list[Plot], colors: list[Any], is_alone: bool
) -> float:
    """Draw what belongs beside curves along λ. Returns the height that the axis must reach."""
    ds, name, results = plot.ds, plot.name, [one.ds for one in points]
    if name == "rho" and holds(ds, "highest") and len(points) <= _MOST_LABELS:
        references.draw_extremes(ax, results, colors, is_alone=is_alone)
    if has_samples(ds) and plot.variable.is_from_eigenvalues:
        options: dict[str, Any] = {"exact": plot.exact, "laws": plot.laws, "is_alone": is_alone}
        return references.draw_references(ax, results, name, colors, **options)
    if name == "rho" and origin_of(ds) is Origin.MATRIX and not plot.free:
        if "node" in ds.dims:
            references.draw_local(ax, ds.sortby("lam"))
        failed = ds["lam"].values[ds["rho"].isnull().values]
        references.mark_on_axis(ax, failed, "x", EXACT, "not converged")
    return 0.0


def _account_for_all(ax: Axes, plot: Plot, points: list[Plot], colors: Sequence[Any]) -> list[str]:
    """Draw the Dirac peaks of a few densities, and say what share each curve holds."""
    shares = []
    for one, color in zip(points, colors, strict=True):
        ds = one.ds.drop_vars("eigenvalues", errors="ignore") if plot.exact is False else one.ds
        peaks = dirac_peaks(ds) if len(points) <= curves.FEW_CURVES else None
        if peaks:
            draw_peaks(ax, peaks, ds["lam"].values, color)
        if mass := share_of(ds, one.mean["rho"], peaks):
            whose = f"{point_label(ds, plot.free)}: " if len(points) > 1 else ""
            shares.append((mass.curve, whose + mass.line))
    if len(shares) <= _MOST_SHARES:
        return [line for _, line in shares]
    return [f"The least share is at {min(shares)[1]}", f"The largest is at {max(shares)[1]}"]


def _left_out(plot: Plot) -> list[str]:
    """Why points are missing from the curves."""
    remarks = []
    is_void = plot.mean.get(f"{plot.name}_void")
    if is_void is not None and is_void.any():
        remarks.append(
            f"{int(is_void.sum()):,} of {is_void.size:,} points are left out: no state lies within "
            f"about ε of them, so {plot.name} has no meaning there."
        )
    if "reason" in plot.mean and plot.mean[plot.name].isnull().all():
        remarks.append(literal(f"Nothing was found ({plot.mean['reason'].values.flat[0]})."))
    return remarks


def _curve_labels(plot: Plot, points: list[Plot]) -> list[str]:
    """One curve goes by its method, several by their points, and by their methods if those vary."""
    if len(points) > _MOST_LABELS:
        return [""] * len(points)
    methods = [method_label(one.ds, plot.name) for one in points]
    if len(points) == 1:
        return methods
    # A single rank tells no curves apart.
    telling = [dim for dim in plot.free if dim != "rank" or plot.mean.sizes[dim] > 1]
    labels = [point_label(one.ds, telling) for one in points]
    if len(set(methods)) > 1:
        labels = [f"{label} ({method})" for label, method in zip(labels, methods, strict=True)]
    has_values = [not np.isnan(one.mean[plot.name].values).all() for one in points]
    return [label if shown else "" for label, shown in zip(labels, has_values, strict=True)]
