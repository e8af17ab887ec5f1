"""A run from start to end: survey its store, then estimate, prepare or compute what is missing."""

import itertools
import logging
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcavity.console import Screen, screen_for_python
from dcavity.diagnostics.surprises import warn_of_surprises
from dcavity.errors import DcavityError, InputError
from dcavity.experiment import Experiment, load_experiment
from dcavity.runner import checks, doubts, upkeep
from dcavity.runner.backends import choose_backend
from dcavity.runner.backends.base import combined
from dcavity.runner.backends.in_process import InProcess
from dcavity.runner.coordinator import Coordinator
from dcavity.runner.crashes import witnessed
from dcavity.runner.estimate import Estimate, estimate
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.progress import Progress
from dcavity.runner.recheck import Recheck, changed_functions
from dcavity.runner.reuse import OlderStores
from dcavity.runner.summary import summary
from dcavity.runner.worker import Assignment
from dcavity.store.damage import damaged
from dcavity.store.files import Location, files_at
from dcavity.store.metadata import OtherExperimentError
from dcavity.store.results import locations, open_results
from dcavity.store.status import read_status

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

logger = logging.getLogger("dcavity")

_RESUME = "Stored samples are safe. To resume, call dcavity.run again with the same arguments."


def run(
    experiment: Experiment | Mapping[str, Any] | str | PathLike[str],
    store: Location | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    cluster: Location | None = None,
    reuse: Location | Sequence[Location] | None = None,
    until_error: float | None = None,
    timeout: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "xr.Dataset":
    """Compute the samples of an experiment that a store lacks, and open the store.

    The numbers do not depend on the workers, nor on how often the run was interrupted. More
    samples extend a store; fewer delete nothing. In a notebook or at a Python prompt, the run
    shows a progress bar and a summary. In a script it prints only warnings.

    Parameters
    ----------
    experiment : Experiment, mapping, path or preset name
        What to compute.
    store : path or ``s3://`` URL, optional
        A new or empty folder, or a store of the same experiment. Without one, the run uses a
        temporary store and returns its results in memory, which suits a quick trial.
    client : distributed.Client, optional
        The cluster to use. It is left open. Without one, a local cluster is started and stopped.
    workers : int, optional
        Cores for the local cluster, with a process for each. By default all, as far as memory
        allows.
    cluster : path, optional
        A TOML file of batch jobs to submit, as for ``dcavity run --cluster``.
    reuse : path or list of paths, optional
        Older stores. Whatever they share with this experiment is copied instead of computed.
    until_error : float, optional
        Stop each point of the sweep once Σ stderr / Σ ρ is this small. The experiment's
        ``samples`` is then the most that a point may get.
    timeout : float, optional
        Seconds to wait while the cluster has no worker, or none that makes progress. By default
        600, or a day for a place in a queue. A sample that is being computed is never cut short.
    progress : callable, optional
        Called as ``progress(done, total)``, in samples. It takes the place of the bar.

    Returns
    -------
    xarray.Dataset
        The whole store, as `open_results` gives it.

    Raises
    ------
    InputError
        Before any work, if the experiment, the store or the cluster cannot be used.
    SampleError
        After all other samples have finished, if some failed.

    Warns
    -----
    AccuracyWarning
        Before the work, if trial samples show that the method will miss part of the answer.
    """
    older = [] if reuse is None else locations(reuse)
    options: dict[str, Any] = {"client": client, "workers": workers, "cluster": cluster}
    options |= {"reuse": older, "until_error": until_error, "timeout": timeout}
    if store is None:
        if cluster is not None:
            raise InputError("batch jobs need a store that they can all see. Give its path.")
        with _temporary_store() as temporary:
            return run(experiment, temporary, progress=progress, **options).load()
    this = Run(experiment, store, **options)
    with screen_for_python() as screen:
        try:
            if this.work.missing and this.work.backend.is_local and _has_open_client():
                logger.log(
                    logging.WARNING if screen else logging.INFO,
                    "A Dask client is open, but this run starts workers of its own. To use the "
                    "client, pass client=client.",
                )
            this.execute(screen, progress)
        except OtherExperimentError as error:
            stores = [fspath(each) for each in (store, *older)]
            call = f"dcavity.run(experiment, {next_name(store)!r}, reuse={stores!r})"
            raise InputError(error.with_remedy(call)) from None
        except KeyboardInterrupt:
            if not screen:
                raise
            screen.say(f"Interrupted. {_RESUME}")
            raise KeyboardInterrupt from None  # so that a notebook's later cells do not run
    return open_results(store)


class Run:
    """One experiment on its way into one store. Making a run touches no file.

    Call one of `estimate`, `prepare` and `execute`. Each begins with the survey in `work`. The
    arguments are those of `run` and of ``dcavity run``; `where` goes to `choose_backend`.
    """

    def __init__(
        self,
        experiment: Experiment | Mapping[str, Any] | str | PathLike[str],
        store: Location,
        *,
        share: tuple[int, int] | None = None,
        reuse: Iterable[Location] = (),
        until_error: float | None = None,
        **where: Any,
    ) -> None:
        self._experiment, self._store, self._share = experiment, store, share
        self._reuse, self._until_error, self._where = reuse, until_error, where

    @cached_property
    def work(self) -> Coordinator:
        """Survey what there is to do, and refuse what cannot be done. This only reads."""
        backend = choose_backend(is_share=self._share is not None, **self._where)
        experiment = load_experiment(self._experiment)
        with self._disk_errors(), witnessed(experiment.functions.values()):
            plan = Plan.of(experiment, self._store, self._share, self._until_error)
            if plan.share.number == 1:
                warn_of_surprises(plan.experiment.ensemble, extremes=experiment.extremes)
            ledger = Ledger(plan)
            older = OlderStores.survey(plan, ledger, self._reuse)
            checks.require_feasible(plan, ledger)
        return Coordinator(plan, ledger, older, backend)

    @cached_property
    def _recheck(self) -> Recheck | None:
        """The check of every stored sample. None if the code is unchanged, or once it passed."""
        changed = changed_functions(self.work)
        return Recheck(self.work, changed) if changed else None

    def estimate(self) -> Estimate:
        """What the run would take, from a trial sample. Nothing is written or submitted."""
        work = self.work
        with self._disk_errors(), witnessed(work.plan.experiment.functions.values()):
            found = estimate(work)
            doubts.warn(doubts.of_trial(work.plan, work.ledger, keep=False))
            if self._recheck:
                logger.warning(self._recheck.announcement())
        return found

    def prepare(self, screen: Screen | None = None) -> int:
        """Make the store ready, and warn of what trial samples show. Returns the chunks to do."""
        work = self.work
        with self._disk_errors():
            if work.missing:
                checks.require_writable(work.plan, work.ledger)
            if self._recheck:
                self._recheck_alone(self._recheck, screen)
            if work.missing:
                checks.note_other_versions(work.plan, work.ledger, work.older.writers)
            work.update_store()
            with witnessed(work.plan.experiment.functions.values()):
                found = doubts.of_trial(work.plan, work.ledger, keep=True)
            is_vouched = upkeep.should_vouch(work.plan, work.ledger)
            if work.missing or (is_vouched and checks.is_writable(work.plan)):
                upkeep.record_code(work.plan, work.ledger)
            doubts.warn(found)
        return sum(1 for _ in work.ledger.chunks())

    def execute(
        self,
        screen: Screen | None = None,
        progress: Callable[[int, int], None] | None = None,
        how_to_resume: str = _RESUME,
    ) -> None:
        """Prepare the store and compute what it lacks, quietly if there is no screen.

        Raises `SampleError` at the end if samples have failed.
        """
        work, start = self.work, time.monotonic()
        work.progress = Progress(work.workload, screen, progress)
        with self._disk_errors():
            with self._resumable(how_to_resume), work.progress:
                if work.missing:
                    self._compute(screen)
                else:
                    self.prepare(screen)
            shown = doubts.keep_shown(work.plan)
            if screen:
                screen.say(work.tally.in_words(time.monotonic() - start))
                self._summarise(screen)
            else:
                doubts.warn(shown)
        work.tally.raise_failures()

    def _compute(self, screen: Screen | None) -> None:
        work = self.work
        plan, ledger, amount = work.plan, work.ledger, work.amount_in_words()
        checks.require_writable(plan, ledger)  # before any wait for workers
        experiment = work.backend.accept(plan.experiment)
        demands = [each.demand() for each in (work, self._recheck) if each]
        with work.backend.start(combined(demands)) as workers:
            if self._recheck:
                self._recheck.run(workers, experiment, screen)
                self._recheck = None
            self.prepare()  # so that a bad path, or a doubt, is found before hours in a queue
            work.tidy()
            assert ledger.store is not None
            assignment = Assignment(experiment, ledger.store, work.older.sources)
            with workers.assigned(assignment, work.demand()) as compute:
                work.progress.begin(amount, fspath(self._store))
                work.compute_all(compute)
        work.finish()

    def _recheck_alone(self, recheck: Recheck, screen: Screen | None) -> None:
        """Check the stored samples on workers that are started for this alone."""
        plan = self.work.plan
        # Workers of a cluster must leave a mark in the store, to prove that they see it.
        backend = self.work.backend if checks.is_writable(plan) else InProcess()
        experiment = backend.accept(plan.experiment)
        with backend.start(recheck.demand()) as workers:
            recheck.run(workers, experiment, screen)
        self._recheck = None

    def _summarise(self, screen: Screen) -> None:
        plan, name = self.work.plan, fspath(self._store)
        if plan.share.parts > 1:  # a thousand jobs should not each read the whole store
            return
        status = read_status(plan.files.location)
        for line in summary(replace(status, target=plan.target or status.target), name):
            screen.say(line)
        if status.damage:
            raise damaged(name, status.damage[0])

    @contextmanager
    def _resumable(self, how_to_resume: str) -> Iterator[None]:
        """Say how to go on, after a fault that struck while samples were being computed."""
        try:
            yield
        except (DcavityError, OSError) as error:
            if isinstance(error, InputError) or not self.work.progress.has_begun:
                raise
            is_ours = isinstance(error, DcavityError)
            cause = error if is_ours else f"cannot write {fspath(self._store)}: {error}."
            raise DcavityError(f"{cause} {how_to_resume}") from error

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        """Turn a full disk, or a lost connection, into a message."""
        try:
            yield
        except OSError as error:
            raise DcavityError(f"cannot work on the store {self._store}: {error}.") from error


@contextmanager
def _temporary_store() -> Iterator[Path]:
    """A path that is removed afterwards, unless a fault has left samples there."""
    folder = Path(tempfile.mkdtemp(prefix="dcavity-"))
    store = folder / "temporary.zarr"
    try:
        yield store
    except BaseException as error:
        if any(store.glob("done/c/**/*")):
            error.add_note(f"The samples that were done are kept. To go on, pass store='{store}'.")
        else:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def next_name(store: Location) -> str:
    """A free path for the store that follows this one: sweep-2.zarr after sweep.zarr."""
    parts = re.fullmatch(r"(.*?)(?:-(\d{1,2}))?(\.zarr)?/*", fspath(store), re.DOTALL)
    assert parts is not None
    names = (f"{parts[1]}-{k}{parts[3] or ''}" for k in itertools.count(int(parts[2] or 1) + 1))
    return next(name for name in names if files_at(name).is_vacant())


def _has_open_client() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        return sys.modules["distributed"].default_client().status == "running"
    except ValueError:
        return False
