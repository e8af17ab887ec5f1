"""What one figure shows: a variable's mean, and the dimensions that make its axes and panels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dcavity.analysis import means
from dcavity.analysis.averages import mean_of, moments_over
from dcavity.analysis.fractal_dimension import finite_sizes
from dcavity.analysis.mobility_edge import TRANSFER, transfer_eigenvalue
from dcavity.analysis.stored import (
    experiment_of,
    has_matrix,
    has_samples,
    holds,
    kinds_in,
    require_samples,
    selections,
)
from dcavity.diagnostics import populations
from dcavity.errors import InputError
from dcavity.output.scales import is_numeric
from dcavity.output.style import COLORS
from dcavity.results import variable_of
from dcavity.settings import suggest
from dcavity.variables import Variable

DOUBTED = "in doubt"  # the flag beside a mean for points to cross out. No variable has a space
PLANE_AXES = ("lam", "lam_imag")

_FEW_PANELS = 12
_AXES = (
    "ln_rho",
    "lam",
    "lam_imag",
    "peak",
    "n_between",
)  # dimensions that make an axis if they can
_COUNTS = ("degree", "rank", "crossing", "q", "at")  # dimensions that make curves if they can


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
        cls,
        ds: xr.Dataset,
        name: str | None,
        x: str | None = None,
        by: Sequence[str] = (),
        **options: Any,
    ) -> Plot:
        """Compute the mean, and choose the axes so that the dimensions `by` are left for panels."""
        name = name or usual_variable(ds)
        # A user's other variables may have names that would be taken for the package's.
        ds = ds.drop_vars([key for key in map(str, ds) if key != name and not holds(ds, key)])
        pooled = variable_of(ds, name).look.pooled
        if has_samples(ds) and name in ds and pooled in ds[name].dims and pooled not in (x, *by):
            ds = ds.assign({name: mean_of(moments_over(ds[name], [pooled]))})
        is_transfer = name == TRANSFER and holds(ds, name)
        mean = transfer_eigenvalue(ds) if is_transfer else means.mean(ds, name)
        if not mean[name].size or not ds.sizes.get("sample", 1):
            raise InputError("the selection is empty, so there is nothing to plot")
        require_samples(ds, "plot")
        ds, mean = _sizes_with_values(ds.assign_attrs(mean.attrs), mean.compute(), name)
        ds = ds.assign_coords({dim: mean[dim].values for dim in set(mean.dims) - set(ds.dims)})
        if "n_between" in mean.dims:  # labels name the two sizes
            ds = ds.assign_coords(mean["n_between"].coords)
        if f"{name}_void" in mean:
            mean[name] = mean[name].where(~mean[f"{name}_void"])
        doubted = populations.doubted(ds, name) if holds(ds, name) else None
        if doubted is not None and set(doubted.dims) <= set(mean.dims):
            mean = mean.assign({DOUBTED: doubted.compute().broadcast_like(mean[name])})
        if name == "eigenvalues" and holds(ds, "eigenvalues_imag") and x is None:
            # Complex eigenvalues are drawn as dots, so their index makes no axis and no panels.
            return cls(ds, name, mean.isel(index=0, missing_dims="ignore"), PLANE_AXES, **options)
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
        """The number of combinations of values of these dimensions."""
        return math.prod(self.mean.sizes[dim] for dim in dims)

    def split(self, dims: Sequence[str]) -> Iterator[Plot]:
        """The plot at each combination of values of these dimensions."""
        for ds, mean in zip(selections(self.ds, dims), selections(self.mean, dims), strict=True):
            yield replace(self, ds=ds, mean=mean)

    def panel_dims(self) -> list[str]:
        """The dimensions that make panels unasked.

        Densities get a panel each, to leave room for their comparisons, until there are many.
        """
        free = self.free
        if not free or len(self.along) > 1:
            return free
        if "n" in free and np.inf in self.mean["n"].values.tolist():
            others = [dim for dim in free if dim != "n"]  # sizes belong beside their limit
            if self.count(others) <= _FEW_PANELS:
                return others
        if self.name == "rho" and self.count(free) <= _FEW_PANELS:
            return free
        sizes = self.mean.sizes
        as_curves = max(free, key=lambda dim: (sizes[dim] > 1, dim in _COUNTS, sizes[dim]))
        return [dim for dim in free if dim != as_curves]


def usual_variable(ds: xr.Dataset) -> str:
    """What to draw or export unasked: the density, or else the most telling of what is there."""
    if "rho" in ds or (has_samples(ds) and experiment_of(ds).grid):
        return "rho"
    rows = [variable_of(ds, name) for name in map(str, ds)]
    measured = [row.name for row in rows if row.is_measured]
    if measured:
        return measured[0]
    if has_samples(ds) and holds(ds, "energy"):
        if finite_sizes(ds).size > 1:
            return "fractal_dimension"
        return "gap_ratio" if ds.sizes.get("state", 1) > 2 else "vector_entropy"
    ranked = [row for row in rows if row.look.priority]
    if ranked:
        return max(ranked, key=lambda row: row.look.priority).name
    return next((row.name for row in rows if row.has_mean), "rho")


def main_figure_variable(ds: xr.Dataset) -> str:
    """The variable of a store's first figure: a phase diagram if it has one, or the usual."""
    is_everywhere = all(kind.name in variable_of(ds, TRANSFER).kinds for kind in kinds_in(ds))
    is_phases = holds(ds, TRANSFER) and is_everywhere and _phase_plane(ds[TRANSFER])
    return TRANSFER if is_phases else usual_variable(ds)


