"""One sample of an experiment: seed → matrix → arrays, or at n = inf, seed → population."""

import hashlib
import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcavity import infinite
from dcavity.ensembles import Custom, Ensemble
from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.experiment.measure import Measurements
from dcavity.operators import Operator, build_operator
from dcavity.solvers import costs, solving
from dcavity.solvers.methods import METHODS
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request
from dcavity.variables import LN_RHO, asked_for

_TRIALS = 3  # samples to try, where one that works is enough
_LARGE_COMPONENT = 16  # nodes


def _entropy(experiment: Experiment, ensemble: Ensemble, index: int, *purpose: str) -> int:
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


def draw(experiment: Experiment, ensemble: Ensemble, index: int) -> sp.csr_array:
    """The matrix of a sample."""
    entropy = _entropy(experiment, ensemble, index)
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


def sample_fingerprint(experiment: Experiment, ensemble: Ensemble, index: int) -> int:
    """That of the sample's matrix. A population has none, so its seed stands in."""
    if ensemble.is_infinite:
        return _entropy(experiment, ensemble, index) % 2**53  # exact as a double, for netCDF
    return fingerprint(draw(experiment, ensemble, index))


def other_components(matrix: sp.csr_array, is_gram: bool) -> float:
    """The fraction of the nodes in large components that lie outside the largest one."""
    graph = matrix != 0
    if is_gram:
        graph = sp.block_array([[None, graph], [graph.T, None]])
    sizes = np.bincount(connected_components(graph, directed=False)[1][: matrix.shape[0]])
    large = sizes[sizes >= _LARGE_COMPONENT]
    return float(1 - large.max() / large.sum()) if large.size else 0.0


