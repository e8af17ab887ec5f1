"""Means and errors of values that arrive in parts, merged without cancellation.

The moments of a set of values lie along the last axis of an array: their count, their mean, and
the sum of their squared deviations from that mean. Sums of higher powers may follow. Parts are
merged by the formulas of Chan, Golub and LeVeque (1979) and Pébay (2008), so that the error of
1e8 + noise is as accurate as that of the noise alone.

>>> parts = [moments_of(1e9 + np.array(part)) for part in ([1.0, 2.0], [3.0, np.nan])]
>>> merge(np.stack(parts), axis=0)
array([3.e+00, 1.e+09, 2.e+00])
"""

import math

import numpy as np
from numpy.typing import ArrayLike

Axis = int | tuple[int, ...]


def singly(values: ArrayLike, weights: ArrayLike = 1.0, order: int = 2) -> np.ndarray:
    """The moments of each value alone, up to the power `order`. A NaN has the count 0."""
    values = np.asarray(values, float)
    count = np.where(np.isnan(values) | np.isnan(weights), 0.0, weights)
    moments = np.zeros((*count.shape, order + 1))
    moments[..., 0] = count
    moments[..., 1] = np.where(count > 0, values, 0.0)
    return moments


def moments_of(values: ArrayLike, axis: int = 0) -> np.ndarray:
    """The moments of the values along an axis, which is counted from the first."""
    return merge(singly(values), axis)


def merge(parts: np.ndarray, axis: Axis = 0, keepdims: bool = False) -> np.ndarray:
    """The moments of all the parts along an axis, which is counted from the first.

    An infinite value makes the mean infinite and the deviations NaN.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=axis, keepdims=True)

    counts, means = parts[..., 0], parts[..., 1]
    count = total(counts)
    shares = counts / np.where(count > 0, count, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = total(shares * means)
        # A second pass removes the rounding of the first, so that equal values have no scatter.
        mean = np.where(np.isfinite(mean), mean + total(shares * (means - mean)), mean)
        shifts = np.where(counts > 0, means - mean, 0.0)
        merged = [count, mean]
        for power in range(2, parts.shape[-1]):
            deviations = counts * shifts**power
            for k in range(2, power + 1):
                deviations += math.comb(power, k) * parts[..., k] * shifts ** (power - k)
            merged.append(total(deviations))
    moments = np.stack(merged, axis=-1)
    return moments if keepdims else moments.squeeze(axis)


def mean_of(moments: np.ndarray) -> np.ndarray:
    """The mean, or NaN where there is no value."""
    return np.where(moments[..., 0] > 0, moments[..., 1], np.nan)


def stderr_of(moments: np.ndarray) -> np.ndarray:
    """The standard error of the mean, or NaN where there are fewer than two values."""
    count = moments[..., 0]
    return np.sqrt(moments[..., 2] / np.where(count > 1, count * (count - 1), np.nan))
