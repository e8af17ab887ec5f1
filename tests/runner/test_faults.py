"""Kill, interrupt and starve real runs. What is stored must be right, and the rest resumable."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import psutil
import pytest
from running import (
    DCAVITY,
    assert_resumes,
    assert_right,
    background,
    command,
    compute,
    is_gone,
    mark,
    order,
    save,
    slow_run,
    tiny,
    wait_for_a_chunk,
    wait_until,
    with_model,
)

import dcavity
from dcavity import SampleError
from dcavity.store.status import read_status

RUN = ("run", "x.toml", "-o", "out", "--workers", 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def experiment(folder):
    return slow_run(folder)


@pytest.mark.slow
def test_the_run_outlives_its_workers(experiment):
    with background(*DCAVITY, *RUN) as run:
        wait_for_a_chunk(run)
        for worker in psutil.Process(run.pid).children():
            worker.kill()
        assert run.wait(120) == 0, run.stderr.read()
    assert_right("out", experiment)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGKILL, os.kill), (signal.SIGINT, os.killpg)]
)
def test_forked_workers_end_with_their_coordinator(folder, number, send):
    save(tiny(10**5), folder / "x.toml")  # no function of the user's, so workers may be forked
    with background(*DCAVITY, *RUN) as run:
        wait_for_a_chunk(run)
        workers = psutil.Process(run.pid).children()
        send(run.pid, number)
        assert len(workers) == 2
        wait_until(lambda: all(map(is_gone, workers)), 20)
        said = run.stderr.read()
    assert "Traceback" not in said and said.count("To resume") == (number == signal.SIGINT)


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_coordinator(experiment):
    with background(*DCAVITY, *RUN) as run:
        wait_for_a_chunk(run)
        workers = psutil.Process(run.pid).children()
        run.kill()
        assert len(workers) == 2
        wait_until(lambda: all(map(is_gone, workers)), 20)
    assert_resumes(experiment)


@pytest.mark.slow
def test_repeated_kills_of_the_whole_run(folder):
    experiment = slow_run(folder, samples=200)
    rng = random.Random(11)
    for _ in range(3):
        with background(*DCAVITY, *RUN) as run:
            assert run.stderr.readline().startswith("Computing")
            time.sleep(rng.uniform(0, 1))
        assert_right("out", experiment, complete=False)
    assert_resumes(experiment)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)]
)
def test_a_signal_stops_the_run_and_says_how_to_resume(experiment, folder, number, send):
    with background(*DCAVITY, *RUN) as run:
        wait_for_a_chunk(run)
        order(folder, pause=600)  # so the run cannot be waiting for its samples to end
        time.sleep(0.2)
        workers = psutil.Process(run.pid).children()
        send(run.pid, number)
        assert run.wait(30) == 128 + number
        assert all(map(is_gone, workers))
        said = run.stderr.read()
    assert "dcavity run x.toml -o out --workers 2" in said
    assert "Traceback" not in said
    assert_resumes(experiment)


@pytest.mark.slow
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run():
    script = """
import signal, time
from dcavity.cli.signals import stop_on_signals

class Litter:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
        time.sleep(1)

with stop_on_signals():
    Litter()
    for _ in range(200):
        time.sleep(0.1)
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stderr.startswith("Stopped by SIGTERM")


@pytest.mark.slow
def test_runs_of_different_sizes_share_a_new_store(folder):
    save(tiny(), folder / "x.toml")
    with ExitStack() as stack:
        runs = [
            stack.enter_context(background(*DCAVITY, *RUN[:4], "--share", "1/1", "--samples", size))
            for size in (70, 100, 90)
        ]
        for run in runs:
            assert run.wait(120) == 0, run.stderr.read()
    assert assert_right("out", tiny(100)).sizes["sample"] == 100


@pytest.mark.slow
def test_updates_from_several_processes_are_never_lost(folder):
    count = (
        "from dcavity.store.files import Folder; input()\n"
        "for _ in range(200): Folder('.').update('count', lambda old: (old or b'') + b'|')"
    )
    with ExitStack() as stack:
        counters = [
            stack.enter_context(background(sys.executable, "-c", count, stdin=subprocess.PIPE))
            for _ in range(3)
        ]
        for each in counters:
            print(file=each.stdin, flush=True)
        assert [each.wait(120) for each in counters] == [0, 0, 0]
    assert len((folder / "count").read_bytes()) == 600


@pytest.mark.slow
def test_a_full_disk(folder):
    (folder / "out").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", "out"]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a small file system")
    ballast = folder / "out" / "rho" / "ballast"
    try:
        experiment = slow_run(folder, samples=40, pause=0.1)
        with background(*DCAVITY, *RUN) as run:
            wait_for_a_chunk(run)
            with suppress(OSError):
                ballast.write_bytes(bytes(2**21))
            assert run.wait(120) == 1
            said = run.stderr.read()
        assert "No space left" in said
        assert "same command" in said
        assert "Traceback" not in said
        ballast.unlink()
        assert_resumes(experiment)
    finally:
        subprocess.run(["umount", "--lazy", "out"], check=True)


@pytest.mark.slow
def test_a_failing_sample_costs_no_other_and_is_tried_again(folder):
    experiment = with_model(folder, 8, n=[4, 6])
    save(experiment, folder / "x.toml")
    order(folder, **{"raise": mark(experiment, 3, n=6)})
    ran = command(*RUN)
    assert ran.returncode == 1
    assert "sample 3 at n = 6: ArithmeticError: unlucky draw" in ran.stderr
    assert assert_right("out", experiment, complete=False).done.sum() == 15
    [failure] = json.loads(command("status", "out", "--json").stdout)["failures"]
    assert (failure["parameters"], failure["sample"]) == ({"n": 6}, 3)

    order(folder)
    assert compute(experiment, "out").written == 1
    assert read_status("out").failures == []
    assert_right("out", experiment)


@pytest.mark.slow
def test_a_sample_that_always_kills_its_worker_fails_alone(folder):
    experiment = with_model(folder, 12)
    order(folder, crash=mark(experiment, 4))
    with pytest.raises(SampleError, match=r"1 sample failed.*\n  sample 4: its worker died"):
        dcavity.run(experiment, "out", workers=2)
    assert assert_right("out", experiment, complete=False).done.sum() == 11


@pytest.mark.slow
def test_a_run_whose_every_sample_kills_its_worker_ends(folder, monkeypatch):
    monkeypatch.setattr(
        "dcavity.runner.backends.dispatch._HOPELESS_CRASHES", 1
    )  # spares some restarts
    order(folder, crash="always")
    with pytest.raises(SampleError, match="its worker died"):
        dcavity.run(with_model(folder, 1000), "out", workers=1)
