"""What a run is asked to do: the points of its sweep, their cost, and its part of the work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from dcavity.ensembles import Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.sample import SampleKind, kind_of, sample_cost
from dcavity.solvers.request import is_real
from dcavity.store.chunks import Point
from dcavity.store.failures import at
from dcavity.store.files import Files, Location, files_at
from dcavity.store.repair import on_stored_grid
from dcavity.store.schema import Schema
from dcavity.store.status import Target


class Share(NamedTuple):
    """Part ``number`` of ``parts``, counted from 1, as given by ``--share``."""

    number: int = 1
    parts: int = 1


@dataclass(frozen=True)
class SweepPoint:
    """One combination of the swept parameters."""

    samples: SampleKind
    parameters: dict[str, object]  # the swept ones
    seconds: float  # modelled, for one sample
    memory: int

    @property
    def ensemble(self) -> Ensemble:
        return self.samples.ensemble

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
            if experiment.grid is None:
                raise InputError("until_error is an error of the density, so it needs a grid.")
            target = Target(float(until_error), experiment.samples)
        files, swept = files_at(store), experiment.ensemble.swept
        experiment = on_stored_grid(files, experiment)
        sweep = {
            point: SweepPoint(
                kind_of(experiment, ensemble),
                {name: swept[name][i] for name, i in zip(swept, point, strict=True)},
                *sample_cost(experiment, ensemble),
            )
            for point, ensemble in experiment.ensemble.points()
        }
        schema = Schema.of(experiment, tuple(here.seconds for here in sweep.values()))
        return cls(experiment, files, share, target, sweep, schema)
