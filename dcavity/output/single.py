"""The result of `spectral_density` as a figure, a CSV table or a Zarr store."""

import csv
import json
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, SymmetricalLogLocator

from dcavity.density.loops import LOOP_ERROR_LIMIT
from dcavity.errors import DcavityError, InputError
from dcavity.output.figure import (
    COLORS,
    FIGURE_SUFFIXES,
    LAW,
    check_output,
    new_figure,
    replacing,
    save_figure,
    style,
)
from dcavity.output.labels import axis_label

# Marks a store as one that may be replaced.
_CONTENT = "dcavity spectral density"
# A spreadsheet runs a cell that begins with one of these.
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n", "＝", "＋", "－", "＠")
_ROWS_AT_ONCE = 2**18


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
        entries = {entry.name for entry in store.iterdir()}
        if not entries:
            return True
        root = json.loads((store / "zarr.json").read_text(encoding="utf-8"))
        written = {"zarr.json", *root["consolidated_metadata"]["metadata"]}
        return root["attributes"]["content"] == _CONTENT and entries <= written
    except (OSError, ValueError, KeyError, TypeError):
        return False


def save_density(result: xr.Dataset, path: Path) -> None:
    """Write `result` in the form that the suffix names. A failure leaves earlier output intact."""
    path = check_destination(path)
    if path.suffix.lower() == ".csv":
        _write_table(result, path)
    elif path.suffix.lower() == ".zarr":
        _write_store(result, path.resolve())
    else:
        save_figure(density_figure(result), path)


