"""``dcavity preset``: list the presets, or print one."""

import sys
from typing import Annotated

import typer


def preset(
    name: Annotated[str | None, typer.Argument(help="Leave out to list the presets.")] = None,
) -> None:
    """Print a preset's TOML file, to copy and edit."""
    from dcavity.experiment import preset_names, preset_text

    if name is not None:
        sys.stdout.buffer.write(preset_text(name).encode())  # TOML is UTF-8 in any locale
        return
    for known in preset_names():
        print(f"{known:<18}{preset_text(known).splitlines()[0].removeprefix('# ')}")
