"""The cluster file: which batch system, how many jobs, and what each job asks for."""

import difflib
import inspect
import ipaddress
import os
import shlex
import signal
import socket
import tomllib
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import dask

from dcavity.errors import InputError
from dcavity.resources import format_bytes
from dcavity.runner.backends.base import Demand
from dcavity.runner.backends.cluster import LOOPBACK, PROCESS_BYTES
from dcavity.runner.backends.internals import NANNY_LIMIT
from dcavity.runner.batch import mended
from dcavity.runner.worker import ONE_THREAD
from dcavity.store.files import Location

_KINDS = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
_OWN_KEYS = {"kind", "jobs", "host", "port", "shared_temp_directory"}
# dcavity sets these, and TLS cannot be switched off.
_FIXED_KEYS = {"self", "scheduler", "name", "security", "protocol", "config_name", "worker_command"}
_PLACING_FLAGS = ("--host", "--interface", "--listen-address")


@dataclass(frozen=True)
class JobFile:
    """A cluster file, checked. ``options`` go to dask-jobqueue's job class."""

    path: Path
    kind: str
    job_class: Any
    minimum: int
    maximum: int
    host: str | None
    port: int
    shared_temp_directory: Path
    options: dict[str, Any]

    @property
    def listening(self) -> dict[str, str]:
        """Where the scheduler listens, as Dask's options."""
        if self.host is None and "interface" in self.options:
            return {"interface": self.options["interface"]}
        return {"host": self.host or socket.gethostname()}

    @cached_property
    def is_on_loopback(self) -> bool:
        """Whether the scheduler's host is one that no other machine can reach."""
        try:
            [(*_, address), *_] = socket.getaddrinfo(self.listening["host"].strip("[]"), None)
        except (KeyError, OSError, UnicodeError):  # the scheduler will say what is wrong with it
            return False
        return ipaddress.ip_address(address[0]).is_loopback

    def job(self, address: str, name: str, credentials: Path) -> Any:
        """One batch job of single-threaded workers, not yet submitted."""
        options = dict(self.options)
        options.setdefault("processes", options.get("cores"))
        certificate, key = (
            shlex.quote(str(credentials / file)) for file in ("cert.pem", "key.pem")
        )
        options["worker_extra_args"] = [
            *options.get("worker_extra_args", []),
            *("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
            *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        ]
        given = " ".join(map(str, options["worker_extra_args"]))
        is_placed = "interface" in options or any(flag in given for flag in _PLACING_FLAGS)
        if self.is_on_loopback and not is_placed:  # left alone, they listen on every interface
            options["worker_extra_args"] += ["--host", LOOPBACK]
            options["interface"] = ""  # nor one from Dask's configuration
        options["job_script_prologue"] = [
            *options.get("job_script_prologue", []),
            f"export {' '.join(f'{name}={value}' for name, value in ONE_THREAD.items())}",
        ]
        options.setdefault("job_name", "dcavity")
        try:
            job = self.job_class(address, name=name, protocol="tls://", **options)
        except (TypeError, ValueError, OSError, ZeroDivisionError) as error:
            raise InputError(f"{self.path}: {str(error).splitlines()[0]}") from None
        return mended(self.kind, job)

    def example_job(self) -> Any:
        """A job with placeholders for the scheduler. Unlike a real one, it makes no log folder."""
        logs = self.options.get("log_directory")
        is_new = logs is not None and not Path(logs).exists()
        job = self.job("tls://SCHEDULER:PORT", "job-0", self.shared_temp_directory / "CREDENTIALS")
        if is_new:
            Path(str(logs)).rmdir()
        return job

    def require_memory(self, demand: Demand) -> None:
        job = self.example_job()
        each = job.worker_memory // job.worker_processes
        share = (self.options.get("nanny", True) and dask.config.get(NANNY_LIMIT)) or 1
        needed = (demand.memory * job.worker_process_threads + PROCESS_BYTES) / share
        if needed > each:
            raise InputError(
                f"{self.path}: memory gives each worker {format_bytes(each)}, but one needs "
                f"{format_bytes(needed)}. Raise memory or lower cores."
            )


def read_job_file(location: Location) -> JobFile:
    path = Path(location)
    try:
        options = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the cluster file {path}: {error}") from None
    kind = options.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"{path}: kind must be one of {', '.join(_KINDS)}, not {kind!r}.")
    job_class = _job_class(kind)
    _check_keys(path, options, job_class)
    minimum, maximum = _job_range(path, options.get("jobs", 1))
    shared = os.path.expandvars(options.get("shared_temp_directory", "."))
    job_file = JobFile(
        path,
        kind,
        job_class,
        minimum,
        maximum,
        host=options.get("host"),
        port=options.get("port", 0),
        shared_temp_directory=Path(shared).expanduser().resolve(),
        options={key: value for key, value in options.items() if key not in _OWN_KEYS},
    )
    job_file.example_job()
    return job_file


def _job_class(kind: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of Dask names that it still uses
            import dask_jobqueue
    except ImportError as error:
        raise InputError(
            f"a cluster file needs {error.name}. Install dcavity's 'cluster' extra."
        ) from None
    finally:
        # The import turns Ctrl-C into a silent exit with 0.
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
    return getattr(dask_jobqueue, f"{_KINDS[kind]}Cluster").job_cls


def _check_keys(path: Path, options: dict[str, Any], job_class: Any) -> None:
    known = set(_OWN_KEYS)
    for each in (job_class, job_class.__base__):
        parameters = inspect.signature(each.__init__).parameters.values()
        known |= {p.name for p in parameters if p.kind is not p.VAR_KEYWORD} - _FIXED_KEYS
    for key, value in options.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise InputError(f"{path}: {key} is not a setting of a cluster file.{hint}")
        if key in ("worker_extra_args", "job_script_prologue") and not isinstance(value, list):
            raise InputError(f"{path}: {key} must be a list of strings.")
        if key in ("host", "interface") and not isinstance(value, str):
            raise InputError(f"{path}: {key} must be a string, not {value!r}.")
    for key in ("cores", "memory"):
        if key not in options:
            raise InputError(f"{path}: {key} is missing. It is what one job asks for.")
    cores = options["cores"]
    if type(cores) is not int or cores < 1:
        raise InputError(f"{path}: cores must be a whole number from 1 up, not {cores!r}.")


def _job_range(path: Path, jobs: Any) -> tuple[int, int]:
    match jobs:
        case int() if jobs >= 1:
            return jobs, jobs
        case {"minimum": int(low), "maximum": int(high), **rest} if (
            not rest and 0 <= low <= high and high >= 1
        ):
            return low, high
    raise InputError(
        f"{path}: jobs must be a number from 1 up, or a range such as "
        f"{{ minimum = 0, maximum = 20 }}, not {jobs!r}."
    )
