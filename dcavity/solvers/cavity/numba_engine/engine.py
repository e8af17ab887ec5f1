"""The compiled engine: solve a graph at WIDE points at once, in two batches of LANES."""

import threading
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dcavity.solvers.cavity.convergence import TOTAL_SWEEPS, total_tolerance, usual_sweeps
from dcavity.solvers.cavity.graph import Block, CavityGraph, Goal
from dcavity.solvers.cavity.numba_engine import passes
from dcavity.solvers.cavity.numba_engine.approach import (
    LARGEST_W2,
    PROBES,
    ROUGH_TOL,
    Aim,
    approach,
    round_fields,
    take_messages,
)
from dcavity.solvers.cavity.numba_engine.determinant import log_determinant
from dcavity.solvers.cavity.numba_engine.iteration import converge
from dcavity.solvers.cavity.numba_engine.passes import Core
from dcavity.solvers.cavity.numba_engine.schedule import AHEAD, Links, Schedule, build_schedule
from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import LANES, ROW, WIDE, empty_rows, load
from dcavity.solvers.jit.pointers import bare, past

# A small graph gets many points to a call, or Python would take a good share of the time.
_ENTRIES_PER_CALL = 2**15
# Independent changes of n messages move the density by about 1/√n of their size. So single
# precision aims at this many times tol √n, but at no more than _LOOSEST times tol.
_AVERAGING, _LOOSEST = 1.5, 2000.0
# A slow point gets so many more sweeps in it, until its sum moves by less than _DRIFT times tol.
_PATIENCE, _DRIFT = 4, 5.0
# Each thread keeps its memory, because fresh pages cost a tenth of a small solve. Large solves run
# in threads of their own, which release it.
_scratch = threading.local()

_total_tolerance = inline(total_tolerance)


class _Single(NamedTuple):
    """What the sweeps in single precision read in place of the `Schedule`'s own arrays."""

    earlier_w2: np.ndarray
    later_w2: np.ndarray
    rest: np.ndarray


class _Room(NamedTuple):
    """Where each piece of a thread's memory begins, in numbers."""

    u: int
    fields: int
    after: int
    rough_u: int
    rough_fields: int
    probes: int
    trees: int  # their factor of the determinant
    seen: int
    delta: int
    history: int  # this comes last, and only slow points ever touch its pages
    end: int


class _Memory(NamedTuple):
    """One block, as doubles and as pairs of singles."""

    doubles: np.ndarray
    singles: np.ndarray
    room: _Room


class _Found(NamedTuple):
    """By batch, what the kernel returns."""

    delta: np.ndarray
    sums: np.ndarray
    converged: np.ndarray
    sweeps: np.ndarray
    flags: np.ndarray  # for its own use: the lanes that have settled, and those in a gap


