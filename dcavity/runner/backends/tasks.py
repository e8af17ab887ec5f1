"""The tasks that Dask workers run, and how a run's assignment reaches each worker once."""

import errno
import io
import itertools
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

from distributed import Client, Worker, WorkerPlugin, get_worker

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.resources import cpu_seconds
from dcavity.runner.backends import internals
from dcavity.runner.backends.sending import Parcel
from dcavity.runner.backends.tls import isolate_tls_errors
from dcavity.runner.worker import Assignment, Report, Solved
from dcavity.store.chunks import Chunk, Point
from dcavity.store.files import SCRATCH, Files
from dcavity.store.metadata import ROOT

MAX_CRASHES = 3
# An assignment may hold bytecode, which crashes any other Python.
_VERSION = f"{dcavity.__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"
_RUNS = f"{SCRATCH}/runs"
_RETRY_PAUSES = (0.1, 0.4, 1.5, 3.0)
_CPU_WINDOW_SECONDS = 5.0
_IDLE_LOAD = 0.04  # of a core: Dask's own threads stay below it

_T = TypeVar("_T")


class CrashError(DcavityError):
    """A sample has killed every worker that took it up."""


class StoreAccessError(DcavityError):
    """A worker could not read the store this time, so its task should be sent again."""


class Order(NamedTuple):
    """How to solve some samples."""

    run: str  # the name of its `Delivery`
    point: Point
    threads: int
    owns_machine: bool  # otherwise a sample keeps within its worker's threads
    topic: str  # of the events that tell how far a long sample has come


class Delivery(WorkerPlugin):
    """A run on one worker. The scheduler hands it to each, and to those that join later.

    A user's function may bring much data, so tasks carry only the name of this. The assignment
    stays sealed until the worker's version is known to match.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.name = f"dcavity-{uuid.uuid4().hex}"
        self._version = _VERSION
        self._parcel = Parcel(assignment)
        self._has_user_code = bool(assignment.experiment.functions)
        self._assignment: Assignment | None = None
        self._sees_store = False

    def setup(self, worker: Worker) -> None:
        isolate_tls_errors(worker.address)
        self._lock = threading.Lock()
        self._running: dict[Any, float] = {}  # when each task began
        self._cpu: tuple[float, float] | None = None  # a time, and the CPU time until then
        self._is_computing = True
        worker.metrics[self.name] = self._activity
        # Workers are killed and not asked to exit, so a user's print must not wait in a buffer.
        if isinstance(sys.stdout, io.TextIOWrapper) and not self._parcel.is_at_home:
            with suppress(OSError, ValueError):
                sys.stdout.reconfigure(line_buffering=True)

    def teardown(self, worker: Worker) -> None:
        worker.metrics.pop(self.name, None)
        self._parcel.withdraw()

    def user_code(self, *, wait: bool = True) -> AbstractContextManager[None]:
        """The context in which the user's functions are loaded and called."""
        return self._parcel.in_use(wait=wait) if self._has_user_code else nullcontext()

    def open(self) -> Assignment:
        """The assignment, once this worker is known to be fit. Call it within `user_code`."""
        # Workers that join during a run have missed the checks made before it.
        if self._version != _VERSION:
            raise InputError(f"a worker has dcavity {_VERSION}, not {self._version}.")
        with self._lock:
            if self._assignment is None:
                self._assignment = self._parcel.unpack()
            assignment = self._assignment
            if not self._sees_store:
                _require_visible(assignment.store.files, f"{_RUNS}/{self.name}")
                for source in assignment.sources:
                    _require_visible(source.store.files, ROOT)
                self._sees_store = True
        return assignment

    @contextmanager
    def working(self, key: Any) -> Iterator[Assignment]:
        self._running[key] = time.monotonic()
        try:
            with self.user_code():
                yield self.open()
        finally:
            self._running.pop(key, None)
            with suppress(AttributeError, OSError, ValueError):  # there may be no stream
                sys.stdout.flush()  # a last line without a newline

    def _activity(self, _: Worker) -> tuple[list[Any], bool]:
        """For each heartbeat: the run's tasks under way here, and whether they use a processor."""
        running, now = dict(self._running), time.monotonic()
        if now - min(running.values(), default=now) < _CPU_WINDOW_SECONDS:
            self._cpu, self._is_computing = None, True
        elif self._cpu is None or now - self._cpu[0] >= _CPU_WINDOW_SECONDS:
            # Less this thread, which is Dask's event loop.
            used = cpu_seconds(os.getpid()) - time.thread_time()
            if self._cpu:
                self._is_computing = used - self._cpu[1] > _IDLE_LOAD * (now - self._cpu[0])
            self._cpu = now, used
        return list(running), self._is_computing


