"""A store never mixes two versions of a user's code."""

import functools
import json
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from running import DCAVITY, compute, estimate, quiet_run, save, tiny
from scipy.sparse.linalg import eigsh

import dcavity
from dcavity import AccuracyWarning, InputError, open_results
from dcavity.code_digest import digest
from dcavity.ensembles import Custom, Poisson
from dcavity.runner.summary import summary
from dcavity.store.status import read_status


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr("dcavity.runner.spot_checks._FURTHER_SECONDS", 0)
    yield tmp_path
    for name in ("study", "helper"):
        sys.modules.pop(name, None)


def defined(text, name="f"):
    """A function as a notebook's cell makes it."""
    space = {"__name__": "__main__", "np": np, "sp": sp}
    exec(text, space)
    return space[name]


def without_density(samples, **settings):
    return tiny(samples, grid=None, **settings)


BASE = "import functools\nLIMIT = 1\ndef g(x): return x + 1\ndef f(a, b=2): return g(a) + b + LIMIT"


@pytest.mark.parametrize(
    ("old", "new"),
    [("x + 1", "x + 2"), ("x + 1", "x - 1"), ("b=2", "b=3"), ("LIMIT = 1", "LIMIT = 1.0")],
)
def test_the_digest_follows_code_defaults_and_globals(old, new):
    for text in (BASE, BASE.replace("def g", "@functools.cache\ndef g")):
        assert digest(defined(text)) != digest(defined(text.replace(old, new)))
        assert digest(defined(text)) == digest(defined(f"# a comment\n\n{text}  # more\nOTHER = 3"))


def test_the_digest_follows_closures_arrays_and_objects():
    def closing(value):
        return lambda: value

    values = [np.zeros(3), np.ones(3), sp.eye_array(3), 2 * sp.eye_array(3), {"a": 1}, {"a": 2}]
    assert len({digest(closing(value)) for value in values}) == len(values)
    text = "class F:\n def __init__(s): s.a = 1\n def __call__(s): return s.a + 2\nf = F()"
    edits = text, text.replace("= 1", "= 5"), text.replace("+ 2", "+ 3")
    assert len({digest(defined(each)) for each in edits}) == 3
    named = [functools.update_wrapper(functools.partial(closing, k), closing) for k in (12, 13)]
    assert digest(named[0]) != digest(named[1])


def test_the_digest_is_of_the_helper_that_runs_and_not_of_its_file(folder):
    function = defined("def f():\n import helper\n return helper.value()")
    digests = []
    for value in (1, 2):
        (folder / "helper.py").write_text(f"def value(): return {value}")
        digests.append(digest(function))
    function()
    loaded = digest(function)
    (folder / "helper.py").write_text("def value(): return 3")
    assert digests[0] != digests[1] and digest(function) == loaded


@pytest.mark.slow
def test_the_digest_is_the_same_in_every_process(folder):
    (folder / "study.py").write_text(
        "import numba, numpy as np, scipy.stats\nLAW = scipy.stats.norm(1)\n"
        "@numba.njit\ndef g(x): return x\n"
        "def f(x): return g(x in {'a', 'b', 'c', 'd'}) + np.sum(x)"
    )
    code = "import study, dcavity.code_digest as d; print(d.digest(study.f))"
    found = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": k}
        )
        for k in "12"
    }
    assert len(found) == 1


RARE = "def f(matrix, rng): return {'rare': float(rng.random() < %s)}"
DEFECT = "def f(rng, n): return sp.diags_array(1.0 + (rng.random(n) < %s))"


@pytest.mark.slow
def test_an_edit_that_changes_few_measurements_is_caught_and_reuse_measures_again(caplog):
    old, new = (without_density(100, measure=defined(RARE % p), extremes=0) for p in (0.01, 0.04))
    old, new = (each.replace(diagonalize=True) for each in (old, new))
    compute(old, "out")
    compute(new, "fresh")
    differing = np.flatnonzero(open_results("out").rare != open_results("fresh").rare)
    assert 0 < differing.size < 10 and differing[0] > 0
    for samples in (10, 100, 120):  # also those beyond the run's own would be kept
        with pytest.raises(InputError, match=f"another 'rare' for sample {differing[0]}"):
            compute(new.replace(samples=samples), "out")
    assert open_results("out").sizes["sample"] == 100
    assert compute(new, "copy", reuse=["out"]).reused == {"in part": 100}
    xr.testing.assert_equal(open_results("copy"), open_results("fresh"))


