"""The cells of the plane around the points of two grids, and the eigenvalues in them."""

import numpy as np

# A value is on an edge if it is this close to it, as a fraction of the narrower cell beside it.
# Rounding splits a double eigenvalue without a second eigenvector by about 1e-8.
ON_EDGE = 1e-6


def cell_edges(grid: np.ndarray) -> np.ndarray:
    """The ascending edges of cells that meet halfway between the points, and end as far outside."""
    points = np.sort(grid)
    inner = (points[:-1] + points[1:]) / 2
    return np.concatenate([[2 * points[0] - inner[0]], inner, [2 * points[-1] - inner[-1]]])


def narrower_side(edges: np.ndarray) -> np.ndarray:
    """The width of the narrower cell beside each edge."""
    widths = np.pad(np.diff(edges), 1, mode="edge")
    return np.minimum(widths[:-1], widths[1:])


def count_in_cells(eigenvalues: np.ndarray, lam: np.ndarray, lam_imag: np.ndarray) -> np.ndarray:
    """The number of these complex eigenvalues in each cell, along (`lam_imag`, `lam`).

    An eigenvalue on an edge is shared equally by the cells that meet there, so that the counts
    of a real matrix keep its mirror symmetry. NaNs and values outside the cells are left out.

    >>> count_in_cells(np.array([0, 1 + 1j, 7]), np.array([0, 1]), np.array([-1, 1]))
    array([[0.5, 0. ],
           [0.5, 1. ]])
    """
    values = np.ravel(eigenvalues)
    values = values[np.isfinite(values)]
    counts = np.zeros((len(lam_imag) + 2, len(lam) + 2))  # with a rim for the values outside
    for rows in _cells_beside(values.imag, cell_edges(lam_imag)):
        for columns in _cells_beside(values.real, cell_edges(lam)):
            np.add.at(counts, (rows, columns), 0.25)
    return in_grid_order(counts[1:-1, 1:-1], lam, lam_imag)


def cell_areas(lam: np.ndarray, lam_imag: np.ndarray) -> np.ndarray:
    """The area of each cell, along (`lam_imag`, `lam`)."""
    areas = np.outer(np.diff(cell_edges(lam_imag)), np.diff(cell_edges(lam)))
    return in_grid_order(areas, lam, lam_imag)


def in_grid_order(ascending: np.ndarray, lam: np.ndarray, lam_imag: np.ndarray) -> np.ndarray:
    """Values of cells in ascending order, rearranged to follow grids in any order."""
    return ascending[np.ix_(np.argsort(np.argsort(lam_imag)), np.argsort(np.argsort(lam)))]


def _cells_beside(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each value twice, counted from 1, or the two cells whose edge it is on."""
    margin = ON_EDGE * narrower_side(edges)
    return np.searchsorted(edges + margin, values), np.searchsorted(edges - margin, values, "right")
