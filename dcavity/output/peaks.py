"""Dirac peaks beside a density, on a vertical axis of their own."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dcavity.analysis.shares import Peaks
from dcavity.output.curves import REFERENCE
from dcavity.output.notes import take_room

WEIGHT = "weight of a Dirac peak"  # the label of their axis
_LABEL_WIDTH = 0.5  # inches


def draw_peaks(ax: Axes, peaks: Peaks, lam: np.ndarray, color: Any) -> None:
    """An arrow for each peak within the range of `lam`, as tall as its weight on the right axis."""
    slack = 1e-9 * np.ptp(lam)
    is_shown = (peaks.at >= lam.min() - slack) & (peaks.at <= lam.max() + slack)
    if not is_shown.any():
        return
    at, weight, error = (values[is_shown] for values in peaks)
    if np.isclose(at[:, None], [lam.min(), lam.max()], rtol=0, atol=slack).any():
        ax.set_xmargin(0.02)  # or the frame would hide the arrow
    earlier = peak_axis(ax)
    right = earlier or _new_axis(ax)
    top = 1.15 * (weight + np.nan_to_num(error)).max()
    right.set_ylim(0, max(top, right.get_ylim()[1]) if earlier else top)
    right.vlines(at, 0, weight, color=color, linewidth=1.3, clip_on=False)
    right.vlines(at, weight - error, weight + error, color=color, linewidth=4, alpha=0.25)
    # The legend of `ax` lists the heads, and keeps clear of an unseen copy of the stems.
    stems = np.transpose([np.zeros_like(weight), weight, np.full_like(weight, np.nan)])
    ax.plot(at.repeat(3), stems.ravel(), color=color, alpha=0, transform=right.transData)
    look: dict[str, Any] = {"color": color, "markersize": 4.5, "clip_on": False, "gid": REFERENCE}
    ax.plot(at, weight, "^", transform=right.transData, label="Dirac peak (right axis)", **look)


def peak_axis(ax: Axes) -> Axes | None:
    """The Axes that holds the weights of the peaks beside `ax`, if there is one."""
    label = _label_for(ax)
    return next((each for each in ax.figure.axes if each.get_gid() == label), None)


def _label_for(ax: Axes) -> str:
    return f"Dirac peaks of {id(ax)}"


def _as_percent(weight: float, _: int) -> str:
    return f"{100 * weight:g} %"


def _new_axis(ax: Axes) -> Axes:
    right: Any = ax.twinx()
    right.set_position(ax.get_position(original=True))
    right.set_in_layout(True)
    take_room(ax, right=_LABEL_WIDTH)
    right.set(gid=_label_for(ax), ylabel=WEIGHT, xmargin=ax.get_xmargin())
    right.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    right.yaxis.set_major_formatter(FuncFormatter(_as_percent))
    ax.figure.sca(ax)  # so that the user's next pyplot call goes to the density
    return right
