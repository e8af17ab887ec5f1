"""The words on a figure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcavity.analysis.stored import (
    experiment_of,
    has_samples,
    holds,
    kinds_in,
    methods_used,
    parsed,
)
from dcavity.diagnostics.findings import percent
from dcavity.ensembles import KINDS
from dcavity.results import Origin, origin_of, variable_of
from dcavity.variables import Option, variable_named

_AXES = {
    "lam": r"$\lambda$",
    "peak": r"$\lambda$",
    "epsilon": r"$\epsilon$",
    "alpha": r"$\alpha$",
    "ln_rho": r"$\ln\rho_i$",
}
# What computed the variables that do not come from the experiment's method.
_SOURCES = {
    Option.MEASURE: "measured",
    Option.EXTREMES: "eigensolver",
    Option.DIAGONALIZE: "diagonalisation",
}


def axis_label(name: str) -> str:
    """The symbol of a variable or coordinate."""
    row = variable_named(name)
    return _AXES.get(name) or (row and row.look.label) or literal(name)


def variable_label(values: xr.DataArray) -> str:
    """The symbol of one of the package's variables, or the name that a user gave to theirs."""
    name = str(values.name)
    if name == "mobility_edge" and "long_name" in values.attrs:
        return f"mobility edge in {axis_label(values.attrs['long_name'])}"
    return variable_of(values, name).look.label or literal(name)


def point_label(ds: xr.Dataset, names: Iterable[str]) -> str:
    """The values of these scalar coordinates, as in "c = 3, ε = 0"."""
    parts = []
    for name in names:
        value = ds[name].item()
        last = name == "degree" and _is_last_degree(ds, value)
        parts.append(f"{axis_label(name)} {'≥' if last else '='} {literal(value_text(value))}")
    return ", ".join(parts)


def _is_last_degree(ds: xr.Dataset, degree: int) -> bool:
    return has_samples(ds) and holds(ds, "rho_by_degree") and degree == experiment_of(ds).max_degree


def _ensemble_label(kind: str, parameters: Mapping[Any, Any], ds: xr.Dataset) -> str:
    """The ensemble, and what has been fixed in it."""
    fields = KINDS[kind].model_fields
    names = [
        name
        for name, value in parameters.items()
        if name in ("weights", "dimensions") or name not in fields or value != fields[name].default
    ]
    names += ["epsilon", "degree", "lam", "peak", "ln_rho"]
    fixed = [name for name in dict.fromkeys(names) if name in ds.coords and ds[name].ndim == 0]
    values = point_label(ds, fixed).replace(" = ", "\xa0=\xa0")  # a long title wraps at commas
    return f"{KINDS[kind].__name__}: {values}"


def method_label(ds: xr.Dataset, name: str) -> str:
    """What computed a variable at the selected samples, as in "auto: exact + lanczos"."""
    if not has_samples(ds):
        return "all nodes" if "node" in ds.dims else str(ds.attrs.get("method", ""))
    experiment, source = experiment_of(ds), variable_of(ds, name).source
    if source in _SOURCES:
        return _SOURCES[source]
    if source is Option.PEAKS:
        return experiment.method
    used = methods_used(ds)
    is_chosen = kinds_in(ds)[0].method(experiment) == "auto" and used[0] != "auto"
    return ("auto: " if is_chosen else "") + " + ".join(used)


def title(ds: xr.Dataset, name: str | None = None) -> str:
    """What the results are of, and how a variable was computed."""
    origin = origin_of(ds)
    if origin is Origin.RUN:
        return _store_title(ds, name)
    if origin is Origin.MATRIX:
        return _matrix_title(ds)
    if origin is Origin.LIMIT:
        fixed = {key: label.item() for key, label in ds.coords.items() if label.ndim == 0}
        return _ensemble_label(ds.attrs["ensemble"], fixed, ds) + r"; $N \to \infty$"
    return ""


def _store_title(ds: xr.Dataset, name: str | None) -> str:
    experiment, done = experiment_of(ds), (ds["done"] == 1).compute()
    counts = done.sum("sample") if "sample" in done.dims else done.astype(int)
    least, most, planned = int(counts.min()), int(counts.max()), ds.sizes.get("sample", 1)
    samples = f"{least}" if least == most else f"{least} to {most}"
    if least < planned and "until_error" not in ds.attrs:  # that stops early on purpose
        samples += f" of {planned}"
    samples += " sample" + "s" * (planned > 1)
    ensemble = experiment.ensemble
    subject = _ensemble_label(ensemble.kind, ensemble.parameters(), ds)
    # Along a dimension of the user's own may lie other experiments, whose settings are lost.
    if name and set(counts.dims) <= set(ensemble.swept):
        return f"{subject}\n{samples}; {method_label(ds, name)}"
    return f"{subject}; {samples}"


def _matrix_title(result: xr.Dataset) -> str:
    attrs, epsilon = result.attrs, axis_label("epsilon")
    operator = attrs["operator"] if attrs["operator"] != "matrix" else ""
    what = [literal(attrs.get("source", "")), operator, f"$N$ = {attrs['size']:,}"]
    how = [f"{attrs['method']} method", f"{epsilon} = {attrs['epsilon']:g}"]
    if attrs["method"] == "cavity" and np.isfinite(attrs.get("loop_error", np.nan)):
        how.append(f"loop error {percent(attrs['loop_error'])}")
        if attrs["loop_error_epsilon"] != attrs["epsilon"]:
            how[-1] += f" at {epsilon} = {attrs['loop_error_epsilon']:g}"
    if attrs["method"] == "cavity" and np.isfinite(attrs.get("local_loop_error", np.nan)):
        how.append(f"local {percent(attrs['local_loop_error'])}")
    return ", ".join(filter(None, what)) + "\n" + ", ".join(how)


def value_text(value: Any) -> str:
    """A parameter's value, briefly. A distribution reads as in "pareto(b=1.5)"."""
    if isinstance(value, float):
        digits = 10 if value.is_integer() else 6  # beside inf, a size is a float
        return f"{value + 0:.{digits}g}".replace("-", "−").replace("inf", "∞")
    text = str(value)
    if isinstance(table := parsed(text), dict) and "distribution" in table:
        name = table.pop("distribution")
        text = f"{name}({', '.join(f'{key}={value_text(v)}' for key, v in table.items())})"
    return text if len(text) <= 48 else text[:47] + "…"


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")
