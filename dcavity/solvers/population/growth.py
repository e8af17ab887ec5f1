"""Whether small imaginary parts grow: the stability of the real solution at ε = 0.

To first order a real message x = w² / a carries the imaginary part y = (w / a)² Σ y of its
neighbours (Abou-Chacra, Thouless and Anderson 1973). The growth rate is the change of the mean of
ln y in one generation, so here all members are renewed at once.
"""

import math

import numpy as np

from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    empty_rows,
    imag,
    item,
    join,
    larger,
    load,
    real,
    splat,
    sqrt,
    store,
)
from dcavity.solvers.population.real_lanes import in_lanes, log, off_zero, read, small_exp, write
from dcavity.solvers.population.recursion import Recursion, off_poles
from dcavity.solvers.population.series import mean_and_error
from dcavity.solvers.request import Arrays

_NOTHING = -1e300  # ln y of a finite branch, which carries no imaginary part


def growth(
    recursion: Recursion, smaller: Recursion, lam: np.ndarray, sweeps: int, seed: int
) -> Arrays:
    """The rate in the infinite component where it is largest, or −∞ if all are finite.

    A finite population falls short of the rate. The same recursion with a `smaller` population
    shows by how much, which enters the error.
    """
    rate, noise = _rate_and_noise(recursion, lam, sweeps, seed)
    if recursion.components.max() < 0:
        return {"growth": rate, "growth_stderr": noise}
    error = np.hypot(noise, 1 / (sweeps * recursion.population))
    # On a chain no path is favoured over another, and nothing is lost.
    if recursion.branching.sum(axis=1).max() > 1:
        lower, its_noise = _rate_and_noise(smaller, lam, sweeps, seed + 1)
        ratio = _shortfall(smaller.population) / _shortfall(recursion.population)
        error = np.hypot(error, np.hypot(rate - lower, its_noise) / (ratio - 1))
    return {"growth": rate, "growth_stderr": error}


def _shortfall(population: int) -> float:
    """The loss of speed of a front of so many particles, but for a factor.

    See Brunet, Derrida, Mueller and Munier, arXiv:cond-mat/0512021.
    """
    return (math.log(population) + 3 * math.log(math.log(population))) ** -2


def _rate_and_noise(
    recursion: Recursion, lam: np.ndarray, sweeps: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    components = recursion.components
    if components.max() < 0:
        return np.full(lam.size, -np.inf), np.zeros(lam.size)
    rng = np.random.default_rng(seed)
    lanes = in_lanes(off_poles(lam, recursion.unit))
    endless = np.repeat(components >= 0, recursion.population)
    old, new = empty_rows(2 * len(lanes) * endless.size).reshape(2, len(lanes), -1, ROW)
    # Equal messages would stay equal on a clean regular graph, and never sample their distribution.
    old[..., :LANES] = rng.standard_cauchy(endless.size)[:, None]
    old[..., LANES:] = np.where(endless, 0.0, _NOTHING)[:, None]
    ln_y = np.zeros((sweeps // 2 + sweeps, components.size, lanes.size))
    members = None
    for means in ln_y:
        members = recursion.members(rng, members, in_place=False)
        _generation(old, new, lanes, *members, recursion.is_laplacian, components >= 0, means)
        old, new = new, old
    rates = []
    for component in np.unique(components[components >= 0]):
        kinds = np.flatnonzero(components == component)
        series = sum(ln_y[-sweeps - 1 :, kind, : lam.size] for kind in kinds) / kinds.size
        rates.append(mean_and_error(np.diff(series, axis=0)))
    found = np.array(rates)
    rate, error = found[found[:, 0].argmax(axis=0), :, np.arange(lam.size)].T
    return rate, error


@kernel
def _generation(
    old: np.ndarray,
    new: np.ndarray,
    lam: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    slope: np.ndarray,
    coupling: np.ndarray,
    bias: np.ndarray,
    is_laplacian: bool,
    is_endless: np.ndarray,
    means: np.ndarray,
) -> None:
    """A row holds x and ln y, because y spans more than the range of a double."""
    groups, population = len(lam), new.shape[1] // len(means)
    for group in range(groups):
        before, after = old[group], new[group]
        for kind in range(len(means)):
            total = splat(0.0)
            for member in range(kind * population, (kind + 1) * population):
                start, end = first[member], first[member + 1]
                field, ln_y = (
                    slope[member] * read(lam, group) - splat(energy[member]),
                    splat(_NOTHING),
                )
                for link in range(start, end):
                    neighbour = load(before, item(chosen, link))
                    field, ln_y = field - real(neighbour), larger(ln_y, imag(neighbour))
                if is_laplacian:
                    ratio = coupling[member] / off_zero(field - splat(coupling[member]))
                    message = ratio * field
                else:
                    w = math.sqrt(coupling[member])
                    ratio = w / off_zero(field)
                    message = bias[member] + w * ratio
                if is_endless[kind]:
                    y = splat(0.0)  # in units of the neighbours' largest
                    for link in range(start, end):
                        y = y + small_exp(imag(load(before, item(chosen, link))) - ln_y)
                    ln_y = ln_y + 2.0 * log(larger(abs(ratio), splat(1e-300)) * sqrt(y))
                    total = total + ln_y
                else:
                    ln_y = splat(_NOTHING)
                store(after, member, join(message, ln_y))
            write(means, kind * groups + group, 1 / population * total)
