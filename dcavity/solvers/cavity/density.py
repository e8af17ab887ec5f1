"""The cavity density on a grid: choose the points, hand them to an engine, collect."""

from collections.abc import Callable
from importlib import import_module

import numpy as np

from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.cavity.convergence import MAX_SWEEPS
from dcavity.solvers.cavity.graph import CavityGraph, Goal, Resolvent, build_graph
from dcavity.solvers.groups import count_threads, solve_groups
from dcavity.solvers.local import LocalVariables
from dcavity.solvers.request import Arrays, Progress, Request

# At ε = 0 every point moves by this much, in units of the weights: ordinary grids hit 0 and ±1,
# where small trees divide by zero.
_POLE_SHIFT = 1e-9
_NEAR_CENTRE = 1e-4
_ULP = float(np.finfo(float).eps)
# Where the continuous part itself diverges, the value would only reflect the shift. A point whose
# density rests on huge Im Δ_i is solved again twice as far off, and flagged if it changes.
_SPIKY, _SHIFT_DEPENDENCE = 300.0, 0.1
# One eigenvalue right at λ would make Tr (z − A)⁻¹ times the shift equal to 1.
_ON_A_POLE = 0.1
# Beside a density this large, which is a Dirac peak's, the part that creeps is below any tolerance.
_PEAK = 1e4
_BRIEF_ENTRIES = 50_000
_ODD = {"green_real", "green_real_local"}  # about the centre of a symmetric spectrum


def solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    """The density at z = λ − iε."""
    engine_class = import_module(f"dcavity.solvers.cavity.{request.engine}_engine").Engine
    graph, epsilon, by_node = operator.derived(build_graph), request.epsilon, request.by_node
    z, source, shift = _distinct_points(graph, request.lam, epsilon)
    creeping = 0 if request.atoms_only else _creeping_points(graph, z)
    kept = 0 if request.nodes is None else 8 * len(request.nodes) * (z.size + source.size)  # bytes
    workspace = engine_class.workspace(len(graph.slope), graph.w2.nnz, by_node)
    advice = "Ask for fewer local densities." if kept > workspace else ""
    require_memory(kept + workspace, "the cavity method", advice)
    work = (operator.matrix.nnz + operator.size) * source.size
    threads = count_threads(request, work, kept, workspace)
    unit = graph.unit
    reduce = _reducer(operator, request, unit)
    solver = engine_class(graph)
    is_brief = graph.w2.nnz + graph.counted < _BRIEF_ENTRIES
    mirrored = graph.even & (request.lam < graph.centre)
    # Plain Python numbers, because a kernel is compiled for one type of each argument.
    default = MAX_SWEEPS if epsilon else solver.sweeps_on_axis
    goal = Goal(
        tol=float(request.tol),
        max_sweeps=min(int(request.max_sweeps or default), 2**31 - 1),
        by_node=bool(by_node),
        total_only=not (by_node or request.atoms_only),
        determinant=bool(request.resolvent),
    )
    stop = np.zeros(1, bool)

    def solve_at(points: np.ndarray, tol: float | None = None) -> Arrays:
        strict = goal if tol is None else goal._replace(tol=min(goal.tol, tol), total_only=False)
        return reduce(solver.solve(points, strict, stop))

    def solve_group(start: int, end: int) -> Arrays:
        part = z[start:end]
        found = solve_at(part)
        # The count of eigenvalues is right even where the two checks below reject the density.
        counted = found["converged"].copy()
        if start < creeping:
            strict = solve_at(part, max(0.01 * float(abs(part[0])), 1e-13))
            keep = np.zeros(part.size, bool)
            if epsilon and not by_node:
                keep = (found["rho"] * unit > _PEAK) & counted & ~strict["converged"]
            for name in found.keys() - {"integrated"}:
                found[name] = np.where(keep, found[name], strict[name])
        suspect = found.pop("spiky")
        if suspect.any():  # at a band's edge the iteration can creep below `tol`
            near, farther = found["rho"][suspect], solve_at(part[suspect] + shift, 1e-10)
            found["converged"][suspect] = farther["converged"] & (
                np.abs(farther["rho"] - near) <= _SHIFT_DEPENDENCE * near
            )
        if request.resolvent:
            found["integrated"][~counted] = np.nan
            found["below"] = found["integrated"].copy()
            # On an eigenvalue the count jumps, and the others would only reflect the shift.
            moved = np.zeros(part.size) if epsilon else _shifts(part.real, shift)
            pole = np.abs(found["green_real"]) * (unit * operator.size) * moved > _ON_A_POLE
            for name in found.keys() & {"log_det", *_ODD}:
                found[name][..., pole] = np.nan
            if pole.any() and mirrored.any():
                left = solve_at((part - 2 * moved)[pole])
                found["below"][pole] = np.where(left["converged"], left["integrated"], np.nan)
        return found

    edges = [*range(0, creeping, solver.width), *range(creeping, z.size, solver.width), z.size]
    found = solve_groups(
        solve_group,
        edges,
        source,
        threads=threads,
        is_brief=is_brief,
        stop=stop,
        progress=progress,
        spared=("integrated", "below"),
    )
    if request.resolvent:
        for name in found.keys() & _ODD:
            found[name][..., mirrored] *= -1
        found["integrated"][mirrored] = 1 - found.pop("below")[mirrored]
    return found


