"""The cavity method at its default tolerance against tight solves, on hard cases.

    python analysis/benchmarks/tolerance.py [SEEDS]

Errors are in units of `tol`: the promise is 1 for the total, and 100 for each point and node.
"""

import sys

import numpy as np

from dcavity.ensembles import Covariance, Lattice, Poisson, PowerLaw, Regular
from dcavity.operators import build_operator
from dcavity.solvers.request import Request
from dcavity.solvers.solving import solve

TOL = 1e-6
WIDE, EDGE = np.linspace(-4.4, 4.5, 48), 8**0.5 + np.linspace(-0.02, 0.02, 16)
LEVY = {"distribution": "pareto", "b": 1.0}
CASES = {
    "Poisson, ±1": (Poisson(n=1000, c=3), WIDE),
    "Poisson, N = 20,000": (Poisson(n=20_000, c=3), WIDE[24:]),
    "Poisson, N = 300,000": (Poisson(n=300_000, c=3), WIDE[24::3]),
    "Regular, N = 50,000, W = 4": (Regular(n=50_000, c=3, width=4), WIDE[24::2]),
    "Poisson, N = 100": (Poisson(n=100, c=3), WIDE),
    "Gaussian, c = 1.5": (Poisson(n=2000, c=1.5, weights="gaussian"), WIDE / 2),
    "Hubs": (PowerLaw(n=2000, exponent=2.1, k_max=300, weights="unit"), 3 * WIDE),
    "Hubs, Laplacian": (
        PowerLaw(n=1000, exponent=2.2, k_max=80, weights="unit", operator="laplacian"),
        2 * WIDE + 9,
    ),
    "Disorder, W = 12": (Regular(n=1000, c=3, weights="unit", width=12), 2 * WIDE),
    "Disorder, W = 30": (Regular(n=1000, c=3, weights="unit", width=30), 4 * WIDE),
    "Heavy tails": (Poisson(n=1000, c=4, weights=LEVY), 5 * WIDE),
    "Band edge": (Regular(n=1000, c=3), EDGE),
    "Band edge, c = 6": (Regular(n=1000, c=6), EDGE - 8**0.5 + 20**0.5),
    "Band edge, W = 0.1": (Regular(n=1000, c=3, width=0.1), EDGE),
    "Diluted lattice": (Lattice(n=900, dimensions=2, dilution=0.2, weights="bimodal"), WIDE),
    "Covariance": (Covariance(n=1000, d=6, alpha=0.5), WIDE / 2 + 2.21),
}


def errors(operator, **options):
    """In units of TOL: the total, the worst point, and the worst node."""
    nodes = np.arange(operator.size)
    tight = solve(operator, Request(tol=1e-12, nodes=nodes, **options)).arrays
    total = solve(operator, Request(**options)).arrays["rho"]
    local = solve(operator, Request(nodes=nodes, **options)).arrays["rho_local"]
    rho, true_local = tight["rho"], tight["rho_local"]
    return (
        np.nansum(np.abs(total - rho)) / (np.nansum(rho) or 1) / TOL,
        np.nanmax(np.abs(total - rho) / np.where(rho > 0, rho, 1)) / TOL,
        np.nanmax(np.abs(local - true_local) / np.where(true_local > 0, true_local, 1)) / TOL,
    )


def main():
    seeds = int(sys.argv[1]) if sys.argv[1:] else 2
    print("| Case | Total | Worst point | Worst node |\n|---|--:|--:|--:|")
    for name, (ensemble, lam) in CASES.items():
        found = [
            errors(
                build_operator(ensemble.sample(seed), ensemble.solved_as), lam=lam, epsilon=epsilon
            )
            for seed in range(seeds)
            for epsilon in (0.05, 0.005, 1e-5, 0)
        ]
        print(f"| {name} |", " | ".join(f"{x:.2g}" for x in np.max(found, axis=0)), "|", flush=True)


if __name__ == "__main__":
    main()
