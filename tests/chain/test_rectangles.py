"""The sampler's parts on rectangles and with each Q, against dense matrices and plain sums."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from tests import dense
from tests.helpers import bound, random_field
from tests.lattice.cases import CASES, SPIN_CASES, every_case, rectangle, spin_cases
from torch_sfm import HMC, Chain, default_tuners
from torch_sfm.fermions import ExactAction, FilteredAction, PaperAction, Propagator, SchurAction
from torch_sfm.fermions.born import born_green
from torch_sfm.observables import Identity, OrderParameter
from torch_sfm.theory.mean_field import mean_field


@pytest.mark.parametrize(
    ("case", "action"),
    [*product(CASES, [FilteredAction, SchurAction, ExactAction]), *product(SPIN_CASES, [PaperAction])],
)
def test_a_trajectory_of_short_steps_keeps_its_energy(case, action):
    """It does so only if the metric's transforms, the forces and the energies all fit together."""
    sampler = HMC(action(), integrator="fourth_order")
    chain = Chain(rectangle(case), [sampler], warmup=0, samples=0).run()
    state = sampler.trajectory(chain, step_size=0.2, n_steps=1)
    assert abs(state.record["delta_h"]) < 0.02 and state.record["esjd"] > 0.01


@every_case
def test_the_tuners_find_a_metric_whose_coordinates_give_the_field_back(case):
    chain = Chain(rectangle(case), [HMC(), *default_tuners()], warmup=16, samples=0)
    first_mass = chain.sampler.metric.mass
    metric = chain.run().sampler.metric
    assert not torch.equal(metric.mass, first_mass)
    # This fails if a mode and its opposite have unlike masses.
    q = metric.draw_momentum(metric.coordinates(chain.state.phi), torch.Generator())
    torch.testing.assert_close(metric.coordinates(metric.field(q)), q)


@spin_cases
def test_overrelaxation_draws_the_quantile_that_is_asked_for(case):
    model = rectangle(case)
    action, phi = bound(SchurAction(), model), random_field(model)
    quantile = 17.5 / model.lattice.volume
    pseudofermions, _ = action.overrelax(phi, torch.Generator(), quantile)
    action.energy(phi, pseudofermions)
    assert action.noise_rank(phi) == pytest.approx(quantile, abs=1.5 / model.lattice.volume)  # two may nearly tie


@spin_cases
def test_the_mean_field_is_the_least_of_the_dense_action(case):
    model = rectangle(case, g=4, r=0.2, g_map=None)

    def action(size):
        phi = torch.zeros(model.field_shape, dtype=torch.float64)
        phi[0] = size
        return float(model.boson_action(phi)) - model.n_flavors * dense.log_det(model, phi).real

    best = minimize_scalar(action, bounds=(0, 6), options={"xatol": 0.005}).x
    assert best > 0.5 and mean_field(model) == pytest.approx(best, rel=0.02)


@spin_cases
def test_the_born_estimate_is_right_to_second_order(case):
    phi = random_field(rectangle(case))
    source = torch.zeros(2, 2, *phi.shape[1:], dtype=torch.complex128)
    source[0] = torch.randn_like(source[0])

    def error(scale):
        propagator = Propagator(rectangle(case).double(), scale * phi, tolerance=1e-12)
        return float((propagator.green(source) - born_green(propagator).operator()(source))[0].norm())

    assert error(0.1) / error(0.05) == pytest.approx(2**4, rel=0.1)


@every_case
def test_the_order_parameter_and_the_identity_are_plain_sums(case):
    model = rectangle(case, g=0, g_map=None).double()  # the fermions then exert no force
    identity = Identity()
    chain = Chain(model, [HMC(), identity])
    phi = random_field(model)
    chi = model.dtau * (abs(np.fft.fftn(phi.numpy(), axes=(1, 2, 3), norm="ortho")) ** 2).sum(0)
    expected = {"chi": chi[0, 0, 0], "chi_q1": (chi[0, 1, 0] + chi[0, 0, 1]) / 2, "chi_omega1": chi[1, 0, 0]}
    expected["phi2"] = float((phi**2).sum(0).mean())
    if case not in SPIN_CASES:
        expected["uniform_phi"] = float(phi.mean())
    assert OrderParameter().measure(chain, phi) == pytest.approx(expected)
    gradient = torch.autograd.functional.jacobian(model.boson_action, phi)
    assert identity.measure(chain, phi)["identity"] == pytest.approx(float((phi * gradient).mean()))
