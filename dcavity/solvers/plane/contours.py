"""The number of eigenvalues in each cell, as ∮ g dz / 2πi around it.

Along every edge of the grid, g is integrated by a cubic through the nearest four points. These are
at first the cells' corners. Intervals in which the cubic is in doubt are then cut in three, which
unlike halving never lands on a line of symmetry through the middle of a cell. Neighbouring cells
share their edge's integral, so errors move eigenvalues between cells and leave the sum alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The sum of g over all nodes at each z, NaN where it failed, and the sweeps that each z took.
Field = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_ROUNDS = 14
_FEWEST = 10  # points on a line, without which the estimate of the error means nothing
_SPENT_AT_ONCE = 0.4  # of the points that are left
_SHORTEST = 1e-6  # of an edge


class Counts(NamedTuple):
    """What is found for cells in ascending order."""

    counts: np.ndarray  # NaN if g failed at a corner
    sweeps: np.ndarray  # the most at any point on the cell's edges
    error: float  # an estimate of the quadrature's, summed over the cells


def integrate(
    field: Field,
    x: np.ndarray,
    y: np.ndarray,
    allowed_error: Callable[[np.ndarray], float],
    extra_points: int,
) -> Counts:
    """Integrate around the cells between the edges `x` and `y`.

    Up to `extra_points` are added to the corners, until the error is below `allowed_error(counts)`.
    """
    corners = x + 1j * y[:, None]
    # All horizontal lines, and then all vertical ones. An interval is known by its first point.
    z = np.concatenate([corners.ravel(), corners.T.ravel()])
    line = np.repeat(np.arange(y.size + x.size), [x.size] * y.size + [y.size] * x.size)
    edge, lengths = np.arange(z.size), abs(np.diff(z, append=0))
    (g, sweeps), is_stuck = field(z), np.zeros(z.size, bool)
    for round_ in range(_ROUNDS + 1):
        is_vertical = line >= y.size
        place, normal = np.where(is_vertical, z.imag, z.real), np.where(is_vertical, g.real, g.imag)
        integrals, errors = _cubic_rule(place, normal / (2 * np.pi), line)
        bottom, top, left, right = _sides(np.bincount(edge, integrals), corners.shape)
        counts, error = bottom - top + right - left, 2 * errors.sum()  # an edge has two cells
        steps, allowed = np.diff(z, append=0), allowed_error(counts)
        errors[is_stuck | (abs(steps) < _SHORTEST * lengths[edge])] = 0
        cut = _worst(errors, allowed / 4, int(_SPENT_AT_ONCE * extra_points / 2))
        is_bare = (np.bincount(line) < _FEWEST)[line[:-1]] & (line[:-1] == line[1:])
        is_bare &= ~is_stuck[:-1]
        if is_bare.any():
            cut = np.flatnonzero(is_bare)
        elif error <= allowed or not cut.size or round_ == _ROUNDS:
            break
        added = (z[cut, None] + steps[cut, None] * np.array([1, 2]) / 3).ravel()
        extra_points -= added.size
        new_g, new_sweeps = field(added)
        # An interval that cannot be cut keeps its rough integral, and its share of the error.
        is_stuck[cut] = np.isnan(new_g).reshape(-1, 2).any(axis=1)
        cut = np.repeat(cut, 2)
        more = added, line[cut], edge[cut], new_g, new_sweeps, is_stuck[cut]
        kept = ~is_stuck[cut]
        z, line, edge, g, sweeps, is_stuck = (
            np.insert(old, cut[kept] + 1, new[kept])
            for old, new in zip((z, line, edge, g, sweeps, is_stuck), more, strict=True)
        )
    most = np.zeros(lengths.size, np.int32)
    np.maximum.at(most, edge[:-1], np.maximum(sweeps[:-1], sweeps[1:]))
    return Counts(counts, np.max(_sides(most, corners.shape), axis=0), float(error))


def pole(z: np.ndarray, eta: float) -> np.ndarray:
    """The g of one eigenvalue at 0."""
    return z.conj() / (abs(z) ** 2 + eta**2)


def pole_counts(place: complex, eta: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The integral of a `pole` at `place` around the cells, in closed form."""
    x, y = x - place.real, (y - place.imag)[:, None]
    across, along = np.hypot(y, eta), np.hypot(x, eta)
    primitive = y / across * np.arctan2(x, across) + x / along * np.arctan2(y, along)
    return np.diff(np.diff(primitive, axis=0), axis=1) / (2 * np.pi)


def _cubic_rule(t: np.ndarray, f: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integral of f from each point to the next on its line, and an estimate of its error."""
    is_interval = np.append(line[1:] == line[:-1], False)
    width = np.where(is_interval, np.diff(t, append=0), np.nan)
    before, after = np.roll(width, 1), np.roll(width, -1)
    slope = np.diff(f, append=0) / width
    # Second divided differences with the point before, and with the one after.
    left = (slope - np.roll(slope, 1)) / (before + width)
    right = np.roll(left, -1)
    cubic = (right - left) / (before + width + after)
    curvature, doubt = left + cubic * (before + width / 2), abs(right - left) / 2
    # A line's end, or a point that failed, leaves only a parabola or a straight line.
    one_sided = np.nan_to_num(np.where(np.isnan(left), right, left))
    curvature = np.where(np.isnan(cubic), one_sided, curvature)
    # The two parabolas also agree across a line of symmetry, however sharp the kink on it.
    beside = np.fmax(np.roll(doubt, 1), np.roll(doubt, -1))
    doubt = np.fmax(doubt, np.minimum(np.roll(doubt, 1), np.roll(doubt, -1)))
    doubt = np.where(np.isnan(cubic), np.fmin(2 * beside, abs(one_sided)), doubt)
    integrals = width * (f + np.roll(f, -1)) / 2 - curvature * width**3 / 6
    errors = np.where(np.isnan(integrals), 0, doubt * width**3 / 6)
    return np.where(is_interval, integrals, 0), errors


def _sides(by_edge: np.ndarray, corners: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The values of each cell's bottom, top, left and right edge."""
    horizontal, vertical = np.split(by_edge, 2)
    horizontal, vertical = horizontal.reshape(corners), vertical.reshape(corners[::-1]).T
    return horizontal[:-1, :-1], horizontal[1:, :-1], vertical[:-1, :-1], vertical[:-1, 1:]


def _worst(errors: np.ndarray, rest: float, most: int) -> np.ndarray:
    """The intervals without which the errors sum to less than `rest`, but only about `most`."""
    ascending = np.sort(errors)
    count = min(int(np.count_nonzero(np.cumsum(ascending) > rest)), most)
    if count <= 0:
        return np.empty(0, int)
    # Mirror images have equal errors but for rounding, and cost nothing if they are cut together.
    return np.flatnonzero(errors >= ascending[-count] * (1 - 1e-6))
