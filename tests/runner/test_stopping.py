"""Sampling until a given error."""

import re

import numpy as np
import pytest
import xarray as xr
from running import assert_right, compute, mark, order, quiet_run, tiny, with_model

import dcavity
from dcavity.errors import InputError
from dcavity.moments import moments_of
from dcavity.runner.plan import Share
from dcavity.runner.summary import summary
from dcavity.store.status import read_status, relative_error

ENSEMBLE = {"kind": "poisson", "n": [12, 48], "c": 1.5, "weights": "gaussian"}
EXPERIMENT = tiny(10**9, ensemble=ENSEMBLE, epsilon=[1.0, 0.3], engine="numba")
TARGET = 0.03


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    store = tmp_path_factory.mktemp("stopped")
    compute(EXPERIMENT, store, until_error=TARGET)
    return store


def errors(store, samples=None):
    rho = xr.open_zarr(store, chunks=None).rho.isel(sample=slice(samples))
    stderr = rho.std("sample", ddof=1) / np.sqrt(rho.count("sample"))
    return (stderr.sum("lam") / rho.mean("sample").sum("lam")).max("epsilon").values


@pytest.mark.slow
def test_each_point_stops_soon_after_it_reaches_the_error(stopped):
    found = read_status(stopped)
    small, large = found.done_by_point
    assert small > 2 * large > 16
    np.testing.assert_allclose(found.errors, errors(stopped), rtol=1e-10)
    assert (found.errors <= TARGET).all() and (found.errors > 0.75 * TARGET).all()
    assert found.is_complete and found.samples == 2 * small
    assert f"{found.errors[1]:.3g} at n = 48 with {large} samples" in "".join(summary(found, "x"))
    assert compute(EXPERIMENT, stopped, until_error=TARGET).written == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")  # of loops in such small graphs
def test_neither_interruptions_nor_workers_move_the_stop(stopped):
    def interrupt(*_):
        if run.work.tally.written >= 9:
            raise KeyboardInterrupt

    for _ in range(3):
        run = quiet_run(EXPERIMENT, "out", until_error=TARGET)
        with pytest.raises(KeyboardInterrupt):
            run.execute(progress=interrupt)
        assert not read_status("out").is_complete
    results = dcavity.run(EXPERIMENT, "out", until_error=TARGET, workers=2)
    xr.testing.assert_identical(results, dcavity.open_results(stopped))


@pytest.mark.slow
def test_a_missed_target_says_what_it_needs_and_a_higher_cap_reaches_it(stopped):
    compute(EXPERIMENT.replace(samples=12), "out", until_error=TARGET)
    found = read_status("out")
    more = int(re.search(r"n = 12 with 12 .* about (\d+) more", "\n".join(summary(found, "")))[1])
    assert more == np.ceil(12 * (errors("out")[0] / TARGET) ** 2) - 12
    assert compute(EXPERIMENT, "out", until_error=TARGET, reuse=[stopped]).reused["whole"]
    xr.testing.assert_identical(dcavity.open_results("out"), dcavity.open_results(stopped))


@pytest.mark.slow
def test_a_plain_run_fills_the_store_and_drops_the_target():
    compute(tiny(9), "out", until_error=0.9)
    assert (read_status("out").done, read_status("out").target) == (8, (0.9, 9))
    compute(tiny(9), "out")
    assert "until_error" not in assert_right("out", tiny(9)).attrs


def test_a_failing_sample_does_not_hold_up_the_rest(folder):
    experiment = with_model(folder, 12)
    order(folder, **{"raise": mark(experiment, 3)})
    run = compute(experiment, "out", until_error=1e-6)
    assert (run.written, run.failed) == (11, 1)


def test_the_error_leaves_out_what_did_not_converge():
    rho = np.array([[1.0, np.nan, 0.0], [3.0, 7.0, 0.0], [np.nan, np.nan, 0.0]])[:, None]
    assert relative_error(moments_of(rho)) == pytest.approx(1 / 2)
    assert relative_error(moments_of(0 * rho)) == np.inf


@pytest.mark.parametrize("error", [0, -1, 5, float("nan"), "1%", True])
def test_a_bad_target_is_refused(error):
    with pytest.raises(InputError, match="until_error"):
        dcavity.run(tiny(), "out", until_error=error)


def test_a_share_cannot_judge_the_error():
    with pytest.raises(InputError, match="share"):
        compute(tiny(), "out", Share(1, 2), until_error=0.1)
