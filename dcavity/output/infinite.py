"""The result of `infinite_size_density` as a figure, a CSV table or a Zarr store."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcavity.analysis.stored import selections
from dcavity.experiment import Experiment
from dcavity.output.figure import LAW, new_figure, replacing, save_figure, style
from dcavity.output.labels import axis_label, ensemble_label, point_label
from dcavity.output.single import save_density


def save_limit(experiment: Experiment, result: xr.Dataset, path: Path) -> None:
    """Write `result` in the form that the suffix names."""
    if path.suffix.lower() == ".csv":
        with replacing(path) as partial:
            curves = result.drop_dims("ln_rho", errors="ignore")
            table = curves.to_dataframe(result["rho"].dims).reset_index()
            # After the coordinates, so that the first columns are the same whatever was asked for.
            extra = [name for name in curves if name not in ("rho", "rho_stderr")]
            table[[*table.columns.drop(extra), *extra]].to_csv(partial, index=False)
    elif path.suffix.lower() == ".zarr":
        texts = {name: c.astype(object) for name, c in result.coords.items() if c.dtype.kind == "U"}
        save_density(result.assign_coords(texts), path)
    else:
        save_figure(_figure(experiment, result), path)


def _figure(experiment: Experiment, result: xr.Dataset) -> Figure:
    dims = list(map(str, result["rho"].dims))
    # At a single λ, the curves run along a swept parameter or ε.
    x = next(
        (d for d in ["lam", *dims] if result[d].size > 1 and result[d].dtype.kind in "if"), "lam"
    )
    names = [name for name in ("rho", "rho_typical", "ipr", "growth") if name in result]
    side = 2 if len(names) > 1 else 1
    with style():
        figure = new_figure((10, 7)) if side > 1 else new_figure()
        panels = figure.subplots(side, side, sharex=True, squeeze=False).ravel()
        for name, axes in zip(names, panels, strict=True):
            _draw(axes, result.sortby(x), name, x)
            if x == "epsilon" or (
                x == "lam" and experiment.grid.spacing == "log" and result.lam[0] > 0
            ):
                axes.set_xscale("log")
        figure.suptitle(
            ensemble_label(experiment.ensemble, result) + r"; $N \to \infty$", wrap=True
        )
    return figure


def _draw(axes: Axes, result: xr.Dataset, name: str, x: str) -> None:
    """Curves with bands of two standard errors, and crosses where they are not reliable."""
    others = [str(dim) for dim in result[name].dims if dim != x]
    is_log, doubted = name in ("rho_typical", "ipr"), []
    for curve in selections(result, others):
        along, value, error = xr.broadcast(curve[x], curve[name], 2 * curve[f"{name}_stderr"])
        (line,) = axes.plot(along, value, label=point_label(curve, others))
        low, high = (value * np.exp(e / value) if is_log else value + e for e in (-error, error))
        axes.fill_between(along, low, high, color=line.get_color(), alpha=0.3, lw=0)
        if name != "growth":
            doubted += np.stack([along, value], axis=1)[~curve["reliable"].values].tolist()
    if doubted:
        axes.plot(*np.transpose(doubted), "x", color=LAW, label="not reliable")
    axes.margins(x=0)
    axes.set(xlabel=axis_label(x), ylabel=axis_label(name))
    if is_log:
        axes.set(yscale="log", ylim=(result[name].min() / 2, result[name].max() * 2))
    elif name == "growth":
        axes.axhline(0, color=LAW, lw=0.6)
    else:
        axes.set_ylim(0, None)
    if name in ("rho", "growth") and axes.get_legend_handles_labels()[0]:
        axes.legend()
