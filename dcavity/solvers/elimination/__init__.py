"""Elimination: the cavity method made exact on loops, at a cost that the graph's cuts decide.

Eliminating the nodes in turn factorises M = z − A into L D U. A walk back then gives G = M⁻¹ on the
pattern of L, and so every Δ_j = G_jj (Takahashi, Fagan and Chin, 8th PICA Conference, 1973):

    L_ij = M_ij / D_j,  D_j = M_jj                M_ik ← M_ik − L_ij M_jk   (i, k > j)
    G_ij = − Σ_{k > j} G_ik L_kj   (i > j)        Δ_j = 1/D_j − Σ_{k > j} U_jk G_kj
"""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.elimination.accuracy import Check, Group
from dcavity.solvers.elimination.costs import (
    cost,
    kept_bytes,
    least_seconds,
    shared_bytes,
    thread_bytes,
)
from dcavity.solvers.elimination.graph import POINTS_AT_ONCE, distinct_points
from dcavity.solvers.groups import count_threads, solve_groups
from dcavity.solvers.local import LocalVariables
from dcavity.solvers.methods import broadening_refusal
from dcavity.solvers.request import Arrays, Progress, Request

__all__ = ["cost", "least_seconds", "refusal", "settings", "solve"]
_log = logging.getLogger("dcavity")

_BRIEF = 0.05  # seconds to a group
_TINY = 1e-3  # a group that takes fewer seconds gains nothing from threads
_WORK_IN_A_SECOND = 10**8  # in the units of `count_threads`


def refusal(request: Request) -> str:
    return broadening_refusal("elimination", request)


def settings(request: Request) -> dict[str, Any]:
    return {}


def solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    """Solve in double precision, then again with twice the digits where that was not enough."""
    kept = _require_room(operator, request)
    points, source, mirrored = distinct_points(operator, request)
    meter = _Meter(np.bincount(source), progress)
    everywhere = np.arange(points.size)
    found = _solve_points(operator, request, points, everywhere, 1, kept, meter)
    doubtful = np.flatnonzero(~found["converged"])
    if doubtful.size and _has_room_to_repeat(operator, kept):
        again = _solve_points(operator, request, points, doubtful, 2, kept, meter)
        for name, values in again.items():
            found[name][..., doubtful] = values
    meter.finish()
    if not np.array_equal(source, everywhere):
        found = {name: values[..., source] for name, values in found.items()}
    if request.resolvent:  # these are odd about the centre of a symmetric spectrum
        found["green_real"][mirrored] *= -1
        found["integrated"][mirrored] = 1 - found["integrated"][mirrored]
        if request.nodes is not None:
            found["green_real_local"][:, mirrored] *= -1
    return found


def _require_room(operator: Operator, request: Request) -> int:
    """Refuse what cannot fit, before any of it is built. Returns the bytes of the results."""
    kept, needed = kept_bytes(request), shared_bytes(operator) + thread_bytes(operator, 1)
    if kept > needed:
        advice = "Ask for fewer local densities."
    elif request.by_node or request.atoms_only:
        advice = "The cavity method needs far less, and is close if short loops are rare."
    else:
        advice = "The lanczos method is right on any graph too, and needs far less."
    require_memory(kept + needed, "elimination on this graph", advice)
    return kept


def _has_room_to_repeat(operator: Operator, kept: int) -> bool:
    try:
        require_memory(thread_bytes(operator, 2) + kept // 2, "Solving them again with more digits")
    except InputError as error:  # the other points are worth keeping
        _log.warning("Rounding has spoiled some points. %s", error)
        return False
    return True


class _Meter:
    """Counts the requested points that are done, and fractions of those in a long group."""

    def __init__(self, weight: np.ndarray, progress: Progress | None) -> None:
        self._weight, self._done, self._progress = weight, np.zeros(weight.size), progress
        self._lock = threading.Lock()

    def record(self, points: np.ndarray, fraction: float | np.ndarray) -> None:
        self._done[points] = np.maximum(self._done[points], fraction)

    def report(self, *_: int) -> None:
        if self._progress:
            with self._lock:
                self._progress(int(self._weight @ self._done), int(self._weight.sum()))

    def finish(self) -> None:
        if self._done.min() < 1:
            self._done[:] = 1
            self.report()


def _solve_points(
    operator: Operator,
    request: Request,
    points: np.ndarray,
    chosen: np.ndarray,
    parts: int,
    kept: int,
    meter: _Meter,
) -> Arrays:
    """Solve at the `chosen` points, with `parts` doubles to a number.

    `kept` is the memory that the results take, which the threads cannot use.
    """
    from dcavity.solvers.elimination.engine import Engine

    # A power of four rescales X Xᴴ and X without rounding.
    scale = max(operator.scale if operator.matrix.nnz else 0, request.epsilon)
    unit = 4.0 ** np.clip(np.round(np.log2(scale) / 2), -511, 511)
    variables_of, check = _variables(operator, request, unit), Check(operator, request, unit, parts)
    deltas = bool(request.by_node or check.needs_deltas)
    stop = np.zeros(1, bool)  # set by `solve_groups` when the work is to be given up
    engine = Engine(operator, unit, parts, deltas=deltas, pivots=bool(request.resolvent))

    def solve_group(start: int, end: int) -> Arrays:
        which = chosen[start:end]

        def pause(fraction: float) -> None:
            if stop[0]:
                raise CancelledError
            meter.record(which, fraction)
            meter.report()

        with np.errstate(all="ignore"):
            group = engine.solve(points[which] / unit - 1j * (request.epsilon / unit), pause)
            found, trusted = variables_of(group), check(group)
        meter.record(which, trusted)
        return found | {"converged": trusted, "sweeps": np.full(end - start, parts, np.int32)}

    edges = [*range(0, chosen.size, POINTS_AT_ONCE), chosen.size]
    groups = len(edges) - 1
    work = _WORK_IN_A_SECOND * engine.seconds * groups if engine.seconds > _TINY else 0
    return solve_groups(
        solve_group,
        edges,
        np.arange(chosen.size),
        threads=count_threads(request, work, kept, thread_bytes(operator, parts)),
        is_brief=engine.seconds < _BRIEF,
        stop=stop,
        progress=meter.report,
    )


def _variables(operator: Operator, request: Request, unit: float) -> Callable[[Group], Arrays]:
    """A function that reduces a group to named arrays."""
    by_node, n = LocalVariables(operator, request, unit), operator.size

    def variables_of(group: Group) -> Arrays:
        found = {"rho": group.trace.imag / n / (np.pi * unit)} | by_node(*group.delta)
        if request.resolvent:
            # ln det = Σ ln D_j. Each 1/D_j has its argument in [0, π], whatever rounding says.
            re, im = group.inverse_pivot
            found["green_real"] = group.trace.real / n / unit
            found["log_det"] = np.log(unit) - np.log(re**2 + im**2).sum(axis=0) / (2 * n)
            below = 1 - np.arctan2(abs(im), re).sum(axis=0) / (np.pi * n)
            found["integrated"] = np.clip(below, 0, 1)
        return found

    return variables_of
