"""What a user's `measure` function returns: its names, shapes and labels, and their check."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Number
from typing import Any, Self

import numpy as np
import xarray as xr

from dcavity.errors import InputError
from dcavity.variables import Variable

_ADVICE = (
    "Return a dict of real numbers or labelled arrays, such as "
    "{'trace': 1.5, 'moment': xarray.DataArray([3, 21], coords={'order': [2, 4]})}."
)


@dataclass(frozen=True)
class Measurements:
    """The form that the measurements of every sample of a run must have.

    All are kept in double precision, so that a count may be NaN in another sample. Labels that
    are just 0, 1, … are kept as their number.
    """

    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each variable
    labels: dict[str, list[Any] | int] = field(default_factory=dict)  # of each dimension

    @classmethod
    def of(cls, returned: Any) -> tuple[Self, dict[str, np.ndarray]]:
        """The form and the values of what the function returned for one sample."""
        if not isinstance(returned, Mapping) or not returned:
            what = "nothing" if isinstance(returned, Mapping) else _kind(returned)
            raise unusable(f"it returned {what}")
        form, values = cls(), {}
        for name, value in returned.items():
            _require_name(name)
            values[name], form.dims[name] = _numbers(name, value), getattr(value, "dims", ())
            for dim in form.dims[name]:
                _require_name(dim)
                labels = _labels(name, value[dim].values)
                if form.labels.setdefault(dim, labels) != labels:
                    raise unusable(f"its arrays have different labels along {dim!r}")
        if clashes := form.dims.keys() & form.labels.keys():
            raise unusable(f"{min(clashes)!r} names both a result and a dimension")
        return form, values

    def values_of(self, returned: Any) -> dict[str, np.ndarray]:
        """The values that the function returned for a sample, if they have this form."""
        form, values = self.of(returned)
        if form != self:
            old, new = self.in_words(), form.in_words()
            raise InputError(
                f"measure returned {new} for this sample, but {old} for the trial sample"
                f"{', with other labels' if old == new else ''}. Return the same names, shapes "
                "and labels for every sample, with NaN where there is no value."
            )
        return values

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: Variable.measured(name, dims) for name, dims in self.dims.items()}

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {
            dim: np.arange(labels) if isinstance(labels, int) else np.array(labels)
            for dim, labels in self.labels.items()
        }

    def in_words(self) -> str:
        sizes = {dim: f"{dim}: {labels.size}" for dim, labels in self.coordinates.items()}
        return ", ".join(
            f"{name} ({', '.join(sizes[dim] for dim in dims)})" if dims else name
            for name, dims in sorted(self.dims.items())
        )

    def to_json(self) -> str:
        return json.dumps({"dims": self.dims, "labels": self.labels})

    @classmethod
    def from_json(cls, text: str) -> Self:
        stored = json.loads(text)
        return cls({name: tuple(dims) for name, dims in stored["dims"].items()}, stored["labels"])


def unusable(cause: str) -> InputError:
    return InputError(f"measure cannot be stored: {cause}. {_ADVICE}")


def _kind(value: Any) -> str:
    return "None" if value is None else f"an object of type {type(value).__name__}"


def _require_name(name: Any) -> None:
    # It becomes a folder of the store, and Zarr keeps two underscores for itself.
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("__"):
        raise unusable(f"{name!r} is not a name of letters, digits and underscores")


def _numbers(name: str, value: Any) -> np.ndarray:
    if value is np.ma.masked:
        value = np.nan
    if not isinstance(value, xr.DataArray | np.ndarray | np.generic | Number):
        raise unusable(f"{name!r} is {_kind(value)}")
    values = np.asarray(value)
    if values.dtype.kind == "c":
        raise unusable(f"{name!r} is complex, so give its real and imaginary parts a name each")
    if values.ndim and not isinstance(value, xr.DataArray):
        raise unusable(f"{name!r} is an array whose axes have no names")
    if not values.size:
        raise unusable(f"{name!r} is an empty array")
    if values.dtype.kind not in "biuf" and not isinstance(value, int):
        raise unusable(f"{name!r} holds values of type {type(values.flat[0]).__name__}")
    return values.astype(float)


def _labels(name: str, labels: np.ndarray) -> list[Any] | int:
    if labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(labels.size)):
        return labels.size
    listed = labels.tolist()
    are_numbers = labels.dtype.kind in "biuf" and not np.isnan(labels).any()
    if not (are_numbers or all(isinstance(each, str) for each in listed)):
        raise unusable(f"the labels of {name!r} are neither numbers nor text")
    return listed
