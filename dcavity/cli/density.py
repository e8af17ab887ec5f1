"""``dcavity density``: the spectrum of one matrix file."""

from __future__ import annotations

import math
import re
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import dcavity
from dcavity.errors import AccuracyWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

    from dcavity.readers import LabelledMatrix

# The options that only a density takes: in the plane or on the real axis, and on that axis alone.
_OF_ANY_DENSITY = ["plane", "grid", "grid_imag", "epsilon", "method", "extremes"]
_OF_ANY_DENSITY += ["engine", "tol", "max_sweeps", "threads"]
_OF_THE_AXIS = ["resolvent", "localization", "local", "node", "check", "probes"]
_CHECKED = ("cavity", "auto")  # the other methods have no error from loops


def _option(*names: str, panel: str | None = None, **details: Any) -> Any:
    return typer.Option(*names, rich_help_panel=panel, **details)


def _reading(*names: str, **details: Any) -> Any:
    return _option(*names, panel="Reading the file", **details)


def _solving(*names: str, **details: Any) -> Any:
    return _option(*names, panel="Solving", **details)


def density(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="MATRIX_FILE",
            help="An edge list, a table, or a file of Matrix Market, numpy, MATLAB, GraphML, GML, "
            "Pajek and more; may be compressed or archived.",
        ),
    ],
    output: Annotated[
        list[Path] | None,
        _option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv, .zarr, .png, .pdf or .svg to write. Repeatable.",
        ),
    ] = None,
    grid: Annotated[
        tuple[float, float, int] | None,
        _option(metavar="START STOP POINTS", help="By default it covers the spectrum."),
    ] = None,
    plane: Annotated[
        bool,
        _option(
            "--plane",
            help="Read the file as directed, and compute the density in the complex plane.",
        ),
    ] = False,
    grid_imag: Annotated[
        tuple[float, float, int] | None,
        _option(metavar="START STOP POINTS", help="The imaginary parts, for --plane."),
    ] = None,
    eigenstates: Annotated[
        list[float] | None,
        _option(
            metavar="ENERGY",
            help="In place of the density, find the states nearest to this energy. Repeatable.",
        ),
    ] = None,
    count: Annotated[int, _option(metavar="K", help="The number of states at each energy.")] = 32,
    epsilon: Annotated[
        float | None,
        _option(help="The broadening. By default it follows the matrix's scale; 0 in the plane."),
    ] = None,
    operator: Annotated[
        str, _option(help="matrix, laplacian, normalized-laplacian, gram (X Xᵀ) or hollow-gram.")
    ] = "matrix",
    method: Annotated[
        str | None,
        _option(
            help="auto, cavity, elimination, lanczos or exact. By default auto, the quickest "
            "that is right on this matrix; but cavity with --epsilon 0, --engine, --tol, "
            "--max-sweeps or --check."
        ),
    ] = None,
    check: Annotated[
        bool | None,
        _option(help="Find the cavity method's error from loops on any graph. On by default."),
    ] = None,
    resolvent: Annotated[
        bool, _option("--resolvent", help="Add green_real, log_det and integrated.")
    ] = False,
    localization: Annotated[
        bool, _option("--localization", help="Add rho_typical, ipr and the like.")
    ] = False,
    local: Annotated[bool, _option("--local", help="Add every node's local density.")] = False,
    node: Annotated[
        list[str] | None, _option(metavar="LABEL", help="Add this node's density. Repeatable.")
    ] = None,
    extremes: Annotated[
        int,
        _option(
            metavar="K", help="Add the K lowest and K highest eigenvalues, or the K rightmost."
        ),
    ] = 0,
    engine: Annotated[str | None, _solving(help="numba, the default, or scipy.")] = None,
    tol: Annotated[
        float | None, _solving(help="The cavity iteration's relative error. By default 1e-6.")
    ] = None,
    max_sweeps: Annotated[int | None, _solving(help="The most sweeps or steps a point.")] = None,
    probes: Annotated[int | None, _solving(help="Random vectors, for lanczos.")] = None,
    seed: Annotated[int, _solving(help="For lanczos and the check.")] = 0,
    threads: Annotated[int | None, _solving(help="By default all cores.")] = None,
    progress: Annotated[bool, _solving(help="Show progress.")] = True,
    directed: Annotated[
        bool, _reading("--directed", help="Read each line of an edge list as a one-way edge.")
    ] = False,
    symmetrize: Annotated[
        str | None, _reading(help="Combine unequal weights of a pair: mean, sum, max or geometric.")
    ] = None,
    duplicates: Annotated[
        str | None, _reading(help="Repeated entries add up (sum) or are one (merge).")
    ] = None,
    size: Annotated[
        str | None, _reading(metavar="N", help="Nodes, isolated ones included; N,M if bipartite.")
    ] = None,
    weight: Annotated[
        str | None, _reading(metavar="NAME", help="The attribute or column of weights, or none.")
    ] = None,
    format: Annotated[
        str | None, _reading(help="What a table holds: edges, dense, adjacency or metis.")
    ] = None,
    variable: Annotated[
        str | None, _reading(help="The variable, sheet or archived file that holds the matrix.")
    ] = None,
    encoding: Annotated[str | None, _reading(help="A code page, such as cp1251.")] = None,
    separator: Annotated[str | None, _reading(help="One character, tab or space.")] = None,
    decimal: Annotated[str | None, _reading(help="The decimal mark, '.' or ','.")] = None,
    header: Annotated[
        bool | None, _reading("--header/--no-header", help="Whether the first row names columns.")
    ] = None,
    skip_rows: Annotated[int, _reading(help="Lines to ignore at the top.")] = 0,
    columns: Annotated[
        str | None,
        _reading(
            metavar="NODE,NODE,WEIGHT",
            help="Names, or positions from 1. A fourth column holds imaginary parts.",
        ),
    ] = None,
    comments: Annotated[str | None, _reading(help="Characters that begin a comment.")] = None,
    text_labels: Annotated[bool, _reading("--text-labels", help="Keep labels as text.")] = False,
    bipartite: Annotated[
        bool | None, _reading("--bipartite/--no-bipartite", help="Two kinds of node.")
    ] = None,
) -> None:
    """Compute the spectral density of the matrix or network in a file, or its eigenstates."""
    from dcavity.cli import summaries
    from dcavity.readers import read_matrix

    _refuse_unused(context)
    if local and node:
        raise InputError("give either --local, for every node, or --node.")
    plane = plane or grid_imag is not None
    if method is None:
        is_tuned = any(value is not None for value in (engine, tol, max_sweeps, check))
        method = "cavity" if is_tuned or (epsilon == 0 and not plane) else "auto"
    settings: dict[str, Any] = {
        "operator": operator,
        "epsilon": epsilon,
        "method": method,
        "engine": "numba" if engine is None else engine,
        "tol": 1e-6 if tol is None else tol,
        "resolvent": resolvent,
        "localization": localization,
        "extremes": extremes,
        "threads": threads,
        "max_sweeps": max_sweeps,
        "probes": probes,
        "seed": seed,
    }
    lam = _even_grid("--grid", *grid) if grid else None
    lam_imag = _even_grid("--grid-imag", *grid_imag) if grid_imag else "auto"
    if not plane:  # before a long read
        from dcavity.density.spectrum import checked_request

        checked_request(**settings)
    if output:
        from dcavity.output.files import check_destination, save

        output = [check_destination(path, source=file) for path in output]

    matrix = read_matrix(
        file,
        directed=directed or (plane and symmetrize is None),
        symmetrize=symmetrize,
        duplicates=duplicates,
        size=size,
        weight=weight,
        format=format,
        variable=variable,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        skip_rows=skip_rows,
        columns=columns,
        comments=comments,
        text_labels=text_labels,
        bipartite=bipartite,
    )
    rows, width = matrix.shape
    summaries.say("file", f"{file}: {rows:,} × {width:,}, non-zeros: {matrix.tocsr().nnz:,}")
    for note in matrix.notes:
        summaries.say("", note)

    started = time.perf_counter()
    # Warnings wait until after the summary, where they are seen.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", AccuracyWarning)
        if eigenstates:
            result = dcavity.eigenstates(matrix, eigenstates, count, operator=operator, seed=seed)
            summarise = summaries.of_eigenstates
        elif plane:
            result = dcavity.spectral_density(
                matrix, lam, lam_imag=lam_imag, progress=progress, **settings
            )
            summarise = summaries.of_plane
        else:
            settings["local"] = _labels(node, matrix) if node else local
            settings["check"] = (
                method == "cavity" if check is None else check and method in _CHECKED
            )
            result = dcavity.spectral_density(matrix, lam, progress=progress, **settings)
            summarise = summaries.of_density
    summarise(result, time.perf_counter() - started)
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=1)
    if "chosen_by" in result.attrs and not plane:
        result.attrs = _as_by_cavity(result, settings) | result.attrs
    result.attrs["source"] = file.name
    for path in output or []:
        save(result, path)
        summaries.say("wrote", str(path))
    if not output:
        summaries.say("", "save the result with -o FILE (.csv, .zarr, .png, .pdf or .svg)")


