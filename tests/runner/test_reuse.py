"""Reusing older stores gives what a fresh run gives, and solves only what they lack."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import (
    as_first_release,
    assert_right,
    command,
    compute,
    contents,
    estimate,
    prepare,
    save,
    tiny,
    with_model,
)

import dcavity
from dcavity.errors import InputError
from dcavity.runner.plan import Share
from dcavity.runner.run import next_name
from dcavity.sample import solve_sample
from dcavity.solvers import solving


def study(samples=3, *, c=(1.0, 2.0), **settings):
    ensemble = {"kind": "poisson", "n": 12, "c": c, "weights": "gaussian"}
    return tiny(samples, ensemble=ensemble, **{"epsilon": [0.5, 1.0], "engine": "numba"} | settings)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    store = tmp_path_factory.mktemp("old") / "old.zarr"
    prepare(study(), store)
    compute(study(), store)
    before = contents(store)
    yield store
    assert contents(store) == before


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def solved(monkeypatch):
    """The number of λ in each solve of a sample."""
    sizes = []

    def counting(experiment, *arguments, **options):
        sizes.extend([experiment.grid.points] * len(experiment.epsilons))
        return solve_sample(experiment, *arguments, **options)

    monkeypatch.setattr("dcavity.runner.worker.solve_sample", counting)
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "whole", "in_part", "solves"),
    [
        ({"c": [3.0, 2.0, 1.0]}, 6, 0, 6),
        ({"c": 2.0, "epsilon": 1.0}, 3, 0, 0),
        ({"samples": 5}, 6, 0, 8),
        ({"epsilon": [1.0, 0.25, 0.5]}, 0, 6, 6),
        ({"diagonalize": True, "peaks": [0.0]}, 0, 6, 0),
        ({"localization": True}, 0, 0, 12),
        ({"tol": 1e-8}, 0, 0, 12),
        ({"seed": 6}, 0, 0, 12),
    ],
)
def test_the_result_has_the_bits_of_a_fresh_run(old, solved, changes, whole, in_part, solves):
    experiment = study(**changes)
    expected = estimate(experiment, "new", reuse=[old])
    tally = compute(experiment, "new", reuse=[old])
    assert (tally.reused["whole"], tally.reused["in part"], len(solved)) == (whole, in_part, solves)
    assert (expected.reused or {}) == tally.reused
    assert (expected.spared > 0) == bool(whole or in_part)
    assert_right("new", experiment)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cavity", "elimination", "exact", "lanczos", "auto"])
def test_each_method_grows_by_shares_resuming_and_reuse(method, solved):
    settings = {"method": method, "resolvent": True, "localization": True, "max_degree": 2}
    first = study(2, c=2.0, epsilon=1.0, diagonalize=True, **settings)
    compute(first, "first")
    experiment = study(2, diagonalize=True, **settings)
    compute(experiment, "second", Share(2, 2), reuse=["first"])
    assert estimate(experiment, "second").samples == 2
    compute(experiment, "second", reuse=["first"])
    assert len(solved) == 8  # each matrix and ε once
    assert_right("second", experiment)


@pytest.mark.slow
def test_a_finer_grid_solves_only_its_new_points(old, solved):
    experiment = study(grid={"start": -2, "stop": 10 / 3, "points": 9})
    assert not np.isin(study().grid.lam, experiment.grid.lam).all()  # but for rounding
    compute(experiment, "new", reuse=[old])
    assert solved == [5] * 12
    compute(experiment, "fresh")
    new, fresh = (xr.open_zarr(name).drop_vars("sweeps") for name in ("new", "fresh"))
    xr.testing.assert_allclose(new, fresh, rtol=1e-5)


@pytest.mark.slow
def test_several_stores_add_up_and_the_same_grid_comes_first(old, solved):
    compute(study(c=2.0, epsilon=0.25, diagonalize=True, peaks=[0.0, 1.0]), "other")
    compute(study(grid=[-2.0, 0.1, 2.0]), "coarse")
    solved.clear()
    experiment = study(c=2.0, epsilon=[0.25, 1.0], diagonalize=True, peaks=[1.0, 0.0])
    assert compute(experiment, "new", reuse=["coarse", old, "other"]).reused == {"whole": 3}
    assert not solved
    assert_right("new", experiment)


@pytest.mark.slow
def test_eigenvalues_outlive_a_change_of_method(monkeypatch, caplog):
    compute(study(diagonalize=True), "first")
    experiment = study(diagonalize=True, method="elimination")
    with monkeypatch.context() as patch:
        patch.setattr("dcavity.runner.backends.in_process.warm_up", lambda _: None)
        patch.setattr(solving, "eigenvalues", None)
        assert compute(experiment, "new", reuse=["first"]).reused == {"in part": 6}
    assert 'it has method = "cavity"' in caplog.text
    assert_right("new", experiment)


@pytest.mark.slow
@pytest.mark.parametrize("shares", [1, 2])
def test_a_damaged_store_is_not_trusted(old, shares):
    copy = shutil.copytree(old, Path("copy"))
    prepare(study(1), "stale")
    compute(study(1), "stale")
    shutil.copy("stale/rho/c/0/0/0/0", "copy/rho/c/0/0/0/0")
    (copy / "sweeps/c/1/0/0/0").write_bytes(b"cut")
    before = contents(copy)
    tallies = [compute(study(), "new", Share(k + 1, shares), reuse=[copy]) for k in range(shares)]
    assert sum(tally.reused["whole"] for tally in tallies) == 1
    assert_right("new", study())
    assert contents(copy) == before


@pytest.mark.slow
@pytest.mark.parametrize("edited", [0, 2])
def test_every_reused_matrix_is_checked(folder, edited):
    chain = with_model(folder, 1).ensemble.resolve()
    first = tiny(4, ensemble=dcavity.ensembles.Custom(chain, n=6))
    compute(first, "first")
    mark = dcavity.sample.draw(first, first.ensemble, edited)[0, 1]

    def changed(rng, n):
        matrix = chain(rng, n).tocsr()
        return 2 * matrix if matrix[0, 1] == mark else matrix

    experiment = tiny(4, ensemble=dcavity.ensembles.Custom(changed, n=6))
    assert compute(experiment, "new", reuse=["first"]).reused["whole"] == 3
    expected = solve_sample(experiment, experiment.ensemble, edited)["rho"][0]
    np.testing.assert_array_equal(xr.open_zarr("new").rho[edited], expected)


@pytest.mark.slow
def test_a_released_store_is_reused():
    released = Path(__file__).parents[1] / "data" / "store-v1"
    old = dcavity.open_results(released)
    experiment = dcavity.load_experiment(json.loads(old.attrs["experiment"]))
    experiment = experiment.replace(ensemble=experiment.ensemble.at(c=[2.0, 3.0]))
    assert compute(experiment, "new", reuse=[released]).reused == {"whole": 3}
    new = dcavity.open_results("new")
    assert new.lam.values.tolist() == [-2, -2 / 3, 2 / 3, 2]  # the release rounded them otherwise
    xr.testing.assert_equal(new.sel(c=2), old.sel(c=2).assign_coords(lam=new.lam))


@pytest.mark.slow
def test_a_released_store_cannot_give_a_variable_that_it_lacks(caplog):
    experiment = study(1, localization=True)
    compute(experiment, "first")
    as_first_release(Path("first"))
    assert not compute(experiment, "new", reuse=["first"]).reused
    assert "it has no ipr_void" in caplog.text
    assert_right("new", experiment)


@pytest.mark.slow
def test_a_refusal_prints_the_command_that_reuses_the_store(old, folder):
    shutil.copytree(old, "my study.zarr")
    experiment = study(c=[1.0, 2.0, 3.0])
    save(experiment, folder / "x.toml")
    refused = command("run", "x.toml", "--output", "my study.zarr", "--workers", 1)
    remedy = shlex.split(refused.stderr.splitlines()[-1])
    assert (refused.returncode, remedy[-3:]) == (2, ["my study-2.zarr", "--reuse", "my study.zarr"])
    ran = command(*remedy[1:])
    assert "Computed 3 samples" in ran.stderr and "Reused 6 samples whole" in ran.stderr
    assert_right("my study-2.zarr", experiment)

    assert next_name("my study.zarr/") == next_name("my study-2.zarr") == "my study-3.zarr"
    with pytest.raises(InputError, match=r"'my study-3.zarr', reuse=\['my study.zarr'\]"):
        dcavity.run(experiment, "my study.zarr")
    with pytest.raises(InputError, match="nothing is not a dcavity store"):
        dcavity.run(experiment, "new", reuse="nothing")
