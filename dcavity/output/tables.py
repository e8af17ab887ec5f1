"""Results as tables, with a row for each point. Users' programs rely on the columns' order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcavity.analysis import means
from dcavity.analysis.averages import results
from dcavity.analysis.domains import domain_of
from dcavity.analysis.stored import (
    coordinate,
    experiment_of,
    has_samples,
    holds,
    methods_used,
    require_samples,
    selections,
)
from dcavity.output.states import states_table
from dcavity.results import Origin, origin_of, variable_of
from dcavity.sample import kinds_of
from dcavity.variables import Option

_ROWS_AT_ONCE = 2**18
_WITH_METHOD = (Option.GRID, Option.PEAKS, None)  # the sources whose tables can name a method


def mean_table(ds: xr.Dataset, name: str) -> pd.DataFrame:
    """Each point's coordinates, the mean, its error and the samples behind it."""
    columns = {str(key): array for key, array in means.mean(ds, name).items()}
    require_samples(ds, "export")
    void = {key: columns.pop(key) for key in [f"{name}_void"] if key in columns}
    if has_samples(ds) and variable_of(ds, name).source in _WITH_METHOD:
        experiment = experiment_of(ds)
        if variable_of(ds, name).is_from_eigenvalues and holds(ds, "eigenvalues"):
            columns |= _exact_columns(ds, name)
        if any(kind.method(experiment) != "cavity" for kind in kinds_of(experiment)):
            columns["method"] = _method_column(ds, name)
    return _table(results(columns).assign(void), name)


def result_tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The table of the result for one matrix or for the limit, in parts that fit in memory."""
    if holds(result, "energy"):
        yield states_table(result)
        return
    table = _table(result, "rho")
    if origin_of(result) is not Origin.MATRIX:
        first = [*result["rho"].dims, *_fixed(result), "rho", "rho_stderr"]
    else:
        # With auto, the first columns are the same whichever method it chose.
        error = ["rho_stderr"]
        early, late = ([], error) if "chosen_by" in result.attrs else (error, [])
        first = ["lam", "lam_imag", "rho", *early, "converged", "sweeps", "epsilon", *late]
    table = _led_by(first, table)
    if "node" not in result.dims:
        yield table
        return
    step = max(1, _ROWS_AT_ONCE // len(table))
    for start in range(0, result.sizes["node"], step):
        part = _table(result.isel(node=slice(start, start + step)), "rho_local")
        yield _led_by(["node", "lam", "rho_local", *table], part)


def _led_by(first: list[Any], table: pd.DataFrame) -> pd.DataFrame:
    return table[list(dict.fromkeys([*(name for name in first if name in table), *table]))]


def _table(ds: xr.Dataset, name: str) -> pd.DataFrame:
    """The variables that lie along the dimensions of `name`."""
    dims = list(ds[name].dims)
    fixed = _fixed(ds)  # these stay in the table, so that tables can be joined
    ds = ds[[key for key in ds if set(ds[key].dims) <= set(dims)]].drop_vars(fixed).compute()
    table = ds.to_dataframe(dims) if dims else ds.expand_dims("row").to_dataframe()
    return table.reset_index(drop=not dims).assign(**fixed)


def _fixed(ds: xr.Dataset) -> dict[str, object]:
    return {str(key): label.item() for key, label in ds.coords.items() if label.ndim == 0}


def _exact_columns(ds: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """The variable as the eigenvalues give it at each ε, with its error."""
    curves = [
        domain_of(ds)
        .from_eigenvalues(ds, name, epsilon)
        .assign_coords(epsilon=float(epsilon))
        .compute()
        for epsilon in np.atleast_1d(coordinate(ds, "epsilon").values).tolist()
    ]
    exact = xr.concat(curves, "epsilon", data_vars="all", coords="minimal", compat="override")
    exact = exact if "epsilon" in ds.dims else exact.squeeze("epsilon")
    return {"exact": exact[name], "exact_stderr": exact[f"{name}_stderr"]}


def _method_column(ds: xr.Dataset, name: str) -> xr.DataArray:
    """The methods behind each row, joined by "+" where samples chose differently."""
    if name == "peak_weight":
        return xr.DataArray(np.array(experiment_of(ds).method, object))
    varying = ds["solved_by"].dims if holds(ds, "solved_by") else {"n"} & set(ds.dims)
    dims = [str(dim) for dim in varying if dim not in ("sample", "lam", "lam_imag")]
    names = np.array(["+".join(methods_used(one)) for one in selections(ds, dims)], object)
    return xr.DataArray(names.reshape([ds.sizes[dim] for dim in dims]), dims=dims)
