"""The mean ratio of successive gaps, from whole spectra or from the levels near given energies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from dcavity import moments
from dcavity.analysis.averages import (
    at_each_point,
    count_of,
    deviations_of,
    joint_moments,
    mean_of,
    results,
)
from dcavity.analysis.bins import bins_of
from dcavity.analysis.eigenvalues import rounding, spectra
from dcavity.analysis.stored import (
    coordinate,
    ensemble_of,
    experiment_of,
    finished,
    holds,
    origins,
    require_real_axis,
    selections,
)
from dcavity.diagnostics import findings, limits
from dcavity.diagnostics.findings import Finding, percent
from dcavity.errors import InputError
from dcavity.operators import Operator, build_operator
from dcavity.sample import kind_of
from dcavity.solvers.components import other_components, small_component_levels
from dcavity.solvers.request import is_real

_TRIAL_SAMPLES = 8  # at each point of the sweep, in which to look for reasons of doubt
_TRIAL_NODES = 100_000  # no further trial matrix is drawn once they have so many nodes in all
# Unrelated levels lower the ratio by about a third of their share.
_FOREIGN_SHARE, _FEWEST_FOREIGN = 0.03, 3
_ADVICE = (
    "That lowers the gap ratio, even if states are extended. Keep one component, as "
    "component = 'giant' does."
)


@dataclass(frozen=True)
class _Levels:
    """Every sample's levels, and the bins in which their ratios are averaged."""

    energies: xr.DataArray  # along `dim`, with NaN for a level that is missing
    entropies: xr.DataArray | None  # NaN at degenerate levels, if the energies cannot show those
    dim: str
    edges: xr.DataArray  # the left and the right one along "_side", and the bins along "_bin"


def gap_ratio(ds: xr.Dataset, window: float | None = None) -> xr.Dataset:
    """The mean ratio around each λ, or each energy ``at``, over the levels of all samples."""
    require_real_axis(ds, "gap_ratio")
    if window is not None and not (is_real(window) and window > 0):
        raise InputError(f"window must be one positive number, not {window!r}")
    find = _level_finder(ds)
    found = _pooled_ratio(find(ds, window))
    if not _is_along_lam(ds):
        found = found.squeeze("_bin")
    else:
        lam = ds["lam"].values
        found = found.rename(_bin="lam").assign_coords(lam=np.atleast_1d(lam))
        found = found if lam.ndim else found.squeeze("lam")
    if doubts := list(_doubts(ds, lambda one: find(one, window))):
        findings.warn(doubts, stacklevel=3)
        found.attrs[findings.ATTRIBUTE] = findings.to_json(doubts)
    return found


def _is_along_lam(ds: xr.Dataset) -> bool:
    return holds(ds, "eigenvalues") and experiment_of(ds).grid is not None


def _level_finder(ds: xr.Dataset) -> Callable[[xr.Dataset, float | None], _Levels]:
    """The function that gives the levels of this store, or of a selection from it."""
    if _is_along_lam(ds):
        return _in_bins_of_the_grid
    if holds(ds, "energy"):
        return _near_energies
    if holds(ds, "eigenvalues"):
        return _of_whole_spectra
    raise InputError(
        "gap_ratio needs levels: run the experiment with 'diagonalize' or with 'eigenstates'"
    )


def _in_bins_of_the_grid(ds: xr.Dataset, window: float | None) -> _Levels:
    lam = np.atleast_1d(coordinate(ds, "lam").values)
    if window is not None:
        edges = np.array([lam - window / 2, lam + window / 2])
    elif experiment_of(ds).lam.size < 2:
        raise InputError("a grid of one point has no bins: give gap_ratio(window=...)")
    else:
        edges = bins_of(ds)
    energies = spectra(ds).drop_vars("lam", errors="ignore")
    return _Levels(energies, None, "index", xr.DataArray(edges, dims=("_side", "_bin")))


def _near_energies(ds: xr.Dataset, window: float | None) -> _Levels:
    states = np.ravel(coordinate(ds, "state").values)
    if states.size < 3 or (np.diff(states) != 1).any():
        raise InputError("a gap ratio needs three successive states or more at each energy")
    energies, entropies = (
        finished(ds, name).drop_vars(["epsilon", "lam"], errors="ignore")
        for name in ("energy", "vector_entropy")
    )
    at = coordinate(ds, "at")
    edges = xr.DataArray(at.variable) + _reaching(np.inf if window is None else window / 2)
    return _Levels(energies, entropies, "state", edges.drop_vars("at", errors="ignore"))


def _of_whole_spectra(ds: xr.Dataset, window: float | None) -> _Levels:
    if window is not None:
        raise InputError("window needs energies to lie around: give the experiment a grid")
    return _Levels(spectra(ds), None, "index", _reaching(np.inf))


def _reaching(distance: float) -> xr.DataArray:
    """The edges of one bin around zero."""
    return xr.DataArray([[-distance], [distance]], dims=("_side", "_bin"))


