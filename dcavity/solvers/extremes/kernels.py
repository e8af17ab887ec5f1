"""The compiled parts: Lanczos steps on a pair of vectors, and the levels of a tridiagonal matrix.

The entries of the two vectors take turns in memory, so a row of 16 numbers holds eight nodes.
"""

from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.lanes import (
    ROW,
    exchange,
    four_pairs,
    four_twice,
    imag,
    is_negative,
    item,
    join,
    load,
    real,
    splat,
    store,
)
from dcavity.solvers.jit.pointers import bare, fetch, past
from dcavity.solvers.jit.rows import read, spread, write
from dcavity.solvers.lanczos.layout import AHEAD, GROUP

RING = 8  # Lanczos vectors that `accumulate` takes in one pass
# Plain sums over a hub's entries are no longer than this, or they would lose digits.
_RUN = 256 * GROUP
# The density at a level halves with the broadening if it is continuous, and stays if it is a peak.
# In the wing of another peak it falls to a quarter.
_WING = 0.45


@inline
def _gather(matrix: Any, v: Any, start: int, end: int) -> Any:
    """Σ A_ij v_j over some entries, for the four rows of a group and both vectors."""
    _, column, value, stride, far = matrix
    sums = splat(0.0)
    for p in range(start, end, GROUP):
        if far:
            for k in range(GROUP):
                fetch(v, 2 * item(column, p + AHEAD + k))
        sums = sums + four_twice(past(value, p * stride)) * four_pairs(v, past(column, p))
    return sums


@part
def _multiply(matrix: Any, v: Any, start: int, end: int, out: Any) -> None:
    """A v on some groups."""
    for group in range(start, end):
        low, high = item(matrix[0], group), item(matrix[0], group + 1)
        sums = _gather(matrix, v, low, min(low + _RUN, high))
        if high - low > _RUN:
            for p in range(low + _RUN, high, _RUN):
                sums = sums + _gather(matrix, v, p, min(p + _RUN, high))
        exchange(out, group - start, sums)


@inline
def _total(scratch: Any, row: Any) -> Any:
    """The sum over a row for each of the two vectors."""
    write(scratch, 0, row)
    first = second = 0.0
    for k in range(0, ROW, 2):
        first, second = first + item(scratch, k), second + item(scratch, k + 1)
    return first, second


@inline
def _alternate(scratch: Any, first: float, second: float) -> Any:
    for k in range(0, ROW, 2):
        scratch[0, k], scratch[0, k + 1] = first, second
    return read(scratch, 0)


@inline
def _over(x: float, beta: float) -> float:
    """A vector that has spanned its invariant subspace stays zero."""
    return x / beta if beta > 0 else 0.0


@kernel
def advance(
    layout: Any, ring: Any, scratch: Any, alpha: Any, beta: Any, start: int, end: int, again: bool
) -> None:
    """The steps from `start` to `end` of β' v' = (A − α) v − β v₋, which fill `alpha` and `beta`.

    Step j reads β v from place j of the `ring`, and writes β' v' to the next. The first `outer`
    groups of the layout are nodes, and the rest up to `groups` hold Xᴴ v for a Gram operator.
    Steps that are taken `again` know α and β, and get the same bits in one pass instead of two.
    """
    first, column, value, stride, far, outer, groups = layout
    matrix = bare(first), bare(column), bare(value), stride, far
    places, length, rows, chunk = len(ring), ring.shape[1], (outer + 1) // 2, len(scratch)
    zero = spread(0.0)
    for j in range(start, end):
        here, before = j % places * length, (j + places - 1) % places * length
        after, v = (j + 1) % places * length, past(bare(ring), here * ROW)
        inner = past(v, 2 * GROUP * outer)
        _multiply(matrix, v, outer, groups, inner)
        a = _alternate(scratch, _over(1.0, beta[0, j]), _over(1.0, beta[1, j]))
        b = c = zero
        if j:
            b0, b1 = _over(beta[0, j], beta[0, j - 1]), _over(beta[1, j], beta[1, j - 1])
            b = _alternate(scratch, b0, b1)
        if again:
            c = _alternate(scratch, _over(alpha[0, j], beta[0, j]), _over(alpha[1, j], beta[1, j]))
        dot = zero
        for low in range(0, rows, chunk):
            high = min(low + chunk, rows)
            _multiply(matrix, v, 2 * low, min(2 * high, outer), bare(scratch))
            if 2 * high > outer:  # The last row has a group that holds no nodes.
                for k in range(2 * GROUP):
                    inner[k] = scratch[high - low - 1, 2 * GROUP + k] = 0.0
            some = zero
            for r in range(low, high):
                fresh = a * read(scratch, r - low) - b * read(ring, before + r)
                fresh = fresh - c * read(ring, here + r)
                write(ring, after + r, fresh)
                some = some + fresh * read(ring, here + r)
            dot = dot + some
        if again:
            continue
        dot0, dot1 = _total(scratch, dot)
        alpha[0, j], alpha[1, j] = _over(dot0, beta[0, j]), _over(dot1, beta[1, j])
        c = _alternate(scratch, _over(alpha[0, j], beta[0, j]), _over(alpha[1, j], beta[1, j]))
        dot = zero
        for high in range(rows, 0, -chunk):  # backwards, to begin with what is in the cache
            some = zero
            for r in range(max(high - chunk, 0), high):
                fresh = read(ring, after + r) - c * read(ring, here + r)
                write(ring, after + r, fresh)
                some = some + fresh * fresh
            dot = dot + some
        dot0, dot1 = _total(scratch, dot)
        beta[0, j + 1], beta[1, j + 1] = np.sqrt(dot0), np.sqrt(dot1)


