"""The words on a figure."""

from __future__ import annotations

import re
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

REAL_PART = r"$\mathrm{Re}\,\lambda$"
_AXES = {
    "lam": r"$\lambda$",
    "peak": r"$\lambda$",
    "epsilon": r"$\epsilon$",
    "alpha": r"$\alpha$",
    "ln_rho": r"$\ln\rho_i$",
    "lam_imag": r"$\mathrm{Im}\,\lambda$",
    "n_between": "n between two sizes",
}
# What computed the variables that do not come from the experiment's method.
_SOURCES = {
    Option.MEASURE: "measured",
    Option.EXTREMES: "eigensolver",
    Option.EIGENSTATES: "eigenstates",
    Option.DIAGONALIZE: "diagonalisation",
}


_LETTERS_PER_INCH = 13  # of a title
_LONGEST_VALUE = 48  # letters
_LISTED_DEGREES = 4


def axis_label(name: str, ds: xr.Dataset | None = None) -> str:
    """The words on the axis of a variable or coordinate. `ds` tells whose parameter it is."""
    is_custom = ds is not None and has_samples(ds) and experiment_of(ds).ensemble.kind == "custom"
    return "disorder $W$" if name == "width" and not is_custom else _symbol(name)


def _symbol(name: str) -> str:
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
        if name == "table" and (degrees := _degrees_text(value)):
            parts.append(degrees)
        elif name == "n_between" and {"n_lower", "n_upper"} <= set(ds.coords):
            lower, upper = (value_text(ds[end].item()) for end in ("n_lower", "n_upper"))
            parts.append(f"n = {lower} to {upper}")
        else:
            parts.append(f"{_symbol(name)} {'≥' if last else '='} {literal(value_text(value))}")
    return ", ".join(parts)


def _degrees_text(value: Any) -> str:
    """A table of degrees, as in "degrees 1 (50 %) and 3 (50 %)". Anything else gives nothing."""
    table = parsed(value)
    try:
        frequencies = {int(k): float(p) for k, p in table.items() if float(p) > 0}
    except (AttributeError, TypeError, ValueError):
        return ""
    shares = {k: p / sum(frequencies.values()) for k, p in sorted(frequencies.items())}
    if len(shares) > _LISTED_DEGREES:
        mean = sum(k * share for k, share in shares.items())
        return f"degrees {min(shares)} to {max(shares)} with mean {mean:.3g}"
    listed = [f"{k}\xa0({100 * share:.3g}\xa0%)" for k, share in shares.items()]
    if len(listed) < 2:
        return f"degree {min(shares)}" if shares else ""
    return f"degrees {', '.join(listed[:-1])} and {listed[-1]}"


def _is_last_degree(ds: xr.Dataset, degree: int) -> bool:
    return has_samples(ds) and holds(ds, "rho_by_degree") and degree == experiment_of(ds).max_degree


def _ensemble_label(kind: str, parameters: Mapping[Any, Any], ds: xr.Dataset) -> str:
    """The ensemble, and what has been fixed in it."""
    return f"{KINDS[kind].__name__}: {', '.join(_fixed(kind, parameters, ds).values())}"


def _fixed(kind: str, parameters: Mapping[Any, Any], ds: xr.Dataset) -> dict[str, str]:
    """The label of each coordinate that has one value, unless that is the ensemble's default."""
    fields = KINDS[kind].model_fields if kind else {}
    names = [
        name
        for name, value in parameters.items()
        if name in ("weights", "dimensions") or name not in fields or value != fields[name].default
    ]
    names += ["epsilon", "degree", "lam", "lam_imag", "peak", "ln_rho", "at", "q", "rank"]
    fixed = [name for name in names if name in ds.coords and ds[name].ndim == 0]
    # A long title wraps between these labels, and not within one.
    return {name: point_label(ds, [name]).replace(" = ", "\xa0=\xa0") for name in fixed}


def facts(ds: xr.Dataset, name: str) -> dict[str, str]:
    """Short labels of all that can tell a curve from those of another result on the same Axes."""
    kind, parameters = ds.attrs.get("ensemble", ""), _scalars(ds)
    if has_samples(ds):
        ensemble = experiment_of(ds).ensemble
        kind, parameters = ensemble.kind, ensemble.parameters()
    subject = KINDS[kind].__name__ if kind else literal(ds.attrs.get("source", ""))
    found = {"subject": subject, "variable": literal(name)} | _fixed(kind, parameters, ds)
    if origin_of(ds) is Origin.MATRIX:
        found["n"] = f"$N$\xa0=\xa0{ds.attrs['size']:,}"
    found["method"] = method_label(ds, name) or (r"$N\to\infty$" if kind else "")
    return {key: fact for key, fact in found.items() if fact}


def _scalars(ds: xr.Dataset) -> dict[Any, Any]:
    return {key: label.item() for key, label in ds.coords.items() if label.ndim == 0}


def method_label(ds: xr.Dataset, name: str) -> str:
    """What computed a variable at the selected samples, as in "auto: exact + lanczos"."""
    if not has_samples(ds):
        return "all nodes" if "node" in ds.dims else str(ds.attrs.get("method", ""))
    experiment, source = experiment_of(ds), variable_of(ds, name).source
    if source is Option.DIAGONALIZE and not holds(ds, "eigenvalues"):
        source = Option.EIGENSTATES  # the gap ratio comes from either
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
        return _ensemble_label(ds.attrs["ensemble"], _scalars(ds), ds) + r"; $N\to\infty$"
    return ""


def _store_title(ds: xr.Dataset, name: str | None) -> str:
    experiment, done = experiment_of(ds), (ds["done"] == 1).compute()
    counts = done.sum("sample") if "sample" in done.dims else done.astype(int)
    least, most, planned = int(counts.min()), int(counts.max()), ds.sizes.get("sample", 1)
    samples = f"{least}" if least == most else f"{least} to {most}"
    if least < planned and "until_error" not in ds.attrs:  # that stops early on purpose
        samples += f" of {planned}"
    samples += " samples" if planned > 1 else " sample"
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
    how = [f"{attrs['method']} method"]
    if "epsilon" in attrs:
        how.append(f"{epsilon} = {attrs['epsilon']:g}")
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
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 1] + "…"


def wrapped(text: str, inches: float) -> str:
    """A title in lines that fit this width.

    matplotlib's own wrapping would break mathematics apart, and then print its source.
    """
    lines: list[str] = []
    for paragraph in text.split("\n"):
        first, *words = re.findall(r"(?:\\\$|\$[^$]*\$|[^ ])+", paragraph) or [""]
        lines.append(first)
        for word in words:
            printed = re.sub(r"\\[a-z]+", "x", f"{lines[-1]} {word}").replace("$", "")
            if len(printed) > _LETTERS_PER_INCH * inches:
                lines.append(word)
            else:
                lines[-1] += f" {word}"
    return "\n".join(lines)


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")
