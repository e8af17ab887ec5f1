"""The factorisation H − σ = L S Lᴴ with signs S, front by front.

A step takes a panel of columns in a front, and turns its diagonal block into Qᴴ F₁₁ Q = diag(λ).
With W = F₂₁ Q, eliminating direction k subtracts W_k W_kᴴ / λ_k from the rest. Where that would be
large, the direction waits for the next panel or for the parent, and finds a partner there. So no
2 × 2 pivots are needed, and all the work is done by BLAS.

Matrices lie column by column, and only the lower triangle of a front is used.
"""

from typing import Any, NamedTuple

import numpy as np

from dcavity.solvers.eigenstates.fortran import ADJOINT, LOWER, PLAIN, VECTORS, Routines
from dcavity.solvers.eigenstates.fronts import Fronts, panel_width
from dcavity.solvers.jit.compiled import inline, kernel, part
from dcavity.solvers.jit.fortran import call
from dcavity.solvers.jit.pointers import bare, past

# A pivot is taken if its update is below this, for a matrix of norm 1, or below 100 times itself.
_GROWTH = 100.0
_LEAST_PIVOT = 1e-18  # far below rounding: it only stands in for 0

# The entries of `Work.state`. In the open front, columns up to DONE are eliminated, those up to
# TRIED wait, and those up to READY have all their entries. TOP and DEPTH describe the stack.
FRONT, STAGE, HEIGHT, DONE, TRIED, READY, TOP, DEPTH, NEGATIVE, LOOSE = range(10)
STEPS, ROWS, VALUES, NEEDS_STACK, NEEDS_PANEL, NEEDS_VALUES, FAILED = range(10, 17)
STATE_SIZE = 17
# The stages of a front.
_NEW, _PANELS, _SEPARATING, _RETRYING, _CLOSING = range(5)
STEP_SIZE = 4  # a step's columns, its pivots, its positive pivots and its rows below


class Work(NamedTuple):
    """What a factorisation keeps between two calls of its kernel."""

    state: np.ndarray
    growth: np.ndarray  # the largest pivot or update so far
    stack: np.ndarray  # the triangles that wait for their parents, and then the open front
    waiting: np.ndarray  # for each of them: its front, its waiting columns, and where it starts
    delayed: np.ndarray  # the number of those columns, and then the columns of one after another
    rows: np.ndarray  # of the open front
    place: np.ndarray  # of each row in the open front
    places: np.ndarray  # there, of the rows of a child
    panel: np.ndarray  # room for Q, W and LAPACK
    reals: np.ndarray
    integers: np.ndarray


class Steps(NamedTuple):
    """A stretch of the factors: each step's sizes, its rows, and its Q and L S."""

    sizes: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@inline
def _open(fronts: Any, diagonal: Any, work: Any, room: int) -> bool:
    """Add up the next front from the matrix and its children, if there is room for it."""
    state, rows, place, places = work.state, work.rows, work.place, work.places
    f, depth = state[FRONT], state[DEPTH]
    eldest, first, last = depth - fronts.children[f], fronts.first[f], fronts.first[f + 1]
    late = 0
    for child in range(eldest, depth):
        late += work.waiting[3 * child + 1]
    ready, start = late + last - first, fronts.row_starts[f]
    h = ready + fronts.row_starts[f + 1] - start
    if state[TOP] + h * h > room:
        state[NEEDS_STACK] = state[TOP] + h * h
        return False
    work.delayed[0] -= late
    for k in range(h):
        if k < late:
            rows[k] = work.delayed[1 + work.delayed[0] + k]
        elif k < ready:
            rows[k] = first + k - late
        else:
            rows[k] = fronts.rows[start + k - ready]
        place[rows[k]] = k
    front = past(work.stack, state[TOP])
    for j in range(h):
        for i in range(j * h + j, j * h + h):
            front[i] = 0
    for j in range(first, last):
        column = past(front, place[j] * h)
        column[place[j]] = diagonal[j]
        for entry in range(fronts.entry_starts[j], fronts.entry_starts[j + 1]):
            column[place[fronts.entry_rows[entry]]] = fronts.entries[entry]
    state[HEIGHT], state[DONE], state[TRIED], state[READY] = h, 0, late, ready
    seen = 0
    for child in range(eldest, depth):
        g, late = work.waiting[3 * child], work.waiting[3 * child + 1]
        start = fronts.row_starts[g]
        size = late + fronts.row_starts[g + 1] - start
        for k in range(size):
            places[k] = seen + k if k < late else place[fronts.rows[start + k - late]]
        seen += late
        source = past(work.stack, work.waiting[3 * child + 2])
        for j in range(size):
            column = past(front, places[j] * h)
            for i in range(j, size):
                column[places[i]] += source[i]
            source = past(source, size - j - 1)
    return True


