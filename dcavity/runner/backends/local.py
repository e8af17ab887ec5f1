"""A Dask cluster on this machine: a scheduler here, and one child process for each worker.

Dask's LocalCluster starts workers through multiprocessing, which runs the user's script again in
each. These are plain child processes. Each reads the scheduler's address from a pipe, and ends as
soon as that pipe closes.

Where it is safe they are forked, and so begin with the libraries imported and the kernels loaded.
Otherwise each is a fresh interpreter, which takes a few seconds longer.
"""

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn

import dask
from distributed import Client, Worker

from dcavity.errors import DcavityError, InputError
from dcavity.experiment import Experiment
from dcavity.resources import (
    available_cores,
    cpu_seconds,
    format_bytes,
    require_memory,
    shared_memory,
)
from dcavity.runner.backends.base import Backend, Demand
from dcavity.runner.backends.cluster import (
    LOOPBACK,
    PROCESS_BYTES,
    QUIET,
    Cluster,
    own_scheduler,
    silenced,
)
from dcavity.runner.backends.forking import Forked, can_fork, end_with_parent, meanwhile, was_alone
from dcavity.runner.worker import ONE_THREAD
from dcavity.sample import check_experiment, points_by_kind, warm_up

logger = logging.getLogger("dcavity")

# Ctrl-C reaches the whole process group, and only the coordinator should answer it.
_WORKER = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    "from dcavity.runner.backends.local import serve; serve(0)"
)
_SILENT_SECONDS = 5.0

_Process = Forked | subprocess.Popen[bytes]


