"""Recognise a store, and read what it says of itself.

The root ``zarr.json`` holds the consolidated metadata of every array and is the only truth.
"""

import importlib.metadata
import json
import platform
import zipfile
from collections.abc import Mapping
from functools import cache
from typing import Any

from dcavity.diagnostics import findings
from dcavity.diagnostics.findings import Finding
from dcavity.ensembles import Custom
from dcavity.errors import InputError
from dcavity.experiment import Experiment, load_experiment
from dcavity.experiment.measure import Measurements
from dcavity.sample import SHOWN_DOUBTS
from dcavity.store.files import Files, Folder
from dcavity.store.schema import FORMAT_VERSION, Schema
from dcavity.variables import Variable

Document = dict[str, Any]

ROOT = "zarr.json"
CLAIM = "being_created"  # the attribute of a root whose arrays are not yet written
CODE = "code"  # the attribute with the digests
PEAKS = "peaks"  # the attribute that says "auto" if a run found their positions
_LIBRARIES = ("dcavity", "numpy", "scipy", "numba", "zarr", "xarray", "distributed")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".7z")


class LostRootError(InputError):
    """A store's arrays are there, but not the root that says what they hold."""


class OtherExperimentError(InputError):
    """A store holds another experiment than the one asked for."""

    def __init__(self, message: str, *, is_related: bool = False) -> None:
        super().__init__(message)
        self.is_related = is_related  # whether the two may have matrices in common

    def with_remedy(self, command: str) -> str:
        """The message, and the `command` that reuses the store if that could help."""
        remedy = f" To compute only what is new:\n  {command}" if self.is_related else ""
        return f"{self}{remedy}"


def read_root(files: Files) -> Document | None:
    """The root metadata, or None if no dcavity store is here."""
    content = files.read(ROOT)
    if content is None:
        if not all(files.read(f"{name}/{ROOT}") for name in ("done", "fingerprint")):
            return None
        if (content := files.read(ROOT)) is None:  # or another run has just created the store
            raise _lost_root(files, "missing")
    try:
        root = json.loads(content)
        attributes = root.get("attributes", {})
        if not {"format_version", "experiment"} <= set(attributes):
            return None
        version = attributes["format_version"]
        if version == FORMAT_VERSION:
            json.loads(attributes["experiment"])
    except (ValueError, AttributeError, TypeError):
        raise _lost_root(files, "damaged") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{files.location} has format version {version}, newer than version {FORMAT_VERSION}, "
            "which this dcavity reads. Upgrade dcavity to use it."
        )
    return root


def _lost_root(files: Files, how: str) -> LostRootError:
    return LostRootError(
        f"{files.location}/{ROOT} is {how}, which `dcavity status --verify` cannot mend. To "
        f"rebuild it, run the experiment again: dcavity run FILE.toml -o {files.location}"
    )


def require_root(files: Files) -> Document:
    """The root metadata of a store that must exist."""
    try:
        root = read_root(files)
        if root is None:
            cause = "there is nothing there" if files.is_vacant() else "it holds something else"
            raise InputError(f"{files.location} is not a dcavity store: {cause}.{_hint(files)}")
    except OSError as error:
        raise InputError(f"cannot read the store {files.location}: {error}") from None
    if CLAIM in root["attributes"]:
        raise InputError(f"{files.location} is not yet created. Run the experiment to finish it.")
    return root


def arrays_of(root: Document) -> Document:
    """Each array's metadata, as far as it is consolidated."""
    return (root.get("consolidated_metadata") or {}).get("metadata", {})


def variables_of(root: Document) -> dict[str, Variable]:
    """The results that a store holds. One that a release created may lack later ones."""
    asked = schema_of(root).variables
    return {name: asked[name] for name in arrays_of(root) if name in asked}


def measurements_of(root: Document) -> Measurements:
    text = root["attributes"].get("measurements")
    return Measurements.from_json(text) if text else Measurements()


def experiment_of(root: Document) -> Experiment:
    """The experiment of a store, on the very values of λ that the store has."""
    experiment = load_experiment(json.loads(root["attributes"]["experiment"]))
    if experiment.grid is None or root["attributes"].get("grid_rounding") == "decimal":
        return experiment
    return experiment.replace(grid=experiment.grid.as_released())


def schema_of(root: Document, seconds: tuple[float, ...] = (0.0,)) -> Schema:
    """The schema of a store, for which no function of the user's is run."""
    rows = arrays_of(root).get("index", {}).get("shape") or [0]
    return Schema(experiment_of(root), rows[0], seconds, measurements_of(root))


