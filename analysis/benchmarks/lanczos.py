"""The Lanczos method and diagonalisation: their speed and their errors.

    python analysis/benchmarks/lanczos.py [CASE ...] [--release FOLDER]

Without a case it runs `narrow` and `threads`, in about a minute on an idle machine. The others take
a few minutes each. Times are processor times on one thread without compilation, but for `threads`.
FOLDER holds an unpacked release, which `narrow` then times too.
"""

import argparse
import os
import pickle
import subprocess
import sys
import time
from functools import partial

import networkx as nx
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import dcavity
from dcavity.ensembles import Poisson
from dcavity.operators import build_operator
from dcavity.solvers.exact import lapack
from dcavity.solvers.exact.dense import broaden, eigenvalues

IN_RELEASE = """
import pickle, sys, time, dcavity
matrix, options = pickle.load(sys.stdin.buffer)
dcavity.spectral_density(matrix[:9, :9], **options)
start = time.process_time()
rho = dcavity.spectral_density(matrix, **options).rho.values
pickle.dump((time.process_time() - start, rho), sys.stdout.buffer)
"""
LANCZOS = {"method": "lanczos", "threads": 1}


def timed(function, *args, clock=time.process_time, **options):
    start = clock()
    result = function(*args, **options)
    return clock() - start, result


def distance(rho, true):
    return float(np.abs(rho - true).sum() / true.sum())


def lattice(*sides):
    """An open lattice, and its eigenvalues."""
    matrix, levels = sp.csr_array((1, 1)), np.zeros(1)
    for n in sides:
        matrix = sp.kronsum(matrix, sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1]), "csr")
        levels = np.add.outer(levels, 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))).ravel()
    return matrix, levels


def narrow(given):
    print("| Poisson, N = 1e5, ε = 0.005 | Time | From the cavity density |")
    matrix = Poisson(n=10**5, c=3).sample(0)
    options = {"lam": np.linspace(-4.5, 4.5, 200), "epsilon": 0.005}
    cavity = dcavity.spectral_density(matrix, **options).rho.values
    ours, found = timed(dcavity.spectral_density, matrix, **options, **LANCZOS)
    print(f"| Lanczos | {ours:.3g} s | {distance(found.rho.values, cavity):.2%} |", flush=True)
    if given.release:
        done = subprocess.run(
            [sys.executable, "-P", "-c", IN_RELEASE],
            input=pickle.dumps((matrix, options | LANCZOS)),
            env=os.environ | {"PYTHONPATH": given.release},
            stdout=subprocess.PIPE,
            check=True,
        )
        other, rho = pickle.loads(done.stdout)
        print(f"| The release | {other:.3g} s | {distance(rho, cavity):.2%} |")
        print(f"| Ratio | {ours / other:.2f} | |")


def threads(_):
    print("| Lanczos, ε = 0.05 | Two threads | One | Ratio | The same bits |")
    for n in (10**4, 10**6):
        solve = partial(dcavity.spectral_density, Poisson(n=n, c=3).sample(0), method="lanczos")
        options = {"lam": np.linspace(-6, 6, 241), "epsilon": 0.05, "clock": time.perf_counter}
        (two, first), (one, second) = (timed(solve, threads=k, **options) for k in (2, 1))
        same = first.identical(second)
        print(f"| Poisson, N = {n:,} | {two:.3g} s | {one:.3g} s | {one / two:.2f} | {same} |")


def errors(_, seeds=12):
    """Whether the defaults are within 1 %, and whether `rho_stderr` is the true scatter."""
    print("| Matrix | Grid | Mean error | Largest | Error over `rho_stderr`: rms | largest |")
    graphs = {
        "Poisson, N = 3000": Poisson(n=3000, c=3).sample(0),
        "Hubs and twins, N = 3000": nx.to_scipy_sparse_array(
            nx.dual_barabasi_albert_graph(3000, 1, 3, 0.7, seed=0)
        ),
    }
    cases = {name: (each, eigenvalues(build_operator(each))) for name, each in graphs.items()}
    cases |= {f"Lattice {sides}": lattice(*sides) for sides in ((30_000,), (150, 150), (25,) * 3)}
    grids = {"wide": np.linspace(-6, 6, 121), "narrow": np.linspace(-0.05, 0.05, 11), "one": [1.3]}
    for name, (matrix, levels) in cases.items():
        for grid, lam in grids.items():
            true = broaden(levels, np.array(lam), 0.1)
            solve = partial(dcavity.spectral_density, matrix, lam, epsilon=0.1, **LANCZOS)
            found = [solve(seed=seed) for seed in range(seeds)]
            apart = [distance(each.rho.values, true) for each in found]
            scores = np.abs([(each.rho - true) / each.rho_stderr for each in found])
            print(
                f"| {name} | {grid} | {np.mean(apart):.2%} | {max(apart):.2%} "
                f"| {np.mean(scores**2) ** 0.5:.2f} | {scores.max():.1f} |",
                flush=True,
            )


def bands(_):
    print("| Dense reduction | Through a band | LAPACK alone | Ratio |")
    for function, limit, sizes in (
        (lapack.hermitian_levels, "TWO_STAGES", (3000, 5000, 7000)),
        (lapack.singular_values, "_SINGULAR_TWO_STAGES", (1000, 1500, 2000, 3000)),
    ):
        usual = getattr(lapack, limit)
        for n in sizes:
            times = []
            for least in (0, n + 1):
                setattr(lapack, limit, least)
                dense = lapack.zeros(n, n, float)
                dense[:] = np.random.default_rng(0).standard_normal((n, n))
                times.append(timed(function, dense)[0])
            band, plain = times
            print(
                f"| {function.__name__}, {n} | {band:.3g} s | {plain:.3g} s | {plain / band:.2f} |"
            )
        setattr(lapack, limit, usual)


if __name__ == "__main__":
    CASES = {each.__name__: each for each in (narrow, threads, errors, bands)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--release")
    arguments = parser.parse_args()
    dcavity.spectral_density(lattice(3, 3)[0], **LANCZOS)  # compiles
    with threadpool_limits(1):
        for case in arguments.cases or ("narrow", "threads"):
            CASES[case](arguments)
            print(flush=True)
