"""The four figures of Rogers, Pérez Castillo, Kühn and Takeda (2008), and a table of agreement."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.analysis import densities, means
from dcavity.analysis.distance import distance
from dcavity.analysis.shares import dirac_peaks, share_of
from dcavity.analysis.stored import ensemble_of, finished, selections
from dcavity.output.curves import draw_errors, legend_entries
from dcavity.output.labels import axis_label, point_label, title, wrapped
from dcavity.output.notes import write_below_axes
from dcavity.output.peaks import draw_peaks
from dcavity.output.references import draw_law, laws_for
from dcavity.output.style import CAVITY, EXACT, LAW, PEAK, new_figure, style

_PEAKS = {0.0: "0", 1.0: "1", math.sqrt(2): r"\sqrt{2}"}


def paper_figure(preset: str, ds: xr.Dataset) -> Figure:
    """The figure that belongs to a preset, from that preset's results."""
    with style():
        figure = new_figure((7.2, 4.6))
        ax = figure.add_subplot(xlabel=axis_label("lam"), ylabel=axis_label("rho"))
        ax.set_xmargin(0)
        FIGURES[preset](ax, ds)
        ax.set_title(wrapped(title(ds), figure.get_figwidth()))
        write_below_axes(ax, ax.xaxis.label, _shares(ds), [], may_grow=True)
    return figure


def _shares(ds: xr.Dataset) -> list[str]:
    """What share of the eigenvalues the curve holds at each ε, where that is not about all."""
    dims, lines = ["epsilon"] if "epsilon" in ds.dims else [], []
    for one in selections(ds, dims):
        if mass := share_of(one, means.mean(one, "rho")["rho"].compute(), dirac_peaks(one)):
            lines.append(f"{point_label(one, dims)}: {mass.line}" if dims else mass.line)
    return lines


def agreement_table(results: Mapping[str, xr.Dataset], seconds: Mapping[str, float]) -> str:
    """In Markdown, how each unswept experiment agrees with diagonalisation at each of its ε."""
    lines = [
        "| Preset | Samples | ε | Distance | Noise | Unpaired | Compared | Converged | Time |",
        "|---" * 9 + "|",
    ]
    for name, ds in results.items():
        ds = ds if "epsilon" in ds.dims else ds.assign(rho=ds["rho"].expand_dims("epsilon"))
        converged = finished(ds, "rho").notnull().mean("lam").sum("sample") / ds["done"].sum()
        report = distance(ds).assign(converged=converged).compute()
        time = f"{seconds[name]:.0f} s" if name in seconds else "unknown"
        for k in range(report.sizes["epsilon"]):
            row = {
                key: value.values.item() for key, value in report.isel(epsilon=k).variables.items()
            }
            lines.append(
                f"| `{name}` | {int(ds['done'].sum())} | {row['epsilon']:g} "
                f"| {row['distance']:.4f} | {row['noise']:.4f} ± {row['noise_std']:.4f} "
                f"| {row['noise_unpaired']:.4f} | {100 * row['compared']:.1f} % "
                f"| {100 * row['converged']:.3f} % | {'same run' if k else time} |"
            )
    return "\n".join(lines) + "\n"


def _bimodal(ax: Axes, ds: xr.Dataset) -> None:
    tail = _inset(ax, (0.69, 0.6, 0.29, 0.37), xlim=(3.6, 4.4), ylim=(2e-5, 0.1), yscale="log")
    _compare([ax, tail], ds)
    ax.set_ylim(0, 0.3)
    _legend(ax, loc="upper left")


def _gaussian(ax: Axes, ds: xr.Dataset) -> None:
    _compare([ax], ds)
    # The density diverges at zero, so the two central bins hold more than their midpoints show.
    # Finer bins settle it.
    centre = _inset(ax, (0.64, 0.46, 0.34, 0.5), xlim=(-0.12, 0.12), ylim=(0.25, 6), yscale="log")
    fine = densities.histogram(ds.sel(lam=slice(-0.15, 0.15)), continuous=True, finer=5).compute()
    centre.step(fine["lam"], fine["rho"], where="mid", color=EXACT, linewidth=1)
    _points(centre, means.mean(ds, "rho").compute(), "o", CAVITY, "", 3.5)
    draw_errors(centre, fine["lam"].values, fine, "rho", EXACT, band=False)
    centre.text(0.04, 0.93, "bins five\ntimes finer", transform=centre.transAxes, va="top", size=8)
    centre.set_yticks([0.3, 1, 3], ["0.3", "1", "3"])
    ax.set_ylim(0, 1.4)
    _legend(ax, loc="upper left")


