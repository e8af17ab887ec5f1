"""The state of a run while it works: what it asks of its workers, and what they report."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from dcavity.console import counted
from dcavity.errors import DcavityError, SampleError
from dcavity.runner import upkeep
from dcavity.runner.backends.base import Backend, Compute, Demand
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.progress import Progress
from dcavity.runner.reuse import OlderStores
from dcavity.runner.worker import Report
from dcavity.runner.workload import Workload
from dcavity.sample import quicker_method_hint
from dcavity.store.chunks import Chunk, Point
from dcavity.store.failures import Failure, clear_failures, record_failures

logger = logging.getLogger("dcavity")

_MAX_LOSSES = 3
_LISTED_FAILURES = 10


@dataclass
class Tally:
    """The samples that a run has written, and those that have failed."""

    written: int = 0
    failed: int = 0
    reused: Counter[str] = field(default_factory=Counter)  # "whole" and "in part"
    first_failures: list[Failure] = field(default_factory=list)

    def in_words(self, seconds: float) -> str:
        if not (self.written or self.failed):
            return "Nothing was missing. No sample had to be computed."
        whole, partly = self.reused["whole"], self.reused["in part"]
        text = f"Computed {counted(self.written - whole, 'sample')} in {seconds:.1f} s."
        if partly:
            text += f" Reused part of {partly:,} of them."
        if whole:
            text += f" Reused {counted(whole, 'sample')} whole."
        return text

    def raise_failures(self) -> None:
        if not self.failed:
            return
        lines = [f"{counted(self.failed, 'sample')} failed; the next run tries again:"]
        lines += [f"  {failure}" for failure in self.first_failures]
        if self.failed > len(self.first_failures):
            lines.append("  and more, which `dcavity status --json` lists")
        raise SampleError("\n".join(lines))


class Coordinator:
    """Keeps the books between a store and a back end.

    The `plan` is fixed. The `ledger` knows which samples are done, and the `workload` how long the
    rest will take. The `backend` computes them, and reports to `record` and `abandon`.
    """

    def __init__(self, plan: Plan, ledger: Ledger, older: OlderStores, backend: Backend) -> None:
        self.plan, self.ledger, self.older, self.backend = plan, ledger, older, backend
        self.workload = Workload(plan, ledger, older)
        self.progress = Progress(self.workload)
        self.tally = Tally()
        self._has_warned_of_locks = False
        self._to_verify: set[Chunk] = set()

    @property
    def missing(self) -> int:
        """The samples that this run has yet to store."""
        return sum(self.ledger.missing().values())

    def amount_in_words(self) -> str:
        if target := self.plan.target:
            return f"up to {self.missing:,} samples, for an error of {target.error:g},"
        return f"{self.missing:,} of {counted(self.ledger.total, 'sample')}"

    # The steps of computing

    def update_store(self) -> None:
        """Make the store fit the samples that are wanted now."""
        self.ledger.aim()
        reused = [writer for each in self.older.writers.values() for writer in each]
        upkeep.update_store(self.plan, self.ledger, reused)
        self.workload.recount()

    def tidy(self) -> None:
        """Remove the files that killed writers left, and warn if the store has no locks."""
        files, share = self.plan.files, self.plan.share
        if share.number == 1:
            files.tidy()
        if share.parts == 1 and not files.has_locks():
            self._warn_of_locks("from this machine")

    def compute_all(self, compute: Compute) -> None:
        """Compute until nothing is missing. A target error, or a loss, takes several rounds."""
        if hint := quicker_method_hint(self.plan.experiment):
            logger.info(hint)
        losses = 0
        while self.missing:
            self.show_progress()
            compute(self)
            if self._has_lost_samples():
                losses += 1
            if losses > _MAX_LOSSES:
                raise DcavityError(
                    f"samples keep vanishing from {self.plan.files.location}. Is another run "
                    "writing to it, on a file system without locks?"
                )
            self.update_store()

    def finish(self) -> None:
        self.progress.show(at_once=True)
        if not self.tally.failed:
            clear_failures(self.plan.files, self.ledger.done)

    # What a back end asks and reports

    def demand(self) -> Demand:
        """The samples, time and memory that the rest of the run needs."""
        abandoned = self.ledger.abandoned
        left = {p: n for p, n in self.workload.unsolved.items() if n and p not in abandoned}
        seconds = self.workload.seconds()[1]
        if not left:
            return Demand(samples=0, seconds=seconds, memory=0)
        largest = max((self.plan.sweep[point] for point in left), key=lambda here: here.memory)
        return Demand(sum(left.values()), seconds, largest.memory, largest.memory_advice)

    def show_progress(self) -> None:
        self.progress.show()

    def record(self, chunk: Chunk, report: Report, *, had_rival: bool = False) -> None:
        """Take note of a write. `had_rival` says that a second writer may have been at work."""
        ledger, tally, point = self.ledger, self.tally, chunk.point
        earlier = ledger.done[point][chunk.number * ledger.chunk_length :][: ledger.chunk_length]
        # Adding to a chunk loses samples if the file system served an old copy. So check later.
        if earlier.any() or (had_rival and report.written):
            self._to_verify.add(chunk)
        ledger.done[point][report.written] = True
        ledger.failed[point].update(report.errors)
        tally.written += len(report.written)
        tally.reused += report.reused
        if not report.has_locks:
            self._warn_of_locks("on a worker")
        if report.seconds is not None:
            self.workload.timed[point] = report.seconds
        if report.errors:
            parameters = self.plan.sweep[point].parameters
            failures = [Failure(parameters, *item) for item in sorted(report.errors.items())]
            record_failures(self.plan.files, chunk, failures)
            tally.failed += len(failures)
            tally.first_failures += failures[: _LISTED_FAILURES - len(tally.first_failures)]

    def abandon(self, point: Point) -> None:
        """Give up a point of the sweep at which samples do nothing but kill their workers."""
        where = self.plan.sweep[point].where
        logger.warning("Sample after sample%s kills its worker, so the rest are skipped.", where)
        self.ledger.abandoned.add(point)

    def _has_lost_samples(self) -> bool:
        before = self.ledger.done.sum()
        self.ledger.verify(self._to_verify)
        self._to_verify.clear()
        return bool(self.ledger.done.sum() < before)

    def _warn_of_locks(self, where: str) -> None:
        if self.plan.share.parts == 1 and not self._has_warned_of_locks:
            self._has_warned_of_locks = True
            logger.warning(
                "%s has no locks %s: do not run two commands on it at once, other than the shares "
                "of one job array.",
                self.plan.files.location,
                where,
            )
