"""What a Dataset from a store, or any selection of one, says about itself."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dcavity.diagnostics import findings
from dcavity.ensembles import Ensemble
from dcavity.errors import AccuracyWarning, DcavityError, InputError
from dcavity.experiment import Experiment, load_experiment
from dcavity.results import Origin, origin_of, variable_of
from dcavity.sample import KINDS, SHOWN_DOUBTS, SampleKind, fingerprint, kind_of, kinds_of
from dcavity.settings import plain, suggest
from dcavity.solvers.methods import METHODS
from dcavity.store.schema import FORMAT_VERSION
from dcavity.variables import PLANE, Variable, variable_named

if TYPE_CHECKING:
    import scipy.sparse as sp


def experiment_of(ds: xr.Dataset) -> Experiment:
    """The settings that the store records. This imports no user function."""
    if "experiment" not in ds.attrs:
        raise InputError(
            "the dataset has no 'experiment' attribute: ds.dcavity needs the results of "
            "dcavity.run or dcavity.open_results, or a selection of them"
        )
    if ds.attrs.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("the store has a newer format than this dcavity reads. Upgrade dcavity.")
    return _parsed_experiment(ds.attrs["experiment"])


@lru_cache(maxsize=16)
def _parsed_experiment(text: str) -> Experiment:
    return load_experiment(json.loads(text))


def has_samples(ds: xr.Dataset) -> bool:
    """Whether this comes from a store, unlike the result for one matrix, the limit, or a mean."""
    return origin_of(ds) is Origin.RUN


def holds(ds: xr.Dataset, name: str) -> bool:
    """Whether the package's own variable of this name is there."""
    return name in ds.data_vars and not variable_of(ds, name).is_measured


def kinds_in(ds: xr.Dataset) -> list[type[SampleKind]]:
    """The kinds of sample at the selected points of a store."""
    experiment = experiment_of(ds)
    if "n" not in ds.coords:
        return kinds_of(experiment)
    names = {experiment.kind_at(n) for n in np.ravel(ds["n"].values).tolist()}
    return [kind for name, kind in KINDS.items() if name in names]


def has_matrix(ds: xr.Dataset) -> xr.DataArray:
    """At each selected size of a store, whether a sample is a matrix and not a population."""
    kinds = kinds_in(ds)
    if len(kinds) == 1 or "n" not in ds.coords:
        return xr.DataArray(all(kind.has_matrix for kind in kinds))
    experiment, n = experiment_of(ds), ds["n"].reset_coords(drop=True)
    flags = [KINDS[experiment.kind_at(size)].has_matrix for size in np.ravel(n.values).tolist()]
    return n.copy(data=np.reshape(flags, n.shape))


def is_in_plane(ds: xr.Dataset) -> bool:
    """Whether the eigenvalues of this result are complex."""
    if "experiment" in ds.attrs:
        return PLANE in experiment_of(ds).kinds
    return PLANE in variable_of(ds, "rho").kinds


def require_real_axis(ds: xr.Dataset, analysis: str) -> None:
    """Refuse an analysis that needs the eigenvalues to be real."""
    if is_in_plane(ds):
        raise InputError(
            f"{analysis} needs real eigenvalues, and has no meaning in the complex plane. There, "
            "use mean, histogram, distance, plot or to_csv."
        )


def finished(ds: xr.Dataset, name: str) -> xr.DataArray:
    """One of the package's variables with NaN for unfinished samples, or else what it needs."""
    experiment, row = experiment_of(ds), variable_named(name)
    if row and row.kinds and not holds(ds, name) and name not in experiment.variables:
        raise InputError(f"there is no {name}: {_why_absent(ds, row)}")
    return where_done(ds, name)


