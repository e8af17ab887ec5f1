"""g(z) at η > 0 from its definition, by inverting a dense matrix at each point."""

import numpy as np

from dcavity.resources import require_memory
from dcavity.solvers.plane.components import Components, stacked
from dcavity.solvers.plane.contours import pole

_ENTRIES_PER_CALL = 2**19


class DenseField:
    """Tr M† (η² + M M†)⁻¹ with M = z − A, summed over the `chosen` components."""

    def __init__(self, components: Components, chosen: np.ndarray, eta: float) -> None:
        self.eta, self.stacks = eta, []
        for size in np.unique(components.sizes[chosen]).tolist():
            require_memory(256 * size**2, f"the exact density of {size:,} nodes at epsilon > 0")
            nodes = np.flatnonzero((chosen & (components.sizes == size))[components.labels])
            blocks = stacked(components.given[nodes][:, nodes], size)
            if size == 1:  # these are many, and mostly alike
                self.stacks.append(np.unique(blocks, axis=0, return_counts=True))
            else:
                self.stacks.append((blocks, np.ones(len(blocks), int)))

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, source = np.unique(z, return_inverse=True)
        g = np.zeros(z.size, complex)
        for blocks, copies in self.stacks:
            step = max(1, _ENTRIES_PER_CALL // blocks.size)
            for start in range(0, z.size, step):
                g[start : start + step] += self._traces(blocks, z[start : start + step]) @ copies
        return g[source], np.zeros(source.size, np.int32)

    def _traces(self, blocks: np.ndarray, z: np.ndarray) -> np.ndarray:
        size = blocks.shape[-1]
        shifted = z[:, None, None, None] * np.eye(size) - blocks
        if size == 1:
            return pole(shifted[..., 0, 0], self.eta)
        # The wanted matrix is a block of this one's inverse. M M† would square the condition.
        eta = np.broadcast_to(self.eta * np.eye(size), shifted.shape)
        doubled = np.block([[eta, shifted], [-shifted.conj().swapaxes(-1, -2), eta]])
        return np.trace(np.linalg.inv(doubled)[..., size:, :size], axis1=-2, axis2=-1)