def _refuse_unused(context: typer.Context) -> None:
    """Refuse an option that would be ignored, given what the command is to compute."""
    sources = {name: context.get_parameter_source(name) for name in context.params}
    given = [name for name, source in sources.items() if source and source.name == "COMMANDLINE"]
    if "eigenstates" in given:
        unused, cause = _OF_ANY_DENSITY + _OF_THE_AXIS, "--eigenstates, which solves no density"
    elif "count" in given:
        raise InputError("--count is the number of states for --eigenstates, which is missing.")
    elif "plane" in given or "grid_imag" in given:
        unused, cause = _OF_THE_AXIS, "the density in the complex plane"
    else:
        return
    for name in given:
        if name in unused:
            raise InputError(f"--{name.replace('_', '-')} does not go with {cause}.")


def _as_by_cavity(result: xr.Dataset, settings: dict[str, Any]) -> dict[str, Any]:
    """The cavity method's attributes, which outputs have whichever method auto chose."""
    return {
        "engine": settings["engine"],
        "tol": settings["tol"],
        "loop_error": math.nan if math.isnan(result.expected_error) else 0.0,
        "loop_error_epsilon": float(result.epsilon),
    }


def _even_grid(flag: str, start: float, stop: float, points: int) -> Any:
    from dcavity.resources import require_memory
    from dcavity.settings import spaced

    if points < 1:
        raise InputError(f"{flag} needs at least one point, not {points}.")
    if not (math.isfinite(stop - start) and (start < stop or (start == stop and points == 1))):
        raise InputError(f"{flag} needs a finite START below STOP, not {start:g} and {stop:g}.")
    require_memory(200 * points, f"a {flag} of {points:,} points")
    return spaced(start, stop, points)


def _labels(typed: list[str], matrix: LabelledMatrix) -> list[Any]:
    """Labels typed on the command line, as numbers if the file's labels are numbers."""
    if matrix.labels is not None and matrix.labels.dtype == object:
        return typed
    return [int(label) if re.fullmatch(r"-?\d{1,19}", label) else label for label in typed]