def _write_table(result: xr.Dataset, path: Path) -> None:
    names = [name for name in ("lam", "rho", "rho_stderr", "converged", "sweeps") if name in result]
    table = pd.DataFrame({name: result[name].values for name in names})
    table["epsilon"] = float(result.epsilon)
    # Further columns come last, so that those above stay in place whichever method auto chose.
    if "chosen_by" in result.attrs and "rho_stderr" in table:
        table["rho_stderr"] = table.pop("rho_stderr")
    for name, values in result.data_vars.items():
        if values.dims == ("lam",) and name not in table:
            table[name] = values.values
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        if "node" not in result.dims:
            table.to_csv(file, index=False)
            return
        labels = [
            "'" + label if isinstance(label, str) and label.startswith(_FORMULA_MARKS) else label
            for label in result.node.values.tolist()
        ]
        step = max(1, _ROWS_AT_ONCE // len(table))
        for start in range(0, len(labels), step):
            some = np.array(labels[start : start + step], dtype=object)
            rows = table.iloc[np.tile(np.arange(len(table)), len(some))].copy()
            rows.insert(0, "node", np.repeat(some, len(table)))
            rows.insert(2, "rho_local", result.rho_local.values[start : start + step].ravel())
            rows.to_csv(file, index=False, header=start == 0, quoting=csv.QUOTE_NONNUMERIC)


def _write_store(result: xr.Dataset, path: Path) -> None:
    try:
        with tempfile.TemporaryDirectory(".partial", ".", path.parent) as folder:
            new, old = Path(folder, "new"), Path(folder, "old")
            with warnings.catch_warnings():
                # Without consolidated metadata, which zarr calls unofficial, xarray warns instead.
                warnings.filterwarnings("ignore", "Consolidated metadata")
                result.assign_attrs(content=_CONTENT).to_zarr(new, zarr_format=3, consolidated=True)
            if path.exists():
                path.rename(old)
            try:
                new.rename(path)
            finally:
                if old.exists() and not path.exists():
                    shutil.move(old, path)
    except OSError as error:
        raise DcavityError(f"cannot write {path}: {error.strerror or error}") from error


def density_figure(result: xr.Dataset) -> Figure:
    """The density with its error band, and the local densities if there are any."""
    result = result.sortby("lam")
    lam, rho = result.lam.values, result.rho.values
    with style():
        figure = new_figure()
        axes = figure.add_subplot()
        nodes = result.sizes.get("node", 0)
        few = 0 < nodes <= len(COLORS)
        marker = "o" if len(lam) < 20 else None
        axes.plot(
            lam, rho, color=LAW if few else COLORS[0], marker=marker, label="all nodes", zorder=3
        )
        if "rho_stderr" in result:
            error = 2 * result.rho_stderr.values
            axes.fill_between(
                lam, rho - error, rho + error, alpha=0.3, lw=0, label="two standard errors"
            )
        if few:
            for label, local in zip(result.node.values, result.rho_local.values, strict=True):
                axes.plot(lam, local, lw=1, label=_literal(f"node {label}"))
        elif nodes:
            low, high = np.quantile(result.rho_local.values, [0.1, 0.9], axis=0)
            label = f"middle 80 % of {nodes:,} local densities"
            axes.fill_between(lam, low, high, color=COLORS[4], alpha=0.35, lw=0, label=label)
        if (failed := np.isnan(rho)).any():
            heights = np.full(failed.sum(), 0.02)
            frame = axes.get_xaxis_transform()
            axes.plot(
                lam[failed], heights, "x", c=COLORS[1], transform=frame, label="not converged"
            )

        if _is_dominated_by_peaks(rho):
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
        steps = np.diff(lam)
        if steps.size > 2 and steps.max() > 10 * np.median(steps):  # a bulk with far outliers
            even = lam[1:][steps < 1.5 * np.median(steps)]
            bulk = np.abs(even).max()
            # The bulk takes two thirds of the axis, however far the outliers lie.
            decades = max(np.log10(np.abs(lam).max() / bulk), 1)
            axes.set_xscale("symlog", linthresh=bulk, linscale=2 * decades)
            ticks = MaxNLocator(4, symmetric=True).tick_values(-bulk, bulk)
            ticks = [*ticks[np.abs(ticks) < 0.9 * bulk], *lam[[0, -1]]]
            ticks = [tick for tick in ticks if lam[0] <= tick <= lam[-1]]
            axes.set_xticks(ticks, [f"{tick:.3g}".replace("-", "−") for tick in ticks])
            axes.xaxis.set_minor_locator(SymmetricalLogLocator(base=10, linthresh=bulk))
        axes.margins(x=0)
        axes.set(xlabel=axis_label("lam"), ylabel=axis_label("rho"), title=_title(result))
        if len(axes.get_legend_handles_labels()[0]) > 1:
            axes.legend()
        errors = (result.attrs.get(name, 0) for name in ("loop_error", "local_loop_error"))
        if any(error > LOOP_ERROR_LIMIT for error in errors):
            axes.title.set_color(COLORS[1])
    return figure


def _is_dominated_by_peaks(rho: np.ndarray) -> bool:
    """Whether a linear axis would flatten nearly everything. Zeros need one all the same."""
    solved = rho[~np.isnan(rho)]
    if not solved.size or solved.min() <= 1e-9 * solved.max():
        return False
    return bool(solved.max() > 20 * np.quantile(solved, 0.85))


def _title(result: xr.Dataset) -> str:
    what = [result.attrs.get("source"), f"$N$ = {result.attrs['size']:,}"]
    what[0] = what[0] and _literal(what[0])
    what.insert(1, result.operator if result.operator != "matrix" else None)
    how = [f"{result.method} method", f"{axis_label('epsilon')} = {float(result.epsilon):g}"]
    if result.method == "cavity" and np.isfinite(result.attrs.get("loop_error", np.nan)):
        how.append(f"loop error {100 * result.loop_error:.1f} %")
        if result.loop_error_epsilon != result.epsilon:
            how[-1] += f" at {axis_label('epsilon')} = {result.loop_error_epsilon:g}"
    if np.isfinite(result.attrs.get("local_loop_error", np.nan)) and result.method == "cavity":
        how.append(f"local {100 * result.local_loop_error:.0f} %")
    return ", ".join(filter(None, what)) + "\n" + ", ".join(how)


def _literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")
