"""Batch jobs and the files of deploy/, with small scripts in place of the systems' commands."""

import os
import shutil
import socket
import subprocess
import sys
import time

import pytest
import yaml
from running import DEPLOY

from dcavity.errors import DcavityError
from dcavity.runner.backends.base import Demand
from dcavity.runner.batch import Queue
from dcavity.runner.jobfile import read_job_file
from dcavity.runner.jobs import job_cluster

pytest.importorskip("cryptography")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")

JOB = 'cores = 1\nmemory = "2 GiB"\n'


@pytest.fixture(autouse=True)
def stand_in(tmp_path, monkeypatch):
    """Puts a shell script on the PATH under a command's name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def write(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("settings", "is_confined"),
    [
        ('host = "127.0.0.1"', True),
        ('host = "localhost"', True),
        ('host = "127.0.1.1"', True),
        ('host = "192.0.2.1"', False),
        ('interface = "ib0"', False),
        ('host = "127.0.0.1"\nworker_extra_args = ["--interface", "lo"]', False),
    ],
)
def test_workers_are_sent_to_loopback_with_their_scheduler(tmp_path, settings, is_confined):
    (tmp_path / "jobs.toml").write_text(f'kind = "slurm"\n{JOB}{settings}')
    script = read_job_file("jobs.toml").example_job().job_script()
    assert ("--host 127.0.0.1" in script) == is_confined


@pytest.mark.parametrize(("host", "warns"), [("", True), ('host = "127.0.0.1"', False)])
def test_a_default_host_on_loopback_is_warned_of(
    tmp_path, stand_in, monkeypatch, caplog, host, warns
):
    monkeypatch.setattr(socket, "gethostname", lambda: "localhost")
    stand_in("sbatch", "exit 1")
    (tmp_path / "jobs.toml").write_text(f'kind = "slurm"\n{JOB}{host}')
    with job_cluster("jobs.toml", Demand(10, 1.0, 2**20), dashboard=False, timeout=None):
        assert ("localhost, resolves to loopback" in caplog.text) == warns


@pytest.mark.parametrize("stream", [1, 2])
def test_the_reason_of_a_refusal_is_told(tmp_path, stand_in, stream):
    stand_in("bsub", f"grep -q BSUB && echo 'night: No such queue.' >&{stream}; exit 255")
    (tmp_path / "jobs.toml").write_text(f'kind = "lsf"\n{JOB}host = "127.0.0.1"\nlsf_units = "mb"')
    with (
        job_cluster("jobs.toml", Demand(10, 1.0, 2**20), dashboard=False, timeout=None) as cluster,
        pytest.raises(DcavityError, match=r"^bsub refused the job: night: No such queue\.$"),
    ):
        cluster.tend(1, 1)


def test_a_long_wait_is_reported_now_and_then(stand_in, monkeypatch, caplog):
    stand_in("squeue", "echo '7|PENDING|Priority'; echo '8|RUNNING|None'; echo '9|PENDING|Other'")
    caplog.set_level("INFO", "dcavity")
    queues, start = [Queue("slurm"), Queue("pbs")], time.monotonic()
    for seconds in (5, 10, 100, 200, 650):
        monkeypatch.setattr("dcavity.runner.batch.time.monotonic", lambda now=start + seconds: now)
        for queue in queues:
            queue.poll()
            queue.report(["7", "8"], is_idle=True)
    slurm = "Waiting for jobs: 1 pending (Priority); 1 running, not yet connected."
    assert caplog.messages == [slurm, "Waiting for jobs: 2 submitted, not yet connected.", slurm]


@pytest.mark.parametrize(
    "indices", [[1, 2, 3], [0, 1], [7], [2, 5], range(1, 20, 2), [1, 3, 5, 6, 9]], ids=str
)
def test_any_array_divides_the_whole_store(stand_in, indices):
    stand_in("dcavity", 'echo "$6"')
    array = {"JOB_ID": 4, "TASK_MIN": min(indices), "TASK_MAX": max(indices)}

    def start(index):
        told = array | {"TASK_COUNT": len(indices), "TASK_ID": index}
        environment = os.environ | {f"SLURM_ARRAY_{key}": str(told[key]) for key in told}
        program = ["bash", DEPLOY / "array.sbatch", "x.toml", "out"]
        return subprocess.Popen(program, env=environment, stdout=subprocess.PIPE, text=True)

    shares = [job.communicate()[0] for job in [start(index) for index in indices]]
    assert set(shares) == {f"{part + 1}/{len(indices)}\n" for part in range(len(indices))}
    assert start(indices[-1]).communicate()[0] == shares[-1]  # requeued


@pytest.mark.skipif(shutil.which("openssl") is None, reason="needs openssl")
def test_the_key_is_removed_when_the_scheduler_fails_to_start(tmp_path, stand_in):
    stand_in("dask", "cp .dcavity-tls-*/key.pem seen; exit 1")
    ran = subprocess.run(["bash", DEPLOY / "scheduler.sbatch", "x.toml", "out"], timeout=60)
    assert ran.returncode == 1
    assert (tmp_path / "seen").exists()
    assert not list(tmp_path.glob(".dcavity-tls-*"))


@pytest.mark.parametrize(("code", "attempts"), [(0, 1), (1, 3), (2, 1)])
def test_the_kubernetes_job_ends(stand_in, code, attempts):
    stand_in("dcavity", f"echo attempt; exit {code}")
    pod = next(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))["spec"]["job"]["spec"]
    [container] = pod["containers"]
    ran = subprocess.run(container["command"] + container["args"], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout.count("attempt")) == (code, attempts)
    assert pod["restartPolicy"] == "Never"
