"""Other ways to a spectral density and to extreme eigenvalues, for the speed benchmark.

As a script it times one rival, in an environment that needs no dcavity:

    python peers.py kwant|primate MATRIX.npz EPSILON VECTORS ROUNDS LAM...
    python peers.py primme MATRIX.npz K
"""

import json
import sys
import time

import numpy as np
import scipy.sparse as sp

# kwant is told that the spectrum lies within this, which spares it a search.
HALF_WIDTH, MARGIN = 5.0, 0.05


def kwant_density(matrix, lam, epsilon, vectors):
    """The kernel polynomial method. The Lorentz kernel broadens by 4 × half-width / moments."""
    from kwant import kpm

    bound = HALF_WIDTH * (1 - MARGIN / 2)
    density = kpm.SpectralDensity(
        matrix,
        num_vectors=vectors,
        num_moments=round(4 * HALF_WIDTH / epsilon),
        bounds=(-bound, bound),
        eps=MARGIN,
        kernel=kpm.lorentz_kernel,
        rng=0,
    )
    return density(lam).real / matrix.shape[0]


def primate_density(matrix, lam, epsilon, vectors):
    """Lanczos in single precision from random signs, summed as a continued fraction."""
    from primate.lanczos import lanczos

    n, rng = matrix.shape[0], np.random.default_rng(0)
    matrix, steps = sp.csc_array(matrix, dtype=np.float32), round(12.5 / epsilon)
    runs = [
        lanczos(matrix, rng.choice([-1.0, 1.0], n), steps, dtype=np.float32) for _ in range(vectors)
    ]
    diagonal, beside = (np.array(each).T[..., None] for each in zip(*runs))  # noqa: B905
    z = lam - 1j * epsilon
    green = 1 / (z - diagonal[-1])
    for a, b in zip(diagonal[-2::-1], beside[::-1]):  # noqa: B905
        green = 1 / (z - a - b * b * green)
    return green.imag.mean(axis=0) / np.pi


def plain_iteration(matrix, lam, epsilon, tol=1e-6, damping=0.2, max_sweeps=5000):
    """The cavity iteration as a careful scipy.sparse user writes it, for a zero diagonal."""
    n, edges = matrix.shape[0], matrix.nnz
    numbered = sp.csr_array((np.arange(1, edges + 1), matrix.indices, matrix.indptr), matrix.shape)
    reverse = numbered.T.tocsr().data - 1
    row = np.repeat(np.arange(n), np.diff(matrix.indptr))
    w2 = np.abs(matrix.data) ** 2
    gather = sp.csr_array((w2, (row, np.arange(edges))), shape=(n, edges))

    z = np.asarray(lam) - 1j * epsilon
    rho = np.full(z.size, np.nan)
    active = np.arange(z.size)
    messages = np.full((edges, z.size), 1j)
    for _ in range(max_sweeps):
        field = z[active] - gather @ messages
        fresh = (1 / (field[row] + w2[:, None] * messages))[reverse]
        settled = (np.abs(fresh - messages) / np.abs(fresh)).max(axis=0) < tol
        messages = damping * messages + (1 - damping) * fresh
        if settled.any():
            rho[active[settled]] = (1 / field[:, settled]).imag.mean(axis=0) / np.pi
            active, messages = active[~settled], np.ascontiguousarray(messages[:, ~settled])
            if not active.size:
                break
    return rho


def time_primme(file, k):
    """PRIMME has no call for both ends. Its default method adapts itself to the matrix."""
    import primme

    matrix = sp.csr_matrix(sp.load_npz(file))
    start = time.process_time()
    ends = [primme.eigsh(matrix, int(k), which=end, tol=1e-10)[0] for end in ("SA", "LA")]
    return time.process_time() - start, np.sort(np.concatenate(ends)).tolist()


def time_density(name, file, epsilon, vectors, rounds, *lam):
    density = {"kwant": kwant_density, "primate": primate_density}[name]
    matrix, lam, times = sp.csr_matrix(sp.load_npz(file)), np.array(lam, float), []
    density(matrix[:500, :500], lam, 1.0, 1)  # the imports
    for _ in range(int(rounds)):
        start = time.process_time()
        rho = density(matrix, lam, float(epsilon), int(vectors))
        times.append(time.process_time() - start)
    return np.median(times), rho.tolist()


if __name__ == "__main__":
    found = time_primme(*sys.argv[2:]) if sys.argv[1] == "primme" else time_density(*sys.argv[1:])
    json.dump(found, sys.stdout)
