"""The commands of a batch system: submit a job, list the user's jobs, cancel some.

dask-jobqueue names the commands that submit and cancel. They are run here, because it gives
them no time-out, hides why LSF refuses a job, and cannot list jobs.
"""

import getpass
import itertools
import logging
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

logger = logging.getLogger("dcavity")

_ANSWER_SECONDS = 90.0
# What the systems say of a job that they will not take, or start, however long one waits.
_LASTING = re.compile(
    r"invalid|illegal|unknown (queue|resource|option)|no such (queue|project)|does not exist"
    r"|bad queue|unrecognized|NotAllowed|permission denied|no suitable queue"
    r"|node configuration is not available|BadConstraints|DependencyNeverSatisfied|held"
    r"|Partition(Config|NodeLimit|TimeLimit)|Max\w+Per(Job|Node)|(QOS|Assoc)Min",
    re.IGNORECASE,
)
# What they say when they are busy or out of reach, or the user has too many jobs.
_PASSING = re.compile(
    r"time[d -]*out|temporar|try(ing)? (again|later)|retry|busy|not respond|is down|standby"
    r"|unable to (contact|send)|(cannot|can't|could not|failed to|unable to) connect"
    r"|connection (refused|reset)|commlib|zero bytes|can't find address|too many"
    r"|max_?\w*(submit|jobs)|(submit|job|user|generic) limit|threshold reached"
    r"|maximum number of jobs|jobs are allowed|would exceed",
    re.IGNORECASE,
)
# A line of a listing. The job's number is "12" in PBS's "12.server", and "12.0" in HTCondor.
_LISTED_JOB = re.compile(r"^ *(\d+(?:\.\d+(?= ))?)\S*[ \t]+(\S.*)$", re.MULTILINE)
_PBS_QUEUE = re.compile(r"^#PBS\b.* -q *[^\s@]*(?P<server>@[\w.:-]+)", re.MULTILINE)
# The flags by which condor_submit chooses a server, and those of the other commands.
_HTCONDOR_SERVER_FLAGS = {"-name": "-name", "-remote": "-name", "-pool": "-pool"}


class CommandError(Exception):
    """A command of the batch system failed. The message is what it said."""

    @property
    def is_lasting(self) -> bool:
        """Whether the error is known to stay, however long one waits."""
        return bool(_LASTING.search(str(self)))

    @property
    def is_passing(self) -> bool:
        """Whether the error is known to pass. An unknown one is neither passing nor lasting."""
        return bool(_PASSING.search(str(self))) and not self.is_lasting


class JobId(NamedTuple):
    """A job, as the commands of its batch system name it."""

    number: str  # with which its line in a listing begins
    name: str  # by which it is cancelled
    server: tuple[str, ...] = ()  # the arguments that list the jobs of its server

    def __str__(self) -> str:
        return self.name


class State(NamedTuple):
    """The state of a job that has no worker, as the batch system lists it."""

    name: str
    reason: str = ""

    def __str__(self) -> str:
        if self.name not in ("pending", "failed"):
            return f"{self.name}, not yet connected"
        return f"{self.name} ({self.reason})" if self.reason else self.name

    @property
    def is_over(self) -> bool:
        return self.name in ("ended", "failed")

    @property
    def is_stuck(self) -> bool:
        """Whether it will wait until somebody changes or releases it."""
        return self.name == "pending" and bool(_LASTING.search(self.reason))


SUBMITTED, ENDED = State("submitted"), State("ended")
_PENDING, _HELD, _RUNNING = State("pending"), State("pending", "held"), State("running")


def _slurm_state(words: list[str]) -> State:
    state, reason = words[0].lower(), " ".join(words[1:])
    if state == "pending" and reason != "None":
        return State(state, reason)
    return State(state)


def _pbs_state(words: list[str]) -> State:
    states = {"R": _RUNNING, "E": _RUNNING, "H": _HELD, "C": ENDED, "F": ENDED}
    return states.get(words[-2], _PENDING)


