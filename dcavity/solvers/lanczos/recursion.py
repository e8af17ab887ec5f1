"""The Lanczos coefficients of a batch of start vectors, a stretch of steps at a time."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from dcavity.solvers.jit.lanes import ROW, empty_rows
from dcavity.solvers.lanczos.kernels import RECURSIONS
from dcavity.solvers.lanczos.layout import Layout

# The vectors of more rows than this outgrow the cache.
CACHED_ROWS = 2**16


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
        self._shares = [(k * slabs // threads, (k + 1) * slabs // threads) for k in range(threads)]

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
            run((6, 6 + 3 * steps), self._shares[0])
        else:
            for count in range(6, 6 + 3 * steps):
                if layout.slabs[count % 3, 0] < layout.slabs[count % 3, -1]:
                    passes = count, count + 1
                    others = [self._pool.submit(run, passes, own) for own in self._shares[1:]]
                    run(passes, self._shares[0])
                    for other in others:
                        other.result()
        if steps % 2:
            self._vectors = self._vectors[::-1]
        # In the order of the kernel's own sum, so that a stretch may end anywhere.
        dots, norms = sums[:, 1:].cumsum(axis=2)[:, :, -1].transpose(1, 0, 2)
        self._norms = norms[-2:]
        beta = np.sqrt(norms[1:-1])
        return dots[2:] / np.where(beta > 0, beta, np.inf), norms[2:].copy()
