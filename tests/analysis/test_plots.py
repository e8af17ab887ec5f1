"""What the figures and tables hold, from Python and from the command line."""

import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import running
import xarray as xr
from analysis_stores import command, compute, lines, plotted
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dcavity
from dcavity import DcavityError, InputError, laws
from dcavity.ensembles import (
    Covariance,
    Custom,
    DegreeTable,
    Lattice,
    Poisson,
    Regular,
    WattsStrogatz,
)
from dcavity.output.figures import result_figure
from dcavity.output.files import save, save_figure
from dcavity.output.references import laws_for
from dcavity.output.style import new_figure

mpl.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "a.zarr"
    settings = {"epsilon": [0.1, 0.3], "peaks": [0, 1], "localization": True, "max_degree": 3}
    compute(path, Poisson(n=60, c=[2, 3], weights=["bimodal", "gaussian"]), **settings)
    return path


@pytest.fixture(scope="module")
def swept(store):
    return dcavity.open_results(store).load()


def labelled(rng, tag):
    return np.diag(rng.random(3))


def test_a_plot_holds_the_mean_its_band_diagonalisation_and_the_laws(swept):
    one = swept.sel(c=3, weights="bimodal", epsilon=0.3)
    before = dict(mpl.rcParams)
    ax = one.dcavity.plot()
    assert dict(mpl.rcParams) == before
    drawn, rho = lines(ax), one.rho.values
    assert set(drawn) == {"cavity", "diagonalisation", "EMA", "SDA"}
    assert_allclose(drawn["cavity"].get_ydata(), rho.mean(axis=0))
    assert_allclose(drawn["diagonalisation"].get_ydata(), one.dcavity.broadened().rho)
    assert_allclose(drawn["SDA"].get_ydata(), laws.sda(drawn["SDA"].get_xdata(), 3, epsilon=0.3))
    band = ax.collections[0].get_paths()[0].vertices
    upper = rho.mean(axis=0) + rho.std(axis=0, ddof=1) / np.sqrt(6)
    assert_allclose([band[band[:, 0] == lam, 1].max() for lam in one.lam.values], upper)
    assert "c\xa0=\xa03" in ax.get_title() and "6 samples" in ax.get_title()


def test_diagonalisation_has_error_bars_and_the_legend_names_them(swept):
    one = swept.sel(c=3, weights="bimodal", epsilon=0.3)
    ax = plotted(one)
    green = (1 / (one.lam.values[:, None, None] - 0.3j - one.eigenvalues.values)).mean(axis=2)
    rho = green.imag / np.pi
    bars = np.array(ax.collections[1].get_segments())[..., 1]
    assert_allclose(bars[:, 1], rho.mean(axis=1) + rho.std(axis=1, ddof=1) / np.sqrt(6))
    for legend in (ax.get_legend(), swept.sel(c=3, epsilon=0.3).dcavity.facets().legends[0]):
        assert legend.get_texts()[-1].get_text() == "± one standard error"
    assert "error" not in str(plotted(one.isel(sample=0)).get_legend().get_texts())


@pytest.mark.parametrize("dims", [{"lam": [-1.0, 0, 1]}, {"tag": ["=a"], "lam": [-1.0, 0, 1]}])
def test_results_without_samples_get_the_same_band_and_escaping(tmp_path, dims):
    rho = xr.DataArray(np.full([len(values) for values in dims.values()], 0.5), dims)
    result = xr.Dataset({"rho": rho, "rho_stderr": rho / 4}, {"note": "@b"})
    ax = result_figure(result).axes[0]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {0.375, 0.625}
    assert ax.get_legend().get_texts()[-1].get_text() == "± one standard error"
    save(result, tmp_path / "a.csv")
    first = "'=a," * ("tag" in dims) + "-1.0,'@b,0.5,0.125"
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == first


