"""Grid Engine, with its master on the login host and one node of eight slots."""

import re
import tempfile
from pathlib import Path

import batch
import pytest
from network import said, sh, wait_until


def configure(show, load, **changes):
    """Change some lines of a configuration that `qconf` shows, and load it."""
    text = sh("qconf", *show)
    for name, value in changes.items():
        text = re.sub(rf"(?m)^{name} .*$", f"{name} {value}", text)
    path = Path(tempfile.mkdtemp(), "global")  # the name is that of the host which it configures
    path.write_text(text)
    sh("qconf", load, path)


@pytest.fixture(scope="module", autouse=True)
def grid_engine(hosts):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SGE_ROOT", "/var/lib/gridengine")
        Path("/var/lib/gridengine/default/common/act_qmaster").write_text("login\n")
        sh("sge_qmaster")
        wait_until(lambda: sh("qconf", "-sh", check=False))
        sh("qconf", "-as", "login")
        sh("qconf", "-ah", "node1")
        configure(["-ssconf"], "-Msconf", schedule_interval="0:0:1", job_load_adjustments="NONE")
        editor = Path(tempfile.mkdtemp(), "editor")  # which accepts Grid Engine's defaults
        editor.write_text('#!/bin/sh\ntouch -d tomorrow "$1"\n')
        editor.chmod(0o755)
        patch.setenv("EDITOR", str(editor))
        for name in ("make", "smp", "mpi"):  # which a new queue expects
            sh("qconf", "-ap", name)
        configure(["-sp", "smp"], "-Mp", slots=8)
        sh("qconf", "-aq", "all.q")
        node = {"hostlist": "node1", "slots": 8, "load_thresholds": "NONE"}
        configure(["-sq", "all.q"], "-Mq", shell="/bin/csh", **node)
        sh("sge_execd", host="node1")
        wait_until(lambda: "lx-" in sh("qhost", "-h", "node1"))
        yield
        sh("qconf", "-kej", "node1")
        sh("qconf", "-km")


def jobs(is_running):
    listed = sh("qstat", "-u", "physicist", "-s", "r" if is_running else "prs")
    return re.findall(r"(?m)^ *(\d+) ", listed)


def test_a_run_outlives_a_job_that_never_connects_and_one_that_is_killed(start, assert_undisturbed):
    batch.outlive_two_jobs(start, "sge", jobs, "qdel")
    assert_undisturbed("out")


def test_a_run_gives_up_when_no_job_connects(start):
    batch.give_up_when_no_job_connects(start, "sge", jobs)


def test_an_unknown_queue_ends_the_run_at_once(start):
    assert batch.start_run(start, "sge", [], queue="absent").wait(120) == 1
    assert 'unknown queue "absent"' in said() and "try again" not in said()


def test_a_run_waits_out_a_limit_on_jobs_and_replaces_those_in_an_error_state(start):
    configure(["-sconf"], "-Mconf", max_u_jobs=2)
    sh("qmod", "-d", "all.q")
    run = batch.start_run(start, "sge", [])
    wait_until(lambda: "will try again" in said(), run)
    Path("logs").chmod(0o500)  # a job that cannot open its log goes into the state Eqw
    sh("qmod", "-e", "all.q")
    wait_until(lambda: "has failed" in said() and said().count("Submitted job") > 2, run)
    run.terminate()
    run.wait(120)
    configure(["-sconf"], "-Mconf", max_u_jobs=0)
    wait_until(lambda: not jobs(False), seconds=60)
