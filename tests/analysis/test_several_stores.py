"""Plots, tables and matrices of several stores, of one that stopped early, and of a damaged one."""

import shutil

import numpy as np
import pandas as pd
import pytest
import running
import xarray as xr
from analysis_stores import check, command, compute, plotted
from numpy.testing import assert_allclose

import dcavity
from dcavity import DcavityError, InputError
from dcavity.ensembles import Poisson

GRID = (-2, 2, 5)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("several") / f"{k}.zarr" for k in range(3)]
    for path, seed, samples in zip(paths, (5, 2**70, 9), (3, 4, 2), strict=True):
        ensemble = Poisson(n=20, c=[2, 3], weights="gaussian")
        compute(path, ensemble, GRID, seed=seed, samples=samples, epsilon=[0, 0.2])
    return paths


@pytest.mark.slow
def test_the_commands_join_stores(stores, tmp_path):
    rho = np.concatenate([xr.open_zarr(path).rho.sel(c=3, epsilon=0.2) for path in stores])
    command("export", *stores, "-o", tmp_path / "a.csv", "--select", "c=3")
    table = pd.read_csv(tmp_path / "a.csv").query("epsilon > 0")
    check(table, "rho", rho)
    command("plot", *stores, "-o", tmp_path / "a.svg", "--select", "c=3")
    assert "9 samples" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    for words in (("plot", "-o", tmp_path / "b.png"), ("export", "-o", tmp_path / "b.csv")):
        with pytest.raises(InputError, match="same matrices"):
            command(*words, stores[0], stores[1], stores[0])


def test_any_sample_of_joined_stores_is_rebuilt(stores):
    ds = dcavity.open_results(stores).load()
    for k in range(9):
        matrix = ds.dcavity.matrix(k, c=3) if k % 2 else ds.sel(sample=k, c=3).dcavity.matrix()
        assert_allclose(np.linalg.eigvalsh(matrix.toarray()), ds.eigenvalues[1, k], atol=1e-12)
    plain = ds.drop_vars(["sample_seed", "sample_index"])
    xr.testing.assert_allclose(ds.dcavity.distance(), plain.dcavity.distance())
    with pytest.raises(DcavityError, match="lost its seed"):
        plain.dcavity.matrix(4, c=3)


def test_joined_stores_that_overlap_in_one_sample_are_warned_of(stores):
    first, second = dcavity.open_results(stores[:2]), dcavity.open_results(stores[1:])

    def join(start):
        both = xr.concat([first, second.isel(sample=slice(start, None))], "sample")
        return both.assign_coords(sample=np.arange(both.sizes["sample"]))

    assert (join(4).sel(epsilon=0.2).dcavity.mean().samples == 9).all()
    with pytest.warns(dcavity.AccuracyWarning, match="twice"):
        join(3).dcavity.mean()
    with pytest.raises(InputError, match="several samples have the number 1"):
        xr.concat([first, second], "sample").dcavity.matrix(1, c=2)


@pytest.mark.slow
def test_points_that_stopped_at_their_target_are_not_called_unfinished(tmp_path, capsys):
    grid = {"start": -2, "stop": 2, "points": 5}
    ensemble = Poisson(n=[10, 300], c=2)
    experiment = dcavity.Experiment(ensemble=ensemble, grid=grid, samples=500, epsilon=0.3)
    running.compute(experiment, tmp_path / "a.zarr", until_error=0.02)
    ds = dcavity.open_results(tmp_path / "a.zarr").load()
    many, few = ds.done.sum("sample").values
    assert few < many < 500 and f"{few} to {many} samples" in plotted(ds).get_title()
    result = command("export", tmp_path / "a.zarr", "-o", tmp_path / "a.csv")
    assert "Wrote" in (said := result.output + capsys.readouterr().err) and "so far" not in said
    check(pd.read_csv(tmp_path / "a.csv").query("n == 300"), "rho", ds.rho[1, :few])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rho", "eigenvalues", "lam", "epsilon"])
@pytest.mark.parametrize("cut", [False, True], ids=["lost", "cut"])
def test_damage_is_named_in_one_line_and_nothing_is_written(stores, tmp_path, name, cut):
    store = shutil.copytree(stores[0], tmp_path / "a.zarr")
    chunk = max(path for path in (store / name / "c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-5]) if cut else chunk.unlink()
    for verb, file in (("export", "a.csv"), ("plot", "a.png")):
        with pytest.raises(DcavityError, match=rf"\A.*{name}.*status --verify.*\Z"):
            command(verb, store, "-o", tmp_path / file, "--select", "c=3")
    assert list(tmp_path.iterdir()) == [store]
