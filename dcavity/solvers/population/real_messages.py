"""A population of real messages, at ε = 0."""

import numpy as np

from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.jit.lanes import LANES, is_negative, item, lane, splat
from dcavity.solvers.population.real_lanes import empty_lanes, in_lanes, off_zero, read, write
from dcavity.solvers.population.recursion import Recursion

_NEAR_A_POLE = 0.01  # in typical weights


class RealPopulation:
    """The real messages at several λ. All see the same random numbers."""

    def __init__(self, recursion: Recursion, lam: np.ndarray, seed: int) -> None:
        self.recursion, self.lam, self._lanes = recursion, lam, in_lanes(lam)
        self.rng = np.random.default_rng(seed).spawn(3)[2]
        self.members = recursion.members(self.rng, None)
        self._pools = empty_lanes(len(self._lanes), self.members.energy.size)
        self._pools[:] = self.rng.standard_cauchy(self.members.energy.size)[:, None]
        self._near_poles = np.zeros(self._lanes.shape)

    def renew(self, *, is_recorded: bool = True) -> None:
        self.members = self.recursion.members(self.rng, self.members)
        near_poles = self._near_poles if is_recorded else np.zeros(self._lanes.shape)
        _renew(self._pools, self._lanes, *self.members, self.recursion.is_laplacian, near_poles)

    def warm_up(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self.renew(is_recorded=False)

    def met_a_pole(self) -> np.ndarray:
        """For each λ, whether a member came close to a resonance in a recorded sweep."""
        return self._near_poles.ravel()[: self.lam.size] > 0

    def messages(self) -> np.ndarray:
        """A copy of the messages, by λ, block and member."""
        return self._by_block(self._pools.swapaxes(1, 2).copy())

    def fields(self, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
        """The field a of these nodes, by λ, block and member."""
        found = np.empty((self._lanes.size, self._pools.shape[1]))
        _fields(self._pools, self._lanes, *nodes[:4], found)
        return self._by_block(found)

    def _by_block(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._lanes.size, -1, self.recursion.population)[: self.lam.size]


@kernel
def _renew(
    pools: np.ndarray,
    lam: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    coupling: np.ndarray,
    bias: np.ndarray,
    is_laplacian: bool,
    near_poles: np.ndarray,
) -> None:
    """In place, because in a clean band a population that is renewed at once never settles."""
    for group in range(len(pools)):
        pool, count = pools[group], read(near_poles, group)
        for member in range(len(pool)):
            field = slope[member] * read(lam, group) - splat(energy[member])
            for link in range(first[member], first[member + 1]):
                field = field - read(pool, item(chosen, link))
            top, below = splat(coupling[member]), field
            if is_laplacian:
                top, below = top * field, field - top
            count = count + is_negative(abs(below) - splat(_NEAR_A_POLE * slope[member]))
            write(pool, member, bias[member] + top / off_zero(below))
        write(near_poles, group, count)


@kernel
def _fields(
    pools: np.ndarray,
    lam: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    found: np.ndarray,
) -> None:
    for group in range(len(pools)):
        pool, rows = pools[group], found[group * LANES :]
        for node in range(energy.size):
            field = slope[node] * read(lam, group) - splat(energy[node])
            for link in range(first[node], first[node + 1]):
                field = field - read(pool, item(chosen, link))
            for k in range(LANES):
                rows[k, node] = lane(field, k)
