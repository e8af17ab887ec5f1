"""Start-up, compilation and interruption, each in a process of its own."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dcavity

SOLVE = """
import numpy as np, dcavity
matrix, lam = dcavity.ensembles.Poisson(n=300, c=4, width=1).sample(0), np.linspace(-5, 5, 21)
for epsilon in (0, 0.01):
    compiled, plain = (
        dcavity.spectral_density(matrix, lam, epsilon=epsilon, engine=engine, tol=1e-11).rho
        for engine in ("numba", "scipy")
    )
    np.testing.assert_allclose(compiled, plain, rtol=1e-8)
    found = dcavity.spectral_density(matrix, lam, epsilon=epsilon, resolvent=True)
    print([each.values.tolist() for each in found.values()])
"""

# A small kernel that draws on another module in every way that numba freezes into machine code.
PIECES = """
from typing import NamedTuple
from dcavity.solvers.jit.compiled import inline
FACTOR, OFFSET = 2, 0
class Pair(NamedTuple):
    left: int; right: int
@inline
def scaled(x): return FACTOR * x
"""
KERNEL = """
from pieces import OFFSET, Pair, scaled
from dcavity.solvers.jit.compiled import kernel
@kernel
def small(pair): return scaled(pair.left) + OFFSET
"""
SMALL_KERNEL = """
from small import Pair, small
print(small(Pair(3, 4)))
"""

# Permissions do not stop root, so the interpreter refuses to write in the cache.
READ_ONLY = """
import os, sys
def refuse(event, arguments):
    path = str(arguments[0]) if event in ("open", "os.mkdir") else ""
    if path and (event == "os.mkdir" or arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        if path.startswith(os.environ["NUMBA_CACHE_DIR"]):
            raise OSError(30, "Read-only file system")
        if ".nb" in path:
            print("a kernel is written elsewhere:", path, file=sys.stderr)
sys.addaudithook(refuse)
"""


def python(code, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_help_imports_neither_numba_nor_dask():
    command = [sys.executable, "-X", "importtime", "-m", "dcavity", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "density" in done.stdout
    assert not imported & {"numba", "dask", "distributed", "zarr", "matplotlib"}


@pytest.mark.slow
def test_the_kernel_is_right_on_a_generic_processor_and_compiles_once(tmp_path):
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    ahead = "from dcavity.solvers.cavity.numba_engine import compile_sweeps; compile_sweeps()"
    fresh, loaded = python(ahead + SOLVE, **environment), python(SOLVE, **environment)
    assert fresh.stderr.count("Compiling the cavity") == 1 and "Compiling" not in loaded.stderr
    assert fresh.stdout == loaded.stdout


def run_small(folder, before="", pieces=PIECES):
    """The small kernel's result, and what was said. Its sources and its cache are in `folder`."""
    (folder / "pieces.py").write_text(pieces)
    (folder / "small.py").write_text(KERNEL)
    code = f"import sys; sys.path.append({str(folder)!r})\n{before}\n{SMALL_KERNEL}"
    done = python(code, NUMBA_CACHE_DIR=str(folder / "cache"), PYTHONDONTWRITEBYTECODE="1")
    return int(done.stdout), done.stderr


@pytest.fixture(scope="module")
def compiled_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    assert "Compiling" in run_small(folder)[1]
    return folder


@pytest.fixture
def warm(compiled_once, tmp_path):
    return shutil.copytree(compiled_once, tmp_path / "moved")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_reported_and_mended(warm, suffix):
    for file in warm.rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:100])
    assert "cache is unusable" in run_small(warm)[1]
    assert run_small(warm) == (6, "")


@pytest.mark.slow
def test_a_warm_cache_is_used_though_read_only(warm):
    assert run_small(warm, READ_ONLY) == (6, "")


@pytest.mark.slow
def test_with_no_writable_cache_nothing_is_written_elsewhere(tmp_path):
    found, said = run_small(tmp_path, READ_ONLY)
    assert found == 6 and "cache is unusable (Read-only file system)" in said
    assert "elsewhere" not in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("FACTOR * x", "FACTOR + x", 5),
        ("2, 0", "3, 0", 9),
        ("2, 0", "2, 1", 7),
        ("left: int; right: int", "right: int; left: int", 8),
    ],
)
def test_a_change_to_whatever_a_kernel_draws_in_compiles_it_anew(warm, old, new, expected):
    assert run_small(warm, pieces=PIECES.replace(old, new))[0] == expected


@pytest.mark.slow
def test_each_signature_of_a_kernel_has_files_of_its_own(warm):
    # Two processes that start together would otherwise each write "the first" file of the kernel.
    run_small(warm, "import small; small.kernel(small.small.__wrapped__)(small.Pair(0.5, 4))")
    assert len({file.parent for file in warm.rglob("*.nbi")}) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "lost"),
    [
        ("del caching.FunctionCache", "kernel cache"),
        ("del caching.CompileResultCacheImpl", "kernel cache"),
        ("caching.FunctionCache.__init__ = lambda self, function, more: None", "kernel cache"),
        ("caching.CompileResultCacheImpl.reduce = None", "kernel cache"),
        ("numba.core.dispatcher.Dispatcher._cache = IGNORED", "kernel cache"),
        ("del numba.core.codegen.JITCodeLibrary", "quick compilation"),
    ],
)
def test_kernels_compile_without_numbas_private_names(tmp_path, change, lost):
    before = f"""
import numba
from numba.core import caching
numba.njit(lambda: 0)()  # numba has imported all that it needs itself
IGNORED = property(lambda self: caching.NullCache(), lambda self, cache: None)
{change}
"""
    found, said = run_small(tmp_path, before)
    assert found == 6 and f"{lost} does not work with numba" in said


def test_only_the_jit_folder_imports_numba_or_llvmlite():
    package = Path(dcavity.__file__).parent
    pattern = re.compile(r"^\s*(from|import) (numba|llvmlite)\b", re.MULTILINE)
    folders = {
        file.parent for file in package.rglob("*.py") if pattern.search(file.read_text("utf-8"))
    }
    assert folders == {package / "solvers" / "jit"}


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_an_endless_solve_answers_ctrl_c(engine, threads):
    code = f"""
import signal, threading, numpy as np, dcavity
signal.signal(signal.SIGINT, signal.default_int_handler)
matrix = dcavity.ensembles.Poisson(n=20000, c=3, weights="gaussian").sample(0)
options = dict(epsilon=0.01, engine="{engine}", threads={threads})
dcavity.spectral_density(matrix, [9.0], **options)
threading.Timer(0.5, lambda: print("solving", flush=True)).start()
dcavity.spectral_density(matrix, np.linspace(0, 1, 64), tol=1e-30, max_sweeps=10**9, **options)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            assert process.stdout.readline() == "solving\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
