"""The levels at the ends of one large component, each as often as it occurs.

A Lanczos run finds one vector of each level: the projection of its random start on that level. If
the level is simple, a second run finds the same vector again. If it is degenerate, that run finds
a new one, unless its start happens to have almost no weight on the missing state. So runs are
added until the chance of such an accident is negligible.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcavity.operators import Operator
from dcavity.solvers.exact.costs import ROUNDING
from dcavity.solvers.extremes.levels import Known, Levels, lowest
from dcavity.solvers.extremes.recursion import Goal, Recursion, Scan
from dcavity.solvers.lanczos import pilot

# A start vector's overlap with any state is a standard Gaussian, so it is below a small x with a
# chance of about x. A smaller overlap than `_NEW` would give too imprecise a vector.
_NEW, _NEGLIGIBLE_CHANCE = 0.1, 1e-7


def add_component(
    part: Operator, known: dict[int, Known], k: int, most_steps: int, rng: np.random.Generator
) -> dict[int, Known]:
    """What is known at each end, by its sign, once this component has been searched too."""
    ends = [_End(part, sign, others.levels, k) for sign, others in known.items()]
    steps_left = 2 * most_steps
    for _ in range(k + 10):
        unfinished = [end for end in ends if end.is_unfinished()]
        if not unfinished or steps_left <= 0:
            break
        recursion = Recursion(part, rng)
        scans = [Scan(end.sign, lane, end.goal()) for end in unfinished for lane in (0, 1)]
        recursion.find_levels(scans, min(steps_left, most_steps))
        steps_left -= recursion.steps
        vectors = recursion.vectors(scans)
        for end in unfinished:
            for _lane in (0, 1):
                end.add(scans.pop(0), vectors.pop(0))
            end.settle(recursion.residual)
    return {end.sign: Known(end.levels, min(end.floor, known[end.sign].floor)) for end in ends}


class _Evidence(NamedTuple):
    """The levels of one run, and the chance that it has overlooked a state below each."""

    values: np.ndarray
    chances: np.ndarray  # has one more, for what lies between the last level and the reach
    reach: float


class _End:
    """Collects the lowest states of `sign` times a component, and raises a floor under the rest."""

    def __init__(self, part: Operator, sign: int, others: Levels, k: int) -> None:
        self._part, self._others, self._k = part, others, k
        self.sign, self.levels, self.floor = sign, others, _gershgorin(part, sign)
        self._vectors = np.empty((0, part.size), part.matrix.dtype)  # orthonormal rows
        self._evidence: list[_Evidence] = []
        self._reach = math.inf  # Later runs do not try for levels that the first could not get.
        rows, columns = part.matrix.shape
        if sign > 0 and part.gram and not part.hollow and rows - columns > k:
            # The rank of X Xᴴ is at most the number of columns.
            self.levels = lowest([others, Levels(*np.zeros((3, k + 1)))], k + 1)

    def is_unfinished(self) -> bool:
        return self._reach > -math.inf and not Known(self.levels, self.floor).settles(self._k)

    def goal(self) -> Goal:
        value, error, _ = self.levels
        last = (value - error)[self._k - 1] if value.size >= self._k else math.inf
        return Goal(self._k, min(last, self._reach))

    def add(self, scan: Scan, projections: np.ndarray) -> None:
        """Take in what is new in a run's vectors, which are overwritten."""
        # Scaled up to a length of one at least, which can only overstate a chance.
        projections /= np.minimum(_lengths(projections), 1)[:, None]
        if len(self._vectors):
            projections -= (projections @ self._vectors.conj().T) @ self._vectors
        overlaps = _lengths(projections)
        is_new = overlaps > _NEW
        chances = np.maximum.accumulate(np.append(0.0, np.where(is_new, 1, overlaps)))
        self._evidence.append(_Evidence(np.array(scan.values), chances, scan.reach))
        if is_new.any():
            new = projections[is_new]
            squares, rotation = np.linalg.eigh(new @ new.conj().T)
            kept = squares > _NEW**2  # A run may give one state twice.
            new = (rotation[:, kept] / np.sqrt(squares[kept])).conj().T @ new
            self._vectors = np.concatenate([self._vectors, new])
        if not scan.is_over:
            self._reach = min(self._reach, scan.reach)

    def settle(self, residual: float) -> None:
        """Bring `levels` and `floor` up to date. Runs agree on a value to within `residual`."""
        if len(self._vectors):
            self.levels = lowest([self._others, self._rayleigh_ritz()], self._k + 1)
        bounds = np.concatenate([[*run.values, run.reach] for run in self._evidence])
        chance = np.ones(bounds.size)  # that a state is missing below each bound
        for run in self._evidence:
            passed = np.searchsorted(run.values, bounds - residual)
            chance *= np.where(bounds - residual <= run.reach, run.chances[passed], 1)
        floor = bounds[chance <= _NEGLIGIBLE_CHANCE].max(initial=-math.inf) + residual
        self.floor = max(self.floor, floor)

    def _rayleigh_ritz(self) -> Levels:
        """The best levels that the vectors span. The vectors are rotated to their states."""
        centre, unit = self._part.derived(pilot.centre_and_bound)
        columns = np.ascontiguousarray(self._vectors.T)
        image = self._part.apply(columns)
        if centre:
            image -= centre * columns
        image *= self.sign / unit
        adjoint = self._vectors.conj()
        value, rotation = scipy.linalg.eigh(adjoint @ image, adjoint @ columns, check_finite=False)
        del columns, adjoint
        kept = 2 * (self._k + 1)
        value, rotation = value[:kept], rotation[:, :kept]
        self._vectors = rotation.T @ self._vectors
        residuals = rotation.T @ image.T
        residuals -= value[:, None] * self._vectors
        error = unit * (_lengths(residuals) + ROUNDING) + ROUNDING * abs(centre)
        weights = np.abs(self._vectors) ** 2
        ipr = np.einsum("ij,ij->i", weights, weights)
        return Levels(self.sign * centre + unit * value, error, ipr)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(rows, rows).real)


def _gershgorin(part: Operator, sign: int) -> float:
    """A floor under `sign` times the spectrum. It is 0 for X Xᴴ and for a Laplacian."""
    if part.gram:
        return 0.0 if sign > 0 and not part.hollow else -math.inf
    diagonal, sums = part.derived(_diagonal_and_sums)
    return float((sign * diagonal + abs(diagonal) - sums * (1 - ROUNDING)).min())


def _diagonal_and_sums(part: Operator) -> tuple[np.ndarray, np.ndarray]:
    return part.matrix.diagonal().real, abs(part.matrix).sum(axis=1)
