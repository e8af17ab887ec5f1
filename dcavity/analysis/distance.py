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

from functools import partial

import numpy as np
import xarray as xr

from dcavity import moments
from dcavity.analysis.averages import MOMENT, at_each_point, merge
from dcavity.analysis.bins import bins_of
from dcavity.analysis.eigenvalues import count_on, curves, in_bins, pooled, remove_peaks, spectra
from dcavity.analysis.stored import coordinate, experiment_of, finished, sample_numbers
from dcavity.solvers.exact.dense import broaden

_RESULTS = ("distance", "noise", "noise_std", "noise_unpaired", "compared")
_RESAMPLES = 128
_WINDOW = 1 / 3  # of a bin
_SIGNIFICANT = 3.0  # standard errors
_CURVES = 5  # that `paired_moments` averages, before the flipped differences and their signs
TERMS = _CURVES + 2 * _RESAMPLES


def distance(ds: xr.Dataset) -> xr.Dataset:
    """The relative L1 distance and its noise, for each ε and each point of the sweep."""
    lam = np.atleast_1d(coordinate(ds, "lam").values)
    epsilon = coordinate(ds, "epsilon").drop_vars(["sample", "lam"], errors="ignore")
    eigenvalues = spectra(ds).drop_vars("lam", errors="ignore")
    rho = finished(ds, "rho").drop_vars("lam")
    rho = rho if "lam" in rho.dims else rho.expand_dims("lam")
    binned = (epsilon == 0).any() or experiment_of(ds).lam.size > 1
    left, right = bins_of(ds) if binned else (lam - 1, lam + 1)
    # A window that is not centred on its point would take the density's slope for an error.
    reach = np.minimum(lam - left, right - lam)
    pools = at_each_point(
        partial(_compare, lam, reach),
        [*(pooled(ds, values) for values in (rho, eigenvalues, sample_numbers(rho))), epsilon],
        [["sample", "lam"], ["sample", "index"], ["sample"], []],
        {"term": TERMS, "point": lam.size, MOMENT: 3},
    )
    return summarise(pools, right - left)


def summarise(pools: xr.DataArray, widths: np.ndarray) -> xr.Dataset:
    """The distance and its noise, from the `paired_moments` of each pool of samples."""
    found = at_each_point(
        partial(_summary, widths),
        [merge(pools, ["pool"])],
        [["term", "point", MOMENT]],
        {"result": len(_RESULTS)},
    )
    return xr.Dataset({name: found.isel(result=k) for k, name in enumerate(_RESULTS)})


def _compare(
    lam: np.ndarray,
    reach: np.ndarray,
    cavity: np.ndarray,
    eigenvalues: np.ndarray,
    numbers: np.ndarray,
    epsilon: float,
) -> np.ndarray:
    """The `paired_moments` of one pool of samples on the real axis."""
    if epsilon:
        return paired_moments(cavity, curves(broaden, lam, eigenvalues, epsilon), numbers)
    # The cavity method gives point values of the continuous part. So the Dirac peaks are taken
    # out, and the rest is counted in a narrow window around each point.
    continuous, sides = remove_peaks(eigenvalues, numbers), np.array([-reach, reach])
    exact = curves(partial(in_bins, edges=lam + _WINDOW * sides), lam, continuous)
    whole = curves(partial(in_bins, edges=lam + sides), lam, continuous)
    return paired_moments(cavity, exact, numbers, whole - exact, curves(count_on, lam, eigenvalues))


def paired_moments(
    cavity: np.ndarray,
    exact: np.ndarray,
    numbers: np.ndarray,
    bend: np.ndarray | float = 0.0,
    on_point: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The moments over samples of all that `_summary` needs, along (term, point, moment).

    `cavity` and `exact` have a row for each of the samples with these `numbers`. `bend` is how much
    a whole bin differs from its centre, and `on_point` counts the eigenvalues right on a point.
    """
    # Both methods see the same matrices, so some of their scatter cancels sample by sample.
    difference = cavity - exact
    is_paired = ~np.isnan(difference)
    averaged = difference, cavity, np.where(is_paired, exact, np.nan), bend, on_point
    of_curves = moments.moments_of(np.broadcast_arrays(*averaged), axis=1)
    seeds = np.nan_to_num(numbers).astype(int)
    signs = np.transpose([np.random.default_rng(k).choice([-1.0, 1.0], _RESAMPLES) for k in seeds])
    sums = np.concatenate([signs @ np.nan_to_num(difference), signs @ is_paired])
    count = is_paired.sum(axis=0)
    return np.concatenate([of_curves, moments.singly(sums / count.clip(1), weights=count)])


def _summary(widths: np.ndarray, merged: np.ndarray) -> np.ndarray:
    """The values named in ``_RESULTS``. Each point weighs as much as its bin is wide."""
    means = moments.mean_of(merged)
    difference, _, exact, bend, on_point = means[:_CURVES]
    _, cavity_error, exact_error, bend_error, _ = moments.stderr_of(merged[:_CURVES])
    # A window cannot stand for a point where the density bends sharply, at a singularity or a band
    # edge, nor right on a Dirac peak. The eigenvalues alone decide where that is, so that the
    # cavity values cannot excuse their own errors.
    samples = merged[0, :, 0]  # the count of the differences
    compared = (samples > 1) & (abs(bend) <= _SIGNIFICANT * bend_error) & (on_point == 0)
    widths, samples = widths[compared], samples[compared]
    weight = exact[compared] @ widths
    if not weight:
        return np.array([np.nan] * 4 + [compared.mean()])

    # Were the differences mere scatter, each could as well have the other sign. Flipping whole
    # samples keeps the correlations along λ, which set how much the distance itself scatters.
    flipped, balance = np.split(means[_CURVES:, compared], 2)
    by_chance = (flipped - balance * difference[compared]) * np.sqrt(samples / (samples - 1))
    noise = abs(by_chance) @ widths / weight
    unpaired = np.sqrt(2 / np.pi) * np.hypot(cavity_error, exact_error)[compared] @ widths / weight
    found = abs(difference[compared]) @ widths / weight
    return np.array([found, noise.mean(), noise.std(), unpaired, compared.mean()])
