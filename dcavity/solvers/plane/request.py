"""What is asked of a matrix in the complex plane."""

from dataclasses import dataclass, field

import numpy as np

from dcavity.solvers.request import Request

METHODS = ("cavity", "exact", "auto")


@dataclass(frozen=True, kw_only=True, eq=False)
class PlaneRequest:
    """What to compute for one matrix at one η. Empty grids ask for no density."""

    lam: np.ndarray = field(default_factory=lambda: np.empty(0))
    lam_imag: np.ndarray = field(default_factory=lambda: np.empty(0))
    epsilon: float = 0.0  # the regulariser η, where 0 is the limit
    method: str = "cavity"
    engine: str = "numba"
    tol: float = 1e-6
    max_sweeps: int | None = None
    diagonalize: bool = False
    extremes: int = 0
    seed: int = 0
    threads: int | None = 1  # None leaves the number to the method

    def __post_init__(self) -> None:
        # These take the same values as on the real axis, and get the same refusals.
        shared = "epsilon", "engine", "tol", "max_sweeps", "extremes", "seed", "threads"
        Request(**{name: getattr(self, name) for name in shared})
        for name in ("lam", "lam_imag"):
            object.__setattr__(self, name, np.array(getattr(self, name), float, ndmin=1))

    @property
    def cells(self) -> int:
        """The number of cells in which the density is wanted."""
        return self.lam.size * self.lam_imag.size


def refusal(request: PlaneRequest) -> str:
    """Why no matrix could answer this request. Empty if one can."""
    if request.method not in METHODS:
        return (
            f"method = {request.method!r} does not work in the complex plane. "
            f"Choose from: {', '.join(METHODS)}."
        )
    if not (request.lam.size or request.lam_imag.size):
        return ""
    for part, grid in (("real", request.lam), ("imaginary", request.lam_imag)):
        if grid.ndim != 1 or not np.isfinite(grid).all():
            return f"the grid of {part} parts must be a one-dimensional array of finite numbers."
        if grid.size < 2:
            return (
                f"the grid of {part} parts needs two points or more, because the cells of the "
                "plane reach halfway from each point to the next."
            )
        if np.unique(grid).size < grid.size:
            return f"the grid of {part} parts lists a value twice, which leaves a cell no area."
    return ""
