"""The eigenvalues with the largest real parts, without a dense matrix.

At the edge of a spectrum that fills an area, Arnoldi's method often converges to eigenvalues that
are near the right end but not the rightmost. So it is run on a polynomial close to exp(tA), whose
eigenvalues are ordered in modulus as those of A are in their real parts. The invariant subspace
that it finds is then projected out, and the search begins again from a new vector, until it finds
nothing further right. That also finds each copy of a repeated eigenvalue.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from dcavity.operators import Operator
from dcavity.resources import available_memory, require_memory
from dcavity.solvers import extremes
from dcavity.solvers.plane import costs
from dcavity.solvers.plane.components import Components, as_hermitian, dense_eigenvalues

_PILOT_STEPS = 48
_SPARE = 3  # further eigenvalues, so that the last wanted one is not at the end of the search
_RANGE = 9.0  # exp(tA) may vary by e to this power among the wanted eigenvalues,
_REACH = 24.0  # and t times the spectrum's mean half-axis is at most this
_TRUNCATION = 1e-5
_TOL, _RESIDUAL = 1e-12, 1e-8
_TIE = 1e-10  # real parts that differ by less, relative to the moduli, count as equal
_RESTARTS = 100


def rightmost_eigenvalues(components: Components, count: int, seed: int) -> np.ndarray:
    """The `count` rightmost eigenvalues. NaN beyond the matrix's size, and all NaN on a failure."""
    small = components.up_to(max(costs.SMALL_FOR_RIGHTMOST, 10 * count))
    small = max(small, components.diagonalised)
    found = [components.eigenvalues(small)]
    rng = np.random.default_rng(seed)
    found += [_of_one(components.block(k), count, rng) for k in range(small, components.count)]
    values, result = np.concatenate(found), np.full(count, complex(np.nan, np.nan))
    if not np.isnan(values).any():  # a missing one could be any of them
        result[: values.size] = from_the_right(values)[:count]
    return result


def from_the_right(values: np.ndarray) -> np.ndarray:
    """By falling real part. Among equal ones, by falling |Im|, each followed by its conjugate."""
    _, source, copies = np.unique(values, return_inverse=True, return_counts=True)
    copy = np.empty(values.size, int)
    copy[np.argsort(source, stable=True)] = np.arange(values.size) - np.repeat(
        np.cumsum(copies) - copies, copies
    )
    return values[np.lexsort((-values.imag, copy, -abs(values.imag), -values.real))]


def ritz_values(
    matrix: sp.csr_array, rng: np.random.Generator, steps: int = _PILOT_STEPS
) -> np.ndarray:
    """The estimates of a short Arnoldi run, which outline the spectrum."""
    steps = min(steps, matrix.shape[0])
    basis = np.zeros((steps + 1, matrix.shape[0]), matrix.dtype)
    small = np.zeros((steps + 1, steps), matrix.dtype)
    basis[0] = rng.normal(size=matrix.shape[0])
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(steps):
        vector = matrix @ basis[k]
        for _ in range(2):
            overlaps = (basis[: k + 1] @ vector.conj()).conj()
            vector -= overlaps @ basis[: k + 1]
            small[: k + 1, k] += overlaps
        small[k + 1, k] = norm = np.linalg.norm(vector)
        if norm <= 1e-12 * abs(small).max():  # there are no more distinct eigenvalues
            break
        basis[k + 1] = vector / norm
    return np.linalg.eigvals(small[: k + 1, : k + 1]).astype(complex)


