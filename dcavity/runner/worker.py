"""What a worker does, wherever it runs: solve samples from their indices, and write them."""

import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from dcavity.ensembles import Ensemble
from dcavity.errors import DcavityError
from dcavity.experiment import Experiment
from dcavity.runner import reuse
from dcavity.runner.reuse import Source
from dcavity.sample import kind_of, solve_sample
from dcavity.store.chunks import Chunk, Point, Sample, Store

Tell = Callable[[Point, int, float], None]  # how far a long sample has come

WRITE_AFTER_SECONDS = 30.0  # a slow chunk is written in parts, so that a kill costs little
_TELL_EVERY_SECONDS = 1.0

# For the processes that a run starts. Apple's Accelerate heeds nothing but VECLIB_MAXIMUM_THREADS.
ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")
} | {"VECLIB_MAXIMUM_THREADS": "1"}


@dataclass
class Solved:
    """Solved samples of one chunk, by index."""

    samples: dict[int, Sample] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)
    seconds: list[float] = field(default_factory=list)  # of one core, for those solved afresh
    reused: Counter[str] = field(default_factory=Counter)


class Report(NamedTuple):
    """What the coordinator hears of a write. The numbers themselves never reach it."""

    written: list[int]
    errors: dict[int, str]
    seconds: float | None  # the median for a fresh sample
    reused: Counter[str]
    has_locks: bool = True  # a worker may have other mounts or libraries than the coordinator

    @classmethod
    def of(cls, parts: Sequence[Solved]) -> "Report":
        """The report on these samples of one chunk."""
        indices = list(dict.fromkeys(index for each in parts for index in each.samples))
        errors = {index: error for each in parts for index, error in each.errors.items()}
        seconds = [second for each in parts for second in each.seconds]
        reused = sum((each.reused for each in parts), Counter[str]())
        return cls(indices, errors, statistics.median(seconds) if seconds else None, reused)


@dataclass
class Assignment:
    """All that a worker needs to know of a run."""

    experiment: Experiment
    store: Store
    sources: Sequence[Source] = ()
    is_warm: bool = False  # a process's first sample loads the kernels, so its time tells nothing

    def solve(
        self, point: Point, indices: Sequence[int], threads: int = 1, tell: Tell | None = None
    ) -> Solved:
        """Solve these samples at a point of the sweep. One that raises is noted, and skipped."""
        swept = self.experiment.ensemble.swept
        ensemble = self.experiment.ensemble.at(
            **{name: swept[name][i] for name, i in zip(swept, point, strict=True)}
        )
        solved = Solved()
        for index in indices:
            start, was_warm, meter = time.perf_counter(), self.is_warm, Meter(tell, point, index)
            try:
                with one_blas_thread:
                    sample, reused = self.sample(ensemble, point, index, threads, meter)
                self.store.check_fits(sample)
            except (Exception, SystemExit) as error:
                kind = "" if isinstance(error, DcavityError) else f"{type(error).__name__}: "
                solved.errors[index] = f"{kind}{error}"
                continue
            solved.samples[index] = sample
            if reused != "whole":
                self.is_warm = True
            if reused:
                solved.reused[reused] += 1
            elif was_warm:
                solved.seconds.append(threads * (time.perf_counter() - start))
        return solved

    def write(self, chunk: Chunk, parts: Sequence[Solved]) -> Report:
        samples = {index: sample for each in parts for index, sample in each.samples.items()}
        self.store.write(chunk, samples)
        return Report.of(parts)

    def sample(
        self, ensemble: Ensemble, point: Point, index: int, threads: int, meter: "Meter"
    ) -> tuple[Sample, str]:
        """A sample, and whether it was reused "whole" or "in part"."""
        experiment = self.experiment

        def solve(what: Experiment) -> Sample:
            return solve_sample(
                what,
                ensemble,
                index,
                measurements=self.store.measurements,
                threads=threads,
                progress=meter,
            )

        found = reuse.look_up(
            self.sources, point, index, lambda: kind_of(experiment, ensemble).fingerprint(index)
        )
        if not found:
            meter.solves = len(experiment.epsilons)
            return solve(experiment), ""
        parts = reuse.remainder(experiment, ensemble, [source for source, _ in found])
        meter.solves = sum(len(part.epsilons) for part in parts)
        rest = [(part, solve(part.experiment)) for part in parts]
        sample = reuse.assemble(experiment, self.store, found, rest)
        return sample, "in part" if parts else "whole"


class Meter:
    """Turns the progress of a sample's solves, one for each ε, into that of the sample."""

    def __init__(self, tell: Tell | None, point: Point, index: int) -> None:
        self._tell, self._sample = tell, (point, index)
        self.solves = 1
        self._finished, self._last = 0, 0.0
        self._told = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        fraction = done / max(total, 1)
        if fraction < self._last:  # the next solve has begun
            self._finished += 1
        self._last = fraction
        if self._tell and time.monotonic() - self._told > _TELL_EVERY_SECONDS:
            self._told = time.monotonic()
            whole = (self._finished + fraction) / max(self.solves, 1)
            self._tell(*self._sample, min(whole, 0.99))


class _OneThread:
    """Holds BLAS to one thread: nested pools are slow, and LAPACK's last digits depend on them.

    The limit is the whole process's, so the first thread in sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: ThreadpoolController | None = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_blas_thread = _OneThread()
