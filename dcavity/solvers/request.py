"""What is asked of a solver, and the terms in which a method answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dcavity.errors import InputError
from dcavity.operators import Operator

ENGINES = ("numba", "scipy")

# By the names of `variables.TABLE`, with λ as the last axis.
Arrays = dict[str, np.ndarray]
Progress = Callable[[int, int], None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """What to compute for one matrix at one ε. `spectral_density` explains the fields."""

    lam: np.ndarray = field(default_factory=lambda: np.empty(0))
    epsilon: float = 1.0
    method: str = "cavity"
    nodes: np.ndarray | None = None  # the positions of the nodes whose local density is wanted
    resolvent: bool = False
    localization: bool = False
    max_degree: int = 10
    diagonalize: bool = False
    extremes: int = 0
    peaks: tuple[float, ...] = ()
    peak_epsilon: float | None = None  # eigenvalues closer than this make one peak
    atoms_only: bool = False  # errors of order one in the continuous part do no harm
    is_one_off: bool = True  # so that a compilation would not pay off over many samples
    engine: str = "numba"
    tol: float = 1e-6
    max_sweeps: int | None = None
    probes: int | None = None
    slack: float = 1.0  # a method with noise may leave this many times its usual error
    seed: int = 0
    threads: int | None = 1  # None leaves the number to the method

    def __post_init__(self) -> None:
        require_choice("engine", self.engine, ENGINES)
        if not (is_real(self.epsilon) and 0 <= self.epsilon < np.inf):
            raise InputError(f"epsilon must be one finite number, 0 or more, not {self.epsilon!r}.")
        if not (is_real(self.tol) and 0 < self.tol < 1):
            raise InputError(f"tol must lie between 0 and 1, not {self.tol!r}.")
        for name, least in (("threads", 1), ("max_sweeps", 1), ("probes", 2), ("seed", 0)):
            value = getattr(self, name)
            if (value is not None or name == "seed") and not (
                isinstance(value, Integral) and int(value) >= least
            ):
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if isinstance(k := self.extremes, bool) or not (isinstance(k, Integral) and k >= 0):
            raise InputError(f"extremes must be a number of eigenvalues, such as 5, not {k!r}.")
        for name in ("resolvent", "localization"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if self.localization and self.epsilon == 0:
            raise InputError("localization needs epsilon > 0.")

    @property
    def by_node(self) -> bool:
        """Whether single Δ_i are needed, and not only their sum."""
        return self.nodes is not None or self.localization


class Solution(NamedTuple):
    """Named arrays, and the method and settings behind them."""

    arrays: Arrays
    attrs: dict[str, Any]


class Cost(NamedTuple):
    """What a solve takes on one core. It is a model, the same on every machine."""

    seconds: float
    memory: int


@dataclass(frozen=True)
class Outline:
    """A matrix as far as a cost model needs it. An ensemble draws one only if it is asked for."""

    rows: int  # eigenvalues
    nodes: int  # of the graph: rows, and for X Xᴴ columns too
    entries: int  # ends of its edges
    kind: str  # "matrix", "gram" or "hollow-gram"
    draw: Callable[[], Operator]

    @cached_property
    def operator(self) -> Operator:
        return self.draw()

    @classmethod
    def expected(
        cls, footprint: tuple[int, int, int], operator: str, draw: Callable[[], Operator]
    ) -> "Outline":
        """The outline of an ensemble's matrices, from their rows, nodes and entries."""
        return cls(*footprint, operator if operator.endswith("gram") else "matrix", draw)

    @classmethod
    def of(cls, operator: Operator) -> "Outline":
        (rows, columns), entries = operator.matrix.shape, operator.matrix.nnz
        if not operator.gram:
            return cls(rows, rows, entries, "matrix", lambda: operator)
        kind = "hollow-gram" if operator.hollow else "gram"
        return cls(rows, rows + columns, 2 * entries, kind, lambda: operator)


def require_choice(name: str, choice: Any, known: tuple[str, ...]) -> None:
    if choice not in known:
        raise InputError(f"{name} = {choice!r} is unknown. Choose from: {', '.join(known)}.")


def is_real(value: Any) -> bool:
    # The `epsilon` of an earlier result is an array without dimensions.
    if getattr(value, "shape", None) == ():
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool)
