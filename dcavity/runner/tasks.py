"""What workers do: solve samples from their indices, and write them to the store."""

import pickle
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.experiment import Experiment
from dcavity.runner.blas import one_blas_thread
from dcavity.runner.portable import pack
from dcavity.sample import solve_sample
from dcavity.store.chunks import Chunk, Point, Sample, Store
from dcavity.store.files import SCRATCH

MAX_CRASHES = 3


class CrashError(DcavityError):
    """A sample has killed every worker that took it up."""


@dataclass
class Batch:
    """Solved samples of one chunk, by index."""

    samples: dict[int, Sample] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)
    seconds: list[float] = field(default_factory=list)


class Report(NamedTuple):
    """What the coordinator hears of a write. The numbers themselves never reach it."""

    written: int
    errors: dict[int, str]
    seconds: float  # the median for one sample


@dataclass(frozen=True)
class Job:
    """All that a worker needs to know of a run."""

    experiment: Experiment
    store: Store
    token: str = field(default_factory=lambda: f"{SCRATCH}/runs/{uuid.uuid4().hex}")

    def solve(self, point: Point, indices: Sequence[int]) -> Batch:
        swept = self.experiment.ensemble.swept
        ensemble = self.experiment.ensemble.at(
            **{name: swept[name][i] for name, i in zip(swept, point, strict=True)}
        )
        batch = Batch()
        for index in indices:
            start = time.perf_counter()
            try:
                with one_blas_thread:
                    sample = solve_sample(self.experiment, ensemble, index)
                self.store.check_fits(sample)
            except (Exception, SystemExit) as error:
                kind = "" if isinstance(error, DcavityError) else f"{type(error).__name__}: "
                batch.errors[index] = f"{kind}{error}"
            else:
                batch.samples[index] = sample
            batch.seconds.append(time.perf_counter() - start)
        return batch

    def write(self, chunk: Chunk, batches: Sequence[Batch]) -> Report:
        samples = {index: sample for each in batches for index, sample in each.samples.items()}
        errors = {index: error for each in batches for index, error in each.errors.items()}
        seconds = sorted(second for each in batches for second in each.seconds)
        self.store.write(chunk, samples)
        return Report(len(samples), errors, seconds[len(seconds) // 2])


class Parcel(NamedTuple):
    """A job as it travels. It stays sealed until the worker's version is known to match."""

    version: str
    folder: str
    content: bytes


@contextmanager
def published(job: Job) -> Iterator[Parcel]:
    """Pack a job, and keep a token in its store by which workers know that they see this one."""
    files = job.store.files
    parcel = Parcel(dcavity.__version__, str(Path.cwd()), pack(job))
    files.update(job.token, lambda _: b"")
    try:
        yield parcel
    finally:
        with suppress(OSError):
            for key in files.keys(f"{SCRATCH}/runs"):
                if key.startswith(job.token):
                    files.delete(key)


@lru_cache(maxsize=2)
def _open(parcel: Parcel) -> Job:
    # Workers that join during a run have missed the checks made before it.
    if parcel.version != dcavity.__version__:
        raise InputError(f"a worker has dcavity {dcavity.__version__}, not {parcel.version}.")
    if parcel.folder not in sys.path:
        sys.path.append(parcel.folder)
    job = pickle.loads(parcel.content)
    advice = "Put it on a file system that all workers share, or on S3."
    try:
        visible = job.store.files.read(job.token) is not None
    except OSError as error:
        visible, advice = False, str(error)
    if not visible:
        raise InputError(f"a worker cannot see the store {job.store.files.location}. {advice}")
    return job


def check(parcel: Parcel) -> None:
    """Raise unless this worker can take part in the run."""
    _open(parcel)


def solve(indices: Sequence[int], *, parcel: Parcel, point: Point) -> Batch:
    return _open(parcel).solve(point, indices)


def solve_suspect(indices: Sequence[int], *, parcel: Parcel, point: Point) -> Batch:
    """Solve a sample whose worker died, counting in the store the attempts that never end.

    Dask blames every task that a dead worker held. The count finds the one that was running.
    """
    job = _open(parcel)
    files, key = job.store.files, "-".join(map(str, (job.token, *point, *indices)))
    tally = files.read(key) or b""
    if len(tally) >= MAX_CRASHES:
        raise CrashError(
            f"its worker died each of {MAX_CRASHES} times; it may crash, or need more memory "
            "or walltime"
        )
    files.update(key, lambda _: tally + b"|")
    batch = job.solve(point, indices)
    files.delete(key)
    return batch


def write(batches: Sequence[Batch], *, parcel: Parcel, chunk: Chunk) -> Report:
    return _open(parcel).write(chunk, batches)
