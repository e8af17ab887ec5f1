"""Eigenstates by dense diagonalisation, a component at a time."""

from collections.abc import Iterator

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.eigenstates.levels import (
    ROUNDING,
    SEPARATION,
    Levels,
    allowed_error,
    large_part,
)
from dcavity.solvers.exact.blocks import components
from dcavity.solvers.exact.dense import dense_matrix


class Diagonalised:
    """All eigenstates outside the operator's `large_part`, and inside it too if asked."""

    def __init__(self, operator: Operator, *, large_too: bool) -> None:
        self._nodes, self._vectors = [], []  # an entry for each stack of components of one size
        energy, error = [np.empty(0)], [np.empty(0)]
        for nodes, stack in _stacks(operator, large_too):
            levels, vectors = np.linalg.eigh(stack)
            self._nodes.append(nodes)
            self._vectors.append(vectors)
            energy.append(levels.ravel())
            error.append(_errors(stack, levels, vectors).ravel())
        self._starts = np.cumsum([each.size for each in energy])
        self._energy, self._error = np.concatenate(energy), np.concatenate(error)
        self._order = np.argsort(self._energy, kind="stable")
        self._blurred = np.flatnonzero(self._error > allowed_error(operator, self._energy))

    def around(self, at: float, count: int) -> Levels:
        """The `count` levels on either side of `at`, and one more to tell the gap of the last."""
        middle = int(np.searchsorted(self._energy, at, sorter=self._order))
        which = self._order[max(middle - count - 1, 0) : middle + count + 1]
        resolution = SEPARATION * self._error[which]
        return Levels(self._energy[which], resolution, [self._state(k) for k in which])

    def reach(self, at: float) -> float:
        """The least distance from `at` that a level may have which rounding has blurred."""
        distance = abs(self._energy[self._blurred] - at) - self._error[self._blurred]
        return float(distance.min(initial=np.inf))

    def _state(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        stack = int(np.searchsorted(self._starts, position, "right")) - 1
        nodes, vectors = self._nodes[stack], self._vectors[stack]
        component, level = divmod(position - self._starts[stack], nodes.shape[1])
        return nodes[component], vectors[component, :, level]


def _stacks(operator: Operator, large_too: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The nodes and the dense matrices of components, along a first axis for those of one size."""
    stacks, large = operator.derived(components)
    if large_too:
        yield from stacks
        yield from ((nodes[None], dense_matrix(part)[None]) for nodes, part in large)
        return
    is_left = np.ones(operator.size, bool)
    is_left[operator.derived(large_part)[0]] = False
    for nodes, stack in stacks:
        yield nodes[is_left[nodes[:, 0]]], stack[is_left[nodes[:, 0]]]


def _errors(stack: np.ndarray, levels: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each residual, or the effect of rounding the entries on the state's nodes if it is larger."""
    if stack.shape[1] == 1:
        return 4 * ROUNDING * abs(levels)
    largest = abs(stack).max(axis=2, keepdims=True)
    unit = largest.max(axis=1, keepdims=True)  # so that no square underflows
    unit[unit == 0] = 1
    residual = np.linalg.norm((stack @ vectors - vectors * levels[:, None]) / unit, axis=1)
    stiffness = np.linalg.norm(largest / unit * vectors, axis=1)
    return unit[:, 0] * np.maximum(residual, 4 * ROUNDING * stiffness)
