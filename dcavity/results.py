"""The one builder of results: the labels of their dimensions, and the Dataset that holds them.

A store takes its coordinates from here too, so a dimension means the same in every result.
"""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from dcavity.variables import LN_RHO, MATRIX, PLANE, Variable, variable_named


class Origin(Enum):
    """What made a result."""

    RUN = auto()  # a store or a selection from one, with samples still to be averaged
    MATRIX = auto()  # a function of one matrix, such as `spectral_density`
    LIMIT = auto()  # `infinite_size_density`
    ANALYSIS = auto()  # a method of ``ds.dcavity``


def labels_for(
    variables: Iterable[Variable], settings: Any, **others: np.ndarray
) -> dict[str, np.ndarray]:
    """The labels of the variables' dimensions.

    `settings` is an experiment or a request, and `others` has the labels that it does not give.
    """
    dims = {dim for variable in variables for dim in variable.dims}
    known = {
        "lam": lambda: np.asarray(settings.lam, float),
        "lam_imag": lambda: np.asarray(settings.lam_imag, float),
        "peak": lambda: np.array(settings.peaks, float),
        "degree": lambda: np.arange(settings.max_degree + 1),
        "ln_rho": LN_RHO.copy,
        "rank": lambda: np.arange(settings.extremes),
    }
    labels = {dim: make() for dim, make in known.items() if dim in dims - others.keys()}
    return labels | {dim: values for dim, values in others.items() if dim in dims}


def build(
    arrays: Mapping[str, np.ndarray],
    settings: Any,
    *,
    attrs: dict[str, Any],
    parameters: Mapping[str, Any],
    kind: str = MATRIX,
    **labels: np.ndarray,
) -> xr.Dataset:
    """A Dataset of the package's variables, in the order of `arrays`.

    Each of the `parameters` becomes a coordinate, and a dimension if it is a list. If an array has
    k axes more than its variable, its first axes are the first k of these dimensions.
    """
    swept = [name for name, value in parameters.items() if np.ndim(value)]
    rows = [_row(name, kind) for name in arrays]
    variables = {}
    for row, values in zip(rows, arrays.values(), strict=True):
        dims = (*swept[: values.ndim - len(row.dims)], *row.dims)
        variables[row.name] = xr.Variable(dims, values, {"long_name": row.meaning})
    coordinates = labels_for(rows, settings, **labels)
    coordinates |= {name: np.array(value) for name, value in parameters.items()}
    return _dataset(variables, coordinates, attrs)


def origin_of(ds: xr.Dataset) -> Origin:
    """What made this result. It is told from what survives a selection, or saving to a file."""
    if "done" in ds or "sample" in ds.coords or "sample" in ds.dims:
        return Origin.RUN
    if "size" in ds.attrs:
        return Origin.MATRIX
    return Origin.LIMIT if "ensemble" in ds.attrs else Origin.ANALYSIS


def variable_of(ds: xr.Dataset | xr.DataArray, name: str) -> Variable:
    """The row in the table of variables for a name in this result, or in an analysis of it.

    A user's measurement gets a row of its own. Any other unknown name gets an empty row.
    """
    array = ds if isinstance(ds, xr.DataArray) else ds.get(name)
    if array is not None and "measured" in array.attrs:
        return Variable.measured(name, tuple(map(str, array.dims)))
    is_plane = "lam_imag" in ds.coords or "eigenvalues_imag" in getattr(ds, "data_vars", ())
    return variable_named(name, PLANE if is_plane else MATRIX) or Variable(name, name, kinds=())


def _row(name: str, kind: str) -> Variable:
    row = variable_named(name, kind)
    assert row, f"{name!r} has no row in dcavity.variables"
    return row


def _dataset(
    variables: dict[str, xr.Variable], coordinates: dict[str, np.ndarray], attrs: dict[str, Any]
) -> xr.Dataset:
    # The Dataset constructor would align the variables first, which a small solve would notice.
    indexes, labels = {}, {}
    for name, values in coordinates.items():
        if not values.ndim:
            labels[name] = xr.Variable((), values)
            continue
        indexes[name] = PandasIndex(pd.Index(values, copy=False), name, coord_dtype=values.dtype)
        labels[name] = indexes[name].create_variables()[name]
        if values.dtype == object and not all(isinstance(each, str) for each in values):
            labels[name].encoding["dtype"] = "T"  # files hold tuples and other objects as text
    result = xr.Coordinates(variables | labels, indexes).to_dataset().reset_coords(variables)
    result.attrs = attrs
    return result
