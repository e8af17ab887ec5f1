"""Small real stores for the tests of analysis, computed in this process."""

import dcavity
from dcavity.runner.coordinator import execute
from dcavity.runner.plan import Plan


def compute(store, ensemble, grid=(-4, 4, 41), *, share=None, **settings):
    """Run an experiment, or one share of it, and open the store."""
    grid = dict(zip(("start", "stop", "points"), grid, strict=True))
    settings = {"samples": 6, "epsilon": 0.2, "diagonalize": True} | settings
    experiment = dcavity.Experiment(ensemble=ensemble, grid=grid, **settings)
    execute(Plan(experiment, store, share), None)
    return dcavity.open_results(store)
