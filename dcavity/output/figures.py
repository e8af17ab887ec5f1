"""Whole figures: what goes on which panel, with legends, titles and warnings.

The results of a store, of one matrix and of the limit all come this way.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.analysis import means
from dcavity.analysis.stored import (
    experiment_of,
    findings_about,
    has_samples,
    require_samples,
    selections,
)
from dcavity.diagnostics import findings, limits
from dcavity.errors import InputError
from dcavity.output import curves, references
from dcavity.output.labels import axis_label, literal, method_label, point_label, title
from dcavity.output.style import COLORS, EXACT, PANEL, WARNING, new_figure, style
from dcavity.settings import suggest

_MOST_LABELS = 16
_FEW_PANELS = 12
_MOST_PANELS = 36
_FACET = (3.7, 2.7)  # inches
_NOTE_SIZE = 8  # points
_LETTERS_PER_INCH = 16
_UNPEAKED = ("integrated", "log_det", "growth")
_IN_THE_LIMIT = ("rho", "rho_typical", "ipr", "growth")  # the panels of `result_figure`


@dataclass(frozen=True)
class Plot:
    """A variable to draw: the results, its computed mean, and the user's options."""

    ds: xr.Dataset
    name: str
    mean: xr.Dataset
    along: tuple[str, ...]  # the horizontal dimension, and for a map the vertical one
    log: bool = False
    exact: bool | None = None
    laws: bool | str | Sequence[str] | None = None

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, x: str | None = None, **options: Any) -> Plot:
        mean = means.mean(ds, name)
        if not mean[name].size or not ds.sizes.get("sample", 1):
            raise InputError("the selection is empty, so there is nothing to plot")
        along = _dimensions_along(mean[name], x)
        if has_samples(ds):
            require_samples(ds, "plot")
        elif "reliable" in ds and name != "growth":
            mean = mean.assign(reliable=ds["reliable"])
        return cls(ds, name, mean.compute(), along, **options)

    @property
    def free(self) -> list[str]:
        """The dimensions that tell curves or maps apart."""
        return [str(dim) for dim in self.mean[self.name].dims if dim not in self.along]

    def count(self, dims: Sequence[str]) -> int:
        return math.prod(self.mean.sizes[dim] for dim in dims)

    def split(self, dims: Sequence[str]) -> Iterator[Plot]:
        """The plot at each combination of values of these dimensions."""
        for ds, mean in zip(selections(self.ds, dims), selections(self.mean, dims), strict=True):
            yield replace(self, ds=ds, mean=mean)


def _dimensions_along(values: xr.DataArray, x: str | None) -> tuple[str, ...]:
    dims = list(map(str, values.dims))
    long = [dim for dim in dims if values.sizes[dim] > 1]
    if not dims:
        raise InputError(
            f"the selection leaves one value of {values.name}, and no axis to plot it along"
        )
    if x is not None and x not in dims:
        raise InputError(f"x = {x!r} is not a dimension of {values.name}. {suggest(x, dims)}")
    if "ln_rho" in long and values.sizes.get("lam", 0) > len(COLORS) and x in (None, "lam"):
        return "lam", "ln_rho"
    preferred = [dim for dim in ("ln_rho", "lam", "peak") if dim in long]
    return (x or next(iter(preferred), max(reversed(dims), key=values.sizes.__getitem__)),)


def draw_panel(ax: Axes, ds: xr.Dataset, name: str, **options: Any) -> None:
    """Everything on one Axes, with its legend, its title and the warnings."""
    _draw_alone(ax, Plot.of(ds, name, **options))


def draw_facets(
    figure: Figure, ds: xr.Dataset, name: str, *, by: str | Sequence[str] | None, **options: Any
) -> None:
    """Size an empty figure and fill it with a panel for each value of the dimensions ``by``."""
    plot = Plot.of(ds, name, **options)
    dims = _panel_dims(plot) if by is None else [by] if isinstance(by, str) else list(by)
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
            _draw_alone(figure.add_subplot(), next(plot.split(dims)))
            return
        columns = plot.count(dims[-1:])
        if len(dims) == 1 or not 1 < columns <= 6:
            columns = count if count <= 3 else math.ceil(math.sqrt(count))
        method = method_label(plot.ds, name)
        for k, (ax, one) in enumerate(
            zip(_grid(figure, count, columns), plot.split(dims), strict=True)
        ):
            _draw(ax, one)
            label = point_label(one.ds, dims)
            label += f" ({own})" if (own := method_label(one.ds, name)) != method else ""
            ax.set_title(label if len(label) < 55 else label.replace(", ", ",\n"))
            _note_in_title(ax, one)
            if k % columns:
                ax.set_ylabel("")
            if k + columns < count:
                ax.set_xlabel("")
        _finish(figure, columns, title(plot.ds, name), findings_about(plot.ds, name))


