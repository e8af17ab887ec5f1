"""Each sample's eigenvalues as a curve on the grid, one sample at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from dcavity.analysis.stored import experiment_of, finished, sample_numbers
from dcavity.errors import InputError

# Eigenvalues closer than this, relative to the largest, are equal but for rounding.
_ROUNDING = 1e-12
# An eigenvalue this many times the median is an outlier, and does not set that scale.
_OUTLIER = 100
# The most numbers of one kind in a pool of samples.
_POOL = 2**21

Curve = Callable[..., np.ndarray]  # (ascending eigenvalues, points, *settings) -> values


def rounding(spectrum: np.ndarray) -> float:
    """The distance within which two eigenvalues of this spectrum count as equal."""
    sizes = abs(spectrum[np.isfinite(spectrum)])
    if not (largest := sizes.max(initial=0)):
        return 0.0
    median = np.median(sizes[sizes > 0.1 * _ROUNDING * largest])
    return float(_ROUNDING * min(largest, _OUTLIER * median))


def in_bins(spectrum: np.ndarray, _: np.ndarray, *, edges: np.ndarray) -> np.ndarray:
    """The density of eigenvalues between the left and the right ``edges`` around each point."""
    # A Dirac peak on an edge goes half to each side, not to wherever rounding puts it.
    width = edges[1] - edges[0]
    slack = max(rounding(spectrum), 1e-9 * width.min(initial=1))
    below = sum(spectrum.searchsorted(edges + side * slack) for side in (-1, 1))
    return np.diff(below, axis=0)[0] / (2 * spectrum.size * width)


def count_up_to(spectrum: np.ndarray, lam: np.ndarray | float) -> np.ndarray:
    """How many eigenvalues lie at or below each λ."""
    return np.asarray(spectrum.searchsorted(lam + rounding(spectrum), "right"))


def fraction_up_to(spectrum: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The fraction of the eigenvalues at or below each λ."""
    return count_up_to(spectrum, lam) / spectrum.size


def count_on(spectrum: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """How many eigenvalues equal each λ."""
    return count_up_to(spectrum, lam) - spectrum.searchsorted(lam - rounding(spectrum))


# What one eigenvalue at the distance x = λ − λ_k adds to each variable of the resolvent.
_TERMS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "green_real": lambda x, epsilon: x / (x**2 + epsilon**2),
    "log_det": lambda x, epsilon: np.log(np.hypot(x, epsilon)),
    "integrated": lambda x, epsilon: np.arctan2(epsilon, -x) / np.pi,
}


