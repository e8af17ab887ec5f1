"""All that a run changes in a store beside its samples: create, extend and mend it."""

import json
import logging
from dataclasses import replace

from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.store import create, metadata, repair
from dcavity.store.chunks import Store
from dcavity.store.metadata import Document

logger = logging.getLogger("dcavity")

_MOST_DIGESTS = 4  # of earlier runs, to keep for each function


def update_store(plan: Plan, ledger: Ledger, reused: list[dict[str, str]]) -> None:
    """Make room for the samples that the ledger wants, and finish any change that was cut short.

    `reused` holds the versions of the libraries that wrote the stores which this run copies from.
    """
    files, size = plan.files, max(ledger.wanted.values())
    root = _create_or_restore(plan, ledger, size)
    Store(files, root)  # refuses a layout that is not ours before anything changes
    if ledger.missing():
        root = create.extend_store(files, size, [metadata.versions(), *reused])
        target = json.dumps(plan.target._asdict()) if plan.target else None
        if root["attributes"].get("until_error") != target:
            metadata.annotate(files, {"until_error": target})
    create.copy_metadata(files, root)
    repair.restore_coordinates(files, root)
    _forget_lost_samples(ledger.open(root), ledger)


def should_vouch(plan: Plan, ledger: Ledger) -> bool:
    """Whether a run that adds no sample must still show that its code gives the stored ones.

    A job of an array need not. Nor need a finished store from before digests, which must open as
    it always did.
    """
    return plan.share.parts == 1 and bool(
        ledger.root and metadata.CODE in ledger.root["attributes"]
    )


def record_code(plan: Plan, ledger: Ledger) -> None:
    """Note in the store that the present code gives its samples. Any other code is forgotten.

    A function's first call may import modules or fill caches, and so change its digest. Both
    digests are kept. A job of an array keeps only the first, so that it seldom has to write to the
    root, which other jobs may be changing.
    """
    if not plan.digests:
        return
    known = metadata.digests_in(metadata.require_root(plan.files))
    after_use = plan.experiment.digests() if plan.share.parts == 1 else plan.digests
    record = {}
    for role, digest in plan.digests.items():
        same_code = known[role] if digest in known.get(role, ()) else [digest]
        record[role] = list(dict.fromkeys([*same_code[:_MOST_DIGESTS], digest, after_use[role]]))
    if plan.share.parts > 1 and record != known and not ledger.done.any():
        record = {}  # a job with the other code may be computing, so neither can be vouched for
    if record != known:
        metadata.annotate(plan.files, {metadata.CODE: json.dumps(record)})


def _create_or_restore(plan: Plan, ledger: Ledger, size: int) -> Document:
    """Create the store, or write its lost root again, if need be. Returns the root."""
    files = plan.files
    if ledger.root is None:
        experiment = plan.experiment.replace(samples=size)
        create.create_store(files, replace(plan.schema, experiment=experiment))
        return metadata.find_store(files, experiment) or metadata.require_root(files)
    if ledger.has_lost_root:
        repair.restore_root(files, ledger.root)
        ledger.has_lost_root = False
        logger.warning("Rebuilt the lost %s of %s.", metadata.ROOT, files.location)
    return ledger.root


def _forget_lost_samples(store: Store, ledger: Ledger) -> None:
    """Mark the samples in damaged files as not done, so that they are computed again."""
    if faults := [fault for _, faults in ledger.damage.values() for fault in faults]:
        more = f", and {len(faults) - 1:,} more files" if len(faults) > 1 else ""
        logger.warning("Mending %s: %s%s.", store.files.location, faults[0], more)
    while ledger.damage:
        chunk, (lost, _) = ledger.damage.popitem()
        store.forget(chunk, lost)
