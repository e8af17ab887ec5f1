"""H − σ in factors: how many eigenvalues lie below σ, and products with (H − σ)⁻¹.

The number of negative pivots is that of the eigenvalues below σ, by Sylvester's law of inertia.
X Xᴴ − σ is never formed. It is what eliminating the second block leaves of

    ⎡ −σ   X ⎤
    ⎣ Xᴴ  −1 ⎦.

Rows with entries above 1 are scaled down first, together with their columns. That keeps the signs,
and a huge entry then spoils only the states that live on its nodes.
"""

from typing import NamedTuple

import numpy as np

from dcavity.errors import DcavityError
from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.eigenstates import factorisation as kernel
from dcavity.solvers.eigenstates.factorisation import STEP_SIZE, Steps, Work
from dcavity.solvers.eigenstates.fortran import routines
from dcavity.solvers.eigenstates.fronts import build_fronts, build_tree
from dcavity.solvers.eigenstates.levels import ROUNDING
from dcavity.solvers.eigenstates.substitution import substitute_complex, substitute_real
from dcavity.solvers.elimination.graph import build_graph
from dcavity.solvers.elimination.ordering import inverse
from dcavity.solvers.jit.lanes import LANES, empty_rows

_STRETCH = 2**21  # numbers that the kernel writes before Python can hear Ctrl-C
_SPARE = 1.1  # for the pivots that wait
# The factors are those of a matrix this far from H − σ, relative to the largest pivot or update.
# It is an estimate, which the tests compare with the residuals of solves.
_ERROR = 8 * ROUNDING


class Factors(NamedTuple):
    """The factors of a matrix that differs from H − shift by `error` times its rows' sizes."""

    shift: float
    below: int  # its eigenvalues under the shift
    error: float
    sizes: np.ndarray  # at least 1, and about the largest entry of each row
    steps: list[Steps]  # empty if only the count was wanted
    columns: np.ndarray  # of each row of H
    nodes: int

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """(H − shift)⁻¹ times each row."""
        is_complex, result = vectors.dtype.kind == "c", np.empty_like(vectors, order="C")
        parts, substitute = (2, substitute_complex) if is_complex else (1, substitute_real)
        z, spare = (empty_rows(self.nodes).ravel()[: self.nodes * parts * LANES] for _ in range(2))
        by_node = z.reshape(self.nodes, parts, LANES)
        scale = self.sizes**-0.5
        for start in range(0, len(vectors), LANES):
            block = vectors[start : start + LANES] * scale
            z[:] = 0
            by_node[self.columns, :, : len(block)] = _as_reals(block).transpose(1, 2, 0)
            for steps in self.steps:
                substitute(steps, z, spare, True)
            for steps in reversed(self.steps):
                substitute(steps, z, spare, False)
            solved = by_node.take(self.columns, axis=0)[:, :, : len(block)]
            _as_reals(result[start : start + LANES])[:] = solved.transpose(2, 0, 1)
        result *= scale
        return result

    def stiffness(self, vectors: np.ndarray) -> np.ndarray:
        """How many times as much as an ordinary state each row feels the rounding of H."""
        return np.linalg.norm(vectors * self.sizes, axis=1)


