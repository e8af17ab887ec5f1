"""The edge and the phase diagram, on a transfer eigenvalue whose crossings are known exactly."""

import numpy as np
import pytest
import xarray as xr
from analysis_stores import lines, plotted
from numpy.testing import assert_allclose

from dcavity import InputError
from dcavity.output.figures import result_figure


def transfer(lam, width, error=0.0):
    """Λ = 1 on the ellipse (λ / 5)² + (W / 18)² = 1. There are states up to |λ| = 3 + W / 2."""
    ds = xr.Dataset(coords={"width": np.array(width, float), "lam": np.array(lam, float)})
    value = 2 / (1 + (ds.width / 18) ** 2 + (ds.lam / 5) ** 2)
    return ds.assign(
        transfer_eigenvalue=value,
        transfer_eigenvalue_stderr=error + 0 * value,
        has_states=ds.width / 2 + 3 >= abs(ds.lam),
    )


@pytest.mark.parametrize("width", [[17, 19], [10, 30], [15, 20, 25], [4, 12, 20, 28], range(30)])
def test_the_error_covers_what_interpolation_costs(width):
    found = transfer([1], width).dcavity.mobility_edge("width")
    miss = abs(found.mobility_edge.item() - 18 * np.sqrt(24 / 25))
    assert miss < found.mobility_edge_stderr.item() < np.diff(width)[0] / 5
    assert found.reason.item() == ""


def test_a_kink_beyond_the_crossing_does_not_move_it_far():
    ds = transfer([4, 5, 6, 7], [12]).squeeze("width")
    ds.transfer_eigenvalue[:] = np.exp([0.116, 0.046, -0.024, -0.4])
    found = ds.dcavity.mobility_edge("lam")
    assert abs(found.mobility_edge.item() - 5.657) < 0.1 < found.mobility_edge_stderr.item()


def test_the_error_of_the_eigenvalue_is_divided_by_its_slope():
    found = transfer([0], np.arange(17.05, 19, 0.1), error=0.01).dcavity.mobility_edge("width")
    assert_allclose(found.mobility_edge, 18, atol=1e-4)
    assert_allclose(found.mobility_edge_stderr, 0.01 * 18, rtol=1e-3)


def test_two_crossings_or_a_reason_for_none():
    ds = transfer(np.linspace(9, -9, 37), [0, 3.8, 12, 20])
    found = ds.dcavity.mobility_edge("lam")
    assert_allclose(found.mobility_edge.sel(width=12), np.sqrt(125 / 9) * np.array([-1, 1]), 1e-3)
    assert found.mobility_edge.drop_sel(width=12).isnull().all()
    reasons = found.reason.isel(crossing=0).values
    assert "are extended" in reasons[0] and "are localised" in reasons[3]
    assert "between -5 and -4.5, but there are no states at -5" in reasons[1]
    assert reasons[1].startswith(
        "no crossing: all states on the grid are extended, from -4.5 to 4.5"
    )
    weak = ds.sel(lam=0, width=[0, 12]).dcavity.mobility_edge("width")
    assert weak.reason.item().endswith("from 0 to 12. Any edge lies outside this range")
    assert "Any edge lies" in " ".join(plotted(weak, "mobility_edge").texts[0].get_text().split())
    outside = ds.sel(width=0, lam=slice(9, 4)).dcavity.mobility_edge("lam")
    assert outside.reason.item() == "there are no states on the grid"


def test_missing_points_and_a_missing_giant_component():
    ds = transfer([0], [10, 14, 17, 20, 24]).squeeze("lam")
    ds.transfer_eigenvalue[2] = np.nan
    assert_allclose(ds.dcavity.mobility_edge("width").mobility_edge, 18, atol=0.03)
    ds.transfer_eigenvalue[3:] = 0
    found = ds.dcavity.mobility_edge("width")
    assert (found.mobility_edge.item(), found.mobility_edge_stderr.item()) == (17, 3)


def test_the_phase_diagram_draws_the_edge_where_there_are_states():
    ds = transfer(np.linspace(-8, 8, 33), np.linspace(0, 24, 25), error=0.01)
    ax = plotted(ds, "transfer_eigenvalue")
    lam, width = lines(ax)["mobility edge"].get_data()
    assert_allclose(np.hypot(lam / 5, width / 18)[np.isfinite(lam)], 1, atol=0.005)
    assert 3 < np.nanmin(width) < 5 and np.nanmax(width) == pytest.approx(18, abs=0.01)
    assert (ax.collections[0].get_array().mask == ~ds.has_states.values).all()
    assert ax.get_legend().get_texts()[-1].get_text() == "± one standard error"
    curves = lines(plotted(ds.sel(lam=[0, 4]), "transfer_eigenvalue", x="width"))
    assert_allclose(curves[r"$\lambda$ = 4"].get_ydata(), ds.transfer_eigenvalue.sel(lam=4))


@pytest.mark.slow
def test_the_limit_has_a_figure_whatever_is_swept():
    ds = transfer([0, 3, 6], [10, 20])
    ds = ds.assign(dict.fromkeys(["rho", "rho_typical", "ipr", "growth"], ds.transfer_eigenvalue))
    for result, is_map in ((ds, True), (ds.expand_dims(c=range(9)), False), (ds.sel(lam=0), False)):
        assert ("mobility edge" in lines(result_figure(result).axes[4])) is is_map


def test_misuse_is_named():
    ds = transfer([0, 1], [17, 19])
    with pytest.raises(InputError, match="'width'"):
        ds.dcavity.mobility_edge("widht")
    with pytest.raises(InputError, match="not numbers"):
        ds.assign_coords(width=["a", "b"]).dcavity.mobility_edge("width")
    with pytest.raises(InputError, match="localization = true"):
        ds.drop_vars("transfer_eigenvalue").dcavity.mobility_edge("width")
