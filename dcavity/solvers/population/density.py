"""The density and all else that is measured at z = λ − iε, with errors and doubts.

A population is renewed sweep after sweep. After each, as many new roots give

    Δ = 1 / (z − V − Σ their neighbours' messages),     ρ = mean(Im Δ) / π.

On a tree, det(z − H) is the product of the roots' fields 1 / Δ over that of one factor for each
edge, 1 / (Δ b), where b is the field without the edge (the Bethe free energy). Half of an edge
falls to each end. The modulus gives `log_det`, and the phase counts the eigenvalues below λ.
"""

from typing import Any, NamedTuple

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
    larger,
    load,
    real,
    splat,
    store,
)
from dcavity.solvers.local import ln_rho_histogram
from dcavity.solvers.population.recursion import Recursion, Roots
from dcavity.solvers.population.resonances import integrate_resonances
from dcavity.solvers.population.series import drift, mean, mean_and_error
from dcavity.solvers.request import Arrays, Request
from dcavity.variables import LN_RHO, LN_RHO_STEP

_FEW = 100  # roots, counted as (Σ x)² / Σ x²
_TABLE_ERROR = 3e-5  # of a probability density between the points of its table


class Record(NamedTuple):
    """What each sweep measured. The first axis is the sweep and the last is z.

    A tally has two more axes: mean, mean square and largest value, of ε |Δ|² and of Im Δ.
    """

    drawn: np.ndarray  # the tally of the roots as they were drawn
    best: np.ndarray  # the same after integrating over their disorder, where that is done
    im_square: np.ndarray  # the best estimate of mean((Im Δ)²)
    # These three are measured for `localization`.
    ln_im: np.ndarray
    histogram: np.ndarray
    im_by_degree: np.ndarray
    # These two are measured for `resolvent`.
    green_real: np.ndarray
    ln_det: np.ndarray  # complex


def density(recursion: Recursion, request: Request, sweeps: int) -> Arrays:
    """The variables at each λ and their errors, with the flags `few_members` and `drifting`."""
    unit = recursion.unit
    z, norm = (request.lam - 1j * request.epsilon) / unit, np.pi * unit
    with np.errstate(all="ignore"):  # whatever overflows or vanishes is flagged
        record = _record_sweeps(recursion, request, z, sweeps)
        count = sweeps * recursion.population
        ims = record.best[:, 0, 1]
        im, error = mean_and_error(ims)
        integrated = (ims != record.drawn[:, 0, 1]).any(axis=0)
        missed = _missed(recursion, record, z, integrated) / count
        error = np.hypot(error, _TABLE_ERROR * integrated * im)
        carriers, variance_carriers = _carriers(record.best[:, :, 1], count)
        trusted = (carriers > _FEW) & ((missed < 0.1 * im) | (variance_carriers > 5))
        drifting = drift(ims) > 0.01 * im
        found = {"rho": im / norm, "rho_stderr": np.hypot(error, missed) / norm}
        plain = {}  # series whose mean is the result
        if request.localization:
            found |= _localization(record, norm, missed / (missed + im))
            trusted &= _carriers(record.best[:, :, 0], count)[0] > _FEW
            drifting |= drift(record.ln_im) > 0.01
            plain["rho_by_degree"] = record.im_by_degree / norm
        if request.resolvent:
            plain["green_real"] = record.green_real / unit
            plain["log_det"] = record.ln_det.real + np.log(unit)
            plain["integrated"] = 1 + record.ln_det.imag / np.pi
        for name, series in plain.items():
            found[name], found[f"{name}_stderr"] = mean_and_error(series)
    return found | {
        "converged": np.isfinite(im),
        "sweeps": np.full(z.size, sweeps, np.int32),
        "few_members": ~trusted,
        "drifting": drifting,
    }


