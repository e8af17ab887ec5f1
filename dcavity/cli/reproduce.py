"""``dcavity reproduce``: the paper's four numerical experiments and their figures."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from dcavity.cli.run import ClusterFile, Samples, Scheduler, Workers
from dcavity.cli.signals import how_to_resume, stop_on_signals
from dcavity.console import Terminal, console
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
        from dcavity.output.files import replacing, save_figure
        from dcavity.output.paper import FIGURES, agreement_table, paper_figure
        from dcavity.runner.run import Run
        from dcavity.store import open_results

        output = output.expanduser()
        if output.exists() and not output.is_dir():
            raise InputError(f"{output} is a file, not a folder")
        stores = {name: output / f"{name}.zarr" for name in FIGURES}
        changes = {} if samples is None else {"samples": samples}

        def run_of(name: str) -> Run:
            experiment = load_experiment(name).replace(**changes)
            return Run(
                experiment, stores[name], workers=workers, scheduler=scheduler, cluster=cluster
            )

        # Surveying them all first refuses a foreign store before any work.
        missing = {name: run_of(name).work.missing for name in stores}
        for name, store in stores.items():
            this = run_of(name)
            if missing[name]:
                with _timed(store):
                    this.execute(Terminal(), how_to_resume=how_to_resume())
            else:
                this.prepare()  # mends a lost root or coordinate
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
    from dcavity.output.files import replacing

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
