"""The cavity recursion on an infinite random tree, as population dynamics sees it.

A population of messages stands for their distribution. A member is replaced by the message of a
new node, whose neighbours are random members and whose edge and energy are drawn afresh.
"""

from typing import NamedTuple, Protocol

import numpy as np

_NUDGE = 1e-9


class Members(NamedTuple):
    """A new node for each member. Its field is a = slope z − energy − Σ its neighbours' messages.

    It sends  coupling / a + bias,  where the coupling is w². In a Laplacian the edge also adds
    its weight to the diagonal at both ends, and the node sends  1 / (1/w − 1/a)  with coupling w.
    In a normalised Laplacian, the slope is the node's weighted degree.
    """

    first: np.ndarray  # the neighbours of node i are the members chosen[first[i] : first[i + 1]]
    chosen: np.ndarray
    energy: np.ndarray
    slope: np.ndarray
    coupling: np.ndarray
    bias: np.ndarray


class Roots(NamedTuple):
    """Nodes to record, with all their neighbours: 1 / Δ = z − centre − energy − factor Σ messages.

    In a normalised Laplacian the centre is 1, and the factor is 1 over the weighted degree.
    """

    first: np.ndarray
    chosen: np.ndarray
    energy: np.ndarray
    centre: np.ndarray
    factor: np.ndarray


class Cells(NamedTuple):
    """A distribution that is uniform within each cell. The cells ascend, and may be points."""

    low: np.ndarray
    high: np.ndarray
    mass: np.ndarray


class Edges(NamedTuple):
    """A quadrature over the weight of an edge, which sends (alpha a + beta) / (a + delta)."""

    alpha: np.ndarray
    beta: np.ndarray
    delta: np.ndarray
    weight: np.ndarray  # |w|
    mass: np.ndarray


class Recursion(Protocol):
    """An ensemble, with its energies divided by `unit`."""

    unit: float
    is_laplacian: bool
    is_normalized: bool
    population: int  # the members of each kind, which are consecutive, and the roots of a sweep
    # For each kind of member, the infinite component that its branch belongs to, or −1.
    components: np.ndarray
    # For each kind of member, how many such nodes there are to a root that have no row in the
    # matrix, as the columns of X have none in X Xᵀ.
    hidden: np.ndarray
    # The mean number of edges by which a path goes on from a node of one block into another.
    branching: np.ndarray
    # Rough values of the variance of the eigenvalues, without the disorder and with it.
    hopping: float
    variance: float
    # Piecewise linear probability densities, as rows x and p(x), or empty where there is none.
    energy_density: np.ndarray
    weight_density: np.ndarray  # of |w|; in a Laplacian of w

    def members(
        self, rng: np.random.Generator, last: Members | None, *, in_place: bool = True
    ) -> Members:
        """The successors of `last`. If `in_place`, each replaces its forerunner in turn."""

    def roots(self, rng: np.random.Generator, members: Members) -> Roots:
        """As many new roots as a kind has members."""

    def chance_of_values_below(self, chance: float) -> float:
        """The total chance of the degrees, blocks and discrete values that are rarer than this."""

    def distance_to_states(self, lam: np.ndarray) -> np.ndarray:
        """A lower bound on the distance from each λ to the spectrum."""

    def path_nodes(self, rng: np.random.Generator, members: Members) -> Members:
        """Nodes that a path enters and leaves, without the edge by which it enters."""

    def sides(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The first four arrays of `path_nodes`, without what `energies` and `edges` describe."""

    def energies(self, parts: int) -> Cells:
        """The distribution of −V, in cells whose number is proportional to `parts`."""

    def edges(self, block: int, parts: int) -> Edges:
        """The edges that leave a block, in a number that is proportional to `parts`."""


def off_poles(lam: np.ndarray, unit: float) -> np.ndarray:
    """λ in the recursion's unit, moved off the poles that finite branches have at round values."""
    return np.where(lam, lam * (1 + _NUDGE) / unit, _NUDGE)
