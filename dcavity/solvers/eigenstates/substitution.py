"""Solves with the factors, for LANES vectors at once.

BLAS would copy each panel before it multiplies so few vectors. These loops read it once, and so
take little longer than memory takes to deliver it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcavity.solvers.eigenstates.factorisation import STEP_SIZE, Steps
from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import LANES, exchange, join, load, real, splat, store
from dcavity.solvers.jit.pointers import bare, past


@inline
def _load_real(z: Any, k: int) -> Any:
    return real(load(past(z, LANES * k), 0))


@inline
def _real_times(number: Any, lanes: Any) -> Any:
    return number * lanes


@inline
def _complex_times(number: Any, lanes: Any) -> Any:
    return join(splat(number.real), splat(number.imag)) * lanes


def _sweep_for(get: Any, put: Any, times: Any, zero: Any) -> Callable[..., None]:
    """The loops for one kind of number, given how its lanes are read, written and multiplied."""

    @part
    def project(a: Any, n: int, columns: int, rows: Any, z: Any, y: Any) -> None:
        """y = Aᴴ z[rows], for an n × columns matrix A."""
        whole = columns - columns % 4
        for j in range(0, whole, 4):
            column = past(a, j * n)
            y0 = y1 = y2 = y3 = zero()
            for i in range(n):
                x = get(z, rows[i])
                y0 = y0 + times(column[i].conjugate(), x)
                y1 = y1 + times(column[n + i].conjugate(), x)
                y2 = y2 + times(column[2 * n + i].conjugate(), x)
                y3 = y3 + times(column[3 * n + i].conjugate(), x)
            put(y, j, y0)
            put(y, j + 1, y1)
            put(y, j + 2, y2)
            put(y, j + 3, y3)
        for j in range(whole, columns):
            y0 = zero()
            for i in range(n):
                y0 = y0 + times(a[j * n + i].conjugate(), get(z, rows[i]))
            put(y, j, y0)

    @part
    def subtract(a: Any, n: int, columns: int, rows: Any, z: Any, y: Any) -> None:
        """z[rows] −= A y."""
        whole = columns - columns % 4
        for j in range(0, whole, 4):
            column = past(a, j * n)
            y0, y1, y2, y3 = get(y, j), get(y, j + 1), get(y, j + 2), get(y, j + 3)
            for i in range(n):
                x = get(z, rows[i]) - times(column[i], y0) - times(column[n + i], y1)
                put(z, rows[i], x - times(column[2 * n + i], y2) - times(column[3 * n + i], y3))
        for j in range(whole, columns):
            y0 = get(y, j)
            for i in range(n):
                put(z, rows[i], get(z, rows[i]) - times(a[j * n + i], y0))

    @part
    def sweep(steps: Any, lengths: tuple[int, ...], z: Any, y: Any, is_forward: bool) -> None:
        """One way through a stretch of the factors, in place."""
        count, rows, q = lengths[0] // STEP_SIZE, steps.rows, steps.values
        if is_forward:
            for step in range(count):
                sizes = past(steps.sizes, STEP_SIZE * step)
                m, pivots, positive, b = sizes[0], sizes[1], sizes[2], sizes[3]
                project(q, m, m, rows, z, y)
                subtract(past(q, m * m), b, pivots, past(rows, m), z, y)
                for j in range(m):
                    put(z, rows[j], zero() - get(y, j) if positive <= j < pivots else get(y, j))
                rows, q = past(rows, m + b), past(q, m * m + b * pivots)
            return
        rows, q = past(rows, lengths[1]), past(q, lengths[2])
        for step in range(count - 1, -1, -1):
            sizes = past(steps.sizes, STEP_SIZE * step)
            m, pivots, b = sizes[0], sizes[1], sizes[3]
            rows, q = past(rows, -m - b), past(q, -m * m - b * pivots)
            project(past(q, m * m), b, pivots, past(rows, m), z, y)
            for j in range(m):  # negated, so that subtracting from zero gives Q times it
                put(y, j, (get(y, j) if j < pivots else zero()) - get(z, rows[j]))
                put(z, rows[j], zero())
            subtract(q, m, m, rows, z, y)

    return sweep


_real_sweep = _sweep_for(_load_real, exchange, _real_times, inline(lambda: splat(0.0)))
_complex_sweep = _sweep_for(
    load, store, _complex_times, inline(lambda: join(splat(0.0), splat(0.0)))
)


# The kernels themselves are no closures, which numba could not find again in its cache.
@kernel
def substitute_real(steps: Steps, z: np.ndarray, spare: np.ndarray, is_forward: bool) -> None:
    lengths = steps.sizes.size, steps.rows.size, steps.values.size
    _real_sweep(bare(steps), lengths, bare(z), bare(spare), is_forward)


@kernel
def substitute_complex(steps: Steps, z: np.ndarray, spare: np.ndarray, is_forward: bool) -> None:
    lengths = steps.sizes.size, steps.rows.size, steps.values.size
    _complex_sweep(bare(steps), lengths, bare(z), bare(spare), is_forward)
