"""Workers that pause, hang, join late or cannot reach the store for a while."""

import errno
import signal
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from distributed import Client, Event
from distributed.comm.tcp import TCP
from running import IN_PROCESS, assert_right, prepare, tiny, wait_until

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.runner.backends import tasks
from dcavity.runner.backends.internals import WorkerState
from dcavity.runner.backends.stalls import Watchdog
from dcavity.sample import solve_sample
from dcavity.store.chunks import Store
from dcavity.store.files import Folder

BACKENDS = "dcavity.runner.backends"
pytestmark = pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")  # of such small graphs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": "1TiB"}
    with Client(set_as_default=False, **options, **IN_PROCESS) as client:
        yield client


def once(action):
    """A progress callback that acts when the first samples are solved."""
    actions = [action]
    return lambda done, _: done and actions and actions.pop()()


def starve(client):
    """Lower the first worker's limit, so that Dask's own monitor pauses it."""
    worker = client.cluster.workers[0]
    worker.memory_manager.memory_limit = 2**20
    wait_until(lambda: worker.status.name == "paused")


def add_worker(client):
    client.cluster.scale(2)
    wait_until(lambda: len(client.nthreads()) == 2)


@pytest.mark.slow
def test_paused_workers_are_named_and_then_given_up(client, caplog):
    prepare(tiny(200), "out")
    with pytest.raises(DcavityError, match=r"paused every worker.*higher limit.*To resume"):
        dcavity.run(
            tiny(200), "out", client=client, timeout=4, progress=once(lambda: starve(client))
        )
    assert "No sample has finished for" in caplog.text
    assert_right("out", tiny(200), complete=False)


@pytest.mark.slow
def test_the_tasks_of_a_paused_worker_go_to_another(client, monkeypatch):
    monkeypatch.setattr(f"{BACKENDS}.dispatch._STRANDED_SECONDS", 1)
    client.sync(client.cluster.scheduler.extensions["stealing"].stop)  # it leaves some behind
    prepare(tiny(40), "out")
    first = iter([True])

    def solve(*arguments, **options):
        if next(first, False):
            wait_until(lambda: client.cluster.workers[0].state.ready)
            starve(client)
            add_worker(client)
        return solve_sample(*arguments, **options)

    monkeypatch.setattr("dcavity.runner.worker.solve_sample", solve)
    dcavity.run(tiny(40), "out", client=client, timeout=60)
    assert_right("out", tiny(40))


@pytest.mark.slow
def test_workers_that_are_busy_with_other_tasks_are_named(client):
    release = Event(client=client)
    other = client.submit(Event.wait, release)
    wait_until(lambda: client.cluster.workers[0].state.executing)
    try:
        with pytest.raises(DcavityError, match="busy with others"):
            dcavity.run(tiny(), "out", client=client, timeout=1)
    finally:
        release.set()
        other.result()


@pytest.mark.slow
def test_a_function_that_waits_for_ever_is_given_up(monkeypatch):
    for name in ("_PATIENCE_SECONDS", "_SLOW_SAMPLE_SECONDS", "_SLOW_SAMPLE_FACTOR"):
        monkeypatch.setattr(f"{BACKENDS}.stalls.{name}", 1)

    def wait(matrix, rng):
        if threading.current_thread() is not threading.main_thread():  # on the worker
            tasks._CPU_WINDOW_SECONDS = 1
            time.sleep(600)
        return {"value": 1}

    with pytest.raises(DcavityError, match="uses no processor time"):
        dcavity.run(tiny(2, measure=wait), "out", workers=1)


@pytest.mark.slow
def test_a_sample_that_computes_outlasts_the_timeout(client, monkeypatch, caplog):
    for name in ("stalls._SLOW_SAMPLE_SECONDS", "stalls._SLOW_SAMPLE_FACTOR"):
        monkeypatch.setattr(f"{BACKENDS}.{name}", 1)
    monkeypatch.setattr(f"{BACKENDS}.stalls._EXPLAIN_AFTER_SECONDS", 3)
    monkeypatch.setattr(f"{BACKENDS}.tasks._CPU_WINDOW_SECONDS", 0.2)
    monkeypatch.setattr(f"{BACKENDS}.tasks.cpu_seconds", lambda _: 2 * time.monotonic())
    write = Store.write

    def slow_write(*arguments):
        wait_until(lambda: "still computing" in caplog.text)
        write(*arguments)

    monkeypatch.setattr(Store, "write", slow_write)
    assert dcavity.run(tiny(1), "out", client=client, timeout=2.5).done.all()


