"""Stop a run cleanly when asked to, and say how to resume it."""

import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from dcavity.console import console


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """On Ctrl-C, SIGTERM or a hang-up: clean up once, say how to resume, exit with 128 + signal."""
    received: list[int] = []
    report_unraisable = sys.unraisablehook

    def stop(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second signal must not cut short the cancelling of jobs
            raise KeyboardInterrupt

    def stop_again(unraisable: Any) -> None:
        # Python drops an exception that is raised inside a finaliser or a callback from C.
        if unraisable.exc_type is KeyboardInterrupt and received:
            threading.Timer(0.05, signal.raise_signal, [received[0]]).start()
            received.clear()
        else:
            report_unraisable(unraisable)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, stop) for number in numbers}
    sys.unraisablehook = stop_again
    try:
        yield
    except BaseException:
        if not received:  # libraries may turn the interrupt into an error of their own
            raise
        console.print(f"Stopped by {signal.Signals(received[0]).name}. {how_to_resume()}")
        raise typer.Exit(128 + received[0]) from None
    finally:
        sys.unraisablehook = report_unraisable
        if not received:
            for number, handler in previous.items():
                signal.signal(number, handler)


def how_to_resume() -> str:
    command = shlex.join(["dcavity", *sys.argv[1:]])
    return f"Stored samples are safe. To resume, run the same command again:\n  {command}"
