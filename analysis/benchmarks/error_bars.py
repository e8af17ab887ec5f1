"""Do the error bars of one population's densities cover the truth wherever it has no doubt?

Small runs with many seeds are compared with one run of forty times as many roots, or with Lloyd's
exact result. The table counts the unflagged points within two standard errors, 95 % at best.
"""

import argparse

import numpy as np
import xarray as xr

from dcavity import laws
from dcavity.ensembles import BlockModel, Covariance, Poisson, Regular
from dcavity.infinite.populations import Part
from dcavity.solvers.request import Request

N = np.inf
SMALL, LARGE = {"population": 1000, "sweeps": 100}, {"population": 20_000, "sweeps": 200}
PARETO = {"distribution": "pareto", "b": 1.5}
GAMMA = {"distribution": "gamma", "a": 2}
BLOCKS = {"fractions": [1, 3], "affinity": [[8, 1], [1, 2]]}
LLOYD = Regular(n=N, c=3, disorder="cauchy", width=0.5)
# The ensemble, ε, and the last of eight values of λ, which lies beyond the bulk of the spectrum.
CASES = {
    "3-regular, Cauchy disorder": (LLOYD, 1e-8, 10),
    "3-regular, W = 5": (Regular(n=N, c=3, width=5), 1e-8, 5),
    "3-regular, W = 20": (Regular(n=N, c=3, width=20), 1e-8, 12),
    "Poisson c = 4, Gaussian": (Poisson(n=N, c=4, weights="gaussian"), 1e-5, 3.6),
    "Poisson c = 3, Pareto": (Poisson(n=N, c=3, weights=PARETO), 1e-6, 50),
    "Laplacian, gamma": (Poisson(n=N, c=3, weights=GAMMA, operator="laplacian"), 1e-6, 40),
    "Covariance, Gaussian": (Covariance(n=N, d=3, alpha=0.6, weights="gaussian"), 1e-6, 10),
    "Poisson c = 3, ±1": (Poisson(n=N, c=3), 1e-5, 4.7),
    "Giant of two blocks, ±1": (BlockModel(n=N, **BLOCKS, component="giant"), 0.01, 4.7),
}
NAMES = "rho", "rho_typical", "ipr"


def deviations(case: str, seeds: int) -> xr.Dataset:
    """(value − truth) / error for each seed and λ, and NaN where the point is flagged."""
    ensemble, epsilon, last = CASES[case]
    lam = np.linspace(0.07, 1, 8) * last

    def limit(seed: int, size: dict[str, int]) -> xr.Dataset:
        request = Request(lam=lam, epsilon=epsilon, localization=True, seed=seed)
        found = Part("density", ensemble, request, **size).solve()
        return xr.Dataset({name: ("lam", v) for name, v in found.items() if v.ndim == 1})

    runs = xr.concat([limit(seed, SMALL) for seed in range(seeds)], "seed")
    truth = limit(seeds, LARGE)
    if ensemble == LLOYD:
        truth["rho"][:], truth["rho_stderr"][:] = laws.kesten_mckay(lam, 3, epsilon=0.5), 0
    errors = {name: np.hypot(runs[f"{name}_stderr"], truth[f"{name}_stderr"]) for name in NAMES}
    found = xr.Dataset({name: (runs[name] - truth[name]) / errors[name] for name in NAMES})
    return found.where(~(runs.few_members | runs.drifting))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    print("| Ensemble | ε | Flagged |", " | ".join(f"`{name}` (worst)" for name in NAMES), "|")
    print("|---|--:|--:|" + "--:|" * len(NAMES))
    for case, (_, epsilon, _) in CASES.items():
        found = abs(deviations(case, seeds))
        cells = [
            f"{float((found[name] < 2).sum() / found[name].count()):.0%} "
            f"({float(found[name].max()):.1f} σ)"
            for name in NAMES
        ]
        flagged = float(found.rho.isnull().mean())
        print(f"| {case} | {epsilon:g} | {flagged:.0%} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
