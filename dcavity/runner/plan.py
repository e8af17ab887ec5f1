"""What a run is asked to do: the points of its sweep, their cost, and its part of the work."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dcavity.ensembles import Custom, Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.resources import available_memory
from dcavity.sample import draw, fingerprint, sample_cost
from dcavity.solvers.request import is_real
from dcavity.store.chunks import Chunk, Point, Store
from dcavity.store.codec import DamagedChunkError
from dcavity.store.failures import at
from dcavity.store.files import Files, Location, files_at
from dcavity.store.schema import Schema
from dcavity.store.status import Target

logger = logging.getLogger("dcavity")


class Share(NamedTuple):
    """Part ``number`` of ``parts``, counted from 1, as given by ``--share``."""

    number: int = 1
    parts: int = 1


@dataclass(frozen=True)
class SweepPoint:
    """One combination of the swept parameters."""

    ensemble: Ensemble
    parameters: dict[str, object]  # the swept ones
    seconds: float  # modelled, for one sample
    memory: int

    @property
    def where(self) -> str:
        return at(self.parameters)


@dataclass(frozen=True)
class Plan:
    """All that is settled before the store is read. What changes later is in the `Ledger`."""

    experiment: Experiment
    files: Files
    share: Share
    target: Target | None
    sweep: Mapping[Point, SweepPoint]
    schema: Schema

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        store: Location,
        share: tuple[int, int] | None = None,
        until_error: float | None = None,
    ) -> Self:
        share, target = Share(*share or ()), None
        if until_error is not None:
            if not (is_real(until_error) and 0 < until_error < 1):
                raise InputError(
                    "until_error is a relative error between 0 and 1, such as 0.005, "
                    f"not {until_error!r}."
                )
            if share.parts > 1:
                raise InputError(
                    "--until-error needs one run that sees every sample, which a share does not. "
                    "Use --cluster or --scheduler."
                )
            target = Target(float(until_error), experiment.samples)
        files, swept = files_at(store), experiment.ensemble.swept
        sweep = {
            point: SweepPoint(
                ensemble,
                {name: swept[name][i] for name, i in zip(swept, point, strict=True)},
                *sample_cost(experiment, ensemble),
            )
            for point, ensemble in experiment.ensemble.points()
        }
        schema = Schema(
            experiment,
            rows=max(here.ensemble.footprint()[0] for here in sweep.values()),
            seconds=tuple(here.seconds for here in sweep.values()),
        )
        return cls(experiment, files, share, target, sweep, schema)

    @property
    def runs_user_code(self) -> bool:
        """A user's function may take any time, so its cost is unknown until it is measured."""
        return isinstance(self.experiment.ensemble, Custom)


def changed_matrix(
    experiment: Experiment, here: SweepPoint, store: Store, point: Point, done: np.ndarray
) -> str:
    """Draw a store's first sample at a point again, and say how it differs, if it does."""
    if not done.any():
        return ""
    if here.memory > available_memory():
        logger.warning("Too little memory here to check the stored matrices%s.", here.where)
        return ""
    index = int(done.argmax())
    number, row = divmod(index, store.length)
    try:
        stored = store.read("fingerprint", Chunk(point, number))[row]
    except DamagedChunkError:
        return ""  # another share's to mend, as is a blank one
    try:
        drawn = fingerprint(draw(experiment, here.ensemble, index))
    except Exception as error:
        return f"drawing sample {index} now raises {error!r}"
    return "" if stored < 0 or drawn == stored else f"sample {index} is no longer drawn the same"
