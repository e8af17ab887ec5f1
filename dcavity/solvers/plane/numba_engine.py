"""The recursion on SIMD lanes: 16 points at a time in single precision, or 8 in double.

Each edge has one slot of two rows, which holds its latest message, weighted for the receiver. The
first row has the terms of α and δ as its real and imaginary part, and the second has that of ζ. A
node reads all its slots and writes its replies over them. A lane whose point has converged takes
the next point at once, so a slow point holds up no other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import (
    LANES,
    WIDE,
    abs2,
    conj,
    empty_rows,
    imag,
    item,
    join,
    load,
    only_if,
    prefetch,
    real,
    store,
)
from dcavity.solvers.jit.pointers import bare
from dcavity.solvers.plane.graph import CALM_SWEEPS, FIRST_ETA, Graph, Points

_AHEAD = 12  # links, for prefetching
# Single precision resolves changes of g down to the first, and holds squared entries up to the
# second and 1 / η² down to the third.
_FINEST, _LARGEST, _LEAST_ETA = 1e-6, 1e4, 1e-12
_SINGLE_SWEEPS = 400
# The rounding of g, as multiples of its own size and of the mean |g_i|². Near an eigenvalue that
# lacks eigenvectors, as 0 often does, the g_i are huge and cancel. In double precision η is far
# above the rounding, and bounds them.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = (5e-7, 2e-7), (1e-14, 0.0)
# A point that is still not done may be oscillating, and keeps this part of each old message.
_UNDAMPED_SWEEPS, _DAMPING = 60, 0.3
_Z, _ETA, _KEPT, _SUM, _SQUARES, _STATE_ROWS = range(6)  # the rows of the lanes' state
# The links that a sweep answers. For plain constants numba would compile it once for each.
_ALL, _LATER, _EARLIER = np.array([0, 1, -1], np.int64)


class _Links(NamedTuple):
    """A `Graph` in the precision of the kernel."""

    first: np.ndarray
    slot: np.ndarray  # the first of its two rows
    direction: np.ndarray  # _LATER or _EARLIER
    weights: np.ndarray  # four for each link: back, forth, and the two parts of pair
    diagonal: np.ndarray  # two for each node
    nodes: int
    is_forest: bool


class _Room(NamedTuple):
    """The memory of one call."""

    messages: np.ndarray
    sent: np.ndarray  # two rows for each link, whose pages only damped sweeps touch
    after: np.ndarray  # one node's partial sums
    state: np.ndarray
    numbers: np.ndarray  # `state` again, as single numbers
    point: np.ndarray  # that of each lane, or −1
    calm: np.ndarray
    lanes: int
    rounding: float
    cancellation: float


class Engine:
    """Finds g at groups of points: in single precision, and again in double where that fails."""

    width = 256  # many points to a call, since lanes stand idle at its end

    def __init__(self, graph: Graph) -> None:
        is_later = graph.target > graph.source
        slot = 2 * (np.cumsum(is_later) - 1)
        slot = np.where(is_later, slot, slot[graph.reverse])
        weights = graph.back, graph.forth, graph.pair.real, graph.pair.imag
        self.double = _Links(
            graph.first.astype(np.int64),
            np.pad(slot, (0, _AHEAD)).astype(np.uint32),
            np.where(is_later, _LATER, _EARLIER).astype(np.int8),
            np.stack(weights, axis=1).ravel(),
            graph.diagonal.view(float),
            graph.nodes,
            bool(graph.is_forest),
        )
        self.single = None
        largest = max(graph.forth.max(initial=0), abs(graph.diagonal).max() ** 2)
        if largest <= _LARGEST and not graph.is_forest:
            self.single = self.double._replace(
                weights=self.double.weights.astype(np.float32),
                diagonal=self.double.diagonal.astype(np.float32),
            )
        links = graph.target.size
        self.rows = links, 2 * links, 2 * int(np.diff(graph.first).max()), _STATE_ROWS
        self.workspace = 128 * sum(self.rows)

    def solve(self, points: Points, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g at each point, NaN where it has not converged, and the sweeps that it took."""
        g, sweeps = np.full(points.z.size, complex(np.nan, np.nan)), np.zeros(points.z.size, "i4")
        if self.single is not None and points.eta >= _LEAST_ETA:
            rough = points._replace(max_sweeps=min(points.max_sweeps, _SINGLE_SWEEPS))
            chosen = (points.tolerance >= _FINEST) & (abs(points.z) ** 2 <= _LARGEST)
            g[chosen], sweeps[chosen] = self._run(self.single, rough.part(chosen), stop)
        chosen = np.isnan(g)
        g[chosen], sweeps[chosen] = self._run(self.double, points.part(chosen), stop)
        return g, sweeps

    def _run(self, links: _Links, points: Points, stop: np.ndarray) -> tuple[np.ndarray, ...]:
        g, sweeps = np.zeros(points.z.size, complex), np.zeros(points.z.size, np.int32)
        if not g.size:
            return g, sweeps
        is_single = links is self.single
        lanes, kind = (WIDE, np.complex64) if is_single else (LANES, np.float64)
        messages, sent, after, state = (empty_rows(count).view(kind) for count in self.rows)
        messages[:], state[:] = 0, 0
        numbers = state.view(links.weights.dtype).ravel()
        point, calm = np.full(lanes, -1), np.zeros(lanes, np.int64)
        rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
        room = _Room(messages, sent, after, state, numbers, point, calm, lanes, *rounding)
        (_in_single if is_single else _in_double)(links, room, points, g.size, stop, g, sweeps)
        return g, sweeps


