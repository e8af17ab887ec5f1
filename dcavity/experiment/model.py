"""An experiment: what to draw, how often, and what to compute for each sample."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, PrivateAttr, StrictBool, model_validator

from dcavity.code_digest import digest
from dcavity.ensembles import Custom, Ensemble, as_ensemble
from dcavity.ensembles.custom import function_name, import_function
from dcavity.errors import InputError
from dcavity.experiment.eigenstates import Eigenstates, as_eigenstates
from dcavity.experiment.grid import Grid, as_grid
from dcavity.experiment.rules import require_consistent
from dcavity.settings import Integer, Real, Settings, listed, plain
from dcavity.solvers.request import Request
from dcavity.variables import MATRIX, PLANE, POPULATION, Option, Variable, stored_with

if TYPE_CHECKING:
    from dcavity.solvers.plane import PlaneRequest

# The settings that need a matrix and do not depend on ε, each with the value that turns it off.
OF_THE_MATRIX: dict[str, Any] = {
    "diagonalize": False,
    "peaks": (),
    "extremes": 0,
    "eigenstates": None,
    "measure": None,
}

_Epsilon = Annotated[Real, Field(ge=0)]


class Limit(Settings):
    """The table ``[limit]``: the size of a population at n = inf, and its recorded sweeps."""

    population: Annotated[Integer, Field(ge=100, le=10**9)] = 10_000
    sweeps: Annotated[Integer, Field(ge=40, le=10**6)] = 200


def _as_limit(source: Any) -> Limit:
    if not isinstance(source, Limit | Mapping):
        raise InputError(f"expected a table with population and sweeps, not {source!r}")
    return Limit(**dict(source))


def _refusal(function: Callable[..., Any], arguments: int) -> str:
    """Why a function cannot be called with so many arguments, or nothing if it can."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError as error:
        return str(error)
    return ""