def _sge_state(words: list[str]) -> State:
    if "E" in words[3]:
        return State("failed", f"Grid Engine's state {words[3]}")
    return {"qw": _PENDING, "hqw": _HELD}.get(words[3], _RUNNING)


def _lsf_state(words: list[str]) -> State:
    return {"PEND": _PENDING, "PSUSP": _HELD, "DONE": ENDED, "EXIT": ENDED}.get(words[1], _RUNNING)


def _htcondor_state(words: list[str]) -> State:
    if words[0] == "5":  # held
        is_held_by_a_person = words[1] in ("1", "15")
        return _HELD if is_held_by_a_person else State("failed", " ".join(words[2:]))
    return {"1": _PENDING, "3": ENDED, "4": ENDED}.get(words[0], _RUNNING)


class _Dialect(NamedTuple):
    accepted: str  # the pattern of the line that names a new job
    listing: str  # the command whose lines each begin with the id of one of the user's jobs
    state: Callable[[list[str]], State]  # from the other words of such a line
    details: str  # the command that tells a person more of one job
    terse: str = r"(?P<number>\d+)"  # what stands for `accepted` under --parsable or -terse
    lag_seconds: float = 0.0  # for which a new job may be missing, as sites cache the list


_DIALECTS = {
    "slurm": _Dialect(
        accepted=r"Submitted batch job (?P<number>\d+)(?: on cluster (?P<place>\S+))?",
        terse=r"(?P<number>\d+)(?:;(?P<place>\S+))?",
        listing="squeue --me --all --noheader '--format=%A %T %r'",
        state=_slurm_state,
        details="scontrol show job",
    ),
    "pbs": _Dialect(
        accepted=r"^(?P<number>\d+)(?P<place>\.[\w.:-]*[A-Za-z][\w.:-]*)$",
        listing="qstat -u {user}",
        state=_pbs_state,
        details="qstat -f",
        lag_seconds=15.0,
    ),
    "sge": _Dialect(
        accepted=r"Your job (?P<number>\d+) \(.*\) has been submitted",
        listing="qstat -u {user} -s prs",
        state=_sge_state,
        details="qstat -j",
    ),
    "lsf": _Dialect(
        accepted=r"Job <(?P<number>\d+)> is submitted",
        listing="bjobs -w",
        state=_lsf_state,
        details="bjobs -l",
        lag_seconds=15.0,
    ),
    "htcondor": _Dialect(
        accepted=r"submitted to cluster (?P<number>\d+)",
        terse=r"(?P<number>\d+)\.0 - (?P=number)\.0",
        listing="condor_q {user} -af:j JobStatus HoldReasonCode HoldReason",
        state=_htcondor_state,
        details="condor_q -better-analyze",
    ),
}