@pytest.mark.slow
def test_an_edit_that_changes_few_matrices_is_caught_by_every_route():
    old, new = (
        without_density(100, ensemble=Custom(defined(DEFECT % p), n=4), diagonalize=True)
        for p in (0.005, 0.01)
    )
    compute(old, "out")
    more = new.replace(samples=300)
    for run in (quiet_run(more, "out"), quiet_run(more, "out", (1, 2)), quiet_run(new, "out")):
        for step in (run.prepare, run.execute):
            with pytest.raises(InputError, match="no longer drawn the same"):
                step()


@pytest.mark.slow
def test_a_harmless_edit_is_checked_once_and_the_old_code_is_forgotten(caplog):
    old, new = (without_density(4, measure=defined(RARE % p)) for p in ("1e-9", "2e-9"))
    compute(old, "out")
    commented = old.replace(samples=5, measure=defined("# why\n" + RARE % "1e-9"))
    assert compute(commented, "out").written == 1 and not caplog.text
    for experiment, is_checked in ((new, True), (new, False), (old, True)):
        caplog.clear()
        compute(experiment, "out")
        assert ("its 5 samples will be checked" in caplog.text) == is_checked


@pytest.mark.slow
def test_workers_check_the_samples(folder):
    old, new = (without_density(100, measure=defined(RARE % p)) for p in (0.01, 0.04))
    compute(old, "out")
    with pytest.raises(InputError, match=r"another 'rare'(.|\n)*reuse=\['out'\]"):
        dcavity.run(new.replace(samples=101), "out", workers=1)
    harmless = old.replace(samples=101, measure=defined(RARE % "0.01 + 1e-12"))
    assert dcavity.run(harmless, "out", workers=1).done.all()


def test_tiny_values_are_compared_by_their_own_size(folder):
    def transmission(matrix, rng):
        return {"t": float(np.exp(-float((folder / "energy").read_text()) - rng.random()))}

    (folder / "energy").write_text("92")  # a file is not in the digest
    compute(without_density(2, measure=transmission), "out")
    (folder / "energy").write_text("117")
    with pytest.raises(InputError, match="another 't'"):
        compute(without_density(4, measure=transmission), "out")


@pytest.mark.slow
def test_a_zero_that_is_all_rounding_may_differ():
    starts = np.random.default_rng(0)  # as ARPACK has its own

    def zero_mode(matrix, rng):
        return {"zero": eigsh(matrix, 1, sigma=-0.1, v0=starts.random(30))[0][0]}

    ensemble = Poisson(n=30, c=9, weights="unit", operator="laplacian")
    experiment = dcavity.Experiment(samples=3, ensemble=ensemble, measure=zero_mode)
    quiet_run(experiment, "out").execute()  # and no warning
    assert compute(experiment.replace(samples=4), "out").written == 1
    assert len(set(open_results("out").zero.values)) > 1


@pytest.mark.parametrize("role", ["function", "measure"])
def test_a_function_that_ignores_rng_is_noted_for_good(role):
    own = np.random.default_rng(0)
    functions = {
        "function": {
            "ensemble": Custom(lambda rng, w: sp.diags_array(w * own.random(3)), w=[0, 1])
        },
        "measure": {"measure": lambda matrix, rng: {"x": 1e-40 * own.random()}},
    }
    experiment = without_density(3, diagonalize=True, **functions[role])
    with pytest.warns(AccuracyWarning, match="two different results for the same seed"):
        quiet_run(experiment, "out").execute()
    assert "two different results" in " ".join(summary(read_status("out"), "out"))
    with pytest.warns(AccuracyWarning, match="two different results"):
        open_results("out").dcavity.mean("x" if role == "measure" else "eigenvalues")


@pytest.mark.slow
def test_joining_stores_of_two_versions_warns():
    for seed in (1, 2):
        compute(without_density(2, seed=seed, measure=defined(RARE % seed)), f"seed{seed}")
    with pytest.warns(AccuracyWarning, match="different versions"):
        open_results(["seed1", "seed2"])
    compute(without_density(2, seed=1, measure=defined(RARE % 2)), "seed1")
    assert open_results(["seed1", "seed2"]).sizes["sample"] == 4


