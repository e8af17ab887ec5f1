"""The transfer eigenvalue Λ, which is above 1 where states are extended.

At ε = 0 the messages are real. A node on a path turns the message x that it gets from the path into
M(x) = w² / a, with a = λ − V − x − Σ its side messages, and multiplies a small imaginary part by
|M′(x)| = (w / a)². States are extended where the mean of the square root of that product, summed
over all paths, grows with their length (Abou-Chacra, Thouless and Anderson 1973; Aizenman and
Warzel, arXiv:1104.0969). It grows by the top eigenvalue of

    Λ φ(x) = K E[ √|M′(x)| φ(M(x)) ],

where K is the mean number of onward edges. Laplacians and X Xᵀ have other Möbius maps M, and each
block of nodes has a φ of its own.

Only the side messages come from a population. The rest is integrated, so that the rare resonances
which carry the mean need not be drawn. A step has three factors: add −V to the side field, add −x,
and cross the edge. Each is projected on functions that are constant within cells, which leaves an
error of the order of their squared width. So the cells are halved, and Λ is extrapolated.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.population.real_messages import RealPopulation
from dcavity.solvers.population.recursion import Cells, Edges, Recursion, off_poles
from dcavity.solvers.population.series import drift, mean_and_error
from dcavity.solvers.population.transitions import adding, crossing, padded, top_eigenvalue
from dcavity.solvers.request import Arrays

FINEST = 16  # parts of a coarse cell
PERIODS = 20  # into which the sweeps are grouped, for the error
_QUANTILES = np.array([0.002, 0.01, *np.linspace(0.04, 0.96, 16), 0.99, 0.998])
# A value that recurs, as from finite branches, gets a cell of this relative half-width.
_ATOM, _MOST_ATOMS = 3e-7, 8
_ENOUGH, _UNRESOLVED = 1e-4, 0.01  # relative errors of Λ
_AT_ONCE = 64  # bisections that advance together, so that none waits for the memory


def transfer_eigenvalue(
    recursion: Recursion, counted: np.ndarray, lam: np.ndarray, sweeps: int, seed: int
) -> Arrays:
    """Λ of the paths within the `counted` blocks, its error, and two flags.

    `recursion` has one kind of member for each block. Without a counted block, Λ is 0.
    """
    population = RealPopulation(recursion, off_poles(lam, recursion.unit), seed)
    branching = recursion.branching * np.outer(counted, counted)
    with np.errstate(all="ignore"):
        if not counted.any():
            found = [_Estimate(0.0, 0.0, 0.0, False) for _ in lam]
            population.warm_up(sweeps // 2)
            for _ in range(sweeps):
                population.renew()
        elif recursion.is_normalized:
            found = _by_walkers(population, branching, sweeps)
        else:
            found = _on_cells(population, branching, sweeps)
    value, noise, bias, reaches_a_pole = map(np.array, zip(*found, strict=True))
    error = np.hypot(noise, bias)
    return {
        "transfer_eigenvalue": value,
        "transfer_eigenvalue_stderr": np.hypot(error, value / (sweeps * recursion.population)),
        "has_states": reaches_a_pole | population.met_a_pole(),
        "unresolved": ~((bias <= _UNRESOLVED * value) & (error <= value)),
    }


class _Estimate(NamedTuple):
    value: float
    noise: float
    bias: float  # the size of what more sweeps would not remove, or what still drifts
    reaches_a_pole: bool


class _Grids(NamedTuple):
    """The edges of the cells of each quantity at one λ."""

    side: np.ndarray  # λ − Σ side messages
    local: np.ndarray  # the same less V
    field: np.ndarray  # a
    message: np.ndarray  # −x

    def with_parts(self, parts: int) -> "_Grids":
        return _Grids(*(np.ascontiguousarray(edges[:: FINEST // parts]) for edges in self))


class _Disorder(NamedTuple):
    """What is integrated over, at one fineness of the cells."""

    energies: Cells
    edges: list[Edges]  # for each block, or one for all


def _on_cells(population: RealPopulation, branching: np.ndarray, sweeps: int) -> list[_Estimate]:
    recursion, blocks = population.recursion, len(branching)
    population.warm_up(sweeps // 2)
    sides = population.fields(recursion.sides(population.rng))
    low, high, mass = recursion.energies(FINEST)
    energies = population.rng.choice((low + high) / 2, sides.shape[1:], p=mass / mass.sum())
    messages = -population.messages()
    grids = [_grids(*each) for each in zip(sides, sides + energies, messages, strict=True)]

    edges = _stacked([grid.side for grid in grids])
    counts = np.zeros((PERIODS, len(grids), blocks, max(grid.side.size for grid in grids)), "f4")
    for sweep in range(sweeps):
        population.renew()
        fields = population.fields(recursion.sides(population.rng))
        _count(fields, edges, counts[sweep * PERIODS // sweeps])

    @cache
    def disorder(parts: int) -> _Disorder:
        each = [recursion.edges(block, parts) for block in range(blocks)]
        are_alike = all(np.array_equal(edges, each[0]) for edges in each)
        return _Disorder(recursion.energies(parts), each[:1] if are_alike else each)

    return [
        _extrapolated(
            disorder,
            branching,
            grid,
            counts[:, k, :, : grid.side.size - 1].astype(float),
            messages[k],
        )
        for k, grid in enumerate(grids)
    ]


def _grids(side: np.ndarray, local: np.ndarray, message: np.ndarray) -> _Grids:
    """Cells that are narrow where these samples are dense, and no wider than a factor of e in
    all the range that resonances span. An edge inverts, so that range is symmetric about 1."""
    field = local + message[::-1, ::-1]
    logarithms = abs(np.log(abs(np.concatenate([field, message]))))
    reach = int(np.clip(np.quantile(np.nan_to_num(logarithms), 0.9) + 2, 3, 24))
    steps = np.concatenate([np.arange(1, reach + 1), reach + np.array([1.5, 4, 8, 14, 24])])
    sizes = np.exp(np.concatenate([-steps, [0], steps]))
    ladder = np.concatenate([-sizes, [0], sizes])
    return _Grids(*(_cells_for(values, ladder) for values in (side, local, field, message)))


def _cells_for(values: np.ndarray, ladder: np.ndarray) -> np.ndarray:
    values = np.sort(values, axis=None).clip(ladder.min() / 2, ladder.max() / 2)
    quantiles = values[(_QUANTILES * values.size).astype(int)]
    atoms, counts = np.unique(values.astype(np.float32), return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    atoms = atoms[commonest[counts[commonest] > 2 + 0.002 * values.size]].astype(float)
    # Outside a spectrum the samples fill a narrow range, around which the cells widen gradually.
    low, high = values[[0, -1]]
    size = min(abs(low), abs(high))
    margins = max(high - low, _ATOM * size) * 4.0 ** np.arange(-1, 12)
    margins = margins[margins < size]
    own = quantiles, atoms * (1 - _ATOM), atoms * (1 + _ATOM), low - margins, high + margins
    edges = np.unique(np.concatenate([ladder, *own]))
    edges = edges[np.append(True, np.diff(edges) > 0.1 * _ATOM * abs(edges[1:]))]
    left, right, position = edges[:-1, None], edges[1:, None], np.arange(FINEST) / FINEST
    parts = np.where(
        left * right > 0, left * abs(right / left) ** position, left + (right - left) * position
    )
    return np.append(parts, edges[-1])


def _extrapolated(
    disorder: Callable[[int], _Disorder],
    branching: np.ndarray,
    grids: _Grids,
    counts: np.ndarray,
    messages: np.ndarray,
) -> _Estimate:
    """Λ by Richardson's extrapolation. The cells are halved until it moves less than the noise."""
    values, limits, parts = [], [], 1
    start = np.zeros((1, len(messages), grids.message.size - 1), np.float32)
    _count(messages[None], _stacked([grids.message]), start)
    while True:
        step = _Step(disorder(parts), branching, grids, counts, parts)
        value, unsettled, paths = step.top_eigenvalue(padded(_merged(start[0], parts)))
        values.append(value)
        limits.append(value + (value - values[max(len(values) - 2, 0)]) / 3)
        # The noise hardly depends on the cells, once they give about the right value.
        if parts == 2 or (parts > 2 and abs(value - values[-2]) > _UNRESOLVED * value):
            series = step.by_period(paths)[:, None]
        if parts > 2:
            # A fit to so few periods may find a memory that lowers the error, by chance.
            noise = max(mean_and_error(series)[1].item(), series.std(ddof=1) / PERIODS**0.5)
            error = abs(limits[-1] - limits[-2])
            if parts == FINEST or error <= max(noise, _ENOUGH * value):
                bias = math.hypot(error, unsettled, drift(series).item())
                return _Estimate(limits[-1], noise, bias, step.reaches_a_pole(paths))
        parts *= 2


