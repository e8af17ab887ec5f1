"""How far rounding may have moved each Δ_i.

There is no pivoting, so a small pivot cancels digits. With u the unit of rounding:

- The factors are exact for a matrix that is off by about u √(g_k g_m) at (k, m), with
  g_k = Σ_{j ≤ k} |L_kj|² |D_j|. That moves Δ_i by at most about u Σ_k |G_ik|² g_k.
- The walk back errs in column k by about u s_k, with s_k = 1/|D_k| + Σ_m |L_mk|² h_m and h_m the
  largest entry in row m of G. That reaches Δ_i as u Σ_k |L⁻¹_ki|² s_k.

The sum of both is u times the mean of |y_i|², where y = U⁻¹ (D⁻¹ L⁻¹ √g r + √s r′) for random
vectors r and r′. Two such probes ride along with the passes, at the cost of a triangular solve. For
a complex matrix, the second goes through the transpose.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.jit.arithmetic import get, less, plus, put, rounded, times
from dcavity.solvers.jit.compiled import inline
from dcavity.solvers.jit.lanes import abs2, imag, item, join, larger, load, real, splat, sqrt, store


class Probes(NamedTuple):
    """All but `noise` start at zero."""

    noise: np.ndarray  # eight numbers for each column
    y: np.ndarray  # two rows for each column
    sizes: np.ndarray  # g + i h
    counted: int  # the nodes that carry the density
    # Three rows: Σ Δ_i, then Σ |y_i|² + i max |y_i|² / Im Δ_i, then max g_i |y_i|².
    summary: np.ndarray


def draw_noise(degree: np.ndarray) -> np.ndarray:
    """The r of both probes at each column, then their r′. A pair's squares add up to one."""
    noise = np.random.default_rng(0).standard_normal((degree.size, 2, 4))
    noise /= np.sqrt(np.einsum("ijk,ijk->ij", noise, noise))[..., None]
    # At a hub, many equal terms all round the same way.
    noise[:, 0] *= np.sqrt(np.maximum(degree / 32, 1))[:, None]
    return noise.ravel()


@inline
def _size(value: Any) -> Any:
    return abs(real(value)) + abs(imag(value))


@inline
def _kicked(value: Any, probes: Probes, at: int, deviation: Any) -> Any:
    noise = join(item(probes.noise, at) * deviation, item(probes.noise, at + 1) * deviation)
    return plus(value, noise)


@inline
def leave(probes: Probes, j: int, pivot: Any, inverse: Any) -> Any:
    """Start the forward solve's step at column j. Returns what `spread` hands to later rows."""
    y, weight = probes.y, _size(rounded(pivot))
    growth = real(load(probes.sizes, j)) + weight
    store(probes.sizes, j, join(growth, splat(0.0)))
    one = _kicked(get(y, 2 * j), probes, 8 * j, sqrt(growth))
    two = _kicked(get(y, 2 * j + 1), probes, 8 * j + 2, sqrt(growth))
    put(y, 2 * j, times(one, inverse))
    put(y, 2 * j + 1, times(two, inverse))
    return one, two, weight


@inline
def spread(probes: Probes, source: Any, i: int, lower: Any, upper: Any) -> None:
    """Pass through L_ij and U_ji."""
    y, (one, two, weight) = probes.y, source
    put(y, 2 * i, less(get(y, 2 * i), lower, one))
    put(y, 2 * i + 1, less(get(y, 2 * i + 1), upper, two))
    square, sizes = larger(abs2(rounded(lower)), abs2(rounded(upper))), load(probes.sizes, i)
    store(probes.sizes, i, join(real(sizes) + square * weight, imag(sizes)))


@inline
def revisit(probes: Probes, j: int, inverse: Any) -> Any:
    """Start the backward solve's step at column j. Returns the sums that `gather` adds to."""
    return get(probes.y, 2 * j), get(probes.y, 2 * j + 1), _size(rounded(inverse)), splat(0.0)


@inline
def gather(probes: Probes, sums: Any, i: int, factors: Any, entries: Any) -> Any:
    """Pass through L_ij and U_ji, which give way to the `entries` G_ij and G_ji."""
    (one, two, terms, largest), (lower, upper), sizes = sums, factors, load(probes.sizes, i)
    square = larger(abs2(rounded(lower)), abs2(rounded(upper)))
    entry = larger(_size(rounded(entries[0])), _size(rounded(entries[1])))
    store(probes.sizes, i, join(real(sizes), larger(imag(sizes), entry)))
    one, two = less(one, upper, get(probes.y, 2 * i)), less(two, lower, get(probes.y, 2 * i + 1))
    return one, two, terms + square * imag(sizes), larger(largest, entry)


@inline
def settle(probes: Probes, sums: Any, j: int, delta: Any, is_counted: bool) -> None:
    """Finish column j, and add its Δ and its error to the summary."""
    one, two, terms, largest = sums
    growth, largest = real(load(probes.sizes, j)), larger(largest, _size(delta))
    store(probes.sizes, j, join(growth, largest))
    deviation = sqrt(larger(terms, largest))
    one = _kicked(one, probes, 8 * j + 4, deviation)
    two = _kicked(two, probes, 8 * j + 6, deviation)
    put(probes.y, 2 * j, one)
    put(probes.y, 2 * j + 1, two)
    error, summary = abs2(rounded(one)) + abs2(rounded(two)), probes.summary
    store(summary, 2, join(larger(growth * error, real(load(summary, 2))), splat(0.0)))
    if is_counted:
        store(summary, 0, load(summary, 0) + delta)
        worst = larger(error / larger(imag(delta), splat(0.0)), imag(load(summary, 1)))
        store(summary, 1, join(real(load(summary, 1)) + error, worst))
