"""Share a small budget of time among the points of a sweep."""

import logging

import numpy as np

from dcavity.diagnostics.doubt import Doubt
from dcavity.diagnostics.localized import missing_weight
from dcavity.diagnostics.loops import loop_findings
from dcavity.ensembles import Ensemble
from dcavity.experiment import Experiment
from dcavity.resources import available_memory
from dcavity.sample import sample_cost

# The budget is a share of the run, within these bounds. It is spent by the cost models, not by a
# clock, so that the same experiment always gets the same warnings.
_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.04, 1.5, 60.0
_DRAWING, _LOOKING = 3e-7, 5e-3  # seconds for each entry of a matrix, and for each matrix
_ON_AXIS = 0.04  # further seconds at ε = 0


def check_experiment(experiment: Experiment) -> list[Doubt]:
    """The doubts about an experiment. If its sweep is long, evenly spread points stand for it."""
    if experiment.method not in ("cavity", "auto"):
        return []
    swept, points = experiment.ensemble.swept, [each for _, each in experiment.ensemble.points()]
    on_axis = 0 in experiment.epsilons
    few = _spread(points, 5)
    total = len(points) * np.mean([sample_cost(experiment, each).seconds for each in few])
    budget = float(np.clip(_SHARE * experiment.samples * total, _LEAST_SECONDS, _MOST_SECONDS))
    least = _LOOKING + _ON_AXIS * on_axis + _DRAWING * np.mean([_size(each) for each in few])
    chosen = _spread(points, max(int(budget / least), 2))
    seconds, doubts = budget / len(chosen) / (1 + on_axis), []
    for ensemble in chosen:
        parameters = {name: ensemble.parameters()[name] for name in swept}
        if 150 * _size(ensemble) < available_memory():
            found = loop_findings(experiment, ensemble, seconds)
            doubts += [Doubt("loops", parameters, *each) for each in found]
        else:
            logging.getLogger("dcavity").warning("Too little memory here to look for loops.")
        if on_axis and (finding := missing_weight(experiment, ensemble, seconds)):
            doubts.append(Doubt("localized", parameters, *finding))
    return doubts if len(chosen) == len(points) else _for_all_points(doubts, len(chosen))


def _size(ensemble: Ensemble) -> int:
    _, nodes, entries = ensemble.footprint()
    return nodes + entries


def _spread(points: list[Ensemble], count: int) -> list[Ensemble]:
    places = np.linspace(0, len(points) - 1, min(count, len(points)))
    return [points[k] for k in places.round().astype(int)]


def _for_all_points(doubts: list[Doubt], tried: int) -> list[Doubt]:
    """One doubt of each kind and ε for the whole sweep, since untried points may share it."""
    general = []
    for key in dict.fromkeys((doubt.kind, doubt.epsilon) for doubt in doubts):
        alike = [doubt for doubt in doubts if (doubt.kind, doubt.epsilon) == key]
        worst = max(alike, key=lambda doubt: doubt.share)
        where = ", ".join(f"{name} = {value}" for name, value in worst.parameters.items())
        count = f"This holds at {len(alike)} of the {tried} points tried, and most at {where}."
        general.append(
            Doubt(worst.kind, {}, worst.epsilon, worst.share, f"{worst.message} {count}")
        )
    return general
