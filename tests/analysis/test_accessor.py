"""ds.dcavity against numpy on the loaded arrays, dense eigenvalues and known moments."""

import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from analysis_stores import check, compute
from dask.callbacks import Callback
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid

import dcavity
from dcavity import DcavityError, InputError
from dcavity.ensembles import Covariance, Custom, Poisson, Regular
from dcavity.output.style import new_figure
from dcavity.runner.plan import Share

STATISTICS = {
    "mean": lambda ds: ds.dcavity.mean(),
    "histogram": lambda ds: ds.dcavity.histogram(),
    "continuous": lambda ds: ds.dcavity.histogram(continuous=True),
    "broadened": lambda ds: ds.dcavity.broadened(0.3),
    "cumulative": lambda ds: ds.dcavity.cumulative(add_peaks=True),
    "counted": lambda ds: ds.dcavity.cumulative(method="exact"),
    "moments": lambda ds: ds.dcavity.moments(add_peaks=True),
    "traces": lambda ds: ds.dcavity.moments(method="exact"),
    "distance": lambda ds: ds.dcavity.distance(),
}
OF_LEVELS = {
    "variance": lambda ds: ds.dcavity.count_variance(-4, method="exact"),
    "gaps": lambda ds: ds.dcavity.gap_ratio(),
}
every_statistic = pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("accessor") / "swept.zarr"
    ensemble = Poisson(n=[40, 60], c=5, weights=["bimodal", "gaussian"])
    compute(path, ensemble, epsilon=[0, 0.2], peaks=[0, 1])
    return path


@pytest.fixture(scope="module")
def swept(store):
    return dcavity.open_results(store).load()


def test_statistics_match_dense_eigenvalues_of_the_rebuilt_matrices(swept):
    """The smaller n, whose eigenvalues are padded with NaN."""
    point, lam = {"n": 40, "weights": "gaussian"}, swept.lam.values
    spectra = [np.linalg.eigvalsh(swept.dcavity.matrix(k, **point).toarray()) for k in range(6)]
    edges = np.linspace(-4.1, 4.1, 42)

    def at(result):
        return result.sel(point).squeeze()

    check(at(swept.dcavity.histogram()), "rho", [np.histogram(e, edges)[0] / 8 for e in spectra])
    green = [(1 / (lam[:, None] - 0.2j - e)).mean(axis=1) for e in spectra]
    check(at(swept.dcavity.broadened()), "rho", np.imag(green) / np.pi)
    below = [(e <= lam[:, None] + 1e-10).mean(axis=1) for e in spectra]
    check(at(swept.dcavity.cumulative(method="exact")), "rho_cumulative", below)
    powers = [[np.mean(e**k) for k in (0, 2, 4)] for e in spectra]
    check(at(swept.dcavity.moments([0, 2, 4], method="exact")), "moment", powers)


def test_cavity_statistics_match_numpy(swept):
    one = swept.sel(n=60, weights="bimodal", epsilon=0.2).isel(lam=[3, 4, 9, 20, 21, 30])
    rho, lam = one.rho.values, one.lam.values
    check(one.dcavity.mean(), "rho", rho)
    check(one.dcavity.mean("peak_weight"), "peak_weight", one.peak_weight.values)
    check(one.dcavity.cumulative(), "rho_cumulative", cumulative_trapezoid(rho, lam, initial=0))
    check(one.dcavity.moments(2), "moment", np.trapezoid(rho * lam**2, lam))


@pytest.mark.parametrize("chunks", [None, 1, 4])
def test_errors_do_not_change_when_a_large_number_is_added(swept, chunks):
    one = swept.sel(n=60, weights="bimodal", epsilon=0.2)
    moved = one.assign(rho=one.rho + 1e8)
    moved = moved.chunk(sample=chunks) if chunks else moved
    assert_allclose(moved.dcavity.mean().rho_stderr, one.dcavity.mean().rho_stderr, rtol=1e-3)
    for name in ("noise", "noise_unpaired"):
        assert_allclose(moved.dcavity.distance()[name], one.dcavity.distance()[name], rtol=1e-3)


def test_a_point_that_did_not_converge_is_left_out(swept):
    one = swept.sel(n=60, weights="bimodal", epsilon=0.2).copy(deep=True)
    one.rho[2, 5] = np.nan
    one.rho[1:, 6] = np.nan
    mean = one.dcavity.mean()
    assert_array_equal(mean.samples[4:8], [6, 5, 1, 6])
    check(mean.isel(lam=5), "rho", np.delete(one.rho.values[:, 5], 2))
    assert mean.rho[6] == one.rho[0, 6] and mean.rho_stderr[6].isnull()
    assert (one.dcavity.moments().samples == 1).all()


