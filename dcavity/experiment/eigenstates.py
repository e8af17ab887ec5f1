"""The table ``eigenstates`` of an experiment."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from dcavity.errors import InputError
from dcavity.settings import Integer, Real, Settings, listed, require_distinct


class Eigenstates(Settings):
    """The `count` states nearest to each energy in `at`, and their moments of the orders `q`."""

    at: tuple[Real, ...] = (0.0,)
    count: Annotated[Integer, Field(ge=1, le=10**6)] = 32
    q: tuple[Annotated[Real, Field(gt=0)], ...] = (0.5, 2.0, 3.0)

    def __init__(self, /, **settings: Any) -> None:
        for name in settings.keys() & {"at", "q"}:
            values = listed(name, settings[name])
            settings[name] = values if isinstance(values, list) else [values]
        super().__init__(**settings)

    @model_validator(mode="after")
    def _can_label_dimensions(self) -> Self:
        require_distinct("at", self.at)
        require_distinct("q", self.q)
        return self

    def labels(self) -> dict[str, np.ndarray]:
        """The coordinates of its variables."""
        return {"at": np.array(self.at), "state": np.arange(self.count), "q": np.array(self.q)}

    def settings(self) -> dict[str, Any]:
        """The settings as their TOML table."""
        return {"at": list(self.at), "count": self.count, "q": list(self.q)}


def as_eigenstates(source: Any) -> Eigenstates | None:
    """The settings from their TOML table, or None if there is none."""
    if source is None or isinstance(source, Eigenstates):
        return source
    if not isinstance(source, Mapping):
        raise InputError(f"expected a table such as {{ at = 0, count = 32 }}, not {source!r}")
    return Eigenstates(**source)
