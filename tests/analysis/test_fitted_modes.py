"""What a fit of an exponent rests on: χ⁻¹(0,0), the effective samples of its modes, and the series that it joins."""

import math

import numpy as np
import pytest

import torch_sfm
from tests.analysis.synthetic import ar1, planted_spectra, write_run
from tests.helpers import Z_LIMIT, Collect
from torch_sfm import HMC, Chain, SfmError, SpinFermionModel
from torch_sfm.analysis import InverseChi, analyze, summarize
from torch_sfm.analysis.estimates.grouping import nesting_series
from torch_sfm.analysis.estimates.inverse_chi import _quietest_identity_share
from torch_sfm.analysis.estimates.one_loop import one_loop
from torch_sfm.analysis.fits.exponents import PowerLaw
from torch_sfm.observables import Identity, OrderParameter, Susceptibility


@pytest.mark.parametrize("tau", [1, 5])
def test_the_effective_samples_of_a_fit_are_those_of_its_own_modes(tmp_path, tau):
    """Each real degree of freedom is a series whose square has this τ_int. The run's χ(0,0) is far slower."""
    rng = np.random.default_rng(0)
    samples = 1200
    correlation = math.sqrt((tau - 1) / (tau + 1))
    linear_tau = (1 + correlation) / (1 - correlation)

    def chi(x, degrees):
        power = (ar1(rng, linear_tau, len(x), degrees, samples) ** 2).mean(axis=1)
        return power.T / (0.01 + x)

    model = SpinFermionModel(L=40, beta=40, dtau=1, n_components=2)
    spectra = np.ones((samples, 21, 21, 21), np.float32)
    steps = np.arange(21)
    spectra[:, :, 0, 0] = chi(steps, 2 * model.n_components)
    spectra[:, 0, steps, steps] = chi(steps, 4 * model.n_components)
    settings = {key: model.settings[key] for key in ("L", "beta", "dtau", "n_components")}
    folder = write_run(tmp_path, settings, {"chi": 9 + ar1(rng, 50, samples)}, spectra, bins=24)
    inverse = InverseChi(summarize(folder, block_length=50))
    for name in ("delta", "z_delta"):
        fit = PowerLaw(inverse, name)
        relative_error = math.sqrt(2 / (23 * fit.chosen.sum()))  # of a variance from 24 blocks of each mode
        z_score, z_score_if_doubled = (
            math.log(factor * fit.effective_samples * tau / samples) / relative_error for factor in (1, 2)
        )
        assert abs(z_score) < Z_LIMIT < z_score_if_doubled
        assert Z_LIMIT * relative_error < 0.5


def test_far_from_order_the_identity_gives_the_uniform_mode_too():
    model = SpinFermionModel(L=4, beta=0.8, g=0.3, r=0.5)
    observables = [OrderParameter(), Susceptibility(), Identity(1, noise_vectors=2)]
    result = torch_sfm.sample(model, warmup=20, samples=120, observables=observables, progress=False)
    expected = one_loop(model).inverse_chi
    mixed = InverseChi(result.summary)
    value, error = mixed.estimate(lambda cuts: cuts.diagonal[1])
    assert mixed.identity_share == 1
    mixed.identity_share = 0
    assert error < mixed.estimate(lambda cuts: cuts.diagonal[1])[1] / 3
    beyond_one_loop = model.g**4 / model.n_components  # the size of the next order
    difference = expected[0, 1, 1] - expected[0, 0, 0]
    planted = value + 0.2 * expected[0, 0, 0]  # as if a fifth of χ⁻¹(0,0) had not been subtracted
    assert abs(value - difference) < Z_LIMIT * error + beyond_one_loop < min(abs(planted - difference), 0.02)


def test_a_noisy_identity_has_no_share_in_the_uniform_mode(tmp_path):
    rng = np.random.default_rng(0)
    scalars = {"chi": 100 + ar1(rng, 5, 400), "identity_zero_mode": 1 + ar1(rng, 1, 400)}
    assert _quietest_identity_share(summarize(write_run(tmp_path, {}, scalars)).run) == 0


def test_several_noise_vectors_give_the_mean_of_as_many_measurements():
    class ThreeTimes(Identity):
        def measure(self, chain, phi):
            draws = [Identity.measure(self, chain, phi)["identity_zero_mode"] for _ in range(3)]
            assert len(set(draws)) == 3
            return {"identity_zero_mode": np.mean(draws)}

    def series(observable):
        observable.name = "identity"  # the name decides the random numbers
        model = SpinFermionModel(L=4, beta=0.8, g=2, r=4, u=1)
        collect = Collect()
        Chain(model, [HMC(), observable, collect], warmup=0, samples=3).run()
        return collect.series("identity_zero_mode")

    assert series(Identity(1, noise_vectors=3)) == pytest.approx(series(ThreeTimes(1)), rel=1e-4)
    with pytest.raises(SfmError, match="noise_vectors is 0"):
        Identity(noise_vectors=0)


def test_models_form_series_at_fixed_g_and_at_fixed_lambda():
    models = {bands: SpinFermionModel(bands=bands, L=4, beta=1) for bands in ("v1", "v3", "v5")}
    weak_g = round(math.sqrt(59 * models["v5"].nesting()) / 3, 3)
    models["weak v5"] = SpinFermionModel(bands="v5", L=8, beta=1, g=weak_g, r=0.1)
    models["alone"] = SpinFermionModel(bands="v5", L=4, beta=1, u=1)
    assert nesting_series(models) == {"fixed g": ["v1", "v3", "v5"], "λ = 59": ["v1", "weak v5"]}


def write_fitted_run(folder, rng, chi=100, **settings):
    settings = {"L": 4, "beta": 24, "dtau": 0.2} | settings
    spectra = planted_spectra(rng, SpinFermionModel(**settings), 0.8, 1.5, 240, noise=0.01)
    write_run(folder, settings, {"chi": chi + 10 * ar1(rng, 2, 240)}, spectra, bins=12)


@pytest.mark.parametrize(("other_chi", "is_warned"), [(100, False), (120, True)])
def test_an_exponent_from_one_of_two_states_gets_a_warning(tmp_path, other_chi, is_warned):
    rng = np.random.default_rng(0)
    write_fitted_run(tmp_path / "one", rng)
    write_fitted_run(tmp_path / "other", rng, other_chi)
    write_fitted_run(tmp_path / "warmer", rng, 50, beta=22)  # another lattice may well have another χ
    analyze(tmp_path, tmp_path / "analysis", run_figures=False)
    assert ("not in equilibrium" in (tmp_path / "analysis/report.html").read_text()) == is_warned
