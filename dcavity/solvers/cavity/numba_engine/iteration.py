"""Sweep the core in double precision until every message of every lane has converged."""

from typing import Any

import numpy as np

from dcavity.solvers.cavity.convergence import (
    GAP_DECAY,
    IMAGINARY_SLACK,
    NEARLY_REAL,
    ROUNDING,
    tightened,
    usual_sweeps,
)
from dcavity.solvers.cavity.numba_engine import passes
from dcavity.solvers.cavity.numba_engine.passes import Core
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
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
)
from dcavity.solvers.jit.pointers import past

# Checking all messages costs half a sweep, so a few are watched until they have nearly settled.
_FEWEST_PROBES, _MESSAGES_PER_PROBE, _NEARLY = 32, 24, 1.5
# A slow point is extrapolated if one mode explains all but this share of its squared change.
_UNEXPLAINED = 0.05
# After so many sweeps it is usually several modes that rotate, and damping shrinks them all.
_STUCK, _DAMPING = 48, 0.25
# The tolerance is divided by these for slow points, unless it is close to rounding already.
_SLOW, _SLOWEST, _NEAR_AXIS, _TIGHT = 10.0, 30.0, 1e-3, 1e-10

_tightened, _usual_sweeps = inline(tightened), inline(usual_sweeps)


@part
def converge(
    core: Core,
    epsilon: float,
    tol: float,
    sweeps_so_far: int,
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
    due = due if due > sweeps_so_far + 3 else sweeps_so_far + 3
    # So near the axis, a mode at a band's edge can be slow and yet start too small to be seen.
    on_axis, slowness = epsilon == 0, _SLOW if epsilon < _NEAR_AXIS else 1.0
    for sweep in range(sweeps_so_far + 1, max_sweeps + 1):
        _copy(u, previous, watched)
        passes.backward(core)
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
    r = (1.0 / before) * overlap
    rest = join(1.0 - real(r), -imag(r))
    jump = r * (1.0 / rest)
    # Each of these is 1 or 0. A lane that has stopped is left to settle its imaginary parts.
    fits = is_negative((1 - _UNEXPLAINED) * now - abs2(r) * before) * is_negative(
        1e-18 - abs2(rest)
    )
    is_moving = is_negative(-moved)
    steps = is_moving * join(
        only_if(fits, real(jump)) - 0.5 * (1.0 - fits), only_if(fits, imag(jump))
    )
    for s in range(messages):
        guess = load(u, s) + steps * (load(u, s) - load(previous, s))
        store(u, s, join(real(guess), abs(imag(guess))))  # the physical root has Im u ≥ 0
    lengths, longest = sqrt(abs2(steps)), 0.0
    for k in range(LANES):
        longest = lane(lengths, k) if lane(lengths, k) > longest else longest
    return longest
