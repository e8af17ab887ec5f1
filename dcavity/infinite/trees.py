"""The infinite random tree that a large graph looks like around each of its nodes.

The branch behind an edge is finite or endless. Telling the two apart gives the giant component:
its nodes are those with an endless branch. A kind of member is a block and one of the two.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln, xlogy

_NEGLIGIBLE = 1e-6  # at the threshold, the chance of an endless branch is known no better
# How many of a node's edges are taken, and so are not among the neighbours to be drawn.
ROOT, MEMBER, ON_A_PATH = 0, 1, 2


class Tree(ABC):
    """A random tree whose nodes lie in blocks.

    `fractions` are the blocks' shares of the nodes whose density is recorded.
    `rates[a, b]` is proportional to the neighbours in block b of a node in block a. With
    `split`, the chance that an edge's weight is not zero, branches are told apart.
    With `largest_only`, no infinite component but the largest counts as one.
    """

    def __init__(
        self, fractions: np.ndarray, rates: np.ndarray, split: float | None, largest_only: bool
    ) -> None:
        self._rates = rates
        # The chance, by block, that a branch is finite. If not split, all count as that.
        self.finite = np.ones(len(fractions)) if split is None else self._extinction(split)
        occurs = np.stack([self.finite > 0, self.finite < 1])
        self.endless, self.blocks = np.nonzero(occurs)
        self._kind = np.cumsum(occurs).reshape(occurs.shape) - 1
        labels = connected_components(rates > 0, directed=False)[1]
        if split is not None:
            fractions = fractions * self._in_giant()
            is_largest = labels == np.bincount(labels, fractions).argmax()
            fractions = np.where(is_largest, fractions, 0.0)
            labels = np.where(is_largest | (not largest_only), labels, -1)
        self.components = np.where(self.endless, labels[self.blocks], -1)
        self.fractions = fractions

    def _extinction(self, present: float) -> np.ndarray:
        """The least root of u = 1 − present + present G(u), which Newton's method finds from 0."""
        u = np.zeros(len(self._rates))
        for _ in range(200):
            value, slope = self._generating(u)
            excess = 1 - present + present * value - u
            if abs(excess).max() < 1e-14:
                break
            u = np.clip(u + np.linalg.solve(np.eye(u.size) - present * slope, excess), 0, 1)
        return np.where(u > 1 - _NEGLIGIBLE, 1.0, u)

    def neighbours(
        self,
        rng: np.random.Generator,
        block: int,
        endless: bool,
        taken: int,
        nodes: int,
        pool: int,
        ordered: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of neighbours of each new node, and which members they are.

        A kind has `pool` members. With `ordered`, nodes of like degree come together, which is
        quicker both to draw and to solve.
        """
        counts = self._counts(rng, block, endless, taken, nodes, ordered)
        degrees = counts[0] + counts[1]
        chosen = rng.integers(pool, size=degrees.sum(), dtype=np.uint32)
        if self.blocks.size == 1:
            return degrees, chosen
        if len(self._rates) == 1:  # the finite kind is the first, and the endless the second
            starts = np.tile(np.array([0, pool], np.uint32), nodes)
            return degrees, chosen + np.repeat(starts, np.stack(counts, axis=1).ravel())
        groups = np.repeat(np.tile([0, 1], nodes), np.stack(counts, axis=1).ravel())
        for group, chance in enumerate([self.finite, 1 - self.finite]):
            links, rates = np.flatnonzero(groups == group), self._rates[block] * chance
            if links.size:
                kinds = pick(rng, self._kind[group], rates, links.size)
                chosen[links] += (pool * kinds).astype(np.uint32)
        return degrees, chosen

    def branching(self) -> np.ndarray:
        """The mean number of further neighbours in each block, of a member of each block."""
        return self._generating(np.ones(len(self._rates)))[1]

    def rare_chance(self, limit: float) -> float:
        """The total chance of the kinds of root that have less than `limit`."""
        chances = self.fractions / self.fractions.sum()
        return float(chances[chances < limit].sum())

    @abstractmethod
    def largest_degree(self) -> float:
        """The most neighbours that a node can have, which may be ∞."""

    @abstractmethod
    def _generating(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance that all further branches at the end of an edge are finite, and its slope."""

    @abstractmethod
    def _in_giant(self) -> np.ndarray:
        """The chance, by block, that a node has an endless branch."""

    @abstractmethod
    def _counts(
        self,
        rng: np.random.Generator,
        block: int,
        endless: bool,
        taken: int,
        nodes: int,
        ordered: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The finite and the endless branches of nodes that have at least one endless, or none."""


class PoissonTree(Tree):
    """A node in block a has a Poisson number of neighbours in block b, of mean `rates[a, b]`."""

    def largest_degree(self) -> float:
        return np.inf if self._rates.any() else 0.0

    def _generating(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = np.exp(-self._rates @ (1 - u))
        return value, value[:, None] * self._rates

    def _in_giant(self) -> np.ndarray:
        return 1 - self._generating(self.finite)[0]

    def _counts(
        self,
        rng: np.random.Generator,
        block: int,
        endless: bool,
        taken: int,
        nodes: int,
        ordered: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        rate = (self._rates[block] * self.finite).sum()
        if not endless:
            finite = _ordered_poisson(rng, rate, nodes, 0) if ordered else rng.poisson(rate, nodes)
            return finite, np.zeros_like(finite)
        finite, rate = rng.poisson(rate, nodes), (self._rates[block] * (1 - self.finite)).sum()
        if ordered:
            return finite, _ordered_poisson(rng, rate, nodes, 1)
        # The first event of a Poisson process that has one, and the events after it.
        left = rate + np.log1p(rng.random(nodes) * np.expm1(-rate))
        return finite, 1 + rng.poisson(np.maximum(left, 0))


class DegreeTree(Tree):
    """Nodes have independent degrees, with these probabilities."""

    def __init__(
        self,
        degrees: np.ndarray,
        probabilities: np.ndarray,
        split: float | None,
        largest_only: bool,
    ) -> None:
        # The distribution of the edges that are left, by the number that are taken.
        self._left = [(degrees, probabilities)]
        for _ in MEMBER, ON_A_PATH:
            k, p = self._left[-1]
            ends = (k * p)[k > 0]
            self._left.append((k[k > 0] - 1, ends / ends.sum()) if ends.any() else (k, p))
        super().__init__(np.ones(1), np.ones((1, 1)), split, largest_only)

    def rare_chance(self, limit: float) -> float:
        _, chances = self._left[ROOT]
        return float(chances[chances < limit].sum())

    def largest_degree(self) -> float:
        return float(self._left[ROOT][0].max())

    def _generating(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, p = self._left[MEMBER]
        return np.array([(p * u**k).sum()]), np.array([[(p * k * u ** np.maximum(k - 1, 0)).sum()]])

    def _in_giant(self) -> np.ndarray:
        k, p = self._left[ROOT]
        return np.array([(p * (1 - self.finite**k)).sum()])

    def _counts(
        self,
        rng: np.random.Generator,
        block: int,
        endless: bool,
        taken: int,
        nodes: int,
        ordered: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        (k, p), u = self._left[taken], self.finite[0]
        degrees = pick(rng, k, p * (1 - u**k if endless else u**k), nodes, ordered)
        if not endless:
            return degrees, np.zeros_like(degrees)
        if u == 0:
            return np.zeros_like(degrees), degrees
        # The finite branches before the first endless one, and those after it.
        before = np.log1p(-rng.random(nodes) * (1 - u**degrees)) / np.log(u)
        before = np.minimum(before.astype(np.int64), degrees - 1)
        finite = before + rng.binomial(degrees - 1 - before, u)
        return finite, degrees - finite


def pick(
    rng: np.random.Generator, values: np.ndarray, odds: np.ndarray, size: int, ordered: bool = False
) -> np.ndarray:
    """Draw from `values` with chances proportional to `odds`, if `ordered` in their own order."""
    if np.count_nonzero(odds) == 1:
        return np.full(size, values[odds.argmax()])
    if ordered:
        return np.repeat(values, rng.multinomial(size, odds / odds.sum()))
    return rng.choice(values, size, p=odds / odds.sum())


def _ordered_poisson(rng: np.random.Generator, rate: float, size: int, least: int) -> np.ndarray:
    """Poisson numbers in ascending order, on the condition that each is `least` or more."""
    values = np.arange(least, int(rate + 10 * rate**0.5) + 20)
    ln_odds = xlogy(values, rate) - gammaln(values + 1)
    return pick(rng, values, np.exp(ln_odds - ln_odds.max()), size, True)
