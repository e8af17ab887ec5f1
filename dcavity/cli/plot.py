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
        help="A store from `dcavity run`, finished or not. Stores of different seeds are joined.",
    ),
]
_VARIABLES = (
    "Any variable of the store, such as rho, integrated, ipr, highest or one that you measured; or "
    "gap_ratio, fractal_dimension or fractal_slope. By default the density rho, or without a grid "
    "the main thing that the store holds."
)
Select = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE", help="Keep one value of a dimension, as in c=3 or n=inf. Repeatable."
    ),
]


def plot(
    stores: Stores,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FIGURE", help="A .png, .pdf or .svg file.")
    ],
    variable: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"{_VARIABLES} A store at n = inf alone that has transfer_eigenvalue over two "
            "dimensions gives its phase diagram.",
        ),
    ] = None,
    select: Select = None,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Make a panel for each value of this dimension. Repeatable."
        ),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option("--x", metavar="NAME", help="The dimension on the horizontal axis."),
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Make the vertical axis logarithmic.")] = False,
    exact: Annotated[
        bool | None,
        typer.Option(help="Show diagonalisation. By default, beside up to four curves."),
    ] = None,
    laws: Annotated[
        bool | None, typer.Option(help="Show known laws. By default, beside up to four curves.")
    ] = None,
) -> None:
    """Draw the mean density of a store, or another variable, with one standard error."""
    from dcavity.output.figures import draw_facets
    from dcavity.output.files import check_output, save_figure
    from dcavity.output.plot import main_figure_variable
    from dcavity.output.style import new_figure

    check_output(output)
    figure = new_figure()
    ds = _open(stores, select)
    variable = variable or main_figure_variable(ds)
    _print_warnings(ds, variable)
    draw_facets(figure, ds, variable, by=by or None, x=x, log=log, exact=exact, laws=laws)
    console.print(f"Wrote {save_figure(figure, output)}.")


def export(
    stores: Stores,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="TABLE", help="A .csv file.")],
    variable: Annotated[str | None, typer.Option(metavar="NAME", help=_VARIABLES)] = None,
    select: Select = None,
) -> None:
    """Write the mean of a variable, its standard error and the number of samples as CSV."""
    from dcavity.output.files import save_mean
    from dcavity.output.plot import usual_variable

    ds = _open(stores, select)
    variable = variable or usual_variable(ds)
    _print_warnings(ds, variable)
    console.print(f"Wrote {save_mean(ds, variable, output)}.")


def _open(stores: list[str], choices: list[str] | None) -> "xr.Dataset":
    from dcavity.analysis.stored import select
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
    return ds


def _print_warnings(ds: "xr.Dataset", variable: str) -> None:
    from dcavity.analysis.stored import findings_about
    from dcavity.diagnostics.findings import in_words

    for warning in in_words(findings_about(ds, variable)):
        console.print(f"warning: {warning}", style="yellow")


def _number(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return json.loads(text.lower()) if text.lower() in ("true", "false") else text
