"""Integrals of the density: its cumulative, its moments, and counts of eigenvalues in intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from dcavity.analysis import densities
from dcavity.analysis.averages import (
    average,
    deviations_of,
    make_room,
    moments_over,
    results,
    summary,
)
from dcavity.analysis.bins import halfway, is_logarithmic
from dcavity.analysis.eigenvalues import count_up_to, each_spectrum, fraction_up_to, spectra
from dcavity.analysis.stored import (
    ascending,
    asks_for_exact,
    coordinate,
    finished,
    holds,
    kinds_in,
    methods_used,
    require_real_axis,
    select,
)
from dcavity.errors import InputError
from dcavity.solvers.request import is_real

_EXACT = "From all eigenvalues, without broadening."
_COUNTED = "From `integrated`: all eigenvalues, at epsilon > 0 under the Lorentzian."
_ON_GRID = (
    "Integrated over the grid alone. At epsilon > 0 this cuts off the Lorentzian tails. "
    "At epsilon = 0 it leaves out localised states and every Dirac peak"
)


def cumulative(ds: xr.Dataset, *, method: str, add_peaks: bool) -> xr.Dataset:
    """The mean weight up to each λ."""
    require_real_axis(ds, "cumulative")
    lam = coordinate(ds, "lam")

    def integral(rho: np.ndarray, peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        slack = 1e-9 * np.gradient(lam.values)  # a grid holds ±1 only within rounding
        passed = peaks[:, None] <= lam.values + slack
        return cumulative_trapezoid(rho, lam.values, initial=0) + weights @ passed

    if _is_exact(ds, method, add_peaks):
        weight = each_spectrum(fraction_up_to, lam, spectra(ds))
        covers = _EXACT
    elif holds(ds, "integrated"):
        weight, covers = finished(ds, "integrated"), _COUNTED
    else:
        weight, covers = _integrate(ds, integral, lam, add_peaks)
    return average(weight, "rho_cumulative").assign_attrs(covers=covers)


def moments(ds: xr.Dataset, orders: Sequence[int], *, method: str, add_peaks: bool) -> xr.Dataset:
    """The mean of ∫ λᵏ ρ(λ) dλ for each order k."""
    require_real_axis(ds, "moments")
    k = np.atleast_1d(orders)
    if k.ndim > 1 or k.dtype.kind not in "iu" or (k < 0).any():
        raise InputError(f"orders must be whole numbers, zero or above, not {orders!r}")
    order = xr.DataArray(k, dims="order", name="order")

    def integral(rho: np.ndarray, peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        lam = ds["lam"].values
        step = np.gradient(lam)
        step[[0, -1]] /= 2  # the trapezoidal rule
        return (rho * step) @ lam[:, None] ** k + weights @ peaks[:, None] ** k

    if _is_exact(ds, method, add_peaks):
        moment = each_spectrum(
            lambda eigenvalues, _: (eigenvalues[:, None] ** k).mean(0), order, spectra(ds)
        )
        covers = _EXACT
    else:
        moment, covers = _integrate(ds, integral, order, add_peaks)
    moment = moment if np.ndim(orders) else moment.squeeze("order")
    return average(moment, "moment").assign_attrs(covers=covers)


def _is_exact(ds: xr.Dataset, method: str, add_peaks: bool) -> bool:
    """Whether `method` asks for the eigenvalues, which cannot go with `add_peaks`."""
    exact = asks_for_exact(ds, method)
    if exact and add_peaks:
        raise InputError("add_peaks is for method='cavity': the eigenvalues include the peaks")
    return exact


def _integrate(
    ds: xr.Dataset, integral: Callable[..., np.ndarray], along: xr.DataArray, add_peaks: bool
) -> tuple[xr.DataArray, str]:
    """Each sample's ``integral(rho, peak positions, peak weights)``, and a text on what it covers.

    The integral is NaN for a sample that has not converged at every point.
    """
    ascending(ds, "an integral")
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

    found = xr.apply_ufunc(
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
    return found, _ON_GRID + (" not stored." if add_peaks else ".")


def histogram(ds: xr.Dataset, *, method: str, continuous: bool) -> xr.Dataset:
    """The mean density in bins, from the eigenvalues or from `integrated`."""
    if not asks_for_exact(ds, method):
        if continuous:
            raise InputError("continuous is for method='exact': at epsilon = 0, mean() gives that")
        return between_points(ds)
    if not holds(ds, "eigenvalues") and holds(ds, "integrated"):
        raise InputError(
            "there are no eigenvalues, which 'diagonalize' stores. "
            "histogram(method='cavity') counts the states without them."
        )
    return densities.histogram(ds, continuous=continuous)


def between_points(ds: xr.Dataset) -> xr.Dataset:
    """The mean density in the bins (λ_k, λ_k+1] between the selected points."""
    below, lam = finished(ds, "integrated"), ascending(ds, "a histogram")
    centres = halfway(lam, logarithmic=is_logarithmic(lam))
    density = below.diff("lam").assign_coords(lam=centres) / xr.DataArray(np.diff(lam), dims="lam")
    edges = {"lam_left": ("lam", lam[:-1]), "lam_right": ("lam", lam[1:])}
    found = make_room(average(density, "rho"), edges).assign_coords(edges)
    found["rho"].attrs[densities.LACKS] = "beyond the grid"
    return found


def count_variance(ds: xr.Dataset, start: float, stop: float | None, *, method: str) -> xr.Dataset:
    """The mean and the variance over samples of the number of eigenvalues in (start, stop]."""
    require_real_axis(ds, "count_variance")
    for name, end in (("start", start), ("stop", start if stop is None else stop)):
        if not (is_real(end) and np.isfinite(end)):
            raise InputError(f"{name} must be one finite number, not {end!r}")
    if stop is not None and stop <= start:
        raise InputError(f"start = {float(start):g} must be less than stop = {float(stop):g}")
    count = _counted if asks_for_exact(ds, method) else _integrated
    merged = moments_over(count(ds, float(start), stop), order=4)
    merged = make_room(merged, ["count", "count_stderr", "samples"])
    mean = summary(merged, "count")
    n = mean["samples"].where(mean["samples"] > 1)
    variance, fourth = deviations_of(merged) / (n - 1), deviations_of(merged, 4) / n
    error = np.sqrt((fourth - variance**2 * (n - 3) / (n - 1)).clip(0) / n.where(n > 3))
    return results({**mean.data_vars, "count_variance": variance, "count_variance_stderr": error})


def _counted(ds: xr.Dataset, start: float, stop: float | None) -> xr.DataArray:
    """Each sample's number of stored eigenvalues in (start, stop]."""

    def between(eigenvalues: np.ndarray, stops: np.ndarray) -> np.ndarray:
        return count_up_to(eigenvalues, stops) - count_up_to(eigenvalues, start)

    stops = _beyond(ds, start)["lam"] if stop is None else xr.DataArray(float(stop), name="lam")
    return each_spectrum(between, stops, spectra(ds))


