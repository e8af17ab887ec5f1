"""Print the figures of docs/localization.md on the transfer eigenvalue Λ.

`edge` finds the Anderson transition and times one point. `convergence` varies the cells and the
members. `errors` compares the stated errors with the scatter between seeds. `growth` follows the
other test of the real solution, which shares no code with the operator, at the edge that Λ gives.
`speed` needs ``--against`` the Python of another installation, and compares their CPU times.
"""

import argparse
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy import optimize, stats

from dcavity.ensembles import BlockModel, Covariance, Ensemble, Poisson, Regular
from dcavity.infinite.populations import Part, solve_population
from dcavity.solvers.population import transfer
from dcavity.solvers.request import Request

N = np.inf
ANDERSON = Regular(n=N, c=3, weights="unit", width=18.17)
BLOCKS = BlockModel(n=N, fractions=[1, 3], affinity=[[8, 2], [2, 3]], weights="gaussian")
COVARIANCE = Covariance(n=N, d=3, alpha=0.6, weights="gaussian")
LAPLACIAN = Poisson(n=N, c=3, weights=stats.expon(), operator="laplacian")
NORMALIZED = LAPLACIAN.at(operator="normalized-laplacian", width=3)
CASES = {
    "3-regular, W = 18.17": (ANDERSON, 0),
    "11-regular, Cauchy disorder of width 30": (ANDERSON.at(c=11, disorder="cauchy", width=30), 0),
    "Poisson, Pareto weights of index 0.5 and scale 1e9": (
        Poisson(n=N, c=3, weights=stats.pareto(0.5, scale=1e9)),
        2e10,
    ),
    "Poisson, c = 2, weights ±1": (Poisson(n=N, c=2), 1),
    "Laplacian, exponential weights": (LAPLACIAN, 10),
    "X Xᵀ, Gaussian": (COVARIANCE, 4),
    "Normalised Laplacian with disorder": (NORMALIZED, 1),
}
# Each with values of λ between which its upper edge lies.
EDGES = {"Laplacian": (LAPLACIAN, 6, 20), "Two blocks": (BLOCKS, 2, 4), "X Xᵀ": (COVARIANCE, 3, 8)}

# Each row of `speed` is a list of calls: the ensemble, λ, ε, the population and its sweeps.
TIMED = {
    "The preset anderson-regular, every other width": [
        f"Regular(n=inf, c=3, weights='unit', width={width}), linspace(-6, 6, 49), 0.05, 1000, 60"
        for width in (1, 3, 5, 7, 9, 12, 16, 18)
    ],
    "3-regular, W = 12, 24 points, 10,000 members": [
        "Regular(n=inf, c=3, weights='unit', width=12), linspace(0, 6, 24), 0.05, 10_000, 100"
    ],
    "Poisson, c = 4, Gaussian, 16 points, 10,000 members": [
        "Poisson(n=inf, c=4, weights='gaussian'), linspace(0, 4, 16), 0.05, 10_000, 100"
    ],
    "3-regular, W = 18, one point, 10,000 members": [
        "Regular(n=inf, c=3, weights='unit', width=18), linspace(0, 0, 1), 0.05, 10_000, 200"
    ],
}
TIMER = """
import sys, time
from numpy import inf, linspace
from dcavity.ensembles import Poisson, Regular
from dcavity.infinite import solve_population
from dcavity.solvers.request import Request
for line in sys.stdin:
    ensemble, lam, epsilon, *size = eval(line)
    start = time.process_time()
    solve_population(ensemble, Request(lam=lam, epsilon=epsilon, localization=True), *size)
    print(time.process_time() - start, flush=True)
"""


def solve(
    subject: str, ensemble: Ensemble, lam: float, population: int, sweeps: int, seed: int = 0
) -> tuple[float, float]:
    """Λ or `growth`, and its error."""
    request = Request(lam=np.array([lam], float), seed=seed)
    found = Part(subject, ensemble, request, population, sweeps).solve()
    name = "transfer_eigenvalue" if subject == "transfer" else subject
    return found[name].item(), found[f"{name}_stderr"].item()


def table(header: list[str], rows: dict[str, list[str]]) -> None:
    print("|", " | ".join(header), "|\n|---|" + "--:|" * (len(header) - 1))
    for name, cells in rows.items():
        print("|", " | ".join([name, *cells]), "|")


