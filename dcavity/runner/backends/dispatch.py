"""Feed a run's samples to a Dask cluster, a bounded number at a time, and outlive its workers."""

import itertools
import math
import queue
import time
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker

from dcavity.errors import DcavityError
from dcavity.runner import worker
from dcavity.runner.backends import tasks
from dcavity.runner.backends.base import TASKS_PER_THREAD, Coordinator, Demand, split_into_tasks
from dcavity.runner.backends.internals import WorkerState
from dcavity.runner.backends.stalls import Watchdog
from dcavity.runner.backends.tasks import CrashError, Order, StoreAccessError
from dcavity.runner.worker import Report
from dcavity.store.chunks import Chunk, Point

_TICK_SECONDS = 0.5
_MAX_LOST_WRITES = 20
_WRITE_PRIORITY = 10**6
_HOPELESS_CRASHES = 5  # samples in a row, at one point of the sweep
_STRANDED_SECONDS = 6.0  # longer than any heartbeat, which tells what a worker has begun
_GROWTH = 3  # the factor by which an adaptive cluster is invited to grow at a time
_MAX_SHOWN_TASKS = 4000


class _Cluster(Protocol):
    """What the dispatcher needs of a `cluster.Cluster`."""

    client: Client
    timeout: float | None
    workers: list[WorkerState]
    threads: int
    cores: int | None
    may_grow: bool

    def tend(self, demand: Demand) -> bool: ...


@dataclass(eq=False)
class _Work:
    """A chunk under way."""

    chunk: Chunk
    rank: int
    sample_seconds: float
    solving: int = 0
    solved: dict[Future, list[int]] = field(default_factory=dict)
    since: float = field(default_factory=time.monotonic)
    is_writing: bool = False
    lost_writes: int = 0


class _Task(NamedTuple):
    work: _Work
    indices: list[int]
    is_write: bool
    deaths: int = 0  # of workers that held it


