"""Mean curves with error bands on one Axes, beside diagonalisation and the laws that apply."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from dcavity.analysis import spectrum, statistics
from dcavity.analysis.figure import COLORS, EXACT, LAW
from dcavity.analysis.labels import axis_label, point_label
from dcavity.analysis.stored import coordinate, ensemble_of, finished
from dcavity.analysis.theory import Law, laws_for
from dcavity.errors import InputError
from dcavity.settings import suggest

_FEW_CURVES = 4  # up to which there is room for diagonalisation and the laws
_MOST_LABELS = 16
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
    exact: bool | None = None,
    laws: bool | str | Sequence[str] | None = None,
) -> None:
    """Draw labelled curves and set the axes. The caller adds the legend and the title."""
    x, dims = layout(ds, name, x)
    count = int(np.prod([ds.sizes[dim] for dim in dims]))
    labelled = count <= _MOST_LABELS
    if not labelled and not _is_ordered(ds, dims):
        raise InputError(f"that would be {count} curves. Select fewer values of {', '.join(dims)}.")
    if exact is None:
        exact = count <= _FEW_CURVES and "eigenvalues" in ds
    laws = count <= _FEW_CURVES if laws is None else laws
    is_density = name == "rho" and x == "lam"
    means = statistics.average(finished(ds, name), "rho").compute()
    drawn: dict[tuple[Law, float], Line2D] = {}
    curves = zip(selections(ds, dims), selections(means, dims), _colors(ds, dims), strict=True)
    for one, mean, color in curves:
        label = point_label(one, dims) if count > 1 else "cavity"
        _draw_mean(ax, mean, x, color, label if labelled else "")
        if is_density and exact:
            _draw_exact(ax, one, color if count > 1 else EXACT, stems=count == 1)
        for law in laws_for(ensemble_of(one), laws) if is_density and laws else []:
            key = law, float(coordinate(one, "epsilon"))
            if key in drawn:
                drawn[key].set_color(LAW)  # it belongs to no one curve
            else:
                drawn[key] = draw_law(ax, *key, ds["lam"].values, color if count > 1 else LAW)
    if not labelled:
        _add_color_bar(ax, ds[dims[0]])
    ax.set(xlabel=axis_label(x), ylabel=axis_label(name))
    if x == "lam":
        ax.set_xmargin(0)
    _set_range(ax, means["rho"].transpose(..., x), log)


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
    return isinstance(handle, Line2D) and handle.get_gid() == "reference"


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


def _draw_mean(ax: Axes, mean: xr.Dataset, x: str, color: Any, label: str) -> None:
    numeric = mean[x].dtype.kind in "if"
    mean = mean.sortby(x) if numeric else mean
    at = mean[x].values if numeric else [str(value) for value in mean[x].values]
    y, error = mean["rho"].values, mean["rho_stderr"].values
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
        _draw_peaks(ax, ds, rho, color)


def _draw_peaks(ax: Axes, ds: xr.Dataset, continuous: np.ndarray, color: Any) -> None:
    """Mark along the axis the heavier Dirac peaks, which neither curve holds."""
    whole = statistics.histogram(ds, continuous=False)["rho"].values
    width, marks = spectrum.bin_width(ds), list[tuple[float, float]]()
    for lam, mass in zip(ds["lam"].values, (whole - continuous) * width, strict=True):
        # A peak on the edge between two bins gives half to each, and is still one peak.
        if marks and np.allclose((abs(lam - marks[-1][0]), mass), (width, marks[-1][1]), 0.01, 0):
            marks[-1] = ((lam + marks[-1][0]) / 2, 2 * mass)
        elif mass > 5e-4:
            marks.append((lam, mass))
    if marks:
        ax.plot(
            [lam for lam, _ in marks],
            np.full(len(marks), 0.015),
            "^",
            markersize=4,
            color=color,
            clip_on=False,
            transform=ax.get_xaxis_transform(),
            label="Dirac peak, left out",
            gid="reference",
        )


def draw_law(ax: Axes, law: Law, epsilon: float, lam: np.ndarray, color: Any) -> Line2D:
    """A law as a thin broken line over the range of ``lam``."""
    fine = np.linspace(lam.min(), lam.max(), 2001)
    rho = law(fine, epsilon)
    line = Line2D(fine, rho, color=color, label=law.label, gid="reference")
    line.set(linestyle=_DASHES.get(law.label, "-."), linewidth=1, zorder=4)
    # The axis makes room for the law, but not for its singularities.
    ax.add_artist(line)
    ax.update_datalim([(0, min(rho.max(), 1.2 * np.quantile(rho, 0.9)))], updatex=False)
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
    seen = [c[c > 0.01 * np.quantile(np.nan_to_num(c), 0.95, method="lower")] for c in curves]
    bulk = max(np.quantile(values, 0.9) for values in seen if values.size)
    if highest > 4 * bulk:
        ax.set_ylim(0, 2.2 * bulk)
        at = mean["lam"].values[np.nanargmax(curves) % mean.shape[-1]]
        text = {"xytext": (6, -6), "textcoords": "offset points", "va": "top", "fontsize": 8}
        ax.annotate(f"↑ {highest:.3g}", (at, 2.2 * bulk), **text)  # type: ignore[arg-type]