def solve_sample(
    experiment: Experiment,
    ensemble: Ensemble,
    index: int,
    *,
    measurements: Measurements | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> Arrays:
    """Everything that the store keeps of one sample. What depends on ε has it as first axis.

    A variable that has no meaning at this size is left out. `measurements` is the form that the
    user's function must keep to.
    """
    requests = [replace(each, threads=threads) for each in _requests(experiment, ensemble)]
    if ensemble.is_infinite:
        seed, limit = _entropy(experiment, ensemble, index), dict(experiment.limit)
        checksum = sample_fingerprint(experiment, ensemble, index)
        measured: Arrays = {}
        once: Arrays = {}
        solved: list[Arrays] = []
        for request in (replace(each, seed=seed) for each in requests):
            earlier = solved[0] if solved else None
            solved.append(
                infinite.solve_population(
                    ensemble, request, **limit, progress=progress, earlier=earlier
                )
            )
    else:
        matrix = draw(experiment, ensemble, index)
        operator, checksum = build_operator(matrix, ensemble.solved_as), fingerprint(matrix)
        measured = {}
        if experiment.measure:
            returned = measure(experiment, ensemble, index, matrix)
            measured = (measurements or Measurements.of(returned)[0]).values_of(returned)
        # Each sample needs probes of its own, or their noise would not average out.
        seed = experiment.seed << 96 | int(index) << 32 | checksum
        solved = [_solve(operator, replace(request, seed=seed), progress) for request in requests]
        once = {"matrix_size": np.array(operator.size, np.int64)}
        if experiment.diagonalizes_custom:
            once["other_components"] = np.array(other_components(matrix, operator.gram))

    curves, rest = solved[: len(experiment.epsilons)], solved[len(experiment.epsilons) :]
    once |= {"fingerprint": np.array(checksum, np.int64)} | (rest[0] if rest else {})
    sample = {}
    for name, variable in asked_for(experiment).items():
        if variable.follows_epsilon and curves and name in curves[0]:
            sample[name] = np.stack([each[name] for each in curves])
        elif not variable.follows_epsilon and name in once:
            sample[name] = once[name]
    return sample | measured


def _solve(operator: Operator, request: Request, progress: Progress | None) -> Arrays:
    arrays, attrs = solving.solve(operator, request, progress)
    if request.lam.size:
        arrays["solved_by"] = np.full(request.lam.size, METHODS.index(attrs["method"]), np.int8)
        arrays.setdefault("rho_stderr", 0 * arrays["rho"])
    return arrays


def _requests(experiment: Experiment, ensemble: Ensemble) -> list[Request]:
    """One for each ε, and a last one for what does not depend on ε."""
    requests = [experiment.request(epsilon) for epsilon in experiment.epsilons]
    asked = {name: getattr(experiment, name) for name in ("diagonalize", "peaks", "extremes")}
    if (asked := {name: v for name, v in asked.items() if v}) and not ensemble.is_infinite:
        requests.append(Request(method=experiment.method, **asked))
    return [replace(request, is_one_off=False) for request in requests]


def measure(experiment: Experiment, ensemble: Ensemble, index: int, matrix: sp.csr_array) -> Any:
    """What the user's function returns for a sample. It gets a copy, which it may change."""
    rng = np.random.Generator(np.random.PCG64(_entropy(experiment, ensemble, index, "measure")))
    return experiment.resolve_measure()(matrix.copy(), rng)


def trial_measurements(experiment: Experiment) -> Measurements:
    """Learn what the user's function returns, from a sample of the smallest matrices."""
    if not experiment.measure:
        return Measurements()
    experiment.resolve_measure()
    finite = [each for _, each in experiment.ensemble.points() if not each.is_infinite]
    smallest, errors = min(finite, key=lambda each: each.footprint()), []
    for index in range(_TRIALS):
        try:
            returned = measure(experiment, smallest, index, draw(experiment, smallest, index))
        except (Exception, SystemExit) as error:
            errors.append(error)
        else:
            return Measurements.of(returned)[0]
    raise InputError(
        f"measure = {experiment.measure!r} cannot be tried: each of the first {_TRIALS} samples "
        f"fails, the first with {type(errors[0]).__name__}: {errors[0]}"
    ) from errors[0]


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
        for operator in trial_operators(experiment, ensemble, _TRIALS):
            return operator
        try:
            return build_operator(draw(experiment, ensemble, 0), ensemble.solved_as)
        except Exception as error:
            raise InputError(f"no trial sample can be drawn: {error}") from error

    requests = _requests(experiment, ensemble)
    if ensemble.is_infinite:
        limit, size = dict(experiment.limit), 0
        parts = [
            infinite.population_cost(ensemble, request, **limit, is_first=not k)
            for k, request in enumerate(requests)
        ]
    else:
        kind = ensemble.solved_as if "gram" in ensemble.solved_as else "matrix"
        outline = Outline(*ensemble.footprint(), kind, first_sample)
        parts = [solving.cost(outline, request) for request in requests]
        size = outline.nodes + outline.entries
    if math.isinf(sum(cost.seconds for cost in parts)):
        raise InputError(
            f"method = {experiment.method!r} cannot solve these matrices as asked: ε is too small "
            "for it, or too many local densities are needed. Try method = 'auto'."
        )
    per_point = 5 + 3 * experiment.resolvent
    per_point += experiment.localization * (experiment.max_degree + 3 + LN_RHO.size)
    results = 16 * per_point * experiment.grid.points * len(experiment.epsilons)
    memory = 40 * size + max((cost.memory for cost in parts), default=0) + results
    drawing = costs.DRAW + costs.DRAW_ITEM * size
    return Cost(drawing + sum(cost.seconds for cost in parts), memory)


def warm_up(experiment: Experiment) -> None:
    """Do now what only the first sample would: import the user's functions, compile kernels."""
    points = [ensemble for _, ensemble in experiment.ensemble.points()]
    if experiment.measure:
        experiment.resolve_measure()
    for ensemble in points:
        if isinstance(ensemble, Custom):
            ensemble.resolve()
    triangle = build_operator(1 - np.eye(3))
    for ensemble in {each.is_infinite: each for each in points}.values():
        for request in _requests(experiment, ensemble):
            small = replace(request, lam=request.lam[:1], epsilon=1.0, peak_epsilon=1.0)
            if ensemble.is_infinite:
                infinite.solve_population(ensemble, small, population=100, sweeps=40, progress=None)
            else:
                solving.solve(triangle, small)
