"""A run from start to end: estimate it, prepare its store, and compute what is missing."""

import inspect
import itertools
import json
import logging
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcavity.console import Screen, counted, screen_for_python
from dcavity.diagnostics import findings
from dcavity.diagnostics.findings import Finding
from dcavity.diagnostics.populations import population_findings
from dcavity.diagnostics.surprises import warn_of_surprises
from dcavity.diagnostics.trials import check_experiment, quicker_method_hint
from dcavity.errors import DcavityError, InputError, SampleError
from dcavity.experiment import Experiment, load_experiment
from dcavity.runner import checks
from dcavity.runner.backends import choose_backend
from dcavity.runner.backends.base import Demand, split_into_tasks
from dcavity.runner.estimate import Estimate, Workload
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.progress import Progress
from dcavity.runner.reuse import OlderStores, remainder
from dcavity.runner.summary import method_in_words, summary
from dcavity.runner.worker import Assignment, Report, one_blas_thread
from dcavity.store import create, metadata, repair
from dcavity.store.chunks import Chunk, Point, Store
from dcavity.store.damage import damaged
from dcavity.store.failures import Failure, clear_failures, record_failures
from dcavity.store.files import SCRATCH, Location, files_at
from dcavity.store.repair import restore_root
from dcavity.store.results import locations, open_results
from dcavity.store.status import read_status

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

logger = logging.getLogger("dcavity")

_RESUME = "Stored samples are safe. To resume, call dcavity.run again with the same arguments."
_MAX_LOSSES = 3
_LISTED_FAILURES = 10
# A store without findings has no attribute for them, so this tells that it has had its trial.
_TRIED = f"{SCRATCH}/trial.json"


