"""The map of the complex plane, with the eigenvalues and the laws on top."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from dcavity.analysis.plane import AXES, Cells
from dcavity.analysis.stored import ensemble_of, has_samples, holds
from dcavity.diagnostics import limits
from dcavity.ensembles import Custom, Ensemble, Poisson, Regular
from dcavity.errors import InputError
from dcavity.output.curves import REFERENCE
from dcavity.output.labels import REAL_PART, axis_label, variable_label
from dcavity.output.plot import Plot
from dcavity.output.references import DENSE
from dcavity.output.style import EXACT, LAW
from dcavity.settings import suggest
from dcavity.solvers.plane.cells import cell_edges

_MOST_POINTS = 600  # eigenvalues. Further samples would hide the map
_MOST_ALONE = 20_000  # where there is no map
_LAWS = {"elliptic": "elliptic law", "oriented_regular": "oriented regular law"}
_UNSOLVED = "#999999"


def draw_plane(ax: Axes, plot: Plot) -> list[str]:
    """Draw a variable over the cells of the plane. Returns what the reader must be told of it."""
    ax.set(xlabel=REAL_PART, ylabel=axis_label("lam_imag"), aspect="equal")
    if plot.name == "eigenvalues":
        _draw_eigenvalues(ax, plot.ds, is_required=True, most=_MOST_ALONE)
        ax.set_adjustable("datalim")
        return []
    values = plot.mean[plot.name].sortby(list(AXES)).transpose(*AXES)
    x, y = cell_edges(values["lam"].values), cell_edges(values["lam_imag"].values)
    is_on_axis = (y[:-1] <= 0) & (y[1:] >= 0)
    highest = float(np.nanmax(values.values, initial=0))
    top = highest if plot.log else _bulk_top(values.values, is_on_axis)
    norm = LogNorm(1e-4 * top, top, clip=True) if plot.log and top else Normalize(0, top or 1)
    ax.set_facecolor(_UNSOLVED)
    cells = np.ma.masked_invalid(
        np.maximum(values.values, 1e-4 * top) if plot.log else values.values
    )
    mesh = ax.pcolormesh(x, y, cells, cmap="Blues", norm=norm, rasterized=True)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    extend = "max" if top < highest else "neither"
    bar = ax.inset_axes((1.03, 0, 0.04, 1))  # as tall as the map, whatever its shape
    ax.figure.colorbar(mesh, cax=bar, label=variable_label(values), extend=extend)
    if values.isnull().any():
        ax.plot([], [], "s", color=_UNSOLVED, label="no value", gid=REFERENCE)
    if plot.name != "rho" or values.isnull().all():
        return []
    if plot.exact is not False:
        _draw_eigenvalues(ax, plot.ds, is_required=bool(plot.exact), most=_MOST_POINTS)
    if has_samples(plot.ds):
        for label, (width, height) in outlines_for(ensemble_of(plot.ds), plot.laws).items():
            angle = np.linspace(0, 2 * np.pi, 361)
            look: dict[str, Any] = {"color": LAW, "linewidth": 1, "gid": REFERENCE}
            ax.plot(width * np.cos(angle), height * np.sin(angle), "--", label=label, **look)
    shares = values.values * Cells(values.to_dataset().assign_attrs(plot.ds.attrs)).areas
    remarks = [_share_in_words(shares)]
    if top < highest:
        remarks.append(
            f"The colours stop at {top:.2g}, and the densest cell reaches {highest:.3g}."
        )
        if is_on_axis.any():
            on_axis = np.nansum(shares[is_on_axis])
            remarks[-1] += f" The cells along the real axis hold {100 * on_axis:.1f} %."
    return [remark for remark in remarks if remark]


def _bulk_top(values: np.ndarray, is_on_axis: np.ndarray) -> float:
    """Where the colours should end, so that the real axis and the peak at 0 hide nothing."""
    values = np.nan_to_num(values).clip(0)
    has_bulk = values[~is_on_axis].sum() > 0.02 * values.sum()
    cells = np.sort(values[~is_on_axis] if has_bulk else values, axis=None)
    # The empty cells around the spectrum say nothing of its height.
    occupied = cells[np.cumsum(cells) > 0.01 * cells.sum()]
    if not occupied.size:
        return 0.0
    return float(min(values.max(), 1.3 * np.quantile(occupied, 0.95)))


def _share_in_words(shares: np.ndarray) -> str:
    """The share of the eigenvalues in the cells, if that is not about 1."""
    held = np.nansum(shares)
    if abs(held - 1) <= limits.MASS:
        return ""
    if held > 1:
        return f"cells {100 * held:.1f} % (more than there is: use a finer grid)"
    reason = (
        "beyond the grid, or in unsolved cells" if np.isnan(shares).any() else "beyond the grid"
    )
    return f"cells {100 * held:.1f} %, rest {100 * (1 - held):.1f} % ({reason})"


def _draw_eigenvalues(ax: Axes, ds: xr.Dataset, *, is_required: bool, most: int) -> None:
    """Draw about `most` eigenvalues from the first samples, or else their rightmost ones."""
    if is_required and not holds(ds, "eigenvalues_imag"):
        raise InputError("there are no eigenvalues to show, which 'diagonalize' stores")
    if "sample" in ds.dims:
        count = max(1, most // ds.sizes.get("index", most))
        ds = ds.isel(sample=np.flatnonzero(ds["done"] == 1)[:count])
    count = ds.sizes.get("sample", 0)
    whose = f" of {count} sample{'s' if count > 1 else ''}" if count else ""
    look: dict[str, Any] = {"color": EXACT, "gid": REFERENCE, "linestyle": "none"}
    if holds(ds, "eigenvalues_imag"):
        real, imag = np.ravel(ds["eigenvalues"]), np.ravel(ds["eigenvalues_imag"])
        size = float(np.clip(32 / math.sqrt(real.size or 1), 0.5, 3))
        dots: dict[str, Any] = {"marker": "o", "markersize": size, "markeredgewidth": 0}
        ax.plot(real, imag, label=f"eigenvalues{whose}", rasterized=True, **dots, **look)
    elif holds(ds, "rightmost_imag"):
        real, imag = np.ravel(ds["rightmost"]), np.ravel(ds["rightmost_imag"])
        ax.plot(real, imag, marker="d", markersize=4, label=f"rightmost eigenvalues{whose}", **look)


def outlines_for(
    ensemble: Ensemble, wanted: bool | str | Sequence[str] | None
) -> dict[str, tuple[float, float]]:
    """The half-axes of the boundary of each law to draw: those that suit, or those named."""
    applying = _half_axes(ensemble)
    if wanted is None or isinstance(wanted, bool):
        is_dense = "elliptic" in applying and ensemble.parameters()["c"] >= DENSE
        wanted = ["elliptic"] if is_dense and wanted is not False else []
    names = [wanted] if isinstance(wanted, str) else wanted
    for name in names:
        if name not in _LAWS:
            raise InputError(f"there is no law {name!r} in the plane. {suggest(name, _LAWS)}")
        if name not in applying:
            raise InputError(f"the law {name!r} does not apply to {ensemble!r}")
    return {_LAWS[name]: applying[name] for name in names}


def _half_axes(ensemble: Ensemble) -> dict[str, tuple[float, float]]:
    """The boundary of each law that can describe the ensemble."""
    c = ensemble.parameters().get("c")
    if not isinstance(c, int | float) or c <= 1:
        return {}
    if isinstance(ensemble, Custom):  # no built-in graph fixes both the in- and the out-degree
        return {"oriented_regular": (math.sqrt(c), math.sqrt(c))}
    if not isinstance(ensemble, Poisson | Regular) or ensemble.operator != "matrix":
        return {}
    if ensemble.width or ensemble.weights not in ("bimodal", "gaussian"):
        return {}
    kept = (1 + ensemble.reciprocity) / 2  # the share of a node's edges that leave it
    tau = ensemble.correlation * ensemble.reciprocity / kept
    j = ensemble.scale * math.sqrt(kept if ensemble.weights == "gaussian" else kept * c)
    return {"elliptic": (j * (1 + tau), j * (1 - tau))}
