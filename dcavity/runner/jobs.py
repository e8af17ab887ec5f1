"""Workers in batch jobs, which dask-jobqueue renders, submits and cancels.

Its own cluster classes replace an ended job only when adaptive, and not at all if the job held
several workers. So the jobs are counted here.
"""

import asyncio
import itertools
import logging
import math
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, Scheduler, Security

from dcavity.errors import DcavityError, InputError
from dcavity.runner.cluster import Cluster, own_scheduler
from dcavity.runner.jobfile import JobFile, read_job_file
from dcavity.runner.plan import Plan
from dcavity.store.files import Location

logger = logging.getLogger("dcavity")

_RESTART_SECONDS = 15.0  # for a job to restart a worker that crashed
_WORTH_A_WORKER_SECONDS = 60.0  # of remaining work, when the size is adaptive
_FIRST_POLL_SECONDS, _LAST_POLL_SECONDS = 2.0, 60.0
_MAX_STILLBORN = 3


@dataclass
class _Submitted:
    job: Any
    last_seen: float | None = None  # None until one of its workers connects
    workers: dict[str, bool] = field(default_factory=dict)  # address -> whether it has work


class JobCluster(Cluster):
    default_timeout = 24 * 3600.0  # queues are long

    def __init__(
        self, client: Client, timeout: float | None, file: JobFile, credentials: Path
    ) -> None:
        super().__init__(client, timeout)
        self._file, self._credentials = file, credentials
        self._threads_per_job = file.options["cores"]
        self._jobs: dict[str, _Submitted] = {}
        self._serial = itertools.count()
        # In a thread of its own, so that Ctrl-C cannot lose the id of a job being submitted.
        self._submitter = ThreadPoolExecutor(1)
        self._stillborn = 0
        self._poll_seconds = _FIRST_POLL_SECONDS
        self._polled = time.monotonic()

    def tend(self, seconds_left: float, samples_left: int) -> bool:
        connected = super().tend(seconds_left, samples_left)
        self._count_workers()
        self._drop_ended()
        threads = min(samples_left, seconds_left / _WORTH_A_WORKER_SECONDS)
        wanted = math.ceil(threads / self._threads_per_job)
        wanted = min(max(wanted, self._file.minimum, 1), self._file.maximum)
        while len(self._jobs) < wanted:
            self._submit()
        self._shrink(wanted)
        return connected

    def stop(self) -> None:
        self._submitter.shutdown()
        self._cancel(list(self._jobs))

    def _count_workers(self) -> None:
        workers = self.client.run_on_scheduler(_workers)
        for each in self._jobs.values():
            each.workers = {}
        for name, address, busy in workers:
            if submitted := self._jobs.get("-".join(name.split("-")[:2])):
                submitted.workers[address] = busy
                submitted.last_seen = time.monotonic()
                self._stillborn = 0

    def _drop_ended(self) -> None:
        now = time.monotonic()
        silent = {name: each for name, each in self._jobs.items() if not each.workers}
        ended = {
            name
            for name, each in silent.items()
            if each.last_seen is not None and now - each.last_seen > _RESTART_SECONDS
        }
        if silent and (listed := self._queue()) is not None:
            ended |= {name for name, each in silent.items() if each.job.job_id not in listed}
        for name in ended:
            logger.info("Job %s has ended.", silent[name].job.job_id)
            self._stillborn += silent[name].last_seen is None
        self._cancel(list(ended))
        if self._stillborn >= _MAX_STILLBORN and not any(j.workers for j in self._jobs.values()):
            logs = self._file.options.get("log_directory", "the working folder")
            raise DcavityError(f"jobs end before their workers connect. Their logs are in {logs}.")

    def _queue(self) -> set[str] | None:
        """The ids of this user's SLURM jobs, asked for less and less often. None if unknown."""
        if self._file.kind != "slurm" or time.monotonic() - self._polled < self._poll_seconds:
            return None
        self._polled = time.monotonic()
        self._poll_seconds = min(1.2 * self._poll_seconds, _LAST_POLL_SECONDS)
        command = ["squeue", "--me", "--all", "--noheader", "--format=%A"]
        try:
            answer = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        except (OSError, subprocess.SubprocessError):
            return None  # the time-outs cover it, as on other batch systems
        return set(answer.stdout.split())

    def _submit(self) -> None:
        name = f"job-{next(self._serial)}"
        job = self._file.job(self.client.scheduler.address, name, self._credentials)
        self._jobs[name] = _Submitted(job)
        try:
            self._submitter.submit(lambda: asyncio.run(job.start())).result()
        except (RuntimeError, ValueError, OSError) as error:
            del self._jobs[name]
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise DcavityError(f"{job.submit_command} refused the job: {reason}") from None
        logger.info("Submitted job %s.", job.job_id)

    def _shrink(self, wanted: int) -> None:
        """Give back surplus jobs that are queued or idle."""
        idle = [name for name, each in self._jobs.items() if not any(each.workers.values())]
        idle.sort(key=lambda name: bool(self._jobs[name].workers))
        self._cancel(idle[: max(0, len(self._jobs) - wanted)])

    def _cancel(self, names: list[str]) -> None:
        async def close(jobs: list[Any]) -> None:
            for start in range(0, len(jobs), 16):
                await asyncio.gather(*(job.close() for job in jobs[start : start + 16]))

        if names:
            with ThreadPoolExecutor(1) as thread:  # this one may be running a notebook's loop
                thread.submit(asyncio.run, close([self._jobs[name].job for name in names])).result()
            for name in names:
                del self._jobs[name]


def _workers(dask_scheduler: Scheduler) -> list[tuple[str, str, bool]]:
    return [
        (str(worker.name), address, bool(worker.processing or worker.has_what))
        for address, worker in dask_scheduler.workers.items()
    ]


@contextmanager
def job_cluster(
    location: Location, plan: Plan, *, dashboard: bool, timeout: float | None
) -> Iterator[Cluster]:
    """A scheduler in this process, and batch jobs that reach it over TLS."""
    file = read_job_file(location)
    file.require_memory(plan)
    command = file.example_job().submit_command.split()[0]
    if shutil.which(command) is None:
        raise InputError(f"{file.path} asks for {file.kind}, but {command} is not on the PATH.")
    if file.host is None and "interface" in file.options:
        address = {"interface": file.options["interface"]}
    else:
        address = {"host": file.host or socket.gethostname()}

    security = Security.temporary()
    with (
        _credentials(security, file) as credentials,
        own_scheduler(
            dashboard=dashboard, protocol="tls://", port=file.port, security=security, **address
        ) as client,
    ):
        logger.info("The scheduler listens on %s.", client.scheduler.address)
        cluster = JobCluster(client, timeout, file, credentials)
        try:
            yield cluster
        finally:
            cluster.stop()


@contextmanager
def _credentials(security: Security, file: JobFile) -> Iterator[Path]:
    """The run's key and certificate, in a folder that only this user can enter."""
    try:
        folder = tempfile.TemporaryDirectory(prefix=".dcavity-tls-", dir=file.shared_temp_directory)
    except OSError as error:
        raise InputError(f"{file.path}: cannot write to shared_temp_directory: {error}") from None
    with folder:
        for name in ("cert", "key"):
            path = Path(folder.name, f"{name}.pem")
            path.touch(mode=0o600)
            path.write_text(security.get_tls_config_for_role("worker")[name])
        yield Path(folder.name)
