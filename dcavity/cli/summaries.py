"""What ``dcavity density`` prints: a topic in the margin, and a few words on it."""

import math
import sys
import textwrap
from collections.abc import Iterable

import numpy as np
import xarray as xr

from dcavity.diagnostics.mass import account
from dcavity.solvers.plane import cell_areas

_BARS = " ▁▂▃▄▅▆▇█"
_LISTED = 10  # eigenvalues on a line
_WIDTH = 80


def say(topic: str, text: str) -> None:
    print(f"{topic:<12}{text}", flush=True)


def of_density(result: xr.Dataset, seconds: float) -> None:
    """Print the summary of a density on the real axis."""
    lam, rho, epsilon = result.lam.values, result.rho.values, float(result.epsilon)
    _operator(result)
    say("grid", f"{len(lam):,} points from {lam[0]:.10g} to {lam[-1]:.10g}, epsilon = {epsilon:g}")
    _method(result, seconds, "point")
    if result.converged.any():
        peak = np.nanargmax(rho)
        say("density", f"at most {rho[peak]:.4g}, at lambda = {lam[peak]:.10g}")
        if len(lam) > 1:
            _curve(result)
        if "rho_stderr" in result and rho[peak] > 0:
            say("noise", f"{np.nansum(result.rho_stderr) / np.nansum(rho):.1%} standard error")
    if result.method == "cavity":  # the other methods see every loop
        _loop_error(result)
    if "ipr_void" in result and (void := int(result.ipr_void.sum())):
        where = f"{void:,} of {len(lam):,} points"
        say("ipr", f"means nothing at {where}, where no state lies within epsilon (ipr_void)")
    if "rank" in result.dims:
        for end in ("lowest", "highest"):
            say(
                end, _listed(f"{value:.7g}" for value in result[end].values[: result.attrs["size"]])
            )
    if "node" in result.dims:
        say("local", f"densities of {result.sizes['node']:,} of the nodes")


def of_plane(result: xr.Dataset, seconds: float) -> None:
    """Print the summary of a density in the complex plane."""
    x, y = result.lam.values, result.lam_imag.values
    _operator(result)
    say("grid", f"{len(x):,} × {len(y):,} cells, epsilon = {float(result.epsilon):g}")
    say("", f"real parts {x[0]:.10g} to {x[-1]:.10g}, imaginary parts {y[0]:.10g} to {y[-1]:.10g}")
    _method(result, seconds, "cell")
    if result.converged.any():
        shares = result.rho.values * cell_areas(x, y)
        row, column = np.unravel_index(np.nanargmax(shares), shares.shape)
        say("density", f"the cells hold {np.nansum(shares):.1%} of the eigenvalues")
        say("", f"the fullest, at {_complex(x[column], y[row])}, holds {shares[row, column]:.1%}")
    if "rightmost" in result:
        parts = (
            result[name].values[: result.attrs["size"]] for name in ("rightmost", "rightmost_imag")
        )
        say("rightmost", _listed(map(_complex, *parts)))


def of_eigenstates(result: xr.Dataset, seconds: float) -> None:
    """Print the summary of the eigenstates nearest to each energy."""
    _operator(result)
    say("method", f"{result.method}, {seconds:.1f} s")
    for at in result["at"].values:
        states = result.sel(at=at)
        energies = states.energy.dropna("state").values
        if not energies.size:
            say(f"near {at:g} ", "no state could be resolved")
            continue
        span = f"from {energies[0]:.7g} to {energies[-1]:.7g}"
        say(f"near {at:g} ", f"{energies.size:,} of the states, with energies {span}")
        if (ipr := states.vector_moment.sel(q=2).dropna("state")).size:
            say("", f"their mean inverse participation ratio is {float(ipr.mean()):.4g}")
    if result.degenerate:
        say("degenerate", f"{result.degenerate:,} states share a level, so they have no moments")


def _operator(result: xr.Dataset) -> None:
    say("operator", f"{result.operator}, {result.attrs['size']:,} eigenvalues")


def _method(result: xr.Dataset, seconds: float, unit: str) -> None:
    """The method, its time, and how many of the grid's points or cells it solved."""
    outcome = f"every {unit} converged"
    if failed := int((~result.converged).sum()):
        outcome = f"{failed:,} of {result.converged.size:,} {unit}s did not converge"
    chosen = ", chosen by auto" if "chosen_by" in result.attrs else ""
    checked = " with the check" if "loop_error" in result.attrs else ""
    say("method", f"{result.method}{chosen}, {seconds:.1f} s{checked}, {outcome}")


def _curve(result: xr.Dataset) -> None:
    """The curve's integral, its shape, and where the rest of the eigenvalues is."""
    lam, rho, solved = result.lam.values, result.rho.values, result.converged.values
    say("", f"integrates to {np.trapezoid(rho[solved], lam[solved]):.3f}")
    if np.nanmax(rho) > 0 and "utf" in (sys.stdout.encoding or "").lower():
        say("", _sparkline(rho))
    mass = account(
        lam,
        rho,
        float(result.epsilon),
        integrated=result.get("integrated"),
        attrs=result.attrs,
        subject="matrix",
    )
    if mass:
        for line in textwrap.wrap(mass.sentence, _WIDTH):
            say("", line)


def _loop_error(result: xr.Dataset) -> None:
    def in_percent(error: float) -> str:
        return "unknown" if math.isnan(error) else f"{error:.1%}"

    if "loop_error" in result.attrs:
        text = in_percent(result.loop_error)
        if result.loop_error_epsilon != result.epsilon and not math.isnan(result.loop_error):
            text += f" at the larger epsilon = {result.loop_error_epsilon:g}"
        say("loop error", text)
    elif math.isnan(result.attrs.get("expected_error", 0)):
        say("loop error", "unknown")
    if "local_loop_error" in result.attrs:
        say("", f"{in_percent(result.local_loop_error)} in the local densities")


def _sparkline(rho: np.ndarray) -> str:
    """The density in one line of bars, on a square-root scale so that peaks leave room."""
    heights = np.sqrt(np.nan_to_num(rho).clip(0) / np.nanmax(rho))
    parts = np.array_split(heights, min(len(rho), 64))
    return "".join(_BARS[round(8 * part.max())] for part in parts)


def _complex(real: float, imag: float) -> str:
    return f"{real:.7g}{imag:+.7g}i" if imag else f"{real:.7g}"


def _listed(values: Iterable[str]) -> str:
    texts = list(values)
    return ", ".join(texts if len(texts) <= _LISTED else [*texts[:_LISTED], "..."])
