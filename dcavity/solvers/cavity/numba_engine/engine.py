"""Solve a graph at groups of WIDE points: lay out the memory, and put the passes in order."""

import math
import threading
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcavity.solvers.cavity.convergence import TOTAL_SWEEPS, usual_sweeps
from dcavity.solvers.cavity.graph import CavityGraph, Goal, Resolvent
from dcavity.solvers.cavity.numba_engine import iteration, passes
from dcavity.solvers.cavity.numba_engine.iteration import LARGEST_W2, PROBES, ROUGH_TOL, Aim
from dcavity.solvers.cavity.numba_engine.passes import Core
from dcavity.solvers.cavity.numba_engine.schedule import (
    AHEAD,
    Links,
    Schedule,
    build_schedule,
    empty_schedule,
)
from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    WIDE,
    empty_rows,
    imag,
    join,
    load,
    load_half,
    real,
    splat,
    store,
)
from dcavity.solvers.jit.pointers import bare, past

# A small graph gets many points to a call, or Python would take much of the time.
_ENTRIES_PER_CALL = 2**16
# Independent changes of n messages move the density by about 1/√n of their size. So it is watched
# once they are below this many times tol √n, or _LOOSEST times tol.
_AVERAGING, _LOOSEST = 30.0, 20_000.0
# A slow point gets so many more sweeps in single precision, if only its density is wanted.
_PATIENCE = 4
# The core is watched in blocks of up to 2 ** _BLOCK_BITS nodes, if that leaves so many of them.
_BLOCKS, _BLOCK_BITS = 128, 4
# Each thread keeps its memory, because fresh pages cost a tenth of a small solve. Large solves run
# in threads of their own, which release it.
_scratch = threading.local()


class _Single(NamedTuple):
    """What the sweeps in single precision read in place of the `Schedule`'s own arrays."""

    earlier_w2: np.ndarray
    later_w2: np.ndarray
    rest: np.ndarray


class _Room(NamedTuple):
    """Where each piece of a thread's memory begins, in numbers."""

    u: int  # of both precisions in turn
    seen: int  # follows u, so that both change their precision together
    fields: int
    slopes: int
    waiting: int  # the second half of the wide lanes, while the first is in double precision
    spare: int  # for the trees' slots
    rough_fields: int
    rough_slopes: int
    after: int
    probes: int
    delta: int
    history: int  # this comes last, and only slow points ever touch its pages
    end: int


class _Memory(NamedTuple):
    """One block, as doubles, as singles and as pairs of singles."""

    doubles: np.ndarray
    floats: np.ndarray
    singles: np.ndarray
    room: _Room
    block_bits: int


class _Found(NamedTuple):
    """What the kernel returns. Numbers come in rows of complex lanes, for each LANES points."""

    trace: np.ndarray
    squares: np.ndarray
    determinant: np.ndarray
    delta: np.ndarray
    converged: np.ndarray
    sweeps: np.ndarray
    flags: np.ndarray  # for its own use: the lanes that have settled, and those in a gap


