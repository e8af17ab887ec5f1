"""Graphs with a given degree distribution."""

import json
from abc import abstractmethod
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeInt, model_validator

from dcavity.ensembles.base import as_json
from dcavity.ensembles.draws import Edges, pair_stubs
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.errors import InputError
from dcavity.settings import Integer, Real

_Table = dict[NonNegativeInt, Annotated[Real, Field(ge=0)]]


class ConfigurationModel(GraphEnsemble):
    """Independent degrees joined at random, with loops dropped and repeated edges merged."""

    @abstractmethod
    def degree_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """The possible degrees and their probabilities."""

    @property
    def mean_degree(self) -> float:
        """The mean number of neighbours as n → ∞."""
        degrees, probabilities = self.degree_distribution()
        return float((degrees * probabilities).sum())

    def _require_even_sum(self, possible: np.ndarray) -> None:
        if self.n % 2 == 1 and (possible % 2).all():
            raise InputError(f"n = {self.n} and all degrees are odd, so no such graph exists")

    def _edges(self, rng: np.random.Generator) -> Edges:
        values, probabilities = self.degree_distribution()
        degrees = rng.choice(values, size=self.n, p=probabilities)
        if degrees.sum() % 2:  # half-edges pair up, so one node draws again from the other parity
            node = rng.integers(self.n)
            allowed = probabilities * ((values - degrees[node]) % 2)
            degrees[node] = rng.choice(values, p=allowed / allowed.sum())
        i, j = pair_stubs(rng, degrees)
        return np.divmod(np.unique((i * self.n + j)[i != j]), self.n)


class DegreeTable(ConfigurationModel):
    """Graphs whose degrees are drawn from a table.

    Half-edges are paired at random. Self-loops are dropped and repeated edges merged, which
    lowers a few degrees.

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    table : dict
        The relative frequency of each degree, as in ``{1: 0.5, 3: 0.5}``. Kept as JSON text.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.
    """

    kind: ClassVar[str] = "degree-table"
    table: Annotated[str, as_json(_Table, "degrees with frequencies, as in {1 = 0.5, 3 = 0.5}")]

    @model_validator(mode="after")
    def _exists(self) -> Self:
        if not any(json.loads(self.table).values()):
            raise InputError("table needs a degree with a positive frequency")
        degrees, _ = self.degree_distribution()
        self._require_below_n("the largest degree in table", degrees.max())
        self._require_even_sum(degrees)
        return self

    def degree_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """The possible degrees and their probabilities."""
        table = {int(k): frequency for k, frequency in json.loads(self.table).items() if frequency}
        frequencies = np.array(list(table.values()))
        return np.array(list(table)), frequencies / frequencies.sum()


class PowerLaw(ConfigurationModel):
    """Graphs whose degrees k are drawn with probability proportional to k^(−exponent).

    Half-edges are paired at random. Self-loops are dropped and repeated edges merged, which
    lowers the degrees of hubs noticeably once `k_max` exceeds √(n × mean degree).

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    exponent : float
        The exponent γ.
    k_min, k_max : int
        The smallest and the largest degree.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.
    """

    kind: ClassVar[str] = "power-law"
    exponent: Annotated[Real, Field(ge=0, le=100)]
    k_min: Annotated[Integer, Field(ge=1)] = 1
    k_max: Annotated[Integer, Field(ge=1)]

    @model_validator(mode="after")
    def _exists(self) -> Self:
        if self.k_min > self.k_max:
            raise InputError(f"k_min = {self.k_min} must not exceed k_max = {self.k_max}")
        self._require_below_n("k_max", self.k_max)
        self._require_even_sum(np.array([self.k_min, min(self.k_min + 1, self.k_max)]))
        return self

    def degree_distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """The possible degrees and their probabilities."""
        degrees = np.arange(self.k_min, self.k_max + 1)
        frequencies = (degrees / self.k_min) ** -self.exponent
        return degrees, frequencies / frequencies.sum()
