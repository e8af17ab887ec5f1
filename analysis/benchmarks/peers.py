"""Other ways to a spectral density, for the speed benchmark."""

import numpy as np
import scipy.sparse as sp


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


def kernel_polynomial(matrix, lam, epsilon, vectors):
    """A function that runs pybinding's KPM on one thread. Building the model is left out of it."""
    import pybinding as pb

    n, upper = matrix.shape[0], sp.triu(matrix, 1).tocoo()
    lattice = pb.Lattice(a1=[1])
    lattice.add_one_sublattice("site", [0])

    def edges_of(weight):
        chosen = upper.data == weight
        generator = pb.hopping_generator(f"weight {weight}", weight)
        return generator(lambda x, y, z: (upper.row[chosen], upper.col[chosen]))

    generators = map(edges_of, np.unique(upper.data).tolist())
    model = pb.Model(lattice, pb.primitive(a1=n), *generators)
    assert abs(model.hamiltonian - matrix).sum() == 0

    def density():
        kpm = pb.kpm(model, kernel=pb.lorentz_kernel(), num_threads=1, silent=True)
        return np.nan_to_num(kpm.calc_dos(lam, epsilon, num_random=vectors).data) / n

    return density