@pytest.mark.slow
def test_the_other_spelling_of_a_number_is_named(caplog):
    function = defined("def f(rng, w): return sp.diags_array(w * rng.random(3))")
    whole, real = (
        without_density(2, ensemble=Custom(function, w=w), diagonalize=True)
        for w in ([1, 2.5], [1.0, 2.5])
    )
    compute(whole, "out")
    with pytest.raises(InputError, match=r"w is written 1 there and 1\.0 here"):
        compute(real, "out")
    assert compute(real, "new", reuse=["out"]).reused == {"whole": 2}
    assert "w is written 1 there and 1.0 here" in caplog.text


@pytest.mark.slow
def test_reuse_says_what_it_leaves_behind(caplog):
    experiment = without_density(5, ensemble=Poisson(n=9, c=[1, 2]), diagonalize=True)
    compute(experiment, "out")
    compute(experiment, "all", reuse=["out"])
    assert not caplog.text
    compute(experiment.replace(samples=2, ensemble=Poisson(n=9, c=2)), "few", reuse=["out"])
    assert "leaves 8 samples" in caplog.text


@pytest.mark.slow
def test_a_run_draws_little_beside_its_samples(folder):
    def chain(rng, n, w):
        with (folder / "draws").open("a") as file:
            print(w, file=file)
        hopping = rng.normal(size=n - 1)
        return sp.diags_array([hopping, hopping], offsets=[-1, 1])

    def draws():
        counts = Counter((folder / "draws").read_text().split())
        (folder / "draws").write_text("")
        return counts

    def experiment(samples):
        return tiny(samples, ensemble=Custom(chain, n=20, w=list(range(10))))

    compute(experiment(2), "out")
    assert draws().total() - 20 <= 10 + 8  # one at each point, and a few more at both ends
    compute(experiment(2), "out", (2, 10))
    assert not draws()
    compute(experiment(3), "out", (2, 10))
    assert set(draws()) == {"1"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "ending", "said"),
    [
        ("function", "sys.exit(0)", "exit"),
        ("measure", "sys.exit(0)", "measure = 'study:f' cannot be tried"),
        ("measure", "os._exit(7)", "died while it tried study:f"),
    ],
)
def test_a_function_that_ends_the_process_gets_a_message(folder, role, ending, said):
    (folder / "study.py").write_text(f"import os, sys\ndef f(*_): {ending}")
    settings = {"function": {"ensemble": Custom("study:f")}, "measure": {"measure": "study:f"}}
    path = save(tiny(2, **settings[role]), folder / "x.toml")
    command = [*DCAVITY, "run", path, "-o", "out", "--share", "1/1"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode and said in " ".join(ended.stderr.split())


@pytest.mark.slow
def test_large_counts_are_answered_without_listing_them(monkeypatch):
    monkeypatch.setattr("dcavity.store.files.Folder.free_bytes", lambda _: None)
    found = estimate(tiny(10**8), "out")
    assert (found.samples, found.chunks) == (10**8, 10**8 // 128)
    with pytest.raises(InputError, match="at most 10,000,000,000"):
        estimate(tiny(10**11), "out")
    monkeypatch.setattr("dcavity.experiment.grid._spaced", None)
    grid = {"start": 0, "stop": 1, "points": 10**8}
    with pytest.raises(InputError, match=r"Lower grid\.points"):
        estimate(tiny(grid=grid, epsilon=list(range(1, 1000))), "out")
    with pytest.raises(InputError, match="timeout must be a positive number of seconds, not '5'"):
        dcavity.run(tiny(), "out", timeout="5")


@pytest.mark.slow
def test_a_store_without_digests_is_checked_once_and_extends(folder, caplog):
    experiment = without_density(2, measure=defined(RARE % 0.5))
    compute(experiment, "out")
    root = json.loads((folder / "out/zarr.json").read_text())
    del root["attributes"]["code"]
    (folder / "out/zarr.json").write_text(json.dumps(root))
    assert compute(experiment, "out").written == 0 and not caplog.text
    assert [compute(experiment.replace(samples=n), "out").written for n in (3, 4)] == [1, 1]
    assert caplog.text.count("will be checked") == 1


def test_jobs_that_start_with_different_code_vouch_for_neither():
    old, new = (without_density(256, measure=defined(RARE % p)) for p in (0.01, 0.04))
    early = quiet_run(old, "out", (1, 2))
    early.prepare()
    compute(new, "out", (2, 2))
    assert json.loads(open_results("out").attrs["code"]) == {}
