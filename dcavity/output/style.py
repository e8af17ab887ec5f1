"""The look of every figure.

No matplotlib setting is left changed, and only `pyplot_figure` touches pyplot.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

PANEL = (6.4, 4.2)  # inches

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
CAVITY, EXACT, PEAK = COLORS[0], COLORS[1], COLORS[3]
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
