"""Means over samples, with their standard errors. They are as lazy as the Dataset."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    sum_gap_ratios,
)
from dcavity.analysis.stored import (
    coordinate,
    ensemble_of,
    experiment_of,
    finished,
    has_samples,
    holds,
    selections,
    variable,
    where_done,
)
from dcavity.diagnostics import findings, limits
from dcavity.errors import InputError
from dcavity.operators import build_operator
from dcavity.results import variable_of
from dcavity.sample import kind_of
from dcavity.solvers.components import other_components
from dcavity.solvers.exact.dense import broaden
from dcavity.solvers.request import is_real

# The variables that the eigenvalues give too.
DIAGONALISED = ("rho", *TERMS)

_TRIAL_DRAWS = 4  # in which to look for several components

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


def powers(values: np.ndarray) -> np.ndarray:
    """1, x and x² along a new last axis, or zeros where x is NaN. An infinite x has no error."""
    present = ~np.isnan(values)
    x = np.where(present, values, 0.0)
    return np.stack([present, x, np.where(np.isinf(x), np.nan, x * x)], axis=-1)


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
        return ds[[each for each in (name, f"{name}_stderr", "samples", "reason") if each in ds]]
    row = variable_of(ds, name)
    if row.is_measured:
        found = average(where_done(ds, name), name)
        found[name].attrs["measured"] = 1
        return found
    if name == "gap_ratio":
        return gap_ratio(ds, None)
    if name in ds and not row.has_mean:
        raise InputError(
            f"{name} describes single samples and has no mean: read ds.{name}. "
            "Every mean comes with its own error."
        )
    found = average(finished(ds, name), name)
    if holds(ds, stderr := f"{name}_stderr"):
        # Each sample has its own random numbers, so the scatter of two holds their noise already.
        own = average(finished(ds, stderr), name)[name]
        error = found[stderr].where(found["samples"] != 1, own.where(own > 0))
        found = results({**found.data_vars, stderr: error})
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


def gap_ratio(ds: xr.Dataset, window: float | None) -> xr.Dataset:
    """The mean ratio of successive gaps around each λ, over the levels of all samples."""
    eigenvalues, lam = spectra(ds), coordinate(ds, "lam")
    if window is None:
        if experiment_of(ds).lam.size < 2:
            raise InputError("a grid of one point has no bins: give gap_ratio(window=...)")
        edges = bins_of(ds)
    elif is_real(window) and window > 0:
        edges = np.atleast_1d(lam.values) + np.array([[-window], [window]]) / 2
    else:
        raise InputError(f"window must be one positive number, not {window!r}")
    counts, sums = (
        each_spectrum(partial(sum_gap_ratios, edges=edges, power=power), lam, eigenvalues)
        for power in (0, 1)
    )
    # Levels weigh alike, not samples: one with few levels in a bin has other ratios there too.
    samples, levels = (counts > 0).sum("sample"), counts.sum("sample")
    ratio = sums.sum("sample") / levels.where(levels > 0)
    scatter = ((sums - ratio * counts) ** 2).sum("sample")
    error = np.sqrt(scatter * samples / (samples - 1).where(samples > 1)) / levels.where(levels > 0)
    found = results({"gap_ratio": ratio, "gap_ratio_stderr": error, "samples": samples})
    if doubts := list(_mixed_components(ds)):
        findings.warn(doubts, stacklevel=3)
        found.attrs[findings.ATTRIBUTE] = findings.to_json(doubts)
    return found


def _mixed_components(ds: xr.Dataset) -> Iterator[findings.Finding]:
    """Where the matrices fall into several large parts, whose levels do not repel each other."""
    experiment = experiment_of(ds)
    swept = [name for name in experiment.ensemble.swept if name in ds.coords]
    is_custom = experiment.ensemble.kind == "custom"  # whose function is not ours to run
    if is_custom and not holds(ds, "other_components"):
        message = "this store does not say whether several large components mix their levels."
        yield findings.Finding("components", message)
        return
    for one in selections(ds, [name for name in swept if name in ds.dims]):
        if is_custom:
            outside = float(finished(one, "other_components").compute().mean())
        elif (samples := kind_of(experiment, ensemble_of(one))).has_matrix:
            matrices = (samples.matrix(index) for index in range(_TRIAL_DRAWS))
            operators = (build_operator(each, samples.ensemble.solved_as) for each in matrices)
            outside = float(np.mean([other_components(each) for each in operators]))
        else:
            continue
        if outside > limits.OTHER_COMPONENTS:
            yield findings.Finding(
                "components",
                f"several large components mix their levels: {findings.percent(outside)} of their "
                "nodes lie outside the largest. That lowers the gap ratio, even if states are "
                "extended. Keep one component, as component = 'giant' does.",
                outside,
                parameters={name: one[name].item() for name in swept},
            )
