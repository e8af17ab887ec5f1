"""What a run refuses, or warns of, before it writes anything."""

import logging

import numpy as np

from dcavity.ensembles import Custom
from dcavity.errors import InputError
from dcavity.resources import format_bytes
from dcavity.runner.ledger import Ledger
from dcavity.runner.plan import Plan
from dcavity.runner.spot_checks import OTHER_FORM, spot_check
from dcavity.runner.worker import one_blas_thread
from dcavity.sample import solve_sample
from dcavity.store import metadata
from dcavity.store.chunks import Chunk
from dcavity.store.repair import cannot_rebuild

logger = logging.getLogger("dcavity")


def require_feasible(plan: Plan, ledger: Ledger) -> None:
    """Refuse a run that lacks disk space or a method, or whose store holds other samples."""
    _require_disk(plan, ledger)
    for point in ledger.missing():
        _ = plan.sweep[point].cost  # finding it raises if the method cannot solve the samples
    _require_same_samples(plan, ledger)
    if ledger.has_lost_root:
        _require_same_solver(plan, ledger)


def require_writable(plan: Plan, ledger: Ledger) -> None:
    try:
        plan.files.require_writable()
    except PermissionError as error:
        advice = "Choose another path"
        if ledger.store:
            advice += f", with --reuse {plan.files.location} to keep its samples"
        raise InputError(f"cannot write the store: {error}. {advice}.") from None


def is_writable(plan: Plan) -> bool:
    try:
        plan.files.require_writable()
    except PermissionError:
        return False
    return True


def note_other_versions(
    plan: Plan, ledger: Ledger, reused: dict[str, list[dict[str, str]]]
) -> None:
    """Say so if the samples that a run adds to, or reuses, come from other libraries."""
    writers = dict(reused)
    if ledger.root and ledger.done.any():
        writers[plan.files.location] = metadata.versions_in(ledger.root)
    here = metadata.versions()
    for location, each in writers.items():
        changes = {
            f"{name} {version} (here {here[name]})": None
            for writer in each
            for name, version in writer.items()
            if here.get(name, version) != version
        }
        if changes:
            logger.warning(
                "Earlier samples in %s were written with %s. Their last digits may differ from "
                "those of a fresh run.",
                location,
                ", ".join(changes),
            )


def _require_disk(plan: Plan, ledger: Ledger) -> None:
    if plan.target:  # `samples` is then only an upper limit
        return
    samples = plan.experiment.samples
    stored = int(ledger.done[..., :samples].sum())
    needed = (
        ledger.schema.store_bytes(ledger.chunk_length) * (ledger.total - stored) // ledger.total
    )
    free = plan.files.free_bytes()
    if free is not None and needed > free:
        raise InputError(
            f"samples = {samples:,} needs up to {format_bytes(needed)} more "
            f"on the disk of {plan.files.location}, which has {format_bytes(free)} free. "
            "Lower samples or grid.points, or put the store elsewhere."
        )


def _require_same_samples(plan: Plan, ledger: Ledger) -> None:
    """Draw and measure a stored sample again at each point, or at those of this job's share."""
    if (store := ledger.store) is None:
        return
    if plan.share.parts == 1 and plan.measurements != store.measurements:
        raise holds_other_samples(plan, ledger, OTHER_FORM, is_measured=True)
    for point in plan.sweep if plan.share.parts == 1 else ledger.missing():
        here = plan.sweep[point]
        if found := spot_check(here, store, point, ledger.done[point], store.measurements):
            raise holds_other_samples(plan, ledger, str(found), is_measured=found.is_measured)


def holds_other_samples(
    plan: Plan, ledger: Ledger, evidence: str, *, is_measured: bool
) -> InputError:
    """The error for a store whose matrices or measurements the present code does not give."""
    assert ledger.root is not None
    cause = "The function was edited, or takes random numbers from elsewhere than its rng"
    end = "The store was left untouched; choose another path."
    if is_measured:
        message = f"{plan.files.location} holds other measurements: {evidence}. {cause}. {end}"
        return metadata.OtherExperimentError(message, is_related=True)
    if ledger.has_lost_root:
        return cannot_rebuild(plan.files, f"{evidence}, so the seed or the ensemble differs")
    if not isinstance(plan.experiment.ensemble, Custom):
        cause = f"The random stream differs from that of {ledger.root['attributes']['versions']}"
    elif spelling := metadata.other_spelling(metadata.experiment_of(ledger.root), plan.experiment):
        cause, end = f"The parameter {spelling}", "The store was left untouched."
    return InputError(f"{plan.files.location} holds other matrices: {evidence}. {cause}. {end}")


def _require_same_solver(plan: Plan, ledger: Ledger) -> None:
    """Solve one stored sample again, since nothing else is left to show its method or `tol`."""
    started = [point for point in plan.sweep if ledger.done[point].any()]
    if ledger.store is None or not started or plan.experiment.grid is None:
        return
    point = min(started, key=lambda point: plan.sweep[point].seconds)
    index = int(ledger.done[point].argmax())
    number, row = divmod(index, ledger.chunk_length)
    with one_blas_thread:
        again = solve_sample(plan.experiment, plan.sweep[point].ensemble, index)
    # Another release or processor may stop elsewhere within the tolerance, and round differently.
    slack = max(100 * plan.experiment.tol, 1e-4 if plan.experiment.is_noisy else 0)
    stored, rho = ledger.store.read("rho", Chunk(point, number))[row].ravel(), again["rho"].ravel()
    if (np.abs(stored - rho) > slack * np.nanmax(rho, initial=0)).mean() > 0.1:
        raise cannot_rebuild(plan.files, f"sample {index} was solved with another method or tol")
