"""Samples one after another in this process, with no Dask: one job of a job array."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from dcavity.experiment import Experiment
from dcavity.resources import require_memory
from dcavity.runner import worker
from dcavity.runner.backends.base import Backend, Compute, Coordinator, Demand, Workers
from dcavity.runner.worker import Assignment
from dcavity.sample import warm_up
from dcavity.store.chunks import Point


class InProcess(Backend, Workers):
    """This process as the only worker."""

    is_local = True

    def accept(self, experiment: Experiment) -> Experiment:
        warm_up(experiment)
        return experiment

    @contextmanager
    def start(self, demand: Demand) -> Iterator[Workers]:
        require_memory(demand.memory, "one sample", demand.memory_advice)
        yield self

    @contextmanager
    def assigned(self, assignment: Assignment, demand: Demand) -> Iterator[Compute]:
        assignment.is_warm = True
        yield partial(_compute, assignment)


def _compute(assignment: Assignment, run: Coordinator) -> None:
    def tell(point: Point, index: int, fraction: float) -> None:
        run.workload.running[point, index] = fraction
        run.show_progress()

    for chunk, indices in run.ledger.chunks():
        solved, since = [], time.monotonic()
        for index in indices:
            solved.append(assignment.solve(chunk.point, [index], tell=tell))
            run.workload.advance(chunk.point, [index])
            run.show_progress()
            if index == indices[-1] or time.monotonic() - since > worker.WRITE_AFTER_SECONDS:
                run.record(chunk, assignment.write(chunk, solved))
                solved, since = [], time.monotonic()
