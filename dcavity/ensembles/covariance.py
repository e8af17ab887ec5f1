"""Sparse covariance matrices."""

from typing import Annotated, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from pydantic import Field, StrictBool, model_validator

from dcavity.ensembles.base import Ensemble, Footprint, Size
from dcavity.ensembles.distributions import Weights, draw_values
from dcavity.ensembles.draws import edges_between
from dcavity.errors import InputError
from dcavity.settings import Real


class Covariance(Ensemble):
    """Matrices A = ξ ξᵀ / d, where each entry of the n × P matrix ξ is non-zero with chance d / n.

    `sample` returns the factor X = ξ / √d, because the cavity method works on its bipartite
    graph: pass it to `spectral_density` with ``operator=ensemble.solved_as``.

    Parameters
    ----------
    n : int or inf
        The number of rows of ξ, and of eigenvalues.
    d : float
        The mean number of non-zeros in a column.
    alpha : float
        P / n. P is rounded to the nearest integer.
    weights : {"bimodal", "gaussian", "unit"}, dict or frozen distribution of scipy.stats
        The non-zeros of ξ: ±1, Gaussian of variance 1, 1, or any distribution of scipy.stats.
    diagonal : bool
        False drops the diagonal of A.
    """

    kind: ClassVar[str] = "covariance"
    n: Size
    d: Annotated[Real, Field(gt=0)]
    alpha: Annotated[Real, Field(gt=0, le=1e9)]
    weights: Weights = "bimodal"
    diagonal: StrictBool = True

    @model_validator(mode="after")
    def _exists(self) -> Self:
        if self.d >= self.n:
            raise InputError(f"d = {self.d:g} must be less than n = {self.n}")
        if not self.is_infinite and not 1 <= self.columns <= 10**9:
            raise InputError(
                f"alpha = {self.alpha:g} and n = {self.n} give {self.columns} columns, "
                "but there must be between 1 and 1e9"
            )
        return self

    @property
    def columns(self) -> int:
        """P, the number of columns of ξ."""
        return round(self.alpha * self.n)

    @property
    def solved_as(self) -> str:
        """The `operator` under which `spectral_density` gives a sample's spectrum."""
        return "gram" if self.diagonal else "hollow-gram"

    @property
    def aspect_ratio(self) -> float:
        """The columns for each row: `alpha`, after rounding to a whole number of columns."""
        return self.alpha if self.is_infinite else self.columns / self.n

    def footprint(self) -> Footprint:
        """The expected size of one sample."""
        return Footprint(self.n, self.n + self.columns, round(2 * self.d * self.columns))

    def _draw(self, rng: np.random.Generator) -> sp.csr_array:
        self._require_room()
        i, mu = edges_between(rng, self.n, self.columns, self.d / self.n)
        ends = i.astype(np.int32), mu.astype(np.int32)
        entries = draw_values(rng, self.weights, i.size) / np.sqrt(self.d)
        return sp.csr_array((entries, ends), shape=(self.n, self.columns))
