"""ln det(z − A) from the messages, as products of numbers in the upper half-plane.

A logarithm for each would cost more than the solve. So a product keeps count of its powers of two
and of its half turns about the origin, and only what is left of it needs a logarithm.
"""

import math
from typing import Any

import numpy as np

from dcavity.solvers.cavity.numba_engine.schedule import Schedule
from dcavity.solvers.jit.compiled import inline
from dcavity.solvers.jit.lanes import (
    LANES,
    binary_exponent,
    imag,
    inverse_binary_power,
    is_negative,
    item,
    join,
    lane,
    load,
    real,
    splat,
)

# The half-plane is turned by this angle, so that a negative real number lies outside it whatever
# the sign of its zero.
_TILT = 1e-30


@inline
def one() -> Any:
    """The empty product: a value, and its powers of two and half turns as one complex number."""
    return join(splat(1.0), splat(0.0)), join(splat(0.0), splat(0.0))


@inline
def times(product: Any, factor: Any) -> Any:
    """Multiply by a factor whose argument lies in [0, π]."""
    value = product[0] * factor
    size = abs(real(value)) + abs(imag(value))
    turned = is_negative(imag(value) + _TILT * real(value))
    rescale = (1.0 - 2.0 * turned) * inverse_binary_power(size)
    return rescale * value, product[1] + join(binary_exponent(size), turned)


# As a `part`, its last bits differ between the process that compiles it and those that load it.
@inline
def log_determinant(
    graph: Schedule, u: np.ndarray, delta: np.ndarray, rows: np.ndarray, result: np.ndarray
) -> None:
    """The Bethe free energy after `passes.outwards`, less the sum of ln w² over the core's edges.

    With e_j the links of node j to earlier nodes in the core, and i an earlier neighbour:

        ln det = Σ_core (e_j − 1) ln Δ_j − Σ_core ln Δ_{j→i} − Σ_trees ln Δ_{child→parent}

    `rows` holds the trees' product, from `passes.inwards`.
    """
    above, below = one(), (load(rows, 0), load(rows, 1))
    for p in range(graph.tree_nodes, graph.nodes):
        earlier = item(graph.earlier.first, p + 1) - item(graph.earlier.first, p)
        if earlier == 0:
            below = times(below, load(delta, p))
        for _ in range(earlier - 1):
            above = times(above, load(delta, p))
    for s in range(graph.tree_slots, graph.slots):
        below = times(below, load(u, s))
    counts = above[1] - below[1]
    for k in range(LANES):
        ln_modulus = _ln_modulus(above[0], k) - _ln_modulus(below[0], k)
        angle = _angle(above[0], k) - _angle(below[0], k)
        result[k] = ln_modulus + math.log(2.0) * lane(real(counts), k)
        result[LANES + k] = angle + math.pi * lane(imag(counts), k)


@inline
def _ln_modulus(value: Any, k: int) -> float:
    return math.log(math.hypot(lane(real(value), k), lane(imag(value), k)))


@inline
def _angle(value: Any, k: int) -> float:
    return math.atan2(lane(imag(value), k), lane(real(value), k))
