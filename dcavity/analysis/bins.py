"""The bins around the points of a grid, however they are spaced."""

from __future__ import annotations

import numpy as np
import xarray as xr

from dcavity.analysis.stored import coordinate, experiment_of
from dcavity.errors import InputError

_WIDE = 30  # the ratio of the ends from which a list of values may pass for logarithmic


def is_logarithmic(points: np.ndarray) -> bool:
    """Whether the points are a geometric series, or span decades more evenly than they do units."""
    x = np.unique(abs(points))
    if x.size < 3 or not ((points > 0).all() or (points < 0).all()):
        return False
    steps, ratios = np.diff(x), np.diff(np.log(x))
    if ratios.max() * steps.min() >= steps.max() * ratios.min():
        return False
    return bool(x[-1] >= _WIDE * x[0] or (x.size > 3 and np.ptp(ratios) < 1e-9 * ratios[0]))


def halfway(points: np.ndarray, *, logarithmic: bool) -> np.ndarray:
    """The middle between each point and the next."""
    if logarithmic:
        return points[:-1] * np.sqrt(points[1:] / points[:-1])
    return (points[:-1] + points[1:]) / 2


def edges_around(points: np.ndarray) -> np.ndarray:
    """The edges of bins that meet halfway between two points or more, and end as far outside."""
    logarithmic = is_logarithmic(points)
    inner = halfway(points, logarithmic=logarithmic)
    ends, mirrored = points[[0, -1]], inner[[0, -1]]
    first, last = ends**2 / mirrored if logarithmic else 2 * ends - mirrored
    return np.concatenate([[first], inner, [last]])


def bins_of(ds: xr.Dataset) -> np.ndarray:
    """The left and the right edges of the selected points' bins in the experiment's whole grid."""
    lam, grid = np.atleast_1d(coordinate(ds, "lam").values), experiment_of(ds).lam
    if grid.size < 2:
        raise InputError("a grid of one point has no bins")
    edges = edges_around(grid)
    return lam + np.array([np.interp(lam, grid, side - grid) for side in (edges[:-1], edges[1:])])
