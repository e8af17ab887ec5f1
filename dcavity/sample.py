"""One sample of an experiment: seed → matrix → arrays."""

import hashlib
import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dcavity.ensembles import Custom, Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.operators import Operator, build_operator
from dcavity.solvers import solving
from dcavity.solvers.methods import METHODS
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request
from dcavity.variables import LN_RHO, VARIABLES, asked_for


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


def solve_sample(
    experiment: Experiment,
    ensemble: Ensemble,
    index: int,
    *,
    threads: int = 1,
    progress: Progress | None = None,
) -> Arrays:
    """Everything that the store keeps of one sample. What depends on ε has it as first axis."""
    matrix = draw(experiment, ensemble, index)
    operator = build_operator(matrix, ensemble.solved_as)
    checksum = fingerprint(matrix)
    found = []
    for request in _requests(experiment):
        # Each sample needs probes of its own, or their noise would not average out.
        seed = experiment.seed << 96 | int(index) << 32 | checksum
        arrays, attrs = solving.solve(
            operator, replace(request, seed=seed, threads=threads), progress
        )
        if request.lam.size:
            arrays["solved_by"] = np.full(request.lam.size, METHODS.index(attrs["method"]), np.int8)
            arrays.setdefault("rho_stderr", 0 * arrays["rho"])
        found.append(arrays)
    curves = found[: len(experiment.epsilons)]
    sample = {"fingerprint": np.array(checksum, np.int64)}
    if experiment.resolvent:
        sample["matrix_size"] = np.array(operator.size, np.int64)
    for name in asked_for(experiment).keys() - {*sample, "done"}:
        if not VARIABLES[name].follows_epsilon:
            sample[name] = found[-1][name]
        elif curves:
            sample[name] = np.stack([each[name] for each in curves])
    return sample


def _requests(experiment: Experiment) -> list[Request]:
    """One for each ε, and a last one for what does not depend on ε."""
    requests = [experiment.request(epsilon) for epsilon in experiment.epsilons]
    if experiment.diagonalize or experiment.peaks:
        method, diagonalize = experiment.method, experiment.diagonalize
        requests.append(Request(method=method, diagonalize=diagonalize, peaks=experiment.peaks))
    return [replace(request, is_one_off=False) for request in requests]


def trial_operators(experiment: Experiment, ensemble: Ensemble, count: int) -> Iterator[Operator]:
    """Those of the first samples. One that raises is left for the run to report."""
    for index in range(count):
        try:
            operator = build_operator(draw(experiment, ensemble, index), ensemble.solved_as)
        except (Exception, SystemExit):
            continue
        yield operator


def sample_cost(experiment: Experiment, ensemble: Ensemble) -> Cost:
    """A rough time for one sample, the same on every machine, and the most bytes that it needs
    beyond the interpreter and its libraries."""

    def first_sample() -> Operator:
        for operator in trial_operators(experiment, ensemble, 3):
            return operator
        try:
            return build_operator(draw(experiment, ensemble, 0), ensemble.solved_as)
        except Exception as error:
            raise InputError(f"no trial sample can be drawn: {error}") from error

    kind = ensemble.solved_as if "gram" in ensemble.solved_as else "matrix"
    outline = Outline(*ensemble.footprint(), kind, first_sample)
    costs = [solving.cost(outline, request) for request in _requests(experiment)]
    if math.isinf(sum(cost.seconds for cost in costs)):
        raise InputError(
            f"method = {experiment.method!r} cannot solve these matrices as asked: ε is too small "
            "for it, or too many local densities are needed. Try method = 'auto'."
        )
    per_point = 5 + 3 * experiment.resolvent
    per_point += experiment.localization * (experiment.max_degree + 3 + LN_RHO.size)
    results = 16 * per_point * experiment.grid.points * len(experiment.epsilons)
    memory = 40 * (outline.nodes + outline.entries) + max(cost.memory for cost in costs) + results
    drawing = 1e-3 + 1e-7 * (outline.nodes + outline.entries)
    return Cost(drawing + sum(cost.seconds for cost in costs), memory)


def warm_up(experiment: Experiment) -> None:
    """Do now what only the first sample would: import the user's function, compile the kernel."""
    for _, ensemble in experiment.ensemble.points():
        if isinstance(ensemble, Custom):
            ensemble.resolve()
    triangle = build_operator(1 - np.eye(3))
    for request in _requests(experiment):
        solving.solve(
            triangle, replace(request, lam=request.lam[:1], epsilon=1.0, peak_epsilon=1.0)
        )
