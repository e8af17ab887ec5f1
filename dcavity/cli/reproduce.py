"""``dcavity reproduce``: the paper's four numerical experiments and their figures."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from dcavity.cli.run import ClusterFile, Samples, Scheduler, Workers, run_with_progress
from dcavity.cli.signals import stop_on_signals
from dcavity.console import console
from dcavity.errors import InputError


def reproduce(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FOLDER", help="For stores, figures and the table."),
    ],
    samples: Samples = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: ClusterFile = None,
) -> None:
    """Run the paper's four experiments and draw its figures. Run it again to resume or extend."""
    with stop_on_signals():
        from dcavity.experiment import load_experiment
        from dcavity.output.figure import replacing, save_figure
        from dcavity.output.paper import FIGURES, paper_figure
        from dcavity.output.table import agreement_table
        from dcavity.runner.checks import require_feasible
        from dcavity.runner.coordinator import disk_errors
        from dcavity.runner.plan import Plan
        from dcavity.runner.prepare import prepare
        from dcavity.runner.route import Route
        from dcavity.store import open_results

        output = output.expanduser()
        if output.exists() and not output.is_dir():
            raise InputError(f"{output} is a file, not a folder")
        route = Route(workers=workers, scheduler=scheduler, cluster=cluster)
        stores = {name: output / f"{name}.zarr" for name in FIGURES}
        changes = {} if samples is None else {"samples": samples}
        experiments = {name: load_experiment(name).replace(**changes) for name in FIGURES}
        # Planning all four first refuses a foreign store before any work.
        plans = {name: Plan(experiments[name], stores[name]) for name in FIGURES}
        for plan in plans.values():
            require_feasible(plan)

        for name, store in stores.items():
            if plans[name].missing():
                with _timed(store), disk_errors(store):
                    run_with_progress(Plan(experiments[name], store), route, str(store))
            else:
                with disk_errors(store):
                    prepare(plans[name])  # mends a lost root or coordinate
            figure = paper_figure(name, open_results(store))
            console.print(f"Wrote {save_figure(figure, output / f'{name}.png', dpi=130)}.")
        results = {name: open_results(store) for name, store in stores.items()}
        table = agreement_table(results, _read_times(output))
        with replacing(output / "agreement.md") as partial:
            partial.write_text(table, encoding="utf-8")
        print(table, end="")


@contextmanager
def _timed(store: Path) -> Iterator[None]:
    """Add up the wall time of the runs that went into a store, interrupted ones included."""
    from dcavity.output.figure import replacing

    times = _read_times(store.parent)
    earlier = times.get(store.stem) if store.exists() else 0.0
    start = time.monotonic()
    try:
        yield
    finally:
        if store.exists() and earlier is not None:
            times[store.stem] = earlier + time.monotonic() - start
            with replacing(store.parent / "seconds.json") as partial:
                partial.write_text(json.dumps(times))


def _read_times(folder: Path) -> dict[str, float]:
    try:
        times = json.loads((folder / "seconds.json").read_text())
        return {name: float(seconds) for name, seconds in times.items()}
    except (FileNotFoundError, ValueError, TypeError, AttributeError):
        return {}  # the table then says that the time is unknown
