"""How long a run's samples take: from the cost model, from a trial sample, and as timed."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from dcavity.errors import InputError
from dcavity.experiment.model import OF_THE_MATRIX
from dcavity.resources import available_memory
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.reuse import OlderStores
from dcavity.runner.worker import one_blas_thread
from dcavity.sample import sample_cost, solve_sample, warm_up
from dcavity.solvers.methods import METHODS
from dcavity.store.chunks import Point

_TRIAL_SECONDS = 20.0
_TRIAL_POINTS = 8
_TELLING_SECONDS = 0.01  # a briefer sample says little about the speed of the machine


class Workload:
    """The work that a run has done and has left, in seconds of one core.

    A sample's effort is 1 if it is solved afresh, and less if older stores hold part of it.
    """

    def __init__(self, plan: Plan, ledger: Ledger, older: OlderStores) -> None:
        self._plan, self._ledger, self._older = plan, ledger, older
        self.timed: dict[Point, float] = {}  # seconds for a fresh sample
        self.running: dict[tuple[Point, int], float] = {}  # how far each long sample has come
        self.unsolved: Counter[Point] = Counter(ledger.missing())
        self._solved = 0
        self._effort_left: dict[Point, float] = dict(
            self.unsolved
        )  # without reuse, until `recount`
        self._effort_done: dict[Point, float] = defaultdict(float)

    def recount(self) -> None:
        """Count what the ledger now lacks. A run with a target error does so at each stage."""
        self.unsolved = Counter(self._ledger.missing())
        self._effort_left = dict(self.unsolved)
        if self._older.sources:
            self._effort_left = defaultdict(float)
            for chunk, indices in self._ledger.chunks():
                self._effort_left[chunk.point] += self._older.effort(chunk.point, indices)

    def advance(self, point: Point, indices: Sequence[int], by: int = 1) -> None:
        """Count samples as solved, or with ``by=-1`` as lost again."""
        effort = by * self._older.effort(point, indices)
        self._solved += by * len(indices)
        self.unsolved[point] -= by * len(indices)
        self._effort_done[point] += effort
        self._effort_left[point] -= effort
        for index in indices:
            self.running.pop((point, index), None)

    def samples(self) -> tuple[int, int]:
        """How many samples are done, and of how many, in the store or in this run's share."""
        left = self.unsolved.total()
        total = self._ledger.total if self._plan.share.parts == 1 else self._solved + left
        return total - left, total

    def seconds(self) -> tuple[float, float]:
        """The seconds that this run has worked, and that it has yet to work."""
        seconds, ledger = self._seconds_by_point(), self._ledger
        under_way = sum(
            fraction * self._older.effort(point, [index]) * seconds[point]
            for (point, index), fraction in list(self.running.items())
        )
        done = sum(effort * seconds[point] for point, effort in self._effort_done.items())
        left = sum(
            (effort + ledger.expected[point] - ledger.wanted[point]) * seconds[point]
            for point, effort in self._effort_left.items()
            if point not in ledger.abandoned
        )
        return done + under_way, max(left - under_way, 0.0)

    def sample_seconds(self, point: Point, indices: Sequence[int] = ()) -> float:
        """The best estimate so far for the dearest of these samples, or for a fresh one."""
        effort = max((self._older.effort(point, [index]) for index in indices), default=1.0)
        return effort * (self.timed.get(point) or self._guess(point, self._slowness()))

    def fractions(self) -> dict[Point, float]:
        """For each point, one sample's fraction of all the work that is left."""
        seconds = self._seconds_by_point()
        left = {point: effort * seconds[point] for point, effort in self._effort_left.items()}
        total = math.fsum(left.values())
        return {point: left[point] / count / total for point, count in self.unsolved.items()}

    def time_a_sample(self) -> tuple[str, list[str]]:
        """Scale the cost model by one sample. Returns how, and the methods that auto chose."""
        plan = self._plan
        if not self.unsolved:
            return "nothing is missing", []
        experiment, basis = plan.experiment, "from a trial sample"
        dearest = max((plan.sweep[point] for point in self.unsolved), key=lambda p: p.seconds)
        if dearest.memory > available_memory():
            return "from a rough model, since a trial sample does not fit in memory here", []
        if dearest.seconds > _TRIAL_SECONDS and experiment.grid and dearest.samples.is_pointwise:
            # This may be a login node. The cost model scales a cheaper trial up.
            lam = experiment.lam
            lam = lam[np.linspace(0, lam.size - 1, min(lam.size, _TRIAL_POINTS)).astype(int)]
            experiment = experiment.replace(grid=lam, **OF_THE_MATRIX)
            basis = f"roughly, from a trial sample at {lam.size} values of λ"
        modelled = sample_cost(experiment, dearest.ensemble).seconds
        if modelled > 3 * _TRIAL_SECONDS:
            return "from a rough model, since a trial sample would take long", []
        warm_up(experiment)
        with one_blas_thread:
            start = time.perf_counter()
            try:
                sample = solve_sample(experiment, dearest.ensemble, 0)
            except (Exception, SystemExit) as error:
                raise InputError(f"the trial sample failed: {error!r}") from error
            slowness = (time.perf_counter() - start) / modelled
        self.timed = {point: slowness * plan.sweep[point].seconds for point in self.unsolved}
        is_shortened = experiment is not plan.experiment  # auto may then choose otherwise
        if is_shortened or not experiment.is_auto or "solved_by" not in sample:
            return basis, []
        return basis, [METHODS[k] for k in np.unique(sample["solved_by"])]

    def _seconds_by_point(self) -> dict[Point, float]:
        slowness, at_hand = self._slowness(), {*self._effort_left, *self._effort_done}
        return {point: self._guess(point, slowness) for point in at_hand} | self.timed

    def _slowness(self) -> float:
        """How much slower than the model the dearest timed point is."""
        sweep = self._plan.sweep
        point = max(self.timed, key=lambda point: sweep[point].seconds, default=None)
        if point is None or sweep[point].seconds < _TELLING_SECONDS:
            return 1.0
        return self.timed[point] / sweep[point].seconds

    def _guess(self, point: Point, slowness: float) -> float:
        """The seconds for a fresh sample at a point that has not been timed."""
        guess = slowness * self._plan.sweep[point].seconds
        # A user's function may take any time, so its cost is unknown until it is timed.
        return max(guess, 1.0) if self._plan.experiment.functions else guess
