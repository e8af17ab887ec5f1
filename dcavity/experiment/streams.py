"""The random streams of an experiment: from a sample's index to its seed and its matrix."""

import hashlib
import json
import zlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dcavity.ensembles import Custom, Ensemble
from dcavity.ensembles.custom import trial_matrix
from dcavity.errors import InputError
from dcavity.experiment.model import Experiment
from dcavity.operators import Operator, build_operator


def seed_of(experiment: Experiment, ensemble: Ensemble, index: int, *purpose: str) -> int:
    """A seed that depends on the root seed, the parameter values and `index` alone."""
    # Parameters at their defaults are left out, so that a new option changes no old stream.
    # So is a user function's name, which differs between a script and its import.
    defaults = {name: field.default for name, field in type(ensemble).model_fields.items()}
    chosen = {
        name: value
        for name, value in ensemble.settings().items()
        if name != "function" and value != defaults.get(name)
    }
    identity = json.dumps([experiment.seed, chosen, int(index), *purpose], sort_keys=True)
    return int.from_bytes(hashlib.sha256(identity.encode()).digest())


def generator(
    experiment: Experiment, ensemble: Ensemble, index: int, *purpose: str
) -> np.random.Generator:
    """The random numbers of one sample. Each `purpose` has a stream of its own."""
    return np.random.Generator(np.random.PCG64(seed_of(experiment, ensemble, index, *purpose)))


def draw(experiment: Experiment, ensemble: Ensemble, index: int) -> sp.csr_array:
    """The matrix of a sample."""
    return ensemble.sample(generator(experiment, ensemble, index))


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


def trial_matrices(
    experiment: Experiment, ensemble: Ensemble, count: int
) -> Iterator[sp.csr_array]:
    """Matrices to try an ensemble on. A draw that raises is left for the run to report."""
    for index in range(count):
        try:
            if isinstance(ensemble, Custom):
                matrix = trial_matrix(ensemble, index)
            else:
                matrix = draw(experiment, ensemble, index)
        except (Exception, SystemExit):
            continue
        yield matrix


def trial_operators(experiment: Experiment, ensemble: Ensemble, count: int) -> Iterator[Operator]:
    """The operators of the `trial_matrices`, less any that cannot be formed."""
    for matrix in trial_matrices(experiment, ensemble, count):
        try:
            operator = build_operator(matrix, ensemble.solved_as)
        except InputError:
            continue
        yield operator
