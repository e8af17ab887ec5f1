"""`infinite_size_density`: an ensemble's density in the limit N → ∞."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool

from dcavity.density.spectrum import checked_grid
from dcavity.ensembles import Ensemble, as_ensemble
from dcavity.ensembles.surprises import warn_of_surprises
from dcavity.errors import AccuracyWarning, InputError
from dcavity.infinite.recursions import EnsembleRecursion
from dcavity.infinite.tasks import Study, solve_all
from dcavity.settings import Integer, Real, Settings, listed, plain, require_distinct
from dcavity.solvers.population.estimates import estimate
from dcavity.solvers.population.growth import growth
from dcavity.variables import LN_RHO, VARIABLES

_DOUBTS = {
    "few_members": "a few members of the population carry the mean, so the values and their errors "
    "are probably too small. Raise epsilon, or population and sweeps",
    "drifting": "the population is still drifting. Raise sweeps",
}


class _Settings(Settings):
    epsilon: tuple[Annotated[Real, Field(gt=0)], ...]
    seed: Annotated[Integer, Field(ge=0)]
    population: Annotated[Integer, Field(ge=100, le=10**9)]
    sweeps: Annotated[Integer, Field(ge=40, le=10**6)]
    localization: StrictBool


def infinite_size_density(
    ensemble: Ensemble | Mapping[str, Any],
    lam: ArrayLike,
    *,
    epsilon: float | ArrayLike | Mapping[str, Any],
    localization: bool = False,
    seed: int = 0,
    population: int = 10_000,
    sweeps: int = 200,
    client: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Compute an ensemble's density as N → ∞, by population dynamics.

    Parameters
    ----------
    ensemble : Ensemble or dict
        `Poisson`, `Regular`, `DegreeTable`, `PowerLaw`, `PlantedPartition`, `BlockModel` or
        `Covariance`. Its `n` plays no part. A swept parameter becomes a dimension.
    lam : array_like
        The values of λ.
    epsilon : float, list of float or range
        The Lorentzian half-width, which must be positive. It can be tiny if the disorder or the
        weights have a continuous distribution. A list becomes a dimension.
    localization : bool
        Also give `rho_typical`, `ipr`, `ln_rho_histogram` and `growth`. The last is the growth
        rate of small imaginary parts at ε = 0, positive where states are extended.
    seed : int
        The result depends on the seed, but not on the client or the rest of the grid.
    population : int
        The number of messages, for each block of nodes. Near a mobility edge all but `rho` depend
        on it, by more than their errors.
    sweeps : int
        The number of measured renewals of the population. Half as many come first, unmeasured.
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
        at those points.

    Examples
    --------
    >>> from dcavity.ensembles import Regular
    >>> result = infinite_size_density(Regular(n=4, c=3), [0.0], epsilon=0.001, population=100)
    >>> round(result.rho.item(), 3)  # Kesten–McKay
    0.15
    """
    ensemble, grid, epsilon = as_ensemble(ensemble), checked_grid(lam), listed("epsilon", epsilon)
    epsilons: Any = epsilon if isinstance(epsilon, list) else [epsilon]
    settings = _Settings(
        epsilon=epsilons, seed=seed, population=population, sweeps=sweeps, localization=localization
    )
    require_distinct("epsilon", settings.epsilon)
    points = [point for _, point in ensemble.points()]
    z = (grid - 1j * np.array(settings.epsilon)[:, None]).ravel()
    studies = [study for point in points for study in _studies(point, z, grid, settings)]
    warn_of_surprises(ensemble)
    found = solve_all(studies, client, progress)

    coords: dict[str, Any] = {name: plain(value) for name, value in ensemble.parameters().items()}
    if "n" not in ensemble.swept:
        del coords["n"]
    coords |= {"epsilon": np.array(epsilon, float), "lam": grid}
    if localization:
        coords["ln_rho"] = LN_RHO
    attrs = {"ensemble": ensemble.kind} | settings.model_dump(exclude={"epsilon", "localization"})
    result = xr.Dataset(coords=coords, attrs=attrs)
    for name, values in found.items():
        own = VARIABLES.get(name.removesuffix("_stderr"), VARIABLES["rho"]).dims[:-1]
        by_epsilon = ["epsilon"] * (isinstance(epsilon, list) and not name.startswith("growth"))
        dims = [*ensemble.swept, *own, *by_epsilon, "lam"]
        variable = xr.Variable(dims, values.reshape([result.sizes[dim] for dim in dims]))
        result[name] = variable.transpose(..., *own, "lam")
    return _with_doubts(result)


def _studies(point: Ensemble, z: np.ndarray, lam: np.ndarray, settings: _Settings) -> list[Study]:
    giant = getattr(point, "component", None) == "giant"
    recursion = EnsembleRecursion(point, settings.population, split=giant)
    if not recursion.tree.shares.any():
        raise InputError(f"component = 'giant', but as N → ∞ there is none in {point!r}")
    options = settings.sweeps, settings.seed
    studies = [Study(estimate, recursion, z, *options, {"localization": settings.localization})]
    if settings.localization:
        split = EnsembleRecursion(point, settings.population, split=True)
        studies.append(Study(growth, split, lam, *options, {}))
    return studies


def _with_doubts(result: xr.Dataset) -> xr.Dataset:
    """Warn of the flagged points, and keep one flag for them."""
    for name, doubt in _DOUBTS.items():
        if (flags := result[name]).any():
            example = flags.isel(dict(zip(flags.dims, np.argwhere(flags.values)[0], strict=True)))
            place = ", ".join(f"{dim} = {_short(example[dim].item())}" for dim in flags.dims)
            warnings.warn(
                f"At {int(flags.sum()):,} of {flags.size:,} points, such as {place}, {doubt}. "
                "`reliable` is false there.",
                AccuracyWarning,
                stacklevel=3,
            )
    doubted = result["few_members"] | result["drifting"]
    return result.drop_vars(_DOUBTS).assign(reliable=~doubted)


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
