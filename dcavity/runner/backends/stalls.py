"""Notice that a cluster has workers but gets nowhere, say why, and in the end give up."""

import logging
import math
import time
from typing import Any, NamedTuple

from dcavity.errors import DcavityError
from dcavity.resources import format_bytes
from dcavity.runner.backends.internals import WorkerState

logger = logging.getLogger("dcavity")

_PATIENCE_SECONDS = 600.0
_QUEUE_SECONDS = 24 * 3600.0  # for a turn in a queue, which may be long
_EXPLAIN_AFTER_SECONDS = 10.0
_SILENT_SECONDS = 15.0  # a large cluster's heartbeats are 5 s apart
_SLOW_SAMPLE_SECONDS = 60.0  # any sample may take this long, even asleep
_SLOW_SAMPLE_FACTOR = 20
_LONGEST_TICK_SECONDS = 5.0  # after a longer one, it was this process that stood still


class _Activity(NamedTuple):
    """What a worker's last heartbeat said of the run."""

    running: list[Any]  # the keys of the tasks under way
    is_computing: bool  # whether they use a processor


class _Cause(NamedTuple):
    words: str  # what is wrong, and the remedy
    patience: float  # the seconds after which to give up
    is_usual_for: float = 0.0  # the seconds for which it is not worth a word


class Watchdog:
    """Watches one run, whose `Delivery` is named `run`.

    Work that uses a processor is never given up, since nothing shows that it will not end.
    """

    def __init__(self, run: str, timeout: float | None) -> None:
        self._run, self._timeout = run, timeout
        self._ticked = time.monotonic()
        self.store_error = ""  # the latest since the last progress
        self.seconds = 0.0  # since the last progress
        self._hopeless_seconds = 0.0  # of those, with a cause that waiting will not mend
        self._has_warned = False

    def note_progress(self) -> None:
        self.seconds = self._hopeless_seconds = 0.0
        self.store_error, self._has_warned = "", False

    def check(self, workers: list[WorkerState], sample_seconds: float) -> None:
        """Call this regularly, with the time that the slowest sample under way should take."""
        now = time.monotonic()
        step, self._ticked = min(now - self._ticked, _LONGEST_TICK_SECONDS), now
        if not workers:  # the cluster has its own time-out for that
            self.note_progress()
            return
        cause = self._cause(workers, sample_seconds)
        self.seconds += step
        if cause.patience < math.inf:
            self._hopeless_seconds += step
        else:
            self._hopeless_seconds = 0.0
        due = max(min(_EXPLAIN_AFTER_SECONDS, cause.patience / 2), cause.is_usual_for)
        if self.seconds > due and not self._has_warned:
            self._has_warned = True
            logger.warning("No sample has finished for %.0f s: %s", self.seconds, cause.words)
        # What is known of a worker is as old as its last heartbeat.
        age = max((worker.silent_seconds for worker in workers if worker.tasks), default=0.0)
        if self._hopeless_seconds - min(age, _SILENT_SECONDS) > cause.patience:
            raise DcavityError(f"no sample has finished for {self.seconds:.0f} s: {cause.words}")

    def stranded(self, workers: list[WorkerState]) -> list[Any]:
        """The keys of tasks that wait on a paused worker, while another could run them."""
        if all(worker.is_paused for worker in workers):
            return []
        paused = [worker for worker in workers if worker.is_paused]
        return [key for w in paused for key in w.tasks if key not in self._activity(w).running]

    def _activity(self, worker: WorkerState) -> _Activity:
        return _Activity(*worker.metrics.get(self._run, ([], False)))

    def _cause(self, workers: list[WorkerState], sample_seconds: float) -> _Cause:
        """The likeliest reason why no sample finishes."""
        patience = self._timeout or _PATIENCE_SECONDS
        slow = max(_SLOW_SAMPLE_SECONDS, _SLOW_SAMPLE_FACTOR * sample_seconds)
        silent = [w for w in workers if w.tasks and w.silent_seconds > _SILENT_SECONDS]
        running = [w for w in workers if self._activity(w).running and w not in silent]
        if self.store_error:
            return _Cause(f"{self.store_error} Check the file system or the service.", patience)
        if computing := [w for w in running if self._activity(w).is_computing]:
            words = (
                f"worker {computing[0].address} is still computing one that should take about "
                f"{sample_seconds:.2g} s. If it is caught in a loop, press Ctrl-C."
            )
            return _Cause(words, math.inf, slow)
        if silent:  # it may be in a call that holds the GIL; if it is lost, its cluster drops it
            words = (
                f"worker {silent[0].address} does not answer. It is suspended, cut off, or in a "
                "long call of your function. The run waits until it answers or is dropped."
            )
            return _Cause(words, math.inf)
        if running:
            words = (
                f"a task on worker {running[0].address} uses no processor time. Your function, or "
                "the store's file system, is waiting for something. If that is as it should be, "
                "raise the timeout."
            )
            return _Cause(words, max(patience, slow), min(patience, slow))
        if all(worker.is_paused for worker in workers):
            first = workers[0]
            used, limit = first.metrics.get("memory", 0), first.memory_limit or 0
            words = (
                f"Dask has paused every worker for lack of memory. Worker {first.address} uses "
                f"{format_bytes(used)} of its limit of {format_bytes(limit)}. Start the workers "
                f"with a higher limit, such as {format_bytes(2 * max(used, limit))} each."
            )
            return _Cause(words, patience)
        words = (
            "the workers do not start this run's tasks, most likely since they are busy with "
            "others. Free them, add workers, or raise the timeout."
        )
        return _Cause(words, self._timeout or _QUEUE_SECONDS)
