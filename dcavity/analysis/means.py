"""The mean of any variable over samples, with its standard error. It is as lazy as the Dataset."""

from __future__ import annotations

import numpy as np
import xarray as xr

from dcavity import moments
from dcavity.analysis.averages import average, count_of, joint_moments, mean_of, results, summary
from dcavity.analysis.fractal_dimension import fractal_dimension
from dcavity.analysis.gap_ratio import gap_ratio
from dcavity.analysis.stored import (
    experiment_of,
    finished,
    has_matrix,
    has_samples,
    holds,
    variable,
    where_done,
)
from dcavity.diagnostics import findings
from dcavity.errors import InputError
from dcavity.results import variable_of
from dcavity.variables import Variable

# The variables that no store holds, and the analyses that give them.
_DERIVED = {
    "gap_ratio": gap_ratio,
    "fractal_dimension": fractal_dimension,
    "fractal_slope": fractal_dimension,
}
_VOID_SHARE = 0.1  # of a mean, which samples without a state there may contribute


def mean(ds: xr.Dataset, name: str) -> xr.Dataset:
    """The mean of a variable with its error. A result without samples has both already."""
    if not has_samples(ds):
        return _as_given(ds, name)
    row = variable_of(ds, name)
    if row.is_measured:
        found = average(where_done(ds, name), name)
        found[name].attrs["measured"] = 1
        return found
    if name in _DERIVED:
        return _as_given(_DERIVED[name](ds), name)
    if name in ds and not row.has_mean:
        raise InputError(
            f"{name} describes single samples and has no mean: read ds.{name}. "
            "Every mean comes with its own error."
        )
    values = finished(ds, name)
    found = _with_own_errors(ds, row) if holds(ds, f"{name}_stderr") else average(values, name)
    if holds(ds, f"{name}_void"):
        found[f"{name}_void"] = _is_void(values, ds[f"{name}_void"])
    if findings.NOTES in ds.attrs:
        found[name].attrs[findings.NOTES] = ds.attrs[findings.NOTES]
    if findings.ATTRIBUTE in ds.attrs:
        found.attrs[findings.ATTRIBUTE] = ds.attrs[findings.ATTRIBUTE]
    return found.assign_attrs(method=experiment_of(ds).method)


def _as_given(result: xr.Dataset, name: str) -> xr.Dataset:
    """A variable of a result without samples, with all that describes its values."""
    dims = set(variable(result, name).dims)
    beside = (f"{name}_stderr", "samples", "reason", f"{name}_void")
    kept = [each for each in beside if each in result and set(result[each].dims) <= dims]
    return result[[name, *kept]]


def _with_own_errors(ds: xr.Dataset, row: Variable) -> xr.Dataset:
    """The mean of samples that each have a standard error of their own, or NaN in its place."""

    def terms(values: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
        variances = np.where(np.isnan(values), np.nan, np.square(errors))
        return [moments.singly(values), moments.singly(variances)]

    stderr = f"{row.name}_stderr"
    values, variances = joint_moments(terms, [finished(ds, row.name), finished(ds, stderr)], 2)
    samples, variance = count_of(values), mean_of(variances)
    if not row.has_shared_error:
        variance = variance / samples.where(samples > 0)
    # The scatter of two matrices holds their noise already. That of a few populations can miss
    # what none of them has met, such as the states of a far tail.
    is_needed = (samples == 1) | ~has_matrix(ds)
    own = results({stderr: (variance**0.5).where(is_needed & (variance > 0))})[stderr]
    found = summary(values, row.name)
    return results({**found.data_vars, stderr: np.fmax(found[stderr], own)})


def _is_void(values: xr.DataArray, is_void: xr.DataArray) -> xr.DataArray:
    """Where the samples that have no state at a point make up a noticeable part of the mean."""

    def terms(values: np.ndarray, is_void: np.ndarray) -> list[np.ndarray]:
        return [moments.singly(is_void == 1, weights=abs(values))]

    (flags,) = joint_moments(terms, [values, is_void], 1)
    return results({"samples": mean_of(flags)})["samples"] > _VOID_SHARE
