"""Means over samples, with their standard errors. Nothing here computes a Dask array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dcavity.analysis import spectrum
from dcavity.analysis.stored import coordinate
from dcavity.errors import InputError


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
    result = xr.Dataset({name: mean, f"{name}_stderr": stderr, "samples": samples.astype(int)})
    # The factor gives each variable a last task of its own. Without one, dask.compute(dataset)
    # fuses away a variable that another depends on, and fails.
    return result * 1


def histogram(ds: xr.Dataset, *, continuous: bool, finer: int = 1) -> xr.Dataset:
    """The mean density of eigenvalues in the grid's bins, or in ``finer`` parts of each."""
    lam, width = coordinate(ds, "lam"), spectrum.bin_width(ds) / finer
    if finer > 1:
        centres = lam.values[:, None] + width * (np.arange(finer) - (finer - 1) / 2)
        lam = xr.DataArray(centres.ravel(), dims="lam", name="lam")
    eigenvalues = spectrum.continuous_spectra(ds) if continuous else spectrum.spectra(ds)
    bins = spectrum.each_spectrum(spectrum.in_bins, lam, eigenvalues, width)
    return average(bins, "rho", ["pool", "sample"] if continuous else ["sample"])


def broadened(ds: xr.Dataset, epsilon: float | None) -> xr.Dataset:
    """The mean of the eigenvalues' Lorentzians, for one ε or for each positive one stored."""
    if epsilon is None:
        stored = coordinate(ds, "epsilon").values
        if not stored.any():
            raise InputError("epsilon is 0: use histogram(), or give broadened(epsilon=...)")
        values = stored[stored > 0] if stored.ndim else stored
    elif np.ndim(epsilon) or not 0 < epsilon < np.inf:
        raise InputError(f"epsilon must be one positive number, not {epsilon!r}")
    else:
        values = np.array(epsilon, float)
    widths = xr.DataArray(values, {"epsilon": values}, ["epsilon"] * values.ndim)
    return average(spectrum.broadened(ds, widths), "rho")
