"""The eigenvalues of any square matrix, and their density in the complex plane.

With M = z − A and the regulariser η, the density follows from

    g(z) = Tr[ M† (η² + M M†)⁻¹ ] / N            ρ = (1/π) ∂g/∂z̄

and a message of the cavity method is two real numbers a and d, and a complex g. With sums over the
neighbours l of i, the receiver left out:

    α = η + Σ |A_il|² d_l        δ = η + Σ |A_li|² a_l        ζ = z − A_ii − Σ A_il A_li g_l
    D = α δ + |ζ|²               a = δ / D      d = α / D      g = ζ̄ / D

Rogers and Pérez Castillo, Phys. Rev. E 79, 012101 (2009), arXiv:0810.0991.

`components` splits the matrix and `density` gives each part to a method. `contours` turns the g of
`cavity` or `dense` into counts in the `cells`. Importing this folder does not import numba.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.solvers.plane.cells import cell_areas, cell_edges, count_in_cells
from dcavity.solvers.plane.components import PLANE_OPERATORS, Components, square_matrix
from dcavity.solvers.plane.costs import cost
from dcavity.solvers.plane.density import by_cavity, cell_density
from dcavity.solvers.plane.request import METHODS, PlaneRequest, refusal
from dcavity.solvers.plane.rightmost import rightmost_eigenvalues
from dcavity.solvers.request import Arrays, Progress
from dcavity.solvers.solving import Solution

__all__ = [
    "METHODS",
    "PLANE_OPERATORS",
    "Components",
    "PlaneRequest",
    "Solution",
    "by_cavity",
    "cell_areas",
    "cell_edges",
    "cost",
    "count_in_cells",
    "refusal",
    "solve",
    "square_matrix",
]


def solve(
    matrix: sp.csr_array | Components, request: PlaneRequest, progress: Progress | None = None
) -> Solution:
    """Everything that `request` asks of a `square_matrix`.

    Pass its `Components` instead to share their eigenvalues among several solves and checks.
    The attribute `method` is "cavity" if any component's density came from that method.
    """
    if cause := refusal(request):
        raise InputError(cause)
    components = matrix if isinstance(matrix, Components) else Components(matrix)
    arrays: Arrays = {}
    attrs: dict[str, Any] = {"method": "exact"}
    if request.cells:
        arrays, attrs = cell_density(components, request, progress)
    if request.diagonalize:
        values = np.sort(components.eigenvalues(components.count))
        arrays |= {"eigenvalues": values.real + 0.0, "eigenvalues_imag": values.imag + 0.0}
    if request.extremes:
        values = rightmost_eigenvalues(components, int(request.extremes), int(request.seed))
        arrays |= {"rightmost": values.real + 0.0, "rightmost_imag": values.imag + 0.0}
    return Solution(arrays, attrs)
