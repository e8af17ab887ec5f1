"""Every notebook is committed with its figures, and runs from top to bottom at a small size."""

import re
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


def has_figure(path):
    return any("image/png" in output.get("data", {}) for output in outputs(path))


@each_notebook
def test_committed_as_run_from_top_to_bottom_with_a_figure(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert has_figure(path)


@each_notebook
def test_committed_outputs_hold_no_error_widget_progress_bar_or_path(path):
    for output in outputs(path):
        data = output.get("data", {})
        assert output.output_type != "error"
        assert not any("widget" in kind for kind in data)
        text = "\n".join(output.get("text", data.get(k, "")) for k in ("text/plain", "text/html"))
        assert not re.findall(r"/(?:tmp|home|root|work|Users|var|opt)/\S*|site-packages|━", text)


@each_notebook
def test_runs_and_shows_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.setenv("DCAVITY_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # no kernel or profile of the user's
        monkeypatch.setenv(name, str(tmp_path / name))
    command = [sys.executable, "-c", EXECUTE, path]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert has_figure(tmp_path / "executed.ipynb")
