"""A doubt about a result: its type, its record in a store, and its words."""

import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcavity.errors import AccuracyWarning
from dcavity.variables import TABLE, Variable

ATTRIBUTE = "warnings"  # of a store, and of the results that are read from it
# A note calls for no action. It is the share of the eigenvalues that a trial found beyond the grid,
# or on it in Dirac peaks or in localised states, and `mass` explains a curve's integral with it.
NOTES, _NOTE_KINDS = "trial_notes", ("beyond_grid", "in_peaks", "in_localized")
_NAMED_POINTS = 4

# A kind's few words for the title of a panel. A kind that is not listed gets general ones.
_BRIEF = {
    "loops": "may be {} off from loops",
    "peaks": "peaks may be {} off from loops",
    "localized": "lacks {} in localised states",
    "unweighed": "lacks {} in Dirac peaks",
    "few_levels": "too few levels within ε",
    "level_spacing": "ε is below the level spacing",
    "components": "components mix their levels",
    "unverified": "unverified",
    "few_members": "a few members carry the mean",
    "drifting": "the population drifts",
    "unresolved": "Λ has not converged",
    "no_states": "Λ > 1 without states",
    "grid": "the grid misses {}",
    "non_normal": "far from normal",
    "sensitive": "rounding moves eigenvalues",
    "quadrature": "{} may be in the next cell",
    "ignored_rng": "the function ignores rng",
    "degenerate": "most levels are degenerate",
    "earlier_auto": "earlier samples are unverified",
}
# A kind that no variable lists among its `doubts` bears on all that the method computes.
_LISTED = {kind for variable in TABLE for kind in variable.doubts}


@dataclass(frozen=True)
class Finding:
    """One doubt about a result.

    Attributes
    ----------
    kind : str
        Its cause, such as "loops" or "localized". Findings of one kind are reported together.
    message : str
        What is wrong, by how much, and what to do, in whole sentences.
    fraction : float
        How much of the result is wrong or missing, or 0 if there is no such figure.
    epsilon : float or None
        The broadening at which it holds. With None, it holds at all.
    parameters : dict
        The point of a sweep at which it holds. If empty, it holds at all.
    """

    kind: str
    message: str
    fraction: float = 0.0
    epsilon: float | None = None
    parameters: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def note(cls, kind: str, share: float, epsilon: float) -> "Finding":
        """A note of the share of the eigenvalues that a trial found in one place."""
        return cls(kind, "", round(share, 4), epsilon)

    @property
    def is_note(self) -> bool:
        """Whether it only explains the result, and is never shown as a warning."""
        return self.kind in _NOTE_KINDS

    @property
    def place(self) -> dict[str, Any]:
        """The coordinates at which it holds."""
        return self.parameters | ({} if self.epsilon is None else {"epsilon": self.epsilon})

    def record(self) -> dict[str, Any]:
        """As plain data, with the keys that stores and ``dcavity status --json`` have."""
        where = {"kind": self.kind, "parameters": self.parameters, "epsilon": self.epsilon}
        return where | {"share": self.fraction, "message": self.message}


def to_json(findings: Iterable[Finding]) -> str:
    """The value of the attribute `ATTRIBUTE`, which leaves out the notes."""
    return json.dumps([each.record() for each in findings if not each.is_note])


def as_attributes(findings: list[Finding], lam: np.ndarray) -> dict[str, str]:
    """The attributes that hold these warnings and notes, for a result on the grid `lam`."""
    attributes = {}
    if not all(each.is_note for each in findings):
        attributes[ATTRIBUTE] = to_json(findings)
    if notes := [[each.kind, each.place, each.fraction] for each in findings if each.is_note]:
        attributes[NOTES] = json.dumps({"grid": [lam.min(), lam.max()], "shares": notes})
    return attributes


