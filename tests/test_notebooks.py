"""Every notebook runs from top to bottom, at a small size."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

# In a process of its own, so that the kernel's event loop and sockets end with it.
EXECUTE = """
import sys, nbclient, nbformat
notebook = nbclient.execute(nbformat.read(sys.argv[1], 4), timeout=600)
nbformat.write(notebook, "executed.ipynb")
"""


def outputs(path):
    return [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]


@each_notebook
def test_committed_without_outputs(path):
    assert not outputs(path)


@each_notebook
def test_runs_and_shows_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.setenv("DCAVITY_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # no kernel or profile of the user's
        monkeypatch.setenv(name, str(tmp_path / name))
    command = [sys.executable, "-c", EXECUTE, path]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert any("image/png" in out.get("data", {}) for out in outputs(tmp_path / "executed.ipynb"))
