"""When the iteration stops. docs/cavity.md gives the reasons."""

import math

# A point has converged when, in one sweep, every message u moved by less than tol |u|, and
# Im u by less than IMAGINARY_SLACK tol Im u + ROUNDING |u|. Im u can be far smaller than |u|,
# and the density rests on it alone.
IMAGINARY_SLACK = 100.0
ROUNDING = 1e-24

# At ε = 0 in a gap, Im u tends to zero and never settles. If the real parts have settled, and
# every Im u is below NEARLY_REAL |Re u| and shrinks at least by the factor GAP_DECAY, then the real
# fixed point is stable and the density is 0.
GAP_DECAY, NEARLY_REAL = 0.999, 1e-3

MAX_SWEEPS = 10_000


def usual_sweeps(messages: int) -> int:
    """The sweeps that an ordinary point needs. A larger graph has rarer, slower corners."""
    return int(8 + 0.9 * math.log(1.0 + messages))


def tightened(tol: float, sweep: int) -> float:
    """The tolerance at this sweep. The slower a point, the further it still has to go per step."""
    tighter = tol * 20 / sweep if tol * 20 > 1e-14 * sweep else 1e-14
    return tighter if tighter < tol else tol  # `min` and `max` are slow to compile


# The density is a mean over nodes, so it settles long before the slowest message. Where nothing
# else is asked, the numba engine watches it for so many sweeps before it applies the rules above.
TOTAL_SWEEPS = 3


def total_tolerance(tol: float, sweep: int) -> float:
    """How far the density may move in this sweep.

    What is left to go grows with the count. Very few sweeps are no sign of a quick point, though:
    on a regular graph the first guess is exact, and a slow mode only magnifies the rounding.
    """
    return tol * (12 / (sweep + 4) if sweep > 5 else sweep * sweep / 30)
