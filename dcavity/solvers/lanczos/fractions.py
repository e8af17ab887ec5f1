"""The continued fractions of 16 start vectors, eight to each half of a row of lanes."""

from typing import Any

import numpy as np

from dcavity.solvers.jit.compiled import inline, kernel
from dcavity.solvers.jit.lanes import abs2, imag, join, load, real, splat, sqrt, store


@inline
def _deepen(z: Any, alpha: Any, beta2: Any, fraction: Any) -> Any:
    """One more level of 1 / (z − α₁ − β₁² / (z − α₂ − …)), from the top down."""
    green, residual2, feedback = fraction
    inverse = 1.0 / (join(real(z) - alpha, imag(z)) - feedback)
    feedback = beta2 * inverse
    residual2 = residual2 * inverse
    return green + residual2, residual2 * feedback, feedback


@inline
def _disc(z: Any, fraction: Any) -> Any:
    """The centre and radius of Weyl's disc, which holds the whole fraction however it goes on.

    The rest adds residual² / (D − feedback), and all that is known of D is Im D ≤ Im z.
    """
    green, residual2, feedback = fraction
    half = 0.5 / (imag(feedback) - imag(z))
    return green + half * join(-imag(residual2), real(residual2)), half * sqrt(abs2(residual2))


@inline
def _error(centre: Any, radius: Any, j: int, used: int, pooled: bool) -> float:
    """The radius over the density: of the mean over the vectors, or of the worst one."""
    worst = radii = densities = 0.0
    for m in range(used):
        density = centre[j, 1, m] + 1e-290
        radii, densities = radii + radius[j, m], densities + density
        worst = max(worst, radius[j, m] / density if density > 0 else np.inf)
    return radii / densities if pooled and densities > 0 else worst


@kernel
def extend_fractions(
    alpha: Any, beta2: Any, points: Any, active: Any, fractions: Any, used: int, pooled: bool
) -> tuple[int, float]:
    """Add the levels `alpha` and `beta2` at the `active` points, and move their discs.

    `points` holds z and the error allowed there. A point has three rows of state for each eight
    vectors, and two for the centres: Re and Im. Those whose error is still too large move to the
    front of `active`. Returns their number, and by what factor the worst is too large.
    """
    (where, allowed), (state, centre, radius) = points, fractions
    left, worst = 0, 1.0
    for j in active:
        z = join(splat(where[j].real), splat(where[j].imag))
        low = load(state, 6 * j), load(state, 6 * j + 1), load(state, 6 * j + 2)
        high = load(state, 6 * j + 3), load(state, 6 * j + 4), load(state, 6 * j + 5)
        for k in range(len(alpha)):
            a, b2 = load(alpha, k), load(beta2, k)
            low, high = _deepen(z, real(a), real(b2), low), _deepen(z, imag(a), imag(b2), high)
        for k in range(3):
            store(state, 6 * j + k, low[k])
            store(state, 6 * j + 3 + k, high[k])
        (low_centre, low_radius), (high_centre, high_radius) = _disc(z, low), _disc(z, high)
        store(centre, 2 * j, join(real(low_centre), real(high_centre)))
        store(centre, 2 * j + 1, join(imag(low_centre), imag(high_centre)))
        store(radius, j, join(low_radius, high_radius))
        excess = _error(centre, radius, j, used, pooled) / allowed[j]
        if not excess <= 1:
            active[left], left, worst = j, left + 1, max(worst, excess)
    return left, worst
