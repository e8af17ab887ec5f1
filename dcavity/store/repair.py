"""Make lost coordinates, or a lost root, again from the experiment and what is left."""

import json
import math
from contextlib import suppress
from functools import partial

from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.store.chunks import DamagedChunkError, encode, is_intact, unpack
from dcavity.store.create import INDEX_CHUNK, render, resize, unless_intact
from dcavity.store.files import Files
from dcavity.store.metadata import (
    ROOT,
    Document,
    LostRootError,
    arrays_of,
    dump,
    read_root,
    schema_of,
    variables_of,
)
from dcavity.store.schema import Schema


def coordinate_faults(files: Files, root: Document) -> list[str]:
    """The files of coordinates that are missing or damaged. Zarr would read a missing one as 0."""
    variables, keys = variables_of(root), []
    for name, array in arrays_of(root).items():
        if name == "sample":
            keys += [f"sample/c/{k}" for k in range(math.ceil(array["shape"][0] / INDEX_CHUNK))]
        elif name not in variables:
            keys.append(f"{name}/c/0" if array["shape"] else f"{name}/c")
    return [
        f"{key} is {'missing' if content is None else 'damaged'}"
        for key in keys
        if not is_intact(content := files.read(key))
    ]


def restore_coordinates(files: Files, root: Document) -> None:
    """Rewrite missing or damaged coordinates, which follow from the experiment."""
    if not coordinate_faults(files, root):
        return
    arrays = arrays_of(root)
    for key, content in render(schema_of(root)).items():
        if not key.endswith(ROOT) and key.split("/")[0] in arrays:  # a later release may have more
            files.update(key, partial(unless_intact, content))


def on_stored_grid(files: Files, experiment: Experiment) -> Experiment:
    """The experiment with the rounding of λ that its store has, if there is a store."""
    if experiment.grid is None:
        return experiment
    try:
        root = read_root(files)
        is_decimal = root is None or root["attributes"].get("grid_rounding") == "decimal"
    except LostRootError:
        is_decimal = not _differs(files, "lam/c/0", encode(experiment.grid.lam))
    return experiment if is_decimal else experiment.replace(grid=experiment.grid.as_released())


def recover_root(files: Files, schema: Schema) -> Document:
    """The root that the store had, if its arrays fit this experiment. Changes nothing.

    The arrays do not show the seed or the solver's settings: only the samples can.
    """
    contents = render(schema)
    root = json.loads(contents[ROOT])
    expected, arrays = arrays_of(root), {}
    for name in sorted({key.split("/")[0] for key in files.keys("") if f"/{ROOT}" in key}):
        try:
            arrays[name] = json.loads(files.read(f"{name}/{ROOT}") or b"")
        except ValueError:
            raise cannot_rebuild(files, f"{name}/{ROOT} is damaged too") from None
    for name in sorted((arrays.keys() ^ expected.keys()) - _optional_arrays(schema)):
        if name in arrays or expected[name]["shape"]:  # a later release may have more parameters
            has = "has" if name in arrays else "lacks"
            raise cannot_rebuild(files, f"unlike this experiment, it {has} {name}")
    for name, array in arrays.items():
        if name not in expected or _sizes(array) != _sizes(expected[name]):
            raise cannot_rebuild(files, f"its {name} has another shape than in this experiment")
    for key, content in contents.items():
        if not key.endswith(ROOT) and _differs(files, key, content):
            raise cannot_rebuild(files, f"its {key.split('/')[0]} is not this experiment's")

    samples = arrays["done"]["shape"][-1]
    root["consolidated_metadata"]["metadata"] = arrays
    root["attributes"]["experiment"] = json.dumps(
        schema.experiment.settings() | {"samples": samples}
    )
    resize(root, samples)  # a kill may have left the copies at different sizes
    return root


def restore_root(files: Files, root: Document) -> None:
    """Write a recovered root, unless a readable one has appeared meanwhile."""

    def change(old: bytes | None) -> bytes | None:
        with suppress(ValueError, KeyError, TypeError):
            json.loads(json.loads(old or b"")["attributes"]["experiment"])
            return None  # another run was quicker
        return dump(root)

    files.update(ROOT, change)


def cannot_rebuild(files: Files, evidence: str) -> InputError:
    return InputError(
        f"{files.location} has no readable {ROOT}, and cannot be rebuilt: {evidence}. It was left "
        "untouched; run the experiment that made it, or choose another path."
    )


def _optional_arrays(schema: Schema) -> set[str]:
    """The variables that an earlier release's store may lack, and dimensions only they have."""
    needed, optional = set[str](), set[str]()
    for variable in schema.variables.values():
        names = optional if variable.is_optional else needed
        names.update({variable.name, *variable.dims})
    return optional - needed


def _sizes(array: Document) -> list[tuple[str, int]]:
    sizes = zip(array.get("dimension_names") or (), array["shape"], strict=True)
    return [(dim, size) for dim, size in sizes if dim != "sample"]


def _differs(files: Files, key: str, content: bytes) -> bool:
    with suppress(DamagedChunkError):  # a lost coordinate is no evidence
        return unpack(files.read(key) or b"") != unpack(content)
    return False
