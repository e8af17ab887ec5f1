"""How far the computed density is from diagonalisation, and how far chance alone would put it.

Both methods see the same matrices, so the noise is that of their difference, sample by sample. It
leaves out the solver's tolerance, so on a forest a tiny distance can lie above it.

At ε = 0 the cavity method gives point values of the continuous part, which a histogram is not.
Three steps make them alike, and none looks at the cavity values:

1. Eigenvalues that occur more than once are Dirac peaks, and are removed. A peak whose position
   differs from sample to sample, as in small components with Gaussian weights, does not recur. It
   stays, and the distance then shows that the cavity density lacks its weight.
2. The rest are counted in the central third of each bin.
3. A point is left out if it lies on a peak, or if that count differs from the whole bin's by more
   than three standard errors. That happens by chance at a few points in a thousand.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcavity.analysis.bins import bins_of
from dcavity.analysis.eigenvalues import count_on, curves, in_bins, pooled, remove_peaks, spectra
from dcavity.analysis.means import mean_and_error, powers
from dcavity.analysis.stored import coordinate, experiment_of, finished, sample_numbers
from dcavity.solvers.exact.dense import broaden

_RESULTS = ("distance", "noise", "noise_std", "noise_unpaired", "compared")
_RESAMPLES = 128
_WINDOW = 1 / 3  # of a bin
_SIGNIFICANT = 3.0  # standard errors
_CURVES = 5  # that `_sums` averages
_TERMS = 3 * _CURVES + 2 * _RESAMPLES


def distance(ds: xr.Dataset) -> xr.Dataset:
    """The relative L1 distance and its noise, for each ε and each point of the sweep."""
    epsilon = coordinate(ds, "epsilon").drop_vars(["sample", "lam"], errors="ignore")
    lam = np.atleast_1d(coordinate(ds, "lam").values)
    eigenvalues = spectra(ds).drop_vars("lam", errors="ignore")
    rho = finished(ds, "rho").drop_vars("lam")
    rho = rho if "lam" in rho.dims else rho.expand_dims("lam")
    rho = rho.chunk(lam=-1) if rho.chunks else rho
    binned = (epsilon == 0).any() or experiment_of(ds).lam.size > 1
    left, right = bins_of(ds) if binned else (lam - 1, lam + 1)
    # A window that is not centred on its point would take the density's slope for an error.
    reach = np.minimum(lam - left, right - lam)

    # One reduction of all the sums together, so that each chunk is read once and then released.
    sums = _apply(
        partial(_sums, lam, reach),
        [*(pooled(ds, values) for values in (rho, eigenvalues, sample_numbers(rho))), epsilon],
        [["sample", "lam"], ["sample", "index"], ["sample"], []],
        {"term": _TERMS, "lam": lam.size},
    ).sum("pool", skipna=False)
    summary = partial(_summary, right - left)
    results = _apply(summary, [sums], [["term", "lam"]], {"result": len(_RESULTS)})
    return xr.Dataset({name: results.isel(result=k) for k, name in enumerate(_RESULTS)})


def _sums(
    lam: np.ndarray,
    reach: np.ndarray,
    cavity: np.ndarray,
    eigenvalues: np.ndarray,
    numbers: np.ndarray,
    epsilon: float,
) -> np.ndarray:
    """Everything that `_summary` needs from one pool of samples, summed over them."""
    if epsilon:
        exact = curves(broaden, lam, eigenvalues, epsilon)
        bend = on_point = np.zeros_like(exact)
    else:
        # The cavity method gives point values of the continuous part. So the Dirac peaks are
        # taken out, and the rest is counted in a narrow window around each point.
        continuous, sides = remove_peaks(eigenvalues, numbers), np.array([-reach, reach])
        exact, whole = (
            curves(partial(in_bins, edges=lam + part * sides), lam, continuous)
            for part in (_WINDOW, 1)
        )
        bend, on_point = whole - exact, curves(count_on, lam, eigenvalues)
    # Both methods see the same matrices, so some of their scatter cancels sample by sample.
    difference = cavity - exact
    paired = ~np.isnan(difference)
    averaged = difference, cavity, np.where(paired, exact, np.nan), bend, on_point
    seeds = np.nan_to_num(numbers).astype(int)
    signs = np.transpose([np.random.default_rng(k).choice([-1.0, 1.0], _RESAMPLES) for k in seeds])
    flips = [signs @ np.nan_to_num(difference), signs @ paired]
    return np.concatenate([*(powers(values).sum(axis=0).T for values in averaged), *flips])


def _summary(widths: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The values named in ``_RESULTS``. Each point weighs as much as its bin is wide."""
    means, errors = mean_and_error(*sums[: 3 * _CURVES].reshape(_CURVES, 3, -1).swapaxes(0, 1))
    difference, _, exact, bend, on_point = means
    _, cavity_error, exact_error, bend_error, _ = errors
    # A window cannot stand for a point where the density bends sharply, at a singularity or a band
    # edge, nor right on a Dirac peak. The eigenvalues alone decide where that is, so that the
    # cavity values cannot excuse their own errors.
    samples = sums[0]  # the zeroth power of the first curve
    compared = (samples > 1) & (abs(bend) <= _SIGNIFICANT * bend_error) & (on_point == 0)
    widths, samples = widths[compared], samples[compared]
    weight = exact[compared] @ widths
    if not weight:
        return np.array([np.nan] * 4 + [compared.mean()])

    # Were the differences mere scatter, each could as well have the other sign. Flipping whole
    # samples keeps the correlations along λ, which set how much the distance itself scatters.
    flipped, balance = np.split(sums[3 * _CURVES :, compared], 2)
    by_chance = (flipped - balance * difference[compared]) / np.sqrt(samples * (samples - 1))
    noise = abs(by_chance) @ widths / weight
    unpaired = np.sqrt(2 / np.pi) * np.hypot(cavity_error, exact_error)[compared] @ widths / weight
    found = abs(difference[compared]) @ widths / weight
    return np.array([found, noise.mean(), noise.std(), unpaired, compared.mean()])


def _apply(
    function: Callable[..., Any], arrays: list[Any], dims: list[list[str]], sizes: dict[str, int]
) -> xr.DataArray:
    """Call ``function`` at each point of the sweep, lazily if the arrays are."""
    return xr.apply_ufunc(
        function,
        *arrays,
        input_core_dims=dims,
        output_core_dims=[list(sizes)],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=False,
    )
