"""Show a run's progress by cost, so that a sweep of unequal points gets a true time left."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from dcavity.console import Bar, Screen, caption
from dcavity.runner.workload import Workload

_REFRESH_SECONDS = 0.25


class Progress(ExitStack):
    """Tells a screen, a callback or nobody how far a run has come. Leaving it ends the bar."""

    def __init__(
        self,
        workload: Workload,
        screen: Screen | None = None,
        callback: Callable[[int, int], None] | None = None,
    ) -> None:
        super().__init__()
        self._workload, self._screen, self._callback = workload, screen, callback
        self._bar: Bar | None = None
        self._start, self._shown = time.monotonic(), -math.inf
        self.has_begun = False

    def begin(self, amount: str, store: str) -> None:
        self.has_begun, self._start = True, time.monotonic()
        if self._screen:
            self._screen.say(f"Computing {amount} into {store}.")
        self.add_bar(Path(store).name)

    def add_bar(self, label: str) -> None:
        if self._screen and not self._callback:
            self._bar = self.enter_context(self._screen.bar(label))

    def show(self, *, at_once: bool = False) -> None:
        now = time.monotonic()
        if self._callback and self.has_begun:
            self._callback(*self._workload.samples())
        elif self._bar and (at_once or now - self._shown >= _REFRESH_SECONDS):
            self._shown = now
            self._bar(*self.describe(now - self._start))

    def describe(self, elapsed: float) -> tuple[float, str]:
        """The fraction of this run's work that is done, and the words for it."""
        workload = self._workload
        done, left = workload.seconds()
        fraction = done / (done + left) if left else 1.0
        words = caption(fraction, *workload.samples(), elapsed)
        if workload.running:
            words += f", sample at {100 * max(workload.running.values()):.0f} %"
        return fraction, words
