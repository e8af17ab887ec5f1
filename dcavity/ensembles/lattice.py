"""Graphs with short loops, on which the cavity method is not exact: lattices and small worlds."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dcavity.ensembles.draws import Edges
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.errors import InputError
from dcavity.settings import Integer, Real

_Probability = Annotated[Real, Field(ge=0, le=1)]


class _Loopy(GraphEnsemble):
    """A graph that keeps its short loops at any size, and so has no population at n = inf."""

    @model_validator(mode="after")
    def _is_finite(self) -> Self:
        if self.is_infinite:
            raise InputError(
                f"n = inf needs a graph that looks like a tree around each node, which the "
                f"{self.kind!r} ensemble does not. Sweep finite sizes instead."
            )
        return self


class Lattice(_Loopy):
    """Hypercubic lattices, with their sites in the order of a C array.

    The weights are ±1 by default, as in every ensemble. The clean lattice has ``weights="unit"``.

    Parameters
    ----------
    n : int
        The number of sites: the side to the power `dimensions`.
    dimensions : {1, 2, 3}
        A chain, a square lattice or a cubic one.
    boundary : {"periodic", "open"}
        Whether opposite faces are joined.
    dilution : float
        The probability that a bond is absent.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.

    Examples
    --------
    >>> Lattice(n=30**2, dimensions=2, weights="unit").sample(0).nnz
    3600
    """

    kind: ClassVar[str] = "lattice"
    dimensions: Annotated[Integer, Field(ge=1, le=3)] = 2
    boundary: Literal["periodic", "open"] = "periodic"
    dilution: _Probability = 0.0

    @model_validator(mode="after")
    def _exists(self) -> Self:
        side, d = self._side(), self.dimensions
        if side**d != self.n:
            below = side - 1 if side**d > self.n else side
            raise InputError(
                f"n = {self.n} counts all sites, so with dimensions = {d} it must be a side to the "
                f"power {d}, such as {below**d} (side {below}) or {(below + 1) ** d}"
            )
        if self.boundary == "periodic" and side < 3:
            raise InputError(f"a periodic lattice needs a side of 3 or more: n ≥ {3**d}")
        return self

    def _side(self) -> int:
        return round(self.n ** (1 / self.dimensions))

    @property
    def mean_degree(self) -> float:
        """The mean number of neighbours as n → ∞."""
        return 2 * self.dimensions * (1 - self.dilution)

    def _edges(self, rng: np.random.Generator) -> Edges:
        sites = np.arange(self.n).reshape((self._side(),) * self.dimensions)
        bonds = []
        for axis in range(self.dimensions):
            rows = np.moveaxis(sites, axis, 0)
            ends = np.stack([rows, np.roll(rows, -1, axis=0)])
            bonds.append((ends[:, :-1] if self.boundary == "open" else ends).reshape(2, -1))
        i, j = np.concatenate(bonds, axis=1)
        present = rng.random(i.size) >= self.dilution
        return i[present], j[present]


class WattsStrogatz(_Loopy):
    """Small worlds: a ring whose nodes are joined to their c nearest, with some edges rewired.

    A rewired edge keeps its first end, and moves the other to a random node that is not yet a
    neighbour (Watts and Strogatz 1998). The graph stays simple, with n c / 2 edges.

    Parameters
    ----------
    n : int
        The number of nodes.
    c : int
        The mean degree, an even number.
    rewiring : float
        The probability that an edge is rewired.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.
    """

    kind: ClassVar[str] = "watts-strogatz"
    c: Annotated[Integer, Field(ge=2)]
    rewiring: _Probability

    @model_validator(mode="after")
    def _exists(self) -> Self:
        self._require_below_n("c", self.c)
        if self.c % 2:
            raise InputError(f"c = {self.c} must be even: half the neighbours are on each side")
        return self

    @property
    def mean_degree(self) -> float:
        """The mean number of neighbours."""
        return self.c

    def _edges(self, rng: np.random.Generator) -> Edges:
        n = self.n

        def pair(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.maximum(a, b) * n + np.minimum(a, b)

        step, i = np.divmod(np.arange(n * self.c // 2), n)
        j = (i + step + 1) % n
        waiting = np.flatnonzero(rng.random(i.size) < self.rewiring)
        # In each round all waiting edges draw a target. Those whose new pair is free move there.
        while waiting.size:
            target = (i[waiting] + rng.integers(1, n, waiting.size)) % n
            wanted, first = np.unique(pair(i[waiting], target), return_index=True)
            moving = first[~np.isin(wanted, pair(i, j), assume_unique=True)]
            j[waiting[moving]] = target[moving]
            waiting = np.delete(waiting, moving)
            degree = np.bincount(np.concatenate([i, j]))
            waiting = waiting[degree[i[waiting]] < n - 1]  # the others have nowhere to go
        return i, j
