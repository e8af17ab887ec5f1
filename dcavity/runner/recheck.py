"""When a user's code has changed, check every stored sample on the workers before adding any."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dcavity.console import Screen, counted
from dcavity.ensembles import Ensemble
from dcavity.errors import DcavityError
from dcavity.experiment import Experiment
from dcavity.runner.backends.base import Workers
from dcavity.runner.checks import holds_other_samples
from dcavity.runner.coordinator import Coordinator
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Share
from dcavity.runner.progress import Progress
from dcavity.runner.reuse import OlderStores
from dcavity.runner.spot_checks import Difference, compare
from dcavity.runner.upkeep import should_vouch
from dcavity.runner.worker import Assignment, Meter, Report, Solved
from dcavity.sample import kind_of
from dcavity.store import metadata
from dcavity.store.chunks import Chunk, Point, Sample, Store

logger = logging.getLogger("dcavity")

# A worker reports a difference as text. These prefixes say what differs.
_DRAWN, _MEASURED = "(drawn) ", "(measured) "


def changed_functions(work: Coordinator) -> list[str]:
    """The user's functions that are not known to be those which wrote the stored samples."""
    plan, ledger = work.plan, work.ledger
    if ledger.root is None or not ledger.done.any():
        return []
    if not work.missing and not should_vouch(plan, ledger):
        return []
    known = {} if ledger.has_lost_root else metadata.digests_in(ledger.root)
    functions = plan.experiment.functions
    return [
        name for role, name in functions.items() if plan.digests[role] not in known.get(role, ())
    ]


class Recheck(Coordinator):
    """The check of every stored sample against the user's present code.

    It hands out work as a run does. Its ledger is inverted, so that the stored samples count as
    missing, and its workers compare each sample in place of writing it.
    """

    def __init__(self, work: Coordinator, changed: Sequence[str]) -> None:
        assert work.ledger.store is not None
        experiment = work.plan.experiment.replace(samples=work.ledger.store.samples)
        plan = replace(work.plan, experiment=experiment, share=Share(), target=None)
        ledger = Ledger(plan)
        ledger.done = ~ledger.done
        super().__init__(plan, ledger, OlderStores(plan, ledger), work.backend)
        self._changed, self._is_share = changed, work.plan.share.parts > 1

    def announcement(self) -> str:
        text = (
            f"The code of {' and '.join(self._changed)} may have changed since "
            f"{self.plan.files.location} was written. So its {counted(self.missing, 'sample')} "
            "will be checked against the present code."
        )
        if self._is_share:
            text += " To do that once for all jobs of an array, run with --prepare first."
        return text

    def run(self, workers: Workers, experiment: Experiment, screen: Screen | None) -> None:
        """Raise `OtherExperimentError` at the first sample that differs."""
        assert self.ledger.store is not None
        logger.warning(self.announcement())
        self.progress = Progress(self.workload, screen)
        assignment = _Comparison(experiment, self.ledger.store)
        with self.progress, workers.assigned(assignment, self.demand()) as compute:
            self.progress.add_bar("checking")
            compute(self)
            self.progress.show(at_once=True)

    def record(self, chunk: Chunk, report: Report, *, had_rival: bool = False) -> None:
        if report.errors:
            error = next(iter(report.errors.values()))
            is_measured, where = error.startswith(_MEASURED), self.plan.sweep[chunk.point].where
            if not error.startswith((_DRAWN, _MEASURED)):
                raise DcavityError(
                    f"a stored sample{where} could not be checked: {error}. Nothing was changed."
                )
            evidence = error.removeprefix(_MEASURED).removeprefix(_DRAWN) + where
            raise holds_other_samples(self.plan, self.ledger, evidence, is_measured=is_measured)
        self.ledger.done[chunk.point][report.written] = True
        if report.seconds is not None:
            self.workload.timed[chunk.point] = report.seconds


class _Comparison(Assignment):
    """What a worker does in a `Recheck`. A sample that differs is reported as failed."""

    def sample(
        self, ensemble: Ensemble, point: Point, index: int, threads: int, meter: Meter
    ) -> tuple[Sample, str]:
        number, row = divmod(index, self.store.length)
        rows = _read(self.store, Chunk(point, number))
        stored = {name: values[row] for name, values in rows.items()}
        try:
            compare(kind_of(self.experiment, ensemble), index, stored, self.store.measurements)
        except Difference as found:
            raise DcavityError(f"{_MEASURED if found.is_measured else _DRAWN}{found}") from None
        return {}, ""

    def write(self, chunk: Chunk, parts: Sequence[Solved]) -> Report:
        return Report.of(parts)


@lru_cache(maxsize=4)
def _read(store: Store, chunk: Chunk) -> dict[str, np.ndarray]:
    return {name: store.read(name, chunk) for name in ("fingerprint", *store.measurements.dims)}
