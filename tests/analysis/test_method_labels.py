"""Each method of an experiment goes by its own name, and has its own errors."""

import numpy as np
import pandas as pd
import pytest
from analysis_stores import check, command, compute, lines, plotted
from numpy.testing import assert_allclose

from dcavity import InputError
from dcavity.ensembles import Custom, Lattice, Poisson
from dcavity.output.figures import draw_facets
from dcavity.output.style import new_figure
from dcavity.solvers.methods import METHODS

GRID = (-3, 3, 7)


def levels(rng, method, count):
    return np.diag(rng.random(count))


@pytest.fixture(scope="module")
def probed(tmp_path_factory):
    store = tmp_path_factory.mktemp("methods") / "a.zarr"
    settings = {"method": "lanczos", "epsilon": 0.5, "diagonalize": False, "resolvent": True}
    return compute(store, Lattice(n=2500, weights="unit"), GRID, **settings).load()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["elimination", "lanczos", "exact"])
def test_a_method_goes_by_its_name(tmp_path, method):
    store = tmp_path / "a.zarr"
    ds = compute(store, Lattice(n=25, width=[1, 2]), GRID, method=method, samples=2)
    command("plot", store, "-o", tmp_path / "a.svg")
    text = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert f"<!-- {method} -->" in text and "cavity" not in text
    assert plotted(ds).get_title().endswith(f"; {method}")
    command("export", store, "-o", tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert set(table.method) == {method}
    assert_allclose(table.rho, table.exact, atol=0.01)
    assert (ds.dcavity.moments(0, method=method).moment > 0.7).all()


@pytest.mark.slow
def test_auto_goes_by_what_it_chose(tmp_path):
    ds = compute(
        tmp_path / "a.zarr", Poisson(n=20, c=[2, 3]), GRID, method="auto", samples=2
    ).load()
    chosen = METHODS[int(ds.solved_by[0, 0, 0])]
    assert f"auto: {chosen}" in lines(plotted(ds.sel(c=2, sample=0)))
    assert ds.isel(sample=0).dcavity.mean().rho_stderr.isnull().all()
    ds.solved_by[:] = METHODS.index("exact")
    ds.solved_by[1, 1] = METHODS.index("lanczos")
    assert {"c = 2 (auto: exact)", "c = 3 (auto: lanczos + exact)"} <= set(lines(plotted(ds)))
    draw_facets(figure := new_figure(), ds, "rho", by=None)
    assert figure.axes[0].get_title() == "c = 2 (auto: exact)"
    table = pd.read_csv(ds.dcavity.to_csv(tmp_path / "a.csv"))
    assert table.groupby("c").method.first().tolist() == ["exact", "lanczos+exact"]
    unfinished = ds.assign(done=ds.done & (ds["sample"] == 0))
    assert "auto: exact" in lines(plotted(unfinished.sel(c=3)))


def test_one_lanczos_sample_has_its_own_error(probed, tmp_path):
    waves = 2 * np.cos(2 * np.pi * np.arange(50) / 50)
    z = probed.lam.values[:, None] - 0.5j
    exact = (1 / (z - np.add.outer(waves, waves).ravel())).imag.mean(axis=1) / np.pi
    own = probed.rho_stderr[4]
    for one in (probed.isel(sample=4), probed.assign(done=probed["sample"] == 4).chunk(sample=2)):
        mean = one.dcavity.mean().compute()
        assert_allclose(mean.rho_stderr, own)
        assert (abs(mean.rho - exact) < 4 * mean.rho_stderr).all()
    assert_allclose(pd.read_csv(one.dcavity.to_csv(tmp_path / "a.csv")).rho_stderr, own)
    band = plotted(one).collections[0].get_paths()[0].vertices
    assert_allclose(band[:, 1].max(), (mean.rho + own).max())


def test_the_noise_of_many_lanczos_samples_counts_once(probed):
    check(probed.dcavity.mean(), "rho", probed.rho.values)


def test_what_lanczos_noise_would_spoil_is_refused(probed):
    with pytest.raises(InputError, match="own error"):
        probed.dcavity.mean("rho_stderr")
    with pytest.raises(InputError, match="noise"):
        probed.dcavity.count_variance(-1, 1)


@pytest.mark.slow
def test_a_users_parameter_may_have_the_name_of_a_result(tmp_path):
    ensemble = Custom(levels, method="mine", count=[3, 4])
    ds = compute(tmp_path / "a.zarr", ensemble, GRID, method="exact", resolvent=True)
    table = pd.read_csv(ds.dcavity.to_csv(tmp_path / "a.csv"))
    assert set(table.method) == {"exact"} and set(table.ensemble_method) == {"mine"}
    found = ds.dcavity.count_variance(-1, 1, method="exact")
    assert_allclose(found["count"], found.ensemble_count)
