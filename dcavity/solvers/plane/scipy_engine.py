"""The recursion in plain numpy and scipy, as a check of the compiled one.

It shares no schedule with that one: all messages are updated at once, and damped.
"""

import numpy as np
import scipy.sparse as sp

from dcavity.solvers.plane.graph import CALM_SWEEPS, Graph, Points

_DAMPING = 0.3
_MESSAGES_PER_CALL = 2**18
_STRICTER = 0.1  # damped sweeps take smaller steps, so the same change leaves a larger error


class Engine:
    """Finds g at groups of points."""

    def __init__(self, graph: Graph) -> None:
        self.graph, links = graph, graph.target.size
        self.width = max(1, _MESSAGES_PER_CALL // (links + graph.nodes))
        self.workspace = 200 * self.width * (links + graph.nodes)
        every = np.arange(links)
        self.gather = sp.csr_array((np.ones(links), (graph.target, every)), (graph.nodes, links))
        self.source, self.reverse = graph.source, graph.reverse

    def solve(self, points: Points, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g at each point, NaN where it has not converged, and the sweeps that it took."""
        graph, size, eta = self.graph, points.z.size, points.eta
        found, sweeps = np.full(size, complex(np.nan, np.nan)), np.zeros(size, np.int32)
        active: np.ndarray = np.arange(size)
        calm: np.ndarray = np.zeros(size, int)
        last: np.ndarray = np.full(size, np.inf + 0j)
        a, d = np.ones((2, graph.target.size, size))
        g: np.ndarray = np.zeros(a.shape, complex)
        # On a forest the messages become exact, and then stop changing altogether.
        damping, stricter = (0.0, 1e-9) if graph.is_forest else (_DAMPING, _STRICTER)
        for sweep in range(1, points.max_sweeps + 1):
            sent = graph.back[:, None] * d, graph.forth[:, None] * a, graph.pair[:, None] * g
            sums = [self.gather @ each for each in sent]
            local = points.z[active] - graph.diagonal[:, None]
            trace = _inverse(eta + sums[0], eta + sums[1], local - sums[2])[2].mean(axis=0)
            alpha, delta, sigma = (
                total[self.source] - each[self.reverse]
                for total, each in zip(sums, sent, strict=True)
            )
            alpha, delta = np.maximum(alpha, 0), np.maximum(delta, 0)  # but for rounding they are
            new = _inverse(eta + alpha, eta + delta, local[self.source] - sigma)
            a, d, g = (damping * x + (1 - damping) * y for x, y in zip((a, d, g), new, strict=True))

            allowed = stricter * points.tolerance[active] + 1e-14 * abs(trace)
            calm, last = np.where(abs(trace - last) <= allowed, calm + 1, 0), trace
            is_done = calm >= CALM_SWEEPS
            sweeps[active], found[active[is_done]] = sweep, trace[is_done]
            if is_done.all() or stop[0]:
                break
            if is_done.any():
                active, calm, last = active[~is_done], calm[~is_done], last[~is_done]
                a, d, g = a[:, ~is_done], d[:, ~is_done], g[:, ~is_done]
        return found, sweeps


def _inverse(alpha: np.ndarray, delta: np.ndarray, zeta: np.ndarray) -> tuple[np.ndarray, ...]:
    """The entries a, d and g of a node's inverted 2 × 2 block."""
    scale = 1 / (alpha * delta + zeta.real**2 + zeta.imag**2)
    return delta * scale, alpha * scale, zeta.conj() * scale
