"""The one place that picks between the analyses of the real axis and those of the complex plane."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr

from dcavity.analysis import densities, distance, integrals, plane
from dcavity.analysis.stored import is_in_plane


class Domain(NamedTuple):
    """The comparisons with diagonalisation, which depend on where the eigenvalues lie."""

    histogram: Callable[..., xr.Dataset]
    distance: Callable[[xr.Dataset], xr.Dataset]
    from_eigenvalues: Callable[[xr.Dataset, str, float], xr.Dataset]


def domain_of(ds: xr.Dataset) -> Domain:
    """The comparisons that suit this store."""
    if is_in_plane(ds):
        return Domain(plane.histogram, plane.distance, plane.from_eigenvalues)
    return Domain(integrals.histogram, distance.distance, densities.from_eigenvalues)
