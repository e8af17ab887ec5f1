"""The distribution of ln ρ_i across the spectrum, as a map."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from dcavity.analysis.bins import edges_around
from dcavity.output.axes import follow_spacing
from dcavity.output.figure import COLORS
from dcavity.output.labels import axis_label
from dcavity.variables import LN_RHO_STEP


def is_map(ds: xr.Dataset, name: str, x: str | None) -> bool:
    """Whether there are distributions at too many λ to give each a curve."""
    many = ds.sizes.get("lam", 0) > len(COLORS) and ds.sizes.get("ln_rho", 0) > 1
    return name == "ln_rho_histogram" and many and x in (None, "lam")


def occupied(mean: xr.DataArray) -> tuple[float, float]:
    """The range of ln ρ_i that holds nodes, which is a small part of the fixed bins."""
    held = (mean > 0).any([dim for dim in mean.dims if dim != "ln_rho"]).values
    centres = mean["ln_rho"].values[held if held.any() else slice(None)]
    return centres.min() - 2 * LN_RHO_STEP, centres.max() + 2 * LN_RHO_STEP


def draw_map(ax: Axes, mean: xr.DataArray, *, log: bool) -> None:
    """The share of the nodes as a colour, with λ across and ln ρ_i upwards."""
    mean = mean.sortby(["ln_rho", "lam"]).transpose("ln_rho", "lam")
    lam, shares = mean["lam"].values, np.ma.masked_where(~(mean.values > 0), mean.values)
    follow_spacing(ax, lam)
    norm = LogNorm() if log and shares.count() else Normalize(0)
    edges = edges_around(lam), edges_around(mean["ln_rho"].values)
    mesh = ax.pcolormesh(*edges, shares, cmap="viridis_r", norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=axis_label("ln_rho_histogram"))
    ax.set(xlabel=axis_label("lam"), ylabel=axis_label("ln_rho"), ylim=occupied(mean))
