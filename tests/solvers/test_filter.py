import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, fractional_matrix_power

from torch_sfm.solvers.filter import filter_coupling, filter_matrix, taylor_coefficients

POWERS = st.sampled_from([-2, -1, -0.5, 0.5, 1, 1.5, 4])


def small_matrix(size, seed):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    return 0.8 * matrix / np.linalg.norm(matrix, 2)


@given(size=st.integers(1, 12), seed=st.integers(0, 99), power=POWERS, shift=st.floats(0, 3))
def test_the_filter_equals_scipys(size, seed, power, shift):
    matrix = small_matrix(size, seed) + shift * np.eye(size)
    expected = expm(power * matrix) @ fractional_matrix_power(np.eye(size) + matrix, -power)
    assert np.linalg.norm(filter_matrix(matrix, power) - expected) < 1e-10 * np.linalg.norm(expected)


@given(size=st.integers(1, 8), seed=st.integers(0, 99), power=POWERS)
def test_the_coupling_gives_the_filters_derivative(size, seed, power):
    matrix, change = small_matrix(size, seed), small_matrix(size, seed + 100)
    up, down = (filter_matrix(matrix + step * change, power)[0, 0] for step in (1e-6, -1e-6))
    assert (filter_coupling(matrix.T, matrix, power) * change).sum() == pytest.approx((up - down) / 2e-6, 1e-5, 1e-7)


@given(power=POWERS, z=st.floats(-0.5, 0.5))
def test_the_series_adds_up_to_the_filter(power, z):
    assert np.polyval(taylor_coefficients(power, 80)[::-1], z) == pytest.approx((np.exp(z) / (1 + z)) ** power)


def test_there_is_no_root_of_a_negative_eigenvalue_and_no_inverse_of_zero():
    assert filter_matrix(np.diag([0.1, -1.5]), 0.5) is None
    assert filter_matrix(np.diag([0.1, -1.0]), 1) is None
    assert filter_matrix(np.diag([0.1, -1.5]), 1) is not None
