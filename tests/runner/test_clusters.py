"""Clusters that are already up: real `dask scheduler` and `dask worker` processes."""

import json
import os
import sys
from contextlib import closing, contextmanager
from subprocess import DEVNULL

import pytest
import xarray as xr
from distributed import Client, get_task_stream
from running import (
    DCAVITY,
    assert_resumes,
    assert_right,
    background,
    command,
    compute,
    order,
    prepare,
    slow_run,
    tiny,
    wait_for_a_chunk,
    wait_until,
    with_model,
)

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.runner.backends import tasks
from dcavity.runner.backends.base import Demand
from dcavity.runner.backends.cluster import PROCESS_BYTES, Cluster
from dcavity.sample import draw

pytestmark = pytest.mark.slow

ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@contextmanager
def scheduler(home, *options, **environment):
    file = home / "scheduler.json"
    program = (sys.executable, "-m", "distributed.cli.dask_scheduler", *ON_LOOPBACK, "--port", 0)
    options = ("--scheduler-file", file, *options)
    with background(
        *program, *options, stderr=DEVNULL, cwd=home, env=os.environ | environment
    ) as process:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"], process


def worker(address, home, *options, **environment):
    program = (sys.executable, "-m", "distributed.cli.dask_worker", address, *ON_LOOPBACK)
    options = ("--no-nanny", "--local-directory", home, *options)
    return background(*program, *options, stderr=DEVNULL, cwd=home, env=os.environ | environment)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A cluster of one worker with two threads, started in a folder of its own."""
    home = tmp_path_factory.mktemp("cluster")
    with (
        scheduler(home) as (address, _),
        worker(address, home, "--nthreads", 2, "--memory-limit", "4GiB"),
        closing(Client(address, set_as_default=False)) as client,
    ):
        client.wait_for_workers(1, 120)
        yield client


def test_a_user_s_client_gets_one_task_a_sample_and_stays_open(client, folder):
    experiment = with_model(folder, 6)
    with get_task_stream(client) as stream:
        dcavity.run(experiment, "out", client=client)
    assert sum(task["key"][0].startswith("solve") for task in stream.data) == 6
    assert_right("out", experiment)
    assert client.submit(abs, -1).result() == 1


def test_long_lived_workers_see_an_edited_function(client, folder):
    experiment = with_model(folder, 2)
    first = dcavity.run(experiment, "first", client=client)
    name = experiment.ensemble.function.partition(":")[0]
    source = folder / f"{name}.py"
    source.write_text(source.read_text().replace("rng.normal", "0.5 * rng.normal"))
    del sys.modules[name]
    second = dcavity.run(experiment, "second", client=client)
    compute(experiment, "expected")
    xr.testing.assert_identical(second, dcavity.open_results("expected"))
    assert not second.rho.equals(first.rho)


def test_the_tasks_in_flight_are_bounded(client, monkeypatch):
    monkeypatch.setattr("dcavity.runner.backends.dispatch._MAX_SHOWN_TASKS", 10)
    prepare(tiny(200), "out")
    held = []

    def count(*_):
        held.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    dcavity.run(tiny(200), "out", client=client, progress=count)
    assert 0 < max(held) < 60  # of at least 100


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_store_that_workers_cannot_see_is_reported(client, folder, monkeypatch):
    # The same path leads each process to its own working folder, as /tmp does on each node.
    monkeypatch.setattr("dcavity.store.files.Path.resolve", lambda path: path)
    client.run(lambda: setattr(tasks, "_RETRY_PAUSES", (0.1,)))
    with pytest.raises(InputError, match=r"worker tcp://.* cannot see the store"):
        dcavity.run(tiny(), "/proc/self/cwd/out", client=client)
    assert not any(client.run(os.path.exists, "out").values())


def test_a_sample_too_large_for_the_workers_is_refused(client, folder):
    large = tiny(1, diagonalize=True, ensemble=tiny().ensemble.at(n=30_000))
    with pytest.raises(InputError, match=r"one sample needs .* has 2.0 GiB for each thread"):
        dcavity.run(large, "out", client=client)
    assert not any(folder.iterdir())


def test_a_nanny_s_limit_counts_against_a_worker_s_memory(client, folder):
    demand = Demand(1, 1.0, memory=2**33)
    limit = int(1.02 * (demand.memory + PROCESS_BYTES))

    def resize(limit, nanny, dask_worker):
        dask_worker.memory_manager.memory_limit, dask_worker.nanny = limit, nanny

    try:
        client.run(resize, 2 * limit, None)
        Cluster(client).check_workers(demand)
        client.run(resize, 2 * limit, "tcp://127.0.0.1:1")
        with pytest.raises(InputError, match="of which a sample can use"):
            Cluster(client).check_workers(demand)
    finally:
        client.run(resize, 4 * 2**30, None)


@pytest.mark.parametrize("who", ["the scheduler", "worker"])
def test_another_python_is_refused_before_it_gets_any_code(client, folder, who):
    def pretend(dask_scheduler=None, dask_worker=None):
        server = dask_scheduler or dask_worker
        handlers, real = server.handlers, dict(server.handlers)

        def versions(packages=None):
            found = server.versions(packages)
            found["host"]["python"] = "3.9.1.final.0"
            return found

        def crash(**_):
            handlers.update(real)
            raise SystemError("unknown opcode")

        handlers.update(versions=versions, run=crash, run_function=crash)

    send = client.run if who == "worker" else client.run_on_scheduler
    send(pretend)
    try:
        with pytest.raises(InputError, match=rf"{who} .*runs Python 3\.9, but this is Python 3"):
            dcavity.run(tiny(), "out", client=client)
    finally:
        with pytest.raises(Exception, match="unknown opcode"):  # the first code that it gets
            send(int)
    assert not any(folder.iterdir())


def test_a_worker_that_diagonalises_keeps_up_its_heartbeat(folder):
    # Dask waits for ten heartbeats at least, so this scheduler drops a worker after 2.5 s.
    hasty = "import distributed.scheduler as s; s.heartbeat_interval = lambda _: 0.25"
    experiment = tiny(1, diagonalize=True, ensemble=tiny().ensemble.at(n=4000, c=8))
    with (
        scheduler(folder, "--preload", hasty, DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL="250ms") as (
            address,
            _,
        ),
        worker(
            address, folder, "--nthreads", 1, "--preload", "import dcavity.runner.backends.tasks"
        ),
        closing(Client(address, set_as_default=False)) as client,
    ):
        client.wait_for_workers(1, 120)
        results = dcavity.run(experiment, "out", client=client, timeout=1)
    matrix = draw(experiment, experiment.ensemble, 0)
    assert float((results.eigenvalues**2).sum()) == pytest.approx((matrix.data**2).sum())


def test_unfit_workers_and_a_killed_scheduler(folder):
    experiment = slow_run(folder)
    run = ("run", "x.toml", "-o", "out", "--scheduler")
    with (
        scheduler(folder) as (address, process),
        closing(Client(address, set_as_default=False)) as client,
    ):
        with pytest.raises(DcavityError, match=r"no worker for 0\.5 s"):
            dcavity.run(experiment, "new", client=client, timeout=0.5)

        for source, message in (
            ("raise ModuleNotFoundError('dcavity')", "cannot import dcavity"),
            ("__version__ = '0.0.1'", "has dcavity 0.0.1"),
        ):
            home = folder / str(len(source))
            home.mkdir()
            (home / "dcavity.py").write_text(source)
            with worker(address, home), pytest.raises(InputError, match=f"worker .* {message}"):
                dcavity.run(experiment, "new", client=client)
            wait_until(lambda: not client.nthreads())
        assert not (folder / "new").exists()
        client.close()

        with (
            worker(address, folder, "--nthreads", 1),
            background(*DCAVITY, *run, "scheduler.json") as running,
        ):
            wait_for_a_chunk(running)
            process.kill()
            assert running.wait(60) == 1
            said = running.stderr.read()
    assert "connection to the Dask scheduler was lost" in said
    assert "Traceback" not in said, said
    order(folder)
    assert_resumes(experiment)

    refused = command(*run, address, "--samples", 99, "--timeout", 1)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert f"cannot connect to the scheduler at {address}" in refused.stderr
