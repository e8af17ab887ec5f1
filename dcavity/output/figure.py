"""The look of every figure, and how a figure or a table reaches the disk.

No matplotlib setting is left changed, and only `pyplot_figure` touches pyplot.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from dcavity.errors import DcavityError, InputError

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
PANEL = (6.4, 4.2)  # inches

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
CAVITY, EXACT = COLORS[:2]
LAW = "#222222"
WARNING = "#A83200"

_STYLE: Any = {
    "axes.labelsize": 11,
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "xtick.direction": "in",
    "xtick.top": True,
    "ytick.direction": "in",
    "ytick.right": True,
}


def style() -> AbstractContextManager[None]:
    """The package's matplotlib settings, for the length of a ``with`` block."""
    return mpl.rc_context(_STYLE)


def new_figure(size: tuple[float, float] = PANEL) -> Figure:
    """A figure that pyplot does not know of, so that it needs no display and no closing."""
    return Figure(figsize=size, layout="constrained")


@contextmanager
def pyplot_figure() -> Iterator[Figure]:
    """A figure that a notebook will show. It is closed again if drawing on it fails."""
    from matplotlib import pyplot

    # Outside the style: leaving that would undo the set-up of a backend that starts here.
    figure = pyplot.figure(figsize=PANEL, layout="constrained")
    try:
        with style():
            yield figure
    except BaseException:
        pyplot.close(figure)
        raise


def check_output(path: str | os.PathLike[str], suffixes: tuple[str, ...] = FIGURE_SUFFIXES) -> Path:
    """Refuse a file that could not be written, before any work is spent on its content."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which takes the place of ``path`` only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise DcavityError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def save_figure(figure: Figure, path: str | os.PathLike[str], *, dpi: int = 200) -> Path:
    """Write a PNG, PDF or SVG file, as its name says. A failure leaves an earlier file intact."""
    path = check_output(path)
    with style(), replacing(path) as partial:
        figure.savefig(partial, format=path.suffix.lower()[1:], dpi=dpi)
    return path
