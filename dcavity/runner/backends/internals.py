"""Every use of `distributed` for which it has no public interface.

tests/runner/test_dask_internals.py names each, so that an upgrade of Dask fails there first.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
from distributed import Client, Scheduler, SchedulerPlugin, Worker

from dcavity.runner.backends.tls import isolate_tls_errors


class WorkerState(NamedTuple):
    """A worker as its scheduler sees it."""

    name: str
    address: str
    threads: int
    is_paused: bool
    is_busy: bool  # it has tasks or their results
    tasks: list[Any]  # the keys of those that it has been given
    silent_seconds: float
    memory_limit: int | None
    metrics: dict[str, Any]  # from its last heartbeat: "memory", and what runs have added


def worker_census(client: Client) -> Callable[[], list[WorkerState]]:
    """A function that lists the workers, and is cheap enough to call twice a second.

    `Client.scheduler_info` lacks their tasks, and `Client.run_on_scheduler` logs every call.
    """
    client.run_on_scheduler(_add_census)
    return lambda: [WorkerState(*each) for each in client.sync(client.scheduler.dcavity_workers)]


def _add_census(dask_scheduler: Scheduler) -> None:
    isolate_tls_errors(dask_scheduler.address)
    dask_scheduler.handlers["dcavity_workers"] = lambda: _worker_states(dask_scheduler)


def _worker_states(dask_scheduler: Scheduler) -> list[tuple[Any, ...]]:
    return [
        (
            str(worker.name),
            address,
            worker.nthreads,
            worker.status.name == "paused",
            bool(worker.processing or worker.has_what),
            [task.key for task in worker.processing],
            time.time() - worker.last_seen,
            worker.memory_limit,
            {k: v for k, v in worker.metrics.items() if k.startswith(("memory", "dcavity"))},
        )
        for address, worker in dask_scheduler.workers.items()
    ]


def threads_of(worker: Worker) -> int:
    return worker.state.nthreads


def usable_fraction(*, has_nanny: bool) -> float:
    """The fraction of its memory limit at which a worker is killed."""
    if not has_nanny:
        return 1
    return dask.config.get("distributed.worker.memory.terminate") or 1  # it may be switched off


def memory_of(dask_worker: Worker) -> tuple[int | None, float, int]:
    """A worker's memory limit, the fraction of it at which it is killed, and its threads."""
    fraction = usable_fraction(has_nanny=bool(dask_worker.nanny))
    return dask_worker.memory_manager.memory_limit, fraction, threads_of(dask_worker)


class PluginOwner(SchedulerPlugin):
    """Takes the worker plugin of the same name off a cluster when its client leaves, or is killed.

    Dask would keep it, and send it to every new worker, for as long as the scheduler lives.
    """

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            remove_plugins(self.name, scheduler)


_REMOVALS: set[asyncio.Task[Any]] = set()  # the event loop holds its tasks only weakly


def remove_plugins(name: str, dask_scheduler: Scheduler) -> None:
    """Remove a `PluginOwner` and its worker plugin, without waiting for a worker that is stuck."""
    dask_scheduler.remove_plugin(name)
    dask_scheduler.worker_plugins.pop(name, None)
    # The scheduler's `unregister_worker_plugin` would log a traceback for each worker that left.
    removal = dask_scheduler.broadcast(msg={"op": "plugin-remove", "name": name}, on_error="ignore")
    _REMOVALS.add(task := asyncio.create_task(removal))
    task.add_done_callback(_REMOVALS.discard)
