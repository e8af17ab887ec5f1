"""How the coordinator copes with many tiny samples.

    python analysis/benchmarks/scale.py [SAMPLES ...]

Each size runs in a fresh process on two local workers. That process holds the coordinator and
the Dask scheduler. Prints the table of docs/growing.md.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time

EXPERIMENT = {
    "epsilon": 0.1,
    "ensemble": {"kind": "poisson", "n": 20, "c": 2},
    "grid": {"start": -3, "stop": 3, "points": 8},
}


def measure(samples):
    start = time.perf_counter()
    import dcavity

    moments = {}

    def progress(done, total):
        now = time.perf_counter()
        if done:
            moments.setdefault("first", (now, done))
        if done == total:
            moments.setdefault("last", now)

    with tempfile.TemporaryDirectory() as store:
        results = dcavity.run(
            EXPERIMENT | {"samples": samples}, store, workers=2, progress=progress
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # KiB on Linux
        assert results.done.all()
    first, already = moments["first"]
    return first - start, (moments["last"] - first) / (samples - already), peak


def main():
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(int(sys.argv[2]))))
        return

    def in_fresh_process(samples):
        return json.loads(
            subprocess.check_output([sys.executable, __file__, "--one", str(samples)])
        )

    in_fresh_process(1000)  # compiles the kernel if need be
    print("| Samples | First task finished after | Time per sample | Coordinator's peak memory |")
    print("|---|---|---|---|")
    for samples in map(int, sys.argv[1:] or (10_000, 100_000)):
        first, each, peak = in_fresh_process(samples)
        print(f"| {samples:,} | {first:.1f} s | {1000 * each:.2f} ms | {peak:.0f} MiB |")


if __name__ == "__main__":
    main()
