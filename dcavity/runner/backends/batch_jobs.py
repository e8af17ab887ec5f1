"""Workers in batch jobs: keep the wanted number of jobs in the queue, whatever becomes of them.

dask-jobqueue's own clusters replace an ended job only when adaptive, and not at all if the job
held several workers. So the jobs are counted here.
"""

import itertools
import logging
import math
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin, Security

from dcavity.errors import DcavityError, InputError
from dcavity.runner.backends.base import Backend, Demand
from dcavity.runner.backends.batch_system import SUBMITTED, BatchSystem, CommandError, JobId, State
from dcavity.runner.backends.cluster import Cluster, own_scheduler
from dcavity.runner.backends.cluster_file import ClusterFile, read_cluster_file
from dcavity.store.files import Location

logger = logging.getLogger("dcavity")

_RESTART_SECONDS = 15.0  # for a job to restart a worker that crashed
_WORTH_A_WORKER_SECONDS = 60.0  # of remaining work, when the size is adaptive
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 2.0, 300.0
_FIRST_POLL_SECONDS, _LAST_POLL_SECONDS = 2.0, 60.0
_FIRST_REPORT_SECONDS, _REPORT_SECONDS = 60.0, 600.0
_SPARE_ATTEMPTS = 2  # after a whole set of jobs has ended without connecting


class BatchJobs(Backend):
    """A scheduler in this process, and the jobs of a cluster file, which reach it over TLS."""

    def __init__(
        self, location: Location, *, dashboard: bool = False, timeout: float | None = None
    ) -> None:
        self._file = read_cluster_file(location)
        self._dashboard, self._timeout = dashboard, timeout

    def capacity(self, demand: Demand) -> int:
        self._file.require_memory(demand.memory)
        return self._file.maximum * self._file.options["cores"]

    def job_script(self) -> str:
        return self._file.example_job().job_script()

    @contextmanager
    def start(self, demand: Demand) -> Iterator[Cluster]:
        file = self._file
        file.require_memory(demand.memory)
        system = BatchSystem(file.kind, file.example_job())
        if shutil.which(system.submitter) is None:
            raise InputError(
                f"{file.path} asks for {file.kind}, but {system.submitter} is not on the PATH."
            )
        if "host" not in file.listening and file.is_on_loopback:
            logger.warning(
                "This machine's name, %s, resolves to loopback, where no other node can reach the "
                "scheduler. Set host or interface in %s.",
                file.scheduler_options["host"],
                file.path,
            )
        try:
            Path(file.options["log_directory"] or ".").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{file.path}: cannot make log_directory: {error}") from None

        security = Security.temporary()
        options = file.scheduler_options | {"protocol": "tls://", "security": security}
        with (
            _credentials(security, file) as private,
            own_scheduler(dashboard=self._dashboard, **options) as client,
        ):
            logger.info("The scheduler listens on %s.", client.scheduler.address)
            cluster = _JobCluster(client, self._timeout, file, system, private)
            try:
                yield cluster
            finally:
                cluster.stop()


@contextmanager
def _credentials(security: Security, file: ClusterFile) -> Iterator[Path]:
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


@dataclass
class _Job:
    id: JobId | None  # None if it could not be read, so that the job is known by its workers alone
    state: State = SUBMITTED
    has_workers: bool = False
    is_busy: bool = False
    last_seen: float | None = None  # None until one of its workers connects
    busy_since: float | None = None

    def __str__(self) -> str:
        return str(self.id or "of unknown id")

    @property
    def is_lost(self) -> bool:
        """Whether it had workers, and has been without them for too long."""
        return self.last_seen is not None and time.monotonic() - self.last_seen > _RESTART_SECONDS


def _job_of(worker_name: Any) -> str:
    """The name of a worker's job. The workers of "job-7" are "job-7-0" and so on, or "job-7"."""
    return "-".join(str(worker_name).split("-")[:2])