def _why_absent(ds: xr.Dataset, row: Variable) -> str:
    """The reason that a store lacks a variable, and what it holds in its place."""
    experiment = experiment_of(ds)
    lacking = " and ".join(repr(str(each)) for each in sorted(row.options - experiment.options))
    if is_in_plane(ds) and PLANE not in variable_of(ds, row.name).kinds:
        reason = "it has no meaning in the complex plane"
    elif row.kinds == (PLANE,) and not is_in_plane(ds):
        reason = "it belongs to the complex plane, and these eigenvalues are real"
    else:
        reason = f"the experiment was run without {lacking or 'n = inf'}"
    if experiment.grid is None:
        held = [name for name in map(str, ds) if name not in ("done", "fingerprint")]
        reason += f". The store holds {', '.join(held)}"
    return reason


def where_done(ds: xr.Dataset, name: str) -> xr.DataArray:
    """A variable with a ``sample`` dimension, and NaN for each sample not marked done."""
    values = variable(ds, name).where(variable(ds, "done") == 1)
    if (row := variable_of(ds, name)).is_blank_at_fill:
        values = values.where(values != row.fill)
    if "sample" in values.dims:
        return values
    if "sample" in values.coords and values["sample"].ndim:
        dim = values["sample"].dims[-1]
        raise InputError(f"the samples were picked along {dim!r}. Call that dimension 'sample'.")
    return values.expand_dims("sample")


def variable(ds: xr.Dataset, name: str) -> xr.DataArray:
    """A variable that the user may have misspelt or dropped."""
    if name not in ds.data_vars:
        raise InputError(f"the dataset has no {name!r}. {suggest(name, map(str, ds))}")
    return ds[name]


def require_samples(ds: xr.Dataset, purpose: str) -> None:
    """Refuse a store or a selection that would give an empty figure or table."""
    if has_samples(ds) and not (ds["done"] == 1).any():
        raise InputError(f"no sample is done yet, so there is nothing to {purpose}")


def sample_numbers(values: xr.DataArray) -> xr.DataArray:
    """A number for each sample, which the repeats of a sample in a bootstrap have in common."""
    labels = values["sample"].variable
    if labels.dtype.kind not in "iuf":
        return xr.DataArray(np.arange(values.sizes["sample"]), dims="sample")
    return xr.DataArray(labels.values, dims=labels.dims)


def warn_of_ignored_rng(ds: xr.Dataset) -> None:
    """Repeat a run's warning that a user's function ignores `rng`, which can spoil every error."""
    if has_samples(ds):
        recorded = findings.from_attributes(ds.attrs)
        findings.warn([each for each in recorded if each.kind == "ignored_rng"], stacklevel=4)


def warn_of_copies(ds: xr.Dataset) -> None:
    """Warn if samples were joined to copies of themselves, which would shrink the errors.

    The sign is a sample that occurs twice among more samples than the run had. So a bootstrap,
    which is no longer than its run, passes. So does a run whose own samples are all alike.
    """
    if "fingerprint" not in ds or "sample" not in ds.dims or ds["sample"].ndim > 1:
        return
    planned = ds.attrs.get("joined_samples", experiment_of(ds).samples)
    if ds.sizes["sample"] <= planned:
        return
    keys = finished(ds, "fingerprint").compute()
    if "rho" in ds and _repeats(keys).any():
        # Fingerprints can agree by chance, and samples of one matrix can differ in their probes.
        rho = finished(ds, "rho")
        keys = keys + 1j * rho.sum(set(rho.dims) - set(keys.dims)).astype(np.float32).compute()
    own = np.sort(np.unique(ds["sample"].values, return_index=True)[1])[:planned]
    if (_repeats(keys) & ~_repeats(keys.isel(sample=own))).any():
        warnings.warn(
            "the dataset holds the same samples twice, which shrinks the error bars. Join only "
            "runs of different seeds, with dcavity.open_results([a, b]). If you repeat samples on "
            "purpose, ds.drop_vars('fingerprint') ends this warning.",
            AccuracyWarning,
            stacklevel=4,
        )


def _repeats(keys: xr.DataArray) -> np.ndarray:
    """At each point of the sweep, whether two samples have the same key."""
    return np.asarray((np.diff(np.sort(keys.transpose(..., "sample").values)) == 0).any(axis=-1))


