"""Validated, immutable settings whose errors name the setting at fault."""

import difflib
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field, model_validator

from dcavity.errors import InputError


def _number(value: Any) -> Any:
    # pydantic would read true as 1 and "3" as 3; in an experiment both are slips.
    if isinstance(value, bool | str):
        raise ValueError(f"must be a number, not {value!r}")
    return value + 0 if isinstance(value, float) else value  # -0.0 becomes 0.0


Integer = Annotated[int, BeforeValidator(_number)]
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]


def plain(value: Any) -> Any:
    """Numpy values, ranges and tuples as the Python scalars and lists of JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that points from a wrong word to the right ones."""
    known = list(known)
    close = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def require_distinct(name: str, values: Sequence[Any]) -> None:
    """Refuse a list that could not label a dimension."""
    if not values:
        raise InputError(f"{name} is an empty list")
    if len(set(values)) < len(values):
        raise InputError(f"{name} lists a value twice: {list(values)}")


class Settings(pydantic.BaseModel):
    """A frozen model that rejects unknown keys and raises `InputError`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        cls.__signature__ = _plain_signature(cls)

    def __new__(cls, /, *values: Any, **_: Any) -> Self:
        parameters = inspect.signature(cls).parameters.values() if values else []
        if len(values) > sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters):
            names = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
            example = ", ".join(f"{name}=..." for name in names[: len(values)])
            raise InputError(
                f"{cls.__name__} takes its settings by name, as in {cls.__name__}({example})"
            )
        return super().__new__(cls)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**{name: plain(value) for name, value in settings.items()})
        except pydantic.ValidationError as error:
            # A misspelt key also leaves the right one missing: report the cause.
            first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            raise InputError(self._explain(first)) from None

    @classmethod
    def _explain(cls, error: Any) -> str:
        """One of pydantic's errors as a sentence that names the setting."""
        name = str(error["loc"][0]) if error["loc"] else ""
        if error["type"] == "extra_forbidden":
            return f"unknown setting {name!r}. {suggest(name, cls.model_fields)}"
        if error["type"] == "missing":
            return f"the setting {name!r} is missing"
        if error["type"] == "value_error":
            cause = error["ctx"]["error"]
            if not name:
                return str(cause)
            return f"{name}: {cause}" if isinstance(cause, InputError) else f"{name} {cause}"
        rule = error["msg"].replace("Input should", "must")
        return f"{name} = {error['input']!r}: {rule}"


def _plain_signature(cls: type[Settings]) -> inspect.Signature:
    """The names and defaults of the settings, for `help` and the manual. The required come first.

    pydantic's own signature shows every validator. The docstrings give the types in plain words.
    """
    parameter, own = inspect.Parameter, inspect.signature(cls.__init__).parameters
    parameters = []
    for name, field in sorted(cls.model_fields.items(), key=lambda item: not item[1].is_required()):
        kind = own[name].kind if name in own else parameter.KEYWORD_ONLY
        default = parameter.empty if field.is_required() else field.default
        parameters.append(parameter(name, kind, default=default))
    if cls.model_config.get("extra") == "allow":
        parameters.append(parameter("parameters", parameter.VAR_KEYWORD))
    return inspect.Signature(parameters)


Spacing = Annotated[
    Literal["even", "log"], BeforeValidator(lambda name: "even" if name == "linear" else name)
]


def require_one_sign(start: float, stop: float) -> None:
    """Refuse ends that no logarithmic spacing can join."""
    if np.sign(start) * np.sign(stop) <= 0:
        raise InputError(
            f"spacing = 'log' cannot reach or cross 0, but start = {start:g} and stop = {stop:g}"
        )


def spaced(start: float, stop: float, points: int, spacing: str = "even") -> np.ndarray:
    """Values from start to stop, rounded as one would type them: 0.3, not 0.30000000000000004."""
    if spacing == "log":
        inner = (float(f"{x:.12g}") for x in np.geomspace(start, stop, points)[1:-1])
        return np.array([start, *inner, stop][:points], float)
    # Write the ends as the fractions a / unit and b / unit. Each value is then one division of
    # exact integers, which rounds correctly.
    first, last = Fraction(str(float(start))), Fraction(str(float(stop)))
    steps, unit = max(points - 1, 1), math.lcm(first.denominator, last.denominator)
    a, b = int(first * unit), int(last * unit)
    fits_a_double = steps * max(abs(a), abs(b), unit) < 2**53
    k = np.arange(points, dtype=int if fits_a_double else object)  # Python's integers stay exact
    return ((a * (steps - k) + b * k) / (unit * steps)).astype(float)


class _Range(Settings):
    start: Real
    stop: Real
    points: Annotated[Integer, Field(ge=1, le=10**4)]
    spacing: Spacing = "even"

    @model_validator(mode="after")
    def _exists(self) -> Self:
        if self.spacing == "log":
            require_one_sign(self.start, self.stop)
        if (self.points == 1) != (self.start == self.stop):
            raise InputError(
                f"points = {self.points} cannot run from {self.start:g} to {self.stop:g}"
            )
        return self


def listed(name: str, value: Any, *, whole: bool = False) -> Any:
    """A setting as plain Python data, with a range ``{start, stop, points}`` written out as a list.

    With `whole`, a range is rounded to integers. Without it, a range gives integers only if both
    ends are integers and no value needs rounding.
    """
    is_range = isinstance(value, Mapping) and {"start", "stop", "points"} & value.keys()
    if not is_range or "distribution" in value:
        return plain(value)
    try:
        checked = _Range(**{str(key): item for key, item in value.items()})
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    values = spaced(**dict(checked)).tolist()
    ends_are_whole = all(isinstance(plain(value[end]), int) for end in ("start", "stop"))
    if not (whole or (ends_are_whole and all(x.is_integer() for x in values))):
        return values
    rounded = [round(x) for x in values]
    if len(set(rounded)) < len(rounded):
        raise InputError(f"{name} takes whole numbers, and this range repeats some. Lower points.")
    return rounded
