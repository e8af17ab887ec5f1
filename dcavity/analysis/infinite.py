"""The result of `infinite_size_density` as a figure, a CSV table or a Zarr store."""

from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from dcavity.analysis.figure import new_figure, replacing, save_figure, style
from dcavity.analysis.labels import axis_label, ensemble_label, point_label
from dcavity.analysis.plot import selections
from dcavity.analysis.single import save_density
from dcavity.ensembles.base import Ensemble


def save_limit(ensemble: Ensemble, result: xr.Dataset, path: Path) -> None:
    """Write `result` in the form that the suffix names."""
    if path.suffix.lower() == ".csv":
        with replacing(path) as partial:
            result.to_dataframe(result["rho"].dims).reset_index().to_csv(partial, index=False)
    elif path.suffix.lower() == ".zarr":
        texts = {name: c.astype(object) for name, c in result.coords.items() if c.dtype.kind == "U"}
        save_density(result.assign_coords(texts), path)
    else:
        save_figure(_figure(ensemble, result), path)


def _figure(ensemble: Ensemble, result: xr.Dataset) -> Figure:
    *swept, _ = map(str, result["rho"].dims)
    with style():
        figure = new_figure()
        axes = figure.add_subplot()
        for curve in selections(result, swept):
            lam, rho, error = curve["lam"], curve["rho"], 2 * curve["rho_stderr"]
            (line,) = axes.plot(lam, rho, label=point_label(curve, swept))
            axes.fill_between(
                lam, rho - error, rho + error, color=line.get_color(), alpha=0.3, lw=0
            )
        axes.set_title(ensemble_label(ensemble, result) + r"; $N \to \infty$", wrap=True)
        axes.margins(x=0)
        axes.set(xlabel=axis_label("lam"), ylabel=axis_label("rho"), ylim=(0, None))
        if swept:
            axes.legend()
    return figure
