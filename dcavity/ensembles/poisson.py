"""Poisson (Erdős–Rényi) graphs."""

from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from dcavity.ensembles.draws import Edges, edges_within
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.settings import Real


class Poisson(GraphEnsemble):
    """Graphs in which each pair of nodes is an edge with probability c / n.

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    c : float
        The mean degree.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.

    Examples
    --------
    >>> Poisson(n=1000, c=3, weights="bimodal").sample(np.random.default_rng(0)).shape
    (1000, 1000)
    """

    kind: ClassVar[str] = "poisson"
    c: Annotated[Real, Field(ge=0)]

    @model_validator(mode="after")
    def _sparse(self) -> Self:
        self._require_below_n("c", self.c)
        return self

    @property
    def mean_degree(self) -> float:
        """The mean number of neighbours as n → ∞."""
        return self.c

    def _edges(self, rng: np.random.Generator) -> Edges:
        return edges_within(rng, self.n, self.c / self.n)
