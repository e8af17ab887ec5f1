"""The figure and the table of the eigenstates of one matrix."""

from __future__ import annotations

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dcavity.output.labels import axis_label
from dcavity.output.references import mark_on_axis
from dcavity.output.style import CAVITY, EXACT


def draw_states(ax: Axes, states: xr.Dataset) -> None:
    """Each state near one energy as a point: its IPR, or else its entropy, against its energy."""
    energy, entropy = states["energy"].values, states["vector_entropy"]
    values, label = entropy, axis_label("vector_entropy")
    if 2 in states["q"].values:
        values, label = states["vector_moment"].sel(q=2), axis_label("ipr")
    ax.plot(energy, values, "o", color=CAVITY, markersize=4, label="eigenstate")
    degenerate = energy[(entropy.isnull() & states["energy"].notnull()).values]
    mark_on_axis(ax, degenerate, "x", EXACT, "degenerate level")
    ax.set(xlabel=axis_label("energy"), ylabel=label)
    ax.set_ylim(0, 1.1 * float(values.fillna(0).max()) or 1)
    ax.locator_params(axis="x", nbins=4)


def states_table(states: xr.Dataset) -> pd.DataFrame:
    """A row for each state, with a column for each moment. The vectors are left out."""
    columns = {name: states[name] for name in ("energy", "vector_entropy")}
    for q in states["q"].values.tolist():
        columns[f"vector_moment_{q:g}"] = states["vector_moment"].sel(q=q, drop=True)
    return xr.Dataset(columns).to_dataframe(["at", "state"]).reset_index()
