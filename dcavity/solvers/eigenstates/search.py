"""Find the levels nearest to an energy, and prove that none is missed.

Each factorisation counts the eigenvalues below its shift. Between two neighbouring shifts there is
a hole if the counts differ by more than the levels found there. The search ends when no hole
reaches into the window that the nearest levels span.
"""

from typing import NamedTuple

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.eigenstates.costs import EXTRA, basis_size
from dcavity.solvers.eigenstates.factors import Factoriser, Factors
from dcavity.solvers.eigenstates.lanczos import iterate
from dcavity.solvers.eigenstates.levels import ROUNDING, SEPARATION, Levels, allowed_error, bounds

# The first shift lies this far below the energy, which is often an eigenvalue itself.
_NUDGE = 1.37e-11
_MOST_SHIFTS = 40
_HUGE = 4  # times the typical entry


class Hole(NamedTuple):
    """An interval between two counts, with levels that were not found."""

    low: float
    high: float
    missing: int


class Search:
    """The search for the `count` levels nearest to `at`, among the operator's and the `known`.

    Inside, the unit of energy is about the operator's norm, with any huge entries left aside.
    """

    def __init__(
        self, operator: Operator, at: float, count: int, known: Levels, rng: np.random.Generator
    ) -> None:
        low, high = operator.derived(bounds)
        centre, unit = min(max(at, low), high), max(-low, high)
        if not operator.gram:  # a huge entry of X also rounds the states of other rows
            unit = min(unit, max(_HUGE * operator.typical, abs(centre)))
        unit = float(4.0 ** np.round(np.log2(unit) / 2))  # it rescales X too without rounding
        self._operator, self._unit, self._count, self._rng = operator, unit, count, rng
        self._factoriser = Factoriser(operator, unit)
        self._at, self._centre = at / unit, centre / unit
        self._known = Levels(known.energy / unit, known.resolution / unit, known.states)
        self._energy, self._residual, self._stiffness = np.empty((3, 0))
        self._vectors = np.empty((0, operator.size), operator.matrix.dtype)
        # By shift: the eigenvalues below it, and the error of the factors that counted them.
        margin = 1e-3 * max(-low, high)
        self._counts = {
            (low - margin) / unit: (0, 0.0),
            (high + margin) / unit: (operator.size, 0.0),
        }
        self._guesses: list[float] = []

    def run(self) -> float:
        """Search, and return the distance from `at` within which the result is proved."""
        low, high = self._window()
        if low >= high:  # the known levels have enough copies at the energy itself
            return np.inf
        shift = self._centre - _NUDGE
        for _ in range(_MOST_SHIFTS):
            if self._search_from(shift):
                return self._reach() + self._tie()
            if not self._has_room():
                break
            shift = self._next_shift()
        return self._reach() - self._resolution() * self._unit

    def _reach(self) -> float:
        """The least distance from `at` that a level may have if it was not found."""
        holes = self._holes(-np.inf, np.inf)
        return self._unit * min((_distance(hole, self._at) for hole in holes), default=np.inf)

    def _tie(self) -> float:
        """How much nearer than the last level one may be that was not found."""
        size = self._unit * abs(self._energy).max(initial=0)
        return min(3 * self._resolution() * self._unit, float(allowed_error(self._operator, size)))

    def levels(self, nodes: np.ndarray) -> Levels:
        """The levels that were found, with the operator's rows placed on `nodes`."""
        resolution = np.full(self._energy.size, self._resolution() * self._unit)
        return Levels(self._energy * self._unit, resolution, [(nodes, v) for v in self._vectors])

    def _search_from(self, shift: float) -> bool:
        """Iterate from one shift for as long as that helps. Returns whether the proof is whole."""
        factors = self._factorise(shift, keep=True)
        between = self._holes(*sorted([self._centre, shift]))
        if abs(shift - self._centre) > 2 * _NUDGE and self._surplus(between) > 2 * self._count:
            return False  # too far out: the count alone has narrowed the search
        wanted = self._count + EXTRA
        while self._has_room():
            new = iterate(factors, self._apply, self._vectors, wanted, self._rng)
            self._energy = np.concatenate([self._energy, new.energy])
            self._residual = np.concatenate([self._residual, new.residual])
            self._stiffness = np.concatenate([self._stiffness, new.stiffness])
            self._vectors = np.concatenate([self._vectors, new.vectors])
            self._guesses += new.guesses
            low, high = self._window()
            if ((low < new.unconverged) & (new.unconverged < high)).any():
                return False
            if self._energy.size >= self._count or new.energy.size >= wanted or low >= high:
                missing = self._missing()
                if not missing:
                    return True
            else:  # a level near the shift has ended the round early
                missing = self._count - self._energy.size
            margin = 4 * self._resolution()
            if not ((low - margin < new.energy) & (new.energy < high + margin)).any():
                return not self._missing()
            holes = self._holes(low, high)
            is_off_centre = 4 * abs(shift - self._centre) > high - low
            if is_off_centre and any(hole.low < self._centre < hole.high for hole in holes):
                return False  # the levels crowd so closely that a nearer shift finds them sooner
            wanted = min(missing, self._count) + EXTRA
        return False

    def _missing(self) -> int:
        """How many levels the window lacks. Counts at its ends where that is needed to tell."""
        for side in (-1, 1):
            low, high = self._window()
            end = low if side < 0 else high
            for hole in self._holes(low, high):
                if hole.low < end < hole.high:
                    cut = self._cut(end, side)
                    if hole.low < cut < hole.high and cut not in self._counts:
                        self._factorise(cut, keep=False)
        return self._surplus(self._holes(*self._window()))

    @staticmethod
    def _surplus(holes: list[Hole]) -> int:
        return sum(abs(hole.missing) for hole in holes)

    def _window(self) -> tuple[float, float]:
        """The interval in which every level must have been found. It may be empty.

        It stops just short of the last level, which may have any number of copies. But it goes
        beyond each level that seems to have none, to prove that.
        """
        resolution = self._resolution()
        found = Levels(self._energy, np.full(self._energy.size, resolution), [])
        levels = self._known.joined(found)
        if levels.energy.size < self._count:
            return -np.inf, np.inf
        chosen = levels.nearest(self._at, self._count)
        energy = levels.energy[chosen]
        radius = abs(energy - self._at).max() - 2 * resolution
        lone = energy[levels.is_lone()[chosen]]
        low = (lone - resolution).min(initial=self._at - radius)
        return float(low), float((lone + resolution).max(initial=self._at + radius))

    def _cut(self, end: float, side: int) -> float:
        """A shift at this end of the window or just beyond, clear of the levels that were found."""
        beyond = side * (self._energy - end) / self._resolution()
        if not ((beyond > -0.5) & (beyond < 16)).any():
            return end + 8 * side * self._resolution()
        offsets = np.linspace(0, 1, 17)
        clearance = abs(beyond - offsets[:, None]).min(axis=1)
        return end + side * self._resolution() * float(offsets[np.minimum(clearance, 0.5).argmax()])

    def _holes(self, low: float, high: float) -> list[Hole]:
        """The holes that reach into an interval. A count too near to a level is left out."""
        shifts = [
            shift
            for shift, (_, error) in sorted(self._counts.items())
            if (abs(self._energy - shift) > error * self._stiffness + self._residual).all()
        ]
        below = np.array([self._counts[shift][0] for shift in shifts])
        missing = np.diff(below - np.searchsorted(np.sort(self._energy), shifts))
        holes = map(Hole, shifts, shifts[1:], missing.tolist())
        return [
            each for each in holes if each.missing and max(each.low, low) < min(each.high, high)
        ]

    def _next_shift(self) -> float:
        """A shift in the nearest hole: where an iteration expects a level, or else halfway."""
        hole = min(self._holes(*self._window()), key=lambda each: _distance(each, self._centre))
        guesses = [each for each in self._guesses if hole.low < each < hole.high]
        if guesses:
            guess = min(guesses, key=lambda each: abs(each - self._centre))
            self._guesses.remove(guess)
            return guess
        # Levels may crowd towards the energy on any scale, so halve the logarithm of the distance.
        side = 1 if hole.high - self._centre > self._centre - hole.low else -1
        near = max(_distance(hole, self._centre), self._resolution() / 16)
        far = max(hole.high - self._centre, self._centre - hole.low)
        return self._centre + side * float(np.sqrt(near * far))

    def _factorise(self, shift: float, *, keep: bool) -> Factors:
        factors = self._factoriser.factorise(shift, keep=keep)
        self._counts[shift] = factors.below, factors.error
        return factors

    def _resolution(self) -> float:
        """The distance below which neither the residuals nor the counts tell two levels apart."""
        counting = max(error for _, error in self._counts.values())
        counting *= float(self._stiffness.max(initial=1))
        return max(SEPARATION * float(self._residual.max(initial=4 * ROUNDING)), 4 * counting)

    def _has_room(self) -> bool:
        """Whether another round fits into the space, and into the memory that was planned."""
        basis = basis_size(self._count + EXTRA)
        return self._energy.size <= min(2 * basis, self._operator.size - basis // 2)

    def _apply(self, vectors: np.ndarray) -> np.ndarray:
        return self._operator.apply(vectors.T).T / self._unit


def _distance(hole: Hole, energy: float) -> float:
    return max(hole.low - energy, energy - hole.high, 0.0)
