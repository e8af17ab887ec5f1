"""What graph ensembles share: weights, on-site disorder and the choice of operator."""

from abc import abstractmethod
from typing import Annotated, Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from pydantic import Field, model_validator
from scipy.sparse.csgraph import connected_components

from dcavity.ensembles.base import Ensemble, Footprint, Size
from dcavity.ensembles.distributions import Disorder, Weights, draw_values, is_table, signs
from dcavity.ensembles.draws import Edges
from dcavity.errors import InputError
from dcavity.operators import laplacian
from dcavity.settings import Real, plain


class GraphEnsemble(Ensemble):
    """Matrices H = operator(A) + diag(V), with A the weighted adjacency matrix of a graph.

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    weights : {"bimodal", "gaussian", "unit"}, dict or frozen distribution of scipy.stats
        ±1, Gaussian of variance 1 / (mean degree), 1, or any distribution of scipy.stats with its
        own keywords, as in ``{"distribution": "pareto", "b": 1.5}``, which is kept as JSON text.
    scale : float
        A factor on every weight.
    disorder : {"uniform", "gaussian", "cauchy"}, dict or frozen distribution of scipy.stats
        The distribution of the on-site energies V.
    width : float
        A factor on V, which is then uniform on ±width/2, or has this standard deviation, or this
        half-width. By default 0, or 1 with a distribution of scipy.stats.
    operator : {"matrix", "laplacian", "normalized-laplacian"}
        A itself or one of its Laplacians.
    component : {"all", "giant"}
        "giant" keeps the largest connected component alone, so that a sample has at most n rows.
    """

    n: Size
    weights: Weights = "bimodal"
    scale: Annotated[Real, Field(gt=0)] = 1.0
    disorder: Disorder = "uniform"
    width: Annotated[Real, Field(ge=0)] = 0.0
    operator: Literal["matrix", "laplacian", "normalized-laplacian"] = "matrix"
    component: Literal["all", "giant"] = "all"

    def __init__(self, /, **settings: Any) -> None:
        disorder = plain(settings.get("disorder", []))
        if any(map(is_table, disorder if isinstance(disorder, list) else [disorder])):
            settings.setdefault("width", 1.0)  # a table has a scale of its own
        super().__init__(**settings)

    @model_validator(mode="after")
    def _degrees_have_roots(self) -> Self:
        if self.operator == "normalized-laplacian" and signs(self.weights) != {1}:
            raise InputError(
                "operator = 'normalized-laplacian' needs positive degrees: set weights = 'unit', "
                "or a distribution of positive numbers"
            )
        return self

    def parameters(self) -> dict[str, Any]:
        """Every parameter by name; a swept one is a tuple."""
        # Unless it is given, component is no coordinate, so results join those that predate it.
        given = "component" in self.model_fields_set
        return {k: v for k, v in super().parameters().items() if given or k != "component"}

    def settings(self) -> dict[str, Any]:
        """The ensemble as its TOML table, which is the same whether or not "all" was given."""
        return {k: v for k, v in super().settings().items() if (k, v) != ("component", "all")}

    @property
    @abstractmethod
    def mean_degree(self) -> float:
        """The mean number of neighbours as n → ∞."""

    @abstractmethod
    def _edges(self, rng: np.random.Generator) -> Edges:
        """The two ends of each edge of a simple graph, every edge once."""

    def footprint(self) -> Footprint:
        """The expected size of one sample, of which the giant component is a part."""
        return Footprint(self.n, self.n, round(self.n * self.mean_degree))

    @property
    def weight_factor(self) -> float:
        """What multiplies the values drawn from `weights`."""
        narrowed = self.weights == "gaussian" and self.mean_degree > 0
        return self.scale / np.sqrt(self.mean_degree) if narrowed else self.scale

    def _draw(self, rng: np.random.Generator) -> sp.csr_array:
        self._require_room()
        i, j = (end.astype(np.int32) for end in self._edges(rng))
        weights = np.tile(self.weight_factor * draw_values(rng, self.weights, i.size), 2)
        ends = np.concatenate([i, j]), np.concatenate([j, i])
        matrix = sp.csr_array((weights, ends), shape=(self.n, self.n))
        matrix.eliminate_zeros()  # an edge of weight zero joins nothing
        if self.component == "giant":
            _, labels = connected_components(matrix, directed=False)
            kept = np.flatnonzero(labels == np.bincount(labels).argmax())
            matrix = matrix[kept][:, kept]
        if self.operator != "matrix":
            matrix = laplacian(matrix, normalized=self.operator == "normalized-laplacian")
        if self.width:
            energies = self.width * draw_values(rng, self.disorder, matrix.shape[0])
            matrix = sp.csr_array(matrix + sp.diags_array(energies))
        return matrix

    def _require_below_n(self, name: str, value: float) -> None:
        if value >= self.n:
            raise InputError(f"{name} = {value:g} must be less than n = {self.n}")
