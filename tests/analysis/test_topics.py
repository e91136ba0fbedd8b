"""The fermions' parts of the report, and the continuation to real frequencies."""

import json
import sys

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_sfm
from tests import dense
from tests.helpers import assert_agrees, assert_differs, random_field, sample
from torch_sfm import Chain, SfmError, SpinFermionModel, recorders
from torch_sfm.analysis import spectral_function, with_error
from torch_sfm.analysis.estimates.imaginary_time import green_in_time
from torch_sfm.analysis.fits.self_energy import cold_spot, damping_exponent
from torch_sfm.chain import ChainState, Sampler
from torch_sfm.cli import main
from torch_sfm.observables import Charge, Pairing, Transport
from torch_sfm.observables.green import green_function
from torch_sfm.statistics import Blocks, jackknife

ALL = [Pairing(every=1), Charge(every=1, noise_vectors=2), Transport(every=1, noise_vectors=2)]


@pytest.mark.parametrize(("slicing", "beta"), [("linear", 0.5), ("exponential", 0.6)])
def test_green_in_time_is_the_product_of_the_slices(slicing, beta):
    model = SpinFermionModel(L=4, beta=beta, g=3, slicing=slicing, twist=[0.5, 0.25])
    phi = random_field(model)[:, :1].expand(model.field_shape)  # a static field, so that G depends on τ − τ′ alone
    waves = dense.waves(model)
    diagonal = np.diag(waves.conj().T @ np.linalg.solve(dense.matrix(model, phi), waves))
    green = green_function(model, torch.tensor(diagonal.reshape(2, 2, *model.lattice_shape).mean(1))).numpy()
    step, n = next(dense.slices(model, phi)), model.n_slices
    in_space = np.kron(np.eye(4), np.kron(*[np.fft.ifft(np.eye(4), norm="ortho")] * 2))
    equal_time = np.linalg.inv(np.eye(64) + np.linalg.matrix_power(step, n))
    exact = [in_space.conj().T @ np.linalg.matrix_power(step, tau) @ equal_time @ in_space for tau in range(n + 1)]
    exact = np.array([np.diag(each).real.reshape(2, 2, 4, 4).mean(1) for each in exact]).swapaxes(0, 1)
    for stored in (green, green[:, : (n + 1) // 2]):
        np.testing.assert_allclose(green_in_time(model, stored), exact, atol=1e-10)


def test_the_exponent_of_the_damping_and_the_cold_spot():
    omega = np.pi / 20 * np.arange(1, 40, 2)
    assert damping_exponent(omega, 0.3 - 0.2j * np.minimum(omega, 2) ** 0.6) == pytest.approx(0.6)
    assert np.isnan(damping_exponent(omega, 0j * omega))
    same = {"hoppings": [[1, 0, 1.0], [0, 1, 0.5]], "mu": -2.5}
    model = SpinFermionModel(bands={"x": same, "y": {"hoppings": [[0, 1, 1.0]], "mu": 0.0}})
    np.testing.assert_allclose(cold_spot(model, 0)[1], 0, atol=0.02)  # εy(k + Q) = 2 cos ky is largest there
    assert abs(model.band_pair[0].energy(*cold_spot(model, 0))) < 0.03


@pytest.mark.parametrize("changes", [{}, {"slicing": "exponential", "twist": [0.5, 0.25], "beta": 0.7}])
def test_without_coupling_every_derived_result_equals_its_free_value(changes):
    model = SpinFermionModel(**{"L": 4, "beta": 0.8, "g": 0} | changes)
    result = torch_sfm.sample(model, warmup=0, samples=8, observables=ALL, progress=False)
    numbers, free = result.numbers, result.summary.baselines
    assert {"pairing_s", "dc_conductivity", "density_y", "superfluid_density"} <= set(free)
    assert {name: result[name].mean for name in free} == pytest.approx(free, abs=1e-4)
    assert numbers["pairing_uncorrelated"]["mean"] == pytest.approx(free["pairing_d"], rel=1e-5)
    assert abs(numbers["pairing_d_share"]["mean"]) < 1e-5
    assert numbers["f_sum_rule"]["mean"] == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(result["charge_susceptibility"].mean, result["charge_free"].mean, atol=1e-4)
    sigma = result["conductivity"]
    np.testing.assert_allclose(sigma.mean * sigma.axes["positive_omega"], free["diamagnetic"], rtol=1e-4)
    for spot in numbers["hot_spots"] + numbers["cold_spots"]:
        assert spot["low_energy_weight"]["mean"] == pytest.approx(spot["low_energy_weight"]["free"], rel=1e-4)


class Alternating(Sampler):
    """Two fields in turn, whose densities differ by far more than those of a real chain."""

    def step(self, chain):
        return ChainState(self.fields[chain.step % 2])


def test_the_compressibility_holds_the_variance_of_the_density(tmp_path):
    model = SpinFermionModel(
        L=4, beta=1.0, dtau=0.25, g=3, n_flavors=8, slicing="exponential", bands=dense.SKEWED_BANDS
    )
    sampler = Alternating()
    sampler.fields = [random_field(model, mean) for mean in (0, 2)]
    writers = recorders(tmp_path, tensorboard=False, progress=False)
    Chain(model, [sampler, Charge(every=1, noise_vectors=2), *writers], warmup=0, samples=64).run()
    levels = np.array([np.linalg.eigvals(np.linalg.multi_dot(list(dense.slices(model, f)))) for f in sampler.fields])
    filled = levels / (1 + levels)
    one_loop = 8 * (filled * (1 - filled)).sum(1).real.mean() / 16
    two_loops = np.var(8 * filled.sum(1).real) / 16
    found = torch_sfm.Result(tmp_path).numbers["compressibility"]
    assert_agrees((found["mean"], found["error"]), one_loop + two_loops, max_error=two_loops / 5)
    assert_differs((found["mean"], found["error"]), one_loop)


def test_the_jackknife_removes_the_bias_of_a_sum_of_squares():
    rng = np.random.default_rng(0)
    blocks = Blocks.from_series([rng.normal(size=(n, 20_000)) for n in (40, 14)], 4)
    (plain, _), (unbiased, _) = (jackknife(lambda m: m**2, blocks, unbiased=flag) for flag in (False, True))
    assert_agrees(unbiased, 0, max_error=plain.mean() / 40)


def two_peaks(omega):
    return sum(w * np.exp(-((omega - c) ** 2) / (2 * s**2)) / (s * np.sqrt(2 * np.pi)) for w, c, s in PEAKS)


PEAKS = ((0.4, -0.8, 0.3), (0.6, 1.0, 0.4))


def planted_green(blocks):
    rng, tau, omega = np.random.default_rng(0), np.linspace(0, 10, 101), np.linspace(-5, 5, 2001)
    green = np.trapezoid(np.exp(-np.outer(tau, omega)) / (1 + np.exp(-10 * omega)) * two_peaks(omega), omega)
    noise = np.cumsum(rng.normal(size=(blocks, 101)), axis=1)  # strongly correlated in τ, as real data are
    noise -= np.linspace(0, 1, 101) * noise[:, -1:] + np.linspace(1, 0, 101) * noise[:, :1]
    return tau, Blocks(green + 2e-4 * noise, np.ones(blocks, int))


def test_the_continuation_recovers_two_planted_peaks():
    omega, mean, error, resolution = spectral_function(*planted_green(60), reach=8)
    assert resolution == 0
    for side, (weight, centre, _) in zip((omega < 0, omega > 0), PEAKS, strict=True):
        assert omega[side][mean[side].argmax()] == pytest.approx(centre, abs=0.15)
        assert np.trapezoid(mean[side], omega[side]) == pytest.approx(weight, abs=0.02)
    assert np.interp(0, omega, mean) < 0.1 < 0.4 < mean.max()
    assert_agrees((mean, error + 2.5e-7), two_peaks(omega), max_error=0.15)  # far from the peaks both vanish


def test_a_sharp_peak_is_smoothed_and_keeps_its_place():
    tau, noisy = planted_green(60)
    green = Blocks(noisy.sums - noisy.mean + np.exp(-0.2 * tau) / (1 + np.exp(-2)), noisy.counts)
    omega, mean, error, resolution = spectral_function(tau, green, reach=8)
    assert 0 < resolution < 0.4 and error.max() < 0.15 * mean.max()
    assert omega[mean.argmax()] == pytest.approx(0.2, abs=resolution / 2)
    assert np.trapezoid(mean, omega) == pytest.approx(1, abs=0.01)


def test_the_continuation_says_what_it_lacks(monkeypatch):
    with pytest.raises(SfmError, match="needs 12 blocks"):
        spectral_function(*planted_green(5), reach=8)
    monkeypatch.setitem(sys.modules, "fredipy", None)
    with pytest.raises(SfmError, match="pip install fredipy"):
        spectral_function(*planted_green(60), reach=8)


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e4))
def test_a_value_with_its_error_reads_back(mean, error):
    value, bracket = with_error(mean, error).rstrip(")").split("(")
    unit = 1 if "." in bracket else 10.0 ** -len(value.partition(".")[2])
    assert float(bracket) * unit == pytest.approx(error, rel=0.05) and abs(float(value) - mean) <= 0.051 * error