class Experiment(Settings):
    """The settings of a run. They mirror the TOML file, key for key.

    Parameters
    ----------
    samples : int
        How many matrices to draw for each combination of swept parameters. At n = inf a sample
        is an independent population of messages.
    ensemble : Ensemble or dict
        What to draw.
    grid : dict or array_like, optional
        ``start``, ``stop`` and ``points`` of the λ grid, and ``spacing="log"`` for a logarithmic
        one. Or its ``values``. Without a grid no density is solved, and only what the other
        settings ask for is stored.
    grid_imag : dict or array_like, optional
        A grid of imaginary parts. With it the matrices may be non-Hermitian, and `rho` is the
        fraction of the eigenvalues in each cell of the complex plane, over the cell's area.
    epsilon : float, list of float or range
        The Lorentzian half-width. Zero gives the continuous part of the density alone. In the
        complex plane it is the regulariser η, and zero is the limit.
    seed : int
        The root of all random streams.
    method : {"cavity", "elimination", "lanczos", "exact", "auto"}
        As for `spectral_density`. All but the cavity method need ε > 0.
    resolvent : bool
        Also store `green_real`, `log_det` and `integrated`.
    diagonalize : bool
        Also store each matrix's eigenvalues.
    peaks : list of float or "auto"
        Also store the weight of the Dirac peak at each of these λ. "auto" finds every peak that
        holds 0.1 % of the eigenvalues in the first samples, and a store then keeps its positions.
    extremes : int
        Also store this many of the `lowest` and `highest` eigenvalues, and the inverse
        participation ratios of their eigenvectors, `lowest_ipr` and `highest_ipr`. In the complex
        plane, store the `rightmost` eigenvalues instead.
    eigenstates : dict, optional
        ``at``, ``count`` and ``q``, as for `dcavity.eigenstates`. Also store the `energy`, the
        `vector_moment` and the `vector_entropy` of the states nearest to each energy.
    measure : callable or str, optional
        Also store what ``measure(matrix, rng)`` returns for each sample: a dict of real numbers or
        of `xarray.DataArray`. Give the function, or its name as ``"module:function"``. A third
        parameter without a default receives the `Sample`.
    localization : bool
        Also store `rho_typical`, `ipr`, `rho_by_degree` and `ln_rho_histogram`, and at n = inf
        `transfer_eigenvalue` and `growth`.
    max_degree : int
        The density by degree collects this degree and all higher ones in its last entry.
    tol : float
        The relative error of the density that the cavity iteration aims at.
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
    peaks: tuple[Real, ...] | Literal["auto"] = ()
    extremes: Annotated[Integer, Field(ge=0, le=10**4)] = 0
    eigenstates: Annotated[Eigenstates | None, PlainValidator(as_eigenstates)] = None
    measure: str | None = None
    localization: StrictBool = False
    max_degree: Annotated[Integer, Field(ge=1, le=10**4)] = 10
    tol: Annotated[Real, Field(ge=1e-14, le=1e-2)] = 1e-6
    engine: Literal["numba", "scipy"] = "numba"
    ensemble: Annotated[Ensemble, PlainValidator(as_ensemble)]
    grid: Annotated[Grid | None, PlainValidator(as_grid)] = None
    grid_imag: Annotated[Grid | None, PlainValidator(as_grid)] = None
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
        require_consistent(self)
        return self

    @classmethod
    def _explain(cls, error: Any) -> str:
        if error["loc"][:1] == ("epsilon",):  # pydantic would speak of one side of the union
            return f"epsilon = {error['input']!r}: must be a number ≥ 0, or a list or range of them"
        if error["loc"][:1] == ("peaks",):
            return f"peaks = {error['input']!r}: must be 'auto', or a list of finite numbers"
        return super()._explain(error)

    @property
    def epsilons(self) -> tuple[float, ...]:
        """Every ε at which a density is solved, whether one or a list was given."""
        if self.grid is None:
            return ()
        return self.epsilon if isinstance(self.epsilon, tuple) else (self.epsilon,)

    @property
    def lam(self) -> np.ndarray:
        """The values of λ, or of its real part. There are none without a grid."""
        return self.grid.lam if self.grid else np.empty(0)

    @property
    def lam_imag(self) -> np.ndarray:
        """The values of the imaginary part of λ. There are none without `grid_imag`."""
        return self.grid_imag.lam if self.grid_imag else np.empty(0)

    @property
    def peak_positions(self) -> tuple[float, ...]:
        """The positions of the peaks to weigh. With "auto", a run has yet to find them."""
        return () if isinstance(self.peaks, str) else self.peaks

    @property
    def grid_values(self) -> int:
        """How many values of the density a sample has, over all ε. No grid is made for this."""
        points = math.prod(grid.points for grid in (self.grid, self.grid_imag) if grid)
        return points * len(self.epsilons)

    def kind_at(self, n: Any) -> str:
        """The kind of sample at this size. This is the one place that picks it."""
        if n == math.inf:
            return POPULATION
        if self.grid_imag:
            return PLANE
        # Without any grid, a non-Hermitian ensemble is enough to say that eigenvalues are complex.
        if not self.grid and not self.ensemble.is_hermitian:
            return PLANE
        return MATRIX

    @property
    def kinds(self) -> set[str]:
        """The kinds of sample over the whole sweep."""
        n = getattr(self.ensemble, "n", None)
        return {self.kind_at(size) for size in (n if isinstance(n, tuple) else [n])}

    @property
    def options(self) -> set[Option]:
        """What is turned on, in the terms of the table of variables."""
        has_levels = self.diagonalize or self.eigenstates
        is_on = {
            Option.GRID: self.grid,
            Option.DIAGONALIZE: self.diagonalize,
            Option.PEAKS: self.peaks,
            Option.EXTREMES: self.extremes,
            Option.EIGENSTATES: self.eigenstates,
            Option.MEASURE: self.measure,
            Option.RESOLVENT: self.resolvent,
            Option.LOCALIZATION: self.localization,
            Option.AUTO: self.is_auto,
            Option.NOISE: self.is_noisy,
            Option.CUSTOM: has_levels and isinstance(self.ensemble, Custom),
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
    def functions(self) -> dict[str, str]:
        """The names of the user's functions, under the keys "function" and "measure"."""
        names = {}
        if isinstance(self.ensemble, Custom):
            names["function"] = self.ensemble.function
        if self.measure:
            names["measure"] = self.measure
        return names

    def digests(self) -> dict[str, str]:
        """A digest of the code of each of the `functions`. This imports them."""
        return {setting: digest(function) for setting, function in self._resolved().items()}

    def _resolved(self) -> dict[str, Callable[..., Any]]:
        functions = {"measure": self.resolve_measure()} if self.measure else {}
        if isinstance(self.ensemble, Custom):
            _, first = next(self.ensemble.points())
            functions["function"] = first.resolve()
        return functions

    def resolve_measure(self) -> Callable[..., Any]:
        """Import the function of `measure`, and check that it can be called for a sample."""
        assert self.measure is not None
        function = self._measure or import_function("measure", self.measure)
        refusal = _refusal(function, 2)
        if refusal and _refusal(function, 3):
            raise InputError(
                f"measure {self.measure} cannot take (matrix, rng) or (matrix, rng, sample): "
                f"{refusal}"
            )
        return function

    def measure_takes_sample(self) -> bool:
        """Whether the function of `measure` has a third parameter without a default."""
        return bool(_refusal(self.resolve_measure(), 2))

    def without_trials(self) -> Self:
        """A copy without the kept trial draws, since the function may have been edited since."""
        if not isinstance(self.ensemble, Custom):
            return self
        return self.replace(ensemble=self.ensemble.at(function=self.ensemble.function))

    def with_functions(self) -> Self:
        """A copy that holds the user's functions themselves, and so needs to import none."""
        changes: dict[str, Any] = self._resolved()
        if "function" in changes:
            changes["ensemble"] = self.ensemble.at(function=changes.pop("function"))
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
        return Request(lam=self.lam, epsilon=epsilon, **self.solver_settings())

    def plane_request(self, epsilon: float) -> "PlaneRequest":
        """What each sample asks of the solver in the complex plane, at this η."""
        from dcavity.solvers.plane import PlaneRequest

        settings: dict[str, Any] = {"method": self.method, "tol": self.tol, "engine": self.engine}
        return PlaneRequest(lam=self.lam, lam_imag=self.lam_imag, epsilon=epsilon, **settings)

    def solver_settings(self) -> dict[str, Any]:
        """The settings that go into a request, beside the grid and ε."""
        names = ("method", "resolvent", "localization", "max_degree", "tol", "engine")
        return {name: getattr(self, name) for name in names}

    def settings(self) -> dict[str, Any]:
        """The experiment as plain data, which `load_experiment` reads back."""
        settings = {name: plain(value) for name, value in self if value is not None}
        for name in settings.keys() & {"ensemble", "grid", "grid_imag", "eigenstates"}:
            settings[name] = settings[name].settings()
        settings["limit"] = dict(self.limit)
        # Stores of earlier releases lack these, and so does a new one that has no use for them.
        if not self.extremes:
            del settings["extremes"]
        if POPULATION not in self.kinds:
            del settings["limit"]
        return settings

    def replace(self, **changes: Any) -> Self:
        """A copy with these settings changed."""
        settings = dict(self) | {"measure": self._measure or self.measure}
        return type(self)(**(settings | changes))
