"""`peak_weights`: the mass of the Dirac peaks in a spectrum."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.density.inputs import as_operator
from dcavity.density.spectrum import checked_grid, checked_request
from dcavity.diagnostics import findings, limits, loops, surprises
from dcavity.diagnostics.findings import Finding
from dcavity.diagnostics.matrices import check_solution
from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.solvers.peaks import find_peaks, search_method
from dcavity.solvers.request import Request, is_real
from dcavity.solvers.solving import solve


def peak_weights(
    matrix: Any,
    at: ArrayLike | Literal["auto"],
    *,
    operator: str = "matrix",
    method: str = "cavity",
    epsilon: float | None = None,
    engine: str = "numba",
) -> xr.DataArray:
    """Weigh the Dirac peaks at the given λ, or find them: the limit of π ε ρ(λ) as ε → 0.

    This is the eigenvalue's multiplicity divided by N, except that the cavity method sees no
    loops, and so no flat bands. The peaks are what the density at ε = 0 lacks.

    Parameters
    ----------
    matrix
        Anything that `spectral_density` takes.
    at : array_like or "auto"
        The positions, to full precision: ``2**0.5``, not ``1.414``. "auto" finds every peak that
        holds at least 0.1 % of the eigenvalues, and at least two of them.
    epsilon : float, optional
        Eigenvalues within about this distance of a position count towards its peak. By default
        1e-10 of the typical weight, or 4e-6 of it if the entries have single precision. At 0
        it also covers the rounding of a Laplacian's diagonal.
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
    >>> star = np.zeros((5, 5))
    >>> star[0, 1:] = star[1:, 0] = 1
    >>> peak_weights(star, "auto").to_series().to_dict()
    {0.0: 0.6}
    """
    is_searching = isinstance(at, str) and at == "auto"
    positions = np.zeros(1) if is_searching else _checked_positions(at)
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
    if is_searching:
        request = replace(request, threads=None)
        positions = find_peaks(built, request)
        # Where there is no peak, 0 is weighed all the same, so that the result names its method.
        request = replace(request, peaks=tuple(positions) or (0.0,))
    solution = solve(built, request)
    doubts = check_solution(built, request, solution)[0]
    if is_searching and all(doubt.kind == "unconverged" for doubt in doubts):
        doubts += _unseen_peaks(built, request)  # unless the loops have been warned of already
    findings.warn(surprises.of_operator(built, operator) + doubts)
    weights = solution.arrays["peak_weight"][: positions.size]
    found = xr.DataArray(weights, {"peak": positions}, name="peak_weight", attrs=solution.attrs)
    return found[weights != 0] if is_searching else found


def _checked_positions(at: Any) -> np.ndarray:
    try:
        return checked_grid(at)
    except InputError:
        raise InputError(
            f"at = {at!r}: must be one finite number, a list of them, or 'auto'"
        ) from None


def _unseen_peaks(operator: Operator, request: Request) -> list[Finding]:
    """A warning if the search was blind to loops, on a graph where they may matter."""
    if search_method(operator, request) != "cavity":
        return []
    if loops.is_cleared(operator, request, limits.SECONDS):
        return []
    if request.method == "cavity":
        remedy = "method='auto' searches with a method that sees loops, which takes longer."
    else:
        remedy = "No other method is affordable here, so search a smaller graph of the same kind."
    message = (
        "This graph has many short loops, and the cavity method cannot find the peaks that they "
        f"make, such as flat bands. {remedy}"
    )
    return [Finding("peaks", message)]
