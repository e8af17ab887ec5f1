"""One population at one point of a sweep: whether it can be solved, its cost and its arrays."""

import numpy as np

from dcavity.ensembles import Ensemble
from dcavity.errors import InputError
from dcavity.infinite.recursions import EnsembleRecursion
from dcavity.solvers.request import Arrays, Cost, Progress, Request


def _recursion(ensemble: Ensemble, population: int) -> EnsembleRecursion:
    giant = getattr(ensemble, "component", None) == "giant"
    return EnsembleRecursion(ensemble, population, split=giant)


def refusal(ensemble: Ensemble, request: Request) -> str:
    """Why the limit cannot treat one point of a sweep as asked, or nothing if it can."""
    if not request.epsilon:
        return "population dynamics needs epsilon > 0"
    try:
        recursion = _recursion(ensemble, 1)
    except InputError as error:
        return str(error)
    if not recursion.tree.shares.any():
        return f"component = 'giant', but as N → ∞ there is none in {ensemble!r}"
    return ""


def population_cost(ensemble: Ensemble, request: Request, population: int, sweeps: int) -> Cost:
    """What `solve_population` takes on one core."""
    members = population * _recursion(ensemble, population).components.size
    steps = 1.5 * sweeps * members * (1 + 3 * request.localization)
    return Cost(steps * 4e-9 * (40 + request.lam.size), members * (500 + 32 * request.lam.size))


def solve_population(
    ensemble: Ensemble,
    request: Request,
    population: int,
    sweeps: int,
    progress: Progress | None = None,
) -> Arrays:
    """The variables of one population, each with the error that its own sweeps show."""
    from dcavity.solvers.population.estimates import estimate
    from dcavity.solvers.population.growth import growth

    lam, z = request.lam, request.lam - 1j * request.epsilon
    found = estimate(
        _recursion(ensemble, population), z, sweeps, request.seed, request.localization
    )
    found["reliable"] = ~(found["few_members"] | found["drifting"])
    found["converged"] = np.isfinite(found["rho"])
    found["sweeps"] = np.full(lam.size, sweeps, np.int32)
    missing = ["green_real", "log_det", "integrated"] * request.resolvent
    if request.localization:
        split = EnsembleRecursion(ensemble, population, split=True)
        found |= growth(split, lam, sweeps, request.seed)
        found["rho_by_degree"] = np.full((request.max_degree + 1, lam.size), np.nan)
        found["has_states"] = np.ones(lam.size, bool)
        missing += ["transfer_eigenvalue", "transfer_eigenvalue_stderr"]
    return found | {name: np.full(lam.size, np.nan) for name in missing}
