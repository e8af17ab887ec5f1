"""Two Lanczos recursions side by side: first for the levels, and then again for their vectors.

No vectors are stored or reorthogonalised (Cullum and Willoughby, Lanczos Algorithms for Large
Symmetric Eigenvalue Computations, 1985). The second run repeats the first bit for bit.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.exact.costs import ROUNDING
from dcavity.solvers.extremes.kernels import RING, accumulate, advance, next_level
from dcavity.solvers.extremes.levels import RESOLVED
from dcavity.solvers.jit.lanes import ROW, empty_rows
from dcavity.solvers.lanczos import pilot
from dcavity.solvers.lanczos.layout import GROUP, lay_out

AIM = 1e-13  # the residual of a converged level, over the norm
_TILED = 64 * RING  # steps whose factors are spread over whole rows at a time
_CHUNK = 32  # rows of 16 numbers that a step keeps in the nearest cache
_CACHED_ROWS = 2**17  # The vectors of more rows are fetched early.
# The work between two looks at the levels, at least and at most. The latter lets Ctrl-C through.
_STRETCH = (200_000, 10**8)


class Goal(NamedTuple):
    """A scan ends after so many distinct levels, or at this value, whichever comes first."""

    levels: int
    value: float


@dataclass
class Scan:
    """The converged levels of one start vector, from one end inwards.

    Values are those of `sign` times the operator, so they ascend.
    """

    sign: int
    lane: int  # which of the two start vectors
    goal: Goal
    values: list[float] = field(default_factory=list)
    combinations: list[np.ndarray] = field(default_factory=list)  # of the Lanczos vectors
    reach: float = -math.inf  # It has seen every level up to here.
    is_over: bool = False
    above: float = -math.inf  # where to look next, in the layout's units
    distinct: int = 0
    end: float = math.inf  # the level that met the goal, and a margin in which a twin would matter


class Recursion:
    """Runs from two random vectors on one connected operator."""

    def __init__(self, part: Operator, rng: np.random.Generator) -> None:
        self._layout = layout = part.derived(lay_out)
        self._dtype, self._work = part.matrix.dtype, pilot.work(part)
        self._centre = part.derived(pilot.centre_and_bound)[0]
        self._dropped = pilot.dropped_diagonal(part) / layout.unit
        value, stride = layout.value, 1
        if value.size == 1:  # All entries are equal.
            value, stride = np.repeat(value, GROUP), 0
        groups = layout.node_groups, layout.rows // GROUP - 1
        is_far = layout.rows > _CACHED_ROWS
        self._matrix = layout.first, layout.column, value, stride, is_far, *groups
        self._scratch = empty_rows(_CHUNK)
        self._start = rng.standard_normal((len(layout.coordinates), 2))
        self._alpha, self._beta = np.empty((2, 0)), np.linalg.norm(self._start, axis=0)[:, None]
        self.steps = 0
        self.residual = 0.0  # that a converged level may have, in the operator's units

    def find_levels(self, scans: list[Scan], most_steps: int) -> None:
        """Take steps until every scan is over, or until `most_steps`."""
        ring = self._ring(2)
        shortest = min(max(_STRETCH[0] // self._work, 8), 32)
        longest = max(_STRETCH[1] // self._work, 1)
        while self.steps < most_steps and not all(scan.is_over for scan in scans):
            more = min(max(shortest, self.steps // 32), longest)
            room = np.empty((2, more))
            self._alpha, self._beta = np.hstack([self._alpha, room]), np.hstack([self._beta, room])
            self._advance(ring, self.steps, self.steps + more, again=False)
            self.steps += more
            self._look(scans)

    def vectors(self, scans: list[Scan]) -> list[np.ndarray]:
        """For each scan, the start vector's projection on each of its levels, as rows."""
        # Both lanes of an end share a range of rows in `sums`.
        counts = [
            max((len(scan.values) for scan in scans if scan.sign == sign), default=0)
            for sign in (1, -1)
        ]
        first = {1: 0, -1: counts[0]}
        factors = np.zeros((sum(counts), self.steps + RING, 2))
        lengths = np.zeros(sum(counts), int)
        for scan in scans:
            for i, y in enumerate(scan.combinations, first[scan.sign]):
                factors[i, : y.size, scan.lane] = y / self._beta[scan.lane, : y.size]
                lengths[i] = max(lengths[i], y.size)

        ring, rows = self._ring(RING), (self._layout.node_groups + 1) // 2
        sums = empty_rows(len(factors) * rows).reshape(-1, rows, ROW)
        sums[:] = 0
        for start in range(0, lengths.max(initial=0), RING):
            self._advance(ring, max(start - 1, 0), min(start + RING - 1, self.steps), again=True)
            if start % _TILED == 0:
                tiled = np.tile(factors[:, start : start + _TILED], ROW // 2)
            accumulate(ring, tiled, start % _TILED, lengths - start, sums)
        del ring

        pairs, found = sums.reshape(len(sums), rows * ROW), []
        for scan in scans:
            own = pairs[first[scan.sign] :][: len(scan.values)]
            vectors = own.take(2 * self._layout.coordinates.astype(int) + scan.lane, axis=1)
            # A combination with y₀ = 1 is P v / |P v|² for the normalised start vector v.
            squares = np.einsum("ij,ij->i", vectors, vectors)
            vectors *= (self._beta[scan.lane, 0] / squares)[:, None]
            found.append(vectors.view(self._dtype))
        return found

    def _ring(self, places: int) -> np.ndarray:
        """Room for so many Lanczos vectors, with the start in the first place."""
        # An odd length keeps the places from competing for the same lines of the cache.
        length = (2 * self._layout.rows // ROW + 1) | 1
        ring = empty_rows(places * length).reshape(places, length, ROW)
        ring[:] = 0
        ring[0].reshape(-1, 2)[self._layout.coordinates] = self._start
        return ring

    def _advance(self, ring: np.ndarray, start: int, end: int, *, again: bool) -> None:
        advance(self._matrix, ring, self._scratch, self._alpha, self._beta, start, end, again)

    def _look(self, scans: list[Scan]) -> None:
        """Add to each scan the levels that have converged since the last look."""
        unit = self._layout.unit
        norm = float(np.abs(self._alpha).max() + 2 * self._beta[:, 1:].max()) + self._dropped
        aim = AIM * norm
        self.residual = aim * unit + ROUNDING * abs(self._centre)
        work = np.empty((5, self.steps))
        for scan in scans:
            if scan.is_over:
                continue
            # Once a start vector has spanned an invariant subspace, only rounding errors follow.
            spanned = np.flatnonzero(self._beta[scan.lane, 1:] <= aim / 4)
            size = spanned[0] + 1 if spanned.size else self.steps
            alpha, beta = scan.sign * self._alpha[scan.lane, :size], self._beta[scan.lane]
            while not scan.is_over:
                above = max(scan.above, -1.01 * norm)
                level, length = next_level(alpha, beta, above, norm, aim, self._scratch, work)
                value = scan.sign * self._centre + unit * level
                if value >= scan.end or not length:
                    # A level cannot converge before a close neighbour shows as a peak of its own.
                    if value >= scan.end:
                        scan.reach = scan.end if value < math.inf else value
                    scan.is_over = value >= scan.end or spanned.size > 0
                    break
                combination = work[4, :length].copy()
                combination[1::2] *= scan.sign
                scan.combinations.append(combination)
                scan.values.append(value)
                if level > scan.above + 10 * aim:  # Anything closer may be a copy.
                    scan.distinct += 1
                scan.reach, scan.above = value, level + aim / 4
                if value + self.residual >= scan.goal.value or scan.distinct >= scan.goal.levels:
                    scan.end = min(scan.end, value + 10 * RESOLVED * self.residual)
                scan.is_over = scan.distinct > scan.goal.levels
