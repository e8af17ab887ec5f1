"""From listed entries or an array to a sparse matrix: repeats, mirror images and zeros."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.files import check_shape, damaged
from dcavity.readers.matrix import LabelledMatrix, count, option
from dcavity.readers.options import Reading
from dcavity.readers.symmetry import HOW_TO_SYMMETRIZE, KEEP_DIRECTIONS, require_real
from dcavity.resources import require_memory

Mirror = Callable[[np.ndarray], np.ndarray]
MIRRORS: dict[str, Mirror | None] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


class Entries(NamedTuple):
    """Entries as a file lists them, counted from 0. `describe(k)` tells where entry k stands."""

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    shape: tuple[int, int]
    describe: Callable[[int], str]


class ConflictError(InputError):
    """Two entries give one pair different weights."""

    def __init__(self, fact: str, advice: str = "") -> None:
        super().__init__(f"{fact} {advice}".rstrip())
        self.fact, self.advice = fact, advice


def assemble(
    entries: Entries, *, mirror: Mirror | None, repeats: str, opposites: str
) -> tuple[sp.csr_array, list[str]]:
    """Build a matrix from listed entries, and say what was merged and dropped.

    With `mirror`, an entry (i, j, w) also stands for (j, i, mirror(w)). `repeats` combines the
    entries for (i, j), and then `opposites` combines that with (j, i). Each is "mean", "sum", "max"
    or "merge", by which the entries must agree.
    """
    notes: list[str] = []
    if mirror is None:
        matrix = _gather(entries, repeats, "repeated pair", notes)
        return matrix, notes + drop_zeros(matrix)
    if repeats != opposites and (entries.row < entries.column).any():
        entries, repeats = _without_repeats(entries, repeats, notes), opposites
    row, column, weight, shape, describe = entries
    if (above := row < column).any():
        weight = weight if mirror is np.positive else np.where(above, mirror(weight), weight)
        entries = Entries(np.maximum(row, column), np.minimum(row, column), weight, shape, describe)
    lower = _gather(entries, repeats, "repeated or reversed pair", notes, above)

    # In a lower triangle, an entry on the diagonal is the last of its row.
    filled = np.flatnonzero(np.diff(lower.indptr))
    last = lower.indptr[filled + 1] - 1
    on_diagonal = last[lower.indices[last] == filled]
    if loops := np.count_nonzero(lower.data[on_diagonal]):
        notes.append(f"kept {count(int(loops), 'self-loop')} on the diagonal")
    mirrored = mirror(lower.data)
    mirrored[on_diagonal] = 0
    upper = sp.csc_array((mirrored, lower.indices, lower.indptr), shape=shape).tocsr()
    notes += drop_zeros(lower)
    return lower + upper, notes


def _without_repeats(entries: Entries, rule: str, notes: list[str]) -> Entries:
    found = _gather(entries, rule, "repeated pair", notes).tocoo()

    def describe(k: int) -> str:
        is_it = (entries.row == found.row[k]) & (entries.column == found.col[k])
        return entries.describe(int(is_it.argmax()))

    return Entries(found.row, found.col, found.data, entries.shape, describe)


def _gather(
    entries: Entries, rule: str, noun: str, notes: list[str], above: np.ndarray | None = None
) -> sp.csr_array:
    """The matrix with one entry for each place. `above` marks those that were listed as (j, i)."""
    row, column, weight, shape, describe = entries
    matrix = sp.csr_array((weight, (row, column)), shape=shape)
    if not (repeats := len(row) - matrix.nnz):
        return matrix
    is_merged = rule == "merge"
    notes.append(
        f"merged {count(repeats, noun)} of equal weight"
        if is_merged
        else f"combined {count(repeats, noun)} by {rule}"
    )
    if rule != "sum" and (weight == weight[0]).all():
        matrix.data[:] = weight[0]
    elif rule != "sum":
        order, is_first = _sort(entries)
        weight = weight.take(order)
        later = np.flatnonzero(~is_first)
        if is_merged and (unequal := later[~_agree(weight[later], weight[later - 1])]).size:
            one, other = sorted(order[unequal[0] - 1 : unequal[0] + 1])
            advice = f"If repeated pairs add up, give {option('duplicates', 'sum')}."
            if above is not None and above[one] != above[other]:
                directions = f"If the network is directed, {KEEP_DIRECTIONS} {HOW_TO_SYMMETRIZE}"
                advice = f"{directions} {advice}"
            raise ConflictError(
                f"conflicting weights for one pair: {describe(one)}, but {describe(other)}.",
                advice,
            )
        matrix.data = weight[is_first] if is_merged else _combine(weight, is_first, rule)
    return matrix


def _sort(entries: Entries) -> tuple[np.ndarray, np.ndarray]:
    """The order of the entries in a CSR matrix, and which of them then begin a new place."""
    row, column, _, shape, _ = entries
    # scipy sorts by counting, which is several times faster than an argsort.
    by_row = sp.csr_array((column, (row, np.arange(len(row)))), shape=(shape[0], len(row)))
    places = sp.csr_array((by_row.indices, by_row.data, by_row.indptr), shape=shape)
    places.sort_indices()
    is_first = np.diff(places.indices, prepend=-1) != 0
    is_first[places.indptr[places.indptr < len(row)]] = True
    return places.data, is_first


def is_reciprocal(entries: Entries) -> bool:
    """Whether every pair of a square matrix is listed in both directions."""
    row, column = entries[:2]
    # A cheap way out for most lists that give one direction only.
    k = int(np.argmax(row != column))
    if not ((row == column[k]) & (column == row[k])).any():
        return False
    listed = sp.csr_array((np.ones(len(row), bool), (row, column)), shape=entries.shape)
    return (listed != listed.T).nnz == 0


def drop_zeros(matrix: sp.csr_array) -> list[str]:
    """Remove explicit zeros in place, and say so."""
    if not (zeros := int(np.count_nonzero(matrix.data == 0))):
        return []
    matrix.eliminate_zeros()
    return [f"dropped {count(zeros, 'explicit zero')}"]


def _agree(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # One weight computed in two orders may differ in its last digits.
    return np.abs(a - b) <= 1e-14 * np.abs(a)


def _combine(weight: np.ndarray, is_first: np.ndarray, rule: str) -> np.ndarray:
    starts = np.flatnonzero(is_first)
    if rule == "max":
        require_real(weight)
        # A zero is no edge, so it does not beat a negative weight.
        largest = np.maximum.reduceat(np.where(weight == 0, -np.inf, weight), starts)
        return np.where(np.isneginf(largest), 0.0, largest)
    return np.add.reduceat(weight, starts) / np.diff(starts, append=len(weight))


# Matrices that a file states outright

_BYTES_PER_ENTRY = 40


def to_sparse(array: Any) -> sp.csr_array:
    """A dense or sparse array of numbers as CSR, once its size and indices have been checked."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"the array holds {array.dtype}, not numbers.")
    check_shape(array.shape, array.data.size if sp.issparse(array) else array.size)
    dtype = complex if array.dtype.kind == "c" else float
    if not sp.issparse(array):
        require_memory(_BYTES_PER_ENTRY * int(np.count_nonzero(array)), "This dense matrix")
        row, column = np.nonzero(array)
        return sp.csr_array((array[row, column].astype(dtype), (row, column)), shape=array.shape)
    if hasattr(array, "check_format"):
        # A wild index would make scipy write outside its arrays.
        try:
            array.check_format(full_check=True)
        except ValueError as error:
            raise damaged(error) from None
        if (np.diff(array.indptr) < 0).any():
            raise damaged("its index pointers decrease")
    return sp.csr_array(array.astype(dtype))


