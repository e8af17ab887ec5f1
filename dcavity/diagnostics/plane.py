"""What a user must know before trusting eigenvalues or their density in the complex plane."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcavity.diagnostics import limits, normality
from dcavity.diagnostics.findings import Finding, percent
from dcavity.diagnostics.screen import Looks, screen
from dcavity.operators import Operator
from dcavity.readers.matrix import option
from dcavity.solvers import plane
from dcavity.solvers.plane import Components, PlaneRequest, Solution, costs
from dcavity.solvers.plane.components import off_diagonal

_TRIED = 3  # of an ensemble's matrices
_LARGEST = 8  # components that are checked
_CELLS = 40  # along each side of the grid on which loops are checked
# Both densities are blurred over this fraction of the spectrum's size, divided by √N. Sharper than
# that, the places of single eigenvalues would count as an error.
_BLUR = 1.6


def check_solution(
    matrix: sp.csr_array | Components, request: PlaneRequest, solution: Solution
) -> list[Finding]:
    """The doubts about the solution for one matrix.

    Pass the `Components` that were solved, so that no eigenvalue is computed twice.
    """
    components = matrix if isinstance(matrix, Components) else Components(matrix)
    seconds = plane.cost(components.size, components.given.nnz, request).seconds
    found = _unconverged(solution, components.size)
    return found + _doubts(components, request, max(seconds, limits.SECONDS), "this graph")


def check_ensemble(
    matrices: Iterable[sp.csr_array], request: PlaneRequest, seconds: float = limits.SECONDS
) -> list[Finding]:
    """The doubts about an ensemble before a run, within about `seconds` of modelled time.

    `matrices` yields its `square_matrix` samples. One is drawn, and a few if that raises a doubt.
    A doubt is kept only if most of those raise it.
    """
    by_kind: dict[str, list[Finding]] = {}
    tried = 0
    for matrix in matrices:
        tried += 1
        for finding in _doubts(Components(matrix), request, seconds, "these graphs"):
            by_kind.setdefault(finding.kind, []).append(finding)
        is_slow = costs.setup(matrix.shape[0], matrix.nnz) * _TRIED > seconds
        if not by_kind or is_slow or tried == _TRIED:
            break
    return [each[0] for each in by_kind.values() if 2 * len(each) > tried]


def _doubts(
    components: Components, request: PlaneRequest, seconds: float, subject: str
) -> list[Finding]:
    found = _loops(components, request, seconds, subject) if request.cells else []
    return found + normality.findings(components, request, seconds)


def _unconverged(solution: Solution, size: int) -> list[Finding]:
    arrays, attrs = solution
    found = []
    if "converged" in arrays and (failed := np.count_nonzero(~arrays["converged"])):
        message = (
            f"{failed:,} of {arrays['converged'].size:,} cells did not converge, and the density "
            f"there is NaN. Raise {option('max_sweeps')} or {option('epsilon')}."
        )
        found.append(Finding("unconverged", message))
    if (error := attrs.get("quadrature_error", 0)) > limits.ERROR:
        message = (
            f"An estimated {percent(error)} of the eigenvalues, and perhaps more, lie so close to "
            "the cells' edges that they may be counted in a neighbouring cell. "
            f"Shift the grids, raise {option('epsilon')}, or use {option('method', 'exact')}."
        )
        found.append(Finding("quadrature", message, error))
    if "rightmost" in arrays and np.isnan(arrays["rightmost"][:size]).any():
        message = (
            "The rightmost eigenvalues did not converge, and are NaN. They lie too close together "
            f"for an iterative solver. {option('method', 'exact')} gives all eigenvalues."
        )
        found.append(Finding("extremes", message))
    return found


def _loops(
    components: Components, request: PlaneRequest, seconds: float, subject: str
) -> list[Finding]:
    """A doubt unless every component that the cavity method solves is a tree or looks random."""
    solved = np.flatnonzero(plane.by_cavity(components, request) & ~components.is_tree)[::-1]
    if not solved.size:
        return []
    # The largest components stand for the others.
    checked = solved[:_LARGEST]
    doubted = [
        k for k in checked if not _is_cleared(components, k, request, seconds / checked.size)
    ]
    fraction = components.sizes[doubted].sum() / components.sizes[checked].sum()
    fraction *= components.sizes[solved].sum() / components.size
    if fraction < limits.ERROR / 2:  # moving all of these would stay below the limit
        return []
    cause = (
        f"The cavity method is blind to loops, and those of {subject} are not like a random "
        f"graph's. So the density of {percent(fraction)} of the eigenvalues is unverified."
    )
    exact = costs.exact(components.sizes[doubted], replace(request, epsilon=0.0))
    if exact.seconds > costs.AFFORDABLE:
        remedy = (
            f"{option('method', 'exact')} would take about {exact.seconds / 60:,.0f} minutes. "
            "`extremes` finds the rightmost eigenvalues of any graph."
        )
    else:
        remedy = f"{option('method', 'auto')} diagonalises it"
        remedy += "." if costs.counts_eigenvalues(request) else ", if epsilon is 0."
    return [Finding("unverified", f"{cause} {remedy}")]


def _is_cleared(components: Components, k: int, request: PlaneRequest, seconds: float) -> bool:
    squares = abs(off_diagonal(components.block(k))).power(2)
    undirected = sp.csr_array((squares + squares.T).sqrt())
    looks = screen(Operator(undirected), compiled=request.engine == "numba")
    if looks is not Looks.UNCLEAR:
        return looks is Looks.RANDOM
    # Where walks cannot tell, the eigenvalues do.
    is_known = k < components.diagonalised
    is_affordable = is_known or costs.eigenvalues(components.sizes[k]).seconds <= seconds
    return is_affordable and loop_error(components, k, request) < limits.ERROR


def loop_error(components: Components, k: int, request: PlaneRequest) -> float:
    """The L1 distance of a component's cavity density at η = 0 from its eigenvalues, blurred."""
    from scipy.ndimage import gaussian_filter

    values = components.eigenvalues_of(k)
    centre = complex(np.median(values.real), np.median(values.imag))
    reach = 1.3 * np.quantile(abs(values - centre), 0.98) or 1.0
    grid = reach * (np.arange(_CELLS + 1) - _CELLS / 2) / (_CELLS / 2)
    lam, lam_imag = centre.real + grid, centre.imag + grid
    trial = PlaneRequest(lam=lam, lam_imag=lam_imag, engine=request.engine, tol=1e-5)
    rho = plane.solve(components.block(k), trial).arrays["rho"]
    exact = plane.count_in_cells(values, lam, lam_imag) / values.size
    difference = rho * plane.cell_areas(lam, lam_imag) - exact
    return float(abs(gaussian_filter(difference, _BLUR * _CELLS / values.size**0.5)).sum())
