"""Every variable that a result can hold. One row of `TABLE` says all that is known about it.

A row says what asks for the variable and what computes it, how it is stored and averaged, which
doubts bear on it, and how it is drawn. What a user's `measure` returns gets rows of the same kind.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

# The centres of the bins of ln ρ_i. They are the same for every matrix, so that histograms can be
# averaged. The two outer bins also collect all that lies beyond them.
LN_RHO_STEP = 0.5
LN_RHO = LN_RHO_STEP * np.arange(-96, 64) + LN_RHO_STEP / 2

# The kinds of sample. Each has a class in `dcavity.sample`.
MATRIX, POPULATION, PLANE = "matrix", "population", "plane"


class Option(StrEnum):
    """What an experiment can turn on. `Experiment.options` says which are on."""

    # Each of these is a computation of its own, and is named like its setting.
    GRID = "grid"
    DIAGONALIZE = "diagonalize"
    PEAKS = "peaks"
    EXTREMES = "extremes"
    EIGENSTATES = "eigenstates"
    MEASURE = "measure"
    # These add to what such a computation gives.
    RESOLVENT = "resolvent"
    LOCALIZATION = "localization"
    LOCAL = "local"
    AUTO = "method = 'auto'"
    NOISE = "method = 'lanczos' or 'auto'"
    CUSTOM = "the levels of a custom ensemble"


class Level(NamedTuple):
    """A horizontal line that tells the reader of a figure what a value means."""

    value: float
    dashes: str = "-"
    label: str = ""


@dataclass(frozen=True)
class Look:
    """How a variable is drawn."""

    label: str = ""  # on its axis, with mathematics between dollar signs; by default its name
    from_zero: bool = False  # it is never negative, so its axis and its error bands end at 0
    is_signed: bool = False  # so it has no logarithmic axis
    has_spikes: bool = False  # beside a Dirac peak it may be tall enough to flatten the rest
    has_noise_floor: bool = False  # outside the spectrum it is zero within the solver's tolerance
    levels: tuple[Level, ...] = ()
    pooled: str = ""  # a dimension that a figure averages over, as well as over the samples
    is_in_overview: bool = False  # it has a panel in the figure of `infinite_size_density`
    priority: int = 0  # of a result without a density, the variable with the highest is drawn


@dataclass(frozen=True)
class Variable:
    """An array of results. Two rows are equal if their arrays are stored alike.

    Attributes
    ----------
    name, meaning
        Its name in a Dataset, and its ``long_name``.
    dims
        Its dimensions for one sample at one ε.
    source
        The computation that gives it, or None if it describes the sample itself. What the grid
        gives follows ε.
    needs
        A further option, without which the source leaves it out.
    kinds
        The kinds of sample whose stores hold it. There are none if an analysis derives it.
    dtype, fill
        Its type, and what a store holds for a sample that is not done.
    is_optional
        Whether stores of earlier releases may lack it. It then leaves its name to a user's
        variable or parameter that has the same.
    has_mean
        False if it describes single samples, and cannot be averaged.
    has_shared_error
        Whether a sample's own error is a bias that all samples share, so that no mean lowers it.
    is_from_eigenvalues
        Whether stored eigenvalues give it too, so that figures and tables can compare the two.
    is_blank_at_fill
        Whether an integer at its fill value stands for NaN in a sample that is done.
    doubts
        The kinds of `Finding` that bear on it alone, or on few other variables.
    look
        How it is drawn.
    """

    name: str
    meaning: str = field(compare=False)
    dims: tuple[str, ...] = ()
    source: Option | None = None
    needs: Option | None = field(default=None, compare=False)
    kinds: tuple[str, ...] = field(default=(MATRIX, POPULATION), compare=False)
    dtype: str = "float64"
    fill: float = field(default=math.nan, compare=False)
    is_optional: bool = field(default=False, compare=False)
    has_mean: bool = field(default=True, compare=False)
    has_shared_error: bool = field(default=False, compare=False)
    is_from_eigenvalues: bool = field(default=False, compare=False)
    is_blank_at_fill: bool = field(default=False, compare=False)
    doubts: tuple[str, ...] = field(default=(), compare=False)
    look: Look = field(default=Look(), compare=False)

    @classmethod
    def measured(cls, name: str, dims: tuple[str, ...]) -> Self:
        """The row of a variable that a user's function returns."""
        return cls(name, name, dims, Option.MEASURE)

    @property
    def is_measured(self) -> bool:
        """Whether a user's function gives it, so that its name says nothing of its meaning."""
        return self.source is Option.MEASURE

    @property
    def follows_epsilon(self) -> bool:
        return self.source is Option.GRID

    @property
    def is_solved(self) -> bool:
        """Whether the experiment's `method` computes it."""
        return self.source in (Option.GRID, Option.PEAKS)

    @property
    def is_padded(self) -> bool:
        """Whether a sample may be too short for its last dimension, and ends in NaN."""
        return self.source is Option.DIAGONALIZE and "index" in self.dims

    @property
    def stored_dims(self) -> tuple[str, ...]:
        """The variable's dimensions in a store, after those of the swept parameters."""
        return ("epsilon", "sample", *self.dims) if self.follows_epsilon else ("sample", *self.dims)

    @property
    def options(self) -> set[Option]:
        """What must be turned on for a store to hold it."""
        return {option for option in (self.source, self.needs) if option}

    def error(self, meaning: str = "", **changes: Any) -> Self:
        """The row of the standard error that one sample has of its own."""
        meaning = meaning or f"standard error of the {self.meaning}"
        name, look = f"{self.name}_stderr", Look()
        return replace(self, name=name, meaning=meaning, has_mean=False, look=look, **changes)


