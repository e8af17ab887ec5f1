"""Print the table of docs/localization.md: where `growth` changes sign, by the population's size.

The model is the 3-regular graph with unit weights and uniform disorder, at λ = 0. `growth` is that
of `infinite_size_density`, computed here without the densities, which would take most of the time.
"""

import argparse

import numpy as np

from dcavity.ensembles import Regular
from dcavity.infinite.recursion import EnsembleRecursion
from dcavity.solvers.population.growth import growth

WIDTHS = np.array([15.5, 17.0, 18.5])
SWEEPS = {10**3: 40_000, 10**4: 10_000, 10**5: 1000, 10**6: 400}


def rate(width: float, population: int, seed: int) -> list[float]:
    ensemble = Regular(n=4, c=3, weights="unit", width=width)
    recursion = EnsembleRecursion(ensemble, population, split=True)
    found = growth(recursion, np.zeros(1), SWEEPS[population], seed)
    return [found[name].item() for name in ("growth", "growth_stderr")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, nargs="+", choices=SWEEPS, default=[*SWEEPS])
    print("| `population` | `sweeps` |", *(f"W = {w:g} |" for w in WIDTHS), "Zero at W |")
    print("|--:" * (len(WIDTHS) + 3) + "|")
    for population in parser.parse_args().populations:
        # A seed for each width, so that the errors are independent.
        rates, errors = np.transpose([rate(w, population, seed) for seed, w in enumerate(WIDTHS)])
        line, covariance = np.polyfit(np.log(WIDTHS), rates, 1, w=1 / errors, cov="unscaled")
        ln_zero = -line[1] / line[0]
        gradient = np.array([ln_zero, 1]) / line[0]
        zero, error = np.exp(ln_zero), np.exp(ln_zero) * np.sqrt(gradient @ covariance @ gradient)
        cells = [
            f"{value:+.3f} ± {sigma:.3f} |" for value, sigma in zip(rates, errors, strict=True)
        ]
        print(f"| {population:,} | {SWEEPS[population]:,} |", *cells, f"{zero:.2f} ± {error:.2f} |")


if __name__ == "__main__":
    main()
