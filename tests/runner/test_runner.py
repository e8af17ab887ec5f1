"""`dcavity.run` and the command line, on real worker processes."""

import json
import subprocess
import sys

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import xarray as xr
from running import DCAVITY, assert_right, background, command, compute, save, tiny, wait_until

import dcavity
from dcavity.errors import InputError
from dcavity.runner.backends.base import split_into_tasks
from dcavity.sample import solve_sample

SCRIPT = """
import asyncio, dcavity, scipy.sparse as sp

print("top level")

def scaled(factor):
    return lambda rng, n: sp.diags_array(factor * rng.normal(size=n))

async def as_in_a_notebook():
    ensemble = dcavity.ensembles.Custom(scaled(2.0), n=400)
    grid = dict(start=-1, stop=1, points=3)
    experiment = dict(samples=3, epsilon=1.0, engine="scipy", ensemble=ensemble, grid=grid)
    return dcavity.run(experiment, "out.zarr", workers=1)

print(int(asyncio.run(as_in_a_notebook()).done.sum()))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")  # of loops at n = 20
def test_results_do_not_depend_on_the_workers(folder):
    # Large enough for LAPACK to use threads if it were allowed to.
    ensemble = {"kind": "poisson", "n": [20, 400], "c": 3}
    experiment = tiny(6, ensemble=ensemble, epsilon=[0, 0.1], engine="numba", diagonalize=True)
    steps, before = [], set(psutil.Process().children())
    results = dcavity.run(experiment, "two", workers=2, progress=lambda *step: steps.append(step))
    compute(experiment, "none")

    xr.testing.assert_identical(results, dcavity.open_results("none"))
    expected = solve_sample(experiment, experiment.ensemble.at(n=400), 5)
    np.testing.assert_array_equal(results.rho.sel(n=400, sample=5), expected["rho"])
    assert (steps[0], steps[-1]) == ((0, 12), (12, 12))
    assert set(psutil.Process().children()) <= before


@pytest.mark.slow
@pytest.mark.parametrize("source", ["script.py", "-"])
def test_an_unguarded_script_with_a_closure_and_a_running_loop(folder, source):
    (folder / "script.py").write_text(SCRIPT)
    ran = subprocess.run(
        [sys.executable, source], input=SCRIPT, capture_output=True, text=True, timeout=120
    )
    assert (ran.stdout, ran.stderr, ran.returncode) == ("top level\n3\n", "", 0)


FORKING = """
import ctypes, os, sys, threading, dcavity, psutil

print("top level")
if sys.argv[1] == "python thread":
    threading.Thread(target=threading.Event().wait, daemon=True).start()
if sys.argv[1] == "native thread":
    libc = ctypes.CDLL(None)
    libc.pthread_create(ctypes.byref(ctypes.c_void_p()), None, libc.pause, None)
me, is_fork = psutil.Process(), set()
dcavity.run(
    "x.toml", "out", workers=1,
    progress=lambda *_: is_fork.update(each.cmdline() == me.cmdline() for each in me.children()),
)
print(*is_fork, me.children())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems never fork")
@pytest.mark.parametrize("threads", ["none", "python thread", "native thread"])
def test_workers_are_forked_only_from_a_process_without_threads(folder, monkeypatch, threads):
    save(tiny(2), folder / "x.toml")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # whose threads are no obstacle
    ran = subprocess.run(
        [sys.executable, "-c", FORKING, threads], capture_output=True, text=True, timeout=240
    )
    assert ran.stdout == f"top level\n{threads == 'none'} []\n", ran.stderr
    assert_right("out", tiny(2))


