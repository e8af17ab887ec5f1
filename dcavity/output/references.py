"""What a mean curve is set beside: diagonalisation, the count of all states, and the laws."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dcavity.analysis import counts, statistics
from dcavity.analysis.bins import bins_of, is_logarithmic
from dcavity.analysis.stored import coordinate
from dcavity.analysis.theory import Law
from dcavity.output.axes import bulk_height
from dcavity.output.figure import COLORS

REFERENCE = "reference"  # the gid of these lines, which a legend lists last

_MOST_MARKERS = 300
_DASHES = {"ema": ":", "sda": "--", "sema": "--", "kesten_mckay": "--"}


def draw_exact(ax: Axes, ds: xr.Dataset, name: str, color: Any, *, stems: bool) -> float:
    """Diagonalisation, like with like. Returns the height of its bulk."""
    lam, epsilon = ds["lam"].values, float(coordinate(ds, "epsilon"))
    exact = statistics.from_eigenvalues(ds, name, epsilon)[name].values
    if np.isnan(exact).all():
        return 0.0
    look: dict[str, Any] = {"color": color, "label": "diagonalisation", "gid": REFERENCE}
    if lam.size > _MOST_MARKERS:
        ax.plot(lam, exact, linewidth=3.5, alpha=0.45, **look)
    else:
        ax.plot(lam, exact, "s", markersize=3.5, fillstyle="none", markeredgewidth=0.7, **look)
    if stems and name == "rho" and not epsilon:
        _draw_peaks(ax, ds, exact, color)
    return bulk_height(exact)


def _draw_peaks(ax: Axes, ds: xr.Dataset, continuous: np.ndarray, color: Any) -> None:
    """Mark along the axis the heavier Dirac peaks, which neither curve holds."""
    whole, (left, right) = statistics.histogram(ds, continuous=False)["rho"].values, bins_of(ds)
    masses, marks = (whole - continuous) * (right - left), list[tuple[float, float, float]]()
    for lam, mass, start, end in zip(ds["lam"].values, masses, left, right, strict=True):
        # A peak on the edge between two bins gives half to each, and is still one peak.
        touches = marks and abs(start - marks[-1][2]) < 0.01 * (end - start)
        if touches and np.isclose(mass, marks[-1][1], 0.01, 0):
            marks[-1] = (start, 2 * mass, start)
        elif mass > 5e-4:
            marks.append((lam, mass, end))
    if marks:
        ax.plot(
            [lam for lam, *_ in marks],
            np.full(len(marks), 0.015),
            "^",
            markersize=4,
            color=color,
            clip_on=False,
            transform=ax.get_xaxis_transform(),
            label="Dirac peak, left out",
            gid=REFERENCE,
        )


def draw_all_states(ax: Axes, ds: xr.Dataset) -> float:
    """The histogram from `integrated`, with all that ε = 0 hides. Returns its bulk's height."""
    bins = counts.between_points(ds.sortby("lam")).compute()
    rho = bins["rho"].values
    edges = np.append(bins["lam_left"], bins["lam_right"][-1])
    line = Line2D(edges, np.append(rho, rho[-1]), color=COLORS[2], linewidth=1, gid=REFERENCE)
    line.set(drawstyle="steps-post", label="all states, counted")
    # The axis makes room for the bins, but not for those that hold a Dirac peak.
    ax.add_artist(line)
    top = min(np.nan_to_num(rho).max(), 1.5 * bulk_height(rho))
    ax.update_datalim([(edges[0], top)], updatex=False)
    return bulk_height(rho)


def draw_law(ax: Axes, law: Law, epsilon: float, lam: np.ndarray, color: Any) -> Line2D:
    """A law as a thin broken line over the range of ``lam``."""
    space: Any = np.geomspace if is_logarithmic(lam) else np.linspace
    fine = space(lam.min(), lam.max(), 2001)
    rho = law(fine, epsilon)
    line = Line2D(fine, rho, color=color, label=law.label, gid=REFERENCE)
    line.set(linestyle=_DASHES.get(law.function.__name__, "-."), linewidth=1, zorder=4)
    # The axis makes room for the law, but not for its singularities.
    ax.add_artist(line)
    ax.update_datalim([(fine[0], min(rho.max(), 1.2 * np.quantile(rho, 0.9)))], updatex=False)
    return line
