"""deploy/with_mpi.py under MPICH, with its four ranks on four hosts."""

import shlex
from pathlib import Path

from network import ADDRESSES, DEPLOY, NODES, on, said


def mpirun(start, *arguments):
    # In place of ssh, which is given a host and a command.
    cases = [f'{node}) shift; exec {shlex.join(on(node))} sh -c "$*";;' for node in NODES]
    Path("remote").write_text("\n".join(["#!/bin/sh", "case $1 in", *cases, "esac"]))
    Path("remote").chmod(0o755)
    where = ["-launcher", "rsh", "-launcher-exec", "./remote", "-hosts", ",".join(ADDRESSES)]
    program = ["python", DEPLOY / "with_mpi.py", *arguments, "eth0"]
    return start("run", "mpirun", *where, "-np", 4, *program, user="root", UCX_TLS="tcp")


def test_a_whole_run(start, assert_undisturbed):
    assert mpirun(start, "x.toml", "out").wait(600) == 0
    assert all(f"tls://{ADDRESSES[node]}:" in said() for node in ("node2", "node3"))
    assert_undisturbed("out")


def test_bad_input_ends_every_rank(start):
    assert mpirun(start, "absent.toml", "out").wait(300) != 0
    assert "InputError" in said()
