"""What this process may use of the machine."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from dcavity.errors import InputError

# Asking the system costs more than a small solve, and nobody lacks this much.
_ALWAYS_FITS = 32 * 2**20


def _cgroup_limits() -> Iterator[int]:
    """The memory limits that a container or a batch system put on this process."""
    membership = Path("/proc/self/cgroup")
    if not membership.exists():
        return
    for line in membership.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for level in (Path(group), *Path(group).parents):
            try:
                yield int(Path(f"/sys/fs/cgroup/{controllers}/{level}/{name}").read_text())
            except (OSError, ValueError):  # no limit at this level
                continue


def available_memory() -> int:
    """Bytes that this process can still allocate."""
    used = psutil.Process().memory_info().rss
    limits = [max(limit - used, 0) for limit in _cgroup_limits()]
    return min([int(psutil.virtual_memory().available), *limits])


def available_cores() -> int:
    """Cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
    """Refuse `what` unless `size` bytes are free."""
    if size > _ALWAYS_FITS and size > (free := available_memory()):
        raise InputError(
            f"{what} needs {format_bytes(size)} of memory, but {format_bytes(free)} is available."
            f" {advice}".rstrip()
        )
