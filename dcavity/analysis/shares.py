"""How much of the spectrum one curve of the density holds, and the Dirac peaks that it lacks."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from dcavity.analysis import means
from dcavity.analysis.bins import edges_around
from dcavity.analysis.densities import LACKS
from dcavity.analysis.eigenvalues import pool_length, remove_peaks, rounding, spectra
from dcavity.analysis.stored import has_matrix, has_samples, holds, sample_numbers
from dcavity.diagnostics import limits
from dcavity.diagnostics.mass import Mass, Subject, account
from dcavity.moments import mean_of, moments_of, stderr_of
from dcavity.results import Origin, origin_of

_LIGHTEST = 1e-3  # the weight from which eigenvalues that recur are taken for a Dirac peak


class Peaks(NamedTuple):
    """The positions of Dirac peaks, their mean weights, and the standard errors of those."""

    at: np.ndarray
    weight: np.ndarray
    error: np.ndarray


def dirac_peaks(ds: xr.Dataset) -> Peaks | None:
    """The peaks that the density lacks at one point of a sweep, if the store can tell.

    They come from `peak_weight` if that is stored, and otherwise from the eigenvalues.
    """
    if not (has_samples(ds) and "epsilon" in ds.coords and ds["epsilon"] == 0 and has_matrix(ds)):
        return None
    if not holds(ds, "peak_weight") or "peak" not in ds.coords:
        return _recurring(ds) if holds(ds, "eigenvalues") else None
    mean = means.mean(ds, "peak_weight").compute()
    at, weight, error = (np.ravel(mean[x]) for x in ("peak", "peak_weight", "peak_weight_stderr"))
    is_there = weight > 1e-6  # a listed position may have no peak
    return Peaks(at[is_there], weight[is_there], error[is_there])


def _recurring(ds: xr.Dataset) -> Peaks | None:
    """The eigenvalues that occur more than once in one pool of the finished samples."""
    eigenvalues = spectra(ds)
    done = np.flatnonzero(ds["done"] == 1)[: pool_length(ds)]
    if not done.size:
        return None
    eigenvalues = eigenvalues.isel(sample=done).transpose("sample", "index")
    pool = eigenvalues.values
    rows, columns = np.nonzero(np.isinf(remove_peaks(pool, sample_numbers(eigenvalues).values)))
    order = pool[rows, columns].argsort()
    rows, values = rows[order], pool[rows, columns][order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > rounding(pool))
    stops = np.append(starts[1:], values.size)[: starts.size]
    sizes = np.count_nonzero(~np.isnan(pool), axis=1)
    is_heavy = stops - starts >= _LIGHTEST * sizes.sum()
    starts, stops = starts[is_heavy], stops[is_heavy]
    weights = np.zeros((starts.size, done.size))
    for k, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        weights[k] = np.bincount(rows[start:stop], minlength=done.size) / sizes
    merged = moments_of(weights, axis=1)
    return Peaks(values[(starts + stops) // 2], mean_of(merged), stderr_of(merged))


def share_of(ds: xr.Dataset, rho: xr.DataArray, peaks: Peaks | None) -> Mass | None:
    """The account of `rho`, the mean density of `ds` along λ, or None if it holds about all."""
    if LACKS in rho.attrs:
        return _share_of_bins(rho)
    if "epsilon" not in ds.coords:
        return None
    integrated = means.mean(ds, "integrated")["integrated"] if holds(ds, "integrated") else None

    def with_peaks(weight: float | None) -> Mass | None:
        return account(
            rho["lam"].values,
            rho.values,
            float(ds["epsilon"]),
            peaks=weight,
            integrated=integrated,
            attrs=ds.attrs | rho.attrs,
            point=ds.coords,
            subject=_subject(ds),
        )

    mass = with_peaks(None if peaks is None else float(peaks.weight.sum()))
    # Where all samples are one matrix, every eigenvalue recurs, although the curve holds it too.
    if mass and mass.peaks and -mass.rest > max(mass.peaks / 2, limits.ERROR):
        return with_peaks(None)
    return mass


def _share_of_bins(rho: xr.DataArray) -> Mass | None:
    """The account of a histogram, which says itself what it lacks."""
    rho = rho.sortby("lam")
    mass = account(rho["lam"].values, rho.values, 0.0)
    if mass is None:
        return None
    held = float(np.nansum(rho.values * np.diff(edges_around(rho["lam"].values))))
    return replace(mass, curve=held, reason=rho.attrs[LACKS]) if held < 1 - limits.MASS else None


def _subject(ds: xr.Dataset) -> Subject:
    if origin_of(ds) is Origin.MATRIX:
        return "matrix"
    is_limit = origin_of(ds) is Origin.LIMIT or (has_samples(ds) and not has_matrix(ds))
    return "infinite" if is_limit else "run"
