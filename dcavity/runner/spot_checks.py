"""Compute stored samples again. Equal settings do not prove equal code."""

import logging
import time

import numpy as np

from dcavity.experiment.measure import Measurements
from dcavity.resources import available_memory
from dcavity.runner.plan import SweepPoint
from dcavity.store.chunks import Chunk, DamagedChunkError, Point, Store
from dcavity.store.damage import audit

logger = logging.getLogger("dcavity")

_FURTHER_SECONDS = 0.5  # over the whole sweep, beyond the first sample at each point


def changed_matrix(here: SweepPoint, store: Store, point: Point, done: np.ndarray) -> str:
    """Draw a store's first sample at a point again, and say how it differs, if it does."""
    if not done.any():
        return ""
    if here.memory > available_memory():
        logger.warning("Too little memory here to check the stored matrices%s.", here.where)
        return ""
    index = int(done.argmax())
    number, row = divmod(index, store.length)
    try:
        stored = store.read("fingerprint", Chunk(point, number))[row]
    except DamagedChunkError:
        return ""  # another share's to mend, as is a blank one
    try:
        drawn = here.samples.fingerprint(index)
    except Exception as error:
        return f"drawing sample {index} now raises {error!r}"
    return "" if stored < 0 or drawn == stored else f"sample {index} is no longer drawn the same"


def changed_measurement(
    form: Measurements,
    here: SweepPoint,
    store: Store,
    point: Point,
    done: np.ndarray,
) -> str:
    """Measure a store's first samples at a point again, and say how they differ, if they do."""
    if form != store.measurements:
        return "measure now returns other names, shapes or labels"
    samples, fits = here.samples, here.memory <= available_memory()
    if not (form.dims and done.any() and fits and samples.has_matrix):
        return ""
    chunk = Chunk(point, int(done.argmax()) // store.length)
    found = audit(store, chunk)
    # A count may well be the same in one sample by chance, so take more where they are cheap.
    deadline = time.monotonic() + _FURTHER_SECONDS / np.prod(store.sweep)
    for row in np.flatnonzero(found.sound).tolist():
        index = store.span(chunk)[row]
        try:
            values = form.values_of(samples.measure(index))
        except Exception as error:
            return f"measuring sample {index} now fails: {str(error).rstrip('.') or repr(error)}"
        for name, again in values.items():
            # Another processor rounds differently.
            if not np.allclose(found.rows[name][row], again, 1e-7, 1e-12, equal_nan=True):
                return f"measure now gives another {name!r} for sample {index}"
        if time.monotonic() > deadline:
            break
    return ""
