"""Chains on a rectangle, with stripe order or another coupling, against the exact action."""

import pytest

from tests import dense
from tests.helpers import PLANTED, Collect, assert_agrees, assert_differs, mean_and_error
from tests.samplers.test_every_sampler import ONES, identities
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


def test_a_chain_has_the_weight_of_the_exact_determinant_and_not_one_that_is_off_by_five_percent():
    model = SpinFermionModel(**STRIPES)
    collect = run(HMC(), model, 160)
    assert_agrees(identities(collect, model), ONES, max_error=0.04)
    assert_differs(identities(collect, model.replace(g=PLANTED * model.g)), ONES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "samples"),  # one component has a third of the modes, and so needs more samples for the same error
    [({}, 150), ({"coupling": "nematic", "Q": (0, 0), "r": 190}, 600), ({"coupling": "charge", "r": 170}, 600)],
    ids=["spin", "nematic", "charge"],
)
def test_a_chain_equals_that_of_the_exact_action(changes, samples):
    model = SpinFermionModel(**STRIPES | changes)
    exact = run(HMC(ExactAction()), model, samples)
    expected = {name: mean_and_error(exact.series(name)) for name in ("phi2", "chi", "chi_q1", "chi_omega1")}
    bounds = {name: 0.2 * mean for name, (mean, _) in expected.items()} | {"phi2": 0.02 * expected["phi2"][0]}

    def series(model):
        collect = run(HMC(), model, 10 * samples // 3)
        return {name: collect.series(name) for name in expected}

    assert_agrees(series(model), expected, max_error=bounds)
    assert_differs(series(model.replace(g=PLANTED * model.g)), expected)
