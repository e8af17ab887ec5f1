"""The compiled engine: iterate LANES points at once until all have converged."""

import threading
from typing import Any

import numpy as np

from dcavity.solvers import passes
from dcavity.solvers.compiled import inline, kernel
from dcavity.solvers.convergence import GAP_DECAY, IMAGINARY_SLACK, NEARLY_REAL, ROUNDING, tightened
from dcavity.solvers.graph import Block, CavityGraph
from dcavity.solvers.lanes import (
    LANES,
    ROW,
    abs2,
    conj,
    empty_rows,
    imag,
    join,
    lane,
    larger,
    load,
    real,
    splat,
    store,
)
from dcavity.solvers.schedule import Schedule, build_schedule

# Checking costs a third of a sweep, so a few messages are watched until they have nearly settled.
_PROBES, _NEARLY = 32, 3.0
# Points that need more sweeps than this are held up by a few slow modes, and are extrapolated
# if one mode explains all but this share of the squared change.
_SLOW, _UNEXPLAINED = 14, 0.05
# Later still, it is usually several modes that rotate, and damping shrinks them all.
_STUCK, _DAMPING = 48, 0.25

_tightened = inline(tightened)


class Engine:
    """Solves a graph at batches of z. A result is valid until the same thread solves again."""

    width = LANES
    sweeps_on_axis = 1000

    def __init__(self, graph: CavityGraph) -> None:
        self.schedule, self.counted = build_schedule(graph), graph.counted
        self.widest = int(np.diff(graph.w2.indptr).max())
        self.local = threading.local()

    @staticmethod
    def workspace(nodes: int, entries: int) -> int:
        """Bytes that one thread needs."""
        return 8 * ROW * (entries // 2 + nodes + max(entries, nodes))

    def solve(self, z: np.ndarray, tol: float, max_sweeps: int, stop: np.ndarray) -> Block:
        """Δ_i at each z. Gives up once another thread sets ``stop[0]``."""
        graph = self.schedule
        if not hasattr(self.local, "arrays"):
            nodes, core_slots = graph.node.size, graph.slots - graph.tree_slots
            sizes = graph.slots, nodes - graph.tree_nodes, self.widest, max(2 * core_slots, nodes)
            self.local.arrays = np.split(empty_rows(sum(sizes)), np.cumsum(sizes[:-1]))
        converged, sweeps = _solve(graph, z, tol, max_sweeps, stop, *self.local.arrays)
        delta = self.local.arrays[-1][: self.counted]
        re, im = delta[:, : z.size], delta[:, LANES : LANES + z.size]
        return Block(re, im, converged[: z.size], sweeps[: z.size])


@inline
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for s in range(count):
        store(target, s, load(source, s))


@inline
def _compare(u: np.ndarray, previous: np.ndarray, count: int, tol: float) -> tuple[Any, Any, Any]:
    """The worst excess over each rule of `convergence`: it holds where that is at most zero."""
    moved = im_moved = im_kept = splat(0.0)
    for s in range(count):
        new, old = load(u, s), load(previous, s)
        moved = larger(abs2(new - old) - tol * tol * abs2(new), moved)
        allowed = IMAGINARY_SLACK * tol * imag(new) + ROUNDING * abs(real(new))
        im_moved = larger(abs(imag(new - old)) - allowed, im_moved)
        im_kept = larger(imag(new) - GAP_DECAY * imag(old), im_kept)
        im_kept = larger(imag(new) - NEARLY_REAL * abs(real(new)), im_kept)
    return moved, im_moved, im_kept


@inline
def _extrapolate(
    u: np.ndarray, previous: np.ndarray, older: np.ndarray, moved: Any, row: np.ndarray
) -> None:
    """Aitken's step: if each change is r times the last, jump to the sum of the series.

    Where no single r fits, average the last two sweeps, which damps rotating modes.
    """
    before = now = splat(0.0)
    overlap = join(now, now)
    for s in range(len(u)):
        first, second = load(previous, s) - load(older, s), load(u, s) - load(previous, s)
        weight = 1.0 / abs2(load(u, s))
        before, now = before + weight * abs2(first), now + weight * abs2(second)
        overlap = overlap + weight * (conj(first) * second)
    for k in range(LANES):
        r = complex(lane(real(overlap), k), lane(imag(overlap), k)) * (1 / lane(before, k))
        fits = abs(r) ** 2 * lane(before, k) > (1 - _UNEXPLAINED) * lane(now, k)
        step = r / (1 - r) if fits and abs(1 - r) > 1e-9 else -0.5 + 0j
        if lane(moved, k) <= 0:  # leave the imaginary parts to settle undisturbed
            step = 0j
        row[0, k], row[0, LANES + k] = step.real, step.imag
    steps = load(row, 0)
    for s in range(len(u)):
        guess = load(u, s) + steps * (load(u, s) - load(previous, s))
        store(u, s, join(real(guess), abs(imag(guess))))  # the physical root has Im u ≥ 0


@kernel
def _solve(
    graph: Schedule,
    z: np.ndarray,
    tol: float,
    max_sweeps: int,
    stop: np.ndarray,
    u: np.ndarray,
    fields: np.ndarray,
    after: np.ndarray,
    history: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Leaves Δ_i in `history`."""
    row = np.empty((1, ROW))
    for k in range(LANES):
        point = z[min(k, z.size - 1)]
        row[0, k], row[0, LANES + k] = point.real, point.imag
    z_lanes, on_axis = load(row, 0), z[0].imag == 0
    passes.inwards(graph, z_lanes, u, fields, after)

    core = u[graph.tree_slots :]
    previous, older = history[: len(core)], history[len(core) :]
    converged, gap = np.zeros(LANES, np.bool_), np.zeros(LANES, np.bool_)
    sweeps, left = np.zeros(LANES, np.int32), LANES
    watched, due = min(_PROBES, len(core)), _SLOW
    for sweep in range(1, max_sweeps + 1):
        _copy(core, previous, watched)
        passes.sweep(graph, u, fields, after)
        probing = watched < len(core)
        limit = _NEARLY * tol if probing else _tightened(tol, sweep)
        moved, im_moved, im_kept = _compare(core, previous, watched, limit)
        moving = False
        for k in range(LANES):
            if not converged[k]:
                sweeps[k], steady = sweep, lane(moved, k) <= 0
                moving |= not steady
                if steady and not probing:
                    gap[k] = on_axis and lane(im_kept, k) <= 0
                    converged[k] = gap[k] or lane(im_moved, k) <= 0
                    left -= converged[k]
        if left == 0 or stop[0]:
            break
        if not moving or sweep >= _SLOW - 2:
            watched = len(core)
        if sweep > _STUCK:
            for s in range(len(core)):
                store(core, s, (1 - _DAMPING) * load(core, s) + _DAMPING * load(previous, s))
        if sweep == due:
            _extrapolate(core, previous, older, moved, row)
            due += (
                3 + sweep // 32 + 8 * (sweep > _STUCK)
            )  # ever more time for the fast modes to die out
        previous, older = older, previous

    for k in range(LANES):
        if gap[k]:
            for s in range(len(core)):
                core[s, LANES + k] = 0.0
    passes.outwards(graph, z_lanes, u, history, after)
    return converged, sweeps
