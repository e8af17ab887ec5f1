"""Workers run the code that the driver has, show what it prints, and end with the driver."""

import importlib
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from distributed import Client
from running import DCAVITY, background, is_gone, save, tiny, wait_until
from test_clusters import scheduler, worker

import dcavity
from dcavity.user_code import loaded_modules

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    yield tmp_path
    forget(tmp_path)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    (home / "helper.py").write_text("def value(): return -1")  # another module of the same name
    with (
        scheduler(home) as (address, _),
        worker(address, home, "--nthreads", 2),
        closing(Client(address, set_as_default=False)) as client,
    ):
        client.wait_for_workers(1, 120)
        yield client


def forget(folder):
    for name in loaded_modules(folder):
        del sys.modules[name]
    for cache in list(folder.rglob("__pycache__")):
        shutil.rmtree(cache)
    importlib.invalidate_caches()


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)


def measured(client, store, measure="study:measure", samples=2, **options):
    results = dcavity.run(tiny(samples, measure=measure), store, client=client, **options)
    return set(results["value"].values.ravel().tolist())


PLAIN = "def value(): return NUMBER"
HELPERS = {
    "plain": ("import helper", "helper.py", PLAIN),
    "in a package": ("from tools import helper", "tools/helper.py", PLAIN),
    "by a computed name": ("helper = __import__('AID'.lower())", "aid.py", PLAIN),
    "not picklable": ("import helper", "helper.py", f"G = (x for x in 'a')\n{PLAIN}"),
    "cached": ("import helper", "helper.py", f"import functools\n@functools.cache\n{PLAIN}"),
    "with a setting": (
        "import helper; helper.X = float(rng.random()); helper.set(); assert helper.Y == helper.X",
        "helper.py",
        f"X = Y = 0\ndef set():\n global Y; Y = X\n{PLAIN}",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", HELPERS)
def test_a_helper_imported_in_the_body_is_edited_between_runs(client, folder, case):
    statement, file, source = HELPERS[case]
    body = f" with LOCK():\n  {statement}\n  return {{'value': helper.value()}}"
    lock = "import sys, threading\nLOCK = lambda: vars(sys).setdefault('lock', threading.Lock())"
    write("study.py", f"{lock}\ndef measure(matrix, rng):\n{body}")
    for number in (1, 250):
        write(file, source.replace("NUMBER", str(number)))
        forget(folder)
        assert measured(client, f"out{number}") == {number}
    del sys.lock
    assert client.submit(lambda: __import__("helper").value(), pure=False).result() == -1


def test_workers_get_the_module_as_it_is_in_memory_and_runs_do_not_mix(client, folder):
    write("helper.py", "X = 0\ndef value(): return X")
    helper = importlib.import_module("helper")
    Path("helper.py").unlink()

    def measure(matrix, rng):
        import time

        time.sleep(0.02)
        import helper

        return {"value": helper.value()}

    helper.X, seen = 1, []
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(
            measured, client, "first", measure, 60, progress=lambda done, _: seen.append(done)
        )
        wait_until(lambda: any(seen) or first.done())
        helper.X = 2
        assert measured(client, "second", measure, 20) == {2}
        assert first.result() == {1}


STUCK = """
import ctypes, os, pathlib, threading
def measure(matrix, rng):
    if threading.current_thread() is not threading.main_thread():
        print("a line from a worker")
        with open("calls", "a") as calls:
            calls.write("|")
        if os.path.getsize("calls") == 5:
            pathlib.Path("pid.tmp").write_text(str(os.getpid()))
            os.rename("pid.tmp", "pid")
            ctypes.PyDLL(None).sleep(600)  # which keeps the GIL
    return {"value": 1}
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a process with its parent")
def test_a_worker_s_prints_arrive_and_it_ends_with_a_killed_driver(folder):
    write("study.py", STUCK)
    save(tiny(8, measure="study:measure"), folder / "x.toml")
    (folder / "tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(folder / "tmp"), "PYTHONUNBUFFERED": ""}
    run = (*DCAVITY, "run", "x.toml", "-o", "out", "--workers", 1)
    with Path("log").open("w") as log, background(*run, stdout=log, env=environment) as driver:
        wait_until(lambda: Path("pid").exists() or driver.poll() is not None)
        stuck = psutil.Process(int(Path("pid").read_text()))
        wait_until(lambda: stuck.status() == psutil.STATUS_SLEEPING)
        driver.kill()
        wait_until(lambda: is_gone(stuck), 30)
    assert Path("log").read_text().count("a line from a worker\n") == 5
    assert not list(folder.glob("tmp/dcavity-*"))
