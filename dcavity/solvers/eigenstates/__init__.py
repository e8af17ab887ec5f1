"""The eigenstates nearest to given energies, and the moments of their vectors.

Small components are diagonalised, and so are the large ones if that is quicker. Otherwise `search`
finds their levels by shift-invert, and proves by counting that it has missed none.
"""

import numpy as np
from scipy.special import entr
from threadpoolctl import threadpool_limits

from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.eigenstates.costs import cost, is_dense, require_room
from dcavity.solvers.eigenstates.dense import Diagonalised
from dcavity.solvers.eigenstates.levels import Levels, allowed_error, bounds, large_part, residuals
from dcavity.solvers.request import Arrays

__all__ = ["METHODS", "cost", "method", "solve"]

METHODS = ("exact", "shift-invert")
_MOMENT_ERROR = 0.01  # the most that the noise in a vector's tails may add to a moment
_STRIP = 2**22  # entries of the vectors that are held at once


def method(operator: Operator, count: int) -> str:
    """Which of `METHODS` finds so many states of this operator."""
    return "exact" if is_dense(operator, count) else "shift-invert"


def solve(
    operator: Operator,
    at: tuple[float, ...],
    count: int,
    q: tuple[float, ...],
    seed: int = 0,
    *,
    vectors: bool = False,
) -> Arrays:
    """`energy`, `vector_moment`, `vector_entropy` and, if asked, `vector`, by `at` and state.

    The energies ascend. All four are NaN for states beyond the operator's size, and for those that
    could not be found or proved. Moments and entropy are also NaN for a degenerate level. Each q
    must be positive.
    """
    shape, dtype = (len(at), count), operator.matrix.dtype
    each = 8 * (2 + len(q)) + (dtype.itemsize * operator.size if vectors else 0)
    kept = len(at) * count * each
    require_memory(kept, f"keeping {len(at) * count:,} states", "Ask for fewer.")
    require_room(operator, count, kept)
    found = {
        "energy": np.full(shape, np.nan),
        "vector_moment": np.full((*shape, len(q)), np.nan),
        "vector_entropy": np.full(shape, np.nan),
    }
    if vectors:
        found["vector"] = np.full((*shape, operator.size), np.nan, dtype)
    # The last digits of BLAS depend on its threads, and a degenerate level's vectors on those.
    with threadpool_limits(1):
        dense = Diagonalised(operator, large_too=is_dense(operator, count))
        for k, energy in enumerate(np.clip(at, *bounds(operator)).tolist()):
            levels, reach = _candidates(operator, dense, energy, count, seed)
            row = {name: values[k] for name, values in found.items()}
            _describe(operator, levels, levels.nearest(energy, count, reach), q, row)
    return found


def _candidates(
    operator: Operator, dense: Diagonalised, at: float, count: int, seed: int
) -> tuple[Levels, float]:
    """Levels around `at`, and the distance within which the nearest are sure to be among them."""
    known = dense.around(at, count)
    if is_dense(operator, count):
        return known, dense.reach(at)
    from dcavity.solvers.eigenstates.search import Search  # this imports numba

    nodes, part = operator.derived(large_part)
    search = Search(part, at, count, known, np.random.default_rng(seed))
    reach = min(search.run(), dense.reach(at))
    return known.joined(search.levels(nodes)), reach


def _describe(
    operator: Operator, levels: Levels, chosen: np.ndarray, q: tuple[float, ...], row: Arrays
) -> None:
    """Write the `chosen` levels into `row`, unless their residuals are too large."""
    gaps, is_lone = levels.gaps(), levels.is_lone()
    step = max(_STRIP // operator.size, 1)
    for start in range(0, chosen.size, step):
        which = chosen[start : start + step]
        energy, vectors = levels.energy[which], levels.vectors(which, operator)
        errors = residuals(operator, energy, vectors)
        is_right = errors <= allowed_error(operator, energy)
        for k in np.flatnonzero(is_right):
            state, vector = start + k, vectors[k]
            row["energy"][state] = energy[k]
            if "vector" in row:
                largest = vector[abs(vector).argmax()]
                row["vector"][state] = vector * (abs(largest) / largest)
            if is_lone[which[k]]:
                weights = abs(vector[vector != 0]) ** 2
                row["vector_entropy"][state] = entr(weights).sum()
                row["vector_moment"][state] = _moments(weights, q, errors[k] / gaps[which[k]])


def _moments(weights: np.ndarray, q: tuple[float, ...], error: float) -> np.ndarray:
    """Σ |ψ_i|^2q for a vector that may be off by `error` in norm.

    A small q magnifies the tails of a localised state, where only that error is left. Spread over
    all nodes, it adds at most N^(1 − q) error^2q.
    """
    powers = np.array(q, float)
    moments = np.array([(weights**power).sum() for power in powers])
    noise = weights.size ** (1 - powers) * min(error, 1) ** (2 * powers)
    return np.where((powers < 1) & (noise > _MOMENT_ERROR * moments), np.nan, moments)
