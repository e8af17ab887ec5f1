"""The time and memory of finding eigenstates, and the choice of the method."""

import math

import numpy as np

from dcavity.errors import InputError
from dcavity.operators import Operator
from dcavity.resources import available_memory, format_bytes, require_memory
from dcavity.solvers.eigenstates.levels import component_sizes, large_part
from dcavity.solvers.exact.blocks import SMALL
from dcavity.solvers.request import Cost, Outline

EXTRA = 1  # level that is sought beyond those wanted, since it may be a copy of the last
_SCRATCH = 2**22  # numbers, in the buffers of the kernel and of BLAS

# Seconds on one core, fitted by analysis/benchmarks/eigenstates.py, case "model".
_START = 3e-3
_ITEM = 3e-7  # a node or an entry: splitting the matrix
_DENSE_SQUARE, _DENSE_CUBE = 1.2e-7, 1.8e-10
_STATE_NODE = 6e-8  # the residual and the moments of one state
_ORDERING_ITEM = 2e-6
_SEARCH = 0.02
_NODE = 3e-6  # in the three factorisations of a search
_PRODUCT = 8e-11
_FRONT_ENTRY = 5e-9
_SOLVE_ENTRY = 3e-10  # for one vector
_SOLVE_NODE = 3e-8
_ORTHOGONAL = 2e-10  # a node of a pair of vectors
_COMPLEX = 3.5  # times as long


def block_size(wanted: int) -> int:
    """The vectors in a Lanczos block. A round finds at least so many copies of a level."""
    return 8 * min(math.ceil(wanted / 100), 4)


def basis_size(wanted: int) -> int:
    """The most Lanczos vectors that are kept."""
    return 3 * wanted + 20 * block_size(wanted)


def is_dense(operator: Operator, count: int) -> bool:
    """Whether to diagonalise the large components: if that is brief, or the basis is as large."""
    sizes = component_sizes(operator).astype(float)
    large = sizes[sizes > SMALL]
    return bool((large**3).sum() <= 512**3 or large.sum() <= 2 * basis_size(count + EXTRA))


def cost(outline: Outline, at: tuple[float, ...], count: int) -> Cost:
    """What `solve` takes without the vectors, if each energy needs one shift and two counts."""
    return _cost(outline.operator, len(at), count)


def require_room(operator: Operator, count: int, kept: int) -> None:
    """Refuse what cannot fit beside `kept` bytes of results, and name a size that would."""
    needed = _cost(operator, 1, count).memory + kept
    try:
        require_memory(needed, f"finding {count:,} eigenstates of {operator.size:,} nodes")
    except InputError as error:
        raise InputError(f"{error} {size_that_fits(operator, count, needed)}") from None


def size_that_fits(operator: Operator, count: int, needed: int) -> str:
    """A sentence on why the states need so many bytes, and on a size that this machine can take."""
    if is_dense(operator, count):
        return "So many states need a dense diagonalisation. Ask for fewer."
    from dcavity.solvers.eigenstates.fronts import build_tree

    tree = operator.derived(large_part)[1].derived(build_tree)
    core = int((tree.width + tree.below).max())
    width = operator.matrix.dtype.itemsize
    factors, fixed = width * (tree.entries + tree.room), width * min(2 * tree.entries, _SCRATCH)
    # The factors grow as N on a plane, and as N² where the core is a fixed part of the graph.
    nodes = tree.order.size
    is_random = core > 4 * nodes ** (2 / 3)  # more than any cut through a cubic lattice
    power = 2 if is_random else max(2 * math.log(core) / math.log(nodes), 1)
    shares = np.geomspace(1e-4, 1, 1000)
    memory = fixed + factors * shares**power + (needed - factors - fixed) * shares
    fitting = operator.size * shares[memory < 0.9 * available_memory()].max(initial=0)
    return (
        f"Elimination leaves a dense core of {core:,} nodes, and the factors take "
        f"{format_bytes(factors)}. The rest grows with the number of states. A graph of this kind "
        f"would fit up to about N = {float(f'{fitting:.2g}'):,.0f}."
    )


def _cost(operator: Operator, energies: int, count: int) -> Cost:
    sizes, matrix = component_sizes(operator).astype(float), operator.matrix
    items, width = sum(matrix.shape) + matrix.nnz, matrix.dtype.itemsize
    parts = []
    if not is_dense(operator, count):
        sizes = sizes[sizes <= SMALL]
        parts.append(_search(operator.derived(large_part)[1], energies, count))
    seconds = sizes**2 @ (_DENSE_SQUARE + _DENSE_CUBE * sizes)
    # Each component's matrix and vectors, and three times as much while LAPACK works on it.
    memory = width * (2 * sizes @ sizes + 3 * sizes.max(initial=0) ** 2)
    parts.append(Cost(seconds, int(memory)))
    seconds = sum(part.seconds for part in parts) * (_COMPLEX if matrix.dtype.kind == "c" else 1)
    seconds += _START + _ITEM * items
    seconds += _STATE_NODE * energies * min(count, operator.size) * operator.size
    return Cost(float(seconds), sum(part.memory for part in parts) + 100 * items)


def _search(operator: Operator, energies: int, count: int) -> Cost:
    from dcavity.solvers.eigenstates.fronts import build_tree  # this imports numba

    tree = operator.derived(build_tree)
    nodes, width, below = tree.order.size, tree.width.astype(float), tree.below.astype(float)
    products = width @ (below * (below + width) + width**2 / 3)
    factorising = _NODE * nodes + _PRODUCT * products + _FRONT_ENTRY * np.sum((width + below) ** 2)
    vectors = basis_size(count + EXTRA)
    solving = vectors * (_SOLVE_ENTRY * tree.entries + _SOLVE_NODE * nodes)
    solving += _ORTHOGONAL * vectors**2 * operator.size
    seconds = _ORDERING_ITEM * (nodes + operator.matrix.nnz)
    seconds += energies * (_SEARCH + factorising + solving)
    numbers = 1.05 * (tree.entries + tree.room) + min(2 * tree.entries, _SCRATCH)
    memory = numbers * operator.matrix.dtype.itemsize + _vector_bytes(operator, count)
    return Cost(float(seconds), int(memory + 24 * below.sum() + 300 * nodes))


def _vector_bytes(operator: Operator, count: int) -> int:
    wanted = count + EXTRA
    vectors = basis_size(wanted) + 4 * wanted + 2 * block_size(wanted)
    return vectors * operator.size * operator.matrix.dtype.itemsize
