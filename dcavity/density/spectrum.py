"""`spectral_density`: check the settings, run a method, and say how far to trust it."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.console import progress_bar
from dcavity.density.defaults import Extent
from dcavity.density.inputs import as_operator, select_nodes
from dcavity.density.plane import plane_density
from dcavity.density.refinement import refined_grid
from dcavity.diagnostics import findings, surprises
from dcavity.diagnostics.matrices import check_default_grid, check_solution
from dcavity.errors import InputError
from dcavity.operators import OPERATORS
from dcavity.resources import require_memory
from dcavity.results import build
from dcavity.solvers.request import Progress, Request, require_choice
from dcavity.solvers.solving import require_answerable, solve
from dcavity.variables import TABLE, Option

_EXTREMES = [row.name for row in TABLE if row.source is Option.EXTREMES]


def spectral_density(
    matrix: Any,
    lam: ArrayLike | None = None,
    *,
    lam_imag: ArrayLike | str | None = None,
    epsilon: float | None = None,
    operator: str = "matrix",
    method: str = "cavity",
    engine: str = "numba",
    local: bool | Iterable[Hashable] = False,
    resolvent: bool = False,
    localization: bool = False,
    extremes: int = 0,
    check: bool = False,
    tol: float = 1e-6,
    threads: int | None = None,
    symmetrize: str | None = None,
    max_sweeps: int | None = None,
    probes: int | None = None,
    seed: int = 0,
    progress: bool | Callable[[int, int], None] = False,
) -> xr.Dataset:
    """Compute the density of a matrix's eigenvalues, ρ(λ) = Im Tr (λ − iε − A)⁻¹ / (π N).

    Parameters
    ----------
    matrix
        A scipy sparse or numpy matrix, a networkx graph, or the result of `read_matrix`. It must
        be symmetric or Hermitian, except with `lam_imag` or a Gram operator. It is never modified.
    lam : array_like, optional
        The values of λ, in any order. By default a grid that covers the spectrum. It is even,
        unless outliers or distant bands need long steps between them.
    lam_imag : array_like or "auto", optional
        The imaginary parts of a grid in the complex plane, for any square matrix. `rho` is then
        the fraction of the eigenvalues in the cell around each point, over the cell's area.
        `epsilon` is the regulariser η, by default 0, and `extremes` gives the `rightmost`
        eigenvalues. The methods are "cavity", "exact" and "auto".
    epsilon : float, optional
        The half-width of the Lorentzian that broadens each eigenvalue. By default about a
        fiftieth of the eigenvalues' standard deviation. With 0, which only the cavity method
        takes, the result is the continuous part of the spectrum, without its Dirac peaks.
    operator : {"matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram"}
        A itself, D − A, D^(−1/2) (D − A) D^(−1/2), X Xᵀ, or X Xᵀ without its diagonal.
    method : {"cavity", "auto", "elimination", "lanczos", "exact"}
        The cavity method is exact on trees, and wrong where short loops abound. Elimination,
        stochastic Lanczos quadrature and dense diagonalisation are right on any graph. "auto"
        takes the quickest of these three, or the cavity method on a forest, and the attribute
        `method` names it. If none can answer, it takes the cavity method and warns.
    engine : {"numba", "scipy"}
        The implementation of the cavity method.
    local : bool or list of nodes
        Also return the local density of every node, or of those with the given labels. The
        nodes of a plain matrix are its rows, counted from 0.
    resolvent : bool
        Also return `green_real`, `log_det` and `integrated`, the fraction of eigenvalues
        below λ.
    localization : bool
        Also return `rho_typical`, `ipr`, `rho_by_degree` and `ln_rho_histogram`. Needs ε > 0.
        Where no state lies within about ε, `ipr` means nothing, and `ipr_void` is true.
    extremes : int
        Also return so many of the `lowest` and `highest` eigenvalues along `rank`, with the
        inverse participation ratios `lowest_ipr` and `highest_ipr` of their vectors. They do not
        depend on `method`, and show the outliers that the cavity method lacks.
    check : bool
        Find the error that loops cause in the cavity density, on any graph and taking up to half
        a minute. Without it, only a graph that does not look random is checked, briefly.
    tol : float
        The error that the cavity iteration aims at, as ``sum(abs(δρ)) / sum(ρ)`` over the grid.
        A single point or node aims at 100 times that. It does not cover the error from loops.
    threads : int, optional
        By default all cores, unless the matrix is small.
    symmetrize : {"mean", "sum", "max", "geometric"}, optional
        How to combine A_ij with A_ji, if the matrix is not symmetric. "geometric" takes
        √(A_ij A_ji), which keeps the spectrum of a reversible Markov matrix.
    max_sweeps : int, optional
        The most cavity sweeps or Lanczos steps to spend on one point.
    probes : int, optional
        The number of random vectors of the Lanczos method. By default as many as keep the
        error within 1 % of the density.
    seed : int
        Seeds the random vectors of the Lanczos method, of `extremes` and of the check.
    progress : bool or callable
        Show progress on standard error, or report it to ``progress(done, total)``.

    Returns
    -------
    xarray.Dataset
        `rho`, `converged` and `sweeps` along `lam`; `rho` is NaN where it did not converge.
        The Lanczos method adds `rho_stderr`, the exact one `eigenvalues`, and `local` adds
        `rho_local` along `node` and `lam`. With `resolvent` too, `green_real_local` is the real
        part of each Δ_i. If loops were checked, the attribute `loop_error` is
        ``sum(abs(ρ − ρ_true)) / sum(ρ_true)`` on the grid, at the broadening
        `loop_error_epsilon`, and `local_loop_error` is that of the local densities. After "auto",
        `expected_error` is the relative standard error, or NaN if the result is unverified.

    Warns
    -----
    AccuracyWarning
        If points did not converge, if loops put the cavity method off by over 5 %, if ε is too
        small for localised states, Dirac peaks or `ipr`, if the density on the default grid does
        not integrate to 1 within 2 %, or if "auto" could not verify its result.

    Examples
    --------
    >>> dimer = np.array([[0, 1], [1, 0]])
    >>> spectral_density(dimer, [0, 1], epsilon=0.1, engine="scipy").rho.values.round(3)
    array([0.032, 1.596])
    """
    settings: dict[str, Any] = {
        "method": method,
        "engine": engine,
        "resolvent": resolvent,
        "localization": localization,
        "extremes": extremes,
        "tol": tol,
        "threads": threads,
        "max_sweeps": max_sweeps,
        "probes": probes,
        "seed": seed,
    }
    if lam_imag is not None:
        settings |= {"epsilon": epsilon, "operator": operator, "local": local, "check": check}
        with _reporting(progress, method) as report:
            settings |= {"symmetrize": symmetrize, "progress": report}
            return plane_density(matrix, lam, lam_imag, **settings)

    grid = None if lam is None else checked_grid(lam)
    request = checked_request(operator, epsilon, **settings)
    built, labels = as_operator(matrix, operator, symmetrize)
    nodes = select_nodes(local, labels, built.size)
    extent = Extent(built)
    epsilon = extent.epsilon(grid) if epsilon is None else float(epsilon)
    grid = extent.grid(epsilon) if grid is None else grid

    named: dict[str, Any] = {}
    if nodes is not None:
        named["node"] = nodes if labels is None else labels[nodes]

    request = replace(request, lam=grid, epsilon=epsilon, nodes=nodes)
    _require_memory_for(request)
    with _reporting(progress, method) as report:
        solution = solve(built, request, report)
    if lam is None and (finer := refined_grid(built, request, solution)) is not None:
        request = replace(request, lam=finer)
        _require_memory_for(request)
        with _reporting(progress is True, f"{method}, on a finer grid") as report:
            again = solve(built, replace(request, extremes=0), report)
        ends = {name: solution.arrays[name] for name in _EXTREMES if name in solution.arrays}
        solution = again._replace(arrays=again.arrays | ends)
    with _reporting(check and progress is True, "checking for loops") as report:
        said, error = check_solution(built, request, solution, thorough=check, progress=report)
    attrs = solution.attrs | {"operator": operator, "size": built.size, "epsilon": epsilon}
    if error:
        attrs |= {"loop_error": error.total, "loop_error_epsilon": error.epsilon}
        if request.by_node:
            attrs["local_loop_error"] = error.local
    if lam is None:
        said += check_default_grid(request.lam, solution.arrays["rho"], epsilon)
    attrs |= findings.as_attributes(said, request.lam)
    findings.warn(surprises.of_operator(built, operator) + said)
    arrays = {row.name: solution.arrays[row.name] for row in TABLE if row.name in solution.arrays}
    return build(arrays, request, attrs=attrs, parameters={"epsilon": epsilon}, **named)


def checked_grid(lam: ArrayLike) -> np.ndarray:
    try:
        grid = np.array(lam, ndmin=1)
    except ValueError:
        raise InputError("lam must be a one-dimensional array of real numbers.") from None
    if grid.ndim != 1 or grid.dtype.kind not in "iuf":
        raise InputError("lam must be a one-dimensional array of real numbers.")
    if not grid.size:
        raise InputError("the grid lam is empty.")
    if not np.isfinite(grid).all():
        raise InputError("the grid lam holds NaN or infinite values.")
    return grid.astype(float, copy=False)


def checked_request(operator: Any, epsilon: Any, **settings: Any) -> Request:
    """Refuse settings that no matrix could make valid. With no ε, any positive one stands in."""
    require_choice("operator", operator, OPERATORS)
    request = Request(epsilon=1.0 if epsilon is None else epsilon, **settings)
    require_answerable(request)
    return request


def _require_memory_for(request: Request) -> None:
    require_memory(64 * int(request.extremes), f"extremes = {request.extremes:,}")
    if request.nodes is not None:
        nodes, points = len(request.nodes), len(request.lam)
        what = f"the local density of {nodes:,} nodes at {points:,} points"
        require_memory(8 * nodes * points, what, "Choose fewer nodes or points.")


@contextmanager
def _reporting(progress: bool | Progress, description: str) -> Iterator[Progress | None]:
    if callable(progress):
        yield progress
    elif progress:
        with progress_bar(description) as update:
            yield update
    else:
        yield None
