"""Plots and exports carry the store's warnings about what they show, and no others."""

import itertools
import json

import pytest
from analysis_stores import command, compute, plotted, words
from matplotlib.figure import Figure
from matplotlib.text import Text

from dcavity import AccuracyWarning
from dcavity.ensembles import Lattice, Poisson
from dcavity.output.figures import draw_facets
from dcavity.output.style import new_figure


def doubt(kind, c, epsilon, share):
    message = f"{kind} cost {100 * share:.0f} % here. " + "A long remedy follows. " * 8
    return {"kind": kind, "parameters": {"c": c}, "epsilon": epsilon, "share": share} | {
        "message": message
    }


@pytest.fixture(scope="module")
def doubted(tmp_path_factory):
    store = tmp_path_factory.mktemp("warnings") / "a.zarr"
    settings = {"epsilon": [0, 0.2], "peaks": [0, 1], "diagonalize": False}
    ds = compute(store, Poisson(n=20, c=[2, 3, 4], width=1), (-1, 1, 5), **settings).load()
    doubts = [
        doubt("loops", 3, 0.2, 0.13),
        doubt("loops", 4, 0.2, 0.4),
        doubt("localized", 2, 0, 0.6),
    ]
    return ds.assign_attrs(warnings=json.dumps(doubts))


@pytest.mark.slow
def test_only_the_points_shown_are_warned_of(doubted):
    shown = words(plotted(doubted.sel(c=3, epsilon=0.2)).figure)
    assert "loops cost 13 % here. A long remedy" in shown and "at c = 3, ε = 0.2" in shown
    assert "40 %" not in shown and "localized" not in shown
    assert "Warning" not in words(plotted(doubted.sel(c=[3, 4], epsilon=0)).figure)
    assert "loops cost 13 %" in words(
        plotted(doubted.sel(c=3).sel(epsilon=0.2, drop=True), laws=False).figure
    )


def test_localised_states_concern_the_density_alone(doubted):
    assert "localized cost 60 %" in words(plotted(doubted.sel(c=2)).figure)
    assert "Warning" not in words(plotted(doubted.sel(c=2), "peak_weight").figure)


def test_panels_are_marked_and_the_gravest_warning_is_given(doubted):
    draw_facets(figure := new_figure(), doubted, "rho", by=None)
    notes = [ax.get_title().partition("\n")[2] for ax in figure.axes]
    lacks = "lacks 60 % in localised states"
    assert notes == [lacks, "", "", "may be 13 % off from loops", "", "may be 40 % off from loops"]
    assert "Warning: loops cost 40 %" in words(figure) and "loops cost 13" not in words(figure)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["panels", "constrained", "plain"])
def test_a_warning_lies_within_the_figure(doubted, kind):
    figure = Figure() if kind == "plain" else new_figure()
    if kind == "panels":
        draw_facets(figure, doubted, "rho", by="epsilon")
    else:
        doubted.dcavity.plot(ax=figure.add_subplot())
    figure.draw_without_rendering()
    (note,) = (t for t in figure.findobj(Text) if t.get_text().startswith("Warning"))
    box = note.get_window_extent()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    others = [ax.xaxis.label for ax in figure.axes if ax.get_xlabel()] + figure.legends
    assert not any(box.overlaps(ax.bbox) for ax in figure.axes)
    boxes = [other.get_window_extent() for other in (note, *others)]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_function_that_ignored_rng_is_warned_of_in_tables_too(doubted, tmp_path):
    ignored = doubt("ignored_rng", 3, None, 0) | {"parameters": {}}
    ds = doubted.assign_attrs(warnings=json.dumps([ignored]))
    with pytest.warns(AccuracyWarning, match="ignored_rng") as caught:
        ds.dcavity.to_csv(tmp_path / "a.csv", "peak_weight")
    assert [each.filename for each in caught] == [__file__]


def test_a_mean_keeps_the_warnings(doubted):
    assert doubted.dcavity.mean().attrs == {"method": "cavity", "warnings": doubted.warnings}


def test_a_warning_for_a_whole_sweep_marks_each_panel_at_its_epsilon(doubted):
    general = doubt("loops", 3, 0.2, 0.13) | {"parameters": {}}
    ds = doubted.sel(c=[2, 4]).assign_attrs(warnings=json.dumps([general]))
    draw_facets(figure := new_figure(), ds, "rho", by=None)
    assert ["up to 13 %" in ax.get_title() for ax in figure.axes] == [False, True] * 2


@pytest.mark.slow
def test_the_warning_of_a_real_run_reaches_the_figure_and_the_export(tmp_path, capsys):
    ds = compute(tmp_path / "a.zarr", Lattice(n=100, weights="unit"), samples=2)
    assert "method = 'auto'" in words(plotted(ds).figure)
    result = command("export", tmp_path / "a.zarr", "-o", tmp_path / "a.csv")
    assert "method = 'auto'" in " ".join((result.output + capsys.readouterr().err).split())
