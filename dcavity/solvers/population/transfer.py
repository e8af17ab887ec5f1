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
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.population.recursion import Cells, Recursion, off_poles
from dcavity.solvers.population.resonances import cell_of
from dcavity.solvers.population.series import drift, mean_and_error
from dcavity.solvers.request import Arrays

FINEST = 16  # parts of a coarse cell
PERIODS = 20  # into which the sweeps are grouped, for the error
_QUANTILES = np.array([0.002, 0.01, *np.linspace(0.04, 0.96, 16), 0.99, 0.998])
# A value that recurs, as from finite branches, gets a cell of this relative half-width.
_ATOM, _MOST_ATOMS = 3e-7, 8
_NEAR_A_POLE = 0.01  # in typical weights
_ENOUGH, _UNRESOLVED = 1e-4, 0.01  # relative errors of Λ
_MOST_STEPS = 2000


def transfer_eigenvalue(
    recursion: Recursion, counted: np.ndarray, lam: np.ndarray, sweeps: int, seed: int
) -> Arrays:
    """Λ of the paths within the `counted` blocks, its error, and two flags.

    `recursion` has one kind of member for each block. Without a counted block, Λ is 0.
    """
    population = _RealPopulation(recursion, off_poles(lam, recursion.unit), seed)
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
    return {
        "transfer_eigenvalue": value,
        "transfer_eigenvalue_stderr": np.hypot(noise, bias),
        "has_states": reaches_a_pole | (population.met_a_pole > 0),
        "unresolved": ~(bias <= _UNRESOLVED * value),
    }


class _Estimate(NamedTuple):
    value: float
    noise: float
    bias: float  # the size of what more sweeps would not remove, or what still drifts
    reaches_a_pole: bool


