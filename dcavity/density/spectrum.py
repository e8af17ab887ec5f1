"""`spectral_density`: check the settings, run a method, and say how far to trust it."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.console import progress_bar
from dcavity.density.defaults import Extent
from dcavity.density.inputs import as_operator, select_nodes
from dcavity.density.loops import LoopError, estimate_loop_error
from dcavity.density.methods import METHODS, by_cavity, by_diagonalisation, by_lanczos, to_dataset
from dcavity.errors import AccuracyWarning, InputError
from dcavity.operators import OPERATORS
from dcavity.readers.matrix import option
from dcavity.resources import available_cores, require_memory
from dcavity.solvers.cavity import ENGINES
from dcavity.solvers.lanczos import Progress

LOOP_ERROR_LIMIT = 0.05
# Below this many entries × points, a solve is over before more threads would pay.
_WORK_FOR_THREADS = 2 * 10**6


def spectral_density(
    matrix: Any,
    lam: ArrayLike | None = None,
    *,
    epsilon: float | None = None,
    operator: str = "matrix",
    method: str = "cavity",
    engine: str = "numba",
    local: bool | Iterable[Hashable] = False,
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
    method : {"cavity", "lanczos", "exact"}
        The cavity method is the fastest, exact on trees, and wrong where short loops abound.
        Stochastic Lanczos quadrature and dense diagonalisation are right on any graph.
    engine : {"numba", "scipy"}
        The implementation of the cavity method.
    local : bool or list of nodes
        Also return the local density of every node, or of those with the given labels. The
        nodes of a plain matrix are its rows, counted from 0.
    check : bool
        Estimate the error that loops cause in the cavity density.
    tol : float
        The relative tolerance of the cavity iteration.
    threads : int, optional
        For the cavity and exact methods. By default all cores, unless the matrix is small.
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
        Σ|ρ − ρ_true| / Σρ_true on the grid, at the broadening `loop_error_epsilon`.

    Warns
    -----
    AccuracyWarning
        If points did not converge, if `loop_error` exceeds 5 %, or if it needed a larger ε.

    Examples
    --------
    >>> dimer = np.array([[0, 1], [1, 0]])
    >>> spectral_density(dimer, [0, 1], epsilon=0.1, engine="scipy").rho.values.round(3)
    array([0.032, 1.596])
    """
    grid = None if lam is None else checked_grid(lam)
    check_settings(operator, epsilon, method, engine, tol, threads, max_sweeps, probes, seed)
    built, labels = as_operator(matrix, operator, symmetrize)
    nodes = select_nodes(local, labels, built.size)
    extent = Extent(built)
    epsilon = extent.epsilon(grid) if epsilon is None else float(epsilon)
    grid = extent.grid(epsilon) if grid is None else grid

    coords: dict[str, Any] = {"lam": grid, "epsilon": epsilon}
    attrs: dict[str, Any] = {"method": method, "operator": operator, "size": built.size}
    if nodes is not None:
        what = f"the local density of {len(nodes):,} nodes at {len(grid):,} points"
        require_memory(8 * len(nodes) * len(grid), what, "Choose fewer nodes or points.")
        coords["node"] = nodes if labels is None else labels[nodes]

    is_large = (built.matrix.nnz + built.size) * len(grid) >= _WORK_FOR_THREADS
    cavity = {"engine": engine, "tol": tol, "max_sweeps": max_sweeps}
    cavity["threads"] = threads or (available_cores() if is_large else 1)
    with _reporting(progress, method) as report:
        if method == "cavity":
            arrays = by_cavity(built, grid, epsilon, nodes, progress=report, **cavity)
            attrs |= {"engine": engine, "tol": float(tol)}
        elif method == "lanczos":
            arrays = by_lanczos(
                built,
                grid,
                epsilon,
                nodes,
                seed=seed,
                probes=probes,
                max_steps=max_sweeps,
                progress=report,
            )
            attrs["seed"] = int(seed)
        else:
            arrays = by_diagonalisation(built, grid, epsilon, nodes, threads)
    if failed := len(grid) - np.count_nonzero(arrays["converged"]):
        _warn(
            f"{failed:,} of {len(grid):,} points did not converge, and the density there is NaN. "
            f"Raise {option('epsilon')} or {option('max_sweeps')}."
        )

    if check:
        error = LoopError(0.0, epsilon)  # The other methods see every loop.
        if method == "cavity":
            with _reporting(progress is True, "checking for loops") as report:
                error = estimate_loop_error(
                    built,
                    extent,
                    grid,
                    epsilon,
                    arrays["rho"],
                    resolve=lambda at, wider: by_cavity(built, at, wider, None, **cavity)["rho"],
                    seed=seed,
                    progress=report,
                )
        attrs |= {"loop_error": error.value, "loop_error_epsilon": error.epsilon}
        if doubt := _doubt(error, epsilon):
            _warn(doubt)
    return to_dataset(arrays, coords, attrs | {"epsilon": epsilon})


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


