"""Which of a plan's samples are done, which have failed, and which are still wanted."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from dcavity.runner.plan import Plan
from dcavity.runner.stopping import Stopping
from dcavity.store.chunks import Chunk, Point, Store
from dcavity.store.damage import each_chunk, find_damage, set_flags
from dcavity.store.metadata import Document, LostRootError, find_store, schema_of
from dcavity.store.repair import recover_root
from dcavity.store.schema import Schema


class Ledger:
    """A run's knowledge of its store. It reads the store, and never writes to it."""

    def __init__(self, plan: Plan) -> None:
        self._plan, experiment = plan, plan.experiment
        self._ranks = {point: rank for rank, point in enumerate(plan.sweep)}
        self._stopping = Stopping(plan.target) if plan.target else None
        self.root: Document | None = None
        self.store: Store | None = None
        self.done = np.zeros((*map(len, experiment.ensemble.swept.values()), 0), dtype=bool)
        self.damage: dict[Chunk, tuple[np.ndarray, list[str]]] = {}
        self.failed: dict[Point, set[int]] = defaultdict(set)  # in this run
        self.abandoned: set[Point] = set()
        # With a target error, these begin as the most that each point can come to need.
        self.wanted = dict.fromkeys(plan.sweep, experiment.samples)
        self.expected = dict(self.wanted)

        try:
            root, self.has_lost_root = find_store(plan.files, experiment), False
        except LostRootError:
            root, self.has_lost_root = recover_root(plan.files, plan.schema), True
        if root is None:
            self.chunk_length = plan.schema.chunk_length()
        else:
            store = self.open(root)
            started = set(store.started())
            others = {chunk for chunk in started if not self._is_mine(chunk)}
            self.verify(started - others)
            for chunk, flags in each_chunk(store.flags, others):
                set_flags(self.done, chunk, flags)
        self.aim(settled_only=True)

    @property
    def total(self) -> int:
        return sum(self.wanted.values())

    @property
    def schema(self) -> Schema:
        """The layout that the store has or will get, with the samples that this run asks for."""
        if self.root is None:
            return self._plan.schema
        return replace(schema_of(self.root), experiment=self._plan.experiment)

    def open(self, root: Document) -> Store:
        """Take up a store that has just been found, created or extended."""
        self.root, self.store = root, Store(self._plan.files, root)
        self.chunk_length = self.store.length
        added = max(0, self.store.samples - self.done.shape[-1])
        self.done = np.pad(self.done, [(0, 0)] * len(self.store.sweep) + [(0, added)])
        return self.store

    def verify(self, chunks: Iterable[Chunk]) -> None:
        """Read these chunks. A sample counts as done only if its data is there."""
        assert self.store is not None
        self.damage |= find_damage(self.store, chunks, self.done)

    def aim(self, *, settled_only: bool = False) -> None:
        """With a target error, set `wanted` to the samples needed for the next look at the error.

        With `settled_only`, change only the points that need no further look.
        """
        if self._stopping is None:
            return
        for point in self.wanted:
            course = self._stopping.course(self.store, point, self.done[point], self.failed[point])
            if course.is_over or not settled_only:
                self.wanted[point], self.expected[point] = course.goal, course.expected

    def chunks(self) -> Iterator[tuple[Chunk, list[int]]]:
        """This run's unfinished chunks and their missing samples. The points take turns."""
        length = self.chunk_length
        for start in range(0, max(self.wanted.values()), length):
            for point, wanted in self.wanted.items():
                chunk = Chunk(point, start // length)
                if start < wanted and self._is_mine(chunk) and point not in self.abandoned:
                    span = range(start, min(start + length, wanted))
                    flags = zip_longest(span, self.done[point][start : span.stop].tolist())
                    missing = [i for i, flag in flags if not (flag or i in self.failed[point])]
                    if missing:
                        yield chunk, missing

    def missing(self) -> dict[Point, int]:
        """How many samples this run has to compute at each point that lacks any."""
        counts: dict[Point, int] = {}
        if self._plan.share.parts > 1:
            for chunk, indices in self.chunks():
                counts[chunk.point] = counts.get(chunk.point, 0) + len(indices)
            return counts
        for point, wanted in self.wanted.items():
            count = wanted - int(self.done[point][:wanted].sum()) - len(self.failed[point])
            if count > 0 and point not in self.abandoned:
                counts[point] = count
        return counts

    def _is_mine(self, chunk: Chunk) -> bool:
        """Whether a chunk is in this run's share. Chunks are dealt to the shares in turn."""
        number, parts = self._plan.share
        count = math.ceil(self._plan.experiment.samples / self.chunk_length)
        return (self._ranks[chunk.point] * count + chunk.number) % parts == number - 1