def findings_about(ds: xr.Dataset, name: str) -> list[findings.Finding]:
    """The doubts that bear on a variable at the selected points."""
    row, doubts = variable_of(ds, name), findings.from_attributes(ds.attrs)
    if not row.is_measured and has_samples(ds) and "experiment" in ds.attrs:
        # What the data shows is up to date even while a run goes on, unlike the record of it.
        kinds = kinds_in(ds)
        of_trial = [each for each in doubts if each.kind not in SHOWN_DOUBTS]
        doubts = [doubt for kind in kinds for doubt in kind.doubts_after(ds)]
        if any(kind.has_matrix for kind in kinds):
            doubts += of_trial
    return findings.concerning(doubts, row, ds.coords)


def coordinate(ds: xr.Dataset, name: str) -> xr.DataArray:
    """A coordinate that a selection with ``drop=True`` may have removed."""
    if name not in ds.coords:
        if (
            name in ("lam", "lam_imag", "epsilon")
            and has_samples(ds)
            and not experiment_of(ds).grid
        ):
            raise InputError("this needs a grid of λ, and the experiment was run without 'grid'")
        raise InputError(f"the coordinate {name!r} was dropped. Select without drop=True.")
    return ds.coords[name]


def ascending(ds: xr.Dataset, purpose: str) -> np.ndarray:
    """The selected values of λ, for something that needs them in order."""
    lam = coordinate(ds, "lam").values
    if lam.size < 2 or (np.diff(lam) <= 0).any():
        raise InputError(f"{purpose} needs two values of lam or more, in ascending order")
    return lam


def methods_used(ds: xr.Dataset) -> list[str]:
    """The methods that solved the selected samples, or "auto" if the selection does not show."""
    experiment = experiment_of(ds)
    used = [kind.method(experiment) for kind in kinds_in(ds)]
    if used[:1] == ["auto"] and "solved_by" in ds:
        choices = finished(ds, "solved_by")
        # The choice is the same at every λ.
        choices = choices.isel(lam=slice(1), lam_imag=slice(1), missing_dims="ignore")
        used[:1] = [METHODS[int(k)] for k in np.unique(choices) if k >= 0] or ["auto"]
    return used


def asks_for_exact(ds: xr.Dataset, method: str) -> bool:
    """Whether `method` asks for the eigenvalues. "cavity" stands for the experiment's method."""
    known = dict.fromkeys(["cavity", experiment_of(ds).method, "exact"])
    if not isinstance(method, str) or method not in known:
        raise InputError(f"method must be {' or '.join(map(repr, known))}, not {method!r}")
    return method == "exact"


def origins(ds: xr.Dataset) -> list[tuple[int, int]] | None:
    """Each sample's seed and its index under that seed, if stores were joined."""
    names = {"sample_seed", "sample_index"}
    if not names <= set(ds.coords) - set(experiment_of(ds).ensemble.parameters()):
        return None
    seeds, indices = (np.ravel(x) for x in xr.broadcast(ds["sample_seed"], ds["sample_index"]))
    if np.isnan(indices).any():  # `xarray.concat` has added samples that do not say
        return None
    return [(int(seed), int(index)) for seed, index in zip(seeds, indices, strict=True)]


def select(ds: xr.Dataset, labels: Mapping[str, Any]) -> xr.Dataset:
    """``ds.sel`` for single values, forgiving of rounding and clear about a miss."""
    for name, label in labels.items():
        if name not in ds.coords and name not in ds.dims:
            raise InputError(f"there is no coordinate {name!r}. {suggest(name, map(str, ds.dims))}")
        position = _position(name, np.atleast_1d(ds[name].values), label)
        if name in ds.dims:
            ds = ds.isel({name: position})
    return ds


def selections(ds: xr.Dataset, dims: Sequence[str]) -> Iterator[xr.Dataset]:
    """The dataset at each combination of values of these dimensions."""
    ds = ds.assign_coords({dim: ds[dim].values for dim in dims if dim not in ds.coords})
    for position in np.ndindex(*(ds.sizes[dim] for dim in dims)):
        yield ds.isel(dict(zip(dims, position, strict=True)))