def edge() -> None:
    """The time is that of a whole population, with its densities and `growth`."""

    def point(width: float, seed: int) -> list[float]:
        request = Request(lam=np.zeros(1), epsilon=0.05, localization=True, seed=seed)
        found = solve_population(ANDERSON.at(width=width), request, 4000, 80)
        return [found[f"transfer_eigenvalue{part}"].item() for part in ("", "_stderr")]

    point(18, 2)  # compiles
    widths, start = [18.1, 18.25], time.process_time()
    values, errors = np.transpose([point(width, seed) for seed, width in enumerate(widths)])
    seconds = (time.process_time() - start) / len(widths)
    slope = np.diff(values).item() / np.diff(widths).item()
    crossing, error = widths[0] + (1 - values[0]) / slope, errors.max() / -slope
    print(f"W = {crossing:.3f} ± {error:.3f}, at {seconds:.2f} s a point on one core")


def convergence() -> None:
    sizes, rows, usual = (
        [(1000, 4), (100_000, 4), (100_000, 16), (100_000, 32)],
        {},
        transfer.FINEST,
    )
    for name, (ensemble, lam) in CASES.items():
        rows[name] = [f"{lam:g}"]
        for population, transfer.FINEST in sizes:
            rows[name].append(
                "{:.4f} ± {:.4f}".format(*solve("transfer", ensemble, lam, population, 40))
            )
    transfer.FINEST = usual
    table(["Ensemble", "λ", *(f"{size:,} members, {parts} parts" for size, parts in sizes)], rows)


def errors() -> None:
    rows = {}
    for name, (ensemble, lam) in CASES.items():
        truth, its_error = solve("transfer", ensemble, lam, 50_000, 60, 99)
        runs = [solve("transfer", ensemble, lam, 1000, 60, seed) for seed in range(12)]
        values, stated = np.transpose(runs)
        deviations = abs(values - truth) / np.hypot(stated, its_error)
        rows[name] = [f"{(deviations < 2).sum()} of {len(runs)}", f"{deviations.max():.1f} σ"]
    table(["Ensemble", "Within two errors", "Worst"], rows)


def growth() -> None:
    sweeps, rows = {100: 2000, 1000: 1000, 10_000: 300, 100_000: 100}, {}
    for name, (ensemble, low, high) in EDGES.items():
        lam = optimize.brentq(
            lambda lam, ensemble=ensemble: np.log(solve("transfer", ensemble, lam, 2000, 40)[0]),
            *(low, high),
            rtol=1e-3,
        )
        found = [solve("growth", ensemble, lam, *size) for size in sweeps.items()]
        rows[name] = [f"{lam:.2f}", *("{:+.3f} ± {:.3f}".format(*each) for each in found)]
    table(["Ensemble", "Λ = 1 at λ", *(f"{size:,} members" for size in sweeps)], rows)


def speed(other_python: str) -> None:
    """The two installations take turns, so that both see the same load."""

    def seconds(timer: subprocess.Popen[str], call: str) -> float:
        assert timer.stdin and timer.stdout
        print(call, file=timer.stdin, flush=True)
        return float(timer.stdout.readline())

    def start(python: str) -> subprocess.Popen[str]:
        pipe, elsewhere = subprocess.PIPE, tempfile.gettempdir()
        command = [python, "-c", TIMER]
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=elsewhere)

    with start(other_python) as other, start(sys.executable) as this:
        for timer in other, this:  # compiles
            seconds(timer, "Poisson(n=inf, c=3, width=1), linspace(0, 0, 1), 0.05, 100, 40")
        rows = {}
        for name, calls in TIMED.items():
            theirs, ours = np.sum([[seconds(t, call) for t in (other, this)] for call in calls], 0)
            rows[name] = [f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.1f}"]
    table(["With localization", "Other, s", "This, s", "Ratio"], rows)


def main() -> None:
    studies = {study.__name__: study for study in (edge, convergence, errors, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=studies, default=[*studies])
    parser.add_argument("--against", metavar="PYTHON", help="with a bare --only, nothing else runs")
    arguments = parser.parse_args()
    for name in arguments.only:
        studies[name]()
        print(flush=True)
    if arguments.against:
        speed(arguments.against)


if __name__ == "__main__":
    main()
