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

from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import (
    LANES,
    ROW,
    abs2,
    imag,
    item,
    join,
    larger,
    load,
    only_if,
    real,
    splat,
    sqrt,
    store,
)
from dcavity.solvers.population.real_lanes import either, read, smaller, write
from dcavity.solvers.population.tables import Table, density_at, density_in_lanes


@inline
def _coupling_density(table: Table, x: Any, space: np.ndarray, is_laplacian: bool) -> Any:
    if is_laplacian:
        return density_in_lanes(table, x, space)
    weight = sqrt(larger(x, splat(0.0)))
    return only_if(weight, density_in_lanes(table, weight, space) / (2.0 * weight))


@inline
def _drawn_density(table: Table, coupling: float, is_laplacian: bool) -> float:
    if is_laplacian:
        return density_at(table, coupling)
    return density_at(table, np.sqrt(coupling)) / (2 * np.sqrt(coupling))


@inline
def _size(z: Any) -> Any:
    return abs(real(z)) + abs(imag(z))


@inline
def _drawn_weight(x: float, p: float, pole: Any) -> Any:
    """p / (p + L). Beyond the table of p no second value is drawn, so the first counts fully."""
    return p / (p + abs(imag(pole)) / (np.pi * abs2(pole - x))) if p > 0 else splat(1.0)


@inline
def _odd_part(x: float, p: float, pole: Any, mirrored_p: Any) -> Any:
    """Re 1 / (x − x₀), weighted so that its mean over p is zero."""
    if not p > 0:
        return splat(0.0)
    return (x - real(pole)) / abs2(pole - x) * smaller(splat(1.0), mirrored_p / splat(p))


@inline
def _resonant(
    p: Any, pole: Any, cauchy: float, slope2: Any, fraction: Any, loss: Any
) -> tuple[Any, Any, Any]:
    """The weighted |Δ|², Im Δ and (Im Δ)² at x = Re x₀ + |Im x₀| cauchy.

    There the field has the imaginary part −loss and the squared modulus slope2 |x − x₀|². Rounding
    would lose x − x₀, so it is never formed.
    """
    width = abs(imag(pole))
    reach = (1 + cauchy * cauchy) * width  # 1 / (π L)
    square = np.pi * fraction * p / (1.0 + np.pi * p * reach) / (slope2 * width)
    im_square = square * loss * (loss / width) / (slope2 * reach)
    return only_if(p, square), only_if(p, square * loss), only_if(p, im_square)


@kernel
def integrate_resonances(
    pool: np.ndarray,
    z_row: np.ndarray,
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
    energies: Table,
    weights: Table,
    is_laplacian: bool,
) -> None:
    """Where `lanes` is 1, replace the roots' `values` and mean((Im Δ)²), and amend mean(Re Δ).

    `green_real` is empty if it is not wanted. `cauchy` has one draw for each root.
    """
    has_energy, has_weights = energies.x.size > 0, weights.x.size > 0
    spread = 1 / energies.p.max() if has_energy else 0.0  # so that its fraction never vanishes
    # Sums over the later links, since subtracting one message from the total could cancel it all.
    most = (first[1:] - first[:-1]).max() + 1
    later, later_size = np.empty((most, ROW)), np.empty((most, LANES))
    space = np.empty(LANES)  # for looking up the tables
    wanted, z, zero, one = read(lanes, 0), load(z_row, 0), splat(0.0), splat(1.0)
    unity, im_squares, odd = join(one, zero), zero, zero
    for root in range(len(values)):
        start, degree = first[root], first[root + 1] - first[root]
        v, c, messages, edges = energy[root], cauchy[root], join(zero, zero), zero
        for j in range(degree - 1, -1, -1):
            message = load(pool, item(chosen, start + j))
            if has_weights:
                store(later, j, messages)
                write(later_size, j, edges)
                edges = edges + _size(message)
            messages = messages + message
        earlier, earlier_size = z - v, splat(abs(v) + spread if has_energy else 0.0)
        whole = earlier_size + edges
        drawn = one - only_if(whole, one)
        square = im = im2 = zero

        if has_energy:
            drawn_p, pole = density_at(energies, v), z - centre[root] - factor[root] * messages
            drawn = drawn + earlier_size / whole * _drawn_weight(v, drawn_p, pole)
            x = real(pole) + c * abs(imag(pole))
            p, size = density_in_lanes(energies, x, space), spread + abs(x)
            square, im, im2 = _resonant(p, pole, c, one, size / (size + edges), -imag(pole))
            if green_real.size:
                size = spread + abs(real(pole))
                mirrored_p = density_in_lanes(energies, 2.0 * real(pole) - splat(v), space)
                odd = odd - size / (size + edges) * _odd_part(v, drawn_p, pole, mirrored_p)

        for j in range(degree if has_weights else 0):
            member = item(chosen, start + j)
            message, w = load(pool, member), coupling[member]
            rest, others = earlier - load(later, j), earlier_size + read(later_size, j)
            size = _size(message)
            earlier, earlier_size = earlier - message, earlier_size + size
            if w == 0:
                continue
            # The neighbour's own Δ. It sends x g, or in a Laplacian x / (1 − x g).
            g = 1 / w * unity - 1.0 / message if is_laplacian else 1 / w * message
            pole = 1.0 / (g + 1.0 / rest) if is_laplacian else rest * (1.0 / g)
            drawn_p = _drawn_density(weights, w, is_laplacian)
            drawn = drawn + only_if(size, size / whole * _drawn_weight(w, drawn_p, pole))
            x = real(pole) + c * abs(imag(pole))
            p = only_if(size, _coupling_density(weights, x, space, is_laplacian))
            slope = 1.0 / ((unity - x * g) * (unity - pole * g)) if is_laplacian else g
            sent = x * (1.0 / (unity - x * g) if is_laplacian else g)
            fraction = _size(sent) / (_size(sent) + others)
            more = _resonant(p, pole, c, abs2(slope), fraction, imag(sent) - imag(rest))
            square, im, im2 = square + more[0], im + more[1], im2 + more[2]
            if green_real.size:
                residue = (unity - pole * g) * (unity - pole * g) if is_laplacian else 1.0 / g
                fraction, mirror = _size(rest) / (_size(rest) + others), 2.0 * real(pole) - splat(w)
                mirrored_p = _coupling_density(weights, mirror, space, is_laplacian)
                term = fraction * real(residue) * _odd_part(w, drawn_p, pole, mirrored_p)
                odd = odd - only_if(size, term)

        old_square, old_im = real(load(values, root)), imag(load(values, root))
        im_squares = im_squares + drawn * old_im * old_im + im2
        square = either(wanted, drawn * old_square - imag(z) * square, old_square)
        store(values, root, join(square, either(wanted, drawn * old_im + im, old_im)))
    write(im_square, 0, either(wanted, 1 / len(values) * im_squares, read(im_square, 0)))
    if green_real.size:
        write(green_real, 0, read(green_real, 0) - only_if(wanted, 1 / len(values) * odd))