def from_array(array: Any, kind: str, reading: Reading) -> LabelledMatrix:
    """The matrix that a dense or sparse array is."""
    matrix = to_sparse(array)
    reading.notes += [f"{kind}, {count(matrix.nnz, 'entry', 'entries')}", *drop_zeros(matrix)]
    return reading.result(matrix)


def from_entries(
    entries: Entries, symmetry: str, pattern: bool, reading: Reading
) -> LabelledMatrix:
    """The matrix that listed entries make. Repeated values add up; a repeated pattern does not."""
    repeats = reading.duplicates or ("merge" if pattern else "sum")
    opposites = reading.pair_rule or reading.duplicates or "merge"
    mirror = MIRRORS[symmetry]
    matrix, notes = assemble(entries, mirror=mirror, repeats=repeats, opposites=opposites)
    reading.notes += notes
    merged = any(note.startswith("merged") for note in notes)
    if merged and repeats != opposites and not pattern and not is_reciprocal(entries):
        reading.doubts.append(
            f"some pairs of this {symmetry} matrix stand in both triangles, and each was counted "
            f"once. If they add up, give {option('duplicates', 'sum')}; if not, merge."
        )
    is_real = not np.iscomplexobj(entries.weight)
    is_hermitian = symmetry == "hermitian" or (symmetry == "symmetric" and is_real)
    if is_hermitian or entries.shape[0] != entries.shape[1]:
        return LabelledMatrix(matrix, tuple(reading.notes))
    return reading.result(matrix)


def choose_variable(shapes: Mapping[str, tuple[int, ...]], reading: Reading) -> str:
    """The variable that the user named, or else SuiteSparse's, or else the one plausible matrix."""
    held = ", ".join(list(shapes)[:50])
    matrices = [name for name, shape in shapes.items() if min(shape) > 1]
    if reading.variable is not None and shapes:
        found = [reading.variable] * (reading.variable in shapes)
    elif "Problem.A" in shapes:
        found = ["Problem.A"]
    elif len(shapes) == 1 and all(map(all, shapes.values())):
        found = list(shapes)
    elif not matrices:
        raise InputError(
            f"the file holds no matrix, only numbers and vectors: {held}."
            if shapes
            else "the file holds no matrix: no variable is a two-dimensional array of numbers."
        )
    else:
        found = [
            name
            for name in matrices
            if all(_is_node_data(shapes[k], shapes[name]) for k in matrices if k != name)
        ]
        if others := [k for k in shapes if found and k != found[0]]:
            reading.notes.append(
                f"took {found[0]} for the matrix, passing over {', '.join(others[:10])}"
            )
    if not found:
        raise InputError(f"choose a matrix with {option('variable')}: the file holds {held}.")
    return found[0]


def _is_node_data(shape: tuple[int, ...], matrix: tuple[int, ...]) -> bool:
    """Whether an array has a few numbers for each node of a matrix, such as its coordinates."""
    few = min(matrix) if matrix[0] == matrix[1] else min(*matrix, 4)
    return max(shape) in matrix and min(shape) < few
