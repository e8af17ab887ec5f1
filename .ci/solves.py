"""A few solves by each method, since each kernel leans on the compiler in its own way."""

import platform
import warnings

import numba
import numpy as np
import scipy.sparse as sp

import dcavity
from dcavity.solvers.methods import METHODS

LAM, EPSILON = np.linspace(-2.5, 2.5, 11), 0.2


def compare(name, found, expected, tolerance):
    noise = 5 * found["rho_stderr"].values if "rho_stderr" in found else 0
    error = abs(found["rho"].values - expected)
    print(f"{name}: off by {error.max():.1e}", flush=True)
    assert (error < tolerance + noise).all(), name


def broadened(matrix):
    levels = np.linalg.eigvalsh(matrix.toarray())
    return (1 / (LAM[:, None] - 1j * EPSILON - levels)).imag.mean(axis=1) / np.pi


print(f"Python {platform.python_version()} on {platform.machine()}, numba {numba.__version__}")
warnings.simplefilter("ignore", dcavity.AccuracyWarning)  # the answers are compared right here
chain = sp.diags_array([np.ones(399)] * 2, offsets=[-1, 1])
side = sp.diags_array([np.ones(19)] * 2, offsets=[-1, 1])
for method in METHODS:
    matrices = {"a chain": chain}
    if method != "cavity":  # which is exact only on a tree
        matrices["a square lattice"] = sp.kronsum(side, side)
    for name, matrix in matrices.items():
        found = dcavity.spectral_density(matrix, LAM, epsilon=EPSILON, method=method)
        compare(f"{method} on {name}", found, broadened(matrix), 1e-5)

# The Kesten–McKay law of the 3-regular graph, broadened.
z = LAM - 1j * EPSILON
cavity = (z - np.sqrt(z - 8**0.5) * np.sqrt(z + 8**0.5)) / 4
found = dcavity.infinite_size_density(
    dcavity.ensembles.Regular(n=np.inf, c=3), LAM, epsilon=EPSILON
)
compare("a population", found, (1 / (z - 3 * cavity)).imag / np.pi, 1e-4)
