"""Closed-form spectral densities, and the approximations that the cavity method improves on.

A law of the real line takes ``lam`` of any shape and returns ρ = Im g(λ − iε) / π in that shape,
where g is the root that continues from g ≈ 1/z far below the real axis. With ``epsilon=0`` this is
the continuous part: Dirac peaks are left out, and a band edge gives zero. With ``epsilon > 0`` the
whole law, peaks included, is broadened by a Lorentzian of that half-width.

`elliptic` and `oriented_regular` are densities per unit area of the complex plane, at the points
``lam + 1j * lam_imag``.

Rogers, Pérez Castillo, Kühn and Takeda (2008) name EMA, SDA and SEMA without formulas. The forms
here follow from one effective variance for each kind of node. They were checked against
diagonalisation, not against the texts that the paper cites (Semerjian and Cugliandolo; Biroli and
Monasson; Nagao and Tanaka).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dcavity.errors import InputError

__all__ = [
    "elliptic",
    "ema",
    "kesten_mckay",
    "marchenko_pastur",
    "oriented_regular",
    "sda",
    "sema",
    "wigner",
]

Real = NDArray[np.float64]
Complex = NDArray[np.complexfloating]


def wigner(lam: ArrayLike, j: float = 1, *, epsilon: float = 0.0) -> Real:
    """Wigner's semicircle, √(4J² − λ²) / (2πJ²): the dense limit of a graph ensemble.

    Parameters
    ----------
    lam : array_like
        Where to evaluate the density.
    j : float
        J² is the sum of the squared entries of a row, on average.
    epsilon : float
        Half-width of the Lorentzian broadening.

    Examples
    --------
    >>> wigner([0, 1, 3]).round(4)
    array([0.3183, 0.2757, 0.    ])
    """
    z, j = _below_axis(lam, epsilon), _positive("j", j)
    return _density(2, z + _band_root(z, -2 * j, 2 * j))


def marchenko_pastur(lam: ArrayLike, alpha: float, *, epsilon: float = 0.0) -> Real:
    """The Marchenko–Pastur law, √(4α − (λ − 1 − α)²) / (2πλ): the dense covariance matrix.

    For α < 1 there is also a Dirac peak of weight 1 − α at zero. The paper prints the wrong sign
    before (α − 1)²; this form integrates to one.

    Parameters
    ----------
    lam : array_like
        Where to evaluate the density.
    alpha : float
        Columns over rows, P / N. It is also the mean eigenvalue.
    epsilon : float
        Half-width of the Lorentzian broadening.
    """
    z, alpha = _below_axis(lam, epsilon), _positive("alpha", alpha)
    root = _band_root(z, (1 - math.sqrt(alpha)) ** 2, (1 + math.sqrt(alpha)) ** 2)
    plus, minus = z + 1 - alpha + root, z + 1 - alpha - root
    # g = 2 / plus = minus / 2z. Near zero one of the two sums cancels: take the other.
    stable = abs(plus) >= abs(minus)
    return _density(np.where(stable, 2, minus), np.where(stable, plus, 2 * z))


def kesten_mckay(lam: ArrayLike, k: float, *, epsilon: float = 0.0) -> Real:
    """The Kesten–McKay law, k √(4(k − 1) − λ²) / (2π(k² − λ²)): regular graphs, weights ±1.

    Parameters
    ----------
    lam : array_like
        Where to evaluate the density.
    k : float
        The degree, at least 1.
    epsilon : float
        Half-width of the Lorentzian broadening.
    """
    z, k = _below_axis(lam, epsilon), _positive("k", k)
    if k < 1:
        raise InputError(f"k is a degree and must be at least 1, not {k:g}")
    edge = 2 * math.sqrt(k - 1)
    inverse_message = (z + _band_root(z, -edge, edge)) / 2
    return _density(inverse_message, z * inverse_message - k)


def ema(lam: ArrayLike, c: float, *, epsilon: float = 0.0) -> Real:
    """The effective medium approximation for Poisson graphs with weights ±1.

    It solves z g³ + (c − 1) g² − z g + 1 = 0. Its band is bounded, so it has no tail.

    Parameters
    ----------
    lam : array_like
        Where to evaluate the density.
    c : float
        The mean degree.
    epsilon : float
        Half-width of the Lorentzian broadening.

    Examples
    --------
    >>> ema([0.5, 3, 4], c=3).round(4)
    array([0.2094, 0.0746, 0.    ])
    """
    return _density(1, _inverse_medium(_below_axis(lam, epsilon), _positive("c", c)))


def sda(lam: ArrayLike, c: float, *, epsilon: float = 0.0) -> Real:
    """The single defect approximation for Poisson graphs with weights ±1.

    One node of Poisson degree sits in the effective medium: g = Σₖ Poisson(k; c) / (z − k g_EMA).
    Outside the band of `ema` it consists of Dirac peaks, which only ``epsilon > 0`` shows.

    Parameters
    ----------
    lam, c, epsilon
        As for `ema`.
    """
    z, c = _below_axis(lam, epsilon), _positive("c", c)
    h = _inverse_medium(z, c)
    reach = 10 * math.sqrt(c) + 30  # degrees further from c weigh less than 1e-20
    rho = math.exp(-c) * _density(1, z)
    for k in range(max(1, int(c - reach)), int(c + reach)):
        rho += math.exp(k * math.log(c) - c - math.lgamma(k + 1)) * _density(h, z * h - k)
    return rho


def sema(lam: ArrayLike, d: float, alpha: float, *, epsilon: float = 0.0) -> Real:
    """The symmetric effective medium approximation for sparse covariance matrices, weights ±1.

    It solves (1 + t)(1 + αt)(1 + t/d) = z t, with g = (1 + αt) / z.

    Parameters
    ----------
    lam : array_like
        Where to evaluate the density.
    d : float
        The mean number of entries in a column of ξ.
    alpha : float
        Columns over rows, P / N.
    epsilon : float
        Half-width of the Lorentzian broadening.
    """
    z, d, alpha = _below_axis(lam, epsilon), _positive("d", d), _positive("alpha", alpha)
    t = _cubic_roots(1 + 1 / alpha + d, (1 + d + alpha * d - d * z) / alpha, d / alpha)
    # Two roots can lie above the real axis, even for real z. Adding up the phases of the factors
    # of z gives arg z ≤ 0 for the physical one, and a full turn more for the other.
    phase = np.angle(1 + t) + np.angle(1 + alpha * t) + np.angle(1 + t / d) - np.angle(t)
    t = _pick(t, np.where(phase < np.pi / 2, t.imag, -np.inf))
    # The two forms of g are equal. The first loses its digits where 1 + αt vanishes with z.
    stable = abs(1 + alpha * t) > 0.01
    rho = _density(np.where(stable, 1 + alpha * t, t), np.where(stable, z, (1 + t) * (1 + t / d)))
    has_no_states = (z.imag == 0) & (z.real <= 0)
    return np.where(has_no_states, 0.0, rho)[()]


def elliptic(lam: ArrayLike, lam_imag: ArrayLike, correlation: float = 0, j: float = 1) -> Real:
    """The elliptic law: uniform on an ellipse with half-axes J (1 + τ) and J (1 − τ).

    It is the dense limit of a directed graph ensemble whose weights have mean zero.

    Parameters
    ----------
    lam, lam_imag : array_like
        The real and imaginary parts, which are broadcast together. For a map, pass the two
        coordinates of a result, or arrays as ``lam`` and ``lam_imag[:, None]``.
    correlation : float
        τ, the correlation of A_ij with A_ji, strictly between −1 and 1. Zero gives the circular
        law. In an ensemble with reciprocity r it is 2r / (1 + r) times the ensemble's correlation.
    j : float
        J² is the sum of the squared entries of a row, on average. At mean degree c, a row has
        c (1 + r) / 2 entries.

    Examples
    --------
    >>> elliptic([0, 1.4, 1.6], 0, correlation=0.5).round(4)
    array([0.4244, 0.4244, 0.    ])
    """
    z, j = _in_plane(lam, lam_imag), _positive("j", j)
    if not (_is_number(correlation) and abs(correlation) < 1):
        raise InputError(
            f"correlation must be one number strictly between -1 and 1, not {correlation!r}. "
            "At -1 and 1 the eigenvalues lie on a line, and follow laws.wigner."
        )
    width, height = j * (1 + float(correlation)), j * (1 - float(correlation))
    inside = np.hypot(z.real / width, z.imag / height) < 1
    return np.where(inside, 1 / (np.pi * width * height), 0.0)


def oriented_regular(lam: ArrayLike, lam_imag: ArrayLike, c: float) -> Real:
    """The law of oriented regular graphs, (c − 1) c² / (π (c² − |z|²)²) within the radius √c.

    Every node has exactly c edges in and c edges out, with weights 1 or ±1, as in a sum of c random
    permutation matrices. ``Regular(reciprocity=0)`` is another ensemble: it fixes only the sum of
    the two degrees.

    Parameters
    ----------
    lam, lam_imag : array_like
        As for `elliptic`.
    c : float
        The in-degree and out-degree, more than 1.

    Examples
    --------
    >>> oriented_regular(0, [0, 1, 2], c=3).round(4)
    array([0.0707, 0.0895, 0.    ])
    """
    radius, c = abs(_in_plane(lam, lam_imag)), _positive("c", c)
    if c <= 1:
        raise InputError(f"c must be more than 1, not {c:g}: at 1 the eigenvalues lie on a circle")
    inside = radius < math.sqrt(c)
    square = np.where(inside, radius, 0) ** 2
    return np.where(inside, (c - 1) * c**2 / (np.pi * (c**2 - square) ** 2), 0.0)


def _inverse_medium(z: Complex, c: float) -> Complex:
    """1 / g of the effective medium, whose cubic stays a cubic at z = 0."""
    # g = 1 / (z − c / (1/g − g)) maps the upper half-plane into itself, so it has at most one
    # fixed point there. Where all roots are real the density is zero whichever is taken.
    h = _cubic_roots(-z, c - 1, z)
    return _pick(h, -h.imag)


def _cubic_roots(a: ArrayLike, b: ArrayLike, c: ArrayLike) -> Complex:
    """The roots of x³ + a x² + b x + c, along a new last axis."""
    coefficients = np.stack(np.broadcast_arrays(a, b, c), axis=-1)
    if not coefficients.imag.any():
        coefficients = coefficients.real  # real roots then come out exactly real
    companion = np.zeros((*coefficients.shape, 3), coefficients.dtype)
    companion[..., 0, :] = -coefficients
    companion[..., 1, 0] = companion[..., 2, 1] = 1
    x = np.linalg.eigvals(companion).astype(np.complex128)
    # Newton steps give the right sign and digits to imaginary parts as small as ε.
    p, q, r = np.split(coefficients, 3, axis=-1)
    for _ in range(2):
        step = _divide(((x + p) * x + q) * x + r, (3 * x + 2 * p) * x + q)
        x = np.where(abs(step) < 1e-6 * (1 + abs(x)), x - step, x)  # not at a double root
    return x


def _pick(roots: Complex, score: NDArray[np.floating]) -> Complex:
    return np.take_along_axis(roots, score.argmax(axis=-1)[..., None], axis=-1)[..., 0]


def _band_root(z: Complex, lower: float, upper: float) -> Complex:
    """√((z − lower)(z − upper)), cut along the band alone and close to z far from it."""
    above = z.real + 1j * abs(z.imag)  # the principal root takes the real axis from above
    return np.conj(np.sqrt(above - lower) * np.sqrt(above - upper))


def _density(numerator: ArrayLike, denominator: ArrayLike) -> Real:
    return np.maximum(_divide(numerator, denominator).imag / np.pi, 0.0) + 0.0  # never −0.0


def _divide(numerator: ArrayLike, denominator: ArrayLike) -> Complex:
    """The quotient, or zero exactly on a pole."""
    top, bottom = np.broadcast_arrays(numerator, denominator)
    return np.divide(top, bottom, out=np.zeros(top.shape, np.complex128), where=bottom != 0)


def _below_axis(lam: ArrayLike, epsilon: float) -> Complex:
    return _finite("lam", lam) - 1j * _positive("epsilon", epsilon, or_zero=True)


def _in_plane(lam: Any, lam_imag: Any) -> Complex:
    real, imag = _finite("lam", lam), _finite("lam_imag", lam_imag)
    if hasattr(lam, "dims") and hasattr(lam_imag, "dims"):  # xarray broadcasts by name
        return np.asarray(1j * lam_imag + lam)
    try:
        return real + 1j * imag
    except ValueError:
        raise InputError(
            f"lam and lam_imag have the shapes {real.shape} and {imag.shape}, which do not "
            "broadcast. For a map, pass lam_imag[:, None]."
        ) from None


def _finite(name: str, numbers: ArrayLike) -> Real:
    values = np.asarray(numbers)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite real numbers")
    return values.astype(np.float64)


def _is_number(value: Any) -> bool:
    number = np.asarray(value)
    return number.ndim == 0 and number.dtype.kind in "iuf" and bool(np.isfinite(number))


def _positive(name: str, value: float, *, or_zero: bool = False) -> float:
    if not _is_number(value) or value < 0 or (value == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be one finite number, {wanted}, not {value!r}")
    return float(value)