@pytest.mark.slow
@every_statistic
def test_lazy_and_the_same_however_opened_or_chunked(store, swept, statistic):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    for ds in (dcavity.open_results(store), xr.open_zarr(store).chunk(sample=4, index=32, lam=30)):
        with dask.config.set(scheduler=refuse):
            lazy = statistic(ds)
        xr.testing.assert_allclose(lazy.compute(), statistic(swept), atol=1e-7)


@pytest.mark.slow
@every_statistic
def test_selecting_before_or_after_is_the_same(swept, statistic):
    whole = statistic(swept)
    for choice in ({"n": 40}, {"weights": ["gaussian"], "n": 60}):
        xr.testing.assert_allclose(statistic(swept.sel(choice)), whole.sel(choice), atol=1e-7)
    for epsilon in (0, 0.2):
        expected = whole.sel(epsilon=epsilon) if "epsilon" in whole.dims else whole
        xr.testing.assert_allclose(statistic(swept.sel(epsilon=epsilon)), expected, atol=1e-7)
    xr.testing.assert_allclose(statistic(swept.isel(sample=2)), statistic(swept.isel(sample=[2])))


@pytest.mark.parametrize("name", ["mean", "histogram", "broadened", "counted"])
def test_curves_do_not_depend_on_the_other_points_selected(swept, name):
    for lam in (20, [25, 3, 20]):
        expected = STATISTICS[name](swept).isel(lam=lam)
        xr.testing.assert_allclose(STATISTICS[name](swept.isel(lam=lam)), expected)


@every_statistic
def test_only_samples_marked_done_count(swept, statistic):
    """A killed run leaves data behind flags that were never written."""
    flags = swept.done & (swept["sample"] % 3 > 0) & (swept.n == 60)
    result = statistic(swept.assign(done=flags).chunk(sample=2)).compute()
    expected = statistic(swept.sel(n=60, sample=[1, 2, 4, 5]))
    xr.testing.assert_allclose(result.sel(n=60), expected, atol=1e-7)
    for name, values in result.sel(n=40).items():
        assert (values == 0).all() if name in ("samples", "compared") else values.isnull().all()


