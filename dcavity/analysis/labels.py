"""The words on a figure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import xarray as xr

from dcavity.analysis.stored import experiment_of
from dcavity.ensembles.base import Ensemble

_AXES = {
    "lam": r"$\lambda$",
    "peak": r"$\lambda$",
    "epsilon": r"$\epsilon$",
    "alpha": r"$\alpha$",
    "rho": r"$\rho(\lambda)$",
    "rho_typical": r"$\rho_\mathrm{typ}(\lambda)$",
    "rho_by_degree": r"$\rho_k(\lambda)$",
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
        parts.append(f"{axis_label(name)} {'≥' if last else '='} {_text(value)}")
    return ", ".join(parts)


def ensemble_label(ensemble: Ensemble, ds: xr.Dataset) -> str:
    """The ensemble, and what has been fixed in it."""
    fields = type(ensemble).model_fields
    names = [
        name
        for name, value in ensemble.parameters().items()
        if name == "weights" or name not in fields or value != fields[name].default
    ]
    names += ["epsilon", "degree", "lam", "peak"]
    fixed = [name for name in names if name in ds.coords and ds[name].ndim == 0]
    values = point_label(ds, fixed).replace(" = ", "\xa0=\xa0")  # a long title wraps at commas
    return f"{type(ensemble).__name__}: {values}"


def title(ds: xr.Dataset) -> str:
    """The experiment's ensemble, and how many samples are done."""
    done = (ds["done"] == 1).compute()
    counts = done.sum("sample") if "sample" in done.dims else done.astype(int)
    least, most, planned = int(counts.min()), int(counts.max()), ds["sample"].size
    samples = f"{least}" if least == most else f"{least} to {most}"
    samples += f" of {planned}" * (least < planned) + " sample" + "s" * (planned > 1)
    return f"{ensemble_label(experiment_of(ds).ensemble, ds)}; {samples}"


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value + 0:.6g}".replace("-", "−")
    text = str(value)
    return (text if len(text) <= 48 else text[:47] + "…").replace("$", r"\$")
