"""When the iteration stops. Both engines apply these rules; docs/method.md gives the reasons."""

# A point has converged when, in one sweep, every message u moved by less than tol |u|, and
# Im u by less than IMAGINARY_SLACK tol Im u + ROUNDING |u|. Im u can be far smaller than |u|,
# and the density rests on it alone.
IMAGINARY_SLACK = 100.0
ROUNDING = 1e-24

# At ε = 0 in a gap, Im u tends to zero and never settles. If the real parts have settled and
# every Im u shrinks at least by this factor, the real fixed point is stable, so the density is 0.
GAP_DECAY = 0.999

MAX_SWEEPS = 10_000
