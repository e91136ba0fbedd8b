import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import random_field
from torch_sfm import SpinFermionModel
from torch_sfm.fermions import SchurAction
from torch_sfm.lattice.fourier import from_modes, to_modes
from torch_sfm.samplers import Metric
from torch_sfm.samplers.integrators import INTEGRATORS, Integrator
from torch_sfm.samplers.potential import Potential, dot
from torch_sfm.samplers.quadrature import PHASE_ADVANCE, wave_quadrature

EVERY = [Integrator(*choice) for choice in itertools.product(INTEGRATORS, (True, False), (True, False))]


def potential_at_random_field(dtype):
    model = SpinFermionModel(L=4, beta=0.7, u=0.5).to(dtype)
    action, phi = SchurAction(tolerance=1e-4 if dtype == torch.float32 else 1e-11), random_field(model)
    action.bind(model)
    metric = Metric(
        model.boson_eigenvalues()[..., :3] * model.lattice.symmetrize_modes(1 + torch.rand(7, 4, 3).double())
    )
    potential, q = Potential(action, metric), metric.coordinates(phi)
    potential.refresh(q, phi, torch.Generator())
    return potential, q, metric.draw_momentum(q, torch.Generator())


@pytest.mark.parametrize("integrator", EVERY, ids=str)
def test_an_integrator_is_reversible(integrator):
    potential, q, p = potential_at_random_field(torch.float32)
    there = integrator.integrate(q, p, potential.gradient, 0.3, 3)
    assert potential.forces == 3 * integrator.forces_per_step + (not integrator.drift_first)
    back_q, back_p = integrator.integrate(there[0], -there[1], potential.gradient, 0.3, 3)
    assert (there[0] - q).abs().max() > 1
    assert (back_q - q).abs().max() < 1e-5 and (back_p + p).abs().max() < 1e-5


@pytest.mark.parametrize("integrator", EVERY, ids=str)
def test_an_integrator_has_its_order(integrator):
    # A random start now and then has so large an amplitude that the next order shows.
    q = torch.linspace(-1.5, 1.5, 20, dtype=torch.float64)
    p = (3 * q).cos()

    def energy_error(n_steps):
        end_q, end_p = integrator.integrate(q, p, lambda x: x**3 + 0.5 * x, 1 / n_steps, n_steps)
        return ((end_p**2 - p**2) / 2 + (end_q**4 - q**4) / 4 + (end_q**2 - q**2) / 4).norm()

    order = math.log2(energy_error(32) / energy_error(64))
    assert order == pytest.approx(4 if integrator.name == "fourth_order" else 2, abs=0.1)


def test_the_potential_is_the_models_action_with_its_gradient():
    potential, q, direction = potential_at_random_field(torch.float64)
    metric, phi = potential.metric, potential.metric.field(q)
    assert dot(q, q) == pytest.approx(dot(phi, from_modes(metric.mass * to_modes(phi))))
    fermions = potential.action.energy(phi, potential.pseudofermions)
    assert potential.energy(q, phi) - fermions == pytest.approx(float(potential.model.boson_action(phi)), abs=1e-9)
    up, down = (potential.energy(x, metric.field(x)) for x in (q + 1e-4 * direction, q - 1e-4 * direction))
    assert (up - down) / 2e-4 == pytest.approx(dot(potential.gradient(q), direction), rel=1e-5)


@given(st.integers(1, 60))
def test_the_quadrature_is_exact_for_as_many_waves_as_it_has_nodes(n_nodes):
    nodes, weights = wave_quadrature(n_nodes)
    phases = PHASE_ADVANCE * np.arange(n_nodes)
    sums = np.exp(1j * np.outer(phases, nodes - 0.5)) @ weights
    np.testing.assert_allclose(sums, np.sinc(phases / (2 * np.pi)), atol=1e-12)
    assert weights.min() > 0 and np.diff(nodes, prepend=0, append=1).min() > 0


def test_the_quadrature_takes_any_number_of_forces():
    potential, q, p = potential_at_random_field(torch.float32)
    integrator = Integrator("quadrature", drift_first=True, harmonic=True)
    integrator.integrate(q, p, potential.gradient, 0.3, integrator.nearest_steps(1.3))
    assert potential.forces == 4
