"""The limit of a small time step, and curves in the temperature, of planted results."""

import json
from dataclasses import astuple

import h5py
import numpy as np
import pytest

from tests.analysis.synthetic import write_landau_run, write_power_laws, write_run
from tests.helpers import PLANTED, assert_agrees, assert_differs
from torch_sfm.analysis import FitSettings, Topic, analyze, fit_time_step
from torch_sfm.analysis.fits.temperature import power_of_temperature
from torch_sfm.analysis.fits.time_step import limits_of_entries
from torch_sfm.errors import CannotFitError

STEPS = (0.4, 0.25, 0.1)


@pytest.mark.thorough
def test_exponents_and_arrays_get_their_limit(tmp_path):
    rng = np.random.default_rng(0)
    for dtau in STEPS:
        for size, beta in ((20, 2), (4, 24)):
            write_power_laws(
                tmp_path / f"{dtau}-{size}", rng, 0.8 + 0.2 * dtau, 1.5 - 0.3 * dtau, L=size, beta=beta, dtau=dtau
            )
    analysis = analyze(tmp_path, run_figures=False)
    limits = json.loads((analysis.folder / "time_step.json").read_text())["models"]
    (joint,) = [found for label, found in limits.items() if "L =" not in label]
    found = {name: (entry["mean"], entry["error"]) for name, entry in joint.items()}
    assert_agrees(found, {"delta": 0.8, "z_delta": 1.5}, max_error=0.005)
    line = np.polyfit(
        STEPS, [(1.5 - 0.3 * dtau) / (0.8 + 0.2 * dtau) for dtau in STEPS], 1
    )  # z itself is not quite one
    assert_agrees(found["z"], line[1], max_error=0.012)
    assert_differs(found["delta"], PLANTED * 0.8)
    assert fit_time_step(sorted(tmp_path.glob("*-4")), "delta").mean == pytest.approx(joint["delta"]["mean"])
    with h5py.File(analysis.folder / "time_step.h5") as file:
        (chi,) = [group["susceptibility"] for name, group in file.items() if "L20" in name]
        assert chi["omega"][()] == pytest.approx(np.pi * np.arange(-2, 3))  # the five slices of Δτ = 0.4
        assert_agrees((chi["mean"][2, 10, 10], chi["error"][2, 10, 10]), 100, max_error=0.2)


@pytest.mark.slow
def test_a_crossing_gets_its_limit(tmp_path):
    rng = np.random.default_rng(1)
    for dtau in STEPS:
        for size in (8, 16):
            for r in (0.9, 1.0, 1.1, 1.2):
                write_landau_run(tmp_path / str(dtau), rng, 2, size, r, 1.1 - 0.3 * dtau, dtau=dtau)
    limits = analyze(tmp_path, run_figures=False).campaign.time_step_limits
    (found,) = [astuple(fits["crossing_r"])[:2] for fits in limits.values() if "crossing_r" in fits]
    assert_agrees(found, 1.1, max_error=0.012)
    assert_differs(found, 1.1 - 0.3 * max(STEPS))


def test_the_limits_of_an_array_are_those_of_numpys_weighted_lines():
    rng = np.random.default_rng(2)
    means, errors = rng.normal(size=(3, 2)) + 1j * rng.normal(size=(3, 2)), rng.random((3, 2)) + 1j * rng.random((3, 2))
    mean, error = limits_of_entries(2, np.array(STEPS), means, errors)
    for part in (np.real, np.imag):
        line, covariance = np.polyfit(np.square(STEPS), part(means)[:, 1], 1, w=1 / part(errors)[:, 1], cov="unscaled")
        assert (part(mean)[1], part(error)[1]) == pytest.approx((line[1], np.sqrt(covariance[1, 1])))


class Resistive(Topic):
    needs = ("sigma",)

    def numbers(self):
        sigma = self.summary.observables["sigma"]
        resistivity = {"mean": 1 / sigma.mean, "error": sigma.error / sigma.mean**2}
        return {"resistivity": resistivity, "no_number": {"mean": [1, 2], "error": None}}


def test_every_estimate_gets_its_curve_and_a_resistivity_its_power(tmp_path):
    rng = np.random.default_rng(3)
    for beta in (1, 2, 4, 8):
        write_run(tmp_path / str(beta), {"L": 4, "beta": beta}, {"sigma": beta**1.5 * (1 + 0.1 * rng.normal(size=400))})
    analysis = analyze(tmp_path, settings=FitSettings(), run_figures=False, topics=[Resistive])
    (curves,) = json.loads((analysis.folder / "temperature.json").read_text())["models"].values()
    assert curves["sigma"]["T"] == [0.125, 0.25, 0.5, 1] and "power_law" not in curves["sigma"]
    fit = curves["resistivity"]["power_law"]
    assert_agrees((fit["power"], fit["power_error"]), 1.5, max_error=0.005)
    assert_differs((fit["power"], fit["power_error"]), PLANTED * 1.5)
    assert any(name.startswith("power_laws") for name in analysis.figures)


def test_a_residual_resistivity_is_found_and_a_value_within_its_noise_refused():
    temperatures = np.array([0.05, 0.1, 0.2, 0.3, 0.5])
    fit = power_of_temperature(temperatures, 0.2 + temperatures, np.full(5, 1e-3))
    assert [mean for mean, _ in fit.with_residual.values()] == pytest.approx([0.2, 1], abs=1e-4) and fit.power < 0.6
    with pytest.raises(CannotFitError, match="not clearly positive"):
        power_of_temperature(temperatures, temperatures, np.full(5, 0.04))