def _reducer(operator: Operator, request: Request, unit: float) -> Callable[[Resolvent], Arrays]:
    """A function that reduces an engine's Δ_i to named arrays."""
    n, by_node = operator.size, LocalVariables(operator, request, unit)

    def reduce(solved: Resolvent) -> Arrays:
        with np.errstate(all="ignore"):
            found = {"rho": solved.im_total / (n * (np.pi * unit))}
            found |= by_node(solved.re_delta, solved.im_delta)
            spiky = (solved.squares > _SPIKY * solved.im_total) & (request.epsilon == 0)
            if request.resolvent:
                found["green_real"] = solved.re_total / (n * unit)
                found["log_det"] = solved.ln_det.real / n + np.log(unit)
                found["integrated"] = 1 + solved.ln_det.imag / (np.pi * n)
        converged = solved.converged & np.isfinite(found["rho"])
        return found | {"converged": converged, "sweeps": solved.sweeps, "spiky": converged & spiky}

    return reduce


def _distinct_points(
    graph: CavityGraph, lam: np.ndarray, epsilon: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The distinct z to solve, the index of the z for each λ, and the shift along the real axis.

    The z ascend, and are in the graph's units. The shift is 0 unless ε is.
    """
    x = (lam - graph.centre) / graph.unit
    reach = np.abs(x).max()
    width = epsilon / graph.unit or _POLE_SHIFT * min(reach or 1, 1)
    if graph.even:
        x = np.abs(x)
    order = x.argsort(kind="stable")
    x, new = x[order], np.ones(x.size, bool)
    # The two halves of a symmetric grid differ by rounding, far below anything ε resolves.
    new[1:] = x[1:] - x[:-1] > min(8 * _ULP * reach, 1e-5 * width)
    source = np.empty(x.size, int)
    source[order] = new.cumsum() - 1
    x = x[new]
    if epsilon:
        return x - 1j * width, source, 0.0
    return x + _shifts(x, width) + 0j, source, width


def _shifts(x: np.ndarray, shift: float) -> np.ndarray:
    """How far each point on the real axis moves."""
    return shift + 8 * _ULP * np.abs(x)


def _creeping_points(graph: CavityGraph, z: np.ndarray) -> int:
    """How many of the first z could pass for converged while far from their fixed point.

    At z = 0 on a bipartite graph, scaling the messages up on one side and down on the other gives
    another solution. Nearby, that mode moves by only about |z| a sweep. Any graph can have such a
    part, because there a leaf cuts its neighbour out.
    """
    return int(np.count_nonzero(np.abs(z) <= _NEAR_CENTRE)) if graph.even else 0
