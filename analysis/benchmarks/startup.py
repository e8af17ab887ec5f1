"""The time of a whole `dcavity run`, from starting Python to its exit, against an older release.

    mkdir old && git archive 2a2834f dcavity | tar -x -C old
    python analysis/benchmarks/startup.py old

The run is poisson-bimodal without diagonalising: 1000 samples on two workers. "Cold" starts with
an empty cache of compiled kernels. The two versions take turns, and the best time of each counts.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parents[2]


def timed_run(source, experiment, cache):
    """The wall and processor seconds of one run, its workers included."""
    settings = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    settings |= {"PYTHONPATH": str(source.resolve()), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-m", "dcavity", "run", experiment, "-o", "out", "--workers", "2"]
    with tempfile.TemporaryDirectory() as folder:
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        ran = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
        wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    assert "1,000 of 1,000 samples done" in ran.stderr, ran.stderr
    return wall, sum(after[:2]) - sum(before[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path, help="a folder that holds the older dcavity/")
    parser.add_argument("--cold", type=int, default=1, help="repeats with an empty cache")
    parser.add_argument("--warm", type=int, default=3, help="repeats with a full one")
    options = parser.parse_args()
    sources = {"release": options.release, "now": HERE}
    assert (options.release / "dcavity").is_dir(), f"{options.release} holds no dcavity/"
    with tempfile.TemporaryDirectory() as folder:
        preset = (HERE / "dcavity/presets/poisson-bimodal.toml").read_text(encoding="utf-8")
        experiment = Path(folder, "experiment.toml")
        experiment.write_text(preset.replace("diagonalize = true", ""), encoding="utf-8")
        caches = {"cold": range(options.cold), "warm": [0] * options.warm}
        print(
            "| Cache | Release, s | Now, s | Ratio | Ratio of processor time |\n" + "|---" * 5 + "|"
        )
        for state, numbers in caches.items():
            times = {name: [] for name in sources}
            for number in numbers:
                for name, source in sources.items():
                    times[name].append(
                        timed_run(source, experiment, Path(folder, f"{name}{number}"))
                    )
            (old, old_cpu), (new, new_cpu) = (min(each) for each in times.values())
            print(
                f"| {state} | {old:.1f} | {new:.1f} | {new / old:.2f} | {new_cpu / old_cpu:.2f} |"
            )


if __name__ == "__main__":
    main()
