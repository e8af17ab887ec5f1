"""The passes of the Lanczos recursion over a `Layout`, for 16 start vectors at once."""

from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import ROW, item, prefetch
from dcavity.solvers.lanczos.layout import AHEAD, GROUP
from dcavity.solvers.lanczos.rows import read, spread, write

# Plain sums are no longer than this, or single precision would lose digits on hubs and large N.
_RUN = 32


@inline
def _add(total: Any, lost: Any, term: Any) -> Any:
    """One step of Kahan's compensated sum."""
    term = term - lost
    new = total + term
    return new, (new - total) - term


@inline
def _gather(matrix: Any, v: Any, start: int, end: int, zero: Any) -> Any:
    """Σ A_ij v_j over some entries, for each of the four rows of a group."""
    _, column, value, uniform, far = matrix
    a = b = c = d = zero
    if far:
        for p in range(start + AHEAD, end + AHEAD):
            prefetch(v, item(column, p))
    if uniform:
        for p in range(start, end, GROUP):
            a, b = a + read(v, item(column, p)), b + read(v, item(column, p + 1))
            c, d = c + read(v, item(column, p + 2)), d + read(v, item(column, p + 3))
        weight = spread(item(value, 0))
        return weight * a, weight * b, weight * c, weight * d
    for p in range(start, end, GROUP):
        a = a + spread(item(value, p)) * read(v, item(column, p))
        b = b + spread(item(value, p + 1)) * read(v, item(column, p + 1))
        c = c + spread(item(value, p + 2)) * read(v, item(column, p + 2))
        d = d + spread(item(value, p + 3)) * read(v, item(column, p + 3))
    return a, b, c, d


@inline
def _product(matrix: Any, v: Any, group: int, zero: Any) -> Any:
    """The four rows of A v."""
    start, end = item(matrix[0], group), item(matrix[0], group + 1)
    if end - start <= GROUP * _RUN:
        return _gather(matrix, v, start, end, zero)
    a = b = c = d = (zero, zero)
    for p in range(start, end, GROUP * _RUN):
        run = _gather(matrix, v, p, min(p + GROUP * _RUN, end), zero)
        a, b = _add(a[0], a[1], run[0]), _add(b[0], b[1], run[1])
        c, d = _add(c[0], c[1], run[2]), _add(d[0], d[1], run[3])
    return a[0], b[0], c[0], d[0]


@inline
def _multiply(matrix: Any, v: Any, w: Any, factors: Any, start: int, end: int) -> Any:
    """w ← a A v − b w on some groups, with a and b the first two `factors`. Returns v · w."""
    a, b, zero = read(factors, 0), read(factors, 1), read(factors, 2)
    dot = lost = zero
    for group in range(start, end):
        product, part = _product(matrix, v, group, zero), zero
        for k in range(GROUP):
            fresh = a * product[k] - b * read(w, GROUP * group + k)
            write(w, GROUP * group + k, fresh)
            part = part + fresh * read(v, GROUP * group + k)
        dot, lost = _add(dot, lost, part)
    return dot


@inline
def _subtract(v: Any, w: Any, factors: Any, start: int, end: int) -> Any:
    """w ← w − a v on some groups. Returns w · w."""
    a, zero = read(factors, 0), read(factors, 2)
    dot = lost = zero
    # Backwards, so that each pass begins with what the last one left in the cache.
    for group in range(end - 1, start - 1, -1):
        part = zero
        for k in range(GROUP):
            fresh = read(w, GROUP * group + k) - a * read(v, GROUP * group + k)
            write(w, GROUP * group + k, fresh)
            part = part + fresh * fresh
        dot, lost = _add(dot, lost, part)
    return dot


@inline
def _total(sums: Any, step: int, phase: int, m: int) -> float:
    total = 0.0
    for slab in range(sums.shape[2]):
        total += sums[step, phase, slab, m]
    return total


@inline
def _inverse(x: float) -> float:
    """A vector that has spanned its invariant subspace stays zero."""
    return 1 / x if x > 0 else 0.0


def _recur(
    matrix: Any, slabs: Any, vectors: Any, factors: Any, sums: Any, passes: Any, own: Any
) -> None:
    """Run a range of `passes`, three to a step, on a range of slabs: β' v' = (A − α) v − β v₋.

    `vectors` are β v and β₋ v₋, which saves a pass to normalise them. They change places at each
    step. The passes form Xᴴ v for a Gram operator, then A v − β v₋, and then take α v off.
    They leave β α and β'² in ``sums[step, 1]`` and ``sums[step, 2]``, a part for each slab.
    """
    for count in range(passes[0], passes[1]):
        step, phase = count // 3, count % 3
        v, w = vectors[step % 2], vectors[1 - step % 2]
        for m in range(ROW):
            beta2 = _total(sums, step - 1, 2, m)
            if phase == 0:
                a, b = 1.0, 0.0
            elif phase == 1:
                a, b = np.sqrt(_inverse(beta2)), np.sqrt(_inverse(_total(sums, step - 2, 2, m)))
                b *= np.sqrt(beta2)
            else:
                a, b = _total(sums, step, 1, m) * _inverse(beta2), 0.0
            factors[0, m], factors[1, m] = a, b
        for slab in range(own[0], own[1]):
            start, end = slabs[phase, slab], slabs[phase, slab + 1]
            if phase == 2:
                dot = _subtract(v, w, factors, start, end)
            else:
                dot = _multiply(matrix, v, w if phase else v, factors, start, end)
            write(sums, (3 * step + phase) * sums.shape[2] + slab, dot)


# Each precision is compiled when it is first needed.
RECURSIONS = {np.float32: kernel(_recur), np.float64: kernel(_recur)}