class _RealPopulation:
    """The real messages at several λ, as a row for each member."""

    def __init__(self, recursion: Recursion, lam: np.ndarray, seed: int) -> None:
        self.recursion, self.lam = recursion, lam
        self.rng = np.random.default_rng(seed).spawn(3)[2]
        self.members = recursion.members(self.rng, None)
        start = self.rng.standard_cauchy(self.members.energy.size)
        self.messages = np.repeat(start[:, None], lam.size, axis=1)
        self.met_a_pole = np.zeros(lam.size)

    def renew(self, *, is_measured: bool = True) -> None:
        recursion, poles = (
            self.recursion,
            self.met_a_pole if is_measured else np.zeros(self.lam.size),
        )
        self.members = recursion.members(self.rng, self.members)
        _renew(self.messages, self.lam, *self.members, recursion.is_laplacian, poles)

    def warm_up(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self.renew(is_measured=False)

    def fields(self, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
        """The field a of these nodes, by λ, block and member."""
        found = np.empty((self.lam.size, len(self.messages)))
        _fields(self.messages, self.lam, *nodes[:4], found)
        return found.reshape(self.lam.size, -1, self.recursion.population)


class _Grids(NamedTuple):
    """The edges of the cells of each quantity at one λ."""

    side: np.ndarray  # λ − Σ side messages
    local: np.ndarray  # the same less V
    field: np.ndarray  # a
    message: np.ndarray  # −x

    def with_parts(self, parts: int) -> "_Grids":
        return _Grids(*(np.ascontiguousarray(edges[:: FINEST // parts]) for edges in self))


def _on_cells(population: _RealPopulation, branching: np.ndarray, sweeps: int) -> list[_Estimate]:
    recursion, blocks = population.recursion, len(branching)
    population.warm_up(sweeps // 2)
    sides = population.fields(recursion.sides(population.rng))
    low, high, mass = recursion.energies(FINEST)
    energies = population.rng.choice((low + high) / 2, sides.shape[1:], p=mass / mass.sum())
    messages = -population.messages.T.reshape(population.lam.size, blocks, -1)
    grids = [_grids(*each) for each in zip(sides, sides + energies, messages, strict=True)]

    counts = [np.zeros((PERIODS, blocks, grid.side.size - 1), np.float32) for grid in grids]
    for sweep in range(sweeps):
        population.renew()
        fields = population.fields(recursion.sides(population.rng))
        for values, grid, count in zip(fields, grids, counts, strict=True):
            count[sweep * PERIODS // sweeps] += _histogram(values, grid.side)
    return [
        _extrapolated(recursion, branching, *each)
        for each in zip(grids, counts, messages, strict=True)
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
    recursion: Recursion,
    branching: np.ndarray,
    grids: _Grids,
    counts: np.ndarray,
    messages: np.ndarray,
) -> _Estimate:
    """Richardson's extrapolation, with the cells halved until it moves by less than the noise."""
    values, limits, parts = [], [], 1
    while True:
        step = _Step(recursion, branching, grids.with_parts(parts), counts, parts)
        start = _histogram(messages, step.grids.message)
        value, unsettled, measure = _top_eigenvalue(step.forward, start, step.guess)
        values.append(value)
        limits.append(value + (value - values[max(len(values) - 2, 0)]) / 3)
        if parts > 2:
            if parts == 4 or abs(value - values[-2]) > _UNRESOLVED * value:
                series = step.by_period(measure)[:, None]
                # A fit to so few periods may find a memory that lowers the error, by chance.
                noise = max(mean_and_error(series)[1].item(), series.std(ddof=1) / PERIODS**0.5)
                drifting = drift(series).item()
            error = abs(limits[-1] - limits[-2])
            if parts == FINEST or error <= max(noise, _ENOUGH * value):
                bias = math.hypot(error, unsettled, drifting)
                return _Estimate(limits[-1], noise, bias, step.reaches_a_pole(measure))
        parts *= 2


class _Step:
    """One node and one edge of a path, as matrices that move mass from cells to cells."""

    def __init__(
        self,
        recursion: Recursion,
        branching: np.ndarray,
        grids: _Grids,
        counts: np.ndarray,
        parts: int,
    ) -> None:
        self.grids, self._branching = grids, branching
        self._counts = counts.reshape(*counts.shape[:2], -1, FINEST // parts).sum(-1, float)
        self._energy = _adding(grids.side, recursion.energies(parts), grids.local)
        sides = self._counts.sum(axis=0) / self._counts[:, 0].sum()
        local = np.einsum("bi,ij->bj", sides, self._energy)
        self._nodes = [
            _adding(grids.message, _as_cells(grids.local, p), grids.field) for p in local
        ]
        self._edges, self._poles, made = [], [], {}
        for block in range(len(branching)):
            edges = recursion.edges(block, parts)
            if (key := np.stack(edges).tobytes()) not in made:  # most blocks have the same
                made[key] = np.zeros((grids.field.size - 1, grids.message.size - 1))
                _cross_edges(grids.field, grids.message, *edges, made[key])
            self._edges.append(made[key])
            self._poles.append(-edges.delta)
        centres = (grids.message[1:] + grids.message[:-1]) / 2
        self.guess = np.tile(1 / np.hypot(1, centres), (len(branching), 1))  # of φ

    def _fields(self, measure: np.ndarray) -> Iterator[np.ndarray]:
        entering = np.einsum("ab,bi->ai", self._branching, measure)
        return (np.einsum("i,ij", *each) for each in zip(entering, self._nodes, strict=True))

    def forward(self, measure: np.ndarray) -> np.ndarray:
        """The weight of the paths in each block and cell of the message, one step further on."""
        pairs = zip(self._fields(measure), self._edges, strict=True)
        return np.array([np.einsum("i,ij", *each) for each in pairs])

    def _backward(self, phi: np.ndarray) -> np.ndarray:
        triples = zip(self._nodes, self._edges, phi, strict=True)
        found = [np.einsum("ij,j", node, np.einsum("ij,j", edge, f)) for node, edge, f in triples]
        return np.einsum("ab,ai->bi", self._branching, found)

    def by_period(self, measure: np.ndarray) -> np.ndarray:
        """Λ as the side fields of each period give it, to first order in their differences."""
        grids, visited = self.grids, measure > 0
        *_, phi = _top_eigenvalue(lambda f: visited * self._backward(f), self.guess, measure, 1e-3)
        entering, series = np.einsum("ab,bi->ai", self._branching, measure), np.zeros(PERIODS)
        for block, edge in enumerate(self._edges):
            node = _adding(grids.local, _as_cells(grids.message, entering[block]), grids.field)
            effect = phi[block]
            for matrix in edge, node, self._energy:
                effect = np.einsum("ij,j", matrix, effect)
            series += np.einsum("pi,i", self._counts[:, block], effect)
        return series / self._counts[:, 0].sum(axis=1) / (phi * measure).sum()

    def reaches_a_pole(self, measure: np.ndarray) -> bool:
        """Whether some path resonates, which shows states far rarer than one member."""
        return any(
            fields[np.searchsorted(self.grids.field[1:-1], poles, side)].any()
            for fields, poles in zip(self._fields(measure), self._poles, strict=True)
            for side in ("left", "right")
        )


def _top_eigenvalue(
    apply: Callable[[np.ndarray], np.ndarray],
    vector: np.ndarray,
    norm: np.ndarray,
    tolerance: float = 1e-6,
) -> tuple[float, float, np.ndarray]:
    """By power iteration: the value, how far it has lately moved if unsettled, and the vector.

    The vector stays on the cells that can be reached from the start. Outside a spectrum the
    others hold the repelling fixed point, which no path visits.
    """
    values, vector = [], vector / (vector * norm).sum()
    for _ in range(_MOST_STEPS):
        image = apply(vector)
        values.append(float((image * norm).sum()))
        if not values[-1] > 0:
            return 0.0, 0.0, vector
        change = image / values[-1] - vector
        if (abs(change) * norm).sum() < tolerance:
            return values[-1], 0.0, vector
        vector = vector + 0.7 * change  # a full step would swing for ever on a bipartite tree
    return values[-1], float(np.ptp(values[_MOST_STEPS // 2 :])), vector


def _by_walkers(population: _RealPopulation, branching: np.ndarray, sweeps: int) -> list[_Estimate]:
    """Follow weighted paths, and copy or drop them by their weights at each step.

    In a normalised Laplacian the weight of the entering edge multiplies λ − 1 − V, so that φ
    depends on it as well as on x, and cells would have two dimensions. A guess at φ keeps the
    weights of the paths bounded.
    """
    recursion, rng, size = population.recursion, population.rng, population.recursion.population
    shape = population.lam.size, len(branching), size
    population.warm_up(sweeps // 4)
    typical = np.median(abs(population.fields(population.members)), axis=(1, 2))
    messages, weights = population.messages.T.reshape(shape).copy(), np.ones(shape)
    w, ln_growth = np.ones(shape[1:]), []
    for sweep in range(sweeps // 4 + sweeps):
        population.renew(is_measured=sweep >= sweeps // 4)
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


def _as_cells(edges: np.ndarray, mass: np.ndarray) -> Cells:
    return Cells(edges[:-1][mass > 0], edges[1:][mass > 0], mass[mass > 0])


def _adding(before: np.ndarray, term: Cells, after: np.ndarray) -> np.ndarray:
    """The chance that adding a random `term` leads from each cell `before` to each `after`."""
    matrix = np.zeros((before.size - 1, after.size - 1))
    _add(before, *term, after, matrix)
    return matrix


def _histogram(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The counts of each row. The outer cells also collect all that lies beyond them."""
    counts = np.zeros((len(values), edges.size - 1))
    _count(np.ascontiguousarray(values), edges, counts)
    return counts


@kernel
def _count(values: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(values)):
        for x in values[row]:
            counts[row, cell_of(edges, x)] += 1


@inline
def _below(x: float, narrow: float, wide: float) -> float:
    """The chance that the sum of two variables, uniform from 0 to these widths, is below x."""
    if x <= 0:
        return 0.0
    if x < narrow:
        return x * x / (2 * narrow * wide)
    if x <= wide:
        return (x - narrow / 2) / wide
    rest = wide + narrow - x
    return 1 - rest * rest / (2 * narrow * wide) if rest > 0 else 1.0


@kernel
def _add(
    before: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    mass: np.ndarray,
    after: np.ndarray,
    matrix: np.ndarray,
) -> None:
    last = after.size - 2
    for i in range(before.size - 1):
        width, first = before[i + 1] - before[i], 0
        for j in range(mass.size):
            start, other = before[i] + low[j], high[j] - low[j]
            while first < last and after[first + 1] <= start:
                first += 1
            narrow, wide, cell, done = min(width, other), max(width, other), first, 0.0
            while cell < last and after[cell + 1] - start < narrow + wide:
                upto = max(done, _below(after[cell + 1] - start, narrow, wide))
                matrix[i, cell] += mass[j] * (upto - done)
                cell, done = cell + 1, upto
            matrix[i, cell] += mass[j] * max(1 - done, 0.0)


@kernel
def _cross_edges(
    fields: np.ndarray,
    messages: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    delta: np.ndarray,
    weight: np.ndarray,
    mass: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Add the mean of √|M′| over the part of each cell of a that goes to each cell of −x.

    Its integral over a is that of |w| / |x − alpha| over x.
    """
    for q in range(mass.size):
        pole, w = -delta[q], weight[q]
        for i in range(fields.size - 1):
            factor = mass[q] * w / (fields[i + 1] - fields[i])
            for left, right in (
                (fields[i], min(fields[i + 1], pole)),
                (max(fields[i], pole), fields[i + 1]),
            ):
                if not left < right:
                    continue
                start = -(alpha[q] * left + beta[q]) / (left - pole) if left != pole else -np.inf
                end = -(alpha[q] * right + beta[q]) / (right - pole) if right != pole else np.inf
                start, end = max(start, messages[0]), min(end, messages[-1])
                nearest = w * w / max(abs(left - pole), abs(right - pole))
                cell = cell_of(messages, start)
                while start < end:
                    stop = min(end, messages[cell + 1])
                    distance = max(nearest, min(abs(start + alpha[q]), abs(stop + alpha[q])))
                    matrix[i, cell] += factor * math.log1p((stop - start) / distance)
                    cell, start = cell + 1, stop


@inline
def _field(
    messages: np.ndarray, lam: np.ndarray, links: np.ndarray, slope: float, field: np.ndarray
) -> None:
    for k in range(lam.size):
        field[k] += slope * lam[k]
    for link in links:
        for k in range(lam.size):
            field[k] -= messages[link, k]


@kernel
def _renew(
    messages: np.ndarray,
    lam: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    coupling: np.ndarray,
    bias: np.ndarray,
    is_laplacian: bool,
    met_a_pole: np.ndarray,
) -> None:
    """In place, because in a clean band a population that is renewed at once never settles."""
    field = np.empty(lam.size)
    for member in range(len(messages)):
        field[:] = -energy[member]
        _field(messages, lam, chosen[first[member] : first[member + 1]], slope[member], field)
        c, b, near = coupling[member], bias[member], _NEAR_A_POLE * slope[member]
        for k in range(lam.size):
            below = field[k] - c * is_laplacian
            met_a_pole[k] += abs(below) < near
            top = c * field[k] if is_laplacian else c
            messages[member, k] = top / (below if below else 1e-100) + b


@kernel
def _fields(
    messages: np.ndarray,
    lam: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    found: np.ndarray,
) -> None:
    field = np.empty(lam.size)
    for node in range(energy.size):
        field[:] = -energy[node]
        _field(messages, lam, chosen[first[node] : first[node + 1]], slope[node], field)
        for k in range(lam.size):
            found[k, node] = field[k]
