"""Where samples are computed. `base` has the interface, and `choose_backend` lists the choices.

All but `in_process` are Dask clusters: `cluster` looks after one, `dispatch` feeds it, `tasks` is
what its workers run, and `stalls` notices when they get nowhere.
"""

from numbers import Integral
from os import PathLike, fspath
from typing import TYPE_CHECKING

from dcavity.errors import InputError
from dcavity.runner.backends.base import Backend
from dcavity.runner.backends.in_process import InProcess
from dcavity.solvers.request import is_real
from dcavity.store.files import Location

if TYPE_CHECKING:
    from distributed import Client


def choose_backend(
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    scheduler: Location | None = None,
    cluster: Location | None = None,
    dashboard: bool = False,
    timeout: float | None = None,
    is_share: bool = False,
) -> Backend:
    """The back end that these options name: by default local workers, or this process for a share.

    Each is imported only when chosen, since a job of an array has no use for Dask.
    """
    given = {"client": client, "workers": workers, "scheduler": scheduler, "cluster": cluster}
    chosen = [name for name, value in given.items() if value is not None]
    if len(chosen) > 1:
        raise InputError(f"choose one of {' and '.join(chosen)}: each says where to run.")
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"workers must be a whole number from 1 up, not {workers!r}.")
    if not isinstance(cluster, str | PathLike | None):
        raise InputError(
            f"cluster must be the path of a cluster file, not {cluster!r}. For a Dask "
            "cluster that is already up, pass client=Client(cluster)."
        )
    if timeout is not None and not (is_real(timeout) and timeout > 0):
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")

    if cluster is not None:
        from dcavity.runner.backends.batch_jobs import BatchJobs

        return BatchJobs(cluster, dashboard=dashboard, timeout=timeout)
    if client is not None or scheduler is not None:
        from dcavity.runner.backends.given import GivenClient, GivenScheduler

        if dashboard:
            raise InputError("dashboard: a cluster that is already up has its own, if any.")
        if scheduler is not None:
            return GivenScheduler(fspath(scheduler), timeout)
        return GivenClient(client, timeout)
    if is_share and workers is None and not dashboard and timeout is None:
        return InProcess()
    from dcavity.runner.backends.local import Local

    return Local(workers, dashboard=dashboard, timeout=timeout)