class Factoriser:
    """Factorises H / unit at one shift after another."""

    def __init__(self, operator: Operator, unit: float) -> None:
        self._graph, self._tree = operator.derived(build_graph), operator.derived(build_tree)
        fronts, self._dtype = operator.derived(build_fronts), operator.matrix.dtype
        divisor = unit**0.5 if operator.gram else unit
        self._fronts, self._unit = fronts._replace(entries=fronts.entries / divisor), unit
        self._columns = inverse(self._tree.order)[: operator.size]
        self._largest = abs(self._graph.weights).max(axis=1).toarray().ravel() / divisor
        self._work = _new_work(self._graph.nodes, int(_SPARE * self._tree.room), self._dtype)
        self._steps = _new_steps(min(2 * self._tree.entries, _STRETCH), self._dtype)

    def factorise(self, shift: float, *, keep: bool) -> Factors:
        """Only with `keep` are the factors stored, for their `solve`."""
        graph, state, is_complex = self._graph, self._work.state, self._dtype.kind == "c"
        diagonal = np.full(graph.nodes, -1.0)
        diagonal[: graph.counted] = graph.offset / self._unit - shift
        sizes = np.maximum(np.maximum(self._largest, abs(diagonal)), 1)
        sizes = 4.0 ** np.floor(np.log2(sizes) / 2)  # so that scaling does not round
        order, fronts = self._tree.order, self._fronts
        scale = sizes[order] ** -0.5
        scales = scale[fronts.entry_rows] * np.repeat(scale, np.diff(fronts.entry_starts))
        fronts = fronts._replace(entries=fronts.entries * scales)
        problem = routines(is_complex), fronts, (diagonal / sizes)[order]
        state[:], self._work.growth[0], kept = 0, 1, []
        unplanned = -int(_SPARE * self._tree.entries)
        while state[kernel.FRONT] < self._fronts.children.size:
            self._make_room()
            kernel.factorise[is_complex](*problem, self._work, self._steps)
            used = state[kernel.STEPS : kernel.VALUES + 1]
            if keep and used[0]:
                arrays = zip(self._steps, used * [STEP_SIZE, 1, 1], strict=True)
                kept.append(Steps(*(array[:size].copy() for array, size in arrays)))
                unplanned += int(used[2])
                if unplanned > 0:
                    _require_more(8 * _STRETCH + unplanned // 10, self._dtype)
            used[:] = 0
        if state[kernel.FAILED]:
            raise DcavityError("the factorisation failed: LAPACK could not diagonalise a block.")
        below = int(state[kernel.NEGATIVE]) - (graph.nodes - graph.counted)
        error = _ERROR * float(self._work.growth[0])
        return Factors(
            shift, below, error, sizes[: graph.counted], kept, self._columns, graph.nodes
        )

    def _make_room(self) -> None:
        """Enlarge the arrays in which the kernel has asked for more."""
        work, state, dtype = self._work, self._work.state, self._dtype
        if state[kernel.NEEDS_VALUES] > self._steps.values.size:
            self._steps = _new_steps(2 * state[kernel.NEEDS_VALUES], dtype)
        if state[kernel.NEEDS_STACK] > work.stack.size:
            size, top = int(_SPARE**2 * state[kernel.NEEDS_STACK]), state[kernel.TOP]
            _require_more(max(size - work.stack.size, top), dtype)
            stack = np.empty(size, dtype)
            stack[:top] = work.stack[:top]
            work = work._replace(stack=stack)
        if state[kernel.NEEDS_PANEL] > work.panel.size:
            size = 2 * state[kernel.NEEDS_PANEL]
            work = work._replace(panel=np.empty(size, dtype), reals=np.empty(size))
        self._work = work


def _require_more(numbers: int, dtype: np.dtype) -> None:
    advice = "Many pivots vanish at this energy, and that enlarges the factors. Try another."
    require_memory(numbers * dtype.itemsize, "the next part of the factorisation", advice)


def _as_reals(block: np.ndarray) -> np.ndarray:
    """The real and any imaginary parts along a third axis, as a view."""
    return block[..., None].view(float)


def _new_steps(size: int, dtype: np.dtype) -> Steps:
    size = max(size, STEP_SIZE)
    return Steps(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, dtype))


def _new_work(nodes: int, room: int, dtype: np.dtype) -> Work:
    def integers(size: int) -> np.ndarray:
        return np.zeros(size, np.int64)

    return Work(
        state=integers(kernel.STATE_SIZE),
        growth=np.ones(1),
        stack=np.empty(room, dtype),
        waiting=integers(3 * nodes),
        delayed=integers(nodes + 1),
        rows=integers(nodes),
        place=integers(nodes),
        places=integers(nodes),
        panel=np.empty(0, dtype),
        reals=np.empty(0),
        integers=integers(5 * nodes + 4),
    )
