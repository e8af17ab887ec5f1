"""Population dynamics, against closed forms and large graphs."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from trees import relative_l1

from dcavity import InputError, infinite_size_density, spectral_density
from dcavity.ensembles import (
    Covariance,
    Custom,
    DegreeTable,
    Lattice,
    Poisson,
    PowerLaw,
    Regular,
)

LAM = np.linspace(-2, 3.25, 8)
SMALL = {"population": 200, "sweeps": 40}


def test_regular_graphs_give_kesten_mckay():
    z = LAM - 0.05j
    message = (z - np.sqrt(z - 8**0.5) * np.sqrt(z + 8**0.5)) / 4
    result = infinite_size_density(Regular(n=4, c=3), LAM, epsilon=0.05, population=100)
    assert_allclose(result.rho, (1 / (z - 3 * message)).imag / np.pi, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ensemble",
    [
        Poisson(n=200_000, c=3),
        Poisson(n=10**6, c=3, weights="gaussian", scale=1.5, width=1, operator="laplacian"),
        Regular(n=200_000, c=3, disorder="gaussian", width=1),
        DegreeTable(n=200_000, table={0: 1, 1: 3, 5: 2}, weights="gaussian"),
        PowerLaw(n=200_000, exponent=2.5, k_min=2, k_max=40),
        Covariance(n=50_000, d=12, alpha=0.3),
        Covariance(n=200_000, d=3, alpha=0.6, weights="gaussian", diagonal=False),
    ],
    ids=lambda ensemble: ensemble.kind,
)
@pytest.mark.filterwarnings("ignore:The Laplacian is built on weights of both signs")
def test_defaults_are_within_one_percent_of_a_large_graph(ensemble):
    graph = spectral_density(ensemble.sample(0), LAM, epsilon=0.05, operator=ensemble.solved_as)
    assert relative_l1(infinite_size_density(ensemble, LAM, epsilon=0.05).rho, graph.rho) < 0.01


@pytest.mark.slow
def test_standard_errors_match_the_scatter_between_seeds():
    # Weak disorder keeps the population's memory long, most of all near the band's edge.
    ensemble, lam = Regular(n=4, c=3, width=1), [0.5, 2.0, 2.75, 2.8]
    runs = [
        infinite_size_density(ensemble, lam, epsilon=0.01, seed=seed, population=200)
        for seed in range(40)
    ]
    runs = xr.concat(runs, "seed")
    ratio = runs.rho.std("seed", ddof=1) / np.sqrt((runs.rho_stderr**2).mean("seed"))
    assert ((ratio > 0.6) & (ratio < 1.4)).all()


def test_lists_become_dimensions_and_points_are_independent():
    ensemble, options = Poisson(n=9, c=[2, 3], width=3), SMALL | {"localization": True}
    swept = infinite_size_density(ensemble, LAM, epsilon=[0.1, 0.2], **options)
    single = infinite_size_density(ensemble.at(n=99, c=3), LAM[2:3], epsilon=0.2, **options)
    assert swept.ln_rho_histogram.dims == ("c", "epsilon", "ln_rho", "lam")
    assert swept.growth.dims == ("c", "lam")
    assert swept.rho.dims == ("c", "epsilon", "lam")
    xr.testing.assert_identical(swept.sel(c=3, epsilon=0.2, lam=LAM[2:3]), single)


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits():
    from distributed import Client

    from dcavity.runner.backends.cluster import LOOPBACK

    arguments = Poisson(n=9, c=3), np.linspace(0, 3, 21)
    loopback = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **loopback) as client:
        spread = infinite_size_density(*arguments, epsilon=0.1, client=client, **SMALL)
    xr.testing.assert_identical(spread, infinite_size_density(*arguments, epsilon=0.1, **SMALL))


@pytest.mark.parametrize(
    ("ensemble", "options", "named"),
    [
        (Lattice(n=9), {}, "lattice"),
        (Poisson(n=9, c=1, component="giant"), {}, "there is none"),
        (Poisson(n=9, c=3), {"localization": "yes"}, "localization"),
        (Custom("nowhere:draw"), {}, "custom"),
        (Poisson(n=9, c=3), {"epsilon": 0}, "epsilon"),
        (Poisson(n=9, c=3), {"population": 10**9}, "population = .* needs"),
    ],
)
def test_refusals_name_the_cause(ensemble, options, named):
    with pytest.raises(InputError, match=named):
        infinite_size_density(ensemble, LAM, **{"epsilon": 0.05} | options)


@pytest.mark.slow
def test_the_command_writes_what_the_function_returns(tmp_path):
    (tmp_path / "e.toml").write_text(
        "samples = 1\nepsilon = 0.1\ngrid = {start = -2, stop = 3.25, points = 8}\n"
        'ensemble = {kind = "poisson", n = 9, c = 3, weights = ["unit", "gaussian"]}'
    )
    command = (
        "infinite e.toml -o r.csv -o r.zarr -o r.png --population 200 --sweeps 40 --localization"
    )
    subprocess.run([sys.executable, "-m", "dcavity", *command.split()], cwd=tmp_path, check=True)
    ensemble = Poisson(n=9, c=3, weights=["unit", "gaussian"])
    expected = infinite_size_density(ensemble, LAM, epsilon=0.1, localization=True, **SMALL)
    table, stored = pd.read_csv(tmp_path / "r.csv"), xr.open_zarr(tmp_path / "r.zarr")
    for name in ("rho", "ipr", "growth"):
        assert_allclose(table[name], expected[name].values.ravel())
    for name in expected:
        assert_allclose(stored[name], expected[name])
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
