"""Averages over samples, chunk by chunk, so that a store may be larger than the memory.

Every error in this package's analyses comes from the moments of `dcavity.moments`. They lie along
the dimension `MOMENT`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dcavity import moments

MOMENT = "_moment"

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


def average(values: xr.DataArray, name: str, over: Sequence[str] = ("sample",)) -> xr.Dataset:
    """The mean over samples, its standard error, and how many samples are not NaN."""
    return summary(moments_over(values, over), name)


def summary(merged: xr.DataArray, name: str) -> xr.Dataset:
    """The three variables of a mean, from its moments."""
    samples = count_of(merged).astype(int)
    return results({name: mean_of(merged), f"{name}_stderr": stderr_of(merged), "samples": samples})


def moments_over(
    values: xr.DataArray, over: Sequence[str] = ("sample",), order: int = 2
) -> xr.DataArray:
    """The moments of the values along these dimensions, up to the power `order`."""
    singles = _elementwise(partial(moments.singly, order=order), [values], {MOMENT: order + 1})
    return merge(singles, over)


def joint_moments(
    terms: Callable[..., Sequence[np.ndarray]], arrays: Sequence[xr.DataArray], count: int
) -> list[xr.DataArray]:
    """The moments over samples of several quantities, which `terms` makes from the same arrays.

    `terms` returns `count` results of `moments.singly`. One reduction of them all releases each
    chunk as soon as it is read, which several reductions need not.
    """

    def stacked(*blocks: np.ndarray) -> np.ndarray:
        return np.stack(terms(*np.broadcast_arrays(*blocks)), axis=-2)

    merged = merge(_elementwise(stacked, arrays, {"_term": count, MOMENT: 3}), ["sample"])
    return [merged.isel(_term=k) for k in range(count)]


def merge(parts: xr.DataArray, over: Sequence[str]) -> xr.DataArray:
    """The moments of all the parts along these dimensions. `MOMENT` must be the last."""

    def reduce(data: Any, axis: moments.Axis) -> Any:
        if not parts.chunks:
            return moments.merge(data, axis)
        from dask.array import reduction

        return reduction(data, moments.merge, moments.merge, axis, dtype=float, meta=data._meta)

    return parts.reduce(reduce, list(over), keep_attrs=False)


def count_of(merged: xr.DataArray) -> xr.DataArray:
    """How many values there are, or their total weight."""
    return merged.isel({MOMENT: 0})


def mean_of(merged: xr.DataArray) -> xr.DataArray:
    """The mean, or NaN where there is no value."""
    return merged.isel({MOMENT: 1}).where(count_of(merged) > 0)


def deviations_of(merged: xr.DataArray, power: int = 2) -> xr.DataArray:
    """The sum of the deviations from the mean, each raised to this power."""
    return merged.isel({MOMENT: power})


def stderr_of(merged: xr.DataArray) -> xr.DataArray:
    """The standard error of the mean, or NaN where there are fewer than two values."""
    count = count_of(merged)
    return (deviations_of(merged) / (count * (count - 1)).where(count > 1)) ** 0.5


def results(arrays: Mapping[Any, Any]) -> xr.Dataset:
    """A Dataset of these arrays, in which no parameter has the name of one of them."""
    # The factor gives each variable a last task of its own. Without one, dask.compute(dataset)
    # fuses away a variable that another depends on, and fails.
    return xr.Dataset({name: make_room(array, arrays) for name, array in arrays.items()}) * 1


def make_room(values: _Labelled, names: Iterable[str]) -> _Labelled:
    """Put "ensemble_" before each parameter of a user's function that has one of these names."""
    return values.rename({name: f"ensemble_{name}" for name in names if name in values.coords})


def at_each_point(
    function: Callable[..., Any], arrays: list[Any], dims: list[list[str]], sizes: dict[str, int]
) -> xr.DataArray:
    """Call `function` on the dimensions `dims` of the arrays, at each point of all the others.

    `sizes` gives the dimensions of what it returns. The result is lazy if the arrays are.
    """
    whole = [
        array.chunk(dict.fromkeys(inner, -1)) if array.chunks else array
        for array, inner in zip(arrays, dims, strict=True)
    ]
    return _elementwise(function, whole, sizes, input_core_dims=dims, vectorize=True)


def _elementwise(
    function: Callable[..., Any], arrays: Sequence[Any], sizes: dict[str, int], **options: Any
) -> xr.DataArray:
    """Apply a function that adds the dimensions in `sizes`, lazily if the arrays are."""
    return xr.apply_ufunc(
        function,
        *arrays,
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=False,
        **options,
    )
