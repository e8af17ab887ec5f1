"""Small real stores for the tests of analysis, computed in this process."""

import numpy as np
import running
from matplotlib.text import Text
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dcavity
from dcavity.cli.main import app
from dcavity.output.style import new_figure


def compute(store, ensemble, grid=(-4, 4, 41), *, share=None, **settings):
    """Run an experiment, or one share of it, and open the store."""
    if isinstance(grid, tuple):
        grid = dict(zip(("start", "stop", "points"), grid, strict=True))
    settings = {"samples": 6, "epsilon": 0.2, "diagonalize": True} | settings
    experiment = dcavity.Experiment(ensemble=ensemble, grid=grid, **settings)
    running.compute(experiment, store, share)
    return dcavity.open_results(store)


def check(result, name, rows, atol=1e-12):
    """A result is the mean of these rows, with their standard error."""
    rows = np.asarray(rows)
    assert_allclose(result[name], rows.mean(axis=0), atol=atol)
    error = rows.std(axis=0, ddof=1) / np.sqrt(len(rows))
    assert_allclose(result[f"{name}_stderr"], error, atol=max(atol, 1e-7))
    assert (result.samples == len(rows)).all()


def plotted(ds, *arguments, **options):
    """The Axes of a plot that pyplot does not know of."""
    return ds.dcavity.plot(*arguments, ax=new_figure().add_subplot(), **options)


def lines(ax):
    return {line.get_label(): line for line in ax.get_lines()}


def words(figure):
    """All the text on a figure, in one line."""
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
