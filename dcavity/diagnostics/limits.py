"""How wrong a result may be before the user is told. docs/accuracy.md states each of these."""

# A relative L1 distance from the true density, or a fraction of the eigenvalues that is missing.
ERROR = 0.05
# A curve whose integral is further from 1 says where the rest is.
MASS = 0.02
CURVE_POINTS = 8  # fewer points are single values, and have no integral
# At ε = 0, so many of the eigenvalues may lie in Dirac peaks that nobody asked to weigh.
PEAKS = 1 / 3
# A mean over samples must rest on so many levels within ε of a point.
LEVELS = 10
# A check may take so many times the solve, or so many seconds if that is more. Time is spent by the
# cost models and not by a clock, so that the same input always gets the same warnings.
SOLVES, SECONDS = 3, 1.0
SECONDS_ON_REQUEST = 30.0  # with check=True
# For the gap ratio, this fraction of the nodes in large components may lie outside the largest.
OTHER_COMPONENTS = 0.05
