"""Batch systems. Every cluster file is rendered; SLURM runs where `.ci/slurm` has started one."""

import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client
from running import (
    DCAVITY,
    DEPLOY,
    assert_resumes,
    assert_right,
    background,
    command,
    order,
    prepare,
    save,
    slow_run,
    tiny,
    wait_for_a_chunk,
    wait_until,
)

from dcavity.errors import InputError
from dcavity.runner.backends.base import Demand
from dcavity.runner.backends.batch_jobs import BatchJobs

pytest.importorskip("cryptography")

RUN = ("run", "x.toml", "-o", "out", "--cluster", "jobs.toml")
SMALL = 'kind = "slurm"\nmemory = "2 GiB"\nhost = "127.0.0.1"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "with space"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def slurm(monkeypatch):
    # Only the tests' own cluster, never one that a site has configured.
    configuration = Path(os.environ.get("SLURM_CONF", ""))
    if not configuration.is_file() or "ClusterName=test\n" not in configuration.read_text():
        pytest.skip("needs the SLURM of .ci/slurm")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    yield
    for job in queue():
        subprocess.run(["scancel", job], check=True)
    wait_until(lambda: not queue("all"))


def queue(states="pending,running"):
    states = "pending,running,completing" if states == "all" else states
    arguments = ["squeue", "--noheader", "--name=dcavity", "--format=%i", f"--states={states}"]
    return subprocess.check_output(arguments, text=True).split()


def listening(job):
    """The hosts on which a job's processes listen, one for each socket."""
    table = subprocess.check_output(["scontrol", "listpids", job], text=True)
    pids = {int(row.split()[0]) for row in table.splitlines()[1:]}
    sockets = [each for each in psutil.net_connections() if each.pid in pids]
    return [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]


@pytest.mark.parametrize(
    ("kind", "directive"),
    [
        ("slurm", "#SBATCH --cpus-per-task=8"),
        ("pbs", "#PBS -l walltime=01:00:00"),
        ("sge", "#$ -pe smp 8"),
        ("lsf", "#BSUB -n 8"),
        ("htcondor", "RequestCpus"),
    ],
)
def test_each_ready_file_renders_single_threaded_workers_with_tls(folder, kind, directive):
    script = BatchJobs(DEPLOY / f"{kind}.toml").job_script()
    for words in (directive, "tls://", "--tls-key", "--nthreads 1", "--nworkers 8"):
        assert words in script
    assert "OPENBLAS_NUM_THREADS=1" in script and "VECLIB_MAXIMUM_THREADS=1" in script
    assert not any(folder.iterdir())


