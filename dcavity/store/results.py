"""Open a store, or several that differ only in their seeds and samples, as an xarray Dataset."""

import json
import os
import uuid
import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcavity.diagnostics import findings
from dcavity.errors import AccuracyWarning, InputError
from dcavity.sample import SAME_PEAK
from dcavity.store.chunks import Chunk, DamagedChunkError, Store, is_ours
from dcavity.store.damage import damaged, read_done
from dcavity.store.files import Files, Folder, Location, files_at
from dcavity.store.metadata import (
    PEAKS,
    Document,
    arrays_of,
    differences,
    digests_in,
    experiment_of,
    measurements_of,
    require_root,
    versions_in,
)
from dcavity.store.repair import coordinate_faults
from dcavity.store.schema import INDEX, SEED, are_same_labels

_BLOCK_BYTES = 8 * 2**20


def open_results(store: Location | Sequence[Location]) -> xr.Dataset:
    """Open a store lazily, finished or not.

    The dataset shows the samples that were done when it was opened. Every other sample reads as
    NaN, also if a run has written part of it or finishes it later. No user function is imported.

    Parameters
    ----------
    store : path or URL, or a list of them
        A store written by `dcavity.run` or ``dcavity run``. Several must differ in their seeds,
        and otherwise only in their numbers of samples. They are joined along ``sample``, and the
        coordinates ``sample_seed`` and ``sample_index`` say where each sample came from.

    Returns
    -------
    xarray.Dataset
        Backed by Dask. docs/store.md lists the variables.

    Raises
    ------
    InputError
        If no store is there, or one of a newer format, or if several cannot be joined.
    DcavityError
        If the store is damaged. Data is checked when it is read, so this may come later.
    """
    stores = locations(store)
    if not stores:
        raise InputError("open_results needs a store, but the list is empty.")
    opened = [_open(files_at(each)) for each in stores]
    results = opened[0] if len(stores) == 1 else _join(opened, list(map(str, stores)))
    return _ready_to_save(results)


def locations(stores: Any) -> list[Location]:
    """One store or several, as a list."""
    is_one = isinstance(stores, str | bytes | os.PathLike) or not np.iterable(stores)
    return [stores] if is_one else list(stores)


def _open(files: Files) -> xr.Dataset:
    root = require_root(files)
    store = Store(files, root) if is_ours(root) else None
    if store and (faults := coordinate_faults(files, root)):
        raise damaged(files.location, faults[0])
    try:
        stored = _skeleton(files, root)
    except (ValueError, RuntimeError) as error:
        fault = _bad_flags(store) if store else ""
        raise damaged(files.location, fault or str(error)) from error

    # Several small chunks to a Dask block keep the graph of a large store small.
    done = stored["done"].variable
    blocks = dict.fromkeys(done.dims, 1)
    if "sample" in blocks:
        length = done.encoding["preferred_chunks"]["sample"]
        widest = max(array.nbytes for array in stored.data_vars.values()) / max(done.size, 1)
        blocks["sample"] = length * max(1, int(_BLOCK_BYTES / max(length * widest, 1)))
    # A new token each time: the same path holds more samples as a run goes on.
    token = uuid.uuid4().hex
    results = stored.chunk(blocks, token=token)
    if store is None:
        return results
    shown = results["done"].variable
    for name in store.data_variables:
        array = results[name].variable
        array.data = shown.data.map_blocks(
            partial(_read_block, store, name, array.dims, array.shape, blocks["sample"]),
            new_axis=[axis for axis, dim in enumerate(array.dims) if dim not in shown.dims],
            chunks=array.chunks,
            meta=np.empty((0,) * array.ndim, array.dtype),
            name=f"{name}-{token}",
        )
    return results


def _skeleton(files: Files, root: Document) -> xr.Dataset:
    """The store as Zarr opens it, with its flags and coordinates read."""
    from zarr.storage import LocalStore

    # Zarr would take a path with "::" in it for a chain of URLs.
    place: Any = files.location
    if isinstance(files, Folder):
        place = LocalStore(files.path, read_only=True)
    stored = xr.open_zarr(place, chunks=None, consolidated=bool(arrays_of(root)))
    for array in (stored["done"], *stored.coords.values()):
        array.variable.load()
    return stored


def _bad_flags(store: Store) -> str:
    """The fault of the first file of ``done`` flags that cannot be read, or nothing."""
    for chunk in store.started():
        try:
            store.read("done", chunk)
        except DamagedChunkError as error:
            return str(error)
    return ""


