"""The warnings of a store that bear on a selection, in words and on a figure."""

from __future__ import annotations

import json
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.analysis.stored import experiment_of
from dcavity.output.figure import WARNING
from dcavity.output.labels import literal, value_text

_SIZE = 8  # points
_LETTERS_PER_INCH = 16
_BRIEF = {"loops": "may be {} off from loops", "localized": "lacks {} in localised states"}


def doubts_about(ds: xr.Dataset, name: str) -> list[list[dict[str, Any]]]:
    """For each kind of warning, those that concern this variable here, the gravest first."""
    kinds: dict[str, list[dict[str, Any]]] = {}
    for doubt in sorted(json.loads(ds.attrs.get("warnings", "[]")), key=lambda d: -d["share"]):
        # Localised states are missing from the density alone, and eigenvalues are always right.
        concerned = name == "rho" or (doubt["kind"] != "localized" and name != "eigenvalues")
        if concerned and all(_is_selected(ds, *item) for item in _place(doubt).items()):
            kinds.setdefault(doubt["kind"], []).append(doubt)
    return list(kinds.values())


def warnings_about(ds: xr.Dataset, name: str) -> list[str]:
    """One paragraph for each kind: where it is gravest, the share and the remedy."""
    paragraphs = []
    for gravest, *others in doubts_about(ds, name):
        place = _place(gravest).items()
        where = ", ".join(f"{'ε' if k == 'epsilon' else k} = {value_text(v)}" for k, v in place)
        if others:
            where += f" (and at {len(others)} more, by {_percent(others[-1])} at least)"
        paragraphs.append(f"at {where}: {gravest['message']}")
    return paragraphs


def mark_panel(ax: Axes, ds: xr.Dataset, name: str) -> None:
    """Add to the title of one panel among many how far it is off."""
    for gravest, *others in doubts_about(ds, name):
        # A warning without parameters stands for a whole sweep, and gives its worst point.
        general = experiment_of(ds).ensemble.swept and not gravest["parameters"]
        share = "up to " * bool(others or general) + _percent(gravest)
        note = _BRIEF.get(gravest["kind"], "{} in doubt").format(share)
        ax.set_title(f"{ax.get_title()}\n{note}", color=WARNING)


def note_below_figure(figure: Figure, ds: xr.Dataset, name: str) -> None:
    """Write the warnings on a strip that is added below everything else."""
    width, height = figure.get_size_inches()
    if text := _note(ds, name, width):
        strip = 0.15 + (text.count("\n") + 1) * 1.25 * _SIZE / 72
        figure.set_size_inches(width, height + strip)
        figure.text(0.01, 0.05 / height, text, color=WARNING, size=_SIZE, va="bottom")
        share = strip / (height + strip)
        for legend in figure.legends:
            # The layout makes no room for a legend that has been moved.
            legend.set_bbox_to_anchor((0, share, 1, 1 - share))
            share += 1.3 * legend.get_window_extent().height / figure.bbox.height
        figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))


def note_on_axes(ax: Axes, ds: xr.Dataset, name: str) -> None:
    """Write the warnings below the Axes, or on it if no layout would make room for them."""
    if not (text := _note(ds, name, ax.bbox.width / ax.figure.dpi)):
        return
    look: dict[str, Any] = {"color": WARNING, "size": _SIZE, "textcoords": "offset points"}
    if ax.figure.get_layout_engine():  # type: ignore[union-attr]
        below = ("axes fraction", ax.xaxis.label)
        ax.annotate(text, (0, 0), (0, -4), xycoords=below, va="top", **look)
    else:
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.annotate(text, (0, 0), (5, 6), xycoords="axes fraction", bbox=box, zorder=6, **look)


def _note(ds: xr.Dataset, name: str, inches: float) -> str:
    letters = max(20, int(_LETTERS_PER_INCH * inches))
    paragraphs = [textwrap.fill(f"Warning {text}", letters) for text in warnings_about(ds, name)]
    return literal("\n".join(paragraphs))


def _place(doubt: dict[str, Any]) -> dict[str, Any]:
    return doubt["parameters"] | {"epsilon": doubt["epsilon"]}


def _is_selected(ds: xr.Dataset, name: str, value: Any) -> bool:
    # Without the coordinate nothing shows that the warning is for another point.
    return name not in ds.coords or value in np.ravel(ds[name].values).tolist()


def _percent(doubt: dict[str, Any]) -> str:
    return f"{100 * doubt['share']:.0f} %"
