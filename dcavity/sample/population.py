"""A sample that is a population of messages, which stands for the ensemble at n = inf."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from dcavity import infinite
from dcavity.diagnostics import populations
from dcavity.diagnostics.findings import Finding
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.measure import Measurements
from dcavity.experiment.streams import seed_of
from dcavity.sample.kind import SampleKind, brief, requests_on_grid
from dcavity.solvers.request import Arrays, Cost, Progress
from dcavity.variables import POPULATION


class Population(SampleKind):
    """Samples at n = inf. Each is an independent population of messages."""

    name = POPULATION
    has_matrix = False
    shown_doubts = populations.KINDS

    def identity(self) -> Mapping[str, Any]:
        return dict(self.experiment.limit)

    def fingerprint(self, index: int) -> int:
        # The seed stands in for a matrix. It must be exact as a double, for netCDF.
        return seed_of(self.experiment, self.ensemble, index) % 2**53

    def matrix(self, index: int) -> sp.csr_array:
        raise InputError("at n = inf a sample is a population of messages, and has no matrix")

    @classmethod
    def method(cls, experiment: Experiment) -> str:
        return "population dynamics"

    @classmethod
    def method_in_words(cls, experiment: Experiment, choices: str) -> str:
        return "population dynamics at n = inf"

    def solve(
        self,
        index: int,
        *,
        measurements: Measurements | None = None,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> Arrays:
        seed = seed_of(self.experiment, self.ensemble, index)
        by_epsilon: list[Arrays] = []
        for request in requests_on_grid(self.experiment, seed=seed, threads=threads):
            earlier = by_epsilon[0] if by_epsilon else None
            by_epsilon.append(
                infinite.solve_population(
                    self.ensemble, request, **self.identity(), progress=progress, earlier=earlier
                )
            )
        once = {"fingerprint": np.array(self.fingerprint(index), np.int64)}
        return self._stored(by_epsilon, once, measurements)

    def warm_up(self) -> None:
        for request in requests_on_grid(self.experiment):
            infinite.solve_population(self.ensemble, brief(request), population=100, sweeps=40)

    def rows(self) -> int:
        return 0

    def cost(self) -> Cost:
        solves = [
            infinite.population_cost(self.ensemble, request, **self.identity(), is_first=k == 0)
            for k, request in enumerate(requests_on_grid(self.experiment))
        ]
        return self._total(solves)

    def memory_advice(self, needed: int) -> str:
        return "Lower limit.population or grid.points."

    @classmethod
    def doubts_after(cls, results: xr.Dataset) -> list[Finding]:
        return populations.population_findings(results)