def check_settings(
    operator: Any,
    epsilon: Any,
    method: Any,
    engine: Any,
    tol: Any,
    threads: Any,
    max_sweeps: Any,
    probes: Any,
    seed: Any,
) -> None:
    """Refuse settings that no matrix could make valid."""
    choices = (
        ("operator", operator, OPERATORS),
        ("method", method, METHODS),
        ("engine", engine, ENGINES),
    )
    for name, choice, known in choices:
        if choice not in known:
            raise InputError(f"{name} = {choice!r} is unknown. Choose from: {', '.join(known)}.")
    if epsilon is not None and not (_is_real(epsilon) and 0 <= epsilon < np.inf):
        raise InputError(f"epsilon must be one finite number, 0 or more, not {epsilon!r}.")
    if epsilon is not None and epsilon == 0 and method != "cavity":
        raise InputError(
            f"the {method} method needs epsilon > 0: at ε = 0 it would see only Dirac peaks."
        )
    if not (_is_real(tol) and 0 < tol < 1):
        raise InputError(f"tol must lie between 0 and 1, not {tol!r}.")
    limits = (
        ("threads", threads, 1),
        ("max_sweeps", max_sweeps, 1),
        ("probes", probes, 2),
        ("seed", seed, 0),
    )
    for name, value, least in limits:
        if (value is not None or name == "seed") and not (
            isinstance(value, Integral) and int(value) >= least
        ):
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if probes is not None and method != "lanczos":
        raise InputError("probes applies to the lanczos method only.")


def _is_real(value: Any) -> bool:
    # The `epsilon` of an earlier result is an array without dimensions.
    if getattr(value, "shape", None) == ():
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool)


@contextmanager
def _reporting(progress: bool | Progress, description: str) -> Iterator[Progress | None]:
    if callable(progress):
        yield progress
    elif progress:
        with progress_bar(description) as update:
            yield update
    else:
        yield None


def _doubt(error: LoopError, epsilon: float) -> str:
    """What the user must know about the check, if anything."""
    if np.isnan(error.value):
        return "the loop error could not be estimated, because the methods did not converge."
    sentences = []
    if error.value > LOOP_ERROR_LIMIT:
        sentences.append(
            f"loops in this graph put the cavity density off by about {error.value:.1%}. "
            "--method lanczos (method='lanczos' in Python) is right on any graph."
        )
    if error.epsilon != epsilon:
        sentences.append(
            f"ε = {epsilon:g} is too small to check, so the loop error is that at the larger "
            f"ε = {error.epsilon:g}. It grows as ε shrinks."
        )
    if not error.is_precise:
        sentences.append(
            f"The loop error, {error.value:.1%}, is uncertain by {error.uncertainty:.1%}."
        )
    return " ".join(sentences)


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)
