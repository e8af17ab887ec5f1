"""What every kind of sample answers, so that nothing above this layer asks which kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
import xarray as xr

from dcavity.diagnostics.findings import Finding
from dcavity.ensembles import Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.measure import Measurements
from dcavity.solvers import costs
from dcavity.solvers.request import Arrays, Cost, Progress, Request
from dcavity.variables import LN_RHO


@dataclass(frozen=True)
class SampleKind(ABC):
    """The samples of an experiment at one point of its sweep."""

    experiment: Experiment
    ensemble: Ensemble

    name: ClassVar[str]  # as in the `kinds` of a variable
    has_matrix: ClassVar[bool]  # whether a sample can be diagonalised and measured
    is_pointwise: ClassVar[bool] = True  # whether a method can solve each point of a grid alone
    # The kinds of `Finding` that its results show, unlike those that a trial finds beforehand.
    shown_doubts: ClassVar[frozenset[str]] = frozenset()

    # What identifies a sample

    def identity(self) -> Mapping[str, Any]:
        """The settings beside the seed and the ensemble on which the sample itself depends."""
        return {}

    @abstractmethod
    def fingerprint(self, index: int) -> int:
        """A number that tells whether a stored sample is the one that is drawn now."""

    @abstractmethod
    def matrix(self, index: int) -> sp.csr_array:
        """What the ensemble draws for a sample."""

    def measure(self, index: int, matrix: sp.csr_array | None = None) -> Any:
        """What the user's function returns for a sample, whose `matrix` may be at hand."""
        raise InputError("this kind of sample has no matrix to measure")

    # How it is solved

    @classmethod
    def method(cls, experiment: Experiment) -> str:
        """The name of the method that solves it."""
        return experiment.method

    @classmethod
    def method_in_words(cls, experiment: Experiment, choices: str) -> str:
        """The method, for a summary. `choices` is what auto chose, or empty."""
        return f"{experiment.method}, which chose {choices}" if choices else experiment.method

    def require_solvable(self) -> None:  # noqa: B027 (most kinds have nothing to check)
        """Refuse, before a store is made, an ensemble that draws matrices of another kind."""

    @abstractmethod
    def solve(
        self,
        index: int,
        *,
        measurements: Measurements | None = None,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> Arrays:
        """Everything that the store keeps of one sample. Arrays that depend on ε have it first.

        A variable that this kind does not give is left out. `measurements` is the form that the
        user's function must keep to.
        """

    @abstractmethod
    def warm_up(self) -> None:
        """Compile or load the kernels that `solve` needs."""

    def largest_kernel(self) -> Callable[[], None] | None:
        """A function that compiles the slowest kernel of `warm_up`, or None if none stands out."""
        return None

    def peak_positions(self) -> list[float]:
        """The Dirac peaks that recur in the first samples, if this kind can weigh them."""
        return []

    # What it costs

    @abstractmethod
    def rows(self) -> int:
        """The most eigenvalues that a sample has."""

    @abstractmethod
    def cost(self) -> Cost:
        """The modelled time and peak memory of one sample.

        The time is the same on every machine. The memory leaves out Python and its libraries.
        """

    @abstractmethod
    def memory_advice(self, needed: int) -> str:
        """A sentence on how a sample can do with less than the `needed` bytes."""

    @classmethod
    def quicker_method(cls, points: Sequence[Self]) -> str:
        """A sentence on another method, if that would make a long run much shorter."""
        return ""

    # What to doubt

    @classmethod
    def doubts_before(cls, points: Sequence[Self]) -> list[Finding]:
        """What trial samples show of the accuracy at these points of the sweep."""
        return []

    @classmethod
    def doubts_after(cls, results: xr.Dataset) -> list[Finding]:
        """The `shown_doubts` that hold in a store, or in a selection from one."""
        return []

    # What the kinds share

    def _stored(
        self, by_epsilon: Sequence[Arrays], once: Arrays, theirs: Measurements | None
    ) -> Arrays:
        """The arrays that the store has a variable for, with those of each ε stacked.

        An optional variable is left out if one of the user's measurements has its name.
        """
        sample = {}
        for name, variable in self.experiment.variables.items():
            if theirs and name in theirs.dims:
                continue
            if variable.follows_epsilon and by_epsilon and name in by_epsilon[0]:
                sample[name] = np.stack([each[name] for each in by_epsilon])
            elif not variable.follows_epsilon and name in once:
                sample[name] = once[name]
        return sample

    def _total(self, solves: Sequence[Cost], items: int = 0) -> Cost:
        """The cost of a sample with these solves, whose matrix has `items` nodes and entries."""
        experiment = self.experiment
        arrays = 5  # that are kept for each value of the grid
        if experiment.resolvent:
            arrays += 3
        if experiment.localization:
            arrays += experiment.max_degree + 3 + LN_RHO.size
        results = 16 * arrays * experiment.grid_values
        memory = 40 * items + max((cost.memory for cost in solves), default=0) + results
        drawing = costs.DRAW + costs.DRAW_ITEM * items
        return Cost(drawing + sum(cost.seconds for cost in solves), memory)


def requests_on_grid(experiment: Experiment, **changes: Any) -> list[Request]:
    """What is asked of each sample on the real axis, at each ε."""
    return [
        replace(experiment.request(epsilon), is_one_off=False, **changes)
        for epsilon in experiment.epsilons
    ]


def brief(request: Request) -> Request:
    """A request that needs the same kernels, and hardly any time."""
    return replace(request, lam=request.lam[:1], epsilon=1.0, peak_epsilon=1.0)
