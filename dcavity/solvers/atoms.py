"""The weights of Dirac peaks."""

import numpy as np

from dcavity.operators import Operator
from dcavity.solvers.cavity import solve_cavity

# In units of the operator's scale: far above the rounding of a position, far below level spacings.
_EPSILON = 1e-10


def atom_weights(operator: Operator, at: np.ndarray, *, engine: str = "numba") -> np.ndarray:
    """The limit of π ε ρ(λ) as ε → 0, at each λ in `at`; NaN where it did not converge."""
    weight, blurred = (
        np.pi * epsilon * solve_cavity(operator, at, epsilon, engine=engine, atoms_only=True).rho
        for epsilon in (_EPSILON * operator.scale, 4 * _EPSILON * operator.scale)
    )
    # An atom's weight does not depend on ε. A continuous density gives a multiple of ε, and a
    # band edge one of √ε.
    return np.where(weight < 0.75 * blurred, 0.0, weight + 0 * blurred)
