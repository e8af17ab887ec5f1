"""The cumulative density and the moments, sample by sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from dcavity.analysis import spectrum
from dcavity.analysis.statistics import average
from dcavity.analysis.stored import coordinate, finished
from dcavity.errors import InputError

_COVERS = {
    "exact": "From all eigenvalues, without broadening.",
    "cavity": (
        "Integrated over the grid alone. At epsilon > 0 this cuts off the Lorentzian tails. "
        "At epsilon = 0 it leaves out every Dirac peak"
    ),
}


def cumulative(ds: xr.Dataset, *, method: str, add_peaks: bool) -> xr.Dataset:
    """The mean weight up to each λ."""
    lam = coordinate(ds, "lam")

    def integral(rho: np.ndarray, peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        slack = 1e-12 * np.ptp(lam.values)  # a grid holds ±1 only within rounding
        passed = peaks[:, None] <= lam.values + slack
        return cumulative_trapezoid(rho, lam.values, initial=0) + weights @ passed

    if _is_exact(method, add_peaks):
        weight = spectrum.each_spectrum(spectrum.share_up_to, lam, spectrum.spectra(ds))
    else:
        weight = _integrate(ds, integral, lam, add_peaks)
    return _described(average(weight, "rho_cumulative"), method, add_peaks)


def moments(ds: xr.Dataset, orders: Sequence[int], *, method: str, add_peaks: bool) -> xr.Dataset:
    """The mean of ∫ λᵏ ρ(λ) dλ for each order k."""
    k = np.atleast_1d(orders)
    if k.ndim > 1 or k.dtype.kind not in "iu" or (k < 0).any():
        raise InputError(f"orders must be whole numbers, zero or above, not {orders!r}")
    order = xr.DataArray(k, dims="order", name="order")

    def integral(rho: np.ndarray, peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        lam = ds["lam"].values
        step = np.gradient(lam)
        step[[0, -1]] /= 2  # the trapezoidal rule
        return (rho * step) @ lam[:, None] ** k + weights @ peaks[:, None] ** k

    if _is_exact(method, add_peaks):
        moment = spectrum.each_spectrum(
            lambda eigenvalues, _: (eigenvalues[:, None] ** k).mean(0), order, spectrum.spectra(ds)
        )
    else:
        moment = _integrate(ds, integral, order, add_peaks)
    moment = moment if np.ndim(orders) else moment.squeeze("order")
    return _described(average(moment, "moment"), method, add_peaks)


def _is_exact(method: str, add_peaks: bool) -> bool:
    if method not in _COVERS:
        raise InputError(f"method must be 'cavity' or 'exact', not {method!r}")
    if method == "exact" and add_peaks:
        raise InputError("add_peaks is for method='cavity': the eigenvalues include the peaks")
    return method == "exact"


def _integrate(
    ds: xr.Dataset, integral: Callable[..., np.ndarray], along: xr.DataArray, add_peaks: bool
) -> xr.DataArray:
    """``integral(rho, peak positions, peak weights)`` for the samples that have no gap."""
    lam = coordinate(ds, "lam").values
    if lam.size < 2 or (np.diff(lam) <= 0).any():
        raise InputError("an integral needs two values of lam or more, in ascending order")
    rho, dim = finished(ds, "rho"), str(along.name)
    weights, peaks = xr.DataArray([0.0], dims="peak"), np.zeros(1)
    if add_peaks:
        weights = finished(ds, "peak_weight")
        peaks = np.atleast_1d(coordinate(ds, "peak").values)
        weights = weights if "peak" in weights.dims else weights.expand_dims("peak")
        weights = weights.chunk(peak=-1) if weights.chunks else weights

    def block(rho: np.ndarray, weights: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        # At ε > 0 the density holds the peaks already.
        values = integral(rho, peaks, np.where(np.expand_dims(sharp, -1), weights, 0))
        return np.where(np.isnan(rho).any(axis=-1, keepdims=True), np.nan, values)

    return xr.apply_ufunc(
        block,
        rho.chunk(lam=-1) if rho.chunks else rho,
        weights,
        add_peaks and coordinate(ds, "epsilon") == 0,
        input_core_dims=[["lam"], ["peak"], []],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {dim: along.size}},
        keep_attrs=False,
    ).assign_coords({dim: along.values})


def _described(result: xr.Dataset, method: str, add_peaks: bool) -> xr.Dataset:
    if method == "exact":
        return result.assign_attrs(covers=_COVERS[method])
    return result.assign_attrs(covers=_COVERS[method] + (" not stored." if add_peaks else "."))
