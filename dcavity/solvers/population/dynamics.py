"""Renew a population of messages sweep after sweep, and record what its roots measure."""

from typing import NamedTuple

import numpy as np

from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    abs2,
    empty_rows,
    imag,
    item,
    join,
    larger,
    load,
    real,
    splat,
    store,
)
from dcavity.solvers.measures import ln_rho_histogram
from dcavity.solvers.population.recursion import Recursion
from dcavity.solvers.population.resonances import Resonances
from dcavity.solvers.population.series import mean
from dcavity.variables import LN_RHO


class Record(NamedTuple):
    """What each sweep measured. The first axis is the sweep and the last is z.

    A tally has two more axes: mean, mean square and largest value, of ε |Δ|² and of Im Δ.
    """

    drawn: np.ndarray  # the tally of the roots as they were drawn
    best: np.ndarray  # the same after integrating over their disorder, where that is done
    im_square: np.ndarray  # the best estimate of mean((Im Δ)²)
    ln_im: np.ndarray
    histogram: np.ndarray


class _Population:
    """The messages at several z. All see the same random numbers, and none affects another."""

    def __init__(self, recursion: Recursion, z: np.ndarray, seed: int, localization: bool):
        self._recursion, self._localization = recursion, localization
        self._rng, self._resonance_rng = np.random.default_rng(seed).spawn(2)
        padded = np.resize(z, (-(-z.size // LANES), LANES))
        self._z = np.concatenate([padded.real, padded.imag], axis=1)
        size = recursion.population * recursion.components.size
        self._pools = empty_rows(len(padded) * size).reshape(len(padded), size, ROW)
        self._pools[..., :LANES], self._pools[..., LANES:] = 0.0, 1.0
        self._values = empty_rows(recursion.population)

    def renew(self) -> None:
        self._members = self._recursion.members(self._rng)
        for batch, pool in enumerate(self._pools):
            _renew(pool, self._z[batch:], *self._members, self._recursion.is_laplacian)

    def measure(self, integrate: np.ndarray) -> Record:
        """One sweep's record, without that axis. `integrate` has a flag for each z."""
        recursion, values, batches = self._recursion, self._values, len(self._pools)
        roots = recursion.roots(self._rng)
        wanted = np.pad(integrate, (0, batches * LANES - integrate.size)).reshape(-1, LANES)
        if wanted.any():
            resonances = Resonances(recursion, self._members, roots, self._resonance_rng)
        drawn, best = np.empty((2, batches, 3, 2, LANES))
        im_square, ln_im = np.zeros((2, batches, LANES))
        histogram = np.zeros((batches, LN_RHO.size * self._localization, LANES))
        for batch, pool in enumerate(self._pools):
            _measure(pool, self._z[batch:], *roots, values)
            _tally(values, drawn[batch].reshape(3, ROW))
            best[batch], im_square[batch] = drawn[batch], drawn[batch, 1, 1]
            if self._localization:
                used = min(LANES, integrate.size - batch * LANES)
                logarithms = np.log(values[:, LANES : LANES + used])
                ln_im[batch, :used] = mean(logarithms)
                ln_rho = logarithms - np.log(np.pi * recursion.unit)
                histogram[batch, :, :used] = ln_rho_histogram(ln_rho)
            if wanted[batch].any():
                resonances.integrate(pool, self._z[batch], wanted[batch], values, im_square[batch])
                _tally(values, best[batch].reshape(3, ROW))
        batched = drawn, best, im_square, ln_im, histogram
        return Record(*(np.concatenate(part, axis=-1)[..., : integrate.size] for part in batched))


def record_sweeps(
    recursion: Recursion, z: np.ndarray, sweeps: int, seed: int, localization: bool
) -> Record:
    """Warm a population up for half as many sweeps, then measure it after each of `sweeps`."""
    population = _Population(recursion, z, seed, localization)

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
    needed = _rests_on_resonances(trial, z, sweeps * recursion.population, localization)
    return measured(sweeps, needed & possible)


def _rests_on_resonances(trial: Record, z: np.ndarray, count: int, with_ipr: bool) -> np.ndarray:
    """Where so many roots, taken as they are drawn, would give a poor mean."""
    tally, im_square = mean(trial.best), mean(trial.im_square)
    variance = im_square / tally[0, 1] ** 2
    noisy = variance > min(200, count / 1000)
    # A full resonance has Im Δ = 1 / ε, so the mean square tells how many there will be.
    few_resonances = (variance > 10) & (count * im_square * z.imag**2 < 10)
    one_would_tell = largest_delta(trial, z) / count > 0.01 * tally[0, 1]
    noisy_ipr = with_ipr & (tally[1, 0] > 10 * tally[0, 0] ** 2)
    return noisy | few_resonances | one_would_tell | noisy_ipr


def largest_delta(record: Record, z: np.ndarray) -> np.ndarray:
    """The largest |Δ| that was drawn."""
    return np.sqrt(record.drawn[:, 2, 0].max(axis=0) / -z.imag)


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
    values: np.ndarray,
) -> None:
    epsilon = -imag(load(z, 0))
    for root in range(len(values)):
        field = load(z, 0) - energy[root]
        for link in range(first[root], first[root + 1]):
            field = field - load(pool, item(chosen, link))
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
