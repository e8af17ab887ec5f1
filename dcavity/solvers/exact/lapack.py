"""Householder reductions of a dense matrix, in place and without the GIL.

`scipy.linalg` holds the GIL, which silences a Dask worker until its scheduler restarts it, and
`numpy.linalg` copies the matrix. The routines that scipy exports for Cython do neither. For a large
matrix, the loop over the panels of LAPACK's blocked algorithms (Golub and Van Loan, Matrix
Computations, 5.4 and 8.3) is in Python, so that Ctrl-C is heard between two panels.
"""

import ctypes
import math
import sys
import threading
from concurrent.futures import Future
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from dcavity.errors import DcavityError

# A detour through a band multiplies only whole blocks. From so many columns on, it is at least 1.3
# times as fast as LAPACK alone (analysis/benchmarks/lanczos.py, case "bands").
TWO_STAGES, _SINGULAR_TWO_STAGES = 5000, 1500
_AT_ONCE = 2200  # rows that LAPACK reduces within a second
_PANEL = 32
_BAND = 64
_UPPER_BAND = 24  # on the way to singular values
_STRIP = 256
# In little-endian order, a wide integer also reads as a narrow one, whichever scipy was built for.
_INTEGER = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int
_HERMITIAN = {
    "symm": "hemm",
    "syr2k": "her2k",
    "sytrd": "hetrd",
    "sbtrd": "hbtrd",
    "ormtr": "unmtr",
}
# Below this size, no single call takes more than about a second.
_LONG = 3000

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def hermitian_levels(a: np.ndarray) -> np.ndarray:
    """The eigenvalues of a Hermitian matrix."""
    n = len(a)
    if n < TWO_STAGES:
        levels, beside, _ = _to_tridiagonal(a)
    else:
        levels, beside, work = np.empty(n), np.empty(n), np.empty(n, a.dtype)
        call_aside("sbtrd", "N", "L", n, _BAND, _to_band(a), levels, beside, work[:1, None], work)
    call_aside("sterf", n, levels, beside)
    return levels


