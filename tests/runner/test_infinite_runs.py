"""n = inf is a size like any other in an experiment."""

import json
from math import inf

import numpy as np
import pytest
import xarray as xr
from running import assert_right, command, compute, quiet_run, tiny

from dcavity import AccuracyWarning, InputError, laws, load_experiment, open_results
from dcavity.ensembles import Lattice, Poisson, Regular
from dcavity.store.status import read_status

LIMIT = {"population": 200, "sweeps": 40}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(samples=3, n=inf, **settings):
    defaults = {"ensemble": Poisson(n=n, c=2.0), "limit": LIMIT, "engine": "numba"}
    return tiny(samples, **defaults | settings)


@pytest.mark.slow
def test_regular_graphs_give_kesten_mckay():
    experiment = study(2, ensemble=Regular(n=inf, c=[3, 4]), epsilon=1e-9)
    compute(experiment, "out")
    found = open_results("out")
    for c in (3, 4):
        expected = laws.kesten_mckay(found.lam.values, c)
        np.testing.assert_allclose(found.rho.sel(c=c), [expected] * 2, rtol=1e-5)


@pytest.mark.slow
def test_what_needs_a_matrix_is_empty_at_infinity():
    options = {"diagonalize": True, "peaks": [0.0], "measure": lambda matrix, _: {"x": matrix.nnz}}
    experiment = study(n=[12, inf], resolvent=True, method="exact", **options)
    compute(experiment.replace(samples=2), "out")
    compute(experiment, "out")
    found, status = open_results("out"), read_status("out", verify=True)
    assert (status.done, status.unconverged, status.damage) == (6, 0, [])
    for name in ("eigenvalues", "peak_weight", "x"):
        assert found[name].sel(n=inf).isnull().all() and found[name].sel(n=12).notnull().all()
    assert np.unique(found.rho.sel(n=inf).isel(lam=1)).size == 3  # independent populations
    compute(study(), "alone")
    np.testing.assert_array_equal(found.rho.sel(n=inf), open_results("alone").rho)
    json.loads(found.attrs["experiment"], parse_constant=pytest.fail)


@pytest.mark.slow
def test_finite_and_infinite_stores_are_reused():
    compute(study(n=12, diagonalize=True), "finite")
    compute(study(), "infinite")
    compute(study(limit=LIMIT | {"population": 300}), "larger")
    experiment = study(n=[12, inf], diagonalize=True)
    assert compute(experiment, "new", reuse=["larger", "finite", "infinite"]).reused == {"whole": 6}
    assert_right("new", experiment)
    finer = study(grid={"start": -2.0, "stop": 2.0, "points": 7}, epsilon=[1.0, 0.5])
    assert compute(finer, "finer", reuse=["infinite"]).reused == {"in part": 3}
    assert_right("finer", finer)
    with pytest.raises(InputError, match=r"limit\.population is 300 there and 200 here"):
        compute(study(), "larger")


@pytest.mark.slow
def test_seeds_join_and_a_target_error_stops_the_run():
    for seed in (1, 2):
        assert compute(study(50, seed=seed), f"seed{seed}", until_error=0.5).written == 8
    joined = open_results(["seed1", "seed2"])
    assert np.unique(joined.fingerprint).size == 16
    joined.to_netcdf("joined.nc")
    with xr.open_dataset("joined.nc") as saved:
        np.testing.assert_array_equal(saved.fingerprint, joined.fingerprint)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"diagonalize": True}, "diagonalize has no meaning at n = inf"),
        ({"peaks": [0.0]}, "peaks has no meaning"),
        ({"extremes": 2}, "extremes has no meaning"),
        ({"measure": "mine:moments"}, "measure has no meaning"),
        ({"method": "lanczos"}, "method has no meaning"),
        ({"n": [10, inf], "epsilon": [0, 0.1]}, "epsilon > 0"),
        ({"limit": {"members": 3}}, "unknown setting 'members'"),
        ({"n": -inf}, "n = -inf"),
    ],
)
def test_what_has_no_meaning_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        study(**settings)


def test_there_is_no_infinite_matrix():
    with pytest.raises(InputError, match="looks like a tree"):
        Lattice(n=[9, inf])
    with pytest.raises(InputError, match="at n = inf there is no matrix"):
        Poisson(n=inf, c=2).sample(0)
    assert load_experiment(study(n=[12, inf]).settings()) == study(n=[12, inf])


@pytest.mark.slow
def test_a_doubt_of_a_population_reaches_the_store_and_its_status():
    ensemble = Regular(n=inf, c=3, weights="unit", width=[0.5, 16])
    experiment = study(2, ensemble=ensemble.at(n=[12, inf]), epsilon=1e-12, localization=True)
    with pytest.warns(AccuracyWarning) as caught:
        quiet_run(experiment, "out").execute()
    assert any("n = inf, width = 16" in str(each.message) for each in caught)
    stored = json.loads(open_results("out").attrs["warnings"])
    status = json.loads(command("status", "out", "--json").stdout, parse_constant=pytest.fail)
    assert [each["kind"] for each in status["warnings"]] == [each["kind"] for each in stored]
    assert {"n": "inf", "width": 16} in [each["parameters"] for each in status["warnings"]]
