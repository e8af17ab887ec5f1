"""The words on a figure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import xarray as xr

from dcavity.analysis.stored import experiment_of, methods_used, parsed
from dcavity.ensembles.base import Ensemble

_AXES = {
    "lam": r"$\lambda$",
    "peak": r"$\lambda$",
    "epsilon": r"$\epsilon$",
    "alpha": r"$\alpha$",
    "rho": r"$\rho(\lambda)$",
    "rho_typical": r"$\rho_\mathrm{typ}(\lambda)$",
    "rho_by_degree": r"$\rho_k(\lambda)$",
    "green_real": r"$\mathrm{Re}\,G(\lambda)$",
    "log_det": r"$\ln|\det(z - A)|\,/\,N$",
    "integrated": r"share of the eigenvalues below $\lambda$",
    "ln_rho": r"$\ln\rho_i$",
    "ln_rho_histogram": "share of the nodes in a bin",
    "growth": "growth rate",
    "ipr": "inverse participation ratio",
    "peak_weight": "weight of the Dirac peak",
}


def axis_label(name: str) -> str:
    """The symbol of a variable or coordinate."""
    return _AXES.get(name, name)


def point_label(ds: xr.Dataset, names: Iterable[str]) -> str:
    """The values of these scalar coordinates, as in "c = 3, ε = 0"."""
    parts = []
    for name in names:
        value = ds[name].item()
        last = name == "degree" and value == experiment_of(ds).max_degree
        parts.append(f"{axis_label(name)} {'≥' if last else '='} {literal(value_text(value))}")
    return ", ".join(parts)


def ensemble_label(ensemble: Ensemble, ds: xr.Dataset) -> str:
    """The ensemble, and what has been fixed in it."""
    fields = type(ensemble).model_fields
    names = [
        name
        for name, value in ensemble.parameters().items()
        if name in ("weights", "dimensions") or name not in fields or value != fields[name].default
    ]
    names += ["epsilon", "degree", "lam", "peak", "ln_rho"]
    fixed = [name for name in names if name in ds.coords and ds[name].ndim == 0]
    values = point_label(ds, fixed).replace(" = ", "\xa0=\xa0")  # a long title wraps at commas
    return f"{type(ensemble).__name__}: {values}"


def method_label(ds: xr.Dataset, name: str) -> str:
    """What computed a variable at the selected samples, as in "auto: exact + lanczos"."""
    experiment = experiment_of(ds)
    if name == "eigenvalues":
        return "diagonalisation"
    if not experiment.is_auto or name == "peak_weight" or (used := methods_used(ds)) == ["auto"]:
        return experiment.method
    return f"auto: {' + '.join(used)}"


def title(ds: xr.Dataset, name: str | None = None) -> str:
    """The experiment's ensemble, how many samples are done, and the method behind a variable."""
    experiment, done = experiment_of(ds), (ds["done"] == 1).compute()
    counts = done.sum("sample") if "sample" in done.dims else done.astype(int)
    least, most, planned = int(counts.min()), int(counts.max()), ds["sample"].size
    samples = f"{least}" if least == most else f"{least} to {most}"
    if least < planned and "until_error" not in ds.attrs:  # that stops early on purpose
        samples += f" of {planned}"
    samples += " sample" + "s" * (planned > 1)
    # Along a dimension of the user's own may lie other experiments, whose settings are lost.
    if name and set(counts.dims) <= set(experiment.ensemble.swept):
        return f"{ensemble_label(experiment.ensemble, ds)}\n{samples}; {method_label(ds, name)}"
    return f"{ensemble_label(experiment.ensemble, ds)}; {samples}"


def value_text(value: Any) -> str:
    """A parameter's value, briefly. A distribution reads as in "pareto(b=1.5)"."""
    if isinstance(value, float):
        return f"{value + 0:.6g}".replace("-", "−")
    text = str(value)
    if isinstance(table := parsed(text), dict) and "distribution" in table:
        name = table.pop("distribution")
        text = f"{name}({', '.join(f'{key}={value_text(v)}' for key, v in table.items())})"
    return text if len(text) <= 48 else text[:47] + "…"


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")
