"""The doubts about a result at N → ∞, which are known only once its populations are solved."""

import operator
from collections.abc import Iterator
from functools import reduce

import numpy as np
import xarray as xr

from dcavity.diagnostics.findings import Finding

_DOUBTS = {
    "few_members": "a few members of the population carry the mean, or states too rare to be drawn "
    "might, so the values cannot be trusted. Raise epsilon, or population and sweeps.",
    "drifting": "the population is still drifting: it has not forgotten its start. Raise sweeps, "
    "or epsilon.",
    "unresolved": "transfer_eigenvalue has not converged to 1 %. transfer_eigenvalue_stderr "
    "includes an estimate of what is missing. More sweeps or a larger population may help.",
    "no_states": "transfer_eigenvalue is above 1, but no states were found, so neither it nor "
    "growth tells of extended states. Use it only where has_states is true.",
}
# Stores of release 0.3 can also hold a warning of the kind "growth", which is no longer shown.
KINDS = frozenset({*_DOUBTS, "growth"})
# The doubts that bear on the variables at ε = 0. The others bear on all that depend on ε.
_AT_ZERO_EPSILON = {"transfer_eigenvalue": ("unresolved",), "growth": ()}


def population_findings(results: xr.Dataset) -> list[Finding]:
    """A finding for each kind of doubt, point of the sweep and ε at which it holds.

    `results` is any selection from a store, or what `infinite_size_density` finds.
    """
    found = []
    for kind, flags in _flags(results):
        flags = flags.transpose(..., "lam") if "lam" in flags.dims else flags.expand_dims("lam", -1)
        values, lam = flags.values, flags["lam"].values
        for position in np.argwhere(values.any(axis=-1)):
            dims, here = map(str, flags.dims[:-1]), values[tuple(position)]
            place = {
                dim: flags[dim].values.tolist()[k] for dim, k in zip(dims, position, strict=True)
            }
            count = f"{here.sum():,} of {lam.size:,} points, such as " if lam.size > 1 else ""
            message = f"At {count}lam = {lam[here][0]:.6g}, {_DOUBTS[kind]}"
            found.append(Finding(kind, message, here.mean(), place.pop("epsilon", None), place))
    return found


def doubted(results: xr.Dataset, variable: str) -> xr.DataArray | None:
    """Where `variable` is in doubt, if `results` can tell."""
    kinds = _AT_ZERO_EPSILON.get(variable, ("few_members", "drifting"))
    if "reliable" in results and variable not in _AT_ZERO_EPSILON:
        return ~results["reliable"]
    flags = [each for kind, each in _flags(results) if kind in kinds]
    return reduce(operator.or_, flags) if flags else None


def _flags(results: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Where each kind of doubt holds."""
    if "sample" not in results.dims:
        results = results.expand_dims("sample")
    if "few_members" in results:
        yield "few_members", results["few_members"].any("sample")
    if "drifting" in results:
        # A slow start is common to all populations, so the flag of a few is chance.
        done = results["done"].sum("sample") if "done" in results else results.sizes["sample"]
        yield "drifting", results["drifting"].sum("sample") > 0.4 * done
    names = ["transfer_eigenvalue", "transfer_eigenvalue_stderr", "has_states", "unresolved"]
    if not all(name in results for name in names):
        return
    real_axis = results[names]
    if "epsilon" in real_axis.dims:
        real_axis = real_axis.isel(epsilon=0, drop=True)
    real_axis = real_axis.compute()
    yield "unresolved", real_axis["unresolved"].any("sample")
    count = real_axis["transfer_eigenvalue"].count("sample")
    count = count.where(count > 0)
    value = real_axis["transfer_eigenvalue"].sum("sample") / count
    error = real_axis["transfer_eigenvalue_stderr"].sum("sample") / count**1.5
    yield "no_states", (value - 2 * error > 1) & ~real_axis["has_states"].any("sample")
