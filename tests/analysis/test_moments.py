"""Moments merged from parts, against numpy on all the values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dcavity.moments import mean_of, merge, moments_of, singly, stderr_of


@pytest.mark.parametrize("offset", [0, 1e8, -1e12])
def test_parts_of_any_length_give_the_moments_of_the_whole(offset):
    values = offset + np.random.default_rng(0).exponential(size=(50, 3))
    values[:9, 0] = np.nan
    parts = [merge(singly(part, order=4)) for part in np.split(values, [1, 7, 7, 30])]
    found, noise = merge(np.stack(parts)), values - offset
    assert_array_equal(found[:, 0], [41, 50, 50])
    assert_allclose(mean_of(found), offset + np.nanmean(noise, axis=0), rtol=1e-14)
    for power in (2, 3, 4):
        expected = np.nansum((noise - np.nanmean(noise, axis=0)) ** power, axis=0)
        assert_allclose(found[:, power], expected, rtol=1e-13 + 1e-15 * abs(offset))


def test_equal_missing_and_infinite_values():
    columns = [[0.1] * 7, [np.nan] * 7, [2] + [np.nan] * 6, [np.inf] + [1] * 6]
    found = moments_of(columns, axis=1)
    assert_array_equal(mean_of(found), [0.1, np.nan, 2, np.inf])
    assert_array_equal(stderr_of(found), [0, np.nan, np.nan, np.nan])
