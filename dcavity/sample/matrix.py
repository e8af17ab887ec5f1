"""A sample that is a Hermitian matrix, with its spectrum on the real axis."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import xarray as xr
from threadpoolctl import threadpool_limits

from dcavity.diagnostics.findings import Finding
from dcavity.diagnostics.trials import check_matrices
from dcavity.ensembles import Custom
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.eigenstates import Eigenstates
from dcavity.experiment.streams import trial_matrices, trial_operators
from dcavity.operators import Operator, build_operator
from dcavity.resources import available_memory
from dcavity.results import build
from dcavity.sample.drawn import DrawnKind, Sample
from dcavity.sample.kind import brief, requests_on_grid
from dcavity.solvers import eigenstates, extremes, solving
from dcavity.solvers.components import foreign_levels, other_components
from dcavity.solvers.eigenstates.costs import size_that_fits
from dcavity.solvers.methods import METHODS
from dcavity.solvers.peaks import find_ensemble_peaks, samples_wanted
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request
from dcavity.variables import MATRIX, Option

TRIALS = 3  # samples to try, where one that works is enough
_NEED_NO_SPECTRUM = {Option.MEASURE}
_LONG_SEARCH = 10**5  # rows
_SHIFTED = 600  # rows from which eigenstates need a compiled kernel


class MatrixSample(Sample):
    """One Hermitian matrix, and what has been computed of it so far."""

    @property
    def matrix(self) -> sp.csr_array:
        return self._operator.explicit()

    @property
    def eigenvalues(self) -> np.ndarray:
        return solving.solve(self._operator, Request(diagonalize=True)).arrays["eigenvalues"].copy()

    def eigenstates(self, at: Any = None, count: int | None = None, q: Any = None) -> xr.Dataset:
        asked = {"at": at, "count": count, "q": q}
        given = {name: value for name, value in asked.items() if value is not None}
        wanted = Eigenstates(**dict(self._experiment.eigenstates or {}) | given)
        arrays = self._states(wanted, vectors=True)
        attrs = {"method": eigenstates.method(self._operator, wanted.count)}
        labels: dict[str, Any] = wanted.labels() | {"node": np.arange(self._operator.size)}
        return build(arrays, None, attrs=attrs, parameters={}, **labels)

    @cached_property
    def _operator(self) -> Operator:
        try:
            return build_operator(self._drawn, self._ensemble.solved_as)
        except InputError as error:
            raise InputError(_with_way_out(error)) from None

    @cached_property
    def _known_states(self) -> dict[tuple[float, int, tuple[float, ...]], Arrays]:
        """The states that have been found, by energy, count and q."""
        return {}

    def _states(self, wanted: Eigenstates, *, vectors: bool) -> Arrays:
        """The arrays of the `wanted` states. Each energy is solved once."""
        known, count, q = self._known_states, wanted.count, wanted.q
        if new := tuple(at for at in wanted.at if (at, count, q) not in known):
            found = eigenstates.solve(self._operator, new, count, q, self._seed, vectors=vectors)
            for k, at in enumerate(new):
                known[at, count, q] = {name: values[k] for name, values in found.items()}
        rows = [known[at, count, q] for at in wanted.at]
        names = [name for name in rows[0] if vectors or name != "vector"]
        return {name: np.stack([row[name] for row in rows]) for name in names}

    def _by_epsilon(self, threads: int, progress: Progress | None) -> list[Arrays]:
        requests = requests_on_grid(self._experiment, seed=self._seed, threads=threads)
        return [_solve(self._operator, request, progress) for request in requests]

    def _once(self, threads: int, progress: Progress | None) -> Arrays:
        experiment = self._experiment
        found: Arrays = {}
        for request in _requests_without_epsilon(experiment, seed=self._seed, threads=threads):
            found |= _solve(self._operator, request, progress)
        if experiment.eigenstates:
            found |= self._states(experiment.eigenstates, vectors=False)
        if experiment.resolvent:
            found["matrix_size"] = np.array(self._operator.size, np.int64)
        if "other_components" in experiment.variables:
            found["other_components"] = np.array(other_components(self._operator))
        if "foreign_levels" in experiment.variables:
            found["foreign_levels"] = np.array(foreign_levels(self._operator))
        return found


class Matrix(DrawnKind):
    """Samples that are Hermitian matrices, solved on the real axis."""

    name = MATRIX
    sample_class = MatrixSample

    def require_solvable(self) -> None:
        experiment = self.experiment
        if not isinstance(self.ensemble, Custom) or experiment.options <= _NEED_NO_SPECTRUM:
            return
        refusal = ""
        for matrix in trial_matrices(experiment, self.ensemble, TRIALS):
            try:
                build_operator(matrix, self.ensemble.solved_as)
            except InputError as error:
                refusal = _with_way_out(error)
            else:
                return
        if "grid_imag" in refusal:  # any other fault is reported by each sample that has it
            raise InputError(f"function {self.ensemble.function}: {refusal}")

    def warm_up(self) -> None:
        triangle = build_operator(1 - np.eye(3))
        for request in self._requests():
            solving.solve(triangle, brief(request))
        if self.experiment.extremes:
            extremes.warm_up(self.rows(), self.experiment.extremes)
        if self.experiment.eigenstates and self.rows() > _SHIFTED:
            chain = sp.eye_array(_SHIFTED, k=1) + sp.eye_array(_SHIFTED, k=-1)
            eigenstates.solve(build_operator(chain), (0.1,), 1, (2.0,))

    def largest_kernel(self) -> Callable[[], None] | None:
        experiment = self.experiment
        if not (experiment.grid and experiment.method == "cavity" and experiment.engine == "numba"):
            return None
        from dcavity.solvers.cavity.numba_engine import compile_sweeps

        return compile_sweeps

    def peak_positions(self) -> list[float]:
        if self.rows() > _LONG_SEARCH:
            logging.getLogger("dcavity").warning(
                "Searching samples of %s rows for Dirac peaks, which may take minutes. To spare "
                "that, list in `peaks` the positions that a run at a smaller n has found.",
                f"{self.rows():,}",
            )
        operators = []
        for index in range(samples_wanted(self.rows())):
            with suppress(Exception):  # the run reports it, with the sample's index
                operators.append(build_operator(self.matrix(index), self.ensemble.solved_as))
        request = Request(method=self.experiment.method, is_one_off=False)
        with threadpool_limits(1):  # the last digits of LAPACK depend on its threads
            return find_ensemble_peaks(operators, request).tolist() if operators else []

    def cost(self) -> Cost:
        outline = Outline.expected(self.ensemble.footprint(), self.ensemble.solved_as, self._first)
        solves = [solving.cost(outline, request) for request in self._requests()]
        if any(math.isinf(cost.seconds) for cost in solves):
            raise InputError(
                f"method = {self.experiment.method!r} cannot solve these matrices as asked: ε is "
                "too small for it, or too many local densities are needed. Try method = 'auto'."
            )
        if wanted := self.experiment.eigenstates:
            solves.append(eigenstates.cost(outline, wanted.at, wanted.count))
        return self._total(solves, outline.nodes + outline.entries)

    def memory_advice(self, needed: int) -> str:
        wanted, advice = self.experiment.eigenstates, super().memory_advice(needed)
        if wanted and not self.experiment.diagonalize and needed > available_memory():
            return f"{advice} {size_that_fits(self._first(), wanted.count, needed)}"
        return advice

    @classmethod
    def quicker_method(cls, points: Sequence[Self]) -> str:
        experiment = points[0].experiment
        if not experiment.is_auto:
            return ""
        largest = max(points, key=lambda point: point._items())
        by_cavity = replace(largest, experiment=experiment.replace(method="cavity"))
        seconds = largest.cost().seconds
        if seconds > 3 * by_cavity.cost().seconds and seconds * experiment.samples > 3:
            return "If the graphs are random, method = 'cavity' is much quicker than auto."
        return ""

    @classmethod
    def doubts_before(cls, points: Sequence[Self]) -> list[Finding]:
        experiment = points[0].experiment
        if not (experiment.grid or experiment.peaks):
            return []  # all else is exact
        ensembles = [point.ensemble for point in points]
        return check_matrices(experiment, ensembles, lambda each: cls(experiment, each).cost())

    def _items(self) -> int:
        """The number of nodes and entries in a sample."""
        _, nodes, entries = self.ensemble.footprint()
        return nodes + entries

    def _requests(self) -> list[Request]:
        return requests_on_grid(self.experiment) + _requests_without_epsilon(self.experiment)

    def _first(self) -> Operator:
        """The operator of the first sample that can be drawn."""
        operator = next(trial_operators(self.experiment, self.ensemble, TRIALS), None)
        if operator is not None:
            return operator
        try:
            return build_operator(self.matrix(0), self.ensemble.solved_as)
        except Exception as error:
            raise InputError(f"no trial sample can be drawn: {_with_way_out(error)}") from error


def _requests_without_epsilon(experiment: Experiment, **changes: Any) -> list[Request]:
    """The one request for eigenvalues, peaks and extremes, or none if none of them is wanted."""
    if not (experiment.diagonalize or experiment.peak_positions or experiment.extremes):
        return []
    request = Request(
        # Only peaks depend on the method.
        method=experiment.method if experiment.peaks else "cavity",
        diagonalize=experiment.diagonalize,
        peaks=experiment.peak_positions,
        extremes=experiment.extremes,
        is_one_off=False,
    )
    return [replace(request, **changes)]


def _with_way_out(error: Exception) -> str:
    """An error's message, and the setting that a matrix needs if it is not Hermitian."""
    if "is not symmetric" not in str(error):
        return str(error)
    return f"{error}. Its eigenvalues may be complex: add grid_imag to solve it in the plane."


def _solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    arrays, attrs = solving.solve(operator, request, progress)
    if request.lam.size and request.method == "auto":
        arrays["solved_by"] = np.full(request.lam.size, METHODS.index(attrs["method"]), np.int8)
        arrays.setdefault("rho_stderr", 0 * arrays["rho"])  # NaN where rho is NaN
    return arrays