def _record_sweeps(recursion: Recursion, request: Request, z: np.ndarray, sweeps: int) -> Record:
    """Warm a population up for half as many sweeps, then measure it after each of `sweeps`."""
    population = _Population(recursion, request, z)

    def measured(steps: int, integrate: np.ndarray) -> Record:
        records = []
        for _ in range(steps):
            population.renew()
            records.append(population.measure(integrate))
        return Record(*map(np.stack, zip(*records, strict=True)))

    # Integrating costs many sweeps, so the end of the warm-up shows where it is needed.
    trials = int(np.clip(10_000 // recursion.population, 1, sweeps // 4))
    for _ in range(sweeps // 2 - trials):
        population.renew()
    possible = bool(recursion.energy_density.size or recursion.weight_density.size)
    trial = measured(trials, np.full(z.size, possible))
    needed = _rests_on_resonances(trial, z, sweeps * recursion.population, request.localization)
    return measured(sweeps, needed & possible)


class _Population:
    """The messages at several z. All see the same random numbers, and none affects another."""

    def __init__(self, recursion: Recursion, request: Request, z: np.ndarray) -> None:
        self._recursion, self._request = recursion, request
        self._rng, self._resonance_rng = np.random.default_rng(request.seed).spawn(2)
        padded = np.resize(z, (-(-z.size // LANES), LANES))
        self._z = np.concatenate([padded.real, padded.imag], axis=1)
        size = recursion.population * recursion.components.size
        self._pools = empty_rows(len(padded) * size).reshape(len(padded), size, ROW)
        self._pools[..., :LANES], self._pools[..., LANES:] = 0.0, 1.0
        self._values = empty_rows(recursion.population)
        self._members: Any = None

    def renew(self) -> None:
        self._members = self._recursion.members(self._rng, self._members)
        for group, pool in enumerate(self._pools):
            _renew(pool, self._z[group:], *self._members, self._recursion.is_laplacian)

    def measure(self, integrate: np.ndarray) -> Record:
        """One sweep's record, without that axis. `integrate` has a flag for each z."""
        recursion, request, members = self._recursion, self._request, self._members
        values, groups = self._values, len(self._pools)
        roots = recursion.roots(self._rng, members)
        wanted = np.pad(integrate, (0, groups * LANES - integrate.size)).reshape(-1, LANES)
        if wanted.any():
            cauchy = self._resonance_rng.standard_cauchy(len(values))
            tables = recursion.energy_density, recursion.weight_density
            disorder = *roots, cauchy, members.coupling, *tables, recursion.is_laplacian
        if request.localization:
            joined = np.append(0, np.cumsum(members.coupling[roots.chosen] != 0))
            degrees = np.minimum(np.diff(joined[roots.first]), request.max_degree)
        drawn, best = np.empty((2, groups, 3, 2, LANES))
        im_square, ln_im, green_real = np.zeros((3, groups, LANES))
        histogram = np.zeros((groups, LN_RHO.size * request.localization, LANES))
        by_degree = np.zeros((groups, (request.max_degree + 1) * request.localization, ROW))
        ln_det = np.zeros((groups, LANES), complex)
        for group, pool in enumerate(self._pools):
            z = self._z[group:]
            _measure(pool, z, *roots, values)
            _tally(values, drawn[group].reshape(3, ROW))
            best[group], im_square[group] = drawn[group], drawn[group, 1, 1]
            if request.resolvent:
                green_real[group], ln_det[group] = self._resolvent(pool, z, roots)
            if request.localization:
                used = min(LANES, integrate.size - group * LANES)
                logarithms = np.log(values[:, LANES : LANES + used])
                ln_im[group, :used] = mean(logarithms)
                ln_rho = logarithms - np.log(np.pi * recursion.unit)
                histogram[group, :, :used] = ln_rho_histogram(ln_rho)
            if (lanes := np.flatnonzero(wanted[group])).size:
                amended = im_square[group], green_real[group, : LANES * request.resolvent]
                integrate_resonances(pool, z[0], lanes, values, *amended, *disorder)
                _tally(values, best[group].reshape(3, ROW))
            if request.localization:
                _add_by_degree(values, degrees, by_degree[group])
        by_degree = by_degree[..., LANES:] / len(values)
        grouped = drawn, best, im_square, ln_im, histogram, by_degree, green_real, ln_det
        return Record(*(np.concatenate(part, axis=-1)[..., : integrate.size] for part in grouped))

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


def _rests_on_resonances(trial: Record, z: np.ndarray, count: int, with_ipr: bool) -> np.ndarray:
    """Where so many roots, taken as they are drawn, would give a poor mean."""
    tally, im_square = mean(trial.best), mean(trial.im_square)
    variance = im_square / tally[0, 1] ** 2
    noisy = variance > min(200, count / 1000)
    # A full resonance has Im Δ = 1 / ε, so the mean square tells how many there will be.
    few_resonances = (variance > 10) & (count * im_square * z.imag**2 < 10)
    one_would_tell = _largest_delta(trial, z) / count > 0.01 * tally[0, 1]
    noisy_ipr = with_ipr & (tally[1, 0] > 10 * tally[0, 0] ** 2)
    return noisy | few_resonances | one_would_tell | noisy_ipr


def _largest_delta(record: Record, z: np.ndarray) -> np.ndarray:
    """The largest |Δ| that was drawn."""
    return np.sqrt(record.drawn[:, 2, 0].max(axis=0) / -z.imag)


def _localization(record: Record, norm: float, missed: np.ndarray) -> Arrays:
    """`missed` is the fraction of the density that may lie in states which no root has met."""
    squares, ims = record.best[:, 0, 0], record.best[:, 0, 1]
    ln_im, ln_error = mean_and_error(record.ln_im)
    # The imaginary parts of a finite population rise and fall together. That biases their
    # logarithm by about the variance of this motion, which more sweeps do not reduce.
    bias = 2 * mean((record.ln_im[1:] - ln_im) * (record.ln_im[:-1] - ln_im))
    typical, ipr = np.exp(ln_im) / norm, mean(squares) / mean(ims)
    ipr_error = mean_and_error(squares - ipr * ims)[1] / mean(ims)
    histogram, histogram_error = mean_and_error(record.histogram)
    slope = np.gradient(histogram, LN_RHO_STEP, axis=0)
    return {
        "rho_typical": typical,
        "rho_typical_stderr": typical * np.hypot(ln_error, bias),
        "ipr": ipr,
        "ipr_stderr": np.hypot(ipr_error, ipr * np.hypot(bias, missed / 2)),
        "ln_rho_histogram": histogram,
        "ln_rho_histogram_stderr": np.hypot(histogram_error, slope * bias),
    }


def _carriers(tally: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """How many roots carry the mean, and how many the mean square."""
    squares = mean(tally[:, 1])
    return count * mean(tally[:, 0]) ** 2 / squares, count * squares / tally[:, 2].max(axis=0) ** 2


def _missed(
    recursion: Recursion, record: Record, z: np.ndarray, integrated: np.ndarray
) -> np.ndarray:
    """What resonances too rare to be met may add to Σ Im Δ, unseen by the scatter of the sweeps.

    If the nearest root missed its pole by δ = 1 / |Δ|, they add about 1 / δ. Where resonances were
    integrated, they add one more root like the largest. Where no root stands out, none is near.
    """
    im, largest = mean(record.best[:, 0, 1]), record.best[:, 2, 1].max(axis=0)
    met = integrated & (mean(record.im_square) > 30 * im**2)
    one_more = largest
    if recursion.energy_density.size and not recursion.weight_density.size:
        # In the tail of p(V), one rare message moves its few roots to where p is typical.
        x, p = recursion.energy_density
        one_more = np.maximum(largest, 3 * np.pi * np.trapezoid(p**2, x))
    return np.where(met, one_more, _largest_delta(record, z)) * (largest > 4 * im)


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
def _measure(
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
