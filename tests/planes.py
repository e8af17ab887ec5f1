"""Matrices that are not Hermitian, and answers for them by dense algebra."""

import numpy as np
import scipy.sparse as sp

from dcavity.ensembles import Poisson
from dcavity.solvers import plane


def directed(n, c, seed=0, **settings):
    return Poisson(n=n, c=c, **{"reciprocity": 0.5, "correlation": 0} | settings).sample(seed)


def complex_tree(n, seed=0):
    rng, child = np.random.default_rng(seed), np.arange(1, n)
    parent = rng.integers(child)
    weights = rng.normal(size=2 * n - 2) + 1j * rng.normal(size=2 * n - 2)
    edges = sp.csr_array((weights, (np.r_[child, parent], np.r_[parent, child])))
    return edges + sp.diags_array(rng.normal(size=n) + 0.5j * rng.normal(size=n))


def chain(n, back):
    """Hoppings 1 and `back`. Its eigenvalues are 2 √back cos(π k / (n + 1))."""
    return sp.diags_array([np.ones(n - 1), np.full(n - 1, back)], offsets=[1, -1], format="csr")


def oriented_regular(n, c, seed=0):
    rng = np.random.default_rng(seed)
    return sum(sp.eye_array(n, format="csr")[rng.permutation(n)] for _ in range(c))


def solve(matrix, lam=(), lam_imag=(), **settings):
    request = plane.PlaneRequest(lam=lam, lam_imag=lam_imag, **settings)
    return plane.solve(plane.square_matrix(matrix), request)


def fractions(matrix, lam, lam_imag, **settings):
    """The fraction of the eigenvalues in each cell."""
    return solve(matrix, lam, lam_imag, **settings).arrays["rho"] * plane.cell_areas(lam, lam_imag)


def histogram(values, lam, lam_imag):
    """numpy's fractions, for even grids."""
    edges = [np.r_[x - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2] for x in (lam_imag, lam)]
    return np.histogram2d(values.imag, values.real, edges)[0] / values.size


def cell_means(density, lam, lam_imag, order):
    """The mean of `density(z)` over the cells of even grids, by Gauss's rule."""
    places, weights = np.polynomial.legendre.leggauss(order)
    x, y = (grid[:, None] + places * (grid[1] - grid[0]) / 2 for grid in (lam, lam_imag))
    return np.einsum("iajb,a,b", density(x + 1j * y[:, :, None, None]), weights, weights) / 4


def regularised(matrix, eta):
    """ρ(z) = η² Tr[(η² + M M†)⁻¹ (η² + M† M)⁻¹] / πN, which takes no contour integral."""
    dense, one = matrix.toarray(), np.eye(matrix.shape[0])

    def density(z):
        m = z[..., None, None] * one - dense
        adjoint = m.conj().swapaxes(-1, -2)
        left, right = (np.linalg.inv(eta**2 * one + each) for each in (m @ adjoint, adjoint @ m))
        return eta**2 * np.einsum("...ij,...ji", left, right).real / np.pi / len(one)

    return density
