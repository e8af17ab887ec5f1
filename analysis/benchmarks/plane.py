"""Print the accuracy and the speed of the density in the complex plane.

    python analysis/benchmarks/plane.py [ROW ...] [--matrices FOLDER]

Times are CPU seconds on one core, beside those that the cost model expects.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, eigs
from threadpoolctl import threadpool_limits

import dcavity
from dcavity import laws
from dcavity.ensembles import Poisson
from dcavity.solvers import plane

LAM, LAM_IMAG = np.linspace(-3.1, 3.1, 63), np.linspace(-3, 3, 31)
FILES = "mushroom-body-left.csv", "wiki-Vote.txt.gz", "olm1000.mtx"


def directed(n, c, seed=0, **settings):
    return Poisson(n=n, c=c, **{"reciprocity": 0.5, "correlation": 0} | settings).sample(seed)


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def solved(matrix, lam=(), lam_imag=(), **settings):
    """The arrays, the time that they took, and the modelled time."""
    request = plane.PlaneRequest(lam=lam, lam_imag=lam_imag, **settings)
    solution, seconds = timed(lambda: plane.solve(plane.square_matrix(matrix), request))
    return solution.arrays, seconds, plane.cost(matrix.shape[0], matrix.nnz, request).seconds


def law_error(matrix, lam, law):
    """The relative L1 distance from a law's means over the square cells of a grid."""
    fine = (lam[:, None] + (np.arange(40) - 19.5) / 40 * (lam[1] - lam[0])).ravel()
    means = law(fine, fine[:, None]).reshape(lam.size, 40, lam.size, 40).mean(axis=(1, 3))
    return f"{100 * abs(solved(matrix, lam, lam)[0]['rho'] - means).sum() / means.sum():.2f} %"


def known_laws():
    rng, lam = np.random.default_rng(0), np.linspace(-2, 2, 31)
    oriented = sum(sp.eye_array(4000, format="csr")[rng.permutation(4000)] for _ in range(3))
    print("Oriented regular:", law_error(oriented, lam, lambda *z: laws.oriented_regular(*z, 3)))
    for tau in (-0.5, 0, 0.5):
        matrix = directed(1000, 100, reciprocity=1, correlation=tau) / 10
        error = law_error(matrix, lam, lambda *z, tau=tau: laws.elliptic(*z, tau))
        print(f"Ellipse, c = 100, correlation {tau}:", error)


def histograms():
    lam, lam_imag = np.linspace(-3.6, 3.6, 31), np.linspace(-3.15, 3.15, 15)
    areas = plane.cell_areas(lam, lam_imag)
    for c, reciprocity in ((3, 0.5), (6, 0.5), (6, 0)):
        samples = [directed(1000, c, seed, reciprocity=reciprocity) for seed in range(1, 41)]
        exact = np.mean([solved(m, lam, lam_imag, method="exact")[0]["rho"] for m in samples], 0)
        same = np.mean([solved(matrix, lam, lam_imag)[0]["rho"] for matrix in samples], 0)
        cases = {"the same 40 graphs": same}
        for n in (4000, 30_000):
            matrix = directed(n, c, reciprocity=reciprocity)
            cases[f"one other graph of N = {n}"] = solved(matrix, lam, lam_imag)[0]["rho"]
        for name, found in cases.items():
            distance, total = (abs(found - exact) * areas).sum(), (found * areas).sum()
            print(f"c = {c}, reciprocity {reciprocity}, {name}: L1 {distance:.3f}, sum {total:.4f}")


def against_dense(n):
    matrix = directed(n, 4)
    _, seconds, model = solved(matrix, LAM, LAM_IMAG)
    _, whole = timed(dcavity.spectral_density, matrix, LAM, lam_imag=LAM_IMAG, threads=1)
    _, dense = timed(scipy.linalg.eigvals, matrix.toarray(), overwrite_a=True)
    print(f"N = {n}: cavity {seconds:.2f} s (model {model:.2f}), with its checks {whole:.2f} s")
    print(f"  eigvals {dense:.1f} s, which is {dense / whole:.0f} times as long")
    # Without any symmetry, no point is the mirror image of another.
    disordered = matrix + sp.diags_array(0.3 * np.exp(2j * np.pi * np.arange(n) / n))
    print(f"  with a complex diagonal: cavity {solved(disordered, LAM, LAM_IMAG)[1]:.2f} s")


def million():
    for n in (10**5, 10**6):
        matrix = directed(n, 4)
        arrays, seconds, model = solved(matrix, LAM, LAM_IMAG)
        total = (arrays["rho"] * plane.cell_areas(LAM, LAM_IMAG)).sum()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"N = {n:,}: {seconds:.1f} s (model {model:.1f}), {peak:.2f} GiB, sum {total:.4f}")


def rightmost():
    for n in (2000, 10_000, 30_000):
        matrix = directed(n, 6, reciprocity=0)
        arrays, seconds, model = solved(matrix, extremes=5)
        started = time.process_time()
        try:
            values = eigs(matrix, 5, which="LR", v0=np.ones(n), maxiter=3000, tol=1e-10)[0]
            is_same = np.allclose(np.sort(values.real)[::-1], arrays["rightmost"], atol=1e-7)
            verdict = "the same" if is_same else f"others: {np.sort(values.real)[::-1].round(4)}"
        except ArpackNoConvergence:
            verdict = "no convergence"
        print(f"N = {n}: {seconds:.2f} s (model {model:.2f}), {arrays['rightmost'].round(4)}")
        print(f"  eigs(which='LR') {time.process_time() - started:.2f} s, {verdict}")


def real_matrices(folder):
    for name in FILES:
        matrix = dcavity.read_matrix(folder / name, directed=True)
        exact = dcavity.spectral_density(matrix, lam_imag="auto", method="auto", extremes=1)
        grids = exact.lam.values, exact.lam_imag.values
        arrays = solved(matrix.tocsr(), *grids)[0]
        error = np.nansum(abs(arrays["rho"] - exact.rho.values) * plane.cell_areas(*grids))
        print(f"{name}: rightmost {exact.rightmost.item():.6f}, cavity L1 {error:.3f}")


ROWS = {
    "laws": known_laws,
    "histograms": histograms,
    "4000": lambda: against_dense(4000),
    "10000": lambda: against_dense(10_000),
    "rightmost": rightmost,
    "million": million,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help="some of: " + ", ".join(ROWS))
    parser.add_argument("--matrices", type=Path, help="holds " + ", ".join(FILES))
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", dcavity.AccuracyWarning)
        dcavity.spectral_density(directed(1000, 4), LAM, lam_imag=LAM_IMAG)  # compile the kernels
        if arguments.matrices:
            real_matrices(arguments.matrices)
        for name in arguments.rows or ([] if arguments.matrices else ROWS):
            ROWS[name]()


if __name__ == "__main__":
    main()