@kernel
def accumulate(ring: Any, factors: Any, start: int, left: Any, sums: Any) -> None:
    """sums[i] += Σ_j factors[i, start + j] × ring[j], for each i that has terms `left`."""
    length, rows = ring.shape[1], sums.shape[1]
    for low in range(0, rows, 16):
        for i in range(len(sums)):
            if left[i] <= 0:
                continue
            first = i * factors.shape[1] + start
            f0, f1 = read(factors, first), read(factors, first + 1)
            f2, f3 = read(factors, first + 2), read(factors, first + 3)
            f4, f5 = read(factors, first + 4), read(factors, first + 5)
            f6, f7 = read(factors, first + 6), read(factors, first + 7)
            for r in range(low, min(low + 16, rows)):
                x = f0 * read(ring, r) + f1 * read(ring, length + r)
                x = x + f2 * read(ring, 2 * length + r) + f3 * read(ring, 3 * length + r)
                x = x + f4 * read(ring, 4 * length + r) + f5 * read(ring, 5 * length + r)
                x = x + f6 * read(ring, 6 * length + r) + f7 * read(ring, 7 * length + r)
                write(sums, i * rows + r, read(sums, i * rows + r) + x)


@part
def _count_below(alpha: Any, beta: Any, sturm: Any) -> None:
    """Fill the second row of `sturm` with the number of eigenvalues below each of the first."""
    shifts = load(sturm, 0)
    low = high = splat(np.inf)
    low_count = high_count = splat(0.0)
    for j in range(len(alpha)):
        a, b2 = item(alpha, j), item(beta, j) * item(beta, j)
        low, high = a - real(shifts) - b2 / low, a - imag(shifts) - b2 / high
        low_count, high_count = low_count + is_negative(low), high_count + is_negative(high)
    store(sturm, 1, join(low_count, high_count))


@part
def _bracket(alpha: Any, beta: Any, low: float, norm: float, sturm: Any) -> Any:
    """Bounds on the lowest eigenvalue above `low`, or infinities if there is none."""
    for k in range(ROW):
        sturm[0, k] = low
    _count_below(alpha, beta, sturm)
    below, high = sturm[1, 0], 1.01 * norm
    if below == len(alpha):
        return np.inf, np.inf
    for _ in range(13):  # 17¹³ = 1e16
        for k in range(ROW):
            sturm[0, k] = low + (high - low) * (k + 1) / (ROW + 1)
        _count_below(alpha, beta, sturm)
        for k in range(ROW):
            if sturm[1, k] > below:
                high = sturm[0, k]
                break
            low = sturm[0, k]
    return low, high


@part
def _mass(alpha: Any, beta: Any, value: float, width: float) -> float:
    """The start vector's weight under a Lorentzian of height one, from its continued fraction."""
    x = y = 0.0
    for j in range(len(alpha) - 1, -1, -1):
        b2 = item(beta, j + 1) * item(beta, j + 1)
        x, y = value - item(alpha, j) - b2 * x, width + b2 * y
        inverse = 1 / (x * x + y * y)
        x, y = x * inverse, y * inverse
    return width * y


@part
def _shortest_vector(alpha: Any, beta: Any, value: float, aim: float, work: Any) -> int:
    """The fewest Lanczos vectors that combine to a residual below `aim`, or 0 if none do.

    The combination y, left in ``work[4]``, has the least ‖(T − value) y‖ for y₀ = 1. With T − value
    = Q R by Givens rotations, y is a multiple of R⁻¹ q, where Rᵀ q = e₀. Later vectors would add
    only copies of the state, since the recursion loses its orthogonality once a level converges.
    """
    cos = older_cos = 1.0
    sin = older_sin = q = older_q = squares = 0.0
    target = 1e6 * aim
    for j in range(len(alpha)):
        upper, lower = item(beta, j) if j else 0.0, item(beta, j + 1)
        far, upper = older_sin * upper, older_cos * upper
        near = cos * upper + sin * (item(alpha, j) - value)
        diagonal = cos * (item(alpha, j) - value) - sin * upper
        inverse = 1 / max(np.sqrt(diagonal * diagonal + lower * lower), 1e-10 * aim)
        older_cos, older_sin, cos, sin = cos, sin, diagonal * inverse, lower * inverse
        older_q, q = q, ((0.0 if j else 1.0) - near * q - far * older_q) * inverse
        work[0, j], work[1, j], work[2, j], work[3, j] = inverse, near, far, q
        squares += q * q
        if squares * target * target < 1 and j < len(alpha) - 1:
            continue
        carried = farther = length = 0.0
        for i in range(j, -1, -1):
            y = (work[3, i] / squares - carried) * work[0, i]
            carried, farther = farther + work[1, i] * y, work[2, i] * y
            work[4, i] = y
            length += y * y
        if squares * length * aim * aim >= 1:
            return j + 1
        target = max(aim * np.sqrt(length), 0.03 / np.sqrt(squares))
    return 0


@kernel
def next_level(
    alpha: Any, beta: Any, above: float, norm: float, aim: float, sturm: Any, work: Any
) -> tuple[float, int]:
    """The lowest level above a bound, and the length of its vector in ``work[4]``.

    The length is 0 if the level has not converged, and the level is infinite if there is none.
    Rounding gives T spurious eigenvalues with next to no weight. So an eigenvalue counts only if it
    makes a peak in the density at a broadening of `aim` / 4.
    """
    while True:
        low, above = _bracket(alpha, beta, above, norm, sturm)
        value = (low + above) / 2
        if value == np.inf:
            return value, 0
        if _mass(alpha, beta, value, aim / 8) > _WING * _mass(alpha, beta, value, aim / 4):
            return value, _shortest_vector(alpha, beta, value, aim, work)
