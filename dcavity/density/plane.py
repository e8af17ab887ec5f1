"""`spectral_density` in the complex plane: the matrix, the two grids, the solve and its doubts."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.density.defaults import round_step
from dcavity.density.inputs import from_file, from_graph
from dcavity.diagnostics import findings
from dcavity.diagnostics.plane import check_solution
from dcavity.errors import AccuracyWarning, InputError
from dcavity.readers.matrix import LabelledMatrix
from dcavity.readers.read import is_graph, read_matrix
from dcavity.resources import require_memory
from dcavity.results import build
from dcavity.solvers import plane
from dcavity.solvers.plane import Components, PlaneRequest, costs
from dcavity.solvers.plane.rightmost import ritz_values
from dcavity.solvers.request import Progress
from dcavity.variables import PLANE

_MARGIN = 0.08  # of the spectrum's size, since Ritz values lie a little inside it
_TAIL = 12  # one eigenvalue has under 1 % of its weight further out than this many η
# A chosen grid has at least so many cells along its longer side or in all, and a few across.
_LONG_SIDE, _CELLS, _SHORT_SIDE = 60, 1600, 15
_MOST_POINTS = 400  # of a grid that takes its step from the other


def plane_density(
    matrix: Any,
    lam: ArrayLike | None = None,
    lam_imag: ArrayLike | str = "auto",
    *,
    epsilon: float | None = None,
    operator: str = "matrix",
    method: str = "cavity",
    engine: str = "numba",
    extremes: int = 0,
    tol: float = 1e-6,
    threads: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    **others: Any,
) -> xr.Dataset:
    """The density of a square matrix's eigenvalues in the cells of the complex plane.

    `spectral_density` explains the parameters. Those in `others` have no meaning in the plane, and
    are refused unless they are None, False or 0. The eigenvalues are part of the result wherever
    the solve has found them all.
    """
    for name, value in others.items():
        if value is not None and not (np.isscalar(value) and not value):
            raise InputError(f"{name} has no meaning in the complex plane. Leave it out.")
    is_auto = isinstance(lam_imag, str) and lam_imag == "auto"
    x = None if lam is None else _checked_grid(lam, "lam must be")
    y = None if is_auto else _checked_grid(lam_imag, "lam_imag must be 'auto' or")
    stand_in = np.arange(2.0)
    request = PlaneRequest(
        lam=stand_in if x is None else x,
        lam_imag=stand_in if y is None else y,
        epsilon=0.0 if epsilon is None else epsilon,
        method=method,
        engine=engine,
        tol=tol,
        max_sweeps=max_sweeps,
        extremes=extremes,
        seed=seed,
        threads=threads,
    )
    if cause := plane.refusal(request):
        raise InputError(cause)
    require_memory(64 * int(extremes), f"extremes = {extremes:,}")
    request = replace(request, epsilon=float(request.epsilon))
    components = Components(plane.square_matrix(_entries(matrix), operator))
    if x is None or y is None:
        x, y = _grids(_outline(components, request), request.epsilon, x, y)
        request = replace(request, lam=x, lam_imag=y)

    arrays, attrs = solution = plane.solve(components, request, progress)
    if components.diagonalised == components.count:
        arrays |= plane.solve(components, PlaneRequest(diagonalize=True)).arrays
    attrs |= {"operator": operator, "size": components.size, "epsilon": request.epsilon}
    attrs["fraction_on_grid"] = float(np.nansum(arrays["rho"] * plane.cell_areas(x, y)))
    if said := check_solution(components, request, solution):
        attrs[findings.ATTRIBUTE] = findings.to_json(said)
    findings.warn(said, stacklevel=3)

    parameters = {"epsilon": request.epsilon}
    return build(arrays, request, attrs=attrs, parameters=parameters, kind=PLANE)


def _checked_grid(values: Any, rule: str) -> np.ndarray:
    try:
        grid = np.array(values, ndmin=1)
    except ValueError:
        grid = np.empty(0)
    if grid.ndim != 1 or grid.dtype.kind not in "iuf" or not grid.size:
        raise InputError(f"{rule} a one-dimensional array of real numbers.")
    return grid.astype(float)


def _entries(matrix: Any) -> sp.csr_array | np.ndarray:
    """The matrix of whatever the user holds, with the directions of its edges."""
    if isinstance(matrix, pd.DataFrame):
        matrix = read_matrix(matrix, directed=True)
    if isinstance(matrix, LabelledMatrix):
        if matrix._mirrored:
            warnings.warn(
                "the table was read as the edges of an undirected network, so all eigenvalues are "
                "real. To keep the edges' directions, use read_matrix(..., directed=True).",
                AccuracyWarning,
                stacklevel=4,
            )
        return from_file(matrix, whole_graph=True)[0]
    if is_graph(matrix):
        return from_graph(matrix)[0]
    if isinstance(matrix, str) or hasattr(matrix, "__fspath__"):
        raise InputError(
            f"read the file first: dcavity.read_matrix({str(matrix)!r}, directed=True)."
        )
    if isinstance(matrix, list | tuple):
        try:
            return np.array(matrix)
        except ValueError:
            raise InputError("the rows of the matrix differ in length.") from None
    return matrix


def _outline(components: Components, request: PlaneRequest) -> np.ndarray:
    """Points that span the spectrum: eigenvalues where the solve needs them anyway."""
    known = components.up_to(costs.SMALL)
    if not request.epsilon:
        known = int(np.count_nonzero(~plane.by_cavity(components, request)))
    rng = np.random.default_rng(0)
    points = [components.eigenvalues(known)]
    points += [ritz_values(components.block(k), rng) for k in range(known, components.count)]
    if request.epsilon:  # it spreads a matrix that is far from normal beyond its eigenvalues
        points += [ritz_values(components.given, rng, steps) for steps in (4, 12, 36)]
    return np.concatenate(points)


def _grids(
    outline: np.ndarray, eta: float, lam: np.ndarray | None, lam_imag: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The grids that are None, chosen to cover the outline with square cells."""
    size = max(np.ptp(outline.real), np.ptp(outline.imag))
    if size <= 1e-9 * abs(outline).max():  # all eigenvalues are equal
        size = abs(outline).max() or 1.0
    margin = _MARGIN * size + _TAIL * eta
    width, height = (np.ptp(part) + 2 * margin for part in (outline.real, outline.imag))
    step = round_step(
        max(width / _LONG_SIDE, height / _LONG_SIDE, (width * height / _CELLS) ** 0.5)
    )
    if (given := lam_imag if lam is None else lam) is not None:
        least = round_step(2 * (width if lam is None else height) / _MOST_POINTS)
        step = max(float(np.median(np.diff(np.sort(given)))), least)
        step = min(step, round_step(max(width, height) / _SHORT_SIDE))

    def covering(part: np.ndarray) -> np.ndarray:
        # Multiples of the step put the real axis and 0 in the middle of their cells.
        first, last = (
            math.floor((part.min() - margin) / step),
            math.ceil((part.max() + margin) / step),
        )
        more = max(math.ceil((_SHORT_SIDE - 1 - (last - first)) / 2), 0)
        points = step * np.arange(first - more, last + more + 1)
        return np.round(points, 10 - math.floor(math.log10(step)))

    return (
        covering(outline.real) if lam is None else lam,
        covering(outline.imag) if lam_imag is None else lam_imag,
    )
