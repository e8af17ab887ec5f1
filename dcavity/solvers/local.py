"""The variables that follow from the diagonal Δ_i of the resolvent, whichever method found it."""

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.solvers.request import Arrays, Request
from dcavity.variables import LN_RHO, LN_RHO_STEP

# In trials against dense eigenvalues, these put the border of a void up to 15 ε from a level.
_SMALL_PHASE, _BELOW_AN_EDGE = 0.07, 0.3


class LocalVariables:
    """Reduces every node's Δ_i at a batch of points to what a request asks of single nodes.

    The Δ_i may be those of the operator divided by `unit`.
    """

    def __init__(self, operator: Operator, request: Request, unit: float = 1.0) -> None:
        self._request, self._unit = request, unit
        if request.localization:
            n, top = operator.size, request.max_degree
            place = np.minimum(degrees(operator), top), np.arange(n)
            self._classes = sp.csr_array((np.full(n, 1 / n), place), (top + 1, n))
            self._variance = operator.derived(_variance_of_levels) / unit / unit

    def __call__(self, re: np.ndarray, im: np.ndarray) -> Arrays:
        """`re` and `im` have a row for each node and a column for each point."""
        request, norm, found = self._request, np.pi * self._unit, {}
        if request.nodes is not None:
            found["rho_local"] = im[request.nodes] / norm
            if request.resolvent:
                found["green_real_local"] = re[request.nodes] / self._unit
        if request.localization:
            found |= self._localization(re, im)
        return found

    def _localization(self, re: np.ndarray, im: np.ndarray) -> Arrays:
        n, norm, epsilon = len(im), np.pi * self._unit, self._request.epsilon / self._unit
        with np.errstate(all="ignore"):
            ln_im, total = np.log(im), im.sum(axis=0)
            im_squares = np.einsum("ij,ij->j", im, im)
            squares = np.einsum("ij,ij->j", re, re) + im_squares
            return {
                "rho_typical": np.exp(ln_im.mean(axis=0)) / norm,
                "ipr": epsilon * squares / total,
                "ipr_void": is_void(
                    total / n, im_squares / n, squares / n, epsilon, self._variance
                ),
                "rho_by_degree": self._classes @ im / norm,
                "ln_rho_histogram": ln_rho_histogram(ln_im - np.log(norm)),
            }


def is_void(
    im: np.ndarray,
    im_square: np.ndarray,
    square: np.ndarray,
    epsilon: float | np.ndarray,
    variance: float,
) -> np.ndarray:
    """Where no state lies within a few ε, so that `ipr` describes only the Lorentzian's wing.

    The arrays are the means over the nodes of Im Δ, (Im Δ)² and |Δ|². `variance` is that of the
    eigenvalues, and need only be rough.

    At a distance d from all states, Δ is real but for a phase ε / d. The phase is also small just
    inside a band, but there Im Δ exceeds the value √(ε |Δ|³) that it has at the edge.
    """
    # In a gap between two bands Re Δ passes through zero. If the nodes are alike it does so on all
    # of them at once, and the size that Δ usually has must stand in.
    likeness = im / im_square * im
    square = np.fmax(square, np.minimum(likeness, 1) ** 2 / (variance + epsilon**2))
    is_nearly_real = im_square < _SMALL_PHASE * square
    return is_nearly_real & (im / square * im < _BELOW_AN_EDGE * epsilon * np.sqrt(square))


def _variance_of_levels(operator: Operator) -> float:
    """The variance of the eigenvalues, as one fixed vector of random signs shows it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], operator.size)
    image = signs * operator.apply(signs)
    with np.errstate(over="ignore"):
        return float(image.var())


def degrees(operator: Operator) -> np.ndarray:
    """The neighbours of each node; for X Xᴴ, the non-zeros in each row of X."""
    entries = np.diff(operator.matrix.indptr)
    return entries if operator.gram else entries - (operator.matrix.diagonal() != 0)


def ln_rho_histogram(ln_rho: np.ndarray) -> np.ndarray:
    """The fraction of each column's entries in each bin of `LN_RHO`, with the bins as rows."""
    nodes, points = ln_rho.shape
    position = (ln_rho - LN_RHO[0]) / LN_RHO_STEP + 0.5
    bins = np.fmin(np.fmax(position, 0), LN_RHO.size - 1).astype(np.intp)
    counts = np.bincount((bins * points + np.arange(points)).ravel(), None, LN_RHO.size * points)
    return counts.reshape(LN_RHO.size, points) / nodes
