"""Eigenstates in a run, runs without a grid or a store, and the sample that `measure` receives."""

import numpy as np
import pytest
import scipy.sparse as sp
from running import compute, estimate, tiny

import dcavity
from dcavity import Experiment, InputError, open_results
from dcavity.ensembles import Covariance, Custom, PlantedPartition, Poisson, Regular
from dcavity.runner.summary import summary
from dcavity.solvers import eigenstates
from dcavity.store.status import read_status

STATES = {"at": [0, 2.5], "count": 4}
ANDERSON = Regular(n=[20, 40], c=3, weights="unit", width=4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_stored_states_are_those_of_dense_algebra_and_resume_and_are_reused():
    experiment = Experiment(samples=2, ensemble=ANDERSON, eigenstates=STATES)
    compute(experiment, "out")
    assert compute(experiment.replace(samples=3), "out").written == 2
    ds = open_results("out").load()
    assert set(ds) == {"energy", "vector_moment", "vector_entropy", "fingerprint", "done"}
    assert "lam" not in ds.coords and "epsilon" not in ds.coords
    values, vectors = np.linalg.eigh(ds.dcavity.matrix(2, n=40).toarray())
    for at in STATES["at"]:
        nearest, found = np.sort(np.argsort(abs(values - at))[:4]), ds.sel(n=40, sample=2, at=at)
        np.testing.assert_allclose(found.energy, values[nearest], atol=1e-12)
        np.testing.assert_allclose(found.vector_moment.sel(q=2), (vectors[:, nearest] ** 4).sum(0))

    with_grid = experiment.replace(samples=3, grid=[0.0, 1.0], epsilon=0.5, engine="scipy")
    assert compute(with_grid, "more", reuse=["out"]).reused == {"in part": 6}
    assert open_results("more").energy.variable.equals(ds.energy.variable)
    assert compute(experiment, "less", reuse=["more"]).reused == {"whole": 4}
    assert not compute(experiment.replace(eigenstates={"at": 1}), "other", reuse=["out"]).reused


def test_states_that_a_matrix_lacks_are_nan_and_counted():
    compute(Experiment(samples=2, ensemble=Poisson(n=5, c=2), eigenstates={"count": 8}), "out")
    assert any("6 eigenstates are NaN" in line for line in summary(read_status("out"), "out"))


@pytest.mark.slow
def test_a_dry_run_estimates_states_too_large_to_try():
    ensemble = Regular(n=80_000, c=3, weights="unit", width=10)
    found = estimate(Experiment(samples=1, ensemble=ensemble, eigenstates={}), "out")
    core = 80_000 / 6  # elimination leaves at least this many nodes dense
    assert found.memory > 4 * core**2 and found.cpu_seconds > 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "'grid' is missing. It may be left out only"),
        ({"diagonalize": True, "resolvent": True}, "resolvent needs it"),
        ({"eigenstates": {"q": [0]}}, "eigenstates: q"),
        ({"eigenstates": {"at": [1, 1]}}, "twice"),
        ({"eigenstates": {"energy": 1}}, "unknown setting 'energy'"),
        ({"eigenstates": 3}, "expected a table"),
        ({"eigenstates": {}, "grid": [0], "epsilon": 1, "ensemble": Poisson(n=np.inf, c=3)}, "inf"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(InputError, match=cause):
        Experiment(**{"samples": 1, "ensemble": Poisson(n=9, c=2)} | settings)


def test_a_target_error_needs_a_grid():
    with pytest.raises(InputError, match="needs a grid"):
        compute(tiny(grid=None, diagonalize=True), "out", until_error=0.1)


def ring(rng, n):
    weights = sp.diags_array(rng.random(n - 1), offsets=1)
    return weights + weights.T


@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=12, c=3, weights="unit", operator="laplacian"),
        Custom(ring, n=12, operator="laplacian"),
        Covariance(n=12, d=3, alpha=2),
        Covariance(n=12, d=3, alpha=2, diagonal=False),
    ],
)
def test_the_sample_holds_the_matrix_whose_spectrum_is_taken(ensemble):
    def measure(matrix, rng, sample):
        values = sample.eigenvalues
        error = abs(np.linalg.eigvalsh(sample.matrix.toarray()) - values).max()
        values[:], sample.matrix.data[:] = 0, 0  # neither may reach the store
        return {"error": error, "size": sample.parameters["n"], "none": sample.blocks is None}

    compute(Experiment(samples=2, ensemble=ensemble, diagonalize=True, measure=measure), "out")
    ds = open_results("out").load()
    assert ds.error.max() < 1e-12 and (ds["size"] == 12).all() and ds.none.all()
    assert abs(ds.eigenvalues).max() > 0.5


