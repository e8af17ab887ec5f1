"""The old home of these names, until `dcavity infinite` has left it."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from dcavity.runner.backends.base import Demand
from dcavity.runner.backends.cluster import LOOPBACK  # noqa: F401
from dcavity.runner.backends.given import GivenScheduler


@contextmanager
def connect(scheduler: str, timeout: float | None) -> Iterator[Any]:
    with GivenScheduler(scheduler, timeout).start(Demand(0, 0, 0)) as cluster:
        yield SimpleNamespace(client=cluster.client, wait_for_worker=lambda *_: None)