@pytest.mark.slow
def test_a_store_with_one_share_computed(tmp_path):
    path = tmp_path / "part.zarr"
    compute(path, Poisson(n=10, c=2), (-1, 1, 3), samples=200, share=Share(2, 2))
    ds = xr.open_zarr(path)
    done = ds.done.values
    assert 0 < done.sum() < 200
    check(ds.dcavity.mean().compute(), "rho", ds.rho.values[done])
    with pytest.raises(InputError, match="not done"):
        ds.dcavity.matrix(int(done.argmin()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["mean", "continuous", "broadened", "cumulative", "distance", "variance", "gaps"]
)
def test_memory_does_not_grow_with_the_samples(swept, monkeypatch, name):
    """Count the bytes that Dask holds between tasks, with pools of 50 samples."""
    monkeypatch.setattr("dcavity.analysis.eigenvalues._POOL", 50 * 60)
    one = swept.sel(n=60, weights="bimodal").drop_vars("fingerprint")  # its samples will repeat

    def most_held(samples):
        ds = one.isel(sample=np.arange(samples) % 6).assign_coords(sample=np.arange(samples))
        ds = ds.chunk(sample=50).map(lambda v: v.copy(data=v.data.map_blocks(np.copy)))
        held = []

        def count(key, result, graph, state, worker):
            made = state["cache"].keys() & state["finished"]
            held.append(sum(getattr(state["cache"][k], "nbytes", 0) for k in made))

        with Callback(posttask=count):
            (STATISTICS | OF_LEVELS)[name](ds.assign_attrs(one.attrs)).compute(
                scheduler="synchronous"
            )
        return max(held)

    assert most_held(1600) < 2 * most_held(400)


def test_pools_of_unequal_length_lose_no_sample(swept, monkeypatch):
    ds = swept.isel(sample=slice(5))
    whole = ds.sel(epsilon=0.2).dcavity.distance()
    monkeypatch.setattr("dcavity.analysis.eigenvalues._POOL", 2 * 60)
    xr.testing.assert_allclose(ds.chunk(sample=3).sel(epsilon=0.2).dcavity.distance(), whole)
    assert (ds.dcavity.histogram(continuous=True).samples == 5).all()


@pytest.mark.slow
def test_what_the_cavity_moments_miss(tmp_path):
    """At ε = 0 the peak of weight 1 − α; at ε > 0 the Lorentzian tails."""
    ensemble = Covariance(n=200, d=30, alpha=0.25)
    ds = compute(tmp_path / "a.zarr", ensemble, (-1, 3, 801), epsilon=[0, 0.05], peaks=[0])
    bare = ds.dcavity.moments([0, 1]).moment.compute()
    whole = ds.dcavity.moments([0, 1], add_peaks=True).moment.compute()
    exact = ds.dcavity.moments([0, 1], method="exact").moment.compute()
    assert_allclose(bare.sel(epsilon=0), [0.25, exact[1]], atol=2e-3)
    assert_allclose(whole.sel(epsilon=0), exact, atol=2e-3)
    inside = (
        np.arctan((3 - ds.eigenvalues) / 0.05) + np.arctan((1 + ds.eigenvalues) / 0.05)
    ) / np.pi
    assert_allclose(whole.sel(epsilon=0.05, order=0), inside.mean(), atol=1e-4)
    steps = ds.sel(epsilon=0).dcavity.cumulative(add_peaks=True).rho_cumulative
    assert_allclose(steps, ds.dcavity.cumulative(method="exact").rho_cumulative, atol=1 / 200)


def test_a_peak_on_the_edge_of_a_bin_is_shared_and_can_be_removed(tmp_path):
    ds = compute(tmp_path / "a.zarr", Regular(n=10, c=1), (-1.5, 1.5, 4))
    assert_allclose(ds.dcavity.histogram().rho, [0.25] * 4)
    assert not ds.dcavity.histogram(continuous=True).rho.any()


@pytest.mark.slow
def test_a_custom_function_runs_only_to_rebuild_a_matrix(tmp_path, monkeypatch):
    source = "import numpy as np\ndef draw(rng, k): return np.diag({} * k * rng.random(5))\n"
    module = tmp_path / "stored_ensemble.py"
    module.write_text(source.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    ds = compute(tmp_path / "a.zarr", Custom("stored_ensemble:draw", k=[1, 2.5]), peaks=[0])
    del sys.modules["stored_ensemble"]
    for statistic in STATISTICS.values():
        statistic(ds).compute()
    ds.dcavity.to_csv(tmp_path / "a.csv")
    ds.dcavity.plot(ax=new_figure().add_subplot())
    assert "stored_ensemble" not in sys.modules

    matrix = ds.sel(k=1, sample=4).dcavity.matrix()
    assert_allclose(np.sort(matrix.diagonal()), ds.eigenvalues.sel(k=1, sample=4))
    module.write_text(source.format(1.001))
    del sys.modules["stored_ensemble"]
    with pytest.raises(DcavityError, match="not the one that was solved"):
        ds.dcavity.matrix(4, k=1)
    del sys.modules["stored_ensemble"]


def test_a_covariance_sample_is_rebuilt_as_its_factor(tmp_path):
    ds = compute(tmp_path / "a.zarr", Covariance(n=30, d=3, alpha=0.5), samples=2)
    factor = ds.dcavity.matrix(1).toarray()
    assert_allclose(np.linalg.eigvalsh(factor @ factor.T), ds.eigenvalues[1], atol=1e-12)
    zarr.open_array(tmp_path / "a.zarr/fingerprint")[1] = 0
    with pytest.raises(DcavityError, match="not the one"):
        xr.open_zarr(tmp_path / "a.zarr").dcavity.matrix(1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ds: ds.drop_attrs().dcavity.mean(), "experiment"),
        (lambda ds: ds.assign_attrs(format_version=99).dcavity.mean(), "newer"),
        (lambda ds: ds[["rho"]].dcavity.mean(), "done"),
        (lambda ds: ds.dcavity.mean("rh"), "'rho'"),
        (lambda ds: ds.dcavity.mean("ipr"), "localization"),
        (lambda ds: ds.sel(epsilon=0).dcavity.broadened(), "histogram"),
        (lambda ds: ds.dcavity.broadened(epsilon=0), "positive"),
        (lambda ds: ds.sel(epsilon=0, drop=True).dcavity.distance(), "drop"),
        (lambda ds: ds.isel(index=slice(9)).dcavity.histogram(), "index"),
        (lambda ds: ds.isel(lam=[2, 1]).dcavity.cumulative(), "ascending"),
        (lambda ds: ds.dcavity.moments([-1]), "orders"),
        (lambda ds: ds.dcavity.moments(method="lanczos"), "method"),
        (lambda ds: ds.dcavity.matrix(0, n=40), "weights is swept"),
        (lambda ds: ds.dcavity.matrix(0, n=50), "40, 60"),
        (lambda ds: ds.dcavity.matrix(0, c=4), "c = 4"),
        (lambda ds: ds.dcavity.matrix(6, n=40, weights="bimodal"), "sample = 6"),
        (lambda ds: ds.dcavity.matrix(n=40, weights="bimodal"), "choose a sample"),
    ],
)
def test_misuse_is_named(swept, call, cause):
    with pytest.raises(InputError, match=cause):
        call(swept)


@pytest.mark.slow
def test_registering_the_accessor_imports_nothing_heavy():
    heavy = "dask", "zarr", "numba", "matplotlib", "scipy.stats"
    code = f"import sys, dcavity.accessor; print(set({heavy}) & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
