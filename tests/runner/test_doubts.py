"""A run tries its experiment once, and what it finds follows the results."""

import json

import pytest
from running import compute, prepare, save, tiny
from typer.testing import CliRunner

import dcavity
from dcavity.cli.main import app
from dcavity.runner.plan import Share
from dcavity.sample import check_experiment

LATTICE = {"kind": "lattice", "n": 100, "weights": "unit"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def lattice(**settings):
    grid = {"start": -4, "stop": 4, "points": 9}
    return tiny(2, ensemble=LATTICE, epsilon=0.2, engine="numba", grid=grid, **settings)


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


def test_the_warning_reaches_the_start_the_summary_the_store_and_status(folder):
    save(lattice(), folder / "x.toml")
    [doubt] = [each for each in check_experiment(lattice()) if not each.is_note]
    with pytest.warns(dcavity.AccuracyWarning) as caught:
        invoke("run", "x.toml", "-o", "out", "--dry-run")
        summary = invoke("run", "x.toml", "-o", "out", "--share", "1/1")
        results = dcavity.run("x.toml", "out")
    assert [str(each.message) for each in caught] == [doubt.message] * 3
    assert caught[-1].filename == __file__
    for text in (summary, invoke("status", "out")):
        assert doubt.message in text and "converged" not in text
    stored = json.loads(results.attrs["warnings"])
    assert stored == json.loads(invoke("status", "out", "--json"))["warnings"] == [doubt.record()]


@pytest.mark.slow
def test_auto_raises_no_doubt_and_its_choices_are_counted(folder):
    save(lattice(method="auto"), folder / "x.toml")
    forecast = invoke("run", "x.toml", "-o", "out", "--dry-run")
    summary = invoke("run", "x.toml", "-o", "out", "--share", "1/1")
    results = dcavity.open_results("out")
    chosen = dcavity.solvers.methods.METHODS[int(results.solved_by.max())]
    assert chosen != "cavity" and "warnings" not in results.attrs
    assert f"auto, which chose {chosen} for a trial sample" in forecast
    assert f"All 18 points converged.\nMethod: auto, which chose {chosen} 2 times." in summary


def test_the_trial_is_made_once_for_an_array_and_not_for_a_finished_store(monkeypatch):
    trials = []
    monkeypatch.setattr(
        "dcavity.runner.doubts.check_experiment", lambda *_, **__: trials.append(1) or []
    )
    prepare(tiny(12), "out")
    for share, count in [(Share(2, 3), 0), (Share(1, 3), 1), (Share(3, 3), 1), (None, 1)]:
        compute(tiny(12), "out", share)
        assert len(trials) == count
    compute(tiny(13), "out")
    assert len(trials) == 2
