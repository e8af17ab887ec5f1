"""Lists of eigenvalues with their errors, and which of their ranks can be trusted."""

from typing import NamedTuple

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.exact.costs import ROUNDING

# A value may be off by this fraction of itself or of a typical row, whichever is larger.
_ACCURACY = 1e-7
# A value within its error of zero is zero, unless a few huge entries have made that error larger
# than this fraction of nine rows in ten.
_NEGLIGIBLE = 1e-3
# A vector mixes with its neighbours by its residual over their distance. So levels that are closer
# than so many residuals count as one.
RESOLVED = 1000


class Levels(NamedTuple):
    """Eigenvalues, how far each may be off, and Σ |ψ_i|⁴ of each."""

    value: np.ndarray
    error: np.ndarray
    ipr: np.ndarray

    @classmethod
    def of_states(cls, value: np.ndarray, weights: np.ndarray) -> "Levels":
        """From a dense diagonalisation of one component, or along a first axis of many."""
        norm = np.abs(value).max(axis=-1, keepdims=True)
        error = np.broadcast_to(4 * ROUNDING * norm, value.shape)
        ipr = np.einsum("...ik,...ik->...k", weights, weights)
        return cls(value.ravel(), error.ravel(), ipr.ravel())

    def times(self, sign: int) -> "Levels":
        return self._replace(value=sign * self.value)

    def count_up_to(self, floor: float) -> int:
        return int(np.count_nonzero(self.value - self.error <= floor))


class Known(NamedTuple):
    """The lowest levels of an operator or of its negative, with none missing below `floor`."""

    levels: Levels
    floor: float

    def is_clear_above(self, rank: int) -> bool:
        """Whether the floor rules out a missing state that would mix with this rank's."""
        value, error, _ = self.levels
        return bool(rank < value.size and value[rank] + 2 * RESOLVED * error[rank] < self.floor)

    def settles(self, k: int) -> bool:
        """Whether the first k levels are known, and whether or not the last has a twin."""
        return self.levels.count_up_to(self.floor) > k or self.is_clear_above(k - 1)


def lowest(lists: list[Levels], count: int) -> Levels:
    """The `count` levels that may lie lowest, given their errors, in ascending order."""
    value, error, ipr = np.concatenate([np.empty((3, 0)), *lists], axis=1)
    kept = np.argsort(value - error, kind="stable")[:count]
    kept = kept[np.argsort(value[kept], kind="stable")]
    return Levels(value[kept], error[kept], ipr[kept])


def by_rank(known: Known, k: int, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
    """The first k values and their ipr, with NaN where they are not certain."""
    value, error, ipr = known.levels
    rank, count = np.arange(value.size), known.levels.count_up_to(known.floor)
    # A vague level also makes the ranks of its neighbours vague.
    doubt = (np.sort(value + error) - np.sort(value - error)) / 2
    is_zero = abs(value) <= error
    is_precise = doubt <= _ACCURACY * np.maximum(abs(value), operator.typical)
    if not is_precise.all():
        # The median entry says too little where most are negligible, as in a Gaussian kernel.
        rows = operator.row_squares if operator.gram else np.sqrt(operator.row_squares)
        median_row, large_row = np.quantile(rows, [0.5, 0.9], method="lower")
        is_precise |= doubt <= _ACCURACY * median_row
        is_precise |= is_zero & (doubt <= _NEGLIGIBLE * large_row)
    is_right = is_precise & (rank < count)

    is_apart = np.diff(value) > RESOLVED * (doubt[1:] + doubt[:-1])
    is_single = is_right & np.append(True, is_apart) & np.append(is_apart, True)
    # The last level that is known may have a twin that is not.
    if count and not known.is_clear_above(count - 1):
        is_single[count - 1] = False

    ranks = np.full((2, max(k, value.size)), np.nan)
    ranks[0, rank[is_right]] = np.where(is_zero, 0, value)[is_right]
    ranks[1, rank[is_single]] = ipr[is_single]
    return ranks[0, :k], ranks[1, :k]
