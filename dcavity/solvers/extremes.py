"""The k lowest and highest eigenvalues, with their multiplicities and the ipr of their vectors.

Small components are diagonalised. A large one is searched in rounds by ARPACK (Lehoucq, Sorensen
and Yang, ARPACK Users' Guide, 1998). One Krylov space holds only one vector of each level, so each
round moves the vectors found so far out of the way,

    A → A + Σ_j (far − λ_j) ψ_j ψ_j†,

and starts from a new random vector. The lowest eigenvalue that it finds is a floor under all that
are still missing, and a rank counts as known only once the floor has reached it.

ARPACK works on a Chebyshev polynomial of A, which spreads out the wanted end of the spectrum (Fang
and Saad, SIAM J. Sci. Comput. 34, A2220, 2012). That spares it most of its orthogonalisations.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from threadpoolctl import threadpool_limits

from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers import costs
from dcavity.solvers.exact.blocks import components
from dcavity.solvers.exact.costs import ROUNDING
from dcavity.solvers.exact.dense import eigenstates
from dcavity.solvers.lanczos import pilot
from dcavity.solvers.lanczos.layout import quick_order
from dcavity.solvers.request import Arrays, Cost, Outline

# Components up to the first size are diagonalised at once, and up to the second if a search fails.
_DENSE, _DENSE_AT_NEED = 400, 4000
# A value may be off by this fraction of itself or of the typical weight, whichever is larger.
_ACCURACY = 1e-7
# A vector mixes with its neighbours by its residual over their distance. So levels that are closer
# than so many residuals count as one.
_RESOLVED = 1000
# In units of the norm: the range of residuals that ARPACK aims at, and the largest accepted.
_AIMS, _ACCEPTED = (1e-13, 1e-11), 1e-10
# After a round that fails, the next has four times the pilot steps and restarts.
_PILOT_STEPS, _MOST_PILOT_STEPS, _STEPS_TO_A_RESTART = 100, 1600, 5
# The polynomial rises to cosh of this at the lowest level. More would drown the others in rounding.
_RISE = 6.0
# A search for up to ten levels gives up after so many products, or so much work if that is more.
_PRODUCTS, _WORK = 50_000, 2 * 10**10

Product = Callable[[np.ndarray], np.ndarray]


class Levels(NamedTuple):
    """Eigenvalues in ascending order, how far each may be off, and Σ |ψ_i|⁴ of each."""

    value: np.ndarray
    error: np.ndarray
    ipr: np.ndarray

    def joined(self, other: "Levels", most: int) -> "Levels":
        """The lowest of both, as far as their errors allow."""
        value, error, ipr = np.concatenate([self, other], axis=1)
        kept = np.argsort(value - error, kind="stable")[:most]
        kept = kept[np.argsort(value[kept], kind="stable")]
        return Levels(value[kept], error[kept], ipr[kept])

    def count_up_to(self, floor: float) -> int:
        return int(np.count_nonzero(self.value - self.error <= floor))


_NONE = Levels(*np.empty((3, 0)))


def solve(operator: Operator, k: int, seed: int = 0) -> Arrays:
    """`lowest`, `highest`, `lowest_ipr` and `highest_ipr`, each from its end inwards.

    A value is NaN if it has not converged, or if its rank exceeds the size of the matrix. An ipr is
    also NaN where the level is degenerate. The bits depend on the seed alone.
    """
    stacks, large = operator.derived(components)
    # The smaller components come first, and often leave little to find in the larger ones.
    parts = [part for _, part in large]
    with threadpool_limits(1):
        small = [_of_states(*_stack_states(stack)) for _, stack in stacks]
        small += [_diagonalise(part) for part in parts if _is_small(part.size, k)]
        searched = [part for part in parts if not _is_small(part.size, k)]
        found: Arrays = {}
        for name, sign in (("lowest", 1), ("highest", -1)):
            rng = np.random.default_rng([int(seed), sign % 3])
            levels, floor = _NONE, math.inf
            for each in small:
                levels = levels.joined(each._replace(value=sign * each.value), k + 1)
            for part in searched:
                levels, reached = _add_component(part, sign, levels, k, rng)
                floor = min(floor, reached)
            value, ipr = _by_rank(levels, floor, k, operator)
            found[name], found[f"{name}_ipr"] = sign * value + 0.0, ipr
    return found


def cost(outline: Outline, k: int) -> Cost:
    """What `solve` takes on a random graph, where the gaps at an edge close as N^(−2/3)."""
    rows, items = outline.rows, outline.nodes + outline.entries
    if _is_small(rows, k):
        seconds = rows**2 * (costs.EXACT_STATES_SQUARE + costs.EXACT_STATES_CUBE * rows)
        return Cost(costs.EXACT + seconds, 48 * rows * (rows + 192) + 64 * k)
    products = (2000 + 60 * rows ** (1 / 3)) * (1 + k / 20)
    each = costs.EXTREMES_PRODUCT + costs.EXTREMES_ITEM * (items + k * rows / 8)
    memory = 8 * rows * (2 * _basis(k) + 4 * k + 10) + 32 * items
    return Cost(products * each, memory)


def _is_small(size: int, k: int) -> bool:
    return size <= max(_DENSE, 10 * k)


def _basis(wanted: int) -> int:
    """The vectors that ARPACK keeps."""
    return max(2 * wanted + 1, 20)


def _stack_states(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, vectors = np.linalg.eigh(stack)
    return value, np.abs(vectors) ** 2


def _diagonalise(part: Operator) -> Levels:
    (states,) = eigenstates(part)
    return _of_states(states.levels, states.weights)


def _of_states(value: np.ndarray, weights: np.ndarray) -> Levels:
    """From the states of one component, or along a first axis of many."""
    error = 4 * ROUNDING * np.abs(value).max(axis=-1, keepdims=True) + 0 * value
    ipr = np.einsum("...ik,...ik->...k", weights, weights)
    return Levels(value.ravel(), error.ravel(), ipr.ravel())


def _by_rank(
    levels: Levels, floor: float, k: int, operator: Operator
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the ipr of those ranks that are certain, if none is missing below `floor`."""
    value, error, ipr = levels
    rank, known = np.arange(value.size), levels.count_up_to(floor)
    # A vague level also makes the ranks of its neighbours vague.
    doubt = (np.sort(value + error) - np.sort(value - error)) / 2
    is_right = (rank < known) & (doubt <= _ACCURACY * np.maximum(abs(value), operator.typical))
    is_apart = np.diff(value) > _RESOLVED * (doubt[1:] + doubt[:-1])
    # The last level that is known may have a twin that is not.
    is_single = np.r_[True, is_apart] & np.r_[is_apart & (rank[1:] < known), known == operator.size]
    ranks = np.full((2, max(k, value.size)), np.nan)
    ranks[0, rank[is_right]] = np.where(abs(value) > error, value, 0)[is_right]  # zero modes
    ranks[1, rank[is_right & is_single]] = ipr[is_right & is_single]
    return ranks[0, :k], ranks[1, :k]


