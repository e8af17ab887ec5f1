"""How a run divides its work among chunks, cores and writes, and how it shows its progress."""

import fcntl
import itertools
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from unittest import mock

import nbformat
import pytest
from distributed import Client
from running import IN_PROCESS, assert_right, prepare, quiet_run, tiny

import dcavity
from dcavity.runner import worker
from dcavity.runner.backends.dispatch import threads_per_sample
from dcavity.runner.progress import Progress
from dcavity.solvers.request import Cost
from dcavity.store.chunks import Store

GRID = {"start": -3, "stop": 3, "points": 400}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def client():
    """Two workers of two threads in this process, where tests can watch them."""
    with Client(n_workers=2, threads_per_worker=2, set_as_default=False, **IN_PROCESS) as client:
        yield client


def unequal(samples, n):
    """A run in which a sample takes 30 µs for each node."""

    def cost(_, ensemble):
        return Cost(3e-5 * ensemble.n, 0)

    with mock.patch("dcavity.runner.plan.sample_cost", cost):
        return quiet_run(tiny(samples, ensemble=tiny().ensemble.at(n=n)), "out").work


def test_chunks_follow_the_cost_of_a_sample_and_not_their_number():
    lengths = [
        unequal(*each).ledger.chunk_length
        for each in [(1, 10), (10**6, 10), (1, 10**5), (1, 10**8)]
    ]
    assert lengths == [128, 128, 16, 1]


def test_one_dear_point_does_not_multiply_the_files_of_the_cheap_ones():
    run = unequal(250, [100, 1000, 10**6])
    assert run.plan.schema.file_count(run.ledger.chunk_length) == 240  # not 1,875
    assert unequal(250, [100, 10**8]).ledger.chunk_length == 1  # one for a job of an array


def test_progress_and_time_left_go_by_cost():
    workload = unequal(10, [100, 1000, 10**6]).workload
    workload.advance((0,), range(10))
    workload.advance((1,), range(10))
    assert Progress(workload).describe(1.0)[1] == "0 %, 20 of 30, after 0:00:01"
    workload.advance((2,), range(2))
    workload.running[(2,), 2] = 0.5
    fraction, words = Progress(workload).describe(20.0)
    assert fraction == pytest.approx(0.25, abs=0.005)
    assert words == "25 %, 22 of 30, after 0:00:20, 0:01:00 left, sample at 50 %"


def test_a_workers_first_sample_is_not_timed():
    assignment = worker.Assignment(tiny(), prepare(tiny(), "out"))
    assert [len(assignment.solve((), indices).seconds) for indices in ([0, 1], [2, 3])] == [1, 2]


@pytest.mark.parametrize(
    ("samples", "n", "threads"),
    [(1, [10**5], [8]), (3, [10**5], [3]), (8, [10**5], [1]), (2, [100, 10**6], [1, 4])],
)
def test_few_samples_share_out_the_cores(samples, n, threads):
    fractions = unequal(samples, n).workload.fractions()
    assert list(threads_per_sample(fractions, 8).values()) == threads


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")  # of loops in so small a graph
def test_a_lone_sample_uses_its_workers_threads_and_tells_its_progress(client, monkeypatch):
    experiment = tiny(1, engine="numba", epsilon=[0.5, 1.0], grid=GRID | {"points": 64})
    solve, used, heard = worker.solve_sample, [], threading.Event()

    def held(*arguments, threads, progress, **options):
        def wait_half_way(done, total):
            progress(done, total)
            if done == total:
                assert heard.wait(60)

        used.append(threads)
        return solve(*arguments, threads=threads, progress=wait_half_way, **options)

    def watch(*_):
        if run.work.workload.running == {((), 0): 0.5}:
            heard.set()

    monkeypatch.setattr(worker, "solve_sample", held)
    monkeypatch.setattr(worker, "_TELL_EVERY_SECONDS", -1)
    run = quiet_run(experiment, "out", client=client)
    run.execute(progress=watch)
    assert used == [2]
    assert_right("out", experiment)


