"""A Dask cluster on this machine: a scheduler here, and one child process for each worker.

Dask's LocalCluster starts workers through multiprocessing, which runs the user's script again in
each. These are plain subprocesses, which end as soon as the pipe from this process closes.
"""

import asyncio
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, Worker

from dcavity.errors import DcavityError, InputError
from dcavity.resources import available_cores, format_bytes, require_memory, shared_memory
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
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[3:]; "
    "from dcavity.runner.backends.local import serve; serve(*sys.argv[1:3])"
)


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
        # A dead worker is seen directly. A silent one is in a user's function, or the laptop slept.
        scheduler = own_scheduler(
            dashboard=self._dashboard, host=LOOPBACK, port=0, worker_ttl="30d"
        )
        with tempfile.TemporaryDirectory(prefix="dcavity-") as scratch, scheduler as client:
            cluster = LocalCluster(client, self._timeout, workers, cores, scratch)
            try:
                cluster.start()
                yield cluster
            finally:
                cluster.stop()


class LocalCluster(Cluster):
    def __init__(
        self, client: Client, timeout: float | None, workers: int, cores: int, scratch: str
    ) -> None:
        super().__init__(client, timeout)
        self.threads = self._workers = workers
        self.cores, self._scratch = cores, scratch
        self._processes: list[subprocess.Popen[bytes]] = []
        self._ever_connected = False
        self._deaths = 0

    def start(self) -> None:
        while len(self._processes) < self._workers:
            address = self.client.scheduler.address
            arguments = [address, self._scratch, *map(str, sys.path)]
            self._processes.append(
                subprocess.Popen(
                    [sys.executable, "-c", _WORKER, *arguments],
                    stdin=subprocess.PIPE,
                    env=os.environ | ONE_THREAD,
                )
            )

    def tend(self, demand: Demand) -> bool:
        for process in [each for each in self._processes if each.poll() is not None]:
            self._processes.remove(process)
            process.communicate()
            self._deaths += 1
            if not self._ever_connected and self._deaths > 3 * self._workers:
                raise DcavityError(f"local workers end with code {process.returncode} on starting.")
            logger.warning("A worker ended with code %d. Starting another.", process.returncode)
        self.start()
        connected = super().tend(demand)
        self._ever_connected |= connected
        self.threads = self._workers
        return connected

    def check_workers(self, demand: Demand) -> None:
        """They run this very installation, and `Local.capacity` has seen to their memory."""

    def stop(self) -> None:
        # Killing is safe at any moment, and needs no sample to finish first.
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.communicate()


def serve(address: str, scratch: str) -> None:
    """Be a worker until the coordinator is gone."""

    def end_with_coordinator() -> None:
        os.read(0, 1)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    async def work() -> None:
        async with Worker(
            address,
            nthreads=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            local_directory=scratch,
            memory_limit=0,
            death_timeout=60,
        ) as worker:
            await worker.finished()

    threading.Thread(target=end_with_coordinator, daemon=True).start()
    with dask.config.set(QUIET), silenced():
        asyncio.run(work())
    os._exit(0)  # without waiting for a sample that nobody will collect