class Engine:
    """Solves a graph at batches of z."""

    sweeps_on_axis = 1000

    def __init__(self, graph: CavityGraph) -> None:
        self.schedule = schedule = build_schedule(graph)
        self.counted, indptr = graph.counted, graph.w2.indptr
        self.width = WIDE * max(1, _ENTRIES_PER_CALL // (graph.w2.nnz + schedule.nodes))
        earlier, later = (
            np.minimum(links.w2, LARGEST_W2).astype(np.float32)
            for links in (schedule.earlier, schedule.later)
        )
        self.single = _Single(earlier, later, schedule.rest.astype(np.float32))
        slots, rows, nodes = schedule.slots, schedule.rows, schedule.nodes
        sizes = [slots, rows, int((indptr[1:] - indptr[:-1]).max()), slots, rows, PROBES, 2]
        sizes += [(nodes + 1) // 2, nodes, 2 * (slots - schedule.tree_slots)]
        self.room = _Room(*(ROW * start for start in accumulate(sizes, initial=0)))

    @staticmethod
    def workspace(nodes: int, entries: int, by_node: bool) -> int:
        """Bytes that one thread needs."""
        return 8 * ROW * (2 * entries + (9 if by_node else 3) * nodes)

    def solve(self, z: np.ndarray, goal: Goal, stop: np.ndarray) -> Block:
        """Solve at each z. Gives up once another thread sets ``stop[0]``."""
        graph, batches = self.schedule, -(-z.size // LANES)
        padded = np.full(-(-z.size // WIDE) * WIDE, z[-1])
        padded[: z.size] = z
        rows = np.ascontiguousarray(padded.view(float).reshape(-1, LANES, 2).transpose(0, 2, 1))
        if ROW * len(getattr(_scratch, "rows", ())) < self.room.end:
            _scratch.rows = empty_rows(self.room.end // ROW)
        found = _Found(
            np.empty((batches * goal.by_node, graph.nodes, ROW)),
            np.empty((batches, 4 * ROW)),
            np.zeros(batches * LANES, bool),
            np.ones(batches * LANES, np.int32),
            np.empty(WIDE + LANES, bool),
        )
        memory = _Memory(_scratch.rows, _scratch.rows.view(np.complex64), self.room)
        aim = self._aim(goal, on_axis=bool(z[0].imag == 0))
        _solve(graph, self.single, rows, batches, goal, aim, stop, memory, found)

        sums = found.sums.reshape(batches, 8, LANES).transpose(1, 0, 2).reshape(8, -1)[:, : z.size]
        block = Block(sums[0], sums[1], sums[2], found.converged[: z.size], found.sweeps[: z.size])
        if goal.determinant:
            w2 = graph.later.w2[AHEAD + graph.tree_slots : AHEAD + graph.slots]
            block = block._replace(ln_det=sums[6] + np.log(w2).sum() + 1j * sums[7])
        if not goal.by_node:
            return block
        position = np.empty_like(graph.node)
        position[graph.node] = np.arange(position.size)
        parts = found.delta.reshape(batches, -1, 2, LANES).transpose(2, 1, 0, 3)
        re, im = (part[position[: self.counted]].reshape(self.counted, -1) for part in parts)
        return block._replace(re_delta=re[:, : z.size], im_delta=im[:, : z.size])

    def _aim(self, goal: Goal, on_axis: bool) -> Aim:
        messages = self.schedule.slots - self.schedule.tree_slots
        slack = min(_AVERAGING * messages**0.5, _LOOSEST) if goal.total_only else 1.0
        # On the axis, the imaginary parts in a gap would never settle.
        is_patient = goal.total_only and not on_axis
        return Aim(
            max(slack * goal.tol, ROUGH_TOL),
            max(_DRIFT * goal.tol, ROUGH_TOL) * is_patient,
            min(goal.max_sweeps - 1, usual_sweeps(messages) + _PATIENCE * is_patient),
        )


@kernel
def _solve(
    schedule: Schedule,
    single: _Single,
    points: np.ndarray,
    batches: int,
    goal: Goal,
    aim: Aim,
    stop: np.ndarray,
    memory: _Memory,
    results: _Found,
) -> None:
    graph, z, stop, found = bare(schedule), bare(points), bare(stop), bare(results)
    (doubles, singles, room), (earlier_w2, later_w2, rest) = bare(memory), bare(single)
    extent = graph.tree_nodes, graph.nodes, graph.tree_slots, graph.slots
    earlier, later, after = graph.earlier, graph.later, past(doubles, room.after)
    u, fields = past(doubles, room.u), past(doubles, room.fields)
    core = Core(earlier, later, graph.row, graph.rest, u, fields, after, *extent)
    earlier_links = Links(earlier.first, earlier.slot, earlier_w2)
    later_links = Links(later.first, later.slot, later_w2)
    arrays = (
        past(singles, room.rough_u),
        past(singles, room.rough_fields),
        past(singles, room.after),
    )
    rough = Core(earlier_links, later_links, graph.row, rest, *arrays, *extent)
    down = past(doubles, room.rough_u)  # single precision has no use for the trees' slots
    trees, seen, settled = past(doubles, room.trees), past(doubles, room.seen), found.flags
    has_core, keep, done = graph.slots > graph.tree_slots, goal.by_node or goal.determinant, 0

    for batch in range(batches):
        half, point = batch % 2, load(z, batch)
        starts_pair = has_core and half == 0
        for other in range(batch + starts_pair, batch - 1, -1):
            passes.inwards(graph, load(z, other), core, trees, goal.determinant and other == batch)
            if starts_pair:
                round_fields(fields, graph.rows, rough.fields, other - batch)
        if starts_pair:
            done = approach(rough, aim, stop, past(singles, room.probes), settled)
        take_messages(rough, core, half)

        sums, delta = past(found.sums, 4 * ROW * batch), past(doubles, room.delta)
        if goal.by_node:
            delta = past(found.delta, ROW * graph.nodes * batch)
        converged, sweeps = past(found.converged, LANES * batch), past(found.sweeps, LANES * batch)
        is_near = goal.total_only and 0 < done <= goal.max_sweeps - TOTAL_SWEEPS - 1
        for k in range(LANES):
            is_near &= settled[half * LANES + k] > 0
        sweep = done
        while True:
            is_watched = is_near and sweep <= done + TOTAL_SWEEPS
            if not is_watched:
                outcome = converged, past(settled, WIDE), sweeps
                history, epsilon = past(doubles, room.history), -z[LANES]
                converge(core, epsilon, goal.tol, sweep, goal.max_sweeps, stop, history, outcome)
            passes.outwards(graph, point, core, down, seen, delta, keep, sums)
            if not is_watched:
                break
            if sweep > done and _has_settled(sums, _total_tolerance(goal.tol, sweep)):
                for k in range(LANES):
                    converged[k], sweeps[k] = True, sweep
                break
            passes.forward(core)
            sweep += 1
        if goal.determinant:
            log_determinant(graph, u, delta, trees, past(sums, 3 * ROW))


@inline
def _has_settled(sums: np.ndarray, tol: float) -> bool:
    """Whether every lane's density has stopped moving, and not just by changes that cancel."""
    settled = True
    for k in range(LANES):
        allowed = tol * sums[LANES + k]
        settled &= abs(sums[ROW + LANES + k]) < allowed and sums[2 * ROW + k] < allowed * allowed
    return settled
