"""The cluster file: which batch system, how many jobs, and the script of each job.

dask-jobqueue renders the script, and this module alone imports it. A setting that the file
leaves out comes from Dask's configuration, under ``jobqueue.KIND``, as it does there.
"""

import difflib
import inspect
import ipaddress
import os
import re
import shlex
import signal
import socket
import sys
import tomllib
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import psutil

from dcavity.errors import InputError
from dcavity.resources import format_bytes
from dcavity.runner.backends.cluster import LOOPBACK, PROCESS_BYTES
from dcavity.runner.backends.internals import usable_fraction
from dcavity.runner.worker import ONE_THREAD
from dcavity.store.files import Location

_KINDS = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
_OWN_KEYS = {"kind", "jobs", "host", "port", "shared_temp_directory"}
# dcavity sets these, and TLS cannot be switched off.
_FIXED_KEYS = {"self", "scheduler", "name", "security", "protocol", "config_name", "worker_command"}
# The lists that dcavity adds to, and the former names that dask-jobqueue still takes for them.
_EXTENDED_KEYS = {"worker_extra_args": "extra", "job_script_prologue": "env_extra"}
_PLACING_FLAGS = ("--host", "--interface", "--listen-address")
# A directive that names a log file, which dask-jobqueue leaves unquoted. HTCondor needs no quotes.
_LOG_DIRECTIVE = re.compile(r"""^(#\S+ -[eo] )([^"'].*(?:/|\.err|\.out))$""", re.MULTILINE)

Settings = dict[str, Any]


@dataclass(frozen=True)
class ClusterFile:
    """A cluster file, checked and completed. ``options`` go to dask-jobqueue's job class."""

    path: Path
    kind: str
    job_class: Any
    minimum: int
    maximum: int
    listening: Settings  # the scheduler's host or interface, and its port, where given
    shared_temp_directory: Path
    options: Settings

    @property
    def scheduler_options(self) -> Settings:
        default = {} if "interface" in self.listening else {"host": socket.gethostname()}
        return default | {"port": 0} | self.listening

    @cached_property
    def is_on_loopback(self) -> bool:
        """Whether the scheduler's host is one that no other machine can reach."""
        try:
            host = self.scheduler_options["host"].strip("[]")
            _family, _type, _protocol, _name, address = socket.getaddrinfo(host, None)[0]
        except (KeyError, OSError, UnicodeError):  # the scheduler will say what is wrong with it
            return False
        return ipaddress.ip_address(address[0]).is_loopback

    def job(self, address: str, name: str, credentials: Path) -> Any:
        """One of dask-jobqueue's jobs, whose workers join the scheduler at `address` over TLS."""
        options = dict(self.options)
        certificate, key = (
            shlex.quote(str(credentials / file)) for file in ("cert.pem", "key.pem")
        )
        given = " ".join(map(str, options["worker_extra_args"]))
        options["worker_extra_args"] = [
            *options["worker_extra_args"],
            *("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
            *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        ]
        # Dask rejects a second place to listen, so "" keeps out the interface of its configuration.
        if any(flag in given for flag in _PLACING_FLAGS):
            options.setdefault("interface", "")
        elif self.is_on_loopback and "interface" not in options:
            options["worker_extra_args"] += ["--host", LOOPBACK]  # and not on every interface
            options["interface"] = ""
        options["job_script_prologue"] = [
            *options["job_script_prologue"],
            f"export {' '.join(f'{name}={value}' for name, value in ONE_THREAD.items())}",
        ]
        try:
            job = self.job_class(address, name=name, protocol="tls://", **options)
        except (TypeError, ValueError, KeyError, OSError, ZeroDivisionError) as error:
            raise InputError(f"{self.path}: {str(error).splitlines()[0]}") from None
        if job.job_header and " " in (options["log_directory"] or ""):
            job.job_header = _LOG_DIRECTIVE.sub(r'\1"\2"', job.job_header)
        return job

    def example_job(self) -> Any:
        """A job with placeholders for the scheduler."""
        return self.job("tls://SCHEDULER:PORT", "job-0", self.shared_temp_directory / "CREDENTIALS")

    def require_memory(self, sample_bytes: int) -> None:
        """Raise `InputError` unless each thread of a worker has room for one such sample."""
        job = self.example_job()
        each = job.worker_memory // job.worker_processes
        usable = usable_fraction(has_nanny=self.options["nanny"])
        needed = (sample_bytes * job.worker_process_threads + PROCESS_BYTES) / usable
        if needed > each:
            raise InputError(
                f"{self.path}: memory gives each worker {format_bytes(each)}, but one needs "
                f"{format_bytes(needed)}. Raise memory or lower cores."
            )


def read_cluster_file(location: Location) -> ClusterFile:
    """Read and check a cluster file, and fill its gaps from the site's Dask configuration."""
    path = Path(location)
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the cluster file {path}: {error}") from None
    kind = settings.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"{path}: kind must be one of {', '.join(_KINDS)}, not {kind!r}.")
    job_class = _job_class(kind)
    _check_keys(path, settings, job_class)
    configured = dask.config.get(f"jobqueue.{kind}")
    site = {key.replace("-", "_"): value for key, value in configured.items()}
    shared = settings.get("shared_temp_directory", site.get("shared_temp_directory") or ".")
    minimum, maximum = _job_range(path, settings.get("jobs", 1))
    file = ClusterFile(
        path,
        kind,
        job_class,
        minimum,
        maximum,
        listening=_listening(settings, site),
        shared_temp_directory=Path(_expanded(shared)).resolve(),
        options=_job_options(path, settings, site),
    )
    file.example_job()
    return file