@pytest.mark.slow
def test_a_dry_run_shows_the_job_script(folder):
    save(tiny(), folder / "x.toml")
    ran = command(*RUN[:4], "--cluster", DEPLOY / "slurm.toml", "--dry-run")
    assert "#SBATCH -t 01:00:00" in ran.stdout
    assert [path.name for path in folder.iterdir()] == ["x.toml"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "torque"', "kind must be one of slurm"),
        (SMALL, "cores is missing"),
        (SMALL + "cores = 1\nwaltime = '1:00'", "Did you mean walltime"),
        (SMALL + "cores = 1\nsecurity = false", "security is not a setting"),
        (SMALL + "cores = 1\njobs = {minimum = 3, maximum = 2}", "jobs must be"),
        (SMALL + "cores = 100", "Raise memory"),
        (SMALL.replace("2 GiB", "256 MiB") + "cores = 1", "Raise memory"),  # for its nanny
        (SMALL.replace('"127.0.0.1"', "1") + "cores = 1", "host must be a string"),
        (SMALL.replace("2 GiB", "plenty") + "cores = 1", "plenty"),
        ("kind = ", "cannot read the cluster file"),
    ],
)
def test_a_bad_cluster_file_is_refused(folder, text, message):
    (folder / "jobs.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        BatchJobs("jobs.toml").capacity(Demand(1, 1, memory=2**10, memory_advice=""))


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_jobs_use_private_tls_and_are_replaced_when_they_end(folder):
    experiment = slow_run(folder, samples=120)
    (folder / "jobs.toml").write_text(SMALL + "cores = 2\nlog_directory = 'my logs'")
    with background(*DCAVITY, *RUN) as run:
        address = run.stderr.readline().split()[-1].rstrip(".")
        assert address.startswith("tls://127.0.0.1:")
        [private] = folder.glob(".dcavity-tls-*")
        modes = [stat.S_IMODE(path.stat().st_mode) for path in (private, *private.iterdir())]
        assert modes == [0o700, 0o600, 0o600]
        with pytest.raises(OSError):
            Client(address.replace("tls", "tcp"), timeout=1)

        wait_for_a_chunk(run)
        [first] = queue()
        wait_until(lambda: len(listening(first)) >= 6)  # two workers, their web servers and nannies
        assert set(listening(first)) == {"127.0.0.1"}
        subprocess.run(["scancel", first], check=True)  # the signals that walltime sends
        assert run.wait(180) == 0, run.stderr.read()
        said = run.stderr.read()
    assert said.count("Submitted job") == 2
    assert "finished no sample" not in said
    assert_right("out", experiment)
    assert not queue()
    assert not private.exists()
    assert len(list(folder.glob("my logs/*.err"))) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_an_adaptive_cluster_grows_and_sigterm_cancels_its_queued_jobs(folder):
    experiment = slow_run(folder, samples=400)
    order(folder, pause=1)
    (folder / "jobs.toml").write_text(SMALL + "cores = 1\njobs = {minimum = 0, maximum = 4}")
    with background(*DCAVITY, *RUN) as run:
        wait_for_a_chunk(run)
        assert (len(queue("running")), len(queue("pending"))) == (2, 2)
        run.terminate()
        assert run.wait(30) == 128 + signal.SIGTERM
    assert not queue()
    assert_resumes(experiment)


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("queue = 'absent'", "sbatch refused the job"),
        ("job_script_prologue = ['exit 1']\njobs = 3", "jobs end before their workers connect"),
    ],
)
def test_jobs_that_cannot_work_end_the_run(folder, setting, message):
    save(tiny(), folder / "x.toml")
    (folder / "jobs.toml").write_text(f"{SMALL}cores = 1\n{setting}")
    ran = command(*RUN)
    assert ran.returncode == 1
    assert message in ran.stderr
    assert not queue()


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_job_that_cannot_start_is_shown_and_cancelled_whatever_the_user_filters(folder):
    save(tiny(), folder / "x.toml")
    (folder / "jobs.toml").write_text(f"{SMALL}cores = 1\nwalltime = '9:00:00'")
    filters = {"SQUEUE_STATES": "running", "SQUEUE_NAMES": "other", "SCANCEL_NAME": "other"}
    ran = command(*RUN, "--timeout", 6, env=os.environ | filters)
    assert ran.returncode == 1
    assert "Waiting for jobs: 1 pending (PartitionTimeLimit)." in ran.stderr
    assert ran.stderr.count("will not start by itself") == 1
    assert "no worker for 6 s. Jobs: 1 pending (PartitionTimeLimit)." in ran.stderr
    assert ran.stderr.count("Submitted job") == 1
    assert not queue()


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_job_that_ends_with_no_sample_finished_is_warned_of(folder):
    slow_run(folder, samples=2, pause=600)
    (folder / "jobs.toml").write_text(SMALL + "cores = 1")
    with background(*DCAVITY, *RUN, "--timeout", 120) as run:
        assert any("Computing" in line for line in run.stderr)
        time.sleep(2)  # for the run to see the job at work
        subprocess.run(["scancel", *queue()], check=True)
        assert any("has ended" in line for line in run.stderr)
        assert "finished no sample. If it reached its walltime" in run.stderr.readline()


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_overlapping_job_arrays(folder):
    save(tiny(30), folder / "x.toml")
    prepare(tiny(30), "out")
    for shares in ("--array=2,5,11", "--array=1"):
        subprocess.run(["sbatch", shares, DEPLOY / "array.sbatch", "x.toml", "out"], check=True)
    wait_until(lambda: not queue("all"))
    logs = [path.read_text() for path in folder.glob("slurm-*.out")]
    assert len(logs) == 4
    assert all("Computed" in log or "Nothing was missing" in log for log in logs), logs
    assert_right("out", tiny(30))