def test_a_worker_that_holds_the_gil_from_the_start_is_not_taken_for_a_busy_one(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(f"{BACKENDS}.stalls.time", SimpleNamespace(monotonic=lambda: clock[0]))
    watchdog = Watchdog("run", timeout=2)
    for second in range(100):
        clock[0] = second
        watchdog.check([WorkerState("0", "at", 1, False, True, ["task"], second, 0, {})], 1.0)
    assert watchdog.seconds == 99


@pytest.mark.slow
def test_a_suspended_local_worker_is_replaced(monkeypatch, caplog):
    monkeypatch.setattr(f"{BACKENDS}.local._SILENT_SECONDS", 1)
    before = set(psutil.Process().children())

    def suspend():
        [worker] = set(psutil.Process().children()) - before
        worker.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(f"{BACKENDS}.local.LocalCluster.default_timeout", 1)

    def watch(done, total, suspend_once=once(suspend)):  # noqa: B008
        suspend_once(done, total)
        if "stood still" in caplog.text:  # its successor may take long to start
            monkeypatch.setattr(f"{BACKENDS}.local.LocalCluster.default_timeout", 600)

    prepare(tiny(40), "out")
    dcavity.run(tiny(40), "out", workers=1, progress=watch)
    assert "stood still" in caplog.text
    assert_right("out", tiny(40))


@contextmanager
def counting_bytes(monkeypatch):
    sizes, write = [], TCP.write

    async def counted(*arguments, **options):
        sizes.append(await write(*arguments, **options))
        return sizes[-1]

    with monkeypatch.context() as patch:
        patch.setattr(TCP, "write", counted)
        yield sizes


@pytest.mark.parametrize("holder", ["ensemble", "measure"])
@pytest.mark.slow
def test_a_function_s_data_reaches_each_worker_once(client, monkeypatch, holder):
    data = np.random.default_rng(0).normal(size=2**18)
    if holder == "ensemble":
        ensemble = dcavity.ensembles.Custom(lambda rng: sp.diags_array(rng.choice(data, 4)))
        experiment = tiny(40, ensemble=ensemble)
    else:
        experiment = tiny(40, measure=lambda matrix, rng: {"pick": rng.choice(data)})
    prepare(experiment, "out")
    with counting_bytes(monkeypatch) as sizes:
        dcavity.run(experiment, "out", client=client, progress=once(lambda: add_worker(client)))
    assert sum(sizes) // data.nbytes == 3  # to the scheduler, the first worker and the late one
    assert client.cluster.workers[1].state.executed_count
    assert dcavity.open_results("out").done.all()
    workers = client.cluster.workers.values()
    wait_until(lambda: not any("dcavity" in name for each in workers for name in each.plugins))


@pytest.mark.slow
def test_an_adaptive_cluster_sees_enough_brief_work_to_grow(client):
    deadline = time.monotonic() + 60

    def watch(*_):
        assert time.monotonic() < deadline
        if client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target()) > 1:
            raise KeyboardInterrupt

    prepare(tiny(10**5), "out")  # small chunks keep the tasks brief on a slow machine too
    with (
        dask.config.set({"distributed.adaptive.target-duration": "2s"}),
        pytest.raises(KeyboardInterrupt),
    ):
        dcavity.run(tiny(10**5), "out", client=client, progress=watch)


def failing(monkeypatch, name, times, key_part, error=errno.EIO):
    """Make a method of the store's files fail for some keys, so many times."""
    monkeypatch.setattr(f"{BACKENDS}.tasks._RETRY_PAUSES", (0.01, 0.01))
    real, left = getattr(Folder, name), [times]

    def method(self, key, *arguments):
        is_token_write = name == "read" and not (self.path / key).exists()
        if key_part in key and left[0] and not is_token_write:
            left[0] -= 1
            raise OSError(error, "the server is busy")
        return real(self, key, *arguments)

    monkeypatch.setattr(Folder, name, method)
    return left


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "times", "key"), [("read", 1, "/runs/"), ("read", 8, "/runs/"), ("update", 2, "rho/c")]
)
def test_a_passing_error_on_a_worker_is_outlasted(client, monkeypatch, name, times, key):
    left = failing(monkeypatch, name, times, key)
    dcavity.run(tiny(), "out", client=client)
    assert left == [0]
    assert_right("out", tiny())


@pytest.mark.parametrize(("error", "is_input"), [(errno.EIO, False), (errno.EACCES, True)])
@pytest.mark.slow
def test_a_lasting_error_is_bad_input_only_if_access_is_denied(
    client, monkeypatch, error, is_input
):
    failing(monkeypatch, "read", 10**9, "/runs/", error)
    with pytest.raises(DcavityError, match="the server is busy") as caught:
        dcavity.run(tiny(), "out", client=client, timeout=2)
    assert isinstance(caught.value, InputError) == is_input


@pytest.mark.slow
def test_a_worker_without_locks_is_reported_once(client, monkeypatch, caplog):
    answers = iter([True])  # the coordinator asks first
    monkeypatch.setattr(Folder, "has_locks", lambda _: next(answers, False))
    prepare(tiny(), "out")
    dcavity.run(tiny(), "out", client=client)
    assert caplog.text.count("has no locks on a worker") == 1
