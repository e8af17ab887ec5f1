"""Experiment files, random streams and the operators that a sample is solved as."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from dcavity import InputError, load_experiment
from dcavity.ensembles import Covariance, Lattice, Poisson
from dcavity.experiment import preset_names, preset_text
from dcavity.operators import build_operator
from dcavity.sample import draw, fingerprint, solve_sample
from dcavity.solvers.exact.dense import broaden, eigenvalues

BIMODAL = load_experiment("poisson-bimodal")
TEXT = preset_text("poisson-bimodal")


@pytest.mark.slow
@pytest.mark.parametrize("name", preset_names())
def test_a_printed_preset_reads_back(name, tmp_path):
    printed = subprocess.check_output([sys.executable, "-m", "dcavity", "preset", name])
    (tmp_path / "copy.toml").write_bytes(printed)
    copy = load_experiment(tmp_path / "copy.toml")
    assert copy == load_experiment(name) == load_experiment(copy.settings())


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding, newline):
    (tmp_path / "e.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding, "replace"))
    assert load_experiment(tmp_path / "e.toml") == BIMODAL


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("samples =", "smaples =", "'smaples'. Did you mean 'samples'"),
        ("weights =", "weight =", "ensemble: unknown setting 'weight'"),
        ('"poisson"', '"poison"', "Did you mean 'poisson'"),
        ("c = 3", "c = 1000", "c = 1000 must be less than n"),
        ("c = 3", "c = true", "c must be a number"),
        ("c = 3", "c\u00a0= 3", r"line \d+.*\\xa0"),
        ("epsilon = 0.0", "epsilon = -0.1", "epsilon = -0.1"),
        ("epsilon = 0.0", "epsilon = []", "epsilon is an empty list"),
        ("epsilon = 0.0", "localization = true", "localization"),
        ("points = 200", "points = 0", "grid: points = 0"),
        ("stop = 4.5", "stop = -5", "start = -4.5 must be less than stop"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, named):
    (tmp_path / "e.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=named):
        load_experiment(tmp_path / "e.toml")


def test_a_stream_depends_on_seed_parameters_and_index_alone():
    def checksum(experiment=BIMODAL, index=5, **parameters):
        return fingerprint(draw(experiment, Poisson(**{"n": 50, "c": 3} | parameters), index))

    assert checksum() == checksum(BIMODAL.replace(samples=7, epsilon=1), c=3.0, weights="bimodal")
    others = checksum(index=6), checksum(BIMODAL.replace(seed=2)), checksum(c=3.0000001)
    assert len({checksum(), *others}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("alpha", [0.3, 2.0])
def test_covariance_eigenvalues_are_those_of_the_full_matrix(alpha, diagonal):
    ensemble = Covariance(n=300, d=4, alpha=alpha, diagonal=diagonal)
    factor = draw(BIMODAL, ensemble, 0).toarray()
    full = factor @ factor.T * (1 if diagonal else 1 - np.eye(300))
    found = solve_sample(BIMODAL.replace(epsilon=0.1), ensemble, 0)["eigenvalues"]
    assert_allclose(found, np.linalg.eigvalsh(full), atol=1e-12)


@pytest.mark.slow
def test_a_diagonalisation_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"needs 7\.3 TiB"):
        eigenvalues(build_operator(Lattice(n=10**6 + 1, dimensions=1).sample(0)))


@pytest.mark.parametrize(
    ("matrix", "named"),
    [
        ([[0, 1], [2, 0]], r"not symmetric: entry \[0, 1\] is 1.0 but \[1, 0\] is 2.0"),
        ([[1e15, 0, 0], [0, 0, 1], [0, 2, 0]], "not symmetric"),
        ([[0, 1e-20], [0, 0]], "not symmetric"),
        ([[0, 1j], [1j, 0]], "Hermitian"),
        ([[0, np.nan], [np.nan, 0]], "NaN"),
        ([[1, 2, 3]], "gram"),
        ([[1e200]], "Rescale"),
    ],
)
def test_bad_matrices_are_refused(matrix, named):
    with pytest.raises(InputError, match=named):
        build_operator(np.array(matrix))


def test_repeated_small_integers_do_not_overflow():
    matrix = sp.coo_array((np.full(2, 100, np.int8), ([0, 0], [0, 0])))
    assert build_operator(matrix).matrix[0, 0] == 200


@pytest.mark.parametrize(
    ("grid", "lam"),
    [
        ({"start": 1e-3, "stop": 1, "points": 4, "spacing": "log"}, [1e-3, 1e-2, 0.1, 1]),
        ({"start": -1, "stop": -0.01, "points": 3, "spacing": "log"}, [-1, -0.1, -0.01]),
        ({"start": 0, "stop": 1, "points": 3, "spacing": "linear"}, [0, 0.5, 1]),
        ({"values": [2, -1, 0.5]}, [-1, 0.5, 2]),
        (np.array([0.25]), [0.25]),
    ],
)
def test_grids_may_be_uneven(grid, lam):
    experiment = BIMODAL.replace(grid=grid)
    assert_allclose(experiment.grid.lam, lam, rtol=1e-14)
    assert experiment.grid.points == len(lam)
    assert load_experiment(experiment.settings()) == experiment.replace(seed=1)


@pytest.mark.parametrize(
    ("grid", "named"),
    [
        ({"start": 0, "stop": 1, "points": 4, "spacing": "log"}, "cannot reach or cross 0"),
        ({"start": 1, "stop": 2, "points": 4, "spacing": "ln"}, "'even' or 'log'"),
        ({"values": [1, 2], "points": 2}, "either values"),
        ({"values": []}, "one number or more"),
        ({"values": [1, 2, 1.0]}, "lists 1 twice"),
        ({"values": [1, np.inf]}, "finite"),
        ({"value": [1]}, "Did you mean 'values'"),
    ],
)
def test_bad_grids_are_named(grid, named):
    with pytest.raises(InputError, match=f"grid: .*{named}"):
        BIMODAL.replace(grid=grid)


def test_the_anderson_preset_agrees_with_diagonalisation():
    experiment = load_experiment("anderson-square").replace(diagonalize=True)
    found = solve_sample(experiment, experiment.ensemble.at(n=144, width=6), 0)
    assert_allclose(found["rho"][0], broaden(found["eigenvalues"], experiment.grid.lam, 0.05))


def test_epsilon_may_be_a_range():
    decades = {"start": 0.1, "stop": 1e-4, "points": 4, "spacing": "log"}
    assert BIMODAL.replace(epsilon=decades).epsilon == (0.1, 0.01, 0.001, 0.0001)


def test_a_giant_component_has_the_eigenvalues_of_its_own_size():
    ensemble = Poisson(n=60, c=1.5, component="giant")
    matrix = draw(BIMODAL, ensemble, 0).toarray()
    found = solve_sample(BIMODAL.replace(epsilon=0.1), ensemble, 0)["eigenvalues"]
    assert len(found) < ensemble.footprint().rows == 60
    assert_allclose(found, np.linalg.eigvalsh(matrix), atol=1e-12)
