"""No result is beyond its claim without a warning, on families of graphs that are hard."""

import pytest
from families import FAMILIES, outcomes
from hypothesis import example, given, settings
from hypothesis import strategies as st


@pytest.mark.slow
@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.sampled_from(list(FAMILIES)), st.integers(300, 1300), st.integers(0, 2**30))
@example("decorated", 1018, 10172)  # weak triangles give a small crystal a random graph's closures
@example("union", 1288, 10169)
def test_a_result_is_right_or_says_how_wrong(family, n, seed):
    cavity, auto, of_single_levels = outcomes(family, n, seed)
    assert auto.error < 0.01 and not auto.is_warned
    if cavity.is_warned:
        assert cavity.attrs["loop_error"] == pytest.approx(cavity.error, abs=0.02)
    else:
        assert cavity.error < 0.05 + of_single_levels
