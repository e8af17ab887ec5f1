"""Run the passes for LANES points at once, in slices between which Python has a say."""

import threading
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.elimination import passes
from dcavity.solvers.elimination.accuracy import Group
from dcavity.solvers.elimination.costs import panel_seconds
from dcavity.solvers.elimination.graph import build_graph
from dcavity.solvers.elimination.layout import build_layout
from dcavity.solvers.elimination.passes import Work
from dcavity.solvers.elimination.rounding import Probes, draw_noise
from dcavity.solvers.jit.arithmetic import ROUNDING, empty_numbers
from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.jit.lanes import LANES, ROW, empty_rows

_SLICE = 0.1  # seconds, by the cost model
_KERNELS = {
    parts: [kernel(each) for each in (passes.assemble, passes.eliminate, passes.walk_back)]
    for parts in ROUNDING
}


class Engine:
    """Solves the operator divided by `unit`, with `parts` doubles to a number.

    `deltas` and `pivots` say whether a group keeps each Δ_i and each 1/D_j.
    """

    def __init__(
        self, operator: Operator, unit: float, parts: int, *, deltas: bool, pivots: bool
    ) -> None:
        self._graph = graph = operator.derived(build_graph)
        self._layout = layout = operator.derived(build_layout)
        self._parts = parts
        self._kept = (graph.nodes if pivots else 0, graph.counted if deltas else 0)  # rows
        weights = graph.weights.data[layout.lower] / (unit**0.5 if operator.gram else unit)
        self._weights, self._offset = weights.astype(complex).view(float), graph.offset / unit
        self._noise = draw_noise(np.diff(graph.weights.indptr)[layout.order])
        seconds = panel_seconds(operator, parts).cumsum()
        self.seconds = float(seconds[-1])
        cuts = np.flatnonzero(np.diff(seconds // _SLICE)) + 1
        self._slices = list(pairwise([0, *cuts.tolist(), seconds.size]))
        self._memory = threading.local()

    def solve(self, z: np.ndarray, pause: Callable[[float], None]) -> Group:
        """The results at up to LANES values of z.

        A long solve now and then calls `pause` with the fraction done, and `pause` may raise.
        """
        assemble, eliminate, walk_back = _KERNELS[self._parts]
        work, probes = self._cleared()
        padded = z[np.arange(LANES) % z.size]
        row = np.concatenate([padded.real, padded.imag]).reshape(1, ROW)
        assemble(self._layout, work, self._weights, self._offset, row)
        steps = [(eliminate, panels) for panels in self._slices]
        steps += [(walk_back, panels) for panels in reversed(self._slices)]
        for done, (step, panels) in enumerate(steps):
            if len(steps) > 2:
                pause(done / len(steps))
            step(self._layout, work, probes, *panels)
        re, im, total, worst, feedback, _ = probes.summary.reshape(-1, LANES)[:, : z.size]
        delta, inverse_pivot = (
            rows.reshape(-1, 2, LANES).swapaxes(0, 1)[..., : z.size]
            for rows in (work.delta, work.inverse_pivot)
        )
        u = ROUNDING[self._parts]
        errors = u * total, u * worst, u * np.sqrt(feedback)
        return Group(re + 1j * im, *errors, delta, inverse_pivot)

    def _cleared(self) -> tuple[Work, Probes]:
        """This thread's arrays, filled with zeros."""
        if not hasattr(self._memory, "arrays"):
            graph, side = self._graph, self._layout.size + 2 * self._layout.largest
            pool = empty_numbers(graph.sides * side, self._parts)
            y = empty_numbers(2 * graph.nodes, self._parts)
            self._memory.arrays = (
                Work(pool, graph.sides, len(pool) - side, *map(empty_rows, self._kept)),
                Probes(self._noise, y, empty_rows(graph.nodes), graph.counted, empty_rows(3)),
            )
        work, probes = self._memory.arrays
        for rows in (work.pool, probes.y, probes.sizes, probes.summary):
            rows.view(np.uint8).fill(0)
        return work, probes
