"""`dcavity run --set` and `--plot`."""

import json
import shlex
import sys

import pytest
from running import save, tiny
from typer.testing import CliRunner

import dcavity
from dcavity.cli.main import app

pytestmark = pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning")  # of such small graphs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tiny(2), tmp_path / "x.toml")
    return tmp_path


def run(*options, store="out"):
    words = ["run", "x.toml", "-o", store, "--share", "1/1", *options]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def sets(*changes):
    return [word for change in changes for word in ("--set", change)]


@pytest.mark.slow
def test_settings_are_changed_in_order_and_checked_together():
    changes = ["epsilon=0", "localization = true", "epsilon=[0.5, 1]", "ensemble.c=[1, 2]"]
    run(*sets(*changes, "ensemble.weights=bimodal", "grid={values=[0, 1]}"), "--prepare")
    ensemble = tiny().ensemble.at(c=[1, 2], weights="bimodal")
    expected = tiny(2, ensemble=ensemble, epsilon=[0.5, 1], localization=True, grid=[0, 1])
    stored = json.loads(dcavity.open_results("out").attrs["experiment"])
    assert dcavity.load_experiment(stored).settings() == expected.settings()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (sets("epsilon"), "expected KEY=VALUE"),
        (sets("ensemble..c=1"), "expected KEY=VALUE"),
        (sets("ensemble.c=[3,"), "not a TOML value"),
        (sets("seed=1\nsamples=5"), "not a TOML value"),
        (sets("diagonalize=False"), "writes it as false"),
        (sets("seed.low=1"), "seed is not a table"),
        (sets("epsilom=1"), r"with --set: .*epsilon"),
        (sets("c=4"), "Did you mean --set ensemble.c=4"),
        (sets("width=[1, 2]"), r"Did you mean --set 'ensemble.width=\[1, 2\]'"),
        (sets("population=50"), "Did you mean --set limit.population=50"),
        (["--plot", "figure.jpeg2"], "must end in"),
        (["--plot", "nowhere/figure.png"], "no folder"),
        (["--plot", "figure.png", "--share", "1/2"], "needs every sample"),
    ],
)
def test_a_bad_option_is_refused_before_the_work(folder, options, message):
    with pytest.raises(dcavity.InputError, match=message):
        run(*options)
    assert [path.name for path in folder.iterdir()] == ["x.toml"]


@pytest.mark.slow
def test_the_figure_may_go_in_the_new_folder_of_the_store(folder):
    run("--plot", "new/figure.png", "--dry-run", store="new/out")
    assert not (folder / "new").exists()
    run("--plot", "new/figure.png", store="new/out")
    assert (folder / "new/figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_that_reuses_a_store_keeps_the_changes(monkeypatch):
    run()
    options = sets("ensemble.c=[1.5, 2]")
    monkeypatch.setattr(sys, "argv", ["dcavity", "run", "x.toml", "-o", "out", *options])
    with pytest.raises(dcavity.InputError) as caught:
        run(*options)
    remedy = shlex.split(str(caught.value).splitlines()[-1])
    assert remedy == ["dcavity", "run", "x.toml", *options, "-o", "out-2", "--reuse", "out"]
