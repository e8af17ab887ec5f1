"""How far a store has got, and whether its chunks are sound."""

from dataclasses import dataclass

import numpy as np

from dcavity.errors import DcavityError
from dcavity.experiment import Experiment
from dcavity.store.chunks import Chunk, Failure, Store
from dcavity.store.codec import DamagedChunkError
from dcavity.store.files import Location, files_at
from dcavity.store.metadata import experiment_of, require_root, restore_coordinates


@dataclass(frozen=True)
class Status:
    """A store at one moment. Samples are counted over every point of the sweep."""

    store: str
    experiment: Experiment
    done_by_point: np.ndarray
    samples: int
    grid_points: int  # values of rho in the samples that are done
    unconverged: int
    failures: list[Failure]
    damage: list[str]
    verified: bool

    @property
    def done(self) -> int:
        return int(self.done_by_point.sum())


def read_status(location: Location, *, verify: bool = False) -> Status:
    """Count what is done, converged and failed, reading one chunk at a time.

    With ``verify``, also read every file of every started chunk against its checksum, and mark
    the samples of a damaged chunk as not done.
    """
    files = files_at(location)
    root = require_root(files)
    store = Store(files, root)
    done = np.zeros((*store.sweep, store.samples), dtype=bool)
    grid_points = unconverged = 0
    damage = restore_coordinates(files, root) if verify else []
    for chunk in sorted(store.started()):
        if verify and (faults := store.damage(chunk)):
            damage += faults
            _forget(store, chunk, faults)
            continue
        span = store.span(chunk)
        flags = done[chunk.point][span.start : span.stop]
        try:
            flags[:] = store.read("done", chunk)[: len(flags)]
            converged = store.read("converged", chunk)[: len(flags)][flags]
        except DamagedChunkError as error:
            damage.append(str(error))
            continue
        grid_points += converged.size
        unconverged += converged.size - int(converged.sum())
    return Status(
        store=files.location,
        experiment=experiment_of(root),
        done_by_point=done.sum(axis=-1),
        samples=done.size,
        grid_points=grid_points,
        unconverged=unconverged,
        failures=store.failures(done),
        damage=damage,
        verified=verify,
    )


def _forget(store: Store, chunk: Chunk, faults: list[str]) -> None:
    try:
        store.forget(chunk)
    except OSError as error:
        raise DcavityError(f"{faults[0]}, and cannot be marked for repair: {error}") from None
