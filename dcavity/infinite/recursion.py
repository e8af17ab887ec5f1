"""An ensemble as the recursion that population dynamics iterates."""

from concurrent.futures import CancelledError
from threading import Event

import numpy as np

from dcavity.ensembles import BlockModel, Covariance, Ensemble, PlantedPartition, Poisson, Regular
from dcavity.ensembles.degrees import ConfigurationModel
from dcavity.ensembles.distributions import chance_of_zero, draw_values
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.infinite.distributions import (
    cells,
    density_table,
    points,
    rare_chance,
    support,
    typical_size,
)
from dcavity.infinite.trees import MEMBER, ON_A_PATH, ROOT, DegreeTree, PoissonTree, Tree
from dcavity.solvers.population.recursion import Cells, Edges, Members, Roots

TREATED = Poisson | Regular | ConfigurationModel | PlantedPartition | BlockModel | Covariance
_HUGE = 1e50  # as good as infinite for a weight or an energy, and its fourth power is a double
_COLUMNS = 1  # their block in the bipartite graph of a covariance matrix


class EnsembleRecursion:
    """The `Recursion` of the whole graph, or with `split` of its giant component.

    With `ordered`, members and sides come in the order of their degrees, which is quicker but takes
    other random numbers. The densities do without, so as to give the numbers of earlier releases.
    Once `stop` is set, the next sweep raises.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        population: int,
        *,
        split: bool,
        ordered: bool = False,
        stop: Event | None = None,
    ) -> None:
        assert isinstance(ensemble, TREATED)
        self._ensemble, self.population, self._stop = ensemble, population, stop
        operator = getattr(ensemble, "operator", "matrix")
        self.is_laplacian = operator == "laplacian"
        self.is_normalized = operator == "normalized-laplacian"
        self._is_hollow = ensemble.solved_as == "hollow-gram"
        # In the recursion's unit, a typical weight is 1.
        self._factor = 1 / typical_size(ensemble.weights)
        if isinstance(ensemble, Covariance):
            self.unit, self._disorder, self._width = self._factor**-2 / ensemble.d, "uniform", 0.0
        else:
            self.unit = 1.0 if self.is_normalized else ensemble.weight_factor / self._factor
            self._disorder, self._width = ensemble.disorder, ensemble.width / self.unit
        self._split, self._ordered = split, ordered
        self._absent = chance_of_zero(ensemble.weights) if split else 0.0
        self.tree = tree = tree_of(ensemble, split=split)
        self.components, self.branching = tree.components, tree.branching()
        self._columns = (tree.blocks == _COLUMNS) & isinstance(ensemble, Covariance)
        self.hidden = np.where(self._columns, getattr(ensemble, "alpha", 0.0), 0.0)
        neighbours = 1 + self.branching.sum(axis=1)
        # A step of X Xᵀ crosses two edges.
        self.hopping = neighbours.prod() if isinstance(ensemble, Covariance) else neighbours.max()
        self.variance = float(self.hopping + (self._width * typical_size(self._disorder)) ** 2)
        self.energy_density = density_table(self._disorder, self._width)
        # In a normalised Laplacian a weight enters the degrees too, and Δ has no simple pole in it.
        self.weight_density = density_table(
            ensemble.weights,
            0 if self.is_normalized else self._factor,
            folded=not self.is_laplacian,
        )

    def members(
        self, rng: np.random.Generator, last: Members | None, *, in_place: bool = True
    ) -> Members:
        if self._stop and self._stop.is_set():
            raise CancelledError
        return self._nodes(rng, self._bare_nodes(rng, MEMBER, self._ordered), last, in_place)

    def path_nodes(self, rng: np.random.Generator, members: Members) -> Members:
        # In order, a path's degrees would be correlated from one step to the next.
        return self._nodes(rng, self._bare_nodes(rng, ON_A_PATH, False), members, False)

    def sides(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        return self._bare_nodes(rng, ON_A_PATH, self._ordered)

    def roots(self, rng: np.random.Generator, members: Members) -> Roots:
        size, fractions = self.population, self.tree.fractions
        counts = rng.multinomial(size, fractions / fractions.sum())
        blocks = np.flatnonzero(counts)
        endless = np.full(blocks.size, self._split)
        first, chosen = self._neighbours(rng, blocks, endless, counts[blocks].tolist(), ROOT, False)
        centre, factor = np.zeros(size), np.ones(size)
        if self.is_normalized:  # an isolated node has zero on the diagonal
            degree = _sums(first, np.sqrt(members.coupling[chosen]))
            centre[degree > 0], factor[degree > 0] = 1.0, 1 / degree[degree > 0]
        return Roots(first, chosen, self._energies(rng, size), centre, factor)

    def chance_of_values_below(self, chance: float) -> float:
        total = self.tree.rare_chance(chance) + rare_chance(self._ensemble.weights, chance)
        return total + rare_chance(self._disorder, chance) if self._width else total

    def distance_to_states(self, lam: np.ndarray) -> np.ndarray:
        # Each eigenvalue is an energy V plus a number within the range of the rest of the operator.
        low, high = self._width * support(self._disorder) if self._width else np.zeros((2, 1))
        below, above = self._range_without_disorder()
        outside = np.maximum(low + below - lam[:, None], lam[:, None] - high - above)
        return outside.min(axis=1).clip(0)

    def _range_without_disorder(self) -> tuple[float, float]:
        if isinstance(self._ensemble, Covariance):
            return -np.inf if self._is_hollow else 0.0, np.inf
        if self.is_normalized:
            return 0.0, 2.0
        weights = self._factor * support(self._ensemble.weights)
        weight, degree = float(abs(weights).max()), self.tree.largest_degree()
        if not (weight and degree):
            return 0.0, 0.0
        norm = weight * max(2 * (degree - 1) ** 0.5, 1)  # of the regular tree
        if not self.is_laplacian:
            return -norm, norm
        norm += degree * weight
        return 0.0 if weights.min() >= 0 else -norm, norm

    def energies(self, parts: int) -> Cells:
        if not self._width:
            return Cells(np.zeros(1), np.zeros(1), np.ones(1))
        low, high, mass = cells(self._disorder, parts)
        low, high = ((-self._width * end[::-1]).clip(-_HUGE, _HUGE) for end in (high, low))
        return Cells(low, high, mass[::-1].copy())

    def edges(self, block: int, parts: int) -> Edges:
        w, mass = points(self._ensemble.weights, parts)
        w, mass = (self._factor * w[w != 0]).clip(-_HUGE, _HUGE), mass[w != 0]
        zero = np.zeros(w.size)
        if self.is_laplacian:
            return Edges(w, zero, -w, abs(w), mass)
        own = w**2 if self._is_hollow else zero
        alpha, delta = (-own, zero) if self._columns[block] else (zero, own)
        return Edges(alpha, w**2, delta, abs(w), mass)

    def _bare_nodes(
        self, rng: np.random.Generator, taken: int, ordered: bool
    ) -> tuple[np.ndarray, ...]:
        """The links, energy and slope of a node for each member, before V and w are drawn."""
        tree, size = self.tree, self.population
        counts = [size] * tree.blocks.size
        links = self._neighbours(rng, tree.blocks, tree.endless, counts, taken, ordered)
        # The field of a column of X is 1 − Σ messages, without z.
        is_column = np.repeat(self._columns, size)
        return *links, np.where(is_column, -1.0, 0.0), np.where(is_column, 0.0, 1.0)

    def _nodes(
        self,
        rng: np.random.Generator,
        bare: tuple[np.ndarray, ...],
        last: Members | None,
        in_place: bool,
    ) -> Members:
        first, chosen, energy, slope = bare
        w = self._weights(rng)
        energy, bias = energy + self._energies(rng, w.size), np.zeros(w.size)
        if self._is_hollow:  # each edge adds its w² to its row's local term
            energy, bias = energy - slope * w**2, (slope - 1) * w**2
        if self.is_normalized:
            theirs = np.sqrt(last.coupling[chosen]) if last else w[chosen]
            if in_place:
                is_renewed = chosen < np.repeat(np.arange(w.size), np.diff(first))
                theirs = np.where(is_renewed, w[chosen], theirs)
            slope = w + _sums(first, theirs)
            slope[slope == 0] = 1.0  # such a node sends nothing
            energy = slope * (1 + energy)
        return Members(first, chosen, energy, slope, w if self.is_laplacian else w**2, bias)

    def _neighbours(
        self,
        rng: np.random.Generator,
        blocks: np.ndarray,
        endless: np.ndarray,
        counts: list[int],
        taken: int,
        ordered: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        groups = [
            self.tree.neighbours(rng, block, is_endless, taken, count, self.population, ordered)
            for block, is_endless, count in zip(blocks, endless, counts, strict=True)
        ]
        degrees, chosen = zip(*groups, strict=True)
        return np.concatenate([[0], *degrees]).cumsum(), np.concatenate(chosen)

    def _energies(self, rng: np.random.Generator, size: int) -> np.ndarray:
        if not self._width:
            return np.zeros(size)
        return (self._width * draw_values(rng, self._disorder, size)).clip(-_HUGE, _HUGE)

    def _weights(self, rng: np.random.Generator) -> np.ndarray:
        tree, weights = self.tree, self._ensemble.weights
        w = draw_values(rng, weights, self.population * tree.blocks.size)
        if self._absent:  # an edge of weight zero counts as a finite branch
            while self._absent < 1 and (zeros := np.flatnonzero(w == 0)).size:
                w[zeros] = draw_values(rng, weights, zeros.size)
            chance = np.where(tree.endless, 0.0, self._absent / tree.finite[tree.blocks])
            w[rng.random(w.size) < np.repeat(chance, self.population)] = 0.0
        return (self._factor * w).clip(-_HUGE, _HUGE)


def _sums(first: np.ndarray, by_link: np.ndarray) -> np.ndarray:
    """The sum over the links of each node."""
    nodes = first.size - 1
    return np.bincount(np.repeat(np.arange(nodes), np.diff(first)), by_link, nodes)


def is_giant(ensemble: Ensemble) -> bool:
    """Whether only the largest component counts."""
    return getattr(ensemble, "component", None) == "giant"


def tree_of(ensemble: Ensemble, *, split: bool) -> Tree:
    """The ensemble's tree. With `split`, finite and endless branches are told apart."""
    assert isinstance(ensemble, GraphEnsemble | Covariance)
    present = 1 - chance_of_zero(ensemble.weights) if split else None
    options = present, is_giant(ensemble)
    if isinstance(ensemble, Covariance):
        rates = np.array([[0, ensemble.alpha * ensemble.d], [ensemble.d, 0]])
        return PoissonTree(np.array([1.0, 0.0]), rates, *options)
    if isinstance(ensemble, BlockModel):
        fractions, affinity = ensemble.structure()
        return PoissonTree(fractions, affinity * fractions, *options)
    if isinstance(ensemble, ConfigurationModel) and ensemble.mean_degree:
        return DegreeTree(*ensemble.degree_distribution(), *options)
    if isinstance(ensemble, Regular) and ensemble.c:
        return DegreeTree(np.array([ensemble.c]), np.ones(1), *options)
    # The blocks of a planted partition are all alike, so it has the tree of a Poisson graph.
    return PoissonTree(np.ones(1), np.array([[ensemble.mean_degree]], float), *options)
