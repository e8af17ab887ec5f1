"""``dcavity plot`` and ``dcavity export``: a store's means as a figure or a table."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dcavity.console import console
from dcavity.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Stores = Annotated[
    list[str],
    typer.Argument(
        metavar="STORE...",
        help="A store written by `dcavity run`, finished or not, or several of different seeds.",
    ),
]
Variable = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="rho, peak_weight, green_real, log_det, integrated, rho_typical, ipr, rho_by_degree "
        "or ln_rho_histogram.",
    ),
]
Select = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Keep one value of a dimension. May be repeated."),
]


def plot(
    stores: Stores,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FIGURE", help="A .png, .pdf or .svg file.")
    ],
    variable: Variable = "rho",
    select: Select = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Make panels by this dimension. May be repeated."),
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="NAME", help="The horizontal dimension.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="A logarithmic axis, for the tails.")] = False,
    exact: Annotated[
        bool | None, typer.Option(help="Show diagonalisation beside the mean.")
    ] = None,
    laws: Annotated[bool | None, typer.Option(help="Show the laws that suit the ensemble.")] = None,
) -> None:
    """Draw a store's mean density with its errors, beside diagonalisation and the laws."""
    from dcavity.output.figures import draw_facets
    from dcavity.output.files import check_output, save_figure
    from dcavity.output.style import new_figure

    check_output(output)
    figure = new_figure()
    ds = _open(stores, select, variable)
    draw_facets(figure, ds, variable, by=by or None, x=x, log=log, exact=exact, laws=laws)
    console.print(f"Wrote {save_figure(figure, output)}.")


def export(
    stores: Stores,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="TABLE", help="A .csv file.")],
    variable: Variable = "rho",
    select: Select = None,
) -> None:
    """Write a store's means, standard errors and numbers of samples as a CSV table."""
    from dcavity.output.files import save_mean

    console.print(f"Wrote {save_mean(_open(stores, select, variable), variable, output)}.")


def _open(stores: list[str], choices: list[str] | None, variable: str) -> "xr.Dataset":
    from dcavity.analysis.stored import findings_about, select
    from dcavity.diagnostics.findings import in_words
    from dcavity.store import open_results

    ds = open_results(stores)
    for choice in choices or []:
        name, equals, text = (part.strip() for part in choice.partition("="))
        if not equals:
            raise InputError(f"--select {choice}: expected NAME=VALUE, such as c=3")
        numeric = name in ds.coords and ds[name].dtype.kind in "bif"
        ds = select(ds, {name: _number(text) if numeric else text})
    done = ds["done"].values
    if 0 < done.sum() < done.size and "until_error" not in ds.attrs:
        console.print(f"Only {done.sum():,} of {done.size:,} samples are done so far.")
    for warning in in_words(findings_about(ds, variable)):
        console.print(f"warning: {warning}", style="yellow")
    return ds


def _number(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return json.loads(text.lower()) if text.lower() in ("true", "false") else text
