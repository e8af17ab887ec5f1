"""What a curve is set beside: diagonalisation, the count of all states, the laws, and more."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dcavity import laws
from dcavity.analysis import densities, means
from dcavity.analysis.bins import is_logarithmic
from dcavity.analysis.integrals import between_points
from dcavity.analysis.stored import coordinate, ensemble_of, holds
from dcavity.ensembles import Covariance, Ensemble, Poisson, Regular
from dcavity.errors import InputError
from dcavity.output.curves import FEW_CURVES, REFERENCE, draw_errors
from dcavity.output.labels import literal
from dcavity.output.scales import bulk_height, compress_beyond
from dcavity.output.style import COLORS, EXACT, LAW
from dcavity.settings import suggest
from dcavity.variables import Level

_MOST_MARKERS = 300
_DASHES = {"ema": ":", "sda": "--", "sema": "--", "kesten_mckay": "--"}
_LABELS = {
    "kesten_mckay": "Kesten–McKay",
    "ema": "EMA",
    "sda": "SDA",
    "sema": "SEMA",
    "wigner": "Wigner",
    "marchenko_pastur": "Marchenko–Pastur",
}
_NAMED = ("bimodal", "unit", "gaussian")  # the laws know nothing of other weights
DENSE = 10  # the connectivity from which a dense limit is drawn unasked


def draw_references(
    ax: Axes,
    points: list[xr.Dataset],
    name: str,
    colors: list[Any],
    *,
    exact: bool | None,
    laws: bool | str | Sequence[str] | None,
    is_alone: bool,
) -> float:
    """Draw what belongs beside each curve of a store. Returns the height that it needs."""
    few, heights = len(points) <= FEW_CURVES, [0.0]
    if exact is None:
        exact = few and holds(points[0], "eigenvalues")
    if laws is None:
        laws = few
    if name != "rho":
        laws = False
    drawn: dict[tuple[Law, float], Line2D] = {}
    for ds, color in zip(points, colors, strict=True):
        if exact:
            heights.append(_draw_exact(ax, ds, name, EXACT if is_alone else color))
        counted = holds(ds, "integrated") and ds.sizes["lam"] > 1
        if is_alone and name == "rho" and counted and not float(coordinate(ds, "epsilon")):
            heights.append(_draw_all_states(ax, ds))
        for law in laws_for(ensemble_of(ds), laws) if laws else []:
            key = law, float(coordinate(ds, "epsilon"))
            if key in drawn:
                drawn[key].set_color(LAW)  # it belongs to no one curve
            else:
                drawn[key] = draw_law(ax, *key, ds["lam"].values, LAW if is_alone else color)
    return max(heights)


def draw_local(ax: Axes, result: xr.Dataset) -> None:
    """The local densities of one matrix: a few one by one, or the range that most lie in."""
    lam, local = result["lam"].values, result["rho_local"].values
    if len(local) < len(COLORS):
        for node, rho, color in zip(result["node"].values, local, COLORS[1:], strict=False):
            ax.plot(lam, rho, color=color, linewidth=0.8, label=literal(f"node {node}"))
    else:
        low, high = np.quantile(local, [0.1, 0.9], axis=0)
        label = f"middle 80 % of {len(local):,} local densities"
        ax.fill_between(lam, low, high, color=COLORS[4], alpha=0.35, linewidth=0, label=label)


def draw_extremes(ax: Axes, points: list[xr.Dataset], colors: list[Any], *, is_alone: bool) -> None:
    """Mark the mean lowest and highest eigenvalues, and widen the axis to hold them."""
    lam = held = points[0]["lam"].values
    for ds, color in zip(points, colors, strict=True):
        found = [
            means.mean(ds, name)[name].values for name in ("lowest", "highest") if holds(ds, name)
        ]
        marks = np.concatenate([np.ravel(each) for each in found])
        # A logarithmic axis has no place for a Laplacian's zero.
        marks = marks[np.isfinite(marks) if ax.get_xscale() != "log" else marks >= lam.min() / 100]
        mark_on_axis(ax, marks, "d", LAW if is_alone else color, "extreme eigenvalues")
        held = np.append(held, marks)
    if ax.get_xscale() == "linear":
        compress_beyond(ax, abs(lam).max(), np.array([held.min(), held.max()]))


def draw_levels(ax: Axes, levels: Sequence[Level]) -> None:
    """Horizontal lines at the values that tell localised from extended states."""
    for value, dashes, label in levels:
        ax.axhline(value, color=LAW, linestyle=dashes, linewidth=0.8, label=label, gid=REFERENCE)


def mark_on_axis(ax: Axes, lam: Any, marker: str, color: Any, label: str) -> None:
    """Markers along the bottom, for values of λ that have no height."""
    if len(lam):
        look = {"color": color, "label": label, "markersize": 5, "clip_on": False, "gid": REFERENCE}
        ax.plot(lam, np.full(len(lam), 0.02), marker, transform=ax.get_xaxis_transform(), **look)


def _draw_exact(ax: Axes, ds: xr.Dataset, name: str, color: Any) -> float:
    """Draw the variable as the eigenvalues give it. Returns the height of its bulk."""
    lam, epsilon = ds["lam"].values, float(coordinate(ds, "epsilon"))
    mean = densities.from_eigenvalues(ds, name, epsilon).compute()
    exact = mean[name].values
    if np.isnan(exact).all():
        return 0.0
    look: dict[str, Any] = {"color": color, "label": "diagonalisation", "gid": REFERENCE}
    if lam.size > _MOST_MARKERS:
        ax.plot(lam, exact, linewidth=3.5, alpha=0.45, **look)
    else:
        ax.plot(lam, exact, "s", markersize=3.5, fillstyle="none", markeredgewidth=0.7, **look)
    draw_errors(ax, lam, mean, name, color, band=lam.size > _MOST_MARKERS)
    return bulk_height(exact)


def _draw_all_states(ax: Axes, ds: xr.Dataset) -> float:
    """The histogram from `integrated`, with all that ε = 0 hides. Returns its bulk's height."""
    bins = between_points(ds.sortby("lam")).compute()
    rho = bins["rho"].values
    edges = np.append(bins["lam_left"], bins["lam_right"][-1])
    line = Line2D(edges, np.append(rho, rho[-1]), color=COLORS[2], linewidth=1, gid=REFERENCE)
    line.set(drawstyle="steps-post", label="all states, counted")
    # The axis makes room for the bins, but not for those that hold a Dirac peak.
    ax.add_artist(line)
    draw_errors(ax, bins["lam"].values, bins, "rho", COLORS[2], band=False)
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


