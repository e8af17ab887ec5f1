"""Families of weighted graphs that are hard for the cavity method, and what is claimed of them.

tests/diagnostics/test_claims.py tries a few, and analysis/benchmarks/campaign.py hundreds.
"""

import warnings
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
from graphs import (
    adjacency,
    dense_operator,
    distance,
    honeycomb,
    laves,
    rings,
    subdivided,
    with_leaves,
)
from scipy.spatial import KDTree

from dcavity import spectral_density
from dcavity.ensembles import Lattice, Poisson, Regular


def lattice(rng, n):
    square, cube = max(round(n**0.5), 4), max(round(n ** (1 / 3)), 3)
    makers = [
        lambda: Lattice(n=square**2, weights="unit", dilution=rng.choice([0, 0.2])).sample(rng),
        lambda: Lattice(n=cube**3, dimensions=3, weights="unit").sample(rng),
        lambda: honeycomb(*2 * [2 * max(round((n / 8) ** 0.5), 2)]),
        lambda: laves(max(round((n / 4) ** (1 / 3)), 3)),
        lambda: rings(length := int(rng.integers(3, 60)), max(n // length, 1)),
    ]
    return makers[rng.integers(len(makers))]()


def decorated(rng, n):
    k = int(rng.integers(1, 4))
    makers = [
        lambda: subdivided(lattice(rng, n // (1 + 2 * k)), k + 1),
        lambda: with_leaves(lattice(rng, n // (1 + k)), k),
        lambda: adjacency(nx.line_graph(nx.from_scipy_sparse_array(lattice(rng, n // 2)))),
        lambda: (a := lattice(rng, n)) + rng.uniform(0.02, 0.3) * a @ a,
    ]
    return makers[rng.integers(len(makers))]()


def weakly_linked(rng, n):
    strong = rng.choice([lattice, decorated])(rng, n)
    links = Poisson(n=strong.shape[0], c=rng.choice([1, 4, 12]), weights="unit").sample(rng)
    return strong + 10 ** rng.uniform(-3, -0.5) * links


def point_cloud(rng, n):
    """A Gaussian kernel between near neighbours."""
    points = rng.uniform(size=(n, int(rng.integers(1, 6))))
    far, near = KDTree(points).query(points, int(rng.integers(3, 12)))
    kernel = np.exp(-((far[:, 1:] / (rng.uniform(0.5, 3) * far[:, 1].mean())) ** 2))
    rows = np.repeat(np.arange(n), near.shape[1] - 1)
    one_way = sp.csr_array((kernel.ravel(), (rows, near[:, 1:].ravel())), (n, n))
    return one_way.maximum(one_way.T)


def network(rng, n):
    seed, p = int(rng.integers(2**30)), rng.uniform(0.05, 0.9)
    if rng.integers(2):
        return adjacency(nx.watts_strogatz_graph(n, 4, p, seed=seed))
    return adjacency(nx.powerlaw_cluster_graph(n, 2, p, seed=seed))


def random_graph(rng, n):
    if rng.integers(2):
        return Poisson(n=n, c=rng.uniform(1.5, 10), weights="unit").sample(rng)
    return Regular(n=n + n % 2, c=int(rng.integers(3, 7)), weights="unit").sample(rng)


def union(rng, n):
    """From 3 % to half of it has loops, on a scale of its own. A few edges may join the parts."""
    part = max(int(n * 10 ** rng.uniform(-1.5, -0.3)), 30)
    loopy = rng.choice([lattice, decorated, weakly_linked, point_cloud])(rng, part)
    rest = rng.choice([random_graph, random_graph, network])(rng, n - part)
    both = sp.block_diag([2 ** rng.uniform(-1, 1) * loopy, rest], format="lil")
    for k in range(rng.choice([0, 5])):
        both[k, -1 - k] = both[-1 - k, k] = 1
    return both


FAMILIES = {
    each.__name__.replace("_", " "): each
    for each in (lattice, decorated, weakly_linked, point_cloud, network, union, random_graph)
}


def draw(family, n, seed):
    """A matrix of about n rows, perhaps with disorder, and the operator to build on it."""
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(FAMILIES[family](rng, n))
    upper, diagonal = sp.triu(matrix, 1, format="csr"), matrix.diagonal()
    operator = str(rng.choice(["matrix", "laplacian", "normalized-laplacian"], p=[0.7, 0.15, 0.15]))
    disorder = rng.choice(["none", "none", "moduli", "signs", "sites"])
    if disorder == "moduli":
        upper.data *= rng.lognormal(0, rng.uniform(0.05, 0.7), upper.nnz)
    elif disorder == "signs" and operator == "matrix":
        upper.data *= rng.choice([-1, 1], upper.nnz)
    elif disorder == "sites" and operator == "matrix":
        diagonal = diagonal + rng.uniform(0, 3) * rng.uniform(-1, 1, diagonal.size)
    return sp.csr_array(upper + upper.T + sp.diags_array(diagonal)), operator


class Outcome(NamedTuple):
    error: float  # from dense diagonalisation
    is_warned: bool
    attrs: dict


def outcomes(family, n, seed):
    """Those of the cavity method and of auto, at the default ε or up to five times that; and the
    error that the single levels of a random graph of this size could cause."""
    matrix, operator = draw(family, n, seed)
    levels = np.linalg.eigvalsh(dense_operator(matrix, operator))
    epsilon = levels.std() / (50, 50, 25, 10)[seed % 4]
    lam = (
        np.linspace(levels[0], levels[-1], 300)
        if seed % 3
        else np.linspace(*np.quantile(levels, [0.2, 0.8]), 100)
    )
    true = (1 / (lam[:, None] - 1j * epsilon - levels)).imag.mean(axis=1) / np.pi

    def outcome(method):
        with warnings.catch_warnings(record=True, action="always") as said:
            found = spectral_density(
                matrix, lam, epsilon=epsilon, operator=operator, method=method, threads=1
            )
        return Outcome(distance(found.rho.values, true), bool(said), found.attrs)

    return outcome("cavity"), outcome("auto"), levels.std() / (levels.size * epsilon)
