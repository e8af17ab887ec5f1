"""One weight for each pair of nodes: repeated entries, zeros and symmetrisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.matrix import count, option

RULES = ("mean", "sum", "max")
HOW_TO_SYMMETRIZE = f"Say how to combine them with {option('symmetrize')}: mean, sum or max."


def check_rule(rule: str | None) -> None:
    """Refuse an unknown way to symmetrise."""
    if rule is not None and rule not in RULES:
        raise InputError(f"symmetrize must be one of {', '.join(RULES)}, not {rule!r}.")


def assemble(
    row: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    shape: tuple[int, int],
    *,
    mirror: Callable[[np.ndarray], np.ndarray] | None,
    rule: str | None,
    describe: Callable[[int], str],
) -> tuple[sp.csr_array, list[str]]:
    """Build a matrix from listed entries, and say what was merged and dropped.

    With `mirror`, an entry (i, j, w) also stands for (j, i, mirror(w)). Entries for one place
    must agree unless `rule` combines them. `describe(k)` tells where entry k is in the file.
    """
    if mirror is not None:
        weight = np.where(row < column, mirror(weight), weight)
        row, column = np.maximum(row, column), np.minimum(row, column)
    place = row.astype(np.int64) * shape[1] + column
    order = np.argsort(place, kind="stable")
    is_first = np.diff(place[order], prepend=-1) != 0
    row, column, weight = row[order[is_first]], column[order[is_first]], weight[order]

    notes = []
    repeats = len(weight) - len(row)
    if repeats and rule is not None:
        weight = _combine(weight, is_first, rule)
        notes.append(f"combined {count(repeats, 'repeated pair')} by {rule}")
    elif repeats:
        conflicts = np.flatnonzero(~is_first[1:] & ~_agree(weight[1:], weight[:-1]))
        if conflicts.size:
            one, other = order[conflicts[0] : conflicts[0] + 2]
            raise InputError(
                f"conflicting weights for one pair: {describe(one)}, but {describe(other)}. "
                + HOW_TO_SYMMETRIZE
            )
        weight = weight[is_first]
        notes.append(f"merged {count(repeats, 'repeated or reversed pair')} of equal weight")

    if mirror is not None and (loops := np.count_nonzero((row == column) & (weight != 0))):
        notes.append(f"kept {count(int(loops), 'self-loop')} on the diagonal")
    matrix = sp.csr_array((weight, (row, column)), shape=shape)
    notes += drop_zeros(matrix)
    if mirror is not None:
        upper = sp.tril(matrix, -1, format="csr").T
        upper.data = mirror(upper.data)
        matrix = sp.csr_array(matrix + upper)
    return matrix, notes


def drop_zeros(matrix: sp.csr_array) -> list[str]:
    """Remove explicit zeros in place, and say so."""
    stored = matrix.nnz
    matrix.eliminate_zeros()
    zeros = stored - matrix.nnz
    return [f"dropped {count(zeros, 'explicit zero')}"] if zeros else []


def _agree(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # One weight computed in two orders may differ in its last digits.
    return np.abs(a - b) <= 1e-14 * np.abs(a)


def _combine(weight: np.ndarray, is_first: np.ndarray, rule: str) -> np.ndarray:
    starts = np.flatnonzero(is_first)
    if rule == "max":
        _require_real(weight)
        # A zero is no edge, so it does not beat a negative weight.
        largest = np.maximum.reduceat(np.where(weight == 0, -np.inf, weight), starts)
        return np.where(np.isneginf(largest), 0.0, largest)
    total = np.add.reduceat(weight, starts)
    return total if rule == "sum" else total / np.diff(starts, append=len(weight))


def _require_real(values: Any) -> None:
    if np.iscomplexobj(values):
        raise InputError("complex entries have no maximum: symmetrize by mean or sum.")


def symmetrized(matrix: sp.csr_array, rule: str) -> sp.csr_array:
    """Combine A_ij with the conjugate of A_ji, leaving the real part of the diagonal as it is."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            "only a square matrix can be symmetrised, not {} × {}.".format(*matrix.shape)
        )
    lower, upper = sp.tril(matrix, -1, format="csr"), sp.triu(matrix, 1, format="csr").conj().T
    both = lower + upper
    if rule == "mean":
        both = both / 2
    elif rule == "max":
        _require_real(matrix)
        twice = (lower != 0).multiply(upper != 0)
        both = both - both.multiply(twice) + lower.maximum(upper).multiply(twice)
    return sp.csr_array(both + both.conj().T + sp.diags_array(matrix.diagonal().real))
