"""The result of `infinite_size_density` as a figure, a CSV table or a Zarr store."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dcavity.analysis.figure import new_figure, replacing, save_figure, style
from dcavity.analysis.single import save_density


def save_limit(result: xr.Dataset, path: Path) -> None:
    """Write `result` in the form that the suffix names."""
    if path.suffix.lower() == ".csv":
        with replacing(path) as partial:
            result.to_dataframe(result["rho"].dims).reset_index().to_csv(partial, index=False)
    elif path.suffix.lower() == ".zarr":
        texts = {name: c.astype(object) for name, c in result.coords.items() if c.dtype.kind == "U"}
        save_density(result.assign_coords(texts), path)
    else:
        save_figure(_figure(result), path)


def _figure(result: xr.Dataset) -> Figure:
    *swept, _ = result["rho"].dims
    with style():
        figure = new_figure()
        axes = figure.add_subplot()
        for position in np.ndindex(*result["rho"].shape[:-1]):
            curve = result.isel(dict(zip(swept, position, strict=True)))
            lam, rho, error = curve["lam"], curve["rho"], 2 * curve["rho_stderr"]
            label = ", ".join(f"{name} = {curve[name].item()}" for name in swept)
            (line,) = axes.plot(lam, rho, label=label)
            axes.fill_between(
                lam, rho - error, rho + error, color=line.get_color(), alpha=0.3, lw=0
            )
        title = rf"{result.attrs['ensemble']}, $N \to \infty$"
        if "epsilon" not in swept:
            title += rf", $\varepsilon$ = {result['epsilon'].item():g}"
        axes.margins(x=0)
        axes.set(xlabel=r"$\lambda$", ylabel=r"$\rho(\lambda)$", title=title, ylim=(0, None))
        if swept:
            axes.legend()
    return figure
