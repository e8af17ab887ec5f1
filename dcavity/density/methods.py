"""Each method's result, as the variables of a Dataset."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits
from xarray.indexes import PandasIndex

from dcavity.operators import Operator
from dcavity.solvers import exact
from dcavity.solvers.cavity import solve_cavity
from dcavity.solvers.lanczos import TRUNCATION, Progress, local_lanczos, solve_lanczos

METHODS = ("cavity", "lanczos", "exact")

# Every variable that `spectral_density` can return: its dimensions and its meaning.
VARIABLES = {
    "rho": (("lam",), "spectral density"),
    "rho_stderr": (("lam",), "standard error of the spectral density"),
    "rho_local": (("node", "lam"), "local spectral density"),
    "converged": (("lam",), "whether the iteration converged"),
    "sweeps": (("lam",), "cavity sweeps or Lanczos steps"),
    "eigenvalues": (("index",), "eigenvalues in ascending order"),
}

Arrays = dict[str, Any]


def by_cavity(
    operator: Operator, lam: np.ndarray, epsilon: float, nodes: np.ndarray | None, **options: Any
) -> Arrays:
    found = solve_cavity(operator, lam, epsilon, nodes=nodes, **options)
    local = None if nodes is None else found.local
    return {
        "rho": found.rho,
        "rho_local": local,
        "converged": found.converged,
        "sweeps": found.sweeps,
    }


def by_diagonalisation(
    operator: Operator,
    lam: np.ndarray,
    epsilon: float,
    nodes: np.ndarray | None,
    threads: int | None,
) -> Arrays:
    local = None
    with threadpool_limits(threads):
        if nodes is None:
            eigenvalues = exact.eigenvalues(operator)
        else:
            eigenvalues, vectors = exact.eigenpairs(operator)
            weights, local = np.abs(vectors[nodes]) ** 2, np.empty((len(nodes), len(lam)))
            for start in range(0, len(lam), 256):
                distance = (lam[start : start + 256] - eigenvalues[:, None]) / epsilon
                local[:, start : start + 256] = (
                    weights @ (1 / (1 + distance**2)) / (np.pi * epsilon)
                )
    return {
        "rho": exact.broaden(eigenvalues, lam, epsilon),
        "rho_local": local,
        "converged": np.ones(len(lam), bool),
        "sweeps": np.zeros(len(lam), np.int32),
        "eigenvalues": eigenvalues,
    }


def by_lanczos(
    operator: Operator,
    lam: np.ndarray,
    epsilon: float,
    nodes: np.ndarray | None,
    *,
    seed: int,
    probes: int | None,
    max_steps: int | None,
    progress: Progress | None,
) -> Arrays:
    local, steps = None, np.zeros(len(lam), np.int32)
    if nodes is not None:
        local, steps = local_lanczos(
            operator, nodes, lam, epsilon, max_steps=max_steps, progress=progress
        )
    if local is not None and len(local) == operator.size:  # All nodes together need no probes.
        rho = local.mean(axis=0)
        stderr = TRUNCATION * rho
    else:
        found = solve_lanczos(
            operator, lam, epsilon, seed=seed, probes=probes, max_steps=max_steps, progress=progress
        )
        rho, stderr, steps = found.rho, found.stderr, np.maximum(steps, found.steps)
    failed = np.isnan(rho if local is None else rho + local.sum(axis=0))
    for values in (rho, stderr) if local is None else (rho, stderr, local):
        values[..., failed] = np.nan
    return {
        "rho": rho,
        "rho_stderr": stderr,
        "rho_local": local,
        "converged": ~failed,
        "sweeps": steps,
    }


def to_dataset(arrays: Arrays, coords: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """Label the arrays that a method returned."""
    variables = {
        name: xr.Variable(dims, arrays[name], {"long_name": meaning}, fastpath=True)
        for name, (dims, meaning) in VARIABLES.items()
        if arrays.get(name) is not None
    }
    # The Dataset constructor would align the variables first, which a small solve would notice.
    indexes = {
        name: PandasIndex(pd.Index(values, copy=False), name, coord_dtype=values.dtype)
        for name, values in coords.items()
        if name != "epsilon"
    }
    labels = {name: index.create_variables()[name] for name, index in indexes.items()}
    labels["epsilon"] = xr.Variable((), np.array(coords["epsilon"]), fastpath=True)
    result = xr.Coordinates(variables | labels, indexes).to_dataset().reset_coords(variables)
    result.attrs = attrs
    return result
