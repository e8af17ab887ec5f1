"""The compiled half of the method: the recursion over a `Layout`, and its continued fractions.

Both work on 16 start vectors at once, one to a SIMD lane.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import (
    ROW,
    abs2,
    empty_rows,
    imag,
    item,
    join,
    load,
    prefetch,
    real,
    splat,
    sqrt,
    store,
)
from dcavity.solvers.jit.rows import read, spread, write
from dcavity.solvers.lanczos.layout import AHEAD, GROUP, Layout

# The vectors of more rows than this outgrow the cache.
CACHED_ROWS = 2**16
# Plain sums are no longer than this, or single precision would lose digits on hubs and large N.
_RUN = 32


class Recursion:
    """The vectors are not reorthogonalised: that only delays the quadrature, it does not bias it.

    `start` has a column of 0 and ±1 for each vector. The precision is that of the layout's values.
    With a `pool`, each pass is shared among `threads`.
    """

    def __init__(
        self, layout: Layout, start: np.ndarray, pool: Executor | None, threads: int
    ) -> None:
        self._layout, self._pool = layout, pool
        rows, dtype, uniform = layout.rows, layout.value.dtype, layout.value.size == 1
        self._matrix = layout.first, layout.column, layout.value, uniform, rows > CACHED_ROWS
        v, w = (empty_rows(rows * dtype.itemsize // 8).view(dtype).reshape(-1, ROW) for _ in "vw")
        v[:], w[:] = 0, 0
        # Without a floor, the front that spreads from one node would be slow, subnormal numbers.
        v[layout.place, : start.shape[1]] = start + np.finfo(dtype).tiny ** dtype.type(0.4)
        self._vectors = v, w
        self._norms = np.zeros((2, ROW))  # the squares of w and of v
        self._norms[1, : start.shape[1]] = np.count_nonzero(start, axis=0)
        slabs = layout.slabs.shape[1] - 1
        self._slabs = [(k * slabs // threads, (k + 1) * slabs // threads) for k in range(threads)]

    def advance(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """α and β² of the next `steps`, with a column for each lane."""
        layout, dtype = self._layout, self._layout.value.dtype
        sums = np.zeros((2 + steps, 3, layout.slabs.shape[1] - 1, ROW))
        sums[:2, 2, 0] = self._norms
        recur: Callable[..., None] = RECURSIONS[dtype.type]

        def run(passes: tuple[int, int], own: tuple[int, int]) -> None:
            factors = np.zeros((3, ROW), dtype)
            recur(self._matrix, layout.slabs, self._vectors, factors, sums, passes, own)

        if self._pool is None:
            run((6, 6 + 3 * steps), self._slabs[0])
        else:
            for count in range(6, 6 + 3 * steps):
                if layout.slabs[count % 3, 0] < layout.slabs[count % 3, -1]:
                    passes = count, count + 1
                    others = [self._pool.submit(run, passes, own) for own in self._slabs[1:]]
                    run(passes, self._slabs[0])
                    for other in others:
                        other.result()
        if steps % 2:
            self._vectors = self._vectors[::-1]
        # In the order of the kernel's own sum, so that a stretch may end anywhere.
        dots, norms = sums[:, 1:].cumsum(axis=2)[:, :, -1].transpose(1, 0, 2)
        self._norms = norms[-2:]
        beta = np.sqrt(norms[1:-1])
        return dots[2:] / np.where(beta > 0, beta, np.inf), norms[2:].copy()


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


@inline
def _deepen(z: Any, alpha: Any, beta2: Any, fraction: Any) -> Any:
    """One more level of 1 / (z − α₁ − β₁² / (z − α₂ − …)), from the top down."""
    green, residual2, feedback = fraction
    inverse = 1.0 / (join(real(z) - alpha, imag(z)) - feedback)
    feedback = beta2 * inverse
    residual2 = residual2 * inverse
    return green + residual2, residual2 * feedback, feedback


@inline
def _disc(z: Any, fraction: Any) -> Any:
    """The centre and radius of Weyl's disc, which holds the whole fraction however it goes on.

    The rest adds residual² / (D − feedback), and all that is known of D is Im D ≤ Im z.
    """
    green, residual2, feedback = fraction
    half = 0.5 / (imag(feedback) - imag(z))
    return green + half * join(-imag(residual2), real(residual2)), half * sqrt(abs2(residual2))


@inline
def _error(centre: Any, radius: Any, j: int, used: int, pooled: bool) -> float:
    """The radius over the density: of the mean over the vectors, or of the worst one."""
    worst = radii = densities = 0.0
    for m in range(used):
        density = centre[j, 1, m] + 1e-290
        radii, densities = radii + radius[j, m], densities + density
        worst = max(worst, radius[j, m] / density if density > 0 else np.inf)
    return radii / densities if pooled and densities > 0 else worst


@kernel
def extend_fractions(
    alpha: Any, beta2: Any, points: Any, active: Any, fractions: Any, used: int, pooled: bool
) -> tuple[int, float]:
    """Add the levels `alpha` and `beta2` at the `active` points, and move their discs.

    `points` holds z and the error allowed there. A point has three rows of state for each eight
    vectors, and two for the centres: Re and Im. Those whose error is still too large move to the
    front of `active`. Returns their number, and by what factor the worst is too large.
    """
    (where, allowed), (state, centre, radius) = points, fractions
    left, worst = 0, 1.0
    for j in active:
        z = join(splat(where[j].real), splat(where[j].imag))
        low = load(state, 6 * j), load(state, 6 * j + 1), load(state, 6 * j + 2)
        high = load(state, 6 * j + 3), load(state, 6 * j + 4), load(state, 6 * j + 5)
        for k in range(len(alpha)):
            a, b2 = load(alpha, k), load(beta2, k)
            low, high = _deepen(z, real(a), real(b2), low), _deepen(z, imag(a), imag(b2), high)
        for k in range(3):
            store(state, 6 * j + k, low[k])
            store(state, 6 * j + 3 + k, high[k])
        (low_centre, low_radius), (high_centre, high_radius) = _disc(z, low), _disc(z, high)
        store(centre, 2 * j, join(real(low_centre), real(high_centre)))
        store(centre, 2 * j + 1, join(imag(low_centre), imag(high_centre)))
        store(radius, j, join(low_radius, high_radius))
        excess = _error(centre, radius, j, used, pooled) / allowed[j]
        if not excess <= 1:
            active[left], left, worst = j, left + 1, max(worst, excess)
    return left, worst
