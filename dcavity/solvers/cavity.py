"""The cavity density on a grid: choose the points, hand them to an engine, collect."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.resources import available_memory, require_memory
from dcavity.solvers.convergence import MAX_SWEEPS
from dcavity.solvers.graph import Block, CavityGraph, build_graph

ENGINES = ("numba", "scipy")

# At ε = 0 every point moves by this much, in units of the weights: ordinary grids hit 0 and ±1,
# where small trees divide by zero.
_POLE_SHIFT = 1e-9
# Where the continuous part itself diverges, the value would only reflect the shift. A point whose
# density rests on huge Im Δ_i is solved again twice as far off, and flagged if it changes.
_SPIKY, _SHIFT_DEPENDENCE = 300.0, 0.1
_BRIEF_ENTRIES = 30_000
_ULP = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Solution:
    """Results by grid point, NaN where the point did not converge."""

    rho: np.ndarray
    converged: np.ndarray
    sweeps: np.ndarray
    local: np.ndarray | None = None
    typical: np.ndarray | None = None
    ipr: np.ndarray | None = None
    by_degree: np.ndarray | None = None


def solve_cavity(
    operator: Operator,
    lam: np.ndarray,
    epsilon: float,
    *,
    engine: str = "numba",
    tol: float = 1e-6,
    max_sweeps: int | None = None,
    threads: int = 1,
    nodes: np.ndarray | None = None,
    max_degree: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Solution:
    """The density at z = λ − iε, with the same numbers for any number of `threads`.

    `nodes` asks for their local densities, and `max_degree` for the localisation measures.
    """
    if engine not in ENGINES:
        raise InputError(f"engine = {engine!r} is unknown. Choose from: {', '.join(ENGINES)}.")
    engine_class = import_module(f"dcavity.solvers.{engine}_engine").Engine
    graph = build_graph(operator)
    z, source, shift = _distinct_points(graph, np.asarray(lam, float), epsilon)
    kept = 0 if nodes is None else 8 * len(nodes) * (z.size + source.size)
    workspace = engine_class.workspace(len(graph.slope), graph.w2.nnz)
    advice = "Ask for fewer local densities." if kept > workspace else ""
    require_memory(kept + workspace, "the cavity method", advice)
    if threads > 1:  # each thread has its own messages
        threads = int(np.clip((available_memory() - kept) // (1.25 * workspace), 1, threads))
    measure = _measurer(graph, epsilon, nodes, max_degree)
    solver = engine_class(graph)
    brief = graph.w2.nnz < _BRIEF_ENTRIES
    del graph  # its weights are as large as the matrix, and the engine may have its own
    limit = max_sweeps or (MAX_SWEEPS if epsilon else solver.sweeps_on_axis)
    stop = np.zeros(1, bool)

    def solve(start: int) -> dict[str, np.ndarray]:
        part = z[start : start + solver.width]
        found = measure(solver.solve(part, tol, limit, stop))
        suspect = found.pop("spiky")
        if suspect.any():
            farther = measure(solver.solve(part[suspect] + shift, tol, limit, stop))
            near = found["rho"][suspect]
            found["converged"][suspect] = np.abs(farther["rho"] - near) <= _SHIFT_DEPENDENCE * near
        return found

    starts = range(0, z.size, solver.width)
    if threads == 1 and brief:
        found = _collect(map(solve, starts), z.size, source, progress)
    else:  # compiled code is deaf to Ctrl-C, so this thread only waits
        with ThreadPoolExecutor(threads) as pool:
            try:
                found = _collect(pool.map(solve, starts), z.size, source, progress)
            finally:
                stop[0] = True
                pool.shutdown(cancel_futures=True)
    return Solution(**found)


def _distinct_points(
    graph: CavityGraph, lam: np.ndarray, epsilon: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The ascending z to solve in the graph's units, which serves each λ, and the shift."""
    x = (lam - graph.centre) / graph.unit
    reach = np.abs(x).max()
    width = epsilon / graph.unit or _POLE_SHIFT * min(reach or 1, 1)
    if graph.even:
        x = np.abs(x)
    order = np.argsort(x, kind="stable")
    # The two halves of a symmetric grid differ by rounding, far below anything ε resolves.
    new = np.diff(x[order], prepend=-np.inf) > min(8 * _ULP * reach, 1e-5 * width)
    source = np.empty(x.size, int)
    source[order] = np.cumsum(new) - 1
    x = x[order][new]
    if epsilon:
        return x - 1j * width, source, 0.0
    return x + (width + 8 * _ULP * np.abs(x)) + 0j, source, width


def _measurer(
    graph: CavityGraph, epsilon: float, nodes: np.ndarray | None, max_degree: int | None
) -> Callable[[Block], dict[str, np.ndarray]]:
    """A function that reduces an engine's Δ_i to the fields of a `Solution`."""
    n, norm, width = graph.counted, np.pi * graph.unit, epsilon / graph.unit
    if max_degree is not None:
        degree = np.minimum(np.diff(graph.w2.indptr)[:n], max_degree)
        classes = sp.csr_array((np.full(n, 1 / n), (degree, np.arange(n))), (max_degree + 1, n))

    def measure(block: Block) -> dict[str, np.ndarray]:
        im = block.im_delta
        with np.errstate(all="ignore"):
            total = np.einsum("ij->j", im)
            found = {"rho": total / (n * norm)}
            if nodes is not None:
                found["local"] = im[nodes] / norm
            if max_degree is not None:
                found["typical"] = np.exp(np.log(im).mean(axis=0)) / norm
                found["ipr"] = width * (block.re_delta**2 + im**2).sum(axis=0) / total
                found["by_degree"] = classes @ im / norm
            spiky = np.False_ if epsilon else np.einsum("ij,ij->j", im, im) > _SPIKY * total
        converged = block.converged & np.isfinite(found["rho"])
        return found | {"converged": converged, "sweeps": block.sweeps, "spiky": converged & spiky}

    return measure


def _collect(
    parts: Iterable[dict[str, np.ndarray]],
    size: int,
    source: np.ndarray,
    progress: Callable[[int, int], None] | None,
) -> dict[str, Any]:
    found: dict[str, np.ndarray] = {}
    done = 0
    if progress:
        progress(0, source.size)
    for part in parts:
        start, done = done, done + part["rho"].size
        for name, values in part.items():
            if name not in found:
                found[name] = np.empty((*values.shape[:-1], size), values.dtype)
            found[name][..., start:done] = values
        if progress:
            progress(int(np.count_nonzero(source < done)), source.size)
    for values in found.values():
        if values.dtype.kind == "f":
            values += 0.0  # turns −0.0 into 0.0
            values[..., ~found["converged"]] = np.nan
    return {name: values[..., source] for name, values in found.items()}
