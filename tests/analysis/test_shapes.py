"""The analysis, `one-loop` and `bands` on rectangles, and with each Q."""

import re

import numpy as np
import pytest

from tests.analysis.synthetic import write_run
from tests.helpers import sample
from torch_sfm import SpinFermionModel
from torch_sfm.analysis import analyze, one_loop
from torch_sfm.analysis.estimates.one_loop import shell_effect
from torch_sfm.analysis.fits.self_energy import cold_spot
from torch_sfm.cli import main

ALL = [f"observables.{name}.every=2" for name in ("pairing", "charge", "transport", "local_susceptibility", "green")]


def drawn(exhibit, series):
    """The columns x, y and value of a map."""
    rows = [line.split(",") for line in exhibit.csv.decode().splitlines() if line.startswith(f"b,{series},")]
    return np.array([[row[2], row[3], row[5]] for row in rows], float).T


@pytest.mark.parametrize(
    "more",
    [
        ["model.Q=[1,0]"],
        pytest.param(["model.Q=[0,1]", "model.twist=[0.5,0.25]"], marks=pytest.mark.slow),
        pytest.param(["model.Q=[0,0]", "model.disorder.r=0.1"], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_report_on_free_fermions_on_a_rectangle(tmp_path, more):
    free = ["model.g=0", "model.slicing=exponential", "model.L=6", "model.Ly=8", "run.warmup=0", "run.samples=8"]
    assert sample(tmp_path, *free, *ALL, *more) == 0
    (run,) = analyze(tmp_path, run_figures=False).runs
    model = run.summary.model
    x, y = model.band_pair
    Qx, Qy = np.pi * np.array(model.Q)

    kx, ky, filled = drawn(next(each for each in run.exhibits() if each.name == "occupation"), "HMC")
    energies = np.array([x.energy(kx, ky), y.energy(kx + Qx, ky + Qy)])
    np.testing.assert_allclose(filled, (2 / (1 + np.exp(model.beta * energies))).sum(0), atol=1e-4)

    assert run.hot_spots
    for spot in run.hot_spots:
        band = x if spot.band == "x" else y
        lowest = 0.05 / np.tanh(0.05 * (1j * spot.omega[0] - band.energy(*spot.k)))
        assert spot.green[0] == pytest.approx(lowest, abs=1e-4)
        true_spots = model.hot_spots() + (spot.band == "y") * np.array([Qx, Qy])
        apart = np.angle(np.exp(1j * (true_spots - spot.k)))
        assert np.linalg.norm(apart, axis=1).min() == pytest.approx(spot.distance)
        assert spot.distance <= np.hypot(np.pi / 6, np.pi / 8)


def test_each_axis_of_a_rectangle_has_its_own_correlation_length(tmp_path):
    qx, qy = np.pi / 2 * np.arange(3)[:, None], np.pi / 4 * np.arange(5)
    chi = 1 / (1 + np.arange(2)[:, None, None] + 2**2 * (2 - 2 * np.cos(qx)) + 3**2 * (2 - 2 * np.cos(qy)))
    scalars = {"chi": np.ones(4), "chi_q1": np.full(4, (chi[0, 1, 0] + chi[0, 0, 1]) / 2)}
    write_run(tmp_path, {"L": 4, "Ly": 8, "beta": 0.2, "g": 0, "r": 4}, scalars, np.array([chi] * 4), bins=4)
    results = analyze(tmp_path, run_figures=False).runs[0].results()
    for axis, length in {"x": 2, "y": 3}.items():
        found = results[f"correlation_length_{axis}"]
        assert (found["mean"], found["free"], found["one_loop"]) == pytest.approx((length, 0.5, 0.5))
    assert "correlation_length" not in results


def test_a_ferromagnet_with_equal_bands_has_no_cold_spot():
    band = {"hoppings": {(1, 0): 1, (0, 1): 1}, "mu": -1.5}
    model = SpinFermionModel(L=4, beta=1, bands={"x": band, "y": band}, Q=(0, 0))
    assert cold_spot(model, 0) is None
    assert cold_spot(model.replace(Q=(1, 0)), 0) is not None


@pytest.mark.parametrize("Q", [(1, 0), (0, 0)])
def test_the_shell_effect_is_the_difference_from_a_large_lattice(Q):
    model = SpinFermionModel(L=4, Ly=6, beta=3, dtau=0.25, bands="v1", Q=Q)
    effect = shell_effect(model)
    large = one_loop(model.replace(L=48, Ly=48)).critical_r
    assert effect.shift == pytest.approx(one_loop(model).critical_r - large, abs=1e-5)
    twisted = one_loop(model.replace(twist=effect.best_twist))
    assert effect.best_shift == pytest.approx(twisted.critical_r - large, abs=1e-5)
    assert abs(effect.best_shift) < abs(effect.shift)


def test_bands_prints_the_hot_spots_of_the_models_q(capsys):
    assert main(["bands", "model.bands=v1", "model.Q=[1,0]"]) == 0
    text = capsys.readouterr().out
    kx, ky = np.array(re.findall(r"hot spot at k = \((.*),(.*)\)", text), float).T
    x, y = SpinFermionModel(bands="v1").band_pair
    assert "Q: [1, 0]" in text and len(kx) == 4
    np.testing.assert_allclose([x.energy(kx, ky), y.energy(kx + np.pi, ky)], 0, atol=1e-3)
    assert main(["bands", "model.Q=[1,0]", "--nesting", "0.1"]) == 2
    assert "Q = [1, 1] only" in capsys.readouterr().err
