"""A few Lanczos steps in plain numpy, which tell where the spectrum lies and need no kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.solvers.request import Request

# Rounding moves an eigenvalue by about the norm times 2⁻²⁴ in single precision and 2⁻⁵³ in double,
# and at worst five times that. So these ratios of the norm to ε are the most that each resolves.
DOUBLE_RESOLUTION = 2.2e12
_SINGLE_RESOLUTION = 800
_SINGLE_RESOLUTION_UNDER_NOISE = 4000
# The probes of a matrix up to this size are soon complete, and then leave no noise.
_SMALL = 2**11


class Jacobi(NamedTuple):
    """The Lanczos coefficients α and β of one random vector."""

    alpha: np.ndarray
    beta: np.ndarray

    def range(self) -> tuple[float, float]:
        unit = max(np.abs(self.alpha).max(), self.beta.max()) or 1.0
        ritz = scipy.linalg.eigvalsh_tridiagonal(self.alpha / unit, self.beta[:-1] / unit) * unit
        return float(ritz[0]), float(ritz[-1])


def spectral_range(operator: Operator, steps: int = 64) -> tuple[float, float]:
    """The least and greatest eigenvalue, from inside and to about 1 % of their distance."""
    low, high = _from_random_start(operator, steps).range()
    # Else the last digit of an end such as 0 would decide how far a default grid reaches.
    slack = 1e-10 * (high - low)
    return low - slack, high + slack


def pilot(operator: Operator) -> Jacobi:
    """The coefficients of a few steps from a random vector, which cost little beside a solve."""
    return _from_random_start(operator, 32 if work(operator) < 10**6 else 16)


def work(operator: Operator) -> int:
    """The arithmetic of one step, in entries. A row costs about as much as four."""
    (rows, columns), entries = operator.matrix.shape, operator.matrix.nnz
    each = 2 * entries + 4 * (rows + columns) if operator.gram else entries + 4 * rows
    return each * (3 if operator.matrix.dtype.kind == "c" else 1)


def centre_and_bound(operator: Operator) -> tuple[float, float]:
    """The median diagonal entry, and a bound on the norm of the operator with that taken off."""
    matrix = operator.matrix
    if operator.gram:
        magnitudes = abs(matrix)
        return 0.0, float((magnitudes @ magnitudes.sum(axis=0)).max())
    centre = float(np.median(matrix.diagonal().real))
    if centre:
        matrix = matrix - centre * sp.eye_array(operator.size)
    return centre, float(abs(matrix).sum(axis=1).max())


def dropped_diagonal(operator: Operator) -> float:
    """The largest diagonal entry that a hollow operator lacks. Products still round with it."""
    return float(operator.row_squares.max()) if operator.hollow else 0.0


def resolution(operator: Operator, epsilon: float) -> float:
    """The norm over ε, which sets the precision needed. A bound stands in where it is small."""
    centre, norm = operator.derived(centre_and_bound)
    if norm > _SINGLE_RESOLUTION * epsilon:
        low, high = operator.derived(pilot).range()
        norm = min(norm, max(high - centre, centre - low) + dropped_diagonal(operator))
    return norm / epsilon


def precision(operator: Operator, request: Request) -> np.dtype:
    """The type of the vectors: single precision if its rounding is small beside other errors."""
    exact = request.by_node or operator.size <= max(_SMALL, request.probes or 0)
    limit = _SINGLE_RESOLUTION if exact else _SINGLE_RESOLUTION_UNDER_NOISE
    return np.dtype(np.float32 if resolution(operator, request.epsilon) <= limit else np.float64)


def coefficients(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> Jacobi:
    """The Lanczos coefficients of `start`, for a Hermitian operator with entries of order one."""
    current = start / _dot(start, start) ** 0.5
    previous, beta, found = np.zeros_like(current), 0.0, []
    for _ in range(steps):
        following = apply(current) - beta * previous
        alpha = _dot(current, following)
        following -= alpha * current
        beta = _dot(following, following) ** 0.5
        found.append((alpha, beta))
        if beta < 1e-14:  # The start lies in an invariant subspace, now spanned.
            break
        previous, current = current, following / beta
    return Jacobi(*np.transpose(found))


def _from_random_start(operator: Operator, steps: int) -> Jacobi:
    start = np.random.default_rng(0).standard_normal(operator.size).astype(operator.matrix.dtype)
    alpha, beta = coefficients(lambda x: operator.apply(x) / operator.scale, start, steps)
    return Jacobi(alpha * operator.scale, beta * operator.scale)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Re a†b, summed without BLAS, whose last digits depend on its threads."""
    return float(np.einsum("i,i", a.view(float), b.view(float)))
