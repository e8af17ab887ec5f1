"""The density in the cells: which component goes to which method, and the sum of their counts."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.resources import available_memory, require_memory
from dcavity.solvers.plane import contours, costs
from dcavity.solvers.plane.cavity import CavityField
from dcavity.solvers.plane.cells import (
    cell_areas,
    cell_edges,
    count_in_cells,
    in_grid_order,
)
from dcavity.solvers.plane.components import Components
from dcavity.solvers.plane.contours import Counts, Field
from dcavity.solvers.plane.dense import DenseField
from dcavity.solvers.plane.request import PlaneRequest
from dcavity.solvers.request import Arrays, Progress

_HOPELESS_SECONDS = 3600.0
_QUADRATURE = 2000.0  # its error may be this many times tol, where loops or η = 0 limit it anyway
# Where g is exact and smooth, the quadrature aims at tol itself, with so much time and points.
_EXACT_SECONDS, _EXACT_POINTS = 2.0, 10**6
_EMPTY = 1e-3  # a window with fewer of the eigenvalues is held to the accuracy of this many
_BYTES_PER_CELL = 2000


def by_cavity(components: Components, request: PlaneRequest) -> np.ndarray:
    """Which components the cavity method solves. Dense algebra takes the others."""
    sizes = components.sizes
    if request.method == "exact":
        return np.zeros(sizes.size, bool)
    if not costs.counts_eigenvalues(request):
        # The recursion is exact on trees, and far quicker than the dense formula.
        is_too_large = sizes > costs.SMALL_AT_ETA
        if request.method == "auto" and _is_affordable(components, ~components.is_tree, request):
            is_too_large[:] = False
        return is_too_large | components.is_tree
    if request.method == "auto":
        for size in np.unique(sizes[sizes > costs.SMALL])[::-1]:
            is_known = request.diagonalize or components.up_to(size) <= components.diagonalised
            if is_known or _is_affordable(components, sizes <= size, request):
                return sizes > size
    return sizes > costs.SMALL


def _is_affordable(components: Components, chosen: np.ndarray, request: PlaneRequest) -> bool:
    if not chosen.any():
        return True
    cost = costs.exact(components.sizes[chosen], request, np.iscomplexobj(components.given.data))
    return cost.seconds <= costs.AFFORDABLE and cost.memory < max(available_memory(), 2**28)


def cell_density(
    components: Components, request: PlaneRequest, progress: Progress | None
) -> tuple[Arrays, dict[str, Any]]:
    """`rho`, `converged` and `sweeps` in the cells, and the method and settings behind them."""
    require_memory(_BYTES_PER_CELL * request.cells, f"a grid of {request.cells:,} cells")
    grids, is_cavity = (request.lam, request.lam_imag), by_cavity(components, request)
    counts, sweeps = np.zeros((2, request.lam_imag.size, request.lam.size))
    is_dense, report = ~is_cavity, _Report(progress)
    if costs.counts_eigenvalues(request):
        counts += count_in_cells(components.eigenvalues(int(is_dense.sum())), *grids)
        is_dense[:] = False
    attrs: dict[str, Any] = {"method": "cavity" if is_cavity.any() else "exact"}
    if request.method == "auto":
        attrs["chosen_by"] = "auto"
    if is_cavity.any():
        attrs |= {"engine": request.engine, "tol": float(request.tol)}
    if is_cavity.any() or is_dense.any():
        found = _integrated(components, is_cavity, is_dense, request, report)
        counts += in_grid_order(found.counts, *grids)
        sweeps = in_grid_order(found.sweeps, *grids)
        attrs["quadrature_error"] = found.error / components.size
    report.finish()
    rho = counts / components.size / cell_areas(*grids)
    return {"rho": rho, "converged": ~np.isnan(rho), "sweeps": sweeps.astype(np.int32)}, attrs


def _integrated(
    components: Components,
    is_cavity: np.ndarray,
    is_dense: np.ndarray,
    request: PlaneRequest,
    report: "_Report",
) -> Counts:
    """The counts of the components for which g is integrated around the cells."""
    x, y = cell_edges(request.lam), cell_edges(request.lam_imag)
    matrix = components.given if request.epsilon else components.balanced
    fields: list[Field] = []
    peaks = np.zeros((y.size - 1, x.size - 1))
    points, seconds = costs.extra_points(request), costs.dense_point(components.sizes[is_dense])
    if is_dense.any():
        _require_time(seconds * (request.cells + points))
        fields.append(DenseField(components, is_dense, request.epsilon))
    if is_cavity.any():
        block = _part(matrix, is_cavity[components.labels])
        cavity = CavityField(block, request, x, y, report)
        fields.append(cavity)
        peaks = cavity.take_out_peaks()
        seconds += costs.MESSAGE * (block.shape[0] + block.nnz)

    def field(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g, sweeps = zip(*(each(z) for each in fields), strict=True)
        return np.sum(g, axis=0), np.max(sweeps, axis=0)

    tolerance = _QUADRATURE * request.tol
    if components.is_tree[is_cavity].all() and not costs.counts_eigenvalues(request):
        tolerance, points = (
            request.tol,
            max(points, int(min(_EXACT_SECONDS / (seconds + 1e-9), _EXACT_POINTS))),
        )
    nodes = components.sizes[is_cavity | is_dense].sum()

    def allowed_error(counts: np.ndarray) -> float:
        return tolerance * max(np.nansum(counts + peaks), _EMPTY * nodes)

    found = contours.integrate(field, x, y, allowed_error, points)
    return found._replace(counts=_not_negative(found.counts + peaks))


def _part(matrix: sp.csr_array, is_kept: np.ndarray) -> sp.csr_array:
    nodes = np.flatnonzero(is_kept)
    return matrix if is_kept.all() else matrix[nodes][:, nodes]


def _require_time(seconds: float) -> None:
    if seconds > _HOPELESS_SECONDS:
        raise InputError(
            "with epsilon > 0 the exact method inverts a dense matrix at every point, which would "
            f"take about {seconds / 3600:,.0f} hours here. With epsilon = 0 it diagonalises once."
        )


def _not_negative(counts: np.ndarray) -> np.ndarray:
    """Counts with the same sum, in which the quadrature's small negative errors have become 0."""
    positive = np.maximum(counts, 0)
    return positive * (max(np.nansum(counts), 0) / (np.nansum(positive) or 1))


class _Report:
    """One count of progress over all rounds of the quadrature, whose number is not known."""

    def __init__(self, progress: Progress | None) -> None:
        self.progress, self.earlier, self.total, self.done = progress, 0, 0, 0

    def __call__(self, done: int, total: int) -> None:
        if not done:
            self.earlier = self.done
        self.done = self.earlier + done
        self.total = max(self.total, 3 * (self.earlier + total) // 2)
        if self.progress:
            self.progress(self.done, self.total)

    def finish(self) -> None:
        if self.progress:
            self.progress(self.total or 1, self.total or 1)