class Local(Backend):
    """Worker processes on this machine, which the run starts and ends."""

    is_local = True

    def __init__(self, workers: int | None, *, dashboard: bool, timeout: float | None) -> None:
        self._workers, self._dashboard, self._timeout = workers, dashboard, timeout

    def accept(self, experiment: Experiment) -> Experiment:
        self._experiment = experiment
        return super().accept(experiment)

    def capacity(self, demand: Demand) -> int:
        """The workers asked for, or one for each core as far as memory allows."""
        require_memory(demand.memory, "one sample", demand.memory_advice)
        each, free = demand.memory + PROCESS_BYTES, shared_memory()
        if self._workers is None:
            return max(1, min(available_cores(), free // each, demand.samples))
        workers = max(1, min(self._workers, demand.samples))
        if workers * each > free:
            raise InputError(
                f"workers = {workers}, at {format_bytes(each)} each, needs "
                f"{format_bytes(workers * each)} of memory, but {format_bytes(free)} is available. "
                "Use fewer workers."
            )
        return workers

    @contextmanager
    def start(self, demand: Demand) -> Iterator[Cluster]:
        workers, cores = self.capacity(demand), available_cores()
        cores = min(self._workers or cores, cores)
        experiment = self._experiment
        with ExitStack() as stack:
            processes: list[_Process] = []
            stack.callback(_kill, processes)
            # A user's function may rely on state that a fork breaks or copies, such as the threads
            # of OpenMP or numpy's global generator.
            if can_fork() and not experiment.functions:
                if cores > 1:
                    _compile_on_two_cores(experiment)
                warm_up(experiment)
                _fork(processes, workers)
            if not processes:
                processes.extend(_spawn() for _ in range(workers))
                warm_up(experiment)  # compile once, while they start
            # The cluster itself sees whether a silent worker is dead, or the laptop has slept.
            options = {"host": LOOPBACK, "port": 0, "worker_ttl": "30d"}
            client = stack.enter_context(own_scheduler(dashboard=self._dashboard, **options))
            stack.callback(_kill, processes)  # now first, or the scheduler would wait for them
            yield LocalCluster(client, self._timeout, processes, cores)


class LocalCluster(Cluster):
    """Local workers that are running. One that dies or freezes is replaced."""

    def __init__(
        self,
        client: Client,
        timeout: float | None,
        processes: list[_Process],
        cores: int,
    ) -> None:
        super().__init__(client, timeout)
        self.cores, self.threads = cores, len(processes)
        self._processes = processes
        self._ever_connected = False
        self._deaths = 0
        self._last_active: dict[int, tuple[float, float]] = {}  # by pid: its CPU time, and when
        for process in processes:
            self._introduce(process)

    def tend(self, demand: Demand) -> bool:
        for number, process in enumerate(self._processes):
            if (code := process.poll()) is not None:
                self._deaths += 1
                if not self._ever_connected and self._deaths > 3 * len(self._processes):
                    raise DcavityError(f"local workers end with code {code} on starting.")
                logger.warning("A worker ended with code %d. Starting another.", code)
                _kill([process])
                self._processes[number] = _spawn()
                self._introduce(self._processes[number])
        connected = super().tend(demand)
        self._ever_connected |= connected
        self.threads = len(self._processes)
        self._kill_frozen()
        return connected

    def check_workers(self, demand: Demand) -> None:
        """Check nothing: they run this installation, and `Local.capacity` saw to their memory."""

    def _introduce(self, process: _Process) -> None:
        assert process.stdin is not None
        with suppress(BrokenPipeError):  # `tend` will find it dead
            process.stdin.write(self.client.scheduler.address.encode())

    def _kill_frozen(self) -> None:
        """Kill workers that neither answer nor use a core, as a long call with the GIL would."""
        silent = {each.name for each in self.workers if each.silent_seconds > _SILENT_SECONDS}
        now = time.monotonic()
        for process in (each for each in self._processes if str(each.pid) in silent):
            used = cpu_seconds(process.pid)
            before, since = self._last_active.get(process.pid, (None, now))
            if used != before:
                self._last_active[process.pid] = used, now
            elif now - since > (self.timeout or self.default_timeout):
                logger.warning("A worker has stood still for %.0f s, and is killed.", now - since)
                process.kill()


def _compile_on_two_cores(experiment: Experiment) -> None:
    """With an empty cache, a child compiles the small kernels while this compiles the largest."""
    kernels = [points[0].largest_kernel() for points in points_by_kind(experiment).values()]
    if all(kernels):

        def use_the_small_ones() -> None:
            check_experiment(experiment)
            warm_up(experiment)

        with meanwhile(use_the_small_ones):
            for compile_kernel in filter(None, kernels):
                compile_kernel()


def _fork(processes: list[Any], count: int) -> None:
    """Add `count` forked workers, or none if that turns out to be unsafe."""

    def work(pipe: int) -> None:
        os.environ.update(ONE_THREAD)
        serve(pipe)

    while can_fork() and len(processes) < count:
        processes.append(Forked(work, processes))
    if len(processes) < count or not was_alone():
        _kill(processes)


def _spawn() -> _Process:
    command = [sys.executable, "-c", _WORKER, *map(str, sys.path)]
    return subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, env=os.environ | ONE_THREAD)


def _kill(processes: list[_Process]) -> None:
    """Kill the workers and empty the list. This is safe at any moment, even within a sample."""
    for process in processes:
        process.kill()
    while processes:
        process = processes.pop()
        process.wait()
        assert process.stdin is not None
        process.stdin.close()


def serve(pipe: int) -> NoReturn:
    """Be a worker until the coordinator is gone."""

    async def work() -> None:
        # Dask wants a folder, but with no memory limit keeps nothing there. It goes at once,
        # because a worker that is killed could not remove it later.
        with tempfile.TemporaryDirectory(prefix="dcavity-", ignore_cleanup_errors=True) as scratch:
            worker = Worker(
                address,
                name=str(os.getpid()),
                nthreads=1,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                local_directory=scratch,
                memory_limit=0,
                death_timeout=60,
            )
        async with worker:
            await worker.finished()

    if address := os.read(pipe, 1024).decode():
        end_with_parent(pipe)
        with dask.config.set(QUIET), silenced():
            asyncio.run(work())
    os._exit(0)  # without waiting for a sample that nobody will collect
