"""H − σ in factors: how many eigenvalues lie below σ, and products with (H − σ)⁻¹.

The number of negative pivots is that of the eigenvalues below σ, by Sylvester's law of inertia.
X Xᴴ − σ is never formed. It is what eliminating the second block leaves of

    ⎡ −σ   X ⎤
    ⎣ Xᴴ  −1 ⎦.
"""

import numpy as np

from dcavity.errors import DcavityError
from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.eigenstates import kernels
from dcavity.solvers.eigenstates.fortran import routines
from dcavity.solvers.eigenstates.fronts import PANEL, build_fronts, build_tree
from dcavity.solvers.eigenstates.kernels import STEP_SIZE, Steps, Work
from dcavity.solvers.eigenstates.levels import ROUNDING
from dcavity.solvers.elimination.graph import build_graph
from dcavity.solvers.elimination.ordering import inverse

_STRETCH = 2**21  # numbers that a kernel writes before Python can hear Ctrl-C
_SPARE = 1.1  # for the pivots that wait
# The factors are those of a matrix this far from H − σ, relative to the largest pivot or update.
_ERROR = 8 * ROUNDING


class Factors:
    """The factors of H / unit − shift, where `unit` is about the norm of H.

    `below` counts the eigenvalues under the shift, of a matrix within `error` of this one. Only
    with `keep` are the factors stored, for `solve`.
    """

    def __init__(self, operator: Operator, unit: float, shift: float, *, keep: bool) -> None:
        graph, tree = operator.derived(build_graph), operator.derived(build_tree)
        fronts, dtype = operator.derived(build_fronts), operator.matrix.dtype
        fronts = fronts._replace(entries=fronts.entries / (unit**0.5 if operator.gram else unit))
        diagonal = np.full(graph.nodes, -1.0)
        diagonal[: graph.counted] = graph.offset / unit - shift
        diagonal = diagonal[tree.order]
        self._blas, self._dtype, self._nodes = routines(dtype.kind == "c"), dtype, graph.nodes
        self._columns = inverse(tree.order)[: graph.counted]
        self._steps: list[Steps] = []

        work = _new_work(graph.nodes, int(_SPARE * tree.room), dtype)
        state, steps = work.state, _new_steps(min(2 * tree.entries, _STRETCH), dtype)
        while state[kernels.FRONT] < fronts.children.size:
            if state[kernels.NEEDS_VALUES] > steps.values.size:
                steps = _new_steps(2 * state[kernels.NEEDS_VALUES], dtype)
            work = _with_room(work)
            kernels.factorise[self._blas.is_complex](self._blas, fronts, diagonal, work, steps)
            used = state[kernels.STEPS : kernels.VALUES + 1]
            if keep and used[0]:
                sizes = used * [STEP_SIZE, 1, 1]
                self._steps.append(
                    Steps(*(a[:n].copy() for a, n in zip(steps, sizes, strict=True)))
                )
            used[:] = 0
        if state[kernels.FAILED]:
            raise DcavityError("the factorisation failed: LAPACK could not diagonalise a block.")
        self.shift = shift
        self.below = int(state[kernels.NEGATIVE]) - (graph.nodes - graph.counted)
        self.error = _ERROR * float(work.growth[0])

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """(H / unit − shift)⁻¹ times each row."""
        z = np.zeros((self._nodes, len(vectors)), self._dtype)
        z[self._columns] = vectors.conj().T
        spare, substitute = np.empty(2 * z.size, z.dtype), kernels.substitute[self._blas.is_complex]
        for steps in self._steps:
            substitute(self._blas, steps, z, spare, True)
        for steps in reversed(self._steps):
            substitute(self._blas, steps, z, spare, False)
        return z.take(self._columns, axis=0).T.conj()


def _new_steps(size: int, dtype: np.dtype) -> Steps:
    size = max(size, STEP_SIZE)
    return Steps(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, dtype))


def _new_work(nodes: int, room: int, dtype: np.dtype) -> Work:
    def integers(size: int) -> np.ndarray:
        return np.zeros(size, np.int64)

    return Work(
        state=integers(kernels.STATE_SIZE),
        growth=np.ones(1),
        stack=np.empty(room, dtype),
        waiting=integers(3 * nodes),
        delayed=integers(nodes + 1),
        rows=integers(nodes),
        place=integers(nodes),
        places=integers(nodes),
        panel=np.empty(4 * PANEL**2, dtype),
        reals=np.empty(4 * PANEL**2),
        integers=integers(5 * nodes + 4),
    )


def _with_room(work: Work) -> Work:
    """`work` with the larger arrays that the kernel has asked for."""
    state, dtype = work.state, work.stack.dtype
    if state[kernels.NEEDS_STACK] > work.stack.size:
        size, top = int(_SPARE**2 * state[kernels.NEEDS_STACK]), state[kernels.TOP]
        require_memory((size - work.stack.size + top) * dtype.itemsize, "pivoting at this energy")
        stack = np.empty(size, dtype)
        stack[:top] = work.stack[:top]
        work = work._replace(stack=stack)
    if state[kernels.NEEDS_PANEL] > work.panel.size:
        size = 2 * state[kernels.NEEDS_PANEL]
        work = work._replace(panel=np.empty(size, dtype), reals=np.empty(size))
    return work
