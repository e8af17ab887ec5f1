"""Sweep the core to its fixed point.

`approach` does most of the way in single precision, for WIDE points at once. The rest is in double
precision, for LANES points: `confirm` accepts a density that has stopped moving, and otherwise
`converge` goes on until every message has.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.cavity.convergence import (
    GAP_DECAY,
    IMAGINARY_SLACK,
    NEARLY_REAL,
    ROUNDING,
    TOTAL_SWEEPS,
    tightened,
    total_tolerance,
    usual_sweeps,
)
from dcavity.solvers.cavity.numba_engine import passes
from dcavity.solvers.cavity.numba_engine.passes import Core, Trace
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    WIDE,
    abs2,
    conj,
    imag,
    is_negative,
    join,
    lane,
    larger,
    load,
    only_if,
    real,
    splat,
    sqrt,
    store,
    store_half,
)
from dcavity.solvers.jit.pointers import past

# Single precision sees fields and squared weights within these bounds, which keep its numbers in
# range and its messages off the real axis.
_LEAST_IMAG, _LARGEST_FIELD, LARGEST_W2 = 1e-9, 1e15, 1e12
# A change per sweep much below this would drown in its rounding.
ROUGH_TOL = 1e-6
PROBES = 64  # messages that stand for all
# Single precision extrapolates from this sweep on, while the messages still change by this much.
_FIRST_JUMP, _WORTH_A_JUMP = 3, 1e-5
# Its jumps, in units of the last change. A longer one could overshoot, and each unit spares about
# _SKIPPED sweeps.
_SHORTEST_JUMP, _LONGEST_JUMP, _SKIPPED = 0.35, 4.0, 3.0
# The next sweep's change is taken to be so many times what the last two suggest.
_CAUTION = 1.2
# A density that moves by so many times its tolerance will not settle within TOTAL_SWEEPS.
_FAR = 100.0
# Checking all messages costs half a sweep, so a few are watched until they have nearly settled.
_FEWEST_PROBES, _MESSAGES_PER_PROBE, _NEARLY = 32, 24, 1.5
# A slow point is extrapolated if one mode explains all but this fraction of its squared change.
# Single precision asks for less, because its jumps come early, while fast modes are still large.
_UNEXPLAINED, _ROUGHLY_UNEXPLAINED = 0.05, 0.4
# After so many sweeps it is usually several modes that rotate, and damping shrinks them all.
_STUCK, _DAMPING = 48, 0.25
# The tolerance is divided by these for slow points, unless it is close to rounding already.
_SLOW, _SLOWEST, _NEAR_AXIS, _TIGHT = 10.0, 30.0, 1e-3, 1e-10
# For a plain True or False numba would compile a function once more.
_YES: Any = np.True_
_NO: Any = np.False_

_tightened, _usual_sweeps = inline(tightened), inline(usual_sweeps)
_total_tolerance = inline(total_tolerance)


class Aim(NamedTuple):
    """Where single precision ends."""

    tol: float  # of the density, or 0 if that is not enough
    near: float  # the messages' relative change in a sweep, from which on the density is watched
    sweeps: int


@inline
def round_half(core: Core, rough: Core, half: int) -> None:
    """Put the fields and slopes of LANES points into a half of the wide lanes."""
    floor, least = splat(-_LARGEST_FIELD), splat(_LEAST_IMAG)
    for row in range(core.rows + 1):
        field = load(core.fields, row)
        re, im = -larger(-real(field), floor), -larger(-imag(field), least)
        store_half(rough.fields, row, half, join(larger(re, floor), larger(im, floor)))
        store_half(rough.slopes, row, half, load(core.slopes, row))


@inline
def _excess(trace: Trace) -> Any:
    """The relative move of the density, or that of its parts if their changes cancel."""
    return larger(sqrt(trace.moved_squares), abs(trace.moved)) / abs(trace.total)


@part
def approach(
    rough: Core,
    aim: Aim,
    stop: np.ndarray,
    probes: np.ndarray,
    previous: np.ndarray,
    settled: np.ndarray,
) -> tuple[int, Any]:
    """Sweep until every lane has `settled`, as far as single precision can.

    Returns the sweeps that it took, and about how many it skipped by extrapolation.
    """
    passes.guess(rough)
    u, messages = past(rough.u, ROW * rough.first_slot), rough.slots - rough.first_slot
    count = PROBES if messages > PROBES else messages
    stride, zero = messages // count, real(load(rough.fields, 0))
    for m in range(count):
        store(probes, 2 * m, load(u, m * stride))
        store(probes, 2 * m + 1, join(zero, zero))
    now, skipped, looks, is_near, is_due, earliest = zero, 0.0, 0, _NO, _NO, _FIRST_JUMP
    for sweep in range(1, aim.sweeps + 1):
        _copy(u, previous, messages * is_due)
        trace = passes.backward(rough, is_near)
        passes.forward(rough)
        looks += is_near
        before, now, overlap = now, zero, join(zero, zero)
        for m in range(count):  # each probe keeps its value and its last change
            new = load(u, m * stride)
            moved, weight = new - load(probes, 2 * m), (1 / count) / (1e-30 + abs2(new))
            now = now + weight * abs2(moved)
            overlap = overlap + weight * (conj(load(probes, 2 * m + 1)) * moved)
            store(probes, 2 * m, new)
            store(probes, 2 * m + 1, moved)
        change, expected = sqrt(now), _CAUTION * _excess(trace) * sqrt(now / before)
        allowed, left, far = _total_tolerance(aim.tol, sweep + np.int64(skipped)), 0, 0
        for k in range(WIDE):
            is_enough = looks > 1 and lane(expected, k) < allowed
            settled[k] = is_enough or (lane(change, k) < ROUGH_TOL and (is_near or not aim.tol))
            left += not settled[k]
            far += not lane(change, k) < aim.near
        if left == 0 or stop[0] or sweep == aim.sweeps:
            return sweep, np.int64(skipped)
        is_near = is_near or (far == 0 and aim.tol > 0)

        steps, fits = _series(before, now, overlap, _ROUGHLY_UNEXPLAINED)
        steps = _only_if(fits * is_negative(_WORTH_A_JUMP - change), steps)
        steps = _LONGEST_JUMP / larger(sqrt(abs2(steps)), _LONGEST_JUMP + zero) * steps
        longest = _longest(steps, np.int64(WIDE))
        if is_due:
            _jump(u, previous, messages, steps)
            for m in range(count):
                store(probes, 2 * m, load(u, m * stride))
            skipped, looks, earliest = skipped + _SKIPPED * longest, 0, sweep + 2
        is_due = sweep >= earliest and longest > _SHORTEST_JUMP
    return aim.sweeps, np.int64(0)


@part
def confirm(core: Core, tol: float, sweeps_so_far: int, skipped: int) -> tuple[bool, int, Trace]:
    """Whether the density stays where single precision saw it, or soon stops; and the sweeps.

    The first look thus measures what rounding did, as well as what is left of the iteration. The
    last sweep lacks its forward pass.
    """
    sweep = sweeps_so_far
    while True:
        trace = passes.backward(core, _YES)
        excess, allowed, left, far = _excess(trace), _total_tolerance(tol, sweep + skipped), 0, 0
        for k in range(LANES):
            left += not lane(excess, k) < allowed
            far += not lane(excess, k) < _FAR * (tol if tol > ROUGH_TOL else ROUGH_TOL)
        if left == 0 or far or sweep == sweeps_so_far + TOTAL_SWEEPS:
            return left == 0, sweep, trace
        passes.forward(core)
        sweep += 1


@part
def converge(
    core: Core,
    epsilon: float,
    tol: float,
    sweeps_so_far: int,
    skipped: int,
    max_sweeps: int,
    stop: np.ndarray,
    history: np.ndarray,
    outcome: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Bring the messages to their fixed point. `outcome` gets each lane's fate and sweeps."""
    converged, gap, sweeps = outcome
    u, messages = past(core.u, ROW * core.first_slot), core.slots - core.first_slot
    previous, older = history, past(history, ROW * messages)
    watched = _FEWEST_PROBES + messages // _MESSAGES_PER_PROBE
    watched = watched if watched < messages else messages
    for k in range(LANES):
        gap[k] = False
    left, due = LANES, _usual_sweeps(messages)
    # Near the axis, a mode at a band's edge can be slow and yet start too small to be seen.
    is_slow = epsilon < _NEAR_AXIS or sweeps_so_far + skipped >= due
    on_axis, slowness = epsilon == 0, _SLOW if is_slow else 1.0
    due = due if due > sweeps_so_far + 3 else sweeps_so_far + 3
    for sweep in range(sweeps_so_far + 1, max_sweeps + 1):
        _copy(u, previous, watched)
        passes.backward(core, _NO)
        passes.forward(core)
        checking = watched == messages
        wanted = tol / slowness if tol > _TIGHT else tol
        limit = _tightened(wanted, sweep) if checking else _NEARLY * tol
        moved, im_moved = _compare(u, previous, watched, limit)
        im_kept = _fading(u, previous, watched if on_axis and checking else 0)
        moving = False
        for k in range(LANES):
            if not converged[k]:
                sweeps[k], steady = sweep, lane(moved, k) <= 0
                moving |= not steady
                if steady and checking:
                    gap[k] = on_axis and lane(im_kept, k) <= 0
                    converged[k] = gap[k] or lane(im_moved, k) <= 0
                    left -= converged[k]
        if left == 0 or stop[0]:
            break
        if not moving or sweep >= due - 2:
            watched = messages
        if sweep > _STUCK:
            for s in range(messages):
                store(u, s, (1 - _DAMPING) * load(u, s) + _DAMPING * load(previous, s))
        if sweep == due:
            steps = _extrapolate(u, previous, older, messages, moved)
            # A jump shortens the count, by which `tightened` would have known a slow point.
            slower = steps * 20 / sweep
            slowness = _SLOWEST if slower > _SLOWEST else slower if slower > slowness else slowness
            due += 3 + sweep // 32 + 8 * (sweep > _STUCK)  # time for the fast modes to die out
        previous, older = older, previous

    for k in range(LANES):
        if gap[k]:
            for s in range(messages):
                u[s * ROW + LANES + k] = 0.0


