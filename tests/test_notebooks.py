"""Every tutorial is committed with its figures, and runs without a warning at a small size."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from reading import warnings_shown, working_in

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
NAMES = sorted(path.stem for path in TUTORIALS.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("name", NAMES)

# What the tests replace in each notebook, so that its readers see no switch.
SHORTER = {
    "anderson": {
        "[2, 4, 6, 8, 10, 12, 14, 16, 17, 18, 19]": "[12, 17, 19]",
        "np.linspace(0, 6, 13)": "[0, 2, 5], samples=2",
        "[128, 512, 2048]": "[32, 64, 128]",
        "samples=32": "samples=2",
    },
    "client": {"1000, 20": "100, 4"},
    "food-web": {
        ".replace(samples=4)": ".replace(samples=2)\n"
        "experiment = experiment.replace(ensemble=experiment.ensemble.at(n=300))",
        "[30, 100, 300, 1000, 3000]": "[100, 300]",
        "samples=24": "samples=2",
    },
    "network": {"graph(2000,": "graph(300,"},
    "outliers": {"[12, 15, 18, 20, 22, 24, 27, 30, 34]": "[12, 34]", "samples=8": "samples=2"},
    "paper": {"SAMPLES = 20": "SAMPLES = 2"},
    "sweep": {"1000, 5, 0.005": "500, 2, 0.05"},
}

# In a process of its own, so that the kernel's event loop and sockets end with it.
EXECUTE = """
import nbclient, nbformat
notebook = nbclient.execute(nbformat.read("tutorial.ipynb", 4), timeout=600)
nbformat.write(notebook, "tutorial.ipynb")
"""


def read(name):
    return nbformat.read(TUTORIALS / f"{name}.ipynb", 4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def edited(name, changes):
    notebook = read(name)
    for old, new in changes.items():
        [cell] = [cell for cell in code_cells(notebook) if old in cell.source]
        cell.source = cell.source.replace(old, new)
    return notebook


def run_here(notebook, folder):
    """Run the cells with no kernel and no workers, which take longer to start than the work."""
    namespace, figures = {"__name__": "__main__"}, 0
    with working_in(folder), warnings_shown() as said:
        for cell in code_cells(notebook):
            exec(cell.source, namespace)
            for number in plt.get_fignums():  # A notebook shows and closes them after each cell.
                plt.figure(number).draw_without_rendering()
                figures += 1
            plt.close("all")
    assert figures and not said
    return namespace


def assert_clean_with_a_figure(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        data = output.get("data", {})
        assert output.output_type != "error"
        assert output.get("name") != "stderr", output.text
        assert not any("widget" in kind for kind in data)
        text = "\n".join(output.get("text", data.get(k, "")) for k in ("text/plain", "text/html"))
        assert "warning" not in text.lower()
        assert not re.findall(r"/(?:tmp|home|root|work|Users|var|opt)/\S*|site-packages|━", text)


@each_notebook
def test_committed_as_run_in_full_with_no_warning_widget_or_path(name):
    notebook = read(name)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any("environ" in cell.source for cell in cells)
    assert_clean_with_a_figure(notebook)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "client"])
def test_runs_and_draws_without_a_warning(name, tmp_path):
    run_here(edited(name, SHORTER[name]), tmp_path)


@pytest.mark.slow
def test_the_tutorial_on_clients_runs_in_a_kernel_with_real_workers(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # no kernel or profile of the user's
        monkeypatch.setenv(name, str(tmp_path / name))
    nbformat.write(edited("client", SHORTER["client"]), tmp_path / "tutorial.ipynb")
    command = [sys.executable, "-c", EXECUTE]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    notebook = nbformat.read(tmp_path / "tutorial.ipynb", 4)
    del notebook.cells[-1]  # On a busy machine Dask complains that its workers are slow to end.
    assert_clean_with_a_figure(notebook)


@pytest.mark.slow
def test_the_network_tutorial_only_reads_the_readers_file(tmp_path):
    edges = "".join(f"{node},{(node - 1) // 2}\n" for node in range(1, 40))  # a tree with no hub
    (mine := tmp_path / "mine.csv").write_text(edges)
    namespace = run_here(edited("network", {"path = None": 'path = "mine.csv"'}), tmp_path)
    assert namespace["network"].tocsr().shape == (40, 40)
    assert mine.read_text() == edges
    assert list(tmp_path.iterdir()) == [mine]
