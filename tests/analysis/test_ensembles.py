"""Ensembles and the public fits, on planted data with a known answer."""

import numpy as np
import pytest

from tests.analysis.synthetic import landau_averages, landau_series, write_landau_run, write_power_laws, write_run
from tests.analysis.test_fits import assert_covers
from tests.helpers import assert_agrees, assert_differs
from torch_sfm import Run, SpinFermionModel, sample
from torch_sfm.analysis import (
    Ensemble,
    analyze,
    fit_collapse,
    fit_crossing,
    fit_exponent,
    fit_phase_boundary,
    fit_symmetry,
    fit_time_step,
)
from torch_sfm.analysis.estimates.grouping import group
from torch_sfm.analysis.estimates.histograms import MultiHistogram
from torch_sfm.errors import SfmError
from torch_sfm.statistics import jackknife


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pair(result):
    return result.mean, result.error


def test_a_reweighted_ensemble_has_the_averages_at_its_own_r(tmp_path, rng):
    runs = [write_landau_run(tmp_path, rng, 2, 20, r, 1.1) for r in (1.0, 1.1)]
    between = Ensemble.reweighted(tmp_path, r=1.04)
    assert_agrees(between.observables, landau_averages(20, -0.06), max_error=0.012)
    assert_differs(between.observables, landau_averages(20, -0.05))
    assert between.model.r == 1.04 and len(group([between, *Ensemble.each(runs)])) == 3
    with pytest.raises(SfmError, match="too far from r = 3"):
        Ensemble.reweighted(runs, r=3)
    with pytest.raises(SfmError, match="only numbers can be reweighted"):
        between.spectrum("susceptibility")
    with pytest.raises(SfmError, match="only the runs themselves"):
        Ensemble.reweighted(between, r=1.05)


def test_the_errors_of_reweighted_blocks_cover_the_truth(rng):
    hits = []
    for _ in range(200):
        runs = [landau_series(rng, 20, r, 1.1, 2000) for r in (1.0, 1.2)]
        chi = np.concatenate([run.chi[0] for run in runs])
        mean, error = jackknife(np.asarray, MultiHistogram(runs).blocks(chi[:, None], 1.1))
        hits.append(abs(mean - landau_averages(20, 0)["chi"]) < error)
    assert_covers(hits)


def test_realisations_weigh_alike_however_long_they_are(tmp_path, rng):
    runs = [
        write_landau_run(tmp_path / str(seed), rng, 2, 20, 1.1, 1 + seed / 20, samples=200 * 4**seed, disorder=disorder)
        for seed in range(3)
        for disorder in [{"r": 0.01, "seed": seed}]
    ]
    means = [Run(run).mean("chi") for run in runs]
    found = Ensemble.over_disorder(tmp_path).observables["chi"]
    assert pair(found) == pytest.approx((np.mean(means), np.std(means, ddof=1) / 3**0.5))
    moved = [Ensemble.reweighted(run, r=1.12) for run in runs]
    average = Ensemble.over_disorder(moved)
    assert average.observables["chi"].mean == pytest.approx(np.mean([run.observables["chi"].mean for run in moved]))
    assert average.model.r == 1.12
    with pytest.raises(SfmError, match="needs two values"):
        Ensemble.over_disorder(runs[0])


def test_the_exponent_of_an_average_over_disorder(tmp_path, rng):
    for seed in range(24):
        settings = {"L": 4, "beta": 2, "dtau": 0.25, "disorder": {"r": 0.01, "seed": seed}}
        write_power_laws(tmp_path / str(seed), rng, 0.8, 1.5, bins=1, **settings)
    found = fit_exponent(Ensemble.over_disorder(tmp_path), "delta", omega_window=(1, 99))
    assert_agrees(pair(found), 0.8, max_error=0.0004, limit=5)  # an error from 24 blocks has longer tails


def test_z_takes_delta_from_the_coldest_run_and_z_delta_from_the_widest(tmp_path, rng):
    write_power_laws(tmp_path / "cold", rng, 0.8, 1.9, L=20, beta=24, dtau=1.5)
    write_power_laws(tmp_path / "wide", rng, 0.5, 1.5, L=8, Ly=24, beta=22.5, dtau=1.5)
    expected = {"delta": 0.8, "z_delta": 1.5, "z": 1.875, "eta": -0.6875}
    assert_agrees({name: pair(fit_exponent(tmp_path, name)) for name in expected}, expected, max_error=0.02, limit=5)
    with pytest.raises(SfmError, match="holds 1 of the 3 points"):
        fit_exponent(tmp_path, "z", omega_window=(0.1, 0.3))
    with pytest.raises(SfmError, match="its start and its end"):
        fit_exponent(tmp_path, "z", q_window=2.3)
    with pytest.raises(SfmError, match="choose from delta"):
        fit_exponent(tmp_path, "nu")


