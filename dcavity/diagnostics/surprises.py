"""Input that is valid, but seldom what was meant."""

import contextlib

import numpy as np
import scipy.sparse as sp

from dcavity.diagnostics import findings
from dcavity.diagnostics.findings import Finding
from dcavity.ensembles import BlockModel, Custom, Ensemble, Lattice, PlantedPartition
from dcavity.ensembles.custom import trial_matrix
from dcavity.ensembles.graph import GraphEnsemble
from dcavity.operators import Operator


def warn_of_surprises(ensemble: Ensemble, stacklevel: int = 2, *, extremes: int = 0) -> None:
    """Warn once for a whole sweep, when work on it starts. `extremes` is the experiment's."""
    points, found = [point for _, point in ensemble.points()], []
    has_default_weights = "weights" not in ensemble.model_fields_set
    if any(map(_is_signed_laplacian, points)):
        remedy = "draw positive weights" if isinstance(ensemble, Custom) else "set weights = 'unit'"
        found.append(_signed_laplacian(remedy))
    elif isinstance(ensemble, Lattice) and has_default_weights:
        message = (
            "This lattice has random weights ±1, as every ensemble has by default, so its spectrum "
            "is not that of the clean lattice. Set weights = 'unit' for that, or weights = "
            "'bimodal' if random signs are meant."
        )
        found.append(Finding("default_weights", message))
    elif isinstance(ensemble, PlantedPartition | BlockModel) and has_default_weights and extremes:
        message = (
            "This graph has random weights ±1, as every ensemble has by default. They erase the "
            "largest eigenvalue and the outliers that reveal its blocks, so `extremes` will not "
            "show them. Set weights = 'unit', or weights = 'bimodal' if random signs are meant."
        )
        found.append(Finding("default_weights", message))
    graphs = [point for point in points if isinstance(point, GraphEnsemble)]
    if any(p.disorder != "uniform" for p in graphs) and not any(p.width for p in graphs):
        message = "disorder has no effect, because width is 0. Set width to its strength."
        found.append(Finding("no_width", message))
    findings.warn(found, stacklevel)


def of_operator(operator: Operator, kind: str) -> list[Finding]:
    """The surprises in one operator. `kind` is its name, such as "laplacian"."""
    is_signed = "laplacian" in kind and _has_both_signs(operator.matrix)
    return [_signed_laplacian("pass the moduli of the weights")] if is_signed else []


def _signed_laplacian(remedy: str) -> Finding:
    return Finding(
        "signed_laplacian",
        "The Laplacian is built on weights of both signs, and D holds their sums, not those of "
        "their moduli. So it can have negative eigenvalues: half of them if both signs are equally "
        f"likely. For the usual Laplacian, {remedy}.",
    )


def _has_both_signs(matrix: sp.csr_array) -> bool:
    weights = sp.triu(matrix, 1).data
    return bool(np.isrealobj(weights) and (weights < 0).any() and (weights > 0).any())


def _is_signed_laplacian(ensemble: Ensemble) -> bool:
    if isinstance(ensemble, GraphEnsemble):
        return ensemble.operator == "laplacian" and ensemble.weight_signs == {-1, 1}
    if isinstance(ensemble, Custom) and "laplacian" in ensemble.operator:
        # A function that raises is reported by each sample, with its parameters and index.
        with contextlib.suppress(Exception):
            return _has_both_signs(trial_matrix(ensemble, 0))
    return False
