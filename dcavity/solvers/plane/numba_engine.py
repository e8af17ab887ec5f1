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
    prefetch,
    real,
    store,
)
from dcavity.solvers.jit.pointers import bare
from dcavity.solvers.plane.graph import CALM_SWEEPS, FIRST_ETA, Graph, Points

_AHEAD = 12  # links, for prefetching
# Single precision resolves changes of g down to the first, and holds squared entries up to the
# second and 1 / η² down to the third.
_FINEST, _LARGEST, _LEAST_ETA = 1e-6, 1e6, 1e-11
_ROUNDING = {np.float32: 5e-7, np.float64: 1e-14}  # of g, relative to its size
_Z, _ETA, _SUM = range(3)  # the rows of the lanes' state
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
    after: np.ndarray  # one node's partial sums
    state: np.ndarray
    numbers: np.ndarray  # `state` again, as single numbers
    point: np.ndarray  # that of each lane, or −1
    calm: np.ndarray
    lanes: int
    rounding: float


class Engine:
    """Finds g at groups of points, in the precision that `points` need."""

    width = 256  # many points to a call, since lanes stand idle at its end

    def __init__(self, graph: Graph, points: Points) -> None:
        largest = max(graph.forth.max(initial=0), abs(graph.diagonal).max() ** 2)
        is_rough = points.tolerance.min() >= _FINEST and points.eta >= _LEAST_ETA
        is_single = is_rough and largest <= _LARGEST and not graph.is_forest
        self.dtype: Any = np.float32 if is_single else np.float64
        is_later = graph.target > graph.source
        slot = 2 * (np.cumsum(is_later) - 1)
        slot = np.where(is_later, slot, slot[graph.reverse])
        weights = graph.back, graph.forth, graph.pair.real, graph.pair.imag
        self.links = _Links(
            graph.first.astype(np.int64),
            np.pad(slot, (0, _AHEAD)).astype(np.uint32),
            np.where(is_later, _LATER, _EARLIER).astype(np.int8),
            np.stack(weights, axis=1, dtype=self.dtype).ravel(),
            graph.diagonal.view(float).astype(self.dtype),
            graph.nodes,
            bool(graph.is_forest),
        )
        self.rows = graph.target.size, 2 * int(np.diff(graph.first).max()), 3
        self.workspace = 128 * sum(self.rows)

    def solve(self, points: Points, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g at each point, NaN where it has not converged, and the sweeps that it took."""
        is_single = self.dtype is np.float32
        lanes, kind = (WIDE, np.complex64) if is_single else (LANES, np.float64)
        messages, after, state = (empty_rows(count).view(kind) for count in self.rows)
        messages[:], state[:] = 0, 0
        point, calm = np.full(lanes, -1), np.zeros(lanes, np.int64)
        numbers = state.view(self.dtype).ravel()
        room = _Room(messages, after, state, numbers, point, calm, lanes, _ROUNDING[self.dtype])
        g, sweeps = np.zeros(points.z.size, complex), np.zeros(points.z.size, np.int32)
        run = _in_single if is_single else _in_double
        run(self.links, room, points, g.size, stop, g, sweeps)
        return g, sweeps


@part
def _sweep(links: _Links, room: _Room, answered: int) -> None:
    """Visit each node, answer these of its links, and leave the sum of the nodes' g in `state`."""
    messages, after, weights = room.messages, room.after, links.weights
    z, eta = load(room.state, _Z), load(room.state, _ETA)
    total = lost = zero = 0.0 * z
    for step in range(links.nodes):
        node = links.nodes - 1 - step if answered == _EARLIER else step
        start, stop = item(links.first, node), item(links.first, node + 1)
        # Suffix and prefix sums: adding all and taking one back would cancel.
        damping, shift = eta, zero
        for link in range(stop - 1, start - 1, -1):
            store(after, 2 * (link - start), damping)
            store(after, 2 * (link - start) + 1, shift)
            slot = item(links.slot, link)
            damping, shift = damping + load(messages, slot), shift + load(messages, slot + 1)
        local = z - item(links.diagonal, 2 * node)
        local = local - item(links.diagonal, 2 * node + 1) * _unit_imag(zero)
        zeta = local - shift
        term = _over(conj(zeta), real(damping) * imag(damping) + abs2(zeta)) - lost
        # Kahan's sum, since single precision would lose the small terms of a large graph.
        lost, total = ((total + term) - total) - term, total + term

        before = zero
        for link in range(start, stop):
            slot, coming = item(links.slot, link), item(links.slot, link + _AHEAD)
            prefetch(messages, coming)
            prefetch(messages, coming + 1)
            damping = before + load(after, 2 * (link - start))
            zeta = local - load(after, 2 * (link - start) + 1)
            before, local = before + load(messages, slot), local - load(messages, slot + 1)
            if answered != _ALL and answered != item(links.direction, link):
                continue
            scale = 1.0 / (real(damping) * imag(damping) + abs2(zeta))
            d, a = real(damping) * scale, imag(damping) * scale
            back, forth = item(weights, 4 * link), item(weights, 4 * link + 1)
            store(messages, slot, join(back * d, forth * a))
            x, y = real(zeta) * scale, imag(zeta) * scale
            re, im = item(weights, 4 * link + 2), item(weights, 4 * link + 3)
            store(messages, slot + 1, join(re * x + im * y, im * x - re * y))
    store(room.state, _SUM, total)


@inline
def _unit_imag(zero: Any) -> Any:
    return join(real(zero), 1.0 + imag(zero))


@inline
def _over(top: Any, bottom: Any) -> Any:
    return (1.0 / bottom) * top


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
        if links.is_forest:  # to the roots and back, which is exact
            _sweep(links, room, _LATER)
        _sweep(links, room, _EARLIER if links.is_forest else _ALL)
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
            if has_converged or sweeps[point] >= points.max_sweeps:
                room.point[lane] = -1
                finished += 1
                if not has_converged:
                    g[point] = complex(math.nan, math.nan)


_in_single, _in_double = kernel(_solve), kernel(_solve)
