"""One loop, the mean field and the approximate Green function with a coupling to the density."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from tests import dense
from tests.helpers import PLANTED, assert_agrees, assert_differs, bound, random_field
from tests.lattice.cases import CASES, SPIN_CASES, rectangle
from torch_sfm import SpinFermionModel, sample
from torch_sfm.analysis import FitSettings, InverseChi
from torch_sfm.analysis.estimates.inverse_chi import one_loop_cuts
from torch_sfm.analysis.estimates.one_loop import shell_effect
from torch_sfm.analysis.topics.damping import Damping
from torch_sfm.fermions import FilteredAction, Propagator
from torch_sfm.fermions.born import born_green
from torch_sfm.observables import Identity, OrderParameter, Susceptibility
from torch_sfm.recipe import load_recipe
from torch_sfm.theory.mean_field import mean_field, uniform_action
from torch_sfm.theory.one_loop import boson_precision, critical_r
from torch_sfm.theory.order_potential import OrderPotential

density_cases = pytest.mark.parametrize("case", [case for case in CASES if case not in SPIN_CASES])


def dense_action(model, phi):
    """Minus the log of the weight. The boson's own part is that of a model without fermions."""
    bosons = float(model.replace(g=0, g_map=None).boson_action(phi))
    return bosons + dense.background(model, phi) - model.n_flavors * dense.log_det_of_product(model, phi)


@density_cases
def test_the_model_has_the_dense_matrix_and_the_background(case):
    model = rectangle(case).double()
    phi, psi = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex128)
    matrix = dense.matrix(model, phi)
    np.testing.assert_allclose(model.D(phi, psi).flatten(), matrix @ psi.flatten().numpy(), atol=1e-12)
    np.testing.assert_allclose(model.D_dagger(phi, psi).flatten(), matrix.conj().T @ psi.flatten().numpy(), atol=1e-12)
    expected = dense_action(model, phi) + model.n_flavors * dense.log_det_of_product(model, phi)
    assert [float(model.boson_action(phi)), float(model.action.value(phi))] == pytest.approx([expected] * 2)


@density_cases
@pytest.mark.parametrize("mode", [(0, 0, 0), (1, 1, 0), (0, 1, 2)])
def test_one_loop_is_the_curvature_of_the_dense_action(case, mode):
    model = rectangle(case, u=0, g_map=None).double()
    angle = 2 * np.pi * np.tensordot(np.divide(mode, model.lattice_shape), np.indices(model.lattice_shape), 1)
    wave = torch.tensor(np.cos(angle))[None]
    wave /= wave.norm()
    up, middle, down = (dense_action(model, 1e-3 * sign * wave) for sign in (1, 0, -1))
    assert float(boson_precision(model)[mode]) == pytest.approx((up - 2 * middle + down) / 1e-6, abs=1e-5)


@density_cases
def test_the_mean_field_has_the_least_dense_action_of_either_sign(case):
    model = rectangle(case, g_map=None, r=0.1).double()

    def action(size):
        return dense_action(model, torch.full(model.field_shape, float(size), dtype=torch.float64))

    ours = uniform_action(model)
    for size in (-0.7, 0.4):
        assert ours(size) - ours(0) == pytest.approx(action(size) - action(0), abs=1e-8)
    least = min(minimize_scalar(action, bounds=bounds).fun for bounds in ((-4, 0), (0, 4)))
    assert action(mean_field(model)) == pytest.approx(least, abs=0.01) and least < action(0) - 0.1

    potential = OrderPotential.of(model)
    both_signs = np.mean([np.exp(action(0) - action(size)) for size in (0.5, -0.5)])
    assert np.interp(0.5, potential.order, potential.action) == pytest.approx(-np.log(both_signs), abs=0.01)


@density_cases
def test_the_approximate_green_function_knows_its_own_elements_and_is_right_to_first_order(case):
    model = rectangle(case, beta=0.4).double()
    phi = random_field(model)
    basis = torch.eye(4 * model.lattice.volume, dtype=torch.complex128).view(-1, 2, 2, *model.lattice_shape)
    born = born_green(Propagator(model, phi))
    matrix = torch.stack(list(map(born.operator(), basis))).view(*basis.shape[1:], *basis.shape[1:])
    by_momentum = torch.einsum("bstuvbstxy->btxyuv", matrix) / 2  # from the wave (u, v) to (x, y)
    torch.testing.assert_close(torch.einsum("btxyxy->btxy", by_momentum), born.diagonal[:, 0])
    for steps, axis in ((1, -1), (-1, -2)):
        expected = torch.einsum("btxyxy->btxy", by_momentum.roll(steps, axis))
        torch.testing.assert_close(born.elements(steps, axis)[:, 0], expected)

    def error(scale):
        propagator = Propagator(model, scale * phi, 1e-12)
        return (propagator.green(basis[3]) - born_green(propagator).operator()(basis[3])).norm()

    assert error(0.02) / error(0.01) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("recipe", ["nematic", "charge"])
