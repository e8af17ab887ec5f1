"""The compiled engine of the cavity method."""

from dcavity.solvers.cavity.numba_engine.engine import Engine, compile_sweeps

__all__ = ["Engine", "compile_sweeps"]
