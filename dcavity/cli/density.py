"""``dcavity density``: the spectrum of one matrix file."""

from __future__ import annotations

import math
import re
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dcavity.errors import AccuracyWarning, InputError

if TYPE_CHECKING:
    import xarray as xr

    from dcavity.readers import LabelledMatrix

_BARS = " ▁▂▃▄▅▆▇█"
_LISTED = 10  # of the extreme eigenvalues at each end


def _option(*names: str, panel: str | None = None, **details: Any) -> Any:
    return typer.Option(*names, rich_help_panel=panel, **details)


def _reading(*names: str, **details: Any) -> Any:
    return _option(*names, panel="Reading the file", **details)


def _solving(*names: str, **details: Any) -> Any:
    return _option(*names, panel="Solving", **details)


def density(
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
    epsilon: Annotated[
        float | None, _option(help="The broadening. By default it follows the matrix's scale.")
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
        _option(help="Measure the cavity method's error from loops on any graph. On by default."),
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
        int, _option(metavar="K", help="Add the K lowest and the K highest eigenvalues.")
    ] = 0,
    engine: Annotated[str | None, _solving(help="numba, the default, or scipy.")] = None,
    tol: Annotated[float | None, _solving(help="Of the cavity iteration. By default 1e-6.")] = None,
    max_sweeps: Annotated[int | None, _solving(help="The most sweeps or steps a point.")] = None,
    probes: Annotated[int | None, _solving(help="Random vectors, for lanczos.")] = None,
    seed: Annotated[int, _solving(help="For lanczos and the check.")] = 0,
    threads: Annotated[int | None, _solving(help="By default all cores.")] = None,
    progress: Annotated[bool, _solving(help="Show progress.")] = True,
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
        str | None, _reading(metavar="NODE,NODE,WEIGHT", help="Names, or positions from 1.")
    ] = None,
    comments: Annotated[str | None, _reading(help="Characters that begin a comment.")] = None,
    text_labels: Annotated[bool, _reading("--text-labels", help="Keep labels as text.")] = False,
    bipartite: Annotated[
        bool | None, _reading("--bipartite/--no-bipartite", help="Two kinds of node.")
    ] = None,
) -> None:
    """Compute the spectral density of the matrix or network in a file."""
    from dcavity.density.spectrum import checked_request, spectral_density
    from dcavity.readers import read_matrix

    lam = None if grid is None else _even_grid(*grid)
    if method is None:
        given = any(value is not None for value in (engine, tol, max_sweeps, check))
        method = "cavity" if given or epsilon == 0 else "auto"
    cavity = {"engine": "numba" if engine is None else engine, "tol": 1e-6 if tol is None else tol}
    settings: dict[str, Any] = {"epsilon": epsilon, "method": method, **cavity}
    settings |= {"resolvent": resolvent, "localization": localization, "extremes": extremes}
    settings |= {"threads": threads, "max_sweeps": max_sweeps, "probes": probes, "seed": seed}
    checked_request(operator, **settings)
    if local and node:
        raise InputError("give either --local, for every node, or --node.")
    if output:
        from dcavity.output.files import check_destination, save

        output = [check_destination(path, source=file) for path in output]

    matrix = read_matrix(
        file,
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
    _say(
        "file",
        f"{file}: {matrix.shape[0]:,} × {matrix.shape[1]:,}, non-zeros: {matrix.tocsr().nnz:,}",
    )
    for note in matrix.notes:
        _say("", note)

    started = time.perf_counter()
    # Warnings wait until after the summary, where they are seen.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", AccuracyWarning)
        result = spectral_density(
            matrix,
            lam,
            operator=operator,
            local=_labels(node, matrix) if node else local,
            check=check is not False if method == "cavity" else bool(check and method == "auto"),
            progress=progress,
            **settings,
        )
    _summarise(result, time.perf_counter() - started)
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=1)
    if method == "auto":  # whichever it chose, the outputs have the cavity method's attributes
        unknown = math.isnan(result.expected_error)
        error = {"loop_error": math.nan if unknown else 0.0}
        error["loop_error_epsilon"] = float(result.epsilon)
        result.attrs = cavity | error | result.attrs
    result.attrs["source"] = file.name
    for path in output or []:
        save(result, path)
        _say("wrote", str(path))
    if not output:
        _say("", "save the density with -o FILE (.csv, .zarr, .png, .pdf or .svg)")


