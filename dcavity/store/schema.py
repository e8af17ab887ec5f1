"""What a store holds: every variable, its coordinates, and the size of a chunk."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcavity.experiment import Experiment
from dcavity.experiment.grid import positions_on
from dcavity.experiment.measure import Measurements, unusable
from dcavity.results import labels_for
from dcavity.variables import Variable

FORMAT_VERSION = 1
SEED, INDEX = "sample_seed", "sample_index"  # where each sample of joined stores came from

_FILE_BYTES = 4096  # what a small file takes on disk
_CHUNK_BYTES = 16 * 2**20
_CHUNK_SECONDS = 60.0  # enough work to be worth files of its own
_SHARE_SECONDS = 600.0  # a chunk is the least that one job of an array can take
_BRIEF_SECONDS = 0.5  # writing a chunk would cost a noticeable part of this


@dataclass(frozen=True)
class Schema:
    """The arrays of an experiment's store.

    ``rows`` is the size of the largest matrix, and ``seconds`` the modelled cost of a sample at
    each point of the sweep. Neither depends on the number of samples, the workers or the clock.
    """

    experiment: Experiment
    rows: int
    seconds: tuple[float, ...] = (0.0,)
    measurements: Measurements = field(default_factory=Measurements)
    notes: Mapping[str, str] = field(default_factory=dict)  # further attributes

    def require_free_names(self) -> None:
        """Refuse a user's variable or dimension whose name the store, or a mean, needs."""
        measurements, ours, coordinates = self.measurements, self._ours, self._our_coordinates()
        # A mean adds the number of `samples`, and an error to each variable.
        taken = {*ours, *coordinates, "sample", "samples", SEED, INDEX}
        taken |= {f"{name}_stderr" for name, row in self.variables.items() if not row.is_optional}
        inner = {dim for variable in ours.values() for dim in variable.dims}
        if clashes := taken & measurements.dims.keys():
            raise unusable(f"the store needs the name {min(clashes)!r}, so choose another")
        for dim, labels in measurements.coordinates.items():
            if dim not in taken:
                continue
            is_shared = dim in inner and are_same_labels(coordinates[dim], labels)
            if not is_shared:
                raise unusable(f"the store has a {dim!r} of its own, so rename that dimension")

    @property
    def variables(self) -> dict[str, Variable]:
        return self._ours | self.measurements.variables

    @property
    def _ours(self) -> dict[str, Variable]:
        """The package's variables, less the optional ones whose name the user has taken."""
        theirs = {*self.measurements.dims, *self.measurements.labels}
        return {
            name: variable
            for name, variable in self.experiment.variables.items()
            if not (variable.is_optional and name in theirs)
        }

    @property
    def data_variables(self) -> list[str]:
        return [name for name in self.variables if name != "done"]

    def coordinates(self) -> dict[str, np.ndarray]:
        """All coordinates but ``sample``: vectors for dimensions, scalars for the rest."""
        theirs = {dim: _labels(each) for dim, each in self.measurements.coordinates.items()}
        return theirs | self._our_coordinates()

    def _our_coordinates(self) -> dict[str, np.ndarray]:
        experiment, ensemble = self.experiment, self.experiment.ensemble
        coordinates = {}
        for name, value in ensemble.parameters().items():
            if name in ensemble.swept:
                coordinates[name] = _labels(ensemble.swept[name])
            elif isinstance(value, int | float | str):
                coordinates[name] = _labels([value]).reshape(())
        if experiment.grid:
            coordinates["epsilon"] = np.array(experiment.epsilon, dtype=float)
        labels = experiment.eigenstates.labels() if experiment.eigenstates else {}
        labels["index"] = np.arange(self.rows if experiment.diagonalize else 0)
        return coordinates | labels_for(self._ours.values(), experiment, **labels)

    def sizes(self, name: str) -> dict[str, int]:
        """The dimensions of a variable, in order, with their lengths."""
        lengths = {dim: len(values) for dim, values in self.coordinates().items() if values.ndim}
        lengths["sample"] = self.experiment.samples
        dims = (*self.experiment.ensemble.swept, *self.variables[name].stored_dims)
        return {dim: lengths[dim] for dim in dims if dim in lengths}

    def chunks(self, name: str, length: int) -> tuple[int, ...]:
        """A chunk is ``length`` samples at one point of the sweep, whole along the other axes."""
        cut = dict.fromkeys(self.experiment.ensemble.swept, 1) | {"sample": length}
        return tuple(cut.get(dim, size) for dim, size in self.sizes(name).items())

    def sample_bytes(self) -> int:
        return sum(
            math.prod(self.chunks(name, 1)) * np.dtype(variable.dtype).itemsize
            for name, variable in self.variables.items()
        )

    def file_count(self, length: int) -> int:
        """The chunk files of the finished store."""
        return self._points() * math.ceil(self.experiment.samples / length) * len(self.variables)

    def store_bytes(self, length: int) -> int:
        """The size of the finished store, before compression."""
        samples = self._points() * self.experiment.samples
        return samples * self.sample_bytes() + self.file_count(length) * _FILE_BYTES

    def _points(self) -> int:
        return math.prod(map(len, self.experiment.ensemble.swept.values()))

    def chunk_length(self) -> int:
        """Samples to a chunk: 32, up to 128 if they are cheap, fewer if dear or large.

        One length serves the whole sweep, so a dear point shortens it only as far as it must.
        """
        length, sample_bytes = 32, self.sample_bytes()
        while length < 128 and length * max(self.seconds) < _BRIEF_SECONDS:
            length *= 2
        while length > 1 and (
            length * min(self.seconds) > _CHUNK_SECONDS
            or length * max(self.seconds) > _SHARE_SECONDS
            or length * sample_bytes > _CHUNK_BYTES
        ):
            length //= 2
        return length


def _labels(values: Any) -> np.ndarray:
    labels = np.array(values)
    return labels if labels.dtype.kind in "bif" else np.array([str(v) for v in values], dtype="T")


def are_same_labels(ours: np.ndarray, labels: np.ndarray) -> bool:
    """Whether two coordinates are equal, or are grids that differ by rounding alone."""
    if np.array_equal(ours, labels):
        return True
    are_grids = labels.shape == ours.shape and ours.ndim and ours.dtype == labels.dtype == float
    return bool(are_grids and np.array_equal(positions_on(ours, labels), range(ours.size)))
