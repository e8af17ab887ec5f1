"""``ds.dcavity``: statistics, tables and plots of a store's Dataset.

Importing this module registers the accessor. Each method imports what it needs when called.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from pathlib import Path

    import scipy.sparse as sp
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Accessor"]


@xr.register_dataset_accessor("dcavity")
class Accessor:
    """Analysis of the results of `dcavity.run`, as ``ds.dcavity``.

    It takes the Dataset of `dcavity.open_results` or `xarray.open_zarr`, or any selection of it.
    Only samples marked done count, and swept parameters stay as dimensions. Statistics are as
    lazy as the Dataset, and are computed chunk by chunk.

    A mean comes as a Dataset of three variables: ``rho``, say, its standard error
    ``rho_stderr``, and the number of ``samples`` behind each point.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def mean(self, name: str = "rho") -> xr.Dataset:
        """The ensemble mean of a variable. Points that did not converge are left out.

        Parameters
        ----------
        name : str
            ``"rho"``, ``"peak_weight"``, ``"rho_typical"``, ``"ipr"``, ``"rho_by_degree"``, or
            any other variable with a value for each sample.

        Returns
        -------
        xarray.Dataset
            ``name``, ``name_stderr`` and ``samples``. The error needs two samples, else it is NaN.
        """
        from dcavity.analysis.statistics import average
        from dcavity.analysis.stored import finished

        return average(finished(self._ds, name), name)

    def histogram(self, *, continuous: bool = False) -> xr.Dataset:
        """The density of the eigenvalues, in bins one grid step wide around each λ.

        Parameters
        ----------
        continuous : bool
            Leave out the Dirac peaks, as the cavity density at ε = 0 does. They are recognised as
            eigenvalues that occur more than once, in one sample or in several.

        Returns
        -------
        xarray.Dataset
            ``rho``, ``rho_stderr`` and ``samples``.
        """
        from dcavity.analysis.statistics import histogram

        return histogram(self._ds, continuous=continuous)

    def broadened(self, *, epsilon: float | None = None) -> xr.Dataset:
        """The density of the eigenvalues, each broadened into a Lorentzian.

        Parameters
        ----------
        epsilon : float, optional
            The half-width. By default, each positive ε of the Dataset.

        Returns
        -------
        xarray.Dataset
            ``rho``, ``rho_stderr`` and ``samples``.
        """
        from dcavity.analysis.statistics import broadened

        return broadened(self._ds, epsilon)

    def cumulative(self, *, method: str = "cavity", add_peaks: bool = False) -> xr.Dataset:
        """The weight of the spectrum up to each λ.

        The cavity density is integrated from the first point of the grid, over the samples that
        converged everywhere. **It ends below one**: at ε = 0 it lacks the Dirac peaks, and at
        ε > 0 the Lorentzian tails beyond the grid. It needs a grid that resolves the density,
        which beside a Dirac peak means a step no larger than ε.

        Parameters
        ----------
        method : {"cavity", "exact"}
            ``"exact"`` counts the eigenvalues, and misses nothing.
        add_peaks : bool
            At ε = 0, add the Dirac peaks whose weights the experiment stored.

        Returns
        -------
        xarray.Dataset
            ``rho_cumulative``, ``rho_cumulative_stderr`` and ``samples``.
        """
        from dcavity.analysis.integrals import cumulative

        return cumulative(self._ds, method=method, add_peaks=add_peaks)

    def moments(
        self,
        orders: Sequence[int] = (0, 1, 2, 3, 4),
        *,
        method: str = "cavity",
        add_peaks: bool = False,
    ) -> xr.Dataset:
        """The moments ∫ λᵏ ρ(λ) dλ, not divided by the weight that the grid holds.

        The cavity moments miss what `cumulative` misses, and order 0 shows how much that is.
        **At ε > 0 they depend on the grid**, because a Lorentzian has no second moment: on a grid
        from −L to L, order 2 gains about 2εL/π.

        Parameters
        ----------
        orders : sequence of int
            The powers k.
        method, add_peaks
            As for `cumulative`.

        Returns
        -------
        xarray.Dataset
            ``moment``, ``moment_stderr`` and ``samples``, along ``order``.
        """
        from dcavity.analysis.integrals import moments

        return moments(self._ds, orders, method=method, add_peaks=add_peaks)

    def distance(self) -> xr.Dataset:
        """The distance Σ |cavity − exact| / Σ exact between the two mean densities.

        At ε > 0 the eigenvalues get the same Lorentzian. At ε = 0 their Dirac peaks are left out,
        and so are the points where a histogram cannot stand for the density's value.

        Returns
        -------
        xarray.Dataset
            ``distance``; ``noise``, the distance that sampling alone would give, and ``noise_std``,
            its scatter; ``noise_unpaired``, the same had each method drawn its own matrices; and
            ``compared``, the share of grid points used. All are NaN with fewer than two samples.
        """
        from dcavity.analysis.distance import distance

        return distance(self._ds)

    def matrix(self, sample: int | None = None, **parameters: Any) -> sp.csr_array:
        """The matrix behind a sample, drawn again from its seed and checked against the store.

        This is the only method that imports and runs the function of a `Custom` ensemble, so use
        it only on stores that you trust.

        Parameters
        ----------
        sample : int, optional
            The sample's index, unless one is selected already.
        **parameters
            A value for each swept parameter that is not selected already.

        Returns
        -------
        scipy.sparse.csr_array
            What the ensemble draws: for `Covariance`, the factor X of X Xᵀ.

        Raises
        ------
        DcavityError
            If the matrix does not have the stored fingerprint.
        """
        from dcavity.analysis.stored import rebuild

        return rebuild(self._ds, sample, parameters)

    def to_csv(self, path: str | os.PathLike[str], name: str = "rho") -> Path:
        """Write `mean` as a table, with diagonalisation beside ``rho`` where it was stored.

        Parameters
        ----------
        path : path
            A name that ends in ``.csv``.
        name : str
            The variable.

        Returns
        -------
        pathlib.Path
        """
        from dcavity.analysis.table import write_csv

        return write_csv(self._ds, path, name)

    def plot(
        self,
        name: str = "rho",
        *,
        ax: Axes | None = None,
        x: str | None = None,
        log: bool = False,
        exact: bool | None = None,
        laws: bool | Sequence[str] | None = None,
    ) -> Axes:
        """Plot the mean with a band of one standard error: a curve for each point of the sweep.

        Parameters
        ----------
        name : str
            The variable.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new pyplot figure.
        x : str, optional
            The horizontal dimension. By default λ, or a swept parameter if one λ is selected.
        log : bool
            A logarithmic vertical axis, for the tails.
        exact : bool, optional
            Show diagonalisation beside ``rho``. By default, if it was stored and there are at
            most four curves.
        laws : bool or sequence of str, optional
            Show the laws that suit the ensemble, or those of `dcavity.laws` named here. By
            default, if there are at most four curves.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcavity.analysis.facets import draw_panel
        from dcavity.analysis.figure import pyplot_figure

        options = {"x": x, "log": log, "exact": exact, "laws": laws}
        if ax is None:
            with pyplot_figure() as figure:
                draw_panel(ax := figure.add_subplot(), self._ds, name, **options)
        else:
            draw_panel(ax, self._ds, name, **options)
        return ax

    def facets(
        self,
        name: str = "rho",
        *,
        by: str | Sequence[str] | None = None,
        x: str | None = None,
        log: bool = False,
        exact: bool | None = None,
        laws: bool | Sequence[str] | None = None,
    ) -> Figure:
        """Plot as `plot` does, on a new pyplot figure with a panel for each point of the sweep.

        Parameters
        ----------
        by : str or sequence of str, optional
            The dimensions that make panels. The others make curves within a panel.
        name, x, log, exact, laws
            As for `plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dcavity.analysis.facets import draw_facets
        from dcavity.analysis.figure import pyplot_figure

        with pyplot_figure() as figure:
            draw_facets(figure, self._ds, name, by=by, x=x, log=log, exact=exact, laws=laws)
        return figure
