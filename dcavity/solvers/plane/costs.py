"""Modelled times, in seconds on one core, and the choices that follow from them.

analysis/benchmarks/plane.py compares the models with timings.
"""

import numpy as np

from dcavity.solvers.plane.cells import cell_edges
from dcavity.solvers.plane.request import PlaneRequest
from dcavity.solvers.request import Cost

SETUP, SETUP_ITEM = 0.02, 5e-7  # an item is a row or a stored entry
EIGENVALUES_SQUARE, EIGENVALUES_CUBE = 3.5e-7, 1.2e-10
COMPLEX = 2.5  # times as long as for a real matrix
INVERSE, INVERSE_SQUARE, INVERSE_CUBE = 1e-6, 2e-7, 1.5e-9  # the dense formula at one point
MESSAGE, SCIPY_MESSAGE = 1.2e-8, 1.5e-6  # one item at one point, over all its sweeps
PRODUCT, PRODUCT_ITEM = 1.5e-5, 1.5e-9  # with the matrix, for the rightmost eigenvalues
LU, LU_ROW, LU_SPARSE_PRODUCT, LU_CUBE = 1e-3, 5e-7, 2e-9, 7e-11

AFFORDABLE = 60.0  # "auto" diagonalises if it takes no longer
SMALL = 256  # components of up to so many nodes are diagonalised by every method,
SMALL_AT_ETA = 16  # and those with loops get the dense formula at η > 0 up to this size
SMALL_FOR_RIGHTMOST = 400
_NEGLIGIBLE_ETA = 2e-3  # of the narrowest cell
_EXTRA_POINTS_PER_CELL, _LEAST_EXTRA_POINTS = 8, 4000


def counts_eigenvalues(request: PlaneRequest) -> bool:
    """Whether η is 0 or so far below every cell that a diagonalised component may ignore it."""
    narrowest = min(np.diff(cell_edges(grid)).min() for grid in (request.lam, request.lam_imag))
    return bool(request.epsilon <= _NEGLIGIBLE_ETA * narrowest)


def extra_points(request: PlaneRequest) -> int:
    """The points that the quadrature may add to the cells' corners."""
    return max(_EXTRA_POINTS_PER_CELL * request.cells, _LEAST_EXTRA_POINTS)


def setup(rows: int, entries: int) -> float:
    """The time to split a matrix into components and to lay out its graph."""
    return SETUP + SETUP_ITEM * (rows + entries)


def factorisations(widths: np.ndarray) -> tuple[float, float]:
    """The times of a sparse and a dense complex LU, if rows begin so far left of the diagonal."""
    rows, products = widths.size, float((widths.astype(float) ** 2).sum())
    return LU + LU_ROW * rows + LU_SPARSE_PRODUCT * products, LU + LU_CUBE * rows**3


def eigenvalues(sizes: np.ndarray | int, is_complex: bool = False) -> Cost:
    """The cost of diagonalising components of these sizes."""
    n = np.array(sizes, float, ndmin=1)
    seconds = float((EIGENVALUES_SQUARE * n**2 + EIGENVALUES_CUBE * n**3).sum())
    memory = 9 * int(n.max(initial=0)) ** 2
    return Cost(COMPLEX * seconds, 2 * memory) if is_complex else Cost(seconds, memory)


def dense_point(sizes: np.ndarray | int) -> float:
    """The time of the dense formula at one point, for components of these sizes."""
    n = np.array(sizes, float, ndmin=1)
    n = n[n > 1]
    return float((INVERSE + INVERSE_SQUARE * n**2 + INVERSE_CUBE * n**3).sum())


def exact(sizes: np.ndarray | int, request: PlaneRequest, is_complex: bool = False) -> Cost:
    """The cost of the exact density of components of these sizes."""
    if counts_eigenvalues(request):
        return eigenvalues(sizes, is_complex)
    points = request.cells + extra_points(request)
    return Cost(points * dense_point(sizes), 256 * int(np.max(sizes)) ** 2)


def cavity(rows: int, entries: int, request: PlaneRequest) -> Cost:
    """The cost of the cavity density. Symmetries and an early end spare most of its points."""
    items, points = rows + entries, (request.cells + extra_points(request)) / 8
    if request.engine == "scipy":
        return Cost(SCIPY_MESSAGE * items * points, 400 * items + 2**26)
    return Cost(MESSAGE * min(1 + items / 4e5, 3) * items * points, 400 * items)


def rightmost(rows: int, entries: int, count: int) -> Cost:
    """The cost of the rightmost eigenvalues, whose distances shrink as the matrix grows."""
    if rows <= max(SMALL_FOR_RIGHTMOST, 10 * count):
        return eigenvalues(rows)
    products = (90 + 6 * count) * rows**0.5
    memory = 8 * rows * (100 + 12 * count) + 60 * entries
    return Cost(products * (PRODUCT + PRODUCT_ITEM * (rows + entries)), memory)


def cost(rows: int, entries: int, request: PlaneRequest) -> Cost:
    """What `solve` takes on a real matrix whose largest strong component has nearly all rows."""
    parts, is_diagonalised = [Cost(setup(rows, entries), 100 * entries)], False
    if request.cells:
        dense = exact(rows, request)
        is_small = rows <= (SMALL if counts_eigenvalues(request) else SMALL_AT_ETA)
        is_chosen = request.method == "auto" and dense.seconds <= AFFORDABLE
        is_exact = request.method == "exact" or is_chosen or is_small
        parts.append(dense if is_exact else cavity(rows, entries, request))
        is_diagonalised = is_exact and counts_eigenvalues(request)
    if request.diagonalize and not is_diagonalised:
        parts.append(eigenvalues(rows))
    elif request.extremes and not is_diagonalised:
        parts.append(rightmost(rows, entries, request.extremes))
    return Cost(sum(part.seconds for part in parts), max(part.memory for part in parts))
