"""Batch jobs and the files of deploy/, with small scripts in place of the systems' commands."""

import itertools
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
import yaml
from running import DEPLOY, wait_until

from dcavity.errors import DcavityError, InputError
from dcavity.runner.backends import batch_jobs, batch_system
from dcavity.runner.backends.base import Demand
from dcavity.runner.backends.batch_jobs import BatchJobs

pytest.importorskip("cryptography")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")

DEMAND = Demand(samples=1, seconds=1, memory=1, memory_advice="")
JOB = 'cores = 1\nmemory = "2 GiB"\n'
HERE = JOB + 'host = "127.0.0.1"\n'
NEEDED = {"lsf": 'lsf_units = "mb"', "htcondor": 'disk = "1 GB"'}
# Each system's commands to submit, list and cancel, and what the first says of job $id.
SYSTEMS = {
    "slurm": ("sbatch", "squeue", "scancel", "Submitted batch job $id"),
    "pbs": ("qsub", "qstat", "qdel", "$id.server"),
    "sge": ("qsub", "qstat", "qdel", "Your job $id (dcavity) has been submitted"),
    "lsf": ("bsub", "bjobs", "bkill", "Job <$id> is submitted to default queue <normal>."),
    "htcondor": ("condor_submit", "condor_q", "condor_rm", "1 job(s) submitted to cluster $id."),
}