def test_options_and_the_users_own_axes(swept):
    ax = new_figure().add_subplot()
    one = swept.sel(weights="gaussian", epsilon=0.1)
    assert one.dcavity.plot(ax=ax, log=True, exact=False, laws=["wigner"]) is ax
    assert set(lines(ax)) == {"c = 2", "c = 3", "Wigner"} and ax.get_yscale() == "log"
    assert not pyplot.get_fignums()


def test_facets(swept):
    assert len(swept.dcavity.facets(exact=False, laws=False).axes) == 8
    left, right = swept.sel(c=3).dcavity.facets(by="weights").axes
    assert "EMA" in lines(left) and "EMA" not in lines(right)
    expected = swept.rho.sel(c=3, weights="gaussian", epsilon=0.3).mean("sample")
    assert_allclose(lines(right)[r"$\epsilon$ = 0.3"].get_ydata(), expected)


def test_other_quantities_and_other_axes(swept):
    one = swept.sel(weights="bimodal", epsilon=0.1)
    split = lines(one.sel(c=3).dcavity.plot("rho_by_degree"))
    assert list(split) == ["degree = 0", "degree = 1", "degree = 2", "degree ≥ 3"]
    total = sum(line.get_ydata() for line in split.values())
    assert_allclose(total, one.rho.sel(c=3).mean("sample"))
    against_c = lines(one.sel(lam=0).dcavity.plot("ipr"))["cavity"]
    assert_allclose(against_c.get_data(), [[2, 3], one.ipr.sel(lam=0).mean("sample")])
    weights = lines(one.dcavity.plot("peak_weight"))["c = 2"]
    assert_allclose(weights.get_data(), [[0, 1], one.peak_weight.sel(c=2).mean("sample")])


def test_a_tall_peak_is_cut_off_and_labelled(swept):
    one = swept.sel(c=3, weights="bimodal", epsilon=0.3).copy(deep=True)
    one.rho[:, 20] = 5000
    ax = one.dcavity.plot()
    assert 0.2 < ax.get_ylim()[1] < 1 and ax.texts[0].get_text() == "↑ 5e+03"


@pytest.mark.slow
@pytest.mark.parametrize("grid", [(-2, 2, 5), (-1.5, 1.5, 4), (-1.25, 1.25, 6)])
def test_a_dirac_peak_gets_one_mark_even_on_the_edge_of_a_bin(tmp_path, grid):
    pairs = compute(tmp_path / "a.zarr", Regular(n=10, c=1), grid, epsilon=0)
    (marks,) = (line for line in pairs.dcavity.plot().get_lines() if line.get_marker() == "^")
    assert_allclose(marks.get_xdata(), [-1, 1])


@pytest.mark.slow
def test_a_long_sweep_gets_a_colour_bar(tmp_path):
    ds = compute(tmp_path / "a.zarr", Regular(n=10, c=3, width=range(20, 0, -1)), samples=1)
    ax, bar = ds.dcavity.facets().axes
    assert len(ax.get_lines()) == 20 and bar.get_ylabel() == "disorder $W$"
    assert bar.get_yticklabels()[0].get_text() == "1"
    assert_allclose(ax.get_lines()[-1].get_color(), mpl.colormaps["viridis"](0))


def test_an_unfinished_store_says_so(swept):
    part = swept.assign(done=swept.done & (swept.c == 2) & (swept["sample"] < 4))
    assert "0 to 4 of 6 samples" in part.sel(epsilon=0.1).dcavity.facets().get_suptitle()


