"""Solves with the factors, for LANES vectors at once.

BLAS would copy each panel before it multiplies so few vectors. These loops read it once, and so
take little longer than memory takes to deliver it.

`kind` is None for real numbers and True for complex ones. numba compiles only the branch that fits.
"""

from functools import partial
from typing import Any

import numpy as np

from dcavity.solvers.eigenstates.factorisation import STEP_SIZE, Steps
from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import LANES, exchange, join, load, real, splat, store
from dcavity.solvers.jit.pointers import bare, past


@inline
def _get(kind: Any, z: Any, k: int) -> Any:
    if kind is None:
        return real(load(past(z, LANES * k), 0))
    return load(z, k)


@inline
def _put(kind: Any, z: Any, k: int, lanes: Any) -> None:
    if kind is None:
        exchange(z, k, lanes)
    else:
        store(z, k, lanes)


@inline
def _times(kind: Any, number: Any, lanes: Any) -> Any:
    if kind is None:
        return number * lanes
    return join(splat(number.real), splat(number.imag)) * lanes


@inline
def _zero(kind: Any) -> Any:
    if kind is None:
        return splat(0.0)
    return join(splat(0.0), splat(0.0))


@part
def _project(kind: Any, a: Any, n: int, columns: int, rows: Any, z: Any, y: Any) -> None:
    """y = Aᴴ z[rows], for an n × columns matrix A."""
    whole = columns - columns % 4
    for j in range(0, whole, 4):
        column = past(a, j * n)
        y0 = y1 = y2 = y3 = _zero(kind)
        for i in range(n):
            x = _get(kind, z, rows[i])
            y0 = y0 + _times(kind, column[i].conjugate(), x)
            y1 = y1 + _times(kind, column[n + i].conjugate(), x)
            y2 = y2 + _times(kind, column[2 * n + i].conjugate(), x)
            y3 = y3 + _times(kind, column[3 * n + i].conjugate(), x)
        _put(kind, y, j, y0)
        _put(kind, y, j + 1, y1)
        _put(kind, y, j + 2, y2)
        _put(kind, y, j + 3, y3)
    for j in range(whole, columns):
        y0 = _zero(kind)
        for i in range(n):
            y0 = y0 + _times(kind, a[j * n + i].conjugate(), _get(kind, z, rows[i]))
        _put(kind, y, j, y0)


@part
def _subtract(kind: Any, a: Any, n: int, columns: int, rows: Any, z: Any, y: Any) -> None:
    """z[rows] −= A y."""
    whole = columns - columns % 4
    for j in range(0, whole, 4):
        column = past(a, j * n)
        y0, y1, y2, y3 = (
            _get(kind, y, j),
            _get(kind, y, j + 1),
            _get(kind, y, j + 2),
            _get(kind, y, j + 3),
        )
        for i in range(n):
            x = _get(kind, z, rows[i]) - _times(kind, column[i], y0)
            x = x - _times(kind, column[n + i], y1)
            x = x - _times(kind, column[2 * n + i], y2)
            _put(kind, z, rows[i], x - _times(kind, column[3 * n + i], y3))
    for j in range(whole, columns):
        y0 = _get(kind, y, j)
        for i in range(n):
            _put(kind, z, rows[i], _get(kind, z, rows[i]) - _times(kind, a[j * n + i], y0))


def _substitute(
    kind: Any, steps: Steps, vectors: np.ndarray, spare: np.ndarray, is_forward: bool
) -> None:
    """One way through a stretch of the factors, in place."""
    z, y, count = bare(vectors), bare(spare), steps.sizes.size // STEP_SIZE
    rows, q = bare(steps.rows), bare(steps.values)
    if is_forward:
        for step in range(count):
            sizes = past(bare(steps.sizes), STEP_SIZE * step)
            m, pivots, positive, b = sizes[0], sizes[1], sizes[2], sizes[3]
            _project(kind, q, m, m, rows, z, y)
            _subtract(kind, past(q, m * m), b, pivots, past(rows, m), z, y)
            for j in range(m):
                x = _get(kind, y, j)
                _put(kind, z, rows[j], _zero(kind) - x if positive <= j < pivots else x)
            rows, q = past(rows, m + b), past(q, m * m + b * pivots)
        return
    rows, q = past(rows, steps.rows.size), past(q, steps.values.size)
    for step in range(count - 1, -1, -1):
        sizes = past(bare(steps.sizes), STEP_SIZE * step)
        m, pivots, b = sizes[0], sizes[1], sizes[3]
        rows, q = past(rows, -m - b), past(q, -m * m - b * pivots)
        _project(kind, past(q, m * m), b, pivots, past(rows, m), z, y)
        for j in range(m):  # negated, so that subtracting from zero gives Q times it
            x = _get(kind, y, j) if j < pivots else _zero(kind)
            _put(kind, y, j, x - _get(kind, z, rows[j]))
            _put(kind, z, rows[j], _zero(kind))
        _subtract(kind, q, m, m, rows, z, y)


# A kernel takes one type of number. The key says whether that is complex.
substitute = {False: partial(kernel(_substitute), None), True: partial(kernel(_substitute), True)}
