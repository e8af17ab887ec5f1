"""Kill real runs at random moments, and check the store after every kill.

    python analysis/benchmarks/kills.py [--kills 300] [--seed 0]

A store is created, extended and completed by runs that are killed one after another. After each
kill it must show no damage, and every sample marked done must equal that of an undisturbed run,
bit for bit. Each store is at last completed and must equal that run throughout. For every other
store, locks succeed and exclude nothing, as with Lustre's localflock. docs/faults.md quotes its
last line.

Runs, schedulers and workers are forked from this process, which spares each its imports. They
write every chunk in parts, as slow runs do, and report each flush, by which kills are aimed.
"""

import argparse
import asyncio
import contextlib
import fcntl
import gc
import multiprocessing
import os
import random
import select
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from multiprocessing.connection import wait
from pathlib import Path

import dask
import numpy as np
import psutil
import xarray as xr
from distributed import Scheduler, Worker

import dcavity
from dcavity.cli.main import main as command_line
from dcavity.runner import worker as worker_code
from dcavity.runner.backends.cluster import LOOPBACK, QUIET
from dcavity.runner.run import Run
from dcavity.store.status import read_status

EXPERIMENT = """
samples = 1
seed = 3
epsilon = [0.0, 0.05]
diagonalize = true
extremes = 2
measure = "measuring:probe"
ensemble = { kind = "poisson", n = 40, c = [2, 3] }
grid = { start = -4.0, stop = 4.0, points = 8 }
"""
MEASURING = """
def probe(matrix, rng):
    vector = rng.normal(size=matrix.shape[0])
    return {"energy": vector @ matrix @ vector}
"""
SIZES = (20, 45, 70, 95, 120, 145, 170)
SERVER = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
PATIENCE = 600
FORK = multiprocessing.get_context("fork")


