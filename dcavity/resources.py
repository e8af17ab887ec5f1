"""What this process may use of the machine."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from dcavity.errors import InputError

# Asking the system costs more than a small solve, and nobody lacks this much.
_ALWAYS_FITS = 32 * 2**20
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_settings(controller: str, old: list[str], new: str) -> Iterator[list[int]]:
    """The limits that a container or a batch system set, in each cgroup that holds this process.

    ``old`` names the files that hold them in version 1 of cgroups, and ``new`` in version 2.
    """
    if not _MEMBERSHIP.exists():
        return
    for line in os.fsdecode(_MEMBERSHIP.read_bytes()).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        root, names = (_CGROUPS / controller, old) if controllers else (_CGROUPS, [new])
        inner = Path(group.lstrip("/"))
        for level in (inner, *inner.parents):
            try:
                words = b" ".join((root / level / name).read_bytes() for name in names).split()
                numbers = [int(word) for word in words]
            except (OSError, ValueError):  # no file, or "max": no limit at this level
                continue
            if numbers and min(numbers) > 0:
                yield numbers


def shared_memory() -> int:
    """Bytes that this process and its children can still allocate between them."""
    used = psutil.Process().memory_info().rss
    limits = _cgroup_settings("memory", ["memory.limit_in_bytes"], "memory.max")
    left = [limit - used for [limit] in limits]
    return max(0, min([int(psutil.virtual_memory().available), *left]))


def available_memory() -> int:
    """Bytes that this process can still allocate, also under ``ulimit -v`` and ``ulimit -d``."""
    process, left = psutil.Process(), [shared_memory()]
    if psutil.LINUX:  # other systems do not enforce these
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit, _ = process.rlimit(kind)
            if limit != psutil.RLIM_INFINITY:
                left.append(limit - taken)
    return max(0, min(left))


def available_cores() -> int:
    """Cores that this process may run on, and that its container's CPU quota can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _cgroup_settings("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], "cpu.max")
    return min([cores or 1, *(math.ceil(quota / period) for quota, period in quotas)])


def cpu_seconds(pid: int) -> float:
    """The processor time that a process has used, with that of the programs that it has called."""
    seconds = 0.0
    with suppress(psutil.Error):  # any of them may end meanwhile
        process = psutil.Process(pid)
        for each in (process, *process.children(recursive=True)):
            times = each.cpu_times()
            seconds += times.user + times.system + times.children_user + times.children_system
    return seconds


def format_bytes(size: float) -> str:
    """A size in binary units.

    >>> format_bytes(3 * 2**29)
    '1.5 GiB'
    """
    for unit in ("B", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.3g} EiB"


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Raise an `InputError` that names `what`, unless `size` bytes are free."""
    if size > _ALWAYS_FITS and size > (free := available_memory()):
        raise InputError(
            f"{what} needs {format_bytes(size)} of memory, but {format_bytes(free)} is available."
            f" {advice}".rstrip()
        )
