"""What the kernels of populations need of real lanes, beyond their arithmetic."""

import math
from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline
from dcavity.solvers.jit.lanes import (
    LANES,
    binary_exponent,
    empty_rows,
    exchange,
    inverse_binary_power,
    larger,
    load,
    only_if,
    real,
    splat,
)
from dcavity.solvers.jit.pointers import bare, past

_LN_2, _ROOT_2 = math.log(2), math.sqrt(2)


def in_lanes(values: np.ndarray) -> np.ndarray:
    """The values in rows of LANES. The last row is filled up by repeating the first values."""
    return np.resize(values, (-(-values.size // LANES), LANES))


def empty_lanes(*shape: int) -> np.ndarray:
    """An aligned array with a further axis of LANES."""
    count = math.prod(shape)
    return empty_rows(count // 2 + 1).ravel()[: count * LANES].reshape(*shape, LANES)


@inline
def read(reals: np.ndarray, k: int) -> Any:
    """The k-th run of LANES numbers in a contiguous array."""
    return real(load(past(bare(reals), k * LANES), 0))


@inline
def write(reals: np.ndarray, k: int, value: Any) -> None:
    exchange(reals, k, value)


@inline
def smaller(x: Any, y: Any) -> Any:
    return -larger(-x, -y)


@inline
def either(is_first: Any, first: Any, second: Any) -> Any:
    """`first` in the lanes where `is_first` is 1, and `second` where it is 0."""
    return only_if(is_first, first) + only_if(1.0 - is_first, second)


@inline
def off_zero(x: Any) -> Any:
    """x, with a tiny number in place of zero, so that it can be divided by."""
    return x + (1e-100 - only_if(x, splat(1e-100)))


@inline
def log(x: Any) -> Any:
    """ln x of positive numbers, by the series of artanh."""
    mantissa = x * inverse_binary_power(x)
    s = (mantissa - splat(_ROOT_2)) / (_ROOT_2 + mantissa)
    square, series = s * s, splat(0.0)
    for power in range(17, 0, -2):
        series = 2 / power + square * series
    return _LN_2 * (0.5 + binary_exponent(x)) + s * series


@inline
def small_exp(x: Any) -> Any:
    """exp x to within 1e-12, for x ≤ 0."""
    reduced, series = 1 / 64 * larger(x, splat(-40.0)), splat(1.0)
    for power in range(7, 0, -1):
        series = 1.0 + 1 / power * reduced * series
    for _ in range(6):
        series = series * series
    return series