_UNSETTLED = ("few_members", "drifting")
_curve = partial(Variable, dims=("lam",), source=Option.GRID, doubts=_UNSETTLED)
_of_resolvent = partial(_curve, needs=Option.RESOLVENT, is_from_eigenvalues=True)
_of_localization = partial(_curve, needs=Option.LOCALIZATION)
_of_population = partial(_of_localization, kinds=(POPULATION,))
_of_nodes = partial(_curve, dims=("node", "lam"), needs=Option.LOCAL)
_extreme = partial(Variable, dims=("rank",), source=Option.EXTREMES, doubts=("extremes",))
_of_states = partial(
    Variable, dims=("at", "state"), source=Option.EIGENSTATES, doubts=("eigenstates",)
)
_NOT_NORMAL = ("non_normal", "sensitive")
_in_plane = partial(Variable, kinds=(PLANE,), doubts=_NOT_NORMAL)
_in_cells = partial(_in_plane, dims=("lam_imag", "lam"), source=Option.GRID)
_complex = partial(_in_plane, dims=("index",), source=Option.DIAGONALIZE)
_rightmost = partial(_extreme, kinds=(PLANE,), doubts=("extremes", *_NOT_NORMAL))
_fractal = partial(_of_states, dims=("at", "q"), kinds=())
_of_dimension = partial(Look, levels=(Level(0, ":", "localised"), Level(1, "--", "ergodic")))
_ALL_KINDS = (MATRIX, POPULATION, PLANE)
_density = partial(Look, from_zero=True, has_spikes=True)
_FLAG: dict[str, Any] = {"dtype": "bool", "fill": False}
_CHOICE: dict[str, Any] = {"meaning": "the method that auto chose", "needs": Option.AUTO}
_CHOICE |= {"dtype": "int8", "fill": -1, "has_mean": False}

_RHO = _curve(
    "rho",
    "spectral density",
    doubts=(*_UNSETTLED, "localized", "unweighed", "grid"),
    is_from_eigenvalues=True,
    look=_density(r"$\rho(\lambda)$", has_noise_floor=True, is_in_overview=True),
)
_GROWTH = _of_population(
    "growth",
    "growth rate of small imaginary parts",
    doubts=(),
    has_shared_error=True,
    look=Look("growth rate", is_signed=True, levels=(Level(0),), is_in_overview=True),
)
_TRANSFER = _of_population(
    "transfer_eigenvalue",
    "transfer eigenvalue",
    doubts=("unresolved", "no_states"),
    look=Look(r"transfer eigenvalue $\Lambda$", levels=(Level(1),), is_in_overview=True),
)