def _for_each_sample(
    function: Callable[..., np.ndarray], levels: _Levels, rows: int
) -> xr.DataArray:
    """Apply ``function(energies, is_single, edges)``, which gives some `rows` for each bin."""

    def of_spectrum(energies: np.ndarray, edges: np.ndarray) -> np.ndarray:
        energies = np.sort(energies[~np.isnan(energies)])
        is_apart = np.diff(energies, prepend=-np.inf, append=np.inf) > rounding(energies)
        return function(energies, is_apart[:-1] & is_apart[1:], edges)

    def of_states(energies: np.ndarray, edges: np.ndarray, entropies: np.ndarray) -> np.ndarray:
        # An unresolved level stays in its place, so that no gap is taken across it.
        return function(energies, np.isnan(energies) | ~np.isnan(entropies), edges)

    arrays, dims = [levels.energies, levels.edges], [[levels.dim], ["_side", "_bin"]]
    sizes = {"_row": rows, "_bin": levels.edges.sizes["_bin"]}
    if levels.entropies is None:
        return at_each_point(of_spectrum, arrays, dims, sizes)
    return at_each_point(of_states, [*arrays, levels.entropies], [*dims, [levels.dim]], sizes)


def _ratios(energies: np.ndarray, is_single: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """In each bin, how many levels have a ratio, and the sum of their ratios."""
    singles = energies[is_single]
    gaps = np.diff(singles)
    ratios = np.minimum(gaps[:-1], gaps[1:]) / np.maximum(gaps[:-1], gaps[1:])
    is_known = ~np.isnan(ratios)
    places = singles[1:-1][is_known].searchsorted(edges)
    below = np.append(0, np.cumsum(ratios[is_known]))[places]
    return np.array([places[1] - places[0], below[1] - below[0]])


def _pooled_ratio(levels: _Levels) -> xr.Dataset:
    """The mean over all levels. Its error is that of a quotient of two sums over the samples."""

    def terms(counts: np.ndarray, sums: np.ndarray) -> list[np.ndarray]:
        ratio = sums / np.where(counts > 0, counts, np.nan)
        return [moments.singly(ratio, weights=counts**power) for power in range(3)]

    rows = _for_each_sample(_ratios, levels, 2)
    by_sample, by_level, by_square = joint_moments(terms, [rows.isel(_row=k) for k in (0, 1)], 3)
    # Levels weigh alike, not samples: one with few levels in a bin has other ratios there too.
    samples, ratio = count_of(by_sample), mean_of(by_level)
    scatter = deviations_of(by_square) + count_of(by_square) * (mean_of(by_square) - ratio) ** 2
    error = (scatter * samples / (samples - 1).where(samples > 1)) ** 0.5 / count_of(by_level)
    return results({"gap_ratio": ratio, "gap_ratio_stderr": error, "samples": samples.astype(int)})


def _doubts(ds: xr.Dataset, levels_of: Callable[[xr.Dataset], _Levels]) -> Iterator[Finding]:
    """What lowers the ratio or leaves it NaN, judged by the first samples at each point."""
    ensemble = experiment_of(ds).ensemble
    swept = [name for name in ensemble.swept if name in ds.coords]
    is_custom = ensemble.kind == "custom"  # whose function is not ours to run
    if is_custom and holds(ds, "eigenvalues") and not holds(ds, "other_components"):
        message = "this store does not say whether several large components mix their levels."
        yield Finding("components", message)
    for one in selections(ds, [name for name in swept if name in ds.dims]):
        trial = _first_samples(one, levels_of(one).energies)
        if not trial.sizes["sample"]:
            continue
        levels = levels_of(trial)
        doubts = [_degenerate_levels(levels)]
        if not is_custom:
            doubts.append(_mixed_levels(trial, levels))
        else:
            doubts.append(_recorded_components(one))
        place = {name: one[name].item() for name in swept}
        yield from (replace(doubt, parameters=place) for doubt in doubts if doubt)


def _first_samples(ds: xr.Dataset, energies: xr.DataArray) -> xr.Dataset:
    """The levels of the first samples that are done, loaded. Of a bootstrap, only one row."""
    rows = set(energies.dims) - {"sample", "index", "state", "at"}
    names = [name for name in ("eigenvalues", "energy", "vector_entropy") if holds(ds, name)]
    ds = ds.drop_vars(set(ds.data_vars) - {"done", *names}).isel(dict.fromkeys(rows, 0))
    if "sample" not in ds.dims:
        ds = ds.expand_dims("sample")
    done = _now(ds[["done"]])["done"].broadcast_like(ds["sample"])
    return _now(ds.isel(sample=np.flatnonzero(done == 1)[:_TRIAL_SAMPLES]))


def _now(small: xr.Dataset) -> xr.Dataset:
    """Read a few values in this process, without waiting for a cluster."""
    return small.compute(scheduler="synchronous")


def _degenerate_levels(levels: _Levels) -> Finding | None:
    def count(energies: np.ndarray, is_single: np.ndarray, edges: np.ndarray) -> np.ndarray:
        known = ~np.isnan(energies)
        copies = energies[known & ~is_single]
        # A Dirac peak is one level, however many copies it has. Near 0 it holds only rounding.
        distinct = copies[np.diff(copies, prepend=-np.inf) > max(rounding(copies), 1e-13)]
        return np.array([_count_in(energies[known & is_single], edges), _count_in(distinct, edges)])

    counts = _for_each_sample(count, levels, 2).sum(["sample", "_bin"])
    singles, degenerate = counts.isel(_row=0), counts.isel(_row=1)
    share = float((degenerate / (singles + degenerate).clip(1)).max())
    if share <= 0.5:
        return None
    message = (
        f"{percent(share)} of the distinct levels are degenerate, as on a Dirac peak or where a "
        "symmetry makes levels come in pairs. They are left out, so the gap ratio is NaN or rests "
        "on the few others. Choose other energies, or keep one sector of the symmetry. For "
        "Kramers pairs, take the ratio of every second eigenvalue yourself."
    )
    return Finding("degenerate", message, share)


def _count_in(ascending: np.ndarray, edges: np.ndarray) -> np.ndarray:
    left, right = ascending.searchsorted(edges)
    return right - left


def _mixed_levels(trial: xr.Dataset, levels: _Levels) -> Finding | None:
    """Whether other components than the largest add levels, which do not repel the rest."""
    outside, counts = [], []
    for k, operator in enumerate(_operators(trial)):
        outside.append(other_components(operator))
        entropies = None if levels.entropies is None else levels.entropies.isel(sample=k)
        one = replace(levels, energies=levels.energies.isel(sample=k), entropies=entropies)
        counts.append(_count_foreign(one, small_component_levels(operator)))
    if not outside:
        return None
    if doubt := _large_components(float(np.mean(outside))):
        return doubt
    singles, foreign = np.sum(counts, axis=0)
    # All bins together also count, since each bin of a fine grid holds too few levels to tell.
    singles, foreign = np.append(singles, singles.sum()), np.append(foreign, foreign.sum())
    share = np.max(foreign / singles.clip(1), where=foreign >= _FEWEST_FOREIGN, initial=0)
    if share <= _FOREIGN_SHARE:
        return None
    message = (
        f"small components, such as isolated nodes, mix their levels with those of the largest: "
        f"up to {percent(share)} of the levels at these energies are theirs. {_ADVICE}"
    )
    return Finding("components", message, float(share))


def _recorded_components(ds: xr.Dataset) -> Finding | None:
    """The doubt about a custom ensemble's components, from what its run has stored of them."""

    def mean(name: str) -> float:
        if not holds(ds, name):
            return 0.0
        return float(_now(finished(ds, name).to_dataset())[name].mean())

    if doubt := _large_components(mean("other_components")):
        return doubt
    if not (outside := mean("foreign_levels")) > _FOREIGN_SHARE:
        return None
    message = (
        "small components, such as isolated nodes, mix their levels with those of the largest: "
        f"{percent(outside)} of all levels are theirs. {_ADVICE}"
    )
    return Finding("components", message, outside)


def _large_components(outside: float) -> Finding | None:
    if not outside > limits.OTHER_COMPONENTS:
        return None
    message = (
        f"several large components mix their levels: {percent(outside)} of their nodes lie "
        f"outside the largest. {_ADVICE}"
    )
    return Finding("components", message, outside)


def _operators(trial: xr.Dataset) -> Iterator[Operator]:
    """The operators of these samples, drawn again. There are none at n = inf."""
    experiment, ensemble, nodes = experiment_of(trial), ensemble_of(trial), 0
    numbers = trial["sample"].values.tolist()
    for seed, index in origins(trial) or [(experiment.seed, int(k)) for k in numbers]:
        samples = kind_of(experiment.replace(seed=seed), ensemble)
        if not samples.has_matrix or nodes > _TRIAL_NODES:
            return
        operator = build_operator(samples.matrix(index), ensemble.solved_as)
        nodes += operator.size
        yield operator


def _count_foreign(levels: _Levels, foreign: np.ndarray) -> np.ndarray:
    """For each bin, the single levels of one sample, and how many of them are among `foreign`."""

    def count(energies: np.ndarray, is_single: np.ndarray, edges: np.ndarray) -> np.ndarray:
        singles = energies[is_single & ~np.isnan(energies)]
        reach = 100 * rounding(foreign)
        matches = _count_in(foreign, np.array([singles - reach, singles + reach]))
        return np.array([_count_in(singles, edges), _count_in(singles[matches > 0], edges)])

    return _for_each_sample(count, levels, 2).transpose("_row", ...).values.reshape(2, -1)
