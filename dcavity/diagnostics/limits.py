"""How wrong a result may be before the user is told. docs/accuracy.md states each of these."""

# A relative L1 distance from the true density, or a fraction of the eigenvalues that is missing.
ERROR = 0.05
# A mean over samples must rest on so many levels within ε of a point.
LEVELS = 10
