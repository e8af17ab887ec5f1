"""Compile kernels on first use, and keep them on disk where that is possible."""

import functools
import gc
import hashlib
import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching
from numba.core.registry import cpu_target

_log = logging.getLogger("dcavity")
_lock = threading.Lock()
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a few lines of a kernel. They cannot allocate, which spares reference counting."""
    return numba.njit(forceinline=True, **_OPTIONS, **_BARE)(function)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inline`, for a loop over a whole graph, which is not worth copying into callers."""
    return numba.njit(**_OPTIONS, **_BARE)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, always with arguments of the same types."""
    ready: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not ready:
            with _lock:
                if not ready:
                    ready.append(_compile(function, tuple(map(numba.typeof, args))))
        return ready[0](*args)

    return call


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _Cache(function, signature)
    is_collecting = gc.isenabled()
    gc.disable()  # searching the compiler's many objects for cycles would add a tenth to its time
    try:
        dispatcher.compile(signature)
    finally:
        if is_collecting:
            gc.enable()
    dispatcher.disable_compile()
    return dispatcher


def _method(function: Callable[..., Any]) -> str:
    return function.__module__.split(".")[2]  # its folder in dcavity.solvers


@functools.cache
def _say_once(message: str) -> None:
    _log.warning(message)


@functools.cache
def _cache_folder(method: str) -> Path:
    # numba notices changes to a kernel's own file only, and unlike processors that share a home
    # folder would race for the same file names. A folder for each source and processor avoids both.
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((processor, numba.__version__, np.__version__)).encode())
    here = Path(__file__)
    shared = [here, here.with_name("lanes.py"), here.with_name("pointers.py")]
    for source in (*shared, *sorted(here.parent.with_name(method).rglob("*.py"))):
        digest.update(source.read_bytes())
    config: Any = numba.config
    home = config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "dcavity", digest.hexdigest()[:16])


class _Locator:
    """One place for a kernel. numba's own skip a read-only folder, and write into the package."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(_cache_folder(_method(self._function)) / self._function.__module__)

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> int:
        return 0  # the folder's name stands for the source, wherever and whenever it was installed

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _Located(caching.CompileResultCacheImpl):
    """Files for each signature: in a shared index, racing processes could swap two kernels."""

    _locator_classes = (_Locator,)  # type: ignore[assignment]

    def __init__(self, signature: tuple[Any, ...], function: Callable[..., Any]) -> None:
        self._types = hashlib.sha256(repr(signature).encode()).hexdigest()[:8]
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return super().get_filename_base(f"{fullname}-{self._types}", abiflags)


class _Cache(caching.FunctionCache):
    """A cache whose faults cost a compilation, and never the result."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        self._impl_class: Any = functools.partial(_Located, signature)
        super().__init__(function)

    def load_overload(self, *arguments: Any) -> Any:  # type: ignore[override]
        try:
            if (compiled := super().load_overload(*arguments)) is not None:
                return compiled
        except Exception as error:  # unpickling a damaged file can raise anything
            _log.warning("A file of the kernel cache is unusable (%s).", error)
            with suppress(OSError):
                self.flush()  # so that the new kernel replaces it
        method = _method(self._py_func)
        _say_once(f"Compiling the {method} kernel for this processor. This takes a moment, once.")
        return None

    def save_overload(self, *arguments: Any) -> None:  # type: ignore[override]
        try:
            super().save_overload(*arguments)
        except Exception as error:  # a read-only folder, a full disk or a damaged index
            _say_once(
                f"The kernel cache is unusable ({getattr(error, 'strerror', None) or error}), so "
                "each process compiles anew. Set NUMBA_CACHE_DIR to an empty, writable folder."
            )
