"""Messages and the progress bar: on a terminal, in a log or in a notebook."""

import codecs
import html
import io
import logging
import sys
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich import progress
from rich.console import Console

console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)

Bar = Callable[[float, str], None]  # takes the fraction of the work that is done, and a caption

_LOG_SECONDS = 10.0
_TELLING_FRACTION = 0.02  # of the work: before that, its pace says little about the time left
_SIGNS = {
    "λ": "lambda", "ε": "eps", "−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*",
    "≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "→": "->", "∞": "inf", "√": "sqrt", "²": "^2",
    "³": "^3", "ᵀ": "^T", "⟨": "<", "⟩": ">", "‘": "'", "’": "'", "“": '"', "”": '"',
} | dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True))  # fmt: skip


def spell(character: str) -> str:
    """A character in ASCII.

    >>> print(*map(spell, "ρ≤Δé日"))
    rho <= Delta e \\u65e5
    """
    if character in _SIGNS:
        return _SIGNS[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", size, "LETTER", name]:
            return name.lower() if size == "SMALL" else name.capitalize()
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (unaccented or character.encode("ascii", "backslashreplace")).decode()


def spell_what_the_console_lacks() -> None:
    """Make standard output and error write any text, whatever their encoding."""

    def handle(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        return "".join(map(spell, error.object[error.start : error.end])), error.end

    codecs.register_error("dcavity.spell", handle)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dcavity.spell")


class Terminal:
    """Standard error. If that is a log, it gets a line now and then in place of a bar."""

    def say(self, text: str) -> None:
        console.print(text)

    @contextmanager
    def bar(self, name: str) -> Iterator[Bar]:
        if not console.is_terminal:
            yield self._log_lines(name)
            return
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.fields[caption]}", markup=False),
        )
        with progress.Progress(*columns, console=console, refresh_per_second=4) as bar:
            task = bar.add_task(name, total=1, caption="")
            yield lambda fraction, words: bar.update(task, completed=fraction, caption=words)

    def _log_lines(self, name: str) -> Bar:
        last = time.monotonic()

        def update(_: float, words: str) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_SECONDS:
                last = time.monotonic()
                self.say(f"{name}: {words}")

        return update


class Notebook:
    """The output of a cell. The bar is plain HTML, which needs no widgets."""

    def say(self, text: str) -> None:
        print(text, flush=True)

    @contextmanager
    def bar(self, name: str) -> Iterator[Bar]:
        from IPython.display import DisplayHandle

        handle = DisplayHandle()
        show: Any = handle.display

        def update(fraction: float, words: str) -> None:
            nonlocal show
            text = f"{name}: {words}"
            page = f'<progress value="{fraction:.3f}" max="1"></progress> {html.escape(text)}'
            show({"text/html": page, "text/plain": text}, raw=True)
            show = handle.update

        yield update


Screen = Terminal | Notebook


def _screen() -> Screen:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return Notebook() if hasattr(shell, "kernel") else Terminal()


@contextmanager
def screen_for_python() -> Iterator[Screen | None]:
    """Yield the screen that a person is watching, and send the log there. A script gets None."""
    screen = _screen()
    if isinstance(screen, Terminal) and not (hasattr(sys, "ps1") and console.is_terminal):
        yield None
        return
    logger = logging.getLogger("dcavity")
    if logger.hasHandlers():  # the user has chosen where the log goes
        yield screen
        return
    handler, level = ScreenHandler(screen), logger.level
    logger.addHandler(handler)
    logger.setLevel(level or logging.INFO)
    try:
        yield screen
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class ScreenHandler(logging.Handler):
    """Shows each message of the log on a screen."""

    def __init__(self, screen: Screen) -> None:
        super().__init__()
        self._screen = screen

    def emit(self, record: logging.LogRecord) -> None:
        self._screen.say(record.getMessage())


def counted(number: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "sample"), counted(1000, "sample")
    ('1 sample', '1,000 samples')
    """
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def caption(fraction: float, done: int, total: int, elapsed: float) -> str:
    """The words beside a bar, when `fraction` of the work has taken `elapsed` seconds.

    >>> caption(0.25, 1200, 2000, 20)
    '25 %, 1,200 of 2,000, after 0:00:20, 0:01:00 left'
    """

    def clock(seconds: float) -> timedelta:
        return timedelta(seconds=round(seconds))

    words = f"{int(100 * fraction + 1e-6)} %, {done:,} of {total:,}, after {clock(elapsed)}"
    if fraction >= _TELLING_FRACTION and done < total:
        words += f", {clock(elapsed * (1 - fraction) / fraction)} left"
    return words


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``update(done, total)``, for work in steps of equal cost."""
    start = time.monotonic()
    with _screen().bar(description) as bar:

        def update(done: int, total: int) -> None:
            fraction = done / max(total, 1)
            bar(fraction, caption(fraction, done, total, time.monotonic() - start))

        yield update
