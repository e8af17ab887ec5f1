"""Eigenstates beside scipy's shift-invert, at large sizes, and against dense algebra.

    python analysis/benchmarks/eigenstates.py [speed] [others] [model] [campaign] [random] [plane]

Times are CPU seconds on one thread. They include the ordering and the proof, and exclude the
compilation. `random` needs 11 GB and some minutes, and `plane` 5 GB, so they run only if named.
"""

import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from threadpoolctl import threadpool_limits

from dcavity.density.eigenstates import eigenstates
from dcavity.ensembles import Lattice, Poisson, Regular
from dcavity.operators import build_operator
from dcavity.solvers.eigenstates import cost
from dcavity.solvers.request import Outline

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import spectra

COUNT = 32


def regular(n):
    return Regular(n=n, c=3, weights="unit", width=10).sample(1)


def lattice(side, dimensions=2):
    return Lattice(n=side**dimensions, dimensions=dimensions, weights="unit", width=5).sample(1)


def ours(matrix, count=COUNT):
    return eigenstates(matrix, 0, count).energy.values[0]


def default_eigsh(matrix):
    return np.sort(sla.eigsh(sp.csc_array(matrix), COUNT, sigma=0)[0])


def symmetric_eigsh(matrix):
    """SuperLU with its symmetric ordering, and a threshold low enough to keep that order."""
    options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    factors = sla.splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", **options)
    inverse = sla.LinearOperator(matrix.shape, factors.solve, dtype=float)
    return np.sort(sla.eigsh(matrix, COUNT, sigma=0, OPinv=inverse)[0])


def cpu_seconds():
    return time.process_time() + sum(os.times()[2:4])  # a large graph is ordered in a child


def timed(rounds, function, *args):
    """The least time, and the result."""
    times = []
    for _ in range(rounds):
        start = cpu_seconds()
        result = function(*args)
        times.append(cpu_seconds() - start)
    return min(times), result


def compare(matrices):
    print("| 32 states at 0 | Ours | `eigsh` | Ratio | With the symmetric ordering | Ratio |")
    for name, matrix in matrices.items():
        seconds, found = timed(2, ours, matrix)
        row = f"| {name} | {seconds:.3g} s |"
        for rounds, peer in ((1, default_eigsh), (2, symmetric_eigsh)):
            other, levels = timed(rounds, peer, matrix)
            assert abs(levels - found).max() < 1e-9
            row += f" {other:.3g} s | {other / seconds:.3g} |"
        print(row, flush=True)


def speed():
    compare({"3-regular, N = 16,384": regular(16384)})


def others():
    compare(
        {
            "3-regular, N = 1024": regular(1024),
            "3-regular, N = 4096": regular(4096),
            "Chain, N = 50,000": lattice(50_000, 1),
            "Square lattice, 200²": lattice(200),
            "Cubic lattice, 24³": lattice(24, 3),
        }
    )


def _alone(make, size, count):
    def memory(name):
        return 1024 * int(Path("/proc/self/status").read_text().split(name)[1].split()[0])

    matrix = make(size)
    for n in (700, 100):  # loads the kernels and LAPACK
        ours(flux(n) if make is flux else regular(n))
    before = memory("VmRSS:")
    seconds, found = timed(1, ours, matrix, count)
    assert np.isfinite(found).all()
    peak = memory("VmHWM:")
    return seconds, peak - before, peak, cost(Outline.of(build_operator(matrix)), (0,), count)


def predict(*rows):
    print("| Matrix | States | Time | Model | Memory | Model | Whole process |")
    for make, size, count in rows:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, memory, peak, expected = fresh.submit(_alone, make, size, count).result()
        print(
            f"| {make.__name__}({size}) | {count} | {seconds:.3g} s | {expected.seconds:.3g} s "
            f"| {memory / 1e6:,.0f} MB | {expected.memory / 1e6:,.0f} MB | {peak / 1e6:,.0f} MB |",
            flush=True,
        )


def flux(n):
    rng = np.random.default_rng(0)
    return spectra.reweighted(regular(n), lambda k: np.exp(2j * np.pi * rng.random(k)))


def poisson(n):
    return Poisson(n=n, c=5, weights="unit", width=5).sample(1)


def cube(side):
    return lattice(side, 3)


def chain(n):
    return lattice(n, 1)


def model():
    sizes = (regular, 500), (regular, 2048), (regular, 16384), (flux, 8192), (poisson, 8192)
    sizes += (chain, 100_000), (lattice, 300), (cube, 30)
    rows = [(make, size, COUNT) for make, size in sizes]
    predict(*rows, (regular, 8192, 1), (regular, 8192, 300), (regular, 2048, 1000))


def random():
    predict((regular, 131072, COUNT))


def plane():
    predict((lattice, 1000, COUNT))


def campaign(seeds=range(180)):
    """Every result is compared with dense algebra, and a wrong one raises."""
    tried = unresolved = 0
    for seed in seeds:
        kind, count = list(spectra.KINDS)[seed % len(spectra.KINDS)], (32, 1, 7, 32, 50)[seed % 5]
        matrix, operator, truth, energies = spectra.draw(kind, 700, seed)
        for at in energies:
            with warnings.catch_warnings(action="ignore"):
                ds = eigenstates(matrix, at, count, operator=operator)
            tried += 1
            if ds.unresolved:
                unresolved += 1
            else:
                spectra.compare(ds, *truth)
    print(f"{tried} searches on {len(seeds)} matrices: none wrong, {unresolved} left NaN")


def main():
    usual = {case.__name__: case for case in (speed, others, model, campaign)}
    with threadpool_limits(1):
        ours(regular(700))
        for name in sys.argv[1:] or usual:
            (usual | {"random": random, "plane": plane})[name]()
            print(flush=True)


if __name__ == "__main__":
    main()