def _read_block(
    store: Store,
    name: str,
    dims: tuple[Hashable, ...],
    shape: tuple[int, ...],
    block_length: int,
    flags: np.ndarray,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    """The samples of one Dask block whose flags are set, and fill values for the others."""
    flags, axis, swept = flags.ravel(), dims.index("sample"), len(store.sweep)
    size = (*[1] * swept, *shape[swept:axis], flags.size, *shape[axis + 1 :])
    block = np.full(size, store.variables[name].fill, store.variables[name].dtype)
    rows = np.moveaxis(block, axis, swept)[(0,) * swept]
    for start in range(0, flags.size, store.length):
        shown = flags[start : start + store.length]
        if shown.any():
            chunk = Chunk(block_id[:swept], (block_id[axis] * block_length + start) // store.length)
            found = np.flatnonzero(shown)
            rows[start + found] = read_done(store, name, chunk, shown)[found]
    return block


def _ready_to_save(results: xr.Dataset) -> xr.Dataset:
    """Drop the store's layout, and use types that `to_zarr` and `to_netcdf` can write."""
    results = results.drop_encoding()
    for name, array in list(results.coords.items()):
        if array.dtype.kind in "TU":
            results.coords[name] = array.dims, array.values.astype(object)
    # Without an extra library xarray writes netCDF 3, whose integers end at 2³¹.
    for name, array in results.variables.items():
        is_large = (
            name in results.coords and array.dtype == np.int64 and _needs_double(array.values)
        )
        if is_large or name == "fingerprint":
            array.encoding["dtype"] = "float64"
    return results


def _needs_double(values: np.ndarray) -> bool:
    return 2**31 <= np.abs(values).max(initial=0) <= 2**53


def _join(parts: list[xr.Dataset], names: list[str]) -> xr.Dataset:
    """One dataset, whose samples are numbered on from one part to the next."""
    parts = _with_common_peaks(parts)
    seeds = _require_joinable(parts, names)
    _warn_of_other_code(parts, names)
    # A later release may store more for the same experiment.
    shared = [name for name in parts[0].data_vars if all(name in part for part in parts)]
    joined = xr.concat(
        [_aligned(part[shared], parts[0], name) for part, name in zip(parts, names, strict=True)],
        "sample",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",  # a user's function may leave `index` with different lengths
        combine_attrs="override",
    )
    joined = joined.chunk(sample=max(joined["done"].chunksizes["sample"]))  # Zarr saves even blocks
    sizes = [part.sizes["sample"] for part in parts]
    labels = np.array(seeds if max(seeds) < 2**63 else list(map(str, seeds)))
    joined = joined.assign_coords(
        {
            SEED: ("sample", labels.repeat(sizes)),
            INDEX: ("sample", joined["sample"].values),
            "sample": np.arange(sum(sizes)),
        }
    )
    joined.attrs = _attributes([part.attrs for part in parts]) | {"joined_samples": sum(sizes)}
    return joined


def _require_joinable(parts: list[xr.Dataset], names: list[str]) -> list[int]:
    """Refuse parts that differ in more than seed and samples. Returns their seeds."""
    seen: dict[int, str] = {}
    experiments = [experiment_of({"attributes": part.attrs}) for part in parts]
    measured = measurements_of({"attributes": parts[0].attrs})
    ignored: tuple[str, ...] = ("seed", "samples")
    if all(PEAKS in part.attrs for part in parts):
        ignored += ("peaks",)
    for part, name, experiment in zip(parts, names, experiments, strict=True):
        places = f"in {names[0]}", f"in {name}"
        if found := differences(experiments[0], experiment, places, ignored=ignored):
            raise InputError(f"only stores that differ in seed or samples can be joined: {found}.")
        if measurements_of({"attributes": part.attrs}) != measured:
            raise InputError(
                f"{names[0]} and {name} cannot be joined: their measure function returned other "
                "names, shapes or labels."
            )
        if experiment.seed in seen:
            raise InputError(
                f"{seen[experiment.seed]} and {name} both have seed {experiment.seed}, so they "
                "hold the same matrices, which must not count twice. Use the larger one alone."
            )
        if "sample" not in part.dims or {SEED, INDEX} & set(part.coords):
            raise InputError(
                f"{name} cannot be joined: it needs the dimension 'sample', and the names "
                f"{SEED!r} and {INDEX!r} must be free."
            )
        seen[experiment.seed] = name
    return list(seen)


def _with_common_peaks(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """If "auto" found the peaks, keep those that every part has. Small ones vary by seed."""
    if not all(PEAKS in part.attrs and "peak" in part.dims for part in parts):
        return parts

    def is_in(part: xr.Dataset, positions: np.ndarray) -> np.ndarray:
        return np.isclose(positions[:, None], part["peak"].values, SAME_PEAK, 0).any(axis=1)

    common = parts[0]["peak"].values
    for part in parts[1:]:
        common = common[is_in(part, common)]
    return [part.sel(peak=common, method="nearest").assign_coords(peak=common) for part in parts]


def _warn_of_other_code(parts: list[xr.Dataset], names: list[str]) -> None:
    first, *others = (digests_in({"attributes": part.attrs}) for part in parts)
    for name, other in zip(names[1:], others, strict=True):
        if any(set(first[role]).isdisjoint(other[role]) for role in first.keys() & other.keys()):
            warnings.warn(
                f"{names[0]} and {name} were written by different versions of your function, so "
                "their samples may not belong together. Run both experiments again: that checks "
                "each store against the present code, and ends this warning.",
                AccuracyWarning,
                stacklevel=4,
            )


def _aligned(part: xr.Dataset, first: xr.Dataset, name: str) -> xr.Dataset:
    """A part with the coordinates of the first, since releases may round them differently."""
    for label in part.coords.keys() & first.coords.keys() - {"sample", "index"}:
        if not are_same_labels(first[label].values, part[label].values):  # a saved selection
            raise InputError(f"{name} cannot be joined: it has other values of {label}.")
        part = part.assign_coords({label: first[label].variable})
    return part


def _attributes(each: list[dict[str, Any]]) -> dict[str, Any]:
    """The attributes of the first part, with the warnings and library versions of all."""
    attributes, writers = dict(each[0]), []
    for part in each:
        for writer in versions_in({"attributes": part}):
            if writer not in writers:
                writers.append(writer)
        if "until_error" in part:
            attributes.setdefault("until_error", part["until_error"])
    if found := findings.from_attributes(*each):
        attributes[findings.ATTRIBUTE] = findings.to_json(found)
    if writers[1:]:
        attributes["later_versions"] = json.dumps(writers[1:])
    return attributes
