"""Fractal dimensions and gap ratios from stored eigenstates, in stores without a grid."""

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from analysis_stores import command, compute, lines, plotted, words
from numpy.testing import assert_allclose

import dcavity
from dcavity import AccuracyWarning, InputError
from dcavity.ensembles import Custom, Poisson
from dcavity.output.figures import result_figure
from dcavity.output.files import save

SIZES, SAMPLES = [40, 80, 160], 16
NO_GRID = {"grid": None, "epsilon": 0, "diagonalize": False}


def draw(rng, n, form):
    if form == "chain":
        return sp.diags_array(
            [np.ones(n - 1), rng.uniform(-10, 10, n), np.ones(n - 1)], offsets=[-1, 0, 1]
        )
    matrix = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if form == "complex" else 0)
    return (matrix + matrix.conj().T) / np.sqrt(2 * n)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("states") / "a.zarr"
    ensemble = Custom(draw, n=SIZES, form=["real", "complex", "chain"])
    states = {"at": [0, 0.5], "count": 16, "q": [1, 2, 3]}
    compute(path, ensemble, samples=SAMPLES, eigenstates=states, **NO_GRID)
    return path


@pytest.fixture(scope="module")
def states(store):
    return dcavity.open_results(store).load()


@pytest.mark.parametrize(("form", "expected"), [("real", 1), ("complex", 1), ("chain", 0)])
def test_gaussian_matrices_are_ergodic_and_disordered_chains_localised(states, form, expected):
    found = states.sel(form=form).dcavity.fractal_dimension()
    # A Gaussian matrix has I_2 = 3 / (N + 2), whose slope still lacks 2 / N.
    for name in ("fractal_dimension", "fractal_slope"):
        assert (abs(found[name] - expected) < 0.05 + 3 * found[f"{name}_stderr"]).all()
    assert (found.fractal_dimension_stderr < 0.04).all() and (found.samples == 3 * SAMPLES).all()


def test_the_slopes_and_their_errors_against_numpy(states):
    one = states.sel(form="real", at=0)
    ipr = one.vector_moment.sel(q=2).mean("state").values
    y, error = -np.log(ipr.mean(1)), ipr.std(1, ddof=1) / np.sqrt(SAMPLES) / ipr.mean(1)
    found = one.dcavity.fractal_dimension().sel(q=2)
    assert_allclose(found.fractal_dimension, np.polyfit(np.log(SIZES), y, 1)[0])
    assert_allclose(found.fractal_dimension_stderr, np.hypot(*error[[0, 2]]) / np.log(4))
    assert_allclose(found.fractal_slope, np.diff(y) / np.log(2))
    assert_allclose(found.fractal_slope_stderr, np.hypot(error[:-1], error[1:]) / np.log(2))
    assert (found.n_lower.values.tolist(), found.n_upper.values.tolist()) == ([40, 80], [80, 160])
    entropy = one.vector_entropy.mean(["state", "sample"])
    slope = one.sel(q=1).dcavity.fractal_dimension().fractal_slope
    assert_allclose(slope, np.diff(entropy) / np.log(2))
    lacking = (
        one.assign(done=one.done & (one.n < 160)).isel(n=[2, 0, 1]).dcavity.fractal_dimension()
    )
    assert_allclose(lacking.fractal_dimension.sel(q=2), found.fractal_slope[0])


def test_the_gap_ratio_of_the_levels_near_each_energy(states):
    found = states.dcavity.gap_ratio()
    gaps = np.diff(states.energy.transpose(..., "sample", "state").values)
    ratios = np.minimum(gaps[..., 1:] / gaps[..., :-1], gaps[..., :-1] / gaps[..., 1:]).mean(-1)
    assert_allclose(found.gap_ratio, ratios.mean(-1))
    assert_allclose(found.gap_ratio_stderr, ratios.std(-1, ddof=1) / np.sqrt(SAMPLES))
    known = found.gap_ratio.mean(["n", "at"]).sel(form=["real", "complex", "chain"])
    assert_allclose(known, [0.5307, 0.5996, 0.3863], atol=0.03)


def test_no_gap_is_taken_across_an_unresolved_level(states):
    one = states.sel(form="real", n=160, at=0).copy(deep=True)
    expected = one.isel(state=slice(3, None)).dcavity.gap_ratio().gap_ratio
    one.energy[:, 2] = one.vector_entropy[:, 2] = np.nan
    assert_allclose(one.dcavity.gap_ratio().gap_ratio, expected)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["fractal_dimension", "gap_ratio"])
def test_lazy_and_the_same_in_chunks(states, analysis):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    one = states.sel(form="real")
    with dask.config.set(scheduler=refuse):
        lazy = getattr(one.chunk(sample=3, state=5).dcavity, analysis)()
    xr.testing.assert_allclose(lazy.compute(), getattr(one.dcavity, analysis)())


