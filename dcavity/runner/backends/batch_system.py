"""The commands of a batch system: submit a job, list the user's jobs, cancel some.

dask-jobqueue names the commands that submit and cancel. They are run here, because it gives
them no time-out, hides why LSF refuses a job, and cannot list jobs.
"""

import getpass
import logging
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
    r"|maximum number of jobs|jobs are allowed",
    re.IGNORECASE,
)


class CommandError(Exception):
    """A command of the batch system failed. The message is what it said."""

    @property
    def is_lasting(self) -> bool:
        return bool(_LASTING.search(str(self)))

    @property
    def is_passing(self) -> bool:
        """Known to pass. An error may be neither this nor known to last."""
        return bool(_PASSING.search(str(self))) and not self.is_lasting


class State(NamedTuple):
    """A job that has no worker, as the batch system lists it."""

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
    return State(state, reason if state == "pending" and reason != "None" else "")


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
    if words[0] == "5":  # held: by a person with these codes, and otherwise after an error
        return _HELD if words[1] in ("1", "15") else State("failed", " ".join(words[2:]))
    return {"1": _PENDING, "3": ENDED, "4": ENDED}.get(words[0], _RUNNING)


class _Dialect(NamedTuple):
    listing: str  # the command whose lines each begin with the id of one of the user's jobs
    state: Callable[[list[str]], State]  # from the other words of such a line
    details: str  # the command that tells a person more of one job
    lag_seconds: float = 0.0  # for which a new job may be missing, as sites cache the list


_DIALECTS = {
    "slurm": _Dialect(
        "squeue --me --all --noheader '--format=%A %T %r'", _slurm_state, "scontrol show job"
    ),
    "pbs": _Dialect("qstat -u {user}", _pbs_state, "qstat -f", lag_seconds=15.0),
    "sge": _Dialect("qstat -u {user} -s prs", _sge_state, "qstat -j"),
    "lsf": _Dialect("bjobs -w", _lsf_state, "bjobs -l", lag_seconds=15.0),
    "htcondor": _Dialect(
        "condor_q {user} -af:j JobStatus HoldReasonCode HoldReason",
        _htcondor_state,
        "condor_q -better-analyze",
    ),
}


class BatchSystem:
    """The system of this `kind`, with the commands that one of dask-jobqueue's jobs names."""

    def __init__(self, kind: str, example_job: Any) -> None:
        self._kind, self._job, self._dialect = kind, example_job, _DIALECTS[kind]
        self._submit = shlex.split(example_job.submit_command)
        self.submitter, self.details = self._submit[0], self._dialect.details
        self._submitted: dict[str, float] = {}  # when, for the jobs not yet listed

    def submit(self, script: Path) -> str:
        """Submit a job script, and return the job's id."""
        if getattr(self._job, "use_stdin", False):
            said = _run(self._submit, script.read_text())
        else:
            said = _run([*self._submit, str(script)])
        is_htcondor = self._kind == "htcondor"
        found = re.search(r"to cluster (\d+)" if is_htcondor else r"(\d+)", said)
        if found is None:
            raise CommandError(f"it named no job in {said.strip()!r}")
        job = f"{found[1]}.0" if is_htcondor else found[1]
        self._submitted[job] = time.monotonic()
        return job

    def states(self) -> dict[str, State] | None:
        """The user's jobs, by id. None if the system does not say."""
        recent = time.monotonic() - self._dialect.lag_seconds
        try:
            listing = self._dialect.listing.format(user=shlex.quote(getpass.getuser()))
            said = _run([*shlex.split(listing), *self._server()])
            rows = re.findall(r"^ *(\d+(?:\.\d+(?= ))?)\S*[ \t]+(\S.*)$", said, re.MULTILINE)
            listed = {job: self._dialect.state(rest.split()) for job, rest in rows}
        except (CommandError, LookupError, OSError) as error:
            if "No unfinished job found" not in str(error):  # which is LSF's empty list
                return None
            listed = {}
        self._submitted = {
            job: when
            for job, when in self._submitted.items()
            if when > recent and job not in listed
        }
        return dict.fromkeys(self._submitted, SUBMITTED) | listed

    def cancel(self, jobs: list[str]) -> None:
        def cancel_one(job: str) -> None:
            command = [*shlex.split(self._job.cancel_command), job]
            try:
                _run(command)
            except CommandError as error:
                if error.is_passing:  # otherwise the job has ended by itself
                    logger.warning("`%s` failed, so run it later: %s", shlex.join(command), error)

        with ThreadPoolExecutor(16) as threads:
            list(threads.map(cancel_one, jobs))

    def _server(self) -> list[str]:
        """The arguments that list the jobs of the server they go to, if it is not the default."""
        if found := re.search(r"^#PBS -q \S*(@\S+)", self._job.job_script(), re.MULTILINE):
            return [found[1]]
        flags = {"-name": "-name", "-remote": "-name", "-pool": "-pool"}  # of HTCondor
        pairs = zip(self._submit, self._submit[1:], strict=False)
        return [word for flag, value in pairs if flag in flags for word in (flags[flag], value)]


def _run(command: list[str], text: str = "") -> str:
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
