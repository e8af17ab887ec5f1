"""The Lanczos method and diagonalisation, beside an earlier release and their own cost models.

    python analysis/benchmarks/lanczos.py RELEASE MATRICES [--quick] [--only CASE ...]

RELEASE is the folder of an unpacked release, and MATRICES holds twitch-engb.csv.gz and
facebook-pages.csv.gz (Rozemberczki, Allen and Sarkar). Run it on an idle machine. Times are those
of `spectral_density` on one thread, without compilation, unless a row says otherwise.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import dcavity
from dcavity.ensembles import Poisson
from dcavity.operators import build_operator
from dcavity.solvers import solving
from dcavity.solvers.exact.dense import broaden
from dcavity.solvers.request import Outline, Request

LAM, EPSILON = np.linspace(-6, 6, 241), 0.05
NETWORKS = ("twitch-engb", "facebook-pages")

IN_RELEASE = """
import pickle, sys, time, dcavity
matrices, options = pickle.load(sys.stdin.buffer)
dcavity.spectral_density(matrices[0][:9, :9], **options)
start = time.perf_counter()
results = [dcavity.spectral_density(matrix, **options) for matrix in matrices]
pickle.dump((time.perf_counter() - start, results[-1]), sys.stdout.buffer)
"""


def settings(options):
    return {"lam": LAM, "epsilon": EPSILON, "method": "lanczos", "threads": 1} | options


def timed(*matrices, **options):
    """The seconds for all matrices, and the last result."""
    start = time.perf_counter()
    results = [dcavity.spectral_density(matrix, **settings(options)) for matrix in matrices]
    return time.perf_counter() - start, results[-1]


def python(folder, *arguments, stdin=b"", **environment):
    """Run Python with the package in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)} | environment
    options = {"cwd": folder, "env": environment, "input": stdin, "capture_output": True}
    return subprocess.run([sys.executable, *arguments], check=True, **options).stdout


def timed_release(given, *matrices, **options):
    task = pickle.dumps((matrices, settings(options)))
    return pickle.loads(python(given.release, "-c", IN_RELEASE, stdin=task))


def network(given, name):
    return dcavity.read_matrix(given.matrices / f"{name}.csv.gz").tocsr()


def lattice(side):
    chain = sp.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    return sp.csr_array(sp.kronsum(chain, chain))


def poisson(n, c=3, seed=0):
    return Poisson(n=n, c=c).sample(seed)


def distance(rho, true):
    return float(np.abs(rho - true).sum() / true.sum())


def row(case, ours, other, ratio, note=""):
    print(f"| {case} | {ours:.3g} s | {other:.3g} s | {ratio} | {note} |", flush=True)


def networks(given):
    for name in NETWORKS:
        matrix = network(given, name)
        ours, found = timed(matrix)
        if given.quick:  # The release adds 16 probes at a time, until its noise is 0.7 %.
            other, first = timed_release(given, matrix, probes=16)
            needed = 16 * float(first.rho_stderr.sum() / first.rho.sum() / 0.007) ** 2
            other *= np.ceil(needed / (1 + needed / matrix.shape[0]) / 16)
            note = f"noise {float(found.rho_stderr.sum() / found.rho.sum()):.2%}; release estimated"
        else:
            other, _ = timed_release(given, matrix)
            small = matrix.shape[0] < 10**4
            options = {"method": "exact"} if small else {"probes": 1024, "seed": 1}
            error = distance(found.rho, timed(matrix, threads=None, **options)[1].rho)
            note = f"{error:.2%} from {'diagonalisation' if small else '1,024 other probes'}"
        row(f"Lanczos, `{name}`", ours, other, f"{other / ours:.1f} times the release", note)


