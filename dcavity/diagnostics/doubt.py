"""What a trial can find."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Finding(NamedTuple):
    epsilon: float
    share: float  # of the density that is wrong or missing
    message: str


@dataclass(frozen=True)
class Doubt:
    """A finding at one point of the sweep, or at all of them if `parameters` is empty."""

    kind: str  # "loops" or "localized"
    parameters: dict[str, Any]
    epsilon: float
    share: float
    message: str
