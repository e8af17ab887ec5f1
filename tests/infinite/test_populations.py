"""One population as a sample, and the doubts about it."""

from concurrent.futures import CancelledError
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_equal

from dcavity import AccuracyWarning, infinite_size_density, load_experiment
from dcavity.diagnostics.populations import population_findings
from dcavity.ensembles import Poisson, Regular
from dcavity.infinite import solve_population
from dcavity.infinite.populations import parts_of
from dcavity.solvers.request import Request

ANDERSON = Regular(n=np.inf, c=3, weights="unit")
REQUEST = Request(lam=np.linspace(0.1, 3, 9), epsilon=1e-4, localization=True, resolvent=True)


@pytest.mark.parametrize("operator", ["matrix", "normalized-laplacian"])
def test_a_point_depends_on_neither_threads_nor_grid_nor_an_earlier_epsilon(operator):
    ensemble = Poisson(n=np.inf, c=3, weights="unit", width=2, operator=operator)

    def solve(earlier=None, **changes):
        return solve_population(ensemble, replace(REQUEST, **changes), 100, 40, earlier=earlier)

    whole, lam = solve(threads=4), REQUEST.lam[[8, 3]]
    alone = solve(solve(lam=lam, epsilon=0.3), lam=lam)
    assert_equal({name: values[..., [8, 3]] for name, values in whole.items()}, alone)


def test_every_part_heeds_an_interrupt():
    stop = Event()
    stop.set()
    for part in parts_of(ANDERSON, REQUEST, 100, 40):
        with pytest.raises(CancelledError):
            part.solve(stop)


@pytest.mark.slow
def test_the_edge_follows_the_transfer_eigenvalue_and_growth_draws_no_warning():
    anderson = ANDERSON.at(width=[17.5, 18, 18.5])
    result = infinite_size_density(
        anderson, [0], epsilon=0.1, localization=True, population=3000, sweeps=60
    )
    assert (result.growth < 0).all()
    edge = result.dcavity.mobility_edge("width").mobility_edge
    assert edge.item() == pytest.approx(18.17, abs=0.03)


def test_a_transfer_eigenvalue_above_one_without_states_is_no_edge():
    with pytest.warns(AccuracyWarning, match="1 of 2 points, such as lam = 2.9.* no states"):
        result = infinite_size_density(
            ANDERSON, [2.9, 3.1], epsilon=0.1, localization=True, population=100, sweeps=100
        )
    assert result.dcavity.mobility_edge("lam").mobility_edge.isnull().all()


def test_a_drift_counts_if_several_of_the_finished_populations_show_it():
    drifting = np.zeros((3, 8, 1), bool)
    drifting[:, 0], drifting[1, :4] = True, True
    done = np.arange(8) < np.array([[8], [8], [2]])
    store = xr.Dataset(
        {"drifting": (("c", "sample", "lam"), drifting), "done": (("c", "sample"), done)},
        {"c": [2, 3, 4], "lam": [0.5]},
    )
    assert [each.parameters for each in population_findings(store)] == [{"c": 3}, {"c": 4}]
    assert [each.kind for each in population_findings(store.sel(c=3, lam=0.5))] == ["drifting"]


def test_the_presets_plane_holds_the_edge_where_it_is_widest_and_highest():
    preset = load_experiment("anderson-regular")
    widths, lam = preset.ensemble.width, preset.grid.lam
    for width, at in (12, lam[0]), (11, lam[-1]), (widths[-1], 0):
        request = replace(preset.request(preset.epsilon), lam=np.array([at], float))
        found = solve_population(preset.ensemble.at(width=width), request, **dict(preset.limit))
        assert found["transfer_eigenvalue"] < 1
