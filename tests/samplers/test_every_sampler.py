"""A short test of the distribution of every sampler and action, each of which notices an error of 5% in the weight.

Integrating by parts gives ⟨v · ∂S/∂φ⟩ = div v for any function v(φ). Here ∂S/∂φ is the exact gradient, from dense
matrices, and v is a part of the field itself. A chain that samples another action than S breaks this identity.

The models are made for the purpose. They are tiny, and so strongly coupled that the fermions' force is about as large
as the boson's. They do not order, so the pseudofermions carry that force, and not the mean field.
"""

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import PLANTED, Collect, accepted_energy_changes, assert_agrees, assert_differs, bound, random_field
from tests.samplers.exact_weight import boson_action, fermion_action, gradient
from torch_sfm import HMC, Chain, SpinFermionModel
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, SchurAction
from torch_sfm.samplers import NUTS
from torch_sfm.tuners import ForceMetric

STRONG = {"L": 4, "bands": "v1", "g": 12, "c": 10}
LINEAR = STRONG | {"beta": 0.5, "dtau": 0.125, "n_flavors": 4, "r": 45}
EXPONENTIAL = STRONG | {"beta": 1.0, "dtau": 0.5, "slicing": "exponential", "n_flavors": 2, "r": 110}
THREE_FLAVORS = EXPONENTIAL | {"n_flavors": 3, "r": 100}
EIGHT_FLAVORS = EXPONENTIAL | {"n_flavors": 8, "r": 90}
ONE_FLAVOR = EXPONENTIAL | {"beta": 0.5, "dtau": 0.25, "n_flavors": 1, "r": 60}  # so the root carries all the weight
NEMATIC = THREE_FLAVORS | {"coupling": "nematic", "Q": [0, 0], "r": 190}
CHARGE = LINEAR | {"coupling": "charge", "twist": [0.5, 0.25], "r": 60}

LOOSE = 3e-3  # a tolerance of the force, which must not bear on the distribution
LENGTH = 1.6  # of a trajectory: a quarter period, after which φ² has forgotten its start


def hmc(action=FilteredAction, integrator="quadrature", n_steps=1, **options):
    """Steps set by hand are longer than a tuner's, which is cheaper and leaves more to the accept step."""
    sampler = HMC(action() if action is ExactAction else action(tolerance=LOOSE, **options), integrator)
    sampler.step_size, sampler.n_steps = LENGTH / n_steps, n_steps
    return sampler


def nuts():
    sampler = NUTS(FilteredAction(LOOSE))
    sampler.step_size = LENGTH / 2
    return sampler


# The sampler, the model, and the number of samples with which a planted error shows by about ten errors.
# The Schur action always overrelaxes. `leapfrog` and the other options of HMC are in test_distribution.py.
CASES = {
    "filtered, linear slices": (hmc, LINEAR, 400),
    "filtered, exponential slices, fourth order": (lambda: hmc(integrator="fourth_order"), EXPONENTIAL, 350),
    "filtered, direct root, two stages": (lambda: hmc(integrator="two_stage", n_steps=2), THREE_FLAVORS, 250),
    "filtered, hermitian root": (lambda: hmc(root="hermitian"), ONE_FLAVOR, 700),
    "schur, three stages": (lambda: hmc(SchurAction, "three_stage", n_steps=2), LINEAR, 700),
    "schur, direct root": (lambda: hmc(SchurAction), ONE_FLAVOR, 700),
    "filtered, nematic": (hmc, NEMATIC, 400),
    "filtered, charge": (hmc, CHARGE, 400),
    "paper": (lambda: hmc(PaperAction), EXPONENTIAL, 400),
    "exact": (lambda: hmc(ExactAction), EIGHT_FLAVORS, 100),
    "nuts": (nuts, EIGHT_FLAVORS, 100),
}
# These cases take longest. The others have both slicings, an odd flavor and a density coupling.
LONG_CASES = {
    "filtered, hermitian root",
    "filtered, charge",
    "schur, three stages",
    "schur, direct root",
    "paper",
    "nuts",
}
ONES = {"static": 1, "moving": 1}


