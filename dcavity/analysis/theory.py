"""Which laws apply to an ensemble, and with what parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dcavity import laws
from dcavity.ensembles import Covariance, Ensemble, Poisson, Regular
from dcavity.errors import InputError
from dcavity.settings import suggest

_LABELS = {
    "kesten_mckay": "Kesten–McKay",
    "ema": "EMA",
    "sda": "SDA",
    "sema": "SEMA",
    "wigner": "Wigner",
    "marchenko_pastur": "Marchenko–Pastur",
}
_DENSE = 10  # the connectivity from which a dense limit is drawn unasked


@dataclass(frozen=True)
class Law:
    """One of `dcavity.laws`, for a matrix multiplied by ``scale``."""

    function: Callable[..., np.ndarray]
    parameters: tuple[float, ...]
    scale: float = 1.0

    @property
    def label(self) -> str:
        return _LABELS[self.function.__name__]

    def __call__(self, lam: np.ndarray, epsilon: float) -> np.ndarray:
        unscaled = self.function(lam / self.scale, *self.parameters, epsilon=epsilon / self.scale)
        return unscaled / self.scale


def laws_for(ensemble: Ensemble, wanted: bool | str | Sequence[str] = True) -> list[Law]:
    """The laws to draw for one ensemble: those that suit it, none, or those named."""
    if wanted is False:
        return []
    suited, limits = _candidates(ensemble)
    if wanted is True:
        return suited
    applying = {law.function.__name__: law for law in suited + limits}
    names = [wanted] if isinstance(wanted, str) else wanted
    for name in names:
        if name not in _LABELS:
            raise InputError(f"there is no law {name!r}. {suggest(name, _LABELS)}")
        if name not in applying:
            raise InputError(f"the law {name!r} does not apply to {ensemble!r}")
    return [applying[name] for name in names]


def _candidates(ensemble: Ensemble) -> tuple[list[Law], list[Law]]:
    """The laws that describe the ensemble, and the dense limit that it tends to."""
    # The recursion sees squared weights only, so unit weights count as ±1.
    if isinstance(ensemble, Covariance) and ensemble.diagonal:
        d, alpha = ensemble.d, ensemble.columns / ensemble.n
        limit = Law(laws.marchenko_pastur, (alpha,))
        sparse = [] if ensemble.weights == "gaussian" else [Law(laws.sema, (d, alpha))]
        return sparse + [limit] * (min(d, alpha * d) >= _DENSE), [limit]
    if not isinstance(ensemble, Poisson | Regular):
        return [], []
    c, scale = ensemble.c, ensemble.scale
    if ensemble.operator != "matrix" or ensemble.width or not c:
        return [], []
    if ensemble.weights == "gaussian":
        limit = Law(laws.wigner, (scale,))
        return [limit] * (c >= _DENSE), [limit]
    limit = Law(laws.wigner, (scale * math.sqrt(c),))
    if isinstance(ensemble, Regular):
        return [Law(laws.kesten_mckay, (c,), scale)], [limit]
    sparse = [Law(laws.ema, (c,), scale), Law(laws.sda, (c,), scale)]
    return sparse + [limit] * (c >= _DENSE), [limit]
