"""The values of λ at which an experiment is solved."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from dcavity.errors import InputError
from dcavity.settings import Integer, Real, Settings, Spacing, plain, require_one_sign, spaced

_spaced = lru_cache(maxsize=2)(spaced)  # every sample asks for it


class _Listed(Settings):
    """Checks that listed values are real numbers."""

    values: tuple[Real, ...]


class Grid(Settings):
    """Ascending values of λ: evenly or logarithmically spaced with both ends included, or listed.

    For listed `values`, which are sorted, `start`, `stop` and `points` follow from the list.
    """

    start: Real
    stop: Real
    points: Annotated[Integer, Field(ge=1, le=10**8)]
    spacing: Spacing = "even"
    values: tuple[Real, ...] | None = None
    _is_decimal: bool = PrivateAttr(default=True)

    def __init__(self, /, **settings: Any) -> None:
        if (given := plain(settings.get("values"))) is not None:
            if len(settings) > 1:
                raise InputError("give either values, or start, stop and points")
            if not isinstance(given, list) or not given:
                raise InputError(f"values = {given!r}: must be a list of one number or more")
            numbers = np.array(_Listed(values=tuple(given)).values)
            values, counts = np.unique(numbers, return_counts=True)
            if counts.max() > 1:
                raise InputError(f"values lists {values[counts.argmax()]:g} twice")
            settings = {"start": values[0], "stop": values[-1], "points": values.size}
            settings["values"] = values
        super().__init__(**settings)

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.stop < self.start or (self.stop == self.start and self.points > 1):
            raise InputError(f"start = {self.start:g} must be less than stop = {self.stop:g}")
        if self.spacing == "log":
            require_one_sign(self.start, self.stop)
        return self

    @property
    def lam(self) -> np.ndarray:
        """The values of λ, as one would type them."""
        if self.values is not None:
            return np.array(self.values)
        if self.is_decimal:
            return _spaced(self.start, self.stop, self.points, self.spacing).copy()
        space: Any = np.geomspace if self.spacing == "log" else np.linspace
        return space(self.start, self.stop, self.points)

    @property
    def is_decimal(self) -> bool:
        """Whether λ is rounded as one would type it: 0.3, and not 0.30000000000000004."""
        return self._is_decimal

    def as_released(self) -> Self:
        """The grid with numpy's rounding, which the stores of releases up to 0.2 keep."""
        grid = self.model_copy()
        grid._is_decimal = False
        return grid

    def settings(self) -> dict[str, Any]:
        """The grid as its TOML table."""
        if self.values is not None:
            return {"values": list(self.values)}
        return self.model_dump(exclude_defaults=True)


def positions_on(grid: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The position of each λ on a grid, allowing for rounding, or −1 if it is not there."""
    after = np.searchsorted(grid, lam).clip(0, grid.size - 1)
    before = (after - 1).clip(0)
    nearest = np.where(abs(grid[before] - lam) < abs(grid[after] - lam), before, after)
    reach = max(abs(lam).max(), abs(grid).max())
    rounding = np.maximum(8 * np.spacing(reach), 1e-11 * abs(lam))  # a log grid keeps 12 digits
    gap = np.minimum(_gaps(lam, reach), _gaps(grid, reach)[nearest])
    return np.where(abs(grid[nearest] - lam) <= np.minimum(rounding, 1e-6 * gap), nearest, -1)


def _gaps(lam: np.ndarray, most: float) -> np.ndarray:
    """The distance of each λ from its nearer neighbour."""
    steps = np.pad(np.diff(lam), 1, constant_values=most)
    return np.minimum(steps[:-1], steps[1:])


def as_grid(source: Any) -> Grid | None:
    """A grid from its TOML table or its values, or the grid itself. None stays None."""
    if source is None or isinstance(source, Grid):
        return source
    if isinstance(source, list):
        return Grid(values=source)
    if not isinstance(source, Mapping):
        raise InputError(f"expected a table with start, stop and points, or values, not {source!r}")
    return Grid(**source)
