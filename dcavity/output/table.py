"""Results as tables: means in CSV, and the agreement with diagonalisation in Markdown."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from dcavity.analysis import statistics
from dcavity.analysis.distance import distance
from dcavity.analysis.stored import coordinate, experiment_of, finished, methods_used, selections
from dcavity.errors import InputError
from dcavity.output.figure import check_output, replacing


def write_csv(ds: xr.Dataset, path: str | os.PathLike[str], name: str) -> Path:
    """One row for each point: its coordinates, the mean, its error and the samples behind it."""
    path = check_output(path, (".csv",))
    arrays = {str(key): array for key, array in statistics.mean(ds, name).items()}
    if not (ds["done"] == 1).any():
        raise InputError("no sample is done yet, so there is nothing to export")
    if name in statistics.DIAGONALISED and "eigenvalues" in ds:
        arrays |= _exact_columns(ds, name)
    if experiment_of(ds).method != "cavity" and name != "eigenvalues":
        arrays["method"] = _method_column(ds, name)
    columns = statistics.results(arrays)
    dims = list(columns[name].dims)
    # What a selection has fixed stays in the table, so that tables can be joined.
    fixed = {str(key): c.item() for key, c in columns.coords.items() if c.ndim == 0}
    columns = columns.drop_vars(fixed).compute()
    table = columns.to_dataframe(dims) if dims else columns.expand_dims("row").to_dataframe()
    table = table.reset_index(drop=not dims).assign(**fixed)
    for key in table.select_dtypes(exclude=["number", "bool"]):
        # A spreadsheet would run text that starts like a formula.
        table[key] = table[key].astype(str).str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
    with replacing(path) as partial:
        table.to_csv(partial, index=False)
    return path


def _exact_columns(ds: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Diagonalisation as it compares with each ε."""
    curves = [
        statistics.from_eigenvalues(ds, name, epsilon).compute()
        for epsilon in np.atleast_1d(coordinate(ds, "epsilon").values).tolist()
    ]
    exact = xr.concat(curves, "epsilon", data_vars="all", coords="minimal", compat="override")
    exact = exact if "epsilon" in ds.dims else exact.squeeze("epsilon")
    return {"exact": exact[name], "exact_stderr": exact[f"{name}_stderr"]}


def _method_column(ds: xr.Dataset, name: str) -> xr.DataArray:
    """The methods behind each row, joined by "+" where samples chose differently."""
    if "solved_by" not in ds.data_vars or name == "peak_weight":
        return xr.DataArray(np.array(experiment_of(ds).method, object))
    dims = [str(dim) for dim in ds["solved_by"].dims if dim not in ("sample", "lam")]
    names = np.array(["+".join(methods_used(one)) for one in selections(ds, dims)], object)
    return xr.DataArray(names.reshape([ds.sizes[dim] for dim in dims]), dims=dims)


def agreement_table(results: Mapping[str, xr.Dataset], seconds: Mapping[str, float]) -> str:
    """In Markdown, how each unswept experiment agrees with diagonalisation at each of its ε."""
    lines = [
        "| Preset | Samples | ε | Distance | Noise | Unpaired | Compared | Converged | Time |",
        "|---" * 9 + "|",
    ]
    for name, ds in results.items():
        ds = ds if "epsilon" in ds.dims else ds.assign(rho=ds["rho"].expand_dims("epsilon"))
        converged = finished(ds, "rho").notnull().mean("lam").sum("sample") / ds["done"].sum()
        report = distance(ds).assign(converged=converged).compute()
        time = f"{seconds[name]:.0f} s" if name in seconds else "unknown"
        for k in range(report.sizes["epsilon"]):
            row = {
                key: value.values.item() for key, value in report.isel(epsilon=k).variables.items()
            }
            lines.append(
                f"| `{name}` | {int(ds['done'].sum())} | {row['epsilon']:g} "
                f"| {row['distance']:.4f} | {row['noise']:.4f} ± {row['noise_std']:.4f} "
                f"| {row['noise_unpaired']:.4f} | {100 * row['compared']:.1f} % "
                f"| {100 * row['converged']:.3f} % | {'same run' if k else time} |"
            )
    return "\n".join(lines) + "\n"
