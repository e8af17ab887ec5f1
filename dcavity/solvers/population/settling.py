"""Whether a population has settled: how much of a disturbance is left while it is recorded.

Halfway through the warm-up each message x is given a change i Im x, which is then carried along
to first order. A step of the recursion maps the upper half-plane into itself, so |δx| / Im x
cannot grow. It falls at the rate at which the population forgets its past.
"""

import numpy as np

from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    abs2,
    empty_rows,
    imag,
    item,
    join,
    larger,
    load,
    only_if,
    splat,
    sqrt,
    store,
)
from dcavity.solvers.population.real_lanes import write
from dcavity.solvers.population.recursion import Members, Roots

_DEAD = 1e-4  # what is left of a disturbance when it is no longer followed
# The roots are broadened by this, in typical weights, or a single resonance would give the shift.
_BROADENING = 0.1


class Disturbance:
    """The change δx of every message in `pools`, which has a pool for each group of LANES z."""

    def __init__(self, pools: np.ndarray) -> None:
        self._pools = pools
        self._changes = empty_rows(pools.size // ROW).reshape(pools.shape)
        self._changes[..., :LANES], self._changes[..., LANES:] = 0.0, pools[..., LANES:]
        self._is_alive = np.ones((len(pools), LANES), bool)
        # The relative effect on quantities such as ln Im x. Changes of unlike phase cancel in the
        # first order, so it is the larger of |mean(δx / Im x)| and mean(|δx / Im x|²).
        self.left = np.ones((len(pools), LANES))

    def follow(self, members: Members, is_laplacian: bool) -> None:
        """Carry the disturbance through the sweep that has just renewed these members."""
        if not self._is_alive.any():
            return
        means = np.zeros((len(self._pools), 3, LANES))
        arrays = members.first, members.chosen, members.coupling, members.bias
        for group in np.flatnonzero(self._is_alive.any(axis=1)):
            _follow(self._pools[group], self._changes[group], *arrays, is_laplacian, means[group])
        re, im, square = means.swapaxes(0, 1)
        self._is_alive &= square > _DEAD**2
        self.left = np.where(self._is_alive, np.maximum(np.hypot(re, im), square), 0.0)

    def effect(self, z: np.ndarray, roots: Roots) -> tuple[np.ndarray, np.ndarray]:
        """The complex shift of the mean Δ of these roots, and their mean Im Δ, both broadened."""
        sums = np.zeros((len(self._pools), 2, 2, LANES))
        for group in np.flatnonzero(self._is_alive.any(axis=1)):
            _effect(self._pools[group], self._changes[group], z[group:], *roots, sums[group])
        sums = np.where(self._is_alive[:, None, None], sums / roots.energy.size, 0.0)
        return sums[:, 0, 0] + 1j * sums[:, 0, 1], sums[:, 1, 1]


@kernel
def _follow(
    pool: np.ndarray,
    changes: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    coupling: np.ndarray,
    bias: np.ndarray,
    is_laplacian: bool,
    means: np.ndarray,
) -> None:
    total, squares = join(splat(0.0), splat(0.0)), splat(0.0)
    for member in range(len(pool)):
        change, c = join(splat(0.0), splat(0.0)), coupling[member]
        if c:
            for link in range(first[member], first[member + 1]):
                change = change + load(changes, item(chosen, link))
            # The message's derivative is (w / a)², and w / a follows from the message itself.
            message = load(pool, member)
            if is_laplacian:
                ratio = 1 / c * (message - c)
            else:
                ratio = 1 / np.sqrt(c) * (message - bias[member])
            change = ratio * (ratio * change)
            relative = only_if(imag(message), 1.0 / imag(message)) * change
            # Rounding can take it beyond 1 where w / a is tiny.
            relative = 1.0 / larger(sqrt(abs2(relative)), splat(1.0)) * relative
            total, squares = total + relative, squares + abs2(relative)
        store(changes, member, change)
    store(means, 0, 1 / len(pool) * total)
    write(means, 2, 1 / len(pool) * squares)


@kernel
def _effect(
    pool: np.ndarray,
    changes: np.ndarray,
    z: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    sums: np.ndarray,
) -> None:
    shifts = deltas = zero = join(splat(0.0), splat(0.0))
    broadened = load(z, 0) - join(splat(0.0), splat(_BROADENING))
    for root in range(energy.size):
        field, change = broadened - (centre[root] + energy[root]), zero
        for link in range(first[root], first[root + 1]):
            field = field - factor[root] * load(pool, item(chosen, link))
            change = change + factor[root] * load(changes, item(chosen, link))
        delta = 1.0 / field
        shifts, deltas = shifts + delta * (delta * change), deltas + delta
    store(sums, 0, shifts)
    store(sums, 1, deltas)
