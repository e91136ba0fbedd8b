"""Multi-histogram reweighting, the finite-size collapse and the correlation length, on planted data."""

import json

import numpy as np
import pytest

from tests.analysis.synthetic import landau_series, write_landau_run
from tests.analysis.test_fits import assert_covers
from tests.helpers import PLANTED, assert_agrees, assert_differs
from torch_sfm import SpinFermionModel, sample
from torch_sfm.analysis import analyze
from torch_sfm.analysis.fits.binder import binder_curve
from torch_sfm.analysis.fits.collapse import POOR_COLLAPSE, Point, collapse
from torch_sfm.errors import CannotFitError


def exact_binder(size, r):
    x = np.linspace(0, 6, 4000)
    weights = np.sqrt(x) * np.exp(-(x**2) - size * np.outer(r - 1, x))
    return 1 - 0.6 * (weights @ x**2) * weights.sum(1) / (weights @ x) ** 2


def test_the_joined_runs_give_the_exact_curve_with_no_kink():
    rng, grid = np.random.default_rng(0), np.linspace(0.85, 1.15, 61)
    curve = binder_curve([landau_series(rng, 20, r, 1, 100_000) for r in (0.85, 1.0, 1.15)], grid, 3)
    assert curve.reweighted.all()
    assert_agrees((curve.mean, curve.error), exact_binder(20, grid), max_error=0.01)
    assert_differs((curve.mean, curve.error), exact_binder(PLANTED * 20, grid))
    # A kink would show as a third difference of the size of the error.
    assert abs(np.diff(curve.mean, 3)).max() < curve.error.min() / 20


def test_runs_that_do_not_overlap_are_not_reweighted_between():
    rng, grid = np.random.default_rng(1), np.linspace(1, 3, 5)
    curve = binder_curve([landau_series(rng, 2, r, 1, 4000) for r in (1.0, 3.0)], grid, 3)
    assert curve.reweighted.tolist() == [True, False, False, False, True]
    ends = [0, -1]
    assert_agrees((curve.mean[ends], curve.error[ends]), exact_binder(2, grid)[ends], max_error=0.04)


def planted_points(rng, nu, correction=0.0, noise=1.0):
    covariance = noise**2 * np.array([[0.006**2, 0.7 * 0.006 * 0.02], [0.7 * 0.006 * 0.02, 0.02**2]])
    points = []
    for size in (8, 12, 20):
        for r in np.linspace(1.1, 1.3, 5):
            x = (r - 1.21) * size ** (1 / nu) / 5
            values = [0.2 - 0.2 * np.tanh(x) + correction / size, 1.8 * np.log(size) - np.arcsinh(x)]
            points.append(Point(size, r, rng.multivariate_normal(values, covariance), covariance))
    return points


@pytest.mark.slow
def test_the_collapse_recovers_a_planted_nu_with_errors_that_cover_it():
    rng = np.random.default_rng(2)
    fits = [collapse(planted_points(rng, 0.71), 1.2) for _ in range(100)]
    assert np.median([fit.nu_error for fit in fits]) < 0.05
    assert_covers([abs(fit.nu - 0.71) < fit.nu_error for fit in fits])
    assert_covers([abs(fit.critical_r - 1.21) < fit.critical_r_error for fit in fits])
    assert np.mean([abs(fit.nu - 0.85) < fit.nu_error for fit in fits]) < 0.1
    assert np.mean([fit.probability < POOR_COLLAPSE for fit in fits]) < 0.05


def test_corrections_to_scaling_show_as_a_poor_collapse_and_noise_as_none():
    rng = np.random.default_rng(3)
    assert collapse(planted_points(rng, 0.71, correction=2.5), 1.2).probability < POOR_COLLAPSE
    with pytest.raises(CannotFitError, match="do not fix ν"):
        collapse(planted_points(rng, 0.71, noise=100), 1.2)
    with pytest.raises(CannotFitError, match="two sizes or more"):
        collapse(planted_points(rng, 0.71)[:5], 1.2)


@pytest.mark.slow
def test_a_scan_gives_the_collapse_of_its_chains(tmp_path):
    """In these chains the weight depends on L (r − r_c) alone, so ν = 1 and γ = 0."""
    rng = np.random.default_rng(4)
    for size in (10, 20, 40):
        for r in (1.05, 1.1, 1.15, 1.2):
            write_landau_run(tmp_path, rng, 2, size, r, 1.13)
    result = analyze(tmp_path, run_figures=False)
    found = json.loads((tmp_path / "analysis/collapse.json").read_text())["models"]["v2, β = 2"]
    assert_agrees((found["nu"], found["nu_error"]), 1, max_error=0.05)
    assert_agrees((found["gamma_over_nu"], found["gamma_over_nu_error"]), 0, max_error=0.025)
    assert "collapse_v2_beta2" in result.figures and "marks a crossover" in result.text


@pytest.mark.slow
def test_the_correlation_length_of_a_free_boson():
    off = {f"observables.{name}": "off" for name in ("green", "superfluid_density", "identity")}
    result = sample(SpinFermionModel(L=6, beta=0.4, g=0, r=0.25), warmup=10, samples=400, overrides=off, progress=False)
    length, ratio = result.numbers["correlation_length"], result.numbers["correlation_ratio"]
    assert length["free"] == pytest.approx(2) and length["one_loop"] == pytest.approx(2)
    assert_agrees((length["mean"], length["error"]), 2, max_error=0.15)
    assert_agrees((ratio["mean"], ratio["error"]), 0.8, max_error=0.03)