@pytest.mark.slow
def test_both_are_plotted_and_exported_like_any_variable(store, states, tmp_path):
    one = states.sel(form="real", at=0)
    found = one.dcavity.fractal_dimension()
    for ds in (one, found):
        assert_allclose(plotted(ds).lines[0].get_ydata(), found.fractal_dimension)
        slopes = lines(plotted(ds, "fractal_slope"))["q = 2"]
        assert_allclose(slopes.get_ydata(), found.fractal_slope.sel(q=2))
        first = lines(plotted(ds, "fractal_slope", x="q"))[f"n = {SIZES[0]} to {SIZES[1]}"]
        assert_allclose(first.get_ydata(), found.fractal_slope.isel(n_between=0))
    assert_allclose(
        plotted(one, "gap_ratio").lines[0].get_ydata(), one.dcavity.gap_ratio().gap_ratio
    )
    ipr = one.vector_moment.sel(q=2).mean(["sample", "state"])
    assert_allclose(lines(plotted(one, "vector_moment"))["q = 2"].get_ydata(), ipr)
    choice = "--select", "form=real", "--select", "at=0"
    command("export", store, "-o", tmp_path / "a.csv", *choice)
    assert_allclose(pd.read_csv(tmp_path / "a.csv").fractal_dimension, found.fractal_dimension)
    table = pd.read_csv(one.dcavity.to_csv(tmp_path / "a.csv", "fractal_slope"))
    assert_allclose(table.fractal_slope_stderr, found.fractal_slope_stderr.values.ravel())
    command("plot", store, "-o", tmp_path / "a.svg", *choice, "--select", "n=80")
    assert "gap ratio" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ds: ds.dcavity.mean(), "without 'grid'. The store holds .*energy"),
        (lambda ds: ds.dcavity.histogram(), "without 'grid'"),
        (lambda ds: ds.dcavity.broadened(0.1), "without 'grid'"),
        (lambda ds: ds.dcavity.cumulative(), "without 'grid'"),
        (lambda ds: ds.dcavity.moments(), "without 'grid'"),
        (lambda ds: ds.dcavity.distance(), "without 'grid'"),
        (lambda ds: ds.dcavity.count_variance(0, 1), "without 'grid'"),
        (lambda ds: ds.dcavity.mobility_edge("n"), "n = inf"),
        (lambda ds: ds.sel(n=80).dcavity.fractal_dimension(), "two finite sizes"),
        (lambda ds: ds.isel(state=[0, 2, 4]).dcavity.gap_ratio(), "successive"),
    ],
)
def test_what_a_store_cannot_give_is_named(states, call, cause):
    with pytest.raises(InputError, match=cause):
        call(states)


@pytest.mark.slow
def test_a_store_of_eigenvalues_alone(tmp_path):
    settings = NO_GRID | {"diagonalize": True}
    ds = compute(tmp_path / "a.zarr", Custom(draw, n=100, form="real"), **settings)
    assert ds.dcavity.gap_ratio().gap_ratio.compute() == pytest.approx(0.5307, abs=0.03)
    assert_allclose(ds.dcavity.moments(2, method="exact").moment, (ds.eigenvalues**2).mean())
    count = ((ds.eigenvalues > 0) & (ds.eigenvalues <= 1)).sum("index").mean()
    assert_allclose(ds.dcavity.count_variance(0, 1, method="exact")["count"], count)
    assert_allclose(plotted(ds).lines[0].get_ydata(), ds.eigenvalues.mean("sample"))
    with pytest.raises(InputError, match="'eigenstates'"):
        ds.dcavity.fractal_dimension()


@pytest.mark.slow
def test_small_components_among_the_stored_states_are_warned_of(tmp_path):
    ensemble = Poisson(n=200, c=3, weights="unit", width=1, component=["all", "giant"])
    ds = compute(tmp_path / "a.zarr", ensemble, eigenstates={"at": 0.3, "count": 16}, **NO_GRID)
    with pytest.warns(AccuracyWarning, match="small components.* component = all.$"):
        ds.dcavity.gap_ratio()


@pytest.mark.slow
def test_the_eigenstates_of_one_matrix_are_saved(tmp_path):
    result = dcavity.eigenstates(draw(np.random.default_rng(0), 30, "complex"), [0, 1], 5)
    save(result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert_allclose(table.energy, result.energy.values.ravel())
    assert_allclose(table.vector_moment_2, result.vector_moment.sel(q=2).values.ravel())
    save(result, tmp_path / "a.zarr")
    stored = xr.open_zarr(tmp_path / "a.zarr")
    assert_allclose(stored.vector + 1j * stored.vector_imag, result.vector)
    figure = result_figure(result)
    drawn = figure.axes[1].lines[0].get_data()
    assert_allclose(drawn, [result.energy[1], result.vector_moment.sel(at=1, q=2)])
    assert "at = 1" in words(figure)
