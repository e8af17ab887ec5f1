"""Cut the grids of population dynamics into tasks, and solve them here or on a cluster."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from dcavity.console import progress_bar
from dcavity.infinite.recursions import EnsembleRecursion
from dcavity.resources import require_memory
from dcavity.solvers.jit.lanes import LANES
from dcavity.solvers.request import Arrays
from dcavity.variables import LN_RHO

# The points of a task share their random draws, which cost as much as solving forty.
_POINTS_PER_TASK = 104
_TASK_BYTES = 2**29


class Study(NamedTuple):
    """One of the solver's functions, for one ensemble at these values of z or λ."""

    function: Callable[..., Arrays]
    recursion: EnsembleRecursion
    points: np.ndarray
    sweeps: int
    seed: int
    options: dict[str, bool]

    def solve(self) -> Arrays:
        return self.function(self.recursion, self.points, self.sweeps, self.seed, **self.options)

    def cut(self, least: int) -> list["Study"]:
        """Tasks that fit in memory, and `least` of them if each still fills the lanes."""
        population, size = self.recursion.population, self.points.size
        members = population * self.recursion.components.size
        recorded = 50 + 6 * LN_RHO.size * self.options.get("localization", False)
        per_point = 32 * members + 8 * recorded * self.sweeps
        width = int(np.clip(_TASK_BYTES // per_point // LANES * LANES, LANES, _POINTS_PER_TASK))
        require_memory(
            per_point * min(width, max(size, LANES))
            + members * (300 + 32 * self.recursion.tree.links()),
            f"population = {population} with sweeps = {self.sweeps}",
        )
        tasks = max(-(-size // width), min(least, size // LANES))
        return [self._replace(points=part) for part in np.array_split(self.points, tasks)]


def solve_all(studies: list[Study], client: Any, progress: bool) -> Arrays:
    """Each variable, with a first axis for the studies that give it and a last for their points."""
    threads = 1 if client is None else sum(client.nthreads().values())
    groups = [study.cut(threads // len(studies)) for study in studies]
    tasks = [task for group in groups for task in group]
    results = []
    with progress_bar("population dynamics") if progress else nullcontext() as update:
        for result in _results(tasks, client):
            results.append(result)
            if update:
                update(len(results), len(tasks))
    found, remaining = defaultdict(list), iter(results)
    for group in groups:
        parts = [next(remaining) for _ in group]
        for name in parts[0]:
            found[name].append(np.concatenate([part[name] for part in parts], axis=-1))
    return {name: np.stack(values) for name, values in found.items()}


def _results(tasks: list[Study], client: Any) -> Iterator[Arrays]:
    if client is None:
        yield from map(Study.solve, tasks)
        return
    futures = [client.submit(task.solve, pure=False) for task in tasks]
    try:
        yield from (future.result() for future in futures)
    finally:
        client.cancel(futures)
