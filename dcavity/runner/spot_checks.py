"""Draw and measure samples again, and compare. Equal settings do not prove equal code."""

import logging
import time
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from dcavity.diagnostics.findings import Finding
from dcavity.experiment.measure import Measurements
from dcavity.resources import available_memory
from dcavity.runner.plan import SweepPoint
from dcavity.sample import SampleKind, fingerprint
from dcavity.store.chunks import Chunk, Point, Store
from dcavity.store.damage import audit

logger = logging.getLogger("dcavity")

OTHER_FORM = "measure now returns other names, shapes or labels"
_FURTHER_SECONDS = 0.5  # over the whole sweep, beyond the first sample at each point
_RELATIVE = 1e-7  # another processor rounds differently
_ROUNDING = 1e-12  # the most that a value which should be zero can be off by rounding


class Difference(Exception):
    """A stored sample is not what the present code gives. The message is the evidence."""

    def __init__(self, evidence: str, *, is_measured: bool = False) -> None:
        super().__init__(evidence)
        self.is_measured = is_measured  # the matrix is the same, and only a measurement differs


def compare(
    samples: SampleKind, index: int, stored: Mapping[str, np.ndarray], form: Measurements
) -> None:
    """Raise `Difference` unless a sample's matrix and its measurements are as stored."""
    try:
        matrix = samples.matrix(index) if samples.has_matrix else None
    except (Exception, SystemExit) as error:
        raise Difference(f"drawing sample {index} now raises {error!r}") from None
    drawn = samples.fingerprint(index) if matrix is None else fingerprint(matrix)
    if drawn != stored["fingerprint"]:
        raise Difference(f"sample {index} is no longer drawn the same")
    if matrix is None or not form.dims:
        return
    try:
        returned_form, values = Measurements.of(samples.measure(index, matrix))
    except (Exception, SystemExit) as error:
        cause = str(error).rstrip(".") or repr(error)
        raise Difference(f"measuring sample {index} now fails: {cause}", is_measured=True) from None
    if returned_form != form:
        raise Difference(OTHER_FORM, is_measured=True)
    if changed := _changed(samples, index, matrix, values, stored):
        evidence = f"measure now gives another {changed[0]!r} for sample {index}"
        raise Difference(evidence, is_measured=True)


def spot_check(
    here: SweepPoint, store: Store, point: Point, done: np.ndarray, form: Measurements
) -> Difference | None:
    """Compare a store's first sample at a point, and some more if their measurements are cheap."""
    if not done.any():
        return None
    if here.memory > available_memory():
        logger.warning("Too little memory here to check the stored matrices%s.", here.where)
        return None
    chunk = Chunk(point, int(done.argmax()) // store.length)
    found = audit(store, chunk)  # damaged samples are skipped here, and mended elsewhere
    # One sample may agree by chance, as a count often does. So take more while time allows.
    deadline = time.monotonic() + _FURTHER_SECONDS / np.prod(store.sweep)
    for row in np.flatnonzero(found.sound).tolist():
        stored = {name: rows[row] for name, rows in found.rows.items()}
        try:
            compare(here.samples, store.span(chunk)[row], stored, form)
        except Difference as difference:
            return difference
        if not form.dims or time.monotonic() > deadline:
            break
    return None


def ignored_rng(samples: SampleKind) -> list[Finding]:
    """Call the user's functions twice with one seed. Gives a finding if the results differ."""
    functions, culprit = samples.experiment.functions, ""
    try:
        matrix = samples.matrix(0)
        if "function" in functions and fingerprint(matrix) != samples.fingerprint(0):
            culprit = functions["function"]
        if "measure" in functions and not culprit:
            first, second = (Measurements.of(samples.measure(0, matrix))[1] for _ in range(2))
            if any(_differ_beyond_rounding(first[name], second[name]) for name in first):
                culprit = functions["measure"]
    except (Exception, SystemExit):
        return []  # the run reports it, with the sample's index
    message = (
        f"{culprit} gave two different results for the same seed, so it takes random numbers from "
        "elsewhere than its `rng`. The usual cause is np.random, a generator made in its module, "
        "or a library call without a seed. Workers may then repeat each other's numbers, which "
        "makes error bars too small, and the store cannot be extended. Take all random numbers "
        "from `rng`, and run into a new store."
    )
    return [Finding("ignored_rng", message)] if culprit else []


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return ~np.isclose(one, other, rtol=_RELATIVE, atol=0, equal_nan=True)


def _differ_beyond_rounding(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two calls with one seed differ by more than the rounding of a zero.

    A solver with a random start, such as `eigsh`, may give 1e-16 in one call and 3e-16 in the
    next. Far smaller values, such as a transmission of 1e-40, are no rounding errors.
    """
    with np.errstate(invalid="ignore"):
        gap = abs(one - other)
    is_rounding = (gap > 1e-9 * _ROUNDING) & (gap <= _ROUNDING)
    return bool((_differ(one, other) & ~is_rounding).any())


def _changed(
    samples: SampleKind,
    index: int,
    matrix: sp.csr_array,
    values: Mapping[str, np.ndarray],
    stored: Mapping[str, np.ndarray],
) -> list[str]:
    """The measurements that differ from the stored ones by more than their own rounding.

    A tiny value may be exact, like a transmission of 1e-40, or all rounding, like the zero mode of
    a Laplacian. To tell which, the matrix is changed in its last digits and measured again: a
    value that is all rounding then moves by about its own size.
    """

    def agrees(name: str, slack: float | np.ndarray) -> bool:
        return np.allclose(values[name], stored[name], rtol=_RELATIVE, atol=slack, equal_nan=True)

    changed = [name for name in values if not agrees(name, 0)]
    if not changed:
        return []
    if not all(agrees(name, _ROUNDING) for name in changed):
        return changed  # too far apart for rounding
    noise = dict.fromkeys(changed, np.zeros(()))
    for ulps in (3, 7, 12):
        try:
            moved = Measurements.of(samples.measure(index, matrix * (1 + ulps * 2.0**-52)))[1]
        except (Exception, SystemExit):
            return changed
        noise = {name: np.fmax(noise[name], abs(moved[name] - values[name])) for name in changed}
    return [name for name in changed if not agrees(name, 100 * noise[name])]
