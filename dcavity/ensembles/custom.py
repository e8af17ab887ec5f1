"""An ensemble given by the user's own function."""

import contextlib
import inspect
import math
import pkgutil
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
import scipy.sparse as sp
from pydantic import ConfigDict, PrivateAttr, model_validator

from dcavity.ensembles.base import Ensemble, Footprint
from dcavity.errors import InputError

_TRIAL_DRAWS = 3
_KEPT_ENTRIES = 2 * 10**7
# Attributes that are younger than custom ensembles, so a user's parameter may already be so named.
_SHARED_NAMES = {"is_hermitian"}


class _Trials:
    """What trial draws gave, by point. It plays no part in comparing two ensembles."""

    def __init__(self) -> None:
        self.footprints: dict[str, Footprint] = {}
        self.matrices: dict[tuple[str, int], sp.csr_array] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trials)

    def __getstate__(self) -> dict[str, Any]:
        return {"footprints": self.footprints, "matrices": {}}  # a worker has no use for them


class Custom(Ensemble):
    """Matrices drawn by ``function(rng, **parameters)``.

    The function must take all its randomness from `rng`. It is imported only to draw a matrix,
    never to open a store.

    Parameters
    ----------
    function : callable or str
        The function, or its name as ``"module:function"``. The module may be in the working folder.
    operator : {"matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram"}
        The operator to form from the matrix that the function returns.
    **parameters
        Numbers, strings or booleans for the function. A list is swept.

    Examples
    --------
    >>> def chain(rng, n):
    ...     hopping = rng.normal(size=n - 1)
    ...     return sp.diags_array([hopping, hopping], offsets=[-1, 1])
    >>> Custom(chain, n=50).sample(0).nnz
    98
    """

    model_config = ConfigDict(frozen=True, extra="allow")

    kind: ClassVar[str] = "custom"
    function: str
    operator: Literal["matrix", "laplacian", "normalized-laplacian", "gram", "hollow-gram"] = (
        "matrix"
    )
    _callable: Callable[..., Any] | None = PrivateAttr(default=None)
    _trials: _Trials = PrivateAttr(default_factory=_Trials)

    def __init__(self, /, function: Callable[..., Any] | str | None = None, **settings: Any):
        super().__init__(function=function_name("function", function), **settings)
        self._callable = function if callable(function) else None

    @model_validator(mode="after")
    def _storable(self) -> Self:
        for name, value in self._arguments().items():
            is_taken = name == "rng" or (hasattr(type(self), name) and name not in _SHARED_NAMES)
            if is_taken or not name.isidentifier():
                raise InputError(f"{name!r} cannot be the name of a parameter")
            is_finite_float = type(value) is float and math.isfinite(value)
            if not (is_finite_float or isinstance(value, str | int)):
                raise InputError(f"{name} = {value!r}: must be a finite number, string or boolean")
        return self

    def _arguments(self) -> dict[str, Any]:
        return self.__pydantic_extra__ or {}

    @property
    def solved_as(self) -> str:
        """The `operator` under which `spectral_density` gives a sample's spectrum."""
        return self.operator

    def at(self, **values: Any) -> Self:
        """The same ensemble with these parameters replaced."""
        settings = self.parameters() | values
        if settings["function"] == self.function:
            settings["function"] = self._callable or self.function
        changed = type(self)(**settings)
        # All points of a sweep share their trial draws, until the function is given anew.
        if "function" not in values:
            changed._trials = self._trials
        return changed

    def resolve(self) -> Callable[..., Any]:
        """Import the function, and check that it takes these parameters."""
        function = self._callable or import_function("function", self.function)
        try:
            inspect.signature(function).bind(None, **self._arguments())
        except TypeError as error:
            call = ", ".join(["rng", *(f"{name}=..." for name in self._arguments())])
            raise InputError(f"function {self.function} cannot take ({call}): {error}") from None
        return function

    def footprint(self) -> Footprint:
        """The size of a trial sample, or of n rows if the parameter n is larger."""
        point = repr(self)
        if point not in self._trials.footprints:
            self._trials.footprints[point] = self._trial_footprint()
        return self._trials.footprints[point]

    def _trial(self, seed: int) -> sp.csr_array:
        """A matrix that is drawn once for all who try the ensemble, since a draw may take long."""
        kept, key = self._trials.matrices, (repr(self), seed)
        if key not in kept:
            matrix = self.sample(seed)
            if sum(each.nnz + each.shape[0] for each in (matrix, *kept.values())) > _KEPT_ENTRIES:
                kept.clear()
            kept[key] = matrix
        return kept[key]

    def _trial_footprint(self) -> Footprint:
        self.resolve()
        n = self._arguments().get("n")
        least = n if isinstance(n, int) else 1
        for seed in range(_TRIAL_DRAWS):
            # A function that raises is reported by each sample, with its parameters and index.
            with contextlib.suppress(Exception):
                matrix = self._trial(seed)
                rows = max(matrix.shape[0], least)
                if "gram" in self.operator:
                    return Footprint(rows, rows + matrix.shape[1], 2 * matrix.nnz)
                return Footprint(rows, rows, matrix.nnz)
        return Footprint(least, least, 0)

    def _draw(self, rng: np.random.Generator) -> sp.csr_array:
        try:
            matrix = self.resolve()(rng, **self._arguments())
        except SystemExit as end:  # which would end the whole run, perhaps as a success
            raise InputError(
                f"function {self.function} called sys.exit({end.code!r}) instead of returning a "
                "matrix"
            ) from end
        if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)) or matrix.ndim != 2:
            raise InputError(
                f"function {self.function} returned {type(matrix).__name__}, not a sparse matrix"
            )
        return sp.csr_array(matrix)


def trial_matrix(ensemble: Custom, seed: int) -> sp.csr_array:
    """A matrix to try the ensemble on. Each seed is drawn once, and must not be changed."""
    return ensemble._trial(seed)


def function_name(setting: str, function: Any) -> str:
    """The name under which a store records a user's function."""
    if callable(function):
        named: Any = function if hasattr(function, "__qualname__") else type(function)
        return f"{named.__module__}:{named.__qualname__}"
    if isinstance(function, str) and re.fullmatch(r"[\w.]+:[\w.<>]+", function):
        return function
    raise InputError(f"{setting} = {function!r}: must be a function or 'module:function'")


def import_function(setting: str, name: str) -> Callable[..., Any]:
    """A user's function, from an installed module or one in the working folder."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a stray file cannot shadow a library
    try:
        return pkgutil.resolve_name(name)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{setting} = {name!r} cannot be imported: {type(error).__name__}: {error}"
        ) from error