def of_resolvent(spectrum: np.ndarray, lam: np.ndarray, epsilon: float, *, name: str) -> np.ndarray:
    """A variable of the resolvent. At ε = 0 all but `integrated` have poles, and are NaN."""
    if not epsilon:
        return fraction_up_to(spectrum, lam) if name == "integrated" else np.full(lam.size, np.nan)
    parts = np.array_split(lam, 1 + lam.size * spectrum.size // 2**16)
    return np.concatenate(
        [_TERMS[name](part[:, None] - spectrum, epsilon).mean(1) for part in parts]
    )


def curves(
    curve: Curve, points: np.ndarray, spectra: np.ndarray, *settings: np.ndarray | float
) -> np.ndarray:
    """A curve for each spectrum along the last axis, or NaN where a sample is missing."""
    shape = np.broadcast_shapes(spectra.shape[:-1], *map(np.shape, settings))
    spectra = np.broadcast_to(spectra, (*shape, spectra.shape[-1]))
    spread = [np.broadcast_to(setting, shape) for setting in settings]
    values = np.full((*shape, points.size), np.nan)
    for at in np.ndindex(shape):
        spectrum = spectra[at][~np.isnan(spectra[at])]  # a swept n pads with NaN
        if spectrum.size:
            values[at] = curve(np.sort(spectrum), points, *(setting[at] for setting in spread))
    return values


def remove_peaks(pool: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Move to infinity each eigenvalue that occurs twice, in one sample or in two.

    Eigenvalues that recur make up the Dirac peaks. At infinity they fall in no bin, yet still count
    towards the size of their matrix. A bootstrap's repeats, known by their `numbers`, count once.
    """
    seen: dict[tuple[float, bytes], int] = {}
    keys = zip(numbers.tolist(), map(np.ndarray.tobytes, pool), strict=True)
    originals = [seen.setdefault(key, len(seen)) for key in keys]
    pool = pool[np.unique(originals, return_index=True)[1]]
    order = pool.argsort(axis=None)
    gaps = np.diff(pool.ravel()[order], prepend=np.nan, append=np.nan)
    nearest = np.empty(pool.size)
    nearest[order] = np.fmin(gaps[:-1], gaps[1:])
    recurring = nearest.reshape(pool.shape) <= np.array([[rounding(row)] for row in pool])
    return np.where(recurring, np.inf, pool)[originals]


def spectra(ds: xr.Dataset, name: str = "eigenvalues") -> xr.DataArray:
    """The eigenvalues of the finished samples, each spectrum within one chunk."""
    eigenvalues = finished(ds, name)
    ensemble = experiment_of(ds).ensemble
    sizes = np.ravel(1 if ensemble.kind == "custom" else ensemble.parameters()["n"])
    if eigenvalues.sizes.get("index", 0) < sizes[sizes < np.inf].max():
        raise InputError("a density needs all of a sample's eigenvalues: do not select on 'index'")
    eigenvalues = eigenvalues.drop_vars("epsilon", errors="ignore")
    return eigenvalues.chunk(index=-1) if eigenvalues.chunks else eigenvalues


def pool_length(ds: xr.Dataset) -> int:
    """The most samples whose eigenvalues and densities are held in memory at once."""
    experiment = experiment_of(ds)
    points = experiment.lam.size * max(experiment.lam_imag.size, 1)
    return max(1, _POOL // max(ds.sizes["index"], points))


def pooled(ds: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """Fold ``sample`` into (``pool``, ``sample``): equal groups that each fit one chunk.

    Dirac peaks are looked for within a pool, so the result does not depend on the store's chunks.
    """
    samples = values.sizes["sample"]
    if not samples:
        raise InputError("no sample is selected")
    pools = math.ceil(samples / pool_length(ds))
    length = math.ceil(samples / pools)
    values = values.drop_vars([k for k, label in values.coords.items() if "sample" in label.dims])
    if pools * length > samples:
        values = values.pad(sample=(0, pools * length - samples))
    if values.chunks:
        values = values.chunk(sample=length)
    return values.coarsen(sample=length).construct(sample=("pool", "sample"))


def each_spectrum(
    curve: Curve, along: xr.DataArray, eigenvalues: xr.DataArray, *settings: xr.DataArray | float
) -> xr.DataArray:
    """A curve for each sample, computed chunk by chunk, at the points of the coordinate `along`."""
    points, dim = np.atleast_1d(along.values), str(along.name)
    values = xr.apply_ufunc(
        partial(curves, curve, points),
        eigenvalues.drop_vars(dim, errors="ignore"),
        *settings,
        input_core_dims=[["index"], *([] for _ in settings)],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {dim: points.size}},
        keep_attrs=False,
    ).assign_coords({dim: points})
    return values if along.ndim else values.squeeze(dim)


def continuous_spectra(ds: xr.Dataset) -> xr.DataArray:
    """The eigenvalues in pools of samples, with the Dirac peaks moved to infinity."""
    eigenvalues = spectra(ds)
    return xr.apply_ufunc(
        remove_peaks,
        pooled(ds, eigenvalues),
        pooled(ds, sample_numbers(eigenvalues)),
        input_core_dims=[["sample", "index"], ["sample"]],
        output_core_dims=[["sample", "index"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    )
