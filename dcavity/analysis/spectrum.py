"""Each sample's eigenvalues as a curve on the grid, one sample at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr

from dcavity.analysis.stored import coordinate, experiment_of, finished
from dcavity.errors import InputError
from dcavity.solvers.exact import broaden

# Eigenvalues closer than this, relative to the largest, are equal but for rounding.
_ROUNDING = 1e-12
# Dirac peaks are looked for among this many eigenvalues at a time.
_POOL = 2**21


def each_spectrum(
    eigenvalues: xr.DataArray, along: xr.DataArray, curve: Callable[..., np.ndarray]
) -> xr.DataArray:
    """Apply ``curve(ascending eigenvalues, values of along)`` to every sample that has any."""
    points = np.atleast_1d(along.values)
    dim = str(along.name)

    def block(spectra: np.ndarray) -> np.ndarray:
        curves = np.full((*spectra.shape[:-1], points.size), np.nan)
        for at in np.ndindex(spectra.shape[:-1]):
            spectrum = spectra[at][~np.isnan(spectra[at])]  # a swept n pads with NaN
            if spectrum.size:
                curves[at] = curve(np.sort(spectrum), points)
        return curves

    curves = xr.apply_ufunc(
        block,
        eigenvalues.drop_vars(dim, errors="ignore"),
        input_core_dims=[["index"]],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {dim: points.size}},
        keep_attrs=False,
    ).assign_coords({dim: points})
    return curves if along.ndim else curves.squeeze(dim)


def spectra(ds: xr.Dataset) -> xr.DataArray:
    """The eigenvalues of the finished samples, each spectrum within one chunk."""
    eigenvalues = finished(ds, "eigenvalues")
    ensemble = experiment_of(ds).ensemble
    rows = 1 if ensemble.kind == "custom" else np.max(ensemble.parameters()["n"])
    if eigenvalues.sizes.get("index", 0) < rows:
        raise InputError("a density needs all of a sample's eigenvalues: do not select on 'index'")
    return eigenvalues.chunk(index=-1) if eigenvalues.chunks else eigenvalues


def bin_width(ds: xr.Dataset) -> float:
    """The step of the experiment's grid, whichever of its points are selected."""
    grid = experiment_of(ds).grid
    if grid.points < 2:
        raise InputError("a grid of one point has no bins")
    return (grid.stop - grid.start) / (grid.points - 1)


def binned(eigenvalues: xr.DataArray, lam: xr.DataArray, width: float) -> xr.DataArray:
    """The density of eigenvalues in a window of this width around each λ."""

    def curve(spectrum: np.ndarray, points: np.ndarray) -> np.ndarray:
        # A Dirac peak on an edge goes half to each side, not to wherever rounding puts it.
        edges = points + np.array([[-0.5], [0.5]]) * width
        below = sum(spectrum.searchsorted(edges + side * 1e-9 * width) for side in (-1, 1))
        return np.diff(below, axis=0)[0] / (2 * spectrum.size * width)

    return each_spectrum(eigenvalues, lam, curve)


def broadened(ds: xr.Dataset, epsilon: float) -> xr.DataArray:
    """Lorentzians of half-width ``epsilon`` around the eigenvalues."""
    return each_spectrum(spectra(ds), coordinate(ds, "lam"), lambda e, x: broaden(e, x, epsilon))


def share_up_to(spectrum: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The share of the eigenvalues at or below each λ."""
    return spectrum.searchsorted(lam + _ROUNDING * abs(spectrum).max(), "right") / spectrum.size


def without_peaks(eigenvalues: xr.DataArray) -> xr.DataArray:
    """Move to infinity each eigenvalue that occurs twice, in one sample or in two.

    Such eigenvalues make up the Dirac peaks. At infinity they fall in no bin, yet still count
    towards the size of their matrix.
    """
    samples = eigenvalues.sizes["sample"]
    pools = max(1, -(-samples * eigenvalues.sizes["index"] // _POOL))
    length = max(1, -(-samples // pools))

    def block(values: np.ndarray) -> np.ndarray:
        values = values.copy()
        for at in np.ndindex(values.shape[:-2]):
            for start in range(0, values.shape[-2], length):
                pool = values[at][start : start + length]
                pool[_recurring(pool)] = np.inf
        return values

    eigenvalues = eigenvalues.transpose(..., "sample", "index")
    if eigenvalues.chunks:
        eigenvalues = eigenvalues.chunk(sample=length)
    return xr.apply_ufunc(block, eigenvalues, dask="parallelized", output_dtypes=[float])


def _recurring(values: np.ndarray) -> np.ndarray:
    order = values.argsort(axis=None)
    ascending = values.ravel()[order]
    close = np.diff(ascending) <= _ROUNDING * np.nanmax(abs(ascending), initial=0)
    recurring = np.empty(values.size, bool)
    recurring[order] = np.append(close, False) | np.append(False, close)
    return recurring.reshape(values.shape)
