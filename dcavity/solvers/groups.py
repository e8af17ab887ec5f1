"""Solve a grid one group of points at a time: threads, progress and Ctrl-C."""

from collections.abc import Callable, Container, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dcavity.resources import available_cores, available_memory
from dcavity.solvers.request import Arrays, Progress, Request

# Below this many entries × points, a solve is over before more threads would pay.
_WORK_FOR_THREADS = 2 * 10**6


def count_threads(request: Request, work: float, kept: int, workspace: int) -> int:
    """The threads to use, if each needs `workspace` bytes beside the `kept` results."""
    threads = request.threads
    if threads is None:
        threads = available_cores() if work >= _WORK_FOR_THREADS else 1
    if threads == 1:
        return 1
    return int(np.clip((available_memory() - kept) // (1.25 * workspace), 1, threads))


def solve_groups(
    solve: Callable[[int, int], Arrays],
    edges: Sequence[int],
    source: np.ndarray,
    *,
    threads: int,
    is_brief: bool,
    stop: np.ndarray,
    progress: Progress | None,
    spared: Container[str] = (),
) -> Arrays:
    """Join ``solve(start, end)`` over the points between successive `edges`.

    `source` names the solved point behind each λ. Points that are not `converged` become NaN,
    except in the `spared` variables.
    ``stop[0]`` is set on an interrupt, and kernels must heed it unless the solve `is_brief`.
    """
    if threads == 1 and is_brief:
        return _collect(map(solve, edges[:-1], edges[1:]), edges[-1], source, progress, spared)
    with ThreadPoolExecutor(threads) as pool:  # compiled code is deaf to Ctrl-C, so only wait here
        try:
            return _collect(
                pool.map(solve, edges[:-1], edges[1:]), edges[-1], source, progress, spared
            )
        finally:
            stop[0] = True
            pool.shutdown(cancel_futures=True)


def _collect(
    parts: Iterable[Arrays],
    size: int,
    source: np.ndarray,
    progress: Progress | None,
    spared: Container[str],
) -> Arrays:
    found: Arrays = {}
    done = 0
    if progress:
        progress(0, source.size)
    for part in parts:
        start, done = done, done + part["rho"].size
        for name, values in part.items():
            if name not in found:
                found[name] = np.empty((*values.shape[:-1], size), values.dtype, order="F")
            found[name][..., start:done] = values
        if progress:
            progress(int(np.count_nonzero(source < done)), source.size)
    for name, values in found.items():
        if values.dtype.kind == "f":
            values += 0.0  # turns −0.0 into 0.0
            if name not in spared:
                values[..., ~found["converged"]] = np.nan
    if np.array_equal(source, np.arange(size)):
        return found
    return {name: values[..., source] for name, values in found.items()}
