"""Tell whether the data of a sample that is marked done is really there.

A checksum shows that a file is whole, but not that it is the latest. So every reader also looks
for blank rows under the flags that are set. It reads the flags first, as they are written last.
"""

import shlex
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from dcavity.errors import DcavityError
from dcavity.store.chunks import Chunk, DamagedChunkError, Store, is_blank

T = TypeVar("T")

_READERS = 8  # on S3 and on cluster file systems, most of a read is waiting


class Audit(NamedTuple):
    """The state of each sample in one chunk."""

    sound: np.ndarray  # marked done, with all its data
    lost: np.ndarray  # without its data, or with a flag that cannot be read
    faults: list[str]
    rows: dict[str, np.ndarray]  # each variable that could be read


def audit(store: Store, chunk: Chunk) -> Audit:
    """Read every file of a chunk that has been started."""
    lost, faults, rows = np.zeros(store.length, bool), [], {}
    try:
        flags = store.read("done", chunk)
    except DamagedChunkError as error:
        return Audit(lost, ~lost, [str(error)], {})
    if not flags.any():
        return Audit(flags, lost, [], {})
    for name in store.data_variables:
        try:
            rows[name] = store.read(name, chunk)
        except DamagedChunkError as error:
            lost[:] = True
            faults.append(str(error))
            continue
        if (lacking := _lacking(store, name, chunk, rows[name], flags)).any():
            lost |= lacking
            faults.append(_out_of_date(store, name, chunk))
    return Audit(flags & ~lost, lost, faults, rows)


def read_done(store: Store, name: str, chunk: Chunk, flags: np.ndarray) -> np.ndarray:
    """Read a variable's chunk, and raise if it lacks a sample whose flag is set."""
    try:
        rows = store.read(name, chunk)
        if _lacking(store, name, chunk, rows, np.pad(flags, (0, store.length - flags.size))).any():
            raise DamagedChunkError(_out_of_date(store, name, chunk))
    except DamagedChunkError as error:
        raise damaged(store.files.location, str(error)) from None
    return rows


def damaged(location: str, fault: str) -> DcavityError:
    return DcavityError(
        f"{location} is damaged: {fault}. Run `dcavity status --verify {shlex.quote(location)}`, "
        "then the experiment again."
    )


def each_chunk(look: Callable[[Chunk], T], chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, T]]:
    """Look at several chunks at a time, and give the findings in order."""
    chunks = sorted(chunks)
    with ThreadPoolExecutor(_READERS) as pool:
        for start in range(0, len(chunks), 8 * _READERS):
            some = chunks[start : start + 8 * _READERS]
            yield from zip(some, pool.map(look, some), strict=True)


def set_flags(done: np.ndarray, chunk: Chunk, flags: np.ndarray) -> None:
    """Put a chunk's flags in the array of all, which may end within the chunk."""
    part = done[chunk.point][chunk.number * flags.size :][: flags.size]
    part[:] = flags[: part.size]


def find_damage(
    store: Store, chunks: Iterable[Chunk], done: np.ndarray
) -> dict[Chunk, tuple[np.ndarray, list[str]]]:
    """Set ``done`` to what is sound in these chunks. Gives the lost rows and faults of each."""
    damage = {}
    for chunk, found in each_chunk(lambda chunk: audit(store, chunk)._replace(rows={}), chunks):
        set_flags(done, chunk, found.sound)
        if found.faults:
            damage[chunk] = found.lost, found.faults
    return damage


def _out_of_date(store: Store, name: str, chunk: Chunk) -> str:
    return f"{store.key(name, chunk)} lacks samples that are marked done"


def _lacking(
    store: Store, name: str, chunk: Chunk, rows: np.ndarray, flags: np.ndarray
) -> np.ndarray:
    """The rows that are marked done but blank, unless they are known to be blank results."""
    lacking = flags & is_blank(store.variables[name], rows)
    if lacking.any():
        lacking[store.noted_blank(name, chunk)] = False
    if lacking.any() and store.is_first_release:
        lacking &= ~_left_blank_by_first_release(store, name, chunk, lacking, flags)
    return lacking


def _left_blank_by_first_release(
    store: Store, name: str, chunk: Chunk, blank: np.ndarray, flags: np.ndarray
) -> np.ndarray:
    """The blank rows that look like results which did not converge, and not like an old file."""
    if name == "peak_weight":  # an old file has the first samples and lacks the last
        filled = np.flatnonzero(flags & ~blank)
        return np.arange(blank.size) < (filled[-1] if filled.size else blank.size)
    if not store.variables[name].follows_epsilon:
        return np.zeros_like(blank)
    try:
        rho, converged, sweeps = (
            is_blank(store.variables[each], store.read(each, chunk))
            for each in ("rho", "converged", "sweeps")
        )
    except DamagedChunkError:
        return np.zeros_like(blank)
    return rho & converged & ~sweeps
