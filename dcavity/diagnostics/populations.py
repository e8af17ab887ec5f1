"""The doubts about a result at N → ∞, which are known only once its populations are solved."""

import operator
from collections.abc import Iterator
from functools import reduce

import numpy as np
import xarray as xr

from dcavity.diagnostics.findings import Finding

_DOUBTS = {
    "few_members": "a few members of the population carry the mean, so the values and their errors "
    "are probably too small. Raise epsilon, or population and sweeps.",
    "drifting": "the population is still drifting. Raise sweeps.",
    "unresolved": "transfer_eigenvalue has not converged to 1 %. transfer_eigenvalue_stderr "
    "includes an estimate of what is missing. More sweeps or a larger population may help.",
    "growth": "the sign of growth contradicts transfer_eigenvalue. Believe transfer_eigenvalue, "
    "which is above 1 where states are extended: a finite population underestimates growth. "
    "The other variables and the mobility edge are not affected.",
    "no_states": "transfer_eigenvalue is above 1, but no states were found, so neither it nor "
    "growth tells of extended states. has_states is false there.",
}
KINDS = frozenset(_DOUBTS)
_OF_VARIABLE = {"transfer_eigenvalue": ("unresolved",), "growth": ("growth",)}


def population_findings(results: xr.Dataset) -> list[Finding]:
    """One for each kind of doubt, point of the sweep and ε at which it holds.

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
            count = f"{here.sum():,} of {lam.size:,} points, such as " * (lam.size > 1)
            message = f"At {count}lam = {lam[here][0]:.6g}, {_DOUBTS[kind]}"
            found.append(Finding(kind, message, here.mean(), place.pop("epsilon", None), place))
    return found


def doubted(results: xr.Dataset, variable: str) -> xr.DataArray | None:
    """Where `variable` is in doubt, if `results` can tell."""
    kinds = _OF_VARIABLE.get(variable, ("few_members", "drifting"))
    if "reliable" in results and variable not in _OF_VARIABLE:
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
        # A drift is common to all populations, while noise mimics one in about one of a thousand.
        done = results["done"].sum("sample") if "done" in results else results.sizes["sample"]
        yield "drifting", results["drifting"].sum("sample") > 0.4 * done
    names = ["growth", "transfer_eigenvalue", "transfer_eigenvalue_stderr"]
    if not all(name in results for name in (*names, "has_states", "unresolved")):
        return
    real_axis = results[[*names, "has_states", "unresolved"]]
    real_axis = real_axis.isel(epsilon=0, drop=True) if "epsilon" in real_axis.dims else real_axis
    real_axis = real_axis.compute()
    yield "unresolved", real_axis["unresolved"].any("sample")
    count = real_axis["transfer_eigenvalue"].count("sample")
    growth, value, error = (real_axis[name].sum("sample") / count.where(count) for name in names)
    is_clear = abs(value - 1) > 2 * error / np.sqrt(count.where(count))
    has_states = real_axis["has_states"].any("sample")
    yield "growth", is_clear & has_states & ((growth > 0) != (value > 1))
    yield "no_states", is_clear & ~has_states & (value > 1)