def attributes_for(schema: Schema) -> Document:
    """What a new store says of itself."""
    experiment = schema.experiment
    attributes = {
        "format_version": FORMAT_VERSION,
        "experiment": json.dumps(experiment.settings()),
        "versions": json.dumps(versions()),
    }
    if experiment.grid is None or experiment.grid.is_decimal:
        attributes["grid_rounding"] = "decimal"
    if experiment.measure:
        attributes["measurements"] = schema.measurements.to_json()
    return attributes | dict(schema.notes)


def digests_in(root: Document) -> dict[str, list[str]]:
    """The digests of the code that is known to give the stored samples, for each user's function.

    One code may have several, since a function's first call can import modules or fill caches.
    """
    return json.loads(root["attributes"].get(CODE, "{}"))


def has_earlier_auto(root: Document) -> bool:
    """Whether the store was begun when "auto" still trusted an estimate of the loops."""
    return experiment_of(root).is_auto and "rule" not in arrays_of(root)["solved_by"]["attributes"]


def find_store(files: Files, experiment: Experiment) -> Document | None:
    """The root of this experiment's store, or None if it is still to create. Changes nothing."""
    root = read_root(files)
    # Read again before refusing: another run may have created the store meanwhile.
    if root is None and not files.is_vacant() and (root := read_root(files)) is None:
        what = "a file" if isinstance(files, Folder) and files.path.is_file() else "not empty"
        raise InputError(
            f"{files.location} is {what} and is not a dcavity store. It was left untouched; "
            f"choose another path.{_hint(files)}"
        )
    if root is None:
        return None
    stored = experiment_of(root)
    if found := differences(stored, experiment, ("there", "here"), ignored=("samples",)):
        raise OtherExperimentError(
            f"{files.location} holds another experiment: {found}. "
            "It was left untouched; choose another path.",
            is_related=(stored.seed, stored.ensemble.kind)
            == (experiment.seed, experiment.ensemble.kind),
        )
    return None if CLAIM in root["attributes"] else root


def differences(
    one: Experiment, other: Experiment, places: tuple[str, str], *, ignored: tuple[str, ...]
) -> str:
    """The settings in which two experiments differ, in words. Empty if there are none."""
    first, second = _flatten(one.settings()), _flatten(other.settings())
    names = ["ensemble.kind"] if one.ensemble.kind != other.ensemble.kind else first | second
    return "; ".join(
        f"{name} is {first.get(name)!r} {places[0]} and {second.get(name)!r} {places[1]}"
        for name in names
        if name not in ignored and first.get(name) != second.get(name)
    )


def other_spelling(stored: Experiment, asked: Experiment) -> str:
    """A sentence on a parameter that is 1 in one experiment and 1.0 in the other, if any is."""
    if not isinstance(asked.ensemble, Custom):
        return ""
    there, here = stored.ensemble.parameters(), asked.ensemble.parameters()
    for name in sorted(there.keys() & here.keys()):
        # 1 and 1.0 are one key of a dict, so looking up either gives the stored spelling.
        theirs = {value: value for value in stored.ensemble.swept.get(name, [there[name]])}
        for value in asked.ensemble.swept.get(name, [here[name]]):
            if value in theirs and type(value) is not type(theirs[value]):
                return (
                    f"{name} is written {theirs[value]!r} there and {value!r} here, and a custom "
                    f"ensemble draws other matrices for each spelling. Write {theirs[value]!r}"
                )
    return ""


def annotate(files: Files, notes: Mapping[str, str | None]) -> None:
    """Set attributes of the root, and remove those that are None."""

    def change(old: bytes | None) -> bytes | None:
        root = json.loads(old or b"")
        kept = {
            name: text for name, text in (root["attributes"] | notes).items() if text is not None
        }
        return None if kept == root["attributes"] else dump(root | {"attributes": kept})

    files.update(ROOT, change)


def trial_findings(root: Document) -> list[Finding]:
    """The recorded doubts of the store's trial, without those that its data shows."""
    found = findings.from_attributes(root["attributes"])
    return [each for each in found if each.kind not in SHOWN_DOUBTS]


@cache
def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return found | {"python": platform.python_version()}


def versions_in(root: Document) -> list[dict[str, str]]:
    """Each set of libraries that has written samples to a store, from its creation on."""
    attributes = root["attributes"]
    return [json.loads(attributes["versions"]), *json.loads(attributes.get("later_versions", "[]"))]


def dump(document: Document) -> bytes:
    return json.dumps(document, indent=1).encode()


def _hint(files: Files) -> str:
    if not isinstance(files, Folder) or not files.path.is_file():
        return ""
    is_archive = files.path.suffix.lower() in _ARCHIVES or zipfile.is_zipfile(files.path)
    return " A store is a folder: unpack (unzip) this archive first." if is_archive else ""


def _flatten(settings: Document, prefix: str = "") -> Document:
    flat: Document = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat
