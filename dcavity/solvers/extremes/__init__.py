"""The k lowest and highest eigenvalues, with their multiplicities and the ipr of their vectors.

Small components are diagonalised, and large ones are searched by the Lanczos method. A search gives
levels and a floor under all that are still missing. A rank is known once the floor has reached it.
"""

import functools
import math

import numpy as np
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers import costs
from dcavity.solvers.exact.blocks import components, labels
from dcavity.solvers.exact.costs import ROUNDING
from dcavity.solvers.exact.dense import eigenstates
from dcavity.solvers.extremes.levels import Known, Levels, by_rank, lowest
from dcavity.solvers.request import Arrays, Cost, Outline

# Components up to the first size are diagonalised at once, and up to the second if a search fails.
_DENSE, _DENSE_AT_NEED = 200, 4000
# A search for up to ten levels gives up after so many steps, or so many seconds if that is more.
_STEPS, _SECONDS = 50_000, 20
_ENDS = {1: "lowest", -1: "highest"}  # by the sign that makes their levels the lowest


def solve(operator: Operator, k: int, seed: int = 0) -> Arrays:
    """`lowest`, `highest`, `lowest_ipr` and `highest_ipr`, each from its end inwards.

    A value is NaN if it has not converged, or if its rank exceeds the size of the matrix. An ipr is
    also NaN where the level is degenerate. The bits depend on the seed alone.
    """
    sizes = [part.size for _, part in operator.derived(components).large]
    dense = _dense_size(k)
    with _blas().limit(limits=1):
        found = _solve_ends(operator, list(_ENDS), k, dense, seed)
        failed = [sign for sign, name in _ENDS.items() if np.isnan(found[name]).any()]
        if failed and any(dense < size <= _DENSE_AT_NEED for size in sizes):
            found |= _solve_ends(operator, failed, k, _DENSE_AT_NEED, seed)
    if np.isnan(found["lowest"]).any():
        found["lowest"][: min(_zero_modes(operator), k)] = 0
    return found


def cost(outline: Outline, k: int) -> Cost:
    """What `solve` takes on a random graph, where the gaps at an edge close as N^(−2/3)."""
    rows, items = outline.rows, outline.nodes + outline.entries
    if rows <= _dense_size(k):
        return Cost(costs.EXACT + _dense_seconds(rows), 48 * rows * (rows + 192) + 64 * k)
    steps = 2 * 25 * rows ** (1 / 3) * (1 + k / 20)  # of both runs
    seconds = costs.EXTREMES + steps * (_step_seconds(outline) + costs.EXTREMES_ITEM * k * rows / 8)
    memory = 128 * outline.nodes + 8 * rows * (8 * k + 8) + 64 * items
    return Cost(seconds, memory)


def warm_up(rows: int, k: int) -> None:
    """Compile the kernels, if a matrix with so many rows may need them."""
    if k and rows > _dense_size(k):
        chain = sp.eye_array(_DENSE + 1, k=1) + sp.eye_array(_DENSE + 1, k=-1)
        solve(Operator(sp.csr_array(chain)), 1)


def _dense_size(k: int) -> int:
    """The size up to which a component is diagonalised at once."""
    return max(_DENSE, 10 * k)


@functools.cache
def _blas() -> ThreadpoolController:
    """Finding the loaded libraries takes as long as a small solve, so it is done once."""
    return ThreadpoolController()


def _solve_ends(operator: Operator, signs: list[int], k: int, dense: int, seed: int) -> Arrays:
    """The arrays of some ends, if components of up to `dense` nodes are diagonalised."""
    stacks, large = operator.derived(components)
    small = [part.derived(_diagonalise) for _, part in large if part.size <= dense]
    for _, stack in stacks:
        value, vectors = np.linalg.eigh(stack)
        small.append(Levels.of_states(value, np.abs(vectors) ** 2))
    known = {
        sign: Known(lowest([each.times(sign) for each in small], k + 1), math.inf) for sign in signs
    }
    rng = np.random.default_rng(int(seed))
    # The smaller components come first, and often leave little to find in the larger ones.
    for _, part in large:
        if part.size > dense:
            from dcavity.solvers.extremes.search import add_component  # imports numba

            outline = Outline.of(part)
            require_memory(cost(outline, k).memory, f"extremes = {k}")
            known = add_component(part, known, k, _most_steps(outline, k), rng)
    found: Arrays = {}
    for sign, end in known.items():
        value, ipr = by_rank(end, k, operator)
        found[_ENDS[sign]] = sign * value + 0.0  # turns −0.0 into 0.0
        found[f"{_ENDS[sign]}_ipr"] = ipr
    return found


def _diagonalise(part: Operator) -> Levels:
    (states,) = eigenstates(part)
    return Levels.of_states(states.levels, states.weights)


def _dense_seconds(rows: int) -> float:
    return rows**2 * (costs.EXACT_STATES_SQUARE + costs.EXACT_STATES_CUBE * rows)


def _step_seconds(outline: Outline) -> float:
    return costs.EXTREMES_STEP + costs.EXTREMES_ITEM * (outline.nodes + outline.entries)


def _most_steps(outline: Outline, k: int) -> int:
    """The steps after which a run gives up: sooner where diagonalising can take over."""
    if outline.rows <= _DENSE_AT_NEED:
        return int(_dense_seconds(outline.rows) / _step_seconds(outline) / 4)
    return int(max(_STEPS, _SECONDS / _step_seconds(outline)) * max(1, k / 10))


def _zero_modes(operator: Operator) -> int:
    """For a Laplacian the number of its components, which needs no iteration; otherwise 0."""
    matrix = operator.matrix
    if operator.gram or matrix.dtype.kind == "c":
        return 0
    diagonal = matrix.diagonal()
    rounding = ROUNDING * np.diff(matrix.indptr) * diagonal
    has_negative_edges = np.count_nonzero(matrix.data > 0) == np.count_nonzero(diagonal)
    if has_negative_edges and (np.abs(matrix.sum(axis=1)) <= rounding).all():
        return int(operator.derived(labels).max()) + 1
    return 0