@part
def _sweep(links: _Links, room: _Room, answered: int, is_damped: bool) -> None:
    """Visit each node, answer these of its links, and leave the sum of the nodes' g in `state`."""
    messages, after, weights = room.messages, room.after, links.weights
    z, eta = load(room.state, _Z), load(room.state, _ETA)
    total = lost = zero = 0.0 * z
    squares, kept = real(zero), real(load(room.state, _KEPT))
    for step in range(links.nodes):
        node = links.nodes - 1 - step if answered == _EARLIER else step
        start, stop = item(links.first, node), item(links.first, node + 1)
        # Suffix and prefix sums: adding all and taking one back would cancel.
        widths, shift = eta, zero
        for link in range(stop - 1, start - 1, -1):
            store(after, 2 * (link - start), widths)
            store(after, 2 * (link - start) + 1, shift)
            slot = item(links.slot, link)
            widths, shift = widths + load(messages, slot), shift + load(messages, slot + 1)
        local = z - item(links.diagonal, 2 * node)
        local = local - item(links.diagonal, 2 * node + 1) * _unit_imag(zero)
        zeta = local - shift
        term = (1.0 / (real(widths) * imag(widths) + abs2(zeta))) * conj(zeta)
        squares, term = squares + abs2(term), term - lost
        # Kahan's sum, since single precision would lose the small terms of a large graph.
        lost, total = ((total + term) - total) - term, total + term

        before = zero
        for link in range(start, stop):
            slot, coming = item(links.slot, link), item(links.slot, link + _AHEAD)
            prefetch(messages, coming)
            prefetch(messages, coming + 1)
            widths = before + load(after, 2 * (link - start))
            zeta = local - load(after, 2 * (link - start) + 1)
            before, local = before + load(messages, slot), local - load(messages, slot + 1)
            if answered != _ALL and answered != item(links.direction, link):
                continue
            scale = 1.0 / (real(widths) * imag(widths) + abs2(zeta))
            d, a = real(widths) * scale, imag(widths) * scale
            back, forth = item(weights, 4 * link), item(weights, 4 * link + 1)
            x, y = real(zeta) * scale, imag(zeta) * scale
            re, im = item(weights, 4 * link + 2), item(weights, 4 * link + 3)
            first, second = join(back * d, forth * a), join(re * x + im * y, im * x - re * y)
            if is_damped:
                first = _damped(room.sent, 2 * link, first, kept)
                second = _damped(room.sent, 2 * link + 1, second, kept)
            store(messages, slot, first)
            store(messages, slot + 1, second)
    store(room.state, _SUM, total)
    store(room.state, _SQUARES, join(squares, squares))


