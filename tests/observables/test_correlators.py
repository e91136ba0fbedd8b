"""Pairing, charge and transport on one field, against dense matrices that share no formula with the estimators."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from tests import dense
from tests.helpers import PLANTED, assert_agrees, assert_differs, random_field
from tests.reference import FIXED_MODEL, PAIRING, fixed_field
from torch_sfm import HMC, Chain, SfmError, SpinFermionModel
from torch_sfm.chain import Spectrum
from torch_sfm.fermions import Propagator
from torch_sfm.fermions.born import born_green
from torch_sfm.observables import Charge, Pairing, Transport, to_sites, to_waves, trace
from torch_sfm.observables.charge import free_charge_susceptibility

SMALL = {"L": 4, "beta": 1.2, "dtau": 0.2, "g": 2.0, "bands": "v1"}
MODELS = {
    "paper": SMALL,
    "wider": SMALL
    | {
        "beta": 1.0,
        "slicing": "exponential",
        "twist": [0.5, 0.25],
        "bands": dense.SKEWED_BANDS,
        "g_map": np.arange(16).reshape(4, 4) % 3 / 2,
    },
}


def measurements(observable, model, phi, count):
    chain = Chain(model, [HMC(), observable], warmup=0, samples=0)
    rows = [observable.measure(chain, phi) for _ in range(count)]
    return {name: np.array([plain(row[name]) for row in rows]) for name in rows[0]}


def plain(value):
    return value.values.numpy() if isinstance(value, Spectrum) else value


def assert_is_within_five_percent(estimates, exact):
    """The estimates agree with the exact value, and are so sharp that they differ from one that is 5% larger."""
    assert_agrees(estimates, exact, max_error=0.01 * abs(exact))
    assert_differs(estimates, PLANTED * exact)


def log_weight(model, steps, change):
    """The log of all flavors' determinants, where `change(τ, sign)` is added to the Hamiltonian before each slice.

    The flavors of the opposite twist are the time reverse of the others, and get sign = −1.
    """
    total = 0
    for sign in (1, -1):
        product = np.eye(len(steps[0]))
        for tau, step in enumerate(steps):
            product = step @ expm(-model.dtau * change(tau, sign)) @ product
        phase, size = np.linalg.slogdet(np.eye(len(product)) + product)
        total += model.n_flavors / 2 * (size + sign * 1j * np.angle(phase))
    return total


def derivatives(function, step=1e-3):
    down, middle, up = (function(a) for a in (-step, 0, step))
    return (up - down) / (2 * step), (up - 2 * middle + down) / step**2


@pytest.mark.parametrize(("changes", "exact"), PAIRING)
def test_pairing_gives_the_reference(changes, exact):
    found = measurements(Pairing(), SpinFermionModel(**FIXED_MODEL | changes), fixed_field(), 40)
    for name, value in zip(("pairing_d", "pairing_s"), exact, strict=True):
        assert_is_within_five_percent(found[name], value)


@pytest.mark.parametrize("name", MODELS)
def test_pairing_is_wicks_contraction_of_two_pairs(name):
    model = SpinFermionModel(**MODELS[name])
    phi = random_field(model)
    opposite = SpinFermionModel(**model.settings | {"twist": [-part for part in model.twist]})
    shift = np.kron(np.eye(4), np.kron(dense.shift(model.n_slices), np.eye(16)))
    first, second = (
        np.linalg.solve(dense.matrix(half, phi), shift).reshape(2, 2, -1, 2, 2, model.n_slices * 16)
        for half in (model, opposite)
    )
    singlet = np.array([[0, 1], [-1, 0]]) / np.sqrt(2)
    by_bands = np.einsum("st,uv,asxbuy,atxbvy->ab", singlet, singlet, first, second, optimize=True).real
    found = measurements(Pairing(), model, phi, 250)
    for channel, signs in (("pairing_d", np.array([1, -1])), ("pairing_s", np.array([1, 1]))):
        exact = model.dtau / (model.n_slices * 16) * signs @ by_bands @ signs + dense.pairing_ends(model, first)
        assert_is_within_five_percent(found[channel], exact)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_charge_is_the_second_derivative_in_a_potential(name):
    model = SpinFermionModel(**MODELS[name])
    phi = random_field(model) / 2
    steps = list(dense.slices(model, phi))
    found = measurements(Charge(noise_vectors=2), model, phi, 250)
    x, y = np.divmod(np.arange(16), 4)
    for channel, qx, qy in ((0, 0, 0), (1, 0, 0), (0, 1, 2), (1, 0, 1)):
        first, second = [], []
        for wave in (np.cos, np.sin):
            potential = np.diag(np.kron([1, 1, 1 - 2 * channel, 1 - 2 * channel], wave(np.pi / 2 * (qx * x + qy * y))))
            slope, curvature = derivatives(lambda a, v=potential: log_weight(model, steps, lambda *_: -a * v).real)
            first.append(slope)
            second.append(curvature)
        volume = model.beta * 16
        connected = found["charge_connected"][:, channel, qx, qy]
        assert_is_within_five_percent(connected, sum(second) / volume)
        power = np.sum(np.square(first)) / volume
        assert_agrees(found["charge_power"][:, channel, qx, qy], power, max_error=0.005 * max(power, 1))
        if qx == qy == 0:
            assert_agrees(found["charge_density"][:, channel].mean((1, 2)), first[0] / volume, max_error=0.001)


def hamiltonian(model, potential):
    x, y = (np.kron(np.eye(2), h) for h in dense.hamiltonians(model, lambda x, y: potential))
    return np.block([[x, 0 * x], [0 * x, y]])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_transport_is_the_second_derivative_in_a_vector_potential(name):
    model = SpinFermionModel(**MODELS[name] | {"n_flavors": 8, "g": 4.0})
    tau, x, _ = torch.meshgrid(*(2 * np.pi * torch.arange(n).double() / n for n in model.lattice_shape), indexing="ij")
    phi = torch.stack([(x + tau).cos(), (x + tau).sin(), 0 * x]) * (1.5 + tau.cos()) + random_field(model) / 3
    steps = list(dense.slices(model, phi))  # this field turns in space and time, and so drives a current
    found = measurements(Transport(noise_vectors=10), model, phi, 100)
    rest = hamiltonian(model, 0)
    for n in (0, 1, 2):
        one_loop = two_loops = 0
        for wave in (np.cos, np.sin):
            profile = wave(2 * np.pi * n * np.arange(model.n_slices) / model.n_slices)

            def weight(a, profile=profile):
                return log_weight(model, steps, lambda tau, sign: hamiltonian(model, sign * a * profile[tau]) - rest)

            slope, curvature = derivatives(weight)
            one_loop += curvature.real / (model.beta * 16)
            two_loops += (slope**2).real / (model.beta * 16)
        response = found["current_response"][:, n]
        exact = -one_loop - two_loops
        diamagnetic = found["diamagnetic"].mean()  # the response is what the other terms leave of this one
        assert_agrees(response, exact, max_error=0.035 * diamagnetic)
        disconnected = found["lambda_xx_disconnected"][:, n]
        assert_agrees(disconnected, two_loops, max_error=0.02 * diamagnetic)
        if n == 2:  # the noise falls with the frequency
            assert_differs(response, exact + (PLANTED - 1) * diamagnetic)
        if n == 1 and name == "wider":  # there the current is large enough to show that it is counted
            assert_differs(disconnected, 0)


def test_the_f_sum_rule_holds():
    """Ω σ(iΩ) tends to the diamagnetic term at large Ω, which is the kinetic energy along x, weighted by dx²."""
    model = SpinFermionModel(L=4, beta=1, dtau=0.025, g=3, bands="v1", slicing="exponential")
    phi = random_field(SpinFermionModel(L=4, beta=0.2))[:, :1].expand(model.field_shape).contiguous()
    found = measurements(Transport(noise_vectors=2), model, phi, 60)
    (step,) = list(dense.slices(model, phi[:, :1]))
    filled = np.eye(64) - np.linalg.inv(np.eye(64) + np.linalg.matrix_power(step, 40))
    kinetic = model.n_flavors * np.trace(derivatives(lambda a: hamiltonian(model, a))[1] @ filled).real / 16
    response = found["current_response"]
    assert_is_within_five_percent(found["diamagnetic"], kinetic)
    assert_is_within_five_percent(response[:, 20], kinetic)
    assert_differs(response[:, 1], kinetic)
    assert abs(found["lambda_xx"][:, 20].mean()) < 0.005 * kinetic  # what is left is of order Δτ²


@pytest.mark.parametrize("name", MODELS)
def test_without_coupling_the_closed_forms_come_out_with_no_noise(name):
    model = SpinFermionModel(**MODELS[name] | {"g": 0, "g_map": None})
    phi, n = random_field(model), model.n_slices
    energy = model.band_energies().numpy()
    b = 1 - 0.2 * energy if model.slicing == "linear" else np.exp(-0.2 * energy)
    green = b ** np.arange(n + 1)[:, None, None, None] / (1 + b**n)  # ⟨c(τ) c†(0)⟩ from τ = 0 to β

    in_time = (green**2).sum((1, 2, 3)) / 16
    pairing = 0.2 * in_time[:-1].sum() if model.slicing == "linear" else np.trapezoid(in_time, dx=0.2)
    found = measurements(Pairing(), model, phi, 2)
    np.testing.assert_allclose([found["pairing_d"], found["pairing_s"]], pairing, rtol=1e-5)
    assert Pairing.free_values(model) == pytest.approx({"pairing_d": pairing, "pairing_s": pairing})

    moved = [[np.roll(green, (qx, qy), (2, 3)) for qy in range(4)] for qx in range(4)]
    lindhard = 4 * 0.2 / 16 * (green[:-1] * np.array(moved)[:, :, :0:-1]).sum((2, 3, 4, 5))
    lindhard = (lindhard + np.roll(lindhard[::-1, ::-1], 1, (0, 1))) / 2  # over both twists
    found = measurements(Charge(), model, phi, 2)
    np.testing.assert_allclose(found["charge_connected"], np.broadcast_to(lindhard, (2, 2, 4, 4)), rtol=1e-4)
    np.testing.assert_allclose(free_charge_susceptibility(model), lindhard)
    np.testing.assert_allclose(found["charge_power"].reshape(2, 2, 16)[..., 1:], 0, atol=1e-8)

    def band_energies(a):
        return SpinFermionModel(**model.settings | {"twist": [model.twist[0] + 4 * a / np.pi, model.twist[1]]})

    velocity, curvature = derivatives(lambda a: band_energies(a).band_energies().numpy(), 1e-4)
    constant = 4 * (velocity**2 * green[0] * green[-1]).sum() / 16
    exact = {"dc_conductivity": model.beta**2 * constant / np.pi, "diamagnetic": (curvature * green[-1]).sum() / 4}
    found = measurements(Transport(), model, phi, 2)
    np.testing.assert_allclose(found["lambda_xx"], [model.beta * constant * np.eye(n)[0]] * 2, atol=1e-4)
    assert {key: found[key][0] for key in exact} == pytest.approx(exact, rel=1e-4)
    assert Transport.free_values(model) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_approximate_green_function_knows_its_own_elements_and_is_right_to_second_order(name):
    model = SpinFermionModel(**MODELS[name]).double()
    phi = random_field(model)
    basis = torch.eye(64 * model.n_slices, dtype=torch.complex128).view(-1, 2, 2, *model.lattice_shape)
    born = born_green(Propagator(model, phi))
    matrix = torch.stack(list(map(born.operator(), basis))).view(*basis.shape[1:], *basis.shape[1:])
    by_momentum = torch.einsum("bstuvbstxy->btxyuv", matrix) / 2  # from the wave (u, v) to (x, y)
    torch.testing.assert_close(torch.einsum("btxyxy->btxy", by_momentum), born.diagonal[:, 0])
    for steps, axis in ((1, -1), (-1, -2)):
        expected = torch.einsum("btxyxy->btxy", by_momentum.roll(steps, axis))
        torch.testing.assert_close(born.elements(steps, axis)[:, 0], expected)

    def error(scale):
        propagator = Propagator(model, scale * phi, 1e-12)
        return (propagator.green(basis[3]) - born_green(propagator).operator()(basis[3]))[0].norm()

    assert error(0.1) / error(0.05) == pytest.approx(16, rel=0.05)


def test_the_public_tools_agree_with_the_dense_matrix():
    model = SpinFermionModel(**MODELS["wider"])
    phi, psi = random_field(model), torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex64)
    green = np.linalg.solve(dense.matrix(model, phi), np.kron(np.eye(4), np.kron(dense.shift(5), np.eye(16))))
    propagator, generator = Propagator(model, phi), torch.Generator()
    for adjoint, matrix in ((False, green), (True, green.conj().T)):
        ours = to_sites(propagator.green(to_waves(psi), adjoint))
        np.testing.assert_allclose(ours.flatten(), matrix @ psi.flatten().numpy(), atol=1e-3)
    estimates = np.array([trace(propagator.green, model, generator, 2).real for _ in range(150)])
    assert_is_within_five_percent(estimates, np.trace(green).real)
    with pytest.raises(SfmError, match="a spinor has the shape"):
        propagator.solve(psi[0])
