"""``dcavity run``: compute an experiment into a store."""

import re
import shlex
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dcavity.cli.plot import plot
from dcavity.cli.signals import how_to_resume, stop_on_signals
from dcavity.console import Terminal, console, counted
from dcavity.errors import InputError

if TYPE_CHECKING:
    from dcavity.experiment import Experiment
    from dcavity.runner.run import Run

_WHERE = "Where to run"
Samples = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="How many samples to draw, in place of the experiment's number."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Use this many cores of this machine. By default the run uses all of them.",
        rich_help_panel=_WHERE,
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        "--scheduler-file",
        metavar="ADDRESS",
        help="Use a Dask cluster that is already up. Give its address or its scheduler file.",
        rich_help_panel=_WHERE,
    ),
]
ClusterFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Submit the batch jobs that this TOML file describes, to SLURM, PBS, SGE, LSF or "
        "HTCondor.",
        rich_help_panel=_WHERE,
    ),
]


def run(
    experiment: Annotated[
        str, typer.Argument(help="A TOML file, or a name that `dcavity preset` lists.")
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="STORE",
            help="Where the results go: a folder, such as results.zarr, or an s3:// URL.",
        ),
    ],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a setting of the experiment, written as in its TOML file: "
            "--set diagonalize=false or --set 'ensemble.c=[3, 4]'. May be repeated.",
        ),
    ] = None,
    samples: Samples = None,
    figure: Annotated[
        Path | None,
        typer.Option(
            "--plot",
            metavar="FILE",
            help="When the run has finished, draw its result into this .png, .pdf or .svg file.",
        ),
    ] = None,
    until_error: Annotated[
        float | None,
        typer.Option(
            metavar="ERROR",
            help="Stop each point of the sweep once its density has this relative error, such as "
            "0.01. The number of samples is then an upper limit.",
        ),
    ] = None,
    reuse: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OLD_STORE",
            help="Copy from this store whatever it has already computed. May be repeated.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: ClusterFile = None,
    share: Annotated[
        str | None,
        typer.Option(
            metavar="I/N",
            help="Compute only part I of N, on one core. This is for job I of a job array, "
            "counted from 1.",
            rich_help_panel=_WHERE,
        ),
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Give up when there has been no worker, or none that makes progress, for this "
            "long. The default is 600, or a day while jobs wait in a queue.",
            rich_help_panel=_WHERE,
        ),
    ] = None,
    dashboard: Annotated[
        bool,
        typer.Option(
            "--dashboard",
            help="Serve Dask's dashboard, and print its address.",
            rich_help_panel=_WHERE,
        ),
    ] = False,
    prepare: Annotated[
        bool,
        typer.Option(
            "--prepare",
            help="Create or extend the store but compute nothing, as before a job array.",
        ),
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Estimate the time, memory and disk space, and change nothing."
        ),
    ] = False,
) -> None:
    """Compute an experiment's samples into a Zarr store. Run it again to resume or extend."""
    with stop_on_signals():
        from dcavity.runner.run import Run, next_name
        from dcavity.store.metadata import OtherExperimentError

        settings = _load(experiment, changes or [], samples)
        part = None if share is None else _parse_share(share)
        if figure:
            _check_figure(figure, output, part)
        this = Run(
            settings,
            output,
            share=part,
            reuse=reuse or (),
            until_error=until_error,
            workers=workers,
            scheduler=scheduler,
            cluster=cluster,
            dashboard=dashboard,
            timeout=timeout,
        )
        try:
            if dry_run:
                _print_estimate(this)
            elif prepare:
                console.print(f"{output} is ready. {_what_is_left(this.prepare())}")
            else:
                this.execute(Terminal(), how_to_resume=how_to_resume())
                if figure:
                    plot([output], figure)
        except OtherExperimentError as error:
            raise InputError(error.with_remedy(_reusing(output, next_name(output)))) from None


def _what_is_left(chunks: int) -> str:
    if not chunks:
        return "Nothing is missing."
    lacking, jobs = counted(chunks, "chunk"), counted(chunks, "job")
    return f"It lacks {lacking} of samples, so more than {jobs} will not help."


def _load(source: str, changes: list[str], samples: int | None) -> "Experiment":
    """The experiment is validated after the changes, which may only make sense together."""
    from dcavity.experiment import Experiment
    from dcavity.experiment.files import read_settings

    settings = read_settings(source)
    for change in changes:
        (*tables, key), value = _parse_change(change)
        if not tables and key not in Experiment.model_fields:
            _suggest_table(change, key, settings)
        table = settings
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {change}: {name} is not a table here. Set it as a whole.")
        table[key] = value
    if samples is not None:
        settings["samples"] = samples
    try:
        return Experiment(**settings)
    except InputError as error:
        where = f"{source} with --set" if changes else source
        raise InputError(f"{where}: {error}") from None


def _suggest_table(change: str, key: str, settings: dict[str, Any]) -> None:
    """Refuse a key that belongs in one of the experiment's tables, and give its full name."""
    from dcavity.ensembles import KINDS
    from dcavity.experiment.model import Limit

    known = {name: set(table) for name, table in settings.items() if isinstance(table, dict)}
    known["ensemble"] = {"kind"}.union(*(kind.model_fields for kind in KINDS.values()))
    known["limit"] = set(Limit.model_fields)
    for table, keys in known.items():
        if key in keys:
            raise InputError(
                f"--set {change}: {key} belongs to the table [{table}]. "
                f"Did you mean --set {shlex.quote(f'{table}.{change.strip()}')}?"
            )


def _parse_change(change: str) -> tuple[list[str], Any]:
    """The parts of a dotted key, and its value. A word needs no quotes, which a shell would eat.

    >>> _parse_change("ensemble.n = [10, inf]"), _parse_change("method=auto")
    ((['ensemble', 'n'], [10, inf]), (['method'], 'auto'))
    """
    key, _, text = (part.strip() for part in change.partition("="))
    keys = [part.strip() for part in key.split(".")]
    if not (text and all(re.fullmatch(r"[\w-]+", part) for part in keys)):
        raise InputError(f"--set {change}: expected KEY=VALUE, such as ensemble.c=3")
    try:
        [value] = tomllib.loads(f"value = {text}").values()
    except ValueError:
        if not re.fullmatch(r"[^\W\d][\w.:/-]*", text):
            raise InputError(
                f"--set {change}: {text} is not a TOML value, such as 0.5, false, [3, 4] or "
                """["unit", "gaussian"]. Put the whole KEY=VALUE in single quotes."""
            ) from None
        if text.lower() in ("true", "false"):  # as text, Python's False would count as true
            raise InputError(f"--set {change}: TOML writes it as {text.lower()}.") from None
        value = text
    return keys, value


def _check_figure(figure: Path, store: str, share: tuple[int, int] | None) -> None:
    from dcavity.output.files import check_output

    if share and share[1] > 1:
        raise InputError(
            "--plot needs every sample, and a share computes only some. Use `dcavity plot` once "
            "all jobs have ended."
        )
    folder = figure.expanduser().resolve().parent
    if not folder.exists() and folder in Path(store).expanduser().resolve().parents:
        # The run will make this folder for its store.
        figure = next(each for each in folder.parents if each.exists()) / figure.name
    check_output(figure)


def _print_estimate(this: "Run") -> None:
    from dcavity.resources import format_bytes

    plan, found = this.work.plan, this.estimate()
    whole, partly = (found.reused[how] if found.reused else 0 for how in ("whole", "in part"))
    print(f"Method     {found.method}")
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
    if found.hint:
        print(f"           {found.hint}")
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