def test_a_third_parameter_with_a_default_gets_no_sample():
    compute(tiny(1, measure=lambda matrix, rng, power=2: {"exponent": power}), "out")
    assert open_results("out").exponent.values.tolist() == [2]


@pytest.mark.parametrize("component", ["all", "giant"])
def test_blocks_follow_the_nodes_that_are_kept(component):
    def measure(matrix, rng, sample):
        i, j = matrix.nonzero()
        across = (sample.blocks[i] != sample.blocks[j]).mean()
        return {"across": across, "extra": sample.blocks.size - matrix.shape[0]}

    ensemble = PlantedPartition(n=300, blocks=3, c_in=0, c_out=2, component=component)
    compute(Experiment(samples=2, ensemble=ensemble, measure=measure), "out")
    ds = open_results("out")
    assert (ds.across == 1).all() and (ds.extra == 0).all()


def test_states_are_found_once_for_the_function_and_the_store(monkeypatch):
    def measure(matrix, rng, sample):
        states = sample.eigenstates(2.5, 4).isel(at=0)
        return {"top": (states.vector.isel(state=-1) ** 4).sum().item()}

    experiment = Experiment(samples=1, ensemble=ANDERSON.at(n=40), eigenstates=STATES)
    experiment, energies, solve = experiment.replace(measure=measure), [], eigenstates.solve
    compute(experiment, "out")
    ds = open_results("out").isel(sample=0)
    assert float(ds.top) == pytest.approx(float(ds.vector_moment.sel(at=2.5, q=2, state=3)))

    def counting(operator, at, *arguments, **options):
        energies.extend(at)
        return solve(operator, at, *arguments, **options)

    monkeypatch.setattr(eigenstates, "solve", counting)
    dcavity.sample.solve_sample(experiment, experiment.ensemble, 0)
    assert energies == [2.5, 0]


@pytest.mark.slow
def test_a_run_without_a_store_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    ds = dcavity.run(Experiment(samples=3, ensemble=ANDERSON, eigenstates=STATES), workers=1)
    assert not list(tmp_path.glob("dcavity-*/*.zarr"))
    assert isinstance(ds.energy.data, np.ndarray) and ds.energy.notnull().all()


def test_a_measurement_beside_reused_states_still_gets_the_experiments_settings():
    def centre(matrix, rng, sample):
        return {"centre": sample.eigenstates().energy.mean().item()}

    states = Experiment(samples=1, ensemble=ANDERSON.at(n=40), eigenstates={"at": 2, "count": 3})
    compute(states, "states")
    compute(states.replace(measure=centre), "out", reuse=["states"])
    compute(states.replace(measure=centre, eigenstates={"count": 3}), "moved", reuse=["out"])
    for ds in map(open_results, ("out", "moved")):
        assert float(ds.centre[0]) == pytest.approx(float(ds.energy.mean()))


@pytest.mark.parametrize("levels", [{"diagonalize": True}, {"eigenstates": {"count": 20}}])
def test_the_gap_ratio_of_a_custom_ensemble_warns_of_isolated_nodes(levels):
    def with_isolated(rng, isolated):
        dense = rng.normal(size=(40, 40))
        return sp.block_diag([sp.csr_array(dense + dense.T), sp.diags_array(rng.random(isolated))])

    for isolated in (1, 10):
        ensemble = Custom(with_isolated, isolated=isolated)
        compute(Experiment(samples=2, ensemble=ensemble, **levels), f"with{isolated}")
    open_results("with1").dcavity.gap_ratio()
    with pytest.warns(dcavity.AccuracyWarning, match="20 % of all levels are theirs"):
        open_results("with10").dcavity.gap_ratio()
