"""How far the cavity density is from diagonalisation, and how far chance alone would put it."""

from __future__ import annotations

import numpy as np
import xarray as xr

from dcavity.analysis import spectrum
from dcavity.analysis.statistics import average, stack
from dcavity.analysis.stored import coordinate, finished

_RESAMPLES = 128
_WINDOW = 1 / 3  # of a bin
_SIGNIFICANT = 3.0  # standard errors


def distance(ds: xr.Dataset) -> xr.Dataset:
    """The relative L1 distance and its noise, for each ε and each point of the sweep."""
    if "lam" not in ds.dims:
        ds = ds.assign(rho=finished(ds, "rho").expand_dims("lam"))
    if "epsilon" not in ds.dims:
        return _distance(ds)
    return stack([_distance(ds.isel(epsilon=k)) for k in range(ds.sizes["epsilon"])])


def _distance(ds: xr.Dataset) -> xr.Dataset:
    epsilon = float(coordinate(ds, "epsilon"))
    cavity = finished(ds, "rho")
    exact, comparable = (spectrum.broadened(ds, epsilon), True) if epsilon else _unbroadened(ds)

    # Both methods see the same matrices, so most of their scatter cancels sample by sample.
    # The noise of that difference is far below the error bars of either curve.
    difference = cavity - exact
    paired = average(difference, "mean")
    one, other = (average(x.where(difference.notnull()), "mean") for x in (cavity, exact))
    samples = paired["samples"].where(paired["samples"] > 1)
    compared = samples.notnull() & comparable
    weight = other["mean"].where(compared).sum("lam")

    def norm(curve: xr.DataArray) -> xr.DataArray:
        return abs(curve).where(compared).sum("lam") / weight.where(weight > 0)

    # Were the differences mere scatter, each could as well have the other sign. Flipping whole
    # samples keeps the correlations along λ, which set how much the distance itself scatters.
    signs = _random_signs(difference)
    flipped = xr.dot(difference.fillna(0), signs, dim="sample")
    balance = xr.dot(difference.notnull().astype(float), signs, dim="sample")
    chance = norm((flipped - balance * paired["mean"]) / np.sqrt(samples * (samples - 1)))
    noise = chance.sum("resample", skipna=False) / _RESAMPLES
    unpaired = (2 / np.pi * (one["mean_stderr"] ** 2 + other["mean_stderr"] ** 2)) ** 0.5
    result = {
        "distance": norm(paired["mean"]),
        "noise": noise,
        "noise_std": np.sqrt(((chance - noise) ** 2).sum("resample", skipna=False) / _RESAMPLES),
        "noise_unpaired": norm(unpaired),
        "compared": compared.mean("lam"),
    }
    return xr.Dataset(result).drop_attrs().assign_coords(epsilon=epsilon)


def _unbroadened(ds: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """What diagonalisation has to set beside point values of the continuous part, and where.

    Dirac peaks are taken out, and the rest is counted in a narrow window around each point. That
    stands for the point's value unless the density bends sharply, at a singularity or a band edge,
    which shows as a significant difference from the whole bin. The cavity values have no say in
    this, so they cannot excuse their own errors.
    """
    eigenvalues = spectrum.without_peaks(spectrum.spectra(ds))
    lam, width = coordinate(ds, "lam"), spectrum.bin_width(ds)
    narrow = spectrum.binned(eigenvalues, lam, _WINDOW * width)
    bend = average(spectrum.binned(eigenvalues, lam, width) - narrow, "mean")
    return narrow, abs(bend["mean"]) <= _SIGNIFICANT * bend["mean_stderr"]


def _random_signs(like: xr.DataArray) -> xr.DataArray:
    """±1 for each sample and resample, fixed by the sample's index."""

    def block(indices: np.ndarray) -> np.ndarray:
        signs = [np.random.default_rng(index).choice([-1.0, 1.0], _RESAMPLES) for index in indices]
        return np.reshape(signs, (-1, _RESAMPLES))

    indices = xr.DataArray(like["sample"].values, dims="sample")
    return xr.apply_ufunc(
        block,
        indices.chunk(sample=like.chunksizes["sample"]) if like.chunks else indices,
        output_core_dims=[["resample"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"resample": _RESAMPLES}},
    )
