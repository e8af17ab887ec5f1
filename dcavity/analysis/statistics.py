"""Means over samples, with their standard errors. Nothing here computes a Dask array."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from dcavity.analysis import spectrum
from dcavity.analysis.stored import coordinate, finished
from dcavity.errors import InputError

_COVERS = {
    "exact": "From all eigenvalues, without broadening.",
    "cavity": (
        "Integrated over the grid alone. At epsilon > 0 this cuts off the Lorentzian tails. "
        "At epsilon = 0 it leaves out every Dirac peak"
    ),
}


def average(values: xr.DataArray, name: str) -> xr.Dataset:
    """The mean over samples, its standard error, and how many samples are not NaN."""
    samples = values.count("sample")
    # Sums need one pass. Subtracting the mean first would keep every chunk in memory.
    mean = values.sum("sample") / samples.where(samples > 0)
    spread = ((values**2).sum("sample") - samples * mean**2).clip(min=0)
    stderr = np.sqrt(spread / (samples * (samples - 1)).where(samples > 1))
    result = xr.Dataset({name: mean, f"{name}_stderr": stderr, "samples": samples})
    return result.drop_attrs()


def histogram(ds: xr.Dataset, *, continuous: bool) -> xr.Dataset:
    """The mean density of eigenvalues in the grid's bins."""
    eigenvalues = spectrum.spectra(ds)
    if continuous:
        eigenvalues = spectrum.without_peaks(eigenvalues)
    bins = spectrum.binned(eigenvalues, coordinate(ds, "lam"), spectrum.bin_width(ds))
    return average(bins, "rho").drop_vars("epsilon", errors="ignore")


def broadened(ds: xr.Dataset, epsilon: float | None) -> xr.Dataset:
    """The mean of the eigenvalues' Lorentzians, for one ε or for each positive one stored."""
    if epsilon is None:
        stored = coordinate(ds, "epsilon")
        widths = [width for width in np.atleast_1d(stored.values).tolist() if width > 0]
        if not widths:
            raise InputError("epsilon is 0: use histogram(), or give broadened(epsilon=...)")
    elif np.ndim(epsilon) or not 0 < epsilon < np.inf:
        raise InputError(f"epsilon must be one positive number, not {epsilon!r}")
    else:
        widths = [float(epsilon)]
    curves = [average(spectrum.broadened(ds, w), "rho").assign_coords(epsilon=w) for w in widths]
    return stack(curves) if epsilon is None and "epsilon" in ds.dims else curves[0]


def stack(results: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join results for single values of ε into a dimension."""
    return xr.concat(
        results, "epsilon", data_vars="all", coords="minimal", compat="override", join="exact"
    )


def cumulative(ds: xr.Dataset, *, method: str, add_peaks: bool) -> xr.Dataset:
    """The mean weight up to each λ."""
    lam = coordinate(ds, "lam")
    if _is_exact(method, add_peaks):
        weight = spectrum.each_spectrum(spectrum.spectra(ds), lam, spectrum.share_up_to)
    else:
        rho = _whole_curves(ds)
        weight = rho.cumulative_integrate("lam").where(rho.notnull())
        if add_peaks:
            slack = 1e-9 * spectrum.bin_width(ds)  # the grid holds ±1 only within rounding
            weight = weight + _peak_sum(ds, lambda peak: peak <= lam + slack)
    return _described(average(weight, "cumulative"), method, add_peaks)


def moments(ds: xr.Dataset, orders: Sequence[int], *, method: str, add_peaks: bool) -> xr.Dataset:
    """The mean of ∫ λᵏ ρ(λ) dλ for each order k."""
    powers = np.asarray(orders)
    if powers.ndim > 1 or powers.dtype.kind not in "iu" or (powers < 0).any():
        raise InputError(f"orders must be whole numbers, zero or above, not {orders!r}")
    order = xr.DataArray(powers, dims=["order"][: powers.ndim], name="order")
    order = order.assign_coords(order=order)
    if _is_exact(method, add_peaks):
        moment = spectrum.each_spectrum(
            spectrum.spectra(ds), order, lambda e, k: (e ** k[:, None]).mean(axis=1)
        )
    else:
        rho = _whole_curves(ds)
        lam = rho["lam"]
        step = np.gradient(lam.values)
        step[[0, -1]] /= 2  # the trapezoidal rule
        moment = xr.dot(rho, lam**order * lam.copy(data=step), dim="lam")
        if add_peaks:
            moment = moment + _peak_sum(ds, lambda peak: peak**order)
    return _described(average(moment, "moment"), method, add_peaks)


def _is_exact(method: str, add_peaks: bool) -> bool:
    if method not in _COVERS:
        raise InputError(f"method must be 'cavity' or 'exact', not {method!r}")
    if method == "exact" and add_peaks:
        raise InputError("add_peaks is for method='cavity': the eigenvalues include the peaks")
    return method == "exact"


def _whole_curves(ds: xr.Dataset) -> xr.DataArray:
    """The samples that converged at every point: across a gap there is no integral."""
    lam = coordinate(ds, "lam").values
    if lam.size < 2 or (np.diff(lam) <= 0).any():
        raise InputError("an integral needs two values of lam or more, in ascending order")
    rho = finished(ds, "rho")
    return rho.where(rho.notnull().all("lam"))


def _peak_sum(ds: xr.Dataset, factor: Callable[[xr.DataArray], xr.DataArray]) -> xr.DataArray:
    """Σ weight × factor(position) over the stored peaks, at ε = 0 and nothing elsewhere."""
    weight = finished(ds, "peak_weight")
    if "peak" not in weight.dims:
        weight = weight.expand_dims("peak")
    total = xr.dot(weight, factor(weight["peak"]), dim="peak")
    return total.where(coordinate(ds, "epsilon") == 0, 0)


def _described(result: xr.Dataset, method: str, add_peaks: bool) -> xr.Dataset:
    if method == "exact":
        return result.drop_vars("epsilon", errors="ignore").assign_attrs(covers=_COVERS[method])
    return result.assign_attrs(covers=_COVERS[method] + (" not stored." if add_peaks else "."))
