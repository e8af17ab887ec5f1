"""`peak_weights`: the mass of the Dirac peaks in a spectrum."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.density.inputs import as_operator
from dcavity.density.spectrum import checked_grid, checked_request
from dcavity.diagnostics import findings, surprises
from dcavity.diagnostics.matrices import check_solution
from dcavity.errors import InputError
from dcavity.solvers.request import is_real
from dcavity.solvers.solving import solve


def peak_weights(
    matrix: Any,
    at: ArrayLike,
    *,
    operator: str = "matrix",
    method: str = "cavity",
    epsilon: float | None = None,
    engine: str = "numba",
) -> xr.DataArray:
    """Weigh the Dirac peak at each given λ: the limit of π ε ρ(λ) as ε → 0.

    This is the eigenvalue's multiplicity divided by N, except that the cavity method sees no
    loops, and so no flat bands. The peaks are what the density at ε = 0 lacks.

    Parameters
    ----------
    matrix
        Anything that `spectral_density` takes.
    at : array_like
        The positions, to full precision: ``2**0.5``, not ``1.414``.
    epsilon : float, optional
        Eigenvalues within about this distance of a position count towards its peak. By default
        1e-10 of the typical weight, or 4e-6 of it if the entries have single precision.
    operator, method, engine
        As for `spectral_density`.

    Returns
    -------
    xarray.DataArray
        The weights along the dimension ``peak``, and zero where there is no peak. The
        attribute `method` names the method that ran.

    Warns
    -----
    AccuracyWarning
        If a position did not converge. Its weight is NaN. Also if loops put the cavity method off
        by over 5 %, or if "auto" could not verify its result.

    Examples
    --------
    >>> path = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> peak_weights(path, [0, 1, 2**0.5]).values.round(6)
    array([0.333333, 0.      , 0.333333])
    """
    try:
        positions = checked_grid(at)
    except InputError:
        raise InputError(f"at = {at!r}: must be one finite number or a list of them") from None
    if epsilon is not None and not (is_real(epsilon) and 0 < epsilon < np.inf):
        raise InputError(f"epsilon must be one finite, positive number, not {epsilon!r}.")
    request = checked_request(
        operator,
        None,
        method=method,
        engine=engine,
        peaks=tuple(positions),
        peak_epsilon=None if epsilon is None else float(epsilon),
    )
    built = as_operator(matrix, operator)[0]
    solution = solve(built, request)
    findings.warn(
        surprises.of_operator(built, operator) + check_solution(built, request, solution)[0]
    )
    weights, attrs = solution.arrays["peak_weight"], solution.attrs
    return xr.DataArray(weights, coords={"peak": positions}, name="peak_weight", attrs=attrs)
