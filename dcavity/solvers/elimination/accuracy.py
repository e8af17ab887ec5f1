"""Which points to trust, given the estimates of their rounding errors."""

from typing import NamedTuple

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.elimination.graph import build_graph
from dcavity.solvers.request import Request

# The promise is 1e-9 for ε down to 1e-3 of the typical weight, and 1e-4 below. The estimate lies
# above the error as a rule, but it is random, so both limits leave room.
_BROAD, _TIGHT, _LOOSE = 2e-4, 5e-10, 1e-6
# How far a level may move, relative to its distance from z. At a peak the error is its square.
_SHIFT, _SHIFT_AT_PEAK = 3e-5, 5e-3
_LAST_DIGIT = 2.0**-52


class Group(NamedTuple):
    """Results at a few points, and estimates of their rounding errors."""

    trace: np.ndarray  # Σ Δ_i
    trace_error: np.ndarray  # absolute
    local_error: np.ndarray  # the largest, relative to Im Δ_i
    feedback: np.ndarray  # rounding times G: these estimates hold only while it is small
    # On request, as (real and imaginary part, node, point). A thread's next group overwrites them.
    delta: np.ndarray
    inverse_pivot: np.ndarray


def typical_weight(operator: Operator) -> float:
    """The median size of the weights; for X Xᴴ, its square."""
    data = operator.derived(build_graph).weights.data
    median = float(np.median(abs(data[:: 1 + data.size // 1000]))) if data.size else 0.0
    return median**2 if operator.gram else median


def error_limit(operator: Operator, request: Request) -> float:
    """The largest estimate of the relative error that passes in double precision."""
    is_broad = request.epsilon >= _BROAD * operator.derived(typical_weight)
    return _TIGHT if is_broad and not request.atoms_only else _LOOSE


def doubtful_fraction(operator: Operator, request: Request) -> float:
    """About which fraction of a grid needs twice the digits, as seen on networks and lattices."""
    weight = operator.derived(typical_weight)
    decades = np.log10(weight) - np.log10(request.epsilon) if weight else 0
    # Fits of the logarithm of the median estimate. The estimates spread over four decades.
    median_error = 1.5 * decades - 14.2 if request.by_node else 1.2 * decades - 15
    excess = median_error - np.log10(error_limit(operator, request))
    return float(np.clip(0.5 + excess / 4, 0, 1))


def summed_diagonal(operator: Operator) -> np.ndarray:
    """How much of each diagonal entry may be a rounded sum, as that of a Laplacian is."""
    graph = operator.derived(build_graph)
    if operator.gram or not graph.offset.any():
        return abs(graph.offset)
    return np.minimum(abs(graph.offset), abs(graph.weights).sum(axis=1))


class Check:
    """Says whether each point of a group, solved in units of `unit`, keeps the promise."""

    def __init__(self, operator: Operator, request: Request, unit: float, parts: int) -> None:
        self._request = request
        self._limit = error_limit(operator, request) if parts == 1 else _LOOSE
        self._epsilon, self._size = request.epsilon / unit, operator.size
        self._uncertain = _LAST_DIGIT * operator.derived(summed_diagonal) / unit
        self._shift = _SHIFT_AT_PEAK if request.atoms_only else _SHIFT
        self.needs_deltas = bool(self._uncertain.max() > self._shift * self._epsilon)

    def __call__(self, group: Group) -> np.ndarray:
        request, total = self._request, group.trace.imag
        # At a peak, the error counts relative to a weight of 1, where Im Σ Δ_i would be N / ε.
        allowed = self._limit * (self._size / self._epsilon if request.atoms_only else total)
        trusted = (group.trace_error <= allowed) & (group.feedback <= _LOOSE) & (total > 0)
        trusted &= np.isfinite(group.trace)
        if request.by_node:
            trusted &= group.local_error <= self._limit
        if self.needs_deltas:
            # A change E of the diagonal moves G by ‖E G‖, and Σ_k |G_ik|² = Im Δ_i / ε.
            trusted &= self._uncertain**2 @ group.delta[1] <= self._shift**2 * self._epsilon
        return trusted
