"""The iteration on graphs with loops: agreement, the real axis, scale and failure."""

import warnings

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from trees import relative_l1

from dcavity import AccuracyWarning, load_experiment, spectral_density
from dcavity.ensembles import Covariance, Poisson, PowerLaw, Regular
from dcavity.sample import draw

pytestmark = pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")

LAM = np.linspace(-4.5, 4.5, 40)
POISSON = Poisson(n=1000, c=3).sample(0)


def textbook_density(matrix, lam, epsilon, sweeps=1500):
    """The paper's equations on dense arrays: delta[l, i] is the message from l to i."""
    w2 = matrix**2
    others = 1 - np.eye(len(matrix))
    rho = []
    for x in lam:
        t, delta = x - 1j * epsilon - matrix.diagonal(), np.full(matrix.shape, 1j)
        for _ in range(sweeps):
            incoming = (w2 * others * delta).T
            delta = (delta + 1 / (t[:, None] - incoming @ others)) / 2
        rho.append((1 / (t - incoming.sum(axis=1))).imag.mean() / np.pi)
    return np.array(rho)


def test_the_fixed_point_is_that_of_the_equations(engine):
    matrix = Poisson(n=40, c=7, weights="gaussian", width=1).sample(1).toarray()
    matrix[0, 1:] = matrix[1:, 0] = 0.3  # a hub inside the core
    lam = np.array([-2.0, -0.4, 0.0, 1.1])
    result = spectral_density(matrix, lam, epsilon=0.05, engine=engine, tol=1e-12)
    assert_allclose(result.rho, textbook_density(matrix, lam, 0.05), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.0, 0.005])
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=500, c=3),
        Poisson(n=300, c=4, weights="gaussian"),
        Regular(n=200, c=3, width=3),
        PowerLaw(n=400, exponent=2.2, k_max=80, weights="unit", operator="laplacian"),
        Covariance(n=300, d=6, alpha=0.5),
        Covariance(n=200, d=4, alpha=1.5, weights="gaussian", diagonal=False),
    ],
    ids=lambda ensemble: ensemble.kind,
)
def test_each_engine_is_within_the_tolerance_of_the_other_converged(engine, ensemble, epsilon):
    matrix, other = ensemble.sample(2), {"numba": "scipy", "scipy": "numba"}[engine]
    options = {"epsilon": epsilon, "operator": ensemble.solved_as}
    tight = spectral_density(matrix, LAM, engine=other, tol=1e-11, **options)
    assert (
        relative_l1(spectral_density(matrix, LAM, engine=engine, **options).rho, tight.rho) < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", [Poisson(n=1000, c=3), Covariance(n=1000, d=12, alpha=0.3)])
def test_random_matrices_match_diagonalisation(engine, ensemble):
    matrix = ensemble.sample(3)
    dense = (matrix @ matrix.T if ensemble.kind == "covariance" else matrix).toarray()
    values = np.linalg.eigvalsh(dense)[:, None]
    expected = (0.1 / np.pi / ((LAM - values) ** 2 + 0.1**2)).mean(axis=0)
    result = spectral_density(matrix, LAM, epsilon=0.1, engine=engine, operator=ensemble.solved_as)
    assert relative_l1(result.rho, expected) < 0.015


def test_moments_count_walks_on_the_tree(engine):
    # Far from the spectrum Im g(−iε) = 1/ε − m₂/ε³ + m₄/ε⁵ − m₆/ε⁷ …
    k, epsilon = np.diff(POISSON.indptr), 60.0
    m2, m4 = k.mean(), (k * (2 * k - 1)).mean()
    rho = spectral_density(POISSON, [0], epsilon=epsilon, engine=engine, tol=1e-14).rho.item()
    assert (np.pi * rho - 1 / epsilon + m2 / epsilon**3) * epsilon**5 == pytest.approx(
        m4, rel=0.004
    )


@pytest.mark.slow
def test_a_gap_does_not_leave_false_zeros_in_the_band(engine):
    lam = np.array([9.0, 0.7, -7.0, 2.2, 5.0, 1.3])
    on_axis = spectral_density(POISSON, lam, epsilon=0, engine=engine).rho.values
    near_axis = spectral_density(POISSON, lam, epsilon=1e-9, engine=engine).rho.values
    assert (on_axis[::2] == 0).all()
    assert_allclose(on_axis[1::2], near_axis[1::2], rtol=1e-5)
    assert (on_axis[1::2] > 0.05).all()


@pytest.mark.slow
def test_a_point_on_a_pole_gives_the_continuous_part_beside_it(engine):
    poles = np.array([0, 1, -1, 2**0.5, np.nextafter(1, 2)])
    on = spectral_density(POISSON, poles, epsilon=0, engine=engine).rho
    beside = spectral_density(POISSON, poles + 1e-6, epsilon=0, engine=engine).rho
    assert_allclose(on, beside, rtol=1e-3)
    assert (on > 0.1).all()


@pytest.mark.slow
def test_the_null_space_of_a_covariance_matrix_adds_no_continuous_part(engine):
    factor = Covariance(n=400, d=12, alpha=0.3).sample(0)
    assert spectral_density(factor, [0], epsilon=0, operator="gram", engine=engine).rho.item() == 0


def test_a_diverging_continuous_part_is_flagged(engine):
    with pytest.warns(AccuracyWarning):
        result = spectral_density(nx.cycle_graph(9), [1.5, 2.0], epsilon=0, engine=engine)
    assert result.converged.values.tolist() == [True, False]


def test_tiny_densities_are_right_to_their_own_size(engine):
    result = spectral_density(Regular(n=50, c=3).sample(0), [3.5], epsilon=1e-12, engine=engine)
    z = 3.5 - 1e-12j
    message = (z - np.sqrt(z * z - 8)) / 4
    assert_allclose(result.rho, (1 / (z - 3 * message)).imag / np.pi, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["matrix", "gram"])
@pytest.mark.parametrize("epsilon", [0.0, 0.01])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_scale_of_the_matrix_does_not_matter(engine, factor, epsilon, operator):
    matrix = Poisson(n=200, c=4).sample(0)
    unit = factor**2 if operator == "gram" else factor
    options = {"engine": engine, "operator": operator}
    plain = spectral_density(matrix, LAM, epsilon=epsilon, **options)
    scaled = spectral_density(factor * matrix, unit * LAM, epsilon=unit * epsilon, **options)
    assert_allclose(unit * scaled.rho, plain.rho, rtol=1e-6)


@pytest.mark.slow
def test_an_unconverged_point_is_flagged_and_nan(engine):
    with pytest.warns(AccuracyWarning, match="40 of 40"):
        result = spectral_density(POISSON, LAM, epsilon=0, engine=engine, max_sweeps=2, local=[0])
    assert not result.converged.any()
    assert result.rho.isnull().all() and result.rho_local.isnull().all()


@pytest.mark.slow
def test_threads_and_the_order_of_the_grid_change_no_bit(engine):
    lam = np.linspace(-1, 4, 90)
    one = spectral_density(POISSON, lam, epsilon=0.02, engine=engine, threads=1)
    three = spectral_density(POISSON, lam[::-1], epsilon=0.02, engine=engine, threads=3)
    assert_array_equal(one.rho, three.rho[::-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["poisson-bimodal", "poisson-peaks", "poisson-gaussian", "covariance"]
)
def test_presets_converge(engine, name):
    experiment = load_experiment(name)
    ensemble, lam = experiment.ensemble, experiment.grid.lam
    samples, lam = (6, lam) if engine == "numba" else (1, lam[:: lam.size // 10])
    for index in range(samples):
        matrix = draw(experiment, ensemble, index)
        for epsilon in (0.005, 0.0):
            options = {"epsilon": epsilon, "engine": engine, "operator": ensemble.solved_as}
            rho = spectral_density(matrix, lam[np.abs(lam) > 1e-12], **options).rho
            assert (rho >= 0).all() and np.isfinite(rho).all()


def test_a_loose_tolerance_does_not_take_the_band_for_a_gap(engine):
    lam = np.linspace(0, 2.75, 30)
    result = spectral_density(Regular(n=20, c=3).sample(0), lam, epsilon=0, engine=engine, tol=0.01)
    assert (result.rho > 0.05).all()


@pytest.mark.parametrize("wall", [1e12, 1e60])
def test_a_huge_site_energy_cuts_its_node_out(engine, wall):
    matrix = Regular(n=60, c=4).sample(0).toarray()
    matrix[0, 0] = wall
    walled = spectral_density(matrix, LAM, epsilon=0.05, engine=engine).rho
    removed = spectral_density(matrix[1:, 1:], LAM, epsilon=0.05, engine=engine).rho
    assert_allclose(60 * walled, 59 * removed, rtol=1e-5)


@pytest.mark.slow
def test_the_centre_of_a_bipartite_spectrum_is_right_or_flagged(engine):
    lattice = nx.to_numpy_array(nx.grid_2d_graph(3, 4))
    expected = textbook_density(lattice, [0.0], 1e-3, sweeps=20_000)  # smooth in ε to 1e-3
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = spectral_density(lattice, [0.0, 0.5], epsilon=0, engine=engine)
    assert result.converged[1]
    assert not result.converged[0] or result.rho[0] == pytest.approx(expected[0], rel=2e-3)
    regular = spectral_density(nx.hypercube_graph(3), [0.0], epsilon=0, engine=engine)
    assert_allclose(regular.rho, 2**0.5 / (3 * np.pi), rtol=1e-6)


def test_so_is_the_centre_where_only_a_part_is_bipartite(engine):
    lattice, clique = nx.grid_2d_graph(3, 4), nx.complete_graph(4)
    both = nx.to_numpy_array(nx.disjoint_union(lattice, clique))
    expected = textbook_density(both, [0.0], 1e-3, sweeps=20_000)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = spectral_density(both, [0.0], epsilon=0, engine=engine)
    assert not result.converged[0] or result.rho[0] == pytest.approx(expected[0], rel=2e-3)


@pytest.mark.slow
def test_a_dirac_peak_at_the_centre_does_not_wait_for_what_creeps():
    for seed in range(20):
        matrix, epsilon = Poisson(n=200, c=1.5).sample(seed), 1e-8
        zeros = np.count_nonzero(np.abs(np.linalg.eigvalsh(matrix.toarray())) < 1e-10)
        rho = spectral_density(matrix, [0.0], epsilon=epsilon).rho[0]
        assert abs(np.pi * epsilon * rho * 200 - zeros) < 2.01  # a ring can hold two


@pytest.mark.slow
def test_a_gap_is_exactly_zero_at_a_tight_tolerance(engine):
    matrix = Regular(n=1000, c=3, weights="unit", width=30).sample(0)
    lam = 4 * np.linspace(-4.4, 4.5, 48)[32:40]
    rho = spectral_density(matrix, lam, epsilon=0, tol=1e-12, local=True, engine=engine).rho
    assert ((rho == 0) | (rho > 1e-12)).all() and (rho == 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.05, 1e-5, 0.0])
@pytest.mark.parametrize(
    ("ensemble", "lam"),
    [
        (Poisson(n=5000, c=3), LAM[20::2]),
        (PowerLaw(n=1000, exponent=2.1, k_max=200, weights="unit"), 3 * LAM[20:]),
        (Regular(n=500, c=3, weights="unit", width=12), LAM[::2]),
        (Regular(n=500, c=3, weights="unit", width=30), 3 * LAM[::2]),
        (Poisson(n=500, c=4, weights={"distribution": "pareto", "b": 1.0}), 5 * LAM[20:]),
        (Regular(n=200, c=3), 8**0.5 + np.linspace(-0.02, 0.02, 16)),
        (Regular(n=200, c=3, width=0.1), 8**0.5 + np.linspace(-0.02, 0.02, 16)),
    ],
    ids=["large", "hubs", "disorder", "localised", "heavy tails", "edge", "rough edge"],
)
def test_the_iteration_keeps_its_promise_on_hard_cases(ensemble, lam, epsilon):
    matrix, tol = ensemble.sample(0), 1e-6
    tight = spectral_density(matrix, lam, epsilon=epsilon, tol=1e-12, local=True)
    rho = spectral_density(matrix, lam, epsilon=epsilon).rho
    assert np.abs(rho - tight.rho).sum() <= tol * tight.rho.sum()
    assert_allclose(rho, tight.rho, rtol=100 * tol)
    local = spectral_density(matrix, lam, epsilon=epsilon, local=True).rho_local
    assert_allclose(local, tight.rho_local, rtol=100 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.05, 1e-5, 1e-9, 0.0])
def test_the_density_is_right_on_the_levels_of_small_trees(epsilon):
    # Unless nodes are asked for, the trees enter through terms that are huge there, and cancel.
    matrix, lam = Poisson(n=2000, c=1.8).sample(0), np.sqrt([1, 2, 3, 4, 5, 1.5 + 5**0.5 / 2])
    by_node = spectral_density(matrix, lam, epsilon=epsilon, tol=1e-12, local=True).rho
    assert_allclose(spectral_density(matrix, lam, epsilon=epsilon).rho, by_node, rtol=1e-5)