@pytest.fixture(autouse=True)
def stand_in(tmp_path, monkeypatch):
    """Puts a shell script on the PATH under a command's name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def write(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.fixture
def system(stand_in, monkeypatch):
    """Starts the back end on a batch system whose jobs never run.

    `refuse` is shell code that is run on each submission, whose number is $id.
    """
    monkeypatch.setattr(batch_jobs, "_FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(batch_jobs, "_FIRST_POLL_SECONDS", 0.01)

    @contextmanager
    def start(kind, *, jobs=1, refuse="", listing="", timeout=None, settings="", lag=0):
        dialect = batch_system._DIALECTS[kind]._replace(lag_seconds=lag)
        monkeypatch.setitem(batch_system._DIALECTS, kind, dialect)
        submit, lister, cancel, accepted = SYSTEMS[kind]
        counted = "echo >>submitted; id=$(($(wc -l <submitted)))"
        stand_in(submit, f'{counted}\n{refuse}\necho "{accepted}"')
        stand_in(lister, listing)
        stand_in(cancel, "echo $1 >>cancelled")
        backend = backend_of(kind, f"{HERE}jobs = {jobs}\n{settings}", timeout=timeout)
        with backend.start(DEMAND) as cluster:
            yield lambda condition: wait_until(lambda: cluster.tend(DEMAND) or condition(), 30)

    return start


def backend_of(kind, settings, **options):
    Path("jobs.toml").write_text(f'kind = "{kind}"\n{NEEDED.get(kind, "")}\n{settings}')
    return BatchJobs("jobs.toml", **options)


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def never():
    return False


def at_site(kind, **settings):
    backend_of(kind, JOB)  # which loads dask-jobqueue's defaults
    return dask.config.set({f"jobqueue.{kind}.{name}": each for name, each in settings.items()})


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
def test_workers_are_sent_to_loopback_with_their_scheduler(settings, is_confined):
    assert ("--host 127.0.0.1" in backend_of("slurm", JOB + settings).job_script()) == is_confined


@pytest.mark.slow
@pytest.mark.parametrize(("host", "warns"), [("", True), ('host = "127.0.0.1"', False)])
def test_a_default_host_on_loopback_is_warned_of(stand_in, monkeypatch, caplog, host, warns):
    monkeypatch.setattr(socket, "gethostname", lambda: "localhost")
    stand_in("sbatch", "exit 1")
    with backend_of("slurm", JOB + host).start(DEMAND):
        assert ("localhost, resolves to loopback" in caplog.text) == warns


@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_sites_settings_hold_unless_the_file_has_its_own(kind):
    site = {"job_script_prologue": ["module load a", ""], "worker_extra_args": ["--lifetime", "1h"]}
    with at_site(kind, **site, cores=6, processes=3, memory="9 GiB", log_directory="site-logs"):
        script = backend_of(kind, "").job_script()
        for words in ("module load a", "--lifetime 1h", "--nworkers 3", "3.00GiB", "site-logs"):
            assert words in script
        assert "--tls-key" in script and "OMP_NUM_THREADS=1" in script and "; ;" not in script
        own = 'cores = 2\njob_script_prologue = ["module load b"]\nworker_extra_args = []'
        script = backend_of(kind, own).job_script()
    assert "module load b" in script and "--nthreads 1" in script and "--nworkers 2" in script
    assert "module load a" not in script and "--lifetime" not in script


@pytest.mark.filterwarnings("ignore:.* has been renamed:FutureWarning")
def test_the_former_names_of_settings_hold_too():
    with at_site("slurm", env_extra="module load a"):
        script = backend_of("slurm", JOB + 'extra = ["--lifetime", "1h"]').job_script()
    assert "module load a" in script and "--lifetime 1h" in script


def test_a_site_places_the_scheduler_and_the_key(stand_in, tmp_path):
    stand_in("sbatch", "exit 1")
    (tmp_path / "shared").mkdir()
    site = {"scheduler_options": {"host": "127.0.0.2"}, "shared_temp_directory": "shared"}
    with at_site("slurm", **site), backend_of("slurm", JOB).start(DEMAND) as cluster:
        assert cluster.client.scheduler.address.startswith("tls://127.0.0.2:")
        assert list(tmp_path.glob("shared/.dcavity-tls-*/key.pem"))


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("logs", ["~/logs/a", "$HOME/logs/a"])
def test_the_log_folder_is_expanded_and_only_a_run_makes_it(
    system, tmp_path, monkeypatch, kind, logs
):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert (
        f"{tmp_path}/home/logs/a" in backend_of(kind, f'{JOB}log_directory = "{logs}"').job_script()
    )
    assert list(tmp_path.iterdir()) == [tmp_path / "jobs.toml"]
    if kind == "slurm":
        with at_site(kind, log_directory=logs), system(kind):
            assert (tmp_path / "home/logs/a").is_dir()


@pytest.mark.parametrize("how", ["nanny = false", 'worker_extra_args = ["--no-nanny"]'])
def test_without_a_nanny_one_worker_has_all_the_cores(how):
    settings = f'cores = 4\nmemory = "2 GiB"\n{how}\n'
    words = shlex.split(backend_of("slurm", settings).job_script().splitlines()[-1])
    assert "--no-nanny" in words and "--nworkers" not in words  # Dask rejects the pair
    assert words[words.index("--nthreads") + 1] == "4"
    with pytest.raises(InputError, match="several processes need a nanny"):
        backend_of("slurm", settings + "processes = 2")


def test_the_ready_files_avoid_what_sites_refuse():
    sge, htcondor = (
        BatchJobs(DEPLOY / f"{kind}.toml").job_script() for kind in ("sge", "htcondor")
    )
    assert "#$ -S /bin/bash" in sge and "vmem" not in sge
    assert "getenv" not in htcondor


def test_lsf_reserves_the_memory_that_it_limits():
    script = BatchJobs(DEPLOY / "lsf.toml").job_script()
    [limit] = re.findall(r"#BSUB -M (\d+)", script)
    assert f'#BSUB -R "rusage[mem={limit}]"' in script


def test_no_ready_file_names_a_version_that_could_go_stale():
    for path in (*DEPLOY.glob("*.*"), DEPLOY / "Dockerfile"):
        assert not re.search(r"dcavity(:|==|-)\d", path.read_text()), path


@pytest.mark.parametrize(
    ("kind", "reason", "stream"),
    [
        ("lsf", "night: No such queue. Job not submitted.", 1),
        ("slurm", "sbatch: error: invalid partition specified: timeout.", 2),
        ("slurm", "QOSMaxWallDurationPerJobLimit: violates policy (job submit limit, time).", 2),
        ("pbs", "qsub: Words that nobody has seen.", 2),
    ],
)
def test_a_first_refusal_of_a_bad_job_ends_the_run(system, kind, reason, stream):
    refuse = f"grep -q dask_worker $1 && echo '{reason}' >&{stream}; exit 255"
    with system(kind, refuse=refuse) as tend_until, pytest.raises(DcavityError) as raised:
        tend_until(never)
    assert str(raised.value) == f"{SYSTEMS[kind][0]} refused the job: {reason}"
    assert len(lines("submitted")) == 1


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("slurm", "Batch job submission failed: Socket timed out on send/recv operation"),
        ("slurm", "QOSMaxSubmitJobPerUserLimit"),
        ("pbs", "qsub: would exceed limit on resource ncpus in complex"),
        ("sge", "job rejected: only 2 jobs are allowed per user"),
        ("lsf", "LSF is down. Please wait"),
        ("htcondor", "ERROR: Failed to connect to local queue manager"),
    ],
)
@pytest.mark.slow
def test_a_refusal_that_may_pass_is_tried_again(system, caplog, kind, reason):
    refuse = f"[ $id -gt 3 ] || {{ echo '{reason}'; exit 1; }}"
    with system(kind, refuse=refuse, listing="exit 1") as tend_until:
        tend_until(lambda: len(lines("submitted")) == 4)
    assert caplog.text.count(reason) == 1
    assert [job.removesuffix(".0") for job in lines("cancelled")] == ["4"]


@pytest.mark.slow
def test_a_submission_that_hangs_is_tried_again(system, monkeypatch, caplog):
    monkeypatch.setattr(batch_system, "_ANSWER_SECONDS", 0.5)
    with system("slurm", refuse="[ $id = 1 ] && exec sleep 60") as tend_until:
        tend_until(lambda: len(lines("submitted")) > 1)
    assert "sbatch refused the job: it timed out after 0.5 s. The run goes on" in caplog.text


def test_any_refusal_is_outlived_while_a_job_lives(system):
    refuse = "[ $id = 1 ] || { echo 'Invalid account'; exit 1; }"
    listing = "[ -e ended ] || echo 1 PENDING Priority"
    with system("slurm", jobs=2, refuse=refuse, listing=listing) as tend_until:
        tend_until(lambda: len(lines("submitted")) > 3)
        assert not lines("cancelled")
        Path("ended").touch()
        with pytest.raises(DcavityError, match="refused the job: Invalid account"):
            tend_until(never)


@pytest.mark.slow
def test_refusals_come_ever_more_rarely_and_the_time_out_names_them(system):
    with system("slurm", refuse="echo 'Socket timed out'; exit 1", timeout=1.5) as tend_until:
        start = time.monotonic()
        with pytest.raises(DcavityError, match=r"no worker for 1.5 s.*Socket timed out"):
            tend_until(never)
    assert 0.01 * (2 ** (len(lines("submitted")) - 1) - 1) <= time.monotonic() - start


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        ("slurm", "", "2 PENDING Priority"),
        ("pbs", "Job ID Username Queue", "2.server me workq dcavity -- 1 1 2gb 01:00 Q --"),
        ("pbs", "1.s me workq dcavity 7 1 1 2gb 01:00 C 00:00", "2.s me q d 8 1 1 2gb 1 R 00:01"),
        ("sge", "-----", "   2 0.5 dcavity me qw 01/02/2026 10:00:00 1"),
        ("sge", "   1 0.5 dcavity me Eqw 01/02/2026 10:00:00 1", "   2 0.5 dcavity me r 01/02"),
        ("lsf", "1 me EXIT normal login node dcavity", "2 me PEND normal login - dcavity"),
        ("htcondor", "1.0 5 13 Cannot open its input", "2.0 5 1 via condor_hold (by user me)"),
        ("htcondor", "", "2.0 1 undefined undefined"),
    ],
)
@pytest.mark.slow
def test_a_job_that_ends_before_it_connects_is_replaced(system, kind, first, second):
    with system(kind, listing=f"echo >>polled; echo '{first}'; echo '{second}'") as tend_until:
        tend_until(lambda: len(lines("submitted")) == 2)
        polls = len(lines("polled"))
        tend_until(lambda: len(lines("polled")) > polls + 2)
        assert [job.removesuffix(".0") for job in lines("cancelled")] == ["1"]
    assert len(lines("submitted")) == 2


def test_a_job_whose_id_is_uncertain_is_kept_and_never_cancelled(system, caplog):
    with system("slurm", jobs=2, refuse="echo Welcome to Stampede3; exit 0") as tend_until:
        rounds = itertools.count()
        tend_until(lambda: len(lines("submitted")) >= 2 and next(rounds) > 20)
    assert len(lines("submitted")) == 2 and not lines("cancelled")
    assert caplog.text.count("cannot cancel them") == 1


def test_a_list_that_lags_ends_no_job(system):
    with system("pbs", listing="echo >>polled", lag=600) as tend_until:
        tend_until(lambda: len(lines("polled")) > 2)
        assert not lines("cancelled")


def test_a_run_gives_up_when_no_job_connects(system):
    listing = "echo 'No unfinished job found' >&2; exit 255"
    with system("lsf", listing=listing) as tend_until:  # noqa: SIM117
        with pytest.raises(DcavityError, match="jobs end before their workers connect"):
            tend_until(never)
    assert len(lines("submitted")) == 3


def test_a_system_that_lists_nothing_ends_no_job(system, caplog):
    with system("pbs", listing="echo >>polled; exit 1") as tend_until:
        tend_until(lambda: len(lines("polled")) > 2)
        assert not lines("cancelled")
    assert caplog.text.count("does not list its jobs") == 1


def test_a_long_wait_is_reported_now_and_then(system, monkeypatch, caplog):
    caplog.set_level("INFO", "dcavity")
    monkeypatch.setattr(batch_jobs, "_REPORT_SECONDS", 0.1)
    listing = "echo '1 PENDING Priority'; echo '2 RUNNING None'; echo '9 PENDING Other'"
    report = "Waiting for jobs: 1 pending (Priority); 1 running, not yet connected."
    with system("slurm", jobs=2, listing=listing) as tend_until:
        tend_until(lambda: caplog.messages.count(report) > 1)
    assert "Other" not in caplog.text and "will not start" not in caplog.text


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
@pytest.mark.slow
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
