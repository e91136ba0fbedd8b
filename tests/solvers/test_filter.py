import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, fractional_matrix_power

from torch_sfm.solvers.filter import Filter, taylor_coefficients

POWERS = st.sampled_from([-2, -1, -0.5, 0.5, 1, 1.5, 4])
ORDERS = st.sampled_from([0, 1, 2])  # how many orders the filter takes away
FILTERS = st.builds(lambda power, orders: Filter(power, *[power] * orders or [0]), POWERS, ORDERS)


def small_matrix(size, seed):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    return 0.8 * matrix / np.linalg.norm(matrix, 2)


@given(size=st.integers(1, 12), seed=st.integers(0, 99), f=FILTERS, shift=st.floats(0, 3))
def test_the_filter_equals_scipys(size, seed, f, shift):
    matrix = small_matrix(size, seed) + shift * np.eye(size)
    exponential = expm(f.rate * matrix - f.bend * matrix @ matrix / 2)
    expected = exponential @ fractional_matrix_power(np.eye(size) + matrix, -f.power)
    assert np.linalg.norm(f.of_matrix(matrix) - expected) < 1e-10 * np.linalg.norm(expected)


@given(size=st.integers(1, 8), seed=st.integers(0, 99), f=FILTERS)
def test_the_coupling_gives_the_filters_derivative(size, seed, f):
    matrix, change = small_matrix(size, seed), small_matrix(size, seed + 100)
    up, down = (f.of_matrix(matrix + step * change)[0, 0] for step in (1e-6, -1e-6))
    assert (f.coupling(matrix.T, matrix) * change).sum() == pytest.approx((up - down) / 2e-6, 1e-5, 1e-7)


@given(f=FILTERS, z=st.floats(-0.5, 0.5))
def test_the_series_adds_up_to_the_filter(f, z):
    expected = np.exp(f.rate * z - f.bend * z**2 / 2) / (1 + z) ** f.power
    assert np.polyval(taylor_coefficients(f, 80)[::-1], z) == pytest.approx(expected)


def test_there_is_no_root_of_a_negative_eigenvalue_and_no_inverse_of_zero():
    assert Filter(0.5, 0.5).of_matrix(np.diag([0.1, -1.5])) is None
    assert Filter(1, 1).of_matrix(np.diag([0.1, -1.0])) is None
    assert Filter(1, 1).of_matrix(np.diag([0.1, -1.5])) is not None
