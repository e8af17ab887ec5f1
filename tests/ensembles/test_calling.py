"""How ensembles are called, what help shows of them, and how often a user's function runs."""

import inspect
import pickle
import pydoc
import sys

import numpy as np
import pytest

from dcavity import Experiment, InputError
from dcavity.ensembles import KINDS, Custom, Poisson


@pytest.mark.parametrize("settings", [*KINDS.values(), Experiment])
def test_help_shows_every_setting_in_plain_words(settings):
    described = pydoc.render_doc(settings).partition("Data and other attributes")[0]
    assert "Validator" not in described
    assert "Annotated" not in str(inspect.signature(settings))
    assert settings.model_fields.keys() <= inspect.signature(settings).parameters.keys()
    assert "see `GraphEnsemble`" not in settings.__doc__
    assert all(name in settings.__doc__ for name in settings.model_fields)
    with pytest.raises(InputError, match="by name"):
        settings(1000, 3)


def test_signatures_and_the_message_put_the_required_settings_first():
    assert str(inspect.signature(Poisson)).startswith("(*, n, c, weights='bimodal', scale=1.0")
    assert str(inspect.signature(Custom)) == "(function, *, operator='matrix', **parameters)"
    with pytest.raises(InputError, match=r"Poisson\(n=\.\.\., c=\.\.\.\)"):
        Poisson(1000, 3)


def test_a_huge_sweep_is_refused_from_its_counts():
    many = {"start": 1, "stop": 2, "points": 10_000}
    with pytest.raises(InputError, match=r"100,000,000 points \(10,000 of c × 10,000 of scale\)"):
        Poisson(n=100, c=many, scale=many)


DRAWN = []


def identity(rng, size):
    DRAWN.append(size)
    return np.eye(size)


def test_a_footprint_is_drawn_once_for_each_point():
    DRAWN.clear()
    sweep = Custom(identity, size=[2, 3])
    assert sweep.at(size=3).footprint().rows == 3
    assert DRAWN == [3]
    for ensemble in (sweep, sweep):
        assert [point.footprint().rows for _, point in ensemble.points()] == [2, 3]
    assert pickle.loads(pickle.dumps(sweep)).at(size=2).footprint().rows == 2
    assert DRAWN == [3, 2]
    assert sweep == Custom(identity, size=[2, 3])
    assert sweep.at(function=lambda rng, size: np.eye(2 * size), size=2).footprint().rows == 4


def test_a_function_that_exits_is_an_error(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"called sys.exit\(0\)"):
        Custom(lambda rng: sys.exit(0)).sample(0)
    (tmp_path / "leaves_at_once.py").write_text("raise SystemExit(0)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="cannot be imported: SystemExit"):
        Custom("leaves_at_once:draw").sample(0)
