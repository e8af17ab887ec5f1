"""Print the table of docs/accuracy.md: each method's error and time on public matrices.

python analysis/benchmarks/accuracy.py FOLDER
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import dcavity

CASES = {
    "minnesota.mat": "matrix",
    "out.opsahl-powergrid": "matrix",
    "CA-GrQc.txt": "matrix",
    "jagmesh7.mtx": "matrix",
    "zenios.mtx": "matrix",
    "illc1850.mtx.gz": "gram",
}
LAM, EPSILON = np.linspace(-6, 6, 241), 0.05


def timed(matrix, operator, **options):
    started = time.perf_counter()
    result = dcavity.spectral_density(
        matrix, LAM, epsilon=EPSILON, operator=operator, threads=1, **options
    )
    return result, time.perf_counter() - started


def percent(values):
    low, high = (f"{100 * value:.1f}" for value in (min(values), max(values)))
    return f"{low} %" if low == high else f"{low}–{high} %"


def seconds(runs):
    return f"{np.median([run[1] for run in runs]):.2f} s"


def row(path, operator, seeds):
    matrix = dcavity.read_matrix(path)
    exact = timed(matrix, operator, method="exact")
    cavity = [timed(matrix, operator) for _ in range(3)]
    checked = [timed(matrix, operator, check=True, seed=seed) for seed in range(seeds)]
    lanczos = [timed(matrix, operator, method="lanczos", seed=seed) for seed in range(seeds)]

    def errors(runs):
        true = exact[0].rho.values
        return percent([np.abs(run[0].rho.values - true).sum() / true.sum() for run in runs])

    return [
        f"`{path.name}`" + (f", {operator}" if operator != "matrix" else ""),
        f"{matrix.shape[0]:,}",
        *(errors(cavity), seconds(cavity)),
        *(percent([run[0].loop_error for run in checked]), seconds(checked)),
        *(errors(lanczos), seconds(lanczos)),
        seconds([exact]),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds " + ", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()

    warnings.filterwarnings("ignore", "loops in this graph")
    dcavity.spectral_density(np.eye(2))  # Compilation is not timed.
    titles = ["Matrix", "N", "Cavity error", "Time", "`loop_error`", "Time with check"]
    titles += ["Lanczos error", "Time", "Exact time"]
    print("|", " | ".join(titles), "|\n|---" + "|--:" * (len(titles) - 1) + "|")
    with threadpool_limits(1):
        for name, operator in CASES.items():
            cells = row(arguments.folder / name, operator, arguments.seeds)
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
