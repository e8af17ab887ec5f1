"""What a run would take, for ``--dry-run``."""

from collections import Counter
from dataclasses import dataclass
from itertools import islice

from dcavity.runner.backends.base import split_into_tasks
from dcavity.runner.coordinator import Coordinator
from dcavity.runner.reuse import remainder
from dcavity.runner.summary import method_in_words
from dcavity.sample import quicker_method_hint

_LISTED_CHUNKS = 5000  # any further ones are taken to be like these


@dataclass(frozen=True)
class Estimate:
    """What a run would take, as ``--dry-run`` prints it."""

    samples: int  # that the store lacks
    total: int
    reused: Counter[str] | None  # samples, "whole" and "in part", if there are older stores
    spared: float  # the fraction of the work that reuse spares
    tasks: int
    chunks: int
    store_bytes: int
    store_files: int
    memory: int  # of one task
    cpu_seconds: float
    basis: str  # how the time was estimated
    method: str  # in words, with what auto chose for the trial sample
    hint: str  # a sentence on a quicker method, or empty
    job_script: str | None


def estimate(work: Coordinator) -> Estimate:
    """Time a trial sample, and count the tasks, files and bytes of all that is missing."""
    plan, ledger, workload = work.plan, work.ledger, work.workload
    workload.recount()
    threads = work.backend.capacity(work.demand())
    basis, chosen = workload.time_a_sample()
    choices = f"{' and '.join(chosen)} for a trial sample" if chosen else ""
    tasks = chunks = 0
    unsent = missing = work.missing
    for (point, _), indices in islice(ledger.chunks(), _LISTED_CHUNKS):
        seconds = workload.sample_seconds(point, indices)
        tasks += len(split_into_tasks(indices, seconds, unsent, threads))
        chunks += 1
        unsent -= len(indices)
    if unsent:
        tasks, chunks = (round(count * missing / (missing - unsent)) for count in (tasks, chunks))
    demand = work.demand()
    afresh = sum(n * workload.sample_seconds(point) for point, n in workload.unsolved.items())
    return Estimate(
        samples=work.missing,
        total=ledger.total,
        reused=_reused(work) if work.older.sources else None,
        spared=1 - demand.seconds / afresh if afresh else 0.0,
        tasks=tasks,
        chunks=chunks,
        store_bytes=ledger.schema.store_bytes(ledger.chunk_length),
        store_files=ledger.schema.file_count(ledger.chunk_length),
        memory=demand.memory,
        cpu_seconds=demand.seconds,
        basis=basis,
        method=method_in_words(plan.experiment, choices),
        hint=quicker_method_hint(plan.experiment),
        job_script=work.backend.job_script(),
    )


def _reused(work: Coordinator) -> Counter[str]:
    """How many of the missing samples older stores hold, "whole" and "in part"."""
    holders: Counter[tuple] = Counter()
    for (point, _), indices in work.ledger.chunks():
        holders.update((point, work.older.holders(point, index)) for index in indices)
    reused: Counter[str] = Counter()
    for (point, sources), count in holders.items():
        if sources:
            parts = remainder(work.plan.experiment, work.plan.sweep[point].ensemble, sources)
            reused["in part" if parts else "whole"] += count
    return reused
