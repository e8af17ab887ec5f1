"""Integrate Im Δ and ε |Δ|² over a root's own energy and the weights of its edges.

As a function of one such variable x, Δ has a pole x₀ close to the real axis. At small ε the mean
rests on the rare x that hit it. So beside the x that was drawn from its density p, a second is
drawn from the Lorentzian L around x₀, and each counts with the weight p / (p + L). The sum is
unbiased, and stays bounded as ε → 0 (the balance heuristic of Veach and Guibas, 1995).

Each variable of a root answers for its fraction of the field. These add up to one, and a
resonance that needs one large weight falls to that weight, which is integrated however rare it is.

Re Δ is odd around the pole. So its pole is subtracted, times min(p(x), p(x′)) / p(x) with x′ the
mirror image of x. That term has the mean zero, and what is left stays bounded.
"""

import math

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import LANES


@inline
def cell_of(edges: np.ndarray, x: float) -> int:
    """The cell that holds x, or the nearest, by a bisection that compiles without branches."""
    cell, count = np.uint64(0), np.uint64(edges.size - 1)
    while count > 1:
        half = count >> np.uint64(1)
        cell += half * np.uint64(edges[cell + half] <= x)
        count -= half
    return np.int64(cell)  # type: ignore[return-value]


@inline
def _density(table: np.ndarray, x: float) -> float:
    if not table[0, 0] < x < table[0, -1]:
        return 0.0
    cell = cell_of(table[0], x)
    position = (x - table[0, cell]) / (table[0, cell + 1] - table[0, cell])
    return table[1, cell] + position * (table[1, cell + 1] - table[1, cell])


@inline
def _coupling_density(table: np.ndarray, x: float, is_laplacian: bool) -> float:
    if is_laplacian:
        return _density(table, x)
    return _density(table, math.sqrt(x)) / (2 * math.sqrt(x)) if x > 0 else 0.0


@inline
def _abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def _inverse(z: complex) -> complex:
    return z.conjugate() * (1 / _abs2(z))


@inline
def _size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@inline
def _drawn_weight(x: float, p: float, pole: complex) -> float:
    """p / (p + L). Beyond the table of p no second value is drawn, so the first counts fully."""
    return p / (p + abs(pole.imag) / (np.pi * _abs2(x - pole))) if p > 0 else 1.0


@inline
def _odd_part(x: float, p: float, pole: complex, mirrored_p: float) -> float:
    """Re 1 / (x − x₀), weighted so that its mean over p is zero."""
    return (x - pole.real) / _abs2(x - pole) * min(1.0, mirrored_p / p) if p > 0 else 0.0


@inline
def _resonant(
    p: float, pole: complex, cauchy: float, slope2: float, fraction: float, loss: float
) -> tuple[float, float, float]:
    """The weighted |Δ|², Im Δ and (Im Δ)² at x = Re x₀ + |Im x₀| cauchy.

    There the field has the imaginary part −loss and the squared modulus slope2 |x − x₀|². Rounding
    would lose x − x₀, so it is never formed.
    """
    width = abs(pole.imag)
    reach = width * (1 + cauchy * cauchy)  # 1 / (π L)
    square = fraction * np.pi * p / (1 + np.pi * p * reach) / (slope2 * width)
    return square, square * loss, square * loss * (loss / width) / (slope2 * reach)


