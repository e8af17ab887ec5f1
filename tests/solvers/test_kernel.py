"""Start-up, compilation and interruption, each in a process of its own."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

SOLVE = """
import numpy as np, dcavity
matrix, lam = dcavity.ensembles.Poisson(n=300, c=4, width=1).sample(0), np.linspace(-5, 5, 21)
for epsilon in (0, 0.01):
    compiled, plain = (
        dcavity.spectral_density(matrix, lam, epsilon=epsilon, engine=engine, tol=1e-11).rho
        for engine in ("numba", "scipy")
    )
    np.testing.assert_allclose(compiled, plain, rtol=1e-8)
"""

# A small kernel goes through the same cache as the large ones.
SMALL_KERNEL = """
import numpy as np
from dcavity.solvers.cavity.numba_engine.ordering import order_nodes
node, trees = order_nodes(np.uint32([0, 1, 3, 4]), np.uint32([1, 0, 2, 1]))
assert node.tolist() == [0, 2, 1] and trees == 3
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


def test_help_imports_neither_numba_nor_dask():
    command = [sys.executable, "-X", "importtime", "-m", "dcavity", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "density" in done.stdout
    assert not imported & {"numba", "dask", "distributed", "zarr", "matplotlib"}


def test_the_kernel_is_right_on_a_generic_processor_and_compiles_once(tmp_path):
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(SOLVE, **environment).stderr.count("Compiling") == 1
    assert "Compiling" not in python(SOLVE, **environment).stderr


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    assert "Compiling" in python(SMALL_KERNEL, NUMBA_CACHE_DIR=str(folder)).stderr
    return folder


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_reported_and_mended(warm, tmp_path, suffix):
    shutil.copytree(warm, tmp_path, dirs_exist_ok=True)
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:100])
    assert "cache is unusable" in python(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stderr
    assert not python(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stderr


def test_a_warm_cache_is_used_though_read_only(warm):
    assert not python(READ_ONLY + SMALL_KERNEL, NUMBA_CACHE_DIR=str(warm)).stderr


def test_with_no_writable_cache_nothing_is_written_elsewhere(tmp_path):
    said = python(READ_ONLY + SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)).stderr
    assert "cache is unusable (Read-only file system)" in said
    assert "elsewhere" not in said


def test_each_signature_of_a_kernel_has_files_of_its_own(tmp_path):
    # Two processes that start together would otherwise each write "the first" file of the kernel.
    code = """
import numpy as np
from dcavity.solvers.jit.compiled import kernel
def third(x): return x / type(x)(3)
third.__module__ = "dcavity.solvers.exact"
assert kernel(third)(np.{0}(1)) == float(np.{0}(1) / np.{0}(3))
"""
    for dtype in ("float32", "float64"):
        python(code.format(dtype), NUMBA_CACHE_DIR=str(tmp_path / dtype))
    single, double = ({file.name for file in each.rglob("*.nb?")} for each in tmp_path.iterdir())
    assert len(single) == len(double) == 2
    assert not single & double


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
