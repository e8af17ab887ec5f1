"""``dcavity status``: how far a store has got."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from dcavity.store.status import Status


def status(
    store: Annotated[str, typer.Argument(help="A store, finished or being written.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    verify: Annotated[
        bool,
        typer.Option(
            "--verify",
            help="Mark damaged samples for the next run to recompute, and mend coordinates.",
        ),
    ] = False,
) -> None:
    """Show a store's progress, convergence and failures. Exits with 1 if it finds damage."""
    from dcavity.store.status import read_status

    found = read_status(store, verify=verify)
    if as_json:
        # JSON has no number for n = inf, so a first pass turns it into text.
        data = json.loads(json.dumps(_as_data(found)), parse_constant=lambda _: "inf")
        print(json.dumps(data, indent=2))
    else:
        print("\n".join(_as_lines(found, store)))
    if found.damage:
        raise typer.Exit(1)


def _as_lines(found: "Status", name: str) -> list[str]:
    from dcavity.runner.summary import shortened, summary, sweep_rows

    lines = summary(found, name)
    if found.experiment.ensemble.swept and not (found.is_complete or found.target):
        lines.append("Done at each point of the sweep:")
        lines += shortened(
            [
                f"{', '.join(f'{key} = {value}' for key, value in point['parameters'].items())}: "
                f"{point['done']:,} of {found.experiment.samples:,}"
                for point in sweep_rows(found)
            ]
        )
    if found.failures:
        lines.append(f"Failed samples, which the next run tries again: {len(found.failures):,}")
        lines += shortened([str(failure) for failure in found.failures])
    if found.verified and found.damage:
        lines.append(f"Damaged or missing files: {len(found.damage):,}")
        lines += shortened(found.damage)
        lines.append("Run the experiment again to recompute the samples that they held.")
    elif found.verified:
        lines.append("Every chunk matches its checksum, and holds its samples.")
    return lines


def _as_data(found: "Status") -> dict[str, Any]:
    from dcavity.runner.summary import sweep_rows

    return {
        "store": found.store,
        "samples": found.samples,
        "done": found.done,
        "complete": found.is_complete,
        "points": found.grid_points,
        "unconverged": found.unconverged,
        "method": found.experiment.method,
        "solved_by": found.solved_by,
        "warnings": [each.record() for each in found.findings],
        "mass": [
            {
                "parameters": {name: value for name, value in place.items() if name != "epsilon"},
                "epsilon": place["epsilon"],
                "curve": mass.curve,
                "peaks": mass.peaks,
                "rest": mass.rest,
                "reason": mass.reason,
            }
            for place, mass in found.masses
        ],
        "until_error": found.target and found.target.error,
        "sweep": sweep_rows(found),
        "failures": [asdict(failure) for failure in found.failures],
        "verified": found.verified,
        "damage": found.damage,
        "experiment": found.experiment.settings(),
    }
