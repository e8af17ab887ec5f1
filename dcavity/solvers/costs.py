"""The fitted constants of every cost model, in seconds on one core of an AMD Zen 3.

Each model lies beside the code that it describes, and multiplies these by counts. `auto`, the sizes
of chunks and the budgets of checks follow from the models and never from a clock, so they are the
same on every machine. analysis/benchmarks/costs.py refits the constants. It varies them one at a
time, so read them as ``costs.NAME`` inside a function.

An item is a node or a stored entry of the matrix.
"""

# Drawing a sample
DRAW = 1e-3
DRAW_ITEM = 1.5e-7

# The trials before a run
TRIAL = 0.02  # for each point of a sweep
TRIAL_ITEM = 3e-7
TRIAL_ON_AXIS = 0.04  # further, at ε = 0

# The cavity method, for one item at one point
CAVITY_MESSAGE = 5.9e-9
CAVITY_SCIPY_MESSAGE = 6.6e-7

# Elimination
ELIMINATION = 2.2e-3
ELIMINATION_ITEM = 3e-7
ELIMINATION_DISSECTED_ENTRY = 7e-7
ELIMINATION_FRESH_BYTE = 5e-10
# The rest is for each group of eight points.
ELIMINATION_GROUP = 4e-5
ELIMINATION_PRODUCT = 8.4e-9
ELIMINATION_ENTRY = 8.3e-8  # of the factor L
ELIMINATION_PAIRED_PRODUCT = 2.7e-8  # the same two with 32 digits
ELIMINATION_PAIRED_ENTRY = 2.5e-7
ELIMINATION_COMPLEX_PANEL = 4.4e-7
ELIMINATION_LOCAL_NODE = 4e-8
ELIMINATION_RESOLVENT_NODE = 3.2e-7
ELIMINATION_LOCALIZATION_NODE = 2.6e-7

# Lanczos quadrature
LANCZOS = 2e-3
LANCZOS_SETUP_ENTRY = 6e-8
LANCZOS_PILOT_ITEM = 5e-7
LANCZOS_LEVEL = 4.3e-8  # of the continued fractions at one point
LANCZOS_STRETCH = 4e-5  # in Python, between two stretches of steps
# One entry in one step, while the vectors fit in the caches, as they outgrow them, and far beyond.
LANCZOS_CACHED_ENTRY = 1e-9
LANCZOS_SPILLED_ENTRY = 2.4e-9
LANCZOS_DISTANT_ENTRY = 4.5e-9

# Diagonalisation
EXACT = 3e-3
EXACT_ITEM = 1e-7
EXACT_COMPONENT = 1e-3
EXACT_SMALL_ENTRY = 6e-8  # of the dense blocks of small components
# The terms in N² and N³: of eigenvalues, the same through a band, singular values and eigenvectors.
EXACT_LEVELS_SQUARE, EXACT_LEVELS_CUBE = 2e-8, 6e-11
EXACT_BAND_SQUARE, EXACT_BAND_CUBE = 1e-7, 3.8e-11
EXACT_SINGULAR_SQUARE, EXACT_SINGULAR_CUBE = 7e-8, 1.6e-10
EXACT_STATES_SQUARE, EXACT_STATES_CUBE = 6e-8, 1.8e-10
# One level at one point.
EXACT_TERM = 1.7e-8
EXACT_RESOLVENT_TERM = 3.6e-8
EXACT_LOCAL_TERM = 2e-8
EXACT_LOCALIZATION_TERM = 4e-8

# Extreme eigenvalues: once, and for each Lanczos step
EXTREMES = 4e-3
EXTREMES_STEP = 3e-6
EXTREMES_ITEM = 1.5e-9

# Population dynamics, for each recorded sweep with its part of the warm-up
POPULATION_SWEEP = 6.2e-4
# For each member: its draws and its message at one point, for each neighbour,
POPULATION_DRAW = 4.1e-8
POPULATION_MESSAGE = 1.3e-9
POPULATION_RESOLVENT = 2e-9
POPULATION_GROWTH = 2e-9
# and these at one point.
POPULATION_LOCALIZATION = 6e-9
POPULATION_SIDE = 5e-9
POPULATION_OPERATOR = 0.007  # the transfer operator of one block at one point, once
