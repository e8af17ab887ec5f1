"""Keep compiled kernels on disk.

numba's own cache writes into the package, skips a read-only folder, notices changes to a kernel's
own file only, and lets processes that share a home folder race for the same file names. Here each
kernel has a folder of its own, named after everything that goes into its machine code.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys

from dcavity.solvers.jit import say_once

# This folder's functions emit instructions, so their sources stand for them.
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]


def compile_with_cache(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """Load or compile one signature. Raises if numba's private names are not as expected."""
    dispatcher._cache = cache = _Cache(dispatcher.py_func, _folder(dispatcher, signature))
    dispatcher.compile(signature)
    if not cache.is_used:
        raise RuntimeError("numba ignored it")
    dispatcher.disable_compile()
    return dispatcher


def _folder(dispatcher: Any, signature: tuple[Any, ...]) -> Path:
    processor = dispatcher.targetctx.codegen().magic_tuple()
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr((processor, versions, _SOURCES)).encode())
    digest.update(repr([*_ingredients((dispatcher, signature), (), set())]).encode())
    config: Any = numba.config
    home = config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "dcavity", f"{dispatcher.__name__.strip('_')}-{digest.hexdigest()[:16]}")


def _ingredients(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[Any]:
    """The code and the constants that compiling `value` draws in, from whatever module.

    `names` are those used by the function that refers to it, and say what it takes from a module.
    """
    value = getattr(value, "py_func", value)
    yield getattr(value, "__name__", type(value).__name__)
    if isinstance(value, FunctionType | ModuleType):
        if (value, names) in seen:
            return
        seen.add((value, names))
    inner: Iterable[Any] = ()
    if isinstance(value, FunctionType) and not value.__module__.startswith(__package__):
        names, cells = _names(value.__code__), value.__closure__ or ()
        inner = value.__code__, value.__defaults__, *(cell.cell_contents for cell in cells)
        inner = *inner, *map(value.__globals__.get, names)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        inner = value.co_consts
    elif isinstance(value, ModuleType) and value.__name__.startswith("dcavity"):
        inner = map(vars(value).get, names)
    elif isinstance(value, tuple | numba.types.BaseTuple):
        inner = *cast(Any, value), getattr(value, "instance_class", type(value))
    elif isinstance(value, type):
        yield value.__module__, getattr(value, "_fields", ())
    elif isinstance(value, np.ndarray | np.generic):
        yield value.dtype, value.tolist()
    elif isinstance(value, Number | str | np.dtype | numba.types.Type):
        yield value
    for each in inner:
        yield from _ingredients(each, names, seen)


def _names(code: CodeType) -> tuple[str, ...]:
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return sum(nested, code.co_names)


class _Locator:
    """Tells numba where a kernel's files are. The folder's name stands for their source."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def from_function(self, *_: Any) -> "_Locator":
        return self

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "0"


class _Cache(caching.FunctionCache):
    """A cache whose faulty files cost a compilation, and never the result."""

    is_used = False

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        class Located(caching.CompileResultCacheImpl):
            _locator_classes = (_Locator(folder),)  # type: ignore[assignment]

        self._impl_class: Any = Located
        super().__init__(function)
        if Path(self.cache_path) != folder:  # anywhere else, a stale kernel could be loaded
            raise RuntimeError(f"numba chose the folder {self.cache_path}")
        # A method's kernels are known by its name, and any other by that of its folder.
        self._subject = function.__module__.removeprefix("dcavity.").removeprefix("solvers.")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba's own version first imports its whole compiler, which takes half a second.
        rtsys.initialize(target_context)
        self.is_used, load = True, cast(Any, self)._load_overload
        try:
            if (compiled := load(sig, target_context)) is not None:
                return compiled
        except Exception as error:  # unpickling a damaged file can raise anything
            say_once(f"A file of the kernel cache is unusable ({error}).")
            with suppress(OSError):
                self.flush()  # so that the new kernel replaces it
        subject = self._subject.partition(".")[0]
        say_once(f"Compiling the {subject} kernel for this processor. This takes a moment, once.")
        return None

    def save_overload(self, *arguments: Any) -> None:  # type: ignore[override]
        try:
            super().save_overload(*arguments)
        except OSError as error:  # a read-only folder or a full disk
            say_once(
                f"The kernel cache is unusable ({error.strerror or error}), so "
                "each process compiles anew. Set NUMBA_CACHE_DIR to an empty, writable folder."
            )
