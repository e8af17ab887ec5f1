"""The decorators of kernels, which are compiled on first use and kept on disk if possible."""

import functools
import gc
import threading
from collections.abc import Callable
from typing import Any

import numba

from dcavity.solvers.jit import say_once

_lock = threading.Lock()
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}


def _say_unsupported(what: str, loss: str, error: Exception) -> None:
    say_once(
        f"dcavity's {what} does not work with numba {numba.__version__} ({type(error).__name__}: "
        f"{error}), so {loss}. Results are unaffected."
    )


@functools.cache
def callee_options() -> dict[str, Any]:
    """The options of a function that only kernels call."""
    try:
        from dcavity.solvers.jit.linking import OPTIONS
    except Exception as error:
        _say_unsupported("quick compilation", "kernels take longer to compile and to run", error)
        return _OPTIONS
    return _OPTIONS | OPTIONS


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a few lines of a kernel. They cannot allocate, which spares reference counting."""
    return numba.njit(forceinline=True, **callee_options())(function)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inline`, for a loop over a whole graph, which is not worth copying into callers."""
    return numba.njit(**callee_options())(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, always with arguments of the same types."""
    ready: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not ready:
            with _lock:
                if not ready:
                    ready.append(_load_or_compile(function, tuple(map(numba.typeof, args))))
        return ready[0](*args)

    return call


def _load_or_compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    is_collecting = gc.isenabled()
    gc.disable()  # searching the compiler's many objects for cycles would add a tenth to its time
    try:
        from dcavity.solvers.jit.cache import compile_with_cache

        options: dict[str, Any] = {**_OPTIONS, "no_cfunc_wrapper": True}
        return compile_with_cache(numba.njit(**options)(function), signature)
    except Exception as error:
        compiled = numba.njit(signature, **_OPTIONS)(function)  # the kernel's own faults recur here
        _say_unsupported("kernel cache", "each process compiles anew", error)
        return compiled
    finally:
        if is_collecting:
            gc.enable()
