"""Is a matrix so far from normal that rounding or η moves its eigenvalues by more than a cell?

A point z is an eigenvalue of some matrix within a distance δ of A exactly if the least singular
value of z − A is at most δ (Trefethen and Embree, Spectra and Pseudospectra, 2005). So a few points
away from the eigenvalues are tried, each with one LU factorisation. That is cheap on small matrices
and on long, thin graphs, which is where the effect grows exponentially with the size.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from dcavity.diagnostics.findings import Finding
from dcavity.readers.matrix import option
from dcavity.solvers.plane import Components, PlaneRequest, cell_edges, costs
from dcavity.solvers.plane.components import as_hermitian
from dcavity.solvers.plane.rightmost import ritz_values

_LARGEST, _FEWEST_NODES = 8, 6  # the components that are checked
_POINTS, _FEWEST_POINTS, _CANDIDATES = 16, 3, 256
_OF_THE_TIME = 0.25
_ROUNDING = 1e-15  # relative to the largest sum of a row
_AMPLIFIED = 30.0  # η moves the eigenvalues of any matrix a little. This many times η is a doubt
_WITHOUT_GRID = 0.02  # of the spectrum's size stands for a cell


def findings(components: Components, request: PlaneRequest, seconds: float) -> list[Finding]:
    """A doubt about the largest component that is far from normal, if one is found."""
    eta = float(request.epsilon) if request.cells else 0.0
    first = max(components.up_to(_FEWEST_NODES - 1), components.count - _LARGEST)
    for k in range(components.count - 1, first - 1, -1):
        given, balanced = components.block(k, balanced=False), components.block(k)
        moves = partial(_moves, components, k, request, _OF_THE_TIME * seconds)
        if not (distance := moves(given, eta)):
            continue
        agent = f"epsilon = {eta:g}" if eta else "rounding"
        where = "" if components.count == 1 else f" in a part of {components.sizes[k]:,} nodes"
        cell = ", which is a cell or more" if request.cells else ""
        cause = (
            f"The matrix is so far from normal{where} that {agent} can move its eigenvalues "
            f"by {distance:.2g}{cell}."
        )
        if (given != balanced).nnz == 0 or moves(balanced, 0.0):
            advice = (
                "The result may describe a slightly perturbed matrix instead. If you can, rescale "
                "the nodes so that opposite entries have like sizes, or take a smaller system."
            )
        elif eta:
            advice = f"The density is that of a perturbed matrix. Use {option('epsilon', 0)}."
        else:
            advice = (
                "These are the eigenvalues of the exact entries, which a system with the slightest "
                "noise does not follow. Before you judge its stability by them, set "
                f"{option('epsilon')} to the size of that noise and compare the densities."
            )
            return [Finding("sensitive", f"{cause} {advice}")]
        return [Finding("non_normal", f"{cause} {advice}")]
    return []


def _moves(
    components: Components,
    k: int,
    request: PlaneRequest,
    seconds: float,
    block: sp.csr_array,
    eta: float,
) -> float:
    """A distance by which η or rounding can move eigenvalues of component k, or 0 if none shows."""
    if as_hermitian(block):
        return 0.0
    least_singular_value, each = _factoriser(block)
    if (count := min(int(seconds / each), _POINTS)) < _FEWEST_POINTS:
        return 0.0
    rng, rounding = np.random.default_rng(0), _ROUNDING * abs(block).sum(axis=1).max()
    is_known = k < components.diagonalised
    is_known |= eta > 0 and costs.eigenvalues(block.shape[0]).seconds <= seconds / _OF_THE_TIME
    outline = components.eigenvalues_of(k) if is_known else ritz_values(block, rng)
    cell = _WITHOUT_GRID * abs(outline - outline.mean()).max()
    if request.cells:
        grids = request.lam, request.lam_imag
        cell = max(np.median(np.diff(cell_edges(grid))) for grid in grids)

    if is_known:
        reach = max(cell, _AMPLIFIED * eta)
        turns = np.exp(2j * np.pi * rng.random(_CANDIDATES))
        points = rng.choice(outline, _CANDIDATES) + 1.05 * reach * turns
        away = [z for z in points if abs(outline - z).min() >= reach][: count // 2 + 1]
        if any(least_singular_value(z) <= max(eta, rounding) for z in away):
            return float(reach)
        count -= len(away)
    # Rounding may have scattered the known eigenvalues too. But around a point taken at random,
    # the matrix is singular to rounding over a whole cell only if it is far from normal.
    ends = rng.choice(outline, (2, count))
    for z in ends[0] + rng.random(count) * (ends[1] - ends[0]):
        around = z + cell * np.exp(1j + 2j * np.pi * np.arange(4) / 4)
        if all(least_singular_value(point) <= rounding for point in around):
            return float(cell)
    return 0.0


def _factoriser(block: sp.csr_array) -> tuple[Callable[[complex], float], float]:
    """A function of z that bounds the least singular value of z − A from above, and its time."""
    size = block.shape[0]
    links = sp.csr_array(abs(block) + abs(block.T) + sp.eye_array(size))
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    links = links[order][:, order]
    widths = np.arange(size) - np.minimum.reduceat(links.indices, links.indptr[:-1])
    sparse_seconds, dense_seconds = costs.factorisations(widths)
    start = np.random.default_rng(0).normal(size=size) + 0j

    def least_singular_value(z: complex) -> float:
        shifted = sp.csc_array(z * sp.eye_array(size) - block[order][:, order])
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            if dense_seconds < sparse_seconds:
                factors = scipy.linalg.lu_factor(shifted.toarray(), check_finite=False)
                solve = partial(scipy.linalg.lu_solve, factors, check_finite=False)
                adjoint: int | str = 2
            else:
                try:
                    solve, adjoint = splu(shifted, permc_spec="NATURAL").solve, "H"
                except RuntimeError:  # singular to the last digit
                    return 0.0
            vector = solve(start)
            growth = np.linalg.norm(solve(vector / np.linalg.norm(vector), trans=adjoint))
        return float(1 / growth) if 0 < growth < np.inf else 0.0

    return least_singular_value, min(sparse_seconds, dense_seconds)