class Dispatcher:
    """Submits the tasks that solve a chunk's samples, then the one that writes them.

    A chunk never has two writes in flight, so a run needs no locks. `name` is that of the run's
    `tasks.Delivery`.
    """

    def __init__(self, cluster: _Cluster, name: str, run: Coordinator) -> None:
        self._cluster, self._name, self._run = cluster, name, run
        self._client, self._workload = cluster.client, run.workload
        self._chunks = enumerate(run.ledger.chunks())
        self._unsent = run.workload.unsolved.total()
        self._pending: dict[Future, _Task] = {}
        self._solving, self._solving_seconds = 0, 0.0
        self._settled: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._unsettled: list[Future] = []  # ended, but lost with their worker
        self._crashes: Counter[Point] = Counter()
        self._abandoned = run.ledger.abandoned
        self._threads = threads_per_sample(
            run.workload.fractions(), cluster.cores or cluster.threads
        )
        self._news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._topic, self._serial = uuid.uuid4().hex, itertools.count()
        self._watchdog = Watchdog(name, cluster.timeout)
        self._target_seconds = parse_timedelta(
            dask.config.get("distributed.adaptive.target-duration")
        )

    def run(self) -> None:
        self._client.subscribe_topic(self._topic, self._news.put)
        try:
            self._loop()
        finally:
            with suppress(Exception):  # the scheduler may be gone
                self._client.unsubscribe_topic(self._topic)
            # Dropping its futures is what cancels a task.
            for future, task in self._pending.items():
                for each in (future, *task.work.solved):
                    each.release()

    def _loop(self) -> None:
        next_tick = time.monotonic() + _TICK_SECONDS
        while True:
            self._fill()
            if not self._pending:
                return
            with suppress(queue.Empty):
                self._settle(self._settled.get(timeout=_TICK_SECONDS))
            if time.monotonic() > next_tick:
                self._tick()
                next_tick = time.monotonic() + _TICK_SECONDS

    def _tick(self) -> None:
        """Look after the cluster, show progress, write what is due, and watch for a stall."""
        self._cluster.tend(self._run.demand())
        solves = [task for task in self._pending.values() if not task.is_write]
        running = self._workload.running
        while not self._news.empty():
            _, (point, index, fraction) = self._news.get()
            running[tuple(point), index] = fraction
            self._watchdog.note_progress()
        if running:  # news may arrive after its sample
            under_way = {(task.work.chunk.point, i) for task in solves for i in task.indices}
            self._workload.running = {key: running[key] for key in running.keys() & under_way}
        self._run.show_progress()
        for task in solves:
            self._write_if_due(task.work)
        while self._unsettled:
            self._unsettled.pop().add_done_callback(self._settled.put)

        workers = self._cluster.workers
        points = {task.work.chunk.point for task in solves}
        self._watchdog.check(workers, max(map(self._workload.sample_seconds, points), default=0))
        if self._watchdog.seconds > _STRANDED_SECONDS:
            stranded = set(self._watchdog.stranded(workers))
            for future in [each for each in self._pending if each.key in stranded]:
                task = self._drop(future)
                future.release()
                self._send_again(task, task.deaths)

    def _fill(self) -> None:
        """Submit further chunks, until the cluster has enough to do."""
        threads = self._cluster.threads
        while self._has_room(TASKS_PER_THREAD * threads):
            if (item := next(self._chunks, None)) is None:
                return
            rank, (chunk, indices) = item
            if chunk.point not in self._abandoned:
                seconds = self._workload.sample_seconds(chunk.point, indices)
                groups = split_into_tasks(indices, seconds, self._unsent, threads)
                self._solve(_Work(chunk, rank, seconds), groups)
            self._unsent -= len(indices)

    def _has_room(self, window: int) -> bool:
        """Whether to submit another chunk, when `window` tasks keep the cluster busy."""
        writing = len(self._pending) - self._solving
        if writing >= window:
            return False
        if self._solving < window:
            return True
        if not (self._cluster.may_grow and self._workload.timed):
            return False
        # An adaptive cluster grows until it can finish the tasks in sight in a set time.
        enough = _GROWTH * self._target_seconds * self._cluster.threads
        return self._solving_seconds < enough and self._solving < _MAX_SHOWN_TASKS

    def _solve(self, work: _Work, groups: list[list[int]], deaths: int = 0) -> None:
        function = tasks.solve_suspect if deaths else tasks.solve
        point, owns_machine = work.chunk.point, bool(self._cluster.cores)
        order = Order(self._name, point, self._threads[point], owns_machine, self._topic)
        futures = self._client.map(
            partial(function, order=order),
            groups,
            key=[self._key("solve") for _ in groups],
            priority=deaths or -work.rank,  # suspects first, to find a culprit in few deaths
        )
        work.solving += len(groups)
        self._solving += len(groups)
        for future, indices in zip(futures, groups, strict=True):
            self._solving_seconds += work.sample_seconds * len(indices)
            self._watch(future, _Task(work, indices, False, deaths))

    def _write_if_due(self, work: _Work) -> None:
        """Write a chunk once it is solved, or the solved part of one that takes long."""
        is_early = work.solving and time.monotonic() - work.since <= worker.WRITE_AFTER_SECONDS
        if work.is_writing or is_early or not work.solved:
            return
        future = self._client.submit(
            partial(tasks.write, run=self._name, chunk=work.chunk),
            list(work.solved),
            key=self._key("write"),
            priority=_WRITE_PRIORITY,
        )
        indices = [index for group in work.solved.values() for index in group]
        work.solved, work.since, work.is_writing = {}, time.monotonic(), True
        self._watch(future, _Task(work, indices, is_write=True))

    def _key(self, name: str) -> tuple[str, int]:
        return f"{name}-{self._topic}", next(self._serial)

    def _watch(self, future: Future, task: _Task) -> None:
        self._pending[future] = task
        future.add_done_callback(self._settled.put)

    def _settle(self, future: Future) -> None:
        """Take in a task that has ended, well or badly."""
        if future not in self._pending:
            return
        task, status = self._pending[future], future.status
        if status == "cancelled":
            raise DcavityError("the run's tasks were cancelled on the scheduler.")
        if status not in ("finished", "error"):
            self._unsettled.append(future)
            return
        error = report = None
        try:
            if status == "error":
                error = future.exception(_TICK_SECONDS)
            if task.is_write and not error:
                report = future.result(_TICK_SECONDS * 10)
        except (TimeoutError, KilledWorker):
            self._unsettled.append(future)
            return

        work = self._drop(future).work
        if error:
            self._recover(task, error)
        elif report:
            # A writer that was given up may only have seemed dead.
            self._run.record(work.chunk, report, had_rival=work.lost_writes > 0)
        else:
            work.solved[future] = task.indices
            self._crashes[work.chunk.point] = 0
            self._workload.advance(work.chunk.point, task.indices)
            self._run.show_progress()
        if not isinstance(error, StoreAccessError):
            self._watchdog.note_progress()
        self._write_if_due(work)

    def _drop(self, future: Future) -> _Task:
        task = self._pending.pop(future)
        if task.is_write:
            task.work.is_writing = False
        else:
            task.work.solving -= 1
            self._solving -= 1
            self._solving_seconds -= task.work.sample_seconds * len(task.indices)
        return task

    def _recover(self, task: _Task, error: BaseException) -> None:
        chunk = task.work.chunk
        if isinstance(error, KilledWorker):
            self._send_again(task, task.deaths + 1)
        elif isinstance(error, StoreAccessError):
            self._watchdog.store_error = str(error)
            self._send_again(task, task.deaths)
        elif isinstance(error, CrashError):
            self._run.record(chunk, Report([], {task.indices[0]: str(error)}, None, Counter()))
            self._workload.advance(chunk.point, task.indices)
            self._crashes[chunk.point] += 1
            if self._crashes[chunk.point] >= _HOPELESS_CRASHES:
                self._abandon(chunk.point)
        elif isinstance(error, DcavityError | OSError):
            raise error
        else:
            raise DcavityError(f"a task failed on its worker: {error!r}") from error

    def _send_again(self, task: _Task, deaths: int) -> None:
        """Solve a lost task's samples anew: one by one, if any of them may kill its worker."""
        work, indices = task.work, task.indices
        if task.is_write:
            self._workload.advance(work.chunk.point, indices, by=-1)
            work.lost_writes += 1
            if work.lost_writes > _MAX_LOST_WRITES:
                raise DcavityError("workers keep failing before they can write their samples.")
        if work.chunk.point not in self._abandoned:
            is_one_by_one = deaths > 0 or task.is_write
            groups = [[index] for index in indices] if is_one_by_one else [indices]
            self._solve(work, groups, deaths)

    def _abandon(self, point: Point) -> None:
        self._run.abandon(point)
        for future, task in list(self._pending.items()):
            if task.work.chunk.point == point and not task.is_write:
                self._drop(future)
                future.release()
                self._write_if_due(task.work)


def threads_per_sample(fractions: dict[Point, float], cores: int) -> dict[Point, int]:
    """The threads of a sample at each point: as large a part of the cores as it is of the work."""
    return {point: max(1, math.ceil(cores * part - 1e-6)) for point, part in fractions.items()}
