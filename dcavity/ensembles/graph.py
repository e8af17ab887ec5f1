"""What graph ensembles share: weights, on-site disorder and the choice of operator."""

from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
import scipy.sparse as sp
from pydantic import Field, model_validator

from dcavity.ensembles.base import Ensemble, Footprint, Size
from dcavity.ensembles.draws import Edges, Weights, draw_weights
from dcavity.errors import InputError
from dcavity.operators import laplacian
from dcavity.settings import Real


class GraphEnsemble(Ensemble):
    """Matrices H = operator(A) + diag(V), with A the weighted adjacency matrix of a graph.

    Parameters
    ----------
    n : int
        The number of nodes.
    weights : {"bimodal", "gaussian", "unit"}
        ±1, Gaussian of variance 1 / (mean degree), or 1.
    scale : float
        A factor on every weight.
    disorder : {"uniform", "gaussian"}
        The distribution of the on-site energies V.
    width : float
        V is uniform on [−width/2, width/2], or has standard deviation `width`.
    operator : {"matrix", "laplacian", "normalized-laplacian"}
        A itself or one of its Laplacians.
    """

    n: Size
    weights: Weights = "bimodal"
    scale: Annotated[Real, Field(gt=0)] = 1.0
    disorder: Literal["uniform", "gaussian"] = "uniform"
    width: Annotated[Real, Field(ge=0)] = 0.0
    operator: Literal["matrix", "laplacian", "normalized-laplacian"] = "matrix"

    @model_validator(mode="after")
    def _degrees_have_roots(self) -> Self:
        if self.operator == "normalized-laplacian" and self.weights != "unit":
            raise InputError(
                "operator = 'normalized-laplacian' needs positive degrees: set weights = 'unit'"
            )
        return self

    @property
    @abstractmethod
    def mean_degree(self) -> float:
        """The mean number of neighbours as n → ∞."""

    @abstractmethod
    def _edges(self, rng: np.random.Generator) -> Edges:
        """The two ends of each edge of a simple graph, every edge once."""

    def footprint(self) -> Footprint:
        """The expected size of one sample."""
        return Footprint(self.n, self.n, round(self.n * self.mean_degree))

    def edge_weights(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw weights for `size` edges."""
        narrowed = self.weights == "gaussian" and self.mean_degree > 0
        scale = self.scale / np.sqrt(self.mean_degree) if narrowed else self.scale
        return scale * draw_weights(rng, self.weights, size)

    def site_energies(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw on-site energies for `size` nodes."""
        if self.disorder == "gaussian":
            return self.width * rng.standard_normal(size)
        return self.width * (rng.random(size) - 0.5)

    def _draw(self, rng: np.random.Generator) -> sp.csr_array:
        self._require_room()
        i, j = (end.astype(np.int32) for end in self._edges(rng))
        weights = np.tile(self.edge_weights(rng, i.size), 2)
        ends = np.concatenate([i, j]), np.concatenate([j, i])
        matrix = sp.csr_array((weights, ends), shape=(self.n, self.n))
        if self.operator != "matrix":
            matrix = laplacian(matrix, normalized=self.operator == "normalized-laplacian")
        if self.width:
            matrix = sp.csr_array(matrix + sp.diags_array(self.site_energies(rng, self.n)))
        return matrix

    def _require_below_n(self, name: str, value: float) -> None:
        if value >= self.n:
            raise InputError(f"{name} = {value:g} must be less than n = {self.n}")
