"""Dense diagonalisation, a component at a time."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.exact.blocks import components, cores
from dcavity.solvers.exact.costs import eigenvalues_cost, of_operator
from dcavity.solvers.exact.lapack import (
    hermitian_levels,
    levels_and_weights,
    singular_values,
    zeros,
)

__all__ = [
    "States",
    "broaden",
    "dense_matrix",
    "eigenstates",
    "eigenvalues",
    "eigenvalues_cost",
    "spectra",
]


class States(NamedTuple):
    """The eigenstates of one component, or along a first axis those of many of one size."""

    nodes: np.ndarray
    levels: np.ndarray
    weights: np.ndarray  # |ψ_k(i)|², by node and level


def eigenvalues(operator: Operator) -> np.ndarray:
    """All eigenvalues, in ascending order."""
    return np.sort(np.concatenate([levels.ravel() for levels in operator.derived(spectra)]))


def spectra(operator: Operator) -> list[np.ndarray]:
    """The eigenvalues, with those of one component along each last axis."""
    _require_room(operator, vectors=False)
    found = [np.linalg.eigvalsh(stack) for _, stack in operator.derived(components).stacks]
    for rest, known, centre in operator.derived(cores):
        if centre is None:
            found.append(np.concatenate([known, hermitian_levels(dense_matrix(rest))]))
        else:
            values = singular_values(dense_matrix(rest))
            found.append(np.concatenate([known, centre - values, centre + values]))
    return found


def eigenstates(operator: Operator) -> list[States]:
    """All eigenvalues, with the weights of their states on the nodes."""
    _require_room(operator, vectors=True)
    stacks, large = operator.derived(components)
    found = [States(nodes, *levels_and_weights(dense_matrix(part))) for nodes, part in large]
    for nodes, stack in stacks:
        levels, vectors = np.linalg.eigh(stack)
        found.append(States(nodes, levels, np.abs(vectors) ** 2))
    return found


def _require_room(operator: Operator, *, vectors: bool) -> None:
    side = max((part.size for _, part in operator.derived(components).large), default=0)
    require_memory(
        of_operator(operator, vectors=vectors).memory,
        f"diagonalising a dense {side} × {side} matrix",
        "The cavity and Lanczos methods need far less.",
    )


def dense_matrix(operator: Operator) -> np.ndarray:
    """The operator as a dense matrix.

    X Xᴴ is built in strips, because the sparse product can outweigh the dense one.
    """
    matrix, side = operator.matrix, operator.size
    dense = zeros(side, side if operator.gram else matrix.shape[1], matrix.dtype)
    if not operator.gram:
        entries = matrix.tocoo()
        dense[entries.coords] = entries.data
        return dense
    adjoint = sp.csr_array(matrix.conj().T)
    for start in range(0, side, 256):
        dense[start : start + 256] = (matrix[start : start + 256] @ adjoint).toarray()
    if operator.hollow:
        np.fill_diagonal(dense, 0)
    return dense


def broaden(eigenvalues: np.ndarray, lam: np.ndarray, epsilon: float) -> np.ndarray:
    """The mean of Lorentzians of half-width `epsilon` centred on the `eigenvalues`."""
    rho = np.empty(len(lam))
    step = max(1, 2**16 // len(eigenvalues))
    for start in range(0, len(lam), step):
        distance = (lam[start : start + step, None] - eigenvalues) / epsilon
        rho[start : start + step] = (1 / (1 + distance**2)).mean(axis=1)
    return rho / (np.pi * epsilon)
