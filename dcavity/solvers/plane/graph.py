"""A matrix as the graph on which messages pass, and what an engine is asked about it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dcavity.solvers.plane.components import off_diagonal, spanning_forest

# The first sweep at a point has at least this η. Messages that began near 0 could rest there for
# many sweeps, although that solution is unstable inside the spectrum.
FIRST_ETA = 0.3
CALM_SWEEPS = 3  # g must rest for so many sweeps in a row, since it may oscillate


class Points(NamedTuple):
    """Where g is wanted, in the units of the graph."""

    z: np.ndarray
    tolerance: np.ndarray  # for the change of g in one sweep
    eta: float
    max_sweeps: int

    def part(self, chosen: np.ndarray | slice) -> "Points":
        return self._replace(z=self.z[chosen], tolerance=self.tolerance[chosen])


@dataclass(frozen=True)
class Graph:
    """The matrix (A − `centre`) / `unit`, with a link from i to j if A_ij or A_ji is not zero.

    The nodes are in the order of a sweep. In a forest, each comes before its parent.
    """

    first: np.ndarray  # each node's first link
    target: np.ndarray
    forth: np.ndarray  # |A_ij|² for the link from i to j
    back: np.ndarray  # |A_ji|²
    pair: np.ndarray  # A_ij A_ji
    diagonal: np.ndarray
    centre: complex
    unit: float
    is_forest: bool

    @property
    def nodes(self) -> int:
        return self.diagonal.size

    @property
    def source(self) -> np.ndarray:
        return np.repeat(np.arange(self.nodes, dtype=self.target.dtype), np.diff(self.first))

    @property
    def reverse(self) -> np.ndarray:
        """For each link, the one in the opposite direction."""
        numbered = np.arange(self.target.size), self.target, self.first
        return sp.csr_array(numbered, shape=(self.nodes, self.nodes)).tocsc().data


def build_graph(matrix: sp.csr_array) -> Graph:
    edges, diagonal = off_diagonal(matrix), matrix.diagonal().astype(complex)
    links = sp.csr_array(abs(edges) + abs(edges.T))
    count, labels = csgraph.connected_components(links, directed=False)
    degree = np.diff(links.indptr)
    is_forest = links.nnz == 2 * (degree.size - count)
    # In the order of their degrees, the processor foresees the length of each node's loop.
    order = (
        spanning_forest(links, labels)[0][::-1] if is_forest else np.argsort(degree, stable=True)
    )
    links, edges = (each[order][:, order].sorted_indices() for each in (links, edges))

    norms = np.sqrt(abs(edges).power(2).sum(axis=1))
    unit = float(np.median(norms[norms > 0])) if norms.any() else 1.0
    centre = complex(np.median(diagonal.real), np.median(diagonal.imag))
    source = np.repeat(np.arange(degree.size), degree[order])
    forth = back = np.empty(0)
    if links.nnz:
        forth, back = edges[source, links.indices] / unit, edges[links.indices, source] / unit
    return Graph(
        links.indptr,
        links.indices,
        abs(forth) ** 2,
        abs(back) ** 2,
        forth * back,
        (diagonal[order] - centre) / unit,
        centre,
        unit,
        is_forest,
    )
