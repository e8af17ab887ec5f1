"""`spectral_density`: check the settings, run a method, and say how far to trust it."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.console import progress_bar
from dcavity.density import doubts
from dcavity.density.dataset import to_dataset
from dcavity.density.defaults import Extent
from dcavity.density.inputs import as_operator, select_nodes
from dcavity.density.loops import LoopError, estimate_local_error, estimate_loop_error
from dcavity.errors import AccuracyWarning, InputError
from dcavity.operators import OPERATORS, Operator
from dcavity.resources import require_memory
from dcavity.solvers.request import Arrays, Progress, Request, require_choice
from dcavity.solvers.solving import require_answerable, solve
from dcavity.variables import LN_RHO


def spectral_density(
    matrix: Any,
    lam: ArrayLike | None = None,
    *,
    epsilon: float | None = None,
    operator: str = "matrix",
    method: str = "cavity",
    engine: str = "numba",
    local: bool | Iterable[Hashable] = False,
    resolvent: bool = False,
    localization: bool = False,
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
        be symmetric or Hermitian, except for the Gram operators. It is never modified.
    lam : array_like, optional
        The values of λ, in any order. By default an even grid that covers the spectrum.
    epsilon : float, optional
        The half-width of the Lorentzian that broadens each eigenvalue. By default about a
        fiftieth of the eigenvalues' standard deviation. With 0, which only the cavity method
        takes, the result is the continuous part of the spectrum, without its Dirac peaks.
    operator : {"matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram"}
        A itself, D − A, D^(−1/2) (D − A) D^(−1/2), X Xᵀ, or X Xᵀ without its diagonal.
    method : {"cavity", "auto", "elimination", "lanczos", "exact"}
        The cavity method is exact on trees, and wrong where short loops abound. Elimination,
        stochastic Lanczos quadrature and dense diagonalisation are right on any graph. "auto"
        takes the quickest that is within 1 %, and the attribute `method` names it.
    engine : {"numba", "scipy"}
        The implementation of the cavity method.
    local : bool or list of nodes
        Also return the local density of every node, or of those with the given labels. The
        nodes of a plain matrix are its rows, counted from 0.
    resolvent : bool
        Also return `green_real`, `log_det` and `integrated`, the share of eigenvalues below λ.
    localization : bool
        Also return `rho_typical`, `ipr`, `rho_by_degree` and `ln_rho_histogram`. Needs ε > 0.
    check : bool
        Estimate the error that loops cause in the cavity density.
    tol : float
        The relative tolerance of the cavity iteration.
    threads : int, optional
        By default all cores, unless the matrix is small.
    symmetrize : {"mean", "sum", "max"}, optional
        How to combine A_ij with A_ji, if the matrix is not symmetric.
    max_sweeps : int, optional
        The most cavity sweeps or Lanczos steps to spend on one point.
    probes : int, optional
        The number of random vectors of the Lanczos method. By default as many as bring the
        standard error to 0.7 % of the density.
    seed : int
        Seeds the random vectors of the Lanczos method and of the check.
    progress : bool or callable
        Show progress on standard error, or report it to ``progress(done, total)``.

    Returns
    -------
    xarray.Dataset
        `rho`, `converged` and `sweeps` along `lam`; `rho` is NaN where it did not converge.
        The Lanczos method adds `rho_stderr`, the exact one `eigenvalues`, and `local` adds
        `rho_local` along `node` and `lam`. With `check`, the attribute `loop_error` estimates
        Σ|ρ − ρ_true| / Σρ_true on the grid, at the broadening `loop_error_epsilon`, and
        `local_loop_error` does so for the local densities.

    Warns
    -----
    AccuracyWarning
        If points did not converge, if the cavity method met short loops, if the check found more
        than 5 % or needed a larger ε, or if "auto" has no method within 1 %.

    Examples
    --------
    >>> dimer = np.array([[0, 1], [1, 0]])
    >>> spectral_density(dimer, [0, 1], epsilon=0.1, engine="scipy").rho.values.round(3)
    array([0.032, 1.596])
    """
    grid = None if lam is None else checked_grid(lam)
    request = checked_request(
        operator,
        epsilon,
        method=method,
        engine=engine,
        resolvent=resolvent,
        localization=localization,
        tol=tol,
        threads=threads,
        max_sweeps=max_sweeps,
        probes=probes,
        seed=seed,
    )
    built, labels = as_operator(matrix, operator, symmetrize)
    nodes = select_nodes(local, labels, built.size)
    extent = Extent(built)
    epsilon = extent.epsilon(grid) if epsilon is None else float(epsilon)
    grid = extent.grid(epsilon) if grid is None else grid

    coords: dict[str, Any] = {"lam": grid, "epsilon": epsilon}
    if localization:
        coords |= {"degree": np.arange(request.max_degree + 1), "ln_rho": LN_RHO.copy()}
    if nodes is not None:
        what = f"the local density of {len(nodes):,} nodes at {len(grid):,} points"
        require_memory(8 * len(nodes) * len(grid), what, "Choose fewer nodes or points.")
        coords["node"] = nodes if labels is None else labels[nodes]

    request = replace(request, lam=grid, epsilon=epsilon, nodes=nodes)
    with _reporting(progress, method) as report:
        arrays, attrs = solve(built, request, report)
    attrs |= {"operator": operator, "size": built.size}
    said = [doubts.unconverged(arrays["converged"], attrs["method"])]
    if check:
        found, doubt = _check(
            built, extent, replace(request, method=attrs["method"]), arrays, progress
        )
        attrs |= found
        said.append(doubt)
    elif method == "cavity":
        said.append(doubts.short_loops(built, request, epsilon))
    if method == "auto":
        said.append(doubts.none_is_right(attrs["expected_error"], request))
    for doubt in filter(None, said):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return to_dataset(arrays, coords, attrs | {"epsilon": epsilon})


def _check(
    operator: Operator, extent: Extent, request: Request, arrays: Arrays, progress: bool | Progress
) -> tuple[dict[str, float], str]:
    """The attributes that `check` adds, and what to say of them."""
    error, local_error = LoopError(0.0, request.epsilon), 0.0  # The other methods see every loop.
    if request.method == "cavity":
        total = replace(request, nodes=None, resolvent=False, localization=False)

        def resolve(lam: np.ndarray, wider: float) -> np.ndarray:
            return solve(operator, replace(total, lam=lam, epsilon=wider)).arrays["rho"]

        with _reporting(progress is True, "checking for loops") as report:
            error = estimate_loop_error(
                operator,
                extent,
                request.lam,
                request.epsilon,
                arrays["rho"],
                resolve=resolve,
                seed=request.seed,
                progress=report,
            )
        if request.by_node:
            local = arrays.get("rho_local")
            local_error = estimate_local_error(operator, request, error.epsilon, local)
    attrs = {"loop_error": error.value, "loop_error_epsilon": error.epsilon}
    if request.by_node:
        attrs["local_loop_error"] = local_error
    return attrs, doubts.measured_loops(error, local_error, request.epsilon)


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


@contextmanager
def _reporting(progress: bool | Progress, description: str) -> Iterator[Progress | None]:
    if callable(progress):
        yield progress
    elif progress:
        with progress_bar(description) as update:
            yield update
    else:
        yield None
