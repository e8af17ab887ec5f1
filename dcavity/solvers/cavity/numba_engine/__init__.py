"""The compiled engine of the cavity method.

`ordering` lines the nodes up, `schedule` gives each message its place in memory, `passes` is the
recursion, `iteration` repeats it until it has converged, and `engine` puts these together.

Values of λ lie in the lanes of SIMD registers. A large graph waits for memory, so most choices are
made to move fewer bytes. Three ideas were measured and left out, at ε = 0.005:

- Starting from a neighbouring point's messages spares one sweep in eight on Poisson graphs, and can
  cost ten at a band's edge.
- Refilling each lane as its point converges could spare at most three sweeps in ten on Poisson
  graphs and one in ten on covariance matrices, and every refill must solve the trees again.
- Messages in half precision make a sweep up to 1.5 times as quick, but serve only the first four.
"""

from dcavity.solvers.cavity.numba_engine.engine import Engine, compile_sweeps

__all__ = ["Engine", "compile_sweeps"]
