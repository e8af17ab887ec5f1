"""What every batch system is put through, with its file in deploy/ as shipped."""

import json
from pathlib import Path

from network import DEPLOY, has_a_chunk, said, sh, wait_until


def start_run(start, kind, prologue, **site):
    """Start a run at a site whose Dask configuration gives its jobs this prologue."""
    settings = {"job-script-prologue": prologue, "interface": "eth0"} | site
    Path("site.yaml").write_text(json.dumps({"jobqueue": {kind: settings}}))
    run = ["dcavity", "run", "x.toml", "-o", "out", "--cluster", DEPLOY / f"{kind}.toml"]
    return start("run", *run, DASK_CONFIG=str(Path("site.yaml").resolve()))


def outlive_two_jobs(start, kind, jobs, cancel):
    """The first job to start never connects, the second is killed, and the third finishes.

    The node has room for one job. `jobs(is_running)` lists the ids of those running, or of all.
    """
    Path("slow").touch()
    run = start_run(start, kind, [f"if mkdir {Path.cwd()}/first; then exit 1; fi"])
    wait_until(lambda: has_a_chunk() and said().count("Submitted job") == 11, run)
    [working] = jobs(True)
    sh(cancel, working, user="physicist")
    wait_until(lambda: f"Job {working} has ended" in said(), run)
    wait_until(lambda: said().count("Submitted job") == 12, run)
    Path("slow").unlink()
    assert run.wait(600) == 0
    assert said().count("has ended") == 2 and "Traceback" not in said()
    wait_until(lambda: not jobs(False), seconds=60)
    assert not list(Path().glob(".dcavity-tls-*"))


def give_up_when_no_job_connects(start, kind, jobs):
    run = start_run(start, kind, ["exit 1"])
    assert run.wait(600) == 1
    assert "jobs end before their workers connect" in said()
    wait_until(lambda: not jobs(False), seconds=60)
