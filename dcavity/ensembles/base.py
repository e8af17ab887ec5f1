"""What all ensembles share: parameters that may be swept, and a way to draw."""

import json
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, WrapValidator

from dcavity.errors import InputError
from dcavity.resources import require_memory
from dcavity.settings import Integer, Settings, listed, plain, require_distinct

MOST_POINTS = 10**6  # of a sweep: each is validated in turn, and has its own chunks in a store


def _or_infinite(value: Any, validate: Any) -> Any:
    return math.inf if value in (math.inf, "inf") else validate(value)


# A whole number or inf. The upper bound lets 64 bits number every pair of nodes.
Size = Annotated[Integer, Field(ge=1, le=10**9), WrapValidator(_or_infinite)]


def as_json(structure: Any, expected: str) -> BeforeValidator:
    """Keep a table or matrix as canonical JSON text, so that it can label a dimension."""
    adapter = TypeAdapter(structure)

    def convert(value: Any) -> str:
        try:
            parsed = adapter.validate_python(json.loads(value) if isinstance(value, str) else value)
        except (ValidationError, json.JSONDecodeError):
            raise ValueError(f"must be {expected}, not {value!r}") from None
        return json.dumps(parsed, sort_keys=True)

    return BeforeValidator(convert)


def _as_setting(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_setting(each) for each in value]
    return "inf" if value == math.inf else plain(value)  # JSON has no infinite number


class Footprint(NamedTuple):
    """The expected size of one sample."""

    rows: int  # eigenvalues
    nodes: int  # of the graph that carries the messages
    entries: int  # messages: two for each edge of that graph


def _depth(value: Any) -> int:
    """How deeply lists nest in a value."""
    if not isinstance(value, list):
        return 0
    return 1 + (_depth(value[0]) if value else 0)


class Ensemble(Settings):
    """A distribution over sparse matrices, or several where a parameter is a list."""

    kind: ClassVar[str]
    # How deeply lists nest in a single value of a parameter. One level more is a sweep.
    list_depths: ClassVar[dict[str, int]] = {}

    def __init__(self, /, **settings: Any) -> None:
        settings = {name: self._listed(name, value) for name, value in settings.items()}
        swept = {name: value for name, value in settings.items() if self._sweeps(name, value)}
        for name, values in swept.items():
            if not values or any(self._sweeps(name, value) for value in values):
                raise InputError(f"{name} = {values}: a sweep is a flat list of one value or more")
        if (size := math.prod(map(len, swept.values()))) > MOST_POINTS:
            counts = " × ".join(f"{len(values):,} of {name}" for name, values in swept.items())
            raise InputError(
                f"this sweep has {size:,} points ({counts}), and the limit is {MOST_POINTS:,}"
            )
        super().__init__(**settings | {name: values[0] for name, values in swept.items()})
        if swept:
            self._hold_sweep(settings, swept)

    def _hold_sweep(self, settings: dict[str, Any], swept: dict[str, list[Any]]) -> None:
        """Validate every point, and keep each swept parameter as a tuple of validated values."""
        validated = {name: list(values) for name, values in swept.items()}
        for position in np.ndindex(*map(len, swept.values())):
            chosen = {name: swept[name][k] for name, k in zip(swept, position, strict=True)}
            point = type(self)(**settings | chosen).parameters()
            for name, k in zip(swept, position, strict=True):
                validated[name][k] = point[name]
        for name, values in validated.items():
            require_distinct(name, values)
            # The model is frozen, and pydantic keeps a user's own parameters apart from its fields.
            held = self.__dict__ if name in self.__dict__ else self.__pydantic_extra__
            assert held is not None
            held[name] = tuple(values)

    @classmethod
    def _listed(cls, name: str, value: Any) -> Any:
        field = cls.model_fields.get(name)
        return listed(name, value, whole=field.annotation is int if field else name == "n")

    @classmethod
    def _sweeps(cls, name: str, value: Any) -> bool:
        """Whether this is a list of values, and not one value that happens to be a list."""
        depth = cls.list_depths.get(name, 0)
        if isinstance(value, list) and value and isinstance(value[0], str):
            return True
        return _depth(value) > depth

    def parameters(self) -> dict[str, Any]:
        """Every parameter by name; a swept one is a tuple."""
        return self.__dict__ | dict(sorted((self.__pydantic_extra__ or {}).items()))

    def __repr_args__(self) -> Iterable[tuple[str, Any]]:
        return self.parameters().items()

    def settings(self) -> dict[str, Any]:
        """The ensemble as its TOML table."""
        return {"kind": self.kind} | {k: _as_setting(v) for k, v in self.parameters().items()}

    @property
    def swept(self) -> dict[str, tuple[Any, ...]]:
        """The parameters that were given as lists."""
        return {name: v for name, v in self.parameters().items() if isinstance(v, tuple)}

    @property
    def is_infinite(self) -> bool:
        """Whether n is inf, so that a sample is a population of messages and not a matrix."""
        return getattr(self, "n", None) == math.inf

    @property
    def is_hermitian(self) -> bool:
        """False if the parameters make some matrices non-Hermitian, at any point of the sweep.

        Only a sample can tell what the function of a custom ensemble returns.
        """
        return True

    def at(self, **values: Any) -> Self:
        """The same ensemble with these parameters replaced."""
        changed = type(self)(**self.parameters() | values)
        # A default that is passed on stays a default: some warnings ask what the user has set.
        changed.model_fields_set.intersection_update(self.model_fields_set | values.keys())
        return changed

    def points(self) -> Iterator[tuple[tuple[int, ...], Self]]:
        """Each combination of swept values: its position in the sweep, and its ensemble."""
        swept = self.swept
        for position in np.ndindex(*map(len, swept.values())):
            chosen = {name: swept[name][k] for name, k in zip(swept, position, strict=True)}
            yield position, self.at(**chosen)

    def sample(self, rng: np.random.Generator | int) -> sp.csr_array:
        """Draw one matrix.

        Parameters
        ----------
        rng : numpy.random.Generator or int
            The source of randomness, or a seed for one.

        Returns
        -------
        scipy.sparse.csr_array
            The matrix. `Covariance` gives its factor X, for ``operator="gram"``.
        """
        self.require_single()
        if self.is_infinite:
            raise InputError("at n = inf there is no matrix. Choose a size, as in .at(n=1000)")
        return self._draw(np.random.default_rng(rng))

    def require_single(self) -> None:
        """Refuse to treat a sweep as one ensemble."""
        for name, values in self.swept.items():
            raise InputError(f"{name} is a list. Choose one value, as in .at({name}={values[0]!r})")

    def _require_room(self) -> None:
        _, nodes, entries = self.footprint()
        require_memory(24 * nodes + 64 * entries, f"one sample of {self!r}")

    @property
    def solved_as(self) -> str:
        """The `operator` under which `spectral_density` gives a sample's spectrum."""
        return "matrix"

    @abstractmethod
    def footprint(self) -> Footprint:
        """The expected size of one sample, if n is finite."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> sp.csr_array: ...
