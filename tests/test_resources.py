"""The limits of containers, batch systems and shells."""

import os
import subprocess
import sys

import psutil
import pytest

from dcavity import resources

GIB = 2**30


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Lay out cgroup files as the kernel does, on a machine of 64 cores."""
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def lay_out(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9000000 100000"}, 64),
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/box", {"cpu/cpu.cfs_quota_us": 400, "cpu/cpu.cfs_period_us": 100}, 4),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(cgroups, membership, files, cores):
    cgroups(membership, files)
    assert resources.available_cores() == cores


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("5:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_container_limits_the_memory(cgroups, membership, file):
    cgroups(membership, {file: psutil.Process().memory_info().rss + GIB // 4})
    assert resources.available_memory() == pytest.approx(GIB // 4, rel=0.1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
def test_under_ulimit_what_is_said_to_be_available_can_be_allocated():
    code = """
import mmap, resource, psutil, pytest
from dcavity.resources import available_memory
for kind, name in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), name) + 2**28, before[1]))
    free = available_memory()
    mmap.mmap(-1, int(0.9 * free), mmap.MAP_PRIVATE).close()
    with pytest.raises(OSError):
        mmap.mmap(-1, int(1.1 * free), mmap.MAP_PRIVATE)
    resource.setrlimit(kind, before)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
