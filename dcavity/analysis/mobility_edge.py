"""The mobility edge: where the transfer eigenvalue Λ crosses 1 along a dimension."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import KroghInterpolator, PchipInterpolator
from scipy.optimize import brentq

from dcavity.analysis import means
from dcavity.analysis.stored import (
    findings_about,
    finished,
    has_samples,
    holds,
    kinds_in,
    require_real_axis,
)
from dcavity.diagnostics import findings
from dcavity.errors import InputError
from dcavity.results import variable_of
from dcavity.settings import suggest

TRANSFER = "transfer_eigenvalue"


class _Crossing(NamedTuple):
    """An edge with its standard error, or the reason that there is none."""

    at: float = np.nan
    error: float = np.nan
    reason: str = ""


def transfer_eigenvalue(ds: xr.Dataset) -> xr.Dataset:
    """The mean Λ at n = inf, its error, and ``has_states`` where any population met a state."""
    givers = variable_of(ds, TRANSFER).kinds
    is_given = not has_samples(ds) or any(kind.name in givers for kind in kinds_in(ds))
    if not (holds(ds, TRANSFER) and is_given):
        raise InputError(
            f"there is no {TRANSFER}. It comes with localization = true, in an experiment at "
            "n = inf or from infinite_size_density."
        )
    if not has_samples(ds):
        return means.mean(ds, TRANSFER).assign(has_states=ds["has_states"]).compute()
    if "n" in ds.dims:
        ds = ds.sel(n=np.inf)
    has_states = (finished(ds, "has_states") == 1).any("sample")
    return means.mean(ds, TRANSFER).assign(has_states=has_states).compute()


def mobility_edge(ds: xr.Dataset, dimension: str) -> xr.Dataset:
    """Every crossing along `dimension` in ascending order, at each point of the others."""
    require_real_axis(ds, "mobility_edge")
    transfer = transfer_eigenvalue(ds)
    dims = list(map(str, transfer[TRANSFER].dims))
    if dimension not in dims:
        raise InputError(f"{TRANSFER} has no dimension {dimension!r}. {suggest(dimension, dims)}")
    if transfer[dimension].dtype.kind not in "iuf":
        raise InputError(f"the values of {dimension} are not numbers, so no edge lies between them")
    transfer = transfer.sortby(dimension).transpose(..., dimension)
    names = TRANSFER, f"{TRANSFER}_stderr", "has_states"
    arrays = [transfer[name].broadcast_like(transfer[TRANSFER]).values for name in names]
    others = transfer[TRANSFER].isel({dimension: 0}, drop=True)
    x = transfer[dimension].values.astype(float)
    lines = [_crossings(x, *(array[at] for array in arrays)) for at in np.ndindex(others.shape)]

    most = max(map(len, lines), default=1)
    further = _Crossing(reason="the grid holds no further crossing")
    table = np.array([line + [further] * (most - len(line)) for line in lines], object)
    at, error, reason = np.moveaxis(table.reshape(*others.shape, most, 3), -1, 0)
    along = (*others.dims, "crossing")
    result = xr.Dataset(
        {
            "mobility_edge": (along, at.astype(float), {"long_name": dimension}),
            "mobility_edge_stderr": (along, error.astype(float)),
            "reason": (along, reason),
        },
        {**others.coords, "crossing": np.arange(most)},
    )
    if doubts := findings_about(ds, TRANSFER):
        result.attrs[findings.ATTRIBUTE] = findings.to_json(doubts)
    return result


def _crossings(
    x: np.ndarray, value: np.ndarray, error: np.ndarray, has_states: np.ndarray
) -> list[_Crossing]:
    """The crossings along one line of the grid, or else the reason that there is none."""
    known = ~np.isnan(value)
    x, value, error, has_states = x[known], value[known], error[known], has_states[known]
    if not x.size:
        return [_Crossing(reason="Λ is NaN at every point, as when no population is done")]
    if not has_states.any():
        return [_Crossing(reason="there are no states on the grid")]
    extended, found = value > 1, []
    one_side = _one_side(x[has_states], value[has_states], error[has_states])
    for k in np.flatnonzero(extended[:-1] != extended[1:]).tolist():
        if has_states[k] and has_states[k + 1]:
            found.append(_interpolate(x, value, error, k))
        elif has_states[k] or has_states[k + 1]:
            empty = x[k + 1] if has_states[k] else x[k]
            reason = (
                f"Λ crosses 1 between {x[k]:.6g} and {x[k + 1]:.6g}, but there are no states at "
                f"{empty:.6g}. The spectrum ends within that step, and only a finer grid can tell "
                "whether an edge comes first"
            )
            found.append(_Crossing(reason=f"{one_side}. {reason}" if one_side else reason))
    if found:
        return found
    if not one_side:
        return [_Crossing(reason="Λ crosses 1 only where there are no states")]
    if not (has_states[0] or has_states[-1]):
        return [_Crossing(reason=f"{one_side}, and there are none at its ends")]
    return [_Crossing(reason=f"{one_side}. Any edge lies outside this range")]


def _one_side(x: np.ndarray, value: np.ndarray, error: np.ndarray) -> str:
    """Say that these points, which have states, are all in one phase. Nothing if they are not."""
    extended = value > 1
    if extended.any() and not extended.all():
        return ""
    phase = "extended" if extended[0] else "localised"
    span = f"at {x[0]:.6g}" if x.size == 1 else f"from {x[0]:.6g} to {x[-1]:.6g}"
    words = f"no crossing: all states on the grid are {phase}, {span}"
    is_close = abs(value - 1) < 2 * error
    if is_close.any():
        words += f", though at {x[is_close][0]:.6g} Λ is within two errors of 1"
    return words


def _interpolate(x: np.ndarray, value: np.ndarray, error: np.ndarray, k: int) -> _Crossing:
    """The crossing between the points k and k + 1, from a cubic through ln Λ at four points."""
    a, b = x[k : k + 2]
    y = np.log(np.where(value > 0, value, np.nan))  # Λ is 0 without a giant component
    is_smooth = np.append(np.isfinite(y), False)  # the last entry stands for both ends
    if not is_smooth[k : k + 2].all():
        return _Crossing((a + b) / 2, (b - a) / 2)

    def zero(curve: Callable[[float], Any]) -> float:
        # Rounding must not move a zero that lies on a point out of its interval.
        return brentq(lambda t: {a: y[k], b: y[k + 1]}.get(t, curve(t)), a, b, xtol=1e-12 * (b - a))

    first, last = k - int(is_smooth[k - 1]), k + 2 + int(is_smooth[k + 2])
    # A monotone cubic, because Λ has kinks, as where λ leaves the range of the disorder.
    at = zero(PchipInterpolator(x[first:last], y[first:last]))
    # The parabolas through the left and the right points show what the grid's step costs. With
    # fewer than four points they may not, so ln Λ is also taken to bend on the scale of x itself.
    sides = slice(first, k + 2), slice(k, last)
    bend = max(abs(at - zero(KroghInterpolator(x[side], y[side]))) for side in sides)
    if last - first < 4:
        bend = max(bend, (at - a) * (b - at) / max(-a, b))
    # Neighbouring points can share their random numbers, so their errors do not average out.
    relative = np.interp(at, (a, b), error[k : k + 2] / value[k : k + 2])
    return _Crossing(at, np.hypot(relative * (b - a) / abs(y[k + 1] - y[k]), bend))
