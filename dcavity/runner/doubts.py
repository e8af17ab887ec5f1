"""Try an experiment on a few trial samples, and keep in its store what speaks against it."""

import json
from dataclasses import asdict

from dcavity.diagnostics import check_experiment
from dcavity.errors import InputError
from dcavity.runner.blas import one_blas_thread
from dcavity.runner.plan import Plan
from dcavity.runner.summary import doubts_in_words
from dcavity.store.files import SCRATCH
from dcavity.store.metadata import Document, annotate, doubts_of

# A store without doubts has no attribute for them, so this tells that it has had its trial.
_TRIED = f"{SCRATCH}/trial.json"


def find_doubts(plan: Plan) -> list[Document]:
    """What a trial finds, or what the store knows if it is not for this run to make one."""
    if not _is_trial_due(plan):
        return doubts_of(plan.root) if plan.root else []
    with one_blas_thread:
        return [asdict(doubt) for doubt in check_experiment(plan.experiment)]


def settle_doubts(plan: Plan) -> list[str]:
    """The warnings for a prepared store, which keeps them."""
    is_due, doubts = _is_trial_due(plan), find_doubts(plan)
    if is_due:
        text = json.dumps(doubts)
        try:
            annotate(plan.files, {"warnings": text if doubts else None})
            plan.files.update(_TRIED, lambda _: text.encode())
        except (OSError, InputError):
            if plan.missing():  # a finished store may be read-only
                raise
    return doubts_in_words(doubts)


def _is_trial_due(plan: Plan) -> bool:
    known = json.dumps(doubts_of(plan.root) if plan.root else []).encode()
    if plan.files.read(_TRIED) != known:
        return plan.share.number == 1
    return plan.share.parts == 1 and bool(plan.missing())
