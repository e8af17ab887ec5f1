"""An experiment: what to draw, how often, and what to compute for each sample."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, StrictBool, model_validator

from dcavity.ensembles import Ensemble, as_ensemble
from dcavity.errors import InputError
from dcavity.experiment.grid import Grid, as_grid
from dcavity.settings import Integer, Real, Settings, listed, plain, require_distinct
from dcavity.solvers.request import Request
from dcavity.solvers.solving import require_answerable
from dcavity.variables import asked_for

# A parameter becomes a coordinate beside these dimensions, and the results of ds.dcavity.
_RESERVED = frozenset(
    {"sample", "lam", "epsilon", "index", "peak", "degree"}
    | {"samples", "order", "moment", "distance", "noise", "noise_std", "compared", "pool"}
)


_Epsilon = Annotated[Real, Field(ge=0)]


class Experiment(Settings):
    """The settings of a run. They mirror the TOML file, key for key.

    Parameters
    ----------
    samples : int
        How many matrices to draw for each combination of swept parameters.
    ensemble : Ensemble or dict
        What to draw.
    grid : dict or array_like
        ``start``, ``stop`` and ``points`` of the λ grid, and ``spacing="log"`` for a logarithmic
        one. Or its ``values``.
    epsilon : float, list of float or range
        The Lorentzian half-width. Zero gives the continuous part of the density alone.
    seed : int
        The root of all random streams.
    method : {"cavity", "elimination", "lanczos", "exact", "auto"}
        As for `spectral_density`. All but the cavity method need ε > 0.
    resolvent : bool
        Also store `green_real`, `log_det` and `integrated`.
    diagonalize : bool
        Also store each matrix's eigenvalues.
    peaks : list of float
        Also store the weight of the Dirac peak at each of these λ.
    localization : bool
        Also store `rho_typical`, `ipr`, `rho_by_degree` and `ln_rho_histogram`.
    max_degree : int
        The density by degree collects this degree and all higher ones in its last entry.
    tol : float
        The relative change of every message at which the iteration stops.
    engine : {"numba", "scipy"}
        The implementation of the cavity recursion. `peaks` always use numba, which alone is quick
        enough on their slowest modes.

    Examples
    --------
    >>> from dcavity.ensembles import Poisson
    >>> grid = {"start": -4.5, "stop": 4.5, "points": 200}
    >>> Experiment(samples=100, epsilon=0.01, ensemble=Poisson(n=1000, c=[3, 4]), grid=grid).seed
    0
    """

    samples: Annotated[Integer, Field(ge=1)]
    seed: Annotated[Integer, Field(ge=0)] = 0
    epsilon: _Epsilon | tuple[_Epsilon, ...] = 0.0
    method: str = "cavity"
    resolvent: StrictBool = False
    diagonalize: StrictBool = False
    peaks: tuple[Real, ...] = ()
    localization: StrictBool = False
    max_degree: Annotated[Integer, Field(ge=1, le=10**4)] = 10
    tol: Annotated[Real, Field(ge=1e-14, le=1e-2)] = 1e-6
    engine: Literal["numba", "scipy"] = "numba"
    ensemble: Annotated[Ensemble, PlainValidator(as_ensemble)]
    grid: Annotated[Grid, PlainValidator(as_grid)]

    def __init__(self, /, **settings: Any) -> None:
        ranges = {name: listed(name, settings[name]) for name in {"epsilon", "peaks"} & {*settings}}
        super().__init__(**settings | ranges)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("epsilon", self.epsilons)
        if self.peaks:
            require_distinct("peaks", self.peaks)
        if self.localization and 0 in self.epsilons:
            raise InputError("localization = true needs every epsilon to be positive")
        for epsilon in self.epsilons:
            require_answerable(Request(epsilon=epsilon, **self._solver_settings()))
        # A variable takes its name only where it is stored, so a new one breaks no old experiment.
        stored = asked_for(self)
        taken = _RESERVED.union(stored, *(variable.dims for variable in stored.values()))
        for name in taken.intersection(self.ensemble.parameters()):
            raise InputError(f"ensemble: the store needs the name {name!r}. Rename the parameter.")
        for name, values in self.ensemble.swept.items():
            if len({isinstance(value, str) for value in values}) > 1:
                raise InputError(f"ensemble: {name} mixes numbers and text")
        return self

    @classmethod
    def _explain(cls, error: Any) -> str:
        if error["loc"][:1] == ("epsilon",):  # pydantic would speak of one side of the union
            return f"epsilon = {error['input']!r}: must be a number ≥ 0, or a list or range of them"
        return super()._explain(error)

    @property
    def epsilons(self) -> tuple[float, ...]:
        """Every ε, whether one or a list was given."""
        return self.epsilon if isinstance(self.epsilon, tuple) else (self.epsilon,)

    @property
    def is_auto(self) -> bool:
        """Whether each sample chooses its method."""
        return self.method == "auto"

    @property
    def is_noisy(self) -> bool:
        """Whether a sample's density may have a statistical error of its own."""
        return self.method in ("lanczos", "auto")

    def request(self, epsilon: float) -> Request:
        """What each sample asks of the solvers at this ε."""
        return Request(lam=self.grid.lam, epsilon=epsilon, **self._solver_settings())

    def _solver_settings(self) -> dict[str, Any]:
        names = ("method", "resolvent", "localization", "max_degree", "tol", "engine")
        return {name: getattr(self, name) for name in names}

    def settings(self) -> dict[str, Any]:
        """The experiment as plain data, which `load_experiment` reads back."""
        flat = {name: plain(value) for name, value in self}
        return flat | {"ensemble": self.ensemble.settings(), "grid": self.grid.settings()}

    def replace(self, **changes: Any) -> Self:
        """A copy with these settings changed."""
        return type(self)(**dict(self) | changes)