def _position(name: str, values: np.ndarray, label: Any) -> int:
    """Where a label is among the values of a coordinate. A miss lists the nearest twelve."""
    known, near = values.tolist(), slice(12)
    if values.dtype.kind == "f" and values.size and isinstance(label, Real):
        known = [float(f"{value:.6g}") for value in known]  # as figures and this message print them
        wanted = float(label)
        if wanted in values:  # as n = inf can only be
            return int((values == wanted).argmax())
        nearest = int(abs(values - wanted).argmin())
        step = np.diff(np.unique(values)).min(initial=1)
        if wanted == known[nearest] or np.isclose(values[nearest], wanted, 1e-12, 1e-9 * step):
            return nearest
        start = max(0, min(nearest - 6, values.size - 12))
        near = slice(start, start + 12)
    else:
        for position, value in enumerate(known):
            if value == label or parsed(value) == parsed(plain(label)):
                return position
    listed = known[near]
    if near.start:
        listed.insert(0, "...")
    if near.stop < values.size:
        listed.append("...")
    raise InputError(f"there is no {name} = {label!r}, only {', '.join(map(str, listed))}")


def parsed(value: Any) -> Any:
    """A label, or the table whose JSON text it is."""
    try:
        return json.loads(value) if isinstance(value, str) and value.startswith("{") else value
    except ValueError:
        return value


def ensemble_of(ds: xr.Dataset) -> Ensemble:
    """The ensemble at the one point of the sweep that is selected."""
    ensemble = experiment_of(ds).ensemble
    chosen = {}
    for name, values in ensemble.swept.items():
        label = coordinate(ds, name)
        if label.size != 1:
            raise InputError(f"{name} is swept. Choose one value, as in {name}={values[0]!r}")
        # The experiment's own value: in a coordinate, [1, 2.5] has become floats.
        chosen[name] = next((v for v in values if v == label.item()), label.item())
    return ensemble.at(**chosen)


def rebuild(ds: xr.Dataset, sample: int | None, parameters: Mapping[str, Any]) -> sp.csr_array:
    """Draw a stored sample's matrix again, and check that it is the same one."""
    ds = select(ds, parameters)
    if sample is not None:
        ds = _select_sample(ds, sample)
    ensemble = ensemble_of(ds)
    if coordinate(ds, "sample").size != 1:
        raise InputError("choose a sample, as in ds.dcavity.matrix(0)")
    experiment, label = experiment_of(ds), int(ds["sample"].item())
    if finished(ds, "fingerprint").isnull().any():
        raise InputError(f"sample {label} is not done, so there is no matrix behind it yet")
    [(seed, index)] = origins(ds) or [(experiment.seed, label)]
    matrix = kind_of(experiment.replace(seed=seed), ensemble).matrix(index)
    if fingerprint(matrix) != ds["fingerprint"].values.item():
        raise DcavityError(
            f"the matrix drawn for sample {label} is not the one that was solved. Either "
            "xarray.concat has lost its seed, which dcavity.open_results([a, b]) keeps, or the "
            "ensemble's function or a library has changed since the run, which had "
            f"{ds.attrs.get('versions')}"
        )
    return matrix


def _select_sample(ds: xr.Dataset, sample: int) -> xr.Dataset:
    """The sample with this number. A bootstrap can hold it many times, and in many rows."""
    labels = coordinate(ds, "sample")
    label = labels.values.flat[_position("sample", labels.values.ravel(), sample)]
    places = np.argwhere(labels.values == label)
    first, *others = (ds.isel(dict(zip(labels.dims, at, strict=True))) for at in places)
    checksum = finished(first, "fingerprint").variable
    if not all(checksum.equals(finished(other, "fingerprint").variable) for other in others):
        raise InputError(
            f"several samples have the number {sample}. Join stores with "
            "dcavity.open_results([a, b]), which keeps their seeds."
        )
    return first
