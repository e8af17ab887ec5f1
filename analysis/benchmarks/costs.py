"""Refit the constants of dcavity/solvers/costs.py to this machine.

    python analysis/benchmarks/costs.py [WORD ...]

It times some sixty small jobs, or those with a WORD in their name, in about two minutes. It prints
each beside its model, and then the constants that fit best. A model is a sum of constants times
counts, so doubling one constant shows its count. Constants that the jobs cannot tell apart stay
near their present values.
"""

import sys
import time
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from dcavity import Experiment
from dcavity.ensembles import Poisson, Regular
from dcavity.operators import build_operator
from dcavity.sample import sample_cost, solve_sample
from dcavity.solvers import costs, extremes, solving
from dcavity.solvers.request import Outline, Request

LAM = np.linspace(-4.5, 4.5, 200)
NAMES = [name for name in vars(costs) if name.isupper()]
# Changing a constant by a factor weighs this much beside missing a job by that factor.
RELUCTANCE = 0.3


def poisson(n, c=3):
    return Poisson(n=n, c=c).sample(0)


def lattice(*sides):
    matrix = sp.csr_array((1, 1))
    for side in sides:
        matrix = sp.kronsum(matrix, sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1]))
    return matrix


def with_flux(matrix):
    upper = sp.triu(matrix) * (0.6 + 0.8j)
    return upper + upper.conj().T


def solve_job(matrix, **options):
    """A job is a function that does it, and one that gives its modelled seconds."""
    request = replace(Request(lam=LAM, epsilon=0.05), **options)
    operator = build_operator(matrix)
    return (
        lambda: solving.solve(replace(operator), request),  # a copy has nothing cached
        lambda: solving.cost(Outline.of(operator), request).seconds,
    )


def extremes_job(ensemble):
    operator = build_operator(ensemble.sample(0))
    return (
        lambda: extremes.solve(replace(operator), 5),
        lambda: extremes.cost(Outline.of(operator), 5).seconds,
    )


def sample_job(n, points, **settings):
    grid = {"start": -4, "stop": 4, "points": points}
    study = Experiment(ensemble=Poisson(n=n, c=3), grid=grid, epsilon=0.05, samples=1, **settings)
    return (
        lambda: solve_sample(study, study.ensemble, 0),
        lambda: sample_cost(study, study.ensemble).seconds,
    )


def jobs():
    by_method = {
        "cavity": {f"Poisson {n}": poisson(n) for n in (1000, 10**5)},
        "elimination": {"Poisson 1000": poisson(1000), "trees": poisson(10**4, 0.9)},
        "lanczos": {"Poisson 1000": poisson(1000), "lattice 50²": lattice(50, 50)},
        "exact": {"Poisson 1000": poisson(1000), "trees": poisson(10**4, 0.5)},
    }
    for method, matrices in by_method.items():
        for name, matrix in matrices.items():
            yield f"{method}, {name}", solve_job(matrix, method=method)
            for option in ("resolvent", "localization"):
                yield (
                    f"{method}, {name}, {option}",
                    solve_job(matrix, method=method, **{option: True}),
                )
    few = {"lam": np.linspace(0.1, 4, 8)}
    for method, name, matrix, options in (
        ("cavity", "scipy", poisson(1000), {"engine": "scipy"} | few),
        ("elimination", "tiny", lattice(5, 5), {}),
        ("elimination", "lattice 200²", lattice(200, 200), few),
        ("elimination", "lattice 14³", lattice(14, 14, 14), few),
        ("elimination", "local", lattice(40, 40), {"nodes": np.arange(1600)}),
        ("elimination", "complex", with_flux(lattice(40, 40)), {}),
        ("elimination", "32 digits", lattice(30, 30), {"localization": True, "epsilon": 1e-6}),
        ("lanczos", "tiny", lattice(5, 5), {}),
        ("lanczos", "Poisson 1e5", poisson(10**5), {}),
        ("lanczos", "Poisson 1e6", poisson(10**6), {"epsilon": 0.3}),
        ("lanczos", "complex", with_flux(poisson(1500, 6)), {}),
        ("exact", "tiny", lattice(5, 5), {}),
        ("exact", "Poisson 300", poisson(300, 6), {}),
        ("exact", "Poisson 2500", poisson(2500, 6), {}),
        ("exact", "Poisson 5200", poisson(5200, 8), {}),
        ("exact", "lattice 30²", lattice(30, 30), {}),
        ("exact", "lattice 60²", lattice(60, 60), {}),
        ("exact", "local", poisson(400, 6), {"nodes": np.arange(400)}),
    ):
        yield f"{method}, {name}", solve_job(matrix, method=method, **options)
    for n in (1000, 20_000):
        yield f"extremes, Poisson {n}", extremes_job(Poisson(n=n, c=3))
        yield f"extremes, regular {n}", extremes_job(Regular(n=n, c=3))
    for n in (100, 10**5):
        yield f"sample, Poisson {n}", sample_job(n, 8)
    for points, size in ((8, 1000), (8, 10_000), (64, 3000)):
        limit = {"population": size, "sweeps": 100}
        yield f"population of {size}, {points} points", sample_job(np.inf, points, limit=limit)


def seconds_of(run):
    """The least of a few runs. Only the first may have compiled something."""
    times = []
    while len(times) < 2 or (len(times) < 7 and sum(times) < 0.3):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times)


def terms_of(model):
    """The seconds that each constant contributes."""
    whole, terms = model(), []
    for name in NAMES:
        value = getattr(costs, name)
        setattr(costs, name, 2 * value)
        terms.append(model() - whole)
        setattr(costs, name, value)
    return terms


def refit(terms, measured):
    """The factors on the constants that bring the models closest to the clock, in ratio."""

    def misfit(log_factors):
        return np.r_[np.log(terms @ np.exp(log_factors) / measured), RELUCTANCE * log_factors]

    return np.exp(least_squares(misfit, np.zeros(len(NAMES))).x)


def main(words):
    terms, measured = [], []
    print("| Job | Time | Model | Ratio |\n|---|--:|--:|--:|")
    for name, (run, model) in jobs():
        if not words or any(word in name for word in words):
            measured.append(seconds := seconds_of(run))
            terms.append(terms_of(model))
            print(f"| {name} | {seconds:.3g} s | {model():.3g} s | {seconds / model():.2f} |")
    terms = np.array(terms)
    factors = refit(terms, measured)
    weights = (terms / terms.sum(axis=1, keepdims=True)).max(axis=0)
    for name, factor, weight in zip(NAMES, factors, weights, strict=True):
        note = f"{factor:.2f} of the present value" if weight > 0.05 else "no job depends on it"
        print(f"{name} = {factor * getattr(costs, name):.2g}  # {note}")
    for label, modelled in (("now", terms.sum(axis=1)), ("refitted", terms @ factors)):
        ratios = measured / modelled
        print(f"Time over model, {label}: {ratios.min():.2f} to {ratios.max():.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