def _covariance(ax: Axes, ds: xr.Dataset) -> None:
    tail = _inset(ax, (0.55, 0.46, 0.42, 0.5), xlim=(2.5, 3.2), ylim=(5e-6, 0.05), yscale="log")
    _compare([ax, tail], ds)
    ax.set_ylim(0, 0.3)
    _legend(ax, loc="lower left", bbox_to_anchor=(0.09, 0.01))


def _peaks(ax: Axes, ds: xr.Dataset) -> None:
    centre = _inset(ax, (0.59, 0.55, 0.395, 0.42), xlim=(-1.8, 1.8), ylim=(0.1, 10), yscale="log")
    mean = means.mean(ds, "rho").compute()
    sharp, broad = mean.isel(epsilon=0), mean.isel(epsilon=1)
    exact = densities.broadened(ds.isel(epsilon=1), None).compute()
    epsilon = rf"$\epsilon$ = {float(broad['epsilon']):g}"
    for axes in (ax, centre):
        pale: dict[str, Any] = {"color": EXACT, "linewidth": 2.5, "alpha": 0.45}
        axes.plot(exact["lam"], exact["rho"], label=f"diagonalisation, {epsilon}", **pale)
        axes.plot(broad["lam"], broad["rho"], color=LAW, linewidth=0.6, label=f"cavity, {epsilon}")
        for curve, color in ((exact, EXACT), (broad, LAW)):
            draw_errors(axes, curve["lam"].values, curve, "rho", color, band=True)
    # Every eighth point, placed so that none sits on the peaks at 0 and ±1.
    _points(
        ax, sharp.isel(lam=slice(None, None, 8)), "o", CAVITY, r"cavity, $\epsilon$ = 0", size=2
    )
    for at, symbol in _PEAKS.items():
        for sign in ("-", "") if at else ("",):
            lam = -at if sign else at
            height = float(broad["rho"].sel(lam=lam, method="nearest"))
            centre.text(lam, 1.3 * height, f"${sign}{symbol}$", ha="center", va="bottom", size=8)
    centre.set_yticks([0.1, 1, 10], ["0.1", "1", "10"])
    ax.set_ylim(0, 0.9)
    _legend(ax, loc="upper left")


def _compare(axes: list[Axes], ds: xr.Dataset) -> None:
    """The cavity density at ε = 0, the histogram without its Dirac peaks, and the laws."""
    cavity = means.mean(ds, "rho").compute()
    exact = densities.histogram(ds, continuous=True).compute()
    for ax in axes:
        _points(ax, exact, "s", EXACT, "diagonalisation,\nDirac peaks removed", size=4.5)
        _points(ax, cavity, "o", CAVITY, "cavity", size=2.5)
        for law in laws_for(ensemble_of(ds)):
            draw_law(ax, law, 0.0, np.array(ds["lam"]), LAW)
    if peaks := dirac_peaks(ds):
        draw_peaks(axes[0], peaks, ds["lam"].values, PEAK)


def _points(ax: Axes, mean: xr.Dataset, marker: str, color: str, label: str, size: float) -> None:
    if ax.get_yscale() == "log":
        mean = mean.where(mean["rho"] > ax.get_ylim()[0])
    look: dict[str, Any] = {"markersize": size, "markeredgewidth": 0.7}
    look["fillstyle"] = "none" if marker == "s" else "full"
    ax.plot(mean["lam"], mean["rho"], marker, color=color, label=label, **look)
    draw_errors(ax, mean["lam"].values, mean, "rho", color, band=False)


def _legend(ax: Axes, **place: Any) -> None:
    entries = legend_entries([ax])
    labels = sorted(entries, key=str.swapcase)  # cavity, diagonalisation, the laws, the errors
    ax.legend([entries[label] for label in labels], labels, **place)


def _inset(ax: Axes, box: tuple[float, float, float, float], **limits: Any) -> Axes:
    inset = ax.inset_axes(box, **limits)
    inset.tick_params(labelsize=8)
    inset.tick_params(which="minor", labelleft=False)
    return inset


FIGURES = {
    "poisson-bimodal": _bimodal,
    "poisson-peaks": _peaks,
    "poisson-gaussian": _gaussian,
    "covariance": _covariance,
}
