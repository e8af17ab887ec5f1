"""Which modules of the working folder a function reaches."""

import functools
import importlib
import sys

import pytest

from dcavity.user_code import loaded_modules, reached_modules

FILES = {
    "top.py": "from constants import X\ndef f(): return X",
    "constants.py": "X = 1",
    "late.py": "def g():\n import later\nraise SystemExit('imported')",
    "later.py": "",
    "unused.py": "",
    "pack/__init__.py": "",
    "pack/a.py": "def f():\n from . import b\n from .c import x",
    "pack/b.py": "",
    "pack/c.py": "x = 1",
    "pack/unused.py": "",
    "bare/inner.py": "",
    "shapes.py": "import threading\nclass Shape:\n def __init__(s): s.lock = threading.Lock()",
    "json.py": "",  # the library of this name comes first
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    importlib.import_module("unused")
    yield tmp_path
    for name in loaded_modules(tmp_path):
        del sys.modules[name]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("import numpy, unused\ndef f():\n import json\n return numpy.pi", ""),
        ("from top import f", "constants top"),
        ("import top\nf = lambda: [top.f() for _ in 'a']", "constants top"),
        ("def f():\n def g():\n  import late", "late later"),
        ("def f():\n import importlib\n importlib.import_module('later')", "later"),
        ("from pack.a import f", "pack pack.a pack.b pack.c"),
        ("def f():\n from bare import inner", "bare.inner"),
        ("import shapes\ndef f(held={'a': [shapes.Shape()]}): pass", "shapes"),
        ("import functools\n@functools.cache\ndef f():\n import later", "later"),
        ("class F:\n @staticmethod\n def __call__():\n  import later\nf = F()", "later"),
        ("import numba\n@numba.njit\ndef g():\n import later\nf = lambda: g()", "later"),
    ],
)
def test_the_modules_that_a_function_reaches(folder, script, expected):
    space = {"__name__": "__main__"}
    exec(script, space)
    for function in (space["f"], functools.partial(space["f"])):
        found = reached_modules(function)
        assert list(found) == expected.split()
        assert all(file.is_file() and file.is_relative_to(folder) for file in found.values())
