"""dcavity beside its rivals. Prints the table of docs/speed.md, and draws its figure.

    python analysis/benchmarks/speed.py [--rivals PYTHON] [--release FOLDER] [CASE ...]

Run it on an idle machine. Without a case it prints all rows but the largest, in about four minutes.
The cases `huge` (which needs 14 GB), `extremes_huge` and `figure` run only if they are named.
PYTHON has kwant, primate and PRIMME, as docs/speed.md describes. Their rows need it.
With the FOLDER of an unpacked release, a second table compares with that.

Times on one core are the process's own, and contenders get their median. The cavity method's error
is its relative L1 distance from the same solve at a tolerance of 1e-12, and the others' is their
distance from the cavity density.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from peers import plain_iteration
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_info, threadpool_limits

import dcavity
from dcavity.ensembles import Lattice, Poisson, Regular
from dcavity.operators import build_operator
from dcavity.sample import draw
from dcavity.solvers.extremes import solve as solve_extremes

LAM, BROAD, NARROW = np.linspace(-4.5, 4.5, 200), 0.05, 0.005
ROOT = Path(dcavity.__file__).parents[1]
HEADER = "| Case | dcavity | The other | Ratio | Error |\n|---|--:|--:|---|---|"
# The rivals get so many random numbers in all: two vectors at N = 1e5, which give about 1 %.
RANDOM_NUMBERS = 2 * 10**5

# In a fresh process: the seconds of the first solve and of a solve at this size, the peak GiB, and
# the seconds that the operating system took of the latter solve, mostly to hand out memory.
ALONE = """
import json, os, sys, time, numpy as np, dcavity, dcavity.density, numba
n, points, epsilon, rounds = json.loads(sys.argv[1])
def seconds(matrix):
    start, system = time.process_time(), os.times().system
    dcavity.spectral_density(matrix, np.linspace(-4.5, 4.5, points), epsilon=epsilon, threads=1)
    return time.process_time() - start, os.times().system - system
