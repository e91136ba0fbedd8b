"""What the analysis makes of several time steps, twists and realisations of disorder."""

import json

import h5py
import numpy as np
import pytest

from tests.helpers import BOSONS, sample
from torch_sfm import Run, SpinFermionModel
from torch_sfm.analysis import FitSettings, analyze, one_loop, summarize
from torch_sfm.analysis.estimates.one_loop import shell_effect
from torch_sfm.analysis.fits.time_step import extrapolate
from torch_sfm.analysis.topics.local_susceptibility import Local
from torch_sfm.analysis.topics.occupation import Occupation
from torch_sfm.cli import main

FREE = ["model.g=0", "run.warmup=0", "run.samples=12", "observables.superfluid_density=off"]


def free_energies(kx, ky):
    return np.array([-2 * np.cos(kx) - 0.9 * np.cos(2 * ky) + 0.47, -2 * np.cos(ky) + 0.9 * np.cos(2 * kx) - 0.47])


@pytest.mark.parametrize("power", [1, 2])
def test_an_extrapolation_has_honest_errors_and_needs_the_right_power(power):
    rng, steps, errors = np.random.default_rng(0), np.array([0.05, 0.1, 0.2]), np.array([0.01, 0.005, 0.002])
    data = 1 + 3 * steps**power + errors * rng.normal(size=(400, 3))
    for used, is_right in ((power, True), (3 - power, False)):
        fits = [extrapolate(used, steps, means, errors) for means in data]
        assert (abs(np.mean([((fit.mean - 1) / fit.error) ** 2 for fit in fits]) - 1) < 0.3) == is_right


@pytest.mark.parametrize(("slicing", "power"), [("linear", 1), ("exponential", 2)])
def test_time_steps_extrapolate_to_the_continuums_density(tmp_path, slicing, power):
    assert sample(tmp_path, *FREE, f"model.slicing={slicing}", "scan.model.dtau=[0.02, 0.04]") == 0
    analyze(tmp_path, run_figures=False)
    (limits,) = json.loads((tmp_path / "analysis/time_step.json").read_text())["models"].values()
    k = np.pi / 2 * np.arange(4)
    exact = np.mean(2 / (1 + np.exp(0.8 * free_energies(k[:, None], k)[0])))
    assert limits["density_x"]["power"] == power and limits["density_x"]["mean"] == pytest.approx(exact, abs=3e-4)


def test_twists_join_into_the_grid_of_a_larger_lattice(tmp_path):
    twists = "scan.model.twist=[[0.5, 0.5], [0.5, 0], [0, 0]]"
    assert sample(tmp_path, *FREE, "model.slicing=exponential", twists) == 0
    result = analyze(tmp_path, run_figures=False)
    twisted = summarize(tmp_path / "twist=0.5_0.5")
    assert (
        b"HMC,-2.7488936,-2.7488936" in next(Occupation(twisted, FitSettings()).figures()).csv
    )  # at the twisted momenta
    assert abs(np.array([spot.self_energy for run in result.runs for spot in run.hot_spots])).max() < 1e-3
    with h5py.File(tmp_path / "analysis/twists.h5") as file:
        (joined,) = file.values()
        kx, ky, filled = (joined[f"occupation/{name}"][()] for name in ("kx", "ky", "mean"))
        omega, green = joined["green/fermion_omega"][()], joined["green/mean"][()]
    known, energies = np.isfinite(filled[0]), free_energies(kx[:, None], ky)
    assert known.sum() == 64 + 32 + 16 and len(kx) == len(ky) == 12
    np.testing.assert_allclose(filled[:, known], 2 / (1 + np.exp(0.8 * energies[:, known])), atol=1e-5)
    lowest = 0.05 / np.tanh(0.05 * (1j * omega[0] - energies[:, known]))
    np.testing.assert_allclose(green[:, 0, known], lowest, atol=1e-5)


@pytest.mark.slow
def test_a_scan_over_the_disorders_seed_is_averaged_with_errors_from_its_spread(tmp_path):
    settings = ["model.g=0", "model.r=3", "model.disorder.r=1", "run.warmup=20", "run.samples=150", *BOSONS]
    assert sample(tmp_path, *settings, "scan.model.disorder.seed=[1, 2, 3]") == 0
    result = analyze(tmp_path, run_figures=False)
    assert b"local susceptibility" in next(Local(result.runs[0].summary, FitSettings()).figures()).csv
    runs = [summarize(tmp_path / f"seed={seed}") for seed in (1, 2, 3)]
    means = [run.observables["phi2"].mean for run in runs]
    (averages,) = json.loads((tmp_path / "analysis/disorder.json").read_text())["models"].values()
    assert averages["phi2"]["mean"] == pytest.approx(np.mean(means))
    assert averages["phi2"]["error"] == pytest.approx(np.std(means, ddof=1) / 3**0.5)
    assert any("3 realisations are rough" in warning for warning in result.campaign.section.warnings)
    assert abs(np.corrcoef([run.run.series("chi_omega1")[0] for run in runs])[0, 1:]).max() < 4 / 150**0.5

    ring = 2 * np.eye(4) - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    laplacian, scores = np.kron(ring, np.eye(4)) + np.kron(np.eye(4), ring), {"right": [], "transposed": []}
    for run in runs:
        exact = 3 * np.linalg.inv(laplacian + np.diag(3 + run.run.model.r_map.ravel())).diagonal().reshape(4, 4)
        mean, error = run.spectrum("local_susceptibility")
        scores["right"].append((mean - exact) / error)
        scores["transposed"].append((mean - exact.T) / error)
    assert np.mean(np.square(scores["right"])) < 2 < np.mean(np.square(scores["transposed"]))


def test_a_map_from_a_file_is_stored_so_that_the_run_needs_the_file_no_more(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.arange(16).reshape(4, 4) / 20
    np.save("map.npy", table)
    assert sample("run", "model.g_map=map.npy", "run.samples=4") == 0
    np.save("map.npy", table.T)
    assert sample("run", "model.g_map=map.npy") == 2 and "model.g_map[0][1] was" in capsys.readouterr().err
    assert main(["sample", "run/recipe.yaml", "run.samples=6"]) == 0
    np.testing.assert_array_equal(Run("run").model.g_map, table)


def test_one_loop_shows_the_shell_effect_and_suggests_a_twist_that_removes_it(capsys):
    model = SpinFermionModel(L=12, beta=10, bands="v1")
    effect = shell_effect(model)
    twisted = SpinFermionModel(**model.settings | {"twist": effect.best_twist})
    assert effect.shift == pytest.approx(1.234 - 1.134, abs=1e-3) and abs(effect.best_shift) < 0.015
    assert one_loop(twisted).critical_r - one_loop(model).critical_r == pytest.approx(effect.best_shift - effect.shift)
    assert main(["one-loop", "model.L=12", "model.beta=10", "model.bands=v1", "model.n_flavors=1"]) == 0
    assert "model.twist=[1," in capsys.readouterr().out.replace("[0,1", "[1,0")
