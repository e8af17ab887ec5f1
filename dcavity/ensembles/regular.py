"""Random regular graphs."""

from collections import Counter
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from dcavity.ensembles.draws import Edges, pair_stubs
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.errors import InputError
from dcavity.settings import Integer

_TRIES_PER_SWITCH = 1000


class Regular(GraphEnsemble):
    """Simple graphs in which every node has c neighbours.

    Half-edges are paired at random, and each of the O(c²) loops and repeated edges is then
    switched with a random edge. The result is uniform as n → ∞ at fixed c.

    Parameters
    ----------
    n : int or inf
        The number of nodes.
    c : int
        The degree. The product n c must be even.
    weights, scale, disorder, width, operator, component, reciprocity, correlation
        As for every graph ensemble: see `GraphEnsemble`.
    """

    kind: ClassVar[str] = "regular"
    c: Annotated[Integer, Field(ge=0)]

    @model_validator(mode="after")
    def _exists(self) -> Self:
        self._require_below_n("c", self.c)
        if self.n * self.c % 2 == 1:
            raise InputError(f"n = {self.n} and c = {self.c} are both odd, so no such graph exists")
        return self

    @property
    def mean_degree(self) -> float:
        """The degree."""
        return self.c

    def _edges(self, rng: np.random.Generator) -> Edges:
        if 2 * self.c < self.n:
            return _regular(rng, self.n, self.c)
        # Switches rarely succeed in a dense graph, so draw its complement.
        joined = np.tri(self.n, k=-1, dtype=bool)
        joined[_regular(rng, self.n, self.n - 1 - self.c)] = False
        i, j = np.nonzero(joined)
        return i, j


def _regular(rng: np.random.Generator, n: int, c: int) -> Edges:
    while True:
        i, j = pair_stubs(rng, np.full(n, c))
        keys = np.sort(i * n + j)
        if _switch_to_simple(rng, keys, n):
            return np.divmod(keys, n)


def _switch_to_simple(rng: np.random.Generator, keys: np.ndarray, n: int) -> bool:
    """Switch each loop and repeated edge with a random edge, in place, and say if that worked.

    The sorted `keys` hold the edge (i, j) as i n + j. Only a tiny graph can allow no switch.
    """
    paired = keys.copy()
    changes: Counter[int] = Counter()

    def count(key: int) -> int:
        """How often an edge occurs now."""
        return int(paired.searchsorted(key, "right") - paired.searchsorted(key)) + changes[key]

    is_bad = (keys // n == keys % n) | (np.diff(keys, prepend=-1) == 0)
    for bad in np.flatnonzero(is_bad).tolist():
        a, b = divmod(int(keys[bad]), n)
        if a != b and count(a * n + b) == 1:  # an earlier switch mended it
            continue
        for _ in range(_TRIES_PER_SWITCH):
            other, flip = divmod(int(rng.integers(2 * keys.size)), 2)
            u, v = divmod(int(keys[other]), n)
            if flip:
                u, v = v, u
            new = max(a, u) * n + min(a, u), max(b, v) * n + min(b, v)
            if a != u and b != v and new[0] != new[1] and not any(map(count, new)):
                changes.subtract(keys[[bad, other]].tolist())
                changes.update(new)
                keys[[bad, other]] = new
                break
        else:
            return False
    return True
