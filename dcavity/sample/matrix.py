"""A sample that is a Hermitian matrix, with its spectrum on the real axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dcavity.diagnostics.findings import Finding
from dcavity.diagnostics.trials import check_matrices
from dcavity.errors import InputError
from dcavity.experiment.measure import Measurements
from dcavity.experiment.streams import draw, fingerprint, trial_operators
from dcavity.operators import Operator, build_operator
from dcavity.sample.kind import SampleKind, brief
from dcavity.solvers import solving
from dcavity.solvers.components import other_components
from dcavity.solvers.methods import METHODS
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request
from dcavity.variables import MATRIX

TRIALS = 3  # samples to try, where one that works is enough


class Matrix(SampleKind):
    name = MATRIX
    has_matrix = True

    def fingerprint(self, index: int) -> int:
        return fingerprint(self.matrix(index))

    def matrix(self, index: int) -> sp.csr_array:
        return draw(self.experiment, self.ensemble, index)

    def solve(
        self,
        index: int,
        *,
        measurements: Measurements | None = None,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> Arrays:
        experiment, matrix = self.experiment, self.matrix(index)
        operator, checksum = build_operator(matrix, self.ensemble.solved_as), fingerprint(matrix)
        measured = {}
        if experiment.measure:
            returned = self.measure(index, matrix)
            measured = (measurements or Measurements.of(returned)[0]).values_of(returned)
        # Each sample needs probes of its own, or their noise would not average out.
        seed = experiment.seed << 96 | int(index) << 32 | checksum
        by_epsilon = [
            _solve(operator, request, progress)
            for request in self._requests(seed=seed, threads=threads)
        ]
        once = {
            "fingerprint": np.array(checksum, np.int64),
            "matrix_size": np.array(operator.size, np.int64),
        }
        for request in self._requests_without_epsilon(seed=seed, threads=threads):
            once |= _solve(operator, request, progress)
        if "other_components" in experiment.variables:
            once["other_components"] = np.array(other_components(operator))
        return self._stored(by_epsilon, once) | measured

    def warm_up(self) -> None:
        triangle = build_operator(1 - np.eye(3))
        for request in self._requests() + self._requests_without_epsilon():
            solving.solve(triangle, brief(request))

    def largest_kernel(self) -> Callable[[], None] | None:
        if self.experiment.method != "cavity" or self.experiment.engine != "numba":
            return None
        from dcavity.solvers.cavity.numba_engine import compile_sweeps

        return compile_sweeps

    def rows(self) -> int:
        return self.ensemble.footprint().rows

    def cost(self) -> Cost:
        outline = Outline.expected(self.ensemble.footprint(), self.ensemble.solved_as, self._first)
        requests = self._requests() + self._requests_without_epsilon()
        solves = [solving.cost(outline, request) for request in requests]
        if any(math.isinf(cost.seconds) for cost in solves):
            raise InputError(
                f"method = {self.experiment.method!r} cannot solve these matrices as asked: ε is "
                "too small for it, or too many local densities are needed. Try method = 'auto'."
            )
        return self._total(solves, outline.nodes + outline.entries)

    def memory_advice(self) -> str:
        if self.experiment.diagonalize:
            return "Set diagonalize = false, or lower ensemble.n."
        return "Lower ensemble.n or grid.points."

    @classmethod
    def quicker_method(cls, points: Sequence[Self]) -> str:
        experiment = points[0].experiment
        if not experiment.is_auto:
            return ""
        largest = max(points, key=lambda point: sum(point.ensemble.footprint()[1:]))
        by_cavity = replace(largest, experiment=experiment.replace(method="cavity"))
        seconds = largest.cost().seconds
        if seconds > 3 * by_cavity.cost().seconds and seconds * experiment.samples > 3:
            return "If the graphs are random, method = 'cavity' is much quicker than auto."
        return ""

    @classmethod
    def doubts_before(cls, points: Sequence[Self]) -> list[Finding]:
        experiment = points[0].experiment
        ensembles = [point.ensemble for point in points]
        return check_matrices(experiment, ensembles, lambda each: cls(experiment, each).cost())

    def _requests_without_epsilon(self, **changes: Any) -> list[Request]:
        """The one request for all that does not follow ε, or none if nothing of it is wanted."""
        experiment = self.experiment
        if not (experiment.diagonalize or experiment.peaks or experiment.extremes):
            return []
        request = Request(
            method=experiment.method,
            diagonalize=experiment.diagonalize,
            peaks=experiment.peaks,
            extremes=experiment.extremes,
            is_one_off=False,
        )
        return [replace(request, **changes)]

    def _first(self) -> Operator:
        """The operator of the first sample that can be drawn."""
        for operator in trial_operators(self.experiment, self.ensemble, TRIALS):
            return operator
        try:
            return build_operator(self.matrix(0), self.ensemble.solved_as)
        except Exception as error:
            raise InputError(f"no trial sample can be drawn: {error}") from error


def _solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    arrays, attrs = solving.solve(operator, request, progress)
    if request.lam.size:
        arrays["solved_by"] = np.full(request.lam.size, METHODS.index(attrs["method"]), np.int8)
        arrays.setdefault("rho_stderr", 0 * arrays["rho"])
    return arrays