@kernel
def integrate_resonances(
    pool: np.ndarray,
    z: np.ndarray,
    lanes: np.ndarray,
    values: np.ndarray,
    im_square: np.ndarray,
    green_real: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    energy: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    cauchy: np.ndarray,
    coupling: np.ndarray,
    energies: np.ndarray,
    weights: np.ndarray,
    is_laplacian: bool,
) -> None:
    """Replace these `lanes` of the roots' `values` and of mean((Im Δ)²), and amend mean(Re Δ).

    `green_real` is empty if it is not wanted. `cauchy` has one draw for each root.
    """
    has_energy, has_weights = energies.size > 0, weights.size > 0
    spread = 1 / energies[1].max() if has_energy else 0.0  # so that its fraction never vanishes
    # Sums over the later links, since subtracting one message from the total could cancel it all.
    most = (first[1:] - first[:-1]).max() + 1
    later, later_size, drawn_p = np.zeros(most, np.complex128), np.zeros(most), np.zeros(most)
    im_square[lanes] = 0.0
    for root in range(len(values)):
        links, v, c = chosen[first[root] : first[root + 1]], energy[root], cauchy[root]
        energy_p = _density(energies, v) if has_energy else 0.0
        for j in range(links.size * has_weights):
            drawn_p[j] = _coupling_density(weights, coupling[links[j]], is_laplacian)
        for k in lanes:
            messages, edges, odd = 0j, 0.0, 0.0
            for j in range(links.size - 1, -1, -1):
                later[j], later_size[j] = messages, edges
                message = complex(pool[links[j], k], pool[links[j], LANES + k])
                messages, edges = messages + message, edges + has_weights * _size(message)
            earlier = complex(z[k], z[LANES + k]) - v
            earlier_size = abs(v) + spread if has_energy else 0.0
            whole = earlier_size + edges
            drawn = 0.0 if whole else 1.0
            square = im = im2 = 0.0

            if has_energy:
                pole = complex(z[k], z[LANES + k]) - centre[root] - factor[root] * messages
                drawn += earlier_size / whole * _drawn_weight(v, energy_p, pole)
                x = pole.real + abs(pole.imag) * c
                p = _density(energies, x)
                if p > 0:
                    fraction = (abs(x) + spread) / (abs(x) + spread + edges)
                    square, im, im2 = _resonant(p, pole, c, 1.0, fraction, -pole.imag)
                if green_real.size:
                    fraction = (abs(pole.real) + spread) / (abs(pole.real) + spread + edges)
                    mirrored_p = _density(energies, 2 * pole.real - v)
                    odd -= fraction * _odd_part(v, energy_p, pole, mirrored_p)

            for j in range(links.size * has_weights):
                message = complex(pool[links[j], k], pool[links[j], LANES + k])
                rest, others = earlier - later[j], earlier_size + later_size[j]
                earlier, earlier_size = earlier - message, earlier_size + _size(message)
                w = coupling[links[j]]
                if w == 0 or message == 0:
                    continue
                # The neighbour's own Δ. It sends x g, or in a Laplacian x / (1 − x g).
                g = 1 / w - _inverse(message) if is_laplacian else message * (1 / w)
                pole = _inverse(g + _inverse(rest)) if is_laplacian else rest * _inverse(g)
                drawn += _size(message) / whole * _drawn_weight(w, drawn_p[j], pole)
                x = pole.real + abs(pole.imag) * c
                p = _coupling_density(weights, x, is_laplacian)
                if p > 0:
                    slope = _inverse((1 - x * g) * (1 - pole * g)) if is_laplacian else g
                    message = x * (_inverse(1 - x * g) if is_laplacian else g)
                    fraction = _size(message) / (_size(message) + others)
                    more = _resonant(p, pole, c, _abs2(slope), fraction, message.imag - rest.imag)
                    square, im, im2 = square + more[0], im + more[1], im2 + more[2]
                if green_real.size:
                    residue = (1 - pole * g) * (1 - pole * g) if is_laplacian else _inverse(g)
                    fraction = _size(rest) / (_size(rest) + others)
                    mirrored_p = _coupling_density(weights, 2 * pole.real - w, is_laplacian)
                    odd -= fraction * residue.real * _odd_part(w, drawn_p[j], pole, mirrored_p)

            if green_real.size:
                green_real[k] -= odd / len(values)
            im_square[k] += (drawn * values[root, LANES + k] ** 2 + im2) / len(values)
            values[root, k] = drawn * values[root, k] - z[LANES + k] * square
            values[root, LANES + k] = drawn * values[root, LANES + k] + im