@pytest.mark.parametrize(
    ("ensemble", "names"),
    [
        (Poisson(n=99, c=3), ["EMA", "SDA"]),
        (Poisson(n=99, c=30, weights="unit"), ["EMA", "SDA", "Wigner"]),
        (Poisson(n=99, c=3, weights="gaussian"), []),
        (Poisson(n=99, c=3, width=1), []),
        (Poisson(n=99, c=3, operator="laplacian"), []),
        (Poisson(n=99, c=0), []),
        (Poisson(n=99, c=3, reciprocity=0.5), []),
        (Poisson(n=99, c=3, component="giant"), []),
        (Poisson(n=99, c=30, weights={"distribution": "pareto", "b": 1.5}), []),
        (Regular(n=98, c=3, weights={"distribution": "norm"}), []),
        (Regular(n=98, c=3, disorder={"distribution": "norm"}), []),
        (Regular(n=98, c=3, disorder="cauchy", width=1), ["Kesten–McKay (Lloyd)"]),
        (Regular(n=98, c=3, component="giant"), ["Kesten–McKay"]),
        (Regular(n=98, c=2, component="giant"), []),
        (Lattice(n=100, weights="unit"), []),
        (WattsStrogatz(n=99, c=12, rewiring=0.1), []),
        (Covariance(n=100, d=40, alpha=0.3, weights={"distribution": "expon"}), []),
        (Regular(n=98, c=3), ["Kesten–McKay"]),
        (Regular(n=98, c=3, weights="gaussian"), []),
        (DegreeTable(n=98, table={1: 1, 3: 1}), []),
        (Covariance(n=100, d=12, alpha=0.3), ["SEMA"]),
        (Covariance(n=100, d=40, alpha=0.3, weights="gaussian"), ["Marchenko–Pastur"]),
        (Covariance(n=100, d=40, alpha=0.3, diagonal=False), []),
    ],
)
def test_laws_are_drawn_only_where_they_apply(ensemble, names):
    assert [law.label for law in laws_for(ensemble)] == names


