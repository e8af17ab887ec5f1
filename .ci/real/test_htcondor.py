"""HTCondor, with its manager on the login host and one node of eight cores. It refuses getenv."""

from pathlib import Path

import batch
import pytest
from network import Processes, said, sh, wait_until

POOL = """
CONDOR_HOST = login
UID_DOMAIN = test
TRUST_UID_DOMAIN = True
FILESYSTEM_DOMAIN = test
SEC_DEFAULT_AUTHENTICATION_METHODS = FS
ALLOW_READ = *
ALLOW_WRITE = *
ALLOW_DAEMON = *
ALLOW_NEGOTIATOR = *
ALLOW_ADMINISTRATOR = *
SUBMIT_ALLOW_GETENV = False
NUM_CPUS = 8
MEMORY = 20000
BASE_CGROUP =
MOUNT_UNDER_SCRATCH =
RUNBENCHMARKS = False
NEGOTIATOR_INTERVAL = 2
NEGOTIATOR_CYCLE_DELAY = 1
NEGOTIATOR_MIN_INTERVAL = 1
SCHEDD_MIN_INTERVAL = 1
UPDATE_INTERVAL = 2
"""
DAEMONS = {"login": "MASTER COLLECTOR NEGOTIATOR SCHEDD", "node2": "MASTER STARTD"}


@pytest.fixture(scope="module", autouse=True)
def pool(hosts, tmp_path_factory):
    for path in Path("/etc/condor/config.d").iterdir():
        path.unlink()
    Path("/etc/condor/config.d/pool").write_text(POOL + "LOCAL_DIR = /var/condor/$(HOSTNAME)\n")
    with Processes(tmp_path_factory.mktemp("condor")) as processes:
        for host, daemons in DAEMONS.items():
            for name in ("LOG", "SPOOL", "EXECUTE", "LOCK", "RUN"):
                folder = sh("condor_config_val", name, host=host).strip()
                sh("install", "-d", "-o", "condor", "-g", "condor", folder)
            master = ["condor_master", "-f"]
            processes.start(host, *master, host=host, user="root", _CONDOR_DAEMON_LIST=daemons)
        wait_until(lambda: "node2" in sh("condor_status", check=False), seconds=120)
        yield
        for host in reversed(DAEMONS):
            sh("condor_off", "-fast", "-master", host=host)


def jobs(is_running):
    which = ["-constraint", "JobStatus == 2"] if is_running else []
    return sh("condor_q", "physicist", *which, "-af:j", "Owner").split()[::2]


def test_a_run_outlives_a_job_that_never_connects_and_one_that_is_killed(start, assert_undisturbed):
    batch.outlive_two_jobs(start, "htcondor", jobs, "condor_rm")
    assert_undisturbed("out")


def test_a_run_gives_up_when_no_job_connects(start):
    batch.give_up_when_no_job_connects(start, "htcondor", jobs)


def test_a_job_that_is_held_after_an_error_is_replaced(start):
    directives = {"input": "/absent", "skip_filechecks": True, "getenv": "AWS_*, LD_LIBRARY_PATH"}
    run = batch.start_run(start, "htcondor", [], job_extra_directives=directives)
    wait_until(lambda: "/absent" in said() and said().count("Submitted job") > 10, run)
    run.terminate()
    run.wait(120)
    wait_until(lambda: not jobs(False), seconds=60)


def test_the_pool_refuses_a_copy_of_the_environment_and_the_run_ends_at_once(start):
    run = batch.start_run(start, "htcondor", [], job_extra_directives={"getenv": "True"})
    assert run.wait(120) == 1
    assert "SUBMIT_ALLOW_GETENV" in said() and "try again" not in said()
