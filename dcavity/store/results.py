"""Open a store, or several, as an xarray Dataset."""

import os
import uuid
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dcavity.errors import InputError
from dcavity.store.audit import damaged, read_done
from dcavity.store.chunks import Chunk, Store, is_ours
from dcavity.store.codec import DamagedChunkError
from dcavity.store.files import Files, Folder, Location, files_at
from dcavity.store.layout import coordinate_faults
from dcavity.store.metadata import Document, arrays_of, require_root

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_BYTES = 8 * 2**20


def open_results(store: Location | Sequence[Location]) -> "xr.Dataset":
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
    from dcavity.store.join import join

    stores = locations(store)
    if not stores:
        raise InputError("open_results needs a store, but the list is empty.")
    opened = [_open(files_at(each)) for each in stores]
    results = opened[0] if len(stores) == 1 else join(opened, list(map(str, stores)))
    return _ready_to_save(results)


def locations(stores: Any) -> list[Location]:
    """One store or several, as a list."""
    is_one = isinstance(stores, str | bytes | os.PathLike) or not np.iterable(stores)
    return [stores] if is_one else list(stores)


def _open(files: Files) -> "xr.Dataset":
    root = require_root(files)
    store = Store(files, root) if is_ours(root) else None
    if store and (faults := coordinate_faults(files, root)):
        raise damaged(files.location, faults[0])
    try:
        stored = _skeleton(files, root)
    except (ValueError, RuntimeError) as error:
        raise damaged(files.location, (store and _bad_flags(store)) or str(error)) from error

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


def _skeleton(files: Files, root: Document) -> "xr.Dataset":
    """The store as Zarr opens it, with its flags and coordinates read."""
    import xarray as xr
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


def _ready_to_save(results: "xr.Dataset") -> "xr.Dataset":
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