@pytest.mark.parametrize(
    "ensemble",
    [
        Regular(n=600, c=3, scale=0.7),
        Regular(n=600, c=3, scale=2.0, disorder="cauchy", width=0.2),
        Poisson(n=600, c=100, scale=0.12),
        Poisson(n=600, c=100, weights="gaussian", scale=1.3),
    ],
)
def test_laws_follow_the_scale_of_the_weights(ensemble):
    lam, spectrum = np.linspace(-3, 3, 31), np.linalg.eigvalsh(ensemble.sample(0).toarray())
    exact = (1 / (lam[:, None] - 0.3j - spectrum)).imag.mean(axis=1) / np.pi
    assert_allclose(laws_for(ensemble)[-1](lam, 0.3), exact, atol=4e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ds: ds.dcavity.plot(laws=["ema"]), "does not apply"),
        (lambda ds: ds.dcavity.plot(laws=["wiegner"]), "'wigner'"),
        (lambda ds: ds.dcavity.plot(x="n"), "not a dimension"),
        (lambda ds: ds.dcavity.plot("rho_by_degree"), "32 curves"),
        (lambda ds: ds.dcavity.facets(by="lam"), "panels by"),
        (lambda ds: ds.isel(lam=[]).dcavity.plot(), "empty"),
        (lambda ds: ds.assign(done=ds.done & False).dcavity.facets(), "no sample"),
    ],
)
def test_misuse_is_named_and_leaves_no_figure_open(swept, call, cause):
    with pytest.raises(InputError, match=cause):
        call(swept)
    assert not pyplot.get_fignums()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "options"),
    [
        ("a.png", b"\x89PNG", ["--select", "c=3", "--select", "weights=bimodal"]),
        ("a.PDF", b"%PDF", ["--variable", "rho_typical", "--log", "--by", "c"]),
        ("a.svg", b"<?xml", ["--variable", "peak_weight"]),
    ],
)
def test_the_plot_command(store, tmp_path, name, start, options):
    assert command("plot", store, "-o", tmp_path / name, *options).exit_code == 0
    assert [file.name for file in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes().startswith(start)
    assert not pyplot.get_fignums()


def test_the_export_command(store, swept, tmp_path):
    command("export", store, "-o", tmp_path / "a.csv", "--select", "weights=gaussian")
    table = pd.read_csv(tmp_path / "a.csv")
    assert len(table) == 2 * 2 * 41 and set(table.weights) == {"gaussian"}
    rows = table[(table.c == 3) & (table.epsilon == 0.1)]
    one = swept.sel(c=3, weights="gaussian", epsilon=0.1)
    assert_allclose(rows.rho, one.rho.mean("sample"))
    assert_allclose(rows.rho_stderr, one.rho.std("sample", ddof=1) / np.sqrt(6))
    assert_allclose(rows.exact, one.dcavity.broadened().rho)
    assert (rows.samples == 6).all()


@pytest.mark.parametrize("name", ["peak_weight", "rho_typical", "ipr", "rho_by_degree"])
def test_every_quantity_exports(swept, tmp_path, name):
    for ds in (swept, swept.isel({dim: 0 for dim in swept.dims if dim != "sample"})):
        table = pd.read_csv(ds.dcavity.to_csv(tmp_path / "a.csv", name))
        assert_allclose(table[name], ds[name].mean("sample").values.ravel())


@pytest.mark.slow
def test_text_parameters_stay_text(tmp_path):
    ds = compute(tmp_path / "a.zarr", Custom(labelled, tag=["=1+1", "$a_^$"]), epsilon=[0, 0.1])
    assert set(pd.read_csv(ds.dcavity.to_csv(tmp_path / "a.csv")).tag) == {"'=1+1", "$a_^$"}
    command("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.svg")
    assert "a_^" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["plot", "-o", "a.jpg"], r"\.png"),
        (["plot", "-o", "missing/a.png"], "no folder"),
        (["plot", "-o", "a.png", "--select", "c"], "NAME=VALUE"),
        (["plot", "-o", "a.png", "--select", "c=five"], "2.0, 3.0"),
        (["export", "-o", "a.png"], r"\.csv"),
        (["export", "-o", "a.csv", "--variable", "rh"], "'rho'"),
    ],
)
def test_bad_arguments_write_nothing(store, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        command(*words, store)
    assert not list(tmp_path.iterdir())


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.png").write_text("earlier")
    figure = new_figure()
    monkeypatch.setattr(figure, "savefig", full_disk)
    with pytest.raises(DcavityError, match="No space"):
        save_figure(figure, tmp_path / "a.png")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
def test_reproduce_draws_four_figures_and_resumes(tmp_path):
    folder = tmp_path / "paper"
    for name in ("poisson-bimodal", "poisson-peaks", "poisson-gaussian"):  # an earlier attempt
        experiment = dcavity.load_experiment(name).replace(samples=2)
        running.compute(experiment, folder / f"{name}.zarr")
    words = ["reproduce", "-o", folder, "--samples", "2", "--workers", "1"]
    first = subprocess.run([sys.executable, "-m", "dcavity", *words], capture_output=True)
    assert first.returncode == 0, first.stderr.decode()
    names = {"poisson-bimodal", "poisson-peaks", "poisson-gaussian", "covariance"}
    assert {file.stem for file in folder.glob("*.png")} == names
    table = (folder / "agreement.md").read_text(encoding="utf-8")
    assert table == first.stdout.decode() and len(table.splitlines()) == 2 + 5
    distance = dcavity.open_results(folder / "covariance.zarr").dcavity.distance().distance
    assert table.endswith(" s |\n") and table.count("unknown") == 3
    assert f"| `covariance` | 2 | 0 | {float(distance):.4f} |" in table

    (folder / "covariance.png").unlink()
    assert command(*words).stdout == table  # the times too: nothing was computed again
    assert (folder / "covariance.png").exists()


def test_reproduce_refuses_a_foreign_store_before_any_work(tmp_path):
    compute(tmp_path / "covariance.zarr", Poisson(n=10, c=1))
    with pytest.raises(InputError):
        command("reproduce", "-o", tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["covariance.zarr"]
