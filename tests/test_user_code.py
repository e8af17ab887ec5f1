"""Which modules of the working folder are in a function's digest."""

import functools
import importlib
import sys

import pytest

from dcavity.code_digest import digest
from dcavity.user_code import loaded_modules

FILES = {
    "top.py": "from constants import X\ndef f(): return X",
    "constants.py": "",
    "late.py": "def g():\n import later\nraise SystemExit('imported')",
    "later.py": "",
    "unused.py": "",
    "pack/__init__.py": "",
    "pack/a.py": "def f():\n from . import b\n from .c import X",
    "pack/b.py": "",
    "pack/c.py": "",
    "pack/unused.py": "",
    "bare/inner.py": "",
    "shapes.py": "import threading\nclass Shape:\n def __init__(s): s.lock = threading.Lock(), X",
    "json.py": "",  # the library of this name comes first
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"X = 1\n{text}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    importlib.import_module("unused")
    yield tmp_path
    for name in loaded_modules(tmp_path):
        del sys.modules[name]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("import numpy, unused\ndef f():\n import json\n return numpy.pi", ""),
        ("from top import f", "constants"),
        ("import top\nf = lambda: [top.f() for _ in 'a']", "constants"),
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
def test_an_edit_changes_the_digest_if_the_function_reaches_it(folder, script, expected):
    def digests():
        for name in loaded_modules(folder):
            del sys.modules[name]
        space = {"__name__": "__main__"}
        exec(script, space)
        return digest(space["f"]), digest(functools.partial(space["f"]))

    before, changed = digests(), set()
    for name, text in FILES.items():
        (folder / name).write_text(f"X = 2\n{text}")
        if all(old != new for old, new in zip(before, digests(), strict=True)):
            changed.add(name.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
        (folder / name).write_text(f"X = 1\n{text}")
    assert changed == set(expected.split())