def run(sampler, model, samples):
    collect = Collect()
    Chain(model, [sampler, ForceMetric(), collect], warmup=20, samples=samples).run()
    return collect


def dense_slope(model, fields):
    return gradient(boson_action, model, fields) + gradient(fermion_action, model, fields)


def exact_actions_slope(model, fields):
    """This knows every model, but is slower, and is part of the package. tests/model checks it on single fields."""
    action = bound(ExactAction(), model.replace().double())
    bosons = gradient(lambda model, fields: torch.stack(list(map(model.boson_action, fields))), action.model, fields)
    return bosons + torch.stack([action.gradient(phi, []) for phi in fields])


def identities(collect, model, find_slope=dense_slope):
    """Return φ · ∂S/∂φ for each degree of freedom, in the part of φ that is constant in τ, and in the rest."""
    fields = torch.stack([state.phi for state in collect.states])
    slope = find_slope(model, fields)
    static, n_slices = fields.mean(2, keepdim=True), fields.shape[2]
    return {
        "static": (static * slope).mean((1, 2, 3, 4)) * n_slices,
        "moving": ((fields - static) * slope).mean((1, 2, 3, 4)) * n_slices / (n_slices - 1),
    }


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=pytest.mark.thorough) if case in LONG_CASES else case for case in CASES]
)
def test_a_chain_has_the_weight_of_its_model_and_not_one_that_is_off_by_five_percent(case):
    make_sampler, settings, samples = CASES[case]
    sampler, model = make_sampler(), SpinFermionModel(**settings)
    collect = run(sampler, model, samples)
    if "root" in case:
        assert sampler.action.state_dict()["hermitian"] == ("hermitian" in case)

    # Independent samples would give an error of about 0.25 / √samples.
    assert_agrees(identities(collect, model), ONES, max_error=1.5 / samples**0.5)
    assert_agrees(accepted_energy_changes(collect.series("delta_h")), 0, max_error=1.5 / samples**0.5)
    # Had this model been asked for, the chain above would be one whose action has a coupling that is 5% too strong.
    assert_differs(identities(collect, model.replace(g=model.g / PLANTED)), ONES)


# The nematic has so many samples that the planted error is expected to show by about eight errors.
WIDER_MODELS = {
    "one component": (THREE_FLAVORS | {"n_components": 1, "r": 140}, 600),
    "two components": (EXPONENTIAL | {"n_components": 2, "r": 130, "u": 20}, 300),
    "uniform charge": (EXPONENTIAL | {"coupling": "charge", "Q": [0, 0], "r": 190, "disorder": {"g": 1.0}}, 500),
    "nematic stripes": (LINEAR | {"coupling": "nematic", "Q": [1, 0], "n_flavors": 1, "g": 6, "r": 10}, 1500),
    "skewed bands": (ONE_FLAVOR | {"bands": dense.SKEWED_BANDS}, 600),
    "twist and disorder": (EXPONENTIAL | {"twist": [0.5, 0.25], "disorder": {"g": 1.0, "r": 5.0}}, 300),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", WIDER_MODELS)
def test_a_wider_models_chain_has_the_weight_of_the_exact_determinant(case):
    settings, samples = WIDER_MODELS[case]
    model = SpinFermionModel(**settings)
    collect = run(hmc(n_steps=2), model, samples)
    assert_agrees(identities(collect, model, exact_actions_slope), ONES, max_error=1.5 / samples**0.5)
    assert_differs(identities(collect, model.replace(g=model.g / PLANTED), exact_actions_slope), ONES)


@pytest.mark.parametrize("settings", [LINEAR, THREE_FLAVORS], ids=["linear", "exponential"])
def test_the_exact_weight_is_that_of_the_dense_matrix(settings):
    model = SpinFermionModel(**settings, u=0.3).double()
    fields = torch.stack([random_field(model) / 4 for _ in range(2)])
    expected = [-model.n_flavors * dense.log_det(model, phi).real for phi in fields]
    np.testing.assert_allclose(fermion_action(model, fields), expected, rtol=1e-10)
    np.testing.assert_allclose(boson_action(model, fields), [model.boson_action(phi) for phi in fields], rtol=1e-10)