@pytest.mark.parametrize("shape", [{"Q": (0, 0)}, {"Ly": 16}], ids=str)
@pytest.mark.parametrize("planted", ["C4", "O(2)"])
def test_the_planted_symmetry_fits_best_for_any_shape(tmp_path, rng, shape, planted):
    write_power_laws(tmp_path, rng, 1, 1.3, planted == "C4", noise=0.003, bins=4, L=24, beta=2, dtau=1, **shape)
    fits = fit_symmetry(tmp_path)
    assert len(fits) == 4 and all((fit.r_squared > 0.9999) == (fit.form == planted) for fit in fits)


def test_stripes_are_not_averaged_over_the_swap(tmp_path):
    q = np.pi / 10 * np.arange(11)
    chi = 1 / (0.01 + np.arange(2)[:, None, None] + q[:, None] ** 1.2 + q**1.8)
    for Q, expected in {(1, 0): 1.2, (0, 1): 1.8}.items():
        settings = {"L": 20, "beta": 2, "dtau": 1, "Q": Q}
        run = write_run(tmp_path / str(Q), settings, {"chi": np.ones(4)}, np.array([chi] * 4), bins=4)
        assert fit_exponent(run, "z_delta").mean == pytest.approx(expected)
        with pytest.raises(SfmError, match="stripes have neither"):
            fit_symmetry(run)


@pytest.mark.slow
def test_rectangles_cross_and_collapse_only_at_one_aspect_ratio(tmp_path, rng):
    for size in (10, 40):
        for r in (1.05, 1.1, 1.15, 1.2):
            write_landau_run(tmp_path / "alike", rng, 2, size, r, 1.13, Ly=2 * size)
            write_landau_run(tmp_path / "unlike", rng, 2, size, r, 1.13, Ly=4, samples=100)
    crossing, collapse = fit_crossing(tmp_path / "alike"), fit_collapse(tmp_path / "alike", 1.1)
    assert_agrees((crossing.r, crossing.error), 1.13, max_error=0.01)
    assert_agrees((collapse.nu, collapse.nu_error), 1, max_error=0.06)
    with pytest.raises(SfmError, match=r"Ly/L = 0.1; .* Ly/L = 0.4"):
        fit_crossing(tmp_path / "unlike")
    assert "only lattices of one aspect ratio" in analyze(tmp_path / "unlike", run_figures=False).text


@pytest.mark.slow
def test_the_phase_boundary_of_planted_crossings(tmp_path, rng):
    for beta in (1, 2, 4, 16):
        critical_r = 1.8 - 0.6 / beta
        for size in (10, 40):
            for r in critical_r + np.array([-0.07, 0, 0.07]):
                write_landau_run(tmp_path, rng, beta, size, round(r, 2), critical_r)
    found = fit_phase_boundary(tmp_path)
    assert_agrees((found.parameters, found.errors), [1.8, 0.6, 1], max_error=0.1)


@pytest.mark.parametrize(("slicing", "power"), [("linear", 1), ("exponential", 2)])
def test_the_limit_of_a_small_time_step(tmp_path, rng, slicing, power):
    for dtau in (0.05, 0.1, 0.2):
        chi = 2 + 3 * dtau**power + 0.1 * rng.normal(size=2000)
        write_run(tmp_path / str(dtau), {"L": 4, "beta": 1, "dtau": dtau, "slicing": slicing}, {"chi": chi})
    assert_agrees(pair(fit_time_step(tmp_path, "chi")), 2, max_error=0.006)
    with pytest.raises(SfmError, match="may differ only in L and r"):
        fit_crossing(tmp_path)
    with pytest.raises(SfmError, match="have phi2"):
        fit_time_step(tmp_path, "phi2")
    with pytest.raises(SfmError, match="3 runs that differ in more"):
        Ensemble.of(tmp_path)


def test_results_in_memory_are_joined_over_their_seeds_and_a_repeated_seed_counts_once():
    def result(seed, samples):
        return sample(SpinFermionModel(L=4, beta=0.4, r=2), warmup=0, samples=samples, seed=seed, progress=False)

    longer, shorter, other = result(0, 6), result(0, 4), result(1, 4)
    joined = Ensemble.of([longer, shorter, other]).observables["phi2"]
    assert joined.samples == 10
    assert joined.mean == pytest.approx(0.6 * longer["phi2"].mean + 0.4 * other["phi2"].mean)


def test_a_run_that_is_given_both_as_a_folder_and_as_an_object_counts_once(tmp_path, rng):
    folder = write_landau_run(tmp_path, rng, 2, 10, 1.1, 1.1, samples=50)
    assert Ensemble.of([folder, Run(folder)]).observables["chi"].samples == 50