@inline
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for s in range(count):
        store(target, s, load(source, s))


@inline
def _compare(u: np.ndarray, previous: np.ndarray, count: int, tol: float) -> tuple[Any, Any]:
    """By how much any message, and any imaginary part, moved more than `convergence` allows."""
    moved = im_moved = splat(0.0)
    for s in range(count):
        new, change = load(u, s), load(u, s) - load(previous, s)
        moved = larger(abs2(change) - tol * tol * abs2(new), moved)
        excess = abs(imag(change)) - IMAGINARY_SLACK * tol * imag(new) - ROUNDING * abs(real(new))
        im_moved = larger(excess, im_moved)
    return moved, im_moved


@inline
def _fading(u: np.ndarray, previous: np.ndarray, count: int) -> Any:
    """By how much any imaginary part is too large for a gap."""
    excess = splat(0.0)
    for s in range(count):
        new = load(u, s)
        too_slow = imag(new) - GAP_DECAY * imag(load(previous, s)) - ROUNDING * abs(real(new))
        excess = larger(larger(too_slow, imag(new) - NEARLY_REAL * abs(real(new))), excess)
    return excess


@inline
def _extrapolate(
    u: np.ndarray, previous: np.ndarray, older: np.ndarray, messages: int, moved: Any
) -> float:
    """Aitken's step: if each change is r times the last, jump to the sum of the series.

    Where no single r fits, average the last two sweeps, which damps rotating modes. Returns the
    longest jump, in sweeps.
    """
    before = now = zero = splat(0.0)
    overlap = join(zero, zero)
    for s in range(messages):
        first, second = load(previous, s) - load(older, s), load(u, s) - load(previous, s)
        weight = 1.0 / abs2(load(u, s))
        before, now = before + weight * abs2(first), now + weight * abs2(second)
        overlap = overlap + weight * (conj(first) * second)
    steps, fits = _series(before, now, overlap, _UNEXPLAINED)
    # A lane that has stopped is left to settle its imaginary parts.
    steps = is_negative(-moved) * (_only_if(fits, steps) - join(0.5 * (1.0 - fits), zero))
    _jump(u, previous, messages, steps)
    return _longest(steps, np.int64(LANES))


