"""Matrices whose eigenstates are hard to find, and a check of a result against dense algebra.

tests/solvers/eigenstates tries a few, and analysis/benchmarks/eigenstates.py hundreds.
"""

import families
import networkx as nx
import numpy as np
import scipy.sparse as sp
from graphs import adjacency, dense_operator, with_twins

from dcavity.ensembles import Lattice, Poisson, Regular


def reweighted(matrix, weights):
    """The Hermitian matrix on the same edges, with ``weights(number of edges)``."""
    upper = sp.triu(matrix, 1, format="csr")
    upper = sp.csr_array((weights(upper.nnz), upper.indices, upper.indptr), upper.shape)
    return sp.csr_array(upper + upper.conj().T)


def chain(n):
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1], format="csr")


def poisson(rng, n):
    return Poisson(n=n, c=rng.uniform(1.2, 5), weights="unit").sample(rng)


def anderson(rng, n):
    width = 10 ** rng.uniform(-12, 2) if rng.integers(2) else rng.uniform(1, 30)
    return Regular(n=n + n % 2, c=3, weights="unit", width=width).sample(rng), "matrix"


def flux(rng, n):
    graph = families.FAMILIES[rng.choice(["lattice", "decorated", "random graph"])](rng, n)
    return reweighted(graph, lambda k: np.exp(2j * np.pi * rng.random(k))), "matrix"


def gram(rng, n):
    shape = n, int(n * rng.choice([0.5, 1, 2]))
    x = sp.random_array(shape, density=rng.uniform(2, 5) / shape[1], rng=rng, format="csr")
    x.data = [np.ones(x.nnz), rng.normal(size=x.nnz), np.exp(7j * x.data)][rng.integers(3)]
    return x * 10.0 ** rng.choice([0, 0, -30, 30]), str(rng.choice(["gram", "hollow-gram"]))


def decades(rng, n):
    graph = [chain(n), poisson(rng, n), families.lattice(rng, n)][rng.integers(3)]
    spread = rng.choice([0.5, 2, 4])
    matrix = reweighted(graph, lambda k: 10 ** rng.uniform(-2 * spread, spread / 2, k))
    return matrix, str(rng.choice(["matrix", "matrix", "laplacian", "normalized-laplacian"]))


def nearly_flat(rng, n):
    matrix = families.decorated(rng, n)
    noise = 10 ** rng.uniform(-14, -3) * rng.normal(size=matrix.shape[0])
    return matrix + sp.diags_array(noise), "matrix"


def copies(rng, n):
    size = int(rng.choice([20, 70, 200]))
    parts = [anderson(rng, size)[0]] * int(rng.integers(2, n // size + 2))
    return sp.block_diag([*parts, poisson(rng, n // 2), anderson(rng, n)[0]]), "matrix"


def hubs(rng, n):
    makers = [
        lambda: adjacency(nx.star_graph(n)),
        lambda: adjacency(nx.barabasi_albert_graph(n, int(rng.integers(1, 3)), seed=n)),
        lambda: adjacency(nx.balanced_tree(2, int(np.log2(n)))),
        lambda: adjacency(nx.hypercube_graph(10)),
        lambda: adjacency(nx.complete_bipartite_graph(n // 20, n)),
        lambda: with_twins(poisson(rng, n), n // 4),
    ]
    return makers[rng.integers(len(makers))](), str(rng.choice(["matrix", "laplacian"]))


def gapped(rng, n):
    side = 2 * int(n**0.5 / 2)
    lattice = Lattice(n=side**2, weights="unit", width=rng.choice([0, 0.1])).sample(rng)
    stagger = (-1.0) ** np.add.outer(np.arange(side), np.arange(side)).ravel()
    scale = 10.0 ** rng.choice([0, 100, -100])
    return scale * (lattice + sp.diags_array(rng.uniform(1, 50) * stagger)), "matrix"


def loopy(rng, n):
    return families.draw(rng.choice(list(families.FAMILIES)), n, int(rng.integers(2**30)))


KINDS = {
    each.__name__: each
    for each in (anderson, flux, gram, decades, nearly_flat, copies, hubs, gapped, loopy)
}


def draw(kind, n, seed):
    """A matrix of about n rows, its operator, its dense eigenstates, and energies to try."""
    rng = np.random.default_rng(seed)
    matrix, operator = KINDS[kind](rng, n)
    levels, vectors = np.linalg.eigh(dense := dense_operator(matrix, operator))
    span = levels[-1] - levels[0]
    inside = rng.choice(levels), rng.uniform(levels[0], levels[-1])
    outside = levels[0] - span * 10 ** rng.uniform(-3, 3)
    at = sorted({0.0, float(rng.choice([-2, -1, 1])), *inside, outside})
    return matrix, operator, (dense, levels, vectors), at


def compare(ds, dense, levels, vectors):
    """Assert that a result holds the nearest levels, their vectors and their moments."""
    norm = abs(levels).max() or 1.0
    steps = np.diff(levels, prepend=-np.inf, append=np.inf)
    gaps = np.minimum(steps[:-1], steps[1:]) / norm
    for k, at in enumerate(np.clip(ds["at"].values, levels[0], levels[-1])):
        row = ds.isel(at=k, state=slice(levels.size))
        energy, found = row.energy.values, row.vector.values
        assert (np.diff(energy) >= 0).all()
        nearest = np.sort(abs(levels - at))[: energy.size]
        assert abs(np.sort(abs(energy - at)) - nearest).max() < 1e-10 * norm
        assert (
            np.linalg.norm((found @ dense.T - energy[:, None] * found) / norm, axis=1).max() < 1e-11
        )
        assert abs(found @ found.conj().T - np.eye(energy.size)).max() < 1e-11
        true = abs(levels - energy[:, None]).argmin(axis=1)
        assert np.isnan(row.vector_entropy.values[gaps[true] < 1e-14]).all()
        assert np.isnan(row.vector_moment.values[gaps[true] < 1e-14]).all()
        is_clear = gaps[true] > 1e-8
        weights = abs(vectors[:, true[is_clear]].T) ** 2
        moments = np.stack([(weights**q).sum(axis=1) for q in ds.q.values], axis=1)
        entropy = -(weights * np.log(np.maximum(weights, 1e-300))).sum(axis=1)
        np.testing.assert_allclose(row.vector_moment[is_clear], moments, rtol=1e-4)
        np.testing.assert_allclose(row.vector_entropy[is_clear], entropy, atol=1e-4)