@inline
def _close(fronts: Any, work: Any) -> None:
    """Put what is left of the open front on the stack, in place of its children."""
    state = work.state
    f, h, done = state[FRONT], state[HEIGHT], state[DONE]
    depth = state[DEPTH] - fronts.children[f]
    front = past(work.stack, state[TOP])
    top = work.waiting[3 * depth + 2] if fronts.children[f] else state[TOP]
    if done < h:
        work.waiting[3 * depth], work.waiting[3 * depth + 1] = f, state[READY] - done
        work.waiting[3 * depth + 2] = top
        depth += 1
    for k in range(done, state[READY]):
        work.delayed[0] += 1
        work.delayed[work.delayed[0]] = work.rows[k]
    for j in range(done, h):
        source, target = past(front, j * h + j), past(work.stack, top)
        for i in range(h - j):
            target[i] = source[i]
        top += h - j
    state[FRONT], state[DEPTH], state[TOP] = f + 1, depth, top


@part
def _diagonalise(blas: Any, m: int, work: Any, spare: Any) -> None:
    """Overwrite the block in `work.panel` with its eigenvectors. The values go to `work.reals`."""
    room, info = 2 * m * m + 6 * m + 1, work.integers
    info[0] = 0
    problem = VECTORS, LOWER, m, work.panel, m, work.reals, spare, room
    last = past(work.integers, 1), 5 * m + 3, info
    if blas.is_complex:
        call(blas.heevd, problem + (past(work.reals, m), room) + last)  # noqa: RUF005
    else:
        call(blas.heevd, problem + last)
    if info[0]:
        work.state[FAILED] = 1


@part
def _record(work: Any, steps: Any, m: int, pivots: int, positive: int) -> None:
    """List a step on the first m columns, whose values are in place."""
    state = work.state
    size, sizes = state[HEIGHT] - state[DONE], past(steps.sizes, STEP_SIZE * state[STEPS])
    below = size - m if pivots else 0
    sizes[0], sizes[1], sizes[2], sizes[3] = m, pivots, positive, below
    for k in range(m + below):
        steps.rows[state[ROWS] + k] = work.rows[state[DONE] + k]
    state[STEPS] += 1
    state[ROWS] += m + below
    state[VALUES] += m * m + below * pivots


@inline
def _eliminate(blas: Any, work: Any, steps: Any, m: int) -> None:
    """Eliminate the safe directions among the first m columns. The others become the first."""
    state, levels, kinds = work.state, work.reals, work.integers
    h, done = state[HEIGHT], state[DONE]
    b, block = h - done - m, past(work.stack, state[TOP] + done * h + done)
    q, w = work.panel, past(work.panel, m * m)
    for j in range(m):
        for i in range(j, m):
            q[j * m + i] = block[j * h + i]
    _diagonalise(blas, m, work, w)
    if b:
        call(blas.gemm, (PLAIN, PLAIN, b, m, m, 1.0, past(block, m), h, q, m, 0.0, w, b))
    positive = pivots = 0
    for k in range(m):
        square, size = 0.0, max(abs(levels[k]), _LEAST_PIVOT)
        for i in range(k * b, k * b + b):
            square += w[i].real ** 2 + w[i].imag ** 2
        kinds[k] = 0
        if square <= _GROWTH * size * max(size, 1.0):
            kinds[k] = -1 if levels[k] < 0 else 1
            pivots += 1
            positive += kinds[k] > 0
            work.growth[0] = max(work.growth[0], max(size, square / size))
    new_q = past(steps.values, state[VALUES])
    lower = past(new_q, m * m)
    next_positive, next_negative, next_waiting = 0, positive, pivots
    for k in range(m):
        scale = 1 / np.sqrt(max(abs(levels[k]), _LEAST_PIVOT))
        if kinds[k] > 0:
            j, target = next_positive, past(lower, next_positive * b)
            next_positive += 1
        elif kinds[k] < 0:
            j, target = next_negative, past(lower, next_negative * b)
            next_negative += 1
        else:
            j, target, scale = next_waiting, past(block, next_waiting * h + m), 1.0
            next_waiting += 1
            for i in range(j, m):
                block[j * h + i] = levels[k] if i == j else 0.0
        for i in range(m):
            new_q[j * m + i] = scale * q[k * m + i]
        if kinds[k] < 0:
            scale = -scale
        source = past(w, k * b)
        for i in range(b):
            target[i] = scale * source[i]
    rest, negative = past(block, m * h + m), pivots - positive
    if b and positive:
        call(blas.herk, (LOWER, PLAIN, b, positive, -1.0, lower, b, 1.0, rest, h))
    if b and negative:
        lower = past(lower, positive * b)
        call(blas.herk, (LOWER, PLAIN, b, negative, 1.0, lower, b, 1.0, rest, h))
    _record(work, steps, m, pivots, positive)
    state[DONE] += pivots
    state[NEGATIVE] += negative


