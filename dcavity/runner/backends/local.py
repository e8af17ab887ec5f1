"""A Dask cluster on this machine: a scheduler here, and one child process for each worker.

Dask's LocalCluster starts workers through multiprocessing, which runs the user's script again in
each. These are plain child processes. Each reads the scheduler's address from a pipe, and ends as
soon as that pipe closes.

Where it is safe they are forked, and so begin with the libraries imported and the kernels loaded.
Otherwise each is a fresh interpreter, which takes a few seconds longer.
"""

import asyncio
import gc
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NoReturn

import dask
from distributed import Client, Worker

from dcavity.errors import DcavityError, InputError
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
from dcavity.runner.worker import ONE_THREAD

logger = logging.getLogger("dcavity")

# Ctrl-C reaches the whole process group, and only the coordinator should answer it.
_WORKER = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[2:]; "
    "from dcavity.runner.backends.local import serve; serve(sys.argv[1], 0)"
)
_SILENT_SECONDS = 5.0


class Local(Backend):
    is_local = True

    def __init__(self, workers: int | None, *, dashboard: bool, timeout: float | None) -> None:
        self._workers, self._dashboard, self._timeout = workers, dashboard, timeout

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
        with ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="dcavity-"))
            processes: list[_Process] = []
            stack.callback(_kill, processes)
            # A user's function may rely on state that a fork breaks or copies, such as the threads
            # of OpenMP or numpy's global generator.
            if _can_fork() and not demand.runs_user_code:
                demand.warm_up()
                _fork(processes, workers, scratch)
            if not processes:
                processes.extend(_spawn(scratch) for _ in range(workers))
                demand.warm_up()  # compile once, while they start
            # The cluster itself sees whether a silent worker is dead, or the laptop has slept.
            options = {"host": LOOPBACK, "port": 0, "worker_ttl": "30d"}
            client = stack.enter_context(own_scheduler(dashboard=self._dashboard, **options))
            stack.callback(_kill, processes)  # now first, or the scheduler would wait for them
            yield LocalCluster(client, self._timeout, processes, cores, scratch)


class LocalCluster(Cluster):
    def __init__(
        self,
        client: Client,
        timeout: float | None,
        processes: list["_Process"],
        cores: int,
        scratch: str,
    ) -> None:
        super().__init__(client, timeout)
        self.cores, self.threads = cores, len(processes)
        self._processes, self._scratch = processes, scratch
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
                self._processes[number] = _spawn(self._scratch)
                self._introduce(self._processes[number])
        connected = super().tend(demand)
        self._ever_connected |= connected
        self.threads = len(self._processes)
        self._kill_frozen()
        return connected

    def check_workers(self, demand: Demand) -> None:
        """They run this very installation, and `Local.capacity` has seen to their memory."""

    def _introduce(self, process: "_Process") -> None:
        assert process.stdin is not None
        with suppress(BrokenPipeError):  # `tend` will find it dead
            process.stdin.write(self.client.scheduler.address.encode())

    def _kill_frozen(self) -> None:
        """A silent worker may be in a long call that holds the GIL, but then it uses a core."""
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


class _Forked:
    """A forked worker, with as much of `subprocess.Popen` as a cluster uses."""

    def __init__(self, scratch: str, siblings: list["_Process"]) -> None:
        reading, writing = os.pipe()
        parent = os.getpid()
        try:
            # Python warns of threads, which `_fork` sees to.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self.pid = os.fork()
            if self.pid == 0:
                gc.freeze()  # the parent's garbage, such as an open file, is not ours to finalise
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGINT, signal.SIG_IGN)
                for number in (signal.SIGTERM, signal.SIGHUP):
                    if callable(signal.getsignal(number)):
                        signal.signal(number, signal.SIG_DFL)
                for pipe in (writing, *(each.stdin.fileno() for each in siblings if each.stdin)):
                    os.close(pipe)
                os.environ.update(ONE_THREAD)
                serve(scratch, reading)
        finally:
            if os.getpid() != parent:  # whatever happens, it must not go on with the user's script
                os._exit(1)
            os.close(reading)
        self.stdin: IO[bytes] = os.fdopen(writing, "wb", buffering=0)
        self._code: int | None = None

    def poll(self) -> int | None:
        return self.wait(os.WNOHANG)

    def wait(self, flags: int = 0) -> int | None:
        if self._code is None:
            try:
                pid, status = os.waitpid(self.pid, flags)
            except ChildProcessError:  # the program ignores SIGCHLD, so the code is lost
                pid, status = self.pid, 0
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


_Process = _Forked | subprocess.Popen[bytes]


def _can_fork() -> bool:
    """On macOS the system's libraries do not survive a fork, and a notebook has threads."""
    return sys.platform == "linux" and threading.active_count() == 1


def _fork(processes: list[_Process], count: int, scratch: str) -> None:
    """Add `count` forked workers, or none if another thread may have held a lock at the time.

    Libraries that are ready for a fork, such as OpenBLAS, end their threads just before it. So the
    threads are counted afterwards.
    """
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError, ValueError):
            stream.flush()  # or each child could print its copy of the buffer
    while _can_fork() and len(processes) < count:
        processes.append(_Forked(scratch, processes))
    for _ in range(5):
        with suppress(OSError):  # a thread that has ended stays listed for a moment
            names = [each.read_bytes() for each in Path("/proc/self/task").glob("*/comm")]
            # The allocator that pyarrow brings keeps its thread, but is ready as well.
            if len([name for name in names if not name.startswith(b"jemalloc")]) == 1:
                return
        time.sleep(0.005)
    _kill(processes)


def _spawn(scratch: str) -> _Process:
    command = [sys.executable, "-c", _WORKER, scratch, *map(str, sys.path)]
    return subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, env=os.environ | ONE_THREAD)


def _kill(processes: list[_Process]) -> None:
    """Killing is safe at any moment, and needs no sample to finish first."""
    for process in processes:
        process.kill()
    while processes:
        process = processes.pop()
        process.wait()
        assert process.stdin is not None
        process.stdin.close()


def serve(scratch: str, pipe: int) -> NoReturn:
    """Be a worker until the coordinator is gone."""

    def end_with_coordinator() -> None:
        os.read(pipe, 1)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    async def work() -> None:
        async with Worker(
            address,
            name=str(os.getpid()),
            nthreads=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            local_directory=scratch,
            memory_limit=0,
            death_timeout=60,
        ) as worker:
            await worker.finished()

    if not (address := os.read(pipe, 1024).decode()):
        end_with_coordinator()
    threading.Thread(target=end_with_coordinator, daemon=True).start()
    with dask.config.set(QUIET), silenced():
        asyncio.run(work())
    os._exit(0)  # without waiting for a sample that nobody will collect
