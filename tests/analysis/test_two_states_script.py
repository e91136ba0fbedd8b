"""docs/two_states.py, which weighs two states by the pull of a spring."""

import runpy

import numpy as np
import pytest
from scipy.integrate import quad

from tests.helpers import ROOT, assert_agrees, assert_differs


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "docs/two_states.py"))


def test_the_windows_of_a_free_boson_have_the_exact_slopes(script, tmp_path):
    centers, stiffness = np.array([0.2, 0.8]), 640.0
    free = ["model.L=4", "model.beta=0.4", "model.g=0", "model.r=100", "run.samples=600", "run.tensorboard=false"]
    windows = script["sample_windows"](tmp_path, centers, stiffness, free)
    found = tuple(np.array([script["slope_of"](window) for window in windows]).T)

    def exact_slope(center):
        # The uniform mode's own stiffness, β L² r, equals the spring's. Together they make a Gaussian midway.
        def density(s):
            return s**2 * np.exp(-stiffness * (s - center / 2) ** 2)  # s² counts the directions of three components

        return stiffness * (center - quad(lambda s: s * density(s), 0, 1)[0] / quad(density, 0, 1)[0])

    exact = np.array([exact_slope(center) for center in centers])
    assert_agrees(found, exact, max_error=2.5)
    assert_differs(found, 1.05 * exact)


def test_two_gaussian_states_get_their_weights_with_an_error_that_matches_the_scatter(script):
    centers = np.linspace(0, 1, 201)
    offsets = (centers - np.array([[0.3], [0.7]])) / 0.06
    densities = np.array([[0.2], [0.8]]) * np.exp(-(offsets**2) / 2)
    slopes = (densities * offsets / 0.06).sum(0) / densities.sum(0)
    errors = np.full_like(slopes, 3.0)

    found = script["weigh"](centers, slopes, errors, border=0.5)["log_odds"]
    noises = np.random.default_rng(0).normal(0, errors, (500, len(errors)))
    repeats = [script["weigh"](centers, slopes + noise, errors, 0.5)["log_odds"]["mean"] for noise in noises]

    assert found["mean"] == pytest.approx(np.log(0.8 / 0.2), abs=0.01)
    scatter = np.std(repeats)
    assert_agrees((scatter, scatter / np.sqrt(2 * len(repeats))), found["error"], max_error=0.01)