def levels_and_weights(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a Hermitian matrix, and |ψ_k(i)|² with a column for each."""
    n = len(a)
    levels, beside, tau = _to_tridiagonal(a)
    weights, room, indices = zeros(n, n, float), n * (n + 4) + 1, 5 * n + 3
    work = np.empty(room), room, np.empty(indices, np.int64), indices
    call_aside("stedc", "I", n, levels, beside, weights, *work)
    del work
    room = 128 * _STRIP
    for start in range(0, n, _STRIP):
        strip = np.array(weights[:, start : start + _STRIP], a.dtype, order="F")
        call("ormtr", "L", "L", "N", *strip.shape, a, tau, strip, np.empty(room, a.dtype), room)
        weights[:, start : start + _STRIP] = np.abs(strip) ** 2
    return levels, weights


def singular_values(b: np.ndarray) -> np.ndarray:
    """The singular values of a matrix with no more columns than rows, without squaring it."""
    m, n = b.shape
    values, beside, work = np.empty(n), np.empty(n), np.empty(_PANEL * (m + n), b.dtype)
    unused = [work[:1, None]] * 3
    if n < _SINGULAR_TWO_STAGES:
        call("gebrd", m, n, b, values, beside, *np.empty((2, n), b.dtype), work, work.size)
    else:
        band = _to_upper_band(b)
        real_work = [np.empty(n)] if b.dtype.kind == "c" else []
        shape = n, n, 0, 0, len(band) - 1
        call_aside("gbbrd", "N", *shape, band, values, beside, *unused, work, *real_work)
    call_aside("bdsqr", "U", n, 0, 0, 0, values, beside, *unused, work)
    return values


def _to_upper_band(b: np.ndarray) -> np.ndarray:
    """The upper band that QR factorisations from the left and the right leave of `b`."""
    n = b.shape[1]
    width = min(_UPPER_BAND, n)
    band, adjoint = zeros(width + 1, n, b.dtype), "C" if b.dtype.kind == "c" else "T"
    for start in range(0, n, width):
        end = min(start + width, n)
        panel, rest = b[start:, start:end], b[start:, end:]
        t = _factor(panel)
        if end == n:
            break
        work = np.empty(width * len(b), b.dtype)
        call("gemqrt", "L", adjoint, *rest.shape, width, width, panel, t, rest, work)
        panel, rest = np.array(rest[:width].conj().T, order="F"), rest[width:]
        t = _factor(panel)
        call("gemqrt", "R", "N", *rest.shape, len(t), len(t), panel, t, rest, work)
        b[start:end, end:] = panel.conj().T
    for k in range(min(width + 1, n)):
        band[width - k, k:] = b.diagonal(k)
    return band


def _to_tridiagonal(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two diagonals of the tridiagonal form, and the τ of the reflectors left in `a`."""
    n = len(a)
    beside, tau, w = np.zeros(n), np.zeros(n, a.dtype), zeros(n, _PANEL, a.dtype)
    start, k = 0, _PANEL
    while (m := n - start) > _AT_ONCE:
        rest = a[start:, start:]
        call("latrd", "L", m, k, rest, beside[start:], tau[start:], w)
        call("syr2k", "L", "N", m - k, k, -1.0, rest[k:], w[k:], 1.0, rest[k:, k:])
        start += k
    work = np.empty(m * k, a.dtype), m * k
    call("sytrd", "L", m, a[start:, start:], np.empty(m), beside[start:], tau[start:], *work)
    return a.diagonal().real.copy(), beside, tau


def _to_band(a: np.ndarray) -> np.ndarray:
    """Clear each panel below the band with Q = 1 − V T Vᴴ, and turn the rest into Qᴴ A Q.

    Returns ``band[k, j] = A[j + k, j]``.
    """
    n = len(a)
    for end in range(_BAND, n - 1, _BAND):
        panel, rest = a[end:, end - _BAND : end], a[end:, end:]
        t = _factor(panel)
        m, k = len(rest), len(t)
        v = np.array(panel[:, :k], order="F")
        v[:k] = np.tril(v[:k], -1) + np.eye(k)
        vt, w = np.asfortranarray(v @ t), zeros(m, k, a.dtype)
        call("symm", "L", "L", m, k, 1.0, rest, vt, 0.0, w)
        w -= v @ (vt.conj().T @ w / 2)
        call("syr2k", "L", "N", m, k, -1.0, v, w, 1.0, rest)
    band = zeros(_BAND + 1, n, a.dtype)
    for k in range(_BAND + 1):
        band[k, : n - k] = a.diagonal(-k)
    return band


def _factor(panel: np.ndarray) -> np.ndarray:
    """Overwrite `panel` with R and V of its QR factorisation, and return T."""
    k = min(panel.shape)
    t = zeros(k, k, panel.dtype)
    call("geqrt", *panel.shape, k, panel, t, np.empty(k * panel.shape[1], panel.dtype))
    return t


@cache
def _routine(name: str) -> tuple[Any, int]:
    """A routine of BLAS or LAPACK as a Python function, and the number of its arguments."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    signature = _capsule_name(capsule)
    count = signature.count(b"*")
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)
    return prototype(_capsule_address(capsule, signature)), count


def address(name: str) -> int:
    """Where a routine of BLAS or LAPACK lies in this process, for a kernel to call it."""
    return int(ctypes.cast(_routine(name)[0], ctypes.c_void_p).value or 0)


def call(name: str, *arguments: Any) -> None:
    """Call the routine that suits the first array: "symm" is dsymm, or zhemm if it is complex.

    A matrix, whose columns must be contiguous, stands for itself and its leading dimension.
    INFO is left out, and checked here.
    """
    first = next(each for each in arguments if isinstance(each, np.ndarray))
    name = "z" + _HERMITIAN.get(name, name) if first.dtype.kind == "c" else "d" + name
    function, count = _routine(name)
    pointers: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            pointers.append(each.ctypes.data)
            if each.ndim == 2:
                leading = max(each.strides[1] // each.itemsize, len(each), 1)
                pointers.append(ctypes.byref(_INTEGER(leading)))
        elif isinstance(each, str):
            pointers.append(each.encode())
        elif isinstance(each, float):  # With a zero behind it, it also reads as a complex number.
            pointers.append((ctypes.c_double * 2)(each, 0))
        else:
            pointers.append(ctypes.byref(_INTEGER(each)))
    info = _INTEGER(0)
    if len(pointers) < count:
        pointers.append(ctypes.byref(info))
    function(*pointers)
    if info.value:
        raise DcavityError(f"diagonalisation failed: LAPACK's {name} gave INFO = {info.value}.")


def call_aside(name: str, *arguments: Any) -> None:
    """`call` a routine that cannot be cut into steps. Ctrl-C leaves it to end in its own thread."""
    size = next(each for each in arguments if isinstance(each, int))
    if size < _LONG:
        return call(name, *arguments)
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            call(name, *arguments)
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    # BLAS frees its buffers at exit, so Python must wait for the one routine that uses them.
    threading.Thread(target=run, daemon=name != "stedc").start()
    return outcome.result()


def zeros(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """A matrix whose columns each start on a cache line, and not all in the same set of lines."""
    line = 64 // np.dtype(dtype).itemsize
    lines = math.ceil(rows / line) | 1  # an odd number
    leading = lines * line
    pool = np.zeros(leading * columns + line, dtype)
    skip = -pool.ctypes.data // pool.itemsize % line
    return pool[skip : skip + leading * columns].reshape(columns, leading).T[:rows]