def _integrated(ds: xr.Dataset, start: float, stop: float | None) -> xr.DataArray:
    """Each sample's number of eigenvalues in (start, stop], from `integrated`."""
    if not any(kind.has_matrix for kind in kinds_in(ds)):
        raise InputError("at n = inf there is no number of eigenvalues: use cumulative()")
    coordinate(ds, "lam")  # this refuses a store without a grid
    first = select(ds, {"lam": start})
    below = finished(first, "integrated").drop_vars("lam")
    if "lanczos" in methods_used(ds):
        raise InputError(
            "the noise of the lanczos method would pass for variance of the count. Use another "
            "method in the experiment, or diagonalize = true and count_variance(method='exact')."
        )
    last = _beyond(ds, first["lam"].item()) if stop is None else select(ds, {"lam": float(stop)})
    return (finished(last, "integrated") - below) * finished(ds, "matrix_size")


def _beyond(ds: xr.Dataset, start: float) -> xr.Dataset:
    """The selection of the points above `start`."""
    lam = coordinate(ds, "lam").values
    # An even grid holds a round number only within rounding.
    beyond = lam > start + 1e-9 * np.diff(np.unique(lam)).min(initial=1)
    if not lam.ndim or not beyond.any():
        raise InputError(f"the selection has no values of lam above start = {start:g}: give stop")
    return ds.isel(lam=beyond)
