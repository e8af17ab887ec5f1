"""A whole figure: one panel, or a panel for each point of a sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.analysis.doubts import mark_panel, note_below_figure, note_on_axes
from dcavity.analysis.stored import selections
from dcavity.errors import InputError
from dcavity.output.distribution import is_map
from dcavity.output.figure import PANEL, style
from dcavity.output.labels import method_label, point_label, title
from dcavity.output.plot import draw, layout, legend_entries
from dcavity.settings import suggest

_FEW_PANELS = 12
_MOST_PANELS = 36
_FACET = (3.7, 2.7)  # inches


def draw_panel(ax: Axes, ds: xr.Dataset, name: str, **options: Any) -> None:
    """Everything on one Axes, with its legend, its title and the store's warnings."""
    layout(ds, name, options.get("x"))
    _require_samples(ds)
    with style():
        draw(ax, ds, name, **options)
        _add_legend(ax)
        ax.set_title(title(ds, name), wrap=True)
        note_on_axes(ax, ds, name)


def draw_facets(
    figure: Figure, ds: xr.Dataset, name: str, *, by: str | Sequence[str] | None, **options: Any
) -> None:
    """Size an empty figure and fill it with a panel for each value of the dimensions ``by``."""
    _, free = layout(ds, name, options.get("x"))
    if by is None:
        by = free if is_map(ds, name, options.get("x")) else _panel_dims(ds, name, free)
    dims = [by] if isinstance(by, str) else list(by)
    for dim in dims:
        if dim not in free or dims.count(dim) > 1:
            raise InputError(f"cannot make panels by {dim!r}. {suggest(dim, free) if free else ''}")
    count = math.prod(ds.sizes[dim] for dim in dims)
    if count > _MOST_PANELS:
        raise InputError(f"that would be {count} panels. Select fewer values of {', '.join(dims)}.")
    _require_samples(ds)
    with style():
        if count == 1:
            figure.set_size_inches(PANEL)
            draw_panel(figure.add_subplot(), next(selections(ds, dims)), name, **options)
            return
        columns = ds.sizes[dims[-1]]
        if len(dims) == 1 or not 1 < columns <= 6:
            columns = count if count <= 3 else math.ceil(math.sqrt(count))
        rows = math.ceil(count / columns)
        figure.set_size_inches(_FACET[0] * columns, _FACET[1] * rows + 1)
        method = method_label(ds, name)
        for k, one in enumerate(selections(ds, dims)):
            ax = figure.add_subplot(rows, columns, k + 1)
            draw(ax, one, name, **options)
            label = point_label(one, dims)
            label += f" ({own})" if (own := method_label(one, name)) != method else ""
            ax.set_title(label if len(label) < 55 else label.replace(", ", ",\n"))
            mark_panel(ax, one, name)
            if k % columns:
                ax.set_ylabel("")
            if k + columns < count:
                ax.set_xlabel("")
        entries = legend_entries(figure.axes)
        across = min(len(entries), 3 * columns - 1)
        if len(entries) > 1:
            figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)
        figure.suptitle(title(ds, name), wrap=True)
        note_below_figure(figure, ds, name)


def _panel_dims(ds: xr.Dataset, name: str, free: list[str]) -> list[str]:
    """Densities get a panel each, to leave room for their comparisons, until there are many."""
    crowded = math.prod(ds.sizes[dim] for dim in free) > _FEW_PANELS
    if not free or (name == "rho" and not crowded):
        return free
    as_curves = max(free, key=lambda dim: (dim == "degree", ds.sizes[dim]))
    return [dim for dim in free if dim != as_curves]


def _add_legend(ax: Axes) -> None:
    entries = legend_entries([ax])
    if len(entries) > 6:
        ax.legend(entries.values(), entries, loc="upper left", bbox_to_anchor=(1, 1))
    elif len(entries) > 1:
        ax.legend(entries.values(), entries, loc="best")


def _require_samples(ds: xr.Dataset) -> None:
    if not (ds["done"] == 1).any():
        raise InputError("no sample is done yet, so there is nothing to plot")