_ROWS = (
    _RHO,
    _RHO.error(needs=Option.NOISE),
    _of_nodes("rho_local", "local spectral density"),
    _of_nodes("green_real_local", "real part of the diagonal of the resolvent"),
    _curve("converged", "whether the point was solved", **_FLAG),
    _curve("sweeps", "cavity sweeps or Lanczos steps", dtype="int32", fill=0),
    Variable(
        "eigenvalues",
        "eigenvalues in ascending order",
        ("index",),
        Option.DIAGONALIZE,
        look=Look(priority=1),
    ),
    Variable(
        "other_components",
        "fraction of the nodes in large components beside the largest",
        source=Option.DIAGONALIZE,
        needs=Option.CUSTOM,
        is_optional=True,
    ),
    Variable(
        "foreign_levels",
        "fraction of the eigenvalues that are single levels of small components",
        needs=Option.CUSTOM,
        kinds=(MATRIX,),
        is_optional=True,
    ),
    Variable(
        "peak_weight",
        "Dirac peak weight",
        ("peak",),
        Option.PEAKS,
        doubts=("peaks",),
        look=Look("weight of the Dirac peak", from_zero=True, priority=2),
    ),
    _extreme("lowest", "lowest eigenvalues", look=Look("lowest eigenvalues")),
    _extreme("highest", "highest eigenvalues", look=Look("highest eigenvalues", priority=3)),
    _extreme(
        "lowest_ipr", "IPR of the lowest eigenvectors", look=Look("IPR of the lowest eigenvectors")
    ),
    _extreme(
        "highest_ipr",
        "IPR of the highest eigenvectors",
        look=Look("IPR of the highest eigenvectors"),
    ),
    _of_resolvent(
        "green_real",
        "real part of the mean diagonal of the resolvent",
        look=Look(r"$\mathrm{Re}\,G(\lambda)$", is_signed=True, has_spikes=True),
    ),
    _of_resolvent(
        "log_det", "mean of ln |z − λ_k|", look=Look(r"$\ln|\det(z - A)|\,/\,N$", is_signed=True)
    ),
    _of_resolvent(
        "integrated",
        "fraction of the eigenvalues below λ",
        look=Look(r"fraction of the eigenvalues below $\lambda$", from_zero=True),
    ),
    _of_localization(
        "rho_typical",
        "typical density",
        look=_density(r"$\rho_\mathrm{typ}(\lambda)$", is_in_overview=True),
    ),
    _of_localization(
        "ipr",
        "inverse participation ratio",
        doubts=(*_UNSETTLED, "level_spacing"),
        look=_density("inverse participation ratio", is_in_overview=True),
    ),
    _of_localization(
        "ipr_void",
        "whether no state lies within about ε, so that ipr means nothing",
        is_optional=True,
        **_FLAG,
    ),
    _of_localization(
        "rho_by_degree",
        "density on the nodes of each degree",
        dims=("degree", "lam"),
        look=_density(r"$\rho_k(\lambda)$", has_noise_floor=True),
    ),
    _of_localization(
        "ln_rho_histogram",
        "fraction of the nodes in each bin of ln ρ_i",
        dims=("ln_rho", "lam"),
        is_optional=True,
        look=Look("fraction of the nodes in a bin", from_zero=True),
    ),
    _GROWTH,
    _GROWTH.error("standard error of the growth rate"),
    _TRANSFER,
    _TRANSFER.error("standard error of Λ"),
    _of_population("has_states", "whether the population met a state", **_FLAG),
    _of_population("unresolved", "whether Λ has not converged", **_FLAG),
    _of_population("few_members", "whether a few members carry a mean", needs=None, **_FLAG),
    _of_population("drifting", "whether the population has not settled", needs=None, **_FLAG),
    _curve("solved_by", **_CHOICE),
    Variable(
        "matrix_size",
        "number of the sample's eigenvalues",
        needs=Option.RESOLVENT,
        dtype="int64",
        fill=0,
        is_blank_at_fill=True,  # at n = inf
    ),
    _of_states("energy", "eigenvalues nearest to each energy", look=Look("energy")),
    _of_states("vector", "eigenvector", dims=("at", "state", "node"), kinds=()),
    _of_states(
        "vector_moment",
        "sum of |ψ_i|^2q over the nodes",
        dims=("at", "state", "q"),
        look=Look(r"$\sum_i |\psi_i|^{2q}$", from_zero=True, pooled="state"),
    ),
    _of_states(
        "vector_entropy",
        "entropy of the eigenvector",
        look=Look("entropy of the eigenvector", from_zero=True, pooled="state"),
    ),
    _in_cells(
        "rho",
        "fraction of the eigenvalues in a cell, over its area",
        is_from_eigenvalues=True,
        look=Look(r"$\rho(\lambda)$", from_zero=True),
    ),
    _in_cells("converged", "whether the cell was solved", **_FLAG),
    _in_cells("sweeps", "cavity sweeps", dtype="int32", fill=0),
    _in_cells("solved_by", **_CHOICE),
    _complex(
        "eigenvalues", "real parts of the eigenvalues, in ascending order", look=Look(priority=1)
    ),
    _complex("eigenvalues_imag", "imaginary parts of the eigenvalues"),
    _rightmost("rightmost", "largest real parts", look=Look("largest real part", priority=3)),
    _rightmost(
        "rightmost_imag",
        "imaginary parts of the rightmost eigenvalues",
        look=Look("imaginary part of the rightmost eigenvalue"),
    ),
    Variable(
        "fingerprint", "checksum of the sample's matrix", kinds=_ALL_KINDS, dtype="int64", fill=-1
    ),
    Variable("done", "whether the sample is stored", kinds=_ALL_KINDS, **_FLAG),
    _fractal(
        "fractal_dimension", "fractal dimension", look=_of_dimension("fractal dimension $D_q$")
    ),
    _fractal(
        "fractal_slope",
        "fractal dimension between two sizes",
        dims=("at", "q", "n_between"),
        look=_of_dimension("$D_q$ between two sizes"),
    ),
    Variable(
        "gap_ratio",
        "mean ratio of successive gaps",
        ("lam",),
        Option.DIAGONALIZE,
        kinds=(),
        doubts=("components", "degenerate"),
        # Atas, Bogomolny, Giraud and Roux, Phys. Rev. Lett. 110, 084101 (2013)
        look=Look(
            r"gap ratio $\langle r \rangle$",
            levels=(
                Level(2 * math.log(2) - 1, ":", "localised"),
                Level(0.5307, "--", "extended, real"),
                Level(0.5996, "-.", "extended, complex"),
            ),
        ),
    ),
)
# Each mean over a population has an error of its own, which the scatter of a few can miss.
_ERRORS_OF_POPULATIONS = tuple(
    row.error(kinds=(POPULATION,), is_optional=True)
    for row in _ROWS
    if row.follows_epsilon and row.kinds == (MATRIX, POPULATION)
    if row.dtype == "float64" and row.has_mean
)
TABLE = (*_ROWS, *_ERRORS_OF_POPULATIONS)


def variable_named(name: str, kind: str = MATRIX) -> Variable | None:
    """The package's variable of this name. `kind` decides if several kinds of sample have one."""
    rows = [row for row in TABLE if row.name == name]
    return next((row for row in rows if kind in row.kinds), rows[0] if rows else None)


def stored_with(options: set[Option], kinds: Collection[str]) -> dict[str, Variable]:
    """The package's variables in a new store, by name, for these options and kinds of sample."""
    stored: dict[str, Variable] = {}
    for row in TABLE:
        if row.options <= options and any(kind in kinds for kind in row.kinds):
            stored.setdefault(row.name, row)
    return stored
