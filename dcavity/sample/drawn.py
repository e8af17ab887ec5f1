"""What all samples that are drawn matrices share, and what a user's function sees of one."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from dcavity.ensembles.blocks import node_blocks
from dcavity.experiment.measure import Measurements
from dcavity.experiment.streams import draw, fingerprint, generator
from dcavity.sample.kind import SampleKind
from dcavity.solvers.request import Arrays, Progress


class Sample(ABC):
    """One sample, as the third parameter of ``measure(matrix, rng, sample)`` receives it.

    Whatever both the function and the run ask for is computed once. The function may change the
    arrays that it gets.
    """

    def __init__(self, kind: "DrawnKind", index: int, drawn: sp.csr_array | None = None) -> None:
        self._experiment, self._ensemble, self._index = kind.experiment, kind.ensemble, int(index)
        self._drawn = kind.matrix(index) if drawn is None else drawn

    @property
    def parameters(self) -> dict[str, Any]:
        """The ensemble's parameters at this point of the sweep."""
        return self._ensemble.parameters()

    @property
    @abstractmethod
    def matrix(self) -> sp.csr_array:
        """The square matrix whose spectrum is taken, for every ensemble and operator."""

    @cached_property
    def blocks(self) -> np.ndarray | None:
        """The block of each node, counted from 0, or None if the ensemble has no blocks."""
        return node_blocks(self._ensemble, generator(self._experiment, self._ensemble, self._index))

    @property
    @abstractmethod
    def eigenvalues(self) -> np.ndarray:
        """All eigenvalues in ascending order. In the plane they are complex, by their real part."""

    @abstractmethod
    def eigenstates(self, at: Any = None, count: int | None = None, q: Any = None) -> xr.Dataset:
        """The eigenstates nearest to each energy, as `dcavity.eigenstates` gives them.

        What is left out is taken from the experiment's ``eigenstates``, or else has its default.
        """

    @cached_property
    def _checksum(self) -> int:
        return fingerprint(self._drawn)

    @property
    def _seed(self) -> int:
        """The solvers' seed. It differs for each sample, so that their noise averages out."""
        return self._experiment.seed << 96 | self._index << 32 | self._checksum

    def _measure(self) -> Any:
        """What the user's function returns. It gets a copy of the matrix, which it may change."""
        experiment = self._experiment
        rng = generator(experiment, self._ensemble, self._index, "measure")
        if experiment.measure_takes_sample():
            return experiment.resolve_measure()(self._drawn.copy(), rng, self)
        return experiment.resolve_measure()(self._drawn.copy(), rng)

    @abstractmethod
    def _by_epsilon(self, threads: int, progress: Progress | None) -> list[Arrays]:
        """The arrays on the grid, for each ε."""

    @abstractmethod
    def _once(self, threads: int, progress: Progress | None) -> Arrays:
        """What the experiment asks for that does not depend on ε."""


class DrawnKind(SampleKind):
    """A kind whose samples are drawn matrices. An instance of `sample_class` solves each."""

    has_matrix = True
    sample_class: type[Sample]

    def fingerprint(self, index: int) -> int:
        return fingerprint(self.matrix(index))

    def matrix(self, index: int) -> sp.csr_array:
        return draw(self.experiment, self.ensemble, index)

    def measure(self, index: int, matrix: sp.csr_array | None = None) -> Any:
        return self.sample_class(self, index, matrix)._measure()

    def solve(
        self,
        index: int,
        *,
        measurements: Measurements | None = None,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> Arrays:
        sample, measured = self.sample_class(self, index), {}
        if self.experiment.measure:
            returned = sample._measure()
            form = measurements or Measurements.of(returned)[0]
            measured = form.values_of(returned)
        by_epsilon = sample._by_epsilon(threads, progress)
        once = sample._once(threads, progress)
        once["fingerprint"] = np.array(sample._checksum, np.int64)
        return self._stored(by_epsilon, once, measurements) | measured

    def rows(self) -> int:
        return self.ensemble.footprint().rows

    def memory_advice(self, needed: int) -> str:
        if self.experiment.diagonalize:
            return "Set diagonalize = false, or lower ensemble.n."
        if self.experiment.eigenstates:
            return "Lower ensemble.n or eigenstates.count."
        return "Lower ensemble.n or grid.points."