def _add_component(
    part: Operator, sign: int, others: Levels, k: int, rng: np.random.Generator
) -> tuple[Levels, float]:
    """The k + 1 lowest of `others` and of `sign` times a component; and a floor under the rest."""
    rows, columns = part.matrix.shape
    if sign > 0 and part.gram and not part.hollow and rows - columns > k:  # the rank is too low
        return others.joined(Levels(*np.zeros((3, k + 1))), k + 1), 0.0
    require_memory(cost(Outline.of(part), k).memory, f"extremes = {k}")
    search, levels = _Search(part, sign, k, rng), others
    while levels.count_up_to(search.floor) <= k and search.products_left > 0:
        levels = levels.joined(search.round(levels), k + 1)
    if levels.count_up_to(search.floor) <= k and rows <= _DENSE_AT_NEED:
        every = part.derived(_diagonalise)
        return others.joined(every._replace(value=sign * every.value), k + 1), math.inf
    return levels, search.floor


class _Search:
    """Finds the lowest levels of `sign` times a component, and raises a `floor` under the rest.

    Inside, the operator has its centre taken off and a norm of at most one.
    """

    def __init__(self, part: Operator, sign: int, k: int, rng: np.random.Generator) -> None:
        centre, self._unit = part.derived(pilot.centre_and_bound)
        self._part = part if part.gram else part.derived(_centred_and_ordered)
        self._centre, self._factor = sign * centre, sign / self._unit
        self._k, self._rng, self._steps = k, rng, _PILOT_STEPS
        self._vectors, self._values = np.empty((0, part.size), part.matrix.dtype), np.empty(0)
        self._far = -math.inf
        self.floor = _gershgorin(part, sign)
        products = _PRODUCTS if part.size <= _DENSE_AT_NEED else _WORK // pilot.work(part)
        self.products_left = max(products, _PRODUCTS) * max(1, k / 10)

    def round(self, known: Levels) -> Levels:
        """Some more levels, or none if they lie too close for this round's polynomial."""
        alpha, beta = pilot.coefficients(self._deflated, self._random(), self._steps)
        ritz, states = scipy.linalg.eigh_tridiagonal(alpha, beta[:-1])
        width = max(ritz[-1] - ritz[0], 1e-3 * abs(ritz).max(), 1e-6)
        if not self._values.size:
            self._far = ritz[-1] + width / 100
        wanted = max(self._k - known.count_up_to(self._centre + self._unit * ritz[0]), 1)
        # Outliers have converged even in the pilot. They go first, as they keep the degree low.
        is_settled = np.logical_and.accumulate(abs(beta[-1] * states[-1]) < 1e-6 * width)
        if is_settled[0]:
            wanted = min(wanted, 1 + int(np.sum(np.diff(ritz[is_settled]) > 1e-6 * width)))
        # The weights of the quadrature count the levels, and enough of them must lie below the cut.
        counts = self._part.size * np.cumsum(states[0] ** 2)
        beyond = max(wanted, 1 + int(np.searchsorted(counts, 3 * wanted + 10)))
        cut = max(ritz[min(beyond, ritz.size - 1)], ritz[0] + width * (3 / self._steps) ** 2)
        top = max(ritz[-1], self._far, cut) + width / 500
        middle, half = (top + cut) / 2, (top - cut) / 2
        degree = int(_RISE / math.acosh((middle - ritz[0]) / half)) | 1
        # The polynomial's own rounding splits a degenerate level, which ARPACK must not resolve.
        aim = float(np.clip(ROUNDING * degree**2, *_AIMS))

        vectors, is_complete = self._arpack(self._chebyshev(degree, middle, half), wanted, aim)
        value, error, vectors = self._rayleigh_ritz(vectors)
        kept = (error <= _ACCEPTED) & (value < cut)
        levels = Levels(
            self._centre + self._unit * value[kept],
            self._unit * error[kept] + ROUNDING * abs(self._centre),
            np.sum(np.abs(vectors[kept]) ** 4, axis=1),
        )
        if is_complete and kept[0]:
            self.floor = max(self.floor, levels.value[0] + levels.error[0])
        else:
            self._steps = min(4 * self._steps, _MOST_PILOT_STEPS)
        self._vectors = np.concatenate([self._vectors, vectors[kept]])
        self._values = np.append(self._values, value[kept])
        return levels

    def _random(self) -> np.ndarray:
        return self._rng.standard_normal(self._part.size).astype(self._vectors.dtype)

    def _deflated(self, x: np.ndarray) -> np.ndarray:
        self.products_left -= 1
        product = self._part.apply(x)
        product *= self._factor
        if self._values.size:
            overlaps = (self._vectors @ x.conj()).conj()
            product += ((self._far - self._values) * overlaps) @ self._vectors
        return product

    def _chebyshev(self, degree: int, middle: float, half: float) -> Product:
        """Within ±1 on `middle` ± `half`, and rising below. An odd `degree` makes it fall above."""

        def polynomial(x: np.ndarray) -> np.ndarray:
            if self.products_left <= 0:
                raise sla.ArpackNoConvergence("out of time", np.empty(0), self._vectors[:0].T)
            previous, current = x, (middle * x - self._deflated(x)) / half
            for _ in range(degree - 1):
                following = self._deflated(current)
                following -= middle * current
                following *= -2 / half
                following -= previous
                previous, current = current, following
            return current

        return polynomial

    def _arpack(self, product: Product, wanted: int, aim: float) -> tuple[np.ndarray, bool]:
        """The vectors of the largest eigenvalues as columns, and whether these are all of them."""
        size, dtype = self._part.size, self._vectors.dtype
        solver, which = (sla.eigs, "LR") if dtype.kind == "c" else (sla.eigsh, "LA")
        restarts = self._steps // _STEPS_TO_A_RESTART
        options: dict[str, Any] = {"ncv": _basis(wanted), "maxiter": restarts, "tol": aim}
        if "rng" in inspect.signature(solver).parameters:  # for its restarts, from SciPy 1.17 on
            options["rng"] = self._rng
        matrix = sla.LinearOperator((size, size), product, dtype=dtype)
        try:
            return solver(matrix, wanted, which=which, v0=self._random(), **options)[1], True
        except sla.ArpackError as error:
            return getattr(error, "eigenvectors", self._vectors[:0].T), False

    def _rayleigh_ritz(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best eigenvalues in a subspace, their residuals, and their vectors as rows."""
        basis = np.linalg.qr(columns)[0]
        image = self._factor * self._part.apply(basis)
        value, rotation = np.linalg.eigh(basis.conj().T @ image)
        basis, image = basis @ rotation, image @ rotation
        image -= value * basis
        return value, np.linalg.norm(image, axis=0) + ROUNDING, basis.T


def _centred_and_ordered(part: Operator) -> Operator:
    """The order changes no ipr, and saves a third of the time of a large product."""
    matrix, centre = part.matrix, part.derived(pilot.centre_and_bound)[0]
    order = quick_order(abs(matrix), part.size).astype(matrix.indices.dtype)
    matrix = sp.csr_array(matrix[order][:, order] - centre * sp.eye_array(part.size))
    return Operator(matrix.sorted_indices())


def _gershgorin(part: Operator, sign: int) -> float:
    """A floor under `sign` times the spectrum. It is 0 for X Xᴴ and for a Laplacian."""
    if part.gram:
        return 0.0 if sign > 0 and not part.hollow else -math.inf
    diagonal, sums = part.matrix.diagonal().real, abs(part.matrix).sum(axis=1)
    return float((sign * diagonal + abs(diagonal) - sums * (1 - ROUNDING)).min())