class BatchSystem:
    """The system of this `kind`, with the commands that one of dask-jobqueue's jobs names."""

    def __init__(self, kind: str, example_job: Any) -> None:
        self._kind, self._job, self._dialect = kind, example_job, _DIALECTS[kind]
        self._submit = shlex.split(example_job.submit_command)
        self.submitter = self._submit[0]
        self._unlisted: dict[JobId, float] = {}  # new jobs not yet seen, and when each was made

    def submit(self, script: Path) -> JobId | None:
        """Submit a job script. Returns the job's id, or None if that cannot be read for certain."""
        if getattr(self._job, "use_stdin", False):
            said = _run(self._submit, script.read_text())
        else:
            said = _run([*self._submit, str(script)])
        job = self._read_id(said)
        if job is not None:
            self._unlisted[job] = time.monotonic()
        elif not re.search(r"\d", said):
            raise CommandError(f"it named no job in {said.strip()!r}")
        return job

    def states(self, jobs: Collection[JobId]) -> dict[JobId, State]:
        """The state of each of these jobs, except where its server does not answer."""
        recent = time.monotonic() - self._dialect.lag_seconds
        self._unlisted = {job: when for job, when in self._unlisted.items() if when > recent}
        listings = {server: self._listing(server) for server in {job.server for job in jobs}}
        states = {}
        for job in jobs:
            if (listing := listings[job.server]) is None:
                continue
            if job.number in listing:
                self._unlisted.pop(job, None)
                with suppress(IndexError):  # a line of another form tells nothing
                    states[job] = self._dialect.state(listing[job.number].split())
            else:
                states[job] = SUBMITTED if job in self._unlisted else ENDED
        return states

    def cancel(self, jobs: Collection[JobId]) -> None:
        """Cancel these jobs. One that has ended already is no error."""

        def cancel_one(job: JobId) -> None:
            command = self._command_about(job, self._job.cancel_command)
            try:
                _run(command)
            except CommandError as error:
                if error.is_passing:  # otherwise the job has ended by itself
                    logger.warning("`%s` failed, so run it later: %s", shlex.join(command), error)

        with ThreadPoolExecutor(16) as threads:
            list(threads.map(cancel_one, jobs))

    def details(self, job: JobId) -> str:
        """The command with which a person can learn more about a job."""
        return shlex.join(self._command_about(job, self._dialect.details))

    def _read_id(self, said: str) -> JobId | None:
        """The one job that an answer names. A site's banner around it may hold other numbers."""
        lines = [line.strip() for line in said.splitlines() if line.strip()]
        found = [match for line in lines if (match := re.search(self._dialect.accepted, line))]
        if not found and lines and re.fullmatch(self._dialect.terse, lines[-1]):
            found = [match for line in lines if (match := re.fullmatch(self._dialect.terse, line))]
        jobs = {self._id_of(match["number"], match.groupdict().get("place")) for match in found}
        return jobs.pop() if len(jobs) == 1 else None

    def _id_of(self, number: str, place: str | None) -> JobId:
        """A job's id, with the server that it went to if that is not the default one."""
        if self._kind == "slurm" and place:
            return JobId(number, number, (f"--clusters={place}",))
        if self._kind == "pbs" and (queue := _PBS_QUEUE.search(self._job.job_script())):
            return JobId(number, f"{number}{place or ''}{queue['server']}", (queue["server"],))
        if self._kind == "htcondor":
            server: list[str] = []
            for flag, value in itertools.pairwise(self._submit):
                if flag in _HTCONDOR_SERVER_FLAGS:
                    server += [_HTCONDOR_SERVER_FLAGS[flag], value]
            return JobId(f"{number}.0", f"{number}.0", tuple(server))
        return JobId(number, number)

    def _command_about(self, job: JobId, command: str) -> list[str]:
        program, *arguments = shlex.split(command)
        is_server_named = self._kind == "pbs" or {"-name", "-pool"} & set(arguments)
        if is_server_named:  # in PBS's own id, or in the user's cancel_command_extra
            return [program, *arguments, job.name]
        return [program, *job.server, *arguments, job.name]

    def _listing(self, server: tuple[str, ...]) -> dict[str, str] | None:
        """The rest of each job's line, by its number. None if the server does not answer."""
        try:
            command = self._dialect.listing.format(user=shlex.quote(getpass.getuser()))
            said = _run([*shlex.split(command), *server])
        except (CommandError, KeyError, OSError) as error:  # the last two: a user with no name
            is_empty = "No unfinished job found" in str(error)  # which LSF counts as an error
            return {} if is_empty else None
        return dict(_LISTED_JOB.findall(said))


def _run(command: list[str], text: str = "") -> str:
    """What a command prints, given `text` as its input. Raises `CommandError` if it fails."""
    # A user's defaults, such as SQUEUE_PARTITION, would hide jobs from squeue and scancel.
    filters = ("SQUEUE_", "SCANCEL_")
    try:
        ran = subprocess.run(
            command,
            input=text,
            capture_output=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            env={name: value for name, value in os.environ.items() if not name.startswith(filters)},
            start_new_session=True,  # so that Ctrl-C cannot lose the id of a job being submitted
        )
    except subprocess.TimeoutExpired:
        raise CommandError(f"it timed out after {_ANSWER_SECONDS:g} s") from None
    except OSError as error:
        raise CommandError(str(error)) from None
    if ran.returncode:
        raise CommandError(" ".join(f"{ran.stdout} {ran.stderr}".split()) or "it gave no reason")
    return ran.stdout
