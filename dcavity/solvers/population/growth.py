"""Whether small imaginary parts grow: the stability of the real solution at ε = 0.

To first order a real message x = w² / a carries the imaginary part y = (w / a)² Σ y of its
neighbours (Abou-Chacra, Thouless and Anderson 1973). The growth rate is the change of the mean of
ln y in one generation, so here all members are renewed at once.
"""

import math

import numpy as np

from dcavity.solvers.jit.compiled import kernel
from dcavity.solvers.population.recursion import Recursion, off_poles
from dcavity.solvers.population.series import mean_and_error
from dcavity.solvers.request import Arrays


def growth(recursion: Recursion, lam: np.ndarray, sweeps: int, seed: int) -> Arrays:
    """The rate in the infinite component where it is largest, or −∞ if all are finite."""
    components = recursion.components
    if components.max() < 0:
        return {"growth": np.full(lam.size, -np.inf), "growth_stderr": np.zeros(lam.size)}
    rng = np.random.default_rng(seed)
    lam = off_poles(lam, recursion.unit)
    endless = np.repeat(components >= 0, recursion.population)
    old, new = np.empty((2, endless.size, lam.size, 2))
    # Equal messages would stay equal on a clean regular graph, and never sample their distribution.
    old[..., 0] = rng.standard_cauchy(endless.size)[:, None]
    old[..., 1] = np.where(endless, 0.0, -np.inf)[:, None]
    ln_y = np.zeros((sweeps // 2 + sweeps, components.size, lam.size))
    members = None
    for means in ln_y:
        members = recursion.members(rng, members, in_place=False)
        _generation(old, new, lam, *members, recursion.is_laplacian, means)
        old, new = new, old
    rates = []
    for component in np.unique(components[components >= 0]):
        kinds = np.flatnonzero(components == component)
        series = sum(ln_y[-sweeps - 1 :, kind] for kind in kinds) / kinds.size
        rates.append(mean_and_error(np.diff(series, axis=0)))
    found = np.array(rates)
    rate, error = found[found[:, 0].argmax(axis=0), :, np.arange(lam.size)].T
    return {"growth": rate, "growth_stderr": error}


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
    means: np.ndarray,
) -> None:
    """Members hold x and ln y, because y spans more than the range of a double."""
    population = len(new) // len(means)
    for member in range(len(new)):
        w = coupling[member] if is_laplacian else math.sqrt(coupling[member])
        kind, start, end = member // population, first[member], first[member + 1]
        for k in range(lam.size):
            field, top, total = slope[member] * lam[k] - energy[member], -np.inf, 0.0
            for link in range(start, end):
                field -= old[chosen[link], k, 0]
                top = max(top, old[chosen[link], k, 1])
            ratio = w / ((field - w if is_laplacian else field) or 1e-100)
            new[member, k, 0] = ratio * field if is_laplacian else ratio * w + bias[member]
            if top > -np.inf:
                for link in range(start, end):
                    below = old[chosen[link], k, 1] - top
                    total += math.exp(below) if below else 1.0
                top += 2 * math.log(max(abs(ratio), 1e-300) * math.sqrt(total))
            new[member, k, 1] = top
            means[kind, k] += top / population
