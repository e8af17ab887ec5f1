"""The text below a figure: remarks on what it shows, and the warnings about that."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.diagnostics import findings
from dcavity.diagnostics.findings import Finding
from dcavity.output.labels import literal
from dcavity.output.style import LAW, WARNING

_NOTE = "note"  # the gid of all such text
_SIZE = 8  # points
_LINE = 1.25 * _SIZE / 72  # inches
_GAP = 4  # points
_LETTERS_PER_INCH = 17
_MOST_ROOM = 0.6  # of the height of a user's Axes. Longer warnings are cut to a few words each


def write_below_axes(
    ax: Axes, lowest: Artist, remarks: Sequence[str], doubts: list[Finding], *, may_grow: bool
) -> None:
    """Write remarks and warnings below `lowest`, in place of any that were there.

    The room comes from a taller figure if that `may_grow`, and otherwise from the Axes.
    """
    figure: Any = ax.get_figure(root=True)
    earlier = [text for text in ax.texts if text.get_gid() == _NOTE]
    freed = _height([text.get_text() for text in earlier])
    for note in earlier:
        note.remove()
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    width, height = box.width / figure.dpi, box.height / figure.dpi
    texts = [_wrapped(remarks, width), _warnings(findings.in_words(doubts), width)]
    if not may_grow and _height(texts) > _MOST_ROOM * (height + freed):
        texts[1] = _warnings(findings.in_brief(doubts, is_swept=False), width)
    for text, color in zip(texts, (LAW, WARNING), strict=True):
        if text:
            look: dict[str, Any] = {"color": color, "size": _SIZE, "va": "top", "gid": _NOTE}
            place: dict[str, Any] = {"xycoords": ("axes fraction", lowest)}
            lowest = ax.annotate(
                text, (0, 0), (0, -_GAP), textcoords="offset points", **place, **look
            )
    needed = _height(texts) - freed
    if may_grow:
        figure.set_figheight(figure.get_figheight() + needed)
    else:
        take_room(ax, below=needed)


def take_room(ax: Axes, *, below: float = 0, above: float = 0, right: float = 0) -> None:
    """Shrink an Axes by so many inches, unless its figure has a layout that makes room itself."""
    figure: Any = ax.get_figure(root=True)
    if figure.get_layout_engine() or not (below or above or right):
        return
    x, y, width, height = ax.get_position(original=True).bounds
    across, up = ax.figure.bbox.size / figure.dpi
    below, above = (min(inches / up, _MOST_ROOM * height) for inches in (below, above))
    narrower, lower = (
        max(width - right / across, width / 2),
        max(height - below - above, height / 4),
    )
    ax.set_position((x, y + below, narrower, lower))
    ax.set_in_layout(True)  # set_position has taken it out of a later tight_layout


def write_below_figure(figure: Figure, remarks: Sequence[str], doubts: list[Finding]) -> None:
    """Write remarks and warnings on a strip that is added below everything else."""
    width, height = figure.get_size_inches()
    remark, warning = _wrapped(remarks, width), _warnings(findings.in_words(doubts), width)
    if not (remark or warning):
        return
    strip = 0.1 + _height([remark, warning])
    figure.set_size_inches(width, height + strip)
    for text, color, bottom in ((warning, WARNING, 0.0), (remark, LAW, _height([warning]))):
        if text:
            place = 0.01, (0.05 + bottom) / (height + strip)
            figure.text(*place, text, color=color, size=_SIZE, va="bottom")
    taken = strip / (height + strip)
    for legend in figure.legends:
        # The layout makes no room for a legend that has been moved.
        legend.set_bbox_to_anchor((0, taken, 1, 1 - taken))
        taken += 1.3 * legend.get_window_extent().height / figure.bbox.height
    figure.set_layout_engine("constrained", rect=(0, taken, 1, 1 - taken))


def _warnings(texts: Sequence[str], inches: float) -> str:
    return _wrapped([literal(f"Warning: {text}") for text in texts], inches)


def _wrapped(paragraphs: Sequence[str], inches: float) -> str:
    letters = max(20, int(_LETTERS_PER_INCH * inches))
    return "\n".join(textwrap.fill(paragraph, letters) for paragraph in paragraphs)


def _height(texts: Sequence[str]) -> float:
    """The inches that these texts take, one below the other."""
    return sum((text.count("\n") + 1) * _LINE + _GAP / 72 for text in texts if text)
