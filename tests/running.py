"""What the tests of the store, the runner and the clusters share."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import xarray as xr

import dcavity
from dcavity.runner.run import Run
from dcavity.sample import draw, solve_sample
from dcavity.store.schema import Schema

DEPLOY = Path(__file__).parents[1] / "deploy"
DCAVITY = [sys.executable, "-m", "dcavity"]
GRID = {"start": -2.0, "stop": 2.0, "points": 4}
# For a Dask cluster in the test's own process, on loopback.
IN_PROCESS = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}

# A user's module. On a worker it obeys orders.json, so that tests can slow it down or break it.
MODEL = """
import json, os, pathlib, threading, time
import scipy.sparse as sp

def chain(rng, n):
    hopping = rng.normal(size=n - 1)
    path = pathlib.Path(FOLDER, "orders.json")
    orders = json.loads(path.read_text()) if path.exists() else {}
    if threading.current_thread() is not threading.main_thread():
        time.sleep(orders.get("pause", 0))
        if orders.get("crash") in (hopping[0], "always"):
            os._exit(7)
    if orders.get("raise") == hopping[0]:
        raise ArithmeticError("unlucky draw")
    return sp.diags_array([hopping, hopping], offsets=[-1, 1])
"""


def tiny(samples=10, *, ensemble=None, **settings):
    ensemble = ensemble or {"kind": "poisson", "n": 12, "c": 1.5, "weights": "gaussian"}
    defaults = {"seed": 5, "epsilon": 1.0, "engine": "scipy", "grid": GRID}
    return dcavity.Experiment(samples=samples, ensemble=ensemble, **defaults | settings)


def with_model(folder, samples, n=6):
    """An experiment on MODEL, saved in the working folder under a name not yet imported."""
    name = f"model_{abs(hash(folder))}"
    (folder / f"{name}.py").write_text(MODEL.replace("FOLDER", repr(str(folder))))
    return tiny(samples, ensemble={"kind": "custom", "function": f"{name}:chain", "n": n})


def order(folder, **orders):
    (folder / "orders.tmp").write_text(json.dumps(orders))
    (folder / "orders.tmp").replace(folder / "orders.json")


def mark(experiment, index, **parameters):
    """The number by which MODEL recognises a sample."""
    return float(draw(experiment, experiment.ensemble.at(**parameters), index)[0, 1])


def save(experiment, path):
    settings = experiment.settings()
    tables = {name: settings.pop(name) for name in ("ensemble", "grid")}
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines))
    return path


def prepare(experiment, store):
    """Create a store with chunks of 4 samples, a layout that every later run must keep."""
    with mock.patch.object(Schema, "chunk_length", return_value=4):
        run = quiet_run(experiment, store)
        run.work.update_store()  # without the trial, which is for the first run to make
    return run.work.ledger.store


def quiet_run(experiment, store, share=None, **options):
    """A run that works in this process, unless the options say where."""
    with warnings.catch_warnings(action="ignore", category=dcavity.AccuracyWarning):
        run = Run(experiment, store, share=share or (1, 1), **options)
        assert run.work  # the survey, which may warn or refuse
    return run


def compute(experiment, store, share=None, *, progress=None, **options):
    """Run with no cluster and no warnings. Returns the count of samples written and failed."""
    run = quiet_run(experiment, store, share, **options)
    with (
        warnings.catch_warnings(action="ignore", category=dcavity.AccuracyWarning),
        suppress(dcavity.SampleError),
    ):
        run.execute(progress=progress)
    return run.work.tally


def estimate(experiment, store, **options):
    with warnings.catch_warnings(action="ignore", category=dcavity.AccuracyWarning):
        return quiet_run(experiment, store, **options).estimate()


def assert_right(store, experiment, *, complete=True):
    """Every sample marked done equals, bit for bit, what the solver gives with no runner."""
    stored = xr.open_zarr(str(store), chunks=None).load()
    assert stored.done.values.all() or not complete
    for point, ensemble in experiment.ensemble.points():
        here = stored.isel(dict(zip(experiment.ensemble.swept, point, strict=True)))
        arrays = {name: array.transpose("sample", ...).values for name, array in here.items()}
        for index in np.flatnonzero(here.done.values):
            for name, expected in _solved(experiment, ensemble, int(index)).items():
                found = arrays[name][index].ravel()
                np.testing.assert_array_equal(found[: expected.size], expected.ravel(), name)
                assert np.isnan(found[expected.size :]).all()
    return stored


_SOLVED = {}


def _solved(experiment, ensemble, index):
    key = repr(experiment.model_copy(update={"samples": 1, "ensemble": ensemble})), index
    if key not in _SOLVED:
        _SOLVED[key] = solve_sample(experiment, ensemble, index)
    return _SOLVED[key]


def edit_root(store, change):
    root = json.loads((store / "zarr.json").read_text())
    change(root)
    (store / "zarr.json").write_text(json.dumps(root))


def as_first_release(store):
    """Take from a store all that the first release did not write."""

    def change(root):
        settings = json.loads(root["attributes"]["experiment"])
        del settings["method"], settings["resolvent"]
        root["attributes"]["experiment"] = json.dumps(settings)
        for name in ("ln_rho", "ln_rho_histogram", "ipr_void"):
            root["consolidated_metadata"]["metadata"].pop(name, None)

    edit_root(store, change)
    for name in ("done/blank", "ln_rho", "ln_rho_histogram", "ipr_void"):
        shutil.rmtree(store / name, ignore_errors=True)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def command(*arguments, **options):
    """Run the command line to its end."""
    return subprocess.run(
        [*DCAVITY, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )


@contextmanager
def background(*arguments, **options):
    """A process group that is killed on leaving."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options
    arguments = list(map(str, arguments))
    with subprocess.Popen(arguments, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def wait_for_a_chunk(run):
    """Until a run in the background has stored its first samples in `out`."""

    def is_there():
        assert run.poll() is None, run.stderr.read()
        return any(path.is_file() for path in Path("out/done/c").rglob("*"))

    wait_until(is_there)


def assert_resumes(experiment, store="out"):
    """An unfinished store is right, and a run computes just the rest."""
    done = int(assert_right(store, experiment, complete=False).done.sum())
    assert done < experiment.samples
    assert compute(experiment, store).written == experiment.samples - done
    assert_right(store, experiment)


def slow_run(folder, samples=80, pause=0.05):
    """x.toml and its store `out`, slow enough on workers to be caught half way."""
    experiment = with_model(folder, samples)
    save(experiment, folder / "x.toml")
    prepare(experiment, folder / "out")
    order(folder, pause=pause)
    return experiment


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