def notes_at(attributes: Mapping[str, Any], coords: Any, lam: np.ndarray) -> dict[str, float]:
    """The shares that trials noted at one point of a sweep and one ε, by their kinds.

    There are none for a selection of the grid, since they hold for the whole.
    """
    if NOTES not in attributes:
        return {}
    notes = json.loads(attributes[NOTES])
    if not np.allclose(notes["grid"], [lam.min(), lam.max()], rtol=1e-9, atol=0):
        return {}
    return {
        kind: share
        for kind, place, share in notes["shares"]
        if all(np.ravel(coords.get(name)).tolist() == [value] for name, value in place.items())
    }


def from_attributes(*attributes: Mapping[str, Any]) -> list[Finding]:
    """The findings in the attributes of a store. Of several stores, each finding is given once."""
    found: dict[str, Finding] = {}
    for each in attributes:
        for record in json.loads(each.get(ATTRIBUTE, "[]")):
            keys = "kind", "message", "share", "epsilon", "parameters"
            finding = Finding(*(record[key] for key in keys))
            found.setdefault(json.dumps([finding.kind, finding.place]), finding)
    return list(found.values())


def concerning(findings: Iterable[Finding], variable: Variable, coords: Any) -> list[Finding]:
    """The findings that bear on `variable` in a selection of results that has these coordinates."""

    def is_selected(name: str, value: Any) -> bool:
        # Without the coordinate, nothing shows that the finding is for another point.
        return name not in coords or value in np.ravel(coords[name]).tolist()

    def bears_on_variable(kind: str) -> bool:
        if kind in _LISTED:
            return kind in variable.doubts
        return variable.is_solved or kind == "ignored_rng"

    return [
        each
        for each in findings
        if bears_on_variable(each.kind) and all(is_selected(*item) for item in each.place.items())
    ]


def by_kind(findings: Iterable[Finding]) -> list[list[Finding]]:
    """The warnings of each kind, the gravest first."""
    kinds: dict[str, list[Finding]] = {}
    for each in sorted(findings, key=lambda finding: -finding.fraction):
        if not each.is_note:
            kinds.setdefault(each.kind, []).append(each)
    return list(kinds.values())


def in_words(findings: Iterable[Finding]) -> list[str]:
    """One paragraph for each kind: its gravest case, and the other places that have it."""
    paragraphs = []
    for gravest, *others in by_kind(findings):
        text = gravest.message
        if gravest.parameters or others:
            places = [place_in_words(each.place) for each in others[:_NAMED_POINTS]]
            if unnamed := len(others) - len(places):
                places.append(f"{unnamed:,} more points")
            text += f" That is at {place_in_words(gravest.place)}."
            if places:
                text += f" It also holds at {'; at '.join(places)}."
        paragraphs.append(text)
    return paragraphs


def in_brief(findings: Iterable[Finding], *, is_swept: bool) -> list[str]:
    """A few words for each kind, to go in the title of one panel among many."""
    notes = []
    for gravest, *others in by_kind(findings):
        # In a sweep, a finding without parameters stands for all points and gives the worst.
        is_bound = others or (is_swept and not gravest.parameters)
        size = f"up to {percent(gravest.fraction)}" if is_bound else percent(gravest.fraction)
        notes.append(_BRIEF.get(gravest.kind, "in doubt").format(size))
    return notes


def warn(findings: Iterable[Finding], stacklevel: int = 2) -> None:
    """Raise an `AccuracyWarning` for each kind. `stacklevel` counts from the caller."""
    for paragraph in in_words(findings):
        warnings.warn(paragraph, AccuracyWarning, stacklevel=stacklevel + 1)


def percent(fraction: float) -> str:
    """A fraction as it is written in messages.

    >>> percent(0.364), percent(0.052)
    ('36 %', '5.2 %')
    """
    decimals = 1 if fraction < 0.0995 else 0
    return f"{100 * fraction:.{decimals}f} %"


def place_in_words(place: Mapping[str, Any]) -> str:
    """Coordinates, as in "c = 3, ε = 0.05"."""
    parts = []
    for name, value in place.items():
        symbol = "ε" if name == "epsilon" else name
        parts.append(
            f"{symbol} = {value:.6g}" if isinstance(value, float) else f"{symbol} = {value}"
        )
    return ", ".join(parts)
