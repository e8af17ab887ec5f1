"""Which settings of an experiment make sense together."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dcavity import infinite
from dcavity.errors import InputError
from dcavity.settings import require_distinct
from dcavity.solvers.methods import METHODS
from dcavity.solvers.request import Request, require_choice
from dcavity.solvers.solving import require_answerable
from dcavity.variables import MATRIX, PLANE, POPULATION

Experiment = Any  # the model imports this module

# A parameter becomes a coordinate beside these dimensions, and the results of ds.dcavity.
_RESERVED = frozenset(
    {"sample", "lam", "epsilon", "index", "peak", "degree"}
    | {"samples", "order", "moment", "distance", "noise", "noise_std", "compared", "pool"}
)
_NEED_A_MATRIX = ("diagonalize", "peaks", "extremes", "eigenstates", "measure")


def require_consistent(experiment: Experiment) -> None:
    """Refuse settings that are each valid, but not together."""
    require_choice("method", experiment.method, (*METHODS, "auto"))
    if experiment.peak_positions:
        require_distinct("peaks", experiment.peak_positions)
    if experiment.grid:
        require_distinct("epsilon", experiment.epsilons)
    else:
        _without_grid(experiment)
    if experiment.grid_imag or PLANE in experiment.kinds:
        _in_the_plane(experiment)
    else:
        _on_the_real_axis(experiment)
    _free_names(experiment)


def _turned_on(experiment: Experiment, names: Iterable[str]) -> list[str]:
    """The named settings that are not at their defaults."""
    fields = type(experiment).model_fields
    return [name for name in names if getattr(experiment, name) != fields[name].default]


def _without_grid(experiment: Experiment) -> None:
    if names := _turned_on(experiment, ("grid_imag", "resolvent", "localization")):
        raise InputError(f"the setting 'grid' is missing, and {names[0]} needs it")
    if POPULATION in experiment.kinds:
        raise InputError("the setting 'grid' is missing, and n = inf gives nothing without it")
    if not _turned_on(experiment, _NEED_A_MATRIX):
        raise InputError(
            "the setting 'grid' is missing. It may be left out only if the experiment asks for "
            "one of diagonalize, extremes, eigenstates, peaks or measure."
        )


def _on_the_real_axis(experiment: Experiment) -> None:
    if not experiment.ensemble.is_hermitian:
        raise InputError(
            "reciprocity or correlation below 1 makes the matrices non-Hermitian, so their "
            "eigenvalues are complex. Add grid_imag for the density in the complex plane, which "
            "needs a finite n."
        )
    if experiment.localization and 0 in experiment.epsilons:
        raise InputError("localization = true needs every epsilon to be positive")
    if POPULATION in experiment.kinds:
        _at_infinite_size(experiment)
    for epsilon in experiment.epsilons:
        require_answerable(Request(epsilon=epsilon, **experiment.solver_settings()))


def _at_infinite_size(experiment: Experiment) -> None:
    if MATRIX not in experiment.kinds:
        for name in _turned_on(experiment, (*_NEED_A_MATRIX, "method", "tol", "engine")):
            if name == "method" and experiment.is_auto:
                continue
            raise InputError(
                f"{name} has no meaning at n = inf, where a sample is a population of "
                f"messages and not a matrix. Leave {name} out, or add a finite size, as "
                "in n = [1000, inf]."
            )
    request = Request(epsilon=min(experiment.epsilons), **experiment.solver_settings())
    for _, point in experiment.ensemble.points():
        if point.is_infinite and (refusal := infinite.refusal(point, request)):
            raise InputError(refusal)


def _in_the_plane(experiment: Experiment) -> None:
    from dcavity.solvers import plane

    if POPULATION in experiment.kinds:
        raise InputError("n = inf does not yet work in the complex plane. Choose a finite n.")
    if names := _turned_on(experiment, ("resolvent", "localization", "peaks", "eigenstates")):
        raise InputError(f"{names[0]} has no meaning in the complex plane. Leave it out.")
    for _, point in experiment.ensemble.points():
        if point.solved_as not in plane.PLANE_OPERATORS:
            raise InputError(
                f"the operator {point.solved_as!r} has no meaning in the complex plane. "
                "Leave grid_imag out."
            )
    # Two points stand for each grid, since the grid itself may be too large to make.
    grids = experiment.grid, experiment.grid_imag
    ends = [np.arange(min(grid.points, 2) if grid else 0) for grid in grids]
    request = plane.PlaneRequest(lam=ends[0], lam_imag=ends[1], method=experiment.method)
    if refusal := plane.refusal(request):
        raise InputError(refusal)


def _free_names(experiment: Experiment) -> None:
    # A variable takes its name only where it is stored, so a new one breaks no old experiment.
    stored, ensemble = experiment.variables, experiment.ensemble
    taken = _RESERVED.union(stored, *(variable.dims for variable in stored.values()))
    if clashes := taken.intersection(ensemble.parameters()):
        name = min(clashes)
        raise InputError(f"ensemble: the store needs the name {name!r}. Rename the parameter.")
    for name, values in ensemble.swept.items():
        if len({isinstance(value, str) for value in values}) > 1:
            raise InputError(f"ensemble: {name} mixes numbers and text")
