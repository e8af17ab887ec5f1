"""`dcavity density`, from a file to its summary and outputs."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from graphs import true_density, true_local
from typer.testing import CliRunner

from dcavity import AccuracyWarning, DcavityError, InputError
from dcavity.cli.main import app

PATH = np.array([[0, 2, 0], [2, 0, 1], [0, 1, 0]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("path.csv").write_text("from,to,weight\n10,20,2\n20,10,2\n20,30,1\n")


def density(*arguments):
    return CliRunner().invoke(app, ["density", *arguments], catch_exceptions=False).stdout


def command(*arguments):
    line = [sys.executable, "-m", "dcavity", "density", *arguments]
    return subprocess.run(line, capture_output=True, encoding="utf-8")


@pytest.mark.slow
def test_no_options_give_a_summary_and_every_output():
    summary = density(
        "path.csv", *(f"-oout.{kind}" for kind in ("csv", "zarr", "png", "pdf", "svg"))
    )
    for words in (
        "3 × 3",
        "merged 1",
        "every point converged",
        "integrates to 0.9",
    ):
        assert words in summary
    assert "loop error" not in summary  # the exact method has none
    table, store = pd.read_csv("out.csv"), xr.open_zarr("out.zarr")
    true = true_density(PATH, table.lam, table.epsilon[0])
    np.testing.assert_allclose(table.rho, true, rtol=1e-5)
    np.testing.assert_allclose(store.rho, true, rtol=1e-5)
    assert store.loop_error == 0
    for kind, start in {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml"}.items():
        assert Path(f"out.{kind}").read_bytes().startswith(start)
    assert len(list(Path().iterdir())) == 6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cavity", "lanczos", "exact"])
def test_options_reach_the_solver(method):
    options = f"--grid -1 3 5 --epsilon 0.1 --operator laplacian --method {method} --node 30"
    density("path.csv", *options.split(), "-o", "out.csv", "-o", "out.zarr", "-o", "out.png")
    table = pd.read_csv("out.csv")
    assert table.node.tolist() == [30] * 5
    assert ("rho_stderr" in table) == (method == "lanczos")
    true = true_local(PATH, np.linspace(-1, 3, 5), 0.1, "laplacian")[2]
    np.testing.assert_allclose(table.rho_local, true, rtol=1e-3)


@pytest.mark.slow
def test_labels_stay_text():
    labels = ["+1", "-x", "007", "=SUM(A1)", "@cmd", 'a,"b"', "é$_$"]
    with Path("names.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("from", "to"), *((label, "007") for label in labels)])
    density("names.csv", "--local", "--grid", "0", "0", "1", "-o", "out.csv", "-o", "out.zarr")
    with Path("out.csv").open(newline="", encoding="utf-8") as file:
        written = [row["node"] for row in csv.DictReader(file)]
    assert written == ["'+1", "'-x", "007", "'=SUM(A1)", "'@cmd", 'a,"b"', "é$_$"]
    assert xr.open_zarr("out.zarr").node.values.tolist() == labels
    assert "wrote" in density("names.csv", "--node", "é$_$", "-o", "out.png")


@pytest.mark.slow
def test_only_an_earlier_density_is_replaced():
    density("path.csv", "--local", "-o", "out.zarr")
    density("path.csv", "--epsilon", "0.25", "-o", "out.zarr")
    store = xr.open_zarr("out.zarr")
    assert (float(store.epsilon), "rho_local" in store) == (0.25, False)

    Path("out.zarr/notes.txt").write_text("mine")
    Path("other.zarr").mkdir()
    Path("other.zarr/zarr.json").write_text('{"attributes": {"format_version": 1}}')
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    for target in ("out.zarr", "other.zarr", "path.csv", "out.xlsx", "absent/out.csv"):
        with pytest.raises(InputError, match="cannot write"):
            density("path.csv", "-o", target)
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "owner", "writer"),
    [("out.csv", pd.DataFrame, "to_csv"), ("out.zarr", xr.Dataset, "to_zarr")],
)
def test_a_failed_write_keeps_the_earlier_output(monkeypatch, name, owner, writer):
    density("path.csv", "-o", name)
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    write = getattr(owner, writer)

    def fill_disk(*args, **options):
        write(*args, **options)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(owner, writer, fill_disk)
    with pytest.raises(DcavityError, match="No space"):
        density("path.csv", "--epsilon", "1", "-o", name)
    assert before == {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    "options",
    [
        "--grid 0 1 0",
        "--grid 1 0 5",
        "--grid 0 inf 5",
        "--grid-imag 1 0 5",
        "--local --node 10",
        "--count 3",
        "--node 10 --plane",
        "--plane --eigenstates 0",
        "--epsilon 1 --eigenstates 0",
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=options.split()[0]):
        density("path.csv", *options.split())


@pytest.mark.slow
def test_doubts_reach_the_terminal():
    Path("triangle.txt").write_text("1 2\n2 3\n3 1\n")
    done = command("triangle.txt", "--method", "cavity")
    assert done.returncode == 0
    assert "--method auto" in done.stderr


def test_the_summary_counts_unconverged_points():
    Path("triangle.txt").write_text("1 2\n2 3\n3 1\n")
    with pytest.warns(AccuracyWarning):
        summary = density(
            "triangle.txt", "--grid", "0", "1", "3", "--max-sweeps", "2", "-o", "x.png"
        )
    assert "3 of 3 points did not converge" in summary
    assert "unknown" in summary


@pytest.mark.slow
def test_a_bad_file_gets_one_line():
    Path("bad.txt").write_text("1 2 1\n2 1 3\n")
    done = command("bad.txt")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "--symmetrize" in done.stderr


def test_with_no_option_a_loopy_graph_is_right_and_the_outputs_are_as_ever():
    Path("triangle.txt").write_text("1 2\n2 3\n3 1\n")
    summary = density("triangle.txt", "-o", "out.csv", "-o", "out.zarr")
    assert "exact, chosen by auto" in summary
    table, store = pd.read_csv("out.csv"), xr.open_zarr("out.zarr")
    assert table.columns.tolist() == ["lam", "rho", "converged", "sweeps", "epsilon"]
    np.testing.assert_allclose(table.rho, true_density(1 - np.eye(3), table.lam, table.epsilon[0]))
    assert {"method", "engine", "tol", "loop_error", "loop_error_epsilon"} <= set(store.attrs)


@pytest.mark.parametrize(
    "options", ["--epsilon 0", "--engine scipy", "--tol 1e-8", "--max-sweeps 50", "--no-check"]
)
@pytest.mark.filterwarnings("ignore:About 100 % of the eigenvalues")  # of a path, at ε = 0
def test_options_of_the_cavity_method_choose_it(options):
    summary = density("path.csv", *options.split())
    assert "method      cavity," in summary and "by auto" not in summary


def test_counts_and_localisation_become_columns():
    density("path.csv", "--resolvent", "--localization", "--epsilon", "1e-6", "-o", "out.csv")
    table = pd.read_csv("out.csv")
    assert {"green_real", "log_det", "rho_typical", "ipr"} < set(table)
    np.testing.assert_allclose(
        np.interp([-1, 1], table.lam, table.integrated), [1 / 3, 2 / 3], 1e-5
    )


def test_extremes_are_printed_and_saved():
    summary = density("path.csv", "--extremes", "1", "-o", "out.zarr")
    assert "lowest      -2.236068" in summary and "highest     2.236068" in summary
    assert xr.open_zarr("out.zarr", consolidated=False).highest.values == pytest.approx([5**0.5])


def test_a_markov_matrix_is_advised_the_geometric_mean():
    np.save("markov.npy", np.array([[0.9, 0.1], [0.4, 0.6]]))
    with pytest.raises(InputError, match="--symmetrize geometric"):
        density("markov.npy")
    assert "lowest      0.5, 1" in density("markov.npy", "--symmetrize=geometric", "--extremes=2")


def test_the_summary_says_where_the_rest_of_the_spectrum_is():
    summary = " ".join(density("path.csv", "--grid", "-1", "3", "400", "--method=cavity").split())
    assert re.search(r"holds 6[4-6]\.\d % of the eigenvalues. The rest lies beyond the", summary)
    assert "loop error 0.0%" in summary


def test_the_plane_keeps_the_directions_of_edges():
    Path("cycle.txt").write_text("a b 8\nb c 1\nc a 1\n")
    summary = density("cycle.txt", "--plane", "--extremes", "3", "-o", "out.zarr", "-o", "out.csv")
    assert "the cells hold 100.0%" in summary
    assert "rightmost   2, -1" in summary and "-1.732051i" in summary
    rho = xr.open_zarr("out.zarr").rho.load()
    assert rho.integrate(["lam", "lam_imag"]) == pytest.approx(1)
    assert rho.sel(lam=-1, lam_imag=3**0.5, method="nearest") == pytest.approx(rho.max())
    assert len(pd.read_csv("out.csv")) == rho.size
    summary = density("cycle.txt", "--grid", "-2", "0", "4", "--grid-imag", "-2", "2", "5")
    assert "4 × 5 cells" in summary and "the cells hold 66.7%" in summary


def test_eigenstates_take_the_place_of_the_density():
    summary = density("path.csv", "--eigenstates=2", "--eigenstates=0", "--count=1", "-oout.zarr")
    assert "from 2.236068 to 2.236068" in summary and "ratio is 0.68" in summary
    vector = xr.open_zarr("out.zarr").vector.sel(at=0, state=0, node=[10, 20, 30])
    np.testing.assert_allclose(vector**2, [0.2, 0, 0.8], atol=1e-12)
