"""The fractal dimensions D_q of eigenstates, from a sweep of the size N.

With I_q = Σ |ψ_i|^2q, the Rényi entropy S_q = ln ⟨I_q⟩ / (1 − q) grows as D_q ln N. At q = 1 it is
the mean of −Σ |ψ_i|² ln |ψ_i|².
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from dcavity.analysis.averages import count_of, mean_of, moments_over, results, stderr_of
from dcavity.analysis.stored import coordinate, findings_about, finished, require_real_axis
from dcavity.diagnostics import findings
from dcavity.errors import InputError


def fractal_dimension(ds: xr.Dataset) -> xr.Dataset:
    """The slope of S_q against ln N: fitted to all sizes, and between each size and the next."""
    require_real_axis(ds, "fractal_dimension")
    finished(ds, "vector_moment")  # a missing setting is named before a missing sweep
    sizes = finite_sizes(ds)
    if sizes.size < 2:
        raise InputError(
            "a fractal dimension needs two finite sizes or more. Sweep n in the experiment, as in "
            "n = [256, 1024, 4096], and do not select one."
        )
    entropy, error, samples = _renyi_entropy(ds.sel(n=sizes))
    fitted, fitted_error = _fit(entropy, error)
    slope, slope_error = _between_sizes(entropy, error)
    found = results(
        {
            "fractal_dimension": fitted,
            "fractal_dimension_stderr": fitted_error,
            "samples": samples.sum("n").astype(int),
            "fractal_slope": slope,
            "fractal_slope_stderr": slope_error,
        }
    )
    if doubts := findings_about(ds, "vector_moment"):
        found.attrs[findings.ATTRIBUTE] = findings.to_json(doubts)
    return found


def finite_sizes(ds: xr.Dataset) -> np.ndarray:
    """The selected values of n that a matrix can have, in ascending order."""
    if "n" not in ds.dims or ds["n"].dtype.kind not in "iuf":
        return np.empty(0)
    sizes = np.unique(ds["n"].values)
    return sizes[(sizes > 0) & np.isfinite(sizes)]


def _renyi_entropy(ds: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """S_q at each size, its standard error, and the number of samples behind it."""
    values, q = finished(ds, "vector_moment"), coordinate(ds, "q")
    if (q == 1).any():
        values = values.where(q != 1, finished(ds, "vector_entropy"))
    if "state" in values.dims:
        # The states of one matrix are correlated, so the error comes from whole samples.
        values = mean_of(moments_over(values, ["state"]))
    merged = moments_over(values)
    mean, error = mean_of(merged), stderr_of(merged)
    moment, factor = mean.where(q != 1), (1 - q).where(q != 1)
    entropy = mean.where(q == 1, np.log(moment) / factor)
    return entropy, error.where(q == 1, error / moment / abs(factor)), count_of(merged)


def _fit(entropy: xr.DataArray, error: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The least-squares slope against ln N. Sizes weigh alike, since their errors are noisy."""
    is_known = entropy.notnull()
    log_size = is_known * np.log(entropy["n"])
    centre = log_size.sum("n") / is_known.sum("n").clip(1)
    offset = is_known * (log_size - centre)
    spread = (offset**2).sum("n")
    weights = offset / spread.where(spread > 0)
    slope = (weights * entropy.fillna(0)).sum("n", skipna=False)
    variance = ((weights * error.where(is_known, 0)) ** 2).sum("n", skipna=False)
    return slope, variance**0.5


def _between_sizes(entropy: xr.DataArray, error: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The slope from each size to the next, along ``n_between``, their geometric mean."""
    sizes = entropy["n"].values
    lower, upper = sizes[:-1], sizes[1:]
    pairs = xr.Coordinates(
        {
            "n_between": np.sqrt(lower) * np.sqrt(upper),
            "n_lower": ("n_between", lower),
            "n_upper": ("n_between", upper),
        }
    )

    def ends(values: xr.DataArray) -> list[xr.DataArray]:
        values = values.drop_vars("n").rename(n="n_between").transpose(..., "n_between")
        return [values[..., :-1].assign_coords(pairs), values[..., 1:].assign_coords(pairs)]

    step = xr.DataArray(np.log(upper / lower), dims="n_between")
    (before, after), (first_error, second_error) = ends(entropy), ends(error)
    return (after - before) / step, (first_error**2 + second_error**2) ** 0.5 / step
