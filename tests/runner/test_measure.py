"""A user's measurements are stored beside the density, and are right on every way there."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from running import command, compute, contents, prepare, save, tiny

import dcavity
from dcavity import InputError, open_results
from dcavity.ensembles import Custom, Poisson
from dcavity.sample import draw
from dcavity.store.status import read_status

MODULE = """
from pathlib import Path

import numpy as np, xarray as xr

def moments(matrix, rng):
    levels = np.linalg.eigvalsh(matrix.toarray())
    matrix.data[:] = 0  # which must not reach the solver
    return {
        "edges": matrix.nnz // 2,
        "noise": rng.random(),
        "nothing": np.nan,
        "moment": xr.DataArray([np.mean(levels**k) for k in (2, 4)], coords={"order": [2, 4]}),
        "ends": xr.DataArray(levels[[0, -1]], coords={"end": ["low", "high"]}),
    }
"""
scope = {}
exec(MODULE, scope)
moments = scope["moments"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def study(samples=5, **settings):
    ensemble = Poisson(n=12, c=[1.5, 3.0], weights="gaussian")
    return tiny(samples, **{"ensemble": ensemble, "measure": moments} | settings)


def opened(experiment, store, **options):
    compute(experiment, store, **options)
    return open_results(store).load()


@pytest.mark.slow
def test_the_values_are_those_of_the_sample_and_change_nothing_else():
    measured, plain = opened(study(), "measured"), opened(study(measure=None), "plain")
    xr.testing.assert_equal(measured[list(plain)], plain)
    for c in (1.5, 3.0):
        for index in range(5):
            dense = measured.dcavity.matrix(index, c=c).toarray()
            here = measured.sel(c=c, sample=index)
            assert here.edges == np.count_nonzero(dense) / 2
            fourth = np.trace(np.linalg.matrix_power(dense, 4)) / 12
            assert here.moment.sel(order=4) == pytest.approx(fourth)
            assert here.ends.sel(end="high") == pytest.approx(np.linalg.eigvalsh(dense)[-1])
    assert np.unique(measured.noise).size == 10
    assert measured.nothing.isnull().all() and measured.done.all()
    assert not read_status("measured", verify=True).damage


def test_its_generator_is_not_that_of_the_matrix():
    def diagonal(rng):
        return np.diag([rng.random(), *(child.random() for child in rng.spawn(3))])

    def is_known(matrix, rng):
        return {"known": rng.random() in matrix.data}

    assert not opened(tiny(3, ensemble=Custom(diagonal), measure=is_known), "out").known.any()


@pytest.mark.slow
def test_workers_shares_and_resuming_give_the_same_bits(folder):
    (folder / "own_measure.py").write_text(MODULE)
    experiment = study(9, measure="own_measure:moments")
    save(experiment, folder / "x.toml")
    prepare(experiment.replace(samples=2), "pieces")
    compute(experiment.replace(samples=2), "pieces")
    for number in (2, 1):
        compute(experiment, "pieces", (number, 2))
    ran = command("run", "x.toml", "-o", "whole", "--workers", 1)
    assert ran.returncode == 0, ran.stderr

    (folder / "own_measure.py").write_text("raise SystemExit('imported')")
    del sys.modules["own_measure"]
    shutil.rmtree("whole/order/c")
    assert read_status("whole", verify=True).damage  # and mends it without the function
    xr.testing.assert_equal(open_results("whole"), open_results("pieces"))


@pytest.mark.slow
def test_adding_one_solves_nothing_and_keeping_it_measures_little(monkeypatch):
    calls = Path("calls")  # a list would be a closed-over value, and its growth an edit

    def counted(matrix, rng):
        with calls.open("a") as file:
            file.write("|")
        return moments(matrix, rng)

    fresh = opened(study(measure=counted), "fresh")
    compute(study(measure=None), "plain")
    with monkeypatch.context() as patch:
        patch.setattr("dcavity.sample.matrix._solve", None)
        xr.testing.assert_equal(opened(study(measure=counted), "added", reuse=["plain"]), fresh)
    calls.write_text("")
    monkeypatch.setattr("dcavity.runner.spot_checks._FURTHER_SECONDS", 0)
    wider = opened(study(measure=counted, epsilon=[1.0, 2.0]), "wider", reuse=["added"])
    assert len(calls.read_text()) == 7  # the trial; and at each point a check, and two for one seed
    xr.testing.assert_equal(
        wider.sel(epsilon=1.0).moment.drop_vars("epsilon"), fresh.moment.drop_vars("epsilon")
    )


@pytest.mark.slow
def test_an_edited_function_is_refused_and_measured_again_on_reuse(caplog):
    def with_power(power):
        return study(measure=lambda matrix, _: {"norm": abs(matrix).power(power).sum()})

    compute(with_power(1).replace(samples=2), "old")
    before = contents("old")
    with pytest.raises(InputError, match=r"another 'norm' for sample 0.*was edited"):
        compute(with_power(2), "old")
    with pytest.raises(InputError, match="holds another experiment: measure is"):
        compute(study(), "old")
    assert contents("old") == before
    again = opened(with_power(2), "new", reuse=["old"])
    assert "No measurements are reused" in caplog.text
    xr.testing.assert_equal(again, opened(with_power(2), "fresh"))


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (1.5, "it returned an object of type float"),
        (None, "it returned None"),
        ({"rho": 1}, "needs the name 'rho'"),
        ({"c": 1}, "needs the name 'c'"),
        ({"gap": 1, "gap_stderr": 1}, "needs the name 'gap_stderr'"),
        ({"a/b": 1}, "'a/b' is not a name"),
        ({"z": 1j}, "'z' is complex"),
        ({"z": xr.DataArray([1j], dims="q")}, "'z' is complex"),
        ({"x": object()}, "'x' is an object of type object"),
        ({"x": "text"}, "'x' is an object of type str"),
        ({"x": np.ones(3)}, "axes have no names"),
        ({"x": xr.DataArray([1, 2], dims="sample")}, "has a 'sample' of its own"),
        ({"x": xr.DataArray([1, 2], coords={"lam": [0, 1]})}, "has a 'lam' of its own"),
        ({"x": xr.DataArray([1], dims="q"), "y": xr.DataArray([1, 2], dims="q")}, "different"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_any_work(returned, cause):
    with pytest.raises(InputError, match=f"{cause}.*Return a dict of real numbers"):
        compute(study(measure=lambda matrix, rng: returned), "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda matrix: {}, r"cannot take \(matrix, rng\)"),
        (lambda matrix, rng: 1 / 0, "ZeroDivisionError"),
        ("no_such_module:f", "cannot be imported"),
        (3, "must be a function"),
    ],
)
def test_a_function_that_cannot_work_is_refused(function, cause):
    with pytest.raises(InputError, match=cause):
        compute(study(measure=function), "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "odd", [{"x": xr.DataArray([1, 2, 3], dims="q")}, {"rho": 1}, {"x": 1j}, {"x": 1}]
)
def test_a_later_change_of_shape_fails_that_sample_alone(odd):
    experiment = tiny(4)
    marked = draw(experiment, experiment.ensemble, 2).sum()

    def function(matrix, rng):
        return odd if matrix.sum() == marked else {"x": xr.DataArray([1, 2], dims="q")}

    assert compute(experiment.replace(measure=function), "out").failed == 1
    assert str(*read_status("out").failures).startswith("sample 2: measure")
    assert open_results("out").done.values.tolist() == [True, True, False, True]


@pytest.mark.slow
def test_names_that_the_store_does_not_hold_are_the_users(monkeypatch):
    grid = tiny().grid.lam

    def function(matrix, rng):
        found = dcavity.spectral_density(matrix, grid, epsilon=1.0, engine="scipy")
        levels = xr.DataArray([1.0, np.nan, 2.0], dims="index")
        return {"ipr": found.rho, "eigenvalues": levels, "solved_by": 7, "lowest": True}

    found = opened(tiny(2, measure=function), "out")
    np.testing.assert_array_equal(found.ipr, found.rho)
    again = opened(tiny(2, measure=function, epsilon=[1.0, 2.0]), "again", reuse=["out"])
    np.testing.assert_array_equal(again.eigenvalues, [[1, np.nan, 2]] * 2)
    assert again.ipr.dims == ("sample", "lam") and not read_status("again").solved_by
    ours = opened(tiny(2, diagonalize=True), "ours", reuse=["out"])
    assert ours.eigenvalues.shape == (2, 12) and ours.eigenvalues.notnull().all()


@pytest.mark.slow
def test_seeds_join_and_a_lost_root_is_rebuilt():
    first, second = opened(study(), "first"), opened(study(seed=6), "second")
    joined = open_results(["first", "second"])
    np.testing.assert_array_equal(joined.moment, xr.concat([first.moment, second.moment], "sample"))
    Path("first/zarr.json").unlink()
    xr.testing.assert_equal(opened(study(), "first"), first)


@pytest.mark.slow
def test_extremes_are_stored_and_added_without_solving(monkeypatch):
    compute(study(measure=None, diagonalize=True), "plain")
    experiment = study(measure=None, diagonalize=True, extremes=2)
    fresh = opened(experiment, "fresh")
    np.testing.assert_allclose(fresh.lowest, fresh.eigenvalues[..., :2], atol=1e-9)
    np.testing.assert_allclose(fresh.highest, fresh.eigenvalues[..., :-3:-1], atol=1e-9)
    asked, solve = [], dcavity.sample.matrix._solve
    monkeypatch.setattr(
        "dcavity.sample.matrix._solve", lambda *each: asked.append(each) or solve(*each)
    )
    xr.testing.assert_equal(opened(experiment, "added", reuse=["plain"]), fresh)
    assert [(each.lam.size, each.diagonalize) for _, each, _ in asked] == [(0, False)] * 10
    assert compute(experiment, "copy", reuse=["added"]).reused == {"whole": 10}
