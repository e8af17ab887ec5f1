"""``dcavity status``: how far a store has got."""

import json
from dataclasses import asdict
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from dcavity.store.status import Status

_LISTED = 20


def status(
    store: Annotated[str, typer.Argument(help="A store, finished or being written.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    verify: Annotated[
        bool,
        typer.Option(
            "--verify",
            help="Check every chunk, and mark damaged ones for the next run to recompute.",
        ),
    ] = False,
) -> None:
    """Show a store's progress, convergence and failures. Exits with 1 if it finds damage."""
    from dcavity.store.status import read_status

    found = read_status(store, verify=verify)
    if as_json:
        print(json.dumps(_as_data(found), indent=2))
    else:
        print("\n".join(_as_lines(found, store)))
    if found.damage:
        raise typer.Exit(1)


def summary(found: "Status", name: str) -> list[str]:
    """Progress and convergence, as a run ends with them."""
    lines = [f"{name}: {found.done:,} of {found.samples:,} samples done."]
    if found.unconverged:
        share = 100 * found.unconverged / found.grid_points
        lines.append(
            f"{found.unconverged:,} of {found.grid_points:,} points ({share:.2g} %) did not "
            "converge, and are NaN."
        )
    elif found.grid_points:
        lines.append(f"All {found.grid_points:,} points converged.")
    if found.damage and not found.verified:
        lines.append(f"{found.damage[0]}. Run `dcavity status --verify {name}`.")
    return lines


def _as_lines(found: "Status", name: str) -> list[str]:
    lines = summary(found, name)
    if found.experiment.ensemble.swept and found.done < found.samples:
        lines.append("Done at each point of the sweep:")
        lines += _shortened(
            [
                f"{', '.join(f'{key} = {value}' for key, value in point['parameters'].items())}: "
                f"{point['done']:,} of {found.experiment.samples:,}"
                for point in _sweep(found)
            ]
        )
    if found.failures:
        lines.append(f"Failed samples, which the next run tries again: {len(found.failures):,}")
        lines += _shortened([str(failure) for failure in found.failures])
    if found.verified and found.damage:
        lines.append(f"Damaged or missing files: {len(found.damage):,}")
        lines += _shortened(found.damage)
        lines.append("Run the experiment again to recompute the samples that they held.")
    elif found.verified:
        lines.append("Every chunk matches its checksum.")
    return lines


def _shortened(items: list[str]) -> list[str]:
    rest = [f"and {len(items) - _LISTED:,} more, which --json lists"] * (len(items) > _LISTED)
    return [f"  {item}" for item in items[:_LISTED] + rest]


def _sweep(found: "Status") -> list[dict[str, Any]]:
    swept = found.experiment.ensemble.swept
    return [
        {"parameters": dict(zip(swept, values, strict=True)), "done": int(done)}
        for values, done in zip(product(*swept.values()), found.done_by_point.flat, strict=True)
    ]


def _as_data(found: "Status") -> dict[str, Any]:
    return {
        "store": found.store,
        "samples": found.samples,
        "done": found.done,
        "complete": found.done == found.samples,
        "points": found.grid_points,
        "unconverged": found.unconverged,
        "sweep": _sweep(found),
        "failures": [asdict(failure) for failure in found.failures],
        "verified": found.verified,
        "damage": found.damage,
        "experiment": found.experiment.settings(),
    }
