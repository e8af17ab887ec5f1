"""The variables that follow from the diagonal Δ_i of the resolvent, whichever method found it."""

import numpy as np
import scipy.sparse as sp

from dcavity.operators import Operator
from dcavity.solvers.request import Arrays, Request
from dcavity.variables import LN_RHO, LN_RHO_STEP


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

    def __call__(self, re: np.ndarray, im: np.ndarray) -> Arrays:
        """`re` and `im` have a row for each node and a column for each point."""
        request, norm, found = self._request, np.pi * self._unit, {}
        if request.nodes is not None:
            found["rho_local"] = im[request.nodes] / norm
            if request.resolvent:
                found["green_real_local"] = re[request.nodes] / self._unit
        if request.localization:
            with np.errstate(all="ignore"):
                ln_im = np.log(im)
                squares = np.einsum("ij,ij->j", re, re) + np.einsum("ij,ij->j", im, im)
                found["rho_typical"] = np.exp(ln_im.mean(axis=0)) / norm
                found["ipr"] = request.epsilon / self._unit * squares / im.sum(axis=0)
                found["rho_by_degree"] = self._classes @ im / norm
                found["ln_rho_histogram"] = ln_rho_histogram(ln_im - np.log(norm))
        return found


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