@contextmanager
def delivered(client: Client, assignment: Assignment) -> Iterator[str]:
    """Keep an assignment on a cluster's workers, and yield its name there.

    A file of that name in the store lets a worker prove that it sees this very store.
    """
    delivery, files = Delivery(assignment), assignment.store.files
    name = delivery.name
    files.update(f"{_RUNS}/{name}", lambda _: b"")
    try:
        client.register_plugin(internals.PluginOwner(name, client.id))
        for attempt in itertools.count(1):
            try:
                client.register_plugin(delivery)
                break
            except OSError:  # a worker has just died, which it may do at any time
                if attempt == MAX_CRASHES:
                    raise
        del delivery
        yield name
    finally:
        if client.status == "running":
            with suppress(Exception):  # the scheduler may be gone
                client.run_on_scheduler(internals.remove_plugins, name)
        with suppress(OSError):
            for key in files.keys(_RUNS):
                if key.startswith(f"{_RUNS}/{name}"):
                    files.delete(key)


def _patiently(action: Callable[[], _T]) -> _T:
    """Try again after an error that may pass, as when a file server restarts or S3 is busy."""
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise
        time.sleep(pause)
    return action()


def _require_visible(files: Files, key: str) -> None:
    """Raise unless a file can be read. Only one that stays absent or forbidden is bad input."""

    def read() -> None:
        if files.read(key) is None:  # a file server may show a new file late
            raise FileNotFoundError("Put it on a file system that all workers share, or on S3.")

    try:
        _patiently(read)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"a worker cannot see the store {files.location}. {error}") from None
    except OSError as error:
        raise StoreAccessError(f"workers cannot read {files.location}: {error}.") from None


def _delivery(worker: Worker, run: str) -> Delivery:
    delivery = worker.plugins[run]
    assert isinstance(delivery, Delivery)
    return delivery


def _working(run: str) -> AbstractContextManager[Assignment]:
    worker = get_worker()
    return _delivery(worker, run).working(worker.get_current_task())


def check(run: str, dask_worker: Worker) -> None:
    """Raise unless this worker can take part in the run."""
    delivery = _delivery(dask_worker, run)
    # This is Dask's event loop, which must not wait. The run's tasks will try again.
    with suppress(StoreAccessError, BlockingIOError), delivery.user_code(wait=False):
        delivery.open()


def solve(indices: Sequence[int], *, order: Order) -> Solved:
    """The task that solves some samples of one chunk."""
    worker, threads = get_worker(), order.threads
    if not order.owns_machine:
        threads = min(threads, internals.threads_of(worker))
    with _working(order.run) as assignment:
        return assignment.solve(
            order.point, indices, threads, lambda *news: worker.log_event(order.topic, news)
        )


def solve_suspect(indices: Sequence[int], *, order: Order) -> Solved:
    """Solve a sample whose worker died, counting in the store the attempts that never end.

    Dask blames every task that a dead worker held. The count finds the one that was running.
    """
    with _working(order.run) as assignment:
        files = assignment.store.files
    key = "-".join(map(str, (f"{_RUNS}/{order.run}", *order.point, *indices)))
    attempts = _patiently(lambda: files.read(key)) or b""
    if len(attempts) >= MAX_CRASHES:
        raise CrashError(
            f"its worker died each of {MAX_CRASHES} times; it may crash, or need more memory "
            "or walltime"
        )
    _patiently(lambda: files.update(key, lambda _: attempts + b"|"))
    solved = solve(indices, order=order)
    _patiently(lambda: files.delete(key))
    return solved


def write(solved: Sequence[Solved], *, run: str, chunk: Chunk) -> Report:
    """The task that writes solved samples into their chunk of the store."""
    with _working(run) as assignment:
        report = _patiently(lambda: assignment.write(chunk, solved))
        return report._replace(has_locks=_patiently(assignment.store.files.has_locks))
