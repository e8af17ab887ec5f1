"""An experiment: what to draw, how often, and what to compute for each sample."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, PrivateAttr, StrictBool, model_validator

from dcavity import infinite
from dcavity.ensembles import Custom, Ensemble, as_ensemble
from dcavity.ensembles.custom import function_name, import_function
from dcavity.errors import InputError
from dcavity.experiment.grid import Grid, as_grid
from dcavity.settings import Integer, Real, Settings, listed, plain, require_distinct
from dcavity.solvers.request import Request
from dcavity.solvers.solving import require_answerable
from dcavity.variables import MATRIX, POPULATION, Option, Variable, stored_with

# A parameter becomes a coordinate beside these dimensions, and the results of ds.dcavity.
_RESERVED = frozenset(
    {"sample", "lam", "epsilon", "index", "peak", "degree"}
    | {"samples", "order", "moment", "distance", "noise", "noise_std", "compared", "pool"}
)


# What needs a matrix and no ε, each with the value that turns it off.
OF_THE_MATRIX: dict[str, Any] = {"diagonalize": False, "peaks": (), "extremes": 0, "measure": None}

_Epsilon = Annotated[Real, Field(ge=0)]


class Limit(Settings):
    """The table ``[limit]``: the size of a population at n = inf, and its recorded sweeps."""

    population: Annotated[Integer, Field(ge=100, le=10**9)] = 10_000
    sweeps: Annotated[Integer, Field(ge=40, le=10**6)] = 200


def _as_limit(source: Any) -> Limit:
    if not isinstance(source, Limit | Mapping):
        raise InputError(f"expected a table with population and sweeps, not {source!r}")
    return Limit(**dict(source))


class Experiment(Settings):
    """The settings of a run. They mirror the TOML file, key for key.

    Parameters
    ----------
    samples : int
        How many matrices to draw for each combination of swept parameters. At n = inf a sample
        is an independent population of messages.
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
    extremes : int
        Also store this many of the `lowest` and `highest` eigenvalues, and the inverse
        participation ratios of their eigenvectors, `lowest_ipr` and `highest_ipr`.
    measure : callable or str, optional
        Also store what ``measure(matrix, rng)`` returns for each sample: a dict of real numbers or
        of `xarray.DataArray`. Give the function, or its name as ``"module:function"``.
    localization : bool
        Also store `rho_typical`, `ipr`, `rho_by_degree` and `ln_rho_histogram`, and at n = inf
        `transfer_eigenvalue` and `growth`.
    max_degree : int
        The density by degree collects this degree and all higher ones in its last entry.
    tol : float
        The relative change of every message at which the iteration stops.
    engine : {"numba", "scipy"}
        The implementation of the cavity recursion. `peaks` always use numba, which alone is quick
        enough on their slowest modes.
    limit : dict
        ``population`` and ``sweeps`` for n = inf, as in `infinite_size_density`.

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
    extremes: Annotated[Integer, Field(ge=0, le=10**4)] = 0
    measure: str | None = None
    localization: StrictBool = False
    max_degree: Annotated[Integer, Field(ge=1, le=10**4)] = 10
    tol: Annotated[Real, Field(ge=1e-14, le=1e-2)] = 1e-6
    engine: Literal["numba", "scipy"] = "numba"
    ensemble: Annotated[Ensemble, PlainValidator(as_ensemble)]
    grid: Annotated[Grid, PlainValidator(as_grid)]
    limit: Annotated[Limit, PlainValidator(_as_limit)] = Limit()
    _measure: Callable[..., Any] | None = PrivateAttr(default=None)

    def __init__(self, /, **settings: Any) -> None:
        for name in ("epsilon", "peaks"):
            if name in settings:
                settings[name] = listed(name, settings[name])
        if (measure := settings.get("measure")) is not None:
            settings["measure"] = function_name("measure", measure)
        super().__init__(**settings)
        self._measure = measure if callable(measure) else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("epsilon", self.epsilons)
        if self.peaks:
            require_distinct("peaks", self.peaks)
        if self.localization and 0 in self.epsilons:
            raise InputError("localization = true needs every epsilon to be positive")
        if POPULATION in self.kinds:
            self._require_limit()
        for epsilon in self.epsilons:
            require_answerable(Request(epsilon=epsilon, **self._solver_settings()))
        # A variable takes its name only where it is stored, so a new one breaks no old experiment.
        stored = self.variables
        taken = _RESERVED.union(stored, *(variable.dims for variable in stored.values()))
        for name in taken.intersection(self.ensemble.parameters()):
            raise InputError(f"ensemble: the store needs the name {name!r}. Rename the parameter.")
        for name, values in self.ensemble.swept.items():
            if len({isinstance(value, str) for value in values}) > 1:
                raise InputError(f"ensemble: {name} mixes numbers and text")
        return self

    def _require_limit(self) -> None:
        if self.kinds == {POPULATION}:
            for name in (*OF_THE_MATRIX, "method", "tol", "engine"):
                if getattr(self, name) not in (type(self).model_fields[name].default, "auto"):
                    raise InputError(
                        f"{name} has no meaning at n = inf, where a sample is a population of "
                        f"messages and not a matrix. Leave {name} out, or add a finite size, as "
                        "in n = [1000, inf]."
                    )
        request = Request(epsilon=min(self.epsilons), **self._solver_settings())
        for _, point in self.ensemble.points():
            if point.is_infinite and (refusal := infinite.refusal(point, request)):
                raise InputError(refusal)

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
    def lam(self) -> np.ndarray:
        """The values of λ."""
        return self.grid.lam

    def kind_at(self, n: Any) -> str:
        """The kind of sample at this size. This is the one place that picks it."""
        return POPULATION if n == math.inf else MATRIX

    @property
    def kinds(self) -> set[str]:
        """The kinds of sample over the whole sweep."""
        n = getattr(self.ensemble, "n", None)
        return {self.kind_at(size) for size in (n if isinstance(n, tuple) else [n])}

    @property
    def options(self) -> set[Option]:
        """What is turned on, in the terms of the table of variables."""
        is_on = {
            Option.GRID: True,
            Option.DIAGONALIZE: self.diagonalize,
            Option.PEAKS: self.peaks,
            Option.EXTREMES: self.extremes,
            Option.MEASURE: self.measure,
            Option.RESOLVENT: self.resolvent,
            Option.LOCALIZATION: self.localization,
            Option.AUTO: self.is_auto,
            Option.NOISE: self.is_noisy,
            Option.CUSTOM: isinstance(self.ensemble, Custom),
        }
        return {option for option, value in is_on.items() if value}

    @property
    def variables(self) -> dict[str, Variable]:
        """The package's variables in a new store. A user's `measure` adds its own."""
        variables = stored_with(self.options, self.kinds)
        parameters = self.ensemble.parameters()
        return {
            name: variable
            for name, variable in variables.items()
            if not (variable.is_optional and name in parameters)
        }

    @property
    def functions(self) -> list[str]:
        """The names of the user's functions that it calls, whose cost no model knows."""
        drawing = [self.ensemble.function] if isinstance(self.ensemble, Custom) else []
        return drawing + ([self.measure] if self.measure else [])

    def resolve_measure(self) -> Callable[..., Any]:
        """Import the function of `measure`, and check that it takes a matrix and a generator."""
        assert self.measure is not None
        function = self._measure or import_function("measure", self.measure)
        try:
            inspect.signature(function).bind(None, None)
        except TypeError as error:
            raise InputError(f"measure {self.measure} cannot take (matrix, rng): {error}") from None
        return function

    def with_functions(self) -> Self:
        """A copy that holds the user's functions themselves, and so needs to import none."""
        changes: dict[str, Any] = {"measure": self.resolve_measure()} if self.measure else {}
        if isinstance(self.ensemble, Custom):
            _, first = next(self.ensemble.points())
            changes["ensemble"] = self.ensemble.at(function=first.resolve())
        return self.replace(**changes)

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
        return Request(lam=self.lam, epsilon=epsilon, **self._solver_settings())

    def _solver_settings(self) -> dict[str, Any]:
        names = ("method", "resolvent", "localization", "max_degree", "tol", "engine")
        return {name: getattr(self, name) for name in names}

    def settings(self) -> dict[str, Any]:
        """The experiment as plain data, which `load_experiment` reads back."""
        # What is not in use is left out: TOML has no None.
        is_used = {"extremes": self.extremes, "measure": self.measure}
        is_used["limit"] = POPULATION in self.kinds
        flat = {name: plain(value) for name, value in self} | {"limit": dict(self.limit)}
        tables = {"ensemble": self.ensemble.settings(), "grid": self.grid.settings()}
        return {name: value for name, value in flat.items() if is_used.get(name, True)} | tables

    def replace(self, **changes: Any) -> Self:
        """A copy with these settings changed."""
        return type(self)(**dict(self) | {"measure": self._measure or self.measure} | changes)