small, large = (dcavity.ensembles.Poisson(n=size, c=3).sample(0) for size in (1000, n))
first, _ = seconds(small)
usual, system = np.median([seconds(large) for _ in range(rounds)], axis=0)
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(json.dumps([first, usual, int(peak) / 2**20, system]))
"""


def solve(matrix, lam=LAM, **options):
    options = {"epsilon": NARROW, "threads": 1} | options
    return dcavity.spectral_density(matrix, lam, **options).rho.values


@cache
def poisson(n, seed=0):
    return Poisson(n=n, c=3).sample(seed)


def in_turn(rounds, *contenders, clock=time.process_time):
    times = np.empty((rounds, len(contenders)))
    for turn, k in np.ndindex(times.shape):
        start = clock()
        contenders[k]()
        times[turn, k] = clock() - start
    return np.median(times, axis=0)


def output(*command, folder=ROOT, **environment):
    environment |= {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    options = {"cwd": folder, "env": os.environ | environment, "stdout": subprocess.PIPE}
    return json.loads(subprocess.run(list(map(str, command)), check=True, **options).stdout)


def alone(n, points=200, epsilon=NARROW, rounds=1, **where):
    return output(sys.executable, "-c", ALONE, [n, points, epsilon, rounds], **where)


@cache
def timed(name, n, epsilon):
    """The seconds that one of our methods or a rival takes on a Poisson graph, and its density."""
    matrix, is_brief = poisson(n), n / epsilon < 5e6 or (name == "cavity" and n < 10**6)
    if name in ("cavity", "lanczos"):
        found = []
        task = partial(solve, matrix, epsilon=epsilon, method=name)
        return in_turn(5 if is_brief else 1, lambda: found.append(task()))[0], found[0]
    vectors, rounds = max(RANDOM_NUMBERS // n, 1), 3 if is_brief else 1
    return rival(name, matrix, epsilon, vectors, rounds, *LAM)


def rival(name, matrix, *arguments):
    """The seconds and the result of a rival, in its own environment."""
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(file := Path(folder, "matrix.npz"), sp.csr_matrix(matrix), compressed=False)
        script = Path(__file__).with_name("peers.py").resolve()
        seconds, found = output(GIVEN.rivals, script, name, file, *arguments)
    return seconds, np.array(found)


def distance(found, expected):
    return np.abs(found - expected).sum() / np.sum(expected)


def error(matrix, **options):
    return f"{distance(solve(matrix, **options), solve(matrix, **options | {'tol': 1e-12})):.0e}"


def row(case, ours, other, accuracy="", ratio=None):
    times = [f"{1e3 * t:.3g} ms" if t < 0.9995 else f"{t:.3g} s" for t in (ours, other)]
    if ratio is None and ours > other:
        ratio = f"**{ours / other:.1f} times as slow**"
    ratio = ratio or f"{other / ours:.{1 if other < 10 * ours else 0}f} times as fast"
    print(f"| {case} | {times[0]} | {times[1]} | {ratio} | {accuracy} |", flush=True)


def dense():
    matrix, array = poisson(1000), poisson(1000).toarray()
    # Samples are solved one after another, so each turn has several.
    ours, other = in_turn(
        15, lambda: [solve(matrix) for _ in range(10)], lambda: np.linalg.eigvalsh(array)
    )
    row("N = 1000, against dense `eigvalsh`", ours / 10, other, error(matrix))
    (other,) = in_turn(3, lambda: plain_iteration(matrix, LAM, NARROW))
    theirs = distance(plain_iteration(matrix, LAM, NARROW), solve(matrix, tol=1e-12))
    row("The same, against a plain scipy.sparse iteration", ours / 10, other, f"Plain {theirs:.0e}")


def covariance():
    preset = dcavity.load_experiment("covariance")
    factor = draw(preset, preset.ensemble, 0)
    gram = (factor.T @ factor).toarray()
    options = {"lam": np.linspace(preset.grid.start, preset.grid.stop, 200), "operator": "gram"}
    ours, other = in_turn(15, lambda: solve(factor, **options), lambda: np.linalg.eigvalsh(gram))
    case = "Covariance preset, against `eigvalsh` of its Gram matrix"
    row(case, ours, other, error(factor, **options))


def rivals():
    if GIVEN.rivals:  # One random vector is enough for so large a matrix.
        (ours, rho), (other, theirs) = (timed(name, 10**6, BROAD) for name in ("cavity", "primate"))
        apart = f"Primate {100 * distance(theirs, rho):.1f} %"
        row(f"N = 1e6, ε = {BROAD}, against primate", ours, other, apart)
    for epsilon in (BROAD, NARROW):
        ours, rho = timed("cavity", 10**5, epsilon)
        accuracy = error(poisson(10**5), epsilon=epsilon)
        labels = {"primate": "primate", "kwant": "kwant"} if GIVEN.rivals else {}
        for name, label in (labels | {"lanczos": "our Lanczos"}).items():
            other, theirs = timed(name, 10**5, epsilon)
            both = f"{accuracy} and {100 * distance(theirs, rho):.1f} %"
            row(f"N = 1e5, ε = {epsilon}, against {label}", ours, other, both)
    if not GIVEN.rivals:
        return
    options = {"epsilon": BROAD, "tol": 1e-3}
    (ours,) = in_turn(5, partial(solve, poisson(10**5), **options))
    case = f"N = 1e5, ε = {BROAD} and `tol=1e-3`, against primate"
    row(case, ours, timed("primate", 10**5, BROAD)[0], error(poisson(10**5), **options))


def options():
    matrices = [poisson(1000, seed) for seed in range(30)]

    def solve_all(**options):
        return [solve(matrix, **options) for matrix in matrices]

    cases = {"ε = 0": {"epsilon": 0}, "`resolvent`": {"resolvent": True}}
    cases["all local densities"] = {"local": True}
    usual, *times = in_turn(5, solve_all, *(partial(solve_all, **each) for each in cases.values()))
    for case, ours in zip(cases, times, strict=True):
        ratio = f"{ours / usual:.1f} times as long"
        row(f"N = 1000 with {case}, against the first row", ours / 30, usual / 30, ratio=ratio)


def threads():
    one, two = (partial(solve, poisson(10**5), threads=count) for count in (1, 2))
    accuracy = "The same bits" if np.array_equal(one(), two()) else "DIFFERENT"
    row("N = 1e5, two threads against one", *in_turn(7, two, one, clock=time.monotonic), accuracy)


def huge():
    _, ours, memory, our_system = alone(10**7, points=16)
    _, other, _, other_system = alone(10**6, points=16, rounds=3)
    ratio = f"{ours / other:.1f} times as long, in {memory:.1f} GiB"
    own = f"{(ours - our_system) / (other - other_system):.1f} times without system time"
    row("N = 1e7 against 1e6, on 16 points", ours, other, ratio=f"{ratio}; {own}")


def elimination():
    matrix, found = Lattice(n=3600, dimensions=2, weights="unit", width=4).sample(0), {}
    solve(matrix, [0], epsilon=BROAD, method="elimination")  # compiles the kernels
    ours, other = in_turn(
        1,
        lambda: found.update(rho=solve(matrix, epsilon=BROAD, method="elimination")),
        lambda: found.update(levels=np.linalg.eigvalsh(matrix.toarray())),
    )
    exact = (1 / (LAM[:, None] - 1j * BROAD - found["levels"])).imag.mean(axis=1) / np.pi
    case = "Elimination on a 60 × 60 lattice, against dense `eigvalsh`"
    row(case, ours, other, f"{distance(found['rho'], exact):.0e}")


def compare_extremes(case, matrices, with_primme=False):
    """Five levels at each end, with vectors. Gaps vary much, so the times are means."""

    def by_eigsh(matrix):
        start = np.random.default_rng(0).standard_normal(matrix.shape[0])
        began = time.process_time()
        levels, _ = eigsh(matrix, 10, which="BE", tol=1e-10, v0=start)
        return time.process_time() - began, np.sort(levels)

    others = {"`eigsh`": by_eigsh}
    if with_primme and GIVEN.rivals:
        others["PRIMME"] = lambda matrix: rival("primme", matrix, 5)
    seconds, apart = dict.fromkeys(["ours", *others], 0.0), dict.fromkeys(others, 0.0)
    for matrix in matrices:
        began = time.process_time()
        found = solve_extremes(build_operator(matrix), 5)
        seconds["ours"] += (time.process_time() - began) / len(matrices)
        ours = np.concatenate([found["lowest"], found["highest"][::-1]])
        for name, other in others.items():
            taken, levels = other(matrix)
            seconds[name] += taken / len(matrices)
            apart[name] = np.maximum(apart[name], np.abs(levels - ours).max())
    for name in others:
        label = f"`extremes=5`, {case}, against {name}"
        row(label, seconds["ours"], seconds[name], f"{apart[name]:.0e} apart")


def extremes():
    compare_extremes("N = 1000", [poisson(1000, seed) for seed in range(30)])
    compare_extremes("N = 2e5", [poisson(200_000, seed) for seed in range(3)], with_primme=True)
    regular = [Regular(n=50_000, c=3).sample(seed) for seed in range(2)]
    compare_extremes("3-regular, N = 5e4", regular, with_primme=True)
    ring = sp.diags_array([1.0] * 4, offsets=[-99, -1, 1, 99], shape=(100, 100))
    compare_extremes("periodic 100 × 100 lattice", [sp.kronsum(ring, ring, "csr")])


def extremes_huge():
    compare_extremes("N = 1e6", [poisson(10**6)])


def figure():
    sizes, small = [10**3, 10**4, 10**5, 10**6], [1000, 2000, 4000]
    ax = Figure(figsize=(6.4, 4.2), layout="constrained").subplots()
    times = [in_turn(1, partial(np.linalg.eigvalsh, poisson(n).toarray()))[0] for n in small]
    ax.loglog(small, times, "s-", color="0.4", label="dense eigvalsh")
    labels = {"kwant": "kwant (KPM)", "primate": "primate (Lanczos)"}
    labels |= {"lanczos": "dcavity, Lanczos", "cavity": "dcavity, cavity method"}
    for name, label in labels.items():
        style = "o-" if label.startswith("dcavity") else "^--"
        ax.loglog(sizes, [timed(name, n, BROAD)[0] for n in sizes], style, label=label)
    ax.set(xlabel="$N$", ylabel="seconds on one core")
    ax.set_title(rf"Poisson graphs with $c = 3$: 200 points at $\varepsilon = {BROAD}$")
    ax.grid(color="0.9")
    ax.legend(frameon=False)
    ax.figure.savefig(GIVEN.figure, dpi=130)


def release():
    print(f"\nAgainst the release:\n\n{HEADER}")
    folders = ROOT, GIVEN.release.resolve()
    with tempfile.TemporaryDirectory() as kernels:
        first = [alone(1000, folder=each, NUMBA_CACHE_DIR=kernels)[0] for each in folders]
        row("The first solve, with its compilation", *first)
        for n, points, epsilon, rounds in (
            (1000, 200, NARROW, 100),
            (10**5, 200, BROAD, 5),
            (10**5, 200, NARROW, 5),
            (10**6, 16, NARROW, 1),
        ):
            task = partial(alone, n, points, epsilon, rounds, NUMBA_CACHE_DIR=kernels)
            case = f"N = {n:,}, ε = {epsilon}, {points} points"
            row(case, *(task(folder=each)[1] for each in folders))


if __name__ == "__main__":
    usual = [dense, options, covariance, rivals, threads, elimination, extremes]
    cases = {case.__name__: case for case in [*usual, huge, extremes_huge, figure]}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}")
    parser.add_argument("--rivals", type=lambda path: Path(path).absolute())
    parser.add_argument("--release", type=Path)
    parser.add_argument("--figure", type=Path, default=ROOT / "docs/images/speed.png")
    GIVEN = parser.parse_args()
    if unknown := set(GIVEN.cases) - set(cases):
        parser.error(f"unknown case {unknown.pop()}")
    if "figure" in GIVEN.cases and not GIVEN.rivals:
        parser.error("the figure needs --rivals")
    warnings.simplefilter("ignore", dcavity.AccuracyWarning)
    for method in ("cavity", "lanczos"):
        solve(poisson(1000), epsilon=BROAD, method=method, extremes=1)  # compiles the kernels
    for blas in threadpool_info():
        print(f"{blas['internal_api']} {blas['version']}, kernel {blas.get('architecture')}")
    print(f"\n{HEADER}")
    with threadpool_limits(1):
        for case in [cases[name] for name in GIVEN.cases] or usual:
            case()
    if GIVEN.release:
        release()