def result_figure(result: xr.Dataset) -> Figure:
    """The density of one matrix, or that of the limit beside its measures of localisation."""
    names = [name for name in _IN_THE_LIMIT if name in result] if "growth" in result else ["rho"]
    with style():
        figure = new_figure()
        if len(names) == 1:
            log = "converged" in result and _is_dominated_by_peaks(result["rho"].values)
            draw_panel(figure.add_subplot(), result, "rho", log=log)
            return figure
        columns = math.ceil(len(names) / 2)
        for ax, name in zip(_grid(figure, len(names), columns), names, strict=True):
            _draw(ax, Plot.of(result, name, log=name in ("rho_typical", "ipr")))
        _finish(figure, columns, title(result), findings.from_attributes(result.attrs))
    return figure


def _is_dominated_by_peaks(rho: np.ndarray) -> bool:
    """Whether a linear axis would flatten nearly everything. Zeros need one all the same."""
    solved = rho[~np.isnan(rho)]
    if not solved.size or solved.min() <= 1e-9 * solved.max():
        return False
    return bool(solved.max() > 20 * np.quantile(solved, 0.85))


def _panel_dims(plot: Plot) -> list[str]:
    """Densities get a panel each, to leave room for their comparisons, until there are many."""
    free = plot.free
    if not free or len(plot.along) > 1 or (plot.name == "rho" and plot.count(free) <= _FEW_PANELS):
        return free
    as_curves = max(free, key=lambda dim: (dim == "degree", plot.mean.sizes[dim]))
    return [dim for dim in free if dim != as_curves]


def _grid(figure: Figure, count: int, columns: int) -> list[Axes]:
    rows = math.ceil(count / columns)
    figure.set_size_inches(_FACET[0] * columns, _FACET[1] * rows + 1)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _finish(figure: Figure, columns: int, heading: str, doubts: list[findings.Finding]) -> None:
    """Give a grid of panels its one legend, its title and its warnings."""
    if entries := _worth_a_legend(figure.axes):
        across = min(len(entries), 3 * columns - 2)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)
    figure.suptitle(heading, wrap=True)
    _note_below_figure(figure, doubts)


def _draw_alone(ax: Axes, plot: Plot) -> None:
    with style():
        _draw(ax, plot)
        if entries := _worth_a_legend([ax]):
            beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            ax.legend(
                entries.values(), entries, **(beside if len(entries) > 7 else {"loc": "best"})
            )
        ax.set_title(title(plot.ds, plot.name), wrap=True)
        errors = (plot.ds.attrs.get(name, 0) for name in ("loop_error", "local_loop_error"))
        if any(error > limits.ERROR for error in errors):
            ax.title.set_color(WARNING)
        _note_on_axes(ax, findings_about(plot.ds, plot.name))


def _worth_a_legend(axes: Sequence[Axes]) -> dict[str, Any]:
    entries = curves.legend_entries(axes)
    return entries if len(entries) > 1 or curves.ERROR in entries else {}


def _draw(ax: Axes, plot: Plot) -> None:
    """Draw labelled curves or a map, and set the axes."""
    count, free = plot.count(plot.free), ", ".join(plot.free)
    if len(plot.along) == 1:
        if (
            count > _MOST_LABELS
            and has_samples(plot.ds)
            and not curves.is_ordered(plot.mean, plot.free)
        ):
            raise InputError(f"that would be {count} curves. Select fewer values of {free}.")
        _draw_curves(ax, plot)
    elif count > 1:
        raise InputError(f"that would be {count} maps. Make panels by {free}, or select.")
    else:
        curves.draw_distribution(ax, plot.mean[plot.name].squeeze(plot.free), log=plot.log)


