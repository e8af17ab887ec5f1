"""Find the user's own modules, which are those of the working folder, and what they import."""

import dis
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType

_NEVER_THE_USERS = ("dcavity", "__main__")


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
