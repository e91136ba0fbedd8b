"""docs/two_states.py, which weighs two states by the pull of a spring."""

import runpy

import numpy as np
import pytest
from scipy.integrate import quad

from tests.helpers import ROOT, assert_agrees, assert_differs
from torch_sfm import Run, SpinFermionModel

FREE_BOSON = ["quick", "model.L=4", "model.beta=0.4", "model.g=0", "model.r=100", "run.warmup=30", "run.samples=600"]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "docs/two_states.py"))


def test_the_windows_of_a_free_boson_have_the_exact_slopes(script, tmp_path):
    centers, stiffness = np.array([0.2, 0.8]), 640.0
    windows = script["sample_windows"](tmp_path, script["Study"](FREE_BOSON, [], "order", centers, stiffness))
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


def test_a_spring_on_phi2_gives_the_exact_mean_of_a_free_boson(script, tmp_path):
    center, stiffness = 0.1, 400.0
    (window,) = script["sample_windows"](tmp_path, script["Study"](FREE_BOSON, [], "phi2", [center], stiffness))
    model = Run(window).model

    # The free boson's own fields, weighted by the spring, give the exact mean of φ².
    n_slices, size, _ = model.lattice_shape
    in_time, in_space = (4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in (n_slices, size))
    stiffnesses = in_time[:, None, None] / (model.c * model.dtau) ** 2 + in_space[:, None] + in_space + model.r
    squares = np.random.default_rng(0).chisquare(3, (100_000, stiffnesses.size))
    phi2 = (squares / (model.dtau * stiffnesses.ravel())).mean(axis=1)
    exact = np.average(phi2, weights=np.exp(-stiffness / 2 * (phi2 - center) ** 2))

    slope, error = script["slope_of"](window)
    found = (center - slope / stiffness, error / stiffness)
    assert_agrees(found, exact, max_error=0.002)
    assert_differs(found, 1.05 * exact)
    assert_differs(found, phi2.mean())


def test_a_window_that_stops_early_is_not_built_upon(script, tmp_path):
    study = script["Study"]([*FREE_BOSON, "run.samples=1000000", "run.max_time=1s"], [], "order", [0.2, 0.8], 640.0)
    with pytest.raises(SystemExit, match="stopped early"):
        script["sample_windows"](tmp_path, study)
    assert [path.name for path in tmp_path.iterdir()] == ["center=0.2"]


def test_a_tilted_double_well_gives_its_barrier_and_its_r_with_errors_that_match_the_scatter(script):
    # F = 8 (1 − y²)² + 30 x with y = (x − 2.3)/0.3 has the barrier 8, once the tilt 30 is taken away.
    x = np.linspace(1.95, 2.65, 40)[np.r_[0:40:2, 39:0:-2]]
    y = (x - 2.3) / 0.3
    slopes, errors, stiffness = -32 * y * (1 - y**2) / 0.3 + 30, np.full(40, 5.0), 5000.0
    study = script["Study"]([], [], "phi2", x + slopes / stiffness, stiffness)

    found = script["transition"](SpinFermionModel(L=4, beta=10, r=1.5), study, slopes, errors)

    for key in ("barrier", "barrier_there", "barrier_back"):
        assert found[key]["mean"] == pytest.approx(8, rel=0.02)
    assert found["r_equal_depths"]["mean"] == pytest.approx(1.5 - 2 * 30 / 160, abs=0.005)
    rising = x.argsort()
    noisy = np.random.default_rng(1).normal(slopes[rising], 5.0, (500, 40))
    curves = [script["balanced"](study.centers[rising], each, stiffness)[1] for each in noisy]
    scatter = np.std([script["height_of"](curve) for curve in curves])
    assert_agrees((scatter, scatter * np.sqrt(1 / 1000 + 1 / 800)), found["barrier"]["error"], max_error=0.02)


def test_a_single_well_has_no_barrier(script):
    centers = np.linspace(1, 2, 9)
    assert script["find_barrier"](centers, 50 * (centers - 1.4), np.zeros(9), 1e3)["barrier"]["mean"] == 0
