"""Validated, immutable settings whose errors name the setting at fault."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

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

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**{name: plain(value) for name, value in settings.items()})
        except pydantic.ValidationError as error:
            # A misspelt key also leaves the right one missing: report the cause.
            first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            raise InputError(self._explain(first)) from None

    @classmethod
    def _explain(cls, error: Any) -> str:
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
