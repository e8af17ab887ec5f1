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
from dcavity.solvers.points import creeping_points, distinct_points

ENGINES = ("numba", "scipy")

# Where the continuous part itself diverges, the value would only reflect the shift. A point whose
# density rests on huge Im Δ_i is solved again twice as far off, and flagged if it changes.
_SPIKY, _SHIFT_DEPENDENCE = 300.0, 0.1
_BRIEF_ENTRIES = 50_000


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
    atoms_only: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Solution:
    """The density at z = λ − iε, with the same numbers for any number of `threads`.

    `nodes` asks for their local densities, and `max_degree` for the localisation measures.
    `atoms_only` says that errors of order one in the continuous part do no harm.
    """
    if engine not in ENGINES:
        raise InputError(f"engine = {engine!r} is unknown. Choose from: {', '.join(ENGINES)}.")
    engine_class = import_module(f"dcavity.solvers.{engine}_engine").Engine
    graph = build_graph(operator)
    z, source, shift = distinct_points(graph, np.asarray(lam, float), epsilon)
    creeping = 0 if atoms_only else creeping_points(graph, z)
    kept = 0 if nodes is None else 8 * len(nodes) * (z.size + source.size)
    by_node = nodes is not None or max_degree is not None
    workspace = engine_class.workspace(len(graph.slope), graph.w2.nnz, by_node)
    advice = "Ask for fewer local densities." if kept > workspace else ""
    require_memory(kept + workspace, "the cavity method", advice)
    if threads > 1:  # each thread has its own messages
        threads = int(np.clip((available_memory() - kept) // (1.25 * workspace), 1, threads))
    measure = _measurer(graph, epsilon, nodes, max_degree)
    solver = engine_class(graph)
    brief = graph.w2.nnz + graph.counted < _BRIEF_ENTRIES
    del graph  # its weights are as large as the matrix, and the engine may have its own
    # Plain Python numbers, because a kernel is compiled for one type of each argument.
    limit = min(int(max_sweeps or (MAX_SWEEPS if epsilon else solver.sweeps_on_axis)), 2**31 - 1)
    tol = float(tol)
    stop = np.zeros(1, bool)

    def solve(start: int, end: int) -> dict[str, np.ndarray]:
        part = z[start:end]
        needed = min(tol, max(0.01 * float(abs(part[0])), 1e-13)) if start < creeping else tol
        found = measure(solver.solve(part, needed, limit, stop, by_node))
        suspect = found.pop("spiky")
        if suspect.any():
            tight = min(tol, 1e-10)  # at a band's edge the iteration can creep below `tol`
            farther = measure(solver.solve(part[suspect] + shift, tight, limit, stop, by_node))
            near = found["rho"][suspect]
            found["converged"][suspect] = farther["converged"] & (
                np.abs(farther["rho"] - near) <= _SHIFT_DEPENDENCE * near
            )
        return found

    starts = [*range(0, creeping, solver.width), *range(creeping, z.size, solver.width)]
    ends = [*starts[1:], z.size]
    if threads == 1 and brief:
        found = _collect(map(solve, starts, ends), z.size, source, progress)
    else:  # compiled code is deaf to Ctrl-C, so this thread only waits
        with ThreadPoolExecutor(threads) as pool:
            try:
                found = _collect(pool.map(solve, starts, ends), z.size, source, progress)
            finally:
                stop[0] = True
                pool.shutdown(cancel_futures=True)
    return Solution(**found)


def _measurer(
    graph: CavityGraph, epsilon: float, nodes: np.ndarray | None, max_degree: int | None
) -> Callable[[Block], dict[str, np.ndarray]]:
    """A function that reduces an engine's Δ_i to the fields of a `Solution`."""
    n, norm, width = graph.counted, np.pi * graph.unit, epsilon / graph.unit
    if max_degree is not None:
        degree = np.minimum(np.diff(graph.w2.indptr)[:n], max_degree)
        classes = sp.csr_array((np.full(n, 1 / n), (degree, np.arange(n))), (max_degree + 1, n))

    def measure(block: Block) -> dict[str, np.ndarray]:
        im, total = block.im_delta, block.total
        with np.errstate(all="ignore"):
            found = {"rho": total / (n * norm)}
            if nodes is not None:
                found["local"] = im[nodes] / norm
            if max_degree is not None:
                found["typical"] = np.exp(np.log(im).mean(axis=0)) / norm
                found["ipr"] = width * ((block.re_delta**2).sum(axis=0) + block.squares) / total
                found["by_degree"] = classes @ im / norm
            spiky = (block.squares > _SPIKY * total) & (epsilon == 0)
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
