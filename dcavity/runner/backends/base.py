"""The interface between a run and the place where its samples are computed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from dcavity.experiment import Experiment
from dcavity.resources import available_cores
from dcavity.runner.backends.sending import portable
from dcavity.runner.ledger import Ledger
from dcavity.runner.worker import Assignment, Report
from dcavity.runner.workload import Workload
from dcavity.store.chunks import Chunk, Point

TASKS_PER_THREAD = 3  # at least, so that no thread waits and all finish together
# Dask spends a few milliseconds on a task, so only samples about as brief are fused.
_FUSE_BELOW_SECONDS = 0.05
_TASK_SECONDS = 1.0


@dataclass(frozen=True)
class Demand:
    """What a run still needs of its workers."""

    samples: int
    seconds: float  # of one core
    memory: int  # of the largest sample
    memory_advice: str = ""  # how to need less


def combined(demands: list[Demand]) -> Demand:
    """What pieces of work need that are done one after another."""
    largest = max(demands, key=lambda each: each.memory)
    samples, seconds = sum(each.samples for each in demands), sum(each.seconds for each in demands)
    return Demand(samples, seconds, largest.memory, largest.memory_advice)


class Coordinator(Protocol):
    """The coordinator of a run, as its back end sees it."""

    ledger: Ledger
    workload: Workload

    def demand(self) -> Demand: ...
    def show_progress(self) -> None: ...
    def record(self, chunk: Chunk, report: Report, *, had_rival: bool = False) -> None: ...
    def abandon(self, point: Point) -> None: ...


Compute = Callable[[Coordinator], None]  # solves and writes every chunk that the ledger lists


class Workers(ABC):
    """A back end that has been started."""

    @abstractmethod
    def assigned(self, assignment: Assignment, demand: Demand) -> AbstractContextManager[Compute]:
        """Wait until the workers can work on a prepared store, and tell them of the run."""


class Backend(ABC):
    """A choice of where to compute. Making one starts nothing."""

    is_local = False  # whether it computes on this machine

    def capacity(self, demand: Demand) -> int:
        """The most threads that this back end would use. Refuses a sample that cannot fit."""
        return available_cores()

    def job_script(self) -> str | None:
        """The script that this back end would submit to a batch system, if it uses one."""
        return None

    def accept(self, experiment: Experiment) -> Experiment:
        """The experiment in a form that can reach the workers. Call this before `start`."""
        return portable(experiment)

    @abstractmethod
    def start(self, demand: Demand) -> AbstractContextManager[Workers]:
        """Start or reach the workers. A refusal here leaves the store untouched."""


def split_into_tasks(
    indices: list[int], seconds: float, unsent: int, threads: int
) -> list[list[int]]:
    """The indices of each task: one sample, or several if `seconds`, the time of one, is brief.

    `unsent` counts the samples that the run has yet to hand out to its `threads`.
    """
    size = 1
    if seconds < _FUSE_BELOW_SECONDS:
        filling = int(_TASK_SECONDS / max(seconds, 1e-6))
        size = max(1, min(filling, unsent // (TASKS_PER_THREAD * threads)))
    tasks = math.ceil(len(indices) / size)
    return [indices[start::tasks] for start in range(tasks)]
