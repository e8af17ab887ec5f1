"""Stochastic block models."""

import json
from abc import abstractmethod
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from dcavity.ensembles.base import Ensemble, as_json
from dcavity.ensembles.draws import Edges, edges_between, edges_within
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.errors import InputError
from dcavity.settings import Integer, Real

_Affinity = Annotated[Real, Field(ge=0)]
_Fractions = Annotated[list[Annotated[Real, Field(gt=0)]], Field(min_length=1)]


class _Blocks(GraphEnsemble):
    @abstractmethod
    def structure(self) -> tuple[np.ndarray, np.ndarray]:
        """The fraction of the nodes in each block, and n times the edge probabilities."""

    @property
    def mean_degree(self) -> float:
        """The mean number of neighbours as n → ∞."""
        fractions, affinity = self.structure()
        return float((np.outer(fractions, fractions) * affinity).sum())

    def _sizes(self) -> np.ndarray:
        fractions, _ = self.structure()
        return np.diff(np.rint(np.cumsum(fractions) * self.n).astype(np.int64), prepend=0)

    def _edges(self, rng: np.random.Generator) -> Edges:
        probability = self.structure()[1] / self.n
        sizes = self._sizes()
        first = np.cumsum(sizes) - sizes
        pieces = []
        for a, b in zip(*np.tril_indices(sizes.size), strict=True):
            if a == b:
                i, j = edges_within(rng, sizes[a], probability[a, a])
            else:
                i, j = edges_between(rng, sizes[a], sizes[b], probability[a, b])
            pieces.append([first[a] + i, first[b] + j])
        i, j = np.concatenate(pieces, axis=1)
        return i, j


def node_blocks(ensemble: Ensemble, rng: np.random.Generator) -> np.ndarray | None:
    """The block of each node in the matrix that `rng` would draw, or None without blocks."""
    if not isinstance(ensemble, _Blocks):
        return None
    sizes = ensemble._sizes()
    blocks = np.repeat(np.arange(sizes.size), sizes)
    return blocks[ensemble._adjacency(rng)[1]] if ensemble.component == "giant" else blocks


class PlantedPartition(_Blocks):
    """The symmetric stochastic block model: equal blocks of consecutive nodes.

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    blocks : int
        The number of blocks.
    c_in, c_out : float
        A pair is an edge with probability c_in / n within a block and c_out / n between blocks,
        so that the mean degree is (c_in + (blocks − 1) c_out) / blocks.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.
    """

    kind: ClassVar[str] = "planted-partition"
    blocks: Annotated[Integer, Field(ge=1, le=1000)] = 2
    c_in: _Affinity
    c_out: _Affinity

    @model_validator(mode="after")
    def _exists(self) -> Self:
        self._require_below_n("c_in", self.c_in)
        self._require_below_n("c_out", self.c_out)
        if self.blocks > self.n:
            raise InputError(f"blocks = {self.blocks} must not exceed n = {self.n}")
        return self

    def structure(self) -> tuple[np.ndarray, np.ndarray]:
        """The fraction of the nodes in each block, and n times the edge probabilities."""
        within = np.eye(self.blocks, dtype=bool)
        return np.full(self.blocks, 1 / self.blocks), np.where(within, self.c_in, self.c_out)


class BlockModel(_Blocks):
    """The general stochastic block model, with blocks of consecutive nodes.

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    fractions : list of float
        The relative sizes of the blocks. Kept as JSON text.
    affinity : list of list of float
        A symmetric matrix: nodes in blocks a and b are joined with probability
        affinity[a][b] / n. Kept as JSON text.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.
    """

    kind: ClassVar[str] = "block-model"
    list_depths: ClassVar[dict[str, int]] = {"fractions": 1, "affinity": 2}
    fractions: Annotated[str, as_json(_Fractions, "a list of positive numbers")]
    affinity: Annotated[str, as_json(list[list[_Affinity]], "a matrix of non-negative numbers")]

    @model_validator(mode="after")
    def _exists(self) -> Self:
        blocks = len(json.loads(self.fractions))
        if [len(row) for row in json.loads(self.affinity)] != [blocks] * blocks:
            raise InputError(f"affinity must be {blocks} × {blocks}, like the list of fractions")
        _, affinity = self.structure()
        if (affinity != affinity.T).any():
            raise InputError(f"affinity = {self.affinity} is not symmetric")
        self._require_below_n("the largest affinity", affinity.max())
        if not self.is_infinite and not self._sizes().all():
            raise InputError(f"fractions = {self.fractions} leaves a block empty at n = {self.n}")
        return self

    def structure(self) -> tuple[np.ndarray, np.ndarray]:
        """The fraction of the nodes in each block, and n times the edge probabilities."""
        fractions = np.array(json.loads(self.fractions))
        return fractions / fractions.sum(), np.array(json.loads(self.affinity))
