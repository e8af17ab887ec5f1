"""The cavity recursion, vectorised over edges and λ with scipy.sparse.

A message is stored with its weight, u_{i→j} = w²_ij Δ_{i→j}, so that

    u_{i→j} = w²_ij / (t_i − Σ_{l ∈ ∂i \\ j} u_{l→i})        Δ_i = 1 / (t_i − Σ_{l ∈ ∂i} u_{l→i})

Trees hanging off the graph need one pass inwards and one outwards. Only the core is iterated.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dcavity.solvers.cavity.convergence import (
    GAP_DECAY,
    IMAGINARY_SLACK,
    MAX_SWEEPS,
    NEARLY_REAL,
    ROUNDING,
    tightened,
)
from dcavity.solvers.cavity.graph import CavityGraph, Goal, Resolvent

# Undamped simultaneous updates oscillate. Slow points gain from more damping, quick ones from less.
_DAMPING, _LATE_DAMPING, _LATE = 0.2, 0.5, 200
_BLOCK_ENTRIES = 2**17
_FAN_IN = 8


class Engine:
    """Solves a graph at groups of z."""

    sweeps_on_axis = MAX_SWEEPS

    def __init__(self, graph: CavityGraph) -> None:
        self.graph = graph
        self.width = max(1, _BLOCK_ENTRIES // (graph.w2.nnz + len(graph.slope)))
        self.levels, self.parent, self.branch_w2 = _strip_leaves(graph.w2)
        self.siblings = _sum_of_others(self.parent)
        stripped = self.parent != np.arange(self.parent.size)
        self.core = np.flatnonzero(~stripped)
        # Entry e = (i, j) of the core's matrix holds the message j → i.
        core = graph.w2[self.core][:, self.core].tocoo()
        self.receiver, self.w2 = core.row, core.data[:, None]
        self.reverse = np.empty(core.nnz, int)
        self.reverse[np.lexsort(core.coords)] = np.lexsort(core.coords[::-1])
        self.others = _sum_of_others(core.row)
        self.total = _incidence(core.row, self.core.size)

    @staticmethod
    def workspace(nodes: int, entries: int, by_node: bool) -> int:
        """Bytes that one thread needs."""
        return 300 * max(nodes + entries, _BLOCK_ENTRIES)

    def solve(self, z: np.ndarray, goal: Goal, stop: np.ndarray) -> Resolvent:
        """Solve at each z. Gives up once another thread sets ``stop[0]``."""
        with np.errstate(all="ignore"):  # a point that overflows is flagged instead
            t = self.graph.slope[:, None] * z - self.graph.offset[:, None]
            field, inward, outward = t.copy(), np.zeros_like(t), np.zeros_like(t)
            for nodes in self.levels:
                inward[nodes] = self.branch_w2[nodes, None] / field[nodes]
                np.subtract.at(field, self.parent[nodes], inward[nodes])

            messages, converged, sweeps = self._iterate(
                field[self.core][self.receiver], z, goal.tol, goal.max_sweeps, stop
            )
            outward[self.core] = self.total @ messages

            siblings = self.siblings(inward)
            for nodes in reversed(self.levels):
                above = self.parent[nodes]
                cavity_field = t[above] - siblings[nodes] - outward[above]
                outward[nodes] = self.branch_w2[nodes, None] / cavity_field
            delta = 1 / (field - outward)
            ln_det = self._ln_det(field, messages, delta) if goal.determinant else np.empty(0)
            delta = delta[: self.graph.counted]
            sums = delta.real.sum(axis=0), delta.imag.sum(axis=0), (delta.imag**2).sum(axis=0)
        return Resolvent(*sums, converged, sweeps, ln_det, delta.real, delta.imag)

    def _ln_det(self, field: np.ndarray, messages: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """Σ_i (k_i/2 − 1) ln Δ_i − ½ Σ ln Δ_{i→j} on the core, less ln Δ of each stripped node."""
        half_degree = np.bincount(self.receiver, minlength=self.core.size) / 2
        nodes = ((half_degree[:, None] - 1) * _ln(delta[self.core])).sum(axis=0)
        stripped = np.delete(field, self.core, axis=0)
        return nodes - _ln(messages / self.w2).sum(axis=0) / 2 - _ln(1 / stripped).sum(axis=0)

    def _iterate(
        self,
        t: np.ndarray,
        z: np.ndarray,
        tol: float,
        max_sweeps: int,
        stop: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        result = np.zeros_like(t)
        converged, sweeps = np.zeros(z.size, bool), np.full(z.size, max_sweeps, np.int32)
        active = np.arange(z.size)
        u = np.tile(1j * self.w2, z.size)  # at ε = 0 a real start would stay real
        for sweep in range(1, max_sweeps + 1):
            if stop[0]:
                break
            fresh = (self.w2 / (t - self.others(u)))[self.reverse]
            change, size = fresh - u, np.abs(fresh)
            limit = tightened(tol, sweep)
            steady = (np.abs(change) <= limit * size).all(axis=0)
            if steady.any():
                allowed = IMAGINARY_SLACK * limit * fresh.imag + ROUNDING * size
                shrunk = GAP_DECAY * u.imag + ROUNDING * size
                fading = np.minimum(shrunk, NEARLY_REAL * np.abs(fresh.real))
                gap = (z.imag[active] == 0) & (fresh.imag <= fading).all(axis=0)
                done = steady & (gap | (np.abs(change.imag) <= allowed).all(axis=0))
                result[:, active[done]] = np.where(gap, fresh.real, fresh)[:, done]
                converged[active[done]], sweeps[active[done]] = True, sweep
                if done.all():
                    break
                active = active[~done]
                t, u, change = (np.compress(~done, x, axis=1) for x in (t, u, change))
            u += (1 - (_DAMPING if sweep < _LATE else _LATE_DAMPING)) * change
        return result, converged, sweeps


def _ln(x: np.ndarray) -> np.ndarray:
    """The logarithm with its argument in [0, π], whatever the sign of a zero."""
    return np.log(np.abs(x)) + 1j * np.arctan2(np.abs(x.imag), x.real)


def _incidence(owner: np.ndarray, owners: int) -> sp.csr_array:
    ends = owner, np.arange(owner.size)
    return sp.csr_array((np.ones(owner.size), ends), shape=(owners, owner.size))


def _sum_of_others(owner: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A map that gives each row the sum of the other rows with its owner.

    Summing all and taking one back cancels when that one is huge. Instead, rows are summed within
    small groups, then groups within groups, which keeps the cost linear in a hub's degree.
    """
    order = np.argsort(owner, kind="stable")
    rank = np.arange(owner.size) - np.searchsorted(owner[order], owner[order])
    first = rank % _FAN_IN == 0
    group = np.empty(owner.size, int)
    group[order] = np.cumsum(first) - 1
    gather = _incidence(group, first.sum())
    within = sp.csr_array(gather.T @ gather - sp.diags_array(np.ones(owner.size)))
    if not (rank >= _FAN_IN).any():
        return lambda rows: within @ rows
    across = _sum_of_others(owner[order][first])
    return lambda rows: within @ rows + across(gather @ rows)[group]


def _strip_leaves(w2: sp.csr_array) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Remove leaves level by level. Returns the levels, each node's parent and the w² to it.

    A node that stays is its own parent.
    """
    nodes = np.arange(w2.shape[0])
    degree = np.diff(w2.indptr)
    # With one neighbour left, the sum of a node's neighbours is that neighbour.
    neighbour = sp.csr_array((np.ones(w2.nnz, int), w2.indices, w2.indptr), w2.shape) @ nodes
    parent, levels = nodes.copy(), []
    leaves = nodes[degree == 1]
    while leaves.size:
        # Of two leaves joined to each other, one stays as the root.
        leaves = leaves[(degree[neighbour[leaves]] > 1) | (leaves < neighbour[leaves])]
        parent[leaves] = above = neighbour[leaves]
        np.subtract.at(degree, above, 1)
        np.subtract.at(neighbour, above, leaves)
        levels.append(leaves)
        leaves = np.unique(above[degree[above] == 1])
    return levels, parent, w2[nodes, parent]
