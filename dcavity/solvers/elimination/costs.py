"""The time and memory of elimination, from the pattern alone."""

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from dcavity.operators import Operator
from dcavity.solvers import costs
from dcavity.solvers.elimination.accuracy import doubtful_fraction
from dcavity.solvers.elimination.graph import (
    POINTS_AT_ONCE,
    build_graph,
    distinct_points,
    may_mirror,
)
from dcavity.solvers.request import Cost, Outline, Request

if TYPE_CHECKING:
    from dcavity.solvers.elimination.ordering import Panels

_ROW_BYTES = 16 * POINTS_AT_ONCE
_RECYCLED_BYTES = 2**25  # memory that is as a rule mapped already
_MOST_CELLS = 8192
# A cut grows as a power of the nodes in a cell: 0.5 in a plane, 1 in an expander. This is cautious.
_GROWTH = 0.2


def panels_of(operator: Operator) -> "Panels":
    """The order of elimination, and the shape of L in it."""
    from dcavity.solvers.elimination.ordering import order_panels  # this imports numba

    return operator.derived(order_panels)


def panel_seconds(operator: Operator, parts: int) -> np.ndarray:
    """The time that each panel takes in one group of points, with `parts` doubles to a number."""
    panels, sides = panels_of(operator), operator.derived(build_graph).sides
    product = costs.ELIMINATION_PRODUCT if parts == 1 else costs.ELIMINATION_PAIRED_PRODUCT
    entry = costs.ELIMINATION_ENTRY if parts == 1 else costs.ELIMINATION_PAIRED_ENTRY
    slower = 1 + np.minimum(panels.below, 1000) / 3000  # tall panels outgrow the cache
    seconds = product * slower * panels.squares + entry * panels.entries
    return sides * seconds + (sides - 1) * costs.ELIMINATION_COMPLEX_PANEL


def thread_bytes(operator: Operator, parts: int) -> int:
    """The memory of one thread."""
    entries, graph = panels_of(operator).entries, operator.derived(build_graph)
    numbers = graph.sides * int(entries.sum() + 2 * entries.max()) + 2 * graph.nodes
    return _ROW_BYTES * (parts * numbers + 4 * graph.nodes)


def shared_bytes(operator: Operator) -> int:
    """The memory of the layout, which all threads share."""
    below, graph = panels_of(operator).below.astype(float), operator.derived(build_graph)
    runs = np.minimum(below, 24 + below / 24)
    return int(8 * (below @ (5 + runs / 2)) + 160 * graph.nodes + 40 * graph.weights.nnz)


def kept_bytes(request: Request) -> int:
    """The memory of the results, and of one copy."""
    return 0 if request.nodes is None else 16 * len(request.nodes) * request.lam.size


def cost(outline: Outline, request: Request) -> Cost:
    """The time and memory of `solve`, with the doubtful points solved a second time."""
    operator = outline.operator
    graph, points = operator.derived(build_graph), distinct_points(operator, request)[0].size
    reducing = _reducing_seconds(graph.nodes, request)
    seconds = costs.ELIMINATION + costs.ELIMINATION_ITEM * (graph.nodes + graph.weights.nnz)
    seconds += costs.ELIMINATION_DISSECTED_ENTRY * panels_of(operator).dissected
    points_by_parts = {1: points}
    if doubtful := round(doubtful_fraction(operator, request) * points):
        points_by_parts[2] = doubtful
    for parts, size in points_by_parts.items():
        memory = shared_bytes(operator) + thread_bytes(operator, parts) + kept_bytes(request)
        group = float(panel_seconds(operator, parts).sum()) + reducing
        group += costs.ELIMINATION_GROUP
        seconds += math.ceil(size / POINTS_AT_ONCE) * group
        seconds += costs.ELIMINATION_FRESH_BYTE * max(memory - _RECYCLED_BYTES, 0)
    return Cost(seconds, memory)


def _reducing_seconds(nodes: int, request: Request) -> float:
    """The time to turn one group's Δ_i and pivots into the variables that were asked for."""
    seconds = 0.0
    if request.nodes is not None:
        seconds += costs.ELIMINATION_LOCAL_NODE * len(request.nodes)
    if request.resolvent:
        seconds += costs.ELIMINATION_RESOLVENT_NODE * nodes
    if request.localization:
        seconds += costs.ELIMINATION_LOCALIZATION_NODE * nodes
    return seconds


def least_seconds(outline: Outline, request: Request) -> float:
    """A time that `solve` rarely undercuts. It needs neither an ordering nor a kernel.

    Contracting edges never makes a graph harder to eliminate. So contract it to a few thousand
    cells, and eliminate those: a lattice stays sparse, while an expander is nearly complete.
    """
    operator = outline.operator
    graph, width = operator.derived(build_graph), operator.derived(_least_width)
    entries = graph.nodes + graph.weights.nnz / 2
    group = costs.ELIMINATION_PRODUCT * width**3 / 3 + costs.ELIMINATION_ENTRY * entries
    group = graph.sides * group + costs.ELIMINATION_GROUP
    points = request.lam.size / (2 if may_mirror(operator) else 1)
    once = costs.ELIMINATION + costs.ELIMINATION_ITEM * entries
    return once + math.ceil(points / POINTS_AT_ONCE) * group


def _least_width(operator: Operator) -> float:
    """The size of a clique that any order is likely to leave behind."""
    weights = operator.derived(build_graph).weights
    n = weights.shape[0]
    cells = int(min(4 * np.sqrt(weights.nnz / 2), _MOST_CELLS, n))
    return _last_clique(_contract(weights, cells)) * (n / cells) ** _GROWTH if cells > 1 else 1.0


def _contract(weights: sp.csr_array, cells: int) -> np.ndarray:
    """Which cells touch, if each node joins the nearest of so many random seeds."""
    n = weights.shape[0]
    seeds = np.random.default_rng(0).choice(n, cells, replace=False).astype(weights.indices.dtype)
    # One search from an extra node, which points to every seed.
    links = np.r_[weights.indices, seeds], np.r_[weights.indptr, weights.nnz + cells]
    rooted = sp.csr_array((np.ones(weights.nnz + cells), *links), (n + 1, n + 1))
    towards = breadth_first_order(rooted, n)[1]
    towards[towards < 0], towards[seeds] = n, seeds
    while not np.array_equal(further := towards[towards], towards):
        towards = further
    label = np.full(n + 1, cells, np.int32)  # components without a seed share a spare cell
    label[seeds] = np.arange(cells)
    cell, touch = label[towards[:n]], np.zeros((cells + 1, cells + 1), bool)
    touch[np.repeat(cell, np.diff(weights.indptr)), cell[weights.indices]] = True
    np.fill_diagonal(touch, True)
    return touch[:-1, :-1]


def _last_clique(touch: np.ndarray) -> int:
    """Eliminate by minimum degree, with each set of neighbours as the bits of an integer."""
    cells = len(touch)
    sets = [int.from_bytes(row, "little") for row in np.packbits(touch, 1, bitorder="little")]
    degree, widest = np.array([each.bit_count() for each in sets]), 1
    for left in range(cells, 0, -1):
        node = int(degree.argmin())
        widest = max(widest, int(degree[node]))
        if 4 * degree[node] >= left:  # the rest fills up within a few steps
            return max(widest, 3 * left // 4)
        clique = rest = sets[node] ^ (1 << node)
        degree[node] = cells + 1
        while rest:
            other = rest.bit_length() - 1
            rest ^= 1 << other
            sets[other] = (sets[other] ^ (1 << node)) | clique
            degree[other] = sets[other].bit_count()
    return widest
