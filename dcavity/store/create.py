"""Create and extend a store, and keep the copies of its metadata up to date.

A store is created or extended by replacing one file, its root. So a kill cannot leave the change
half done.
"""

import json
import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dcavity.store.chunks import CODECS, encode, is_intact
from dcavity.store.files import Files
from dcavity.store.metadata import (
    CLAIM,
    ROOT,
    Document,
    arrays_of,
    attributes_for,
    dump,
    find_store,
    require_root,
    variables_of,
    versions_in,
)
from dcavity.store.schema import Schema

INDEX_CHUNK = 8192  # of the sample coordinate


def create_store(files: Files, schema: Schema) -> None:
    """Write an empty store. Several runs may do so at once, or one after another was killed."""
    contents = render(schema)
    root = json.loads(contents.pop(ROOT))
    # First a root with no arrays, which tells a creation cut short from a stranger's folder.
    attributes = root["attributes"] | {CLAIM: True}
    claim = dump(root | {"attributes": attributes, "consolidated_metadata": None})

    def commit(old: bytes | None) -> bytes | None:
        is_created = old and CLAIM not in json.loads(old)["attributes"]
        return None if is_created else dump(root)

    with files.staged() as target:
        target.update(ROOT, lambda old: None if old else claim)
        if find_store(target, schema.experiment) is not None:
            return  # another run was quicker
        for key, content in contents.items():
            if not key.endswith(ROOT):
                target.update(key, partial(unless_intact, content))
        target.update(ROOT, commit)
        copy_metadata(target, require_root(target))


def extend_store(files: Files, samples: int, writers: Iterable[dict[str, str]]) -> Document:
    """Make room for at least ``samples`` samples, and note the libraries that will add them."""

    def change(old: bytes | None) -> bytes | None:
        root = json.loads(old or b"")
        attributes = root["attributes"]
        settings = json.loads(attributes["experiment"])
        if settings["samples"] < samples:
            attributes["experiment"] = json.dumps(settings | {"samples": samples})
            resize(root, samples)
        for writer in writers:
            if writer not in (known := versions_in(root)):
                attributes["later_versions"] = json.dumps([*known[1:], writer])
        return None if root == json.loads(old or b"") else dump(root)

    size = arrays_of(require_root(files))["sample"]["shape"][0]
    for key, content in _sample_index(size, samples):
        files.update(key, partial(unless_intact, content))
    files.update(ROOT, change)
    root = require_root(files)
    copy_metadata(files, root)
    return root


def resize(root: Document, samples: int) -> None:
    """Set the number of samples in the metadata of every array, in place."""
    for name in (*variables_of(root), "sample"):
        array = arrays_of(root)[name]
        array["shape"][array["dimension_names"].index("sample")] = samples


def lagging_copies(files: Files, root: Document) -> list[str]:
    """The arrays' own metadata that is missing, damaged or behind the root."""
    keys = {f"{name}/{ROOT}": array for name, array in arrays_of(root).items()}
    return [key for key, array in keys.items() if _catch_up(array, files.read(key))]


def copy_metadata(files: Files, root: Document) -> None:
    """Copy each array's metadata beside it, for readers that ignore consolidated metadata."""
    for key in lagging_copies(files, root):
        files.update(key, partial(_catch_up, arrays_of(root)[key.split("/")[0]]))


def render(schema: Schema) -> dict[str, bytes]:
    """The files of an empty store, made by Zarr in memory."""
    import zarr

    contents: dict[str, Any] = {}
    memory = zarr.storage.MemoryStore(contents)
    group = zarr.create_group(memory, zarr_format=3, attributes=attributes_for(schema))

    def add(name: str, sizes: dict[str, int], **options: Any) -> Any:
        return group.create_array(
            name,
            shape=tuple(sizes.values()),
            dimension_names=tuple(sizes),
            compressors=CODECS,
            config={"write_empty_chunks": True},
            **options,
        )

    coordinates = schema.coordinates()
    for name, values in coordinates.items():
        sizes = {name: len(values)} if values.ndim else {}
        dtype = str if values.dtype.kind == "T" else values.dtype
        add(name, sizes, chunks=values.shape, dtype=dtype)[...] = values
    samples = {"sample": schema.experiment.samples}
    add("sample", samples, chunks=(INDEX_CHUNK,), dtype="int64", fill_value=-1)
    scalars = " ".join(name for name, values in coordinates.items() if not values.ndim)
    length = schema.chunk_length()
    for name, variable in schema.variables.items():
        attributes: dict[str, Any] = {"long_name": variable.meaning}
        if scalars:
            attributes["coordinates"] = scalars
        if variable.is_measured:
            attributes["measured"] = 1
        elif name == "solved_by":
            attributes["rule"] = "measured"  # `has_earlier_auto` knows older stores by its absence
        add(
            name,
            schema.sizes(name),
            chunks=schema.chunks(name, length),
            dtype=variable.dtype,
            fill_value=variable.fill,
            attributes=attributes,
        )
    with warnings.catch_warnings():
        # Not yet in the Zarr 3 specification, but xarray warns when it is absent.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(memory)
    index = dict(_sample_index(0, schema.experiment.samples))
    return {key: buffer.to_bytes() for key, buffer in contents.items()} | index


def _sample_index(start: int, stop: int) -> Iterator[tuple[str, bytes]]:
    """The files that the coordinate `sample` needs to grow from `start` to `stop` samples."""
    # Each is filled to its end, so that it stays right however far the store grows.
    for number in range(math.ceil(start / INDEX_CHUNK), math.ceil(stop / INDEX_CHUNK)):
        values = number * INDEX_CHUNK + np.arange(INDEX_CHUNK, dtype="int64")
        yield f"sample/c/{number}", encode(values)


def _catch_up(array: Document, old: bytes | None) -> bytes | None:
    """New content for a copy of an array's metadata, or None if the `old` one is current."""
    try:
        current = json.loads(old or b"")["shape"] >= array["shape"]
    except (ValueError, KeyError, TypeError):
        current = False
    return None if current else dump(array)


def unless_intact(content: bytes, old: bytes | None) -> bytes | None:
    """A change for `Files.update` that writes `content` only over a missing or damaged file."""
    return None if is_intact(old) else content
