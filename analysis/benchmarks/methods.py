"""Print the table of real matrices in docs/accuracy.md: the cavity method beside auto.

    python analysis/benchmarks/methods.py FOLDER [NAME ...]

Local densities are left out where auto expects them to take more than a few seconds.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import dcavity
from dcavity.density import as_operator
from dcavity.ensembles import Lattice, Poisson
from dcavity.solvers import solving
from dcavity.solvers.methods import METHODS
from dcavity.solvers.request import Outline, Request

FILES = {
    "minnesota": "minnesota.mat",
    "power grid": "out.opsahl-powergrid",
    "CA-GrQc": "CA-GrQc.txt",
    "jagmesh7": "jagmesh7.mtx",
    "twitch-engb": "twitch-engb.csv.gz",
}
GENERATED = {
    "Square lattice": lambda: Lattice(n=100**2, weights="unit", boundary="open").sample(0),
    "Poisson, c = 3": lambda: Poisson(n=4000, c=3).sample(0),
}
LAM, EPSILON, LONGEST = np.linspace(-6, 6, 241), 0.05, 5


def timed(operator, **options):
    """The solution, and the least time of up to five solves, without any check of it."""
    times = []
    while len(times) < 5 and sum(times) < 0.5:
        fresh, started = replace(operator), time.process_time()
        solution = solving.solve(fresh, Request(lam=LAM, epsilon=EPSILON, **options))
        times.append(time.process_time() - started)
    return solution, f"{min(times):.2g} s"


def distance(found, true, name):
    found, true = found.arrays[name], true.arrays[name]
    return f"{100 * np.abs(found - true).sum() / true.sum():.1f} %"


def row(name, matrix):
    operator = as_operator(matrix)[0]
    (cavity, quick), (auto, slow) = (timed(operator, method=each) for each in ("cavity", "auto"))
    local = Request(lam=LAM, epsilon=EPSILON, method="auto", nodes=np.arange(operator.size))
    local_error = ""
    if solving.cost(Outline.of(operator), local).seconds < LONGEST:
        both = (solving.solve(operator, each) for each in (replace(local, method="cavity"), local))
        local_error = distance(*both, "rho_local")
    errors = distance(cavity, auto, "rho"), local_error
    return [name, f"{operator.size:,}", *errors, quick, f"{slow}, {auto.attrs['method']}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds " + ", ".join(FILES.values()))
    parser.add_argument("names", nargs="*", default=[*FILES, *GENERATED])
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", dcavity.AccuracyWarning)
    for method in METHODS:  # Compilation is not timed.
        timed(as_operator(Poisson(n=300, c=3).sample(0))[0], method=method)
    print("| Matrix | N | Cavity error | Its local error | `cavity` | `auto` |")
    print("|---|--:|--:|--:|--:|---|")
    with threadpool_limits(1):
        for name in arguments.names:
            path = arguments.folder / FILES.get(name, "")
            matrix = dcavity.read_matrix(path) if name in FILES else GENERATED[name]()
            print("|", " | ".join(row(name, matrix)), "|", flush=True)


if __name__ == "__main__":
    main()