@inline
def _series(before: Any, now: Any, overlap: Any, unexplained: float) -> tuple[Any, Any]:
    """r / (1 − r), if each change is r times the last; and 1 where that fits, or else 0.

    The arguments are the squared lengths of two successive changes, and their scalar product.
    """
    r = (1.0 / before) * overlap
    rest = join(1.0 - real(r), -imag(r))
    fits = is_negative((1 - unexplained) * now - abs2(r) * before)
    # A mode that grows without turning leads away from the unphysical root beside a band's edge.
    is_physical = is_negative(-real(rest) - abs(imag(rest)))
    return r * (1.0 / rest), fits * is_physical * is_negative(1e-18 - abs2(rest))


@inline
def _only_if(condition: Any, value: Any) -> Any:
    return join(only_if(condition, real(value)), only_if(condition, imag(value)))


@inline
def _jump(u: np.ndarray, previous: np.ndarray, messages: int, steps: Any) -> None:
    for s in range(messages):
        guess = load(u, s) + steps * (load(u, s) - load(previous, s))
        store(u, s, join(real(guess), abs(imag(guess))))  # the physical root has Im u ≥ 0


@inline
def _longest(steps: Any, lanes: int) -> float:
    lengths, longest = sqrt(abs2(steps)), 0.0
    for k in range(lanes):
        longest = lane(lengths, k) if lane(lengths, k) > longest else longest
    return longest