def run(
    experiment: Experiment | Mapping[str, Any] | str | PathLike[str],
    store: Location,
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
    store : path or ``s3://`` URL
        A new or empty folder, or a store of the same experiment.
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
    where: dict[str, Any] = {"client": client, "workers": workers, "cluster": cluster}
    with screen_for_python() as screen:
        try:
            this = Run(
                experiment, store, reuse=older, until_error=until_error, timeout=timeout, **where
            )
        except metadata.OtherExperimentError as error:
            stores = [fspath(each) for each in (store, *older)]
            call = f"dcavity.run(experiment, {next_name(store)!r}, reuse={stores!r})"
            raise InputError(error.with_remedy(call)) from None
        if this.backend.is_local and this.missing and _has_open_client():
            logger.log(
                logging.WARNING if screen else logging.INFO,
                "A Dask client is open, but this run starts workers of its own. To use the "
                "client, pass client=client.",
            )
        try:
            this.execute(screen, progress)
        except KeyboardInterrupt:
            if not screen:
                raise
            screen.say(f"Interrupted. {_RESUME}")
            raise KeyboardInterrupt from None  # which also stops the cells that follow
    return open_results(store)


class Run:
    """One experiment on its way into one store. Making a run only reads.

    Then call one of `estimate`, `prepare` and `execute`. The arguments are those of `run` and of
    ``dcavity run``; `where` goes to `choose_backend`.

    The `plan` is fixed. The `ledger` knows which samples are done, and the `workload` how long the
    rest will take. The `backend` computes them, and reports to `record` and `abandon`.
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
        self.backend = choose_backend(is_share=share is not None, **where)
        experiment = load_experiment(experiment)
        warn_of_surprises(experiment.ensemble)
        self._location = store
        with self._disk_errors():
            self.plan = plan = Plan.of(experiment, store, share, until_error)
            self.ledger = ledger = Ledger(plan)
            self._older = OlderStores(plan, (ledger.store or plan.schema).variables)
            for files in {each.location: each for each in map(files_at, reuse)}.values():
                if files.location != plan.files.location and self.missing:
                    self._older.add(files, thorough=plan.share.parts == 1)
            checks.require_feasible(plan, ledger)
        self.workload = Workload(plan, ledger, self._older)
        self.written = self.failed = 0
        self.reused: Counter[str] = Counter()  # samples, "whole" and "in part"
        self._first_failures: list[Failure] = []
        self._has_warned_of_locks = False
        self._to_verify: set[Chunk] = set()
        self._progress = Progress(self.workload)

    @property
    def missing(self) -> int:
        """The samples that this run has yet to store."""
        return sum(self.ledger.missing().values())

    # The three steps

    def estimate(self) -> Estimate:
        """What the run would take, from a trial sample. Nothing is written or submitted."""
        plan, ledger, workload = self.plan, self.ledger, self.workload
        workload.recount()
        threads = self.backend.capacity(self.demand())
        basis, chosen = workload.time_a_sample()
        choices = f"{' and '.join(chosen)} for a trial sample" if chosen else ""
        tasks, chunks, unsent = 0, 0, self.missing
        holders: Counter[tuple] = Counter()
        with self._disk_errors():
            for (point, _), indices in ledger.chunks():
                seconds = workload.sample_seconds(point, indices)
                tasks += len(split_into_tasks(indices, seconds, unsent, threads))
                chunks += 1
                unsent -= len(indices)
                holders.update((point, self._older.holders(point, i)) for i in indices)
            _warn(self._trial() if self._is_trial_due() else self._known_findings())
        reused: Counter[str] = Counter()
        for (point, sources), count in holders.items():
            if sources:
                parts = remainder(plan.experiment, plan.sweep[point].ensemble, sources)
                reused["in part" if parts else "whole"] += count
        demand = self.demand()
        afresh = sum(n * workload.sample_seconds(point) for point, n in workload.unsolved.items())
        return Estimate(
            samples=self.missing,
            total=ledger.total,
            reused=reused if self._older.sources else None,
            spared=1 - demand.seconds / afresh if afresh else 0.0,
            tasks=tasks,
            chunks=chunks,
            store_bytes=plan.schema.store_bytes(ledger.chunk_length),
            store_files=plan.schema.file_count(ledger.chunk_length),
            memory=demand.memory,
            cpu_seconds=demand.seconds,
            basis=basis,
            method=method_in_words(plan.experiment, choices),
            hint=quicker_method_hint(plan.experiment),
            job_script=self.backend.job_script(),
        )

    def prepare(self) -> int:
        """Make the store ready, and warn of what trial samples show. Returns the chunks to do."""
        with self._disk_errors():
            if self.missing:
                checks.require_writable(self.plan, self.ledger)
                checks.note_other_versions(self.plan, self.ledger, self._older.writers)
            self._update_store()
            _warn(self._keep_trial() if self._is_trial_due() else self._known_findings())
        return sum(1 for _ in self.ledger.chunks())

    def execute(
        self,
        screen: Screen | None = None,
        progress: Callable[[int, int], None] | None = None,
        how_to_resume: str = _RESUME,
    ) -> None:
        """Prepare the store and compute what it lacks, quietly if there is no screen.

        Raises `SampleError` at the end if samples have failed.
        """
        start, missing, name = time.monotonic(), self.missing, fspath(self._location)
        self._progress = Progress(self.workload, screen, progress)
        with self._disk_errors():
            try:
                with self._progress:
                    if missing:
                        self._compute()
                    else:
                        self.prepare()
            except (DcavityError, OSError) as error:
                if isinstance(error, InputError) or not self._progress.has_begun:
                    raise
                text = (
                    error if isinstance(error, DcavityError) else f"cannot write {name}: {error}."
                )
                raise DcavityError(f"{text} {how_to_resume}") from error
            if self.plan.experiment.has_limit and self.plan.share.parts == 1:
                self._keep_doubts_of_populations(is_shown=screen is not None)
            if screen:
                idle = "Nothing was missing. No sample had to be computed."
                screen.say(self._achievement(time.monotonic() - start) if missing else idle)
                self._summarise(screen)
        if self.failed:
            lines = [f"  {failure}" for failure in self._first_failures]
            if self.failed > len(lines):
                lines.append("  and more, which `dcavity status --json` lists")
            count = counted(self.failed, "sample")
            raise SampleError("\n".join([f"{count} failed; the next run tries again:", *lines]))

    # What a back end asks and reports

    def demand(self) -> Demand:
        plan, abandoned = self.plan, self.ledger.abandoned
        left = {p: n for p, n in self.workload.unsolved.items() if n and p not in abandoned}
        largest = max((plan.sweep[point] for point in left), key=lambda p: p.memory, default=None)
        advice = "Lower ensemble.n or grid.points."
        if largest and largest.ensemble.is_infinite:
            advice = "Lower limit.population or grid.points."
        elif plan.experiment.diagonalize:
            advice = "Set diagonalize = false, or lower ensemble.n."
        return Demand(
            samples=sum(left.values()),
            seconds=self.workload.seconds()[1],
            memory=largest.memory if largest else 0,
            memory_advice=advice,
        )

    def show_progress(self) -> None:
        self._progress.show()

    def record(self, chunk: Chunk, report: Report, *, had_rival: bool = False) -> None:
        """Take note of a write. With `had_rival`, another may have been under way as well."""
        ledger, point = self.ledger, chunk.point
        earlier = ledger.done[point][chunk.number * ledger.chunk_length :][: ledger.chunk_length]
        # A merge rests on reading the latest file, which not every file system ensures.
        if earlier.any() or (had_rival and report.written):
            self._to_verify.add(chunk)
        ledger.done[point][report.written] = True
        ledger.failed[point].update(report.errors)
        self.written += len(report.written)
        self.reused += report.reused
        if not report.has_locks:
            self._warn_of_locks("on a worker")
        if report.seconds is not None:
            self.workload.measured[point] = report.seconds
        if report.errors:
            parameters = self.plan.sweep[point].parameters
            failures = [Failure(parameters, *item) for item in sorted(report.errors.items())]
            record_failures(self.plan.files, chunk, failures)
            self.failed += len(failures)
            self._first_failures += failures[: _LISTED_FAILURES - len(self._first_failures)]

    def abandon(self, point: Point) -> None:
        """Give up a point of the sweep at which samples do nothing but kill their workers."""
        where = self.plan.sweep[point].where
        logger.warning("Sample after sample%s kills its worker, so the rest are skipped.", where)
        self.ledger.abandoned.add(point)

    # The parts of the steps

    def _compute(self) -> None:
        plan, ledger = self.plan, self.ledger
        amount = f"{self.missing:,} of {counted(ledger.total, 'sample')}"
        if plan.target:
            amount = f"up to {self.missing:,} samples, for an error of {plan.target.error:g},"
        checks.require_writable(plan, ledger)  # before any wait for workers
        experiment = self.backend.accept(plan.experiment)
        with self.backend.start(self.demand()) as workers:
            self.prepare()  # so that a bad path, or a doubt, is found before hours in a queue
            self._tidy()
            assert ledger.store is not None
            assignment = Assignment(experiment, ledger.store, self._older.sources)
            with workers.assigned(assignment, self.demand()) as compute:
                self._progress.begin(amount, fspath(self._location))
                if hint := quicker_method_hint(plan.experiment):
                    logger.info(hint)
                losses = 0
                while self.missing:  # more than once with a target error, or after a loss
                    self.show_progress()
                    compute(self)
                    losses += self._has_lost_samples()
                    if losses > _MAX_LOSSES:
                        raise DcavityError(
                            f"samples keep vanishing from {plan.files.location}. Is another run "
                            "writing to it, on a file system without locks?"
                        )
                    self._update_store()
        self._progress.show(at_once=True)
        if not self.failed:
            clear_failures(plan.files, ledger.done)

    def _has_lost_samples(self) -> bool:
        before = self.ledger.done.sum()
        self.ledger.verify(self._to_verify)
        self._to_verify.clear()
        return bool(self.ledger.done.sum() < before)

    def _update_store(self) -> None:
        """Create or extend it, finish any change that was cut short, and forget lost samples."""
        plan, ledger = self.plan, self.ledger
        ledger.aim()
        files, root, size = plan.files, ledger.root, max(ledger.wanted.values())
        if root is None:
            experiment = plan.experiment.replace(samples=size)
            create.create_store(files, replace(plan.schema, experiment=experiment))
            root = metadata.find_store(files, experiment) or metadata.require_root(files)
        elif ledger.has_lost_root:
            restore_root(files, root)
            ledger.has_lost_root = False
            logger.warning("Rebuilt the lost %s of %s.", metadata.ROOT, files.location)
        Store(files, root)  # refuses a layout that is not ours before anything changes
        if self.missing:
            reused = [writer for each in self._older.writers.values() for writer in each]
            root = create.extend_store(files, size, [metadata.versions(), *reused])
            target = json.dumps(plan.target._asdict()) if plan.target else None
            if root["attributes"].get("until_error") != target:
                metadata.annotate(files, {"until_error": target})
        create.copy_metadata(files, root)
        repair.restore_coordinates(files, root)

        store = ledger.open(root)
        if ledger.damage:
            faults = [fault for _, faults in ledger.damage.values() for fault in faults]
            more = f", and {len(faults) - 1:,} more files" if faults[1:] else ""
            logger.warning("Mending %s: %s%s.", files.location, faults[0], more)
        while ledger.damage:
            chunk, (lost, _) = ledger.damage.popitem()
            store.forget(chunk, lost)
        self.workload.recount()

    def _tidy(self) -> None:
        """Once in a run that adds samples: sweep up after killed writers, and ask for locks."""
        files, share = self.plan.files, self.plan.share
        if share.number == 1:
            files.tidy()
        if share.parts == 1 and not files.has_locks():
            self._warn_of_locks("from this machine")

    def _warn_of_locks(self, where: str) -> None:
        if self.plan.share.parts == 1 and not self._has_warned_of_locks:
            self._has_warned_of_locks = True
            logger.warning(
                "%s has no locks %s: do not run two commands on it at once, other than the shares "
                "of one job array.",
                self.plan.files.location,
                where,
            )

    def _known_findings(self) -> list[Finding]:
        return metadata.trial_findings(self.ledger.root) if self.ledger.root else []

    def _is_trial_due(self) -> bool:
        """A job array makes one trial between its jobs, and a finished store needs no other."""
        share = self.plan.share
        if self.plan.files.read(_TRIED) != findings.to_json(self._known_findings()).encode():
            return share.number == 1
        return share.parts == 1 and bool(self.missing)

    def _trial(self) -> list[Finding]:
        earlier = self.ledger.root is not None and metadata.has_earlier_auto(self.ledger.root)
        with one_blas_thread:
            return check_experiment(self.plan.experiment, earlier_auto=earlier)

    def _keep_trial(self) -> list[Finding]:
        found = self._trial()
        text = findings.to_json(found)
        try:
            metadata.annotate(self.plan.files, {findings.ATTRIBUTE: text if found else None})
            self.plan.files.update(_TRIED, lambda _: text.encode())
        except (OSError, InputError):
            if self.missing:  # a finished store may be read-only
                raise
        return found

    def _keep_doubts_of_populations(self, *, is_shown: bool) -> None:
        """They are known only after solving. A summary shows them, so it needs no warning."""
        files = self.plan.files
        doubts = population_findings(open_results(files.location))
        found = metadata.trial_findings(metadata.require_root(files)) + doubts
        with suppress(OSError, InputError):  # a finished store may be read-only
            text = findings.to_json(found) if found else None
            metadata.annotate(files, {findings.ATTRIBUTE: text})
        if not is_shown:
            _warn(doubts)

    def _achievement(self, seconds: float) -> str:
        whole, partly = self.reused["whole"], self.reused["in part"]
        text = f"Computed {counted(self.written - whole, 'sample')} in {seconds:.1f} s."
        if partly:
            text += f" Reused part of {partly:,} of them."
        if whole:
            text += f" Reused {counted(whole, 'sample')} whole."
        return text

    def _summarise(self, screen: Screen) -> None:
        if self.plan.share.parts > 1:  # a thousand jobs should not each read the whole store
            return
        name, status = fspath(self._location), read_status(self.plan.files.location)
        for line in summary(replace(status, target=self.plan.target or status.target), name):
            screen.say(line)
        if status.damage:
            raise damaged(name, status.damage[0])

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        """Turn a full disk, or a lost connection, into a message."""
        try:
            yield
        except OSError as error:
            raise DcavityError(f"cannot work on the store {self._location}: {error}.") from error


def next_name(store: Location) -> str:
    """A free path for the store that follows this one: sweep-2.zarr after sweep.zarr."""
    parts = re.fullmatch(r"(.*?)(?:-(\d{1,2}))?(\.zarr)?/*", fspath(store), re.DOTALL)
    assert parts is not None
    names = (f"{parts[1]}-{k}{parts[3] or ''}" for k in itertools.count(int(parts[2] or 1) + 1))
    return next(name for name in names if files_at(name).is_vacant())


def _warn(found: list[Finding]) -> None:
    """Raise an `AccuracyWarning` for each kind, pointing at the user's own line."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    findings.warn(found, level)


def _has_open_client() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        return sys.modules["distributed"].default_client().status == "running"
    except ValueError:
        return False
