"""From a user's matrix to the operator whose spectrum is wanted."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.resources import require_memory

OPERATORS = ("matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram")

# Products such as D A D are symmetric only to a few units in the last place.
_ROUNDING_UNITS = 100
# Beyond these, squares of entries leave the range of a double.
SMALLEST, LARGEST = 1e-140, 1e140
# The median of so many entries is compared with their root mean square, at this factor.
_SAMPLED_ENTRIES, _OUTLYING = 500, 10.0
_CACHED_ENTRIES = 2**14  # so many are checked for symmetry at a time

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Operator:
    """A Hermitian matrix H, or X Xᴴ held as its factor X.

    `matrix` is in canonical CSR form, in double precision and without explicit zeros.
    `hollow` drops the diagonal of X Xᴴ.
    """

    matrix: sp.csr_array
    gram: bool = False
    hollow: bool = False
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def derived(self, function: Callable[["Operator"], _Found]) -> _Found:
        """``function(self)``, computed once: a cost model and the solves at each ε share it."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]

    @property
    def size(self) -> int:
        """The number of eigenvalues."""
        return int(self.matrix.shape[0])

    @cached_property
    def scale(self) -> float:
        """The order of magnitude of the non-zero eigenvalues; 1 for a zero matrix."""
        data = self.matrix.data
        if not data.size:
            return 1.0
        occupied = np.count_nonzero(self.matrix.indptr[1:] > self.matrix.indptr[:-1])
        mean_square = float(np.einsum("i,i", data, data.conj()).real) / int(occupied)
        return mean_square if self.gram else mean_square**0.5

    @cached_property
    def typical(self) -> float:
        """The size of the bulk of the eigenvalues.

        It is `scale`, unless huge entries or the diagonal dominate that. Then it is the `scale` of
        a matrix whose entries all equal the median edge.
        """
        matrix = self.matrix
        sample = np.arange(0, matrix.nnz, matrix.nnz // _SAMPLED_ENTRIES + 1)
        sizes = np.abs(matrix.data[sample])
        if not sizes.size:
            return 1.0
        if not self.gram:
            edges = matrix.indptr.searchsorted(sample, "right") - 1 != matrix.indices[sample]
            sizes = sizes[edges] if edges.any() else sizes
        sizes.sort()
        square = float(sizes[sizes.size // 2]) ** 2 * max(matrix.nnz / self.size, 1)
        usual, power = (square, 2) if self.gram else (square**0.5, 1)
        # Far below the largest entry, squares would overflow.
        usual = max(usual, self.scale * 1e-60)
        return usual if self.scale > _OUTLYING**power * usual else self.scale

    @cached_property
    def is_single_precision(self) -> bool:
        """Whether the entries were once rounded to single precision, whatever their type now.

        Whole numbers and short fractions such as 0.375 are exact in any precision.
        """
        entries = self.matrix.tocoo()
        parts = np.stack([entries.data.real, entries.data.imag])

        def fit(bits: int) -> np.ndarray:
            return (np.ldexp(np.frexp(parts)[0], bits) % 1 == 0).all(axis=0)

        # The mean of two singles may take two more bits, and a Laplacian's diagonal any number.
        is_single, is_exact = fit(26), fit(12) | (parts % 1 == 0).all(axis=0)
        is_summed = (entries.row == entries.col) & (not self.gram)
        return bool((is_single | is_summed).all() and (is_single & ~is_exact).any())

    @cached_property
    def row_squares(self) -> np.ndarray:
        """Σ_j |M_ij|² for each row, which is the diagonal of X Xᴴ."""
        return np.asarray(abs(self.matrix).power(2).sum(axis=1))

    def part(self, rows: np.ndarray) -> "Operator":
        """The operator on these nodes alone."""
        matrix = self.matrix[rows]
        return replace(self, matrix=sp.csr_array(matrix if self.gram else matrix[:, rows]))

    def explicit(self) -> sp.csr_array:
        """A copy of the operator as a square matrix."""
        if not self.gram:
            return self.matrix.copy()
        product = sp.csr_array(self.matrix @ self.matrix.conj().T)
        return (
            sp.csr_array(product - sp.diags_array(product.diagonal())) if self.hollow else product
        )

    def apply(self, block: np.ndarray) -> np.ndarray:
        """The operator times a vector or a block of column vectors."""
        if not self.gram:
            return self.matrix @ block
        product = self.matrix @ (self.matrix.conj(copy=False).T @ block)
        return product - (self.row_squares * block.T).T if self.hollow else product


def build_operator(matrix: Any, kind: str = "matrix") -> Operator:
    """Validate a sparse or dense `matrix`, which is never modified, and form an operator."""
    if kind not in OPERATORS:
        raise InputError(f"operator = {kind!r} is unknown. Choose from: {', '.join(OPERATORS)}.")
    canonical = canonical_matrix(matrix)
    if kind in ("gram", "hollow-gram"):
        require_range(canonical, SMALLEST**0.5, LARGEST**0.5)
        return Operator(canonical, gram=True, hollow=kind == "hollow-gram")
    require_range(canonical, SMALLEST, LARGEST)
    stored = matrix.dtype if matrix.dtype.kind in "fc" else np.float64
    precision = max(np.finfo(stored).eps, np.finfo(np.float64).eps)
    hermitian = _hermitian(canonical, min(_ROUNDING_UNITS * float(precision), 1e-5))
    if kind == "matrix":
        return Operator(hermitian)
    return Operator(laplacian(hermitian, normalized=kind == "normalized-laplacian"))


def laplacian(adjacency: sp.csr_array, *, normalized: bool = False) -> sp.csr_array:
    """D − A, or D^(−1/2) (D − A) D^(−1/2) with zero for an isolated node.

    D holds the row sums of A; for complex A, the magnetic Laplacian, those of |A|.
    """
    magnitudes = abs(adjacency) if np.iscomplexobj(adjacency.data) else adjacency
    degree = np.asarray(magnitudes.sum(axis=1))
    result = sp.csr_array(sp.diags_array(degree) - adjacency)
    if normalized:
        connected = np.diff(adjacency.indptr) > 0
        if (bad := np.flatnonzero(connected & (degree <= 0))).size:
            raise InputError(
                "the normalized Laplacian needs positive weighted degrees, "
                f"but the entries of row {bad[0]} (counted from 0) sum to {degree[bad[0]]:g}"
            )
        root = np.sqrt(degree)
        result.data /= np.repeat(root, np.diff(result.indptr)) * root[result.indices]
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def canonical_matrix(matrix: Any) -> sp.csr_array:
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise InputError(f"expected a scipy sparse or numpy matrix, not {type(matrix).__name__}")
    if matrix.ndim != 2:
        raise InputError(f"the matrix must have two dimensions, but its shape is {matrix.shape}")
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"the matrix must hold numbers, not {matrix.dtype}")
    if matrix.shape[0] == 0:
        raise InputError("the matrix has no rows, so it has no spectrum")
    if np.ma.is_masked(matrix):
        raise InputError("the matrix has masked entries. Fill them first.")
    require_memory(16 * max(matrix.shape), f"a matrix of shape {matrix.shape}")
    dtype = np.complex128 if matrix.dtype.kind == "c" else np.float64
    if not sp.issparse(matrix):
        result = sp.csr_array(np.asarray(matrix, dtype))
    elif matrix.dtype.kind == "b":  # a repeated True is still True
        result = sp.csr_array(matrix, copy=True)
        result.sum_duplicates()
        result = result.astype(dtype)
    elif matrix.format == "coo":  # widen first, or repeated small integers overflow
        result = sp.csr_array((matrix.data.astype(dtype), matrix.coords), shape=matrix.shape)
    elif _is_clean(matrix, dtype):
        result = matrix
    else:
        result = sp.csr_array(matrix, dtype=dtype, copy=True)
    if result is not matrix:
        result.sum_duplicates()
        result.eliminate_zeros()
    if not np.isfinite(result.data).all():
        where = np.flatnonzero(~np.isfinite(result.data))[0]
        row, column = _position(result, where)
        raise InputError(
            f"the matrix has a NaN or infinite entry: [{row}, {column}] = {result.data[where]}"
            " (counted from 0)"
        )
    if dtype is np.complex128 and not result.data.imag.any():
        return result.real.copy()
    return result


def _is_clean(matrix: Any, dtype: type) -> bool:
    """Whether the caller's matrix can be read as it is. Nothing downstream writes to it."""
    if type(matrix) is not sp.csr_array or matrix.dtype != dtype or matrix.data.size != matrix.nnz:
        return False
    # scipy remembers whether the format is canonical, even after the arrays were edited.
    rising = matrix.indices[1:] > matrix.indices[:-1]
    starts = matrix.indptr[(matrix.indptr > 0) & (matrix.indptr < matrix.nnz)]
    rising[starts - 1] = True
    return bool(rising.all() and matrix.data.all())


def require_range(matrix: sp.csr_array, smallest: float, largest: float) -> None:
    if matrix.nnz and not smallest <= (top := np.abs(matrix.data).max()) <= largest:
        raise InputError(
            f"the largest entry of the matrix is {top:g}. "
            f"Rescale it to lie between {smallest:g} and {largest:g}."
        )


def _position(matrix: sp.csr_array, entry: int) -> tuple[int, int]:
    return int(np.searchsorted(matrix.indptr, entry, side="right") - 1), int(matrix.indices[entry])


def _is_exactly_hermitian(matrix: sp.csr_array) -> bool:
    """Whether the entries above the diagonal have the same checksum as their mirror images.

    That reads the matrix in order, where a transpose of 1e7 rows would wait seconds for memory.
    Two different sets of entries have the same checksum with a chance of about 1e-19.
    """
    indptr, difference = matrix.indptr, 0
    pieces = np.arange(0, matrix.nnz, _CACHED_ENTRIES)
    edges = [*(indptr.searchsorted(pieces, "right") - 1), matrix.shape[0]]
    for start, end in itertools.pairwise(edges):
        row = np.repeat(np.arange(start, end), np.diff(indptr[start : end + 1]))
        entries = slice(indptr[start], indptr[end])
        column, value = matrix.indices[entries].astype(np.int64), matrix.data[entries]
        side = np.sign(column - row)
        digest = _scrambled(np.minimum(row, column) * matrix.shape[0] + np.maximum(row, column))
        digest = _scrambled(digest ^ value.real.view(np.int64))
        if value.dtype.kind == "c":
            if value.imag[side == 0].any():
                return False
            digest = _scrambled(digest ^ (side * value.imag + 0.0).view(np.int64))
        difference += int(side @ digest)
    return difference % 2**64 == 0


def _scrambled(words: np.ndarray) -> np.ndarray:
    """The 64-bit `words`, overwritten by the mixing function of the SplitMix64 generator."""
    x = words.view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> shift
        x *= factor
    x ^= x >> 31
    return words


def _hermitian(matrix: sp.csr_array, rounding: float) -> sp.csr_array:
    rows, columns = matrix.shape
    if rows != columns:
        raise InputError(
            f"the matrix is {rows} × {columns}, not square. "
            "For the spectrum of X Xᵀ choose the operator 'gram'."
        )
    if _is_exactly_hermitian(matrix):
        return matrix
    adjoint = sp.csr_array(matrix.conj().T)
    # Judged against the two rows it joins, so that a large block cannot hide a small one's fault.
    excess = abs(matrix - adjoint)
    norm = abs(matrix).max(axis=1).toarray().ravel()
    allowed = rounding * np.minimum(np.repeat(norm, np.diff(excess.indptr)), norm[excess.indices])
    if (bad := np.flatnonzero(excess.data > allowed)).size:
        i, j = _position(excess, bad[0])
        symmetric = "symmetric (Hermitian)" if np.iscomplexobj(matrix.data) else "symmetric"
        raise InputError(
            f"the matrix is not {symmetric}: entry [{i}, {j}] is {matrix[i, j]} "
            f"but [{j}, {i}] is {matrix[j, i]} (counted from 0)"
        )
    return canonical_matrix((matrix + adjoint) / 2)
