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
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.analysis import means
from dcavity.analysis.mobility_edge import TRANSFER, mobility_edge, transfer_eigenvalue
from dcavity.analysis.stored import (
    experiment_of,
    findings_about,
    has_samples,
    holds,
    kinds_in,
    require_samples,
    selections,
)
from dcavity.diagnostics import findings, limits, populations
from dcavity.errors import InputError
from dcavity.output import curves, references
from dcavity.output.labels import (
    axis_label,
    literal,
    method_label,
    point_label,
    title,
    variable_label,
)
from dcavity.output.style import COLORS, EXACT, PANEL, WARNING, new_figure, style
from dcavity.results import Origin, origin_of, variable_of
from dcavity.settings import suggest
from dcavity.variables import Variable

_MOST_LABELS = 16
_FEW_PANELS = 12
_MOST_PANELS = 36
_FACET = (3.7, 2.7)  # inches
_NOTE_SIZE = 8  # points
_LETTERS_PER_INCH = 16
_COUNTS = ("degree", "rank", "crossing")  # dimensions that make curves if they can
_IN_THE_LIMIT = ("rho", "rho_typical", "ipr", "growth", TRANSFER)  # `result_figure`'s panels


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
    def of(
        cls, ds: xr.Dataset, name: str, x: str | None = None, by: Sequence[str] = (), **options: Any
    ) -> Plot:
        """Compute the mean, and choose the axes so that the dimensions `by` are left for panels."""
        # A user's other variables may have names that would be taken for the package's.
        ds = ds.drop_vars([key for key in map(str, ds) if key != name and not holds(ds, key)])
        is_transfer = name == TRANSFER and holds(ds, name)
        mean = transfer_eigenvalue(ds) if is_transfer else means.mean(ds, name)
        if not mean[name].size or not ds.sizes.get("sample", 1):
            raise InputError("the selection is empty, so there is nothing to plot")
        require_samples(ds, "plot")
        ds, mean = _sizes_with_values(ds.assign_attrs(mean.attrs), mean.compute(), name)
        doubted = populations.doubted(ds, name) if holds(ds, name) else None
        if doubted is not None and set(doubted.dims) <= set(mean.dims):
            mean = mean.assign({curves.DOUBTED: doubted.compute().broadcast_like(mean[name])})
        if not mean[name].ndim:
            mean = mean.expand_dims({"": [""]})  # a single marker
        return cls(ds, name, mean, _dimensions_along(ds, mean[name], x, by), **options)

    @property
    def variable(self) -> Variable:
        return variable_of(self.mean, self.name)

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


def _sizes_with_values(ds: xr.Dataset, mean: xr.Dataset, name: str) -> tuple[xr.Dataset, ...]:
    """Without the sizes at which a variable has no meaning: n = inf, or all but that."""
    if not has_samples(ds) or all(kind.has_matrix for kind in kinds_in(ds)):
        return ds, mean
    known = mean[name].notnull()
    if not known.any():
        raise InputError(f"{name} has no values at the selected n, so there is nothing to plot")
    if "n" in known.dims:
        kept = np.flatnonzero(known.any([dim for dim in known.dims if dim != "n"]))
        mean = mean.isel(n=kept if kept.size > 1 else kept[0])
    return ds.sel(n=mean["n"].values) if "n" in ds.dims else ds, mean


def _dimensions_along(
    ds: xr.Dataset, values: xr.DataArray, x: str | None, by: Sequence[str]
) -> tuple[str, ...]:
    dims = list(map(str, values.dims))
    if x is not None and x not in dims:
        raise InputError(f"x = {x!r} is not a dimension of {values.name}. {suggest(x, dims)}")
    long = [dim for dim in dims if values.sizes[dim] > 1]
    preferred: list[str] = [dim for dim in ("ln_rho", "lam", "peak") if dim in long]
    if variable_of(values, str(values.name)).is_measured:
        swept = experiment_of(ds).ensemble.swept if has_samples(ds) else {}
        preferred += [dim for dim in reversed(long) if dim not in swept and dim not in by]
    elif "ln_rho" in long and values.sizes.get("lam", 0) > len(COLORS) and x in (None, "lam"):
        return "lam", "ln_rho"
    elif values.name == TRANSFER and x is None and (plane := _phase_plane(values, by)):
        return plane
    # A sweep is a better axis than a count, such as that of the extremes.
    rest = sorted(
        dims, key=lambda dim: (dim in long, dim not in by, dim not in _COUNTS, values.sizes[dim])
    )
    return (x or [*preferred, rest[-1]][0],)


