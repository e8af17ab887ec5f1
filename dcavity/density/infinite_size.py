"""`infinite_size_density`: one population at each point of a sweep, without a store."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool

from dcavity.console import progress_bar
from dcavity.density.spectrum import checked_grid
from dcavity.diagnostics import findings
from dcavity.diagnostics.populations import population_findings
from dcavity.diagnostics.surprises import warn_of_surprises
from dcavity.ensembles import Ensemble, as_ensemble
from dcavity.errors import InputError
from dcavity.experiment.model import Limit
from dcavity.infinite.populations import Part, parts_of, refusal, solve_parts
from dcavity.results import build
from dcavity.settings import Integer, Real, listed, plain, require_distinct
from dcavity.solvers.request import Arrays, Request
from dcavity.variables import POPULATION


class _Settings(Limit):
    epsilon: tuple[Annotated[Real, Field(gt=0)], ...]
    seed: Annotated[Integer, Field(ge=0)]
    localization: StrictBool
    resolvent: StrictBool
    max_degree: Annotated[Integer, Field(ge=1, le=10**4)]


def infinite_size_density(
    ensemble: Ensemble | Mapping[str, Any],
    lam: ArrayLike,
    *,
    epsilon: float | ArrayLike | Mapping[str, Any],
    localization: bool = False,
    resolvent: bool = False,
    max_degree: int = 10,
    seed: int = 0,
    population: int = 10_000,
    sweeps: int = 200,
    client: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Compute an ensemble's density as N → ∞, by population dynamics.

    It solves one population at each point, on all cores, and keeps nothing on disk. For a store,
    several populations or batch jobs, `run` an experiment with n = inf.

    Parameters
    ----------
    ensemble : Ensemble or dict
        `Poisson`, `Regular`, `DegreeTable`, `PowerLaw`, `PlantedPartition`, `BlockModel` or
        `Covariance`. Its `n` plays no part, and may be ``inf``. A swept parameter becomes a
        dimension.
    lam : array_like
        The values of λ.
    epsilon : float, list of float or range
        The Lorentzian half-width, which must be positive. It can be tiny if the disorder or the
        weights have a continuous distribution. A list becomes a dimension.
    localization : bool
        Also give `rho_typical`, `ipr`, `ipr_void`, `rho_by_degree`, `ln_rho_histogram`, and at
        ε = 0 `transfer_eigenvalue`, `has_states` and `growth`. States are extended where there are
        any and `transfer_eigenvalue` is above 1: see ``result.dcavity.mobility_edge``.
    resolvent : bool
        Also give `green_real`, `log_det` and `integrated`.
    max_degree : int
        `rho_by_degree` collects this degree and all higher ones in its last entry.
    seed : int
        The result depends on the seed, but not on the client or the rest of the grid.
    population : int
        The number of messages, for each block of nodes. Near a mobility edge `rho_typical`, `ipr`
        and `growth` depend on it, by more than their errors.
    sweeps : int
        The number of recorded renewals of the population. Half as many come first, to settle it.
    client : distributed.Client, optional
        Spread the grid over this cluster.
    progress : bool
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        `rho` and the variables asked for, each with a standard error such as `rho_stderr`, and
        `reliable`. Errors at neighbouring λ are correlated, because all λ share random numbers.

    Warns
    -----
    AccuracyWarning
        Where a few members carry a mean, or the population has not settled. `reliable` is false
        at those points. Also where `transfer_eigenvalue` is `unresolved`, or is above 1 without
        states. The attribute ``warnings`` keeps all of these.

    Examples
    --------
    >>> from dcavity.ensembles import Regular
    >>> graph = Regular(n=np.inf, c=3)
    >>> result = infinite_size_density(graph, [0.0], epsilon=0.001, population=100)
    >>> round(result.rho.item(), 3)  # Kesten–McKay
    0.15
    """
    ensemble, grid, epsilon = as_ensemble(ensemble), checked_grid(lam), listed("epsilon", epsilon)
    options: dict[str, Any] = {"localization": localization, "resolvent": resolvent}
    options |= {"max_degree": max_degree, "seed": seed}
    epsilons: Any = epsilon if isinstance(epsilon, list) else [epsilon]
    settings = _Settings(epsilon=epsilons, population=population, sweeps=sweeps, **options)
    require_distinct("epsilon", settings.epsilon)
    options, parts = settings.model_dump(include=set(options)), []
    for _, point in ensemble.points():
        for k, value in enumerate(settings.epsilon):
            request = Request(lam=grid, epsilon=value, **options)
            if reason := refusal(point, request):
                raise InputError(reason)
            parts += parts_of(point, request, settings.population, settings.sweeps, is_first=k == 0)
    warn_of_surprises(ensemble)
    with progress_bar("population dynamics") if progress else nullcontext() as update:
        solved = solve_parts(parts, None, update, client)

    parameters = {name: plain(value) for name, value in ensemble.parameters().items()}
    if "n" not in ensemble.swept:
        del parameters["n"]
    parameters["epsilon"] = np.array(epsilon, float)
    sweep = tuple(map(len, ensemble.swept.values()))
    arrays = _stacked(parts, solved, sweep, np.shape(epsilon))
    recorded = settings.model_dump(include={"seed", "population", "sweeps"})
    attrs = {"ensemble": ensemble.kind} | recorded
    result = build(arrays, request, attrs=attrs, parameters=parameters, kind=POPULATION)
    if doubts := population_findings(result):
        result.attrs[findings.ATTRIBUTE] = findings.to_json(doubts)
        findings.warn(doubts)
    result["reliable"] = ~(result["few_members"] | result["drifting"])
    return result.drop_vars(["few_members", "drifting", "converged", "sweeps"])


def _stacked(
    parts: Sequence[Part],
    solved: Sequence[Arrays],
    sweep: tuple[int, ...],
    epsilons: tuple[int, ...],
) -> Arrays:
    """Each variable along the axes of the sweep, and along that of ε if it depends on ε."""
    rows, leading = defaultdict(list), {}
    for part, arrays in zip(parts, solved, strict=True):
        for name, values in arrays.items():
            rows[name].append(values)
            leading[name] = sweep + epsilons if part.subject == "density" else sweep
    return {name: np.reshape(each, leading[name] + each[0].shape) for name, each in rows.items()}