@pytest.mark.slow
def test_a_slow_chunk_has_one_write_at_a_time_where_locks_exclude_nothing(client, monkeypatch):
    merge, write, serial, writing, overlaps = Store._merge, Store.write, itertools.count(), [], []

    def slow_merge(*arguments):
        time.sleep(0.02 * (next(serial) % 3))  # between reading a file and replacing it
        return merge(*arguments)

    def watched_write(self, chunk, samples):
        overlaps.append(chunk in writing)
        writing.append(chunk)
        write(self, chunk, samples)
        writing.remove(chunk)

    prepare(tiny(8), "out")
    monkeypatch.setattr(fcntl, "lockf", lambda *_: None)
    monkeypatch.setattr("dcavity.store.files._THREAD_LOCK", nullcontext())
    monkeypatch.setattr("dcavity.runner.worker.WRITE_AFTER_SECONDS", 0)
    monkeypatch.setattr(Store, "_merge", slow_merge)
    monkeypatch.setattr(Store, "write", watched_write)
    dcavity.run(tiny(8), "out", client=client)
    assert len(overlaps) > 2 and not any(overlaps)
    assert_right("out", tiny(8))


def test_a_cluster_file_is_taken_and_checked(folder):
    (folder / "jobs.toml").write_text("kind = 'abacus'")
    for cluster, message in [("jobs.toml", "kind must be"), (object(), "pass client=")]:
        with pytest.raises(dcavity.InputError, match=message):
            dcavity.run(tiny(), "out", cluster=cluster)


@pytest.mark.slow
def test_batch_jobs_leave_ctrl_c_alone(folder):
    (folder / "jobs.toml").write_text("kind = 'slurm'\ncores = 1\nmemory = '2GB'")
    script = (
        "import signal; from dcavity.runner.backends.cluster_file import read_cluster_file\n"
        "signal.signal(signal.SIGINT, print); read_cluster_file('jobs.toml')\n"
        "import dask_jobqueue; assert signal.getsignal(signal.SIGINT) is print"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


CELLS = [
    f"options = {IN_PROCESS}"
    """
import dcavity, signal, distributed
experiment = dict(samples=3, epsilon=1.0, engine="scipy", grid=[0, 1])
experiment["ensemble"] = dict(kind="poisson", n=8, c=1)
client = distributed.Client(n_workers=1, **options)
dcavity.run(experiment, "out", client=client);
""",
    """
def press_stop(done, total):
    signal.raise_signal(signal.SIGINT)

dcavity.run(experiment | {"samples": 9}, "out", workers=1, progress=press_stop)
""",
]
EXECUTE = """
import nbclient, nbformat
notebook = nbclient.execute(nbformat.read("in.ipynb", 4), timeout=300, allow_errors=True)
nbformat.write(notebook, "out.ipynb")
"""


@pytest.mark.slow
def test_in_a_real_kernel(folder, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(folder / name))
    cells = list(map(nbformat.v4.new_code_cell, CELLS))
    nbformat.write(nbformat.v4.new_notebook(cells=cells), "in.ipynb")
    subprocess.run([sys.executable, "-c", EXECUTE], check=True, capture_output=True)
    whole, stopped = (cell.outputs for cell in nbformat.read("out.ipynb", 4).cells)
    [bar] = [each.data["text/html"] for each in whole if "data" in each]
    assert '<progress value="1.000"' in bar and "3 of 3" in bar
    said, said_later = ("".join(each.get("text", "") for each in cell) for cell in (whole, stopped))
    assert "out: 3 of 3 samples done.\nAll 6 points converged.\nMethod: cavity." in said
    assert "client is open" not in said and "pass client=client" in said_later
    assert "To resume, call dcavity.run again" in said_later
    assert stopped[-1].ename == "KeyboardInterrupt"