def _draw_curves(ax: Axes, plot: Plot) -> None:
    name, (x,), values = plot.name, plot.along, plot.mean[plot.name]
    if plot.log and name in curves.SIGNED:
        raise InputError(f"{name} takes both signs, so it has no logarithmic axis")
    points, colors = list(plot.split(plot.free)), curves.curve_colors(plot.mean, plot.free)
    curves.follow_spacing(ax, values[x].values)
    for one, color, label in zip(points, colors, _curve_labels(plot, points), strict=True):
        curves.draw_curve(ax, one.mean, name, x, color, label)
    beside = _draw_beside(ax, plot, [one.ds for one in points], colors) if x == "lam" else 0.0
    if len(points) > _MOST_LABELS and curves.is_ordered(plot.mean, plot.free):
        curves.add_color_bar(ax, values[plot.free[0]])
    ax.set(xlabel=axis_label(x), ylabel=axis_label(name))
    if x == "lam":
        ax.set_xmargin(0)
    elif x == "ln_rho":
        ax.set_xlim(curves.occupied(values))
    if plot.log:
        curves.set_log_range(ax, values, beside)
        return
    if not curves.is_signed(values):
        ax.update_datalim([(1, 0)], updatex=False)
    ax.autoscale_view()
    if x == "lam" and name not in _UNPEAKED:
        curves.cut_tall_peak(ax, values.transpose(..., x), beside)


def _draw_beside(ax: Axes, plot: Plot, points: list[xr.Dataset], colors: list[Any]) -> float:
    """What belongs beside curves along λ. Returns the height that the axis must reach for it."""
    ds, name = plot.ds, plot.name
    if has_samples(ds) and name in means.DIAGONALISED:
        return references.draw_references(ax, points, name, colors, plot.exact, plot.laws)
    if name == "rho" and "converged" in ds and not plot.free:
        if "node" in ds.dims:
            references.draw_local(ax, ds.sortby("lam"))
        failed = ds["lam"].values[ds["rho"].isnull().values]
        references.mark_on_axis(ax, failed, "x", EXACT, "not converged")
    return 0.0


def _curve_labels(plot: Plot, points: list[Plot]) -> list[str]:
    """One curve goes by its method, several by their points, and by their methods if those vary."""
    if len(points) > _MOST_LABELS:
        return [""] * len(points)
    methods = [method_label(one.ds, plot.name) for one in points]
    if len(points) == 1:
        return methods
    return [
        point_label(one.ds, plot.free) + f" ({method})" * (len(set(methods)) > 1)
        for one, method in zip(points, methods, strict=True)
    ]


def _note_in_title(ax: Axes, plot: Plot) -> None:
    """Say in a few words how far one panel among many is off."""
    is_swept = has_samples(plot.ds) and bool(experiment_of(plot.ds).ensemble.swept)
    for note in findings.in_brief(findings_about(plot.ds, plot.name), is_swept=is_swept):
        ax.set_title(f"{ax.get_title()}\n{note}", color=WARNING)


def _note_below_figure(figure: Figure, doubts: list[findings.Finding]) -> None:
    """Write the warnings on a strip that is added below everything else."""
    width, height = figure.get_size_inches()
    if text := _note(doubts, width):
        strip = 0.15 + (text.count("\n") + 1) * 1.25 * _NOTE_SIZE / 72
        figure.set_size_inches(width, height + strip)
        figure.text(0.01, 0.05 / height, text, color=WARNING, size=_NOTE_SIZE, va="bottom")
        taken = strip / (height + strip)
        for legend in figure.legends:
            # The layout makes no room for a legend that has been moved.
            legend.set_bbox_to_anchor((0, taken, 1, 1 - taken))
            taken += 1.3 * legend.get_window_extent().height / figure.bbox.height
        figure.set_layout_engine("constrained", rect=(0, taken, 1, 1 - taken))


def _note_on_axes(ax: Axes, doubts: list[findings.Finding]) -> None:
    """Write the warnings below the Axes, or on it if no layout would make room for them."""
    if not (text := _note(doubts, ax.bbox.width / ax.figure.dpi)):
        return
    look: dict[str, Any] = {"color": WARNING, "size": _NOTE_SIZE, "textcoords": "offset points"}
    if ax.figure.get_layout_engine():  # type: ignore[union-attr]
        below = ("axes fraction", ax.xaxis.label)
        ax.annotate(text, (0, 0), (0, -4), xycoords=below, va="top", **look)
    else:
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.annotate(text, (0, 0), (5, 6), xycoords="axes fraction", bbox=box, zorder=6, **look)


def _note(doubts: list[findings.Finding], inches: float) -> str:
    letters = max(20, int(_LETTERS_PER_INCH * inches))
    paragraphs = [textwrap.fill(f"Warning: {text}", letters) for text in findings.in_words(doubts)]
    return literal("\n".join(paragraphs))
