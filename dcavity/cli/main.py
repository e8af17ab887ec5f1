"""The ``dcavity`` command, and how its failures reach the user."""

import gc
import logging
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from dcavity import __version__
from dcavity.cli.density import density
from dcavity.cli.infinite import infinite
from dcavity.cli.plot import export, plot
from dcavity.cli.preset import preset
from dcavity.cli.reproduce import reproduce
from dcavity.cli.run import run
from dcavity.cli.status import status
from dcavity.console import ScreenHandler, Terminal, console, spell_what_the_console_lacks
from dcavity.errors import DcavityError, InputError


def _without_types_of_flags(parameters: list[Any]) -> list[Any]:
    """A flag takes no value, but typer's help would show it with <bool>."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types_of_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types_of_flags(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (run, status, plot, export, reproduce, preset, density, infinite):
    app.command(cls=_Command)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dcavity {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Eigenvalue densities of sparse matrices by the cavity method."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    console.print(f"warning: {message}", style="yellow")


def main() -> None:
    """Run the command. Bad input exits with 2, any other failure with 1."""
    # Imports make many objects and no garbage, so Python's usual rate of collection wastes time.
    gc.set_threshold(50_000)
    spell_what_the_console_lacks()
    logger = logging.getLogger("dcavity")
    logger.setLevel(logging.INFO)
    logger.addHandler(ScreenHandler(Terminal()))
    logger.propagate = False
    warnings.showwarning = _show_warning
    try:
        app(prog_name="dcavity")
    except (DcavityError, OSError, MemoryError) as error:
        console.print(f"error: {str(error) or 'out of memory'}", style="red")
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # spares the collections at exit