class Engine:
    """Solves a graph at groups of z."""

    sweeps_on_axis = 1000

    def __init__(self, graph: CavityGraph, schedule: Schedule | None = None) -> None:
        self.schedule = schedule = schedule or build_schedule(graph)
        self.counted, indptr = graph.counted, graph.w2.indptr
        self.width = WIDE * max(1, _ENTRIES_PER_CALL // (graph.w2.nnz + schedule.nodes))
        earlier, later = (
            np.minimum(links.w2, LARGEST_W2).astype(np.float32)
            for links in (schedule.earlier, schedule.later)
        )
        self.single = _Single(earlier, later, schedule.rest.astype(np.float32))
        slots, rows, nodes = schedule.slots, schedule.rows + 1, schedule.nodes
        core = nodes - schedule.tree_nodes
        self.block_bits = min((core // (2 * _BLOCKS)).bit_length(), _BLOCK_BITS)
        seen, messages = (core >> self.block_bits) // 2 + 1, slots - schedule.tree_slots
        sizes = [
            slots,
            seen,
            rows,
            rows,
            (messages + seen + 1) // 2,
            schedule.tree_slots,
            rows,
            rows,
        ]
        sizes += [int((indptr[1:] - indptr[:-1]).max()), 2 * PROBES]
        sizes += [nodes, 2 * messages]
        self.room = _Room(*(ROW * start for start in accumulate(sizes, initial=0)))

    @staticmethod
    def workspace(nodes: int, entries: int, by_node: bool) -> int:
        """Bytes that one thread needs."""
        return 8 * ROW * (2 * entries + (10 if by_node else 4) * nodes)

    def solve(self, z: np.ndarray, goal: Goal, stop: np.ndarray) -> Resolvent:
        """Solve at each z. Gives up once another thread sets ``stop[0]``."""
        graph, size, halves = self.schedule, z.size, -(-z.size // LANES)
        padded = np.full(-(-size // WIDE) * WIDE, z[-1])
        padded[:size] = z
        rows = np.ascontiguousarray(padded.view(float).reshape(-1, LANES, 2).transpose(0, 2, 1))
        if ROW * len(getattr(_scratch, "rows", ())) < self.room.end:
            _scratch.rows = empty_rows(self.room.end // ROW)
        found = _Found(
            np.empty((halves, 2, LANES)),
            np.empty((halves, 2, LANES)),
            np.empty((halves, 3, 2, LANES)),
            np.empty((halves if goal.by_node else 0, graph.nodes, 2, LANES)),
            np.zeros(halves * LANES, bool),
            np.ones(halves * LANES, np.int32),
            np.empty(WIDE + LANES, bool),
        )
        doubles = _scratch.rows
        floats, singles = doubles.view(np.float32), doubles.view(np.complex64)
        memory = _Memory(doubles, floats, singles, self.room, self.block_bits)
        _solve(graph, self.single, rows, halves, goal, self._aim(goal), stop, memory, found)

        re, im = _by_point(found.trace, size)
        squares = _by_point(found.squares, size)[0]
        result = Resolvent(re, im, squares, found.converged[:size], found.sweeps[:size])
        if goal.determinant:
            above, below, (doublings, half_turns) = _by_point(found.determinant, size)
            with np.errstate(all="ignore"):  # at a point that has failed
                ln_det = np.log(above[0] + 1j * above[1]) - np.log(below[0] + 1j * below[1])
            ln_det += self._ln_w2 + math.log(2) * doublings + 1j * math.pi * half_turns
            result = result._replace(ln_det=ln_det)
        if goal.by_node:
            re, im = _by_point(found.delta[:, self._positions].swapaxes(1, 2), size)
            result = result._replace(re_delta=re, im_delta=im)
        return result

    @cached_property
    def _ln_w2(self) -> float:
        return float(np.log(self.schedule.later.w2[AHEAD:-AHEAD]).sum())

    @cached_property
    def _positions(self) -> np.ndarray:
        """The positions of the counted nodes in the schedule."""
        position = np.empty(self.schedule.nodes, np.intp)
        position[self.schedule.node] = np.arange(position.size)
        return position[: self.counted]

    def _aim(self, goal: Goal) -> Aim:
        messages = self.schedule.slots - self.schedule.tree_slots
        slack = min(_AVERAGING * messages**0.5, _LOOSEST)
        tol, sweeps = 0.0, usual_sweeps(messages)
        if goal.total_only:
            tol, sweeps = goal.tol, sweeps + _PATIENCE
        return Aim(tol, max(slack * goal.tol, ROUGH_TOL), min(goal.max_sweeps - 1, sweeps))


def compile_sweeps() -> None:
    """Compile the largest kernel alone, so that another process can do the others meanwhile."""
    graph = CavityGraph(sp.csr_array((1, 1)), np.ones(1), np.zeros(1), counted=1, unit=1.0)
    engine = Engine(graph, empty_schedule(np.zeros(1, np.uint32), tree_nodes=1, slots=0))
    engine.solve(np.array([-1j]), Goal(1.0, 1, False, False, False), np.zeros(1, bool))


def _by_point(lanes: np.ndarray, points: int) -> np.ndarray:
    """Join the first axis of the kernel's results to their last, the lanes."""
    joined = lanes.transpose(*range(1, lanes.ndim - 1), 0, -1).reshape(*lanes.shape[1:-1], -1)
    return joined[..., :points]


@kernel
def _solve(
    schedule: Schedule,
    single: _Single,
    points: np.ndarray,
    halves: int,
    goal: Goal,
    aim: Aim,
    stop: np.ndarray,
    memory: _Memory,
    results: _Found,
) -> None:
    """Solve LANES points at a time, after a start in single precision for each two such halves."""
    graph, z, stop, found = bare(schedule), bare(points), bare(stop), bare(results)
    doubles, floats, singles, room, block_bits = bare(memory)
    earlier_w2, later_w2, rest = bare(single)
    extent = graph.tree_nodes, graph.nodes, graph.tree_slots, graph.slots, graph.rows, block_bits
    earlier, later = graph.earlier, graph.later
    core = Core(
        earlier,
        later,
        graph.row,
        graph.rest,
        past(doubles, room.u),
        past(doubles, room.fields),
        past(doubles, room.slopes),
        past(doubles, room.seen),
        past(doubles, room.after),
        *extent,
    )
    rough = Core(
        Links(earlier.first, earlier.slot, earlier_w2),
        Links(later.first, later.slot, later_w2),
        graph.row,
        rest,
        past(singles, room.u),
        past(singles, room.rough_fields),
        past(singles, room.rough_slopes),
        past(singles, room.seen),
        past(singles, room.after),
        *extent,
    )
    spare, waiting = past(doubles, room.spare), past(floats, 2 * room.waiting)
    settled, gap = found.flags, past(found.flags, WIDE)
    has_core, keep = graph.slots > graph.tree_slots, goal.by_node or goal.determinant
    done = skipped = np.int64(0)

    for index in range(halves):
        half, starts_group = index % 2, has_core and index % 2 == 0
        # A group needs the fields of both halves. This half comes last, so that its own remain.
        for other in range(index + starts_group, index - 1, -1):
            passes.inwards(graph, load(z, other), core, spare)
            if starts_group:
                iteration.round_half(core, rough, other - index)
        if starts_group:
            probes, previous = past(singles, room.probes), past(singles, room.history)
            done, skipped = iteration.approach(rough, aim, stop, probes, previous, settled)
        for row in range(graph.tree_slots, room.fields // ROW):  # to double precision, in place
            if half:
                store(core.u, row, load(waiting, row - graph.tree_slots))
                continue
            if index + 1 < halves:
                store(waiting, row - graph.tree_slots, load_half(rough.u, row, 1))
            store(core.u, row, load_half(rough.u, row, 0))

        converged, sweeps = past(found.converged, LANES * index), past(found.sweeps, LANES * index)
        is_near = goal.total_only and 0 < done < goal.max_sweeps - TOTAL_SWEEPS
        for k in range(LANES):
            is_near &= settled[half * LANES + k] > 0
        is_confirmed, sweep, im_trace, squares = False, done, splat(0.0), splat(0.0)
        if is_near:
            is_confirmed, sweep, trace = iteration.confirm(core, goal.tol, done, skipped)
            im_trace, squares = trace.total, trace.squares
            for k in range(LANES):
                converged[k], sweeps[k] = is_confirmed, sweep
            if keep or not is_confirmed:
                passes.forward(core)
                sweep += 1
        if not is_confirmed:
            history, epsilon = past(doubles, room.history), -z[LANES]
            outcome = converged, gap, sweeps
            iteration.converge(
                core, epsilon, goal.tol, sweep, skipped, goal.max_sweeps, stop, history, outcome
            )
        re_trace = splat(math.nan)
        if keep or not is_confirmed:
            delta = past(doubles, room.delta)
            if goal.by_node:
                delta = past(found.delta, ROW * graph.nodes * index)
            total, by_node = passes.outwards(graph, load(z, index), core, spare, delta, keep)
            re_trace = real(total)
            if not is_confirmed:  # or else asking for the determinant would change the last bits
                im_trace, squares = imag(total), by_node
            if goal.determinant:
                passes.determinant(graph, core.u, delta, past(found.determinant, 3 * ROW * index))
        store(found.trace, index, join(re_trace, im_trace))
        store(found.squares, index, join(squares, squares))
