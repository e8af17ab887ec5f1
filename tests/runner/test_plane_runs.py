"""Experiments in the complex plane go through the same runner as all others."""

import numpy as np
import pytest
import scipy.sparse as sp
from running import compute, estimate

import dcavity
from dcavity import Experiment, InputError, open_results
from dcavity.ensembles import Covariance, Custom, Poisson
from dcavity.store.status import read_status

WEB = Poisson(n=40, c=3, weights="gaussian", reciprocity=0.5, correlation=[-1, 0])
GRIDS = {
    "grid": {"start": -4, "stop": 4, "points": 9},
    "grid_imag": {"start": -3, "stop": 3, "points": 7},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_the_plane(**settings):
    return Experiment(**{"samples": 2, "ensemble": WEB, "method": "auto"} | GRIDS | settings)


@pytest.mark.slow
def test_the_density_is_the_histogram_of_dense_eigenvalues():
    def measure(matrix, rng, sample):
        return {"trace": (sample.eigenvalues**2).sum().real - (matrix @ matrix).trace()}

    compute(in_the_plane(diagonalize=True, extremes=1, measure=measure), "out")
    ds = open_results("out").load()
    assert ds.rho.dims == ("correlation", "sample", "lam_imag", "lam")
    one = ds.sel(correlation=0, sample=1)
    values = np.linalg.eigvals(one.dcavity.matrix().toarray())
    edges = np.arange(-3.5, 4), np.arange(-4.5, 5)
    np.testing.assert_allclose(one.rho, np.histogram2d(values.imag, values.real, edges)[0] / 40)
    assert float(one.rightmost[0]) == pytest.approx(values.real.max())
    assert float(abs(one.eigenvalues_imag).max()) == pytest.approx(values.imag.max())
    assert abs(ds.trace).max() < 1e-10
    assert read_status("out").solved_by == {"exact": 4}


@pytest.mark.slow
def test_resume_reuse_and_a_target_error():
    experiment = in_the_plane(diagonalize=True)
    compute(experiment, "out")
    assert compute(experiment.replace(samples=3), "out").written == 2
    assert compute(experiment, "copy", reuse=["out"]).reused == {"whole": 4}
    # A cell of a finer grid is another cell, even around the same point.
    finer = experiment.replace(grid={"start": -4, "stop": 4, "points": 17})
    assert compute(finer, "finer", reuse=["out"]).reused == {"in part": 4}
    compute(finer, "fresh")
    assert open_results("finer").equals(open_results("fresh"))
    compute(experiment.replace(samples=100), "enough", until_error=0.2)
    status = read_status("enough")
    assert status.is_complete and status.done < 200 and (status.errors <= 0.2).all()
    assert estimate(experiment, "planned").samples == 4


def test_eigenvalues_on_the_axis_are_not_reused_in_the_plane(caplog):
    symmetric = Poisson(n=20, c=3)
    compute(Experiment(samples=2, ensemble=symmetric, diagonalize=True), "axis")
    assert not compute(
        in_the_plane(ensemble=symmetric, diagonalize=True), "out", reuse=["axis"]
    ).reused
    assert "another kind" in caplog.text


def rates(rng, n):
    return sp.random_array((n, n), density=0.2, rng=rng) * (1 + 0j)


def test_a_markov_generator_has_a_zero_mode_and_decays():
    ensemble = Custom(rates, n=30, operator="laplacian")
    compute(in_the_plane(ensemble=ensemble, diagonalize=True), "out")
    assert abs(open_results("out").eigenvalues.isel(index=0)).max() < 1e-12


def test_rightmost_eigenvalues_need_no_grid():
    compute(Experiment(samples=1, ensemble=WEB.at(correlation=0), extremes=1), "out")
    ds = open_results("out")
    expected = np.linalg.eigvals(ds.dcavity.matrix(0).toarray()).real.max()
    assert ds.rightmost.values.item() == pytest.approx(expected)


def test_a_function_whose_matrices_are_not_hermitian_is_told_of_the_plane(tmp_path):
    experiment = Experiment(samples=2, ensemble=Custom(rates, n=9), grid=[0.0], epsilon=0.1)
    with pytest.raises(InputError, match=r"not symmetric.*grid_imag"):
        compute(experiment, "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"grid_imag": None}, "non-Hermitian.*grid_imag"),
        ({"grid": None}, "grid_imag needs it"),
        ({"grid_imag": [0.0]}, "two points"),
        ({"method": "lanczos"}, "does not work in the complex plane"),
        ({"resolvent": True}, "resolvent has no meaning"),
        ({"localization": True, "epsilon": 0.1}, "localization has no meaning"),
        ({"peaks": "auto"}, "peaks has no meaning"),
        ({"eigenstates": {}}, "eigenstates has no meaning"),
        ({"ensemble": WEB.at(n=np.inf)}, "n = inf"),
        ({"ensemble": Poisson(n=[10, np.inf], c=3)}, "n = inf"),
        ({"ensemble": Covariance(n=10, d=2, alpha=1)}, "'gram' has no meaning"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(InputError, match=cause):
        in_the_plane(**settings)


@pytest.mark.slow
def test_workers_solve_it_by_the_cavity_method():
    ensemble = Poisson(n=1000, c=4, weights="gaussian", reciprocity=0.5, correlation=0)
    ds = dcavity.run(in_the_plane(ensemble=ensemble, method="cavity", diagonalize=True), workers=1)
    edges = np.arange(-3.5, 4), np.arange(-4.5, 5)
    counted = np.histogram2d(
        ds.eigenvalues_imag.values.ravel(), ds.eigenvalues.values.ravel(), edges
    )
    assert ds.sweeps.max() > 0
    assert abs(ds.rho.mean("sample") - counted[0] / 2000).sum() < 0.05
