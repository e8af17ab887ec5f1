"""``dcavity infinite``: an experiment's density in the limit N → ∞."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcavity.cli.run import Scheduler
from dcavity.console import console
from dcavity.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def infinite(
    experiment: Annotated[str, typer.Argument(help="A TOML file or a preset's name.")],
    output: Annotated[
        list[Path],
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .csv, .zarr, .png, .pdf or .svg. Repeatable."
        ),
    ],
    epsilon: Annotated[
        float | None, typer.Option(help="The broadening, in place of the experiment's.")
    ] = None,
    localization: Annotated[
        bool,
        typer.Option(
            "--localization",
            help="Add transfer_eigenvalue, which is above 1 where states are extended, and the "
            "other signs of localisation.",
        ),
    ] = False,
    population: Annotated[
        int | None,
        typer.Option(help="The number of messages. By default the experiment's, or 10,000."),
    ] = None,
    sweeps: Annotated[
        int | None,
        typer.Option(help="The number of recorded sweeps. By default the experiment's, or 200."),
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Compute the density of an experiment's ensemble as N → ∞, by population dynamics.

    This solves one population at each point and writes the result. For a store that can be resumed
    and extended, set n = inf and use `dcavity run`.
    """
    from dcavity.density.infinite_size import infinite_size_density
    from dcavity.experiment import load_experiment
    from dcavity.output.files import check_destination, save
    from dcavity.runner.backends.base import Demand
    from dcavity.runner.backends.given import GivenScheduler

    settings = load_experiment(experiment)
    if settings.grid is None or settings.grid_imag:
        raise InputError("population dynamics needs a grid, and does not yet work with grid_imag.")
    if epsilon is not None:
        settings = settings.replace(epsilon=epsilon)
    if 0 in settings.epsilons:
        raise InputError("population dynamics needs epsilon > 0. Try --epsilon 0.05.")
    paths = [check_destination(path, source=Path(experiment)) for path in output]
    backend = GivenScheduler(scheduler, None) if scheduler else None
    with backend.start(Demand(0, 0, 0)) if backend else nullcontext() as cluster:
        result = infinite_size_density(
            settings.ensemble,
            settings.lam,
            epsilon=settings.epsilon,
            localization=localization or settings.localization,
            resolvent=settings.resolvent,
            max_degree=settings.max_degree,
            seed=settings.seed,
            population=settings.limit.population if population is None else population,
            sweeps=settings.limit.sweeps if sweeps is None else sweeps,
            client=cluster.client if cluster else None,
            progress=True,
        )
    noise = float(result["rho_stderr"].sum() / result["rho"].sum())
    console.print(f"The standard error is {noise:.2%} of the density.")
    for line in _shares(result):
        console.print(line)
    if "growth" in result and any(path.suffix.lower() == ".csv" for path in paths):
        console.print("rho_by_degree and ln_rho_histogram are written to .zarr only.")
    for path in paths:
        save(result, path)
        console.print(f"Wrote {path}.")


def _shares(result: "xr.Dataset") -> list[str]:
    """How much of the spectrum each curve holds, where that is not about all."""
    import numpy as np

    from dcavity.diagnostics.findings import place_in_words
    from dcavity.diagnostics.mass import account
    from dcavity.runner.summary import shortened

    swept, lines = [str(dim) for dim in result["rho"].dims if dim != "lam"], []
    for index in np.ndindex(*(result.sizes[dim] for dim in swept)):
        curve = result.isel(dict(zip(swept, index, strict=True)))
        count = curve.get("integrated")
        mass = account(
            curve.lam, curve.rho, float(curve.epsilon), integrated=count, subject="infinite"
        )
        if mass and not swept:
            return [mass.sentence]
        if mass:
            place = place_in_words({dim: curve[dim].item() for dim in swept})
            lines.append(f"{place}: {mass.line}")
    return ["Share of the eigenvalues:", *shortened(lines)] if lines else []
