"""Read an experiment from a TOML file or a preset."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from dcavity.errors import InputError
from dcavity.experiment.model import Experiment
from dcavity.settings import suggest

_PRESETS = resources.files("dcavity") / "presets"
_LARGEST_FILE = 2**20


def preset_names() -> list[str]:
    """The experiments that ship with the package."""
    files = (entry.name for entry in _PRESETS.iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def preset_text(name: str) -> str:
    """The TOML file of a preset."""
    if name not in preset_names():
        raise InputError(f"there is no preset {name!r}. {suggest(name, preset_names())}")
    return (_PRESETS / f"{name}.toml").read_text(encoding="utf-8")


def load_experiment(source: str | os.PathLike[str] | Mapping[str, Any] | Experiment) -> Experiment:
    """Read and validate an experiment.

    Parameters
    ----------
    source : str, path, dict or Experiment
        A preset's name, a TOML file, or a dict with the keys of such a file.

    Returns
    -------
    Experiment

    Examples
    --------
    >>> load_experiment("poisson-bimodal").replace(samples=10).ensemble.c
    3.0
    """
    if isinstance(source, Experiment):
        return source
    if isinstance(source, Mapping):
        return Experiment(**source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a preset's name, a TOML file or an Experiment, not {source!r}")
    settings = read_settings(source)
    try:
        return Experiment(**settings)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_settings(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The keys of a preset or a TOML file, not yet validated."""
    path = Path(source).expanduser()
    if isinstance(source, str) and source in preset_names():
        if path.is_file():
            raise InputError(
                f"{source!r} is both a preset and a file here. Write ./{source} for the file."
            )
        text = preset_text(source)
    else:
        text = _read_text(path)
    try:
        return _parse(text)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Quoted as ASCII, so that a no-break space or a curly quote shows.
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rsplit("\n")[-1]
        raise InputError(f"not valid TOML: {error}: {line[:80]!a}") from None
    if "\ufffd" in repr(settings):  # in a comment, a legacy code page does no harm
        raise InputError("a value is not UTF-8 text. Save the file as UTF-8.")
    return settings


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except FileNotFoundError:
        raise InputError(
            f"{str(path)!r} is neither a file nor a preset. {suggest(path, preset_names())}"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read the experiment {path}: {error.strerror}") from None
    if len(raw) > _LARGEST_FILE:
        raise InputError(f"{path} is larger than 1 MiB, so it is not an experiment file")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