def two_threads(case, matrix, true=None):
    (one, first), (two, second) = (timed(matrix, threads=threads) for threads in (1, 2))
    note = "the same bits" if first.identical(second) else "OTHER BITS"
    if true is not None:
        note += f"; {distance(first.rho, true):.2%} from the closed form"
    row(f"Two threads, {case}", two, one, f"{one / two:.2f} times one thread", note)


def threads(given):
    for name in NETWORKS:
        two_threads(f"`{name}`", network(given, name))


def million(given):
    levels = 2 * np.cos(np.pi * np.arange(1, 1001) / 1001)
    true = broaden(np.add.outer(levels, levels).ravel(), LAM, EPSILON)
    two_threads("lattice 1000 × 1000", lattice(1000), true)
    two_threads("Poisson, N = 1e6", poisson(10**6))


def exact(given):
    cases = {
        "50 Poisson graphs, N = 1000": [poisson(1000, seed=seed) for seed in range(50)],
        "Poisson, N = 4000, c = 8": [poisson(4000, 8)],
        "lattice 60 × 60": [lattice(60)],
    }
    for case, matrices in cases.items():
        ours, found = timed(*matrices, method="exact")
        other, theirs = timed_release(given, *matrices, method="exact")
        apart = f"eigenvalues within {float(abs(found.eigenvalues - theirs.eigenvalues).max()):.0e}"
        row(f"Diagonalising, {case}", ours, other, f"{ours / other:.2f} of the release", apart)


def first_run(given):
    times = []
    for folder in (Path(dcavity.__file__).parents[1], given.release):
        with tempfile.TemporaryDirectory() as scratch:
            command = ("-m", "dcavity", "run", "poisson-bimodal", "-o", f"{scratch}/first.zarr")
            start = time.perf_counter()
            python(folder, *command, NUMBA_CACHE_DIR=scratch)
            times.append(time.perf_counter() - start)
    ratio = f"{times[0] / times[1]:.2f} of the release"
    row("`dcavity run poisson-bimodal`", *times, ratio, "all cores, with compilation")


def costs(given):
    upper = sp.triu(poisson(1500, 6)) * (0.6 + 0.8j)
    flux, exactly = upper + upper.conj().T, {"method": "exact"}
    cases = {name: (network(given, name), {}) for name in NETWORKS} | {
        "Poisson, N = 1000": (poisson(1000), {}),
        "the same, localization": (poisson(1000), {"localization": True}),
        "Poisson, N = 1e5": (poisson(10**5), {}),
        "lattice 70 × 70": (lattice(70), {}),
        "the same, resolvent": (lattice(70), {"resolvent": True}),
        "the same, double precision": (lattice(70) + sp.diags_array(1e4 * np.eye(1, 4900)[0]), {}),
        "complex, N = 1500": (flux, {}),
        "the same, exact": (flux, exactly),
        "Poisson, N = 1000, exact": (poisson(1000), exactly),
        "Poisson, N = 3000, exact": (poisson(3000), exactly),
        "Poisson, N = 1500, exact, localization": (poisson(1500), exactly | {"localization": True}),
        "lattice 50 × 50, exact": (lattice(50), exactly),
    }
    for case, (matrix, options) in cases.items():
        model = solving.cost(
            Outline.of(build_operator(matrix)), Request(**settings(options))
        ).seconds
        ours = min(timed(matrix, **options)[0] for _ in range(3 if model < 1 else 1))
        row(f"Cost, {case}", ours, model, f"{ours / model:.2f} of the model")


CASES = {each.__name__: each for each in (networks, threads, million, exact, first_run, costs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=lambda path: Path(path).resolve())
    parser.add_argument("matrices", type=Path)
    parser.add_argument("--quick", action="store_true", help="time the release on 16 probes only")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    for outlier in (0, 1e4):  # compiles both precisions
        timed(lattice(3) + sp.diags_array(outlier * np.eye(9)[0]))
    print("| Case | Time | Beside | Ratio | Note |\n|---|--:|--:|---|---|")
    for name in given.only:
        CASES[name](given)
