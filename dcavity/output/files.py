"""How figures, tables and Zarr stores reach the disk. A failure leaves an earlier file intact."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from dcavity.errors import DcavityError, InputError
from dcavity.output.figures import result_figure
from dcavity.output.plot import usual_variable
from dcavity.output.style import style
from dcavity.output.tables import mean_table, result_tables
from dcavity.store.bucket import is_desktop_file

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")

# Marks a store as one that may be replaced.
_CONTENT = "dcavity spectral density"
# A spreadsheet runs a cell that begins with one of these.
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n", "＝", "＋", "－", "＠")


def save(result: xr.Dataset, path: Path) -> None:
    """Write the result for one matrix or for the limit, in the form that the suffix names."""
    path = check_destination(path)
    if path.suffix.lower() == ".csv":
        _write_csv(result_tables(result), path)
    elif path.suffix.lower() == ".zarr":
        _write_store(result, path.resolve())
    else:
        save_figure(result_figure(result), path)


def save_mean(ds: xr.Dataset, name: str | None, path: str | os.PathLike[str]) -> Path:
    """Write the mean of one variable as a CSV table."""
    path = check_output(path, (".csv",))
    _write_csv([mean_table(ds, name or usual_variable(ds))], path)
    return path


def save_figure(figure: Figure, path: str | os.PathLike[str], *, dpi: int = 200) -> Path:
    """Write a PNG, PDF or SVG file, as its name says."""
    path = check_output(path)
    with style(), replacing(path) as partial:
        figure.savefig(partial, format=path.suffix.lower()[1:], dpi=dpi)
    return path


def check_output(path: str | os.PathLike[str], suffixes: tuple[str, ...] = FIGURE_SUFFIXES) -> Path:
    """Refuse a file that could not be written, before any work is spent on its content."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")
    return path


def check_destination(path: Path, *, source: Path | None = None) -> Path:
    """Refuse a path that cannot be written, or whose content would be a loss."""
    path = path.expanduser()
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"cannot write {path}: it is the matrix file")
    if path.suffix.lower() == ".zarr" and path.exists():
        if not _is_replaceable(path):
            raise InputError(f"cannot write {path}: it holds something else. Choose another name.")
        return path
    return check_output(path, (".csv", ".zarr", *FIGURE_SUFFIXES))


def _is_replaceable(store: Path) -> bool:
    """Whether a folder is empty or holds an earlier density and nothing more."""
    try:
        entries = {entry.name for entry in store.iterdir() if not is_desktop_file(entry.name)}
        if not entries:
            return True
        root = json.loads((store / "zarr.json").read_text(encoding="utf-8"))
        written = {"zarr.json", *root["consolidated_metadata"]["metadata"]}
        return root["attributes"]["content"] == _CONTENT and entries <= written
    except (OSError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which takes the place of ``path`` only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _naming_failures(path):
            yield partial
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _naming_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DcavityError(f"cannot write {path}: {error.strerror or error}") from error


def _write_csv(parts: Iterable[pd.DataFrame], path: Path) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for k, table in enumerate(parts):
            texts = table.select_dtypes(exclude=["number", "bool"])
            table[texts.columns] = texts.map(_escaped)
            table.rename(columns=_escaped).to_csv(file, index=False, header=k == 0)


def _escaped(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_MARKS) else cell


def _write_store(result: xr.Dataset, path: Path) -> None:
    # Zarr has no settled type for text of a fixed length.
    texts = {name: c.astype(object) for name, c in result.coords.items() if c.dtype.kind == "U"}
    if "vector" in result and result["vector"].dtype.kind == "c":  # netCDF has no complex type
        result = result.assign(vector=result["vector"].real, vector_imag=result["vector"].imag)
    result = result.assign_coords(texts).assign_attrs(content=_CONTENT)
    with (
        _naming_failures(path),
        tempfile.TemporaryDirectory(".partial", ".", path.parent) as folder,
    ):
        new, old = Path(folder, "new"), Path(folder, "old")
        with warnings.catch_warnings():
            # Without consolidated metadata, which zarr calls unofficial, xarray warns instead.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            result.to_zarr(new, zarr_format=3, consolidated=True)
        if path.exists():
            path.rename(old)
        try:
            new.rename(path)
        finally:
            if old.exists() and not path.exists():
                shutil.move(old, path)