def _phase_plane(values: xr.DataArray, by: Sequence[str] = ()) -> tuple[str, ...]:
    """The two dimensions of a phase diagram, if there are two: λ, and the longest sweeps."""
    dims = [str(dim) for dim in values.dims if dim not in ("sample", "epsilon", "n", *by)]
    dims = [dim for dim in dims if values.sizes[dim] > 1 and curves.is_numeric(values[dim])]
    dims.sort(key=lambda dim: (dim != "lam", -values.sizes[dim]))
    return tuple(dims[:2]) if len(dims) > 1 else ()


def main_variable(ds: xr.Dataset) -> str:
    """What to draw unasked: the phase diagram if n = inf is swept over a plane, or the density."""
    is_everywhere = all(kind.name in variable_of(ds, TRANSFER).kinds for kind in kinds_in(ds))
    is_phases = holds(ds, TRANSFER) and is_everywhere and _phase_plane(ds[TRANSFER])
    return TRANSFER if is_phases else "rho"


def draw_panel(ax: Axes, ds: xr.Dataset, name: str, **options: Any) -> None:
    """Everything on one Axes, with its legend, its title and the warnings."""
    _draw_alone(ax, Plot.of(ds, name, **options))


def draw_facets(
    figure: Figure, ds: xr.Dataset, name: str, *, by: str | Sequence[str] | None, **options: Any
) -> None:
    """Size an empty figure and fill it with a panel for each value of the dimensions ``by``."""
    dims = [by] if isinstance(by, str) else list(by or ())
    plot = Plot.of(ds, name, by=dims, **options)
    dims = _panel_dims(plot) if by is None else dims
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
        panels = zip(_grid(figure, count, columns), plot.split(dims), strict=True)
        for k, (ax, one) in enumerate(panels):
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
    """The density of one matrix, or that of the limit beside its signs of localisation."""
    is_matrix = origin_of(result) is Origin.MATRIX
    names = ["rho"] if is_matrix else [name for name in _IN_THE_LIMIT if name in result]
    with style():
        figure = new_figure()
        if len(names) == 1:
            log = is_matrix and _is_dominated_by_peaks(result["rho"].values)
            draw_panel(figure.add_subplot(), result, "rho", log=log)
            return figure
        columns = math.ceil(len(names) / 2)
        for ax, name in zip(_grid(figure, len(names), columns), names, strict=True):
            plot = Plot.of(result, name, log=name in ("rho_typical", "ipr"))
            if plot.count(plot.free) > 1:  # curves, where there would be several maps
                plot = replace(plot, along=plot.along[:1])
            _draw(ax, plot)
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
    if not free or len(plot.along) > 1:
        return free
    if "n" in free and np.inf in plot.mean["n"].values.tolist():  # sizes belong beside their limit
        others = [dim for dim in free if dim != "n"]
        if plot.count(others) <= _FEW_PANELS:
            return others
    if plot.name == "rho" and plot.count(free) <= _FEW_PANELS:
        return free
    as_curves = max(free, key=lambda dim: (dim in _COUNTS, plot.mean.sizes[dim]))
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
        lowest: Artist = ax.xaxis.label
        entries = _worth_a_legend([ax])
        if entries and len(plot.along) > 1:  # a map leaves no room
            place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncols": 2}
            lowest = ax.legend(entries.values(), entries, **place)
        elif len(entries) > 7:
            ax.legend(entries.values(), entries, loc="upper left", bbox_to_anchor=(1, 1))
        elif entries:
            ax.legend(entries.values(), entries, loc="best")
        ax.set_title(title(plot.ds, plot.name), wrap=True)
        errors = (plot.ds.attrs.get(name, 0) for name in ("loop_error", "local_loop_error"))
        if any(error > limits.ERROR for error in errors):
            ax.title.set_color(WARNING)
        _note_on_axes(ax, lowest, findings_about(plot.ds, plot.name))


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
    elif plot.name == TRANSFER:
        transfer = plot.mean.squeeze(plot.free)
        edges = [mobility_edge(transfer, dim) for dim in plot.along]
        curves.draw_phases(ax, transfer, edges, *plot.along)
    else:
        curves.draw_distribution(ax, plot.mean[plot.name].squeeze(plot.free), log=plot.log)


