"""Workers in batch jobs, which dask-jobqueue renders, submits and cancels.

Its own cluster classes replace an ended job only when adaptive, and not at all if the job held
several workers. So the jobs are counted here.
"""

import asyncio
import itertools
import logging
import math
import shutil
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, Security

from dcavity.errors import DcavityError, InputError
from dcavity.runner.backends.base import Backend, Demand
from dcavity.runner.backends.cluster import Cluster, own_scheduler
from dcavity.runner.batch import Queue, refusal
from dcavity.runner.jobfile import JobFile, read_job_file
from dcavity.runner.roster import Finishers, connected_workers
from dcavity.store.files import Location

logger = logging.getLogger("dcavity")

_RESTART_SECONDS = 15.0  # for a job to restart a worker that crashed
_WORTH_A_WORKER_SECONDS = 60.0  # of remaining work, when the size is adaptive
_MAX_STILLBORN = 3


@dataclass
class _Submitted:
    job: Any
    last_seen: float | None = None  # None until one of its workers connects
    workers: dict[str, bool] = field(default_factory=dict)  # address -> whether it has work
    busy_since: float | None = None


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
        self._queue = Queue(file.kind)
        self._finishers = Finishers(client.cluster.scheduler)
        self._has_warned = False

    def tend(self, demand: Demand) -> bool:
        connected = super().tend(demand)
        self._count_workers()
        self._drop_ended()
        threads = min(demand.samples, demand.seconds / _WORTH_A_WORKER_SECONDS)
        wanted = math.ceil(threads / self._threads_per_job)
        wanted = min(max(wanted, self._file.minimum, 1), self._file.maximum)
        while len(self._jobs) < wanted:
            self._submit()
        self._shrink(wanted)
        self._queue.report(self._waiting(), is_idle=not connected)
        return connected

    def stop(self) -> None:
        self._submitter.shutdown()
        self._cancel(list(self._jobs))

    def _waiting(self) -> list[str]:
        return [each.job.job_id for each in self._jobs.values() if each.last_seen is None]

    def advice(self) -> str:
        jobs = self._queue.describe(self._waiting())
        return f"Jobs: {jobs}. {super().advice()}" if jobs else super().advice()

    def _count_workers(self) -> None:
        workers = self.client.run_on_scheduler(connected_workers)
        for each in self._jobs.values():
            each.workers = {}
        for name, address, busy in workers:
            if submitted := self._jobs.get(name):
                submitted.workers[address] = busy
                submitted.last_seen = time.monotonic()
                if busy and submitted.busy_since is None:
                    submitted.busy_since = submitted.last_seen
                self._stillborn = 0

    def _drop_ended(self) -> None:
        now = time.monotonic()
        silent = {name: each for name, each in self._jobs.items() if not each.workers}
        ended = {
            name
            for name, each in silent.items()
            if each.last_seen is not None and now - each.last_seen > _RESTART_SECONDS
        }
        if silent and (listed := self._queue.poll()) is not None:
            ended |= {name for name, each in silent.items() if each.job.job_id not in listed}
        for name in ended:
            logger.info("Job %s has ended.", silent[name].job.job_id)
            self._stillborn += silent[name].last_seen is None
            if name not in self._finishers.jobs:
                self._warn_of_walltime(silent[name])
        self._cancel(list(ended))
        if self._stillborn >= _MAX_STILLBORN and not any(j.workers for j in self._jobs.values()):
            logs = self._file.options.get("log_directory", "the working folder")
            raise DcavityError(f"jobs end before their workers connect. Their logs are in {logs}.")

    def _warn_of_walltime(self, ended: _Submitted) -> None:
        if ended.busy_since and ended.last_seen and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Job %s worked for %.0f s and finished no sample. If it reached its walltime, so "
                "will the next: raise walltime in %s. --dry-run estimates a sample's time.",
                ended.job.job_id,
                ended.last_seen - ended.busy_since,
                self._file.path,
            )

    def _submit(self) -> None:
        name = f"job-{next(self._serial)}"
        job = self._file.job(self.client.scheduler.address, name, self._credentials)
        self._jobs[name] = _Submitted(job)
        try:
            self._submitter.submit(lambda: asyncio.run(job.start())).result()
        except (RuntimeError, ValueError, OSError) as error:
            del self._jobs[name]
            command = job.submit_command.strip()
            raise DcavityError(f"{command} refused the job: {refusal(error)}") from None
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


class BatchJobs(Backend):
    def __init__(self, location: Location, *, dashboard: bool, timeout: float | None) -> None:
        self._location, self._dashboard, self._timeout = location, dashboard, timeout

    def capacity(self, demand: Demand) -> int:
        file = read_job_file(self._location)
        file.require_memory(demand)
        return file.maximum * file.options["cores"]

    def job_script(self) -> str:
        return read_job_file(self._location).example_job().job_script()

    def start(self, demand: Demand) -> Any:
        return job_cluster(self._location, demand, dashboard=self._dashboard, timeout=self._timeout)


@contextmanager
def job_cluster(
    location: Location, demand: Demand, *, dashboard: bool, timeout: float | None
) -> Iterator[Cluster]:
    """A scheduler in this process, and batch jobs that reach it over TLS."""
    file = read_job_file(location)
    file.require_memory(demand)
    command = file.example_job().submit_command.split()[0]
    if shutil.which(command) is None:
        raise InputError(f"{file.path} asks for {file.kind}, but {command} is not on the PATH.")
    if file.host is None and file.is_on_loopback:
        logger.warning(
            "This machine's name, %s, resolves to loopback, where no other node can reach the "
            "scheduler. Set host or interface in %s.",
            file.listening["host"],
            file.path,
        )

    security = Security.temporary()
    with (
        _credentials(security, file) as credentials,
        own_scheduler(
            dashboard=dashboard,
            protocol="tls://",
            port=file.port,
            security=security,
            **file.listening,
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
