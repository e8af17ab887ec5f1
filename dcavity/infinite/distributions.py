"""A distribution of weights or energies in the forms that kernels can integrate over."""

import warnings
from functools import cache

import numpy as np
from scipy.special import ndtr

from dcavity.ensembles.distributions import continuous, draw_values, frozen, is_table
from dcavity.solvers.population.recursion import Cells

_TOLERANCE = 1e-4  # at the middle of a cell, which is then halved once more
_MOST_POINTS = 2**15
_NONE = np.empty((2, 0))
# Cells end at the quantiles of equally spaced values of a Gaussian, to reach far into the tails.
_CELLS, _SIGMAS = 24, 5.7
_MOST_ATOMS = 2000


@cache
def typical_size(distribution: str) -> float:
    """The power of two nearest to the median modulus of the values that are not zero."""
    sizes = abs(draw_values(np.random.default_rng(0), distribution, 1001))
    return float(2 ** np.round(np.log2(np.median(sizes[sizes > 0])))) if sizes.any() else 1.0


def cells(distribution: str, parts: int) -> Cells:
    """The distribution as its atoms, or in `parts` times a fixed number of cells."""
    if atoms := _atoms(distribution):
        return Cells(atoms[0], *atoms)
    levels = ndtr(np.linspace(-_SIGMAS, _SIGMAS, _CELLS * parts + 1))
    ends = np.interp(levels, *_cumulative(distribution))
    return Cells(ends[:-1], ends[1:], np.diff(levels))


def points(distribution: str, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The median and the mass of each of the `cells`."""
    if atoms := _atoms(distribution):
        return atoms
    mass = cells(distribution, parts).mass
    levels = ndtr(-_SIGMAS) + np.cumsum(mass) - mass / 2
    return np.interp(levels, *_cumulative(distribution)), mass


@cache
def support(distribution: str) -> np.ndarray:
    """Intervals that hold every possible value, as a row of left and a row of right ends."""
    if (law := continuous(distribution)) is not None:
        return np.array(law.support(), float)[:, None]
    if not is_table(distribution):
        return np.stack(cells(distribution, 1)[:2])
    low, high = frozen(distribution).support()
    if high - low > _MOST_ATOMS:
        return np.array([[low], [high]], float)
    return np.tile(low + np.arange(round(high - low) + 1.0), (2, 1))


@cache
def rare_chance(distribution: str, limit: float) -> float:
    """The total chance of the values of a discrete distribution that have less than `limit`."""
    if not is_table(distribution) or continuous(distribution) is not None:
        return 0.0
    chances = frozen(distribution).pmf(np.unique(_sorted_draws(distribution)))
    rest = 1 - chances[chances >= limit].sum()
    return float(rest) if rest > 1e-14 else 0.0  # less is rounding


@cache
def _sorted_draws(distribution: str) -> np.ndarray:
    """scipy's quantile functions can take minutes, or all memory in the tail of a power law."""
    return np.sort(draw_values(np.random.default_rng(0), distribution, 2**20))


@cache
def _atoms(distribution: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and probabilities of a discrete distribution, unless they are very many."""
    if continuous(distribution) is not None:
        return None
    if not is_table(distribution):  # the named ones give each value the same chance
        values = np.unique(draw_values(np.random.default_rng(0), distribution, 100))
        return values, np.full(values.size, 1 / values.size)
    values, counts = np.unique(_sorted_draws(distribution), return_counts=True)
    if values.size > _MOST_ATOMS:
        return None
    mass = np.where(counts > 20, frozen(distribution).pmf(values), counts / counts.sum())
    return values, mass / mass.sum()


@cache
def _cumulative(distribution: str) -> tuple[np.ndarray, np.ndarray]:
    """Ascending probabilities, and the values below which they lie."""
    if not (table := _table(distribution)).size:
        draws = _sorted_draws(distribution)
        return (np.arange(draws.size) + 0.5) / draws.size, draws
    x, p = table
    below = np.cumsum(np.append(0, np.diff(x) * (p[1:] + p[:-1])))
    return below / below[-1], x


def density_table(distribution: str, factor: float, *, folded: bool = False) -> np.ndarray:
    """Rows x and p(x) for `factor` times a variable, or with `folded` for its modulus.

    It is empty if the variable has no density, or none that a table reproduces.
    """
    if not factor or not (table := _table(distribution)).size:
        return _NONE
    x, p = table
    if folded:
        x = np.unique(np.append(abs(x), 0))
        p = np.interp(x, *table) + np.interp(-x, *table)
    return np.stack([x * factor, p / factor])


@cache
def _table(distribution: str) -> np.ndarray:
    if (law := continuous(distribution)) is None:
        return _NONE
    # Far in the tails scipy's formulas overflow and its quadratures complain. The mass tells.
    with warnings.catch_warnings(action="ignore"):
        draws = np.sort(law.rvs(size=2**16, random_state=np.random.default_rng(0)))
        low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75])
        spread, (start, end) = high - low, law.support()
        octaves = spread * 2.0 ** np.arange(-50, 100)
        outwards = octaves[(octaves >= spread) & (octaves < max(1e8 * spread, np.ptp(draws)))]
        inwards = octaves[:50]
        seeds = draws[::512], draws[-1:], centre - outwards, centre + outwards
        x = np.unique(np.concatenate([*seeds, start + inwards, end - inwards]))
        x = x[(start < x) & (x < end)]
        p = law.pdf(x)
        x, p = x[np.isfinite(p)], p[np.isfinite(p)]
        coarse = np.arange(x.size - 1)
        while coarse.size and x.size + coarse.size <= _MOST_POINTS:
            left, right = x[coarse], x[coarse + 1]
            middle = (left + right) / 2
            value = law.pdf(middle)
            usable = np.isfinite(value) & (left < middle) & (middle < right)
            coarse, middle, value = coarse[usable], middle[usable], value[usable]
            error = abs(value - (p[coarse] + p[coarse + 1]) / 2)
            again = error > _TOLERANCE * value + 1e-12 / (spread + abs(middle - centre))
            x, p = np.insert(x, coarse + 1, middle), np.insert(p, coarse + 1, value)
            halves = (coarse + np.arange(coarse.size))[again]
            coarse = np.stack([halves, halves + 1], axis=1).ravel()
    if not abs(np.trapezoid(p, x) - 1) < 3 * _TOLERANCE:
        return _NONE
    before, after = np.nextafter(x[[0, -1]], [-np.inf, np.inf])
    return np.stack([np.concatenate([[before], x, [after]]), np.pad(p, 1)])
