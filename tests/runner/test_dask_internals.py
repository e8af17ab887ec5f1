"""The private names of `distributed` that runner/backends/internals.py relies on."""

from contextlib import closing

import pytest
from distributed import Client, Event, WorkerPlugin
from running import IN_PROCESS, wait_until

from dcavity.runner.backends import internals


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": 2**31}
    with Client(set_as_default=False, **options, **IN_PROCESS) as client:
        yield client


@pytest.mark.slow
def test_scheduler_handlers_and_the_fields_of_its_worker_states(client):
    census, release = internals.worker_census(client), Event(client=client)
    client.cluster.workers[0].metrics["dcavity-test"] = lambda _: 7
    future = client.submit(Event.wait, release, key=("solve", 1))
    try:
        [state] = wait_until(lambda: [w for w in census() if w.tasks and len(w.metrics) > 1])
    finally:
        release.set()
        future.result()
    assert state[:5] == ("0", client.cluster.workers[0].address, 2, False, True)
    assert list(state.tasks) == [("solve", 1)]
    assert (state.memory_limit, state.metrics["dcavity-test"]) == (2**31, 7)
    assert state.metrics["memory"] > 2**20 and -1 < state.silent_seconds < 120


def test_worker_memory_manager_nanny_and_state_nthreads(client):
    assert list(client.run(internals.memory_of).values()) == [(2**31, 1, 2)]


def test_scheduler_worker_plugins_and_broadcast_when_a_client_leaves(client):
    scheduler, worker = client.cluster.scheduler, client.cluster.workers[0]
    with closing(Client(scheduler.address, set_as_default=False)) as owner:
        owner.register_plugin(internals.PluginOwner("data", owner.id))
        owner.register_plugin(WorkerPlugin(), name="data")
        assert "data" in worker.plugins
    wait_until(lambda: "data" not in {*worker.plugins, *scheduler.plugins})
    assert "data" not in scheduler.worker_plugins
