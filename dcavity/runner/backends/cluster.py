"""A Dask cluster as a run sees it: wait for its workers, check them, and hand them the work."""

import importlib.util
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster
from distributed.comm import CommClosedError

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.resources import format_bytes
from dcavity.runner.backends import internals, tasks
from dcavity.runner.backends.base import Compute, Demand, Workers
from dcavity.runner.backends.dispatch import Dispatcher
from dcavity.runner.backends.internals import WorkerState
from dcavity.runner.backends.tls import isolate_tls_errors
from dcavity.runner.worker import Assignment

logger = logging.getLogger("dcavity")

LOOPBACK = "127.0.0.1"
PROCESS_BYTES = 250 * 2**20  # a worker with its libraries loaded
# Profiling and ticking would take CPU time from the samples.
QUIET = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
_LOST = "the connection to the Dask scheduler was lost."


class Cluster(Workers):
    """The workers behind a Dask client. A subclass that starts its own replaces them in `tend`."""

    default_timeout = 600.0  # seconds without any worker
    cores: int | None = None  # of this machine, if the workers have it to themselves
    may_grow = False  # whether someone else may add workers for the tasks that they see

    def __init__(self, client: Client, timeout: float | None = None) -> None:
        isolate_tls_errors(client.scheduler.address)
        self.client, self.timeout = client, timeout
        self.workers: list[WorkerState] = []
        self.threads = 1
        self._last_seen = time.monotonic()
        self._is_admitted = False

    @cached_property
    def _census(self) -> Callable[[], list[WorkerState]]:
        return internals.worker_census(self.client)

    def tend(self, demand: Demand) -> bool:
        """Update the list of workers, and say whether there is any. Call this twice a second."""
        if self.client.status != "running":
            raise DcavityError(_LOST)
        with suppress(CommClosedError):  # one connection may break; the next call opens another
            self.workers = self._census()
        self.threads = max(sum(worker.threads for worker in self.workers), 1)
        patience = self.timeout or self.default_timeout
        if self.workers:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > patience:
            raise DcavityError(f"the cluster has had no worker for {patience:g} s. {self.advice()}")
        return bool(self.workers)

    def advice(self) -> str:
        """What to do when no worker comes."""
        return "Check that its workers start and can reach the scheduler, or raise the timeout."

    def admit(self, demand: Demand) -> None:
        """Wait for the first worker, and check those that are there by then."""
        if self._is_admitted:
            return
        self._last_seen = start = time.monotonic()
        while not self.tend(demand):
            time.sleep(min(0.01 + (time.monotonic() - start) / 20, 0.5))
        self.check_workers(demand)
        self._is_admitted = True

    def check_workers(self, demand: Demand) -> None:
        """Refuse workers that lack this Python, this dcavity, or the memory for a sample."""
        limits = _ask(self.client, internals.memory_of, workers=require_same_software(self.client))
        for address, (limit, fraction, threads) in limits.items():
            if not limit:
                continue
            usable = max(limit * fraction - PROCESS_BYTES, 0) / threads
            if demand.memory > usable:
                raise InputError(
                    f"one sample needs {format_bytes(demand.memory)}, but worker {address} has "
                    f"{format_bytes(limit / threads)} for each thread, of which a sample can use "
                    f"{format_bytes(usable)}. {demand.memory_advice}"
                )

    @contextmanager
    def assigned(self, assignment: Assignment, demand: Demand) -> Iterator[Compute]:
        with self.watched():
            self.admit(demand)
            with tasks.delivered(self.client, assignment) as name:
                _ask(self.client, tasks.check, name)
                yield lambda run: Dispatcher(self, name, run).run()

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Name a lost scheduler as the cause of whichever call happens to fail first."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            time.sleep(0.2)  # for the client to find out
            if self.client.status != "running":
                raise DcavityError(_LOST) from error
            if isinstance(error, CommClosedError):  # an OSError, but not one of the store
                raise DcavityError(f"a connection within the cluster broke: {error}.") from error
            raise


def _ask(
    client: Client, function: Any, *arguments: Any, workers: list[str] | None = None
) -> dict[str, Any]:
    """What a function returns on each living worker, by address."""
    answers = client.run(function, *arguments, workers=workers, on_error="return")
    for address, answer in answers.items():
        if isinstance(answer, InputError):
            raise InputError(str(answer).replace("a worker", f"worker {address}"))
        # An OSError means that it has just died, which a worker may do at any time.
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise InputError(f"worker {address} cannot load the experiment: {answer!r}")
    return {address: each for address, each in answers.items() if not isinstance(each, OSError)}


def require_same_software(client: Client) -> list[str]:
    """The addresses of the workers, once they and the scheduler are known to match this process."""

    def version() -> str | None:  # nested, so that it travels to processes that lack dcavity
        try:
            import dcavity
        except ImportError:
            return None
        return getattr(dcavity, "__version__", None)

    # Python first, with no code sent: functions travel as bytecode, which crashes another Python.
    versions: Any = client.get_versions()
    found = {f"worker {address}": each for address, each in versions["workers"].items()}
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    for who, each in ({"the scheduler": versions["scheduler"]} | found).items():
        theirs = ".".join(each["host"]["python"].split(".")[:2])
        if theirs != ours:
            raise InputError(
                f"{who} runs Python {theirs}, but this is Python {ours}. Start the whole "
                "cluster from an environment like this one."
            )
    workers = list(versions["workers"])
    found = {f"worker {at}": each for at, each in _ask(client, version, workers=workers).items()}
    found["the scheduler"] = client.run_on_scheduler(version)
    for who, theirs in found.items():
        if theirs != dcavity.__version__:
            has = f"has dcavity {theirs}" if theirs else "cannot import dcavity"
            raise InputError(
                f"{who} {has}. Install dcavity {dcavity.__version__}, the version that runs "
                "here, on the whole cluster."
            )
    return workers


@contextmanager
def own_scheduler(*, dashboard: bool, **options: Any) -> Iterator[Client]:
    """A scheduler in this process, which therefore ends with it. Its web server is on loopback."""
    if dashboard and importlib.util.find_spec("bokeh") is None:
        raise InputError("the dashboard needs bokeh. Install dcavity's 'cluster' extra.")
    options |= {
        "dashboard": dashboard,
        "dashboard_address": f"{LOOPBACK}:0",
        "allowed_failures": 0,  # the dispatcher decides what to try again
    }
    with ExitStack() as stack:
        stack.enter_context(silenced())
        with dask.config.set(QUIET):
            try:
                spec = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options},
                    security=options.get("security"),
                )
            except RuntimeError as error:
                raise InputError(f"cannot start a Dask scheduler: {error.__cause__}") from None
        stack.enter_context(spec)
        client = Client(spec, set_as_default=False)
        stack.callback(client.close)  # `with client` would make it the default
        if dashboard:
            logger.info("Dashboard: %s", client.dashboard_link)
        yield client


@contextmanager
def silenced() -> Iterator[None]:
    """Hide Dask's own log. It tells of dead workers at length, and a run recovers from those."""
    names = ["distributed", "distributed.client", "distributed.gc", "bokeh", "tornado.application"]
    loggers = [logging.getLogger(name) for name in names]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
