"""Send a user's functions to workers, so that they run the code that this process has.

Modules of the working folder travel by value: a worker may not have them, or may have imported
them before they were edited. On the worker they stand in `sys.modules` while the run's tasks are
under way, so that an import in a function's body finds them too.
"""

import ctypes
import functools
import importlib.util
import io
import logging
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from dcavity.errors import InputError
from dcavity.experiment import Experiment
from dcavity.user_code import imported_names, loaded_modules, source_files

logger = logging.getLogger("dcavity")

_INTERPRETER = uuid.uuid4()  # a process id alone may recur on another machine
_PICKLING = threading.Lock()  # cloudpickle has one registry for all threads
_CACHED_FUNCTION = type(functools.cache(int))
_MADE_BY_IMPORT = ("__builtins__", "__loader__", "__path__", "__spec__")


def portable(experiment: Experiment) -> Experiment:
    """The experiment with its functions in place of their names, if they can be pickled."""
    if not experiment.functions:
        return experiment
    bound = experiment.with_functions()
    try:
        parcel = Parcel(bound)
    except InputError as error:
        Parcel(experiment)  # raises too, unless the function was given by name
        names = " and ".join(experiment.functions.values())
        logger.warning("The workers must import %s themselves: %s", names, error)
        return experiment
    for name, error_text in parcel.left_out.items():
        logger.info("The workers will read the module %s from its file: %s", name, error_text)
    return bound