class _Step:
    """One node and one edge of a path, as matrices that move mass from cells to cells.

    A vector of `paths` holds their weight in each block and cell of the message.
    """

    def __init__(
        self,
        disorder: _Disorder,
        branching: np.ndarray,
        grids: _Grids,
        counts: np.ndarray,
        parts: int,
    ) -> None:
        self._grids = grids = grids.with_parts(parts)
        self._disorder, self._branching = disorder, branching
        self._counts, self._parts = counts, parts
        sides = padded(_merged(counts.sum(axis=0), parts))
        self._energy = adding(grids.side, [disorder.energies], grids.local)
        local = self._energy.forward(sides / sides[0].sum())
        self._nodes = adding(grids.message, _as_cells(grids.local, local), grids.field)
        self._edges = crossing(grids.field, disorder.edges, grids.message)
        self._factors = branching, self._nodes, self._edges
        centres = (grids.message[1:] + grids.message[:-1]) / 2
        self._guess = padded(np.tile(1 / np.hypot(1, centres), (len(branching), 1)))  # of φ

    def top_eigenvalue(self, paths: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Λ, how far it still moves if unsettled, and the paths that grow from these."""
        return top_eigenvalue(self._factors, paths, self._guess, 1e-6)

    def _entering(self, paths: np.ndarray) -> np.ndarray:
        return np.einsum("ab,bi->ai", self._branching, paths)

    def by_period(self, paths: np.ndarray) -> np.ndarray:
        """Λ as the side fields of each period give it, to first order in their differences."""
        grids = self._grids
        *_, phi = top_eigenvalue(self._factors, self._guess, paths, 1e-3, backward=True)
        nodes = adding(grids.local, _as_cells(grids.message, self._entering(paths)), grids.field)
        effect = self._energy.backward(nodes.backward(self._edges.backward(phi)))
        effect = np.repeat(effect[:, : grids.side.size - 1], FINEST // self._parts, axis=1)
        series = np.einsum("pbi,bi->p", self._counts, effect)
        return series / self._counts[:, 0].sum(axis=1) / (phi * paths).sum()

    def reaches_a_pole(self, paths: np.ndarray) -> bool:
        """Whether some path resonates, which shows states far rarer than one member."""
        edges, inner = self._disorder.edges, self._grids.field[1:-1]
        return any(
            fields[np.searchsorted(inner, -edges[block % len(edges)].delta, side)].any()
            for block, fields in enumerate(self._nodes.forward(self._entering(paths)))
            for side in ("left", "right")
        )


def _by_walkers(population: RealPopulation, branching: np.ndarray, sweeps: int) -> list[_Estimate]:
    """Follow weighted paths, and copy or drop them by their weights at each step.

    In a normalised Laplacian the weight of the entering edge multiplies λ − 1 − V, so that φ
    depends on it as well as on x, and cells would have two dimensions. A guess at φ keeps the
    weights of the paths bounded.
    """
    recursion, rng, size = population.recursion, population.rng, population.recursion.population
    shape = population.lam.size, len(branching), size
    population.warm_up(sweeps // 4)
    typical = np.median(abs(population.fields(population.members)), axis=(1, 2))
    messages, weights = population.messages(), np.ones(shape)
    w, ln_growth = np.ones(shape[1:]), []
    for sweep in range(sweeps // 4 + sweeps):
        population.renew(is_recorded=sweep >= sweeps // 4)
        nodes = recursion.path_nodes(rng, population.members)
        diagonal = (nodes.energy / nodes.slope).reshape(shape[1:])
        entering, w = w.ravel(), np.sqrt(nodes.coupling).reshape(shape[1:])
        places = (np.arange(size) + rng.random()) / size
        for k, fields in enumerate(population.fields(nodes)):
            totals = np.cumsum(np.repeat(branching, size, axis=1) * weights[k].ravel(), axis=1)
            parents = np.array([np.searchsorted(row[:-1], places * row[-1]) for row in totals])
            x, w_in = messages[k].ravel()[parents], entering[parents]
            fields += w_in * (population.lam[k] - diagonal) - x
            messages[k] = w * w / fields
            before = x**2 + typical[k] ** 2 * (1 + w_in**2)
            after = w**4 + (typical[k] * fields) ** 2 * (1 + w**2)
            weights[k] = totals[:, -1:] / size * w * np.sqrt(before / after)
        growth = np.array([each.mean() for each in weights])
        weights /= growth[:, None, None]
        ln_growth.append(np.log(growth))
    series = np.array(ln_growth[-sweeps - 1 :])
    series = (series[1:] + series[:-1]) / 2  # on a bipartite tree, the steps alternate
    centre, noise = mean_and_error(series)
    # The mean of a logarithm lies below the logarithm of the mean by half the variance.
    bias = sweeps * noise**2 / 2
    value, bias = np.exp(centre + bias), np.hypot(bias, drift(series))
    return [
        _Estimate(*each, False) for each in zip(value, value * noise, value * bias, strict=True)
    ]


def _as_cells(edges: np.ndarray, masses: np.ndarray) -> list[Cells]:
    """The distribution in each row of `masses`, without its empty cells."""
    found = []
    for mass in masses:
        (cells,) = mass.nonzero()
        found.append(Cells(edges[cells], edges[cells + 1], mass[cells]))
    return found


def _merged(counts: np.ndarray, parts: int) -> np.ndarray:
    """Counts in the finest cells, added up to so many parts of each coarse cell."""
    starts = np.arange(0, counts.shape[-1], FINEST // parts)
    return np.add.reduceat(counts, starts, axis=-1, dtype=float)


def _stacked(grids: list[np.ndarray]) -> np.ndarray:
    """The left edges of each grid's cells as a row, filled up with NaN to a power of two."""
    edges = np.full((len(grids), 2 ** max(grid.size for grid in grids).bit_length()), np.nan)
    for row, grid in zip(edges, grids, strict=True):
        row[: grid.size - 1] = grid[:-1]
    return edges


@kernel
def _count(values: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> None:
    """Add the values of each λ and block to its counts. The outer cells collect all beyond them."""
    cells = np.empty(_AT_ONCE, np.uint64)
    for k in range(len(values)):
        row = edges[k]
        for block in range(values.shape[1]):
            for start in range(0, values.shape[2], _AT_ONCE):
                some, half = values[k, block, start : start + _AT_ONCE], np.uint64(row.size // 2)
                cells[:] = 0
                while half:
                    for j in range(some.size):
                        cells[j] += half * np.uint64(row[cells[j] + half] <= some[j])
                    half >>= np.uint64(1)
                for j in range(some.size):
                    counts[k, block, cells[j]] += 1
