"""Whole figures: panels with their legends, titles and notes.

The results of a store, of one matrix and of the limit all come this way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from dcavity.analysis.stored import experiment_of, findings_about, has_samples, holds, selections
from dcavity.diagnostics import findings, limits
from dcavity.diagnostics.findings import Finding
from dcavity.errors import InputError
from dcavity.output import curves, labels, notes, panel, scales
from dcavity.output.peaks import WEIGHT, peak_axis
from dcavity.output.plot import PLANE_AXES, Plot
from dcavity.output.states import draw_states
from dcavity.output.style import EXACT, PANEL, PEAK, WARNING, new_figure, style
from dcavity.results import Origin, origin_of
from dcavity.settings import suggest
from dcavity.variables import TABLE

_MOST_PANELS = 36
_MOST_INSIDE = 7  # entries of a legend that lies on the Axes
_TITLE_LINE = 0.17  # inches
_FACET = (3.7, 2.7)  # inches


class _Call(NamedTuple):
    """What one call has drawn on an Axes, so that a later call can be told from it."""

    facts: dict[str, str]
    lines: dict[Line2D, str]  # with the labels that they have alone
    remarks: list[str]
    doubts: list[Finding]


def draw_panel(
    ax: Axes, ds: xr.Dataset, name: str | None, *, may_grow: bool = False, **options: Any
) -> None:
    """Draw everything on one Axes. If the figure `may_grow`, it gets taller to hold the notes."""
    _draw_alone(ax, Plot.of(ds, name, **options), may_grow=may_grow)


def draw_facets(
    figure: Figure,
    ds: xr.Dataset,
    name: str | None,
    *,
    by: str | Sequence[str] | None,
    **options: Any,
) -> None:
    """Size an empty figure and fill it with a panel for each value of the dimensions ``by``."""
    dims = [by] if isinstance(by, str) else list(by or ())
    plot = Plot.of(ds, name, by=dims, **options)
    dims = plot.panel_dims() if by is None else dims
    for dim in dims:
        if dim not in plot.free or dims.count(dim) > 1:
            choices = suggest(dim, plot.free) if plot.free else ""
            raise InputError(f"cannot make panels by {dim!r}. {choices}")
    count = plot.count(dims)
    if count > _MOST_PANELS:
        raise InputError(f"that would be {count} panels. Select fewer values of {', '.join(dims)}.")
    with style():
        if count == 1:
            figure.set_size_inches(PANEL)
            _draw_alone(figure.add_subplot(), next(plot.split(dims)), may_grow=True)
        else:
            _draw_grid(figure, plot, dims)


def result_figure(result: xr.Dataset) -> Figure:
    """The density or the eigenstates of one matrix, or the limit with its signs of localisation."""
    with style():
        figure = new_figure()
        if holds(result, "energy"):
            _draw_eigenstates(figure, result)
            return figure
        names = [row.name for row in TABLE if row.look.is_in_overview and row.name in result]
        if origin_of(result) is Origin.MATRIX or len(names) < 2:
            draw_panel(figure.add_subplot(), result, "rho", may_grow=True)
            return figure
        columns = math.ceil(len(names) / 2)
        axes, remarks = _grid(figure, len(names), columns), []
        for ax, name in zip(axes, names, strict=True):
            plot = Plot.of(result, name)
            if plot.count(plot.free) > 1:  # curves, where there would be several maps
                plot = replace(plot, along=plot.along[:1])
            remarks += panel.draw(ax, plot).remarks
        doubts = findings.from_attributes(result.attrs)
        _finish(figure, axes, columns, labels.title(result), remarks, doubts)
    return figure


def _draw_eigenstates(figure: Figure, result: xr.Dataset) -> None:
    count = result.sizes["at"]
    columns = _columns_for(count)
    axes = _grid(figure, count, columns) if count > 1 else [figure.add_subplot()]
    for ax, states in zip(axes, selections(result, ["at"]), strict=True):
        draw_states(ax, states)
        ax.set_title(labels.point_label(states, ["at"]))
    _finish(figure, axes, columns, labels.title(result), [], findings.from_attributes(result.attrs))


def _draw_grid(figure: Figure, plot: Plot, dims: list[str]) -> None:
    """A panel for each combination of values of `dims`, with one legend and one title."""
    count, columns = plot.count(dims), plot.count(dims[-1:])
    if len(dims) == 1 or not 1 < columns <= 6:
        columns = _columns_for(count)
    axes, method = _grid(figure, count, columns), labels.method_label(plot.ds, plot.name)
    for k, (ax, one) in enumerate(zip(axes, plot.split(dims), strict=True)):
        remarks = panel.draw(ax, one).remarks
        heading = labels.point_label(one.ds, dims)
        if (own := labels.method_label(one.ds, plot.name)) != method:
            heading += f" ({own})"
        is_swept = has_samples(one.ds) and bool(experiment_of(one.ds).ensemble.swept)
        briefs = findings.in_brief(findings_about(one.ds, plot.name), is_swept=is_swept)
        _set_title(ax, "\n".join([heading, *briefs]), is_warning=bool(briefs))
        if k % columns:
            ax.set_ylabel("")
        if (right := peak_axis(ax)) and k % columns < columns - 1 and k < count - 1:
            right.set_ylabel("")
        if k + columns < count:
            ax.set_xlabel("")
        notes.write_below_axes(ax, ax.xaxis.label, remarks, [], may_grow=k % columns == 0)
    remarks = []
    if right_axes := [right for right in map(peak_axis, axes) if right]:
        scales.share_vertical_range(right_axes, always=True)
        right_axes[-1].set_ylabel(WEIGHT)
    if plot.along == PLANE_AXES:
        spare = _FACET[1] - 1 - _map_height(axes[0], _FACET[0] - 1.3)
        figure.set_figheight(figure.get_figheight() - spare * math.ceil(count / columns))
    elif len(plot.along) == 1 and not scales.share_vertical_range(axes):
        remarks.append("The panels have different vertical scales.")
    heading = labels.title(plot.ds, plot.name)
    _finish(figure, axes, columns, heading, remarks, findings_about(plot.ds, plot.name))


def _columns_for(count: int) -> int:
    return count if count <= 3 else math.ceil(math.sqrt(count))


def _grid(figure: Figure, count: int, columns: int) -> list[Axes]:
    rows = math.ceil(count / columns)
    figure.set_size_inches(_FACET[0] * columns, _FACET[1] * rows + 1)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _finish(
    figure: Figure,
    axes: list[Axes],
    columns: int,
    heading: str,
    remarks: list[str],
    doubts: list[Finding],
) -> None:
    """Give a grid of panels its one legend, its title and its notes."""
    if entries := _worth_a_legend(axes):
        across = min(len(entries), max(3 * columns - 2, 2))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)
    figure.suptitle(labels.wrapped(heading, figure.get_figwidth()))
    notes.write_below_figure(figure, remarks, doubts)


def _draw_alone(ax: Axes, plot: Plot, *, may_grow: bool) -> None:
    """Draw a panel with its own legend, title and notes, beside what earlier calls have drawn."""
    calls: list[_Call] = vars(ax).setdefault("_dcavity_calls", [])
    calls[:] = [call for call in calls if any(line in ax.lines for line in call.lines)]
    before = ax.get_ylim()
    with style():
        if len(calls) == 1 and len(calls[0].lines) == 1:
            _give_one_color(ax, next(iter(calls[0].lines)).get_color())
        lines, remarks = panel.draw(ax, plot)
        if calls and not ax.get_autoscaley_on():
            _keep_in_view(ax, before, plot)
        alone = {line: str(line.get_label()) for line in lines}
        doubts = findings_about(plot.ds, plot.name)
        calls.append(_Call(labels.facts(plot.ds, plot.name), alone, remarks, doubts))
        heading = labels.title(plot.ds, plot.name)
        if len(calls) > 1:
            heading, remarks, doubts = _tell_apart(calls)
        errors = (plot.ds.attrs.get(name, 0) for name in ("loop_error", "local_loop_error"))
        _set_title(ax, heading, is_warning=any(error > limits.ERROR for error in errors))
        if may_grow and plot.along == PLANE_AXES:
            ax.figure.set_figheight(_map_height(ax, 4.9) + 1.4)  # type: ignore[union-attr]
        lowest = _add_legend(ax, is_map=len(plot.along) > 1, may_grow=may_grow)
        notes.write_below_axes(ax, lowest, remarks, doubts, may_grow=may_grow)


def _give_one_color(ax: Axes, color: Any) -> None:
    """Paint what lies beside a single curve like the curve, now that it gets company."""
    for axes in filter(None, (ax, peak_axis(ax))):
        for line in axes.lines:
            if any(same_color(line.get_color(), own) for own in (EXACT, PEAK)):
                line.set_color(color)
        for bars in axes.collections:
            first: Any = [*bars.get_edgecolor(), *bars.get_facecolor()][:1]
            if first and any(same_color(first[0][:3], own) for own in (EXACT, PEAK)):
                bars.set_color(color)


def _keep_in_view(ax: Axes, before: tuple[float, float], plot: Plot) -> None:
    """Widen a fixed vertical range, so that it suits both the earlier curves and the new ones."""
    (low, high), values = ax.get_ylim(), np.nan_to_num(plot.mean[plot.name].values)
    needed = min(1.05 * values.max(), 4 * scales.bulk_height(values))
    ax.set_ylim(min(low, before[0]), max(high, before[1], needed))


def _tell_apart(calls: list[_Call]) -> tuple[str, list[str], list[Finding]]:
    """Name the curves of several calls by what differs. Returns their title and all their notes."""
    first = calls[0].facts
    common = {key for key in first if all(call.facts.get(key) == first[key] for call in calls)}
    remarks, doubts = [], []
    for number, call in enumerate(calls, start=1):
        own = [fact for key, fact in call.facts.items() if key not in common]
        tag = ", ".join(own) or f"plot {number}"
        for line, label in call.lines.items():
            is_one_of_several = len(call.lines) > 1
            if not is_one_of_several:
                line.set_label(tag)
            elif not label.startswith("_"):
                line.set_label(f"{tag}, {label}")
        remarks += [f"{tag}: {remark}" for remark in call.remarks]
        doubts += [doubt for doubt in call.doubts if doubt not in doubts]
    shared = [fact for key, fact in first.items() if key in common and key != "variable"]
    return ", ".join(shared), remarks, doubts


def _map_height(ax: Axes, width: float) -> float:
    """The inches that a map of the plane needs at equal scales, if it is at most square."""
    shape = np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
    return width * float(np.clip(shape, 0.3, 1))


def _set_title(ax: Axes, heading: str, *, is_warning: bool) -> None:
    inches = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    has_label = any(text.get_gid() == scales.PEAK_HEIGHT for text in ax.texts)
    heading = labels.wrapped(heading, 1.1 * inches)
    # The usual margin above an Axes holds two lines.
    extra = max(heading.count("\n"), 1) - max(ax.get_title().count("\n"), 1)
    notes.take_room(ax, above=extra * _TITLE_LINE)
    ax.set_title(heading, pad=16 if has_label else None)
    if is_warning:
        ax.title.set_color(WARNING)


def _add_legend(ax: Axes, *, is_map: bool, may_grow: bool) -> Artist:
    """Add a legend if there is anything to tell apart. Returns the lowest thing below the Axes."""
    entries = _worth_a_legend([ax], least=1 if is_map else 2)
    handles, figure = entries.values(), ax.get_figure(root=True)
    if not entries or not figure:
        return ax.xaxis.label
    if not is_map and len(entries) > _MOST_INSIDE:
        beside = 1.17 if peak_axis(ax) else 1
        ax.legend(handles, entries, loc="upper left", bbox_to_anchor=(beside, 1))
        return ax.xaxis.label
    if not is_map:
        legend = ax.legend(handles, entries, loc="best")
        if not (may_grow and _covers_a_line(ax, legend)):
            return ax.xaxis.label
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.8}
    columns = 3 if max(map(len, entries)) < 25 and not is_map else 2
    legend = ax.legend(handles, entries, ncols=columns, columnspacing=1.2, **below)
    if may_grow:
        figure.set_figheight(
            figure.get_figheight() + legend.get_window_extent().height / figure.dpi
        )
    return legend


def _covers_a_line(ax: Axes, legend: Legend) -> bool:
    box = legend.get_window_extent().padded(-3)
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        if line.get_linestyle() == "None":
            if box.count_contains(path.vertices):
                return True
        elif path.intersects_bbox(box, filled=False):
            return True
    return False


def _worth_a_legend(axes: Sequence[Axes], least: int = 2) -> dict[str, Any]:
    entries = curves.legend_entries(axes)
    return entries if len(entries) >= least or curves.ERROR in entries else {}
