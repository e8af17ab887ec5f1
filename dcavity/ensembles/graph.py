"""What graph ensembles share: weights, directions, on-site disorder and the choice of operator."""

import re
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

# Older stores lack these parameters. At its default, each stays out of the stored settings, and is
# a coordinate only if it was given, so that old and new results resume and join alike.
_OPTIONAL = {"component": "all", "reciprocity": 1.0, "correlation": 1.0}
_REFERENCE = re.compile(r"(?m)^ *weights, scale, .*\n.* see `GraphEnsemble`\.$")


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
        A itself, D − A, or D^(−1/2) (D − A) D^(−1/2), where D holds the row sums of A. In a
        directed graph, A − D generates a Markov process. The normalized Laplacian then has the
        spectrum of 1 − P, where the random walk P stays at any node that has no way out.
    component : {"all", "giant"}
        "giant" keeps the largest connected component alone, so that a sample has at most n rows.
        In a directed graph this is the largest strong component, in which each node reaches every
        other. The Laplacians are those of what is kept.
    reciprocity : float
        The chance that an edge keeps both directions. Otherwise it points one way, at random, and
        an edge from i to j is A_ij. Degrees count neighbours in either direction.
    correlation : float
        With chance abs(correlation), the two weights of an edge are equal, or opposite if
        `correlation` is negative. Otherwise they are independent.
    """

    n: Size
    weights: Weights = "bimodal"
    scale: Annotated[Real, Field(gt=0)] = 1.0
    disorder: Disorder = "uniform"
    width: Annotated[Real, Field(ge=0)] = 0.0
    operator: Literal["matrix", "laplacian", "normalized-laplacian"] = "matrix"
    component: Literal["all", "giant"] = "all"
    reciprocity: Annotated[Real, Field(ge=0, le=1)] = 1.0
    correlation: Annotated[Real, Field(ge=-1, le=1)] = 1.0

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Describe the shared parameters in full in each ensemble's own docstring."""
        super().__pydantic_init_subclass__(**options)
        shared = re.search(r"(?ms)^ *weights :.*\S", GraphEnsemble.__doc__ or "")
        if shared and cls.__doc__:
            cls.__doc__ = _REFERENCE.sub(lambda _: shared[0], cls.__doc__)

    def __init__(self, /, **settings: Any) -> None:
        disorder = plain(settings.get("disorder", []))
        disorders = disorder if isinstance(disorder, list) else [disorder]
        if any(map(is_table, disorders)):
            settings.setdefault("width", 1.0)  # a distribution of scipy.stats has its own scale
        super().__init__(**settings)

    @model_validator(mode="after")
    def _degrees_have_roots(self) -> Self:
        if self.operator == "normalized-laplacian" and signs(self.weights) != {1}:
            raise InputError(
                "operator = 'normalized-laplacian' needs positive degrees: set weights = 'unit', "
                "or a distribution of positive numbers"
            )
        if self.operator == "normalized-laplacian" and self.weight_signs != {1}:
            raise InputError(
                f"operator = 'normalized-laplacian' needs positive degrees, but correlation = "
                f"{self.correlation:g} makes some weights negative"
            )
        return self

    def parameters(self) -> dict[str, Any]:
        """Every parameter by name; a swept one is a tuple."""
        unused = _OPTIONAL.keys() - self.model_fields_set
        return {name: value for name, value in super().parameters().items() if name not in unused}

    def settings(self) -> dict[str, Any]:
        """The ensemble as its TOML table."""
        return dict(item for item in super().settings().items() if item not in _OPTIONAL.items())

    @property
    def is_hermitian(self) -> bool:
        """Whether `reciprocity` and `correlation` leave every matrix of the sweep symmetric."""
        if np.min(self.reciprocity) < 1:
            return False
        weights = self.swept.get("weights", (self.weights,))
        # Unit weights are equal even where they are independent.
        return bool(np.min(self.correlation) >= (0 if weights == ("unit",) else 1))

    @property
    def weight_signs(self) -> set[int]:
        """The signs that the non-zero entries of A can have."""
        has_opposites = self.correlation < 0 and self.reciprocity > 0
        return {-1, 1} if has_opposites else signs(self.weights)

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
        if self.weights == "gaussian" and self.mean_degree > 0:
            return self.scale / np.sqrt(self.mean_degree)
        return self.scale

    def _draw_weights(self, rng: np.random.Generator, edges: int) -> np.ndarray:
        """A_ij for every edge, followed by A_ji, with zero for a direction that is missing."""
        forward = draw_values(rng, self.weights, edges)
        backward = forward.copy()
        # The defaults must draw nothing more, or the random streams of older stores would change.
        if self.reciprocity < 1 or self.correlation < 1:
            if self.correlation < 0:
                backward = -backward
            independent = np.flatnonzero(rng.random(edges) >= abs(self.correlation))
            backward[independent] = draw_values(rng, self.weights, independent.size)
            backward[rng.random(edges) >= self.reciprocity] = 0
            # An edge's ends come in order, which must decide neither its direction nor its signs.
            turned = rng.random(edges) < 0.5
            forward[turned], backward[turned] = backward[turned], forward[turned]
        return self.weight_factor * np.concatenate([forward, backward])

    def _adjacency(self, rng: np.random.Generator) -> tuple[sp.csr_array, np.ndarray | slice]:
        """The weighted adjacency matrix, and which of the n nodes it keeps."""
        i, j = (end.astype(np.int32) for end in self._edges(rng))
        ends = np.concatenate([i, j]), np.concatenate([j, i])
        matrix = sp.csr_array((self._draw_weights(rng, i.size), ends), shape=(self.n, self.n))
        matrix.eliminate_zeros()  # an edge of weight zero joins nothing
        kept: np.ndarray | slice = slice(None)
        if self.component == "giant":
            _, labels = connected_components(
                matrix, directed=not self.is_hermitian, connection="strong"
            )
            kept = np.flatnonzero(labels == np.bincount(labels).argmax())
            matrix = matrix[kept][:, kept]
        return matrix, kept

    def _draw(self, rng: np.random.Generator) -> sp.csr_array:
        self._require_room()
        matrix, _ = self._adjacency(rng)
        if self.operator == "normalized-laplacian" and not self.is_hermitian:
            # A self-loop gives a node with no way out a degree to divide by, and a row of zeros.
            is_dead_end = np.diff(matrix.indptr) == 0
            matrix = sp.csr_array(matrix + sp.diags_array(is_dead_end.astype(float)))
        if self.operator != "matrix":
            matrix = laplacian(matrix, normalized=self.operator == "normalized-laplacian")
        if self.width:
            energies = self.width * draw_values(rng, self.disorder, matrix.shape[0])
            matrix = sp.csr_array(matrix + sp.diags_array(energies))
        return matrix

    def _require_below_n(self, name: str, value: float) -> None:
        if value >= self.n:
            raise InputError(f"{name} = {value:g} must be less than n = {self.n}")