def _sizes_with_values(ds: xr.Dataset, mean: xr.Dataset, name: str) -> tuple[xr.Dataset, ...]:
    """The results without the sizes at which a variable has no meaning: n = inf, or all others."""
    known = mean[name].notnull()
    if has_samples(ds) and not has_matrix(ds).all() and not known.any():
        raise InputError(f"{name} has no values at the selected n, so there is nothing to plot")
    if "n" in known.dims and np.inf in mean["n"].values.tolist() and known.any():
        kept = np.flatnonzero(known.any([dim for dim in known.dims if dim != "n"]))
        mean = mean.isel(n=kept if kept.size > 1 else kept[0])
    if "n" in ds.dims and "n" in mean.coords and not mean["n"].variable.equals(ds["n"].variable):
        ds = ds.sel(n=mean["n"].values)
    return ds, mean


def _dimensions_along(
    ds: xr.Dataset, values: xr.DataArray, x: str | None, by: Sequence[str]
) -> tuple[str, ...]:
    """The horizontal dimension, and the vertical one if the figure is a map."""
    dims = list(map(str, values.dims))
    if x is not None and x not in dims:
        raise InputError(f"x = {x!r} is not a dimension of {values.name}. {suggest(x, dims)}")
    long = [dim for dim in dims if values.sizes[dim] > 1]
    preferred: list[str] = [dim for dim in _AXES if dim in long]
    if variable_of(values, str(values.name)).is_measured:
        swept = experiment_of(ds).ensemble.swept if has_samples(ds) else {}
        preferred += [dim for dim in reversed(long) if dim not in swept and dim not in by]
    elif set(PLANE_AXES) <= set(long) and x is None:
        return PLANE_AXES
    elif "ln_rho" in long and values.sizes.get("lam", 0) > len(COLORS) and x in (None, "lam"):
        return "lam", "ln_rho"
    elif values.name == TRANSFER and x is None and (plane := _phase_plane(values, by)):
        return plane

    def suitability(dim: str) -> tuple[int, ...]:
        # A sweep is a better axis than a count, such as that of the extremes.
        return dim in long, dim not in by, dim not in _COUNTS, values.sizes[dim]

    return (x or [*preferred, max(reversed(dims), key=suitability)][0],)


def _phase_plane(values: xr.DataArray, by: Sequence[str] = ()) -> tuple[str, ...]:
    """The two dimensions of a phase diagram, if there are two: λ, and the longest sweeps."""
    dims = [str(dim) for dim in values.dims if dim not in ("sample", "epsilon", "n", *by)]
    dims = [dim for dim in dims if values.sizes[dim] > 1 and is_numeric(values[dim])]
    dims.sort(key=lambda dim: (dim != "lam", -values.sizes[dim]))
    return tuple(dims[:2]) if len(dims) > 1 else ()
