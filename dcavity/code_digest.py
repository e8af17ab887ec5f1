"""A digest of a user's function, which changes with anything that could change what it returns.

It is taken from the objects in memory, because those are what runs: a module's file may have been
edited since it was imported. Comments and line numbers play no part.
"""

import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from dcavity.user_code import imported_names, nested_code, source_files

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_CACHED = type(functools.cache(int))
_INSTALLED = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"))


def digest(function: object) -> str:
    """A checksum of a function's code, defaults and closed-over values, and of all that it reaches.

    Of an installed library it holds only the names that are used. Files that the function reads
    are not seen.
    """
    checksum = hashlib.sha256()
    walk = _Walk(getattr(function, "__module__", None) or "")
    for word in walk.words(function):
        checksum.update(len(word).to_bytes(8) + word)
    return checksum.hexdigest()[:16]


class _Walk:
    """Visits every object that a function reaches, and spells each out as bytes."""

    def __init__(self, home: str) -> None:
        self._home = home  # the function's own module counts as the user's, even if it is installed
        self._seen: dict[int, tuple[int, Any]] = {}  # keeps each object alive, and so its id

    def words(self, start: Any) -> Iterator[bytes]:
        """The bytes that stand for `start`, and for all that it holds."""
        pending = [start]
        while pending:
            thing = pending.pop()
            if type(thing) in _PLAIN:
                yield ascii(thing).encode()
            elif type(thing) is np.ndarray and not thing.dtype.hasobject:
                yield f"{thing.dtype}{thing.shape}".encode()
                yield hashlib.sha256(thing.tobytes()).digest()
            elif id(thing) in self._seen:
                yield b"again %d" % self._seen[id(thing)][0]
            else:
                if type(thing) is not tuple:  # whether two equal tuples are one object is chance
                    self._seen[id(thing)] = len(self._seen), thing
                parts = self._parts(thing)
                yield f"{type(thing).__name__} of {len(parts)}".encode()
                pending += parts

    def _parts(self, thing: Any) -> list[Any]:
        """The objects that this one is made of."""
        if type(thing) in (list, tuple):
            return list(thing)
        if type(thing) is dict:
            return list(thing.items())
        if type(thing) in (set, frozenset):  # their order differs from process to process
            return sorted(thing, key=repr)
        if isinstance(thing, CodeType):
            arguments = thing.co_argcount, thing.co_kwonlyargcount, thing.co_varnames
            code = thing.co_code, thing.co_exceptiontable, thing.co_consts, thing.co_names
            return [arguments, code]
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, ModuleType):
            return _members(thing) if self._is_users(thing.__name__) else [thing.__name__]
        if isinstance(thing, type):
            if self._is_users(thing.__module__):
                return [*_members(thing), *thing.__bases__]
            return [thing.__module__, thing.__qualname__]
        if isinstance(thing, property):
            return [thing.fget]
        return _state(thing)

    def _function(self, function: FunctionType) -> list[Any]:
        """The code of a user's function and the values it uses, or the name of a library's."""
        parts: list[Any] = [vars(function).get("__wrapped__")]
        for cell in function.__closure__ or ():  # where a library's decorator keeps the user's
            with suppress(ValueError):  # an empty cell
                parts.append(cell.cell_contents)
        space, code = function.__globals__, function.__code__
        if not self._is_users(space.get("__name__", "__main__")):
            return [*parts, function.__module__, function.__qualname__]
        parts += [code, function.__defaults__, function.__kwdefaults__, vars(function)]
        used = sorted({name for each in nested_code(code) for name in each.co_names})
        parts += [(name, space[name]) for name in used if name in space]
        return parts + self._imported(sorted(set(imported_names(code, space.get("__package__")))))

    def _imported(self, names: list[str]) -> list[Any]:
        """The user's modules that a function imports in its body, or else their compiled files."""
        parts: list[Any] = []
        for name in dict.fromkeys([*names, *source_files(set(names) - sys.modules.keys())]):
            if name in sys.modules and self._is_users(name):
                parts.append(sys.modules[name])
            elif name not in sys.modules and (file := source_files([name]).get(name)):
                with suppress(OSError, SyntaxError, ValueError):  # importing it will say so
                    parts.append(compile(file.read_bytes(), name, "exec", dont_inherit=True))
        return parts

    def _is_users(self, module: Any) -> bool:
        """Whether a module holds code that the user edits, unlike an installed library."""
        if str(module).partition(".")[0] == "dcavity":
            return False
        if module in (self._home, "__main__") or module not in sys.modules:
            return module != "functools"  # the home of a partial
        space = vars(sys.modules[module])
        place = space.get("__file__") or next(iter(space.get("__path__", ())), "")
        return bool(place) and not any(folder in str(place) for folder in _INSTALLED)


def _members(owner: ModuleType | type) -> list[Any]:
    """What a module or a class defines, without Python's own records of it."""
    return [
        (name, value)
        for name, value in vars(owner).items()
        if not name.startswith("__") or callable(value)
    ]


def _state(thing: Any) -> list[Any]:
    """The contents of an object of any other type, mostly as pickle would save them."""
    is_compiled = type(thing).__module__.startswith("numba.")
    if (is_compiled or isinstance(thing, _CACHED)) and hasattr(thing, "__wrapped__"):
        return [type(thing), thing.__wrapped__]  # its own state means nothing
    with suppress(Exception):  # a lock or a static method cannot be pickled
        reduced = thing.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        return [list(each) if isinstance(each, Iterator) else each for each in reduced]
    return [type(thing), getattr(thing, "__dict__", None), getattr(thing, "__func__", None)]