def _draw_curves(ax: Axes, plot: Plot) -> None:
    name, (x,), values = plot.name, plot.along, plot.mean[plot.name]
    look = plot.variable.look
    if plot.log and look.is_signed:
        raise InputError(f"{name} takes both signs, so it has no logarithmic axis")
    points, colors = list(plot.split(plot.free)), curves.curve_colors(plot.mean, plot.free)
    curves.follow_spacing(ax, values[x].values)
    for one, color, label in zip(points, colors, _curve_labels(plot, points), strict=True):
        curves.draw_curve(ax, one.mean, name, x, color, label)
    beside = _draw_beside(ax, plot, [one.ds for one in points], colors) if x == "lam" else 0.0
    if len(points) > _MOST_LABELS and curves.is_ordered(plot.mean, plot.free):
        curves.add_color_bar(ax, values[plot.free[0]])
    references.draw_levels(ax, look.levels)
    ax.set(xlabel=axis_label(x), ylabel=variable_label(values))
    if x == "lam":
        ax.set_xmargin(0.02 if name == "rho" and holds(plot.ds, "highest") else 0)
    elif x == "ln_rho":
        ax.set_xlim(curves.occupied(values))
    if plot.log:
        curves.set_log_range(ax, values, beside)
        return
    if look.from_zero:
        ax.update_datalim([(1, 0)], updatex=False)
    ax.autoscale_view()
    if x == "lam" and look.has_spikes and has_samples(plot.ds):
        curves.cut_tall_peak(ax, values.transpose(..., x), beside)


def _draw_beside(ax: Axes, plot: Plot, points: list[xr.Dataset], colors: list[Any]) -> float:
    """What belongs beside curves along λ. Returns the height that the axis must reach for it."""
    ds, name = plot.ds, plot.name
    if plot.variable.is_measured:
        return 0.0
    if name == "rho" and holds(ds, "highest") and len(points) <= _MOST_LABELS:
        references.draw_extremes(ax, points, colors)
    if has_samples(ds) and name in means.DIAGONALISED:
        return references.draw_references(ax, points, name, colors, plot.exact, plot.laws)
    if name == "rho" and origin_of(ds) is Origin.MATRIX and not plot.free:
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


def _note_on_axes(ax: Axes, lowest: Artist, doubts: list[findings.Finding]) -> None:
    """Write the warnings below `lowest`, or on the Axes if no layout would make room for them."""
    if not (text := _note(doubts, ax.bbox.width / ax.figure.dpi)):
        return
    look: dict[str, Any] = {"color": WARNING, "size": _NOTE_SIZE, "textcoords": "offset points"}
    if ax.figure.get_layout_engine():  # type: ignore[union-attr]
        below = ("axes fraction", lowest)
        ax.annotate(text, (0, 0), (0, -4), xycoords=below, va="top", **look)
    else:
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.annotate(text, (0, 0), (5, 6), xycoords="axes fraction", bbox=box, zorder=6, **look)


def _note(doubts: list[findings.Finding], inches: float) -> str:
    letters = max(20, int(_LETTERS_PER_INCH * inches))
    paragraphs = [textwrap.fill(f"Warning: {text}", letters) for text in findings.in_words(doubts)]
    return literal("\n".join(paragraphs))