@dataclass(frozen=True)
class Law:
    """One of `dcavity.laws`, for a matrix times ``scale``, plus Cauchy disorder of ``width``."""

    function: Callable[..., np.ndarray]
    parameters: tuple[float, ...]
    scale: float = 1.0
    width: float = 0.0

    @property
    def label(self) -> str:
        label = _LABELS[self.function.__name__]
        return f"{label} (Lloyd)" if self.width else label

    def __call__(self, lam: np.ndarray, epsilon: float) -> np.ndarray:
        epsilon += self.width  # Lloyd: on average, such disorder only broadens
        unscaled = self.function(lam / self.scale, *self.parameters, epsilon=epsilon / self.scale)
        return unscaled / self.scale


def laws_for(ensemble: Ensemble, wanted: bool | str | Sequence[str] = True) -> list[Law]:
    """The laws to draw for one ensemble: those that suit it, none, or those named."""
    if wanted is False:
        return []
    suited, limits = _candidates(ensemble)
    if wanted is True:
        return suited
    applying = {law.function.__name__: law for law in suited + limits}
    names = [wanted] if isinstance(wanted, str) else wanted
    for name in names:
        if name not in _LABELS:
            raise InputError(f"there is no law {name!r}. {suggest(name, _LABELS)}")
        if name not in applying:
            raise InputError(f"the law {name!r} does not apply to {ensemble!r}")
    return [applying[name] for name in names]


def _candidates(ensemble: Ensemble) -> tuple[list[Law], list[Law]]:
    """The laws that describe the ensemble, and the dense limit that it tends to."""
    if not isinstance(ensemble, Covariance | Poisson | Regular) or ensemble.weights not in _NAMED:
        return [], []
    if not ensemble.is_hermitian:
        return [], []
    # The recursion sees squared weights only, so unit weights count as ±1.
    if isinstance(ensemble, Covariance) and ensemble.diagonal:
        d = ensemble.d
        alpha = ensemble.aspect_ratio
        limit = Law(laws.marchenko_pastur, (alpha,))
        sparse = [] if ensemble.weights == "gaussian" else [Law(laws.sema, (d, alpha))]
        return _with_limit(sparse, limit, min(d, alpha * d))
    if isinstance(ensemble, Covariance) or ensemble.operator != "matrix" or not ensemble.c:
        return [], []
    c, scale, width = ensemble.c, ensemble.scale, ensemble.width
    connected = c >= (3 if isinstance(ensemble, Regular) else DENSE)  # but for a few nodes
    if (width and ensemble.disorder != "cauchy") or (ensemble.component != "all" and not connected):
        return [], []
    if ensemble.weights == "gaussian":
        limit = Law(laws.wigner, (scale,), width=width)
        return _with_limit([], limit, c)
    limit = Law(laws.wigner, (scale * math.sqrt(c),), width=width)
    if isinstance(ensemble, Regular):
        return [Law(laws.kesten_mckay, (c,), scale, width)], [limit]
    sparse = [Law(law, (c,), scale, width) for law in (laws.ema, laws.sda)]
    return _with_limit(sparse, limit, c)


def _with_limit(sparse: list[Law], limit: Law, degree: float) -> tuple[list[Law], list[Law]]:
    """The dense limit joins the laws that suit an ensemble once its degree is large."""
    return [*sparse, limit] if degree >= DENSE else sparse, [limit]
