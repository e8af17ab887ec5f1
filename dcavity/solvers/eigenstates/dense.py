"""Eigenstates by dense diagonalisation, a component at a time."""

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.eigenstates.levels import ROUNDING, SEPARATION, Levels
from dcavity.solvers.exact.blocks import components
from dcavity.solvers.exact.dense import dense_matrix

_ERROR = 4 * ROUNDING  # of LAPACK's eigenvalues, relative to their component's norm


class Diagonalised:
    """All eigenstates of the small components, and of the large ones too if asked."""

    def __init__(self, operator: Operator, *, large_too: bool) -> None:
        stacks, large = operator.derived(components)
        self._nodes, self._vectors = [], []  # an entry for each stack of components of one size
        energy, norm = [np.empty(0)], [np.empty(0)]

        def add(nodes: np.ndarray, stack: np.ndarray) -> None:
            levels, vectors = np.linalg.eigh(stack)
            self._nodes.append(nodes)
            self._vectors.append(vectors)
            energy.append(levels.ravel())
            norm.append(np.repeat(abs(levels).max(axis=1), nodes.shape[1]))

        for nodes, stack in stacks:
            add(nodes, stack)
        if large_too:
            for nodes, part in large:
                add(nodes[None], dense_matrix(part)[None])
        self._starts = np.cumsum([each.size for each in energy])
        self._energy, self._norm = np.concatenate(energy), np.concatenate(norm)
        self._order = np.argsort(self._energy, kind="stable")

    def around(self, at: float, count: int) -> Levels:
        """The `count` levels on either side of `at`, and one more to tell the gap of the last."""
        middle = int(np.searchsorted(self._energy, at, sorter=self._order))
        which = self._order[max(middle - count - 1, 0) : middle + count + 1]
        resolution = SEPARATION * _ERROR * self._norm[which]
        return Levels(self._energy[which], resolution, [self._state(k) for k in which])

    def _state(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        stack = int(np.searchsorted(self._starts, position, "right")) - 1
        nodes, vectors = self._nodes[stack], self._vectors[stack]
        component, level = divmod(position - self._starts[stack], nodes.shape[1])
        return nodes[component], vectors[component, :, level]
