"""g(z) by the cavity method: which points to solve, in which units, and on which engine."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.solvers.groups import count_threads, solve_groups
from dcavity.solvers.plane.cells import ON_EDGE
from dcavity.solvers.plane.contours import pole, pole_counts
from dcavity.solvers.plane.graph import Points, build_graph
from dcavity.solvers.plane.request import PlaneRequest
from dcavity.solvers.request import Arrays, Progress, Request

MAX_SWEEPS = 5000
LIMIT = 1e-12  # the η that stands for 0, in units of a typical row's norm
_LEAST_ETA = 1e-60  # below it, squares of messages would overflow
# An error δg moves the density by about δg / (π h) in cells of width h. So a sweep may change g by
# this many times tol × h, where cells count as no wider than _WIDEST.
_CHANGE, _WIDEST = 200.0, 0.1
# Eigenvalues gather on lines of symmetry. Points keep this fraction of a cell away from those.
_CLEARANCE = 0.02
_PEAKS, _PEAK_NODES = 8, 0.02  # the most peaks, and the least fraction of the diagonal at each
_PEAK_RADIUS = 0.05  # of a cell
_BRIEF = 10**7  # links × points, below which a call of the kernel is over before Ctrl-C is missed


class CavityField:
    """The sum of g over the nodes of a matrix, for the cells between the edges `x` and `y`."""

    def __init__(
        self,
        matrix: sp.csr_array,
        request: PlaneRequest,
        x: np.ndarray,
        y: np.ndarray,
        progress: Progress | None = None,
    ) -> None:
        self.graph = graph = build_graph(matrix)
        self.request, self.progress = request, progress
        self.x, self.y = (x - graph.centre.real) / graph.unit, (y - graph.centre.imag) / graph.unit
        self.eta = max(request.epsilon / graph.unit, _LEAST_ETA) if request.epsilon else LIMIT
        # The recursion sees only the diagonal and the products A_ij A_ji, whence its symmetries.
        has_real_pairs = (abs(graph.pair.imag) <= 1e-14 * abs(graph.pair.real)).all()
        self.mirrors_imag = has_real_pairs and not graph.diagonal.imag.any()  # z → z̄
        self.mirrors_real = has_real_pairs and not graph.diagonal.real.any()  # z → −z̄
        self.is_odd = not graph.diagonal.any()  # z → −z
        self.narrowest = min(np.diff(self.x).min(), np.diff(self.y).min())
        module = import_module(f"dcavity.solvers.plane.{request.engine}_engine")
        self.engine: Any = module.Engine(graph)
        self.peaks: list[tuple[complex, float, float]] = []  # places, their η and their weights

    def take_out_peaks(self) -> np.ndarray:
        """The counts of the Dirac peaks at the commonest values on the diagonal, in closed form.

        From now on g lacks their poles, and is smoother. What it lacks is in these counts, so the
        weights need not be accurate.
        """
        graph, counts = self.graph, np.zeros((self.y.size - 1, self.x.size - 1))
        values, repeats = np.unique(graph.diagonal, return_counts=True)
        commonest = np.argsort(-repeats, stable=True)[:_PEAKS]
        for place in values[commonest[repeats[commonest] >= _PEAK_NODES * graph.nodes]].tolist():
            cell = min(_cell_size(self.x, place.real), _cell_size(self.y, place.imag), 1.0)
            if self.eta > cell:
                continue
            # This η shares a peak on an edge equally, although rounding has moved the edge.
            eta = max(self.eta, ON_EDGE * cell)
            around = _PEAK_RADIUS * cell * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
            g = self(graph.centre + graph.unit * (place + around))[0] * graph.unit
            weight = float(np.mean(g / pole(around, eta)).real)
            if 0 < weight < 2 * graph.nodes:  # and so not NaN
                self.peaks.append((place, eta, weight))
                counts += weight * pole_counts(place, eta, self.x, self.y)
        return counts

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (z - self.graph.centre) / self.graph.unit
        x, y = z.real, z.imag
        width, height = _cell_size(self.x, x), _cell_size(self.y, y)
        # g = (u, v) is odd in each coordinate that is mirrored.
        sign_u = sign_v = np.ones(z.size)
        if self.mirrors_real:
            x, sign_u = self._folded(x, width)
        if self.mirrors_imag:
            y, sign_v = self._folded(y, height)
        elif self.is_odd:
            sign_u = sign_v = np.where(y < 0, -1, 1)
            x, y = x * sign_u, y * sign_v
        z = x + 1j * y
        keys = np.round(z / (1e-9 * self.narrowest))
        _, first, source = np.unique(keys, return_index=True, return_inverse=True)
        g, sweeps = self._solve(self._points(z[first], np.minimum(width, height)[first]))
        g = g[source] * self.graph.nodes
        for place, eta, weight in self.peaks:
            g -= weight * pole(z - place, eta)
        g /= self.graph.unit
        return sign_u * g.real + 1j * (sign_v * g.imag), sweeps[source]

    def _folded(self, place: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Distances from a line of symmetry, and the side: 0 on the line, for the mean of both."""
        side = np.where(abs(place) <= ON_EDGE * cell, 0, np.sign(place))
        is_smooth = self.eta > _CLEARANCE * cell / 10
        if is_smooth.all():
            return abs(place), side
        clearance = np.where(is_smooth, 0, _CLEARANCE * np.minimum(cell, 1))
        return np.maximum(abs(place), clearance), side

    def _points(self, z: np.ndarray, cell: np.ndarray) -> Points:
        tolerance = _CHANGE * float(self.request.tol) * np.minimum(cell, _WIDEST)
        return Points(z, tolerance, float(self.eta), int(self.request.max_sweeps or MAX_SWEEPS))

    def _solve(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        size, links, stop = points.z.size, self.graph.target.size, np.zeros(1, bool)

        def group(start: int, end: int) -> Arrays:
            g, sweeps = self.engine.solve(points.part(slice(start, end)), stop)
            # `solve_groups` counts the points by `rho`.
            return {"rho": g.real, "imag": g.imag, "converged": np.isfinite(g), "sweeps": sweeps}

        threads = Request(threads=self.request.threads)
        found = solve_groups(
            group,
            np.linspace(0, size, -(-size // self.engine.width) + 1).astype(int).tolist(),
            np.arange(size),
            threads=count_threads(threads, links * size, 0, self.engine.workspace),
            is_brief=links * self.engine.width < _BRIEF,
            stop=stop,
            progress=self.progress,
        )
        return found["rho"] + 1j * found["imag"], found["sweeps"]


def _cell_size(edges: np.ndarray, place: Any) -> Any:
    """The size of the cells around each place."""
    return np.interp(place, (edges[:-1] + edges[1:]) / 2, np.diff(edges))
