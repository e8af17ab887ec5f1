"""Print the table of docs/accuracy.md: each method's error and time, and the choice of auto.

    python analysis/benchmarks/methods.py FOLDER [NAME ...]

A method is left out where its cost model gives it more than a minute.
"""

import argparse
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from threadpoolctl import threadpool_limits

import dcavity
from dcavity.density import as_operator
from dcavity.ensembles import Lattice, Poisson
from dcavity.solvers import solving
from dcavity.solvers.request import Outline, Request

FILES = {
    "minnesota": "minnesota.mat",
    "power grid": "out.opsahl-powergrid",
    "CA-GrQc": "CA-GrQc.txt",
    "jagmesh7": "jagmesh7.mtx",
    "zenios": "zenios.mtx",
    "illc1850, gram": "illc1850.mtx.gz",
    "twitch-engb": "twitch-engb.csv.gz",
    "facebook-pages": "facebook-pages.csv.gz",
}
GENERATED = {
    "Geometric, degree 7.5": lambda: nx.to_scipy_sparse_array(
        nx.random_geometric_graph(5000, 0.022, seed=0), dtype=float
    ),
    "Lattice 100²": lambda: Lattice(n=10**4, dimensions=2, weights="unit", boundary="open").sample(
        0
    ),
    "Lattice 16³": lambda: Lattice(n=16**3, dimensions=3, weights="unit", boundary="open").sample(
        0
    ),
    "Poisson, c = 3": lambda: Poisson(n=4000, c=3).sample(0),
}
METHODS = ("cavity", "elimination", "lanczos", "exact")
LAM, EPSILON, LONGEST = np.linspace(-6, 6, 241), 0.05, 60


def timed(matrix, **options):
    """The result, and the least time of up to five solves."""
    times = []
    while len(times) < 5 and sum(times) < 0.5:
        started = time.perf_counter()
        result = dcavity.spectral_density(matrix, LAM, epsilon=EPSILON, threads=1, **options)
        times.append(time.perf_counter() - started)
    return result, min(times)


def distance(found, true):
    return f"{100 * np.abs(found.values - true.values).sum() / true.values.sum():.1f} %"


def row(name, matrix):
    operator = "gram" if name.endswith("gram") else "matrix"
    outline = Outline.of(as_operator(matrix, operator)[0])

    def cost(method, local):
        nodes = np.arange(outline.rows) if local else None
        return solving.cost(outline, Request(lam=LAM, epsilon=EPSILON, method=method, nodes=nodes))[
            0
        ]

    runs = {
        method: timed(matrix, operator=operator, method=method)
        for method in (*METHODS, "auto")
        if cost(method, False) < LONGEST
    }
    true = next((runs[each][0].rho for each in ("elimination", "exact") if each in runs), None)
    if true is None:
        true = timed(matrix, operator=operator, method="lanczos", probes=512, seed=1)[0].rho
    times = [f"{runs[method][1]:.2g} s" if method in runs else "" for method in METHODS]
    errors = [distance(runs[method][0].rho, true) for method in ("cavity", "lanczos")]
    right = [t for result, t in runs.values() if float(distance(result.rho, true)[:-1]) <= 1]
    chosen = f"{runs['auto'][0].method}, {runs['auto'][1] / min(right):.1f}"

    local_error = local_chosen = ""
    if (least := min(cost(method, True) for method in METHODS[1:])) < LONGEST:
        local = {
            method: timed(matrix, operator=operator, method=method, local=True)
            for method in (*METHODS, "auto")
            if method == "cavity" or cost(method, True) < 3 * least
        }
        local_error = distance(local.pop("cavity")[0].rho_local, local["auto"][0].rho_local)
        best = min(seconds for _, seconds in local.values())
        local_chosen = f"{local['auto'][0].method}, {local['auto'][1] / best:.1f}"
    return [
        name,
        f"{outline.rows:,}",
        *times,
        errors[0],
        local_error,
        errors[1],
        chosen,
        local_chosen,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds " + ", ".join(FILES.values()))
    parser.add_argument("names", nargs="*", default=[*FILES, *GENERATED])
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", dcavity.AccuracyWarning)
    for method in (*METHODS, "auto"):  # Compilation is not timed.
        timed(Poisson(n=1100, c=3).sample(0), method=method)
    titles = ["Matrix", "N", *METHODS, "Cavity error", "Local", "Lanczos error", "auto", "Local"]
    print("|", " | ".join(titles), "|\n|---" + "|--:" * 8 + "|---|---|")
    with threadpool_limits(1):
        for name in arguments.names:
            path = arguments.folder / FILES.get(name, "")
            matrix = dcavity.read_matrix(path) if name in FILES else GENERATED[name]()
            print("|", " | ".join(row(name, matrix)), "|", flush=True)


if __name__ == "__main__":
    main()