def test_the_shell_effect_is_the_change_of_one_loop_with_the_size(recipe):
    small, large = (load_recipe(recipe, [f"model.L={size}"]).model() for size in (6, 64))
    change = critical_r(small, boson_precision(small)) - critical_r(large, boson_precision(large))
    assert shell_effect(small).shift == pytest.approx(change, abs=1e-6) and abs(change) > 1e-3


def test_the_twist_that_is_suggested_for_a_nematic_keeps_its_quarter_turn():
    for size in (4, 6, 8, 10):
        along_x, along_y = shell_effect(load_recipe("nematic", [f"model.L={size}", "model.beta=8"]).model()).best_twist
        assert along_x == along_y


@pytest.mark.parametrize(("recipe", "order"), [("nematic", 1.5), ("charge", 1.0)])
def test_single_precision_keeps_the_energy_in_a_cold_and_ordered_field(recipe, order):
    model = load_recipe(recipe, ["model.L=8", "model.beta=10"]).model()
    ours, exact = bound(FilteredAction(), model), bound(FilteredAction(), model.replace().double())
    start, end = (random_field(model, order).lerp(torch.tensor(order).double(), 0.5) for _ in range(2))
    (source,), energy = ours.heat_bath(start, torch.Generator())
    same = [ours.fast_solver.kernel.unpack(source).cdouble()]
    assert ours.energy(end, [source]) - energy == pytest.approx(
        exact.energy(end, same) - exact.energy(start, same), abs=0.01
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("coupling", "Q"), [("nematic", (0, 0)), ("charge", (1, 1))])
def test_at_weak_coupling_the_inverse_susceptibility_is_that_of_one_loop(coupling, Q):
    """The fermions' part of χ⁻¹(ω) − χ⁻¹(0) is known to 1%, so a coupling that is 5% off shows."""
    bands = load_recipe("nematic").model().bands
    model = SpinFermionModel(4, 2.0, bands, g=0.1, dtau=0.25, slicing="exponential", Q=Q, coupling=coupling)
    observables = [OrderParameter(), Susceptibility(), Identity(every=1)]
    summary = sample(model, warmup=20, samples=100, observables=observables, progress=False).summary
    chi = InverseChi(summary, "identity")
    chi.identity_share = 1.0
    found = chi.estimate(lambda cuts: cuts.dynamic[1:3])
    expected = one_loop_cuts(model).dynamic[1:3]
    of_the_fermions = expected - one_loop_cuts(model.replace(g=0)).dynamic[1:3]
    # Two loops add a share of order g².
    found = found[0], np.hypot(found[1], 0.005 * of_the_fermions)
    assert_agrees(found, expected, max_error=0.015 * of_the_fermions.max())
    assert_differs(found, one_loop_cuts(model.replace(g=PLANTED * model.g)).dynamic[1:3])

    damping = Damping(summary, FitSettings())
    assert Damping.applies(summary, FitSettings()) == (Q == (0, 0))
    found = damping.measured[0], np.hypot(damping.measured[1], 0.005 * damping.one_loop)
    assert_agrees(found, damping.one_loop, max_error=0.02 * abs(damping.one_loop).max())
    assert_differs(found, PLANTED**2 * damping.one_loop)


def test_the_damping_of_a_dilute_band_is_landaus():
    """A parabolic band with the density of states ν has the bubble ν (1 − |ω|/√(ω² + v² q²)), for q far below k_F."""
    mu, g = -3.0, 1.0
    band = {"hoppings": [[1, 0, 1.0], [0, 1, 1.0]], "mu": mu}
    settings = {"coupling": "nematic", "Q": (0, 0), "slicing": "exponential", "dtau": 0.25, "twist": (0.5, 0.5)}
    model = SpinFermionModel(96, 32.0, {"x": band, "y": band}, g=g, **settings)
    damping = Damping(SimpleNamespace(model=model, specification=None), FitSettings())
    fermi_momentum, states = np.sqrt(4 + mu), 1 / (4 * np.pi)
    q, omega = damping.q[3:9], 2 * np.pi / model.beta
    landau = 4 * g**2 * states / np.hypot(omega, 2 * fermi_momentum * q)  # the 4 counts spins and bands
    # The band is parabolic only to about a fifth, but that hardly changes how γ falls with q.
    np.testing.assert_allclose(damping.one_loop[3:9], landau, rtol=0.3)
    np.testing.assert_allclose(damping.one_loop[3:9] / damping.one_loop[3], landau / landau[0], rtol=0.06)
