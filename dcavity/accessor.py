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
    lazy as the Dataset, and are computed chunk by chunk. `plot`, `facets` and `to_csv` also take
    results without samples: those of one matrix, of the limit, and of the methods below.

    A mean comes as a Dataset of three variables: ``rho``, say, its standard error
    ``rho_stderr``, and the number of ``samples`` behind each point. Where a `method` is asked
    for, ``"exact"`` means the stored eigenvalues, and ``"cavity"`` what the experiment's own
    method computed, whichever that is. Where a result needs the name of a parameter of your
    function, such as ``count``, the parameter becomes ``ensemble_count``.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @property
    def _samples(self) -> xr.Dataset:
        """The Dataset, for anything that averages over it."""
        from dcavity.analysis.stored import warn_of_copies, warn_of_ignored_rng

        warn_of_copies(self._ds)
        warn_of_ignored_rng(self._ds)
        return self._ds

    def mean(self, name: str = "rho") -> xr.Dataset:
        """The ensemble mean of a variable. Points that did not converge are left out.

        Parameters
        ----------
        name : str
            Any variable with a value for each sample, such as ``"rho"``, ``"integrated"``,
            ``"ipr"``, ``"highest"`` or one that your `measure` returned; or ``"gap_ratio"``,
            ``"fractal_dimension"`` or ``"fractal_slope"``.

        Returns
        -------
        xarray.Dataset
            ``name``, ``name_stderr`` and ``samples``. The error is the scatter of two samples or
            more. For one sample it is NaN, unless the sample has an error of its own. At n = inf
            it is never below what the populations' own errors give. The mean of ``ipr`` also has
            ``ipr_void``, which is true where it has no meaning.
        """
        from dcavity.analysis.means import mean

        return mean(self._samples, name)

    def histogram(self, *, method: str = "exact", continuous: bool = False) -> xr.Dataset:
        """The density of all eigenvalues in bins, Dirac peaks and localised states included.

        In the complex plane the bins are the cells of the two grids.

        Parameters
        ----------
        method : {"exact", "cavity"}
            ``"exact"`` bins the stored eigenvalues around each λ. ``"cavity"`` needs no
            eigenvalues but ``resolvent = true``. Its bins lie between the selected points, from
            ``lam_left``, excluded, to ``lam_right``, included, and ``lam`` is their middle.
            A Dirac peak on an edge thus goes to the left; with ``"exact"``, half goes to each side.
        continuous : bool
            With ``"exact"``, leave out the Dirac peaks. They are recognised as eigenvalues that
            occur more than once, in one sample or in several.

        Returns
        -------
        xarray.Dataset
            ``rho``, ``rho_stderr`` and ``samples``.
        """
        from dcavity.analysis.domains import domain_of

        return domain_of(self._ds).histogram(self._samples, method=method, continuous=continuous)

    def count_variance(
        self, start: float, stop: float | None = None, *, method: str = "cavity"
    ) -> xr.Dataset:
        """The mean and the variance over samples of the number of eigenvalues in (start, stop].

        Parameters
        ----------
        start, stop : float
            The ends of the interval. Without `stop`, each λ above `start` is one.
        method : {"cavity", "exact"}
            ``"cavity"`` needs ``resolvent = true`` and ends that are points of the grid. At ε > 0
            it counts under the Lorentzian, which lowers the variance. Samples solved by Lanczos
            are refused, because their noise would pass for variance.

        Returns
        -------
        xarray.Dataset
            ``count`` and ``count_variance``, each with its ``_stderr``, and ``samples``. The
            error of the variance needs four samples.
        """
        from dcavity.analysis.integrals import count_variance

        return count_variance(self._samples, start, stop, method=method)

    def broadened(self, epsilon: float | None = None) -> xr.Dataset:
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
        from dcavity.analysis.densities import broadened

        return broadened(self._samples, epsilon)

    def cumulative(self, *, method: str = "cavity", add_peaks: bool = False) -> xr.Dataset:
        """The weight of the spectrum up to each λ.

        With ``resolvent = true`` this is ``integrated``, which holds every eigenvalue. Otherwise
        the density is integrated from the first point of the grid, over the samples that converged
        everywhere. **It then ends below one**: at ε = 0 it lacks Dirac peaks and localised states,
        and at ε > 0 the Lorentzian tails beyond the grid. It needs a grid that resolves the
        density, which beside a Dirac peak means a step no larger than ε.

        Parameters
        ----------
        method : {"cavity", "exact"}
            ``"exact"`` counts the eigenvalues, and misses nothing.
        add_peaks : bool
            At ε = 0, add the Dirac peaks whose weights the experiment stored, unless
            ``integrated`` holds them already.

        Returns
        -------
        xarray.Dataset
            ``rho_cumulative``, ``rho_cumulative_stderr`` and ``samples``.
        """
        from dcavity.analysis.integrals import cumulative

        return cumulative(self._samples, method=method, add_peaks=add_peaks)

    def moments(
        self,
        orders: Sequence[int] = (0, 1, 2, 3, 4),
        *,
        method: str = "cavity",
        add_peaks: bool = False,
    ) -> xr.Dataset:
        """The moments ∫ λᵏ ρ(λ) dλ, not divided by the weight that the grid holds.

        They miss what `cumulative` misses without ``integrated``, and order 0 shows how much.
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

        return moments(self._samples, orders, method=method, add_peaks=add_peaks)

    def distance(self) -> xr.Dataset:
        """The distance ∫ |ρ − exact| / ∫ exact between the two mean densities.

        At ε > 0 the eigenvalues get the same Lorentzian. At ε = 0 their Dirac peaks are left out,
        and so are the points where a histogram cannot stand for the density's value. In the
        complex plane, every cell is compared with the histogram of the eigenvalues.

        Returns
        -------
        xarray.Dataset
            ``distance``; ``noise``, the distance that sampling alone would give, and ``noise_std``,
            its scatter; ``noise_unpaired``, the same had each method drawn its own matrices; and
            ``compared``, the fraction of grid points used. All are NaN with fewer than two samples.
        """
        from dcavity.analysis.domains import domain_of

        return domain_of(self._ds).distance(self._samples)

    def gap_ratio(self, window: float | None = None) -> xr.Dataset:
        """The mean ratio of the smaller to the larger of two successive gaps between levels.

        It is 0.386 where states are localised, and where they are extended 0.531 for a real matrix
        or 0.600 for a complex one. Degenerate levels are left out.

        With ``diagonalize = true`` and a grid, the result lies along ``lam``. Otherwise it comes
        from the levels that ``eigenstates`` stored, and lies along ``at``. With ``diagonalize``
        alone, it is the mean over the whole spectrum.

        Parameters
        ----------
        window : float, optional
            The width of the bin around each λ or ``at``. By default, the bins of a grid meet
            halfway between its points, and each ``at`` uses all its levels.

        Returns
        -------
        xarray.Dataset
            ``gap_ratio``, its error ``gap_ratio_stderr`` from the scatter between samples, and the
            number of ``samples`` that have a level in the bin.

        Warns
        -----
        AccuracyWarning
            Where other components mix their levels with those of the largest, which lowers the
            ratio, or where most levels are degenerate. A few samples are read at once for this.
        """
        from dcavity.analysis.gap_ratio import gap_ratio

        return gap_ratio(self._samples, window)

    def fractal_dimension(self) -> xr.Dataset:
        """The fractal dimensions D_q of the eigenstates, from a sweep of ``n``.

        With I_q = Σ |ψ_i|^2q, D_q is the slope of ln ⟨I_q⟩ / (1 − q) against ln N, and D_1 that of
        the entropy. It is 1 for ergodic states and 0 for localised ones. It needs ``eigenstates``
        in the experiment. Degenerate levels are left out.

        Returns
        -------
        xarray.Dataset
            ``fractal_dimension`` along ``at`` and ``q``, from a straight line through all sizes,
            and the number of ``samples`` at all sizes together. ``fractal_slope`` is the slope from
            each size ``n_lower`` to the next, ``n_upper``, along ``n_between``, their geometric
            mean. Both have a ``_stderr`` from the scatter between samples. That does not include a
            drift of the slope with N, so look at ``fractal_slope`` before you trust the fit.
        """
        from dcavity.analysis.fractal_dimension import fractal_dimension

        return fractal_dimension(self._samples)

    def mobility_edge(self, dimension: str) -> xr.Dataset:
        """Where extended states give way to localised ones, as ``transfer_eigenvalue`` crosses 1.

        It needs ``localization = true``, in a store with n = inf or in the result of
        `dcavity.infinite_size_density`. Finite sizes in the same store play no part.

        Parameters
        ----------
        dimension : str
            ``"lam"`` or a swept parameter. The other dimensions stay.

        Returns
        -------
        xarray.Dataset
            ``mobility_edge`` and ``mobility_edge_stderr`` along ``crossing``, in ascending order.
            The error includes that of interpolating between the grid's points. Where the grid
            holds no crossing, or no states, the edge is NaN and ``reason`` says why.
        """
        from dcavity.analysis.mobility_edge import mobility_edge

        return mobility_edge(self._samples, dimension)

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

    def to_csv(self, path: str | os.PathLike[str], name: str | None = None) -> Path:
        """Write `mean` as a table, with diagonalisation beside it where that was stored.

        Parameters
        ----------
        path : path
            A name that ends in ``.csv``.
        name : str, optional
            The variable. By default ``rho``, or without a grid the main thing that is stored.

        Returns
        -------
        pathlib.Path
        """
        from dcavity.output.files import save_mean

        return save_mean(self._samples, name, path)

    def plot(
        self,
        name: str | None = None,
        *,
        ax: Axes | None = None,
        x: str | None = None,
        log: bool = False,
        exact: bool | None = None,
        laws: bool | Sequence[str] | None = None,
    ) -> Axes:
        """Plot the mean with a band of one standard error: a curve for each point of the sweep.

        Below it stand the share of the eigenvalues that a density holds, unless that is about
        all, and the store's warnings about these points. Dirac peaks get an axis on the right.
        Unless `x` is given, three variables are drawn as maps: ``rho`` in the complex plane,
        ``transfer_eigenvalue`` over two dimensions, and ``ln_rho_histogram`` at more than six λ.

        Parameters
        ----------
        name : str, optional
            The variable. By default ``rho``, or without a grid the main thing that is stored.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new pyplot figure. Several calls on one Axes get
            different colours, and are labelled by what differs between them.
        x : str, optional
            The horizontal dimension. By default λ, or else the variable's own or a swept one.
        log : bool
            A logarithmic vertical axis, for the tails.
        exact : bool, optional
            Show diagonalisation beside ``rho`` or a variable of the resolvent. By default, if it
            was stored and there are at most four curves.
        laws : bool or sequence of str, optional
            Show the laws that suit the ensemble, or those of `dcavity.laws` named here. By
            default, if there are at most four curves.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcavity.output.figures import draw_panel
        from dcavity.output.style import pyplot_figure

        options: dict[str, Any] = {"x": x, "log": log, "exact": exact, "laws": laws}
        if ax is None:
            with pyplot_figure() as figure:
                ax = figure.add_subplot()
                draw_panel(ax, self._samples, name, may_grow=True, **options)
        else:
            draw_panel(ax, self._samples, name, **options)
        return ax

    def facets(
        self,
        name: str | None = None,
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
        from dcavity.output.figures import draw_facets
        from dcavity.output.style import pyplot_figure

        with pyplot_figure() as figure:
            draw_facets(figure, self._samples, name, by=by, x=x, log=log, exact=exact, laws=laws)
        return figure
