"""``dcavity run``: compute an experiment into a store."""

import re
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcavity.cli.signals import how_to_resume, stop_on_signals
from dcavity.console import Terminal, console
from dcavity.errors import InputError

if TYPE_CHECKING:
    from dcavity.runner.run import Run

_WHERE = "Where to run"
Samples = Annotated[int | None, typer.Option(help="Samples, in place of the experiment's number.")]
Workers = Annotated[
    int | None,
    typer.Option(help="Local worker processes. By default one a core.", rich_help_panel=_WHERE),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        "--scheduler-file",
        metavar="ADDRESS",
        help="A running Dask cluster: its address or its scheduler file.",
        rich_help_panel=_WHERE,
    ),
]
ClusterFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A TOML file of batch jobs: SLURM, PBS, SGE, LSF or HTCondor.",
        rich_help_panel=_WHERE,
    ),
]


def run(
    experiment: Annotated[str, typer.Argument(help="A TOML file or a preset's name.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="STORE", help="A folder or an s3:// URL.")
    ],
    samples: Samples = None,
    until_error: Annotated[
        float | None,
        typer.Option(
            metavar="ERROR",
            help="Stop each point of the sweep at this relative error, with samples as the cap.",
        ),
    ] = None,
    reuse: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OLD_STORE",
            help="Copy what this store shares with the experiment. May be repeated.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: ClusterFile = None,
    share: Annotated[
        str | None,
        typer.Option(
            metavar="I/N",
            help="Compute part I of N, from 1, in this process: one job of a job array.",
            rich_help_panel=_WHERE,
        ),
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Give up after this long without a worker. By default 600, a day with --cluster.",
            rich_help_panel=_WHERE,
        ),
    ] = None,
    dashboard: Annotated[
        bool,
        typer.Option("--dashboard", help="Serve Dask's dashboard.", rich_help_panel=_WHERE),
    ] = False,
    prepare: Annotated[
        bool, typer.Option("--prepare", help="Only create or extend the store.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what the run would take, and change nothing.")
    ] = False,
) -> None:
    """Compute an experiment's samples into a Zarr store. Run it again to resume or extend."""
    with stop_on_signals():
        from dcavity.experiment import load_experiment
        from dcavity.runner.run import Run, next_name
        from dcavity.store.metadata import OtherExperimentError

        settings = load_experiment(experiment)
        if samples is not None:
            settings = settings.replace(samples=samples)
        try:
            this = Run(
                settings,
                output,
                share=None if share is None else _parse_share(share),
                reuse=reuse or (),
                until_error=until_error,
                workers=workers,
                scheduler=scheduler,
                cluster=cluster,
                dashboard=dashboard,
                timeout=timeout,
            )
        except OtherExperimentError as error:
            raise InputError(error.with_remedy(_reusing(output, next_name(output)))) from None
        if dry_run:
            _print_estimate(this)
        elif prepare:
            chunks = this.prepare()
            left = "1 chunk is" if chunks == 1 else f"{chunks:,} chunks are"
            left += f" left, so more than {chunks:,} job{'s' * (chunks != 1)} will not help"
            console.print(f"{output} is ready. {left if chunks else 'Nothing is missing'}.")
        else:
            this.execute(Terminal(), how_to_resume=how_to_resume())


def _print_estimate(this: "Run") -> None:
    from dcavity.resources import format_bytes

    plan, found = this.plan, this.estimate()
    chosen = " and ".join(found.chosen)
    choice = f", which chose {chosen} for a trial sample" if chosen else ""
    whole, partly = (found.reused[how] if found.reused else 0 for how in ("whole", "in part"))
    print(f"Method     {plan.experiment.method}{choice}")
    print(f"Samples    {found.samples - whole:,} to compute, of {found.total:,}")
    if plan.target:
        print(f"           at most: each point stops at an error of {plan.target.error:g}")
    if found.reused is not None:
        spared = f"{100 * found.spared:.0f} % of the work"
        print(f"Reused     {whole:,} samples whole and {partly:,} in part, about {spared}")
    print(f"Tasks      {found.tasks:,} to solve, {found.chunks:,} to write a chunk")
    print(f"Store      up to {format_bytes(found.store_bytes)}, in {found.store_files:,} files")
    print(f"Memory     {format_bytes(found.memory)} per task")
    print(f"CPU hours  {found.cpu_seconds / 3600:.3g}, {found.basis}")
    if found.job_script:
        print(f"\nJob script\n{found.job_script}")


def _reusing(store: str, new_store: str) -> str:
    """This very command, with a new store that reuses the one it names."""
    kept, words = [], iter(sys.argv[1:])
    for word in words:
        if word in ("-o", "--output"):
            next(words, None)
        elif not word.startswith(("-o", "--output=")):
            kept.append(word)
    return shlex.join(["dcavity", *kept, "-o", new_store, "--reuse", store])


def _parse_share(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--share {text}: expected I/N with 1 ≤ I ≤ N, such as 3/10")
    return int(match[1]), int(match[2])
