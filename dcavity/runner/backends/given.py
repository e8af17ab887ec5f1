"""A Dask cluster that someone else runs, given by a client or by its scheduler's address."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client

from dcavity.errors import InputError
from dcavity.runner.backends.base import Backend, Demand
from dcavity.runner.backends.cluster import Cluster, require_same_software, silenced

logger = logging.getLogger("dcavity")

_CONNECT_SECONDS = 15.0


class GivenCluster(Cluster):
    """Workers that someone else starts, and may add to."""

    may_grow = True


class GivenClient(Backend):
    """A client that the caller opened and will close."""

    def __init__(self, client: Any, timeout: float | None) -> None:
        self._client, self._timeout = client, timeout

    @contextmanager
    def start(self, demand: Demand) -> Iterator[Cluster]:
        client = self._client
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client must be a blocking distributed.Client, not {client!r}.")
        if client.status != "running":
            raise InputError(f"client is {client.status}. Pass one that is connected.")
        cluster = GivenCluster(client, self._timeout)
        with ExitStack() as stack:
            with cluster.watched():
                if not require_same_software(client):
                    # An adaptive cluster starts a worker for a task, and keeps it for its result.
                    stack.callback(client.submit(int, pure=False).release)
                    patience = self._timeout or cluster.default_timeout
                    logger.info("Waiting up to %g s for a worker.", patience)
                cluster.admit(demand)  # now, since unfit workers should leave no store behind
            yield cluster


class GivenScheduler(Backend):
    """A cluster that is reached by its scheduler's address or scheduler file."""

    def __init__(self, scheduler: str, timeout: float | None) -> None:
        self._scheduler, self._timeout = scheduler, timeout

    @contextmanager
    def start(self, demand: Demand) -> Iterator[Cluster]:
        with (
            connect(self._scheduler, self._timeout) as client,
            GivenClient(client, self._timeout).start(demand) as cluster,
        ):
            yield cluster


@contextmanager
def connect(scheduler: str, timeout: float | None) -> Iterator[Client]:
    """Join a running cluster by its scheduler's address or scheduler file."""
    patience = timeout or _CONNECT_SECONDS  # it may still be starting
    is_file = Path(scheduler).is_file() or ":" not in scheduler
    address = _read_address(Path(scheduler), patience) if is_file else scheduler
    with silenced():
        try:
            client = Client(address, timeout=patience, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot connect to the scheduler at {address}: {error}") from None
        try:
            yield client
        finally:
            with suppress(TimeoutError, OSError):  # the scheduler may be gone
                client.close(timeout=2)


def _read_address(path: Path, patience: float) -> str:
    # A job script starts the scheduler and the run together, so the file may be on its way.
    deadline = time.monotonic() + patience
    while True:
        try:
            return json.loads(path.read_bytes())["address"]
        except (OSError, ValueError, KeyError, TypeError):
            if time.monotonic() > deadline:
                raise InputError(
                    f"scheduler: {path} is neither an address such as tcp://host:8786 nor a "
                    "Dask scheduler file."
                ) from None
            time.sleep(0.2)
