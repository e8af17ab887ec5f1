"""Means over samples, with their standard errors. Nothing here computes a Dask array."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dcavity.analysis.bins import bins_of
from dcavity.analysis.eigenvalues import (
    TERMS,
    continuous_spectra,
    each_spectrum,
    in_bins,
    of_resolvent,
    spectra,
)
from dcavity.analysis.stored import coordinate, experiment_of, finished, has_samples, variable
from dcavity.errors import InputError
from dcavity.solvers.exact.dense import broaden
from dcavity.solvers.request import is_real

# The variables that the eigenvalues give too.
DIAGONALISED = ("rho", *TERMS)

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


def powers(values: np.ndarray) -> np.ndarray:
    """1, x and x² along a new last axis, or zeros where x is NaN."""
    present = ~np.isnan(values)
    x = np.where(present, values, 0.0)
    return np.stack([present, x, x * x], axis=-1)


def mean_and_error(samples: Any, total: Any, squares: Any) -> tuple[Any, Any]:
    """The mean and its standard error from the sums of `powers`, as arrays of any kind."""
    mean = total / xr.where(samples > 0, samples, np.nan)
    spread = (squares - samples * mean**2).clip(0, None)
    return mean, np.sqrt(spread / xr.where(samples > 1, samples * (samples - 1), np.nan))


def average(values: xr.DataArray, name: str, over: Sequence[str] = ("sample",)) -> xr.Dataset:
    """The mean over samples, its standard error, and how many samples are not NaN."""
    # A single reduction releases each chunk as soon as it is read. Several need not, and
    # subtracting the mean first would keep them all in memory.
    sums = xr.apply_ufunc(
        powers,
        values,
        output_core_dims=[["_power"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"_power": 3}},
        keep_attrs=False,
    ).sum(over, skipna=False)
    samples, total, squares = (sums.isel(_power=k) for k in range(3))
    mean, stderr = mean_and_error(samples, total, squares)
    return results({name: mean, f"{name}_stderr": stderr, "samples": samples.astype(int)})


def make_room(values: _Labelled, names: Iterable[str]) -> _Labelled:
    """Put "ensemble_" before each parameter of a user's function that has one of these names."""
    return values.rename({name: f"ensemble_{name}" for name in names if name in values.coords})


def results(arrays: Mapping[Any, Any]) -> xr.Dataset:
    """These arrays as a Dataset."""
    # The factor gives each variable a last task of its own. Without one, dask.compute(dataset)
    # fuses away a variable that another depends on, and fails.
    return xr.Dataset({name: make_room(array, arrays) for name, array in arrays.items()}) * 1


def mean(ds: xr.Dataset, name: str) -> xr.Dataset:
    """The mean of a variable with its error. A result without samples has both already."""
    if not has_samples(ds):
        variable(ds, name)
        return ds[[each for each in (name, f"{name}_stderr") if each in ds]]
    noisy = experiment_of(ds).is_noisy
    if noisy and name in ("rho_stderr", "solved_by") and name in ds:
        raise InputError(
            f"{name} describes single samples and has no mean: read ds.{name}. "
            "The mean of 'rho' comes with its own error."
        )
    found = average(finished(ds, name), name)
    if noisy and name == "rho" and "rho_stderr" in ds:
        # Each sample has its own probes, so the scatter of two or more holds their noise already.
        own = average(finished(ds, "rho_stderr"), "rho")["rho"]
        error = found["rho_stderr"].where(found["samples"] != 1, own.where(own > 0))
        found = results({**found.data_vars, "rho_stderr": error})
    warnings = {"warnings": ds.attrs["warnings"]} if "warnings" in ds.attrs else {}
    return found.assign_attrs(warnings, method=experiment_of(ds).method)


def histogram(ds: xr.Dataset, *, continuous: bool, finer: int = 1) -> xr.Dataset:
    """The mean density of eigenvalues in the grid's bins, or in ``finer`` parts of each."""
    lam, edges = coordinate(ds, "lam"), bins_of(ds)
    if finer > 1:
        cuts = np.linspace(edges[0], edges[1], finer + 1, axis=1)
        edges = np.array([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        lam = xr.DataArray(edges.mean(axis=0), dims="lam", name="lam")
    eigenvalues = continuous_spectra(ds) if continuous else spectra(ds)
    bins = each_spectrum(partial(in_bins, edges=edges), lam, eigenvalues)
    return average(bins, "rho", ["pool", "sample"] if continuous else ["sample"])


def broadened(ds: xr.Dataset, epsilon: float | None) -> xr.Dataset:
    """The mean of the eigenvalues' Lorentzians, for one ε or for each positive one stored."""
    if epsilon is None:
        stored = coordinate(ds, "epsilon").values
        if not stored.any():
            raise InputError("epsilon is 0: use histogram(), or give broadened(epsilon=...)")
        values = stored[stored > 0] if stored.ndim else stored
    elif not (is_real(epsilon) and 0 < epsilon < np.inf):
        raise InputError(f"epsilon must be one positive number, not {epsilon!r}")
    else:
        values = np.array(epsilon, float)
    widths = xr.DataArray(values, {"epsilon": values}, ["epsilon"] * values.ndim)
    lam = coordinate(ds, "lam")
    return average(each_spectrum(broaden, lam, spectra(ds), widths), "rho")


def from_eigenvalues(ds: xr.Dataset, name: str, epsilon: float) -> xr.Dataset:
    """One of `DIAGONALISED` as it compares with this ε: at 0, the density lacks the Dirac peaks."""
    if name == "rho":
        found = broadened(ds, epsilon) if epsilon else histogram(ds, continuous=True)
    else:
        curve, lam = partial(of_resolvent, name=name), coordinate(ds, "lam")
        found = average(each_spectrum(curve, lam, spectra(ds), epsilon), name)
    return found.assign_coords(epsilon=float(epsilon))
