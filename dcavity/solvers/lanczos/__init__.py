"""Stochastic Lanczos quadrature: right on any graph, within its error bars.

The Lanczos recursion β_k v_{k+1} = (A − α_k) v_k − β_{k−1} v_{k−1} from a unit vector v gives

    v†(z − A)⁻¹v = 1 / (z − α₁ − β₁² / (z − α₂ − β₂² / (z − …)))

(Haydock, Heine and Kelly, J. Phys. C 5, 2845, 1972). With v on one node this is Δ_i. Its mean over
vectors of random signs is Σ Δ_i / N (Hutchinson 1989; Ubaru, Chen and Saad, SIAM J. Matrix Anal.
Appl. 38, 1075, 2017).

ln(z − A) is the integral of the same fraction over all broadenings above ε, so it needs hardly any
more steps. The standard error of `integrated` is at most 1 / √(2 N probes), and that of `log_det`
at most √(2 / (N probes)) times the standard deviation of ln |z − λ_k|.
"""

from contextlib import closing
from typing import Any

import numpy as np

from dcavity.operators import Operator
from dcavity.resources import require_memory
from dcavity.solvers.lanczos.costs import cost, holding, least_seconds, local_memory, nodes_to_run
from dcavity.solvers.lanczos.probes import Sampler
from dcavity.solvers.lanczos.quadrature import BLOCK, TRUNCATION, Quadrature, Report
from dcavity.solvers.local import LocalVariables
from dcavity.solvers.methods import broadening_refusal
from dcavity.solvers.request import Arrays, Progress, Request

__all__ = ["cost", "least_seconds", "refusal", "settings", "solve"]


def refusal(request: Request) -> str:
    return broadening_refusal("lanczos", request)


def settings(request: Request) -> dict[str, Any]:
    return {"seed": int(request.seed)}


def solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    """Δ_i = e_i†(z − A)⁻¹e_i, and the mean over the nodes or over probes."""
    nodes, points = nodes_to_run(operator.size, request), request.lam.size
    what = f"the local density of {len(nodes):,} nodes at {points:,} points"
    require_memory(local_memory(len(nodes), request), what, "Choose fewer nodes or points.")
    complete = len(nodes) == operator.size  # All nodes together need no probes.
    local_fraction = 1.0 if complete else len(nodes) / (len(nodes) + (request.probes or 8 * BLOCK))
    meter = _Meter(progress)
    found: Arrays = {}
    diagonal = np.empty((0, points), complex)
    converged, steps = np.ones(points, bool), np.zeros(points, np.int32)

    if len(nodes):
        part, places = holding(operator, nodes)
        quadrature = Quadrature(part, request)
        diagonal, log = _run_nodes(quadrature, part.size, places, meter.part(0, local_fraction))
        converged, steps = quadrature.converged, quadrature.steps
        if request.localization:
            found = LocalVariables(operator, request)(diagonal.real, diagonal.imag)
    if request.nodes is not None:
        rows = np.searchsorted(nodes, request.nodes)
        found["rho_local"] = diagonal.imag[rows] / np.pi
        if request.resolvent:
            found["green_real_local"] = diagonal.real[rows]
    if complete:
        green = diagonal.mean(axis=0)
        stderr = TRUNCATION * green.imag / np.pi
    else:
        sampler, report = Sampler(operator, request), meter.part(local_fraction, 1)
        if request.probes is None:
            sampler.add_enough(report)
        else:
            sampler.add(min(request.probes, sampler.population), report)
        green, log = sampler.sums / sampler.probes
        stderr = np.hypot(sampler.stderr(sampler.samples), sampler.truncation)
        converged, steps = converged & sampler.converged, np.maximum(steps, sampler.steps)
    if progress is not None:
        progress(100, 100)

    found |= {"rho": green.imag / np.pi, "rho_stderr": stderr}
    if request.resolvent:
        found["green_real"], found["log_det"] = green.real.copy(), log.real.copy()
        found["integrated"] = np.clip(1 + log.imag / np.pi, 0, 1)
    for values in found.values():
        values[..., ~converged] = np.nan
    return found | {"converged": converged, "sweeps": steps}


def _run_nodes(
    quadrature: Quadrature, size: int, nodes: np.ndarray, report: Report
) -> tuple[np.ndarray, np.ndarray]:
    """Δ_i by node and λ, and the mean over these nodes of the diagonal of ln(z − A)."""
    starts = (np.arange(size)[:, None] == nodes[k : k + BLOCK] for k in range(0, len(nodes), BLOCK))
    diagonal = np.full((len(nodes), quadrature.steps.size), complex(np.nan, np.nan))
    mean_log, done = np.zeros(quadrature.steps.size, complex), 0
    blocks = quadrature.blocks(
        starts, pooled=False, report=lambda part: report((done + BLOCK * part) / len(nodes))
    )
    with closing(blocks):
        for green, log, _ in blocks:
            diagonal[done : done + len(green)] = green
            done += len(green)
            if log is not None:
                mean_log += log.sum(axis=0) / len(nodes)
            report(done / len(nodes))
    return diagonal, mean_log


class _Meter:
    """Progress in percent. It never falls, though the probes needed are only estimated."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._percent = progress, 0

    def part(self, start: float, end: float) -> Report:
        def report(fraction: float) -> None:
            percent = int(100 * (start + (end - start) * min(fraction, 1)))
            self._percent = min(max(self._percent, percent), 99)
            if self._progress is not None:
                self._progress(self._percent, 100)

        return report