class Scene(contextlib.ExitStack):
    """The processes of one kill. Leaving it kills all that are left."""

    def __init__(self, store, samples, has_locks, rng):
        super().__init__()
        self.store, self.samples, self.has_locks, self.rng = store, samples, has_locks, rng
        self.processes = []
        self.flushes, self.flushed = os.pipe()
        os.set_blocking(self.flushed, False)
        self.callback(os.close, self.flushes)
        self.callback(os.close, self.flushed)
        self.callback(self.kill_all)

    def start(self, function, *arguments):
        process = FORK.Process(target=self._child, args=(function, arguments))
        process.start()
        self.processes.append(process)
        return process

    def _child(self, function, arguments):
        os.dup2(os.open(self.store.parent / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
        fsync = os.fsync

        def flush(handle):
            with contextlib.suppress(BlockingIOError):
                os.write(self.flushed, b".")
            fsync(handle)

        os.fsync = flush
        if not self.has_locks:
            fcntl.lockf = lambda *_: None
        worker_code.WRITE_AFTER_SECONDS = 0.005
        function(*arguments)

    def run(self, *options):
        arguments = self.store.parent / "x.toml", "-o", self.store, "--samples", self.samples
        return self.start(run_command, *arguments, *options)

    def cluster(self):
        """A scheduler, two workers, and a run on them."""
        mine, theirs = FORK.Pipe()
        scheduler = self.start(serve, lambda: Scheduler(port=0, **SERVER), theirs)
        address = mine.recv()
        options = {"nthreads": 1, "local_directory": self.store.parent, "memory_limit": 0}
        workers = [self.start(serve, lambda: Worker(address, **options, **SERVER)) for _ in "ab"]
        return self.run("--scheduler", address), scheduler, workers

    def strikes(self, run, most):
        """Wait for a random moment within `most` flushes. Says whether the run is still going."""
        for _ in range(self.rng.randint(1, most)):
            ready = select.select([self.flushes, run.sentinel], [], [], PATIENCE)[0]
            assert ready, "the run hangs"
            if self.flushes not in ready:
                assert self.ends(run) == 0, "the run failed by itself"
                return False
            os.read(self.flushes, 1)
        time.sleep(self.rng.choice([0, self.rng.uniform(0, 0.005)]))
        return run.is_alive()

    def ends(self, run):
        run.join(PATIENCE)
        assert run.exitcode is not None, "the run hangs"
        return run.exitcode

    def kill_all(self):
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.join()


def run_command(*arguments):
    sys.argv[1:] = ["run", *map(str, arguments)]
    command_line()


def serve(make, pipe=None):
    async def main():
        async with make() as server:
            if pipe:
                pipe.send(server.address)
            await server.finished()

    with dask.config.set(QUIET):
        asyncio.run(main())


def kill_while_creating(scene):
    return scene.strikes(scene.run("--prepare"), 100)


def kill_while_extending(scene):
    return scene.strikes(scene.run("--prepare"), 16)


def kill_shares(scene):
    shares = [scene.run("--share", f"{number}/2") for number in (1, 2)]
    return scene.strikes(shares[0], 90)


def kill_while_reusing(scene):
    return scene.strikes(scene.run("--share", "1/1", "--reuse", scene.store.parent / "older"), 60)


def kill_cluster(scene):
    return scene.strikes(scene.cluster()[0], 70)


def kill_worker(scene):
    run, _, workers = scene.cluster()
    is_hit = scene.strikes(run, 50)
    scene.rng.choice(workers).kill()
    assert scene.ends(run) == 0, "the run did not carry on"
    return is_hit


def kill_scheduler(scene):
    run, scheduler, _ = scene.cluster()
    scene.strikes(run, 50)
    scheduler.kill()
    return scene.ends(run) != 0


def kill_coordinator(scene):
    # Its workers are started afresh, so their flushes are not heard.
    run, flags = scene.run("--workers", 2), scene.store / "done/c/0"
    before = flags.exists() and flags.stat().st_mtime_ns
    while (flags.exists() and flags.stat().st_mtime_ns) == before:
        if wait([run.sentinel], 0.01):
            return False
    workers = psutil.Process(run.pid).children()
    os.kill(run.pid, signal.SIGKILL)
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline, "a worker outlived its coordinator"
        time.sleep(0.05)
    return bool(workers)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


KILLS = {
    kill_while_creating: "The run, while it creates the store",
    kill_while_extending: "The run, while it extends the store",
    kill_shares: "Two shares of a job array",
    kill_while_reusing: "A run that reuses an older store",
    kill_cluster: "The run with its scheduler and workers",
    kill_worker: "One worker",
    kill_scheduler: "The scheduler",
    kill_coordinator: "A local run, but not its workers",
}


def check(store, truth):
    """Compare what is marked done with the undisturbed run. Returns the number of such samples."""
    if not store.exists():
        return 0
    assert read_status(store).damage == []
    found = xr.open_zarr(store, chunks=None).load()
    expected = truth.isel(sample=slice(found.sizes["sample"]))
    done = found.done.values
    for name in found.data_vars:
        pair = (each[name].transpose("c", "sample", ...).values[done] for each in (found, expected))
        np.testing.assert_array_equal(*pair, f"{name} in {store}")
    return int(done.sum())


def complete(experiment, store):
    with warnings.catch_warnings(action="ignore", category=dcavity.AccuracyWarning):
        Run(experiment, store, share=(1, 1)).execute()
    return xr.open_zarr(store, chunks=None).load()


def steps(rng, with_local_run):
    """Each kill of one store's life, and the samples that its run asks for."""
    for size in SIZES:
        yield (kill_while_extending if size > SIZES[0] else kill_while_creating), size
        if with_local_run and size == SIZES[3]:
            yield kill_coordinator, size
        for kill in rng.sample([kill_shares, kill_while_reusing, kill_cluster], 2):
            yield kill, size
        yield rng.choice([kill_worker, kill_scheduler, kill_cluster]), size


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, kills, checked, stores = random.Random(options.seed), Counter(), Counter(), 0

    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        folder = Path(name)
        (folder / "x.toml").write_text(EXPERIMENT)
        (folder / "measuring.py").write_text(MEASURING)
        experiment = dcavity.load_experiment(folder / "x.toml").replace(samples=SIZES[-1])
        truth = complete(experiment, folder / "truth")
        complete(experiment.replace(epsilon=0.0, diagonalize=False, measure=None), folder / "older")
        gc.freeze()  # or each child's collector would copy every page
        while kills.total() < options.kills:
            store, has_locks = folder / f"store-{stores}", stores % 2 == 0
            for kill, size in steps(rng, with_local_run=stores % 4 == 0):
                try:
                    with Scene(store, size, has_locks, rng) as scene:
                        is_hit = kill(scene)  # a run that had already ended does not count
                except AssertionError:
                    print((folder / "log").read_text()[-3000:], file=sys.stderr)
                    raise
                kills[kill, has_locks] += is_hit
                checked[kill] += is_hit * check(store, truth)
            xr.testing.assert_identical(complete(experiment, store), truth)
            stores += 1
            print(f"{kills.total()} kills", file=sys.stderr)

    print("| SIGKILL of | With locks | Without | Samples compared afterwards |\n|---|---|---|---|")
    for kill, title in KILLS.items():
        print(f"| {title} | {kills[kill, True]} | {kills[kill, False]} | {checked[kill]:,} |")
    print(f"\n{kills.total()} kills, no wrong sample; {stores} stores completed bit-identically.")


if __name__ == "__main__":
    main()
