"""Eigenvalues in the complex plane: their histogram, and its distance from the computed density."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

from dcavity.analysis.averages import MOMENT, at_each_point, average
from dcavity.analysis.distance import TERMS, paired_moments, summarise
from dcavity.analysis.eigenvalues import pooled, spectra
from dcavity.analysis.stored import (
    asks_for_exact,
    coordinate,
    experiment_of,
    finished,
    sample_numbers,
)
from dcavity.errors import InputError
from dcavity.solvers.plane.cells import cell_areas, count_in_cells

AXES = ("lam_imag", "lam")


def histogram(ds: xr.Dataset, *, method: str, continuous: bool) -> xr.Dataset:
    """The mean fraction of the eigenvalues in each cell, over the cell's area."""
    if continuous:
        raise InputError("continuous has no meaning in the complex plane: a cell counts every peak")
    if not asks_for_exact(ds, method):
        return average(finished(ds, "rho"), "rho")  # that is a histogram already
    cells = Cells(ds)
    sizes = {axis: cells.coords[axis].size for axis in AXES}
    bins = at_each_point(cells.density, _parts(ds), [["index"], ["index"]], sizes)
    bins = bins.assign_coords(cells.coords).squeeze([axis for axis in AXES if not ds[axis].ndim])
    return average(bins, "rho")


def from_eigenvalues(ds: xr.Dataset, name: str, epsilon: float) -> xr.Dataset:
    """The histogram. The eigenvalues do not determine the density at η > 0."""
    return histogram(ds, method="exact", continuous=False)


def distance(ds: xr.Dataset) -> xr.Dataset:
    """The relative L1 distance of the mean density from the histogram, and its noise."""
    rho, cells = finished(ds, "rho").drop_vars(AXES, errors="ignore"), Cells(ds)
    rho = rho.expand_dims([axis for axis in AXES if axis not in rho.dims])
    arrays = [pooled(ds, values) for values in (rho, *_parts(ds), sample_numbers(rho))]
    dims = [["sample", *AXES], ["sample", "index"], ["sample", "index"], ["sample"]]
    sizes = {"term": TERMS, "point": cells.areas.size, MOMENT: 3}
    pools = at_each_point(partial(_compare, cells), arrays, dims, sizes)
    return summarise(pools, cells.areas.ravel())


class Cells:
    """The selected cells of a result. Their edges are those of the experiment's whole grid."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.coords = {axis: np.atleast_1d(coordinate(ds, axis).values) for axis in AXES[::-1]}
        grids = self.coords
        if "experiment" in ds.attrs:
            experiment = experiment_of(ds)
            grids = {"lam": experiment.lam, "lam_imag": experiment.lam_imag}
        self._grids = grids["lam"], grids["lam_imag"]
        nearest = (abs(self.coords[axis][:, None] - grids[axis]).argmin(axis=1) for axis in AXES)
        self._selected = np.ix_(*nearest)
        self.areas = cell_areas(*self._grids)[self._selected]

    def density(self, real: np.ndarray, imag: np.ndarray) -> np.ndarray:
        """The histogram of one sample's eigenvalues, or NaN if it has none."""
        size = np.count_nonzero(~np.isnan(real))
        counts = count_in_cells(real + 1j * imag, *self._grids)[self._selected]
        return counts / (size or np.nan) / self.areas


def _parts(ds: xr.Dataset) -> list[xr.DataArray]:
    """The real and the imaginary parts of the finished samples' eigenvalues."""
    names = "eigenvalues", "eigenvalues_imag"
    return [spectra(ds, name).drop_vars(AXES, errors="ignore") for name in names]


def _compare(
    cells: Cells, rho: np.ndarray, real: np.ndarray, imag: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    """The moments that `summarise` needs from one pool of samples. Every cell is compared."""
    exact = np.array([cells.density(*parts).ravel() for parts in zip(real, imag, strict=True)])
    return paired_moments(rho.reshape(exact.shape), exact, numbers)
