"""The eigenvectors nearest to a shift σ, by block Lanczos iteration with (H − σ)⁻¹.

The inverse has the eigenvalues θ = 1 / (λ − σ), so the nearest levels are its outermost (Ericsson
and Ruhe, Math. Comp. 35, 1251, 1980). Vectors are rows, and the unit of energy is that of `Search`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcavity.solvers.eigenstates.costs import basis_size, block_size
from dcavity.solvers.eigenstates.factors import Factors

_AIM = 2e-15  # for the residual that the iteration predicts
_MOST_RESIDUAL = 1e-12  # for the true one
_PATIENCE = 3  # steps for which it tries to get below the error of the factors
_RESTARTS = 2
_POLISHES = 4  # one is enough, unless some entries are huge
# Levels this many times as far as the nearest drown in its rounding, and wait for the next round.
_RANGE = 1e4


class Round(NamedTuple):
    """The states that one iteration has found, and where it expects others."""

    energy: np.ndarray
    vectors: np.ndarray
    residual: np.ndarray
    stiffness: np.ndarray
    unconverged: np.ndarray  # between the shift and each of these lies a level that was not found
    guesses: list[float]  # better shifts, just short of the nearest such level on either side


def iterate(
    factors: Factors,
    apply: Callable[[np.ndarray], np.ndarray],
    found: np.ndarray,
    wanted: int,
    rng: np.random.Generator,
) -> Round:
    """Look for the `wanted` states nearest to the shift, among those orthogonal to `found`."""
    theta, bound, ritz = _ritz_pairs(factors, found, wanted, rng)
    is_converged = _predicted(theta, bound) <= factors.error
    vectors = ritz[is_converged]
    for _ in range(_POLISHES):
        energy, vectors, residual = _polish(factors, apply, found, vectors)
        stiffness = factors.stiffness(vectors)
        is_right = residual <= _MOST_RESIDUAL * stiffness
        if is_right.all():
            break
    theta, bound = theta[~is_converged], bound[~is_converged]
    guesses = []
    for side in (-1, 1):
        if (side * theta > 0).any():
            k = np.argmax(side * theta)
            guesses.append(float(factors.shift + 1 / (theta[k] + side * bound[k])))
    states = energy[is_right], vectors[is_right], residual[is_right], stiffness[is_right]
    return Round(*states, factors.shift + 1 / theta, guesses)


def _predicted(theta: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """The residual under H after one more solve, over the level's distance if that exceeds 1."""
    return bound / (abs(theta) * np.maximum(abs(theta), 1))


def _ritz_pairs(
    factors: Factors, found: np.ndarray, wanted: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outermost θ, the residuals of their vectors under the inverse, and those vectors."""
    (known, n), width = found.shape, block_size(wanted)
    most = min(basis_size(wanted), n - known - width)
    space = np.empty((known + most + width, n), found.dtype)
    space[:known] = found
    basis, projected = space[known:], np.zeros((most + width, most + width), found.dtype)
    basis[:width] = _orthonormal(rng.standard_normal((width, n)).astype(found.dtype), found, rng)
    size = coupled = restarts = close_steps = 0
    while True:
        image = factors.solve(basis[size : size + width])
        size += width
        if known:
            image -= _overlaps(image, found) @ found
        # Only rounding ties the image to the vectors before `coupled`.
        overlaps = _overlaps(image, basis[coupled:size])
        projected[size - width : size, coupled:size] = overlaps.conj()
        image -= overlaps @ basis[coupled:size]
        basis[size : size + width] = _orthonormal(image, space[: known + size], rng)
        coupled = size - width
        is_full = size + width > most
        # Diagonalising the projection can take longer than several steps.
        if not is_full and (size // width) % (1 + size**2 // (2 * n * width)):
            continue

        beyond = _overlaps(image, basis[size : size + width]).T
        theta, mixing = np.linalg.eigh(projected[:size, :size])
        order = np.argsort(-abs(theta), kind="stable")
        theta, mixing = theta[order], mixing[:, order]
        k = np.count_nonzero(_RANGE * abs(theta[:wanted]) >= abs(theta[0]))
        bound = np.linalg.norm(beyond @ mixing[-width:, :k], axis=0)
        worst = _predicted(theta[:k], bound).max()
        close_steps += worst <= factors.error
        if worst <= _AIM or close_steps >= _PATIENCE or (is_full and restarts == _RESTARTS):
            return theta[:k], bound, mixing[:, :k].T @ basis[:size]
        if is_full:  # Go on from the outer half of the Ritz vectors.
            kept, restarts = size // 2, restarts + 1
            basis[:kept] = mixing[:, :kept].T @ basis[:size]
            basis[kept : kept + width] = basis[size : size + width]
            projected[:] = 0
            projected[:kept, :kept], size, coupled = np.diag(theta[:kept]), kept, 0


def _overlaps(block: np.ndarray, others: np.ndarray) -> np.ndarray:
    """⟨other | row⟩, by row of the block and by other."""
    return (others @ block.conj().T).conj().T


def _orthonormal(block: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal rows that span what is left of `block` without the orthonormal `others`.

    Where nothing is left, rounding noise or a random vector takes its place.
    """
    while True:
        block = scipy.linalg.qr(block.T, mode="economic", check_finite=False)[0].T
        block -= _overlaps(block, others) @ others
        squares, mixing = np.linalg.eigh(_overlaps(block, block))
        block = mixing.conj().T @ block
        if squares[0] > 0.5:
            return block / np.sqrt(squares)[:, None]
        is_lost = squares < 1e-12
        block[is_lost] = rng.standard_normal(block[is_lost].shape)


def _polish(
    factors: Factors,
    apply: Callable[[np.ndarray], np.ndarray],
    found: np.ndarray,
    vectors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Energies, vectors and true residuals after one step of inverse iteration.

    The step is taken as a correction from the residual, which removes the error of the factors.
    """
    if not len(vectors):
        return np.empty(0), vectors, np.empty(0)
    image = apply(vectors)
    energy = np.einsum("ij,ij->i", vectors.conj(), image).real
    vectors = vectors - factors.solve(image - energy[:, None] * vectors)
    for _ in range(2):
        vectors -= _overlaps(vectors, found) @ found
        # Unlike Householder's QR, this keeps the tiny amplitudes on nodes with huge entries.
        squares, mixing = np.linalg.eigh(_overlaps(vectors, vectors))
        is_kept = squares > 1e-12 * squares[-1]
        vectors = (mixing[:, is_kept] / np.sqrt(squares[is_kept])).conj().T @ vectors
    image = apply(vectors) - factors.shift * vectors
    distance, mixing = np.linalg.eigh(_overlaps(image, vectors).T)
    vectors, image = mixing.T @ vectors, mixing.T @ image
    residual = np.linalg.norm(image - distance[:, None] * vectors, axis=1)
    return factors.shift + distance, vectors, residual
