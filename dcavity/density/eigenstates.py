"""`eigenstates`: the eigenvalues nearest to given energies, with their vectors and moments."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dcavity.density.inputs import as_operator
from dcavity.density.spectrum import checked_request
from dcavity.diagnostics import findings, surprises
from dcavity.diagnostics.findings import Finding
from dcavity.experiment.eigenstates import Eigenstates
from dcavity.results import build
from dcavity.solvers import eigenstates as solver
from dcavity.solvers.request import Arrays


def eigenstates(
    matrix: Any,
    at: ArrayLike = 0.0,
    count: int = 32,
    *,
    q: ArrayLike = (0.5, 2, 3),
    operator: str = "matrix",
    symmetrize: str | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Find the eigenvalues nearest to each given energy, and their eigenvectors.

    Small matrices are diagonalised. Large ones are solved by shift-invert, and a count of the
    eigenvalues proves that no level was missed. Every residual is checked.

    Parameters
    ----------
    matrix
        Anything that `spectral_density` takes. It is never modified.
    at : float or list of float
        The energies. They may be eigenvalues themselves, or lie outside the spectrum.
    count : int
        The number of states for each energy. Each copy of a degenerate level counts as one.
    q : float or list of float
        The positive orders of the moments Σ |ψ_i|^2q. The inverse participation ratio has q = 2.
    operator, symmetrize
        As for `spectral_density`.
    seed : int
        Seeds the vectors from which the iteration starts. Beyond rounding, it changes only the
        basis that is chosen in a degenerate level.

    Returns
    -------
    xarray.Dataset
        `energy` along `at` and `state`, in ascending order; the unit `vector` along `node` too;
        `vector_moment` along `q`; and `vector_entropy`, which is −Σ |ψ_i|² ln |ψ_i|². The last two
        are NaN for a degenerate level. All are NaN for states beyond the size of the matrix, and
        for those that could not be resolved. The attributes `degenerate` and `unresolved` count
        such states, and `method` is "exact" or "shift-invert".

    Warns
    -----
    AccuracyWarning
        If states could not be resolved, or if rounding hides a moment with a small q.

    Examples
    --------
    >>> path = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> ds = eigenstates(path, at=2, count=1)
    >>> ds.energy.values.round(3), ds.vector_moment.sel(q=2).values.round(3)
    (array([[1.414]]), array([[0.375]]))
    """
    wanted = Eigenstates(at=_as_plain(at), count=count, q=_as_plain(q))
    checked_request(operator, None, seed=seed)
    built, labels = as_operator(matrix, operator, symmetrize)

    arrays = solver.solve(built, wanted.at, wanted.count, wanted.q, int(seed), vectors=True)
    is_found = ~np.isnan(arrays["energy"][:, : built.size])
    attrs = {
        "method": solver.method(built, wanted.count),
        "operator": operator,
        "size": built.size,
        "seed": int(seed),
        "degenerate": int(is_found.sum() - np.isfinite(arrays["vector_entropy"]).sum()),
        "unresolved": int((~is_found).sum()),
    }
    said = _doubts(arrays, built.size, np.array(wanted.q))
    if said:
        attrs[findings.ATTRIBUTE] = findings.to_json(said)
    findings.warn(surprises.of_operator(built, operator) + said)
    nodes = np.arange(built.size) if labels is None else labels
    coordinates: dict[str, Any] = wanted.labels() | {"node": nodes}
    return build(arrays, None, attrs=attrs, parameters={}, **coordinates)


def _as_plain(values: Any) -> Any:
    """The numbers in a coordinate or a column, such as the energies of an earlier result."""
    return values.to_numpy() if hasattr(values, "to_numpy") else values


def _doubts(arrays: Arrays, size: int, q: np.ndarray) -> list[Finding]:
    """What is NaN although it exists. States beyond the matrix's size are no failure."""
    said, is_lost = [], np.isnan(arrays["energy"][:, :size])
    if is_lost.any():
        message = (
            f"{is_lost.sum():,} of {is_lost.size:,} eigenstates could not be resolved, and are "
            "NaN. This happens where huge entries round the levels away. Remove those nodes or "
            "lower their entries."
        )
        said.append(Finding("eigenstates", message))
    is_noise = np.isnan(arrays["vector_moment"]) & np.isfinite(arrays["vector_entropy"])[..., None]
    if is_noise.any():
        message = (
            f"The moments of {is_noise.any(axis=2).sum():,} states are NaN up to "
            f"q = {q[is_noise.any(axis=(0, 1))].max():g}, because rounding in the tails of their "
            "vectors could change them by over 1 %. Choose a larger q."
        )
        said.append(Finding("moments", message))
    return said
