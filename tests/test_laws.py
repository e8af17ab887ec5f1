"""The laws against printed formulas, reference values, and their own defining properties."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from dcavity import laws
from dcavity.errors import InputError

# A law, its parameters, its Dirac weight at zero, and an interval that holds its band.
BOUNDED = [
    (laws.wigner, (1.5,), 0, (-3, 3)),
    (laws.marchenko_pastur, (0.3,), 0.7, (0, 3)),
    (laws.marchenko_pastur, (2.5,), 0, (0, 7)),
    (laws.kesten_mckay, (3,), 0, (-3, 3)),
    (laws.ema, (3,), 0, (-4, 4)),
    (laws.ema, (0.5,), 0.5, (-3, 3)),
    (laws.sema, (12, 0.3), 0.7, (0, 4)),
    (laws.sema, (3, 2.0), 0, (0, 10)),
    (laws.sema, (0.5, 0.8), 0.6, (0, 12)),
]
EVERY = [case[:2] for case in BOUNDED] + [
    (laws.sda, (3,)),
    (laws.sda, (0.5,)),
    (laws.sda, (1,)),
    (laws.ema, (1,)),
    (laws.marchenko_pastur, (1,)),
    (laws.kesten_mckay, (1,)),
    (laws.kesten_mckay, (2,)),
    (laws.sema, (1, 1)),
]


def lorentzian(x, epsilon):
    return epsilon / np.pi / (x**2 + epsilon**2)


def test_closed_forms():
    lam = np.linspace(-5, 5, 400)

    def root(x):
        return np.sqrt(np.maximum(x, 0))

    assert_allclose(laws.wigner(lam, 2), root(16 - lam**2) / (8 * np.pi), atol=1e-14)
    for alpha in (0.3, 1, 1.4):
        expected = root(4 * alpha - (lam - 1 - alpha) ** 2) / (2 * np.pi * lam)
        assert_allclose(laws.marchenko_pastur(lam, alpha), expected, atol=1e-13)
    for k in (2, 3, 6):
        expected = k * root(4 * (k - 1) - lam**2) / (2 * np.pi * (k**2 - lam**2))
        assert_allclose(laws.kesten_mckay(lam, k), expected, atol=1e-13)


def test_reference_values():
    lam = [0.5, 1, 2, 3]
    assert_allclose(laws.ema(lam, 3), [0.20940344, 0.17946983, 0.12348849, 0.07460993], atol=6e-9)
    assert_allclose(laws.sda(lam, 3), [0.18316559, 0.16967857, 0.12822573, 0.07327123], atol=6e-9)
    assert_allclose(
        laws.sema([0.25, 0.5, 1, 2, 2.6], 12, 0.3),
        [0.25632545, 0.23479592, 0.14823783, 0.06176284, 0.02079278],
        atol=6e-9,
    )


@pytest.mark.parametrize(("law", "parameters", "atom", "band"), BOUNDED)
def test_broadening_is_the_convolution_of_a_law_of_mass_one(law, parameters, atom, band):
    """A wrong root anywhere in the lower half-plane, or on the axis, breaks this."""
    x, step = np.linspace(*band, 20001, retstep=True)
    mass = law(x, *parameters) * step
    assert mass.sum() + atom == pytest.approx(1, abs=2e-4)
    lam = np.linspace(-40, 40, 161)
    for epsilon in (0.05, 1, 30):
        expected = lorentzian(lam[:, None] - x, epsilon) @ mass + atom * lorentzian(lam, epsilon)
        assert_allclose(law(lam, *parameters, epsilon=epsilon), expected, rtol=1e-3)


def test_sda_has_mass_one_and_the_second_moment_of_the_graph():
    # Far up the imaginary axis, π ε ρ(0) = 1 − m₂/ε² + m₄/ε⁴ − ...
    for c in (0.5, 3, 400):
        epsilon = 300 * np.sqrt(c)
        deficit = 1 - np.pi * epsilon * laws.sda(0, c, epsilon=epsilon)
        assert deficit * epsilon**2 == pytest.approx(c, rel=1e-3)


@pytest.mark.parametrize(("law", "parameters"), EVERY)
def test_finite_on_poles_and_edges_and_zero_far_away(law, parameters):
    for epsilon in (0, 1e-12, 0.1):
        rho = law(np.arange(-8, 8.1, 0.25), *parameters, epsilon=epsilon)
        assert np.isfinite(rho).all() and (rho >= 0).all()
    assert not law([-1e6, -50, 50, 1e6], *parameters).any()


@pytest.mark.parametrize(("law", "parameters"), EVERY)
def test_tiny_broadening_keeps_the_branch(law, parameters):
    lam = np.linspace(-30, 30, 600)
    assert_allclose(law(lam, *parameters, epsilon=1e-13), law(lam, *parameters), atol=1e-8)
    far = np.array([-30.3, 30.3])
    assert_allclose(
        law(far, *parameters, epsilon=1e-15) * 1e12, law(far, *parameters, epsilon=1e-3), rtol=1e-6
    )


def test_approximations_become_the_dense_laws():
    lam = np.linspace(-1.9, 1.9, 21)
    for law in (laws.ema, laws.sda, laws.kesten_mckay):
        assert_allclose(100 * law(100 * lam, 1e4), laws.wigner(lam), atol=2e-4)
    assert_allclose(laws.sema(lam, 1e6, 0.3), laws.marchenko_pastur(lam, 0.3), atol=1e-4)


@pytest.mark.parametrize(("law", "parameters"), EVERY[:10])
def test_shapes(law, parameters):
    lam = np.linspace(0.3, 2, 6)
    rho = law(lam, *parameters)
    assert_allclose(law(lam.reshape(2, 3), *parameters), rho.reshape(2, 3))
    assert_allclose(law(xr.DataArray(lam), *map(xr.DataArray, parameters)), rho)
    assert float(law(0.3, *parameters)) == pytest.approx(rho[0])
    assert law([], *parameters).shape == (0,)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: laws.wigner(0, j=0), "j"),
        (lambda: laws.wigner(0, epsilon=-1), "epsilon"),
        (lambda: laws.ema([0, np.nan], 3), "lam"),
        (lambda: laws.ema(1j, 3), "lam"),
        (lambda: laws.sda(0, [3, 4]), "c"),
        (lambda: laws.kesten_mckay(0, 0.5), "k"),
        (lambda: laws.sema(0, 12, np.inf), "alpha"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(InputError, match=f"^{name} "):
        call()


@pytest.mark.parametrize(
    ("law", "parameters", "mean_square"),
    [(laws.elliptic, (-0.4, 1.2), -0.4 * 1.2**2), (laws.oriented_regular, (3,), 0)],
)
def test_a_law_of_the_plane_has_mass_one_and_the_mean_of_z_squared(law, parameters, mean_square):
    lam, lam_imag = np.arange(-2, 2, 0.01), np.arange(-2.5, 2.5, 0.01)
    rho = law(xr.DataArray(lam, dims="lam"), xr.DataArray(lam_imag, dims="lam_imag"), *parameters)
    assert_allclose(rho, law(lam, lam_imag[:, None], *parameters))
    z = lam + 1j * lam_imag[:, None]
    assert_allclose([rho.sum() / 1e4, (rho * z**2).sum() / 1e4], [1, mean_square], atol=2e-3)
    with pytest.raises(InputError, match="broadcast"):
        law(lam, lam_imag, *parameters)
    with pytest.raises(InputError, match="lie on a"):
        law(0, 0, 1)


@pytest.mark.slow
def test_a_sum_of_permutations_follows_the_law_of_oriented_regular_graphs():
    rng = np.random.default_rng(0)
    radii = abs(np.linalg.eigvals(sum(rng.permutation(np.eye(400)) for _ in range(2))))
    r = np.linspace(0, 1.3, 1301)  # the edge at √2 is blurred at this size
    within = np.cumsum(2 * np.pi * r * laws.oriented_regular(r, 0, c=2)) / 1000
    assert_allclose((radii < r[:, None]).mean(axis=1), within, atol=0.04)
