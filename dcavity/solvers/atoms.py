"""The weights of Dirac peaks."""

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.cavity import solve_cavity


def atom_weights(operator: Operator, at: np.ndarray, *, engine: str = "numba") -> np.ndarray:
    """The limit of π ε ρ(λ) as ε → 0, at each λ in `at`."""
    epsilon = 1e-10 * operator.scale
    return np.pi * epsilon * solve_cavity(operator, at, epsilon, engine=engine).rho
