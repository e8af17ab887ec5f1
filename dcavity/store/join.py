"""Join the results of runs that differ only in their seeds and numbers of samples."""

import json
from typing import Any

import numpy as np
import xarray as xr

from dcavity.diagnostics import findings
from dcavity.errors import InputError
from dcavity.store.metadata import differences, experiment_of, measurements_of, versions_in
from dcavity.store.schema import INDEX, SEED, are_same_labels


def join(parts: list[xr.Dataset], names: list[str]) -> xr.Dataset:
    """One dataset, whose samples are numbered on from one part to the next."""
    seeds = _require_joinable(parts, names)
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
    """Each part's seed."""
    seen: dict[int, str] = {}
    experiments = [experiment_of({"attributes": part.attrs}) for part in parts]
    measured = measurements_of({"attributes": parts[0].attrs})
    for part, name, experiment in zip(parts, names, experiments, strict=True):
        places = f"in {names[0]}", f"in {name}"
        if found := differences(experiments[0], experiment, places, ignored=("seed", "samples")):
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


def _aligned(part: xr.Dataset, first: xr.Dataset, name: str) -> xr.Dataset:
    """With the first part's coordinates, from which another release's may differ by rounding."""
    for label in part.coords.keys() & first.coords.keys() - {"sample", "index"}:
        if not are_same_labels(first[label].values, part[label].values):  # a saved selection
            raise InputError(f"{name} cannot be joined: it has other values of {label}.")
        part = part.assign_coords({label: first[label].variable})
    return part


def _attributes(each: list[dict[str, Any]]) -> dict[str, Any]:
    """The first part's, with the warnings and library versions of all."""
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