def _job_options(path: Path, settings: Settings, site: Settings) -> Settings:
    """The options of a job: the file's, and the site's where dcavity must read or change them.

    dask-jobqueue finds the site's other settings by itself.
    """

    def chosen(*names: str) -> Any:
        """A setting under any of its names: the file's, or else the site's."""
        is_in_file = any(name in settings for name in names)
        source = settings if is_in_file else site
        for name in names:
            if source.get(name):
                return source[name]
        return source.get(names[0])

    options = {key: value for key, value in settings.items() if key not in _OWN_KEYS}
    for key, former in _EXTENDED_KEYS.items():
        lines = chosen(key, former) or []
        lines = [lines] if isinstance(lines, str) else lines
        if not isinstance(lines, list):
            raise InputError(f"{path}: {key} must be a list of strings, not {lines!r}.")
        options[key] = [line for line in lines if line != ""]  # HTCondor joins them with ";"
    for key in ("cores", "memory"):
        options[key] = chosen(key)
        if options[key] is None:
            raise InputError(f"{path}: {key} is missing. It is what one job asks for.")
    cores = options["cores"]
    if type(cores) is not int or cores < 1:
        raise InputError(f"{path}: cores must be a whole number from 1 up, not {cores!r}.")

    # Only nannies can start several workers from one command. Without, one worker has threads.
    has_nanny = options.get("nanny", True) and "--no-nanny" not in options["worker_extra_args"]
    options["nanny"] = has_nanny
    if not has_nanny:
        options.setdefault("processes", 1)
    elif "cores" in settings:
        options.setdefault("processes", cores)
    else:  # the site's number of processes suits only its own cores
        options.setdefault("processes", site.get("processes") or cores)
    if not has_nanny and options["processes"] != 1:
        raise InputError(f"{path}: several processes need a nanny. Remove nanny or processes.")

    logs, scratch = chosen("log_directory"), chosen("local_directory")
    options["log_directory"] = _expanded(logs) if logs else None
    if scratch:
        options["local_directory"] = _one_word(scratch)
    python = str(chosen("python") or shlex.quote(sys.executable))
    # It may also be a command of several words, as one that enters a container.
    options["python"] = _one_word(python) if Path(_expanded(python)).is_file() else python
    is_named = site.get("name") not in (None, "dask-worker")  # which is dask-jobqueue's default
    options.setdefault("job_name", site["name"] if is_named else "dcavity")
    return options


def _listening(settings: Settings, site: Settings) -> Settings:
    """Where the file, or else the site, has the scheduler listen."""
    sources = [settings, site.get("scheduler_options") or {}]
    # The interface of a site's compute nodes need not exist on the machine that submits.
    if site.get("interface") in psutil.net_if_addrs():
        sources.append({"interface": site["interface"]})

    def first(*keys: str) -> Settings:
        for source in sources:
            for key in keys:
                if source.get(key):
                    return {key: source[key]}
        return {}

    return first("host", "interface") | first("port")


def _expanded(folder: str) -> str:
    """A folder as the shell would read it. A batch system's directives expand nothing."""
    return os.path.expanduser(os.path.expandvars(folder))  # noqa: PTH111


def _one_word(path: str) -> str:
    """A path with its spaces escaped for the job's shell, which still expands ~ and $TMPDIR."""
    is_shell_code = any(mark in path for mark in ("'", '"', "\\", "`", "$("))
    return path if is_shell_code else path.replace(" ", "\\ ")


def _job_class(kind: str) -> Any:
    """The class with which dask-jobqueue renders a job script for this kind of system."""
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

    class WithoutFolder(dask_jobqueue.core.Job):
        """Stands before the base class, which would make the log folder even in a dry run."""

        def __init__(self, *, log_directory: str | None, **options: Any) -> None:
            super().__init__(log_directory=os.curdir, **options)
            self.log_directory = log_directory

    theirs = getattr(dask_jobqueue, f"{_KINDS[kind]}Cluster").job_cls
    return type(theirs.__name__, (theirs, WithoutFolder), {})


def _check_keys(path: Path, settings: Settings, job_class: Any) -> None:
    known = set(_OWN_KEYS)
    for each in job_class.__mro__:
        if each.__module__.startswith("dask_jobqueue"):
            parameters = inspect.signature(each.__init__).parameters.values()
            known |= {p.name for p in parameters if p.kind is not p.VAR_KEYWORD} - _FIXED_KEYS
    for key, value in settings.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise InputError(f"{path}: {key} is not a setting of a cluster file.{hint}")
        is_text = key in ("host", "interface") or key.endswith("_directory")
        if is_text and not isinstance(value, str):
            raise InputError(f"{path}: {key} must be a string, not {value!r}.")


def _job_range(path: Path, jobs: Any) -> tuple[int, int]:
    """The least and the greatest number of jobs that the setting `jobs` allows."""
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
