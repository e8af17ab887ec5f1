"""The density in the cells of the plane, against dense algebra and closed forms."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from planes import (
    cell_means,
    chain,
    complex_tree,
    directed,
    fractions,
    histogram,
    oriented_regular,
    regularised,
    solve,
)

from dcavity import InputError, laws
from dcavity.solvers import plane

X, Y = np.linspace(-4, 4, 15), np.linspace(-3.6, 3.6, 9)


@pytest.fixture(scope="module")
def web():
    """A sparse real matrix, whose spectrum has an area, a line and a peak, and its eigenvalues."""
    matrix = directed(700, 3)
    return matrix, np.linalg.eigvals(matrix.toarray())


@pytest.mark.parametrize("cell", [0.3, 1e-4])
def test_a_complex_tree_meets_the_dense_formula(engine, cell):
    tree, lam, lam_imag = complex_tree(20), 0.3 + cell * np.arange(3), 0.2 + cell * np.arange(2)
    expected = cell_means(regularised(tree, 0.2), lam, lam_imag, 9)
    arrays, attrs = solve(tree, lam, lam_imag, epsilon=0.2, engine=engine)
    assert attrs["method"] == "cavity"
    np.testing.assert_allclose(arrays["rho"], expected, rtol=1e-6)


def test_a_real_tree_meets_it_across_the_lines_of_symmetry():
    tree = complex_tree(20).real
    tree = tree - sp.diags_array(tree.diagonal())
    lam, lam_imag = np.array([-0.3, -0.1, 0.1, 0.3]), np.array([-0.2, 0, 0.2])
    expected = cell_means(regularised(tree, 0.15), lam, lam_imag, 9)
    found = solve(tree, lam, lam_imag, epsilon=0.15).arrays["rho"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("method", plane.METHODS)
def test_each_strong_component_is_regularised_alone(method):
    loops = sp.csr_array(np.random.default_rng(0).normal(size=(4, 4)))
    apart = sp.block_diag([loops, complex_tree(5), [[0.5]], [[0.5]]], format="lil")
    joined = apart.copy()
    joined[0, 5] = joined[6, 9] = joined[9, 10] = 3
    lam, lam_imag = np.array([0.2, 0.5]), np.array([0, 0.3])
    expected = cell_means(regularised(apart, 0.3), lam, lam_imag, 9)
    found = solve(joined, lam, lam_imag, epsilon=0.3, method=method).arrays["rho"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_oriented_regular_graphs_follow_their_law():
    lam = np.linspace(-2, 2, 21)
    law = cell_means(lambda z: laws.oriented_regular(z.real, z.imag, 3), lam, lam, 30)
    found = solve(oriented_regular(1000, 3), lam, lam).arrays["rho"]
    assert abs(found - law).sum() / law.sum() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.5, 0.5])
def test_large_degrees_fill_the_ellipse(correlation):
    matrix = directed(300, 64, reciprocity=1, correlation=correlation) / 8
    lam = np.linspace(-1.8, 1.8, 13)
    law = cell_means(lambda z: laws.elliptic(z.real, z.imag, correlation), lam, lam, 30)
    assert abs(solve(matrix, lam, lam).arrays["rho"] - law).sum() / law.sum() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("c", [3, 6])
def test_poisson_graphs_match_their_histograms(c):
    # The benchmark has 40,000 eigenvalues. Fewer need larger cells.
    values = np.concatenate([np.linalg.eigvals(directed(400, c, k).toarray()) for k in range(10)])
    found = fractions(directed(4000, c), X, Y)
    assert abs(found - histogram(values, X, Y)).sum() < 0.06
    assert found.sum() == pytest.approx(1, abs=0.005)
    assert found.min() >= 0


@pytest.mark.slow
def test_the_exact_method_is_a_histogram(web):
    matrix, values = web
    arrays, attrs = solve(matrix, X, Y, method="auto", diagonalize=True)
    assert attrs == {"method": "exact", "chosen_by": "auto"}
    found = arrays["rho"] * plane.cell_areas(X, Y)
    np.testing.assert_allclose(found, histogram(values, X, Y), atol=1e-15)
    ours = arrays["eigenvalues"] + 1j * arrays["eigenvalues_imag"]
    assert (np.diff(ours.real) >= 0).all()
    assert max(abs(ours - value).min() for value in values[abs(values) > 0.1]) < 1e-6


@pytest.mark.parametrize(
    ("lam", "lam_imag"),
    [
        ([-3, 0, 3], [-3, 0, 3]),
        ([-3, -1, 1, 3], [-3, -1, 1, 3]),  # 0 is a corner, and the real axis an edge
        (np.array([-3, -1, 1, 3]) + 0.01, np.array([-3, -1, 1, 3]) - 0.01),
        ([-3, -1.3, 0, 0.4, 1.1, 3], [3, 0, -0.5, 0.3, -3]),
        ([-500, 0.3], [-0.7, 0.1]),
    ],
)
def test_coarse_uneven_and_awkward_grids(web, lam, lam_imag):
    matrix, values = web
    lam, lam_imag = np.array(lam, float), np.array(lam_imag, float)
    values = np.where(abs(values) < 1e-3, 0, values)  # rounding has scattered the zeros
    expected = plane.count_in_cells(values, lam, lam_imag) / values.size
    assert abs(fractions(matrix, lam, lam_imag) - expected).sum() < 0.04


def test_eigenvalues_on_edges_are_shared():
    values = np.array([1e-17j, 1 + 1e-17j, 0.5 + 0.5j, 2, np.nan, 9])
    counts = plane.count_in_cells(values, np.array([1, -1]), np.array([-1, 1]))
    np.testing.assert_array_equal(counts, [[1, 0.25], [2, 0.25]])


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [1, -1])
@pytest.mark.parametrize("method", ["cavity", "exact"])
def test_spectra_on_a_line(correlation, method):
    matrix = directed(500, 4, reciprocity=1, correlation=correlation)
    turn = 1 if correlation == 1 else 1j
    values, lam = turn * np.linalg.eigvalsh(matrix.toarray() / turn), np.linspace(-5, 5, 15)
    found = fractions(matrix, lam, lam, method=method)
    assert abs(found - histogram(values, lam, lam)).sum() < (0.03 if method == "cavity" else 1e-14)
    assert (found[7] if correlation == 1 else found[:, 7]).sum() > 0.995


@pytest.mark.parametrize(("scale", "shift"), [(1, -2), (1e-30, 0), (1e6, 1e12), (1j, 1 + 2j)])
def test_the_density_follows_scales_turns_and_shifts(web, scale, shift):
    matrix, grid = web[0], np.linspace(-3, 3, 9)
    moved = scale * matrix + shift * sp.eye_array(700)
    found = fractions(moved, shift.real + abs(scale) * grid, shift.imag + abs(scale) * grid)
    expected = fractions(matrix, grid, grid)
    assert abs((found.T if scale == 1j else found) - expected).sum() < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0, 0.05])
def test_the_engines_agree_without_any_symmetry(epsilon):
    rng, matrix = np.random.default_rng(0), directed(340, 5).astype(complex)
    matrix.data *= np.exp(0.5j * rng.normal(size=matrix.nnz))
    matrix, lam = matrix + sp.diags_array(0.3j * rng.normal(size=340)), np.array([0.5, 1.2])
    found, plain = (
        fractions(matrix, lam, lam - 0.8, epsilon=epsilon, engine=engine)
        for engine in ("numba", "scipy")
    )
    np.testing.assert_allclose(found, plain, rtol=1e-3)
    assert plain.min() > 0.01


def test_terms_that_cancel_near_a_defective_zero_keep_their_digits():
    matrix, lam = directed(2000, 1.5, 1, reciprocity=1), np.linspace(-0.3, 0.3, 7)
    arrays, attrs = solve(matrix, lam, lam)
    in_double = solve(matrix, lam, lam, epsilon=1e-13).arrays["rho"]
    assert attrs["quadrature_error"] < 0.005
    assert abs(arrays["rho"] - in_double).sum() < 0.01 * in_double.sum()


@pytest.mark.slow
def test_the_laplacian_holds_the_row_sums():
    rates = directed(600, 8, weights="unit") + sp.eye_array(600)
    matrix = plane.square_matrix(rates, "laplacian")
    dense = np.diag(rates.sum(axis=1)) - rates.toarray()
    np.testing.assert_array_equal(matrix.toarray(), dense)
    lam, lam_imag = np.arange(0, 20, 2.0) + 0.5, np.array([-1.0, 0, 1])
    expected = histogram(np.linalg.eigvals(dense), lam, lam_imag)
    assert abs(fractions(matrix, lam, lam_imag) - expected).sum() < 0.08


def test_a_chain_of_one_way_edges_keeps_its_zeros():
    assert fractions(sp.eye_array(500, k=1), X, Y)[4, 7] == pytest.approx(1)


@pytest.mark.parametrize("method", ["cavity", "exact"])
def test_a_chain_with_unequal_hoppings_keeps_its_real_eigenvalues(method):
    lam, values = np.linspace(-1.5, 1.5, 11), np.cos(np.pi * np.arange(1, 401) / 401) + 0j
    found = fractions(chain(400, 0.25), lam, lam, method=method)
    assert abs(found - histogram(values, lam, lam)).sum() < 0.02


def test_so_does_one_that_hangs_on_a_graph_with_loops():
    def joined(tail):
        loops = np.random.default_rng(0).normal(size=(8, 8))
        matrix = sp.block_diag([loops, tail], format="lil")
        matrix[0, 8] = matrix[8, 0] = 1
        return matrix

    expected = np.sort(np.linalg.eigvals(joined(chain(150, 1) / 2).toarray()))
    arrays = solve(joined(chain(150, 0.25)), diagonalize=True).arrays
    found = arrays["eigenvalues"] + 1j * arrays["eigenvalues_imag"]
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_rescaling_the_nodes_changes_no_eigenvalue(seed):
    matrix = directed(60, 2.2, seed, reciprocity=0.7 + 0.3 * (seed % 2), weights="gaussian")
    matrix = matrix + sp.diags_array(np.random.default_rng(seed).normal(size=60))
    arrays = solve(matrix, diagonalize=True).arrays
    found = arrays["eigenvalues"] + 1j * arrays["eigenvalues_imag"]
    np.testing.assert_allclose(found, np.sort(np.linalg.eigvals(matrix.toarray())), atol=1e-9)


@pytest.mark.slow
def test_cells_that_fail_are_nan(web, engine):
    arrays = solve(web[0], 3 * X, 3 * Y, max_sweeps=7, engine=engine).arrays
    np.testing.assert_array_equal(np.isnan(arrays["rho"]), ~arrays["converged"])
    assert not arrays["converged"][4, 7]
    assert arrays["sweeps"].max() == 7


def test_threads_change_no_digit_and_progress_ends(web):
    lam, calls = np.linspace(-3, 3.1, 30), []
    request = plane.PlaneRequest(lam=lam, lam_imag=lam, threads=2)
    found = plane.solve(web[0], request, lambda *call: calls.append(call))
    np.testing.assert_array_equal(found.arrays["rho"], solve(web[0], lam, lam).arrays["rho"])
    done, total = np.array(calls).T
    assert (np.diff(done) >= 0).all() and (done <= total).all() and done[-1] == total[-1]


def test_auto_takes_the_cavity_method_only_beyond_its_means():
    lam = np.array([5.0, 6])
    assert solve(directed(12_000, 6), lam, lam, method="auto").attrs["method"] == "cavity"
    request = plane.PlaneRequest(lam=X, lam_imag=Y, method="auto")
    small, large = (plane.cost(n, 4 * n, request) for n in (5000, 10**6))
    assert small.memory > 8 * 5000**2
    assert large.memory < 2000 * 4 * 10**6


def test_a_hopeless_dense_formula_is_refused():
    with pytest.raises(InputError, match="With epsilon = 0 it diagonalises once"):
        solve(directed(3000, 6), X, Y, method="exact", epsilon=0.1)


@pytest.mark.slow
def test_importing_the_solver_does_not_import_numba():
    code = "import sys, dcavity.density.plane; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