@inline
def _separate(blas: Any, work: Any, steps: Any, m: int) -> int:
    """Turn the m waiting columns so that those come first which hardly touch the rows below.

    Returns their number. Without this, the states of a flat band would mix with one that has to
    wait, and all of them would end up in the last front.
    """
    state = work.state
    h, done = state[HEIGHT], state[DONE]
    b, block = h - done - m, past(work.stack, state[TOP] + done * h + done)
    q, w, beneath = work.panel, past(work.panel, m * m), past(block, m)
    call(blas.herk, (LOWER, ADJOINT, m, b, 1.0, beneath, h, 0.0, q, m))
    _diagonalise(blas, m, work, w)
    least, loose = 1.0, 0
    for k in range(m):
        least = min(least, abs(block[k * h + k].real))
    for k in range(m):
        loose += work.reals[k] <= max(_GROWTH * least, 1e-14 * work.reals[m - 1])
    if not loose:
        return 0
    call(blas.gemm, (PLAIN, PLAIN, b, m, m, 1.0, beneath, h, q, m, 0.0, w, b))
    for j in range(m):
        for i in range(b):
            beneath[j * h + i] = w[j * b + i]
    for j in range(m):
        for i in range(m):
            w[j * m + i] = block[i * h + i] * q[j * m + i]
            steps.values[state[VALUES] + j * m + i] = q[j * m + i]
    call(blas.gemm, (ADJOINT, PLAIN, m, m, m, 1.0, q, m, w, m, 0.0, block, h))
    _record(work, steps, m, 0, 0)
    return loose


def _factorise(
    blas: Routines, fronts: Fronts, diagonal: np.ndarray, work: Work, steps: Steps
) -> None:
    """Go on until all fronts are done, `steps` is full, or `state` says what needs more room."""
    tree, at, out, state = bare(fronts), bare(work), bare(steps), work.state
    while state[FRONT] < fronts.children.size:
        stage, waiting = state[STAGE], state[TRIED] - state[DONE]
        if stage == _NEW:
            if not _open(tree, bare(diagonal), at, work.stack.size):
                return
            state[STAGE] = _PANELS
            continue
        if stage == _CLOSING:
            _close(tree, at)
            state[STAGE] = _NEW
            continue
        size = state[HEIGHT] - state[DONE]
        if stage == _PANELS:
            m = min(waiting + max(panel_width(size), waiting), state[READY] - state[DONE])
        else:
            m = waiting if stage == _SEPARATING else state[LOOSE]
        state[NEEDS_PANEL], state[NEEDS_VALUES] = m * (3 * m + size + 7) + 4, m * size
        if (
            state[NEEDS_PANEL] > work.panel.size
            or state[VALUES] + m * size > steps.values.size
            or state[ROWS] + size > steps.rows.size
            or STEP_SIZE * (state[STEPS] + 1) > steps.sizes.size
        ):
            return
        if stage == _SEPARATING:
            state[LOOSE] = _separate(blas, at, out, m)
            state[STAGE] = _RETRYING if state[LOOSE] else _CLOSING
            continue
        state[TRIED] = max(state[TRIED], state[DONE] + m)
        _eliminate(blas, at, out, m)
        if state[TRIED] == state[READY]:
            may_separate = stage == _PANELS and state[READY] - state[DONE] > 1
            state[STAGE] = _SEPARATING if may_separate else _CLOSING


# A kernel takes one type of number. The key says whether that is complex.
factorise = {False: kernel(_factorise), True: kernel(_factorise)}
