"""A biased chain, against a double well that is known in closed form, and against the exact determinant."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from tests.helpers import PLANTED, assert_agrees, assert_differs
from tests.reference import AVERAGES
from tests.samplers.test_distribution import USUAL_ERRORS, averages, summary_of, twice
from torch_sfm import HMC, Chain, Result, SpinFermionModel, Term, measure, sample
from torch_sfm.analysis import Ensemble
from torch_sfm.analysis.estimates.two_states import count_passages
from torch_sfm.observables import Susceptibility
from torch_sfm.statistics import gamma_method, jackknife

EXTENT = 0.4 * 16
ORDERS = np.linspace(1e-4, 4, 30_000)


def well(order):
    return -12.5 * math.e ** (-8 * (order - 1.8) ** 2)


class TwoWells(Term):
    """It acts on the uniform mode alone. So at g = 0 the free energy of the order is known."""

    def value(self, model, phi):
        return well(phi.mean((1, 2, 3)).norm())


def probabilities(r):
    weights = ORDERS**2 * np.exp(-well(ORDERS) - EXTENT * r / 2 * ORDERS**2)
    return weights / weights.sum()


def run(samples, **keys):
    model = SpinFermionModel(L=4, beta=0.4, g=0.0, r=1.5, terms=TwoWells())
    overrides = {"observables": ["order_parameter", "susceptibility", "identity"], "sampler.bias": True} | keys
    return sample(model, warmup=150, samples=samples, progress=False, fields_every=2, overrides=overrides)


@pytest.fixture(scope="module")
def biased():
    return run(1500)


@pytest.mark.thorough
def test_the_weights_of_two_states_are_found(biased):
    states = biased.numbers["states"]
    assert states["count"] == "two" and states["passages"] > 40 and not biased.warnings
    is_ordered = states["top_order"] < ORDERS
    exact = {
        "ordered_weight": probabilities(1.5) @ is_ordered,
        "r_equal_weights": brentq(lambda r: probabilities(r) @ is_ordered - 0.5, -5, 5),
        "chi": EXTENT * probabilities(1.5) @ ORDERS**2,
    }
    assert_agrees(biased, exact, max_error={"ordered_weight": 0.06, "r_equal_weights": 0.04, "chi": 1.2})
    mean, error, axes = biased["free_energy"]
    width = np.diff(axes["order"])[0]
    expected = -np.log([probabilities(1.5)[abs(ORDERS - centre) < width / 2].sum() for centre in axes["order"]])
    offset = np.average(mean - expected, weights=error**-2)
    assert_agrees((mean - offset, error), expected, max_error=0.6)
    assert "free_energy" in biased.figures
    order = np.sqrt(biased.run.series("chi")[0] / EXTENT)
    near_top = abs(ORDERS - 1.2) < 0.2
    assert_differs(gamma_method(abs(order - 1.2) < 0.2), probabilities(1.5) @ near_top)  # without the weights


@pytest.mark.thorough
def test_everything_carries_the_weights(biased):
    chi, (series,), (weights,) = biased["chi"], biased.run.series("chi"), biased.run.weights()
    assert weights.max() < 1 + 1e-6 and weights.min() < 0.1 and chi.mean != pytest.approx(series.mean(), rel=0.01)
    dataset = biased.to_xarray()
    same = [
        biased.run.mean("chi"),
        biased.run.mean("susceptibility")[0, 0, 0],
        biased["susceptibility"].mean[0, 0, 0],
        biased.summary.number_blocks("chi").mean[0],
        Ensemble.reweighted(biased, 1.5).observables["chi"].mean,
        float(dataset.chi.weighted(dataset.weight).mean()),
    ]
    assert same == pytest.approx([np.average(series, weights=weights)] * len(same), rel=1e-5)
    assert float(biased.to_arviz().posterior["chi"].mean()) == pytest.approx(chi.mean, abs=chi.error / 2)
    assert float(jackknife(np.asarray, biased.summary.blocks("susceptibility"))[1][0, 0, 0]) == pytest.approx(
        chi.error, rel=0.6
    )
    assert chi.effective_samples == pytest.approx(np.cov(series, aweights=weights) / chi.error**2, rel=0.02)
    assert_agrees(biased.summary.checks, {"identity": 1, "identity_zero_mode": 1}, max_error=0.6)
    later = measure(
        biased,
        [Susceptibility()],
        model=SpinFermionModel(L=4, beta=0.4, g=0.0, r=1.5, terms=TwoWells()),
        progress=False,
    )
    assert later["susceptibility"].mean[0, 0, 0] == pytest.approx(
        np.average(series[::2], weights=weights[::2]), rel=1e-4
    )
    assert later.numbers["states"]["passages"] > 8
    stiffer = Ensemble.reweighted(biased, 1.8).observables["chi"]
    assert_agrees(stiffer, EXTENT * probabilities(1.8) @ ORDERS**2, max_error=0.3)


@pytest.mark.thorough
def test_pyerrors_gets_the_weights(biased):
    pytest.importorskip("pyerrors")
    exported = biased.to_pyerrors()["chi"]
    assert exported.value == pytest.approx(biased["chi"].mean)
    assert exported.dvalue == pytest.approx(biased["chi"].error, rel=0.1)


@pytest.mark.thorough
def test_with_few_passages_the_weights_are_unknown(biased):
    short = Result(biased.run.without_first(1490))
    assert short.numbers["states"]["count"] == "unknown" and "ordered_weight" not in list(short)
    assert any("weights of the states are unknown" in warning for warning in short.warnings)
    assert count_passages([np.array([0, 0.5, 0, 0.5, 1, 0.5, 1, 0]), np.array([1.0])], 0.1, 0.9) == 2


def test_the_force_of_the_bias_is_the_gradient_of_its_energy():
    chain = Chain(SpinFermionModel(L=4, beta=0.4, g=0.0, terms=TwoWells()), [HMC(bias=True)], warmup=8, samples=0).run()
    potential, metric = chain.sampler.potential, chain.sampler.metric
    phi = chain.state.phi - chain.state.phi.mean((1, 2, 3), keepdim=True) + 0.5
    q, direction = metric.coordinates(phi), metric.coordinates(torch.rand_like(phi))
    potential.refresh(q, phi, torch.Generator())
    ahead, behind = (
        potential.energy(point, metric.field(point)) for point in (q + 1e-3 * direction, q - 1e-3 * direction)
    )
    assert (ahead - behind) / 2e-3 == pytest.approx(float((potential.gradient(q) * direction).sum()), abs=0.02)
    assert abs(float(chain.sampler.order_bias.gradient(phi.mean((1, 2, 3))).sum())) > 1


@pytest.mark.thorough
def test_an_ordinary_run_warns_of_a_second_state():
    keys = {"observables": ["order_parameter"], "sampler.initial_order": 0}
    model = SpinFermionModel(L=8, beta=40, bands="v1", r=1.38)
    caught = sample(model, warmup=20, samples=20, progress=False, overrides=keys)
    assert any("one of two states" in warning and "sampler.bias=on" in warning for warning in caught.warnings)
    far = sample(model.replace(r=3), warmup=10, samples=20, progress=False, overrides=keys)
    assert not any("two states" in warning for warning in far.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "keys"), [*((case, []) for case in AVERAGES), ("two_flavors", ["sampler=nuts"])])
def test_biased_chains_give_the_exact_averages_and_need_their_weights(tmp_path, case, keys):
    model, expected = AVERAGES[case]
    # With two flavors φ² is noisy. 2000 samples would put a planted error only 5 ± 1 errors away, and so often miss it.
    samples = 8000 if case == "two_flavors" else 2000
    summary = summary_of(tmp_path, "quick", model, samples, [*keys, "sampler.bias=on", "observables.identity.every=4"])
    found = averages(summary)
    assert_agrees(found, expected, max_error=twice(USUAL_ERRORS[case], samples / (6 if keys else 2)))
    assert_differs(found["phi2"], tuple(PLANTED * np.array(expected["phi2"])))
    (chi,) = summary.run.series("chi")
    mean, binder = expected["chi"], expected["binder"]
    square = (1 - binder[0]) * 5 / 3 * mean[0] ** 2
    dropped = {"chi": chi, "square": chi**2}
    assert_differs(dropped, {"chi": mean, "square": (square, 2 * square * mean[1] / mean[0])})
