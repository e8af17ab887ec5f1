"""The sweeps of a population at z = λ − iε, and what each of them records.

A population is renewed sweep after sweep. After each, as many new roots give

    Δ = 1 / (z − V − Σ their neighbours' messages),     ρ = mean(Im Δ) / π.

On a tree, det(z − H) is the product of the roots' fields 1 / Δ over that of one factor for each
edge, 1 / (Δ b), where b is the field without the edge (the Bethe free energy). Half of an edge
falls to each end. The modulus gives `log_det`, and the phase counts the eigenvalues below λ.
"""

from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    abs2,
    binary_exponent,
    empty_rows,
    imag,
    inverse_binary_power,
    is_negative,
    item,
    join,
    lane,
    larger,
    load,
    real,
    splat,
    store,
)
from dcavity.solvers.population.estimates import Estimates, Record
from dcavity.solvers.population.real_lanes import in_lanes, log, smaller, write
from dcavity.solvers.population.recursion import Recursion, Roots
from dcavity.solvers.population.resonances import integrate_resonances
from dcavity.solvers.population.series import mean
from dcavity.solvers.population.settling import Disturbance
from dcavity.solvers.population.tables import table_of
from dcavity.solvers.request import Arrays, Request
from dcavity.variables import LN_RHO, LN_RHO_STEP


def density(recursion: Recursion, request: Request, sweeps: int) -> Arrays:
    """The variables at each λ and their errors, with the flags `few_members` and `drifting`."""
    with np.errstate(all="ignore"):  # whatever overflows or vanishes is flagged
        found = Estimates(recursion, request, _record_sweeps(recursion, request, sweeps)).arrays()
    return found | {"sweeps": np.full(request.lam.size, sweeps, np.int32)}


