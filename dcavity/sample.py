"""One sample of an experiment: seed → matrix → arrays."""

import hashlib
import json
import zlib

import numpy as np
import scipy.sparse as sp

from dcavity.ensembles import Custom, Ensemble
from dcavity.experiment import Experiment
from dcavity.operators import build_operator
from dcavity.solvers import exact
from dcavity.solvers.atoms import atom_weights
from dcavity.solvers.cavity import solve_cavity


def draw(experiment: Experiment, ensemble: Ensemble, index: int) -> sp.csr_array:
    """The matrix of a sample. It depends on the seed, the parameter values and `index` alone."""
    # Parameters at their defaults are left out, so that a new option changes no old stream.
    # So is a user function's name, which differs between a script and its import.
    defaults = {name: field.default for name, field in type(ensemble).model_fields.items()}
    chosen = {
        name: value
        for name, value in ensemble.settings().items()
        if name != "function" and value != defaults.get(name)
    }
    identity = json.dumps([experiment.seed, chosen, int(index)], sort_keys=True)
    entropy = int.from_bytes(hashlib.sha256(identity.encode()).digest())
    return ensemble.sample(np.random.Generator(np.random.PCG64(entropy)))


def fingerprint(matrix: sp.csr_array) -> int:
    """A checksum of the entries, in single precision so that processors agree on it."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0]), matrix.indptr[1:] - matrix.indptr[:-1])
    mantissa, exponent = np.frexp(matrix.data.astype(complex).view(float))
    checksum = zlib.crc32(mantissa.astype("<f4").tobytes())
    for integers in (matrix.shape, exponent, rows, matrix.indices):
        checksum = zlib.crc32(np.asarray(integers, "<i4").tobytes(), checksum)
    return checksum


def solve_sample(experiment: Experiment, ensemble: Ensemble, index: int) -> dict[str, np.ndarray]:
    """Everything that the store keeps of one sample. What depends on ε has it as first axis."""
    matrix = draw(experiment, ensemble, index)
    operator = build_operator(matrix, ensemble.solved_as)
    solutions = [
        solve_cavity(
            operator,
            experiment.grid.lam,
            epsilon,
            engine=experiment.engine,
            tol=experiment.tol,
            max_degree=experiment.max_degree if experiment.localization else None,
        )
        for epsilon in experiment.epsilons
    ]
    fields = {"rho": "rho", "converged": "converged", "sweeps": "sweeps"}
    if experiment.localization:
        fields |= {"rho_typical": "typical", "ipr": "ipr", "rho_by_degree": "by_degree"}
    arrays = {
        name: np.stack([getattr(solution, field) for solution in solutions])
        for name, field in fields.items()
    }
    arrays["fingerprint"] = np.array(fingerprint(matrix), np.int64)
    if experiment.diagonalize:
        arrays["eigenvalues"] = exact.eigenvalues(operator)
    if experiment.peaks:
        arrays["peak_weight"] = atom_weights(operator, np.array(experiment.peaks))
    return arrays


def _dense_side(experiment: Experiment, ensemble: Ensemble) -> int:
    rows, nodes, _ = ensemble.footprint()
    if not experiment.diagonalize:
        return 0
    return min(rows, nodes - rows) if ensemble.solved_as == "gram" else rows


def sample_memory(experiment: Experiment, ensemble: Ensemble) -> int:
    """The most bytes that one sample needs, beyond the interpreter and its libraries."""
    rows, nodes, entries = ensemble.footprint()
    cavity = 400 * (nodes + entries)
    dense = exact.memory_needed(rows, _dense_side(experiment, ensemble))
    per_point = experiment.max_degree + 8 if experiment.localization else 5
    results = 16 * per_point * experiment.grid.points * len(experiment.epsilons)
    return 40 * (nodes + entries) + max(cavity, dense) + results


def sample_seconds(experiment: Experiment, ensemble: Ensemble) -> float:
    """A rough time for one sample, from the settings alone so that it is the same everywhere."""
    _, nodes, entries = ensemble.footprint()
    points = experiment.grid.points * len(experiment.epsilons) + 50 * len(experiment.peaks)
    per_message = 1e-8 if experiment.engine == "numba" else 2e-6
    cavity = per_message * (nodes + entries) * max(points, 8)
    return 1e-3 + cavity + 7e-11 * _dense_side(experiment, ensemble) ** 3


def warm_up(experiment: Experiment) -> None:
    """Do now what only the first sample would: import the user's function, compile the kernel."""
    for _, ensemble in experiment.ensemble.points():
        if isinstance(ensemble, Custom):
            ensemble.resolve()
    triangle = build_operator(1 - np.eye(3))
    solve_cavity(
        triangle, np.zeros(1), 1.0, engine="numba" if experiment.peaks else experiment.engine
    )
