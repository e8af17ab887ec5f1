"""Every variable that a result can hold: its dimensions, type and meaning, and what asks for it."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

# The centres of the bins of ln ρ_i. They are the same for every matrix, so that histograms can be
# averaged. The two outer bins also collect all that lies beyond them.
LN_RHO_STEP = 0.5
LN_RHO = LN_RHO_STEP * np.arange(-96, 64) + LN_RHO_STEP / 2


@dataclass(frozen=True)
class Variable:
    """An array of results, with the dimensions that it has for one matrix at one ε."""

    dims: tuple[str, ...]
    meaning: str
    option: str | None = None  # the setting that asks for it, if it is not always there
    dtype: str = "float64"
    fill: float = field(default=math.nan, compare=False)  # stored for a sample that is not done
    in_limit_only: bool = False  # empty at a finite n

    @property
    def is_measured(self) -> bool:
        """Whether a user's function gives it, so that its name says nothing of its meaning."""
        return self.option == "measure"

    @property
    def stored_dims(self) -> tuple[str, ...]:
        """Its dimensions in a store, after those of the swept parameters."""
        return ("epsilon", "sample", *self.dims) if self.follows_epsilon else ("sample", *self.dims)

    @property
    def follows_epsilon(self) -> bool:
        return "lam" in self.dims and not self.is_measured


_LAM = ("lam",)
_of_population = partial(Variable, _LAM, in_limit_only=True)
_flag_of_population = partial(_of_population, dtype="bool", fill=False)
VARIABLES = {
    "rho": Variable(_LAM, "spectral density"),
    "rho_stderr": Variable(_LAM, "standard error of the spectral density", "is_noisy"),
    "rho_local": Variable(("node", "lam"), "local spectral density", "local"),
    "green_real_local": Variable(
        ("node", "lam"), "real part of the diagonal of the resolvent", "local"
    ),
    "converged": Variable(_LAM, "whether the point was solved", None, "bool", False),
    "sweeps": Variable(_LAM, "cavity sweeps or Lanczos steps", None, "int32", 0),
    "eigenvalues": Variable(("index",), "eigenvalues in ascending order", "diagonalize"),
    "other_components": Variable(
        (), "fraction of the nodes in large components beside the largest", "diagonalizes_custom"
    ),
    "peak_weight": Variable(("peak",), "Dirac peak weight", "peaks"),
    "lowest": Variable(("rank",), "lowest eigenvalues", "extremes"),
    "highest": Variable(("rank",), "highest eigenvalues", "extremes"),
    "lowest_ipr": Variable(("rank",), "IPR of the lowest eigenvectors", "extremes"),
    "highest_ipr": Variable(("rank",), "IPR of the highest eigenvectors", "extremes"),
    "green_real": Variable(_LAM, "real part of the mean diagonal of the resolvent", "resolvent"),
    "log_det": Variable(_LAM, "mean of ln |z − λ_k|", "resolvent"),
    "integrated": Variable(_LAM, "fraction of the eigenvalues below λ", "resolvent"),
    "rho_typical": Variable(_LAM, "typical density", "localization"),
    "ipr": Variable(_LAM, "inverse participation ratio", "localization"),
    "rho_by_degree": Variable(
        ("degree", "lam"), "density on the nodes of each degree", "localization"
    ),
    "ln_rho_histogram": Variable(
        ("ln_rho", "lam"), "fraction of the nodes in each bin of ln ρ_i", "localization"
    ),
    "growth": _of_population("growth rate of small imaginary parts", "localization"),
    "growth_stderr": _of_population("standard error of the growth rate", "localization"),
    "transfer_eigenvalue": _of_population("transfer eigenvalue", "localization"),
    "transfer_eigenvalue_stderr": _of_population("standard error of Λ", "localization"),
    "has_states": _flag_of_population("whether the population met a state", "localization"),
    "unresolved": _flag_of_population("whether Λ has not converged", "localization"),
    "few_members": _flag_of_population("whether a few members carry a mean"),
    "drifting": _flag_of_population("whether the population has not settled"),
    "solved_by": Variable(_LAM, "the method that auto chose", "is_auto", "int8", -1),
    "matrix_size": Variable((), "number of the sample's eigenvalues", "resolvent", "int64", 0),
    "fingerprint": Variable((), "checksum of the sample's matrix", None, "int64", -1),
    "done": Variable((), "whether the sample is stored", None, "bool", False),
}


def asked_for(settings: Any) -> dict[str, Variable]:
    """The variables that these settings ask for, by attributes named like the options."""
    return {
        name: variable
        for name, variable in VARIABLES.items()
        if (variable.option is None or getattr(settings, variable.option, False))
        and (not variable.in_limit_only or getattr(settings, "has_limit", False))
    }
