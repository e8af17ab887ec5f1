"""The time and memory of diagonalisation."""

import math

from dcavity.operators import Operator
from dcavity.solvers import costs
from dcavity.solvers.exact.blocks import components, cores
from dcavity.solvers.exact.lapack import TWO_STAGES
from dcavity.solvers.request import Cost, Outline, Request

# Up to this many nodes and entries, drawing a matrix and finding its components is cheap.
_CHEAP = 3 * 10**6
# An eigenvalue is right to about this fraction of its component's norm.
ROUNDING = 1e-15


def least_seconds(outline: Outline, request: Request) -> float:
    """About ten times what splitting the matrix takes.

    `cost` itself splits the matrix, so it is worth asking only if the other methods take longer.
    """
    return 3 * costs.EXACT + 10 * costs.EXACT_ITEM * (outline.nodes + outline.entries)


def cost(outline: Outline, request: Request) -> Cost:
    """What a solve takes. The time is infinite if rounding would hide the density."""
    if outline.nodes + outline.entries <= _CHEAP:
        found = of_operator(outline.operator, vectors=request.by_node)
        if ROUNDING * _largest_entry(outline.operator) > 0.01 * request.epsilon:
            return Cost(math.inf, found.memory)
    else:
        found = _states(outline.rows) if request.by_node else eigenvalues_cost(outline)
    each = costs.EXACT_TERM
    if request.resolvent:
        each += costs.EXACT_RESOLVENT_TERM
    if request.by_node:
        each += costs.EXACT_LOCAL_TERM
    if request.localization:
        each += costs.EXACT_LOCALIZATION_TERM
    seconds = found.seconds + each * outline.rows * request.lam.size
    width = min(request.lam.size, points_at_once(outline.rows, request))
    return Cost(seconds, found.memory + 96 * outline.rows * width)


def points_at_once(levels: int, request: Request) -> int:
    """The points that are summed over the eigenstates at once."""
    return max(1, (2**20 if request.by_node else 2**15) // levels)


def eigenvalues_cost(outline: Outline) -> Cost:
    """What `eigenvalues` takes, from counts alone.

    The time is that of the giant component of a random graph; the memory is enough for any real
    matrix.
    """
    rows = outline.rows
    side = min(rows, outline.nodes - rows) if outline.kind == "gram" else rows
    giant = 1.0  # its fraction of the nodes solves g = 1 − exp(−c g)
    for _ in range(50):
        giant = -math.expm1(-giant * outline.entries / outline.nodes)
    return Cost(_splitting(outline) + _levels(int(giant * side)).seconds, _levels(side).memory)


def of_operator(operator: Operator, *, vectors: bool) -> Cost:
    """The cost of `eigenstates` if `vectors` is true, and otherwise that of `eigenvalues`."""
    stacks, large = operator.derived(components)
    if vectors:
        parts = [_states(part.size) for _, part in large]
    else:
        parts = [
            _levels(rest.size) if centre is None else _singular_values(*rest.matrix.shape)
            for rest, _, centre in operator.derived(cores)
        ]
    small = sum(stack.size for _, stack in stacks)
    seconds = sum(part.seconds + costs.EXACT_COMPONENT for part in parts)
    seconds += (2 if vectors else 1) * costs.EXACT_SMALL_ENTRY * small
    memory = max((part.memory for part in parts), default=0) + 24 * small
    if vectors:  # The weights of the smaller components are kept while the last is solved.
        memory += sum(8 * part.size**2 for _, part in large[:-1])
    if operator.matrix.dtype.kind == "c":
        seconds, memory = 4.2 * seconds, int(memory * (4 / 3 if vectors else 2))
    return Cost(_splitting(Outline.of(operator)) + seconds, memory)


def _largest_entry(operator: Operator) -> float:
    """The largest entry outside the isolated nodes, whose levels are exact."""
    stacks, large = operator.derived(components)
    entries = [stack for _, stack in stacks if stack.shape[1] > 1]
    entries += [part.row_squares if part.gram else part.matrix.data for _, part in large]
    return max((float(abs(each).max()) for each in entries), default=0.0)


def _splitting(outline: Outline) -> float:
    return costs.EXACT + costs.EXACT_ITEM * (outline.nodes + outline.entries)


def _levels(n: int) -> Cost:
    if n < TWO_STAGES:
        seconds = n**2 * (costs.EXACT_LEVELS_SQUARE + costs.EXACT_LEVELS_CUBE * n)
    else:
        seconds = n**2 * (costs.EXACT_BAND_SQUARE + costs.EXACT_BAND_CUBE * n)
    return Cost(seconds, 8 * n * (n + 512))


def _singular_values(rows: int, columns: int) -> Cost:
    each = costs.EXACT_SINGULAR_SQUARE + costs.EXACT_SINGULAR_CUBE * (rows - columns / 3)
    return Cost(columns**2 * each, 8 * rows * (columns + 128))


def _states(n: int) -> Cost:
    """The cost of all eigenvectors. The memory holds them, the matrix and LAPACK's workspace."""
    seconds = n**2 * (costs.EXACT_STATES_SQUARE + costs.EXACT_STATES_CUBE * n)
    return Cost(seconds, 24 * n * (n + 192))
