"""Bring the messages of two batches near their fixed point at once, in single precision."""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.cavity.numba_engine import passes
from dcavity.solvers.cavity.numba_engine.passes import Core
from dcavity.solvers.jit.compiled import inline, part
from dcavity.solvers.jit.lanes import (
    LANES,
    WIDE,
    abs2,
    imag,
    join,
    lane,
    larger,
    load,
    load_half,
    real,
    splat,
    store,
    store_half,
)

# Single precision sees fields and squared weights within these bounds, which keep its numbers in
# range and its messages off the real axis.
_LEAST_IMAG, _LARGEST_FIELD, LARGEST_W2 = 1e-9, 1e15, 1e12
# A change per sweep much below this would drown in its rounding.
ROUGH_TOL = 1e-6
PROBES = 64  # messages that stand for all
_QUICK = 7  # sweeps, within which an ordinary point settles


class Aim(NamedTuple):
    """Where single precision ends: relative changes in one sweep, and the most sweeps."""

    scattered: float  # the root mean square over the messages
    total: float  # of Σ Im u, if that is watched
    sweeps: int


@inline
def round_fields(fields: np.ndarray, rows: int, rough: np.ndarray, half: int) -> None:
    """Put the fields of one batch into a half of the wide lanes."""
    floor, least = splat(-_LARGEST_FIELD), splat(_LEAST_IMAG)
    for row in range(rows):
        field = load(fields, row)
        re, im = -larger(-real(field), floor), -larger(-imag(field), least)
        store_half(rough, row, half, join(larger(re, floor), larger(im, floor)))


@inline
def take_messages(rough: Core, core: Core, half: int) -> None:
    for s in range(core.first_slot, core.slots):
        store(core.u, s, load_half(rough.u, s, half))


@part
def approach(
    rough: Core, aim: Aim, stop: np.ndarray, probes: np.ndarray, settled: np.ndarray
) -> int:
    """Sweep until the messages have `settled` in every lane. Returns the sweeps taken."""
    passes.guess(rough)
    messages = rough.slots - rough.first_slot
    count = PROBES if messages > PROBES else messages
    stride = messages // count
    for m in range(count):
        store(probes, m, load(rough.u, rough.first_slot + m * stride))
    zero = splat(0.0)
    sums = join(zero, zero)
    for sweep in range(1, aim.sweeps + 1):
        passes.backward(rough)
        passes.forward(rough)
        squares = 0.0 * real(load(probes, 0))
        for m in range(count):
            old, new = load(probes, m), load(rough.u, rough.first_slot + m * stride)
            squares = squares + abs2(new - old) / (1e-30 + abs2(old))
            store(probes, m, new)
        # A slow point may rest on a few messages, or on a small change that all have in common.
        before, sums = sums, _imaginary_sums(rough, aim.total > 0 and sweep >= _QUICK)
        drift = abs(real(sums - before)) - aim.total * real(sums)
        drift = larger(drift, abs(imag(sums - before)) - aim.total * imag(sums))
        left = 0
        for k in range(WIDE):
            settled[k] = lane(squares, k) <= count * aim.scattered * aim.scattered
            left += not settled[k] or (sweep > _QUICK and lane(drift, k % LANES) > 0)
        if left == 0 or stop[0]:
            return sweep
    return aim.sweeps


@inline
def _imaginary_sums(rough: Core, is_wanted: bool) -> Any:
    """Σ Im u in the first half of the lanes and in the second, as one complex number."""
    first = second = splat(0.0)
    for s in range(rough.first_slot, rough.slots if is_wanted else 0):
        first = first + imag(load_half(rough.u, s, 0))
        second = second + imag(load_half(rough.u, s, 1))
    return join(first, second)