def _of_one(block: sp.csr_array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Eigenvalues of one component that include its `count` rightmost ones, or NaN."""
    size = block.shape[0]
    require_memory(costs.rightmost(size, block.nnz, count).memory, f"extremes = {count:,}")
    if line := as_hermitian(block):
        found = _on_a_line(*line, count, rng, is_real=not np.iscomplexobj(block.data))
    else:
        found = _by_arnoldi(block, count, rng)
    dense = costs.eigenvalues(size, np.iscomplexobj(block.data))
    is_affordable = dense.seconds <= costs.AFFORDABLE and dense.memory < available_memory()
    return dense_eigenvalues(block) if np.isnan(found).any() and is_affordable else found


def _on_a_line(
    shift: complex,
    turn: complex,
    hermitian: sp.csr_array,
    count: int,
    rng: np.random.Generator,
    *,
    is_real: bool,
) -> np.ndarray:
    ends = extremes.solve(Operator(hermitian), count, int(rng.integers(2**31)))
    if turn == 1:
        return shift + ends["highest"] + 0j
    lowest = -ends["highest"] if is_real else ends["lowest"]
    return shift + 1j * np.concatenate([ends["highest"], lowest])


def _by_arnoldi(block: sp.csr_array, count: int, rng: np.random.Generator) -> np.ndarray:
    size, failed = block.shape[0], np.array([complex(np.nan, np.nan)])
    shift = block.diagonal().mean()
    matrix = sp.csr_array(block - shift * sp.eye_array(size))
    unit = float(np.linalg.norm(matrix.data)) / size**0.5
    matrix = matrix / unit
    exponential = _Exponential(matrix, ritz_values(matrix, rng), count + _SPARE)
    basis, last = np.empty((size, 0), matrix.dtype), -np.inf
    for _ in range(count + 2):
        wanted = _SPARE if basis.size else count + _SPARE
        try:
            new = exponential.dominant(basis, wanted, rng)
        except ArpackError:
            return failed
        if basis.size and np.linalg.eigvals(new.conj().T @ (matrix @ new)).real.max() <= last:
            break
        basis = np.hstack([basis, new])
        product = matrix @ basis
        values, vectors = np.linalg.eig(basis.conj().T @ product)
        kept = np.argsort(-values.real)[:count]
        last = values.real[kept[-1]] + _TIE * abs(values).max()
    else:
        return failed
    for k in kept:
        residual = product @ vectors[:, k] - values[k] * (basis @ vectors[:, k])
        if not np.linalg.norm(residual) <= _RESIDUAL * max(abs(values).max(), 1):
            return failed
    return shift + unit * values.astype(complex)


class _Exponential:
    """A polynomial close to exp(tA) on an ellipse around the Ritz values.

    With the centre c and the focal distance f, it is a series in the ellipse's Faber polynomials,
    F_{k+1} = (z − c) F_k − f² F_{k−1} / 4. Those are powers on a disc, and Chebyshev's on a line.
    """

    def __init__(self, matrix: sp.csr_array, ritz: np.ndarray, wanted: int) -> None:
        x, y = np.sort(ritz.real)[::-1], ritz.imag
        centre = complex(x[0] + x[-1], y.max() + y.min()) / 2
        a, b = (np.ptp(part) / 2 + 0.02 * abs(ritz - centre).max() + 1e-9 for part in (x, y))
        stretch = 1.03 * np.hypot((ritz - centre).real / a, (ritz - centre).imag / b).max()
        a, b = max(stretch, 1) * a, max(stretch, 1) * b
        radius, span = (a + b) / 2, x[0] - x[min(wanted, x.size - 1)]
        t = min(_REACH / radius, _RANGE / max(span, 1e-9))
        # On the ellipse, F_k / radius^k = w^k + (flatness / w)^k with |w| = 1.
        self.flatness = (a - b) / (a + b)
        w = np.exp(2j * np.pi * np.arange(512) / 512)
        outline = radius * (w + self.flatness / w)
        series = np.fft.fft(np.exp(t * (outline - a)))[:256].real / w.size
        least = max(_TRUNCATION * np.exp(-t * (a + centre.real - x[0] + span)), 1e-15)
        self.series = series[: max(np.flatnonzero(abs(series) > least)[-1] + 1, 3)]
        shift = centre if np.iscomplexobj(matrix.data) else centre.real
        self.matrix = sp.csr_array(matrix - shift * sp.eye_array(matrix.shape[0])) / radius

    def apply(self, vector: np.ndarray) -> np.ndarray:
        axpy = scipy.linalg.get_blas_funcs("axpy", (vector,))
        before, now = 2 * vector, self.matrix @ vector
        total = self.series[0] * vector + self.series[1] * now
        for coefficient in self.series[2:]:
            before, now = now, axpy(before, self.matrix @ now, a=-self.flatness)
            total = axpy(now, total, a=coefficient)
        return total

    def dominant(self, known: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """An orthonormal basis that extends the invariant subspace `known` by `count` or so."""

        def beyond(vectors: np.ndarray) -> np.ndarray:
            return vectors - known @ (known.conj().T @ vectors)

        matrix = self.matrix
        operator = LinearOperator(matrix.shape, lambda v: beyond(self.apply(v)), dtype=matrix.dtype)
        start = beyond(rng.normal(size=matrix.shape[0]).astype(matrix.dtype))
        room = 2 * count + 24
        vectors = eigs(operator, count, v0=start, ncv=room, tol=_TOL, maxiter=_RESTARTS)[1]
        if not np.iscomplexobj(matrix.data):  # a real basis gives exact conjugate pairs
            vectors = np.hstack([vectors.real, vectors.imag])
        return scipy.linalg.orth(beyond(vectors), rcond=1e-10)