def _record_sweeps(recursion: Recursion, request: Request, sweeps: int) -> Record:
    """Warm a population up for half as many sweeps, then record it after each of `sweeps`."""
    population = _Population(recursion, request)

    def recorded(steps: int, integrate: np.ndarray) -> Record:
        records = []
        for _ in range(steps):
            population.renew()
            records.append(population.record(integrate))
        # The groups of LANES points are joined, and the filling of the last is cut off.
        stacked = (np.moveaxis(np.stack(each), 1, -2) for each in zip(*records, strict=True))
        width = population.groups * LANES
        return Record(*(x.reshape(*x.shape[:-2], width)[..., : integrate.size] for x in stacked))

    # Integrating costs many sweeps, so the end of the warm-up shows where it is needed.
    trials = int(np.clip(10_000 // recursion.population, 1, sweeps // 4))
    for _ in range(sweeps // 4):
        population.renew()
    population.disturb()
    for _ in range(sweeps // 2 - sweeps // 4 - trials):
        population.renew()
    possible = bool(recursion.energy_density.size or recursion.weight_density.size)
    trial = recorded(trials, np.full(request.lam.size, possible))
    epsilon, count = request.epsilon / recursion.unit, sweeps * recursion.population
    needed = _rests_on_resonances(trial, epsilon, count, request.localization)
    return recorded(sweeps, needed & possible)


class _Population:
    """The messages at several z. All see the same random numbers, and none affects another."""

    def __init__(self, recursion: Recursion, request: Request) -> None:
        self._recursion, self._request = recursion, request
        self._rng, self._resonance_rng = np.random.default_rng(request.seed).spawn(2)
        z = in_lanes((request.lam - 1j * request.epsilon) / recursion.unit)
        self._z, self.groups = np.concatenate([z.real, z.imag], axis=1), len(z)
        size = recursion.population * recursion.components.size
        self._pools = empty_rows(self.groups * size).reshape(self.groups, size, ROW)
        self._pools[..., :LANES], self._pools[..., LANES:] = 0.0, 1.0
        self._values = empty_rows(recursion.population)
        self._tables = table_of(recursion.energy_density), table_of(recursion.weight_density)
        self._members: Any = None
        self._disturbance: Any = None

    def renew(self) -> None:
        is_laplacian = self._recursion.is_laplacian
        self._members = self._recursion.members(self._rng, self._members)
        for group, pool in enumerate(self._pools):
            _renew(pool, self._z[group:], *self._members, is_laplacian)
        if self._disturbance:
            self._disturbance.follow(self._members, is_laplacian)

    def disturb(self) -> None:
        """Begin to follow a disturbance, which leaves the messages themselves as they are."""
        self._disturbance = Disturbance(self._pools)

    def record(self, integrate: np.ndarray) -> Record:
        """One sweep's record, with the groups as the first axis and their lanes as the last.

        `integrate` says for each z whether to integrate over the resonances.
        """
        recursion, request, members = self._recursion, self._request, self._members
        values, groups = self._values, self.groups
        roots = recursion.roots(self._rng, members)
        wanted = np.zeros((groups, LANES))
        wanted.flat[: integrate.size] = integrate
        if integrate.any():
            cauchy = self._resonance_rng.standard_cauchy(len(values))
            disorder = *roots, cauchy, members.coupling, *self._tables, recursion.is_laplacian
        bins = classes = 0
        if request.localization:
            bins, classes = LN_RHO.size, request.max_degree + 1
            degrees = _degrees(roots.first, roots.chosen, members.coupling, request.max_degree)
            lowest = LN_RHO[0] - LN_RHO_STEP / 2 + np.log(np.pi * recursion.unit)
        drawn, best = np.empty((2, groups, 3, 2, LANES))
        im_square, ln_im, green_real = np.zeros((3, groups, LANES))
        histogram, by_degree = np.zeros((groups, bins, LANES)), np.zeros((groups, classes, ROW))
        ln_det = np.zeros((groups, LANES), complex)
        for group, pool in enumerate(self._pools):
            z = self._z[group:]
            _solve_roots(pool, z, *roots, values)
            _tally(values, drawn[group])
            best[group], im_square[group] = drawn[group], drawn[group, 1, 1]
            if request.resolvent:
                green_real[group], ln_det[group] = self._resolvent(pool, z, roots)
            if request.localization:
                _count_logarithms(values, lowest, ln_im[group], histogram[group])
            if (lanes := wanted[group]).any():
                amended = green_real[group] if request.resolvent else np.empty(0)
                integrate_resonances(
                    pool, z[0], lanes, values, im_square[group], amended, *disorder
                )
                _tally(values, best[group])
            if request.localization:
                _add_by_degree(values, degrees, by_degree[group])
        shift, broadened_im = self._disturbance.effect(self._z, roots)
        return Record(
            drawn=drawn,
            best=best,
            im_square=im_square,
            left=self._disturbance.left,
            shift=shift,
            broadened_im=broadened_im,
            ln_im=ln_im,
            histogram=histogram / len(values),
            im_by_degree=by_degree[..., LANES:] / len(values),
            green_real=green_real,
            ln_det=ln_det,
        )

    def _resolvent(
        self, pool: np.ndarray, z: np.ndarray, roots: Roots
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of Re Δ, and ln det(z − H) for each root."""
        recursion, members, size = self._recursion, self._members, self._recursion.population
        own = members.coupling if recursion.is_laplacian else members.bias
        ones = np.ones(size)

        def of_nodes(*nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.empty((4, 2, LANES))
            later = np.empty((np.diff(nodes[0]).max() + 1, ROW))
            _multiply_fields(pool, z, *nodes, own, later, found.reshape(4, ROW))
            above, below, (turns, exponent), (green_real, _) = found
            modulus = np.log(np.hypot(*above) / np.hypot(*below)) + np.log(2) * exponent
            angles = [abs(np.arctan2(y, x)) for x, y in (above, below)]
            phase = angles[1] - angles[0] - np.pi * turns
            return green_real / size, (modulus + 1j * phase) / (2 * size)

        first, chosen, energy, centre, factor = roots
        green_real, ln_det = of_nodes(first, chosen, centre + energy, ones, factor)
        for kind in np.flatnonzero(recursion.hidden):
            # Their degrees are Poisson, so a member has as many neighbours as a root would.
            start, end = kind * size, (kind + 1) * size
            links = members.first[start : end + 1], members.chosen
            hidden = of_nodes(*links, members.energy[start:end], members.slope[start:end], ones)
            ln_det += recursion.hidden[kind] * hidden[1]
        return green_real, ln_det


def _rests_on_resonances(trial: Record, epsilon: float, count: int, with_ipr: bool) -> np.ndarray:
    """Where so many roots, taken as they are drawn, would give a poor mean."""
    im, im_square = mean(trial.ims.mean), mean(trial.im_square)
    variance = im_square / im**2
    noisy = variance > min(200, count / 1000)
    # A full resonance has Im Δ = 1 / ε, so the mean square tells how many there will be.
    few_resonances = (variance > 10) & (count * im_square * epsilon**2 < 10)
    one_would_tell = trial.largest_delta(epsilon) / count > 0.01 * im
    noisy_ipr = with_ipr & (mean(trial.squares.mean_square) > 10 * mean(trial.squares.mean) ** 2)
    return noisy | few_resonances | one_would_tell | noisy_ipr


@kernel
def _renew(
    pool: np.ndarray,
    z: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    coupling: np.ndarray,
    bias: np.ndarray,
    is_laplacian: bool,
) -> None:
    for member in range(len(pool)):
        field = slope[member] * load(z, 0) - energy[member]
        for link in range(first[member], first[member + 1]):
            field = field - load(pool, item(chosen, link))
        if not is_laplacian:
            store(pool, member, coupling[member] / field - (-bias[member]))
        else:  # w + w² / (a − w) would cancel for a large w
            store(pool, member, -coupling[member] / (coupling[member] / field - 1.0))


@kernel
def _solve_roots(
    pool: np.ndarray,
    z: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    values: np.ndarray,
) -> None:
    epsilon = -imag(load(z, 0))
    for root in range(len(values)):
        field = load(z, 0) - (centre[root] + energy[root])
        for link in range(first[root], first[root + 1]):
            field = field - factor[root] * load(pool, item(chosen, link))
        delta = 1.0 / field
        store(values, root, join(epsilon * abs2(delta), imag(delta)))


@kernel
def _tally(values: np.ndarray, tally: np.ndarray) -> None:
    total = squares = largest = join(splat(0.0), splat(0.0))
    for root in range(len(values)):
        pair = load(values, root)
        x, y = real(pair), imag(pair)
        total, squares = total + pair, squares + join(x * x, y * y)
        largest = join(larger(x, real(largest)), larger(y, imag(largest)))
    store(tally, 0, 1.0 / len(values) * total)
    store(tally, 1, 1.0 / len(values) * squares)
    store(tally, 2, largest)


@kernel
def _count_logarithms(
    values: np.ndarray, lowest: float, ln_im: np.ndarray, counts: np.ndarray
) -> None:
    """The mean of ln Im Δ, and its counts in the bins that begin at `lowest`."""
    total, last = splat(0.0), splat(len(counts) - 1.0)
    for root in range(len(values)):
        logarithm = log(imag(load(values, root)))
        total = total + logarithm
        position = 1 / LN_RHO_STEP * (logarithm - splat(lowest))
        position = smaller(larger(position, splat(0.0)), last)
        for k in range(LANES):
            counts[np.uint32(np.int32(lane(position, k))), k] += 1
    write(ln_im, 0, 1 / len(values) * total)


@kernel
def _degrees(first: np.ndarray, chosen: np.ndarray, coupling: np.ndarray, most: int) -> np.ndarray:
    """The number of each root's edges whose weight is not zero, up to `most`."""
    degrees = np.empty(first.size - 1, np.int64)
    for root in range(degrees.size):
        degree = 0
        for link in range(first[root], first[root + 1]):
            degree += coupling[chosen[link]] != 0
        degrees[root] = min(degree, most)
    return degrees


@kernel
def _add_by_degree(values: np.ndarray, degrees: np.ndarray, sums: np.ndarray) -> None:
    for root in range(len(values)):
        store(sums, degrees[root], load(sums, degrees[root]) + load(values, root))


@inline
def _times(product: Any, count: Any, field: Any) -> Any:
    """Multiply by a field, and keep the product in the lower half-plane and near 1 in size.

    `count` holds the half-turns and the powers of two that were taken out.
    """
    product = product * field
    turned = is_negative(-imag(product))
    size = abs(real(product)) + abs(imag(product))
    factor = (1.0 - 2.0 * turned) * inverse_binary_power(size)
    return factor * product, count + join(turned, binary_exponent(size))


@kernel
def _multiply_fields(
    pool: np.ndarray,
    z: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    factor: np.ndarray,
    own: np.ndarray,
    later: np.ndarray,
    found: np.ndarray,
) -> None:
    """The product of a^(2 − k) b₁ … b_k over the nodes, as a ratio, and the sum of 1 / a.

    `own` is what a member's edge adds to the diagonal, which stays in b. The rest of its message is
    left out of the sum, since taking it away again could cancel everything.
    """
    zero = join(splat(0.0), splat(0.0))
    above = below = join(splat(1.0), splat(0.0))
    count_above = count_below = deltas = zero
    for node in range(energy.size):
        start, degree, messages = first[node], first[node + 1] - first[node], zero
        for j in range(degree - 1, -1, -1):
            store(later, j, messages)
            messages = messages + factor[node] * load(pool, item(chosen, start + j))
        field = slope[node] * load(z, 0) - energy[node]
        for j in range(degree):
            member = item(chosen, start + j)
            above, count_above = _times(above, count_above, field - load(later, j) - own[member])
            field = field - factor[node] * load(pool, member)
        deltas = deltas + 1.0 / field
        for _ in range(2 - degree):
            above, count_above = _times(above, count_above, field)
        for _ in range(degree - 2):
            below, count_below = _times(below, count_below, field)
    store(found, 0, above)
    store(found, 1, below)
    store(found, 2, count_above - count_below)
    store(found, 3, deltas)
