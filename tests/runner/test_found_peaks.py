"""A run with peaks = "auto", and what it says of the whole mass."""

import numpy as np
import pytest
from running import compute

from dcavity import Experiment, open_results
from dcavity.ensembles import Poisson, Regular
from dcavity.runner.summary import summary
from dcavity.store.status import read_status

pytestmark = pytest.mark.slow

GRID = {"start": -4.5, "stop": 4.5, "points": 200}
EXPERIMENT = Experiment(samples=8, ensemble=Poisson(n=1000, c=3), grid=GRID, peaks="auto")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_peaks_are_found_once_stay_as_the_store_grows_and_complete_the_mass(monkeypatch):
    compute(EXPERIMENT.replace(samples=1), "out")
    compute(EXPERIMENT.replace(samples=2, seed=1), "other")
    monkeypatch.setattr("dcavity.runner.plan.find_peaks", None)
    assert compute(EXPERIMENT, "out").written == 7
    ds = open_results("out").load()
    assert {0, 1, -1} <= set(ds.peak.values)
    values = np.linalg.eigvalsh(ds.dcavity.matrix(5).toarray())
    counts = (abs(values - ds.peak.values[:, None]) < 1e-9).sum(axis=1)
    np.testing.assert_allclose(ds.peak_weight.sel(sample=5), counts / 1000, atol=1e-3)

    [(_, mass)] = (status := read_status("out")).masses
    assert mass.peaks == pytest.approx(float(ds.peak_weight.sum("peak").mean()))
    assert mass.curve == pytest.approx(0.915, abs=0.01) and abs(mass.rest) < 0.015
    assert f"Dirac peaks hold {100 * mass.peaks:.1f} %" in " ".join(summary(status, "out"))

    joined = open_results(["out", "other"])
    assert joined.sizes["sample"] == 10 and joined.peak_weight.notnull().all()
    assert {0, 1, -1} <= set(joined.peak.values)


def test_an_ensemble_without_peaks_stores_none_and_resumes():
    experiment = EXPERIMENT.replace(samples=1, ensemble=Regular(n=200, c=3, width=1), epsilon=0.1)
    compute(experiment, "out")
    assert compute(experiment.replace(samples=2), "out").written == 1
    assert "peak_weight" not in open_results("out")


def test_the_summary_says_where_the_other_half_is():
    compute(EXPERIMENT.replace(ensemble=Poisson(n=1000, c=[1.5, 3]), peaks=[]), "out")
    status = read_status("out")
    assert [place["c"] for place, _ in status.masses] == [1.5, 3]
    assert status.masses[0][1].curve == pytest.approx(0.5, abs=0.1)
    assert all("Dirac peaks" in mass.reason for _, mass in status.masses)
    assert 'peaks = "auto"' in " ".join(summary(status, "out"))