@inline
def _unit_imag(zero: Any) -> Any:
    return join(real(zero), 1.0 + imag(zero))


@inline
def _damped(sent: np.ndarray, row: int, new: Any, kept: Any) -> Any:
    """Mix a message with the last one on its link, which is unset in lanes that keep nothing."""
    back = kept * (load(sent, row) - new)
    mixed = new + join(only_if(kept, real(back)), only_if(kept, imag(back)))
    store(sent, row, mixed)
    return mixed


@inline
def _set_lane(room: _Room, row: int, lane: int, value: complex) -> None:
    room.numbers[2 * row * room.lanes + lane] = value.real
    room.numbers[(2 * row + 1) * room.lanes + lane] = value.imag


def _solve(
    all_links: _Links,
    memory: _Room,
    wanted: Points,
    count: int,
    interrupt: np.ndarray,
    results: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Sweep until each of `count` points has converged or has had its sweeps."""
    links, room, points = bare(all_links), bare(memory), bare(wanted)
    stop, g, sweeps = bare(interrupt), bare(results), bare(counts)
    taken, finished, lanes = 0, 0, room.lanes
    while finished < count and not stop[0]:
        oldest = 0
        for lane in range(lanes):
            eta = points.eta
            if room.point[lane] < 0 and taken < count:
                room.point[lane], room.calm[lane] = taken, 0
                _set_lane(room, _Z, lane, points.z[taken])
                taken += 1
                if not links.is_forest:
                    eta = max(eta, FIRST_ETA)
            elif room.point[lane] < 0:
                eta = 1.0  # an idle lane must not overflow
            _set_lane(room, _ETA, lane, complex(eta, eta))
            age = sweeps[room.point[lane]] if room.point[lane] >= 0 else 0
            _set_lane(room, _KEPT, lane, complex(_DAMPING if age > _UNDAMPED_SWEEPS else 0.0, 0.0))
            oldest = max(oldest, age)
        is_damped = oldest >= _UNDAMPED_SWEEPS  # one sweep early, to fill `sent`
        if links.is_forest:  # to the roots and back, which is exact
            _sweep(links, room, _LATER, is_damped)
        _sweep(links, room, _EARLIER if links.is_forest else _ALL, is_damped)
        for lane in range(lanes):
            point = room.point[lane]
            if point < 0:
                continue
            place = 2 * _SUM * lanes + lane
            x, y = room.numbers[place] / links.nodes, room.numbers[place + lanes] / links.nodes
            change = abs(x - g[point].real) + abs(y - g[point].imag)
            is_calm = change <= points.tolerance[point] + room.rounding * (abs(x) + abs(y))
            room.calm[lane] = room.calm[lane] + 1 if is_calm else 0
            g[point] = complex(x, y)
            sweeps[point] += 1
            has_converged = links.is_forest or room.calm[lane] >= CALM_SWEEPS
            noise = room.cancellation * room.numbers[2 * _SQUARES * lanes + lane] / links.nodes
            is_noisy = not noise <= points.tolerance[point]
            is_hopeless = is_noisy and sweeps[point] >= _UNDAMPED_SWEEPS // 2
            if has_converged or is_hopeless or sweeps[point] >= points.max_sweeps:
                room.point[lane] = -1
                finished += 1
                if is_noisy or not has_converged:
                    g[point] = complex(math.nan, math.nan)


_in_single, _in_double = kernel(_solve), kernel(_solve)