@pytest.mark.slow
def test_a_scan_with_every_observable_gets_every_figure_and_no_legend_covers_data(tmp_path):
    on = [f"observables.{name}.every=2" for name in ("pairing", "charge", "transport")]
    assert sample(tmp_path, *on, "run.samples=64", "scan.model.beta=[1, 2]", "scan.model.r=[1.2, 1.4]") == 0
    assert main(["analyze", str(tmp_path), "--spectral-function"]) == 0
    together = {path.stem for path in (tmp_path / "analysis/figures").glob("*.png")}
    assert {"pairing", "dc_conductivity", "superfluid_density", "correlation_v1_beta2"} <= together
    point = tmp_path / "beta=2_r=1.2"
    own = {path.stem for path in (point / "analysis/figures").glob("*.png")}
    assert {"pairing", "charge", "transport", "green_tau", "low_energy_weight", "spectral_function", "history"} <= own
    assert json.loads((point / "analysis/summary.json").read_text())["pairing_d_share"]["error"] > 0
    with h5py.File(point / "analysis/spectra.h5") as file:
        spectral = file["spectral_function"]
        np.testing.assert_allclose(np.trapezoid(spectral["mean"][()], spectral["real_omega"][()]), 1, atol=0.02)
    for figure in torch_sfm.Result(point).figures.values():
        figure.draw_without_rendering()
        for legend in filter(None, (axes.get_legend() for axes in figure.axes)):
            assert not any(legend.get_window_extent().overlaps(axes.get_window_extent()) for axes in figure.axes)
