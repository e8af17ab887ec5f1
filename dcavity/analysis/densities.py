"""The mean density of the stored eigenvalues on the real axis: in bins, or under Lorentzians."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

from dcavity.analysis.averages import average
from dcavity.analysis.bins import bins_of
from dcavity.analysis.eigenvalues import (
    continuous_spectra,
    each_spectrum,
    in_bins,
    of_resolvent,
    spectra,
)
from dcavity.analysis.stored import coordinate, require_real_axis
from dcavity.errors import InputError
from dcavity.solvers.exact.dense import broaden
from dcavity.solvers.request import is_real

LACKS = "lacks"  # the attribute of a histogram that says where its other eigenvalues are


def histogram(ds: xr.Dataset, *, continuous: bool, finer: int = 1) -> xr.Dataset:
    """The mean density of eigenvalues in the grid's bins, or in ``finer`` parts of each."""
    lam, edges = coordinate(ds, "lam"), bins_of(ds)
    if finer > 1:
        cuts = np.linspace(edges[0], edges[1], finer + 1, axis=1)
        edges = np.array([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        lam = xr.DataArray(edges.mean(axis=0), dims="lam", name="lam")
    eigenvalues = continuous_spectra(ds) if continuous else spectra(ds)
    bins = each_spectrum(partial(in_bins, edges=edges), lam, eigenvalues)
    found = average(bins, "rho", ["pool", "sample"] if continuous else ["sample"])
    found["rho"].attrs[LACKS] = (
        "Dirac peaks, or beyond the grid" if continuous else "beyond the grid"
    )
    return found


def broadened(ds: xr.Dataset, epsilon: float | None) -> xr.Dataset:
    """The mean of the eigenvalues' Lorentzians, for one ε or for each positive one stored."""
    require_real_axis(ds, "broadened")
    lam = coordinate(ds, "lam")
    if epsilon is None:
        stored = coordinate(ds, "epsilon").values
        if not stored.any():
            raise InputError("epsilon is 0: use histogram(), or give broadened(epsilon=...)")
        values = stored[stored > 0] if stored.ndim else stored
    elif not (is_real(epsilon) and 0 < epsilon < np.inf):
        raise InputError(f"epsilon must be one positive number, not {epsilon!r}")
    else:
        values = np.array(epsilon, float)
    widths = xr.DataArray(values, {"epsilon": values}, ["epsilon"] if values.ndim else [])
    return average(each_spectrum(broaden, lam, spectra(ds), widths), "rho")


def from_eigenvalues(ds: xr.Dataset, name: str, epsilon: float) -> xr.Dataset:
    """A variable as the eigenvalues give it at this ε. At 0, the density lacks the Dirac peaks."""
    if name == "rho":
        return broadened(ds, epsilon) if epsilon else histogram(ds, continuous=True)
    curve, lam = partial(of_resolvent, name=name), coordinate(ds, "lam")
    return average(each_spectrum(curve, lam, spectra(ds), epsilon), name)
