"""Find the user's own modules, which are those of the working folder, and which a function uses."""

import dis
import importlib.util
import os
import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_NEVER_THE_USERS = ("dcavity", "__main__")


def reached_modules(function: object) -> dict[str, Path]:
    """The source files of the working folder's modules that a function may use, by module name.

    These are the modules that define the function or anything that it refers to, those that it
    imports in its body, and all that these import in turn. Nothing is imported to find them. A
    script or notebook is not listed itself, and a module whose name is computed is missed.
    """
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        walker = _Walker(nowhere, protocol=5, buffer_callback=lambda _: None)
        walker.dump(function)
    return source_files(walker.names)


def source_files(names: Iterable[str]) -> dict[str, Path]:
    """The files of those named modules that are in the working folder, and of all they import."""
    files: dict[str, Path] = {}
    pending = list(names)
    while pending:
        name = pending.pop()
        if name in files or (file := _source_file(name)) is None:
            continue
        files[name] = file
        package = name if file.stem == "__init__" else name.rpartition(".")[0]
        with suppress(OSError, SyntaxError, ValueError):  # importing it will report the fault
            code = compile(file.read_bytes(), file, "exec", dont_inherit=True)
            pending += imported_names(code, package)
    return dict(sorted(files.items()))


def loaded_modules(folder: Path) -> dict[str, ModuleType]:
    """The modules that this process has imported from a folder, by name."""
    return {
        name: module
        for name, module in sys.modules.copy().items()
        if issubclass(type(module), ModuleType) and _lies_in(folder, name, _location(module))
    }


def imported_names(code: CodeType, package: str | None) -> Iterator[str]:
    """The names of all modules that some code of `package` may import, parent packages included.

    ``from a import b`` gives "a.b" as well as "a", whether or not b is a module.
    """
    for each in nested_code(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        # An import's level and its list of names are loaded just before it.
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            with suppress(ImportError):  # a relative import outside any package
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                yield from _with_parents(name)
                yield from (f"{name}.{member}" for member in members.argval or ())
        if {"import_module", "__import__"} & set(each.co_names):
            for constant in each.co_consts:
                if isinstance(constant, str):
                    yield from _with_parents(constant)


class _Walker(pickle.Pickler):
    """Collects the `names` of modules that an object refers to. What it writes is of no use.

    Pickling is Python's own way to visit all that an object holds, and is quick on large data.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.names: set[str] = set()
        self._own = loaded_modules(Path.cwd())

    def reducer_override(self, thing: Any) -> Any:
        if thing is object:
            return NotImplemented
        return object, (), self._parts(thing)  # as a state, which may refer back to the thing

    def _parts(self, thing: Any) -> list[Any]:
        if isinstance(thing, ModuleType):
            return list(vars(thing).values()) if self._note(thing.__name__) else []
        if isinstance(thing, type):
            return [*vars(thing).values(), *thing.__bases__] if self._note(thing.__module__) else []
        if isinstance(thing, FunctionType):
            return self._function_parts(thing)
        if isinstance(thing, property):
            return [thing.fget]
        try:
            reduced = thing.__reduce_ex__(5)
        except Exception:  # such as a lock, or a static method
            reduced = None
        if isinstance(reduced, tuple):
            return [list(each) if isinstance(each, Iterator) else each for each in reduced]
        return [type(thing), getattr(thing, "__dict__", None), getattr(thing, "__func__", None)]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        parts = [function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():  # where a library's decorator keeps the user's
            with suppress(ValueError):  # an empty cell
                parts.append(cell.cell_contents)
        space = function.__globals__
        if self._note(space.get("__name__", "__main__")):
            imported = set(imported_names(function.__code__, space.get("__package__")))
            self.names |= imported
            used = {name for code in nested_code(function.__code__) for name in code.co_names}
            parts += [space[name] for name in used if name in space]
        return parts

    def _note(self, module: Any) -> bool:
        """Note a module's name, and say whether it holds the user's code and not a library's."""
        if module in self._own:
            self.names.update(_with_parents(module))
            return True
        return module == "__main__" or module not in sys.modules


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Some code, and that of every function and class defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _with_parents(name: str) -> list[str]:
    words = name.split(".")
    return [".".join(words[: count + 1]) for count in range(len(words))]


def _location(module: ModuleType) -> str:
    """A module's file, or the folder of a package that has no ``__init__.py``."""
    space = object.__getattribute__(module, "__dict__")  # which does not wake a lazy module
    spec = space.get("__spec__")
    if isinstance(spec, ModuleSpec) and spec.origin is None:
        with suppress(KeyError):  # its parent package is gone
            return next(iter(spec.submodule_search_locations or ()), "")
    return str(space.get("__file__") or "")


def _lies_in(folder: Path, name: str, location: str) -> bool:
    """Whether a module is imported from the folder itself, and not from an environment in it."""
    package = name.partition(".")[0]
    if package in _NEVER_THE_USERS or not location.startswith(str(folder)):
        return False
    home = os.path.join(folder, package)  # noqa: PTH118
    return location in (home, f"{home}.py") or location.startswith(home + os.sep)


def _source_file(name: str) -> Path | None:
    """The Python file that importing this name would read, if it is in the working folder."""
    folder, (package, *inner) = Path.cwd(), name.split(".")
    if not all(word.isidentifier() for word in (package, *inner)):
        return None
    if package in sys.modules:
        location = _location(sys.modules[package])
    elif spec := importlib.util.find_spec(package) or PathFinder.find_spec(package, [str(folder)]):
        location = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
    else:
        return None
    if not _lies_in(folder, name, location):
        return None
    stem = folder.joinpath(package, *inner)
    candidates = (stem / "__init__.py", stem.with_suffix(".py"))
    return next((file for file in candidates if file.is_file()), None)
