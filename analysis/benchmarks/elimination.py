"""Elimination beside dense diagonalisation, on two threads, and as N grows.

    python analysis/benchmarks/elimination.py [dense] [threads] [growth]

Run it on an idle machine. Times include the ordering and exclude the compilation. The networks are
read from ../shared/matrices. `growth` needs about 7 GB.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import dcavity
from dcavity.density import as_operator

LAM, EPSILON = np.linspace(-6, 6, 241), 0.05
MATRICES = Path(__file__).parents[3] / "shared" / "matrices"


def lattice(*sides):
    matrix = sp.csr_array((1, 1))
    for side in sides:
        matrix = sp.kronsum(matrix, sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1]))
    return as_operator(matrix, "matrix")[0].matrix


def network(name):
    return as_operator(dcavity.read_matrix(MATRICES / name), "matrix")[0].matrix


def solve(matrix, lam=LAM, **options):
    options = {"epsilon": EPSILON, "threads": 1} | options
    return dcavity.spectral_density(matrix, lam, method="elimination", **options)


def timed(rounds, function, *args, **options):
    """The median time, and the result."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        result = function(*args, **options)
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def dense():
    print("| All local densities | Elimination | Dense `eigvalsh` | Ratio | Error |")
    for name, matrix in (
        ("Power grid", network("out.opsahl-powergrid")),
        ("CA-GrQc", network("CA-GrQc.txt")),
        ("Lattice 16 × 16 × 16", lattice(16, 16, 16)),
    ):
        ours, found = timed(5, solve, matrix, local=True)
        other, levels = timed(1, np.linalg.eigvalsh, matrix.toarray())
        true = (1 / (LAM - 1j * EPSILON - levels[:, None])).imag.mean(axis=0) / np.pi
        error = np.abs(found.rho.values - true).sum() / true.sum()
        print(f"| {name} | {ours:.3g} s | {other:.3g} s | {other / ours:.3g} | {error:.0e} |")


def threads():
    print("| All local densities | Two threads | One | Ratio |")
    for name, matrix in (
        ("CA-GrQc", network("CA-GrQc.txt")),
        ("16 × 16 × 16", lattice(16, 16, 16)),
    ):
        two, one = (timed(5, solve, matrix, local=True, threads=k)[0] for k in (2, 1))
        print(f"| {name} | {two:.3g} s | {one:.3g} s | {one / two:.2f} |")


def peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _alone(side):
    matrix = lattice(side, side)
    solve(lattice(20, 20))
    before = peak_bytes()
    seconds, found = timed(1, solve, matrix, np.linspace(0, 3.5, 8))
    assert found.converged.all()
    return seconds, peak_bytes() - before


def growth(sides=(100, 316, 1000)):
    print("| Square lattice, 8 points | Time | Memory | Time / N^1.5 | Memory / (N ln N) |")
    for side in sides:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, memory = fresh.submit(_alone, side).result()
        n = side**2
        print(
            f"| N = {n:,} | {seconds:.3g} s | {memory / 1e6:,.0f} MB "
            f"| {1e9 * seconds / n**1.5:.0f} ns | {memory / n / np.log(n):.0f} B |"
        )


def main():
    cases = {case.__name__: case for case in (dense, threads, growth)}
    with threadpool_limits(1):
        solve(lattice(20, 20), [0], epsilon=1e-8)  # compiles both precisions
        for name in sys.argv[1:] or cases:
            cases[name]()
            print(flush=True)


if __name__ == "__main__":
    main()
