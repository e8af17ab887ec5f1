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
    load,
    only_if,
    splat,
    sqrt,
    store,
)
from dcavity.solvers.population.real_lanes import smaller, write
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
        self.left = np.ones((len(pools), LANES))  # the mean of |δx| / Im x

    def follow(self, members: Members, is_laplacian: bool) -> None:
        """Carry it through the sweep that has just renewed these members."""
        is_alive = self.left > 0
        for group in np.flatnonzero(is_alive.any(axis=1)):
            arrays = members.first, members.chosen, members.coupling, members.bias
            _follow(
                self._pools[group], self._changes[group], *arrays, is_laplacian, self.left[group]
            )
        self.left = np.where(is_alive & (self.left > _DEAD), self.left, 0.0)

    def effect(self, z: np.ndarray, roots: Roots) -> tuple[np.ndarray, np.ndarray]:
        """The complex shift of the mean Δ of these roots, and their mean Im Δ, both broadened."""
        sums = np.zeros((len(self._pools), 2, 2, LANES))
        for group in np.flatnonzero(self.left.any(axis=1)):
            found = sums[group].reshape(2, ROW)
            _effect(self._pools[group], self._changes[group], z[group:], *roots, found)
        sums = np.where(self.left[:, None, None] > 0, sums / roots.energy.size, 0.0)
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
    left: np.ndarray,
) -> None:
    total = splat(0.0)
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
            relative = sqrt(abs2(1.0 / imag(message) * change))
            total = total + only_if(imag(message), smaller(relative, splat(1.0)))
        store(changes, member, change)
    write(left, 0, 1 / len(pool) * total)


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
