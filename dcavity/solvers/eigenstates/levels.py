"""Lists of eigenvalues with their vectors, and what is known of an operator before any is found."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.solvers.elimination.graph import build_graph
from dcavity.solvers.exact.blocks import SMALL, labels

ROUNDING = float(np.finfo(float).eps)
# A vector is off by at most its residual over the gap to the next level. So a level counts as
# degenerate unless that gap is so many times its error.
SEPARATION = 1000
_ENERGY_ERROR = 1e-6
_HUGE = 1e6  # times the median weight


class Levels(NamedTuple):
    """Eigenvalues in no particular order."""

    energy: np.ndarray
    resolution: np.ndarray  # a level with another within this distance is degenerate
    states: list[tuple[np.ndarray, np.ndarray]]  # the nodes that each lives on, and its amplitudes

    def joined(self, other: "Levels") -> "Levels":
        energy, resolution = (np.concatenate([self[k], other[k]]) for k in range(2))
        return Levels(energy, resolution, self.states + other.states)

    def nearest(self, at: float, count: int, reach: float = np.inf) -> np.ndarray:
        """The positions of the `count` levels nearest to `at` and within `reach`, ascending.

        Of two levels that are equally far, to rounding, the lower one goes first.
        """
        distance = abs(self.energy - at)
        handicap = np.where(self.energy > at, self.resolution / 8, 0)
        outwards = np.where(self.energy > at, self.energy, -self.energy)  # if `at` is far away
        chosen = np.lexsort((outwards, distance + handicap))[:count]
        chosen = chosen[distance[chosen] <= reach]
        return chosen[np.argsort(self.energy[chosen], kind="stable")]

    def gaps(self) -> np.ndarray:
        """The distance from each level to the nearest other one."""
        order, gaps = np.argsort(self.energy), np.empty(self.energy.size)
        steps = np.diff(self.energy[order], prepend=-np.inf, append=np.inf)
        gaps[order] = np.minimum(steps[:-1], steps[1:])
        return gaps

    def is_lone(self) -> np.ndarray:
        """Whether each level is apart from the others, by its own resolution and their errors."""
        order, is_lone = np.argsort(self.energy), np.ones(self.energy.size, bool)
        steps, resolution = np.diff(self.energy[order]), self.resolution[order]
        below, above = resolution[:-1], resolution[1:]
        is_lone[order[:-1]] &= steps > np.maximum(below, above / SEPARATION)
        is_lone[order[1:]] &= steps > np.maximum(above, below / SEPARATION)
        return is_lone

    def vectors(self, which: np.ndarray, operator: Operator) -> np.ndarray:
        """The vectors of some levels as rows, on all nodes of the operator."""
        vectors = np.zeros((which.size, operator.size), operator.matrix.dtype)
        for vector, k in zip(vectors, which, strict=True):
            nodes, amplitudes = self.states[k]
            vector[nodes] = amplitudes
        return vectors


def residuals(operator: Operator, energy: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """‖H ψ − λ ψ‖ for each row ψ. An eigenvalue lies within this distance of λ."""
    rest = operator.apply(vectors.T) - vectors.T * energy
    return operator.scale * np.linalg.norm(rest / operator.scale, axis=0)


def allowed_error(operator: Operator, energy: np.ndarray | float) -> np.ndarray:
    """The error beyond which an energy is NaN. Only huge entries make rounding so large."""
    return _ENERGY_ERROR * np.maximum(np.abs(energy), operator.derived(_median_weight))


def _median_weight(operator: Operator) -> float:
    """The energy that the median edge stands for. `Operator.typical` yields to extreme outliers."""
    weights = abs(operator.derived(build_graph).weights.data)
    median = float(np.median(weights)) if weights.size else 0.0
    return median**2 if operator.gram else median


def bounds(operator: Operator) -> tuple[float, float]:
    """Two numbers between which all eigenvalues lie."""
    sizes = abs(operator.matrix)
    if operator.gram:
        lowest = -operator.row_squares.max() if operator.hollow else 0
        return float(lowest), float((sizes @ sizes.sum(axis=0)).max())
    # Gershgorin's discs are wide around hubs, and those of H² are wide around a large diagonal.
    diagonal, sums = operator.matrix.diagonal().real, sizes.sum(axis=1)
    radius = (sizes - sp.diags_array(abs(diagonal))).sum(axis=1)
    norm = np.sqrt((sizes @ sums).max())
    return float(max((diagonal - radius).min(), -norm)), float(min((diagonal + radius).max(), norm))


def component_sizes(operator: Operator) -> np.ndarray:
    return np.bincount(operator.derived(labels))


def large_part(operator: Operator) -> tuple[np.ndarray, Operator]:
    """The nodes that shift-invert is for, and the operator on them.

    These are the components that are not small, and those whose huge entries would blur a dense
    diagonalisation.
    """
    label, sizes = operator.derived(labels), component_sizes(operator)
    is_taken = sizes > SMALL
    if not operator.gram:
        entries = operator.matrix.tocoo()
        is_huge = abs(entries.data) > _HUGE * operator.derived(_median_weight)
        is_taken[label[entries.row[is_huge]]] = True
    nodes = np.flatnonzero((is_taken & (sizes > 1))[label])
    return nodes, operator if nodes.size == operator.size else operator.part(nodes)