class _ProductiveJobs(SchedulerPlugin):
    """Notes which jobs have finished a sample. Polling would miss the brief ones."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.names: set[str] = set()
        self._workers = scheduler.workers
        scheduler.add_plugin(self)

    def transition(self, key: Any, start: Any, finish: Any, *_: Any, **details: Any) -> None:
        worker = self._workers.get(details.get("worker", ""))
        if worker and finish == "memory" and key[0].startswith("solve"):
            self.names.add(_job_of(worker.name))


class _JobCluster(Cluster):
    """Submits jobs, replaces those that end, and cancels those that are not needed."""

    default_timeout = 24 * 3600.0  # queues are long

    def __init__(
        self,
        client: Client,
        timeout: float | None,
        file: ClusterFile,
        system: BatchSystem,
        private: Path,
    ) -> None:
        super().__init__(client, timeout)
        self._file, self._system, self._private = file, system, private
        self._productive = _ProductiveJobs(client.cluster.scheduler)
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job-{number}" for number in itertools.count())
        # A batch system may take minutes to answer, while the workers need their next samples.
        # So this thread alone talks to it, and adds or removes jobs.
        self._thread = ThreadPoolExecutor(1)
        self._adjusting: Future[None] | None = None
        self._is_stopping = self._was_accepted = False
        self._refusal = ""  # of the latest submission
        self._told: set[object] = set()
        self._ended_unconnected = 0  # since a job last connected
        self._retry_seconds, self._poll_seconds = _FIRST_RETRY_SECONDS, _FIRST_POLL_SECONDS
        self._next_submission = now = time.monotonic()
        self._next_poll, self._next_report = now + self._poll_seconds, now + _FIRST_REPORT_SECONDS

    def tend(self, demand: Demand) -> bool:
        is_connected = super().tend(demand)
        self._count_workers()
        if self._adjusting is None:
            threads = min(demand.samples, demand.seconds / _WORTH_A_WORKER_SECONDS)
            wanted = math.ceil(threads / self._file.options["cores"])
            wanted = min(max(wanted, self._file.minimum, 1), self._file.maximum)
            self._adjusting = self._thread.submit(self._adjust, wanted)
        if wait([self._adjusting], timeout=0.02).done:
            adjusted, self._adjusting = self._adjusting, None
            adjusted.result()
        return is_connected

    def advice(self) -> str:
        if self._refusal and not self._jobs:
            return f"{self._refusal}."
        jobs = _in_words(self._waiting())
        return f"Jobs: {jobs}. {super().advice()}" if jobs else super().advice()

    def stop(self) -> None:
        self._is_stopping = True
        try:
            self._thread.shutdown()  # a submission under way yields one more job to cancel
        finally:
            self._cancel(list(self._jobs))

    def _count_workers(self) -> None:
        present = {_job_of(worker.name) for worker in self.workers}
        busy = {_job_of(worker.name) for worker in self.workers if worker.is_busy}
        for name, job in self._jobs.copy().items():
            if name in present:
                if job.last_seen is None:  # a job has connected, so earlier failures have passed
                    self._ended_unconnected, self._retry_seconds = 0, _FIRST_RETRY_SECONDS
                job.last_seen = time.monotonic()
            if name in busy:
                job.busy_since = job.busy_since or job.last_seen
            job.has_workers, job.is_busy = name in present, name in busy

    def _adjust(self, wanted: int) -> None:
        self._drop_ended()
        if self._ended_unconnected >= wanted + _SPARE_ATTEMPTS and not self.workers:
            logs = self._file.options["log_directory"] or "the working folder"
            raise DcavityError(f"jobs end before their workers connect. Their logs are in {logs}.")
        while len(self._jobs) < wanted and time.monotonic() >= self._next_submission:
            if self._is_stopping:
                return
            self._submit()
        idle = [name for name, job in self._jobs.items() if job.id and not job.is_busy]
        idle.sort(key=lambda name: self._jobs[name].has_workers)  # the queued ones go first
        self._cancel(idle[: max(0, len(self._jobs) - wanted)])
        self._report_waiting()

    def _submit(self) -> None:
        name, script = next(self._names), self._private / "job.sh"
        job = self._file.job(self.client.scheduler.address, name, self._private)
        script.write_text(job.job_script())
        try:
            self._jobs[name] = _Job(self._system.submit(script))
        except CommandError as error:
            self._refusal = f"{self._system.submitter} refused the job: {str(error).rstrip('.')}"
            # A script that was once accepted is sound, unless the system says otherwise.
            seems_sound = self._was_accepted and not error.is_lasting
            may_pass = error.is_passing or seems_sound
            if not may_pass and not self._jobs:
                raise DcavityError(f"{self._refusal}.") from None
            if self._is_news(self._refusal):
                logger.warning("%s. The run goes on, and will try again.", self._refusal)
            self._back_off()
        else:
            self._was_accepted, self._refusal = True, ""
            logger.info("Submitted job %s.", self._jobs[name])
            if self._jobs[name].id is None and self._is_news("no id"):
                logger.warning(
                    "The answer of %s does not name one job for certain. The run will use such "
                    "jobs but cannot cancel them, so cancel any that still wait when it ends.",
                    self._system.submitter,
                )

    def _back_off(self) -> None:
        self._next_submission = time.monotonic() + self._retry_seconds
        self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)

    def _drop_ended(self) -> None:
        silent = {name: job for name, job in self._jobs.items() if not job.has_workers}
        self._poll({job.id: job for job in silent.values() if job.id})
        ended = {name: job for name, job in silent.items() if job.state.is_over or job.is_lost}
        for name, job in ended.items():
            self._report_end(name, job)
        if unconnected := sum(job.last_seen is None for job in ended.values()):
            self._ended_unconnected += unconnected
            self._back_off()
        elif ended:  # which makes room under a limit on jobs
            self._next_submission = time.monotonic()
        self._cancel(list(ended))

    def _poll(self, jobs: dict[JobId, _Job]) -> None:
        """Bring the states of these jobs up to date, asking less and less often."""
        if not jobs or time.monotonic() < self._next_poll:
            return
        states = self._system.states(jobs)
        for job, state in states.items():
            jobs[job].state = state
        if len(states) < len(jobs) and self._is_news("no list"):
            logger.warning(
                "The batch system does not list its jobs. Until it does, a job that ends before "
                "it connects is not replaced."
            )
        self._poll_seconds = min(1.2 * self._poll_seconds, _LAST_POLL_SECONDS)
        self._next_poll = time.monotonic() + self._poll_seconds

    def _cancel(self, names: list[str]) -> None:
        jobs = [self._jobs.pop(name) for name in names]
        self._system.cancel([job.id for job in jobs if job.id])

    def _waiting(self) -> list[_Job]:
        return [job for job in self._jobs.copy().values() if job.last_seen is None]

    def _is_news(self, what: object) -> bool:
        """Whether this is met for the first time, and so is worth telling the user."""
        is_new = what not in self._told
        self._told.add(what)
        return is_new

    def _report_waiting(self) -> None:
        """Give each new reason for waiting at once, and repeat it while nothing is computed."""
        jobs, now = self._waiting(), time.monotonic()
        news = [job for job in jobs if job.state.reason and self._is_news(job.state)]
        if self.workers:
            self._next_report = now + _FIRST_REPORT_SECONDS
        why = _in_words(jobs) or self._refusal
        is_due = news or now > self._next_report
        if why and is_due:
            self._next_report = now + _REPORT_SECONDS
            logger.info("Waiting for jobs: %s.", why)
        for job in news:
            if job.id and job.state.is_stuck and self._is_news(job.id):  # its reason may change
                logger.warning(
                    "A job that is %s will not start by itself. Press Ctrl-C and change the "
                    "cluster file, or see `%s`.",
                    job.state,
                    self._system.details(job.id),
                )

    def _report_end(self, name: str, job: _Job) -> None:
        if job.state.name == "failed":
            logger.warning("Job %s has %s.", job, job.state)
        else:
            logger.info("Job %s has ended.", job)
        if job.busy_since is None or job.last_seen is None:
            return
        if name not in self._productive.names and self._is_news("walltime"):
            logger.warning(
                "Job %s worked for %.0f s and finished no sample. If it reached its walltime, so "
                "will the next: raise walltime in %s. --dry-run estimates a sample's time.",
                job,
                job.last_seen - job.busy_since,
                self._file.path,
            )


def _in_words(jobs: list[_Job]) -> str:
    states = Counter(job.state for job in jobs)
    return "; ".join(f"{count} {state}" for state, count in states.items())