class Parcel:
    """An object pickled for workers, with the modules of the working folder that it imports.

    A module that cannot be pickled is `left_out`. A worker then imports it anew from its file.
    """

    def __init__(self, content: object) -> None:
        self._folder, self._sender = Path.cwd(), (_INTERPRETER, os.getpid())
        self.left_out: dict[str, str] = {}  # the reason, by the module's name
        own = loaded_modules(self._folder)
        with _PICKLING, _pickled_by_value(own):
            while (pickler := self._pickle(content, own)) is None:
                pass  # once more, without the module that failed
        self._pickled = pickler.stream.getvalue()
        self._packages = {_package(name) for name in own | source_files(pickler.imported)}
        self._modules: dict[str, ModuleType] = {}  # on a worker: this run's
        self._displaced: dict[str, ModuleType] = {}  # and the worker's own, while they make way
        self._users = 0
        self._extends_path = False

    def _pickle(self, content: object, own: dict[str, ModuleType]) -> "_Pickler | None":
        """Write a series of pickles: the content, each module that it imports, and their dict."""
        pickler = _Pickler(own)
        try:
            pickler.dump(content)
        except Exception as error:
            raise InputError(f"your function cannot be sent to workers: {error}") from None
        while pending := pickler.unsent() - self.left_out.keys():
            name = min(pending)
            try:
                pickler.dump(own[name])
            except Exception as error:
                self.left_out[name] = str(error)
                return None
        pickler.dump(dict(pickler.sent))
        return pickler

    @property
    def is_at_home(self) -> bool:
        """Whether this is the process that made the parcel, as for workers that are threads."""
        return self._sender == (_INTERPRETER, os.getpid())

    def unpack(self) -> Any:
        """The content. Call this once on each worker, within `in_use` if it has a user's code."""
        importlib.invalidate_caches()
        unpickler = pickle.Unpickler(io.BytesIO(self._pickled))
        content = unpickler.load()
        while not isinstance(modules := unpickler.load(), dict):
            pass
        if _TURN.holder is self:
            sys.modules.update(modules)
        self._pickled = b""
        return content

    @contextmanager
    def in_use(self, *, wait: bool = True) -> Iterator[None]:
        """Let imports find this parcel's modules, and none that the worker imported earlier.

        A process has one module of each name, so runs that share a worker take turns. Without
        `wait`, raises `BlockingIOError` if it is the turn of another.
        """
        if self.is_at_home:
            yield
            return
        with _TURN:
            if not _TURN.wait_for(lambda: _TURN.holder in (None, self), None if wait else 0):
                raise BlockingIOError
            if _TURN.holder is None:
                self._displaced = self._exchange(self._modules)
                sys.meta_path.insert(0, self)
                self._extends_path = str(self._folder) not in sys.path
                if self._extends_path:  # for a module whose name is computed
                    sys.path.append(str(self._folder))
                _TURN.holder = self
            self._users += 1
        try:
            yield
        finally:
            with _TURN:
                self._users -= 1
                if self._users == 0:
                    self.withdraw()

    def withdraw(self) -> None:
        """Give the worker its own modules back, even if a task of this run never ends."""
        with _TURN:
            if _TURN.holder is self:
                sys.meta_path.remove(self)
                if self._extends_path and str(self._folder) in sys.path:
                    sys.path.remove(str(self._folder))
                self._modules = self._exchange(self._displaced)
                _TURN.holder = None
                _TURN.notify_all()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Tell Python's import where a module is that was not sent: in the working folder."""
        return PathFinder.find_spec(name, [str(self._folder)]) if name in self._packages else None

    def _exchange(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        """Put these modules in place of the working folder's and their namesakes. Returns those."""
        namesakes = {name for name in list(sys.modules) if _package(name) in self._packages}
        names = namesakes | loaded_modules(self._folder).keys()
        replaced = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return replaced


def _package(name: str) -> str:
    return name.partition(".")[0]


class _Turn(threading.Condition):
    holder: Parcel | None = None  # whose modules are in `sys.modules`


_TURN = _Turn()


class _Call:
    """Becomes ``function(*arguments)`` when it is unpickled."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


class _Pickler(cloudpickle.Pickler):
    """Notes which of the user's modules have been `sent`, and which are `imported` by functions."""

    def __init__(self, own: dict[str, ModuleType]) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream)
        self._own = own
        self.imported: set[str] = set()
        self.sent: dict[str, ModuleType] = {}
        self._copies: dict[int, tuple[str, _Call]] = {}
        for name, module in own.items():
            file, folders = vars(module).get("__file__"), vars(module).get("__path__")
            if file is None or file.endswith(".py"):  # compiled code cannot travel
                copy = _Call(_empty_module, name, file, folders and list(folders))
                self._copies[id(module)] = name, copy
                # cloudpickle would give its functions other globals than the module's attributes.
                self.globals_ref[id(vars(module))] = _Call(vars, copy)

    def unsent(self) -> set[str]:
        """The imported modules that could travel, and have not yet."""
        return (self.imported & {name for name, _ in self._copies.values()}) - self.sent.keys()

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self._copies:
            name, copy = self._copies[id(thing)]
            self.sent[name] = thing
            state = {key: value for key, value in vars(thing).items() if key not in _MADE_BY_IMPORT}
            return _itself, (copy,), state, None, None, _fill_module
        if isinstance(thing, ModuleType) and thing.__name__ in self._own:
            return importlib.import_module, (thing.__name__,)
        if isinstance(thing, ctypes.CDLL):  # its copy would hold an address of this process
            raise TypeError("cannot pickle a library loaded by ctypes")
        if type(thing) is _CACHED_FUNCTION and thing.__module__ in ("__main__", *self._own):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        reduced = super().reducer_override(thing)
        if isinstance(thing, FunctionType) and reduced is not NotImplemented:
            package = thing.__globals__.get("__package__")
            self.imported.update(imported_names(thing.__code__, package))
        return reduced


@contextmanager
def _pickled_by_value(modules: dict[str, ModuleType]) -> Iterator[None]:
    """Have cloudpickle copy these modules' functions and classes, and not just name them."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [
        module
        for name, module in modules.items()
        if module.__name__ == name and name not in registered
    ]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _empty_module(name: str, file: str | None, folders: list[str] | None) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file) if file else ModuleSpec(name, None)
    assert spec is not None
    spec.submodule_search_locations = folders
    return importlib.util.module_from_spec(spec)


def _itself(module: ModuleType) -> ModuleType:
    return module


def _fill_module(module: ModuleType, attributes: dict[str, Any]) -> None:
    vars(module).update(attributes)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
