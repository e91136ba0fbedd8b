"""A chain with stripe order on a rectangle, against the exact action."""

import pytest
import torch

from tests import dense
from tests.helpers import Collect, assert_agrees, assert_differs, bound, mean_and_error
from torch_sfm import HMC, Chain, SpinFermionModel, default_tuners
from torch_sfm.fermions import ExactAction
from torch_sfm.observables import OrderParameter

# The coupling is so strong that the fermions' force is about as large as the boson's, and yet there is no order.
STRIPES = {"L": 6, "Ly": 4, "Q": (1, 0), "twist": [0.5, 0.25], "bands": dense.SKEWED_BANDS, "slicing": "exponential"}
STRIPES |= {"beta": 1.0, "dtau": 0.5, "g": 12, "c": 10, "r": 110}


def run(sampler, model, samples):
    collect = Collect()
    Chain(model, [sampler, *default_tuners(), OrderParameter(), collect], warmup=20, samples=samples).run()
    return collect


def virials(model, fields):
    """Return φ · ∂S/∂φ of the exact action for each degree of freedom. Its mean is 1 if the weight is exp(−S)."""
    action = bound(ExactAction(), model.replace().double())

    def whole_action(phi):
        return float(action.model.boson_action(phi)) + action.energy(phi, [])

    return [(whole_action(1.001 * phi) - whole_action(0.999 * phi)) / (0.002 * phi.numel()) for phi in fields]


def test_a_chain_has_the_weight_of_the_exact_action_and_not_one_that_is_off_by_five_percent():
    model = SpinFermionModel(**STRIPES)
    fields = torch.stack([state.phi for state in run(HMC(), model, 220).states])
    assert_agrees(virials(model, fields), 1, max_error=0.025)
    assert_differs(virials(model.replace(g=1.05 * model.g), fields), 1)


@pytest.mark.slow
def test_a_chain_equals_that_of_the_exact_action():
    model = SpinFermionModel(**STRIPES)
    exact = run(HMC(ExactAction()), model, 150)
    expected = {name: mean_and_error(exact.series(name)) for name in ("phi2", "chi", "chi_q1", "chi_omega1")}
    bounds = {name: 0.2 * mean for name, (mean, _) in expected.items()} | {"phi2": 0.02 * expected["phi2"][0]}

    def series(model):
        collect = run(HMC(), model, 500)
        return {name: collect.series(name) for name in expected}

    assert_agrees(series(model), expected, max_error=bounds)
    assert_differs(series(model.replace(g=1.05 * model.g)), expected)
