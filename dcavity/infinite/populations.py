"""One population at one point of a sweep: whether it can be solved, its cost and its arrays.

The work falls into parts that share nothing but the seed: the densities at one ε, and with
`localization` the two tests of the real solution. Each part can be cut along λ.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import numpy as np

from dcavity.ensembles import Ensemble
from dcavity.infinite.recursion import TREATED, EnsembleRecursion, is_giant, tree_of
from dcavity.resources import available_cores, available_memory, require_memory
from dcavity.solvers import costs
from dcavity.solvers.request import Arrays, Cost, Progress, Request
from dcavity.variables import LN_RHO

# The points of a piece share their random draws, which cost as much as solving forty.
_MOST_POINTS = 104
_PIECE_BYTES = 2**29
_LANES = 8  # points that the kernels solve at the cost of one


def refusal(ensemble: Ensemble, request: Request) -> str:
    """Why the limit cannot treat one point of a sweep as asked, or nothing if it can."""
    if not isinstance(ensemble, TREATED):
        return (
            f"population dynamics cannot treat the {ensemble.kind!r} ensemble "
            f"({type(ensemble).__name__}). It takes poisson, regular, degree-table, power-law, "
            "planted-partition, block-model and covariance."
        )
    if not request.epsilon:
        return (
            "population dynamics needs epsilon > 0. Try 0.05, or with continuous weights or "
            "disorder a tiny value such as 1e-8."
        )
    if is_giant(ensemble) and not tree_of(ensemble, split=True).fractions.any():
        return f"component = 'giant', but as N → ∞ there is none in {ensemble!r}"
    return ""


@dataclass(frozen=True, eq=False)
class Part:
    """The variables that one population of messages gives."""

    subject: str  # "density", or "growth" or "transfer", which do not depend on ε
    ensemble: Ensemble
    request: Request
    population: int
    sweeps: int

    def solve(self, stop: Event | None = None) -> Arrays:
        from dcavity.solvers.population.density import density
        from dcavity.solvers.population.growth import growth
        from dcavity.solvers.population.transfer import transfer_eigenvalue

        def recursion(population: int) -> EnsembleRecursion:
            ordered = self.subject != "density"
            return EnsembleRecursion(
                self.ensemble, population, split=self._split, ordered=ordered, stop=stop
            )

        request, whole = self.request, recursion(self.population)
        if self.subject == "density":
            return density(whole, request, self.sweeps)
        if self.subject == "growth":
            smaller = recursion(self.population // 10)
            return growth(whole, smaller, request.lam, self.sweeps, request.seed)
        tree = tree_of(self.ensemble, split=True)
        counted = np.isin(np.arange(tree.fractions.size), tree.blocks[tree.components >= 0])
        return transfer_eigenvalue(whole, counted, request.lam, self.sweeps, request.seed)

    @property
    def _split(self) -> bool:
        return self.subject == "growth" or (self.subject == "density" and is_giant(self.ensemble))

    def cost(self) -> Cost:
        """The time and memory of `solve`."""
        tree, request = tree_of(self.ensemble, split=self._split), self.request
        kinds, points = tree.blocks.size, request.lam.size
        members, links = kinds * self.population, 1 + tree.branching().sum(axis=1).max()
        memory = members * (300 + 32 * links + 48 * max(points, _LANES))
        draws, each_point = costs.POPULATION_DRAW * (1 + links), costs.POPULATION_MESSAGE * links
        seconds = 0.0
        if self.subject == "density":
            recorded = 70  # numbers for each sweep and point
            if request.localization:
                recorded += 6 * (LN_RHO.size + request.max_degree)
                each_point += costs.POPULATION_LOCALIZATION
            if request.resolvent:
                each_point += costs.POPULATION_RESOLVENT * links
            memory += 8 * recorded * self.sweeps * points
        elif self.subject == "growth":
            each_point = costs.POPULATION_GROWTH * links
        else:
            memory += kinds * (3e5 * points + 8e7)
            each_point += costs.POPULATION_SIDE
            seconds = costs.POPULATION_OPERATOR * kinds * points
        seconds += self.sweeps * (costs.POPULATION_SWEEP + members * (draws + points * each_point))
        return Cost(float(seconds), int(memory))

    def cut(self, least: int) -> list["Part"]:
        """Pieces that fit in memory, and `least` of them if there are points enough."""
        lam = self.request.lam
        count = max(-(-lam.size // _MOST_POINTS), self.cost().memory // _PIECE_BYTES + 1, least)
        groups = -(-lam.size // _LANES)
        width = _LANES * -(-groups // count)
        pieces = (lam[start : start + width] for start in range(0, lam.size, width))
        return [replace(self, request=replace(self.request, lam=piece)) for piece in pieces]


def parts_of(
    ensemble: Ensemble, request: Request, population: int, sweeps: int, *, is_first: bool = True
) -> list[Part]:
    """The work for one ε. Only the first ε needs the parts that do not depend on it."""
    subjects = ["density"]
    if request.localization and is_first:
        subjects += ["growth", "transfer"]
    return [Part(subject, ensemble, request, population, sweeps) for subject in subjects]


def population_cost(
    ensemble: Ensemble, request: Request, population: int, sweeps: int, *, is_first: bool = True
) -> Cost:
    """The time and memory of `solve_population` on one core, given `earlier` unless `is_first`."""
    parts = parts_of(ensemble, request, population, sweeps, is_first=is_first)
    each = [piece.cost() for part in parts for piece in part.cut(1)]
    return Cost(sum(cost.seconds for cost in each), max(cost.memory for cost in each))


def solve_population(
    ensemble: Ensemble,
    request: Request,
    population: int,
    sweeps: int,
    progress: Progress | None = None,
    *,
    earlier: Arrays | None = None,
) -> Arrays:
    """The variables of one population, each with its standard error.

    The numbers at one λ depend on the seed, but not on the threads or the rest of the grid.
    `earlier` is the result for the same seed at another ε, which spares what they have in common.
    """
    parts = parts_of(ensemble, request, population, sweeps, is_first=not earlier)
    found = dict(earlier or {})
    for arrays in solve_parts(parts, request.threads, progress):
        found |= arrays
    return found


def solve_parts(
    parts: Sequence[Part], threads: int | None, progress: Progress | None, client: Any = None
) -> list[Arrays]:
    """Solve the parts on so many threads, by default one for each core, or on a cluster."""
    threads = sum(client.nthreads().values()) if client else threads or available_cores()
    groups = [part.cut(-(-threads // len(parts))) for part in parts]
    pieces = [piece for group in groups for piece in group]
    memory, first = max(piece.cost().memory for piece in pieces), parts[0]
    require_memory(memory, f"population = {first.population} with sweeps = {first.sweeps}")

    def joined(results: Iterable[Arrays], report: Callable[[int, int], None]) -> list[Arrays]:
        solved = []
        for result in results:
            solved.append(result)
            report(len(solved), len(pieces))
        remaining = iter(solved)
        by_part = [[next(remaining) for _ in group] for group in groups]
        return [
            {name: np.concatenate([each[name] for each in group], axis=-1) for name in group[0]}
            for group in by_part
        ]

    report = progress or (lambda *_: None)
    if client:
        futures = [client.submit(piece.solve, pure=False) for piece in pieces]
        try:
            return joined((future.result() for future in futures), report)
        finally:
            client.cancel(futures)
    threads = int(np.clip(available_memory() // memory, 1, threads))
    if threads == 1:
        return joined(map(Part.solve, pieces), report)
    stop = Event()
    with ThreadPoolExecutor(threads) as pool:
        try:
            return joined(pool.map(lambda piece: piece.solve(stop), pieces), report)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
