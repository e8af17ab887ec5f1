"""The register of methods. Each is a folder here, whose ``__init__`` is a `Method`."""

from importlib import import_module
from typing import Any, Protocol, cast

from dcavity.operators import Operator
from dcavity.solvers.request import Arrays, Cost, Outline, Progress, Request

# Stores record a method by its position, so new ones go at the end.
METHODS = ("cavity", "lanczos", "exact", "elimination")


class Method(Protocol):
    """What a method's folder provides. Importing it must not import numba.

    `auto` trusts every method but the cavity method on any graph, so a new one must be exact or
    return `rho_stderr`.
    """

    def refusal(self, request: Request) -> str:
        """Why it cannot answer this request on any matrix; empty if it can."""

    def cost(self, outline: Outline, request: Request) -> Cost:
        """The method's time and memory. The time is infinite if it would refuse this matrix."""

    def least_seconds(self, outline: Outline, request: Request) -> float:
        """A lower bound on its time that is cheap to find."""

    def solve(self, operator: Operator, request: Request, progress: Progress | None) -> Arrays:
        """`rho`, `converged`, `sweeps` and all that the request asks for at its λ.

        Every real number is NaN at a point that is not `converged`, but for a count that is right
        all the same. The numbers do not depend on the threads.
        """

    def settings(self, request: Request) -> dict[str, Any]:
        """The settings that bear on the method's result, which records them."""


def method_named(name: str) -> Method:
    return cast(Method, import_module(f"dcavity.solvers.{name}"))


def broadening_refusal(name: str, request: Request) -> str:
    """The refusal of a method that sees each eigenvalue."""
    if request.epsilon > 0:
        return ""
    return f"the {name} method needs epsilon > 0: at ε = 0 it would see only Dirac peaks."
