"""A store's state in words, as a run ends with it and as ``dcavity status`` begins."""

import math
import shlex
from itertools import product
from typing import Any

from dcavity.diagnostics import findings
from dcavity.experiment import Experiment
from dcavity.sample import kinds_of
from dcavity.store.failures import at
from dcavity.store.status import Status, samples_for

_LISTED = 20


def summary(found: Status, name: str) -> list[str]:
    """The lines that say what is done, by which method, and what is in doubt."""
    of = "" if found.target else f" of {found.samples:,}"
    choices = ", ".join(f"{method} {count:,} times" for method, count in found.solved_by.items())
    lines = [f"{name}: {found.done:,}{of} samples done.", *_convergence(found)]
    lines.append(f"Method: {method_in_words(found.experiment, choices)}.")
    lines += _shares(found)
    if found.missing_extremes:
        lines.append(
            f"{found.missing_extremes:,} extreme eigenvalues are NaN: they did not converge, or "
            "the matrix has fewer."
        )
    if found.missing_states:
        lines.append(
            f"{found.missing_states:,} eigenstates are NaN: they could not be resolved, or the "
            "matrix has fewer."
        )
    if found.target:
        lines += _precision(found)
    lines += [f"Warning: {text}" for text in findings.in_words(found.findings)]
    if found.damage and not found.verified:
        command = f"dcavity status --verify {shlex.quote(name)}"
        lines.append(f"The store is damaged: {found.damage[0]}. Run `{command}`.")
    return lines


def sweep_rows(found: Status) -> list[dict[str, Any]]:
    """For each point of the sweep: its parameters, its samples, and their error if it has one."""
    swept = found.experiment.ensemble.swept
    return [
        {
            "parameters": dict(zip(swept, values, strict=True)),
            "done": int(done),
            "error": float(error) if error < math.inf else None,
        }
        for values, done, error in zip(
            product(*swept.values()), found.done_by_point.flat, found.errors.flat, strict=True
        )
    ]


def shortened(items: list[str]) -> list[str]:
    """The first items as indented lines, and a line that counts the rest."""
    lines = [f"  {item}" for item in items[:_LISTED]]
    if len(items) > _LISTED:
        lines.append(f"  and {len(items) - _LISTED:,} more, which `dcavity status --json` lists")
    return lines


def _convergence(found: Status) -> list[str]:
    points = f"{found.grid_points:,} points"
    if found.unconverged:
        percent = 100 * found.unconverged / found.grid_points
        return [
            f"{found.unconverged:,} of {points} ({percent:.2g} %) did not converge, and are NaN."
        ]
    if not found.grid_points or found.damage:
        return []
    if found.findings:
        return [f"The solver finished at all {points}, but see the warnings below."]
    return [f"All {points} converged."]


def _shares(found: Status) -> list[str]:
    """How much of the spectrum the curves show, if any of them does not show all."""
    if not found.masses:
        return []
    place, furthest = max(found.masses, key=lambda each: abs(each[1].rest))
    if found.done_by_point.size == len(found.experiment.epsilons) == 1:
        return [furthest.sentence]
    lines = [f"{findings.place_in_words(place)}: {mass.line}" for place, mass in found.masses]
    explained = f"At {findings.place_in_words(place)}: {furthest.sentence}"
    return ["Share of the eigenvalues:", *shortened(lines), explained]


def method_in_words(experiment: Experiment, choices: str) -> str:
    """The method of each kind of sample. `choices` is what auto chose, or empty."""
    if not (experiment.grid or experiment.peaks):
        return "no density is solved"
    return "; ".join(kind.method_in_words(experiment, choices) for kind in kinds_of(experiment))


def _precision(found: Status) -> list[str]:
    """The error that each point has reached, beside the target."""
    assert found.target is not None
    target, lines = found.target.error, []
    for row in sweep_rows(found):
        error, done, where = row["error"], row["done"], at(row["parameters"])
        if error is None:
            lines.append(f"unknown{where}: {done:,} samples are too few, or have no density")
            continue
        lines.append(f"{error:.3g}{where} with {done:,} samples")
        if error > target:
            more = (samples_for(target, error, done) or 0) - done
            lines[-1] += f": missed, needs about {more:,} more"
    return [
        f"Error reached (sum of stderr / sum of rho), for a target of {target:g}:",
        *shortened(lines),
    ]
