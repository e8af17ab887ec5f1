"""v†(z − A)⁻¹v at every point z, for blocks of start vectors v.

The Lanczos coefficients of v make it a continued fraction, which is cut once its error is provably
small. Each point stops by itself.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import NamedTuple

import numpy as np

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.groups import count_threads
from dcavity.solvers.lanczos import pilot
from dcavity.solvers.lanczos.layout import lay_out
from dcavity.solvers.request import Request

BLOCK = 16  # vectors, one to a lane
MAX_STEPS = 50_000
# The error of a density, relative to it: the cut of the fraction, and rounding.
TRUNCATION = 1e-3
CUT = 0.75 * TRUNCATION
# The work between two looks at progress and Ctrl-C: about a tenth of a second.
_STRETCH = 10**8

# A block shows its noise well enough once every point is within this factor of its allowed error.
_NEARLY = 100

Report = Callable[[float], None]
# Takes Im v†(z − A)⁻¹v by vector and λ, and gives a truncation error that their noise would hide.
Harmless = Callable[[np.ndarray], float]


class Block(NamedTuple):
    """The results of a block by vector and λ, NaN where it or an earlier one did not converge."""

    green: np.ndarray  # v†(z − A)⁻¹v
    log: np.ndarray | None  # v† ln(z − A) v, for the resolvent
    radius: np.ndarray  # the most by which the cut of the fraction has moved `green`


def ladder(resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """Broadenings η in units of ε, and their weights in an integral over η from ε to infinity.

    The integrand is smooth in ln η, and falls as (norm / η)³, so it may end at 300 norms.
    """
    length = np.log(300 * max(resolution, 1))
    x, weight = np.polynomial.legendre.leggauss(int(2 * length) + 2)
    eta = np.exp(length * (x + 1) / 2)
    return eta, length / 2 * weight * eta


def workspace(rows: int, itemsize: int, points: int) -> int:
    """The bytes of one block."""
    return BLOCK * ((3 * itemsize + 2) * rows + 130 * points)


class Quadrature:
    """Runs blocks on one operator, and keeps track of the `steps` and of what has `converged`."""

    def __init__(
        self, operator: Operator, request: Request, harmless: Harmless | None = None
    ) -> None:
        self._harmless = harmless
        epsilon, size = request.epsilon, request.lam.size
        resolution = pilot.resolution(operator, epsilon)
        if resolution > pilot.DOUBLE_RESOLUTION:
            raise InputError(
                f"the spectrum is {resolution:.0e} times as wide as ε, and the Lanczos method "
                f"resolves {pilot.DOUBLE_RESOLUTION:.0e}. Raise epsilon, or choose another method."
            )
        dtype = pilot.precision(operator, request)
        layout = operator.derived(lay_out)
        self._unit = max(layout.unit, epsilon)
        value = (layout.value * (layout.unit / self._unit)).astype(dtype)
        self._layout = layout._replace(value=value)

        # The points z, by η and λ. The first η is ε; the others serve the logarithm.
        eta, weights = ladder(resolution) if request.resolvent else (np.empty(0), np.empty(0))
        self._weights: np.ndarray = weights
        eta = np.append(1.0, eta)[:, None]
        with np.errstate(over="ignore"):
            lam = (request.lam - operator.derived(pilot.centre_and_bound)[0]) / self._unit
        self._z = np.clip(lam, -1e300, 1e300) - 1j * (epsilon / self._unit) * eta
        self._cuts = np.repeat(np.maximum(CUT / eta**2, 1e-8), size)
        self._work = pilot.work(operator)
        self._max_steps = min(request.max_sweeps or MAX_STEPS, np.iinfo(np.int32).max)

        each = workspace(layout.rows, dtype.itemsize, self._z.size)
        require_memory(each, "the Lanczos method")
        # Threads share each step of a large matrix. On a small one, each runs its own block.
        self._slabs = layout.slabs.shape[1] - 1
        bytes_per_thread = 1 if self._slabs > 1 else each
        self._threads = count_threads(request, 1000 * self._work, 0, bytes_per_thread)
        self.steps, self.converged = np.zeros(size, np.int32), np.ones(size, bool)

    def blocks(
        self, starts: Iterable[np.ndarray], *, pooled: bool, report: Report
    ) -> Generator[Block, None, None]:
        """Solve each of `starts`, which have up to 16 columns of 0 and ±1. Close it to stop early.

        If `pooled`, the error is bounded for the mean over a block, and not for each vector.
        `report` hears how far the next block has come.
        """
        with ThreadPoolExecutor(self._threads) as pool:
            if self._threads > 1 and self._slabs == 1:
                solved = self._side_by_side(pool, starts, pooled, report)
            else:
                sharing = pool if self._threads > 1 else None
                solved = (self._solve(start, pooled, report, sharing) for start in starts)
            try:
                for block, steps in solved:
                    self.steps = np.maximum(self.steps, steps)
                    self.converged = self.converged & ~np.isnan(block.green[0])
                    yield block
                    if not self.converged.any():
                        return
            finally:
                solved.close()

    def _side_by_side(
        self, pool: ThreadPoolExecutor, starts: Iterable[np.ndarray], pooled: bool, report: Report
    ) -> Generator[tuple[Block, np.ndarray], None, None]:
        """Solve a block on each thread, and yield them in order, so that threads change nothing."""
        running: deque[tuple[Future[tuple[Block, np.ndarray]], list[float]]] = deque()
        waiting, closed = iter(starts), False

        def launch(start: np.ndarray) -> None:
            def note(fraction: float) -> None:
                if closed:
                    raise CancelledError
                reached[0] = fraction

            reached = [0.0]
            running.append((pool.submit(self._solve, start, pooled, note, None), reached))

        try:
            while True:
                for start in islice(waiting, self._threads + 1 - len(running)):
                    launch(start)
                if not running:
                    return
                future, reached = running.popleft()
                while not wait([future], timeout=0.1).done:
                    report(reached[0])
                yield future.result()
        finally:
            closed = True

    def _solve(
        self, start: np.ndarray, pooled: bool, report: Report, pool: ThreadPoolExecutor | None
    ) -> tuple[Block, np.ndarray]:
        from dcavity.solvers.lanczos.kernels import Recursion, extend_fractions  # imports numba

        report(0.0)
        threads = 1 if pool is None else min(self._threads, self._slabs)
        recursion, used = Recursion(self._layout, start, pool, threads), start.shape[1]
        z, alive = self._z.ravel(), self.converged
        state = np.zeros((z.size, 2, 3, BLOCK))
        state[:, :, 1, : BLOCK // 2] = 1  # the real part of each squared residual
        centre, radius = np.zeros((z.size, 2, BLOCK)), np.zeros((z.size, BLOCK))
        active, steps = np.flatnonzero(np.tile(alive, len(self._z))), np.zeros(z.size, np.int32)
        work = self._work + 20 * z.size
        shortest, longest = min(8 + 250_000 // work, 32), max(1, _STRETCH // work)
        taken, mean, cuts, harmless = 0, None, self._cuts.copy(), self._harmless
        while active.size and taken < self._max_steps:
            # A stretch overshoots by a few percent at most. It must not depend on `active`.
            stretch = min(max(shortest, taken // 16), longest)
            alpha, beta2 = recursion.advance(min(stretch, self._max_steps - taken))
            mean = alpha[0, :used, None, None] if mean is None else mean
            steps[active] = taken = taken + len(alpha)
            left, excess = extend_fractions(
                alpha, beta2, (z, cuts), active, (state, centre, radius), used, pooled
            )
            active = active[:left]
            if harmless and left and excess < _NEARLY:
                cuts[: alive.size] = harmless(
                    np.nan_to_num(centre[np.flatnonzero(alive), 1, :used].T)
                )
                harmless = None
            # The error falls exponentially with the steps.
            report(max(0.0, 1 + math.log(excess) / math.log(CUT)))

        green = (centre[:, 0, :used] + 1j * centre[:, 1, :used]).T.reshape(used, *self._z.shape)
        remote = np.abs(self._z) > 1e100  # where the kernel's squares may overflow
        green[:, remote] = 1 / self._z[remote]
        green[:, :, active % alive.size] = green[:, :, ~alive] = complex(np.nan, np.nan)
        log = self._logarithm(green, self._z - mean) if self._weights.size else None
        radii = np.where(remote[0], 0, radius[: alive.size, :used].T) / self._unit
        return Block(green[:, 0] / self._unit, log, radii), steps.reshape(self._z.shape).max(axis=0)

    def _logarithm(self, green: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """ln(z − A) = ln(z − α₁) + i ∫ dη [(λ − iη − A)⁻¹ − (λ − iη − α₁)⁻¹], from η = ε on."""
        integral = np.einsum("e,vel->vl", self._weights, green[:, 1:] - 1 / distance[:, 1:])
        return np.log(distance[:, 0]) + np.log(self._unit) - 1j * self._z[0].imag * integral