def _even_grid(start: float, stop: float, points: int) -> Any:
    from dcavity.resources import require_memory
    from dcavity.settings import spaced

    if points < 1:
        raise InputError(f"--grid needs at least one point, not {points}.")
    if not (math.isfinite(stop - start) and (start < stop or (start == stop and points == 1))):
        raise InputError(f"--grid needs a finite START below STOP, not {start:g} and {stop:g}.")
    require_memory(200 * points, f"a --grid of {points:,} points")
    return spaced(start, stop, points)


def _labels(typed: list[str], matrix: LabelledMatrix) -> list[Any]:
    """Labels typed on the command line, as numbers if the file's labels are numbers."""
    if matrix.labels is not None and matrix.labels.dtype == object:
        return typed
    return [int(label) if re.fullmatch(r"-?\d{1,19}", label) else label for label in typed]


def _say(topic: str, text: str) -> None:
    print(f"{topic:<12}{text}", flush=True)


def _summarise(result: xr.Dataset, seconds: float) -> None:
    import numpy as np

    lam, rho, epsilon = result.lam.values, result.rho.values, float(result.epsilon)
    solved = result.converged.values
    _say("operator", f"{result.operator}, {result.attrs['size']:,} eigenvalues")
    _say("grid", f"{len(lam):,} points from {lam[0]:.10g} to {lam[-1]:.10g}, epsilon = {epsilon:g}")
    outcome = "every point converged"
    if not solved.all():
        outcome = f"{np.count_nonzero(~solved):,} of {len(lam):,} points did not converge"
    checked = " with the check" if "loop_error" in result.attrs else ""
    chosen = ", chosen by auto" if "chosen_by" in result.attrs else ""
    _say("method", f"{result.method}{chosen}, {seconds:.1f} s{checked}, {outcome}")
    if solved.any():
        peak = np.nanargmax(rho)
        _say("density", f"at most {rho[peak]:.4g}, at lambda = {lam[peak]:.10g}")
    if solved.any() and len(lam) > 1:
        mass = f"integrates to {np.trapezoid(rho[solved], lam[solved]):.3f}"
        if epsilon == 0:
            mass += " without the Dirac peaks, if the grid resolves every band"
        elif np.diff(lam).max() > 1.5 * max(epsilon, np.diff(lam).min()):
            mass += ", but beyond the bulk the grid steps over single outliers"
        elif lam[1] - lam[0] > 1.5 * epsilon:
            mass += ", but the grid is too coarse for peaks as narrow as epsilon"
        _say("", mass)
        if rho[peak] > 0 and "utf" in (sys.stdout.encoding or "").lower():
            _say("", _sparkline(rho))
    if "rho_stderr" in result and solved.any():
        _say("noise", f"{np.nansum(result.rho_stderr) / np.nansum(rho):.1%} standard error")
    if "loop_error" in result.attrs:
        at = result.loop_error_epsilon
        wider = "" if at == epsilon else f" at the larger epsilon = {at:g}"
        error = result.loop_error
        _say("loop error", "unknown" if math.isnan(error) else f"{error:.1%}{wider}")
    elif "expected_error" in result.attrs:
        _say("loop error", "unknown" if math.isnan(result.expected_error) else "0.0%")
    if "local_loop_error" in result.attrs:
        error = result.local_loop_error
        _say("", f"{'unknown' if math.isnan(error) else f'{error:.1%}'} in the local densities")
    for end in ("lowest", "highest") if "rank" in result.dims else ():
        values = result[end].values[: result.attrs["size"]]
        more = ", ..." if values.size > _LISTED else ""
        _say(end, ", ".join(f"{value:.7g}" for value in values[:_LISTED]) + more)
    if "node" in result.dims:
        _say("local", f"densities of {result.sizes['node']:,} of the nodes")


def _sparkline(rho: Any) -> str:
    """The density in one line of bars, on a square-root scale so that peaks leave room."""
    import numpy as np

    heights = np.sqrt(np.nan_to_num(rho) / np.nanmax(rho))
    return "".join(
        _BARS[round(8 * part.max())] for part in np.array_split(heights, min(len(rho), 64))
    )
