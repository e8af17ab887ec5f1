"""Kill real runs at random moments, and check the store after every kill.

    python analysis/benchmarks/kills.py [--kills 100] [--seed 0]

A store is created, extended and completed by runs that are killed one after another. After each
kill it must open, and every sample marked done must equal that of an undisturbed run, bit for bit.
Each store is at last completed and must equal that run throughout. Prints the table of
docs/faults.md.
"""

import argparse
import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

EXPERIMENT = """
samples = 1
seed = 3
epsilon = [0.0, 0.05]
diagonalize = true
ensemble = { kind = "poisson", n = 200, c = [2, 3] }
grid = { start = -4.0, stop = 4.0, points = 40 }
"""
SIZES = (30, 70, 150, 250, 400, 600)
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextlib.contextmanager
def started(*arguments, **options):
    options = {"stderr": subprocess.DEVNULL} | options
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(store, samples, *route):
    arguments = ("run", store.parent / "x.toml", "-o", store, "--samples", samples, *route)
    return started("dcavity", *arguments)


def wait_for(condition, process):
    while process.poll() is None and not condition():
        time.sleep(0.0005)


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


def wait_for_write(store, process, rng):
    """Until a random moment after the run's first write of samples begins."""
    folders = [store / "done/.dcavity/partial"]
    flags = [store / f"done/c/{point}" for point in (0, 1)]
    before = list(map(stamp, flags))
    wait_for(lambda: list(map(stamp, flags)) != before, process)
    time.sleep(rng.uniform(0, 0.2))
    if rng.random() < 0.5:  # aim at the few milliseconds in which a chunk is written
        before = list(map(stamp, folders))
        wait_for(lambda: list(map(stamp, folders)) != before, process)


def kill_while_creating(store, samples, rng):
    with run(store, samples, "--prepare") as process:
        wait_for(lambda: any(store.parent.glob(f"*{store.name}*")), process)
        time.sleep(rng.uniform(0, 0.04))
        return process.poll() is None


def kill_while_extending(store, samples, rng):
    before = stamp(store / "done/.dcavity/partial")
    with run(store, samples, "--prepare") as process:
        wait_for(lambda: stamp(store / "done/.dcavity/partial") != before, process)
        time.sleep(rng.uniform(0, 0.01))
        return process.poll() is None


def kill_run(store, samples, rng):
    with run(store, samples, "--workers", 2) as process:
        wait_for_write(store, process, rng)
        return process.poll() is None


def kill_share(store, samples, rng):
    with run(store, samples, "--share", "1/1") as process:
        wait_for_write(store, process, rng)
        return process.poll() is None


def kill_coordinator(store, samples, rng):
    with run(store, samples, "--workers", 2) as process:
        wait_for_write(store, process, rng)
        workers = workers_of(process)
        process.kill()
        deadline = time.monotonic() + 10
        while any(map(is_alive, workers)):
            assert time.monotonic() < deadline, "a worker outlived its coordinator"
            time.sleep(0.01)
        return bool(workers)


def kill_worker(store, samples, rng):
    with run(store, samples, "--workers", 2) as process:
        wait_for_write(store, process, rng)
        if workers := workers_of(process):
            with contextlib.suppress(psutil.NoSuchProcess):
                rng.choice(workers).kill()
        assert process.wait() == 0, "the run did not carry on"
        return bool(workers)


def kill_scheduler(store, samples, rng):
    file = store.parent / f"scheduler-{rng.random()}.json"
    shared = ("--scheduler-file", file, *LOOPBACK)
    alone = ("--no-nanny", "--nthreads", 1, "--local-directory", store.parent)
    with started("distributed.cli.dask_scheduler", *shared, "--port", 0) as scheduler:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        with (
            started("distributed.cli.dask_worker", *shared, *alone),
            run(store, samples, "--scheduler", address) as process,
        ):
            wait_for_write(store, process, rng)
            scheduler.kill()
            return process.wait(60) != 0


def workers_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(process.pid).children()
    return []


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


KILLS = {
    kill_while_creating: "The run, while it creates the store",
    kill_while_extending: "The run, while it extends the store",
    kill_run: "The run with its workers, while they compute and write",
    kill_share: "A share of a job array",
    kill_coordinator: "The coordinator and its scheduler, but not the workers",
    kill_worker: "One worker",
    kill_scheduler: "A separate `dask scheduler`",
}


def check(store, truth):
    """Compare what is marked done with the undisturbed run. Returns the number of such samples."""
    if not store.exists():
        return 0
    found = xr.open_zarr(store, chunks=None).load()
    expected = truth.isel(sample=slice(found.sizes["sample"]))
    done = found.done.values
    for name in found.data_vars:
        pair = (each[name].transpose("c", "sample", ...).values[done] for each in (found, expected))
        np.testing.assert_array_equal(*pair, f"{name} in {store}")
    return int(done.sum())


def complete(store):
    with run(store, SIZES[-1], "--workers", 2) as process:
        assert process.wait() == 0
    return xr.open_zarr(store, chunks=None).load()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, kills, checked, stores = random.Random(options.seed), Counter(), Counter(), 0
    computing = [kill_run] * 4 + [kill_share] * 3 + [kill_coordinator, kill_worker, kill_scheduler]

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "x.toml").write_text(EXPERIMENT)
        truth = complete(Path(folder, "truth"))
        while kills.total() < options.kills:
            store = Path(folder, f"store-{stores}-")
            steps = [(kill_while_creating, SIZES[0])]
            for size in SIZES[1:]:
                steps += [(kill_while_extending, size)] * (size > SIZES[1])
                steps += [(kill, size) for kill in rng.sample(computing, 2)]
            for kill, size in steps:
                hit = kill(store, size, rng)  # a run that had already ended does not count
                samples = check(store, truth)
                kills[kill] += hit
                checked[kill] += hit * samples
            xr.testing.assert_identical(complete(store), truth)
            stores += 1
            print(f"{kills.total()} kills", file=sys.stderr)

    print("| SIGKILL of | Kills | Samples compared afterwards |\n|---|---|---|")
    for kill, title in KILLS.items():
        print(f"| {title} | {kills[kill]} | {checked[kill]:,} |")
    print(f"\n{kills.total()} kills, no wrong sample; {stores} stores completed bit-identically.")


if __name__ == "__main__":
    main()
