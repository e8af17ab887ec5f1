"""The compiled engine of the cavity method.

`ordering` lines the nodes up, `schedule` gives each message its place in memory, `passes` is the
recursion, `iteration` repeats it until it has converged, and `engine` puts these together.

Values of λ lie in the lanes of SIMD registers. A large graph waits for memory, so most choices are
made to move fewer bytes. Two ideas were measured and left out, on Poisson graphs at ε = 0.005.
Starting from a neighbouring point's messages spares one sweep in eight, and can cost ten at a
band's edge. Refilling each lane as its point converges could spare at most three sweeps in ten,
but every refill must solve the trees again.
"""

from dcavity.solvers.cavity.numba_engine.engine import Engine, compile_sweeps

__all__ = ["Engine", "compile_sweeps"]
