"""A sample that is any square matrix, with its spectrum in the complex plane."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import xarray as xr

from dcavity.diagnostics import limits
from dcavity.diagnostics.findings import Finding
from dcavity.diagnostics.plane import check_ensemble
from dcavity.diagnostics.trials import spread
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.streams import trial_matrices
from dcavity.sample.drawn import DrawnKind, Sample
from dcavity.solvers import plane
from dcavity.solvers.methods import METHODS
from dcavity.solvers.plane import Components, PlaneRequest
from dcavity.solvers.request import Arrays, Cost, Progress
from dcavity.variables import PLANE

_TRIED_POINTS, _TRIED_SAMPLES = 8, 4


class PlaneSample(Sample):
    """One square matrix, which need not be Hermitian, and what has been computed of it so far."""

    @property
    def matrix(self) -> sp.csr_array:
        return plane.square_matrix(self._drawn, self._ensemble.solved_as).copy()

    @property
    def eigenvalues(self) -> np.ndarray:
        found = plane.solve(self._components, PlaneRequest(diagonalize=True)).arrays
        return found["eigenvalues"] + 1j * found["eigenvalues_imag"]

    def eigenstates(self, at: Any = None, count: int | None = None, q: Any = None) -> xr.Dataset:
        raise InputError("eigenstates has no meaning in the complex plane. Use sample.matrix.")

    @cached_property
    def _components(self) -> Components:
        return Components(plane.square_matrix(self._drawn, self._ensemble.solved_as))

    def _by_epsilon(self, threads: int, progress: Progress | None) -> list[Arrays]:
        found = []
        for request in _on_the_grid(self._experiment):
            request = replace(request, seed=self._seed, threads=threads)
            arrays, attrs = plane.solve(self._components, request, progress)
            method = METHODS.index(attrs["method"])
            found.append(arrays | {"solved_by": np.full(arrays["rho"].shape, method, np.int8)})
        return found

    def _once(self, threads: int, progress: Progress | None) -> Arrays:
        request = replace(_without_grid(self._experiment), seed=self._seed)
        return plane.solve(self._components, request).arrays


class Plane(DrawnKind):
    """Samples that are square matrices, solved in the complex plane."""

    name = PLANE
    sample_class = PlaneSample
    is_pointwise = False  # a cell reaches halfway to its neighbours

    def identity(self) -> Mapping[str, Any]:
        return {"kind": PLANE}  # so that it never reuses a sample on the real axis

    def warm_up(self) -> None:
        requests = _on_the_grid(self.experiment)
        if not requests or requests[0].method == "exact":
            return
        # A chain with links back. A smaller graph would be diagonalised, and compile nothing.
        chain = sp.csr_array(sp.eye_array(300, k=1) + sp.eye_array(300, k=-7))
        grid = np.array([3.0, 4.0])
        plane.solve(chain, replace(requests[0], lam=grid, lam_imag=grid, method="cavity"))

    def cost(self) -> Cost:
        rows, _, entries = self.ensemble.footprint()
        requests = [*_on_the_grid(self.experiment), _without_grid(self.experiment)]
        return self._total([plane.cost(rows, entries, each) for each in requests], rows + entries)

    @classmethod
    def doubts_before(cls, points: Sequence[Self]) -> list[Finding]:
        tried = spread(points, _TRIED_POINTS)
        found = [doubt for point in tried for doubt in point._doubts()]
        if len(tried) == len(points):
            return found
        # Untried points may have the same doubts, so each stands for the whole sweep.
        return list({each.kind: replace(each, parameters={}) for each in found}.values())

    def _doubts(self) -> Iterator[Finding]:
        experiment, parameters = self.experiment, self.ensemble.parameters()
        place = {name: parameters[name] for name in experiment.ensemble.swept}
        once = _without_grid(experiment)
        asked: dict[str, Any] = {"diagonalize": once.diagonalize, "extremes": once.extremes}
        for request in _on_the_grid(experiment) or [once]:
            for doubt in check_ensemble(self._squares(), replace(request, **asked), limits.SECONDS):
                epsilon = request.epsilon if request.cells else None
                yield replace(doubt, parameters=place, epsilon=epsilon)

    def _squares(self) -> Iterator[sp.csr_array]:
        for matrix in trial_matrices(self.experiment, self.ensemble, _TRIED_SAMPLES):
            try:
                yield plane.square_matrix(matrix, self.ensemble.solved_as)
            except InputError:
                continue  # the run reports it, with the sample's index


def _on_the_grid(experiment: Experiment) -> list[PlaneRequest]:
    return [experiment.plane_request(epsilon) for epsilon in experiment.epsilons]


def _without_grid(experiment: Experiment) -> PlaneRequest:
    return PlaneRequest(diagonalize=experiment.diagonalize, extremes=experiment.extremes)
