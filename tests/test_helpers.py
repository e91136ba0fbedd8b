"""The judge of all statistical tests passes a right result, and none of the wrong ones."""

import numpy as np
import pytest

from tests.helpers import assert_agrees, assert_differs, z_score
from torch_sfm.statistics import Estimate


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_a_right_mean_agrees_and_a_wrong_one_differs():
    series = 1 + 0.1 * noise(1000)
    assert_agrees(series, 1, max_error=0.005)
    assert_differs(series, 1.05)
    with pytest.raises(AssertionError, match="is off by"):
        assert_agrees(series, 1.05, max_error=0.005)
    with pytest.raises(AssertionError, match="the largest difference is only"):
        assert_differs(series, 1)


def test_both_errors_count_and_the_worst_element_decides():
    assert z_score(Estimate(11, 3), (1, 4)) == z_score((11, 3), Estimate(1, 4)) == 2
    assert z_score({"a": (1, 1), "b": (np.array([1, 7]), np.array([1, 2]))}, {"a": 0, "b": 0}) == 3.5
    with pytest.raises(AssertionError, match="is off by"):
        assert_agrees(noise(400, 2, 3), np.array([[0, 0, 0], [0, 1, 0]]), max_error=0.1)


def test_the_worst_of_many_numbers_may_stray_further_than_one():
    assert_differs((4.5, 1), 0)
    assert_agrees((np.linspace(0, 4.5, 100), 1), 0, max_error=1)
    assert_differs((np.linspace(0, 5.1, 100), 1), 0)


@pytest.mark.parametrize("bad", [(np.nan, 1), (0, np.nan), (0, np.inf), [0, 1, np.nan, 1, 0], [0, 1]], ids=str)
@pytest.mark.parametrize("names", [("good", "bad"), ("bad", "good")])
def test_a_nan_neither_agrees_nor_differs_wherever_it_stands(bad, names):
    found, expected = {"good": (0, 1), "bad": bad}, dict.fromkeys(names, 0)
    with pytest.raises(AssertionError, match="bad is not finite"):
        assert_agrees(found, expected, max_error=np.inf)
    with pytest.raises(AssertionError, match="bad is not finite"):
        assert_differs(found, expected)
    with pytest.raises(AssertionError, match="not finite"):
        assert_agrees((0, 1), np.nan, max_error=1)


def test_a_chain_that_hardly_moves_or_stands_still_does_not_agree():
    sticky = np.repeat(noise(20), 100)  # it has as many samples as a chain with an error of 0.02
    with pytest.raises(AssertionError, match="which is more than"):
        assert_agrees(sticky, sticky.mean(), max_error=0.05)
    with pytest.raises(AssertionError, match="never changes"):
        assert_agrees(np.ones(100), 1, max_error=1)


def test_what_is_expected_must_have_been_found():
    with pytest.raises(KeyError, match="binder"):
        assert_agrees({"chi": (1, 1)}, {"chi": 1, "binder": 0}, max_error=1)
    with pytest.raises(AssertionError, match="nothing to compare"):
        assert_agrees({"chi": (1, 1)}, {}, max_error=1)
