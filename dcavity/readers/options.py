"""One act of reading: what the user said about the file, and what there is to tell them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.matrix import LabelledMatrix
from dcavity.readers.symmetry import check_rule, symmetrized

LAYOUTS = ("edges", "dense", "adjacency", "metis")


@dataclass
class Reading:
    """The options that `read_matrix` describes. None leaves a matter to the file.

    Readers add `notes`, which say what was done, and `doubts`, which become warnings.
    """

    directed: bool = False
    symmetrize: str | None = None
    duplicates: str | None = None
    size: Any = None
    weight: str | None = None
    format: str | None = None
    variable: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    columns: Sequence[str | int] | None = None
    comments: str | None = None
    text_labels: bool = False
    bipartite: bool | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_rule(self.symmetrize)
        allowed = {"duplicates": ("sum", "merge"), "decimal": (".", ","), "format": LAYOUTS}
        for name, choices in allowed.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(
                    f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}."
                )
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise InputError(
                f"skip_rows must be a whole number, 0 or more, not {self.skip_rows!r}."
            )
        if not isinstance(self.directed, bool | np.bool_):
            raise InputError(f"directed must be True or False, not {self.directed!r}.")
        if not isinstance(self.weight, str | None):
            raise InputError(f"weight must be a name, or 'none', not {self.weight!r}.")
        if isinstance(self.columns, str):
            self.columns = self.columns.split(",")
        if self.size is not None:
            self.size = _sizes(self.size)

    @property
    def given(self) -> list[str]:
        """The names of the options that the user set."""
        options = (f for f in fields(self) if f.name not in ("notes", "doubts"))
        return [f.name for f in options if getattr(self, f.name) != f.default]

    @property
    def unweighted(self) -> bool:
        """Whether the user wants the weights ignored."""
        return self.weight is not None and self.weight.lower() == "none"

    @property
    def pair_rule(self) -> str | None:
        """How to combine the weights of an undirected pair. "geometric" needs two directions."""
        return None if self.symmetrize == "geometric" else self.symmetrize

    def result(
        self,
        matrix: sp.csr_array,
        labels: np.ndarray | None = None,
        column_labels: np.ndarray | None = None,
    ) -> LabelledMatrix:
        """The end of reading a whole matrix, which is symmetrised if the user asked for it."""
        if self.symmetrize is not None and column_labels is None:
            # As doubts they name the file, and are not muted with a parser's warnings.
            with warnings.catch_warnings(record=True, action="always") as raised:
                before, matrix = matrix, symmetrized(matrix, self.symmetrize)
            self.doubts += [str(warning.message) for warning in raised]
            changed = ", which changes the spectrum" * bool(
                self.pair_rule and (before != matrix).nnz
            )
            self.notes.append(f"symmetrised by {self.symmetrize}{changed}")
        return LabelledMatrix(matrix, tuple(self.notes), labels, column_labels)


def _sizes(size: Any) -> tuple[int, ...]:
    """One number or two, from Python's values or from text such as "30,20"."""
    parts = size.replace("x", ",").split(",") if isinstance(size, str) else size
    parts = [str(part).strip() for part in (parts if isinstance(parts, list | tuple) else [parts])]
    # No leading zero: in 1,000 the comma would not part rows from columns.
    if len(parts) in (1, 2) and all(re.fullmatch(r"[1-9][0-9]{0,17}", part) for part in parts):
        return tuple(map(int, parts))
    raise InputError(f"size must be a positive whole number, or two of them, not {size!r}.")
