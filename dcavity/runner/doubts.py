"""The doubts about a run's results: find them, keep them in the store, and warn of them."""

import inspect
import os
from contextlib import suppress
from pathlib import Path

from dcavity.diagnostics import findings
from dcavity.diagnostics.findings import Finding
from dcavity.errors import InputError
from dcavity.resources import available_memory
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.spot_checks import ignored_rng
from dcavity.runner.worker import one_blas_thread
from dcavity.sample import check_experiment, kinds_of
from dcavity.store import metadata
from dcavity.store.files import SCRATCH
from dcavity.store.status import shown_findings

# This file shows that a store has had its trial. One without findings has no attribute for them.
_TRIED = f"{SCRATCH}/trial.json"
_EARLIER_AUTO = (
    "This store was begun by an earlier release, whose auto took the cavity method on an estimate "
    "of its error. Where `solved_by` is 0, its samples are unverified unless the graph is a "
    "forest. New samples take a method that is right. To be sure of all, run into a new store."
)


def of_trial(plan: Plan, ledger: Ledger, *, keep: bool) -> list[Finding]:
    """What trial samples show, now or in an earlier run. With `keep`, the store records it."""
    known = metadata.trial_findings(ledger.root) if ledger.root else []
    if not _is_trial_due(plan, ledger, known):
        return known
    with one_blas_thread:
        found = check_experiment(plan.experiment)
        recorded = [each for each in known if each.kind == "ignored_rng"]
        found += recorded or _ignored_rng(plan)
    if ledger.root and metadata.has_earlier_auto(ledger.root):
        found.insert(0, Finding("earlier_auto", _EARLIER_AUTO))
    if keep:
        try:
            _record(plan, found)
            plan.files.update(_TRIED, lambda _: findings.to_json(found).encode())
        except (OSError, InputError):
            if ledger.missing():  # a finished store may be read-only
                raise
    return found


def keep_shown(plan: Plan) -> list[Finding]:
    """Record the doubts that only the results show, and return them.

    One job of an array sees too few of the results, so it leaves that to whoever reads the store.
    """
    if plan.share.parts > 1 or not any(kind.shown_doubts for kind in kinds_of(plan.experiment)):
        return []
    shown = shown_findings(plan.files.location, plan.experiment)
    with suppress(OSError, InputError):  # a finished store may be read-only
        found = metadata.trial_findings(metadata.require_root(plan.files)) + shown
        metadata.annotate(
            plan.files, {findings.ATTRIBUTE: findings.to_json(found) if found else None}
        )
    return shown


def warn(found: list[Finding]) -> None:
    """Raise an `AccuracyWarning` for each kind, pointing at the user's own line."""
    package = str(Path(__file__).parents[1]) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    findings.warn(found, level)


def _is_trial_due(plan: Plan, ledger: Ledger, known: list[Finding]) -> bool:
    """Whether to try samples now. An array tries once, and a single run whenever it adds any."""
    was_tried = plan.files.read(_TRIED) == findings.to_json(known).encode()
    if not was_tried:
        return plan.share.number == 1
    return plan.share.parts == 1 and bool(ledger.missing())


def _ignored_rng(plan: Plan) -> list[Finding]:
    if not plan.experiment.functions:
        return []
    with_matrix = [here for here in plan.sweep.values() if here.samples.has_matrix]
    # A sweep of disorder often has a clean end, where no random number is needed.
    ends = with_matrix if len(with_matrix) == 1 else [with_matrix[0], with_matrix[-1]]
    for here in ends:
        if here.memory <= available_memory() and (found := ignored_rng(here.samples)):
            return found
    return []


def _record(plan: Plan, found: list[Finding]) -> None:
    attributes = findings.as_attributes(found, plan.experiment.lam)
    metadata.annotate(plan.files, {findings.ATTRIBUTE: None} | attributes)
