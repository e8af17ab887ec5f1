"""Users' measurements and the extreme eigenvalues in means, figures and tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from analysis_stores import check, command, compute, lines, plotted
from numpy.testing import assert_allclose

import dcavity
from dcavity import InputError
from dcavity.ensembles import Poisson
from dcavity.output.figures import draw_facets, result_figure
from dcavity.output.style import new_figure


def measure(matrix, rng):
    """With names that the package uses too, for what this store does not hold."""
    levels = np.linalg.eigvalsh(matrix.toarray())
    return {
        "log_det": matrix.nnz,
        "reliable": 0.5,
        "gap_ratio": np.nan if matrix.nnz % 4 else -1.0 * matrix.nnz,
        "eigenvalues": xr.DataArray([(levels**k).mean() for k in (2, 4)], {"degree": [2, 4]}),
        "ends": xr.DataArray(levels[[0, -1]], {"side": ["=left", "right"]}),
    }


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("measured") / "a.zarr"
    settings = {"measure": measure, "extremes": 4, "diagonalize": False, "method": "exact"}
    compute(path, Poisson(n=40, c=[4, 6, 9], weights="unit"), (-3, 3, 7), **settings)
    return path


@pytest.fixture(scope="module")
def ds(store):
    return dcavity.open_results(store).load()


@pytest.fixture(scope="module")
def spectra(ds):
    return np.array([np.linalg.eigvalsh(ds.dcavity.matrix(k, c=9).toarray()) for k in range(6)])


@pytest.mark.slow
def test_means_and_tables(store, ds, spectra, tmp_path):
    moments = np.transpose([(spectra**k).mean(axis=1) for k in (2, 4)])
    expected = {"eigenvalues": moments, "ends": spectra[:, [0, -1]], "lowest": spectra[:, :4]}
    for name, rows in expected.items():
        check(ds.dcavity.mean(name).sel(c=9), name, rows, atol=1e-6)
        command("export", store, "-o", tmp_path / "a.csv", "--variable", name)
        table = pd.read_csv(tmp_path / "a.csv").query("c == 9")
        check(table, name, rows, atol=1e-6)
        assert "method" not in table and "exact" not in table
    partly = ds.dcavity.mean("gap_ratio")
    assert 0 < partly.samples.sum() < 18
    xr.testing.assert_allclose(partly.gap_ratio, ds.gap_ratio.mean("sample"))


@pytest.mark.slow
def test_a_scalar_goes_against_the_sweep_and_an_array_along_itself(store, ds, tmp_path):
    (line,) = plotted(ds, "log_det", log=True).get_lines()
    assert_allclose(line.get_data(), [ds.c, ds.log_det.mean("sample")])
    assert len(plotted(ds, "gap_ratio").get_lines()) == 1
    (marker,) = plotted(ds.sel(c=4), "log_det").get_lines()
    assert_allclose(marker.get_ydata(), ds.log_det[0].mean())
    along = lines(plotted(ds, "eigenvalues"))["c = 6"]
    assert_allclose(along.get_data(), [[2, 4], ds.eigenvalues[1].mean("sample")])
    by_rank = lines(plotted(ds, "highest_ipr"))["rank = 1"]
    assert_allclose(by_rank.get_data(), [ds.c, ds.highest_ipr[..., 1].mean("sample")])
    draw_facets(figure := new_figure(), ds, "ends", by="c")
    assert len(figure.axes) == 3
    assert command("plot", store, "-o", tmp_path / "a.svg", "--variable", "ends").exit_code == 0


def test_a_measurement_does_not_pass_for_the_packages_variable(ds):
    with pytest.raises(InputError, match="without 'diagonalize'"):
        ds.dcavity.histogram()
    assert "diagonalisation" not in lines(plotted(ds))


def test_a_density_marks_the_extremes_also_beyond_its_grid(ds, spectra):
    matrix = ds.dcavity.matrix(0, c=9)
    single = dcavity.spectral_density(matrix, ds.lam, epsilon=0.2, method="exact", extremes=4)
    axes = plotted(ds.sel(c=9)), result_figure(single).axes[0]
    for ax, levels in zip(axes, (spectra.mean(axis=0), spectra[0]), strict=True):
        marks = np.sort(lines(ax)["extreme eigenvalues"].get_xdata())
        assert_allclose(marks, levels[[0, 1, 2, 3, -4, -3, -2, -1]], atol=1e-6)
        assert ax.get_xlim()[1] > levels[-1] > 8