@pytest.mark.slow
def test_the_command_runs_resumes_and_reports(folder):
    save(tiny(5), folder / "x.toml")
    first = command("run", "x.toml", "-o", "out")
    assert first.returncode == 0, first.stderr
    assert "5 of 5 samples done.\nAll 20 points converged." in first.stderr
    assert "\x1b" not in first.stderr
    assert "Nothing was missing" in command("run", "x.toml", "-o", "out", "--samples", 2).stderr
    assert_right("out", tiny(5))

    assert command("run", "x.toml", "-o", "out", "--samples", 8, "--prepare").returncode == 0
    status = json.loads(command("status", "out", "--json").stdout)
    assert [status[key] for key in ("done", "samples", "complete", "points")] == [5, 8, False, 20]

    (folder / "out/rho/c/0/0").unlink()
    verified = command("status", "out", "--verify")
    assert verified.returncode == 1
    assert "rho/c/0/0 is missing" in verified.stdout


@pytest.mark.slow
def test_the_summary_counts_unconverged_points(folder, monkeypatch):
    def spoiled(*arguments, **options):
        sample = solve_sample(*arguments, **options)
        sample["converged"][0, 1], sample["rho"][0, 1] = False, np.nan
        return sample

    monkeypatch.setattr("dcavity.runner.worker.solve_sample", spoiled)
    compute(tiny(3), "out")
    ran = command("run", save(tiny(3), folder / "x.toml"), "-o", "out")
    assert "3 of 12 points (25 %) did not converge" in ran.stderr


@pytest.mark.slow
def test_every_socket_of_a_local_cluster_is_on_loopback(folder):
    save(tiny(10**5), folder / "x.toml")
    with background(*DCAVITY, "run", "x.toml", "-o", "out", "--workers", 2, "--dashboard") as run:
        assert run.stderr.readline().startswith("Dashboard: http://127.0.0.1:")
        coordinator = psutil.Process(run.pid)

        def listening():
            family = [coordinator, *coordinator.children()]
            sockets = [each for process in family for each in process.net_connections()]
            found = [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]
            return len(found) >= 6 and found  # each process has a Dask port and an HTTP port

        assert set(wait_until(listening)) == {"127.0.0.1"}


@pytest.mark.slow
def test_a_dry_run_tells_the_cost_and_writes_nothing(folder):
    save(tiny(300), folder / "x.toml")
    ran = command("run", "x.toml", "-o", "out", "--dry-run")
    assert [path.name for path in folder.iterdir()] == ["x.toml"]
    compute(tiny(300), "out")
    files = sum(len(list(folder.glob(f"out/{name}/c/*"))) for name in xr.open_zarr("out"))
    for words in ("300 to compute", f"in {files} files", "per task", "CPU hours"):
        assert words in ran.stdout


def test_only_brief_samples_are_fused():
    indices = list(range(64))

    def sizes(seconds, unsent):
        tasks = split_into_tasks(indices, seconds, unsent, threads=2)
        assert sorted(index for task in tasks for index in task) == indices
        return {len(task) for task in tasks}

    assert sizes(0.2, unsent=10**4) == {1}
    assert sizes(0.001, unsent=10**4) == {64}
    assert max(sizes(0.001, unsent=64)) <= 10  # the end of a run is shared among the workers


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"workers": 1, "client": object()}, "one of client and workers"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"timeout": -1}, "timeout"),
        ({"workers": 10**6}, "fewer workers"),
    ],
)
def test_bad_options_are_refused_before_the_store_is_made(folder, options, message):
    with pytest.raises(InputError, match=message):
        dcavity.run(tiny(10**6), "out", **options)
    assert not any(folder.iterdir())


def test_a_function_that_cannot_be_pickled_is_refused(folder):
    stream = (size for size in range(3))
    ensemble = dcavity.ensembles.Custom(lambda rng: sp.eye_array(3) * bool(stream))
    with pytest.raises(InputError, match="cannot be sent to workers"):
        dcavity.run(tiny(ensemble=ensemble), "out")


@pytest.mark.slow
@pytest.mark.parametrize("share", ["0/4", "5/4", "3"])
def test_a_bad_share_gets_one_line(share):
    ran = command("run", "poisson-bimodal", "-o", "out", "--share", share)
    assert (ran.returncode, ran.stderr.count("\n")) == (2, 1)
    assert "--share" in ran.stderr
